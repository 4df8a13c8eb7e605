"""The master equation against the reference walker, on an oblong map with a lake.

A map may differ from the walker's by the walker's own measured noise, plus an allowance for
discretisation. It is compared cell by cell, and over blocks of 3 x 3, where the noise is smaller.
"""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine

import bayes_issa as bi
from bayes_issa.space_use.master_equation.redistribution import Redistribution
from bayes_issa.space_use.master_equation.steady_state import steady_map
from bayes_issa.space_use.master_equation.transient import Points, transient_map
from tests.reference_walker import batches, releases, visits
from tests.space_use.engine import problem
from tests.space_use.scenes import CELL, SMALL_SCENE, distance, hills, landscape
from tests.space_use.walks import (
    FIELD,
    GROUPS,
    WALKS,
    WEIGHTS,
    make_land,
    noise,
    steady_groups,
    transient_groups,
)

pytestmark = SMALL_SCENE
# In total variation, with steps of about two cells.
DISCRETISATION = 0.005
START = (12.5, 8.5)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return make_land(tmp_path_factory.mktemp("land"))


def blocks(maps):
    return maps.reshape(*maps.shape[:-2], maps.shape[-2] // 3, 3, -1, 3).sum(axis=(-1, -3))


def excess(found, groups):
    """How much further a map is from the walker's than the walker's noise explains."""
    found = np.nan_to_num(np.asarray(found))
    pairs = [(found, groups), (blocks(found), blocks(groups))]
    return max(distance(ours, theirs.mean(axis=0)) - noise(theirs) for ours, theirs in pairs)


def steady(walk, land):
    """As each draw of a fit is solved: on the map's own cells, with the fewest headings."""
    predictor, frame, *rest = problem(walk.design, walk.beta, land)
    return steady_map(Redistribution(predictor, frame), *rest, 2e-3)[0]


def followed(walk, land, *arguments):
    predictor, frame, *rest = problem(walk.design, walk.beta, land)
    return transient_map(Redistribution(predictor, frame, split=3), *rest, *arguments)[:2]


@pytest.mark.parametrize("name", WALKS)
def test_the_steady_state(land, name):
    walk, groups = WALKS[name], steady_groups(name)
    assert excess(steady(walk, land), groups) < DISCRETISATION
    # The test can fail: without what sets this walk apart, the map is too far off.
    if walk.terms or walk.turns not in (None, bi.VonMises(0)):
        plainer = replace(walk, terms={}) if walk.terms else replace(walk, turns=None)
        assert excess(steady(plainer, land), groups) > DISCRETISATION


def test_a_daily_cycle_is_not_the_mean_of_day_and_night(land):
    def ud(slope, shape):
        walk = bi.Process(
            {"elev": slope}, step_length=bi.Gamma(shape, 120), turning=bi.VonMises(0.8)
        )
        return walk.ud(land)["mean"]

    assert excess((ud(0.6, 2) + ud(-0.4, 1)) / 2, steady_groups("daily cycle")) > 0.04


def test_cells_twice_as_long_as_the_mean_step(tmp_path):
    field = hills((6, 9), smooth=1, lake=False)
    groups = batches(np.exp(0.6 * field), CELL, 0.8, 60, 1.5, steps=10**6, seed=1, count=GROUPS)
    walk = bi.Process({"elev": 0.6}, step_length=bi.Gamma(0.8, 60), turning=bi.VonMises(1.5))
    assert excess(walk.ud(landscape(tmp_path, elev=field))["mean"], groups) < DISCRETISATION


def test_a_lonlat_raster_at_sixty_degrees(tmp_path):
    transform = Affine(0.001, 0, 10, 0, -0.001, 60.009)
    land = landscape(tmp_path, elev=FIELD, transform=transform, crs="EPSG:4326")
    groups = batches(WEIGHTS, (55.80, 111.41), 2, 100, 0.7, steps=10**6, seed=1, count=GROUPS)
    walk = bi.Process({"elev": 0.6}, step_length=bi.Gamma(2, 100), turning=bi.VonMises(0.7))
    assert excess(walk.ud(land)["mean"], groups) < DISCRETISATION


def test_use_goes_as_the_power_of_slowly_varying_weights_that_drift_and_diffusion_give(land):
    logs = np.cos(2 * np.pi * (np.arange(60) + 0.5) / 60) / 2
    use = visits(np.exp(logs)[None], (1, 1000), 1, 1, 1.5, steps=2_000_000, seed=1)[0]
    walk = replace(WALKS["kappa 1.5"], lengths=bi.Gamma(1, 1))
    moments = problem(walk.design, walk.beta, land)[-1][0, 0, 0].table().moments
    # Selection that also acted on the part of a step that the heading foretells would give 1.40.
    power = np.polyfit(logs[5:-5], np.log(use[5:-5]), 1)[0]
    assert moments.drift / moments.diffusion == pytest.approx(power, abs=0.1)


@pytest.mark.parametrize(
    ("name", "steps", "walkers"),
    [
        ("kappa 1.5", 1, 200_000),
        ("kappa 1.5", 5, 60_000),
        ("kappa 1.5", 50, 16_000),
        ("kappa 0", 5, 40_000),
        ("kappa -0.8", 5, 40_000),
        ("start", 5, 40_000),
        ("daily cycle", 11, 30_000),
    ],
)
def test_a_transient_from_a_point_and_a_heading(land, name, steps, walkers):
    found = followed(WALKS[name], land, Points(*np.array(START)[:, None]), steps, 1.0)
    groups = transient_groups(name, START, steps, walkers, 1.0)
    # The start is spread over a ninth of its cell, which shows after one step.
    for ours, theirs in zip(found, groups, strict=True):
        assert excess(ours, theirs) < DISCRETISATION * (2 if steps == 1 else 1)
    squares = ((np.indices(FIELD.shape).T + 0.5 - START) ** 2).sum(axis=-1).T
    spreads = (groups[0] * squares).sum(axis=(1, 2))
    allowed = 3 * spreads.std(ddof=1) / np.sqrt(GROUPS) + 0.01 * spreads.mean()
    assert (found[0] * squares).sum() == pytest.approx(spreads.mean(), abs=allowed)


def test_listed_turns_to_the_left_curl_to_the_left(land):
    start, walk = Points(*np.array(START)[:, None]), WALKS["empirical"]
    groups = transient_groups("empirical", START, 3, 40_000, 1.0)[0]
    mirrored = replace(walk.turns, values=tuple(-np.array(walk.turns.values)[::-1]))
    assert excess(followed(walk, land, start, 3, 1.0)[0], groups) < DISCRETISATION
    assert excess(followed(replace(walk, turns=mirrored), land, start, 3, 1.0)[0], groups) > 0.1


def test_a_transient_from_a_map_with_any_heading(land):
    start, rng = np.zeros(FIELD.shape), np.random.default_rng(1)
    start[0, :4], start[11, 14] = 1, 6
    cells = rng.choice(start.size, 80_000, p=start.ravel() / start.sum())
    places = CELL * (
        np.column_stack(np.divmod(cells, start.shape[1])[::-1]) + rng.random((len(cells), 2))
    )
    walk = WALKS["kappa 1.5"]
    groups = releases(*walk.reference, starts=places, steps=3, seed=1, count=GROUPS)
    for ours, theirs in zip(followed(walk, land, start, 3), groups, strict=True):
        assert excess(ours, theirs) < DISCRETISATION
