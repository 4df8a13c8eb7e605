import pickle

import numpy as np
import pytest
from affine import Affine

import bayes_issa as bi
from bayes_issa.data.habitat.derived import class_distance as classes
from tests.findings import finds
from tests.habitat.rasters import (
    GRIDS,
    NORTH,
    UTM,
    WEST,
    bearing_and_metres,
    lonlat,
    whole,
    write_raster,
)

on_every_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
CLASSES = {"open": [1], "wood": [2, 3], "bog": [9]}


def centres(layer):
    return lonlat(*layer.grid.centres(), layer.grid.crs)


@pytest.fixture
def codes():
    rng = np.random.default_rng(1)
    patches = rng.choice([0, 1, 2, 3, 4], (6, 7), p=[0.08, 0.6, 0.1, 0.1, 0.12])
    return np.kron(patches, np.ones((3, 3))).astype("uint8")


@pytest.fixture
def cover(tmp_path, codes):
    return bi.Layer(write_raster(tmp_path / "cover.tif", codes, nodata=0), classes=CLASSES)


@pytest.fixture
def dem(tmp_path):
    heights = np.random.default_rng(2).normal(500, 10, (18, 21))
    heights[8, 9] = np.nan
    return bi.Layer(write_raster(tmp_path / "dem.tif", heights))


@on_every_grid
def test_distance_to_a_class_is_the_shortest_geodesic(tmp_path, codes, grid, monkeypatch):
    monkeypatch.setattr(classes, "_BLOCK", 8)
    cover = bi.Layer(write_raster(tmp_path / "a.tif", codes, nodata=0, **grid), classes=CLASSES)
    padded = np.pad(codes, 1)
    x, y = cover.grid.position(*np.mgrid[-1:19, -1:22] + 0.5)
    lon, lat = lonlat(x, y, grid["crs"])
    start = lon[1:-1, 1:-1, None], lat[1:-1, 1:-1, None]
    to_wood, to_rest, to_unknown = (
        bearing_and_metres(start, (lon[cells], lat[cells]))[1].min(-1)
        for cells in (np.isin(padded, [2, 3]), np.isin(padded, [1, 4]), padded == 0)
    )
    to_wood[codes == 0] = np.nan
    np.testing.assert_allclose(whole(cover.distance_to("wood")), to_wood, atol=1e-4)
    signed = whole(cover.distance_to(["wood"], signed=True))
    np.testing.assert_allclose(signed, to_wood - to_rest, atol=1e-4)
    strict, clear = whole(cover.distance_to("wood", strict=True)), abs(to_unknown - to_wood) > 0.01
    expected = np.where(to_unknown < to_wood, np.nan, to_wood)
    np.testing.assert_allclose(strict[clear], expected[clear], atol=1e-4)


def test_an_indicator_takes_names_or_codes_and_keeps_no_data(cover, codes):
    expected = np.where(codes == 0, np.nan, np.isin(codes, [2, 3, 4]))
    np.testing.assert_array_equal(whole(cover.indicator(["wood", "other"])), expected)
    np.testing.assert_array_equal(whole(bi.Layer(cover.path).indicator(range(2, 5))), expected)


@on_every_grid
def test_a_mean_is_that_of_dense_points_in_the_circle(tmp_path, grid):
    values = np.random.default_rng(3).uniform(size=(15, 16))
    values[9, 11] = np.nan
    layer = bi.Layer(write_raster(tmp_path / "a.tif", values, **grid))
    full, most, any_cover = (whole(layer.mean_within(80, min_cover=c)) for c in (1, 0.8, 0))
    lon, lat = centres(layer)
    offsets = (np.mgrid[0:270, 0:270] + 0.5) / 30 - 4
    for cell in (5, 5), (8, 10), (0, 1):
        x, y = layer.grid.position(offsets[0] + cell[0], offsets[1] + cell[1])
        near = bearing_and_metres((lon[cell], lat[cell]), lonlat(x, y, grid["crs"]))[1] <= 80
        found = layer.sample(x[near], y[near], grid["crs"])
        assert any_cover[cell] == pytest.approx(np.nanmean(found), abs=1e-3)
        assert np.isnan(full[cell]) == np.isnan(found).any()
        assert np.isnan(most[cell]) == (np.isnan(found).mean() > 0.2)
    assert np.isnan(any_cover[9, 11])


def test_a_radius_stays_true_from_the_north_of_a_raster_to_its_south(tmp_path):
    stripe = np.zeros((300, 41))
    stripe[:, 20] = 1
    transform = Affine(0.1, 0, 0, 0, -0.1, 70)
    layer = bi.Layer(write_raster(tmp_path / "a.tif", stripe, transform=transform, crs=4326))
    lon, lat = centres(layer)
    width = bearing_and_metres((lon[:, 0], lat[:, 0]), (lon[:, 1], lat[:, 1]))[1]
    half = width / 2 / 50_000
    share = 2 / np.pi * (half * np.sqrt(1 - half**2) + np.arcsin(half))
    np.testing.assert_allclose(whole(layer.mean_within(50_000))[5:-5, 20], share[5:-5], rtol=6e-3)


def test_a_share_of_none_or_all_is_exact(tmp_path):
    halves = np.repeat([[1, 2]], 20, axis=1).repeat(20, axis=0).astype("uint8")
    share = whole(bi.Layer(write_raster(tmp_path / "a.tif", halves)).indicator(2).mean_within(70))
    assert (share[2:-2, 2:18] == 0).all()
    assert (share[2:-2, 22:-2] == 1).all()


@on_every_grid
def test_terrain_of_a_plane_that_faces_a_true_bearing(tmp_path, grid):
    lon, lat = centres(bi.Layer(write_raster(tmp_path / "a.tif", np.zeros((7, 7)), **grid)))
    bearing, metres = bearing_and_metres((lon[3, 3], lat[3, 3]), (lon, lat))
    facing = np.radians(115)
    feet = -np.tan(np.radians(20)) * metres * np.cos(bearing - facing) / 0.3048
    dem = bi.Layer(write_raster(tmp_path / "b.tif", feet, **grid))
    for measure, value in (
        ("slope", 20),
        ("northness", np.cos(facing)),
        ("eastness", np.sin(facing)),
    ):
        found = whole(dem.terrain(measure, height_unit="ft"))
        np.testing.assert_allclose(found[1:-1, 1:-1], value, rtol=5e-4)


def test_slope_follows_horn_and_has_no_data_beside_a_gap(dem):
    z, expected = whole(dem), np.full((18, 21), np.nan)
    for row, column in np.ndindex(16, 19):
        (a, b, c), (d, e, f), (g, h, i) = z[row : row + 3, column : column + 3]
        rise = np.hypot(c + 2 * f + i - a - 2 * d - g, g + 2 * h + i - a - 2 * b - c) + 0 * e
        expected[row + 1, column + 1] = np.degrees(np.arctan(rise / (8 * 30 / 0.9996)))
    np.testing.assert_allclose(whole(dem.terrain("slope")), expected, rtol=1e-5)


def test_flat_ground_faces_nowhere(tmp_path):
    flat = bi.Layer(write_raster(tmp_path / "a.tif", np.full((3, 3), 0.1)))
    assert whole(flat.terrain("northness"))[1, 1] == whole(flat.terrain("eastness"))[1, 1] == 0


def test_points_windows_and_copies_agree_across_tiles(tmp_path):
    rng = np.random.default_rng(4)
    layer = bi.Layer(write_raster(tmp_path / "a.tif", rng.integers(0, 50, (270, 280), "uint8")))
    rows, columns = rng.integers(0, 270, (2, 500))
    x, y = layer.grid.position(rows + rng.uniform(size=500), columns + rng.uniform(size=500))
    for derived in (
        layer.terrain("slope").mean_within(100),
        layer.indicator(3),
        layer.distance_to(3, signed=True),
    ):
        cells, copy = whole(derived), pickle.loads(pickle.dumps(derived))
        assert np.isfinite(cells[5:-5, 5:-5]).all()
        np.testing.assert_array_equal(copy.sample(x, y, UTM), cells[rows, columns])
        window = slice(250, 260), slice(100, 275)
        np.testing.assert_array_equal(copy.read(*window), cells[window])
        assert np.isnan(derived.sample([WEST - 1, np.nan], [NORTH - 1, 0], UTM)).all()


def test_only_the_tile_around_a_point_is_read(tmp_path):
    heights = np.zeros((300, 600), "int16")
    heights[:, 550:] = -9999  # a warning, if it is ever read
    layer = bi.Layer(write_raster(tmp_path / "a.tif", heights)).terrain("slope").mean_within(90)
    assert layer.sample(WEST + 500, NORTH - 500, UTM) == 0
    with finds("unflagged-no-data", gaps="-9999"):
        whole(layer)


REFUSALS = {
    "'northness' and 'eastness'": lambda dem, cover: dem.terrain("aspect"),
    "Did you mean 'slope'": lambda dem, cover: dem.terrain("slop"),
    "height_unit='km'": lambda dem, cover: dem.terrain("slope", height_unit="km"),
    "terrain needs numbers": lambda dem, cover: cover.terrain("slope"),
    "indicator first": lambda dem, cover: cover.mean_within(100),
    "0.5 m lies within one cell": lambda dem, cover: dem.mean_within(0.5),
    "greater than 0": lambda dem, cover: dem.mean_within(-100),
    "fits nowhere": lambda dem, cover: dem.mean_within(400),
    "at most 1500": lambda dem, cover: dem.mean_within(1e6, min_cover=0),
    "min_cover=80": lambda dem, cover: dem.mean_within(100, min_cover=80),
    "Did you mean 'wood'": lambda dem, cover: cover.distance_to("woods"),
    "no class named 2": lambda dem, cover: cover.indicator(2),
    "Give it classes=": lambda dem, cover: dem.indicator("wood"),
    "1.5 is no class": lambda dem, cover: dem.indicator(1.5),
    r"\[\] is no class": lambda dem, cover: cover.indicator([]),
    "No cell of the raster is 'bog'": lambda dem, cover: cover.distance_to("bog"),
    "no edge": lambda dem, cover: cover.distance_to(cover.levels, signed=True),
    r"Features\('roads.shp'\)": lambda dem, cover: cover.distance_to("roads.shp"),
    "signed='yes'": lambda dem, cover: cover.distance_to("wood", signed="yes"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(dem, cover, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        REFUSALS[message](dem, cover)


def test_a_map_in_feet_leaves_the_unit_of_height_open(tmp_path):
    dem = bi.Layer(write_raster(tmp_path / "a.tif", np.ones((3, 3)), **GRIDS["feet"]))
    with pytest.raises(bi.BayesIssaError, match="height_unit='ft'"):
        dem.terrain("slope")


def test_a_gap_that_is_only_as_near_as_the_class_leaves_the_distance_known(tmp_path):
    cells = np.full((9, 9), 2, "uint8")
    cells[4, 2], cells[4, 6] = 1, 0
    for turns in range(4):
        layer = bi.Layer(write_raster(tmp_path / "a.tif", np.rot90(cells, turns)), nodata=0)
        assert whole(layer.distance_to(1, strict=True))[4, 4] == pytest.approx(60, rel=1e-3)
