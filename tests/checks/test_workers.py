"""The checks that refit give the same numbers in another process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.checks.control_sensitivity import control_sensitivity
from bayes_issa.checks.cross_validate import cross_validate
from bayes_issa.checks.estimability import estimability
from bayes_issa.checks.serial_dependence import serial_dependence
from tests.checks import walked
from tests.checks.quick import drifting, quick
from tests.fit.choices import quietly

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def process():
    """One for all, since its imports take longer than its work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def fit(land):
    rng = np.random.default_rng(1)
    tracks = [
        walked.walk(name, 150, rng, walked.FOREST * slope).assign(sex=sex)
        for name, slope, sex in zip("abcd", [1.2, 1.4, 0.2, 0.4], "ffmm", strict=True)
    ]
    formula = "scale(elev) + cover + cover:sex + cos_centre_ + (cover || id)"
    model = quietly(bi.Model, walked.strata_of(tracks, land, controls=10), formula)
    return quietly(model.fit, method="laplace", **QUIET)


@pytest.mark.slow
def test_a_fits_studies_keep_its_terms_and_do_not_depend_on_the_workers(fit, land, process):
    options = {"animals": 4, "steps": 150, "studies": 2, **QUIET}
    with ThreadPoolExecutor(3) as threads:
        table = estimability(fit, land, executor=threads, **options)
    again = estimability(fit, land, executor=process, **options)
    pd.testing.assert_frame_equal(table, again, check_exact=True)
    ours = table[table["level"] == "population"].set_index("term")
    fitted = fit.summary().query("level == 'population'").set_index("term")
    assert ((ours["truth"] - fitted["mean"]).abs() < 0.2 * fitted["sd"]).all()
    assert (ours["rmse"] < ours["width"]).all()
    assert set(table["level"]) == {"population", "sd", "animal"}
    assert not table["failed"].any()


@pytest.mark.slow
def test_the_two_stage_average_in_threads_and_in_another_process(process):
    table = drifting(np.array([[0.5], [1], [1.5], [1]]).repeat(150, axis=1))
    fit = quick(table, "forage + road", method="two-stage")
    assert (serial_dependence(fit)["population_inflation"] == 1).all()
    here = control_sensitivity(fit, **QUIET), cross_validate(fit, **QUIET)
    assert here[1]["estimate"].sel(measure="over_null") > 0.2
    pd.testing.assert_frame_equal(here[0], control_sensitivity(fit, executor=process, **QUIET))
    assert here[1].identical(cross_validate(fit, executor=process, **QUIET))
