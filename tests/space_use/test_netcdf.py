import tracemalloc

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from affine import Affine

import bayes_issa as bi
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.products import netcdf
from tests.space_use.made_maps import LONLAT, as_map, rough, square

GRIDS = {
    "projected": square(side=9),
    "lonlat": Grid(Affine(0.01, 0, -74, 0, -0.02, 43), (7, 9), LONLAT),
    "south up": Grid(Affine(30, 0, 600_000, 0, 30, 5_700_000), (7, 9), pyproj.CRS(26911)),
    "feet": Grid(Affine(100, 0, 650_000, 0, -100, 1_400_000), (7, 9), pyproj.CRS(2260)),
    "one row": Grid(Affine(30, 0, 600_000, 0, -30, 5_700_000), (1, 9), pyproj.CRS(26911)),
}


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_gdal_places_every_variable(grid, tmp_path):
    ud = as_map(grid, rough(grid, 3))
    bi.write_netcdf(ud, tmp_path / "ud.nc")
    lon, lat = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(
        *grid.centres()
    )
    for name in "mean", "use":
        with rasterio.open(f"NETCDF:{tmp_path / 'ud.nc'}:{name}") as raster:
            crs = pyproj.CRS(raster.crs.to_wkt())
            assert crs.equals(grid.crs, ignore_axis_order=True)
            assert np.isnan(raster.nodata)
            assert raster.tags(1)["NETCDF_VARNAME"] == name
            x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
            found = np.array(list(raster.sample(zip(x.ravel(), y.ravel(), strict=True))))
            np.testing.assert_array_equal(found.T.reshape(ud[name].shape), ud[name])
            np.testing.assert_allclose(raster.bounds, grid.bounds)


def test_a_file_serves_as_the_map_did(tmp_path):
    grid, path = square(side=20), tmp_path / "ud.nc"
    ud = as_map(grid, rough(grid)).assign_attrs(at=None, masked=True, given={"night": 1})
    bi.write_netcdf(ud, path)
    with xr.open_dataset(path) as opened:
        assert opened.attrs["given"] == '{"night": 1}'
        for source in path, opened:
            pd.testing.assert_frame_equal(bi.isopleths(source), bi.isopleths(ud))
            assert float(bi.ud_change(source, ud)["difference_sd"].max()) == 0
        bi.write_netcdf(opened.isel(x=slice(2, 9)), tmp_path / "part.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "part.nc")["use"], ud["use"][..., 2:9])
    bi.write_netcdf(ud, path, draws=False)
    assert list(xr.load_dataset(path).data_vars) == ["mean", "sd"]


@pytest.mark.parametrize("make", [bi.core_probability, bi.deciles, lambda ud: bi.ud_change(ud, ud)])
def test_maps_made_from_a_map_can_be_written(make, tmp_path):
    grid = GRIDS["south up"]
    made = make(as_map(grid, rough(grid)))
    bands = made.to_dataset() if isinstance(made, xr.DataArray) else made
    bi.write_geotiff(made, tmp_path / "made.tif")
    bi.write_netcdf(made, tmp_path / "made.nc")
    with rasterio.open(tmp_path / "made.tif") as raster:
        assert list(raster.descriptions) == list(bands)
        np.testing.assert_allclose(raster.read()[:, ::-1], bands.to_dataarray(), rtol=1e-6)
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "made.nc").to_dataarray()[:, ::-1], bands.to_dataarray()
    )


def test_draws_are_written_and_read_one_at_a_time(tmp_path):
    grid = square(side=150)
    ud = as_map(grid, rough(grid, 150)).isel(y=slice(None, None, -1))
    bi.write_netcdf(ud.isel(draw=[0, 1]), tmp_path / "ud.nc")  # loads the libraries
    bi.core_probability(tmp_path / "ud.nc")
    tracemalloc.start()
    bi.write_netcdf(ud, tmp_path / "all.nc")
    bi.core_probability(tmp_path / "all.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ud["use"].nbytes / 2


def test_a_replaced_file_is_read_afresh_while_the_old_one_is_open(tmp_path):
    grid, path = square(side=20), tmp_path / "ud.nc"
    old, new = (as_map(grid, rough(grid, seed=seed)) for seed in (0, 1))
    bi.write_netcdf(old, path)
    with xr.open_dataset(path):
        bi.write_netcdf(new, path)
        pd.testing.assert_frame_equal(bi.isopleths(path), bi.isopleths(new))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(netcdf, "_append_draws", fail)
    (tmp_path / "ud.nc").write_text("old")
    with pytest.raises(bi.BayesIssaError, match="No space"):
        bi.write_netcdf(as_map(square(side=9), rough(square(side=9))), tmp_path / "ud.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
