"""Models with states, fitted to animals whose states are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.fit.inference.state_findings import state_findings
from bayes_issa.fit.inference.states import inference_of
from bayes_issa.fit.posterior.states.views import ByState, renumbered
from bayes_issa.model.design.grouping import take_strata
from tests.findings import coded, finds, ignoring
from tests.states.switching import RARE_AND_FAST, Truth, food_map, strata_of, true_values, walk


def errors(fit, truth):
    """Of the population's estimates, in their sds."""
    table = fit.summary().query("level == 'population'").set_index(["state", "term"])
    return ((table["mean"] - true_values(truth)) / table["sd"]).loc[table.index]


def by_ml(strata, formula="food", **options):
    model = bi.Model(strata, formula, pooling="complete", **{"states": 2} | options)
    return model.fit(method="ml", seed=1)


def test_the_truth_is_found_without_starting_values(pooled):
    assert errors(pooled, Truth(switch_dark=((0, -1), (1, 0)))).abs().max(skipna=False) < 3
    assert pooled.diagnose() == []
    assert "2 states, switching with dark" in repr(pooled)


def test_controls_are_drawn_for_a_rare_fast_state(food):
    strata = strata_of(walk(RARE_AND_FAST, 3, 1500, seed=2), food)
    fit = by_ml(strata)
    assert errors(fit, RARE_AND_FAST).abs().max(skipna=False) < 3
    drawn = fit.posterior.study.strata
    assert (drawn.length[~drawn.used] > 500).mean() > 0.35 > 3 * (strata.table.length > 500).mean()
    pd.testing.assert_frame_equal(by_ml(strata).summary(), fit.summary())

    with finds("states-own-controls"):
        own = by_ml(strata.assign(noise=lambda rows: np.sin(rows["x2_"])))
    np.testing.assert_array_equal(own.posterior.study.strata.length, strata.table.length)
    assert errors(own, RARE_AND_FAST).abs().max() < 3


def test_ground_that_cannot_be_used_biases_no_kernel(tmp_path):
    """Short steps are likelier to land, so without the missed controls the fast state is slower."""
    land = food_map(tmp_path, channels=True)
    fit = by_ml(strata_of(walk(Truth(), 8, 1500, seed=3, channels=True), land))
    assert errors(fit, Truth()).abs().max() < 3
    assert fit.dropped.query("reason == 'ends on no data'")["count"].sum() > 20_000


def test_three_states_a_shared_term_and_a_kernel_that_changes(food):
    truth = Truth(
        shape=(1.5, 3.0, 4.0),
        scale=(10.0, 40.0, 200.0),
        kappa=(-0.5, 0.0, 2.0),
        food=(0.6, 0.6, 0.6),
        switch=((0, -2, -3), (-1.5, 0, -2.5), (-3, -1, 0)),
        shape_dark=(0.0, -1.0, 1.0),
    )
    strata = strata_of(walk(truth, 4, 1200, seed=4), food)
    fit = by_ml(strata, "food + log_sl_:dark", states=3, shared="food")
    assert errors(fit, truth).abs().max(skipna=False) < 3.3
    assert fit.summary().query("term == 'food'")["mean"].nunique() == 1
    shapes = fit.movement(at={"dark": 1}).query("parameter == 'shape'")
    assert (abs(shapes["mean"] - [1.5, 2, 5]) < 3.3 * shapes["sd"]).all()


@pytest.fixture(scope="module")
def unlike(food):
    truth = Truth(spread=0.3)
    return truth, strata_of(walk(truth, 6, 400, seed=5), food)


def test_animals_differ_in_each_state_and_in_their_switches(unlike):
    truth, strata = unlike
    fit = bi.Model(strata, "food", states=2).fit(method="laplace", seed=1, progress=False)
    assert fit.posterior.method == "laplace"
    assert errors(fit, truth).abs().max() < 3
    spreads = fit.summary().query("level == 'sd' and term in ['food', 'cos_ta_', 'to_1', 'to_2']")
    assert len(spreads) == 6
    assert 0.2 < spreads["mean"].mean() < 0.5
    assert set(fit.movement()["state"]) == {1, 2}

    # A new animal is one animal in all its states, whose departures are independent.
    by_state = ByState(fit.posterior)
    new = by_state.coefficients("new")[0].betas[:, 0]
    np.testing.assert_array_equal(by_state.state(1).coefficients("new").betas[:, 0], new[:, 1])
    assert abs(np.corrcoef(new[:, :, 0].T)[0, 1]) < 0.1

    study = fit.posterior.study
    fewer = take_strata(study.strata, np.flatnonzero(study.strata.animal > 0))
    assert inference_of(study, fewer).problem.blocks.units == 5


@pytest.mark.slow
@ignoring("r-hat", "low-ess")
def test_nuts_runs_on_the_tape_and_agrees_with_laplace(unlike, monkeypatch):
    monkeypatch.delattr("nutpie.compile_pymc_model")
    model = bi.Model(unlike[1], "food", states=2)
    exact = model.fit(draws=400, chains=2, seed=1, progress=False)
    quick, table = model.fit(method="laplace", seed=1, progress=False).summary(), exact.summary()
    assert (abs(table["mean"] - quick["mean"]) / table["sd"]).max() < 0.35
    pd.testing.assert_frame_equal(model.as_fit(exact.idata).summary(), table)


@pytest.mark.slow
@ignoring("r-hat", "low-ess", "divergences", "one-chain")
def test_smooths_correlations_and_groups_follow_their_states(food):
    fixes = walk(Truth(spread=0.2), 4, 250, seed=6)
    strata = strata_of(fixes.assign(herd=np.where(fixes["id"] < "a02", "east", "west")), food)
    formula = "s(food) + (food + cos_ta_ | id) + (food || herd)"
    model = bi.Model(strata, formula, states=2, transitions="dark + (1 | id)")
    fit = model.fit(draws=30, tune=60, chains=1, target_accept=0.8, seed=1, progress=False)
    table, layout = fit.summary(), ByState(fit.posterior).layout
    assert not table.query("level == 'animal'")["term"].str.contains("dark").any()
    for state in 1, 2:
        own = ByState(fit.posterior).state(state - 1).summary()
        steps = table[(table["state"] == state) & ~table["term"].str.startswith("to_")]
        pd.testing.assert_frame_equal(steps.drop(columns="state").reset_index(drop=True), own)
    swapped = bi.Fit(replace(fit.posterior, idata=renumbered(fit.idata, layout, [1, 0]))).summary()
    np.testing.assert_allclose(
        swapped.query("state == 1")["mean"], table.query("state == 2")["mean"]
    )
    assert set(fit.log_rss({"food": 1}, {"food": 0}, level=["group", "new"])["state"]) == {1, 2}


def test_states_are_numbered_by_length_whatever_the_start(daily, pooled, monkeypatch):
    from bayes_issa.fit.inference import states

    def backwards(*arguments, forwards=states.guess_states):
        guesses = forwards(*arguments)
        return [
            guess._replace(state=1 - guess.state, matrix=np.flip(guess.matrix)) for guess in guesses
        ]

    model = bi.Model(daily, "food", states=2, transitions="dark", pooling="complete")
    monkeypatch.setattr(states, "guess_states", backwards)
    assert model.inference._starts[0].start[0, 2] < model.inference._starts[0].start[0, 3]
    found, right = model.fit(method="ml", seed=1).summary(), pooled.summary()
    np.testing.assert_allclose(found[["mean", "sd"]], right[["mean", "sd"]], 1e-3)


def test_modes_empty_states_and_alike_ones_are_named(pooled):
    layout, mu = ByState(pooled.posterior).layout, pooled.posterior.draws["mu"]

    def findings(*chains, steps=(3000, 1000)):
        return state_findings(layout, xr.concat(chains, "chain").to_dataset(), np.array(steps))

    assert findings(mu, mu) == []
    elsewhere = mu + 0.5 * (mu["term"] == "cos_ta_ (state 2)")
    assert coded(findings(mu, mu, mu, elsewhere), "state-modes", whom="population")
    assert coded(findings(mu, steps=(3990, 10)), "empty-state", state=2)
    alike = mu.copy()
    alike[..., layout.terms[1]] = mu.to_numpy()[:, ::-1][..., layout.terms[0]]
    assert coded(findings(alike), "states-alike", first=1, second=2)


@ignoring("r-hat", "low-ess", "states-alike", "rival-states", "empty-state")
def test_a_state_too_many_does_not_pass_in_silence(food):
    one = Truth(shape=(1.5,), scale=(80.0,), kappa=(0.5,), food=(0.5,), switch=((0,),))
    strata = strata_of(walk(one, 1, 1000, seed=7), food)
    try:
        codes = {finding.code for finding in by_ml(strata).diagnose()}
    except bi.BayesIssaError as error:
        codes = {str(error).partition(" in ")[0]}
    signs = {"states-alike", "rival-states", "empty-state", "The likelihood has no single maximum"}
    assert codes & signs


def test_priors_hold_for_every_state_and_switch(daily):
    priors = {"food": {"mean": 2, "sd": 1e-3}, "switch:dark": {"mean": 0.5, "sd": 1e-3}}
    model = bi.Model(daily, "food", states=2, transitions="dark", pooling="complete", priors=priors)
    means = pd.Series(model.inference.target[1].theta[0], model.terms)
    means /= model.inference.design.scales
    np.testing.assert_allclose(means.filter(like="food"), [2, 2], atol=0.01)
    np.testing.assert_allclose(means.filter(like="dark"), [0.5, 0.5], atol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"states": 5}, "2 to 4"),
        ({"states": 2.5}, "whole number"),
        ({"states": 1, "transitions": "dark"}, "needs states"),
        ({"transitions": "food"}, "Use 'food_start'"),
        ({"transitions": "drak"}, "transitions='drak'.*dark"),
        ({"transitions": "dark + I(1 - dark)"}, "collinear"),
        ({"transitions": 1}, "must be a formula"),
        ({"shared": ["fod"]}, "no term.*food"),
        ({"shared": ["sl_"]}, "told apart"),
        ({"formula": "food + I(food^2)", "shared": ["food"]}, r"not 'I\(food"),
        ({"step_length": None}, "needs families"),
        ({"pooling": "none"}, "fit each on its own"),
    ],
)
def test_what_cannot_be_fitted_is_refused(unlike, options, words):
    with pytest.raises(bi.BayesIssaError, match=words):
        bi.Model(unlike[1], **{"formula": "food", "states": 2} | options)


def test_strata_and_methods_that_would_mislead_are_refused(unlike, food):
    model = bi.Model(unlike[1], "food", states=2)
    for options in {"method": "ml"}, {"method": "two-stage"}, {"backend": "jax"}:
        with pytest.raises(bi.BayesIssaError, match="cannot fit states"):
            model.fit(**options)
    with pytest.raises(bi.BayesIssaError, match=r"controls were left out.*drop_shorter"):
        bi.Model(unlike[1].filter("sl_ > 20"), "food", states=2)
    raised = strata_of(walk(Truth(), 1, 300, seed=1), food, min_length=3)
    with pytest.raises(bi.BayesIssaError, match="drop_shorter=3"):
        bi.Model(raised, "food", states=2)


def test_steps_that_are_no_true_sequence_do_not_pass_in_silence(food):
    fixes = walk(Truth(), 2, 300, seed=1)
    with finds("states-lack-short-steps"):
        fit = by_ml(strata_of(fixes, food, drop_shorter=30))
    assert coded(fit.posterior.findings, "states-lack-short-steps")
    by_ml(strata_of(fixes, food, drop_shorter=2))
    table = strata_of(fixes, food).to_frame().drop(columns=["t1_", "t2_", "dt_"])
    by_ml(bi.read_strata(table))
    with finds("states-order-guessed"):
        by_ml(bi.read_strata(table.drop(columns="burst_")))


def test_a_filter_that_cuts_off_the_fast_state_is_refused(food):
    strata = strata_of(walk(RARE_AND_FAST, 2, 800, seed=2), food)
    with pytest.raises(bi.BayesIssaError, match="too slow and too rare"):
        bi.Model(strata.filter("sl_ < 1000"), "food", states=2)
    with finds("states-own-controls"):
        bi.Model(strata.filter("food < 1.485"), "food", states=2, pooling="complete")
