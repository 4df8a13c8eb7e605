"""Maps by the compiled walkers, against the reference walker and against repeated runs."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayes_issa as bi
from bayes_issa.space_use.scene.frame import make_frame
from bayes_issa.space_use.scene.schedule import EQUINOX, make_schedule
from bayes_issa.space_use.scene.sites import read_sites
from bayes_issa.space_use.walkers.visits import Points, Simulator, walker_findings
from tests.space_use.scenes import CELL, NORTH, WEST, distance, hills, landscape
from tests.space_use.walks import FIELD, WALKS, make_land, noise, steady_groups, transient_groups


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return make_land(tmp_path_factory.mktemp("land"))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("wide"), elev=hills((60, 200), smooth=8, lake=False))


def prepare(design, land, resolution=None):
    frame = make_frame(land, None, resolution)
    sites = read_sites(design, land, frame.points, "extend")
    cycle = make_schedule(design, None, EQUINOX, frame.points).moments
    return Simulator(design, land, frame, sites, "extend"), cycle


def solve(walk, land, steps, resolution=None, seed=1, **options):
    simulator, cycle = prepare(walk.design, land, resolution)
    return simulator.solve(walk.beta, cycle, np.random.default_rng(seed), steps, **options)


def agree(found, groups):
    """Whether two maps differ by no more than the noise of both."""
    limit = np.hypot(noise(found.groups), noise(groups))
    return distance(found.use, groups.mean(axis=0)) < limit


@pytest.mark.parametrize("name", ["kappa 0", "kappa 1.5", "kappa -0.8", "start", "daily cycle"])
def test_the_steady_state_is_the_reference_walkers(land, name):
    simulator, cycle = prepare(WALKS[name].design, land)
    found = simulator.solve(WALKS[name].beta, cycle, np.random.default_rng(1), 600_000)
    assert agree(found, steady_groups(name))
    assert not agree(found, steady_groups("kappa 1.5" if name != "kappa 1.5" else "kappa 0"))
    assert found.use.sum() == pytest.approx(1)
    assert not found.use[np.isnan(FIELD)].any()
    assert found.approximate == 0
    assert walker_findings([found]) == []


def test_transient_maps_are_the_reference_walkers(land):
    walk, start = WALKS["daily cycle"], (3.5, 9.2)
    simulator, cycle = prepare(walk.design, land)
    point = Points(np.array([[WEST + CELL * start[1], NORTH - CELL * start[0]]]))
    rng = np.random.default_rng(1)
    last, use = simulator.transient(walk.beta, cycle, rng, 200_000, point, 5, heading=0.0)
    truth = transient_groups("daily cycle", start, 5, 48_000, 0.0)
    assert agree(last, truth[0])
    assert agree(use, truth[1])
    assert not agree(last, truth[1])


def test_a_start_map_is_even_over_the_data_of_its_coarse_cells(land):
    walk = bi.Process({}, step_length=bi.Gamma(2, 0.01))
    simulator, cycle = prepare(walk.design, land, resolution=300)
    start = np.zeros(simulator.on_data.shape)
    start[1, 4], start[5, 9], start[2, 4] = 1, 3, 100  # the last lies wholly in the lake
    last, _ = simulator.transient(walk.beta, cycle, np.random.default_rng(1), 8000, start, 1)
    assert last.use[[1, 5], [4, 9]] == pytest.approx([0.25, 0.75], abs=0.002)


def test_a_mean_along_the_step_has_its_reversible_steady_state(tmp_path):
    # With uniform turns, use is proportional to the integral of the unnormalised kernel.
    forest = np.repeat([[0.0, 0, 1, 1, 0, 1, 0, 0]], 4, axis=0)
    walk = bi.Process({"forest_along": 1.5}, step_length=bi.Gamma(2, 60))
    found = solve(walk, landscape(tmp_path, forest=forest), 300_000)
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 1_000_000)) * [[800], [400]]
    move = rng.gamma(2, 60, len(x)) * np.exp(2j * np.pi * rng.random(len(x)))
    inside = (np.abs(x + move.real - 400) < 400) & (np.abs(y + move.imag - 200) < 200)
    edges, wood = np.arange(9) * 100, np.r_[0, forest[0].cumsum()] * 100
    share = (np.interp(x + move.real, edges, wood) - np.interp(x, edges, wood)) / move.real
    truth = np.histogram(x, edges, weights=inside * np.exp(1.5 * share))[0]
    assert found.use.sum(axis=0) == pytest.approx(truth / truth.sum(), rel=0.04)


def test_the_variance_is_that_of_repeated_runs(land):
    simulator, cycle = prepare(WALKS["kappa 1.5"].design, land, resolution=300)
    beta = WALKS["kappa 1.5"].beta
    runs = [simulator.solve(beta, cycle, np.random.default_rng(k), 8000) for k in range(60)]
    repeated = np.var([run.use for run in runs], axis=0, ddof=1)
    stated = np.mean([run.variance for run in runs], axis=0)
    ratios = stated[simulator.on_data] / repeated[simulator.on_data]
    assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_walkers_that_cannot_cross_the_map_say_so(wide):
    found = solve(bi.Process({"elev": 0.3}, step_length=bi.Gamma(2, 30)), wide, 100_000)
    assert found.memory > 0.9
    assert "have not forgotten" in walker_findings([found])[0]


def test_walkers_that_still_drift_say_so(wide):
    walk = bi.Process({"cos_bearing(90)": 0.5}, step_length=bi.Gamma(2, 50))
    assert any("have not settled" in m for m in walker_findings([solve(walk, wide, 100_000)]))


@pytest.mark.parametrize(("term", "slope"), [("distance_to", -0.002), ("cos_towards", 0.5)])
def test_walkers_begin_in_their_home_range(wide, term, slope):
    walk = bi.Process(
        {f"{term}({WEST + 3000}, {NORTH - 3000})": slope}, step_length=bi.Gamma(2, 30)
    )
    found = solve(walk, wide, 50_000)
    assert found.use[:, :60].sum() > 0.999
    assert found.drift < 0.02


def test_a_guess_sets_the_shares_that_walkers_cannot(wide):
    walk, guess = bi.Process({"elev": 0.3}, step_length=bi.Gamma(2, 5)), np.ones((60, 200))
    guess[:, :100] = 3
    found = solve(walk, wide, 100_000, guess=guess, held=[0])
    assert found.use[:, :100].sum() == pytest.approx(0.75, abs=0.02)


def test_threads_and_copies_give_the_same_map(land):
    walk = bi.Process({"elev": 0.5, "forest_along": 1}, step_length=bi.Gamma(2, 100))
    simulator, cycle = prepare(walk.design, land)

    def run(seed, simulator=simulator):
        return simulator.solve(walk.beta, cycle, np.random.default_rng(seed), 20_000).use

    with ThreadPoolExecutor(3) as pool:
        first, other, again = pool.map(run, [1, 2, 1])
    assert np.array_equal(first, again)
    assert np.array_equal(first, run(1, pickle.loads(pickle.dumps(simulator))))
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "terms", [{"sl_:forest_start": 0.011}, {"sl_:cos_ta_": -0.011}, {"log_sl_:forest": -2.1}]
)
def test_an_improper_kernel_gives_no_map(land, terms):
    walk = bi.Process(terms, step_length=bi.Gamma(2, 100))
    simulator, cycle = prepare(walk.design, land)
    assert simulator.solve(walk.beta, cycle, np.random.default_rng(1), 5000) is None
    assert not simulator.is_proper(walk.beta, cycle)
    assert simulator.is_proper(0.8 * walk.beta, cycle)


def test_a_distance_to_other_animals_needs_a_herd(land):
    walk = bi.Process({"dist_neighbour_": -0.01}, step_length=bi.Gamma(2, 100))
    with pytest.raises(bi.BayesIssaError, match="needs other animals"):
        solve(walk, land, 1000)
    assert solve(walk, land, 5000, herd=3).use.sum() == pytest.approx(1)
