import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_issa as bi
from bayes_issa.cli.model_file.layers import layer_files, load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from tests.habitat.rasters import NORTH, UTM, WEST, whole, write_raster

PLAIN = """[layers]
elev = "dem.tif"
cover = { path = "cover.tif", classes = { open = 1, wood = 2 } }
"""
DERIVED = """
slope = { source = "elev", terrain = "slope", height_unit = "ft", mean_within = 40 }
woods = { source = "cover", indicator = "wood", mean_within = 100, min_cover = 0.5 }
edge = { path = "cover.tif", distance_to = [2], signed = true }
road = { source = "elev", distance_to = { path = "roads.gpkg", where = "lanes > 1" } }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("layers"), np.random.default_rng(1)
    write_raster(folder / "dem.tif", rng.normal(500, 20, (40, 40)))
    write_raster(
        folder / "cover.tif", rng.integers(1, 3, (8, 8), "uint8").repeat(5, 0).repeat(5, 1)
    )
    for day in 1, 9:
        write_raster(folder / f"snow_2020010{day}.tif", rng.integers(0, 3, (40, 40), "uint8"))
        write_raster(folder / f"fire{day}.tif", rng.choice([0, 2000 + day, 2020], (40, 40)) * 1.0)
    roads = [shapely.LineString([(WEST + x, NORTH), (WEST, NORTH - 2000)]) for x in (300, 900)]
    gpd.GeoDataFrame({"lanes": [1, 2]}, geometry=roads, crs=UTM).to_file(folder / "roads.gpkg")
    return folder


def load(folder, lines):
    path = folder / "model.toml"
    path.write_text(PLAIN + lines)
    return load_landscape(read_model_file(path), path)


def test_keys_do_what_the_methods_do(folder):
    land = load(folder, DERIVED)
    expected = {
        "slope": land["elev"].terrain("slope", height_unit="ft").mean_within(40),
        "woods": land["cover"].indicator("wood").mean_within(100, min_cover=0.5),
        "edge": land["cover"].distance_to("wood", signed=True),
        "road": land["elev"].distance_to(bi.Features(folder / "roads.gpkg", where="lanes > 1")),
    }
    for name, layer in expected.items():
        np.testing.assert_array_equal(whole(land[name]), whole(layer))
    files = layer_files(read_model_file(folder / "model.toml"), folder / "model.toml")
    assert set(files) == {"dem.tif", "cover.tif", "roads.gpkg"}


VARYING = """
snow = { dated = "snow_*.tif", match = "after", max_gap = "20d", classes = { deep = 2 } }
near = { dated = ["fire9.tif", "fire1.tif"], times = [2020-01-01, "2020-01-09"], distance_to = 0 }
[layers.burn]
path = "fire1.tif"
time_since = true
never = 70
counts_from = "01-02"
others = "fire9.tif"
[layers.yearly]
dated = { 2019 = "fire1.tif", 2020 = "fire9.tif" }
match = "before"
nodata = 0
[layers.home]
by = "pack"
mean_within = 50
each.north = "dem.tif"
each.south = { source = "elev", distance_to = { path = "roads.gpkg", where = "lanes = 1" } }
"""


def test_keys_of_layers_that_vary(folder):
    land = load(folder, VARYING)
    road = bi.Features(folder / "roads.gpkg", where="lanes = 1")
    first, last = (bi.Layer(folder / f"fire{day}.tif") for day in (1, 9))
    events = np.maximum(whole(first), whole(last))
    expected = {
        "snow": whole(bi.Layer(folder / "snow_20200109.tif")) != 2,
        "near": whole(last.distance_to(0)),
        "burn": np.where(events, 2020 - events, 70),
        "yearly": np.where(whole(last), whole(last), np.nan),
        "home": whole(land["elev"].distance_to(road).mean_within(50)),
    }
    for name, cells in expected.items():
        held = land[name].raster_at(pd.Timestamp("2020-01-03"), {"pack": "south"})
        np.testing.assert_array_equal(whole(held), cells)
    path = folder / "model.toml"
    files = {folder / name for name in layer_files(read_model_file(path), path)}
    assert files >= {*folder.glob("snow*"), *folder.glob("fire*"), folder / "roads.gpkg"}


def test_maps_paths_and_strata_are_those_of_the_same_values_in_files(folder):
    land = load(folder, DERIVED)
    stored = bi.Landscape(
        {name: write_raster(folder / f"stored_{name}.tif", whole(land[name])) for name in land}
    )
    walk = bi.Process(
        {"slope": -0.1, "woods": 1, "edge": -0.002, "road": 0.001},
        step_length=bi.Gamma(shape=2, scale=40),
    )
    np.testing.assert_allclose(walk.ud(land)["mean"], walk.ud(stored)["mean"], rtol=1e-6)
    path, same = (
        walk.simulate(layers, start=(WEST + 600, NORTH - 600), steps=60, seed=1)
        for layers in (land, stored)
    )
    pd.testing.assert_frame_equal(path, same)
    times = pd.date_range("2020-01-01", periods=len(path), freq="h", tz="UTC")
    steps = bi.make_steps(
        bi.read_tracks(path[["x_", "y_"]].assign(id="a", t_=times), crs=UTM), "1h"
    )
    ours, theirs = (bi.make_strata(steps, layers, seed=1).to_frame() for layers in (land, stored))
    names = ["slope", "woods", "edge", "woods_start"]
    pd.testing.assert_frame_equal(ours[names], theirs[names])
    np.testing.assert_allclose(ours["road"], theirs["road"], atol=22)  # half a cell's diagonal


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('terrain = "slope"', "neither of 'path' and 'source'"),
        ('path = "dem.tif", source = "elev"', "both 'path' and 'source'"),
        ('source = "elve"', "above it. Did you mean 'elev'"),
        ('source = "elev", band = 1', "'band' can only go with a path"),
        ('source = "elev", signed = true', "'signed' can only go with 'distance_to'"),
        ('source = "elev", terrain = "slope", indicator = 1', "cannot be combined"),
        ('path = "dem.tif", dated = "snow*"', "both 'path' and 'dated'"),
        ('path = "dem.tif", match = "after"', "'match' can only go with 'dated'"),
        ('path = "fire1.tif", never = 9', "'never' can only go with 'time_since'"),
        ('path = "fire1.tif", time_since = true', "needs never="),
        ('by = "id"', "needs a layer for each"),
        ('by = "id", each = { a = { source = "elv" } }', "Layer 'x': entry 'a': source='elv'"),
        ('by = "id", each = { a = { pth = "dem.tif" } }', r"x.each.a\].*mean 'path'"),
        ('source = "elev", radius = 100', "Did you mean 'mean_within'"),
        ('source = "elev", mean_within = "100 m"', "needs a number"),
        ('source = "elev", distance_to = 1.5', "text in quotes or a whole number"),
        ('source = "elev", distance_to = "roads.gpkg"', "{ path = 'roads.gpkg' }"),
        ('source = "elev", distance_to = { file = "a" }', r"x.distance_to\].*mean 'path'"),
        ('source = "elev", distance_to = {}', "needs the key 'path'"),
        ('source = "elev", indicator = { path = "a.shp" }', "Layer 'x'.*does not exist"),
    ],
)
def test_refusals(folder, keys, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        load(folder, f"x = {{ {keys} }}")
