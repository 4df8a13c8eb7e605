"""Every check on fits with further levels, correlations and smooths."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import bayes_issa as bi
from bayes_issa.checks.control_sensitivity import control_sensitivity
from bayes_issa.checks.cross_validate import cross_validate
from bayes_issa.checks.loo import loo
from bayes_issa.checks.parts.fitted import Fitted
from bayes_issa.checks.prior_sensitivity import _log_prior, prior_sensitivity
from bayes_issa.checks.serial_dependence import serial_dependence
from bayes_issa.report.methods import methods
from tests.checks.quick import brute_log_likelihood, drifting
from tests.fit.choices import quietly

SHORT = {"draws": 200, "tune": 100, "chains": 2, "target_accept": 0.9, "seed": 1, "progress": False}
QUIET = {"seed": 1, "progress": False}


def sampled(table, formula, **options):
    return quietly(bi.Model(bi.read_strata(table), formula, **options).fit, **SHORT)


def gain(result):
    return result["estimate"].sel(measure="over_null").item()


@pytest.mark.slow
def test_years_within_animals_are_scored_by_their_own_slopes():
    slopes = np.add.outer([2, -2, 2, -2], np.repeat([0.5, -0.5], 40))
    table = drifting(slopes)
    table = table.assign(year=table["step_id_"] // 40)
    fit = sampled(table, "forage + road + (forage || id) + (forage || id:year)", slopes="student")
    named = table.assign(group=table["id"] + ":" + table["year"].astype(str))
    expected = brute_log_likelihood(fit, named, "beta_group", "group")
    result = loo(fit)
    in_sample = special.logsumexp(expected, axis=1, b=1 / 400)
    np.testing.assert_allclose(result.elpd_i + result.p_loo_i, in_sample, atol=1e-5)
    assert serial_dependence(fit).attrs["findings"] == []
    assert set(prior_sensitivity(fit)["level"]) == {"population", "sd", "group_sd"}
    # Each fold is a whole year, so only the animal's slope can tell its sign.
    known, new = (gain(cross_validate(fit, by=by, folds=2, **QUIET)) for by in ("time", "animal"))
    assert known > new + 0.1


@pytest.mark.slow
def test_a_new_animal_is_predicted_from_its_herd():
    table = drifting(np.repeat([[2], [-2]], 4, axis=0).repeat(40, axis=1))
    table["herd"] = np.where(table["id"] < "a04", "north", "south")
    fit = sampled(table, "forage + s(road) + (forage || herd) + (forage + road | id)")
    assert gain(cross_validate(fit, folds=3, **QUIET)) > 0.5

    posterior, problem = fit.posterior.draws, Fitted.of(fit.posterior, "").problem
    plain = problem.smooths < 0
    expected = stats.norm.logpdf(posterior["mu"][..., plain], 0, 2.5).sum(-1)
    for name in ("sigma", "sigma_group", "smooth_sd"):
        expected += stats.halfnorm.logpdf(posterior[name]).sum(-1)
    expected += stats.beta.logpdf((posterior["beta_correlation"][..., 0] + 1) / 2, 2, 2)
    assert np.ptp(_log_prior(problem, posterior) - expected) < 1e-8

    herds = fit.log_rss({"forage": 1}, {"forage": -1}, level="group")
    slopes = posterior["beta_group"].sel(term="forage").mean(["chain", "draw"])
    np.testing.assert_allclose(herds["mean"], 2 * slopes)
    assert bi.plot.numbers(bi.plot.correlations(fit))["modelled"].tolist() == [True]
    assert set(bi.plot.numbers(bi.plot.coefficients(fit))["within"].dropna()) == {"north", "south"}
    assert "Those of forage also varied by herd" in methods(fit.posterior, (), (), True)[0]


@pytest.mark.slow
def test_added_variables_are_kept_or_refused(tmp_path):
    model = bi.Model(bi.read_strata(drifting(np.ones((1, 60)))), "forage + road")
    with model.pymc as own:
        pm.Potential("belief", -(own["beta"][0, 0] ** 2))
    quietly(model.fit, **SHORT).save(tmp_path / "fit.nc")
    fit = bi.load_fit(tmp_path / "fit.nc")
    assert 1 < loo(fit).p < 3
    assert "'belief' kept their weight" in prior_sensitivity(fit).attrs["description"]
    for check in (cross_validate, control_sensitivity):
        with pytest.raises(bi.BayesIssaError, match="cannot rebuild 'belief'"):
            check(fit)
