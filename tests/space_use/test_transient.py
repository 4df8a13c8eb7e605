"""Steady and transient solutions on a frame, against closed forms."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import bayes_issa as bi
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.maps.cost import Workload
from bayes_issa.space_use.master_equation import convolution
from bayes_issa.space_use.master_equation.redistribution import Redistribution
from bayes_issa.space_use.master_equation.steady_state import steady_map
from bayes_issa.space_use.master_equation.transient import Points, transient_map
from tests.space_use.engine import problem
from tests.space_use.scenes import CELL, distance, hills, landscape
from tests.space_use.walks import WALKS, make_land


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return make_land(tmp_path_factory.mktemp("land"))


def prepared(land, lengths, kappa, slope=0.0, split=1, **extent):
    design = design_from_labels(["elev"], Kernel(None, None, lengths, bi.VonMises(kappa)))
    predictor, frame, *rest = problem(design, np.array([slope]), land, **extent)
    return Redistribution(predictor, frame, split), rest


def mean_square_distance(lengths, kappa, steps):
    """Kareiva & Shigesada (1983), in cells."""
    cosine, lags = special.i1(kappa) / special.i0(kappa), np.arange(1, steps)
    carried = 2 * ((steps - lags) * cosine**lags).sum()
    return (lengths.mean / CELL) ** 2 * (steps * (1 + 1 / lengths.shape) + carried)


@pytest.mark.parametrize("steps", [1, 5, 50])
@pytest.mark.parametrize(
    ("length", "kappa", "split", "error"),
    [(200, 0, 1, 0.003), (200, 1.5, 1, 0.02), (200, -0.8, 1, 0.02), (50, 1.5, 4, 0.02)],
)
def test_the_spread_on_a_flat_map(tmp_path, steps, length, kappa, split, error):
    lengths = bi.Gamma(2, length / 2)
    truth = mean_square_distance(lengths, kappa, steps)
    half = int(3 * np.sqrt(truth) + 5 * length / CELL)
    start = np.pad(np.ones((1, 1)), half)
    grid, walk = prepared(landscape(tmp_path, elev=0 * start), lengths, kappa, split=split)
    position = transient_map(grid, *walk, start, steps)[0]
    squares = ((np.indices(start.shape) - half) ** 2).sum(axis=0)
    # Starting anywhere in a cell and being counted at a centre add 1 / 3, if the walk is long.
    blur = 1 / 3
    if truth < 2:
        rng, size = np.random.default_rng(1), 10**6
        ends = rng.gamma(2, length / 2 / CELL, size) * np.cos(rng.uniform(0, np.pi, size))
        blur = 2 * np.mean(np.floor(ends + rng.random(size)) ** 2 - ends**2)
    # Of the spread, a kernel's cut tail loses 0.1%, and its rings of one length as much again.
    assert (position * squares).sum() == pytest.approx(truth + blur, rel=error)


def test_a_long_transient_reaches_the_steady_state(land):
    grid, walk = prepared(land, bi.Gamma(2, 150), 1.0, slope=0.6)
    use, notes = steady_map(grid, *walk, 1e-6, relaxation=True)
    start = Points(np.array([0.5]), np.array([0.5]))
    gaps = [distance(transient_map(grid, *walk, start, steps)[0], use) for steps in (100, 140, 240)]
    assert gaps[2] < 1e-5
    # The relaxation time errs long by up to the lifetime of a heading, here 1 / (1 - 0.446).
    assert 0 < notes.relaxation - 40 / np.log(gaps[0] / gaps[1]) < 1.8


def test_relaxation_is_in_real_steps_where_cells_are_longer_than_those(tmp_path):
    # A diffusion of D = E[l^2] / 4 between walls L apart relaxes in L^2 / (pi^2 D).
    grid, walk = prepared(landscape(tmp_path, elev=np.zeros((20, 60))), bi.Gamma(1, 30), 0)
    found = steady_map(grid, *walk, 2e-3, relaxation=True)[1].relaxation
    assert found == pytest.approx(6000**2 / (np.pi**2 * 450), rel=0.03)


def test_animals_in_a_cell_that_overhangs_the_bounds_are_kept(tmp_path):
    land = landscape(tmp_path, elev=np.zeros((9, 41)))
    grid, walk = prepared(land, bi.Gamma(2, 20), 0.5, resolution=400)
    start = Points(np.array([1.5, 1.5]), np.array([1.5, 10.1]), np.array([1.0, 3.0]))
    assert transient_map(grid, *walk, start, 3)[0][:, 6:].sum() == pytest.approx(0.75)


def test_no_animal_is_lost_on_ground_that_is_far_worse_than_the_best(tmp_path, monkeypatch):
    land = landscape(tmp_path, elev=np.tile(np.linspace(0, -90, 120), (3, 1)))
    grid, walk = prepared(land, bi.Gamma(4, 40), 0.8, slope=1.0)
    start = Points(np.array([1.5]), np.array([110.5]))
    monkeypatch.setattr(convolution, "MOST_DIRECT_ENTRIES", 0)
    found = transient_map(grid, *walk, start, 4)[0]
    monkeypatch.setattr(convolution, "MOST_DIRECT_ENTRIES", 10**6)
    assert distance(found, transient_map(grid, *walk, start, 4)[0]) < 1e-9


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (Points(np.array([7.5, 1.0]), np.array([14.5, 1.0])), "1 of the places"),
        (Points(np.array([-0.5]), np.array([3.0])), "off the map"),
        (np.ones((18, 30)), "30 of the places"),
        (np.zeros((18, 30)), "not all 0"),
    ],
)
def test_a_bad_start_is_refused(land, start, message):
    grid, walk = prepared(land, bi.Gamma(2, 100), 0)
    with pytest.raises(bi.BayesIssaError, match=message):
        transient_map(grid, *walk, start, 1)


def test_threads_and_copies_give_the_same_bits(land):
    walk = WALKS["daily cycle"]
    predictor, frame, *rest = problem(walk.design, walk.beta, land)
    grid = Redistribution(predictor, frame)

    def both(pair):
        own, given = pair
        return steady_map(own, *given, 2e-3)[0], transient_map(own, *given, own.on_data, 9)[1]

    alone = both((grid, rest))
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(
            both, [(grid, rest)] * 4 + [pickle.loads(pickle.dumps((grid, rest)))]
        ):
            np.testing.assert_array_equal(found, alone)


@pytest.mark.parametrize("name", ["kappa 1.5", "daily cycle", "end", "log-normal"])
def test_the_model_of_memory_is_near_the_measured_peak(tmp_path, land, name):
    walk, shape = WALKS[name], (70, 90)
    large = landscape(tmp_path, elev=hills(shape), forest=hills(shape, seed=3) > 0)
    predictor, frame, beta, cycle, motions = problem(walk.design, walk.beta, large)
    grid = Redistribution(predictor, frame)
    steady_map(grid, beta, cycle, motions, 2e-3)  # compiles
    tracemalloc.start()
    steady_map(grid, beta, cycle, motions, 2e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The trace also counts the Krylov vectors that are never touched, and so take no memory.
    modelled = Workload([motions], len(cycle), len(predictor.sites), 4).memory(frame)
    assert 0.6 < modelled / peak < 1.2
