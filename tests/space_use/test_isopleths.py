import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine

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

AREAS = ["mean_km2", "sd_km2", "lower_km2", "upper_km2"]
MERCATOR = Grid(Affine(150, 0, 1_104_000, 0, -150, 6_809_000), (120, 120), pyproj.CRS(3857))


def disc_km2(sd, level):
    return -2 * np.pi * np.log(1 - np.asarray(level)) * (sd / 1000) ** 2


@pytest.mark.parametrize("grid", [square(), degrees(), degrees(south_up=True), MERCATOR])
def test_a_gaussians_isopleths_are_discs_of_the_true_area_in_any_crs(grid):
    found = bi.isopleths(as_map(grid, gaussian(grid, 1000, east=300, north=500)))
    expected = disc_km2(1000, [0.5, 0.95])
    np.testing.assert_allclose(found["mean_km2"], expected, rtol=3e-3)
    np.testing.assert_allclose(found["area_km2"], expected, rtol=0.02)
    assert found[AREAS[1:]].isna().all(axis=None)
    assert found.is_valid.all()
    flat = found.to_crs(EQUAL_AREA)
    np.testing.assert_allclose(flat.area / 1e6, found["area_km2"], rtol=1e-5)
    assert flat.centroid.distance(shapely.Point(EAST + 300, NORTH + 500)).max() < 10


def test_cells_of_unequal_area_are_ranked_by_density():
    grid = Grid(Affine(0.25, 0, -180, 0, -0.25, 90), (720, 1440), LONLAT)
    latitude = np.radians(grid.centres()[1])
    # The density rises towards the north pole, where cells hold the least.
    ud = as_map(grid, np.cos(latitude) * (1 + np.sin(latitude)))
    found = bi.isopleths(ud, 0.75, geometry=False)
    assert found["mean_km2"][0] == pytest.approx(510_065_622 / 2, rel=3e-3)
    assert bi.core_probability(ud, 0.75).sel(y=slice(90, 1)).min() == 1


def test_the_interval_is_of_the_draws_own_areas_which_the_mean_map_exceeds():
    grid, rng = square(150), np.random.default_rng(1)
    sds, shifts = rng.uniform(900, 1100, 39), rng.normal(0, 1000, 39)
    ud = as_map(grid, [gaussian(grid, sd, east) for sd, east in zip(sds, shifts, strict=True)])
    found = bi.isopleths(ud, 0.5).iloc[0]
    np.testing.assert_allclose(list(found[AREAS]), summary(disc_km2(sds, 0.5)), rtol=0.01)
    assert found["area_km2"] > found["upper_km2"]


def test_core_probability_and_outlines_match_brute_force():
    grid = square(side=14)
    use = rough(grid)
    ud = as_map(grid, use)
    denser = np.array([[np.nansum(one[one > cell]) for cell in one.ravel()] for one in use])
    inside = np.clip((0.6 - denser.reshape(use.shape)) / use, 0, 1)
    np.testing.assert_allclose(bi.core_probability(ud, 0.6), inside.mean(axis=0), atol=1e-5)
    times = inside.sum(axis=0)
    for outline, cells in ("inner", times > 37), ("outer", times >= 2):
        found = bi.isopleths(ud, 0.6, outline=outline).iloc[0]
        assert 0 < cells.sum() < 190
        np.testing.assert_array_equal(shapely.contains_xy(found.geometry, *grid.centres()), cells)
        assert found.geometry.is_valid
        assert found["area_km2"] == pytest.approx(cells.sum() / 100)


def test_a_flat_map_favours_no_cell():
    # UTM cells differ a little in area, and the last digit of the shares differs too.
    grid = Grid(Affine(100, 0, 700_000, 0, -100, 5_000_000), (20, 30), pyproj.CRS(32631))
    ud = as_map(grid, 1 + 1e-8 * np.random.default_rng(0).random((39, 20, 30)))
    with finds("isopleth-too-large", use=pytest.approx(1)):
        found = bi.isopleths(ud, 0.3).iloc[0]
    assert found["mean_km2"] == pytest.approx(0.3 * found["area_km2"])
    assert bi.isopleths(ud, 0.3, outline="inner").geometry[0].is_empty
    np.testing.assert_allclose(bi.core_probability(ud, 0.3), 0.3)
    assert (bi.deciles(ud)["decile"] == 5).all()


@pytest.mark.parametrize("by", ["area", "use"])
def test_deciles_match_brute_force(by):
    grid = square(side=14)
    use = rough(grid)

    def decile(one):
        amount = one if by == "use" else one * 0 + 1
        below = [np.nansum(amount[one < cell]) for cell in one.ravel()]
        return np.ceil(10 * (np.reshape(below, one.shape) + amount / 2) / np.nansum(amount))

    found = bi.deciles(as_map(grid, use), by)
    np.testing.assert_array_equal(found["decile"], decile(use.mean(axis=0)))
    expected = summary([decile(one) for one in use])
    np.testing.assert_allclose(found[["mean", "sd", "lower", "upper"]].to_dataarray(), expected)


def test_areas_need_no_extra_and_polygons_name_it(monkeypatch):
    monkeypatch.setattr("bayes_issa.core.extras.find_spec", lambda _: None)
    ud = as_map(square(), gaussian(square(), 1000))
    assert "geometry" not in bi.isopleths(ud, geometry=False)
    with pytest.raises(bi.BayesIssaError, match=r"pip install .*\[vector\]"):
        bi.isopleths(ud)


def test_draws_that_are_only_noise_give_no_interval():
    ud = as_map(square(side=30), rough(square(side=30)))
    with finds("hidden-spread"):
        assert bi.isopleths(ud.assign(sd=ud["sd"] * np.nan))[AREAS[1:]].isna().all(axis=None)


def test_a_cut_map_and_too_few_draws_are_pointed_out():
    ud = as_map(square(side=30), rough(square(side=30)))
    with finds("cut-map"):
        bi.isopleths(ud.isel(x=slice(20)))
    with finds("few-map-draws"):
        bi.isopleths(ud, prob=0.99)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ud: bi.isopleths(ud, [50, 95]), "between 0 and 1"),
        (lambda ud: bi.isopleths(ud, []), "empty"),
        (lambda ud: bi.isopleths(ud["mean"], outline="inner"), "needs the map's draws"),
        (lambda ud: bi.core_probability(ud.drop_vars("use")), "needs the map's draws"),
        (lambda ud: bi.isopleths(ud["mean"] - 0.01), "nowhere negative"),
        (lambda ud: bi.isopleths(ud["mean"] * np.nan), "no data"),
        (lambda ud: bi.isopleths(bi.deciles(ud)), "needs a map of use"),
        (lambda ud: bi.isopleths(ud["mean"].to_numpy()), "not a ndarray"),
        (lambda ud: bi.isopleths("absent.tif"), "does not exist"),
        (lambda ud: bi.deciles(ud, "volume"), "'area', 'use'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        call(as_map(square(side=14), rough(square(side=14))))
