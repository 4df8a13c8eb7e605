"""Who the animals are and where their fixes lie: the right answer, or advice that leads to it."""

import ast
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.cli.main import main
from bayes_issa.data.tables.about import About
from bayes_issa.data.telemetry.recognise.table import Hints, recognise
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, projected, reasons

CASES = Path(__file__).parent / "cases"
COWS = [CASES / "per_file/cow_a.csv", CASES / "per_file/cow_b.csv"]
FIXES = clean_fixes()
ONE = FIXES[:30].drop(columns="id")
MOVEBANK = {"id": "individual-local-identifier", "lon": "location-long", "lat": "location-lat"}


def counts(source, **options):
    return bi.read_tracks(source, **options).to_frame()["id"].value_counts().to_dict()


def refusal(source, **options):
    with pytest.raises(bi.BayesIssaError) as caught:
        bi.read_tracks(source, **options)
    return str(caught.value)


def advised(source, option="id", **options):
    """Each value that the error offers for an option."""
    offers = re.findall(rf"\b{option}=('[^']+'|False)", refusal(source, **options))
    return [ast.literal_eval(offer) for offer in offers if offer != "'...'"]


def walk(seed, *, every="1h", start="2024-06-01", east=0.0, step=150, count=200):
    """A random walk in metres, whose collar is up to a minute late."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0, step, (2, count)).cumsum(axis=1)
    times = pd.date_range(start, periods=count, freq=every, tz="UTC")
    times += pd.to_timedelta(rng.integers(0, 60, count), unit="s")
    return pd.DataFrame({"id": "A", "time": times, "x": 5e5 + east + x, "y": 5e6 + y})


@pytest.mark.parametrize("id", [None, False, "file"])
def test_each_cows_file_is_an_animal(id):
    assert counts(COWS, id=id) == {"cow_a": 6, "cow_b": 6}


def test_the_advice_for_a_list_keeps_its_files_apart():
    years = [ONE, ONE.assign(timestamp=ONE["timestamp"] + pd.Timedelta("365D"))]
    years = [table.assign(serial=[1] * 15 + [2] * 15) for table in years]
    assert advised(years) == ["serial", "file"]
    assert counts(years, id="file") == {"table 1": 30, "table 2": 30}
    with finds("files-joined", files="'table 1', 'table 2'"):
        assert counts(years, id=False) == {"animal": 60}


def test_two_downloads_of_one_collar_are_not_two_animals():
    assert advised([ONE[:20], ONE]) == [False]
    with finds("files-joined"):
        assert counts([ONE[:20], ONE], id=False) == {"animal": 30}


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("animals_in_burst", {"Ada-2020": 4, "Ben-2021": 4}, {"animal": 8}),
        ("tag_reused_band", {"K101": 4, "K202": 4}, {"77": 8}),
        ("one_animal_two_collars", {"W1": 8}, {"C1": 4, "C2": 4}),
    ],
)
def test_both_answers_to_a_question_of_ids_work(name, first, second):
    path = CASES / f"{name}.csv"
    assert [counts(path, id=answer) for answer in advised(path)] == [first, second]


def test_columns_that_name_no_animals_ask_nothing():
    rng, summers = np.random.default_rng(1), ("2023-06-01", "2024-06-01")
    one = walk(1).drop(columns="id")
    one = one.assign(cover=rng.choice(["wood", "bog"], 200), period=["pre"] * 90 + ["post"] * 110)
    assert counts(one.assign(relay_id=rng.integers(1, 5, 200)), crs=32632) == {"animal": 200}
    bursts = [walk(1, start=start).assign(burst_=n) for n, start in enumerate(summers)]
    assert counts(pd.concat(bursts).drop(columns="id"), crs=32632) == {"animal": 400}
    collars = pd.concat(
        walk(collar, start=start).assign(id=collar, phase=start, pack_id=collar // 2)
        for collar in range(4)
        for start in summers
    )
    assert len(counts(collars.rename(columns={"id": "collar"}), crs=32632)) == 4


def test_sites_and_periods_are_not_animals():
    six = pd.concat(
        walk(n, start=f"202{n}-06-01", east=n // 2 * 4e4).assign(id=n, site="NMS"[n // 2])
        for n in range(6)
    ).rename(columns={"id": "collar_id"})
    assert len(counts(six, crs=32632)) == 6
    assert advised(six.rename(columns={"site": "wolf"}), crs=32632) == ["wolf", "collar_id"]
    one = pd.concat(walk(1, start=f"2024-0{n}-01").assign(period="abc"[n - 1]) for n in (1, 2, 3))
    assert counts(one.drop(columns="id"), crs=32632) == {"animal": 600}


def test_rounded_ids_are_refused():
    path = CASES / "long_ids_rounded.csv"
    assert "rounded the ids" in refusal(path, id="tag_id")
    assert [counts(path, id=answer) for answer in advised(path)] == [{"long_ids_rounded": 8}]
    assert "rounded the ids" in refusal(ONE.assign(id=300234000000000))
    for whole in ("300234063904190", "3.0023406390419e+14", "1e+05", "12E45"):
        assert counts(ONE.assign(id=whole)) == {whole: 30}


def test_a_deployment_names_its_animal():
    assert counts(CASES / "deploy_id.csv") == {"seal_1": 6}


def test_an_objects_own_column_of_ids_is_used():
    table = About(id_column="wolf").attached_to(FIXES.assign(wolf=FIXES["id"], id="pack"))
    hints = Hints(**dict.fromkeys(Hints.__annotations__))
    assert recognise(table, None, hints, "animal").fixes["id"].tolist() == FIXES["id"].tolist()


def test_an_animal_of_each_study():
    first = FIXES.rename(columns=MOVEBANK).assign(**{"study-name": "Banff"})
    second = clean_fixes(start="2020-01-01", seed=2)[:30].rename(columns=MOVEBANK)
    both = [first, second.assign(**{"study-name": "Jasper"})]
    with finds("id-in-several-studies", animals="007"):
        assert counts(both) == {"007 (Banff)": 30, "007 (Jasper)": 30, "Zoë": 30}
    assert counts(both, id="individual-local-identifier") == {"007": 60, "Zoë": 30}
    assert counts([first, first[:9].assign(**{"study-name": "A subset"})]) == {"007": 30, "Zoë": 30}


@pytest.mark.parametrize("slower", [1, 3])
def test_an_animal_called_na_is_not_lost(tmp_path, slower):
    named = pd.concat([walk(1, every=f"{slower}h", count=30).assign(id="NA"), walk(2, count=30)])
    named.to_csv(path := tmp_path / "a.csv", index=False)
    assert counts(named, crs=32632) == {"NA": 30, "A": 30}
    for id in (None, "id"):
        assert refusal(path, id=id, crs=32632).startswith("30 fixes have NA")
    named.replace({"NA": "NA_"}).to_csv(path, index=False)
    assert counts(path, crs=32632) == {"NA_": 30, "A": 30}
    named.replace({"NA": ""}).to_csv(path, index=False)
    assert advised(path, crs=32632) == ["id"]
    with finds("no-animal-id", count=30):
        assert counts(path, id="id", crs=32632) == {"A": 30}
    unworn = FIXES.assign(tag=FIXES["id"], id=FIXES["id"].mask(FIXES.index < 10))
    with finds("no-animal-id"):
        assert counts(unworn) == {"007": 20, "Zoë": 30}


def test_one_animal_under_two_spellings_is_asked_about():
    table = ONE.assign(id=["Bo"] * 15 + ["BO"] * 15)
    assert advised(table) == ["id"]
    with finds("names-alike", kind="animals"):
        assert counts(table, id="id") == {"Bo": 15, "BO": 15}


@pytest.mark.parametrize(
    "other",
    [
        {"east": 3000},
        {"east": 3000, "every": "4h", "count": 50},
        {"east": 3000, "start": "2024-06-08"},
    ],
)
def test_one_animal_is_not_in_two_places(other):
    pair = [walk(1), walk(2, **other)]
    assert "'A' is in two places" in refusal(pd.concat(pair), crs=32632, id="id")
    assert advised(pair, crs=32632) == ["file"]
    assert sorted(counts(pair, crs=32632, id="file").values()) == sorted(map(len, pair))


@pytest.mark.parametrize("start", ["2024-06-01 00:30", "2024-06-22 00:30"])
def test_two_paths_that_one_animal_could_follow_are_a_question(start):
    pair = [walk(1, step=5, count=600), walk(2, step=5, east=700, start=start, count=600)]
    assert advised(pair, crs=32632) == ["file", "id"]
    assert counts(pair, crs=32632, id="file") == {"table 1": 600, "table 2": 600}
    with finds("two-paths", animal="A"):
        assert counts(pair, crs=32632, id="id") == {"A": 1200}


@pytest.mark.parametrize("start", ["2024-06-01 00:30", "2024-06-22 00:30"])
def test_naming_the_column_does_not_join_paths_that_no_animal_could_keep_up(start):
    pair = [walk(1, count=600), walk(2, east=20_000, start=start, count=600)]
    pair = [table.rename(columns={"id": "who"}) for table in pair]
    assert advised(pair, crs=32632, id="who") == ["file"]
    assert counts(pair, crs=32632, id="file") == {"table 1": 600, "table 2": 600}


@pytest.mark.parametrize("minutes", [5, 60, 180, 240, 360])
def test_an_animal_may_commute_with_the_tide(minutes):
    roost = walk(1, every=f"{minutes}min", step=2, count=1000)
    is_low = roost.index * minutes / 60 % 12.42 < 6.2
    assert counts(roost.assign(x=roost["x"] + 3000 * is_low), crs=32632) == {"A": 1000}


def test_an_id_that_another_file_uses_again_is_a_question():
    files = [walk(1), walk(2, start="2025-06-01", east=57_000)]
    assert advised(files, crs=32632) == ["id", "file"]
    assert counts(files, crs=32632, id="id") == {"A": 400}
    with finds("id-reused", animal="A"):
        counts([table.rename(columns={"id": "who"}) for table in files], crs=32632, id="who")
    assert counts([walk(1), walk(2, start="2025-06-01")], crs=32632) == {"A": 400}
    years = pd.concat([files[0].assign(id="A_2024"), files[1].assign(id="B_2025")])
    assert advised(years.rename(columns={"id": "bird_year"}), crs=32632) == ["bird_year", False]


@pytest.mark.parametrize("name", ["habitat_name", "trip_id"])
def test_a_name_or_id_that_changes_within_an_unbroken_track_is_no_animal(name):
    one = walk(1).drop(columns="id").assign(**{name: np.repeat([*"abcd"], 50)})
    assert counts(one, crs=32632) == {"animal": 200}
    assert counts(one.assign(collar_id="C1"), crs=32632) == {"C1": 200}


def test_herd_mates_are_told_apart_by_their_schedules():
    lead = walk(1, step=500).drop(columns="id")
    mate = lead.assign(x=lead["x"] + 20, time=lead["time"] + pd.Timedelta("7min"))
    herd = pd.concat([lead.assign(cow_id=1), mate.assign(cow_id=2)]).sort_values("time")
    assert advised(herd, crs=32632) == ["cow_id", False]


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:3035"])
def test_simulated_paths_on_a_toy_landscape_are_read_back(crs, tmp_path):
    axes = {"x": np.arange(10.0, 2000, 20), "y": np.arange(1990.0, 0, -20)}
    food = xr.DataArray(np.random.default_rng(1).normal(size=(100, 100)), axes, ("y", "x"))
    land = bi.Landscape({"food": bi.Layer(food, crs=crs)})
    process = bi.Process({"food": 0.5}, step_length=bi.Gamma(1, 20), interval="2h")
    paths = process.simulate(land, start=(1000, 1000), steps=50, paths=2, time="2100-06-01", seed=1)
    paths.to_csv(tmp_path / "paths.csv", index=False)
    assert counts(paths) == counts(tmp_path / "paths.csv", crs=crs) == {"1": 51, "2": 51}


def test_herd_mates_that_part_for_two_days_show():
    lead = walk(1, count=1000, step=300)
    apart = np.where(abs(lead.index - 500) < 24, 5000, 150)
    mate = lead.assign(x=lead["x"] + apart, time=lead["time"] + pd.Timedelta("20s"))
    assert "two places" in refusal(pd.concat([lead, mate]), crs=32632)


def test_a_herd_under_one_id_is_parted_by_its_column():
    lead = walk(1, step=500)
    herd = pd.concat([lead.assign(cow="Ada"), lead.assign(cow="Bo", x=lead["x"] + 200)])
    assert advised(herd, crs=32632) == ["cow"]
    assert counts(herd, crs=32632, id="cow") == {"Ada": 200, "Bo": 200}


def test_one_animal_may_commute_err_and_wear_two_tags():
    rng, still = np.random.default_rng(1), walk(1, step=1)
    away = np.arange(200) % 2
    trips = 5000 * away * np.exp(2j * np.pi * rng.random(200))
    fast = walk(1, every="1min", step=600)
    for table in (
        walk(1, every="12h", step=1).assign(x=still["x"] + 5000 * away),
        still.assign(x=still["x"] + trips.real, y=still["y"] + trips.imag),
        fast.assign(x=fast["x"] + 5000 * (rng.random(200) < 0.05)),
        pd.concat([walk(1), walk(1, start="2024-06-01 00:01", east=20)]),
    ):
        assert counts(table, crs=32632) == {"A": len(table)}


def test_kilometres_are_not_taken_for_metres():
    path = CASES / "kilometres.csv"
    names = re.findall(r"'(. \(km\))'", refusal(path, crs=32632))
    table = pd.read_csv(path).set_axis(["id", "timestamp", *names], axis="columns")
    assert bi.read_tracks(table, crs=32632).to_frame()["x_"][0] == 650_000
    in_metres = table.rename(columns=lambda name: name.replace("(km)", "(m)"))
    assert counts(in_metres, crs=32632) == {"A": 4}


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [(5.3, 60.4, 25833), (-2, 53, 27700), (10, 50, 3035), (-100, 40, 5070), (30, -1, 32636)],
)
def test_coordinates_on_or_near_their_ground_pass_unless_in_kilometres(lon, lat, crs):
    table = projected(clean_fixes(lon=lon, lat=lat), crs).drop(columns=["lon", "lat"])
    assert counts(table, crs=crs) == {"007": 30, "Zoë": 30}
    assert "kilometres" in refusal(table.assign(x=table.x / 1000, y=table.y / 1000), crs=crs)


def test_a_system_of_another_continent_is_refused():
    table = projected(FIXES, 32611).drop(columns=["lon", "lat"])
    assert "km outside the area of EPSG:27700" in refusal(table, crs=27700)


def test_pairs_of_coordinates_that_disagree_are_asked_about():
    table = projected(FIXES, 32611)
    table["x"] += 7000
    assert advised(table, "x", x="x", y="y", crs=32611) == ["lon"]
    assert_same_fixes(table, FIXES, x="lon", y="lat")
    table["x"] = table["x"].to_numpy()[::-1]  # The degrees no longer move with these.
    xs, ys = (advised(table, axis, crs=32611) for axis in "xy")
    assert_same_fixes(table, FIXES, x=xs[0], y=ys[0])
    with finds("positions-disagree", lon="lon"):
        assert bi.read_tracks(table, x=xs[1], y=ys[1], crs=32611).to_frame()["x_"].equals(table.x)


UTM = projected(FIXES, 32611)
PLANAR = UTM.drop(columns=["lon", "lat"])


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (FIXES.assign(lon=FIXES["lat"], lat=FIXES["lon"]), {}),
        (PLANAR.assign(x=UTM["y"], y=UTM["x"]), {"crs": 32611}),
        (FIXES.rename(columns={"lon": "x", "lat": "y"}), {}),
        (FIXES.rename(columns={"lon": "x", "lat": "y"}), {"crs": 32611}),
        (PLANAR.assign(utm_zone=11), {}),
        (FIXES.assign(animal="elk"), {}),
        (FIXES.assign(LON=0.5), {"x": "Lon"}),
    ],
)
def test_the_options_that_an_error_offers_give_the_true_fixes(table, options):
    offer = r"\b(x|y|id|crs)=(?:'([\w:]+)'|(\d+)|.*?'(EPSG:\d+)')"
    offers = reversed(re.findall(offer, refusal(table, **options)))
    assert_same_fixes(table, FIXES, **options | {name: "".join(value) for name, *value in offers})


def test_zones_place_any_columns_once_their_hemisphere_is_written():
    fixes = clean_fixes(lon=-114.0)
    parts = [projected(fixes[:20], 32611), projected(fixes[20:], 32612)]
    table = pd.concat(parts).drop(columns=["lon", "lat"]).rename(columns={"x": "E", "y": "N"})
    table["utm_zone"] = ["11"] * 20 + ["12"] * 40
    assert "leave crs= out" in refusal(table, x="E", y="N", crs=32611)
    assert "'11 north'" in refusal(table, x="E", y="N")
    with finds("datum-assumed"):
        assert_same_fixes(table.assign(utm_zone=table["utm_zone"] + " north"), fixes, x="E", y="N")


def test_swapped_points_are_read_as_columns():
    points = "POINT (" + FIXES["lat"].astype(str) + " " + FIXES["lon"].astype(str) + ")"
    table = FIXES[["id", "timestamp"]]
    assert "First replace 'WKT' with two columns" in refusal(table.assign(WKT=points), crs=4326)
    assert_same_fixes(table.assign(x=FIXES["lat"], y=FIXES["lon"]), FIXES, x="y", y="x", crs=4326)


def test_a_file_of_failed_fixes_spoils_no_others():
    failed = ONE.assign(id="Cy", timestamp="2021-00-00", lon=0, lat=0)
    with finds("no-usable-fix", animals="Cy"):
        assert_same_fixes([failed, FIXES], FIXES)


def test_columns_named_as_degrees_need_no_crs():
    names = {"x": "Collar Longitude", "y": "Collar Latitude"}
    assert_same_fixes(FIXES.rename(columns={"lon": names["x"], "lat": names["y"]}), FIXES, **names)
    old = FIXES.rename(columns={"lon": "lon_nad27", "lat": "lat_nad27"})
    assert "crs=" in refusal(old, x="lon_nad27", y="lat_nad27")


@pytest.mark.parametrize(
    ("name", "animals", "first", "dropped"),
    [
        ("argos_among_gps", {"A": 4}, "03:00", {"failed fix": 1}),
        ("zero_rows_look_like_an_animal", {"animal": 6}, "00:00", {"position is 0, 0": 6}),
        ("bad_date_on_failed_fix", {"animal": 4}, "03:00", {"position is 0, 0": 1}),
        ("dbase_headers", {"C1": 4}, "03:00", {}),
    ],
)
def test_files_that_read_with_no_question(name, animals, first, dropped):
    tracks = bi.read_tracks(CASES / f"{name}.csv")
    assert tracks.to_frame()["id"].value_counts().to_dict() == animals
    assert tracks.to_frame()["t_"][0] == pd.Timestamp(f"2021-06-14 {first}Z")
    assert reasons(tracks) == dropped


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("gps:fix-type", 3, [1, 1, 0]), ("eobs:status", "A", [*"BCD"]), ("FixType", "3D", "No Fix")],
)
def test_a_failed_fix_may_hold_anything(column, good, bad):
    table = FIXES.assign(timestamp=FIXES["timestamp"].astype(str), **{column: good})
    table.loc[:2, column], table.loc[0, "lat"], table.loc[1, "timestamp"] = bad, 214.7, "2024-00-00"
    assert_same_fixes(table, FIXES[3:])
    assert reasons(bi.read_tracks(table)) == {"failed fix": 3}
    table.loc[9, "timestamp"] = "soon"
    assert "data row 10 has 'soon'" in refusal(table)


def test_a_failed_fixs_date_is_not_among_the_questions():
    table = pd.read_csv(CASES / "bad_date_on_failed_fix.csv").set_axis(
        ["Date", "Time", "x", "y"], axis=1
    )
    assert refusal(table).startswith("The coordinate system")


def test_a_failed_fix_still_settles_the_order_of_dates():
    table = ONE[:13].assign(timestamp=ONE["timestamp"].dt.strftime("%d/%m/%Y %R"))
    table.loc[12, "lon"] = np.nan
    assert_same_fixes(table, ONE[:12])


def test_argos_is_left_out_only_beside_gps():
    sensors = ["gps"] * 25 + ["argos-doppler-shift"] * 35
    table = FIXES.assign(**{"sensor-type": sensors, "argos:lc": ["Z"] * 25 + ["1"] * 35})
    assert counts(table) == {"007": 25, "Zoë": 30}
    assert reasons(bi.read_tracks(table)) == {"not a GPS fix": 5}


@pytest.fixture
def open_ended(tmp_path, monkeypatch):
    """A file that states no CRS, zone, order of dates or column of animals."""
    table = pd.concat(walk(n, east=5000 * n, count=60).assign(wolf=f"W{n}") for n in (1, 2))
    table["local_time"] = table.pop("time").dt.strftime("%d/%m/%Y %T")
    monkeypatch.chdir(tmp_path)
    table.drop(columns="id").to_csv("fixes.csv", index=False)
    return {"crs": "EPSG:32611", "tz": "-07:00", "date_order": "dmy", "id": "wolf"}


def test_all_that_is_open_is_asked_at_once(open_ended):
    message = refusal("fixes.csv")
    assert all(f"{option}=" in message for option in open_ended)
    assert counts("fixes.csv", **open_ended) == {"W1": 60, "W2": 60}
    message = refusal(FIXES.set_axis(["WolfID", "when", "e", "n"], axis="columns"))
    assert all(f" {option}=" in message for option in ("x", "y", "crs", "time", "id"))


def test_init_and_a_model_file_ask_at_once(open_ended, capsys):
    assert main(["init", "fixes.csv"]) == 1
    flags = {f"--{name.replace('_', '-')}": value for name, value in open_ended.items()}
    message = capsys.readouterr().err
    assert all(flag in message for flag in flags)
    assert main(["init", "fixes.csv", *(f"{flag}={value}" for flag, value in flags.items())]) == 0
    text = re.sub(rf"(?m)^({'|'.join(open_ended)}) = .*", "", Path("model.toml").read_text())
    Path("bare.toml").write_text(text)
    assert main(["run", "bare.toml", "--out", "results"]) == 1
    message = capsys.readouterr().err
    assert all(re.search(f"{option} ?=", message) for option in open_ended)


def test_advice_works_as_a_shell_passes_it_on(tmp_path, capsys):
    table = pd.read_csv(CASES / "animals_in_burst.csv")
    table[["day of fix", "hour of fix"]] = table.pop("timestamp").str.split(expand=True)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    command = ["inspect", str(path), "--json", "--time=day of fix"]
    for advice in (r'--time="\[.*?\]"', "--id=False"):
        assert main(command) == 1
        command += shlex.split(re.search(advice, capsys.readouterr().err)[0])
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["animals"], found["fixes"]) == (1, 8)
