import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_issa as bi
from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.landscapes import validation_landscape
from bayes_issa.experiments.paper import lines, models, stepping_stones
from bayes_issa.experiments.paper.maps import Maps
from bayes_issa.experiments.paper.stages import track_of
from bayes_issa.space_use.products.divergence import total_variation
from tests.findings import ignoring

SMALL = np.random.default_rng(1).standard_normal((12, 10))
FULL = dict(zip(models.TERMS, (1.2, 0.5, -0.7, 1.5, 0.1, -0.3), strict=True))


def matrix_of(log_weight, reach):
    """The chance of each step on SMALL, one pair of cells at a time."""
    offsets = np.reshape(hex_torus.offsets(reach), (2, -1))
    offsets = offsets[:, np.hypot(*hex_torus.centres(*offsets)) < reach + 1e-9]
    chances = np.zeros((SMALL.size, SMALL.size))
    for cell, start in enumerate(np.ndindex(SMALL.shape)):
        starts = np.broadcast_to(np.array(start)[:, None], offsets.shape)
        ends = np.ravel_multi_index(starts + offsets, SMALL.shape, mode="wrap")
        length = np.hypot(*hex_torus.centres(*offsets))
        along = lines.mean_along(SMALL, starts, offsets)
        np.add.at(chances[cell], ends, np.exp(log_weight(SMALL.flat[ends], along, length)))
    return chances / chances.sum(axis=1, keepdims=True)


def mean_from_best_cell(chances, times):
    return np.mean([np.linalg.matrix_power(chances, t)[SMALL.argmax()] for t in times], axis=0)


def test_walkers_agree_with_the_closed_form_and_not_with_a_log_linear_map():
    habitat = validation_landscape(0, 1)
    walkers = stepping_stones.walkers_use(habitat, 200, np.random.default_rng(1))
    use, closed = walkers.mean(axis=0), stepping_stones.true_steady_state(habitat).ravel()
    noise = total_variation(walkers[:100].mean(axis=0), walkers[100:].mean(axis=0)) / 2
    assert total_variation(use, closed) < 1.3 * noise
    for slope in 1.4, 1.65, 2:
        assert total_variation(use, Maps(habitat).resource_map(slope).ravel()) > 1.6 * noise


def test_on_even_ground_half_of_the_moves_leave_the_cell():
    track = stepping_stones.observed_track(np.zeros(hex_torus.SHAPE), np.random.default_rng(1))
    ends = (track.starts + track.offsets) % np.array(hex_torus.SHAPE)[:, None]
    assert track.starts.shape == (2, 999)
    np.testing.assert_array_equal(ends[:, :-1], track.starts[:, 1:])
    # 50 moves of length 1 give about a Rayleigh, whose sd is 3.3.
    rayleigh = np.sqrt(50 * np.pi) / 2
    assert stepping_stones.free_mean_length() == pytest.approx(rayleigh, abs=0.01)
    assert stepping_stones.step_lengths(*track.offsets).mean() == pytest.approx(rayleigh, abs=0.35)


@pytest.mark.parametrize("offset", [(0, 0), (0, 1), (1, 1), (-4, 2), (3, -7), (-5, -5), (13, 4)])
def test_habitat_along_a_step_is_the_mean_at_many_points(offset):
    x, y = hex_torus.centres(*offset)
    shares, aside = (np.arange(20_000) + 0.5) / 20_000, np.resize([1e-6, -1e-6], 20_000)
    rows, columns = hex_torus.nearest_cells(shares * x + aside, shares * y + 0.3 * aside)
    found = lines.mean_along(SMALL, np.array([[2], [9]]), np.array(offset)[:, None])
    assert found == pytest.approx(
        hex_torus.values_at(SMALL, rows + 2, columns + 9).mean(), abs=1e-3
    )


@pytest.mark.parametrize("model", "dj")
def test_maps_equal_powers_of_the_transition_matrix(model):
    beta = {term: FULL[term] for term in models.MODELS[model]}
    b3, b4, b5, b6, b7, b8 = (beta.get(term, 0) for term in models.TERMS)

    def log_weight(end, along, length):
        length = np.maximum(length, 1 / (2 * np.pi))
        moving = (b5 + b7 * along) * length + (b6 + b8 * along) * np.log(length)
        return b3 * end + b4 * along + moving - np.log(2 * np.pi * length)

    chances, maps = matrix_of(log_weight, 4), Maps(SMALL, steps=5, reach=4)
    steady, transient = (mean_from_best_cell(chances, t) for t in ([2**20], range(1, 6)))
    np.testing.assert_allclose(maps.steady(beta).ravel(), steady, rtol=1e-4)
    np.testing.assert_allclose(maps.transient(beta).ravel(), transient, rtol=1e-4)


def test_the_true_transient_leaves_out_the_first_99_moves():
    chances = matrix_of(lambda end, along, length: end - 1.7918 * length, 1)
    expected = mean_from_best_cell(chances, range(100, 201))
    np.testing.assert_allclose(Maps(SMALL, steps=2).true_transient().ravel(), expected, rtol=1e-9)


@ignoring("improper-interaction")
@pytest.mark.parametrize(
    ("model", "formula", "step_length"),
    [
        ("c", "h_end + h_along", None),
        ("j", "h_end + h_along + h_along:sl_ + h_along:log_sl_", "gamma"),
    ],
)
def test_a_fit_equals_that_of_the_public_route(model, formula, step_length):
    track, gamma = track_of(1, 5, 0), bi.Gamma(shape=2, scale=2)
    columns = models.covariates(track, models.draw_controls(gamma, 999, np.random.default_rng(1)))
    table = pd.DataFrame({name: columns[name] for name in ("h_end", "h_along", "sl_")})
    table = table.assign(step_id_=table.index // 11, case_=table.index % 11 == 0)
    table["ta_"] = np.random.default_rng(2).uniform(-np.pi, np.pi, len(table))
    strata = bi.read_strata(table, id=False, step_length=gamma, turning="uniform")
    fit = bi.Model(strata, formula, step_length=step_length, turning=None).fit(method="ml", seed=1)
    public = fit.summary().groupby("term")["mean"].first().to_dict()
    public["aic"] = 2 * (len(public) - fit.idata["sample_stats"]["log_likelihood"].item())
    assert models.fit_step_model(model, columns, gamma) == pytest.approx(public, rel=1e-5)


def test_the_rsa_is_a_logistic_regression_against_every_cell():
    track = track_of(1, 5, 0)
    used = hex_torus.values_at(track.habitat, *(track.starts + track.offsets))

    def cost(beta):
        unused = np.logaddexp(0, beta[0] + beta[1] * track.habitat).sum()
        return unused + np.logaddexp(0, -beta[0] - beta[1] * used).sum()

    best = optimize.minimize(cost, [-4, 2])
    expected = {"h_end": best.x[1], "aic": 4 + 2 * best.fun}
    assert models.fit_resource_model(track) == pytest.approx(expected, rel=1e-5)
