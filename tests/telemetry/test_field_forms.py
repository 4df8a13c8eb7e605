"""Layouts, times and positions as people write them give the fixes of a clean table."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_issa as bi
from bayes_issa.data.tables.values import column_values
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, projected, reasons

FIXES = clean_fixes()
PLACES, TIMES = FIXES.drop(columns="timestamp"), FIXES["timestamp"].dt
LOCAL = FIXES.assign(timestamp=FIXES["timestamp"] - pd.Timedelta("7h"))
HEADER, *ROWS = FIXES.assign(dop=1.5, status="3D Fix").to_csv(index=False).splitlines()
DATE, YMD = TIMES.strftime("%F"), {"Year": TIMES.year, "Month": TIMES.month, "Day": TIMES.day}


@pytest.fixture
def file(tmp_path):
    def file(*lines):
        (path := tmp_path / "fixes.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return file


def printed(frame, **options):
    return frame.to_string(**{"index": False, "float_format": "{:.7f}".format} | options)


ALIGNED = {
    "right": printed(FIXES),
    "row numbers": printed(FIXES.rename(columns={"timestamp": "time"}), index=True),
    "left": printed(FIXES.assign(status="3D Fix"), justify="left", col_space=22),
    "title": "Fixes of two elk, Banff, in 2024\n\n" + printed(FIXES).replace("\n", "\n---\n", 1),
    "decimal commas": printed(FIXES).replace(".", ","),
    "one space": FIXES.to_csv(index=False).replace(",", " "),
    "write.table": FIXES.to_csv(index_label=False).replace(",", " "),
    "three spaces": FIXES.to_csv(index=False).replace(",", "   "),
}


@pytest.mark.parametrize("name", ALIGNED)
def test_columns_set_apart_by_spaces(file, name):
    assert_same_fixes(file(ALIGNED[name]), FIXES)


def test_a_gap_in_aligned_columns_shifts_nothing(file):
    table = FIXES.assign(dop=[np.nan, 2.0] * 30, note=["two words", ""] * 30, sats=7)
    found = bi.read_tracks(file(printed(table, na_rep=""))).to_frame()
    pd.testing.assert_frame_equal(found[["dop", "sats"]], table[["dop", "sats"]])


@pytest.mark.parametrize(
    "footer",
    ["End of report", "Total,60", "Total fixes: 60,,,,,", "Mean,,-115.5,51.6,1.5,", "(60 rows)"],
)
def test_a_footer_is_passed_over_and_named(file, footer):
    with finds("lines-as-notes", count=2):
        assert_same_fixes(file(HEADER, *ROWS, "", footer, "Source: Parks, Banff"), FIXES)


@pytest.mark.parametrize("rest", ["", ",", ",No Fix", ",,,99", ",No Fix,No Fix,,"])
def test_a_failed_fix_that_stops_short_is_counted(file, rest):
    failed = f"007,2024-03-20 10:00:00{rest}"
    path = file(HEADER, ROWS[0], failed, *ROWS[1:], failed)
    assert_same_fixes(path, FIXES)
    assert reasons(bi.read_tracks(path)) == {"no position": 2}


@pytest.mark.parametrize("rest", [",51.6,1.5,3D Fix", ",-115.5,51", ",51.6,1.5,"])
def test_a_row_that_has_lost_a_number_is_refused(file, rest):
    with pytest.raises(bi.BayesIssaError, match="cells where the header has 6"):
        bi.read_tracks(file(HEADER, *ROWS, f"007,2024-03-20 10:00:00{rest}"))


@pytest.mark.parametrize(
    "columns",
    [
        {**YMD, "Time": TIMES.strftime("%R")},
        {**YMD, "Month": TIMES.strftime("%b"), "Time": TIMES.strftime("%H%M")},
        {"Year": 24, "Julianday": TIMES.day_of_year, "Hour": TIMES.hour, "Minute": TIMES.minute},
        {**YMD, "Hour": TIMES.hour, "Minute": TIMES.minute, "FixTime": [30, 45, 120] * 20},
        {"Date": DATE, "Time": TIMES.strftime("%H%M"), "FixTime": 120},
        {"Date": DATE, "Time": TIMES.strftime("%H%M%S")},
        {"Datum": TIMES.strftime("%d.%m.%Y"), "Uhrzeit": TIMES.strftime("%X")},
        {"Date": DATE, "Time": TIMES.strftime("%H.%M.%S")},
        {"Date": TIMES.strftime("%d-%b-%y"), "Time": TIMES.strftime("%R")},
        {
            "Year": TIMES.year,
            "DateTime": (FIXES["timestamp"] - pd.Timestamp("1904")) / pd.Timedelta("1D"),
        },
    ],
)
def test_forms_of_time(file, columns):
    assert_same_fixes(file(PLACES.assign(**columns).to_csv(index=False)), FIXES)


def test_hour_24_is_the_end_of_the_day():
    table = PLACES[:2].assign(Year=2024, Month=3, Day=20, Hour=[23, 24], Minute=0)
    assert bi.read_tracks(table).to_frame()["t_"][1] == pd.Timestamp("2024-03-21", tz="UTC")
    with pytest.raises(bi.BayesIssaError, match="under 24"):
        bi.read_tracks(table.assign(Minute=30))


def test_a_file_that_stops_within_a_number_is_refused(tmp_path):
    lines = FIXES.assign(sex="f").to_csv(index=False).splitlines()
    (path := tmp_path / "fixes.csv").write_text("\n".join(lines)[:-6])
    with pytest.raises(bi.BayesIssaError, match="seems cut off"):
        bi.read_tracks(path)
    path.write_text("\n".join([*lines[:-2], *(line.removesuffix(",f") for line in lines[-2:])]))
    assert_same_fixes(path, FIXES)


def test_numbers_that_may_not_be_hours_and_minutes_are_refused():
    for clock in (TIMES.hour, TIMES.hour * 60 + TIMES.minute, TIMES.hour + 0.3):
        with pytest.raises(bi.BayesIssaError, match="not clearly times of day"):
            bi.read_tracks(PLACES.assign(Date=DATE, Time=clock))


def test_a_dash_is_a_missing_time():
    table = PLACES.assign(Date=DATE, Time=TIMES.strftime("%R"))
    table.loc[0, ["Date", "Time"]], table.loc[1, "Time"] = "-", "-"
    assert reasons(bi.read_tracks(table)) == {"no time": 2}


@pytest.mark.parametrize(
    "head",
    [
        "All times are local\nid,timestamp,lon,lat",
        "Time zone: America/Phoenix\nid,timestamp,lon,lat",
        "GMT offset,-7\nid,timestamp,lon,lat",
        "id,timestamp,lon,lat\n,MST,deg,deg",
        "id,Time (NPT),lon,lat",
        "id,DateTime Mountain,lon,lat",
    ],
)
def test_a_zone_anywhere_in_the_file_needs_tz(file, head):
    path = file(head, LOCAL.to_csv(index=False, header=False))
    with pytest.raises(bi.BayesIssaError, match="tz="):
        bi.read_tracks(path)
    assert_same_fixes(path, FIXES, tz="-07:00")


def test_a_preamble_of_utc_or_of_no_zone_asks_nothing(file):
    notes = "WEST UNIT ELK CAT 5", "Time zone: GMT+00:00", "GMT offset: 0"
    assert_same_fixes(file(*notes, HEADER, *ROWS), FIXES)


def sexagesimal(degrees):
    minutes, seconds = divmod(abs(degrees) * 3600, 60)
    return f"{minutes // 60:.0f}°{minutes % 60:02.0f}'{seconds:.5f}\""


@pytest.mark.parametrize(
    "write",
    [
        lambda degrees, side: f"{abs(degrees)} {side}",
        lambda degrees, side: f"{side}{abs(degrees)}°".replace(".", ","),
        lambda degrees, side: sexagesimal(degrees) + side,
        lambda degrees, side: f"{int(degrees)} {abs(degrees) % 1 * 60:.6f}",
    ],
)
def test_degrees_with_hemispheres_and_minutes(write):
    lon, lat = FIXES["lon"].apply(write, side="W"), FIXES["lat"].apply(write, side="N")
    assert_same_fixes(FIXES.assign(lon=lon, lat=lat), FIXES)


def test_points_as_text():
    points = "POINT (" + FIXES["lon"].astype(str) + " " + FIXES["lat"].astype(str) + ")"
    assert_same_fixes(FIXES[["id", "timestamp"]].assign(WKT=points), FIXES, crs=4326)


@pytest.mark.parametrize(
    ("ending", "sign"),
    [(ending, 1) for ending in (" (degs)", "_DEGS", " (degrees)", "_DEGREES", "_deg_start")]
    + [(ending, -1) for ending in (" (° S)", "_degS", " (degree_south)", " [S]", "..deg_S.")],
)
def test_only_a_hemisphere_in_a_header_turns_the_sign(ending, sign):
    east = FIXES.assign(lon=-FIXES["lon"])
    table = east.rename(columns={"lon": "lon (WGS)", "lat": f"lat{ending}"})
    expected = east.assign(lat=sign * east["lat"])
    assert_same_fixes(table, expected, x="lon (WGS)", y=f"lat{ending}", crs=4326)


def test_herds_are_not_read_as_hemispheres():
    for herds in ("South", ["North"] * 30 + ["South"] * 30):
        assert_same_fixes(FIXES.assign(north_south=herds), FIXES)
    europe = clean_fixes(lon=11)
    with finds("hemisphere-not-applied"):
        assert_same_fixes(europe.assign(north_south="South"), europe)
    for letters in ({"north_south": "S"}, {"N/S": ["N"] * 30 + ["S"] * 30}):
        with pytest.raises(bi.BayesIssaError, match="herds or sites"):
            bi.read_tracks(europe.assign(**letters))
    south = europe.assign(lat=-europe["lat"])
    for sides in ({"north_south": "South", "east_west": "East"}, {"N/S": "S"}, {"lat_dir": "S"}):
        assert_same_fixes(europe.assign(**sides), south)


def test_a_hemisphere_in_a_header_or_on_the_wrong_axis():
    table = FIXES.assign(lon=-FIXES["lon"])
    assert_same_fixes(table.rename(columns={"lon": "Longitude (°W)", "lat": "Latitude (N)"}), FIXES)
    with pytest.raises(bi.BayesIssaError, match="E or W"):
        bi.read_tracks(FIXES.assign(lon="51.6 N", lat="15.5 W"))


@pytest.mark.parametrize(("crs", "through"), [(32611, 32631), (3035, 3035)])
def test_a_projected_origin_is_a_failed_fix(crs, through):
    table = projected(clean_fixes(lon=10) if crs == 3035 else FIXES, crs).drop(
        columns=["lon", "lat"]
    )
    origin = pyproj.Transformer.from_crs(4326, through, always_xy=True).transform(0, 0)
    table.loc[5, ["x", "y"]] = np.round(origin)
    assert reasons(bi.read_tracks(table, crs=crs)) == {"position is 0, 0": 1}


def test_a_column_of_datums_or_codes():
    def east(table, **options):
        return bi.read_tracks(table, **options).to_frame()["x_"]

    old = FIXES.assign(Datum="NAD 27")
    assert (east(old) == east(FIXES, crs=4267)).all()
    assert (east(old) - east(FIXES)).abs().min() > 30
    assert_same_fixes(FIXES.assign(Datum=["NAD83", "WGS 84"] * 30, epsg=[32611, 32612] * 30), FIXES)
    utm = projected(FIXES, 26711).drop(columns=["lon", "lat"])
    for stated in ({"zone": "11U", "datum": "NAD27"}, {"EPSG": 26711}):
        assert bi.read_tracks(utm.assign(**stated)).crs.to_epsg() == 26711
    both = projected(FIXES, 26711).assign(Datum="NAD27")
    with pytest.raises(bi.BayesIssaError, match=r"may describe 'lon', 'lat'.*crs='EPSG:4267'"):
        east(both)
    assert (east(both, crs="EPSG:4267") == east(old)).all()
    assert (east(both, crs=26711) == both["x"]).all()
    with pytest.raises(bi.BayesIssaError, match="'Pulkovo', which is not known"):
        east(FIXES.assign(Datum="Pulkovo"))
    assert (east(FIXES.assign(Datum="Pulkovo"), crs=4284) == east(FIXES, crs=4284)).all()
    with pytest.raises(bi.BayesIssaError, match="gives the datum as 'NAD 27'"):
        east(old, crs=4326)
    with pytest.raises(bi.BayesIssaError, match="different systems"):
        east(FIXES.assign(Datum=["NAD27", "WGS84"] * 30))


@pytest.mark.parametrize("names", [("007", "7"), ("Zoë", "ZOË")])
def test_names_that_are_nearly_alike_are_pointed_out(names):
    with finds("names-alike", kind="animals"):
        tracks = bi.read_tracks([FIXES[:9].assign(id=name) for name in names])
    assert tracks.to_frame()["id"].nunique() == 2
    with finds("names-alike", kind="classes of 'cover'"):
        column_values(pd.Series(["Aa", "aa"], name="cover"))


def test_a_join_heeds_zones_and_clock_changes():
    steps = bi.make_steps(bi.read_tracks(clean_fixes(start="2024-11-03"), tz="UTC"), interval="2h")
    table = pd.DataFrame({"time (MST)": ["2024-11-03 01:30", "2024-11-03 02:00"], "snow": [1, 2]})

    def snow(**options):
        return steps.join(table, time="time (MST)", max_gap="9D", **options).to_frame()["snow"][0]

    with pytest.raises(bi.BayesIssaError, match="local times"):
        snow()
    with pytest.raises(bi.BayesIssaError, match="clock_change="):
        snow(tz="America/Denver")
    assert snow(tz="America/Denver", clock_change="later") == 1
    with finds("join-in-clock-change", count=1):
        assert snow(tz="America/Denver", clock_change="drop") == 2


def test_a_step_table_heeds_clock_changes():
    starts = ["2024-11-03 01:30", *pd.date_range("2024-12-01", periods=19).astype(str)]
    table = pd.DataFrame(
        {"step_id_": np.repeat(range(20), 2), "case_": [1, 0] * 20, "t1_": np.repeat(starts, 2)}
    )
    table.loc[[2, 3], "t1_"] = "2024-11-01"
    table.loc[[4, 5], "t1_"] = "2024-10-01"
    options = {"tz": "America/Denver"}
    with pytest.raises(bi.BayesIssaError, match="clock_change="):
        bi.read_strata(table, **options)
    later = bi.read_strata(table, clock_change="later", **options).to_frame()
    assert later["t1_"][0] == pd.Timestamp("2024-11-03 08:30Z")
    dropped = bi.read_strata(table, clock_change="drop", **options)
    assert reasons(dropped) == {"time in a clock change": 1}
