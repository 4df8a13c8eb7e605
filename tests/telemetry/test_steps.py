import datetime as dt
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.telemetry.resample import resample
from bayes_issa.geo.durations import parse_duration
from tests.findings import finds

START = pd.Timestamp("2024-01-01", tz="UTC")
HOUR = pd.Timedelta("1h")


def tracks_at(hours, x=None, y=0, **columns):
    times = START + pd.to_timedelta(np.round(np.array(hours) * 3600), unit="s")
    x = np.arange(len(times)) if x is None else x
    table = pd.DataFrame({"t_": times, "x_": np.add(x, 5e5), "y_": np.add(y, 5e6), **columns})
    return bi.read_tracks(table, crs=32633)


def spans(steps):
    frame = steps.to_frame()
    return list(zip((frame["t1_"] - START) / HOUR, (frame["t2_"] - START) / HOUR, strict=True))


def test_the_deer_equals_amt(example):
    steps = bi.make_steps(bi.read_tracks(example("deer/tracks.csv"), crs=3035), "6h", "15min")
    ours, amt = steps.to_frame(), pd.read_csv(example("deer/amt_steps.csv"))
    assert (len(ours), ours["ta_"].count(), steps.crs.to_epsg()) == (791, 759, 3035)
    for name in ("x1_", "y1_", "x2_", "y2_", "sl_", "direction_p", "ta_"):
        np.testing.assert_allclose(ours[name], amt[name], rtol=0, atol=1e-7)
    for name in ("t1_", "t2_"):
        assert ours[name].tolist() == pd.to_datetime(amt[name], utc=True, format="ISO8601").tolist()
    np.testing.assert_array_equal(ours["dt_"].dt.total_seconds(), amt["dt_"])
    np.testing.assert_array_equal(ours["burst_"] - 1, pd.factorize(amt["burst_"])[0])
    np.testing.assert_array_equal(ours["burst_input"], amt["burst_"])


def test_the_fishers_add_up_and_m1_is_named(example):
    tracks = bi.read_tracks(example("fisher/fishers.csv.gz"))
    with finds("animals-without-steps", animals="M1", schedule="usually 15min"):
        steps = bi.make_steps(tracks, "10min", "2min")
    frame = steps.to_frame()
    assert frame["dt_"].between("8min", "12min").all()
    assert (
        len(frame) + frame.groupby(["id", "burst_"]).ngroups + steps.dropped["count"].sum()
        == 47_347
    )


def test_a_step_of_length_zero_has_no_heading_and_spoils_two_turns():
    steps = bi.make_steps(tracks_at(range(5), [0, 1, 1, 1, 2], [0, 0, 0, 1, 1]), "1h").to_frame()
    np.testing.assert_array_equal(steps["sl_"], [1, 0, 1, 1])
    np.testing.assert_array_equal(steps["direction_p"], [0, np.nan, np.pi / 2, 0])
    np.testing.assert_array_equal(steps["ta_"], [np.nan, np.nan, np.nan, -np.pi / 2])


def test_a_reversal_is_plus_pi():
    steps = bi.make_steps(tracks_at(range(4), [0, 5, 0, 5], [0, 0, -0.0, 0]), "1h").to_frame()
    np.testing.assert_array_equal(steps["direction_p"], [0, np.pi, 0])
    np.testing.assert_array_equal(steps["ta_"], [np.nan, np.pi, np.pi])


@pytest.mark.parametrize("fixes", [5, 11])
def test_regular_fixes_lose_only_the_first_turn(fixes):
    steps = bi.make_steps(tracks_at(range(fixes)), "1h")
    assert steps.to_frame()["ta_"].isna().tolist() == [True] + [False] * (fixes - 2)
    assert steps.dropped.empty


def test_twenty_metres_in_longitude():
    fixes = pd.DataFrame(
        {"time": [START, START + HOUR], "lon": [-97.4737, -97.4739], "lat": 26.5214}
    )
    steps = bi.make_steps(bi.read_tracks(fixes), "1h").to_frame()
    assert steps["sl_"].item() == pytest.approx(19.93, abs=0.02)


def test_animals_are_resampled_apart():
    steps = bi.make_steps(tracks_at([0, 1, 0.25, 1.25, 2.25, 3.25], id=list("AABBCC")), "1h")
    assert spans(steps) == [(0, 1), (0.25, 1.25), (2.25, 3.25)]
    assert steps.to_frame()["ta_"].isna().all()


def test_a_step_has_its_own_times_and_the_columns_of_its_start():
    steps = bi.make_steps(tracks_at(range(3), [0, 1, 11], temp=[5, 6, 7], sl_=[8, 9, 10]), "1h")
    assert spans(steps)[1] == (1, 2)
    assert steps.to_frame().loc[1, ["sl_", "temp", "sl_input"]].tolist() == [10, 6, 9]


@pytest.mark.parametrize(
    ("hours", "interval", "tolerance", "kept"),
    [
        (range(0, 73, 2), "24h", "2h", [0, 24, 48, 72]),
        (range(8), "2h", None, [0, 2, 4, 6]),
        ([0, 2.25, 4], "2h", "15min", [0, 2.25, 4]),
        # A stray pair of fixes must not cost the steps on the collar's schedule.
        ([0, 1, 2, 3, 5, 7], "2h", None, [1, 3, 5, 7]),
        ([0, 0.25, 2.25, 4.25], "2h", "15min", [0.25, 2.25, 4.25]),
    ],
)
def test_which_fixes_are_kept(hours, interval, tolerance, kept):
    assert spans(bi.make_steps(tracks_at(hours), interval, tolerance)) == list(pairwise(kept))


def most_turns_and_steps(times, interval, tolerance, first=0, last_end=None):
    """Try every set of steps that do not overlap."""
    best = (0, 0)
    for start in range(first, len(times)):
        misses = np.abs(times - times[start] - interval)
        if misses.min() <= tolerance:
            end = misses.argmin()
            turns, steps = most_turns_and_steps(times, interval, tolerance, end, end)
            best = max(best, (turns + (start == last_end), steps + 1))
    return best


def test_no_other_choice_of_steps_keeps_more():
    rng = np.random.default_rng(1)
    for _ in range(150):
        times = np.cumsum(rng.integers(1, 14, 12))
        starts, ends = resample(times, 10, 2)
        assert (starts[1:] >= ends[:-1]).all()
        assert ends.tolist() == [np.abs(times - times[start] - 10).argmin() for start in starts]
        found = np.sum(starts[1:] == ends[:-1]), len(starts)
        assert found == most_turns_and_steps(times, 10, 2)


def test_every_fix_outside_a_step_is_counted():
    hours = [0, 0.5, 1, 2, 5.5, 9, 10, 0, 7]
    with finds("animals-without-steps", window="1h +/- 6min", animals="B", schedule="usually 7h"):
        steps = bi.make_steps(tracks_at(hours, id=list("AAAAAAABB")), "1h")
    assert steps.to_frame()["burst_"].tolist() == [1, 1, 2]
    assert steps.dropped.to_numpy().tolist() == [
        ["A", "thinned to the interval", "fix", 1],
        ["A", "in no step", "fix", 1],
        ["B", "animal has no step", "fix", 2],
    ]
    assert "3 steps of 1 animal" in repr(steps)


@pytest.mark.parametrize(
    "value",
    ["90min", "1.5H", "1h 30 mins", "01:30:00", dt.timedelta(minutes=90), np.timedelta64(90, "m")],
)
def test_durations(value):
    assert parse_duration("interval", value).total_seconds() == 5400


@pytest.mark.parametrize(
    ("interval", "tolerance", "message"),
    [
        (2, None, "interval=2 has no unit"),
        ("2", None, "has no unit"),
        ("4h", 0.5, "tolerance=0.5 has no unit"),
        ("2 months", None, "not a length of time"),
        (-HOUR, None, "not a length of time"),
        (pd.NaT, None, "not a length of time"),
        ("0h", None, "longer than 0"),
        ("4h", "4h", "must be shorter"),
        ("1h", None, "no steps. Their fixes are usually 4h apart"),
    ],
)
def test_bad_intervals_are_refused(interval, tolerance, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.make_steps(tracks_at([0, 4, 8]), interval, tolerance)


def test_a_data_frame_is_not_tracks():
    with pytest.raises(bi.BayesIssaError, match="read_tracks"):
        bi.make_steps(tracks_at([0, 1]).to_frame(), "1h")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["forest", "Forest"] * 6, "'Forest', 'forest' of 'own' are nearly alike"),
        ([f"1,{number}" for number in range(200, 212)], "decimals or thousands"),
    ],
)
def test_a_column_that_would_give_false_classes_is_refused(values, message):
    steps = bi.make_steps(tracks_at(range(13)), "1h").assign(own=values)
    with pytest.raises(bi.BayesIssaError, match=message):
        steps.filter("own != 'forest'")
