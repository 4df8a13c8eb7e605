import pickle

import geopandas as gpd
import numpy as np
import pytest
import shapely

import bayes_issa as bi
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

# In columns and rows of the raster.
WELL = shapely.Point(3.2, 17.1)
ROAD = shapely.LineString([(-5, 2), (9, 4.4), (12, -3)])
LAKE = shapely.box(10, 8, 18, 18) - shapely.box(12, 11, 15, 14)


def placed(shapes, layer):
    t = layer.grid.transform
    return gpd.GeoSeries(shapes, crs=layer.grid.crs).affine_transform(t.to_shapely())


@pytest.fixture
def base(tmp_path):
    return bi.Layer(write_raster(tmp_path / "base.tif", np.full((20, 20), np.nan)))


@pytest.fixture
def file(tmp_path, base):
    table = gpd.GeoDataFrame(
        {"kind": ["well", "road", "lake", "lost"]}, geometry=placed([WELL, ROAD, LAKE, None], base)
    )
    table.to_file(tmp_path / "all.gpkg", layer="things")
    return tmp_path / "all.gpkg"


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_distance_is_the_shortest_geodesic_to_any_shape(tmp_path, grid):
    base = bi.Layer(write_raster(tmp_path / "a.tif", np.zeros((20, 20)), **grid))
    columns, rows = np.random.default_rng(1).uniform(0, 20, (2, 40))
    x, y = base.grid.position(rows, columns)
    outlines = shapely.get_coordinates(shapely.segmentize([WELL, ROAD, LAKE], 0.02))
    dense = lonlat(*base.grid.position(outlines[:, 1], outlines[:, 0]), grid["crs"])
    metres = bearing_and_metres(lonlat(x[:, None], y[:, None], grid["crs"]), dense)[1].min(1)
    wet = shapely.contains_xy(LAKE, columns, rows)
    assert wet.any()
    layer = base.distance_to(bi.Features(placed([WELL, ROAD, LAKE], base)))
    np.testing.assert_allclose(layer.sample(x, y, grid["crs"]), metres * ~wet, atol=0.05)


def test_signed_distance_to_neighbours_in_another_crs(base):
    halves = placed([shapely.box(4, 4, 9, 15), shapely.box(9, 4, 16, 15)], base)
    area, shapes = halves.union_all(), bi.Features(halves.to_crs(4326))
    x, y = base.grid.position(*np.random.default_rng(2).uniform(0, 20, (2, 5000)))
    inside = shapely.contains_xy(area, x, y)
    metres = shapely.distance(area.boundary, shapely.points(x, y)) / 0.9996
    signed = pickle.loads(pickle.dumps(base.distance_to(shapes, signed=True))).sample(x, y, UTM)
    np.testing.assert_allclose(signed[~inside], metres[~inside], atol=0.01)
    # Within a corner, the nearest vertex may be on the farther side.
    assert (abs(signed + metres) < np.hypot(metres, 5) - metres + 0.01)[inside].all()
    np.testing.assert_array_equal(base.indicator(shapes).sample(x, y, UTM), inside)


def test_polygons_west_of_the_date_line_on_a_raster_that_runs_past_it(tmp_path):
    base = bi.Layer(write_raster(tmp_path / "a.tif", np.zeros((20, 20)), **GRIDS["lonlat"]))
    island = bi.Features(placed([shapely.box(15, 5, 18, 9)], base).translate(-360))
    assert whole(base.indicator(island)).sum() == 12


def test_cells_take_the_value_at_their_centre_and_the_raster_gives_only_its_extent(base, file):
    layer = base.distance_to(bi.Features(file))
    np.testing.assert_allclose(whole(layer), layer.sample(*base.grid.centres(), UTM), atol=1e-6)
    assert np.isfinite(whole(layer)).all()
    assert np.isnan(layer.sample(WEST - 1, NORTH - 1, UTM))


@pytest.mark.parametrize("suffix", ["shp", "geojson", "gpkg"])
def test_a_condition_selects_features(tmp_path, base, suffix):
    shapes = placed([shapely.MultiPolygon([LAKE]), shapely.box(0, 0, 3, 3)], base).force_3d(5)
    gpd.GeoDataFrame({"depth": [9, 1]}, geometry=shapes).to_file(path := tmp_path / f"a.{suffix}")
    assert whole(base.indicator(bi.Features(path))).sum() == 80
    assert whole(base.indicator(bi.Features(path, where="depth > 5"))).sum() == 71


def test_a_polygon_that_crosses_itself_is_repaired(base):
    bow = shapely.Polygon([(0, 0), (10, 9), (10, 0), (0, 9)])
    assert whole(base.indicator(bi.Features(placed([bow], base))))[4, [1, 8]].all()


def test_a_file_of_several_tables_needs_the_name_of_one(base, file):
    placed([WELL], base).to_file(file, layer="wells")
    with pytest.raises(bi.BayesIssaError, match=r"'things', 'wells'.*layer="):
        bi.Features(file)
    assert "1 shape;" in repr(bi.Features(file, layer="wells"))


REFUSALS = {
    "does not exist": lambda base, file: bi.Features("nowhere.shp"),
    "could not be read as a vector file": lambda base, file: bi.Features(base.path),
    "not a list": lambda base, file: bi.Features([WELL]),
    "Did you mean 'things'": lambda base, file: bi.Features(file, layer="thing"),
    "attributes: 'kind'": lambda base, file: bi.Features(file, where="sort = 'road'"),
    "no points.*where kind = 'x'": lambda base, file: bi.Features(file, where="kind = 'x'"),
    "apply to files": lambda base, file: bi.Features(placed([WELL], base), where="a"),
    "have no CRS": lambda base, file: bi.Features(gpd.GeoSeries([WELL])),
    "no place in EPSG:4326": lambda base, file: bi.Features(file, crs=4326),
    "indicator needs polygons, but 2": lambda base, file: base.indicator(bi.Features(file)),
    "signed distance needs": lambda base, file: base.distance_to(bi.Features(file), signed=True),
    "strict applies": lambda base, file: base.distance_to(bi.Features(file), strict=True),
    "A GeoSeries is no class": lambda base, file: base.distance_to(placed([WELL], base)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(base, file, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        REFUSALS[message](base, file)


def test_features_far_from_the_raster_draw_a_warning_or_are_refused(base, file):
    with finds("far-features"):
        base.distance_to(bi.Features(file, crs=32632))
    with pytest.raises(bi.BayesIssaError, match="km from the raster's centre"):
        base.distance_to(bi.Features(file, crs=32611))


def test_the_missing_extra_is_named(file, monkeypatch):
    monkeypatch.setattr("bayes_issa.core.extras.find_spec", lambda _: None)
    with pytest.raises(bi.BayesIssaError, match=r"pip install .*\[vector\]"):
        bi.Features(file)


def test_a_repeated_vertex_hides_no_segment(base):
    line = shapely.LineString([(WEST + x, NORTH - 50) for x in (50, 54, 54, 58)])
    layer = base.distance_to(bi.Features(gpd.GeoSeries([line], crs=UTM)))
    found = layer.sample(WEST + np.array([53.0, 55.0]), NORTH - 50, UTM)
    np.testing.assert_allclose(found, 0, atol=1e-3)


def test_a_polygon_without_area_is_not_lost_in_silence(base):
    flat = shapely.Polygon([(WEST + step, NORTH - step) for step in (0, 50, 90)])
    both = gpd.GeoSeries([flat, shapely.box(WEST, NORTH - 90, WEST + 90, NORTH)], crs=UTM)
    with finds("flat-polygons", count=1):
        base.distance_to(bi.Features(both))
    with pytest.raises(bi.BayesIssaError, match="have no area"):
        base.indicator(bi.Features(both[:1]))
