"""What collar software and GIS programs write, and the slips that people make."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_issa as bi
from bayes_issa.cli.main import main
from bayes_issa.geo.slips import likely_slip
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, projected, reasons

FIXES = clean_fixes()
UTM = projected(FIXES, 32611)
PLANAR = UTM.drop(columns=["lon", "lat"])
TIMES, LOCAL = FIXES["timestamp"].dt, (FIXES["timestamp"] - pd.Timedelta("7h")).dt
SERIAL = (FIXES["timestamp"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


@pytest.mark.parametrize("row", range(10))
def test_inspect_gives_the_known_counts(example, capsys, row):
    name, *expected = pd.read_csv(example("exports/expected.csv")).iloc[row]
    path = example(name[3:] if name.startswith("../") else f"exports/{name}")
    assert main(["inspect", str(path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [found["animals"], found["fixes"], found["first"][:16], found["last"][:16]] == expected
    known = {"fishers.csv.gz": (14_443, "10min"), "elk_gps.rda": (8, "2h")}
    if path.name in known:
        assert (sum(row["count"] for row in found["dropped"]), found["interval"]) == known[
            path.name
        ]


def test_inspect_asks_for_the_order_of_day_and_month(example, capsys):
    path = str(example("exports/lotek_2.csv"))
    assert main(["inspect", path, "--json"]) == 1
    assert "--date-order='dmy'" in capsys.readouterr().err
    assert main(["inspect", path, "--json", "--date-order", "dmy"]) == 0
    assert json.loads(capsys.readouterr().out)["first"] == "2015-12-09T17:30:38+00:00"


TIME_COLUMNS = {
    "vectronic": {
        "LMT_Date": LOCAL.strftime("%d.%m.%Y"),
        "LMT_Time": LOCAL.strftime("%X"),
        "UTC_Date": TIMES.strftime("%d.%m.%Y"),
        "UTC_Time": TIMES.strftime("%X"),
    },
    "lotek": {"Date & Time [Local]": SERIAL - 7 / 24, "Date & Time [GMT]": SERIAL.round(5)},
    "through R": {"Date...Time..GMT.": SERIAL, "DateTime": SERIAL - 7 / 24},
    "offset in the name": {"Time (UTC-07:00)": LOCAL.strftime("%F %X")},
    "excel's parts": {"Date": SERIAL // 1, "Time": SERIAL % 1},
    "readxl": {"Date": TIMES.normalize(), "Time": TIMES.strftime("1899-12-31 %X")},
    "formats": {"Date (yyyy-mm-dd)": TIMES.strftime("%F"), "Time [hh:mm]": TIMES.strftime("%R")},
    "whole date": {"date": TIMES.strftime("%F %X"), "time": TIMES.strftime("%X")},
    "parts": {part: getattr(TIMES, part) for part in ("year", "month", "day", "hour", "minute")},
}


@pytest.mark.parametrize("name", TIME_COLUMNS)
def test_columns_of_times(name):
    assert_same_fixes(FIXES.drop(columns="timestamp").assign(**TIME_COLUMNS[name]), FIXES)


def test_a_header_that_names_a_zone_is_believed():
    local = FIXES.drop(columns="timestamp").assign(LMT_Date=LOCAL.date, LMT_Time=LOCAL.time)
    with pytest.raises(bi.BayesIssaError, match="local times, whose zone is unknown"):
        bi.read_tracks(local)
    assert_same_fixes(local, FIXES, tz="-07:00")
    with finds("zone-in-header", zone="UTC"):
        assert_same_fixes(FIXES.rename(columns={"timestamp": "GMT Time"}), FIXES, tz="-07:00")
    movebank = FIXES.rename(columns={"lon": "location-long", "lat": "location-lat"})
    with pytest.raises(bi.BayesIssaError, match="Movebank writes its timestamps in UTC"):
        bi.read_tracks(movebank, tz="-07:00")


@pytest.mark.parametrize(
    ("clock", "earlier", "later"),
    [("2024-11-03 01:30", "07:30", "08:30"), ("2024-03-10 02:30", "08:30", "09:30")],
)
def test_an_option_settles_a_repeated_or_missing_hour(clock, earlier, later):
    fixes = FIXES[:2].assign(timestamp=["2024-01-01 00:00", clock])

    def read(choice):
        return bi.read_tracks(fixes, tz="America/Denver", clock_change=choice)

    with pytest.raises(bi.BayesIssaError, match="clock_change='drop'"):
        read(None)
    assert f"{read('earlier').to_frame()['t_'][1]:%R}" == earlier
    assert f"{read('later').to_frame()['t_'][1]:%R}" == later
    assert reasons(read("drop")) == {"time in a clock change": 1}


@pytest.mark.parametrize(
    "names",
    [("Longitude [°]", "Latitude [°]"), ("LONG_DD", "LAT_DD"), ("location_l", "location_1")],
)
def test_columns_of_degrees(names):
    assert_same_fixes(FIXES.set_axis(["id", "timestamp", *names], axis=1), FIXES)


def test_cut_names_that_could_be_either_way_round_are_pointed_out():
    fixes = clean_fixes(lon=10).set_axis(["id", "time", "location_l", "location_1"], axis=1)
    with finds("coordinate-names-cut-short"):
        bi.read_tracks(fixes)


def test_a_unit_in_a_header_is_converted():
    table = FIXES[["id", "timestamp"]].assign(**{"X (km)": UTM.x / 1000, "Y (km)": UTM.y / 1000})
    assert_same_fixes(table, FIXES, crs=32611)


def test_failed_fixes_are_counted_however_they_are_written():
    fixes = FIXES.assign(FixType="val. GPS-3D")
    fixes.loc[3, "FixType"] = "No Fix"
    fixes.loc[[4, 5], ["lon", "lat"]] = [[0, 0], [999, 999]]
    expected = {"failed fix": 1, "position is 0, 0": 1, "no position": 1}
    assert reasons(bi.read_tracks(fixes)) == expected


def test_a_column_of_zones_places_each_row():
    fixes = clean_fixes(lon=-114.0)
    west, east = projected(fixes[:20], 32611), projected(fixes[20:], 32612)
    both = pd.concat([west.assign(utm_zone="11U"), east.assign(utm_zone="12N")])
    with finds("datum-assumed"):
        assert_same_fixes(both.drop(columns=["lon", "lat"]), fixes)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (UTM, {"crs": 32612}, "zone 11 north: give crs='EPSG:32611'"),
        (UTM, {"crs": 32711}, "zone 11 north: give crs='EPSG:32611'"),
        (PLANAR.assign(zone="11U"), {"crs": 26912}, "column 'zone' has zone '11U'"),
        (PLANAR.assign(utm_zone=11), {}, "does not settle the hemisphere"),
        (PLANAR.assign(y=UTM.y - 2e6, utm_zone="11S"), {}, "does not settle the hemisphere"),
        (PLANAR.assign(x=UTM.y, y=UTM.x), {"crs": 32611}, "seem swapped"),
        (clean_fixes(lon=51.6, lat=10).assign(utm_zone="32U"), {}, "are swapped"),
        (clean_fixes(lon=115.5).assign(utm_zone="11U"), {}, "lost the longitude's sign"),
    ],
)
def test_a_slip_that_the_table_shows_is_refused(table, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.read_tracks(table, **options)


def test_columns_that_agree_pass():
    assert_same_fixes(UTM.assign(utm_zone="11N"), FIXES, crs=32611)
    assert_same_fixes(PLANAR.assign(zone=4), FIXES, crs=32611)


EUROPE = projected(clean_fixes(lon=10.5, lat=46), 32632)


@pytest.mark.parametrize(
    ("x", "y", "crs", "slip"),
    [
        (EUROPE.lat, EUROPE.lon, 4326, "longitude and latitude were swapped"),
        (-EUROPE.lon, EUROPE.lat, 4326, "longitudes had the other sign"),
        (EUROPE.lon, -EUROPE.lat, 4326, "latitudes had the other sign"),
        (EUROPE.x, EUROPE.y, 32633, "EPSG:32632"),
        (EUROPE.x, EUROPE.y, 32732, "EPSG:32632"),
        (EUROPE.lon + 30, EUROPE.lat + 5, 4326, None),
        (EUROPE.lon, EUROPE.lat, 4326, None),
    ],
)
def test_a_layer_shows_which_slip_was_made(x, y, crs, slip):
    tracks = bi.read_tracks(FIXES[["id", "timestamp"]].assign(x=x, y=y), crs=crs)
    fixes, layer = tracks.to_frame(), projected(EUROPE, 3035)[["x", "y"]]
    bounds = np.r_[layer.min() - 5000, layer.max() + 5000]
    found = likely_slip(fixes["x_"], fixes["y_"], tracks.crs, bounds, pyproj.CRS(3035))
    assert found is None if slip is None else slip in found
