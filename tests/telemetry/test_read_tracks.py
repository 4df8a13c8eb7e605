import dataclasses

import geopandas
import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.telemetry.overview import fix_intervals
from tests.findings import finds


def herd(n=20):
    """Two animals 14 km apart, B's fixes ten minutes after A's."""
    rng = np.random.default_rng(1)
    times = pd.date_range("2024-03-20", periods=n, freq="h")
    return pd.DataFrame(
        {
            "id": np.repeat(["A", "B"], n),
            "timestamp": times.append(times + pd.Timedelta("10min")),
            "lon": np.repeat([-115.5, -115.3], n) + rng.normal(0, 0.001, 2 * n),
            "lat": 51.6 + rng.normal(0, 0.001, 2 * n),
        }
    )


def fixes_of(source, **options):
    return bi.read_tracks(source, **options).fixes


def reasons(tracks):
    return tracks.dropped.set_index(["id", "reason"])["count"].to_dict()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["Animal ID", "DateTime", "Longitude", "LATITUDE"], {}),
        (["individual.local.identifier", "timestamp", "location_long", "location_lat"], {}),
        (["id", "t_", "x_", "y_"], {"crs": 4326}),
        (["CollarID", "time", "X", "Y"], {"crs": "EPSG:4326"}),
        (["who", "when", "e", "n"], {"id": "who", "time": "when", "x": "e", "y": "n", "crs": 4326}),
    ],
)
def test_column_names(names, options):
    renamed = herd().set_axis(names, axis="columns")
    pd.testing.assert_frame_equal(fixes_of(renamed, **options), fixes_of(herd()))


def test_every_kind_of_source_gives_the_same_tracks(tmp_path):
    fixes, expected = herd(), fixes_of(herd())
    for name, rows in fixes.groupby("id"):
        rows.drop(columns="id").to_csv(tmp_path / f"{name}.csv.gz")
    points = geopandas.points_from_xy(fixes["lon"], fixes["lat"], crs=4326)
    layer = geopandas.GeoDataFrame(fixes[["id", "timestamp"]], geometry=points)
    text = fixes["timestamp"].dt.strftime
    split = fixes.drop(columns="timestamp").assign(Date=text("%d/%m/%Y"), Time=text("%H:%M"))
    for source in (
        [tmp_path / "B.csv.gz", tmp_path / "A.csv.gz"],
        layer,
        layer.to_crs(3857).set_index("timestamp"),
        [layer[:20], layer[20:].to_crs(3857)],
        split,
        fixes.sample(frac=1, random_state=1),
    ):
        pd.testing.assert_frame_equal(fixes_of(source), expected, rtol=1e-12)
    pd.testing.assert_frame_equal(fixes_of(expected, crs=32611), expected)
    with pytest.raises(bi.BayesIssaError, match="points are in EPSG:4326"):
        bi.read_tracks(layer, crs=3857)
    with pytest.raises(bi.BayesIssaError, match="'Polygon' shapes"):
        bi.read_tracks(layer.set_geometry(layer.to_crs(3857).buffer(1)))


def test_ids_stay_text_and_other_columns_stay(tmp_path):
    herd().assign(id=np.repeat(["007", "7"], 20), x_=1.5, X=range(40)).to_csv(tmp_path / "a.csv")
    fixes = fixes_of(tmp_path / "a.csv")
    assert fixes["id"].unique().tolist() == ["007", "7"]
    assert fixes.columns.tolist() == ["id", "t_", "x_", "y_", "x_input", "X"]
    assert fixes["X"].tolist() == list(range(40))


def test_every_row_is_kept_or_counted_once():
    flags = ["manually-marked-outlier", "algorithm.marked.outlier", "manually_marked_valid"]
    fixes = herd().assign(visible="true", **dict.fromkeys(flags))
    fixes.loc[[0, 1], "lon"] = np.nan
    fixes.loc[[1, 2], "timestamp"] = pd.NaT
    fixes.loc[3, ["lon", "lat"]] = 0
    fixes.loc[4, "id"] = None
    fixes.loc[20, "visible"] = "false"
    fixes.loc[21, flags[0]] = fixes.loc[[22, 23], flags[1]] = fixes.loc[23, flags[2]] = True
    with finds("no-animal-id"):
        tracks = bi.read_tracks(pd.concat([fixes, fixes[-1:]]))
    assert reasons(tracks) == {
        ("A", "no position"): 2,
        ("A", "position is 0, 0"): 1,
        ("A", "no time"): 1,
        ("B", "marked as an outlier"): 3,
        ("(no id)", "no animal id"): 1,
        ("B", "repeated time"): 1,
    }
    assert len(tracks.to_frame()) == 41 - 9


def test_an_animal_without_a_usable_fix_is_named():
    fixes = herd()
    fixes.loc[20:, "lat"] = np.nan
    with finds("no-usable-fix", animals="B"):
        bi.read_tracks(fixes)


def test_a_repeated_time_keeps_the_fix_on_the_path_whatever_the_row_order():
    fixes = herd().assign(dop=2.0)
    strays = fixes.loc[[5, 19, 20]].assign(lon=[-115.6, -115.3, -115.5])
    twins = fixes.loc[[8, 9]].assign(dop=[np.nan, 3.0])
    both = pd.concat([fixes, strays, twins])
    for seed in range(4):
        shuffled = both.sample(frac=1, random_state=seed)
        pd.testing.assert_frame_equal(fixes_of(shuffled), fixes_of(fixes))


def test_times_without_a_clock_are_pointed_out():
    dates = herd().assign(timestamp="2024-03-20")
    with pytest.raises(bi.BayesIssaError, match=r"95% .* give time=\['timestamp'\]"):
        bi.read_tracks(dates)
    with finds("repeated-times", share=0.95):
        assert len(fixes_of(dates, time=["timestamp"])) == 2


@pytest.mark.parametrize("labels", [["Ada", "Bo"], [11, 12], [11.1, 11.2]])
@pytest.mark.parametrize("order", ["id", "timestamp"])
def test_an_unknown_id_column_never_merges_animals_in_silence(labels, order):
    fixes = herd().assign(wolf=np.repeat(labels, 20)).sort_values(order).drop(columns="id")
    with pytest.raises(bi.BayesIssaError, match="id='wolf'"):
        bi.read_tracks(fixes)
    assert fixes_of(fixes, id="wolf")["id"].nunique() == 2
    with finds("two-paths", animal="animal"):
        bi.read_tracks(fixes, id=False)

    in_turn = fixes.sort_index().assign(timestamp=pd.date_range("2024", periods=40, freq="h"))
    with pytest.raises(bi.BayesIssaError, match="id='wolf'"):
        bi.read_tracks(in_turn)
    assert fixes_of(in_turn, id=False)["id"].nunique() == 1
    with pytest.raises(bi.BayesIssaError, match="id='WolfID'"):
        bi.read_tracks(in_turn.rename(columns={"wolf": "WolfID"}))


def test_measurements_of_one_animal_are_not_taken_for_ids():
    satellites = np.random.default_rng(1).integers(4, 8, 200)
    fixes = herd(200)[:200].drop(columns="id").assign(satellites=satellites, fix_id=range(200))
    assert fixes_of(fixes)["id"].unique().tolist() == ["animal"]


def test_a_row_number_called_id_gives_way_to_the_animal():
    fixes = fixes_of(herd().rename(columns={"id": "animal"}).assign(id=range(40)))
    assert fixes["id"].unique().tolist() == ["A", "B"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.rename(columns={"lon": "x", "lat": "y"}), {}, "is unknown. Give it with crs="),
        (lambda f: f.rename(columns={"lon": "x", "lat": "y"}), {"crs": 32611}, "look like degrees"),
        (lambda f: f.assign(lon=f["lat"], lat=f["lon"]), {}, "seem swapped"),
        (lambda f: f, {"x": "lat", "y": "lon", "crs": 4326}, "cannot be a longitude"),
        (lambda f: f.assign(lon=10.5), {"x": "lat", "y": "lon"}, "x is the longitude"),
        (lambda f: f.assign(lon=6e5, lat=5e6), {}, "give their EPSG code"),
        (lambda f: f.assign(lon=6e9, lat=5e6), {"crs": 32611}, "nowhere on Earth"),
        (lambda f: f.assign(lon=np.inf, lat=5e6), {"crs": 32611}, "nowhere on Earth"),
        (lambda f: f.assign(lat=f["lat"].mask(f.index == 2, 95)), {}, "row 3 .* lat = 95"),
        (lambda f: f, {"crs": 4978}, "not a map"),
        (lambda f: f.drop(columns="lat"), {}, "No pair of coordinate columns"),
        (lambda f: f.drop(columns="timestamp"), {}, "time="),
        (lambda f: f.assign(timestamp="10:30"), {}, "no dates"),
        (lambda f: f, {"id": "idd"}, "Did you mean 'id'"),
        (lambda f: f.assign(animal="wolf"), {}, "group the rows differently"),
        (lambda f: f.assign(id=range(40)), {}, "different value on every row"),
        (lambda f: f.assign(lat=np.nan), {}, "no position: 40"),
        (lambda f: f[:0], {}, "no rows"),
        (lambda f: [], {}, "empty"),
        (lambda f: [f, f.drop(columns="lat")], {}, "In table 2"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.read_tracks(change(herd()), **options)


def test_a_misspelt_argument_is_an_error():
    with pytest.raises(TypeError, match="timezone"):
        bi.read_tracks(herd(), timezone="UTC")


def test_tracks_are_frozen():
    tracks = bi.read_tracks(herd())
    frame = tracks.to_frame()
    frame.loc[0, "x_"] = 0
    assert tracks.to_frame().loc[0, "x_"] > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        tracks.crs = None
    assert "40 fixes of 2 animals" in repr(tracks)


def test_fix_intervals():
    table = fix_intervals(bi.read_tracks(herd().loc[[0, 1, 3, 6, 10, 15, 20]])).set_index("id")
    assert table["fixes"].to_dict() == {"A": 6, "B": 1}
    assert (table.loc["A", ["q25", "median", "q75"]] / pd.Timedelta("1h")).tolist() == [2, 3, 4]
    assert table.loc["A", "last"] - table.loc["A", "first"] == pd.Timedelta("15h")
    assert pd.isna(table.loc["B", "median"])
