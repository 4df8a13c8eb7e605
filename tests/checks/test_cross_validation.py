from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayes_issa as bi
from bayes_issa.checks.cross_validate import cross_validate
from tests.checks.quick import drifting, quick
from tests.design.herd import landscape, steps_of, walk
from tests.findings import coded

FORMULA = "forage + road"


def validate(fit, **options):
    return cross_validate(fit, seed=1, progress=False, **options)


def steady(slopes, steps=100):
    return drifting(np.repeat(np.array(slopes)[:, None], steps, axis=1))


def by_hand(rows, betas, size=8):
    """Log score and AUC of each stratum, from ``betas[draw, term]``."""
    eta = (rows[["forage", "road"]].to_numpy() @ betas.T).reshape(-1, size, len(betas))
    chances = special.softmax(eta, axis=1).mean(axis=2)
    used = chances[rows["case_"].to_numpy().reshape(-1, size)]
    return np.log(used), (chances < used[:, None]).sum(axis=1) / (size - 1)


def test_a_left_out_animal_is_a_new_one_of_the_others():
    table = steady([0.3, 1.5, 0.8, 2.2])
    result = validate(quick(table, FORMULA))
    others = quick(table[table["id"] != "a00"], FORMULA, draws=4000).idata["posterior"]
    mean, sd = (others[name].to_numpy()[0] for name in ("beta_population", "beta_sd"))
    new = np.random.default_rng(1).normal(mean.repeat(4, 0), sd.repeat(4, 0))
    own = result["by_stratum"].where(result["animal"] == "a00", drop=True)
    score, auc = by_hand(table[table["id"] == "a00"], new)
    assert np.abs(own.sel(measure="log_score") - score).mean() < 0.03
    assert np.abs(by_hand(table[table["id"] == "a00"], mean)[0] - score).mean() > 0.1
    assert np.abs(own.sel(measure="auc") - auc).mean() < 0.02
    each = result["by_stratum"].to_pandas()
    np.testing.assert_allclose(each["over_null"], each["log_score"] + np.log(8))
    np.testing.assert_allclose(each["over_movement"], each["over_null"], atol=1e-6)
    np.testing.assert_allclose(each["rank"], 8 - 7 * each["auc"])
    np.testing.assert_allclose(result["se"], result["by_animal"].std("id", ddof=1) / 2)
    assert result.attrs["findings"] == []
    assert result.attrs["caveat"].code == "unclear-predictive-gain"  # four animals, far apart


def test_a_block_of_time_is_predicted_by_the_animals_own_slopes():
    table = steady([-1, 1.5], 120)
    options = {"method": "ml", "pooling": "none"}
    late_first = pd.Timestamp("2024-01-01") - pd.to_timedelta(table["step_id_"], "h")
    result = validate(quick(table.assign(t1_=late_first), FORMULA, **options), by="time", folds=3)
    assert list(result["fold"]) == [*np.repeat([2, 1, 0], 40)] * 2
    beta = quick(table[table["step_id_"] >= 40], FORMULA, **options).idata["posterior"]["beta"]
    rows = table[(table["step_id_"] < 40) & (table["id"] == "a01")]
    score, _ = by_hand(rows, beta.sel(id="a01").to_numpy()[0])
    np.testing.assert_allclose(result["by_stratum"][120:160, 0], score, atol=0.02)
    assert result.attrs["findings"] == []


def test_selection_that_does_not_carry_over_is_reported():
    opposite = quick(steady([1, -1, 1, -1]), "forage", method="ml", pooling="complete")
    assert coded(validate(opposite).attrs["findings"], "no-predictive-gain", unseen="animals")
    flipping = quick(drifting([np.repeat([1, -1], 100)]), "forage", method="ml")
    findings = validate(flipping, by="time").attrs["findings"]
    assert coded(findings, "no-predictive-gain", unseen="times")


def test_ranks_and_the_baseline_allow_for_the_offset(tmp_path):
    steps = steps_of(walk("a", 150), walk("b", 150, 2, 25))
    strata = bi.make_strata(steps, landscape(tmp_path), controls=7, seed=1)
    options = {"method": "ml", "pooling": "complete", "turning": None}
    quick(strata, "elev", **options).save(tmp_path / "fit.nc")
    result = validate(bi.load_fit(tmp_path / "fit.nc"))["by_stratum"]
    result = result[result["animal"] == "b"]
    frame = strata.to_frame().assign(log_sl_=lambda f: np.log(f["sl_"]))
    rows, proposal = frame[frame["id"] == "b"], strata.table.tentative.by_animal["b"].lengths
    log_q = stats.gamma.logpdf(rows["sl_"], proposal.shape, scale=proposal.scale)

    def chances(formula, offset):
        beta = quick(strata.filter("id == 'a'"), formula, **options).idata["posterior"]["beta"]
        eta = rows[beta["term"].to_numpy()].to_numpy() @ beta.to_numpy()[0, :, :, 0].T
        return special.softmax((eta - offset[:, None]).reshape(-1, 8, 1000), axis=1).mean(axis=2)

    def rank(p):
        return (p >= p[:, :1]).sum(axis=1)

    assert np.abs(result.sel(measure="rank") - rank(chances("elev", log_q))).mean() < 0.1
    assert np.abs(result.sel(measure="rank") - rank(chances("elev", 0 * log_q))).mean() > 0.5
    gain = np.log(chances("elev", log_q) / chances("sl_", log_q))[:, 0]
    assert np.abs(result.sel(measure="over_movement") - gain).mean() < 0.2 * np.abs(gain).mean()


def test_workers_change_no_number():
    fit = quick(steady([0.5, 1, 1.5], 60), FORMULA)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(3) as three:
        xr.testing.assert_identical(validate(fit, executor=one), validate(fit, executor=three))


@pytest.mark.parametrize(
    ("slopes", "model", "options", "message"),
    [
        ([1, 1, 1], {"pooling": "none"}, {}, "pooling='none' has none"),
        ([1], {}, {}, "at least 2 animals"),
        ([1, 1], {"method": "two-stage"}, {}, "at least 3 animals"),
        ([1, 1, 1], {"method": "two-stage"}, {"folds": 2}, "Use folds=3"),
        ([1], {}, {"by": "time", "folds": 99}, "more than the 40 steps"),
        ([1], {}, {"by": "herd"}, "by='herd' is not known"),
    ],
)
def test_folds_that_make_no_sense_are_refused(slopes, model, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        validate(quick(steady(slopes, 40), FORMULA, **{"method": "ml"} | model), **options)


def test_a_term_that_only_the_left_out_animal_has_is_named():
    table = steady([1, 1, 1], 60)
    table["road"] *= table["id"] == "a01"
    with pytest.raises(bi.BayesIssaError, match=r"Without 'a01', the model cannot.*'road'"):
        validate(quick(table, FORMULA, method="ml", pooling="complete"))
