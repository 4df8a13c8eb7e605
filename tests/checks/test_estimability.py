"""Simulated studies, against what theory says of their precision."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_issa as bi
from bayes_issa.checks.estimability import estimability
from bayes_issa.checks.parts.truth import Truth
from bayes_issa.fit.posterior.posterior import Posterior
from tests.checks import walked
from tests.findings import coded
from tests.fit.choices import choices, model_of, quietly
from tests.habitat.rasters import write_raster
from tests.space_use.fits import made_up_fit

QUIET = {"seed": 1, "progress": False}
KERNEL = {"step_length": bi.Gamma(2, 100), "turning": bi.VonMises(0.8)}


@pytest.fixture(scope="module")
def fit(land):
    """Of animals that differ much in their selection of food."""
    rng = np.random.default_rng(1)
    strata = walked.strata_of([walked.walk(name, 60, rng, 0.0) for name in "ab"], land, controls=4)
    return made_up_fit(strata, "food", spread={"food": 0.8}, step_length=None, turning=None)


@pytest.mark.slow
def test_precision_and_power_are_those_of_theory(tmp_path):
    """On white noise, a stratum of K + 1 steps holds information K / (K + 1) on a weak slope."""
    noise = np.random.default_rng(1).normal(size=(600, 600))
    land = {"noise": write_raster(tmp_path / "noise.tif", noise, size=20)}
    walk = bi.Process({"noise": 0.15}, **KERNEL)
    table = estimability(walk, land, animals=1, steps=[150, 900], studies=20, controls=9, **QUIET)
    rows, error = table[table["term"] == "noise"], (0.9 * np.array([150, 900])) ** -0.5
    assert table["truth"][:4].tolist() == pytest.approx([0.15, -0.01, 1, 0.8])
    assert rows["width"].to_numpy() == pytest.approx(2 * 1.96 * error, rel=0.06)
    assert rows["bias_mcse"].to_numpy() == pytest.approx(error / 20**0.5, rel=0.45)
    assert (
        np.abs(rows["power"] - stats.norm.cdf(0.15 / error - 1.96)) < 2.5 * rows["power_mcse"]
    ).all()
    assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    assert table["coverage"].mean() == pytest.approx(0.95, abs=0.06)
    assert table.attrs["findings"] == []


def test_an_effect_that_is_too_weak_and_studies_that_fail_are_reported(tmp_path):
    rare = np.random.default_rng(1).random((200, 200)) < 0.003
    path = write_raster(tmp_path / "cover.tif", rare.astype(np.uint8))
    land = {"cover": bi.Layer(path, classes={"dry": [0], "bog": [1]})}
    walk = bi.Process({"cover[bog]": 0.3}, **KERNEL)
    table = estimability(walk, land, animals=1, steps=30, studies=8, controls=5, **QUIET)
    row = table.set_index("term").loc["cover[bog]"]
    assert 0 < row["failed"] == sum(table.attrs["failures"].values()) < 8
    assert coded(table.attrs["findings"], "studies-failed", failed=row["failed"], studies=8)
    assert coded(table.attrs["findings"], "low-power", term="cover[bog]")


def test_a_prior_that_overrules_the_data_shows_as_bias_and_poor_coverage(land):
    track = walked.walk("a", 400, np.random.default_rng(1), walked.FOOD)
    priors = {"food": {"mean": 0, "sd": 0.08}}
    model = bi.Model(walked.strata_of([track], land), "food", priors=priors)
    fit = quietly(model.fit, method="laplace", **QUIET)
    table = estimability(fit, land, animals=1, steps=100, studies=6, **QUIET)
    assert coded(table.attrs["findings"], "biased-in-studies", term="food")
    assert coded(table.attrs["findings"], "low-coverage", term="food")


@pytest.mark.parametrize("priors", [{}, {"food": {"spread": 0.03}}])
def test_a_prior_that_makes_animals_alike_spoils_the_coverage_of_their_slopes(fit, land, priors):
    fit = bi.Fit(Posterior(fit.idata, replace(fit.posterior.study, settings={"priors": priors})))
    table = estimability(fit, land, animals=6, steps=60, studies=5, **QUIET)
    for whose in "the sd between animals of", "an animal's own":
        found = coded(table.attrs["findings"], "low-coverage", whose=whose, term="food")
        assert bool(found) == bool(priors)


def test_guessed_spreads_are_in_the_units_of_the_priors(land):
    walk = bi.Process({"elev": -0.003, "cover[forest]:log_sl_": 0.1}, **KERNEL)
    spread = {"elev": 0.002, "scale": 0.3, "kappa": 0.2}
    truth = Truth.of_process(walk, land, None, 5, spread=spread, start=None, time=None, seed=1)
    betas = truth.walk(400, 10, np.random.default_rng(1))[1]
    betas = pd.DataFrame(betas, columns=truth.study.design.labels)
    betas["sl_"] = np.log(-1 / betas["sl_"])
    found = betas[["elev", "sl_", "cos_ta_", "log_sl_", "cover[forest]:log_sl_"]]
    assert found.std().tolist() == pytest.approx([0.002, 0.3, 0.2, 0, 0], rel=0.12, abs=1e-9)
    assert found.mean().tolist() == pytest.approx([-0.003, np.log(100), 0.8, 1, 0.1], rel=0.1)


def test_what_cannot_be_simulated_is_refused(fit, land):
    def refused(source, message, **options):
        with pytest.raises(bi.BayesIssaError, match=message):
            estimability(source, land, **{"animals": 3, "steps": 50, **QUIET, **options})

    refused(fit, "'spread' is for a Process", spread={"elev": 1})
    refused(fit, "steps=0 must be", steps=[50, 0])
    refused(pd.DataFrame(), "needs a fit or a Process")
    refused(bi.Process({"elev": 0.01}, **KERNEL), "Did you mean 'elev'", spread={"elv": 1})
    table = model_of(choices([100]), pooling="complete").fit(method="ml")
    refused(table, "without the distributions")
    apart = bi.Model(bi.Strata(fit.posterior.study.strata), "elev", pooling="none").fit(method="ml")
    refused(apart, "no population")
