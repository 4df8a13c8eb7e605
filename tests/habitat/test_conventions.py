"""Class tables, text, periods and longitudes, as other programs write them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine

import bayes_issa as bi
from bayes_issa.space_use.scene.frame import bounds_around
from tests.habitat.rasters import whole, write_raster
from tests.habitat.test_as_they_come import mosaic, write_aux

SAMPLES = Path(__file__).parent / "samples"
NAMES = ("forest", "grass", "water", "urban")


@pytest.mark.parametrize("name", ["named_value", "three_cols"])
def test_terra_puts_the_codes_first(name):
    layer = bi.Layer(SAMPLES / f"{name}.tif", classes=True)
    assert layer.levels == (*NAMES, "other")
    assert whole(layer)[0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("binning", "columns", "cells"),
    [
        ('Row0Min="1" BinSize="1"', {}, [1, 2, 3, 4]),
        ('Row0Min="-0.5" BinSize="10"', {}, [9, 10, 29, 30]),
        ("", {("from", 3): [1, 10, 20, 41], ("to", 4): [9, 19, 40, 50]}, [9, 10, 33, 41]),
        ("", {("rank", 0): [4, 3, 2, 1], ("cell", 5): [1, 2, 3, 4]}, [1, 2, 3, 4]),
        ("", {("OID", 0): range(4), ("gridcode", 0): [1, 2, 3, 4]}, [1, 2, 3, 4]),
        (
            "",
            {("ID", 0): range(4), ("Value", 0): [5, 6, 7, 8], ("Count", 0): [1] * 4},
            [5, 6, 7, 8],
        ),
        ("", {("Histogram", 0): [9, 8, 7, 6], ("Red", 6): [1, 2, 3, 4]}, [0, 1, 2, 3]),
    ],
)
def test_each_way_of_giving_codes(tmp_path, binning, columns, cells):
    columns = columns | {("Class", 2): NAMES}
    fields = "".join(
        f'<FieldDefn index="{i}"><Name>{name}</Name><Type>{2 * (usage == 2)}</Type>'
        f"<Usage>{usage}</Usage></FieldDefn>"
        for i, (name, usage) in enumerate(columns)
    )
    rows = "".join(
        f'<Row index="{i}">{"".join(f"<F>{cell}</F>" for cell in row)}</Row>'
        for i, row in enumerate(zip(*columns.values(), strict=True))
    )
    path = write_raster(tmp_path / "a.tif", np.uint8([cells]))
    write_aux(
        path, f"<GDALRasterAttributeTable {binning}>{fields}{rows}</GDALRasterAttributeTable>"
    )
    layer = bi.Layer(path, classes=True)
    assert tuple(layer.levels[int(index)] for index in whole(layer)[0]) == NAMES


def test_degree_signs_in_netcdf():
    path = SAMPLES / "e32611.nc"
    for layer in bi.Layer(path), bi.Layer(xr.load_dataset(path, engine="h5netcdf")):
        assert (layer.grid.crs.to_epsg(), layer.unit) == (32611, "°C")
        assert whole(layer).ravel().tolist() == list(range(1, 17))


def monthly(stamp):
    """Each month's cells hold its number. `stamp` is the time's place in it, from 0 to 1."""
    edges = (pd.date_range("2021", periods=13, freq="MS") - pd.Timestamp("2021")).days.to_numpy()
    about = {"units": "days since 2021-01-01", "bounds": "time_bnds"}
    axes = {"time": ("time", edges[:-1] + stamp * np.diff(edges), about)}
    cells = np.arange(1.0, 13)[:, None, None] * np.ones((2, 2))
    bounds = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    variables = {"t": (("time", "lat", "lon"), cells), "time_bnds": bounds}
    return xr.Dataset(variables, axes | {"lat": [51.0, 50], "lon": [10.0, 11]})


def months_read(layer, times):
    steps = pd.DataFrame({"t": pd.DatetimeIndex(times)})
    x, y = np.full((2, len(steps)), [[10], [50]])
    return layer.sample_steps(x, y, layer.grid.crs, steps, np.arange(len(steps)), "t")


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_a_step_reads_the_period_that_holds_it(tmp_path, stamp):
    cube = monthly(stamp)
    cube.to_netcdf(tmp_path / "year.nc", engine="h5netcdf")
    for half in 0, 6:
        cube.isel(time=slice(half, half + 6)).to_netcdf(tmp_path / f"{half}.nc", engine="scipy")
    times = pd.date_range("2020-12-31", "2022-01-02", freq="7h")
    truth = np.where(times.year == 2021, times.month, np.nan)
    for source in tmp_path / "year.nc", tmp_path / "?.nc", xr.decode_cf(cube):
        np.testing.assert_array_equal(months_read(bi.Layer.dated(source), times), truth)
    longer = bi.Layer.dated(cube, match="before", max_gap="2d")
    np.testing.assert_array_equal(months_read(longer, times[[0, -1]]), [np.nan, 12])


def test_months_without_bounds_are_asked():
    cube = xr.decode_cf(monthly(0))["t"]
    with pytest.raises(bi.BayesIssaError, match=r"match='before'.*match='nearest'"):
        bi.Layer.dated(cube)
    for match, month in ("before", 6), ("nearest", 7):
        assert months_read(bi.Layer.dated(cube, match=match), ["2021-06-29"]) == month


@pytest.mark.parametrize("longitude", [-115, 0])
@pytest.mark.parametrize("with_finer_layer", [False, True])
def test_a_map_is_the_same_however_longitudes_are_counted(tmp_path, longitude, with_finer_layer):
    cells = np.random.default_rng(1).normal(size=(20, 3600))
    process = bi.Process({"x": 1}, step_length=bi.Gamma(2, 8000), turning=bi.VonMises(0))
    box, maps = (longitude - 0.42, 0.55, longitude + 0.42, 1.45), []
    for west in -180, 0:
        place, own = Affine(0.1, 0, west, 0, -0.1, 2), np.roll(cells, -10 * west, axis=1)
        land = {"x": write_raster(tmp_path / f"{west}.tif", own, transform=place, crs=4326)}
        if with_finer_layer:
            place = Affine(5000, 0, 111_320 * longitude - 1e5, 0, -5000, 2e5)
            land["fine"] = write_raster(
                tmp_path / "fine.tif", np.ones((40, 40)), transform=place, crs=3857
            )
        land = bi.Landscape(land)
        bounds = bounds_around(land, "It", box, land["x"].grid.crs, 0)
        maps.append(process.ud(land, bounds=bounds)["mean"])
    assert maps[0].size > 100
    xr.testing.assert_allclose(*(own.reset_coords(drop=True) for own in maps), rtol=1e-6)


def test_paths_on_a_global_layer_keep_the_longitudes_of_their_start():
    axes = {"lat": np.arange(49.5, 53), "lon": np.arange(0.5, 360)}
    land = {"x": xr.DataArray(np.zeros((4, 360)), axes)}
    process = bi.Process({"x": 1}, step_length=bi.Gamma(2, 500), turning=bi.VonMises(0))
    path = process.simulate(land, start=(-115, 51), steps=5, seed=1)
    np.testing.assert_allclose(path["x_"], -115, atol=0.5)


@pytest.mark.parametrize("name", ["//server/share/a.tif", r"\\server\share\a.tif", r"\??\UNC\s\a"])
def test_a_vrt_that_names_another_computer_is_refused_unopened(tmp_path, monkeypatch, name):
    path, exists = mosaic(tmp_path / "a.vrt", name), os.path.exists

    def only_the_vrt(given):
        assert given == path
        return exists(given)

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "exists", only_the_vrt)
        patch.setattr(rasterio, "DatasetReader", None)
        with pytest.raises(bi.BayesIssaError, match="another computer"):
            bi.Layer(path)
