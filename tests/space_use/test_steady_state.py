"""The solver on bare arrays, against closed forms and dense linear algebra."""

import numpy as np
import pytest
from scipy import signal, stats

from bayes_issa import BayesIssaError
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.master_equation import convolution, krylov
from bayes_issa.space_use.master_equation import steady_state as solver
from bayes_issa.space_use.master_equation.cell_kernel import cell_kernel
from bayes_issa.space_use.master_equation.equation import Move, Part
from bayes_issa.space_use.master_equation.headings import Headings
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.steady_state import steady_state
from tests.space_use.scenes import distance, hills

SQUARE = np.eye(2)


def kernel(shape, scale, kappa=0.0, headings=1, metres=SQUARE):
    motion = Motion(Kernel(), {"sl_": -1 / scale, "log_sl_": shape - 1, "cos_ta_": kappa})
    found = cell_kernel(
        motion.table(1e3, 0.3), metres, Headings(headings, smooth=headings in (3, 5, 7, 9))
    )
    return Part(None, found.cells[0], found.turns[0])


def step(weights, k):
    return (Move((Part(weights, k.cells, k.turns),)),)


def dense(weights, k, torus=False):
    """The transition matrix over (heading, cell with data), entry by entry."""
    rows, columns = np.nonzero(weights)
    blocks = np.zeros((len(k.cells), len(rows), len(rows)))
    for (heading, down, across), value in np.ndenumerate(k.cells):
        r, c = rows + down - k.cells.shape[1] // 2, columns + across - k.cells.shape[2] // 2
        if torus:
            r, c = r % weights.shape[0], c % weights.shape[1]
        blocks[heading] += value * ((r[:, None] == rows) & (c[:, None] == columns))
    matrix = np.einsum("ab,bxy,y->axby", k.turns, blocks, weights[rows, columns])
    matrix = matrix.reshape(len(k.cells) * len(rows), -1)
    return matrix / matrix.sum(axis=1, keepdims=True)


def stationary(matrix):
    system = np.eye(len(matrix)) - matrix + 1
    return np.linalg.solve(system.T, np.ones(len(matrix)))


def on_map(state, weights):
    use = np.zeros(weights.shape)
    use[weights > 0] = state.reshape(-1, (weights > 0).sum()).sum(axis=0)
    return use


def closed_form(weights, k):
    use = weights * signal.convolve2d(weights, k.cells[0], mode="same")
    return use / use.sum()


def test_a_flat_torus_is_used_evenly():
    use = steady_state([step(np.ones((9, 14)), kernel(2, 1, 1.5, 16))], torus=True).use
    np.testing.assert_allclose(use, 1 / use.size, rtol=1e-6)


def test_two_cells_are_not_used_in_proportion_to_their_weights():
    part = Part(np.array([[1.0, 2.0]]), np.array([[[0.1, 0.9, 0.1]]]), np.ones((1, 1)))
    np.testing.assert_allclose(steady_state([(Move((part,)),)]).use, [[0.2245, 0.7755]], atol=5e-5)


def test_the_grid_kernel_has_the_gammas_mean_length():
    cells = kernel(0.8, 5, 1.0, 16).cells.mean(axis=0)
    rows, columns = np.indices(cells.shape) - cells.shape[0] // 2
    assert cells.sum() == pytest.approx(1)
    assert (cells * np.hypot(rows, columns)).sum() == pytest.approx(4, rel=0.03)


@pytest.mark.parametrize("scale", [0.2, 2])
def test_the_grid_kernel_is_that_of_random_starts_on_a_skewed_grid(scale):
    metres, rng, size = np.array([[1.0, 0.3], [0.1, -1.6]]), np.random.default_rng(1), 400_000
    cells = kernel(0.8, scale, 1.0, 8, metres).cells[1]
    lengths = stats.gamma(0.8, scale=scale).rvs(size, rng)
    angles = np.pi / 4 * (1 + rng.uniform(-0.5, 0.5, size))
    moves = np.linalg.solve(metres, lengths * np.array([np.cos(angles), np.sin(angles)]))
    columns, rows = rng.random((2, size)) + moves
    edges = [np.arange(n + 1) - n // 2 for n in cells.shape]
    assert distance(cells, np.histogram2d(rows, columns, edges)[0] / size) < 0.01


@pytest.mark.parametrize("direct_entries", [0, 10**6], ids=["fft", "direct"])
@pytest.mark.parametrize(("kappa", "torus"), [(1.5, False), (-0.8, False), (1.5, True), (6, False)])
def test_matches_the_dense_eigenvector(kappa, torus, direct_entries, monkeypatch):
    monkeypatch.setattr(convolution, "MOST_DIRECT_ENTRIES", direct_entries)
    weights = np.exp(hills((6, 11), smooth=1, lake=False))
    weights[2:4, 4:6] = 0
    k = kernel(2, 0.5, kappa, 8)
    truth = on_map(stationary(dense(weights, k, torus)), weights)
    assert distance(steady_state([step(weights, k)], torus=torus, tolerance=1e-5).use, truth) < 1e-5


def test_a_cycle_gives_the_average_of_its_periodic_state():
    field = hills((6, 11), smooth=1, lake=False)
    day, night = (np.exp(field), kernel(2, 0.5, 1, 8)), (np.exp(-field), kernel(1, 0.4, -1, 8))
    by_day, by_night = dense(*day), dense(*night)
    dawn = stationary(by_day @ by_day @ by_night)
    truth = on_map(dawn + dawn @ by_day + dawn @ by_day @ by_day, day[0]) / 3
    light = step(*day)
    assert distance(steady_state([light, light, step(*night)], tolerance=1e-5).use, truth) < 1e-5


def test_the_error_is_within_tolerance_where_mixing_is_slow():
    # Two basins at the ends of a corridor: a small residual says little about their shares.
    along = np.linspace(0, 1, 150)
    weights = np.tile(np.exp(2 * np.cos(2 * np.pi * along) + np.sin(40 * along) + along), (2, 1))
    k = kernel(2, 0.25, 1.5, 8)
    matrix = dense(weights, k)
    found = steady_state([step(weights, k)], tolerance=1e-3)
    assert distance(found.use, on_map(stationary(matrix), weights)) < found.error <= 1e-3
    assert not found.in_pieces


def test_weights_over_forty_orders_of_magnitude_give_the_closed_form():
    weights, k = np.exp(-np.linspace(0, 90, 40) + hills((30, 40), lake=False)), kernel(1, 1)
    use = steady_state([step(weights, k)]).use
    assert use.min() >= 0
    assert distance(use, closed_form(weights, k)) < 1e-6


def test_no_use_is_lost_where_the_days_best_ground_is_the_nights_worst(monkeypatch):
    monkeypatch.setattr(convolution, "MOST_DIRECT_ENTRIES", 0)
    day = np.tile(np.exp(np.linspace(0, -60, 40)), (2, 1))
    night, k = day[:, ::-1].copy(), kernel(1, 0.3)
    by_day = dense(day, k)
    dawn = stationary(np.linalg.matrix_power(by_day, 30) @ dense(night, k))
    truth = sum(dawn @ np.linalg.matrix_power(by_day, n) for n in range(31)) / 31
    use = steady_state([step(day, k)] * 30 + [step(night, k)]).use
    assert distance(use, on_map(truth, day)) < 1e-3


def test_pieces_are_reported_and_each_is_right_within_itself():
    weights, k = np.exp(hills((5, 30), smooth=1, lake=False)), kernel(2, 0.3, 1.5, 8)
    weights[:, 9:21] = 0
    found = steady_state([step(weights, k)], tolerance=1e-4)
    assert found.in_pieces
    for piece in (np.s_[:, :9], np.s_[:, 21:]):
        truth = on_map(stationary(dense(weights[piece], k)), weights[piece])
        assert distance(found.use[piece] / found.use[piece].sum(), truth) < 1e-3


def test_an_unconverged_map_is_refused(monkeypatch):
    monkeypatch.setattr(krylov, "BASIS", 1)
    monkeypatch.setattr(solver, "_REPEATS", (1,))
    with pytest.raises(BayesIssaError, match="did not converge"):
        steady_state([step(np.exp(hills(lake=False)), kernel(2, 0.5, 3, 16))])


@pytest.mark.parametrize(("kappa", "lake"), [(0, 0), (1.5, 0), (1.5, 4), (-0.8, 4)])
def test_the_relaxation_time_is_that_of_the_dense_second_eigenvalue(kappa, lake):
    weights, k = np.exp(0.7 * hills((5, 24), smooth=1, lake=False)), kernel(2, 0.5, kappa, 8)
    weights[:lake, 9:12] = 0
    second = np.sort(np.abs(np.linalg.eigvals(dense(weights, k))))[-2]
    found = steady_state([step(weights, k)], relaxation=True).relaxation
    assert found == pytest.approx(-1 / np.log(second), rel=0.05)


def test_the_relaxation_time_of_a_cycle_is_in_steps():
    field = hills((4, 24), smooth=1, lake=False)
    day, night = (np.exp(field), kernel(2, 0.5, 1, 8)), (np.exp(-field), kernel(1, 0.4, -1, 8))
    second = np.sort(np.abs(np.linalg.eigvals(dense(*day) @ dense(*day) @ dense(*night))))[-2]
    found = steady_state([step(*day), step(*day), step(*night)], relaxation=True).relaxation
    assert found == pytest.approx(-3 / np.log(second), rel=0.05)


def test_the_relaxation_time_errs_long_if_a_heading_lasts_across_the_map():
    # The autocorrelation that is summed stays near 1 until the heading is lost, in 7.3 steps.
    weights, k = np.exp(0.7 * hills((5, 24), smooth=1, lake=False)), kernel(2, 0.5, 4, 8)
    truth = -1 / np.log(np.sort(np.abs(np.linalg.eigvals(dense(weights, k))))[-2])
    assert truth < steady_state([step(weights, k)], relaxation=True).relaxation < truth + 2 * 7.3
