import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import bayes_issa as bi
from bayes_issa.movement.joint import JointLaw
from tests.findings import finds
from tests.fit.choices import choices, model_of, quietly

ML = {"method": "ml", "seed": 1, "draws": 400}
LOGS = np.linspace(-30, 14, 4401)
TURNS = np.linspace(-np.pi, np.pi, 201)
ATTRIBUTES = {
    "sl_": np.exp(LOGS),
    "log_sl_": LOGS,
    "sl_sq_": np.exp(2 * LOGS),
    "log_sl_sq_": LOGS**2,
}


def ml(strata, formula, pooling="complete", **options):
    return quietly(lambda: bi.Model(strata, formula, pooling=pooling, **options).fit(**ML))


def mean_of(values, density):
    """By the trapezoid rule on ``[turn, log length]``."""

    def integral(integrand):
        return integrate.trapezoid(integrate.trapezoid(integrand * np.exp(LOGS), LOGS), TURNS)

    return integral(values * density) / integral(density)


def density_of(fit, **conditions):
    """exp of the movement terms of the summary, as its labels spell them."""
    values = ATTRIBUTES | {"cos_ta_": np.cos(TURNS)[:, None]} | conditions
    predictor = np.zeros((len(TURNS), len(LOGS)))
    for term, beta in fit.summary()[["term", "mean"]].to_numpy():
        if term != "elev":
            predictor += beta * np.prod(np.broadcast_arrays(*map(values.get, term.split(":"))), 0)
    return np.exp(predictor - predictor.max())


@pytest.mark.parametrize(
    ("family", "term", "mean"),
    [
        ("gamma", "log_sl_", lambda p: p["shape"] * p["scale"]),
        ("exponential", "sl_", lambda p: 1 / p["rate"]),
        ("halfnormal", "sl_sq_", lambda p: p["sigma"] * np.sqrt(2 / np.pi)),
        ("lognormal", "log_sl_", lambda p: np.exp(p["mu"] + p["sigma"] ** 2 / 2)),
    ],
)
def test_each_family_against_numerical_integration(walkers, family, term, mean):
    formula = f"elev + {term}:night + {term}:elev_start + cos_ta_:night"
    fit = ml(walkers, formula, step_length=family)
    table = fit.movement(at={"night": [0, 1], "elev_start": 1650})
    for night, rows in table.groupby("night"):
        found, density = (
            rows.set_index("parameter")["mean"],
            density_of(fit, night=night, elev_start=1650),
        )
        assert found["mean_length"] == pytest.approx(mean_of(np.exp(LOGS), density), rel=1e-6)
        assert mean(found) == pytest.approx(found["mean_length"])
        assert found["speed"] == pytest.approx(found["mean_length"])  # the fixes are hourly
        kappa = np.log(density[100].sum() / density[50].sum())
        assert found["kappa"] == pytest.approx(kappa)
        if family == "gamma":
            variance = mean_of(np.exp(2 * LOGS), density) - found["mean_length"] ** 2
            assert found["shape"] * found["scale"] ** 2 == pytest.approx(variance, rel=1e-6)
        if family == "lognormal":
            assert found["mu"] == pytest.approx(mean_of(LOGS, density), rel=1e-6)


def test_lengths_that_depend_on_turns_are_averaged_over_them(walkers):
    fit = ml(walkers, "elev + log_sl_:cos_ta_ + sl_:cos_ta_")
    density = density_of(fit)
    found = quietly(fit.movement, at={}).set_index("parameter")
    assert found["mean"]["mean_length"] == pytest.approx(mean_of(np.exp(LOGS), density), rel=1e-6)
    assert found["cos_ta_"].notna().tolist() == [True, True, False, False, False]
    held = quietly(fit.movement, at={"ta_": 0, "sl_": np.exp(LOGS[3500])}).set_index("parameter")
    ahead = density * (np.arange(len(TURNS)) == 100)[:, None]
    assert held["mean"]["mean_length"] == pytest.approx(mean_of(np.exp(LOGS), ahead), rel=1e-6)
    assert held["mean"]["kappa"] == pytest.approx(np.log(density[100, 3500] / density[50, 3500]))


@pytest.mark.parametrize("shortest", [0, 30])
def test_the_margins_of_the_joint_density(shortest):
    law = JointLaw("sl_", shortest, *np.array([[1.3], [0.01], [-0.8], [0.4], [-0.003]]))

    def joint(length, turn):
        c = np.cos(turn)
        return length ** (0.3 + 0.4 * c) * np.exp(-(0.01 - 0.003 * c) * length - 0.8 * c)

    total = integrate.dblquad(joint, -np.pi, np.pi, shortest, 8000)[0]
    of_length = integrate.quad(lambda turn: joint(120, turn), -np.pi, np.pi)[0] / total
    of_turn = integrate.quad(joint, shortest, 8000, (2.0,))[0] / total
    assert law.length_density(np.array([120.0])).item() == pytest.approx(of_length, rel=1e-6)
    assert law.turn_density(np.array([2.0])).item() == pytest.approx(of_turn, rel=1e-6)


@pytest.fixture(scope="module")
def herd(walkers):
    model = quietly(bi.Model, walkers, "elev + log_sl_:night + log_sl_:elev_start")
    return quietly(model.fit, method="laplace", seed=1, draws=500, progress=False)


def test_typical_conditions_give_the_plain_table(herd):
    plain, found = herd.movement(), herd.movement(at={})
    assert (found["night"] == 0).all()
    found = found[found["parameter"] != "speed"].reset_index(drop=True)
    pd.testing.assert_frame_equal(found[list(plain)], plain)


def test_improper_draws_are_counted_and_left_out(herd):
    beta = herd.idata["posterior"]["beta"].sel(id="b")
    shape = 1 + beta.sel(term="log_sl_") + 9000 * beta.sel(term="log_sl_:elev_start")
    with finds("beyond-data"), finds("improper-conditions", count=int((shape <= 0).sum())):
        found = herd.movement(at={"elev_start": 9000}, level="b").set_index("parameter")
    assert 0 < found["improper"]["shape"] == int((shape <= 0).sum()) < shape.size
    assert found["mean"]["shape"] == pytest.approx(float(shape.where(shape > 0).mean()))


def test_conditions_that_cannot_change_the_kernel_are_refused(herd):
    with pytest.raises(bi.BayesIssaError, match="depends on 'night', 'elev_start'"):
        herd.movement(at={"elev": 1500})
    with pytest.raises(bi.BayesIssaError, match="no movement parameters"):
        model_of(choices([60]), "forage").fit(**ML).movement(at={})
