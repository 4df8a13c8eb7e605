"""The methods say what was done, and cite what they list."""

import re
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest

import bayes_issa as bi
from bayes_issa.checks.parts.fitted import Fitted
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.report.check_parts import CHECKS
from bayes_issa.report.methods import methods
from bayes_issa.report.references import references
from tests.design.herd import landscape, steps_of, walk
from tests.space_use.fits import made_up_fit


@pytest.fixture(scope="module")
def strata_with(tmp_path_factory):
    land = landscape(tmp_path_factory.mktemp("land"))
    steps = steps_of(walk("a", 70), walk("b", 70), walk("c", 20))
    return lambda **options: bi.make_strata(steps, land, controls=3, seed=1, **options)


@pytest.fixture(scope="module")
def strata(strata_with):
    return strata_with()


def text_of(fit, checks=()):
    return " ".join(methods(fit.posterior, checks, (), True))


@pytest.mark.parametrize(
    ("family", "logged"),
    [
        ("gamma", ["log_sl_", "sl_"]),
        ("exponential", ["sl_"]),
        ("halfnormal", ["sl_sq_"]),
        ("lognormal", ["log_sl_sq_"]),
    ],
)
def test_the_priors_are_those_of_the_model(strata, family, logged):
    fit = made_up_fit(strata, "elev", step_length=family, draws=10)
    text, priors, design = (
        text_of(fit),
        Fitted.of(fit.posterior, "").problem.priors,
        fit.posterior.study.design,
    )
    step = strata.to_frame().query("case_")["sl_"].mean()
    means = {
        "0": 0,
        "-log(2)": -np.log(2),
        "-log(mean step)": -np.log(step),
        "-log(pi * mean step²)": -np.log(np.pi * step**2),
    }
    said = [(means[m], float(sd)) for m, sd in re.findall(r" Normal\((.+?), ([\d.]+)\)", text)]
    terms = [design.main_term(name) for name in ("elev", *logged)]
    np.testing.assert_allclose(said, np.c_[priors.mean, priors.sd][terms])
    usual, of_logs = map(float, re.findall(r"half-Normal\(([\d.]+)\)", text))
    assert priors.spread[terms].tolist() == [usual] + [of_logs] * len(logged)
    turn = design.main_term("cos_ta_")
    assert (priors.mean[turn], priors.sd[turn], priors.spread[turn]) == (*said[0], usual)


def test_the_prior_of_a_spline_and_the_users_own(strata):
    own = {"elev": {"mean": 0.5, "sd": 0.25}}
    model = bi.Model(strata, "s(elev, k=4)", pooling="complete", priors=own)
    fit = made_up_fit(strata, "s(elev, k=4)", pooling="complete", draws=10)
    fit.idata["posterior"]["smooth_sd"] = (("chain", "draw", "smooth"), np.ones((4, 10, 1)))
    text = text_of(
        bi.Fit(Posterior(fit.idata, replace(fit.posterior.study, settings={"priors": own})))
    )
    (scale,) = set(model.inference.problem.priors.sd[model.inference.problem.smooths >= 0])
    assert f"half-Normal({scale:g}) prior on the sd of their coefficients" in text
    assert "elev: mean 0.5, sd 0.25." in text


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({}, ["a gamma distribution", "each animal (but pooled for 1 with", "an offset"]),
        (
            {"step_length": bi.Exponential(0.01), "turning": "uniform", "drop_shorter": 5},
            ["an exponential", "turns from a uniform", "all animals shared", "under 5 m were left"],
        ),
        ({"step_length": "empirical", "turning": "empirical"}, ["drawn from the observed ones"]),
    ],
)
def test_the_controls_are_described(strata_with, options, phrases):
    text = text_of(made_up_fit(strata_with(**options), "elev", draws=10))
    assert [phrase for phrase in ["with 3 controls", *phrases] if phrase not in text] == []
    assert ("offset" in text) == (options.get("turning") != "empirical")


def test_the_versions_are_those_that_made_the_fit(strata, tmp_path):
    fit = bi.Model(strata, "elev", pooling="complete").fit(method="ml", draws=100, seed=1)
    assert f"bayes_issa {bi.__version__}" in text_of(fit)
    assert f"NumPy {version('numpy')}" in text_of(fit)
    assert "PyMC" not in text_of(fit)
    fit.posterior.study.settings["versions"]["NumPy"] = "0.9.8"
    fit.save(tmp_path / "fit.nc")
    assert "NumPy 0.9.8" in text_of(bi.load_fit(tmp_path / "fit.nc"))
    del fit.posterior.study.settings["versions"]
    assert "does not record the version" in text_of(fit)


def test_each_citation_has_its_reference_and_no_other_is_listed(strata):
    fit = made_up_fit(strata, "elev", draws=10)
    fit.posterior.study.settings["versions"] = {"bayes_issa": "1", "PyMC": "6"}
    for checks in [], [check.cited for check in CHECKS.values()]:
        text = text_of(fit, checks)
        cited = set(re.findall(r"[(;] ?([A-Z][\w-]+)(?: et al\.| & \w+)? (\d{4})\b", text))
        listed = [re.match(r"(\S+) .*?\((\d{4})\)", work).groups() for work in references(text)]
        assert listed == sorted(cited)
        assert len(listed) == (12 if checks else 5)
