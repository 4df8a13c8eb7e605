import datetime as dt

import numpy as np
import pandas as pd
import pytest

from bayes_issa import BayesIssaError
from bayes_issa.data.tables.times.reader import parse_times


def parse(*values, **options):
    times = parse_times(pd.Series(values, name="when"), **options)
    assert times.dtype == "datetime64[us, UTC]"
    return times.dt.strftime("%Y-%m-%d %H:%M").fillna("gap").tolist()


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S",
        "%Y.%m.%d %H:%M:%S",
        "%Y%m%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%Y, %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%Y-%m-%d_%H-%M-%S",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S %d/%m/%Y",
        "%Y-%m-%d %H:%M:%S:000",
        "%Y-%m-%d %H:%M:%S (UTC)",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d%b%Y:%H:%M:%S",
        "%d %b %Y %H:%M:%S",
        "%d%b%Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S%p",
    ],
)
def test_spellings_round_trip(pattern):
    seconds = np.random.default_rng(1).integers(0.8e9, 1.7e9, 300)
    truth = pd.Series(pd.to_datetime(seconds, unit="s", utc=True), index=seconds).dt.as_unit("us")
    pd.testing.assert_series_equal(parse_times(truth.dt.strftime(pattern)), truth)


def test_one_late_date_decides_the_order():
    early = ["1/2/2024 3:00"] * 200
    assert parse(*early, "13/2/2024 3:00")[0] == "2024-02-01 03:00"
    assert parse(*early, "2/13/2024 3:00")[0] == "2024-01-02 03:00"


def test_an_undecidable_order_is_asked_for():
    with pytest.raises(BayesIssaError, match=r"date_order='dmy' .*2015-12-09.* date_order='mdy'"):
        parse("09.12.2015 17:30")
    assert parse("09.12.2015 17:30", date_order="mdy") == ["2015-09-12 17:30"]
    with pytest.raises(BayesIssaError, match="date_order='ymd'"):
        parse("25/03/04 17:30")


def test_offsets_and_zones():
    stated = ["2024-03-01 12:00+05:30", "2024-03-01 12:00-0330", "2024-03-01 12:00Z"]
    expected = ["2024-03-01 06:30", "2024-03-01 15:30", "2024-03-01 12:00"]
    assert parse(*stated) == parse(*stated, tz="Asia/Tokyo") == expected
    assert parse(*stated, "2024-03-01 12:00", tz="UTC-7") == [*expected, "2024-03-01 19:00"]
    local = ["2024-01-15 12:00", "2024-07-15 12:00"]
    expected = ["2024-01-15 19:00", "2024-07-15 18:00"]
    assert parse(*local, tz="America/Edmonton") == expected
    assert parse(*map(dt.datetime.fromisoformat, local), tz="America/Edmonton") == expected
    assert parse(pd.Timestamp(local[0], tz="America/Edmonton")) == expected[:1]


def test_numbers_are_excel_days_unix_times_or_digits():
    for number in (
        45376.75,
        1711389600,
        1711389600000,
        20240325180000,
        202403251800,
        "25/3/2024 1800",
    ):
        assert parse(number, np.nan) == ["2024-03-25 18:00", "gap"]
    assert parse(45376.75, tz="-07:00") == ["2024-03-26 01:00"]


@pytest.mark.parametrize(
    "value",
    [1711389600, "2024-03-25T18:00Z", "25/3/2024 18:00 UTC", pd.Timestamp("2024-03-25 18:00Z")],
)
def test_a_zone_that_contradicts_a_mark_of_utc_is_refused(value):
    with pytest.raises(BayesIssaError, match="marked as UTC"):
        parse(value, tz="-07:00")
    assert parse(value) == ["2024-03-25 18:00"]
    assert parse(value, tz="Europe/London") == ["2024-03-25 18:00"]


def test_two_digit_years_are_last_unless_the_dates_speak_against_it():
    assert parse("13-Mar-24") == parse("13. März 24") == ["2024-03-13 00:00"]
    assert parse("13/03/24", "14/03/24", "20/03/24")[2] == "2024-03-20 00:00"
    for dates in (["24-Mar-13", "24-Mar-14"], ["24/03/13", "24/03/14", "24/03/15"]):
        with pytest.raises(BayesIssaError, match="date_order='ymd'"):
            parse(*dates)


def test_a_zone_without_letters_of_its_own_settles_an_abbreviation():
    for tz in ("Asia/Kathmandu", "+05:45"):
        assert parse("2024-03-25 06:00 NPT", "-", tz=tz) == ["2024-03-25 00:15", "gap"]
    with pytest.raises(BayesIssaError, match="full name"):
        parse("2024-01-25 06:00 MST", "2024-07-25 06:00 MDT", tz="-07:00")


def test_a_zones_abbreviations_settle_its_repeated_hour():
    times = parse("2024-11-03 01:30 MST", "2024-11-03 01:30 MDT", tz="America/Denver")
    assert times == ["2024-11-03 08:30", "2024-11-03 07:30"]


@pytest.mark.parametrize("every", ["1h", "20min"])
def test_the_order_of_rows_settles_the_repeated_hour(every):
    truth = pd.Series(pd.date_range("2023-10-28", "2024-10-29", freq=every, tz="UTC", unit="us"))
    clock = truth.dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    for rows in (slice(None), slice(None, None, -1)):
        pd.testing.assert_series_equal(parse_times(clock[rows], tz="Europe/Berlin"), truth[rows])
    with pytest.raises(BayesIssaError, match="order of rows does not settle"):
        parse_times(clock.sample(frac=1, random_state=1), tz="Europe/Berlin")


@pytest.mark.parametrize("clocks", [["02:00"], ["02:00", "02:00", "02:30", "02:30"]])
def test_an_order_that_fits_two_readings_or_none_settles_nothing(clocks):
    with pytest.raises(BayesIssaError, match="order of rows does not settle"):
        parse(*(f"2024-10-27 {each}" for each in ("00:00", *clocks, "04:00")), tz="Europe/Berlin")


def test_gaps_and_midnights_without_a_clock():
    assert parse("2024-03-25", None, "NA", "2024-03-25 01:00") == [
        *("2024-03-25 00:00", "gap", "gap", "2024-03-25 01:00")
    ]
    assert parse("3/25/2024", None, "3/25/2024 24:00") == [
        *("2024-03-25 00:00", "gap", "2024-03-26 00:00")
    ]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["2024-03-25 10:00", "soon"], {}, "data row 2 has 'soon'"),
        (["2024-02-30 10:00"], {}, "2024-02-30"),
        (["2024-03-25 25:00"], {}, "25:00"),
        (["2024-03-25 14:00 PM"], {}, "14:00 PM"),
        (["2024-03-25 10:00 CST"], {}, "CST"),
        (["13/1/2024", "1/13/2024"], {}, "not all in one order"),
        (["13/1/2024"], {"date_order": "mdy"}, "does not fit"),
        (["13/1/2024"], {"date_order": "day"}, "is not known"),
        ([45000.5, 12], {}, "numbers from 12.0 to 45000.5"),
        (["2024-03-25 10:00+02:00", "2024-03-25 11:00"], {}, "tz="),
        (["2024-03-25 10:00"], {"tz": "Mars/Olympus"}, "not a known time zone"),
        (["2024-03-25 10:00"], {"tz": -7}, "not a known time zone"),
        (["2024-03-31 02:30"], {"tz": "Europe/Berlin"}, "skip or repeat"),
        (["2024-10-27 02:30"], {"tz": "Europe/Berlin"}, "skip or repeat"),
    ],
)
def test_bad_times_are_refused(values, options, message):
    with pytest.raises(BayesIssaError, match=message):
        parse(*values, **options)
