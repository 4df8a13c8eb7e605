"""Tables in which a further column changes what an id, a time or a position means."""

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.telemetry.deployments import read_deployments
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, reasons

FIXES = clean_fixes()
PLACES, TIMES = FIXES.drop(columns="timestamp"), FIXES["timestamp"].dt
DATE, LOCAL = TIMES.strftime("%F"), (FIXES["timestamp"] - pd.Timedelta("7h")).dt


@pytest.mark.parametrize("name", ["Elk_ID", "Name"])
def test_a_reused_collar_is_not_one_animal(name):
    table = FIXES.rename(columns={"id": name})
    with pytest.raises(bi.BayesIssaError, match=f"id='{name}'"):
        bi.read_tracks(table.assign(CollarID=5))
    assert_same_fixes(table.assign(CollarID=FIXES["id"], Fix_ID=range(60)), FIXES)


def test_the_time_of_day_is_joined_or_asked_for():
    assert_same_fixes(PLACES.assign(Date=DATE, Hour=TIMES.hour, Minute=TIMES.minute), FIXES)
    halves = PLACES.assign(Date=DATE, Time=TIMES.strftime("%I:%M"), AMPM=TIMES.strftime("%p"))
    assert_same_fixes(halves, FIXES)
    assert_same_fixes(halves.assign(Time=TIMES.strftime("%R")), FIXES)
    table = PLACES.assign(Date=DATE, Time_of_fix=TIMES.strftime("%R"))
    with pytest.raises(bi.BayesIssaError, match="'Time_of_fix' may hold"):
        bi.read_tracks(table)
    assert_same_fixes(table, FIXES, time=["Date", "Time_of_fix"])


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"Date (MST)": LOCAL.strftime("%F"), "Time": LOCAL.strftime("%R")}, None),
        ({"Local Date": LOCAL.strftime("%F"), "Time": LOCAL.strftime("%R")}, None),
        ({"timestamp": LOCAL.strftime("%F %R"), "timezone": "MST"}, None),
        *(
            ({name: LOCAL.strftime("%F %R")}, name)
            for name in ("Date.Time..GMT.07.00", "time_AEDT", "DateTime_NZDT")
        ),
    ],
)
def test_a_stated_zone_needs_tz(columns, time):
    with pytest.raises(bi.BayesIssaError, match="tz="):
        bi.read_tracks(PLACES.assign(**columns), time=time)
    assert_same_fixes(PLACES.assign(**columns), FIXES, time=time, tz="-07:00")


def test_a_date_named_utc_is_not_shifted():
    table = PLACES.assign(UTC_Date=DATE, Time=TIMES.strftime("%R"))
    with finds("zone-in-header", zone="UTC"):
        assert_same_fixes(table, FIXES, tz="-07:00")


def test_hemispheres_sign_the_degrees():
    south = clean_fixes(lat=-30)
    letters = {"E/W": "W", "N/S": "S"}
    assert_same_fixes(south.assign(lon=-south.lon, lat=-south.lat, **letters), south)
    assert_same_fixes(south.assign(**letters), south)
    with pytest.raises(bi.BayesIssaError, match="must hold N or S"):
        bi.read_tracks(south.assign(**{"N/S": "N"}))


def test_deployments_with_times_and_a_blank_row():
    table = pd.DataFrame(
        {
            "id": "A",
            "start_date": ["1970-01-02", "1970-01-04", None],
            "start_time": ["01:00", None, None],
            "end_date": ["1970-01-03", None, None],
            "end_time": ["12:00", None, None],
        }
    )
    fixes = bi.read_tracks(FIXES[:30].assign(id="A")).to_frame()
    with finds("undated-deployment"):
        periods, _ = read_deployments(table, fixes, None, None)
    assert (periods["A"] / 3600).tolist() == [[25, 60], [72, np.inf]]


@pytest.mark.parametrize("name", ["Fix Status", "Status"])
def test_failed_fixes_with_a_position(name):
    status = ["GPS Timeout", "Not enough satellites", *["3D Fix"] * 58]
    assert reasons(bi.read_tracks(FIXES.assign(**{name: status}))) == {"failed fix": 2}
