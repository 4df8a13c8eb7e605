"""``init``, on a walker whose selection is known and on rasters as they come."""

import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from scipy import ndimage

import bayes_issa as bi
from bayes_issa.cli.commands.init import command as init_command
from bayes_issa.cli.commands.init.classes import choose_classes
from bayes_issa.cli.commands.init.draft import Draft, name_layers
from bayes_issa.cli.model_file.inputs import load_strata
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from tests.habitat.rasters import NORTH, WEST, write_raster
from tests.habitat.test_as_they_come import write_aux
from tests.habitat.test_conventions import SAMPLES

SIDE, CRS, SLOPE = 100, ("--crs", "EPSG:32633"), 0.8


def field(seed, width=1.5):
    cells = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), width)
    return (cells / cells.std()).astype("float32")


FOOD = field(1)
COVER = np.array([41, 11, 82], "uint8")[np.stack([field(2), field(3) - 1, field(4)]).argmax(0)]


@pytest.fixture(scope="module")
def fixes():
    """Two animals that choose among 50 steps by food, every hour give or take 2 minutes."""
    rng, rows = np.random.default_rng(1), []
    for animal in "ab":
        place = np.array([50.0, 50.0])
        for hour in range(300):
            ends = place + rng.normal(0, 3, (50, 2))
            ends = ends[(np.abs(ends - 50) < 25).all(axis=1)]
            weights = np.exp(SLOPE * FOOD[*ends.astype(int).T].astype(float))
            place = ends[rng.choice(len(ends), p=weights / weights.sum())]
            late = pd.Timedelta(hours=hour, seconds=int(rng.integers(-120, 120)))
            x, y = WEST + 30 * place[1], NORTH - 30 * place[0]
            rows.append((animal, pd.Timestamp("2024-06-01") + late, x, y))
    return pd.DataFrame(rows, columns=["id", "time", "x", "y"])


@pytest.fixture
def init(fixes, command, tmp_path, monkeypatch):
    """Run init in a folder with the tracks, and give the file's tables and all that was said."""
    monkeypatch.chdir(tmp_path)
    fixes.to_csv("my fixes.csv", index=False)
    write_raster("food.tif", FOOD)

    def run(*rasters):
        status, out, messages = command("init", "my fixes.csv", *rasters, *CRS)
        assert status == 0, messages
        return tomllib.loads(Path("model.toml").read_text("utf-8")), out + messages

    return run


def test_the_file_runs_from_another_folder_and_finds_the_selection(init, command):
    write_raster("Land cover.tif", COVER)
    arguments = "my fixes.csv", "*.tif", *CRS, "--out", "a study/first.toml"
    assert command("init", *arguments)[0] == 0
    path = Path("a study/first.toml")
    text = path.read_text("utf-8")
    # Steps are up to 4 minutes off, and 5 is the first round number that keeps them.
    assert tomllib.loads(text)["tracks"] == {
        "path": "../my fixes.csv",
        "crs": "EPSG:32633",
        "interval": "1h",
        "tolerance": "5min",
        "clean": {},
    }
    quick = text.replace("# method", "method") + "draws = 8\nresolution = 150\n"
    path.write_text(quick, "utf-8")
    assert command("run", path, "--out", "results")[0] == 0
    found = pd.read_csv("results/summary.csv").query("level == 'animal' and term == 'food'")
    assert len(found) == 2
    assert ((found["mean"] - SLOPE).abs() < 3 * found["sd"]).all()
    assert found["sd"].max() < 0.1
    assert Path("results/ud.tif").exists()

    path.write_text(re.sub(r"(?m)^# (\w+ = .*  # )", r"\1", text), "utf-8")
    everything = read_model_file(path)
    assert (everything.ud.resolution, everything.tracks.clean.after_capture) == (300, "1 day")


def test_bands_variables_classes_and_gaps(init):
    with rasterio.open(write_raster("stack.tif", [field(5), field(6)]), "r+") as raster:
        raster.set_band_description(1, "Tree height")
    wet, cover = field(7), COVER.copy()
    wet[:5], cover[:20, :40] = -9999, 0
    write_raster("wet.tif", wet)
    write_raster("cover.tif", cover)
    write_raster("burnt.tif", (1 + (field(8) > 1)).astype("uint8"))
    write_raster("unplaced.tif", field(9), crs=None)
    axes = {"y": NORTH - 15 - 30 * np.arange(SIDE), "x": WEST + 15 + 30 * np.arange(SIDE)}
    maps = {"rain": (("y", "x"), field(10)), "snow": (("y", "x"), field(11))}
    xr.Dataset(maps, axes).to_netcdf("climate.nc", engine="h5netcdf")
    file, said = init(
        "stack.tif", "wet.tif", "cover.tif", "burnt.tif", "unplaced.tif", "climate.nc"
    )
    classes = file["layers"]["cover"].pop("classes")
    assert sorted(classes.values()) == [[41], [82]]
    assert "(the rest: 0, 11)" in said
    assert file["layers"] == {
        "tree_height": {"path": "stack.tif", "band": 1},
        "stack_2": {"path": "stack.tif", "band": 2},
        "wet": {"path": "wet.tif", "nodata": -9999},
        "cover": {"path": "cover.tif"},
        "burnt": {"path": "burnt.tif", "classes": {"code_1": [1], "code_2": [2]}},
        "unplaced": {"path": "unplaced.tif", "crs": "EPSG:32633"},
        "rain": {"path": "climate.nc", "variable": "rain", "crs": "EPSG:32633"},
        "snow": {"path": "climate.nc", "variable": "snow", "crs": "EPSG:32633"},
    }
    assert file["model"]["formula"] == " + ".join(file["layers"])
    assert "If the code 0 marks land that was not mapped" in said
    assert "Warning" not in said


def answered(*starts):
    """The model file, without the # before the lines that start so."""
    text = Path("model.toml").read_text("utf-8")
    for start in starts:
        assert f"\n# {start}" in text
        text = text.replace(f"\n# {start}", f"\n{start}")
    (path := Path("answered.toml")).write_text(text, "utf-8")
    file = read_model_file(path)
    return load_strata(file, path, load_landscape(file, path), 1).to_frame()


@pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")
def test_sure_flags_are_written_down_and_others_are_left_for_run_to_ask(init):
    chance = np.random.default_rng(1).random(FOOD.shape)
    write_raster("dem.tif", np.select([chance < 0.03, chance > 0.97], [0, 9999], 900 + 90 * FOOD))
    write_raster("wet.tif", np.where(chance > 0.97, -999, 900 + 90 * field(5)))
    write_raster("snow.tif", np.maximum(90 * field(7), 0))
    file, said = init("dem.tif", "wet.tif", "snow.tif")
    gaps = {name: keys.get("nodata") for name, keys in file["layers"].items()}
    assert gaps == {"dem": None, "wet": -999, "snow": None}
    assert re.findall(r"QUESTION under \[(.*?)\]", said) == ["layers.dem"]
    with pytest.raises(bi.BayesIssaError, match="cells of 0"):
        answered()
    assert answered("nodata = [0, 9999]")["dem"].between(400, 1400).all()
    assert answered("nodata = [9999, nan]")["dem"].min() == 0


@pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")
def test_a_collar_that_stops_is_left_for_run_to_ask(init, fixes):
    still = fixes.copy()
    still.loc[200:299, ["x", "y"]] = fixes.loc[200, ["x", "y"]].to_numpy(float)
    still.loc[200:299, ["x", "y"]] += np.random.default_rng(1).normal(0, 5, (100, 2))
    still.to_csv("my fixes.csv", index=False)
    assert "QUESTION under [tracks]" in init("food.tif")[1]
    with pytest.raises(bi.BayesIssaError, match="lies still"):
        answered()
    whole, cut = answered("keep_stays ="), answered("stopped =", "stopped_radius")
    assert whole["step_id_"].nunique() - cut["step_id_"].nunique() == pytest.approx(100, abs=5)


@pytest.mark.parametrize("name", ["named_value", "three_cols"])
def test_classes_take_their_names_from_terras_table(init, name):
    codes = np.digitize(field(5), [-0.7, 0, 0.7]).astype("uint8") + 1
    with rasterio.open(SAMPLES / f"{name}.tif") as sample:
        rasterio.shutil.copy(sample, "sample.vrt", driver="VRT")
    table = ElementTree.parse("sample.vrt").find(".//GDALRasterAttributeTable")
    write_aux(write_raster(Path("cover.tif"), codes), ElementTree.tostring(table, "unicode"))
    classes = init("cover.tif")[0]["layers"]["cover"]["classes"]
    assert classes == {"forest": [1], "grass": [2], "water": [3], "urban": [4]}


def test_layers_that_would_spoil_the_fit_are_comments_with_a_reason(init):
    write_raster("flat.tif", np.full_like(FOOD, 3.5))
    write_raster("other.tif", field(5))
    write_raster("sum.tif", 100 + 3 * FOOD - field(5))
    write_raster("alike.tif", FOOD + 0.5 * field(6))
    write_raster("far.tif", FOOD, transform=Affine(30, 0, WEST + 9e4, 0, -30, NORTH))
    write_raster("strip.tif", field(7)[:33])
    for month in "567":
        write_raster(f"ndvi_2024-0{month}-01.tif", FOOD)
    names = "food", "flat", "other", "sum", "alike", "far", "strip", "ndvi*"
    file, said = init(*(f"{name}.tif" for name in names))
    assert file["model"]["formula"] == "food + other + alike"
    text = Path("model.toml").read_text("utf-8")
    reasons = {
        "flat": "It is the same",
        "sum": "Earlier layers, chiefly 'food', explain 100%",
        "far": "No usable step",
        "strip": "With it, only",
        "ndvi": "It seems to hold 3 times",
    }
    for name, reason in reasons.items():
        assert f"Warning: The model leaves out the layer '{name}'. {reason}" in said
        assert f"# Left out. {reason}" in text
        assert f"# [layers.{name}]" in text
    steps = bi.make_steps(bi.read_tracks("my fixes.csv", crs=CRS[1]), "1h", "5min")
    land = {name: f"{name}.tif" for name in ("food", "other", "alike")}
    table = bi.make_strata(steps, land, controls=5, seed=1).to_frame()
    within = table[[*land]] - table.groupby("step_id_")[[*land]].transform("mean")
    unexplained = np.linalg.lstsq(within[["food", "other"]], within["alike"])[1].item()
    share = 1 - unexplained / (within["alike"] ** 2).sum()
    assert re.search(f"alike: .*Earlier layers, chiefly 'food', explain {share:.0%}", said)


def test_classes_take_their_names_from_the_rasters_table(init):
    write_raster("cover.tif", np.searchsorted([11, 41, 82], COVER).astype("uint8"))
    names = "".join(f"<Category>{name}</Category>" for name in ("Open Water", "Forêt", "Forêt"))
    band = f'<PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand>'
    Path("cover.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", "utf-8")
    classes = init("cover.tif")[0]["layers"]["cover"]["classes"]
    assert list(classes.items()) == [("foret", [1, 2]), ("open_water", [0])]


def test_classes_are_found_in_a_small_part_of_a_vast_raster(init):
    placing = {"crs": CRS[1], "transform": Affine(30, 0, WEST - 3e4, 0, -30, NORTH + 3e4)}
    storage = {"dtype": "uint8", "nodata": 0, "tiled": True, "sparse_ok": True}
    with rasterio.open("vast.tif", "w", "GTiff", 20_000, 20_000, 1, **placing, **storage) as file:
        file.write(COVER, 1, window=((1000, 1000 + SIDE), (1000, 1000 + SIDE)))
    assert sorted(init("vast.tif")[0]["layers"]["vast"]["classes"].values()) == [[11], [41], [82]]


@pytest.mark.parametrize(
    ("counts", "kept"),
    [
        ([300, 600, 15, 15], [1, 0]),
        ([300, 600, 100, 3, 0], [1, 0]),  # three steps are too few for the rest
        ([900, 5], [0, 1]),
        ([900, 5, 5], [0]),
        ([100] * 12, list(range(7))),
    ],
)
def test_rare_classes_are_gathered(counts, kept):
    draft = Draft(Path(), "", codes=dict.fromkeys(range(len(counts)), ""))
    choose_classes(draft, np.repeat(np.arange(len(counts)), counts))
    assert list(draft.keys["classes"].values()) == [[code] for code in kept]


def test_names_are_valid_and_distinct():
    names = {
        "north/dem.tif": "north_dem",
        "south/DEM.tif": "south_dem",
        "2019 Höhe (m).tif": "layer_2019_hohe_m",
        "night.tif": "night_layer",
        "snow_start.tif": "snow_start_layer",
        "temp.tif": "temp_layer",
        "a-b.tif": "a_b",
        "a.b.tif": "a_b_2",
        "森林.tif": "layer",
    }
    drafts = [Draft(Path(path), Path(path).stem) for path in names]
    name_layers(drafts, ["id", "temp"])
    assert [draft.name for draft in drafts] == list(names.values())


def test_a_file_for_each_animal_and_no_raster(init, fixes, command):
    for animal, own in fixes.groupby("id"):
        own.drop(columns="id").to_csv(f"{animal}.csv", index=False)
    assert command("init", "a.csv", "b.csv", *CRS, "--interval", "2h")[0] == 0
    file = read_model_file(Path("model.toml"))
    assert (file.tracks.path, file.tracks.interval, file.layers) == (["a.csv", "b.csv"], "2h", {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["my fixes.csv", "food.tif"], "Give it with --crs: "),
        (["food.tif", "my fixes.csv", *CRS], "Give the tracks first"),
        (["my fixes.csv", *CRS, "fod.tif"], "'fod.tif' does not exist"),
        (["my fixes.csv", "roads.shp", *CRS], "distance_to"),
        (["my fixes.csv", "food.tif", "--crs", "EPSG:32632"], "if they were in UTM zone 33"),
        (["my fixes.csv", "--interval", "10min", *CRS], "Their fixes are usually"),
        (["my fixes.csv", "food.tif", "--interval", "110h", *CRS], "Too few steps"),
        (["my fixes.csv", *CRS, "--out", "food.tif"], "exists already"),
    ],
)
def test_bad_input_changes_no_file(arguments, message, init, command):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, said = command("init", *arguments)
    assert status == 1
    assert message in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_file_that_would_not_run_is_not_written(init, command, monkeypatch):
    monkeypatch.setattr(init_command, "screen_terms", lambda *_: None)
    write_raster("twice.tif", 2 * FOOD)
    status, _, said = command("init", "my fixes.csv", "food.tif", "twice.tif", *CRS)
    assert status == 1
    assert "collinear" in said
    assert not list(Path().glob("*.toml"))


def test_longest_is_proposed_where_it_gains_much_and_works(init, fixes):
    assert "key longest" not in init("food.tif")[1]
    Path("model.toml").unlink()
    fixes.sample(frac=0.7, random_state=1).to_csv("my fixes.csv", index=False)
    assert "longest, steps of up to 3h" in " ".join(init("food.tif")[1].split())
    path = Path("model.toml")
    path.write_text(path.read_text("utf-8").replace('# longest = "3h"', 'longest = "3h"'), "utf-8")
    file = read_model_file(path)
    assert load_strata(file, path, load_landscape(file, path), 1).table.intervals.max() > 2.9
