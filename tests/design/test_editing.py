"""filter, assign and join, on steps and on strata."""

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.cli.model_file.inputs import input_paths, load_strata
from bayes_issa.cli.model_file.reading import read_model_file
from tests.design.herd import fixes_at, reasons, steps_of, walk
from tests.findings import finds
from tests.space_use.scenes import SMALL_SCENE

HOUR = pd.Timedelta(hours=1)


@pytest.fixture(scope="module")
def steps():
    temp = np.where(np.arange(61) % 10 == 3, np.nan, np.arange(61) % 7)
    return steps_of(walk("a", 60, sex="f", temp=temp), walk("007", 60, sex="m", temp=temp))


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("temp > 2 & sex == 'f'", lambda f: (f.temp > 2) & (f.sex == "f")),
        ("temp > 2 | id == '007'", lambda f: (f.temp > 2) | (f.id == "007")),
        ("!temp > 2", lambda f: f.temp <= 2),
        ("3 <= hour < 9", lambda f: f.t1_.dt.hour.between(3, 8)),
        ("day_of_year == 81", lambda f: f.t1_.dt.day == 21),
        ("t1_ >= '2024-03-21' && '2024-03-22' > t1_", lambda f: f.t1_.dt.day == 21),
    ],
)
def test_a_filter_keeps_what_pandas_would_and_counts_the_rest(steps, text, by_hand):
    frame = steps.to_frame()
    expected = frame[by_hand(frame)].reset_index(drop=True)
    for condition in (text, by_hand):
        kept = steps.filter(condition)
        pd.testing.assert_frame_equal(kept.to_frame(), expected)
        assert kept.dropped["count"].sum() == len(frame) - len(expected)
    strata = bi.make_strata(steps, controls=2, seed=1)
    rows = strata.to_frame()
    expected = rows[by_hand(rows)].reset_index(drop=True)
    pd.testing.assert_frame_equal(strata.filter(text).to_frame(), expected)


def test_a_condition_without_a_value_is_counted_apart(steps):
    assert reasons(steps.filter("temp >= 0")) == {"lacks a value for the filter 'temp >= 0'": 12}
    strata = bi.make_strata(steps, controls=2, seed=1)
    kept = strata.filter("temp > 2")
    assert reasons(kept)["lacks a value for the filter 'temp > 2'"] == 12
    assert len(kept) + kept.dropped["count"].sum() == 120


def test_controls_turn_from_the_true_previous_step_even_if_it_was_removed(steps):
    before = steps.to_frame().assign(previous=lambda f: f.groupby("id").direction_p.shift())
    strata = bi.make_strata(steps.filter(lambda f: f.t1_.dt.hour % 2 == 1), controls=3, seed=1)
    assert len(strata) == 60
    rows = strata.to_frame().merge(before[["id", "t1_", "previous"]])
    assert np.allclose(np.exp(1j * (rows.direction_p - rows.ta_)), np.exp(1j * rows.previous))


def test_a_removed_zero_step_still_leaves_the_next_without_a_turn():
    steps = steps_of(fixes_at([0, 50, 50, 90j, 70, 200j, 10]))
    strata = bi.make_strata(steps.filter("hour != 1"), controls=2, seed=1)
    assert reasons(strata)["no turn: follows a step of zero length"] == 1
    assert strata.to_frame()["ta_"].notna().all()


def test_a_filter_on_the_end_treats_used_steps_and_controls_alike(strata):
    rows = strata.to_frame()
    rows = rows[(rows.cover != "bog") & (rows.sl_ < 200)]
    group = rows.groupby("step_id_").case_
    expected = rows[group.transform("any") & (group.transform("size") > 1)]
    kept = strata.filter("cover != 'bog' & sl_ < 200")
    pd.testing.assert_frame_equal(kept.to_frame(), expected.reset_index(drop=True))


def test_a_filter_on_length_leaves_the_kernel_unbiased():
    strata = bi.make_strata(steps_of(walk("a", 6000, shape=2, scale=50)), controls=10, seed=1)
    fit = bi.Model(strata.filter("sl_ < 110"), "sl_").fit(method="ml", seed=1, progress=False)
    found = fit.summary().groupby("term")[["mean", "sd"]].first()
    for term, truth in {"sl_": -1 / 50, "log_sl_": 1}.items():
        assert abs(found.loc[term, "mean"] - truth) < 3 * found.loc[term, "sd"] < 0.3 * abs(truth)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.filter("sl_ < 100"), "'sl_', which depends on where the step ends"),
        (lambda s: s.filter(lambda f: f.ta_ > 0), "'ta_', which depends on where"),
        (lambda s: s.assign(east=lambda f: f["x2_"]), "'x2_', which depends on where"),
        (lambda s: s.filter("tmp > 1"), "Did you mean 'temp'"),
        (lambda s: s.filter(lambda f: f["tmp"] > 1), "Did you mean 'temp'"),
        (lambda s: s.filter("sex == 'F'"), "No step has the class 'F'"),
        (lambda s: s.filter("temp"), "must be true or false"),
        (lambda s: s.filter("temp > 100"), "No step passes"),
        (lambda s: s.filter("__import__('os')"), "cannot use"),
        (lambda s: s.filter(np.ones(120, bool)), "text, such as"),
        (lambda s: s.assign(night=1), "already a column"),
        (lambda s: s.assign(age=[1, 2]), "each of the 120 rows"),
        (lambda s: s.join(pd.DataFrame({"a": [1]})), "needs to know what to match"),
        (lambda s: s.join(pd.DataFrame({"a": ["7"], "b": 1}), id="a"), "No step has a row"),
        (lambda s: s.join(pd.DataFrame({"a": "a", "b": [1, 2]}), id="a"), "rows that differ"),
        (lambda s: s.join(pd.DataFrame({"a": ["a", None], "b": 1}), id="a"), "needs a value"),
        (lambda s: s.join("x.csv", id="a", match="before"), "only be used in a join by time"),
        (lambda s: s.join("x.csv", time="t", match="befor"), "Did you mean 'before'"),
        (lambda s: bi.make_strata(s).filter("case_ | sl_ < 9"), "tells used steps from"),
        (lambda s: bi.make_strata(s).assign(a=lambda f: f.case_), "tells used steps from"),
    ],
)
def test_what_makes_no_sense_is_refused(steps, edit, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        edit(steps)


def test_assign_takes_text_functions_and_values_and_changes_nothing_in_place(steps):
    frame = steps.to_frame()
    new = steps.assign(
        k="temp + 273", twice=lambda f: 2 * f.k, same=frame.temp.sort_values(), kind="sex", one=1
    ).to_frame()
    np.testing.assert_array_equal(new.twice, 2 * (frame.temp + 273))
    np.testing.assert_array_equal(new.same, frame.temp)
    assert new.kind.tolist() == frame.sex.tolist()
    assert "k" not in steps.to_frame()


@SMALL_SCENE
def test_a_column_assigned_as_text_is_fitted_and_mapped_as_its_expression(strata, land, tmp_path):
    def fitted(data, formula):
        fit = bi.Model(data, formula, pooling="complete").fit(method="ml", seed=1, progress=False)
        fit.save(tmp_path / "fit.nc")
        return bi.load_fit(tmp_path / "fit.nc")

    options = {"resolution": 250, "draws": 4, "prob": 0.5, "seed": 1, "progress": False}
    named = strata.assign(km="elev / 1000", high="km > 1.5 & cover != 'bog'")
    written = fitted(strata, "I(elev / 1000 > 1.5 & cover != 'bog')")
    assert fitted(named, "high").ud(land, **options).equals(written.ud(land, **options))
    opaque = fitted(strata.assign(high=lambda f: (f.elev > 1500) & (f.cover != "bog")), "high")
    assert np.allclose(opaque.summary()["mean"], written.summary()["mean"])
    with pytest.raises(bi.BayesIssaError, match="cannot be predicted with 'high'"):
        opaque.ud(land)


@pytest.mark.parametrize("by_animal", [False, True])
@pytest.mark.parametrize("match", ["before", "after", "nearest"])
def test_a_join_by_time_is_that_of_a_search_through_all_rows(steps, match, by_animal):
    rng, frame = np.random.default_rng(1), steps.to_frame()
    times = frame.t1_.min() + pd.to_timedelta(rng.choice(7200, 40, replace=False) / 120, "h")
    table = pd.DataFrame({"when": times, "who": rng.choice(["a", "007"], 40), "wind": range(40)})
    expected = []
    for animal, start in zip(frame.id, frame.t1_, strict=True):
        lag = ((start - table.when) / HOUR)[(table.who == animal) | (not by_animal)]
        lag = {"before": lag, "after": -lag, "nearest": lag.abs()}[match]
        lag = lag[lag.between(0, 1.5)]
        expected.append(lag.idxmin() if len(lag) else np.nan)
    with finds("join-unmatched", count=np.isnan(expected).sum(), total=120):
        joined = steps.join(
            table, time="when", id="who" if by_animal else None, match=match, max_gap="90min"
        )
    np.testing.assert_array_equal(joined.to_frame().wind, expected)


def test_an_animal_that_the_table_lacks_is_named_and_left_out(strata):
    with finds("join-unmatched", animals="'b'"):
        joined = strata.join(pd.DataFrame({"who": ["a", "c"], "age": [3, 9]}), id="who")
    assert joined.to_frame().groupby("id").age.max().fillna(-1).tolist() == [3, -1]
    with finds("many-steps-left-out", reason="age"):
        model = bi.Model(joined, "elev:age")
    assert reasons(model)["'age' is missing or infinite"] == 99


def test_a_model_file_joins_then_assigns_then_filters(tmp_path):
    pd.concat([walk("007", 60), walk("7", 60)]).to_csv(tmp_path / "fixes.csv", index=False)
    (tmp_path / "animals.csv").write_text("name;age\n007;2\n7;9\n")
    (tmp_path / "days.csv").write_text("day,snow\n19/03/2024,1\n20/03/2024,2\n21/03/2024,3\n")
    path = tmp_path / "model.toml"
    text = """
        [tracks]
        path = "fixes.csv"
        crs = 32633
        interval = "1h"
        join = { path = "animals.csv", id = "name" }
        assign = { adult = "age > 3" }
        filter = ["adult", "t1_ < '2024-03-22'"]
        [strata]
        filter = "snow > 1"
        [[strata.join]]
        path = "days.csv"
        time = "day"
        tz = "-07:00"
        match = "before"
    """
    path.write_text(text)
    rows = load_strata(read_model_file(path), path, bi.Landscape({}), 1).to_frame()
    assert set(rows.id) == {"7"}
    assert rows[rows.case_].snow.tolist() == [2] * 24 + [3] * 17
    assert tmp_path / "days.csv" in input_paths(read_model_file(path), path)
    path.write_text(text.replace("match", "mach"))
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'match'"):
        input_paths(read_model_file(path), path)


def test_assigned_text_of_the_start_is_mapped_but_that_of_dates_stays_a_column(strata):
    edited = strata.assign(high="elev_start > 1500", late="elev * (t1_ > '2024-03-22')")
    variables = bi.Model(edited, "late + log_sl_:high").inference.design.variables
    assert {(v.name, v.source) for v in variables} >= {("late", "column"), ("elev_start", "layer")}
