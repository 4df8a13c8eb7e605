"""Each check is quiet on a right model, and fires on the kind of wrong one that it is for."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_issa as bi
from bayes_issa.checks.habitat_calibration import CLASS_MISFIT, habitat_calibration
from bayes_issa.checks.lineup import lineup
from bayes_issa.checks.parts.misfit import Bins, Comparison, Gap, judge
from bayes_issa.checks.predictive_check import predictive_check
from bayes_issa.report.verdict import matters
from tests.checks import walked
from tests.checks.walked import CELL, ELEV, FOOD, FOREST, SIDE
from tests.findings import coded
from tests.fit.choices import choices, model_of, quietly
from tests.habitat.rasters import UTM, WEST, write_raster

RIGHT = -0.004 * (ELEV - 1500) + 0.7 * FOREST
HOME = -np.hypot(*np.indices((SIDE, SIDE)) - SIDE / 2) * CELL / 250
QUICK = {"draws": 50, "seed": 1}


def herd(log_weights=RIGHT, *, steps=600, gaps=0.05, **kernel):
    rng = np.random.default_rng(1)
    tracks = [walked.walk(name, steps, rng, log_weights, **kernel) for name in "abc"]
    return [track[rng.random(len(track)) >= gaps] for track in tracks]


def fitted(tracks, land, formula="elev + cover", method="laplace", **options):
    model = quietly(bi.Model, walked.strata_of(tracks, land, controls=10), formula, **options)
    short = {"chains": 1} if method == "nuts" else {}
    return quietly(model.fit, method=method, draws=200, seed=1, progress=False, **short)


@pytest.fixture(scope="module")
def right(land):
    return fitted(herd(), land)


@pytest.fixture(scope="module")
def homely(land):
    """The animals keep to a home, and the model does not know it."""
    return fitted(herd(RIGHT + HOME), land)


def flagged(table):
    return set(table.loc[table["flagged"], "variable"])


def test_a_right_model_predicts_the_used_habitat(right):
    table = habitat_calibration(right, seed=1)
    assert table.attrs["findings"] == []
    assert table.attrs["held_out"]
    assert table.groupby("variable")["in_model"].first().to_dict() == {
        "elev": True,
        "cover": True,
        "food": False,
    }
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85


def test_the_shares_are_those_of_a_plain_softmax(land):
    strata = walked.strata_of(herd(), land, controls=10)
    model = bi.Model(strata, "cover", step_length=None, turning=None, pooling="complete")
    fit, rows = model.fit(method="ml", seed=1), strata.to_frame()
    table = habitat_calibration(fit, variables=["food"], holdout=False, seed=1)
    weights = np.exp(fit.summary()["mean"].item() * (rows["cover"] == "forest"))
    chances = weights / weights.groupby(rows["step_id_"]).transform("sum") / len(strata)
    low = rows["food"] < table["right"].iloc[5]
    found = table.iloc[:6][["observed", "available", "predicted"]].sum()
    assert found["observed"] == pytest.approx(low[rows["case_"]].mean())
    assert found["available"] == pytest.approx(low[~rows["case_"]].mean())
    assert found["predicted"] == pytest.approx(chances[low].sum(), abs=0.003)


def test_a_layer_that_was_left_out_and_a_curved_response_are_found(land):
    fit = fitted(herd(0.6 * FOOD - 0.6 * ((ELEV - 1500) / 100) ** 2, steps=900), land)
    table = habitat_calibration(fit, seed=1)
    assert flagged(table) == {"elev", "food"}
    assert len(findings := table.attrs["findings"]) == 2
    assert coded(findings, "curved-response", variable="elev")
    assert coded(findings, "missing-covariate", variable="food", gap="lie above")


def test_each_half_is_predicted_from_the_other_alone():
    table = choices([1600], sd=0)
    is_odd = table["step_id_"] // 200 % 2  # just as the blocks alternate
    # Odd blocks avoid forage, and lie apart from the even ones in the variable that is checked.
    forage = table["forage"] * (1 - 2 * is_odd)
    table = table.assign(forage=forage, marked=np.where(is_odd, forage > 0, 2))
    fit = model_of(table, "forage").fit(method="ml", seed=1)
    inside, outside = (
        habitat_calibration(fit, variables="marked", holdout=holdout, seed=1).set_index("label")
        for holdout in (False, True)
    )
    observed = inside.loc["1", "observed"]
    assert observed < 0.21
    assert inside.loc["1", "predicted"] == pytest.approx(0.25, abs=0.015)
    assert outside.loc["1", "predicted"] == pytest.approx(0.5 - observed, abs=0.025)


def test_opposite_errors_in_the_two_halves_do_not_hide_each_other():
    table = choices([1600], sd=0)
    table["forage"] *= 1 - 2 * (table["step_id_"] // 200 % 2)
    fit = model_of(table, "forage").fit(method="ml", seed=1)
    found = habitat_calibration(fit, variables="forage", seed=1)
    assert found["flagged"].all()
    assert coded(found.attrs["findings"], "changing-effect", variable="forage")


def test_a_further_layer_is_read_and_its_no_data_is_shown(right, tmp_path):
    cells = np.where(np.indices(FOOD.shape)[1] < SIDE // 2, np.nan, FOOD)
    more = {"east": write_raster(tmp_path / "east.tif", cells, size=CELL)}
    table = habitat_calibration(right, more, variables=["east"], holdout=False, **QUICK)
    west = (right.posterior.study.steps["x2_"] < WEST + CELL * SIDE / 2).mean()
    assert table.set_index("label").loc["missing", "observed"] == pytest.approx(west)


def test_a_right_model_passes_the_predictive_checks(right):
    table = predictive_check(right, seed=1)
    assert table.attrs["findings"] == []
    assert list(table["check"].unique()) == ["length", "turn", "displacement", "habitat"]
    one_step = table.set_index("lag").loc[1]
    lengths = right.posterior.study.strata.to_frame().query("case_")["sl_"]
    assert one_step["observed"] == pytest.approx(lengths.median(), rel=0.02)
    assert one_step["predicted"] == pytest.approx(lengths.median(), rel=0.05)


def test_wrong_lengths_and_wrong_turns_are_found(land):
    rng = np.random.default_rng(1)
    lengths = rng.gamma(4, [5, 80], (500, 2)).ravel()
    turns = rng.vonmises([0, np.pi], 3, (500, 2)).ravel()
    for options, name in ({"lengths": lengths}, "sl_"), ({"turns": turns}, "ta_"):
        table = predictive_check(fitted(herd(**options), bi.Landscape({}), "sl_"), **QUICK)
        assert flagged(table) == {name}
        assert "no landscape was given" in table.attrs["description"]
    assert coded(table.attrs["findings"], "turns-misfit", untried="cos_ta_:log_sl_")
    advised = fitted(herd(turns=turns), bi.Landscape({}), "cos_ta_:log_sl_")
    assert coded(
        predictive_check(advised, **QUICK).attrs["findings"], "turns-misfit", untried="state"
    )


@pytest.mark.parametrize(
    ("observed", "expected", "words"),
    [
        (0.23, 0.21, None),
        (0.54, 0.5, None),
        (0.27, 0.21, "is a little off"),
        (0.09, 0.03, "is far off"),
    ],
)
def test_a_certain_misfit_is_worded_by_its_size_and_a_tiny_one_is_none(observed, expected, words):
    shares = np.random.default_rng(1).binomial(10**6, expected, (100, 1)) / 10**6
    real, bins = np.array([observed, 1 - observed, 0]), Bins(("burn", "forest"))
    table = judge([Comparison.of_shares(bins, real, np.c_[shares, 1 - shares, 0 * shares])], 0.95)
    assert table["p"].max() < 0.02
    assert table["flagged"].any() == bool(words)
    if words:
        finding = Gap.of(table).finding(CLASS_MISFIT, "", variable="cover")
        assert words in finding
        assert f"{observed:.0%} lie in 'burn', where the model expects {expected:.0%}" in finding
        assert matters(finding) == ("a little" not in words)
        assert finding.size == pytest.approx(max(observed - expected, 0.1 * matters(finding)), 0.02)


def test_a_common_class_that_is_a_little_off_hides_no_rare_one_that_is_far_off():
    shares = np.random.default_rng(1).multinomial(10**6, [0.5, 0.455, 0.045, 0], 100) / 10**6
    real, bins = np.array([0.54, 0.45, 0.01, 0]), Bins(("forest", "meadow", "burn"))
    table = judge([Comparison.of_shares(bins, real, shares)], 0.95)
    assert table["flagged"].all()
    finding = Gap.of(table).finding(CLASS_MISFIT, "", variable="cover")
    assert "far off" in finding
    assert "1% lie in 'burn'" in finding


def test_a_missing_home_shows_only_at_long_lags(homely):
    table = predictive_check(homely, home_range=False, **QUICK)
    lags = table[table["check"] == "displacement"].set_index("lag")
    assert not lags.loc[1, "flagged"]
    assert lags.loc[64:, "flagged"].all()
    assert coded(table.attrs["findings"], "displacement-misfit", side="more", lacking="home")


def test_paths_show_the_use_of_a_layer_that_was_left_out(land):
    assert "food" in flagged(predictive_check(fitted(herd(RIGHT + 0.6 * FOOD), land), **QUICK))


def test_a_misfit_must_be_both_large_and_unlikely():
    def verdict(steps, share):
        replicated = np.random.default_rng(1).multinomial(steps, [0.5, 0.5, 0], 200) / steps
        observed = np.array([share, 1 - share, 0])
        row = judge([Comparison.of_shares(Bins(("a", "b")), observed, replicated)], 0.95).iloc[0]
        return row["p"] < 0.02, row["flagged"]

    assert verdict(100_000, 0.51) == (True, False)
    assert verdict(20, 0.65) == (False, False)
    assert verdict(100_000, 0.55) == (True, True)


def test_many_comparisons_raise_no_more_false_alarms_than_one():
    rng, rows = np.random.default_rng(1), pd.DataFrame({"lag": range(30)})
    alarms = 0
    for values in rng.lognormal(size=(200, 100, 30)):
        comparison = Comparison(rows, values[0], values[1:], are_distances=True)
        alarms += judge([comparison], 0.95)["flagged"].any()
    assert 0 < alarms <= 10  # 4 are expected; without the adjustment, about 90


def test_a_lineup_hides_the_real_track_with_its_start_times_and_gaps(right):
    table = lineup(right, animal="b", panels=9, fixes=200, seed=1)
    assert table.attrs["findings"] == []
    panels = dict(list(table.groupby("panel")))
    real, track = panels.pop(table.attrs["real_panel"]), herd()[1].set_index("t_")
    assert pyproj.CRS(table.attrs["crs"]) == UTM
    assert real[["x_", "y_"]].to_numpy() == pytest.approx(track.loc[real["t_"], ["x_", "y_"]])
    assert ((real["t_"].diff() > pd.Timedelta("1h")) == (real["burst_"].diff() > 0)).all()
    assert real["burst_"].max() > 3
    assert len(panels) == 8
    for other in panels.values():
        assert (other[["t_", "burst_"]].to_numpy() == real[["t_", "burst_"]].to_numpy()).all()
        same = other[["x_", "y_"]].to_numpy() == real[["x_", "y_"]].to_numpy()
        assert same[0].all()
        assert not same[1:].any()


def test_a_track_that_keeps_to_a_home_stands_out(homely):
    (finding,) = lineup(homely, home_range=False, seed=1).attrs["findings"]
    assert coded([finding], "track-stands-out", feature="spread")


def test_walkers_keep_the_real_heading_and_follow_a_column_of_the_tracks(land):
    warm = np.arange(601) // 20 % 2
    scale = np.where(warm[:40], 200, 20)[:, None, None]  # one cycle
    tracks = [t.assign(warm=warm) for t in herd(0, gaps=0, shape=4, scale=scale / 4, kappa=8)]
    fit = fitted(tracks, land, "sl_:warm")
    table = lineup(fit, animal="a", panels=50, fixes=60, seed=1)
    places = (table["x_"] + 1j * table["y_"]).to_numpy().reshape(50, -1)
    track = tracks[0].set_index("t_")
    times = table["t_"][: places.shape[1]]
    lengths = np.abs(np.diff(places)).mean(axis=0)
    assert lengths == pytest.approx(np.where(track.loc[times[:-1], "warm"], 200, 20), rel=0.3)
    before = track.loc[times[0] - pd.Timedelta("1h")]
    heading = places[0, 0] - complex(before["x_"], before["y_"])
    assert np.cos(np.angle(np.diff(places)[:, 0] / heading)).mean() > 0.85


def test_a_loaded_fit_gives_the_same_and_asks_for_the_map(right, land, tmp_path):
    right.save(tmp_path / "fit.nc")
    loaded = bi.load_fit(tmp_path / "fit.nc")
    options = {"stretches": 2, **QUICK}
    pd.testing.assert_frame_equal(
        predictive_check(loaded, land, **options), predictive_check(right, **options), rtol=1e-3
    )
    with pytest.raises(bi.BayesIssaError, match="Give land="):
        lineup(loaded)
    with pytest.raises(bi.BayesIssaError, match="Give the layer to make_strata"):
        habitat_calibration(loaded, {"more": land["food"]})


def test_groups_within_animals_walk_with_their_own_coefficients(land):
    late = np.arange(301) >= 150
    tracks = herd(steps=300, gaps=0, scale=np.where(late, 200, 40)[:, None, None])
    tracks = [track.assign(season=np.where(late, "late", "early")) for track in tracks]
    fit = fitted(tracks, land, "elev + cover + (sl_ || id/season)", "nuts")
    assert predictive_check(fit, **QUICK).attrs["findings"] == []
    table = habitat_calibration(fit, **QUICK)
    assert "out of sample" in table.attrs["description"]


def test_a_term_that_an_animals_traits_rule_out_leaves_it_in_every_check(land):
    tracks = herd(steps=200, gaps=0)
    tracks += [track.assign(id=track["id"] + "2") for track in herd(0, steps=200, gaps=0)]
    tracks = [track.assign(sex="fm"[number // 3]) for number, track in enumerate(tracks)]
    fit = fitted(tracks, land, "elev:sex", "two-stage")
    steps = len(fit.posterior.study.steps)
    table = habitat_calibration(fit, variables="elev", **QUICK)
    assert f"the ends of {steps:,} steps" in table.attrs["description"]
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.8
    assert predictive_check(fit, stretches=6, steps=20, **QUICK).attrs["caveat"] == ""
    factors = bi.serial_dependence(fit)["typical_inflation"]
    assert factors.to_numpy() == pytest.approx(1, abs=0.2)


def test_only_animals_with_an_estimate_are_walked_and_the_check_says_so(land):
    tracks = herd(steps=150, gaps=0)
    tracks = [t.assign(wet=np.arange(len(t)) % 2 * (n > 0)) for n, t in enumerate(tracks)]
    fit = fitted([tracks[0], tracks[1][:100], tracks[2][:90]], land, "elev:wet", "two-stage")
    assert lineup(fit, panels=2, fixes=20, seed=1).attrs["animal"] == "b"
    caveat = predictive_check(fit, stretches=2, steps=20, **QUICK).attrs["caveat"]
    assert coded([caveat], "some-paths-unchecked", animals="'a'")


def test_a_check_of_no_steps_is_refused():
    nothing = Comparison.of_shares(Bins(("a",)), np.full(2, np.nan), np.full((50, 2), np.nan))
    with pytest.raises(bi.BayesIssaError, match="no steps to compare"):
        judge([nothing], 0.95)


def test_a_table_without_movement_gets_only_the_check_that_it_can():
    model = model_of(choices([200] * 3, never_wet=[2]), pooling="none")
    fit = quietly(model.fit, method="ml", seed=1)
    table = habitat_calibration(fit, **QUICK)
    assert "the ends of 600 steps" in table.attrs["description"]  # also of one that lacks a term
    assert table.attrs["findings"] == []
    with pytest.raises(bi.BayesIssaError, match=r"no sl_ or ta_.*without the distributions"):
        predictive_check(fit)
    with pytest.raises(bi.BayesIssaError, match="no lineup, because its table came without"):
        lineup(fit)


@pytest.mark.parametrize(
    ("check", "options", "message"),
    [
        (habitat_calibration, {"variables": ["elv"]}, "Did you mean 'elev'"),
        (habitat_calibration, {"draws": 10}, "50 or more"),
        (lineup, {"animal": "z"}, "no animal of the fit"),
        (predictive_check, {"prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(right, check, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        check(right, **options)
