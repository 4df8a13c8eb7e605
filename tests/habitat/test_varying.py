import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine

import bayes_issa as bi
from bayes_issa.data.habitat.recipes import recipe_change
from bayes_issa.data.habitat.sources import band
from tests.habitat.rasters import NORTH, UTM, WEST, whole, write_raster

DAYS = pd.to_datetime(["2003-01-01", "2003-01-11", "2003-01-21", "2003-02-20"])
CELLS = np.random.default_rng(1).integers(1, 5, (4, 12, 15)).astype("int16")
X, Y = WEST + 15 + 30 * np.arange(15), NORTH - 15 - 30 * np.arange(12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dated[1]")
    for day, cells in zip(DAYS, CELLS, strict=True):
        write_raster(folder / f"snow_{day:%Y%m%d}.tif", cells)
    (folder / "snow_20030101.tif.aux.xml").write_text("<PAMDataset/>")
    with rasterio.open(write_raster(folder / "stack.tif", CELLS), "r+") as stack:
        stack.descriptions = [f"X{day:%Y.%m.%d}" for day in DAYS]
    write_raster(folder / "bare.tif", CELLS[::-1])
    packed = {"snow": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 7, "_FillValue": -1}}
    both = cube().to_dataset().assign(wind=cube() * 2).reset_coords("crs")
    both.to_netcdf(folder / "cube.nc", encoding=packed)
    for part, times in enumerate((slice(0, 3), slice(3, 4))):
        cube()[times].to_netcdf(folder / f"part{part}.nc", engine="scipy")
    return folder


def cube():
    coords = {"time": DAYS, "y": Y, "x": X, "crs": ((), 0, UTM.to_cf())}
    return xr.DataArray(CELLS * 1.0, coords, ("time", "y", "x"), "snow", {"grid_mapping": "crs"})


def files(folder):
    return sorted(folder.glob("snow_*.tif"))


def random_steps(count=400, first="2002-12-15", days=90):
    rng = np.random.default_rng(2)
    times = pd.Timestamp(first, tz="UTC") + pd.to_timedelta(
        rng.integers(0, days * 2, count) * 12, "h"
    )
    rows, columns = rng.integers(0, 12, count), rng.integers(0, 15, count)
    frame = {"t2_": times, "row": rows, "column": columns, "id": rng.choice(["a", "b"], count)}
    shift = rng.uniform(-14, 14, (2, count))
    return pd.DataFrame(frame).assign(x=X[columns] + shift[0], y=Y[rows] + shift[1])


def at_steps(layer, steps):
    x, y = steps["x"].to_numpy(), steps["y"].to_numpy()
    return layer.sample_steps(x, y, UTM, steps, np.arange(len(steps)), "t2_")


def by_search(steps, stack=CELLS, match="nearest", gap=10):
    values = []
    for step in steps.itertuples():
        leads = [(day - step.t2_.tz_localize(None)) / pd.Timedelta(days=1) for day in DAYS]
        low, high = (0 if match == "after" else -gap), (0 if match == "before" else gap)
        fits = [(abs(lead), index) for index, lead in enumerate(leads) if low <= lead <= high]
        values.append(stack[min(fits)[1]][step.row, step.column] if fits else np.nan)
    return np.array(values, float)


@pytest.mark.parametrize("match", ["before", "after", "nearest"])
@pytest.mark.parametrize("gap", [0, 3, 40])
def test_a_step_takes_the_raster_that_a_search_finds(folder, match, gap):
    layer, steps = bi.Layer.dated(files(folder), match=match, max_gap=f"{gap}d"), random_steps()
    expected = by_search(steps, match=match, gap=gap)
    np.testing.assert_array_equal(at_steps(layer, steps), expected)
    served = np.concatenate([rows for _, rows in layer.rasters_for(steps, "t2_")])
    assert sorted(served) == list(np.flatnonzero(~np.isnan(expected)))


@pytest.mark.parametrize(("match", "index"), [("before", 0), ("nearest", 0), ("after", 1)])
def test_a_fix_at_three_between_layers_at_midnight_and_ten(folder, match, index):
    rasters = dict(zip(["2020-01-01 00:00", "2020-01-01 10:00"], files(folder), strict=False))
    held = bi.Layer.dated(rasters, match=match).raster_at(pd.Timestamp("2020-01-01 03:00"), {})
    np.testing.assert_array_equal(whole(held), CELLS[index])


SOURCES = {
    "pattern": lambda f: bi.Layer.dated(f / "snow_*"),
    "shuffled": lambda f: bi.Layer.dated(files(f)[::-1]),
    "mapping": lambda f: bi.Layer.dated(dict(zip(DAYS.date, map(bi.Layer, files(f)), strict=True))),
    "zone": lambda f: bi.Layer.dated(files(f), times=DAYS - pd.Timedelta("7h"), tz="-07:00"),
    "named bands": lambda f: bi.Layer.dated(f / "stack.tif"),
    "timed bands": lambda f: bi.Layer.dated(f / "bare.tif", times=DAYS[::-1].to_numpy()),
    "packed netcdf": lambda f: bi.Layer.dated(f / "cube.nc", variable="snow"),
    "classic netcdfs": lambda f: bi.Layer.dated(f / "part*.nc"),
    "cube": lambda f: bi.Layer.dated(cube()),
    "turned cube": lambda f: bi.Layer.dated(cube()[::-1, ::-1, ::-1].T.expand_dims(band=[1])),
    "cube in km": lambda f: bi.Layer.dated(
        cube()
        .drop_vars("crs")
        .assign_coords({n: (n, v / 1e3, {"units": "km"}) for n, v in (("x", X), ("y", Y))}),
        crs=UTM,
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_and_its_pickled_copy_give_the_same(folder, source):
    layer, steps = SOURCES[source](folder), random_steps()
    for copy in layer, pickle.loads(pickle.dumps(bi.Landscape({"snow": layer})))["snow"]:
        np.testing.assert_array_equal(at_steps(copy, steps), by_search(steps))
    block = layer.raster_at(DAYS[1], {}).read(slice(2, 7), slice(1, 4))
    np.testing.assert_array_equal(block, CELLS[1, 2:7, 1:4])
    assert layer.grid.bounds == pytest.approx((WEST, NORTH - 360, WEST + 450, NORTH))


def test_a_cube_in_degrees_with_flags_and_classes():
    lon, lat = np.float32(240.05 + 0.1 * np.arange(15)), np.float32(50.05 + 0.1 * np.arange(12))
    coords = {"time": DAYS, "lat": lat, "lon": lon}
    source = xr.DataArray(CELLS, coords, attrs={"_FillValue": 4})
    layer = bi.Layer.dated(source, classes={"deep": 3, "thin": [1]})
    found = layer.raster_at(DAYS[2], {}).sample(lon - 360.04, lat[:, None] + 0.04, 4326)
    np.testing.assert_array_equal(found, np.array([0, 1, 2, 0, np.nan])[CELLS[2]])
    assert layer.levels == ("deep", "thin", "other")
    assert layer.codes == ((1, "thin"), (3, "deep"))


@pytest.mark.parametrize(
    ("keys", "last"),
    [
        (["2003-02", "2003-03", "2003-04"], "2003-03-31 23:00"),
        ([2003, 2004, 2005], "2004-12-31 23:00"),
    ],
)
def test_a_long_month_or_a_leap_year_is_covered_to_its_end(folder, keys, last):
    layer = bi.Layer.dated(dict(zip(keys, files(folder), strict=False)), match="before")
    np.testing.assert_array_equal(whole(layer.raster_at(pd.Timestamp(last), {})), CELLS[1])


DERIVATIONS = {
    "terrain": lambda layer: layer.terrain("slope"),
    "share": lambda layer: layer.indicator([1, 2]).mean_within(50, min_cover=0.5),
    "distance": lambda layer: layer.distance_to(3, signed=True),
}


@pytest.mark.parametrize("derive", DERIVATIONS.values(), ids=DERIVATIONS)
def test_a_derived_layer_is_derived_from_each_raster(folder, derive):
    layer, steps = derive(bi.Layer.dated(cube())), random_steps()
    singles = [derive(bi.Layer(path)) for path in files(folder)]
    expected = by_search(steps, [whole(single) for single in singles])
    np.testing.assert_allclose(at_steps(layer, steps), expected)
    np.testing.assert_allclose(at_steps(pickle.loads(pickle.dumps(layer)), steps), expected)
    assert layer.recipe == singles[0].recipe == layer.raster_at(DAYS[0], {}).recipe


def test_a_raster_is_derived_only_when_a_step_needs_it():
    layer = bi.Layer.dated(cube().where(cube().time > DAYS[0], 1)).distance_to(3)
    assert whole(layer.raster_at(DAYS[1], {})).max() > 0
    with pytest.raises(bi.BayesIssaError, match=r"band 1.*No cell of the raster is 3"):
        layer.raster_at(DAYS[0], {})


def test_redraws_do_not_open_files_again(folder, monkeypatch):
    layer, steps, opened = bi.Layer.dated(files(folder)), random_steps(50), []
    real = band.open_raster
    monkeypatch.setattr(band, "open_raster", lambda path: opened.append(path) or real(path))
    at_steps(layer, steps)
    assert sorted(set(opened)) == files(folder)
    opened.clear()
    at_steps(layer, steps)
    assert not opened


def test_a_file_that_is_written_again_is_read_again(tmp_path):
    layer = bi.Layer(write_raster(tmp_path / "a.tif", CELLS[0]))
    before = layer.sample(X[0], Y[0], UTM)
    write_raster(tmp_path / "a.tif", CELLS[0] + 10)
    assert layer.sample(X[0], Y[0], UTM) == before + 10


def test_each_animal_reads_its_own_layer_on_its_own_grid(folder, tmp_path):
    coarse = np.arange(12.0).reshape(3, 4)
    place = Affine(90, 0, WEST + 180, 0, -90, NORTH + 90)
    own = write_raster(tmp_path / "b.tif", coarse, transform=place)
    layer = bi.Layer.by("id", {"b": own, "a": bi.Layer.dated(cube()), "unused": own})
    steps = random_steps()
    padded = np.full((12, 18), np.nan)
    padded[:6, 6:] = coarse[1:].repeat(3, 0).repeat(3, 1)
    expected = np.where(steps["id"] == "a", by_search(steps), padded[steps["row"], steps["column"]])
    np.testing.assert_array_equal(at_steps(layer, steps), expected)
    assert layer.varies_with == ("id", "time")
    assert layer.grid.bounds == (WEST, NORTH - 360, WEST + 540, NORTH + 90)
    assert layer.raster_keys_at(DAYS, {"id": "b"}).tolist() == [0] * 4
    for key, cells in zip(layer.raster_keys_at(DAYS, {"id": "a"}), CELLS, strict=True):
        np.testing.assert_array_equal(whole(layer.raster_of(key)), cells)


def test_a_number_finds_its_layer_however_it_is_typed_and_a_gap_finds_none(folder):
    layer = bi.Layer.by("year", {"2003": files(folder)[0], 2004: files(folder)[1]})
    steps = random_steps(3).assign(year=[2004.0, np.nan, 2003.0], x=X[1], y=Y[2])
    np.testing.assert_array_equal(at_steps(layer, steps), [CELLS[1, 2, 1], np.nan, CELLS[0, 2, 1]])


@pytest.mark.parametrize("counts_from", [None, "09-01"])
def test_time_since_is_that_of_the_last_event_before_the_step(tmp_path, counts_from):
    fires = np.random.default_rng(3).choice([0, 1890, 2002, 2003, 2004, 2010], (2, 12, 15))
    first = write_raster(tmp_path / "a.tif", fires[0].astype("int16"))
    finer = write_raster(tmp_path / "b.tif", fires[1].repeat(2, 0).repeat(2, 1) * 1.0, size=15)
    layer = bi.Layer(first).time_since(finer, never=80, counts_from=counts_from)

    def age(time, row, column):
        def known(year):
            return pd.Timestamp(f"{year}-09-01" if counts_from else f"{year + 1}-01-01", tz="UTC")

        past = [year for year in fires[:, row, column] if year and known(year) <= time]
        return time.year - max(past) if past else 80

    steps = random_steps(1500, "2002-01-01", 1200)
    expected = [age(step.t2_, step.row, step.column) for step in steps.itertuples()]
    np.testing.assert_array_equal(at_steps(pickle.loads(pickle.dumps(layer)), steps), expected)
    assert min(expected) == (0 if counts_from else 1)
    day = pd.Timestamp("2003-09-01", tz="UTC")
    ages = np.array([[age(day, row, column) for column in range(15)] for row in range(12)])
    np.testing.assert_array_equal(whole(layer.raster_at(day, {})), ages)
    np.testing.assert_array_equal(whole(layer.indicator([0, 1]).raster_at(day, {})), ages < 2)


def test_no_data_in_a_raster_of_years_is_the_users_to_explain(tmp_path):
    years = bi.Layer(write_raster(tmp_path / "a.tif", np.int16([[1990, -1, 2020]]), nodata=-1))
    with pytest.raises(bi.BayesIssaError, match="nodata_is_never=True"):
        years.time_since(never=50)
    for flag, middle in (True, 50), (False, np.nan):
        layer = bi.Layer.by("id", {"a": years}).time_since(never=50, nodata_is_never=flag)
        np.testing.assert_array_equal(
            whole(layer.raster_at(DAYS[0], {"id": "a"})), [[13, middle, 50]]
        )


def test_a_recipe_holds_what_changes_values_and_no_path(folder):
    first, second = files(folder)[:2]
    named = bi.Layer(first, classes={"wood": [2, 1]}).indicator("wood").mean_within(60)
    coded = bi.Layer(second).indicator([1, 2]).mean_within(60.0)
    assert named.recipe == coded.recipe == "indicator([1, 2]).mean_within(60)"
    assert bi.Layer(first).recipe is bi.Layer.dated(cube()).recipe is None
    wider = bi.Layer(first).indicator([1, 2]).mean_within(90)
    with pytest.raises(bi.BayesIssaError, match=r"mean_within\(90\) here"):
        recipe_change("x", named.recipe, wider.recipe)
    scenario = bi.Layer(first).indicator(1).mean_within(60)
    assert recipe_change("x", named.recipe, scenario.recipe).code == "derived-otherwise"
    assert recipe_change("x", named.recipe, None).values["now"] == "a raster as stored"
    either = bi.Layer.by("id", {"a": named, "b": wider})
    assert recipe_change("x", either.recipe, wider.recipe) is None


def dated(folder, **options):
    return bi.Layer.dated(files(folder), **options)


def by_id(folder):
    return bi.Layer.by("id", {"a": files(folder)[0]})


REFUSALS = {
    "a place alone has no value": lambda f: dated(f).sample(X, X, UTM),
    "varies with 'id', so a place": lambda f: whole(by_id(f).terrain("slope")),
    "needs a value of 'time'": lambda f: dated(f).raster_at(None, {}),
    "needs a value of 'id'": lambda f: by_id(f).raster_at(DAYS[0], {}),
    "no raster for time 2003-02-05": lambda f: dated(f).raster_at(pd.Timestamp("2003-02-05"), {}),
    "no layer for the id 'b', only for 'a'": lambda f: at_steps(by_id(f), random_steps()),
    "needs the column 'id'": lambda f: at_steps(by_id(f), random_steps().drop(columns="id")),
    "two layers for the year '1'": lambda f: bi.Layer.by("year", {1: "a", "1": "b"}),
    "use Layer.dated": lambda f: bi.Layer.by("time", {1: "a"}),
    "same classes": lambda f: bi.Layer.by("id", {1: dated(f), 2: dated(f, classes={"a": 1})}),
    "'fill' can only apply to paths": lambda f: bi.Layer.by("id", {1: dated(f)}, fill=0),
    "Did you mean 'before'": lambda f: dated(f, match="befor"),
    "has no unit": lambda f: dated(f, max_gap=16),
    "4 rasters but 3 times": lambda f: dated(f, times=DAYS[:3]),
    "both have the time": lambda f: dated(f, times=DAYS[[0, 1, 2, 1]]),
    "is a number but no year": lambda f: dated(f, times=[1, 2, 3, 4]),
    "Time 2 is missing": lambda f: dated(f, times=[DAYS[0], pd.NaT, *DAYS[2:]]),
    "match='before'": lambda f: dated(f, times=range(2001, 2005)),
    "Did you mean 'slope'": lambda f: dated(f).terrain("slop"),
    "only one raster": lambda f: bi.Layer.dated(files(f)[:1]),
    "No raster matches": lambda f: bi.Layer.dated(f / "rain*.tif"),
    "is a folder": lambda f: bi.Layer.dated(f),
    "bands of .* have no dates": lambda f: bi.Layer.dated(f / "bare.tif"),
    "'snow', 'wind'. Say which": lambda f: bi.Layer.dated(f / "cube.nc"),
    "has no CRS": lambda f: bi.Layer.dated(cube().drop_vars("crs")),
    "evenly spaced": lambda f: bi.Layer.dated(cube()[:, :, [0, 1, 5]]),
    "no coordinate of dates": lambda f: bi.Layer.dated(cube().drop_vars("time")),
    "Select one value": lambda f: bi.Layer.dated(cube().expand_dims(depth=[1, 2])),
    "needs never=": lambda f: bi.Layer(files(f)[0]).time_since(),
    "needs whole years": lambda f: bi.Layer(files(f)[0]).time_since(never=9),
    "a month and a day": lambda f: dated(f).time_since(never=9, counts_from="31-08"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(folder, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        REFUSALS[message](folder)
