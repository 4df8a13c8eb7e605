import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_issa as bi
from bayes_issa.checks.serial_dependence import serial_dependence
from tests.checks.quick import drifting, quick
from tests.findings import coded

FORMULA = "forage + road"


def moods(animals, steps, seed=1):
    """Slopes that hold for 10 steps at a time."""
    return np.random.default_rng(seed).normal(0.5, 1.2, (animals, steps // 10)).repeat(10, axis=1)


def scores(table, fit):
    x = table[["forage", "road"]].to_numpy().reshape(-1, 8, 2)
    p = special.softmax(x @ fit.summary()["mean"].to_numpy(), axis=1)
    centred = x - (p[..., None] * x).sum(axis=1, keepdims=True)
    return centred[table["case_"].to_numpy().reshape(-1, 8)]


def test_it_is_quiet_on_a_right_model_with_many_animals():
    slopes = np.random.default_rng(1).normal(0.5, 0.4, (40, 1)).repeat(100, axis=1)
    result = serial_dependence(quick(drifting(slopes), FORMULA))
    assert result.attrs["findings"] == []
    np.testing.assert_allclose(result["typical_inflation"], 1, atol=0.07)
    np.testing.assert_allclose(result["population_inflation"], 1, atol=0.1)
    assert (abs(result["autocorrelation"]) < result["noise"]).mean() > 0.8


def test_the_inflation_is_that_of_the_real_errors():
    fit = quick(drifting(moods(60, 400)), FORMULA, method="ml", pooling="none")
    result = serial_dependence(fit, block=50)
    rows = fit.summary().query("term == 'forage'")
    real = rows["mean"].std() / np.sqrt(np.square(rows["sd"]).mean())  # the animals are alike
    assert real > 1.8
    assert result["typical_inflation"].sel(term="forage") == pytest.approx(real, rel=0.2)
    assert result["typical_inflation"].sel(term="road") == pytest.approx(1, abs=0.07)
    assert result["population_inflation"].isnull().all()
    (finding,) = result.attrs["findings"]
    assert coded([finding], "serial-animals", factors="'forage'")
    assert "'road'" not in finding.values["factors"]


def test_only_a_slope_that_cannot_vary_misleads_about_the_population():
    table = drifting(moods(12, 300))
    shared = serial_dependence(quick(table, f"{FORMULA} + (road || id)"))
    assert shared["population_inflation"].sel(term="forage") > 1.6
    assert shared["inflation"].sel(term="forage").isnull().all()
    assert coded(shared.attrs["findings"], "serial-population", factors="'forage'")
    varying = serial_dependence(quick(table, FORMULA))
    assert varying["population_inflation"].sel(term="forage") < 1.2
    assert [finding.code for finding in varying.attrs["findings"]] == ["serial-animals"]


def test_one_restless_animal_is_named():
    slopes = np.vstack([np.full((14, 400), 0.5), moods(1, 400)])
    result = serial_dependence(quick(drifting(slopes), FORMULA, method="ml", pooling="none"))
    (finding,) = result.attrs["findings"]
    assert coded([finding], "serial-some-animals", animals="'a14'", terms="'forage'")


def test_the_numbers_are_those_of_the_textbook():
    table = drifting(moods(1, 600))
    hours = np.arange(600) + (np.arange(600) >= 100)  # one step was dropped
    burst = np.arange(600) // 150
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h").repeat(8)
    timed = table.assign(t1_=start, burst_=burst.repeat(8), step_id_=-table["step_id_"])
    fit = quick(bi.read_strata(timed, interval="1h"), FORMULA, method="ml")
    result, u = serial_dependence(fit, lags=3, block=20), scores(table, fit)
    for lag in (1, 2, 3):
        a, b = np.nonzero((hours - hours[:, None] == lag) & (burst == burst[:, None]))
        expected = (u[a] * u[b]).sum(0) / np.sqrt((u[a] ** 2).sum(0) * (u[b] ** 2).sum(0))
        np.testing.assert_allclose(result["autocorrelation"].sel(lag=lag), expected, atol=1e-5)
        assert result["pairs"].sel(lag=lag) == len(a)
    bread = np.cov(fit.idata["posterior"]["beta_population"].to_numpy()[0].T)
    taper = (1 - np.abs(np.subtract.outer(range(600), range(600))) / 20).clip(0) - np.eye(600)
    excess = np.diag(bread @ u.T @ taper @ u @ bread) / np.diag(bread)
    expected = np.sqrt(1 + excess + taper.mean())
    np.testing.assert_allclose(result["population_inflation"], expected, rtol=2e-3)
    assert "by animal" not in result.attrs["findings"][0]  # there is only one


def test_steps_of_unknown_order_are_refused():
    table = drifting(np.ones((1, 40)))
    named = quick(table.assign(step_id_=table["step_id_"].map("s{}".format)), FORMULA, method="ml")
    with pytest.raises(bi.BayesIssaError, match="needs the order of the steps"):
        serial_dependence(named)
    with pytest.raises(bi.BayesIssaError, match="over half of the longest track"):
        serial_dependence(quick(table, FORMULA, method="ml"), block=30)
