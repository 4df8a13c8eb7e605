"""Each kind of term recovers the coefficient that walkers obeyed, and survives saving."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.stats import qmc

import bayes_issa as bi
from tests.design.biased_walkers import as_fixes, pulled, walk_together
from tests.design.herd import CENTRE, steps_of
from tests.habitat.rasters import NORTH, UTM, WEST, write_raster

_RNG = np.random.default_rng(1)
STARTS = CENTRE + _RNG.normal(0, 700, 60) + 1j * _RNG.normal(0, 700, 60)
CELL, ROAD_GAP = 80, 250
# Class 1, class 2, and lakes of no data, on which no step can end.
CELLS = _RNG.choice([0, 1, 2], (250, 250), p=[0.01, 0.49, 0.5]).astype(np.uint8)
TIME, AREA, TURN = qmc.Sobol(3, rng=1).random_base2(8).T
AROUND = np.exp(2j * np.pi * TURN)


def is_open(points):
    codes = CELLS[
        ((NORTH - points.imag) // CELL).astype(int), ((points.real - WEST) // CELL).astype(int)
    ]
    return np.where(codes == 0, np.nan, codes == 2)


def swept(points):
    """Avoid the mean over `points(start, move)`."""

    def log_weight(old, walkers, ends):
        on_land, weights = ~np.isnan(is_open(ends)), np.full(len(ends), -np.inf)
        start, end = old[walkers[on_land], None], ends[on_land, None]
        weights[on_land] = -2 * np.nanmean(is_open(points(start, end - start)), axis=1)
        return weights

    return log_weight


def entries(old, walkers, ends):
    line = is_open(old[walkers, None] + np.linspace(0, 1, 400) * (ends - old[walkers])[:, None])
    counts = [np.sum(np.diff(row[~np.isnan(row)]) == 1) for row in line]
    return np.where(np.isnan(is_open(ends)), -np.inf, -0.8 * np.array(counts))


def roads(old, walkers, ends):
    return -1.0 * abs(ends.real // ROAD_GAP - old[walkers].real // ROAD_GAP)


def heading(direction):
    return lambda old, walkers, ends: (
        0.6 * (np.cos(np.angle((ends - old[walkers]) / direction(old[walkers], walkers))) - 1)
    )


def to_nearest_other(old, walkers, points):
    distances = abs(points[:, None] - old)
    distances[np.arange(len(walkers)), walkers] = np.inf
    return distances.min(axis=1)


DISC, NORMAL = np.sqrt(AREA) * AROUND, np.sqrt(-2 * np.log(AREA)) * AROUND
POINT, DENS = f"{CENTRE.real}, {CENTRE.imag}", STARTS + 150j
CASES = {
    "cover_along[open]": (-2, swept(lambda start, move: start + TIME * move)),
    "ellipse(cover == 'open')": (
        -2,
        swept(lambda start, move: start + move * (1 + DISC.real + 0.5j * DISC.imag) / 2),
    ),
    "bridge(cover == 'open', 30)": (
        -2,
        swept(lambda start, move: start + TIME * move + 60 * np.sqrt(TIME * (1 - TIME)) * NORMAL),
    ),
    "crossings(cover == 'open')": (-0.8, entries),
    "crossings(road)": (-1, roads),
    "cos_bearing(90)": (0.6, heading(lambda start, walkers: 1)),
    f"cos_towards({POINT})": (0.6, heading(lambda start, walkers: CENTRE - start)),
    "cos_centre_": (0.6, heading(lambda start, walkers: DENS[walkers] - start)),
    f"distance_to({POINT})": (-0.005, pulled(0.005, lambda old, who, to: abs(to - CENTRE))),
    "dist_centre_": (-0.005, pulled(0.005, lambda old, who, to: abs(to - DENS[who]))),
    "dist_neighbour_": (-0.008, pulled(0.008, to_nearest_other)),
}


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    path = write_raster(tmp_path_factory.mktemp("land") / "cover.tif", CELLS, size=CELL, nodata=0)
    cover = bi.Layer(path, classes={"wood": 1, "open": 2})
    lines = [[(x, NORTH), (x, NORTH - 20_000)] for x in range(WEST, WEST + 20_000, ROAD_GAP)]
    features = bi.Features(gpd.GeoSeries(shapely.linestrings(lines), crs=UTM))
    return {"cover": cover, "road": cover.distance_to(features)}


def fitted(places, formula, land):
    dens = np.tile(DENS, len(places))
    steps = steps_of(as_fixes(places).assign(centre_x=dens.real, centre_y=dens.imag))
    strata = bi.make_strata(steps, land, controls=10, seed=1)
    return bi.Model(strata, formula, pooling="complete").fit(method="ml", seed=1)


def check(fit, term, truth, folder):
    estimate = fit.summary().set_index("term").loc[term]
    assert abs(estimate["mean"] - truth) < 3 * estimate["sd"] < 0.3 * abs(truth)
    fit.save(folder / "fit.nc")
    assert bi.load_fit(folder / "fit.nc").posterior.study.design == fit.posterior.study.design


@pytest.mark.parametrize("term", CASES)
def test_a_term_recovers_its_coefficient(term, layers, tmp_path):
    truth, log_weight = CASES[term]
    land = {name: layer for name, layer in layers.items() if name in term}
    fit = fitted(walk_together(STARTS, 50, log_weight), term.removesuffix("[open]"), land)
    check(fit, term, truth, tmp_path)


def test_the_previous_length_recovers_its_effect_on_the_shape(tmp_path):
    places = walk_together(STARTS, 150, lambda *_: 0.0, shape=lambda last: 1 + 0.6 * np.log(last))
    fit = fitted(places, "log_sl_:log_sl_prev_", {})
    check(fit, "log_sl_:log_sl_prev_", 0.6, tmp_path)
