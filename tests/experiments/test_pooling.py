from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_issa as bi
from bayes_issa.core.seeds import stream
from bayes_issa.experiments.batches import stacked
from bayes_issa.experiments.pooling import methods, scoring, tables
from bayes_issa.experiments.pooling.averages import weighted_average
from bayes_issa.experiments.pooling.replicate import compare_methods
from bayes_issa.experiments.pooling.study import run_study
from bayes_issa.experiments.pooling.world import FORMULA, MEAN, TERMS, world
from bayes_issa.experiments.runner import Replicate
from bayes_issa.space_use.products.divergence import total_variation
from tests import reference_walker
from tests.findings import finds

NAN = np.nan


def test_scores_are_those_worked_out_by_hand():
    # Errors of 1, -1 and 3 in two studies. The last animal has no estimate.
    truth = np.array([[0.0, 1], [2, 3]])
    estimate = truth + np.array([[1, -1], [3, NAN]])
    rival = truth + np.array([[1, 1], [1, 100]])
    scores = scoring.score_estimates(np.array([estimate, estimate - 2, estimate + 2]), truth, rival)
    rmse = (11 / 3) ** 0.5
    # The studies' sums depart from what their counts predict by -2 and 2, and likewise below.
    assert scores == pytest.approx(
        {
            "estimated": 3 / 4,
            "bias": 1,
            "bias_mcse": 4 / 3,
            "rmse": rmse,
            "rmse_mcse": 32 / 9 / (2 * rmse),
            "ratio": rmse,
            "ratio_mcse": 32 / 9 / (2 * rmse),
            "coverage": 2 / 3,
            "coverage_mcse": 4 / 9,
            "width": 4,
        }
    )


def test_what_a_method_does_not_give_gets_no_score():
    no_interval = np.array([[[1.0], [3]], [[NAN], [NAN]], [[NAN], [NAN]]])
    scores = scoring.score_estimates(no_interval, np.float64(1), no_interval[0])
    assert (scores["bias"], scores["bias_mcse"], scores["ratio"]) == pytest.approx((1, 1, 1))
    assert np.isnan([scores["coverage"], scores["coverage_mcse"], scores["width"]]).all()
    nothing = scoring.score_estimates(no_interval * NAN, np.float64(1), no_interval[0])
    assert nothing.pop("estimated") == 0
    assert np.isnan(list(nothing.values())).all()


def test_a_full_share_has_an_error_and_an_infinite_divergence_is_kept():
    assert scoring.share(np.ones((6, 1))) == pytest.approx((1, (0.8 * 0.2 / 10) ** 0.5))
    scores = scoring.score_maps(np.array([[1], [np.inf], [NAN]]), np.ones((3, 1)))
    assert (scores["estimated"], scores["kld"], scores["ratio"]) == (2 / 3, np.inf, np.inf)


def test_samplers_are_compared_in_posterior_sds():
    exact = np.array([0, -3.92, 3.92])[:, None, None] * np.ones((2, 1))
    scores = scoring.score_agreement(exact / 2 + np.array([[1], [-1]]), exact)
    assert (scores["shift"], scores["rms_shift"], scores["width_ratio"]) == (0, 0.5, 0.5)


def test_the_weighted_average_has_its_closed_form_when_errors_are_equal():
    # The estimates have a variance of 4, of which 1 is error.
    found = weighted_average(np.array([-1, 1, 3, NAN]), np.array([1, 1, 1, NAN]))
    assert_allclose(found.mean, [1, *stats.t.interval(0.95, 2, 1, (4 / 3) ** 0.5)])
    assert_allclose(found.spread**2, [3, *(8 / stats.chi2.ppf([0.975, 0.025], 2) - 1)])
    assert_allclose(found.animal[0], [-0.5, 1, 2.5, 1])
    variances = np.array([3 / 4 + 1 / 12] * 3 + [3 + 4 / 3])
    assert_allclose(found.animal[2] - found.animal[0], stats.norm.ppf(0.975) * variances**0.5)


def test_the_weighted_average_of_animals_that_agree_has_no_spread():
    found = weighted_average(np.array([1.0, 2]), np.array([1.0, 2]))
    assert (found.mean[0], *found.spread[:2]) == pytest.approx((1.2, 0, 0))
    assert np.isnan(weighted_average(np.array([1, NAN]), np.array([1, NAN])).mean).all()


def test_the_map_is_where_an_independent_walker_goes():
    food, marsh, shape, scale = 0.8, -1.0, 2.0, 180.0
    use = world().use(np.array([food, marsh, np.log(shape), -np.log(scale)]))
    weights = np.exp(food * world().cells["food"] + marsh * world().cells["marsh"])
    halves = reference_walker.batches(weights, 100, shape, scale, 0, steps=200_000, seed=1, count=2)
    # Against the truth, both halves together should be half as far off as one is from the other.
    assert total_variation(use, halves.mean(axis=0)) < 0.6 * total_variation(*halves)
    assert total_variation(use, weights / weights.sum()) > 2 * total_variation(*halves)
    assert np.isnan(world().use(np.array([food, NAN, 0, -5]))).all()


@pytest.fixture(scope="module")
def strata():
    """Eleven animals, so that ids do not sort as numbers. Only the second shuns the marsh."""
    animals = np.tile(MEAN, (11, 1))
    animals[:, 1] = [1.5, -20, *[1.5] * 9]
    return world().track(animals, 150, np.random.default_rng(1))


def model_of(strata, **options):
    return bi.Model(strata, FORMULA, turning="uniform", **options)


def selection(fit, level, **chosen):
    """The triples of food and marsh in a fit's summary."""
    table = fit.summary().query("level == @level")
    table = table[table["id"] == chosen["id"]] if chosen else table
    return table.set_index("term").loc[list(TERMS[:2]), ["mean", "lower", "upper"]].T


def test_the_classical_methods_are_those_that_a_user_gets(strata):
    model = model_of(strata)
    ours = methods.two_stage(methods.fit_alone(model.inference))
    with finds("no-average", animals="2"):
        fit = model.fit(method="two-stage", draws=100, seed=1)
    assert_allclose(ours.mean[:, :2], selection(fit, "population"))
    assert_allclose(ours.spread[:, :2], selection(fit, "sd"))
    for animal in 2, 3, 10:
        assert_allclose(ours.animal[:, animal - 1, :2], selection(fit, "animal", id=str(animal)))
    kernel = fit.movement().query("level == 'population'").set_index("parameter")["mean"]
    assert_allclose(np.exp(ours.mean[0, 2:]), [kernel["shape"], 1 / kernel["scale"]])
    pooled = model_of(strata, pooling="complete").fit(method="ml", draws=100, seed=1)
    assert_allclose(
        methods.complete_pooling(model.inference).mean[:, :2], selection(pooled, "population")
    )


def test_an_animal_that_never_uses_the_marsh_keeps_its_other_estimates(strata):
    alone = methods.fit_alone(model_of(strata).inference)
    assert np.argwhere(np.isnan(alone.own.values)).tolist() == [[1, 1]]
    # The limit is the fit to the steps that do not end in marsh.
    table = strata.to_frame().query("id == '2' and marsh == 0")
    x = table[["food", "log_sl_", "sl_"]].to_numpy()
    log_q = stats.gamma.logpdf(x[:, 2], table["tentative_shape_"], scale=table["tentative_scale_"])
    food, marsh, log_shape, log_rate = alone.own.values[1]
    odds = pd.Series(np.exp(x @ [food, np.expm1(log_shape), -np.exp(log_rate)] - log_q))
    chances = odds / odds.groupby(table["step_id_"].to_numpy()).transform("sum")
    gradient = (table["case_"].to_numpy() - chances.to_numpy()) @ (x / x.std(axis=0))
    assert_allclose(gradient, 0, atol=1e-4)
    assert np.isnan(marsh)


def findings(case, studies):
    """Scores by level, method and parameter; those of the maps; and the counts of failures."""
    replicates = (Replicate(case, n, stream(1, case, n)) for n in range(studies))
    runs = {case: stacked([compare_methods(replicate) for replicate in replicates])}
    estimates = tables.tabulate(tables.estimate_rows, runs)
    return (
        estimates.set_index(["level", "method", "parameter"]).sort_index(),
        tables.tabulate(tables.map_rows, runs).set_index(["level", "method"]),
        tables.tabulate(tables.failure_rows, runs).iloc[0],
    )


def test_short_tracks_of_like_animals_should_not_be_fitted_alone():
    estimates, maps, failures = findings((20, 30, "none"), 4)
    assert failures["animals_without_maximum"] > 0.4 * failures["animals_fitted"]
    assert estimates.loc[("animal", "two-stage", "food"), "estimated"] == 1
    # Without those that never used the marsh, the rest seem to like it.
    assert estimates.loc[("mean", "weighted", "marsh"), "bias"] > 0.4
    assert estimates.loc[("mean", "two-stage", "marsh"), "estimated"] == 0
    assert (estimates.loc[("spread", "two-stage"), "ratio"].drop("marsh") > 1.5).all()
    assert estimates.loc[("animal", "two-stage", "food"), "ratio"] > 1.5
    assert maps.loc[("animal", "two-stage"), "ratio"] > 2
    assert (estimates.loc[("animal", "hierarchy"), "estimated"] == 1).all()
    # Here the hierarchy loses: the animals are alike, which its interval never allows.
    assert estimates.loc[("animal", "complete"), "ratio"].mean() < 1
    assert (estimates.loc[("spread", "hierarchy"), "coverage"] == 0).all()
    assert (estimates.loc[("spread", "complete"), "estimated"] == 0).all()


def test_long_tracks_of_unlike_animals_can_be_fitted_alone_but_not_pooled():
    estimates, maps, failures = findings((11, 750, "large"), 3)
    assert failures["steps_lost"] == 0
    common = estimates.drop("marsh", level="parameter")
    assert_allclose(common.loc[("animal", "two-stage"), "ratio"], 1, atol=0.15)
    for method in "two-stage", "weighted", "hierarchy":
        assert common.loc[("animal", method), "coverage"].mean() > 0.85
        assert maps.loc[("animal", method), "kld"] < maps.loc[("animal", "uniform"), "kld"] / 10
    assert common.loc[("animal", "complete"), "coverage"].mean() < 0.3
    assert maps.loc[("animal", "complete"), "ratio"] > 5


@pytest.mark.slow
def test_a_run_writes_its_tables_and_figures(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        cases = [(5, 30, "large")]
        headline = run_study(tmp_path, replicates=1, seed=1, executor=executor, cases=cases)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "headline.csv"), headline, rtol=1e-4)
    rows = {path.stem: len(pd.read_csv(path)) for path in tmp_path.glob("*.csv")}
    assert rows == {"headline": 1, "estimates": 48, "maps": 10, "failures": 1, "samplers": 12}
    assert len(list(tmp_path.glob("*.png"))) == 8
    assert pd.read_csv(tmp_path / "samplers.csv")["rms_shift"].max() < 0.5
