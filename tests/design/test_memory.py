"""Terms of memory: their values, their recovery, and walkers and maps that have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.checks.parts.refit import portable_study, refit_to_map
from bayes_issa.fit.posterior.ranges.memory import past_of
from tests.design.herd import CENTRE, reasons, steps_of, values_of, walk
from tests.design.remembering import (
    FAMILIAR,
    SINCE,
    WINDOW,
    chessboard,
    places_of,
    strata_of,
    walks,
)
from tests.findings import ignoring
from tests.habitat.rasters import UTM

START = CENTRE.real, CENTRE.imag
BOX = (START[0] - 2400, START[1] - 2400, START[0] + 2400, START[1] + 2400)


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    return chessboard(tmp_path_factory.mktemp("board"))


@pytest.fixture(scope="module")
def remembering(board):
    return strata_of(walks(6, 700, 1, good=0.7, familiar=0.7), board)


def fitted(strata, formula):
    return bi.Model(strata, formula, pooling="complete").fit(method="laplace", seed=1)


@pytest.fixture(scope="module")
def fit(remembering):
    return fitted(remembering, f"good + {FAMILIAR}")


def assert_recovered(fit, *truths):
    rows = fit.summary().iloc[: len(truths)]
    assert (abs(rows["mean"] - np.array(truths)) < 3 * rows["sd"]).all()
    assert (rows["sd"] < 0.07).all()


def test_every_earlier_fix_counts_by_the_time_that_it_stands_for(land):
    fixes = walk("a", 300, scale=20)
    fixes["t_"] = fixes["t_"].iloc[0] + pd.to_timedelta(20 * np.arange(301), unit="min")
    fixes = fixes.drop(index=[100, 101, 150, 200])
    strata = bi.make_strata(steps_of(fixes, walk("b", 50)), land, controls=3, seed=1)
    own = (strata.to_frame()["id"] == "a").to_numpy()
    rows, hour = strata.to_frame()[own], pd.Timedelta("1h")
    ages = np.array([(time - fixes["t_"]) / hour for time in rows["t1_"]])
    ends, places = (rows["x2_"] + 1j * rows["y2_"]).to_numpy(), fixes["x_"] + 1j * fixes["y_"]
    counted = (abs(ends[:, None] - places.to_numpy()) <= 90) & (ages > 2.9) & (ages < 23.9)
    stands_for = (fixes["t_"].diff() / hour).fillna(1).to_numpy()
    expected = {
        "familiar(90, '3h', '8h')": np.log1p((counted * stands_for * 0.5 ** (ages / 8)).sum(1)),
        "time_since_visit(90, '3h', '1d')": np.where(counted, ages, 24).min(axis=1) / 24,
    }
    for term, values in expected.items():
        assert len(set(values)) > 20
        values[ages[:, 0] < 24] = np.nan
        assert values_of(strata, term)[own] == pytest.approx(values, nan_ok=True)


def test_the_shortest_lag_leaves_out_the_steps_own_start(land):
    strata = bi.make_strata(steps_of(walk("a", 60, scale=20)), land, controls=3, seed=1)
    short, whole = (values_of(strata, f"familiar(90, '{lag}', '8h')") for lag in ("1min", "1h"))
    np.testing.assert_array_equal(short, whole)


def test_later_fixes_change_nothing(land):
    fixes = walk("a", 120, scale=20)
    moved = fixes.assign(x_=np.r_[fixes["x_"][:80], fixes["x_"][:41] + 1])
    one, other = (bi.make_strata(steps_of(own), land, seed=1) for own in (fixes, moved))
    used = (one.to_frame()["case_"] & (one.to_frame()["t2_"] < fixes["t_"][80])).to_numpy()
    first, second = (values_of(own, "familiar(90, '0s', '8h')")[used] for own in (one, other))
    assert np.nanmax(first) > 1
    np.testing.assert_array_equal(first, second)


@ignoring("many-steps-left-out")
def test_steps_without_a_history_are_left_out_and_counted(land):
    fixes = walk("a", 400, scale=20).drop(index=range(150, 250))
    strata = bi.make_strata(steps_of(fixes), land, seed=1)
    model = bi.Model(strata, "familiar(100, half_life='16h')")
    name = "familiar(100, lag='12h', half_life='16h', window='2d')"
    # The first 48 hours, and 24 after the gap. The first step of each burst has no turn anyway.
    assert reasons(model)[f"'{name}' needs 2d of earlier fixes"] == 47 + 23
    with pytest.raises(bi.BayesIssaError, match=r"lasts 16\.7 days. Give it a shorter window="):
        bi.Model(strata, "familiar(100)")


@pytest.mark.parametrize(
    "arguments", ["", "0", "'2h'", "9, lag=3", "9, half_life='0s'", "9, lag='3d', window='2d'"]
)
def test_senseless_arguments_are_refused(strata, arguments):
    with pytest.raises(bi.BayesIssaError, match="needs a radius in metres"):
        bi.Model(strata, f"familiar({arguments})")


def test_a_ready_table_remembers_its_own_steps(land):
    strata = bi.make_strata(steps_of(walk("a", 100, scale=20)), land, controls=3, seed=1)
    table, term = bi.read_strata(strata.to_frame(), crs=UTM), "familiar(90, '3h', '8h')"
    assert values_of(table, term)[100:] == pytest.approx(values_of(strata, term)[100:])


def test_familiarity_and_its_radius_are_recovered(remembering, fit):
    assert_recovered(fit, 0.7, 0.7)
    formula = f"good + {FAMILIAR}".replace("100", "radius=300")
    radii = bi.choose_radius(remembering, formula, "familiar", (30, 400), pooling="complete")
    assert radii["radius"][0] == pytest.approx(100, rel=0.15)


def test_time_since_the_last_visit_is_recovered(board):
    strata = strata_of(walks(6, 700, 2, good=0.7, since=-0.4), board)
    assert_recovered(fitted(strata, f"good + {SINCE}"), 0.7, -0.4)


@pytest.mark.parametrize("term", [FAMILIAR, SINCE])
def test_no_memory_is_found_where_there_is_none(board, term):
    assert_recovered(fitted(strata_of(walks(6, 700, 3, good=1.5), board), f"good + {term}"), 1.5, 0)


def returns(places):
    """For each walker, what its memory changes: its spread, returns, and length of step."""
    apart = [abs(places[:, lag:] - places[:, :-lag]) for lag in (1, 6, 40)]
    return np.array([apart[0].mean(1), (apart[1] < 100).mean(1), np.log(apart[2]).mean(1)])


def assert_alike(ours, theirs):
    error = np.sqrt(ours.var(1) / ours.shape[1] + theirs.var(1) / theirs.shape[1])
    assert (abs(ours.mean(1) - theirs.mean(1)) < 3.5 * error).all()


@pytest.mark.parametrize(("familiar", "since"), [(0.9, 0), (0.4, -0.4)])
def test_walkers_move_as_the_independent_animals_do(board, familiar, since):
    terms = {"good": 0.7, FAMILIAR: familiar, SINCE: since}
    process = bi.Process(terms, step_length=bi.Gamma(2, 75), interval="1h")
    paths = process.simulate(board, start=START, steps=150, paths=600, seed=1)
    assert paths.attrs["approximate_steps"] == 0
    theirs = walks(600, 150, 4, good=0.7, familiar=familiar, since=since)
    assert_alike(returns(places_of(paths)), returns(theirs))


@ignoring("noisy-mean", "walkers-remember")
def test_the_long_run_map_has_the_selection_that_memory_adds(board):
    process = bi.Process({"good": 0.7, FAMILIAR: 0.9}, step_length=bi.Gamma(2, 75), interval="1h")
    ud = process.ud(board, resolution=400, walker_steps=400_000, seed=1)["mean"]
    ud = ud[1:-1, 1:-1] / ud[1:-1, 1:-1].sum()  # the other animals meet no edge

    def on_good(x, y):
        return (x // 400 + y // 400) % 2

    ours = float((ud * on_good(ud["x"] - START[0], ud["y"] - START[1])).sum())
    theirs, forgetful = (
        on_good(places.real, places.imag)[:, 2 * WINDOW :].mean()
        for places in (walks(200, 700, 5, good=0.7, familiar=beta) for beta in (0.9, 0))
    )
    assert ours == pytest.approx(theirs, abs=0.01)
    assert ours > forgetful + 0.04


@ignoring("many-steps-left-out")
def test_a_tracked_animal_sets_out_with_its_past_also_when_loaded(fit, board, tmp_path):
    fit.save(tmp_path / "fit.nc")
    fixes = fit.posterior.study.strata.fixes.query("id == 'a0'")
    time, past = fixes["t_"].iloc[300], (fixes["x_"] + 1j * fixes["y_"]).to_numpy()[230:298]
    start = fixes[["x_", "y_"]].to_numpy()[300]
    options = {"start": start, "time": time, "steps": 3, "paths": 400, "seed": 1}

    def share_known(paths):
        ends = places_of(paths)[:, 1:, None] + CENTRE
        return (abs(ends - past) < 100).sum(axis=2).mean()

    own = fit.simulate(board, level="a0", **options)
    assert own.attrs["home_ranges"] == []
    assert share_known(own) > 1.3 * share_known(fit.simulate(board, level="typical", **options))
    again = bi.load_fit(tmp_path / "fit.nc").simulate(board, level="a0", **options)
    pd.testing.assert_frame_equal(own, again)

    fit.save(tmp_path / "open.nc", strata=False)
    with xr.open_datatree(tmp_path / "open.nc") as tree:
        numbers = (v for node in tree.subtree for v in node.data_vars.values() if v.dtype == float)
        assert max(float(abs(values).max()) for values in numbers) < START[0] / 2
    assert len(bi.load_fit(tmp_path / "open.nc").simulate(board, **options)) == len(own)


@pytest.mark.slow
def test_memory_and_a_range_together_hold_walkers_as_the_animals_were_held(board):
    places = walks(6, 700, 6, good=0.7, familiar=0.5, home=500)
    fit = fitted(strata_of(places, board), f"good + {FAMILIAR}")
    held, free = (
        places_of(fit.simulate(board, level="animal", steps=700, paths=24, home_range=on, seed=1))
        for on in (True, False)
    )
    assert held.std() == pytest.approx(places.std(), rel=0.15)
    assert free.std() > 2 * places.std()


@pytest.mark.slow
@ignoring("noisy-mean", "few-map-draws", "swamped-spread", "noisy-spread", "walkers-remember")
def test_a_range_stands_for_memory_in_the_long_run_and_other_maps_are_by_walkers(
    remembering, board
):
    fit = fitted(remembering, f"good * {FAMILIAR}")
    ranged = fit.ud(board, level="a0", seed=1)
    assert ranged.attrs["engine"] == "master-equation"
    assert "Ranges stand for 'familiar(100" in ranged.attrs["description"]
    options = {"draws": 4, "walker_steps": 40_000, "resolution": 400, "bounds": BOX, "seed": 1}
    for more in {"home_range": False}, {"start": START, "steps": 20}:
        walked = fit.ud(board, level="a0", **options, **more)
        assert "Each walker remembers" in walked.attrs["description"]
        assert "home range" not in walked.attrs["description"]
    with pytest.raises(bi.BayesIssaError, match="depends on where the animal has been"):
        fit.ud(board, home_range=False, engine="master-equation")


@pytest.mark.slow
def test_a_map_of_the_first_half_knows_nothing_of_the_second(fit, board):
    study = portable_study(fit.posterior, "A test")
    early = np.flatnonzero(study.steps["t1_"] < study.steps["t1_"].median())
    half, _ = refit_to_map(study, early, board, 1, "Early")
    known = past_of(half.study, "a0", study.steps["t1_"].max()).places[0]
    last = half.study.steps.query("id == 'a0'").iloc[-2]
    assert known.tolist() == [last["x1_"], last["y1_"]]
    scores = bi.validate_map(fit, board, animals=3, resolution=400, seed=1, progress=False)
    assert not scores.attrs["caveat"]
    assert (scores["estimate"].sel(measure="log_score", map="fit") > 0).all()
