import numpy as np
import pytest
import rasterio

import bayes_issa as bi
from tests.space_use.scenes import CRS, hills, landscape


@pytest.fixture(scope="module")
def ud(tmp_path_factory):
    land = landscape(tmp_path_factory.mktemp("land"), elev=hills())
    ud = bi.Process({"elev": 1}, step_length=bi.Gamma(2, 250)).ud(land)
    return ud.assign(extra=ud["mean"] * 3, sd=ud["mean"] * 2)[["extra", "sd", "mean"]]


def test_bands_are_named_ordered_and_tagged(ud, tmp_path):
    bi.write_geotiff(ud, tmp_path / "ud.tif")
    with rasterio.open(tmp_path / "ud.tif") as raster:
        assert raster.descriptions == ("mean", "sd", "extra")
        assert raster.crs == CRS
        assert np.isnan(raster.nodata)
        assert list(raster.bounds) == ud.attrs["bounds"]
        assert raster.tags()["description"] == ud.attrs["description"]
        np.testing.assert_allclose(raster.read(2), ud["sd"], rtol=1e-6)


@pytest.mark.parametrize(
    "where",
    [
        {"x": slice(3, 20), "y": slice(4, 9)},
        {"x": slice(1, None, 2), "y": slice(None, None, -1)},
        {"x": slice(5, 6)},
    ],
)
def test_a_slice_lies_where_its_cells_do(ud, tmp_path, where):
    part = ud.isel(where).transpose("x", "y")
    bi.write_geotiff(part, tmp_path / "ud.tif")
    with rasterio.open(tmp_path / "ud.tif") as raster:
        x, y = raster.xy(*np.indices(raster.shape))
        expected = ud["mean"].sel(x=np.unique(x), y=np.unique(y)[::-1])
        assert expected.size == part["mean"].size
        np.testing.assert_allclose(raster.read(1), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ud: ud.isel(x=[0, 1, 5]), "not evenly spaced"),
        (lambda ud: ud.isel(x=0), "needs just y and x"),
        (lambda ud: ud.sel(y=slice(2000, 2500)), "no cells"),
        (lambda ud: ud.drop_vars("spatial_ref"), "cannot be placed"),
        (lambda ud: ud["mean"].to_numpy(), "not a ndarray"),
    ],
)
def test_a_refused_map_leaves_the_old_file(ud, tmp_path, spoil, message):
    path = tmp_path / "ud.tif"
    path.write_text("old")
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.write_geotiff(spoil(ud), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
