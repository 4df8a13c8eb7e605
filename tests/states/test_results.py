"""What a fit says of its states, against the simulator's own."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_issa as bi
from bayes_issa.fit.posterior.states.budgets import _pooled
from tests.findings import finds
from tests.states.switching import Truth, strata_of, walk


@pytest.fixture(scope="module")
def steps(pooled, daily):
    known = daily.to_frame().query("case_")[["step_id_", "true_state", "dark"]]
    return pooled.states().merge(known, on="step_id_")


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).all()


def test_steps_get_their_states_with_honest_chances(steps, daily):
    assert len(steps) == len(daily)
    assert (steps["state"] == steps["true_state"]).mean() > 0.96
    np.testing.assert_allclose(steps["p_1"] + steps["p_2"], 1)
    doubtful = steps[steps["p_2"].between(0.05, 0.5)]
    assert (doubtful["true_state"] == 2).mean() == pytest.approx(doubtful["p_2"].mean(), abs=0.07)


def test_budgets_are_the_animals_own(pooled, steps):
    fast = (steps["true_state"] == 2).groupby([steps["id"], steps["dark"]]).mean()
    own = pooled.time_budget(by="dark", level="animal", prob=0.99).query("state == 2")
    assert covers(own, fast.to_numpy())
    assert (own["upper"] - own["lower"]).max() < 0.08
    everyone = pooled.time_budget(by="dark").query("state == 2")
    np.testing.assert_allclose(everyone["mean"], fast.groupby("dark").mean(), atol=0.01)
    by_hour = pooled.time_budget(by="solar_hour").groupby("solar_hour")["mean"].sum()
    np.testing.assert_allclose(by_hour, np.ones(24))
    assert len(pooled.time_budget(by="food_start")) == 20


def test_budgets_have_draws_and_contrasts(pooled, steps):
    share = (steps["true_state"] == 2).groupby(steps["dark"]).mean()
    slow, fast = bi.contrast(pooled.time_budget, by="dark").itertuples()
    assert fast.lower < share[1] - share[0] < fast.upper < 0
    assert (slow.lower, slow.upper) == pytest.approx((-fast.upper, -fast.lower))
    np.testing.assert_allclose(bi.draws_of(pooled.time_budget).sum("row"), np.ones((1, 400)))


def test_a_difference_of_budgets_has_the_interval_of_a_paired_t_test():
    rng, widths = np.random.default_rng(1), []
    for _ in range(40):
        shares = rng.uniform(0.3, 0.7, (6, 1)) + rng.normal([0, -0.1], 0.03, (6, 2))
        counts = np.broadcast_to(300 * np.dstack([shares, 1 - shares]), (400, 6, 2, 2))
        gaps = np.diff(_pooled(counts, rng, smooth=False)[0][..., 0])
        paired = stats.ttest_rel(*shares.T).confidence_interval()
        widths.append(np.ptp(np.quantile(gaps, [0.025, 0.975])) / np.ptp(paired))
    assert np.mean(widths) == pytest.approx(1, abs=0.1)


def test_transitions_and_bouts_have_contrasts(pooled):
    at, (light, dark) = {"dark": [0, 1]}, special.expit([[-2, -1.2], [-3, -0.2]])
    gaps = bi.contrast(pooled.transitions, at=at, by="dark", prob=0.99).query("state != to")
    assert covers(gaps, dark - light)
    assert (gaps["lower"] * gaps["upper"] > 0).all()
    ratios = bi.contrast(pooled.bouts, at=at, by="state", ratio=True, prob=0.99)
    assert covers(ratios.query("parameter == 'hours'"), [own[0] / own[1] for own in (light, dark)])


def test_an_animal_of_a_few_steps_does_not_sway_the_budget(food):
    fixes = walk(Truth(), 4, 300, seed=1)
    fixes = fixes[(fixes["id"] != "a03") | (fixes["t_"] < "2024-01-01 05:00")]
    fit = bi.Model(strata_of(fixes, food), "food", states=2, pooling="complete").fit(
        method="ml", seed=1
    )
    fast = (fixes["true_state"] == 2).groupby(fixes["id"]).mean()
    assert abs(fast["a03"] - fast[:3].mean()) > 0.15
    assert fit.time_budget()["mean"][1] == pytest.approx(fast[:3].mean(), abs=0.02)


def test_transitions_and_bouts_by_condition(pooled, steps):
    table = pooled.transitions(at={"dark": [0, 1]}, prob=0.99).query("state != to")
    chances = special.expit([-2, -1.2, -3, -0.2])
    assert table[["dark", "state"]].to_numpy().tolist() == [[0, 1], [0, 2], [1, 1], [1, 2]]
    assert covers(table, chances)
    bouts = pooled.bouts(at={"dark": [0, 1]}, prob=0.99)
    assert covers(bouts.query("parameter == 'hours'"), 1 / chances)
    shares = bouts.query("parameter == 'long_run_share' and state == 2")
    assert covers(shares, chances[::2] / (chances[::2] + chances[1::2]))

    follows = steps["t1_"].diff() == pd.Timedelta("1h")
    leaves = (steps["true_state"].diff() != 0)[follows].groupby(steps["true_state"].shift()).mean()
    assert covers(pooled.bouts().query("parameter == 'steps'"), 1 / leaves.to_numpy())


def test_log_rss_and_movement_are_by_state(pooled):
    slopes = pooled.summary().query("term == 'food'")
    table = pooled.log_rss({"food": 1}, {"food": -1})
    assert table["state"].tolist() == [1, 2]
    np.testing.assert_allclose(table[["mean", "sd"]], 2 * slopes[["mean", "sd"]])
    assert covers(
        pooled.movement(prob=0.99).query("parameter == 'mean_length'"), np.array([60, 500])
    )
    with finds("aic-of-states"):
        assert pooled.aic()["parameters"].item() == 12


def test_all_survives_saving(pooled, tmp_path):
    pooled.save(tmp_path / "fit.nc")
    loaded = bi.load_fit(tmp_path / "fit.nc")
    for name in "summary", "movement", "states", "time_budget":
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(pooled, name)())
    pooled.save(tmp_path / "shared.nc", strata=False)
    withheld, at = bi.load_fit(tmp_path / "shared.nc"), {"dark": 1}
    pd.testing.assert_frame_equal(withheld.bouts(at=at), pooled.bouts(at=at))
    with pytest.raises(bi.BayesIssaError, match="strata=True"):
        withheld.states()


def test_questions_without_an_answer_are_refused(pooled, daily):
    plain = bi.Model(daily, "food", pooling="complete").fit(method="ml", seed=1)
    assert "state" not in plain.summary()
    for ask, words in [
        (plain.states, "states=2"),
        (plain.bouts, "states=2"),
        (lambda: pooled.time_budget(by="food"), "belongs to the step"),
        (lambda: pooled.time_budget(level="new"), "no steps of its own"),
        (lambda: pooled.transitions(at={"food": 1}), "depend on 'dark'"),
        (lambda: pooled.summary(form="adjustment"), "with states"),
    ]:
        with pytest.raises(bi.BayesIssaError, match=words):
            ask()
