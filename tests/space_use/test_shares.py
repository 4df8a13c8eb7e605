import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from scipy import special

import bayes_issa as bi
from bayes_issa.geo.grid import Grid
from tests.findings import finds
from tests.space_use.made_maps import (
    EAST,
    EQUAL_AREA,
    LONLAT,
    NORTH,
    as_map,
    degrees,
    gaussian,
    rough,
    square,
    summary,
)
from tests.space_use.scenes import write_raster

PARTS = ["mean", "sd", "lower", "upper"]
GRID = square(side=40)
CENTRE = shapely.Point(EAST + 17, NORTH - 31)


def zones_of(shapes, crs=EQUAL_AREA, **columns):
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)


def test_partial_cells_match_brute_force():
    ring = CENTRE.buffer(1500, quad_segs=3).difference(CENTRE.buffer(420))
    beyond = shapely.Polygon([(EAST, NORTH), (EAST + 4000, NORTH + 900), (EAST - 70, NORTH + 5000)])
    aligned = shapely.box(EAST - 2000, NORTH - 2000, EAST, NORTH + 2000)
    use = rough(GRID)
    zones = zones_of([ring, beyond, aligned, CENTRE.buffer(600)], name=["a", "b", "c", "a"])
    found = bi.use_within(as_map(GRID, use), zones, by="name")
    x, y = GRID.centres()
    cells = shapely.box(x - 50, y - 50, x + 50, y + 50)
    assert list(found["zone"]) == ["a", "b", "c"]
    for row, shape in enumerate([ring.union(CENTRE.buffer(600)), beyond, aligned]):
        cover = shapely.area(shapely.intersection(cells, shape)) / 1e4 + 0 * use[0]
        expected = summary(np.nansum(use * cover, axis=(1, 2)))
        np.testing.assert_allclose(found[PARTS].iloc[row], expected, rtol=1e-5)
        assert found["area_km2"][row] == pytest.approx(np.nansum(cover) / 100)
        assert found["area_share"][row] == pytest.approx(np.nanmean(cover))


@pytest.mark.parametrize("grid", [square(), degrees(), degrees(south_up=True)])
def test_polygons_may_come_in_any_form_and_crs(grid, tmp_path):
    ud = as_map(grid, gaussian(grid, 1000))
    disc = zones_of([shapely.Point(EAST, NORTH).buffer(1500, quad_segs=64)]).to_crs(32632)
    disc.to_file(tmp_path / "disc.gpkg")
    features = bi.Features(tmp_path / "disc.gpkg")
    for zones in disc, disc.geometry, tmp_path / "disc.gpkg", features, {"disc": features}:
        found = bi.use_within(ud, zones).iloc[0]
        assert found["mean"] == pytest.approx(1 - np.exp(-(1.5**2) / 2), abs=1e-3)
        assert found["area_km2"] == pytest.approx(np.pi * 1.5**2, rel=1e-3)
        assert np.isnan(found["lower"])


def test_a_polygon_far_larger_than_the_map_keeps_its_edge():
    ud = as_map(square(), gaussian(square(), 1000, north=500))
    north = zones_of([shapely.box(-180, 52, 180, 90)], crs=LONLAT)
    assert bi.use_within(ud, north)["mean"].item() == pytest.approx(special.ndtr(0.5), abs=1e-3)


def test_longitudes_may_run_past_180():
    grid = Grid(Affine(0.01, 0, 179.5, 0, -0.01, 60), (20, 100), LONLAT)
    east = zones_of([shapely.box(-179.8, 50, -170, 70)], crs=LONLAT)
    assert bi.use_within(as_map(grid, np.ones(grid.shape)), east)["mean"].item() == pytest.approx(
        0.3
    )


def test_classes_on_another_grid_are_counted_with_their_no_data(tmp_path):
    grid = degrees()
    codes = np.where(grid.centres()[0] < 10, 7.0, 9.0)
    codes[:75, 100:] = np.nan
    path = write_raster(tmp_path / "cover.tif", codes, transform=grid.transform, crs="EPSG:4326")
    ud = as_map(square(), gaussian(square(), 1000, east=500))
    west = special.ndtr(-0.5)
    found = bi.use_within(ud, path)
    assert list(found["zone"]) == [7, 9, "no data"]
    np.testing.assert_allclose(found["mean"], [west, (1 - west) / 2, (1 - west) / 2], atol=2e-3)
    named = bi.use_within(ud, bi.Layer(path, classes={"wood": 9, "bog": 1}))
    assert list(named["zone"]) == ["wood", "bog", "other", "no data"]
    np.testing.assert_allclose(named["mean"][:3], [found["mean"][1], 0, found["mean"][0]])


def test_scenarios_get_a_paired_interval():
    old = rough(GRID)
    new = old * np.where(np.arange(40) < 20, 0.99, 1)
    before, after = as_map(GRID, old), as_map(GRID, new)
    west = zones_of([shapely.box(EAST - 9000, NORTH - 9000, EAST, NORTH + 9000)])
    found = bi.use_within(after, west, before=before).iloc[0]
    with finds("noisy-zone-change"):
        bi.use_within(after.assign_attrs(simulator_error=1e-6), west, before=before)
    first, second = (ud["use"][..., :20].astype(float).sum(["y", "x"]) for ud in (before, after))
    names = ["difference", "difference_sd", "difference_lower", "difference_upper"]
    np.testing.assert_allclose(list(found[names]), summary((second - first).to_numpy()), atol=1e-8)
    assert found["difference_sd"] < found["sd"] / 100
    assert (found["before"], found["decline"]) == pytest.approx((float(first.mean()), 1))
    with pytest.raises(bi.BayesIssaError, match="not paired"):
        bi.use_within(after, west, before=before.assign_attrs(draws_id="b"))


def test_zones_that_are_small_or_off_the_map_are_pointed_out():
    ud = as_map(GRID, rough(GRID))
    with finds("zones-share-cells"):
        assert bi.use_within(ud, zones_of([CENTRE.buffer(10)]))["mixed"].item() > 0.95
    with finds("zones-off-map", zones="'1'"):
        bi.use_within(ud, zones_of([CENTRE.buffer(1500), shapely.box(0, 0, 1, 1)]))


@pytest.mark.parametrize(
    ("zones", "by", "message"),
    [
        (zones_of([CENTRE]), None, "needs polygons"),
        (zones_of([CENTRE.buffer(900)], name=["a"]), "Name", "Did you mean 'name'"),
        (zones_of([CENTRE.buffer(900)], name=[None]), "name", "no geometry or no 'name'"),
        (zones_of([CENTRE.buffer(900)], crs=None), None, "no CRS"),
        (zones_of([shapely.box(0, 0, 1, 1)]), None, "None of the zones"),
        (bi.Features(zones_of([CENTRE.buffer(900)])), "name", "Features keep none"),
        ("cover", None, "neither a file nor a layer"),
    ],
)
def test_refusals(zones, by, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.use_within(as_map(GRID, rough(GRID)), zones, by=by)
