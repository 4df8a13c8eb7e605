"""Fixes as R's packages, a GIS and a handheld GPS save them."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.tables.reader import read_table
from tests.findings import finds
from tests.tables.test_r_data import ints, pairs, reals, save, texts, tibble, vector
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, reasons

SAVED = Path(__file__).parent / "saved"
HOURS = pd.date_range("2021-06-14 03:00", periods=4, freq="h", tz="UTC").tolist()
FOUR = pd.DataFrame(
    {"id": "A", "time": HOURS, "lon": [11, 11.004, 11.006, 11.01], "lat": 46 + np.arange(4) / 500}
)
GPX = (SAVED / "track.gpx").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "crs", "assumed"),
    [
        ("local_midnight_and_clock.rds", 32632, True),
        ("itime.rds", 32632, True),
        ("table_beside_raster.RData", 32632, False),
        ("table_beside_raster.RData/fixes", 32632, False),
        ("posixlt_time.rds", 32632, False),
        ("posixlt_spare_column.rds", 32632, False),
        ("ltraj.rds", 32632, False),
        ("ltraj.rds", None, False),
        ("sp_points.rds", 32632, False),
        ("sp_points.rds", None, False),
        ("move2_attributes.rds", None, False),
    ],
)
def test_objects_that_r_saved(name, crs, assumed):
    tracks = bi.read_tracks(SAVED / name, crs=crs)
    fixes = tracks.to_frame()
    assert fixes["id"].tolist() == [*"AAAABBBB"]
    assert fixes["t_"].tolist() == HOURS * 2
    assert (fixes["x_"] - 650_000).tolist() == [0, 120, 180, 400, 5000, 5090, 5300, 5320]
    assert (fixes["y_"] - 5_096_000).tolist() == [0, 40, 200, 230, 900, 1100, 1150, 1400]
    assert tracks.crs.to_epsg() == 32632
    assert tracks.zone_assumed is assumed


def test_a_posixlt_is_a_clock_in_its_zone_or_in_none(tmp_path):
    def read(zone):
        fields = {"sec": [0], "min": [30], "hour": [2, 2, None], "mday": [27], "mon": [9]}
        fields |= {"year": [124], "isdst": [1, 0, -1]}
        own = {"names": texts(*fields), "tzone": texts(zone, "CET", "CEST")}
        column = vector(19, [*map(reals, fields.values())], ["POSIXlt", "POSIXt"], **own)
        times = read_table(save(tmp_path / "a.rds", tibble(3, t=column)))["t"]
        return times.dt.strftime("%F %R%z").fillna("gap").tolist()

    assert read("Europe/Berlin") == ["2024-10-27 02:30+0200", "2024-10-27 02:30+0100", "gap"]
    assert read("") == ["2024-10-27 02:30", "2024-10-27 02:30", "gap"]


def s4(kind, **slots):
    return ints(25 | 256 | 512) + pairs(slots | {"class": texts(kind)})


def move_stack():
    return s4(
        "MoveStack",
        coords=reals([*FOUR["lon"], *FOUR["lat"]], dim=ints(13, 2, 4, 2)),
        dataUnUsedRecords=tibble(0),
        data=tibble(4, id=reals(range(4))),
        proj4string=s4("CRS", projargs=texts("+proj=longlat +datum=WGS84")),
        timestamps=reals([hour.timestamp() for hour in HOURS], "POSIXct", "POSIXt"),
        trackId=vector(13, [*map(ints, (1, 1, 2, 2))], ["factor"], levels=texts("A", "B")),
    )


def test_a_stack_of_tracks_keeps_its_animals_apart(tmp_path):
    assert_same_fixes(save(tmp_path / "a.rds", move_stack()), FOUR.assign(id=[*"AABB"]))


def test_a_workspace_gives_its_data_frames_and_other_objects_by_name(tmp_path):
    broken = tibble(1, a=vector(19, [reals([1])], names=texts("b")))
    objects = {"stack": move_stack(), "broken": broken, "plain": tibble(1, a=reals([7]))}
    path = save(tmp_path / "a.RData", pairs(objects))
    with finds("part-passed-over", why="broken' could not be read"):
        assert read_table(path)["a"].tolist() == [7]
    assert read_table(path / "plain")["a"].tolist() == [7]
    assert_same_fixes(path / "stack", FOUR.assign(id=[*"AABB"]))


@pytest.mark.parametrize("name", ["points.geojson", "track.gpx"])
def test_geojson_and_gpx(name):
    assert_same_fixes(SAVED / name, FOUR)
    assert not bi.read_tracks(SAVED / name).zone_assumed


def test_geojson_as_gdal_writes_it_in_a_projection(tmp_path):
    fixes = clean_fixes()
    points = geopandas.points_from_xy(fixes["lon"], fixes["lat"], crs=4326)
    layer = geopandas.GeoDataFrame(fixes[["id", "timestamp"]], geometry=points)
    for crs in (4326, 32611):
        layer.to_crs(crs).to_file(tmp_path / f"{crs}.geojson")
        assert_same_fixes(tmp_path / f"{crs}.geojson", fixes)


def test_a_feature_with_no_point_is_counted_and_other_json_is_named(tmp_path):
    content = json.loads((SAVED / "points.geojson").read_bytes())
    content["features"][0]["geometry"] = None
    (path := tmp_path / "a.json").write_bytes(json.dumps(content, indent=2).encode("utf-8-sig"))
    assert reasons(bi.read_tracks(path)) == {"no position": 1}
    path.write_bytes(FOUR.drop(columns="time").to_json(orient="records").encode())
    with pytest.raises(bi.BayesIssaError, match="is JSON, but not a GeoJSON"):
        bi.read_tracks(path)


def test_each_gpx_track_is_an_animal_and_waypoints_are_apart(tmp_path):
    track = GPX[GPX.index("<trk>") : GPX.index("</gpx>")]
    second = track.replace(">A<", ">007<").replace("Z</time>", "</time>")
    waypoint = '<wpt lat="46" lon="11"><time>2021-06-01T00:00:00Z</time></wpt>'
    (path := tmp_path / "a.gpx").write_bytes(GPX.replace(track, waypoint + track + second).encode())
    with finds("part-passed-over", why="a.gpx/waypoints"):
        assert_same_fixes(path, pd.concat([FOUR, FOUR.assign(id="007")]))
    assert not bi.read_tracks(path / "tracks").zone_assumed
    assert len(bi.read_tracks(path / "waypoints").to_frame()) == 1
