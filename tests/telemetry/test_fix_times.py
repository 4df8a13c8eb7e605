"""Times whose zone, date or clock is not what it seems."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, reasons

SAVED = Path(__file__).parent / "saved"
FIXES = clean_fixes()
PLACES, UTC = FIXES.drop(columns="timestamp"), FIXES["timestamp"]
DATE, CLOCK = UTC.dt.strftime("%F"), UTC.dt.strftime("%X")
MOVEBANK = FIXES.rename(columns={"lon": "location-long", "lat": "location-lat"})
ROLLOVER = pd.Timedelta(days=7 * 1024)


def times_of(source, **options):
    return bi.read_tracks(source, **options).to_frame()["t_"].dt.tz_localize(None).tolist()


def hourly(first, count=4):
    return pd.date_range(first, periods=count, freq="h").tolist()


def refused(source, message, **options):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.read_tracks(source, **options)


@pytest.mark.parametrize(
    ("table", "assumed"),
    [
        (FIXES, True),
        (PLACES.assign(date=DATE, time=CLOCK), True),
        (PLACES.assign(time=(UTC - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")), True),
        (PLACES.assign(date=DATE + "T00:00:00Z", time="1899-12-31T" + CLOCK + "Z"), True),
        (FIXES.assign(offset=0), True),
        (FIXES.assign(timezone="UTC"), False),
        (PLACES.assign(time=UTC.dt.strftime("%FT%XZ")), False),
        (PLACES.assign(time=UTC.dt.strftime("%Y%m%dT%H%M%SZ")), False),
        (PLACES.assign(time=UTC.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")), False),
        (PLACES.assign(time=UTC.astype("int64") // 10**6), False),
        (PLACES.assign(GMT_date=DATE, GMT_time=CLOCK), False),
        (MOVEBANK, False),
        (MOVEBANK.rename(columns=lambda name: name.replace("-", ".")), False),
        (FIXES.rename(columns={"id": "individual_local_identifier"}), False),
    ],
)
def test_utc_is_assumed_only_if_nothing_states_a_zone(table, assumed):
    assert times_of(table) == UTC.tolist()
    assert bi.read_tracks(table).zone_assumed is assumed
    assert not bi.read_tracks(table, tz="UTC").zone_assumed


@pytest.mark.parametrize(
    ("note", "assumed"), [("All times are in UTC", False), ("Made 2024-05-01 10:00 UTC", True)]
)
def test_a_note_may_state_utc(tmp_path, note, assumed):
    (tmp_path / "a.csv").write_bytes(f"{note}\n{FIXES.to_csv(index=False)}".encode())
    assert bi.read_tracks(tmp_path / "a.csv").zone_assumed is assumed


def test_movebank_in_another_zone_is_a_question():
    refused(MOVEBANK, "Give tz='UTC'.*'timestamp_local'.*'timestamp_utc'", tz="-07:00")
    converted = MOVEBANK.assign(timestamp=UTC - pd.Timedelta("7h"))
    local = converted.rename(columns={"timestamp": "timestamp_local"})
    assert_same_fixes(local, FIXES, tz="-07:00")
    with finds("zone-in-header", zone="UTC"):
        assert_same_fixes(MOVEBANK.rename(columns={"timestamp": "timestamp_utc"}), FIXES, tz="-7")


def test_an_offset_in_words_is_read():
    assert times_of(SAVED / "zone_in_words.csv", time="gmtneg5") == hourly("2021-06-14 08:00")
    names = {"datetime_utc_minus_5": -5, "datetime_UTCplus2": 2, "time_utc_plus_5_30": 5.5}
    for name, hours in (names | {"UTC_Time_1": 0, "LocDate": 0}).items():
        table = PLACES.assign(**{name: UTC + pd.Timedelta(hours=hours)})
        assert_same_fixes(table, FIXES, time=None if hours else name)


@pytest.mark.parametrize("name", ["Ortszeit", "timestamp_loc", "heure_locale", "time GMT+5.5"])
def test_a_local_name_asks_for_the_zone(name):
    table = PLACES.assign(**{name: UTC + pd.Timedelta("330min")})
    refused(table, "tz=", time=name)
    assert_same_fixes(table, FIXES, time=name, tz="+05:30")


def test_a_column_of_offsets_asks_for_the_zone():
    refused(SAVED / "offset_column_gmt.csv", "'GMT' gives the zone as '-3'.*tz=")
    assert times_of(SAVED / "offset_column_gmt.csv", tz="-03:00") == hourly("2021-06-14 06:00")
    for column in ({"offset": -3}, {"tz_offset": "-03:00"}, {"UTC offset minutes": -180}):
        refused(FIXES.assign(**column), "gives the zone")
    for column in ({"offset": np.arange(60)}, {"offset": 0.13}, {"GMT": CLOCK}, {"zone": 11}):
        assert_same_fixes(FIXES.assign(**column), FIXES)


@pytest.mark.parametrize(
    "zones", [("MST", "MDT"), (-7, -6), ("Mountain Standard Time", "Mountain Daylight Time")]
)
def test_tz_must_cover_the_zones_of_all_rows(zones):
    fixes = clean_fixes(start="2024-03-09")
    local = fixes["timestamp"].dt.tz_localize("UTC").dt.tz_convert("America/Denver")
    in_summer = local.dt.strftime("%Z") == "MDT"
    table = fixes.assign(timestamp=local.dt.tz_localize(None), tz=np.take(zones, in_summer))
    refused(table, "does not cover", tz="-07:00")
    assert_same_fixes(table, fixes, tz="America/Denver")
    assert_same_fixes(table.assign(timestamp=local.astype(str)), fixes)
    assert_same_fixes(table.assign(timestamp=fixes["timestamp"]), fixes, tz="UTC")


def test_a_column_of_am_and_pm_by_any_name_is_a_question():
    table = PLACES.assign(date=DATE, time=UTC.dt.strftime("%I:%M"), half=UTC.dt.strftime("%p"))
    refused(table, "rename it to 'AMPM'")
    assert_same_fixes(table.rename(columns={"half": "AMPM"}), FIXES)
    assert_same_fixes(table.assign(time=CLOCK), FIXES)


@pytest.mark.parametrize("name", ["clock_with_todays_date.csv", "clock_with_1899_date_us.csv"])
@pytest.mark.parametrize("time", [None, "time", ["date", "time"]])
def test_a_filler_date_gives_way_to_the_column_of_dates(name, time):
    expected = pd.date_range("2021-06-14 06:00:03", "2021-06-16 18:00:38", periods=6)
    assert times_of(SAVED / name, time=time) == expected.tolist()


@pytest.mark.parametrize(
    "clock",
    [
        pd.to_datetime("1970-01-01 " + CLOCK),
        ("12/30/1899 " + UTC.dt.strftime("%I:%M:%S %p")).str.replace(" 12:00:00 AM", ""),
        ("1899-12-30 " + CLOCK).replace("1899-12-30 00:00:00", "00:00:00"),
        "2024-03-14 " + CLOCK,
        45601 + pd.to_timedelta(CLOCK) / pd.Timedelta("1D"),
    ],
)
def test_filler_dates_of_other_programs(clock):
    assert_same_fixes(PLACES.assign(date=DATE, time=clock), FIXES)


def test_a_date_of_something_else_does_not_replace_true_ones():
    assert_same_fixes(PLACES.assign(time=UTC, date="2023-01-15"), FIXES)
    assert_same_fixes(PLACES.assign(time=UTC, date=DATE.mask(DATE.index == 3, "2024-08-01")), FIXES)
    one_day = FIXES[:10].assign(date=(UTC - pd.Timedelta("7h")).dt.strftime("%F"))
    assert_same_fixes(one_day, FIXES[:10])
    dotted = PLACES[:3].assign(date="2024-03-12", time=["10.11.12", "11.11.12", "12.11.12"])
    assert times_of(dotted) == hourly("2024-03-12 10:11:12", 3)


def test_two_dates_that_may_each_be_right_are_a_question():
    table = PLACES[:10].assign(date="2024-05-01", time=UTC)
    refused(table, r"time=\['date', 'time'\].*time=\['time'\]")
    assert times_of(table, time=["time"]) == UTC[:10].tolist()
    assert times_of(table, time=["date", "time"]) == (UTC[:10] + pd.Timedelta("50D")).tolist()


def test_local_midnights_written_in_utc_need_their_zone():
    local = UTC.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    midnights = local.dt.normalize().dt.tz_convert("UTC")
    table = PLACES.assign(date=midnights, time=local.dt.strftime("%X"))
    refused(table, "local midnights.*tz='Europe/Berlin'")
    refused(table, "write them with no time of day", tz="UTC")
    assert_same_fixes(table, FIXES, tz="Europe/Berlin")
    daily = FIXES[4::12]
    assert_same_fixes(daily.rename(columns={"timestamp": "date"}).assign(time=CLOCK), daily)


def test_a_stray_clock_is_counted_and_many_are_refused():
    assert times_of(SAVED / "one_bad_clock.csv") == hourly("2021-06-14 03:00")
    assert reasons(bi.read_tracks(SAVED / "one_bad_clock.csv")) == {"no time": 1}
    table = PLACES.assign(date=DATE, time=CLOCK.mask(CLOCK.index < 3, "2.06"))
    refused(table, r"data row 1 has '2.06' \(3 such rows")


def test_times_that_a_spreadsheet_cut_short_are_named_as_such():
    refused(SAVED / "excel_minutes_only.csv", "spreadsheet has cut the times to minutes")
    refused(PLACES.assign(date=DATE, time=UTC.dt.strftime("%M:%S.0")), "spreadsheet has cut")


def test_a_rollover_of_weeks_is_undone():
    with finds("week-rollover", cells="data row 3 "):
        assert times_of(SAVED / "week_rollover.csv") == hourly("2019-04-06 22:00")
    for rows, sign in ((range(20, 30), -1), ([3, 7], -1), (range(20, 30), 1)):
        table = FIXES.assign(timestamp=UTC.mask(UTC.index.isin(rows), UTC + sign * ROLLOVER))
        with finds("week-rollover"):
            assert_same_fixes(table, FIXES)
    refused(FIXES.assign(timestamp=UTC.mask(UTC.index >= 20, UTC - ROLLOVER)), "7,168 days")


def test_a_name_used_again_after_twenty_years_is_no_rollover():
    for shift in (ROLLOVER, ROLLOVER + pd.Timedelta("100D")):
        table = FIXES.assign(id="F1", timestamp=UTC.mask(UTC.index < 30, UTC - shift))
        assert times_of(table) == times_of(table[::-1]) == table["timestamp"].tolist()


@pytest.mark.parametrize("day", ["1899-12-30", "1900-01-01", "1970-01-01", "1980-01-06"])
def test_a_stray_filler_is_a_missing_time(day):
    table = FIXES.assign(timestamp=UTC.mask(UTC.index < 2, pd.Timestamp(day)))
    assert_same_fixes(table, FIXES[2:])
    assert reasons(bi.read_tracks(table)) == {"no time": 2}


@pytest.mark.parametrize("start", ["1900-01-01", "1904-01-01", "1970-01-01", "2165-03-01"])
def test_impossible_dates_pass_only_if_they_are_meant(start):
    table = clean_fixes(10, start)
    refused(table, r"no likely date of a fix.*time=\['...'\]")
    assert times_of(table, time=["timestamp"]) == table["timestamp"].tolist()


@pytest.mark.parametrize("start", ["1962-05-01", "1970-01-01", "1980-01-06", "1999-08-21"])
def test_old_and_simulated_tracks_pass(start):
    table = clean_fixes(start=start)
    assert times_of(table) == table["timestamp"].tolist()
    both = pd.concat([table.assign(id="old " + table["id"]), FIXES])
    assert len(times_of(both)) == 120


def test_an_assumed_zone_is_still_assumed_in_a_copy(tmp_path):
    times = ["2021-06-14 03:00", "2021-06-14 05:00"]
    table = pd.DataFrame({"time": times, "lon": [-115.5, -115.6], "lat": 51.6})
    tracks = bi.read_tracks(table)
    tracks.to_frame().to_csv(tmp_path / "a.csv", index=False)
    for copy in (tracks.to_frame(), tmp_path / "a.csv"):
        again = bi.read_tracks(copy, crs=tracks.crs)
        assert again.zone_assumed
        pd.testing.assert_frame_equal(again.to_frame(), tracks.to_frame())
        local = bi.read_tracks(copy, crs=tracks.crs, tz="America/Edmonton").to_frame()
        assert local["t_"][0] == pd.Timestamp("2021-06-14 09:00Z")
        assert "tz_" not in local
