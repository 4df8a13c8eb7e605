"""Maps against long runs of the reference walker, on an oblong map with a lake."""

import numpy as np
import pytest
from affine import Affine

import bayes_issa as bi
from tests.reference_walker import visits
from tests.space_use.scenes import CELL, distance, hills, landscape

LIMIT = 0.025
STEPS = 1_000_000
FIELD = hills()
FOREST = np.where(np.isnan(FIELD), np.nan, hills(seed=3) > 0)
WEIGHTS = np.exp(0.6 * FIELD)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD, forest=FOREST)


def ud(land, shape, scale, kappa, terms=None, **options):
    lengths, turns = bi.Gamma(shape, scale), bi.VonMises(kappa)
    walk = bi.Process({"elev": 0.6} | (terms or {}), step_length=lengths, turning=turns, **options)
    return walk.ud(land)["mean"]


@pytest.mark.parametrize(
    ("shape", "scale", "kappa"), [(2, 100, 1.5), (0.8, 250, 0), (0.8, 250, -0.8)]
)
def test_persistence(land, shape, scale, kappa):
    truth = visits(WEIGHTS, CELL, shape, scale, kappa, steps=STEPS, seed=1)
    assert distance(ud(land, shape, scale, kappa), truth) < LIMIT
    if kappa:  # a map without persistence must fail the same test
        assert distance(ud(land, shape, scale, 0), truth) > LIMIT


def test_cells_twice_as_long_as_the_mean_step(tmp_path):
    field = hills((7, 10), smooth=1, lake=False)
    truth = visits(np.exp(0.6 * field), CELL, 0.8, 60, 1.5, steps=STEPS, seed=1)
    assert distance(ud(landscape(tmp_path, elev=field), 0.8, 60, 1.5), truth) < LIMIT


def test_movement_that_depends_on_the_start(land):
    forest, field = np.nan_to_num(FOREST), np.nan_to_num(FIELD)
    truth = visits(WEIGHTS, CELL, 2 - 0.8 * forest, 120, 0.5 + 0.4 * field, steps=STEPS, seed=1)
    terms = {"log_sl_:forest_start": -0.8, "cos_ta_:elev_start": 0.4}
    assert distance(ud(land, 2, 120, 0.5, terms), truth) < LIMIT
    assert distance(ud(land, 2, 120, 0.5), truth) > 2 * LIMIT


def test_movement_that_depends_on_the_end(land):
    rates = 0.005 * np.nan_to_num(FOREST)
    truth = visits(WEIGHTS, CELL, 2, 120, 0.5, end_rate=rates, steps=STEPS, seed=1)
    assert distance(ud(land, 2, 120, 0.5, {"sl_:forest": -0.005}), truth) < LIMIT
    assert distance(ud(land, 2, 120, 0.5), truth) > 2 * LIMIT


def test_a_daily_cycle(land):
    # At the equinox, the sun rises here just after 05:50 UTC and sets just before 18:00.
    night = np.array([1, 1, 0, 0, 0, 0, 1, 1.0])[:, None, None]
    truth = visits(np.exp((0.6 - night) * FIELD), CELL, 2 - night, 120, 0.8, steps=STEPS, seed=1)
    terms = {"elev:night": -1, "log_sl_:night": -1}
    assert distance(ud(land, 2, 120, 0.8, terms, interval="3h"), truth) < LIMIT
    day, dark = ud(land, 2, 120, 0.8), ud(land, 1, 120, 0.8, {"elev": -0.4})
    assert distance((day + dark) / 2, truth) > 2 * LIMIT


def test_a_lonlat_raster_at_sixty_degrees(tmp_path):
    transform = Affine(0.001, 0, 10, 0, -0.001, 60.009)
    land = landscape(tmp_path, elev=FIELD, transform=transform, crs="EPSG:4326")
    truth = visits(WEIGHTS, (55.80, 111.41), 2, 100, 0.7, steps=STEPS, seed=1)
    assert distance(ud(land, 2, 100, 0.7), truth) < LIMIT
