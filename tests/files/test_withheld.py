"""A fit that is saved with strata=False tells neither where the animals were nor when."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_issa as bi
from tests.files.released_fits import BOUNDS, CRS, EAST, FOLDER, NORTH, fixes, landscape, small_map

pytestmark = pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")

LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(EAST, NORTH)
POINT = f"distance_to(lon = {LON:.4f}, lat={LAT:.4f})"
SECONDS = pd.Timestamp("2021-06-17").timestamp()
# Each with how far from it a fix may lie.
PLACES = [(EAST, 3000), (NORTH, 3000), (LON, 0.05), (LAT, 0.03)]
TIMES = [(SECONDS * unit, 4e5 * unit) for unit in (1, 1e3, 1e6, 1e9)]


def told(text, marks=PLACES):
    """What a text gives away."""
    numbers = np.array(re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", text.replace(",", " ")), float)
    near = [n for mark, reach in marks for n in numbers[np.abs(numbers - mark) < reach]]
    return near + re.findall(r"EPSG|UTM|32611|\+proj", text)


def told_by_file(path):
    """Of every attribute, name and array. Draws are left to chance only near the latitude."""
    found = []

    def visit(name, part):
        texts = [name, *map(str, part.attrs.values())]
        if isinstance(part, h5py.Dataset) and part.dtype.kind in "OS":
            texts += map(str, np.ravel(part[()]))
        elif isinstance(part, h5py.Dataset):
            values = np.ravel(part[()]).astype(float)
            marks = [*PLACES[:2], *TIMES] if name.startswith("sample_stats") else PLACES + TIMES
            found.extend(name for mark, reach in marks if (np.abs(values - mark) < reach).any())
        found.extend(told(text := " ".join(texts), PLACES + TIMES) + re.findall(r"2021-06", text))

    with h5py.File(path) as file:
        visit("/", file)
        file.visititems(visit)
    return found


@pytest.fixture(scope="module")
def land():
    return landscape()


@pytest.fixture(scope="module")
def strata(land):
    table = fixes()
    dens = table.groupby("id")[["x_", "y_"]].transform("mean")
    table = table.assign(
        centre_x=dens["x_"], centre_y=dens["y_"], den=dens["y_"], age=table.index // 72
    )
    steps = bi.make_steps(bi.read_tracks(table, crs=CRS), "2h")
    return bi.make_strata(steps, land, controls=4, seed=1)


def pooled(strata, formula):
    return bi.Model(strata, formula, pooling="complete").fit(method="ml", draws=100, seed=1)


def withheld(fit, folder):
    fit.save(folder / "shared.nc", strata=False)
    return bi.load_fit(folder / "shared.nc")


@pytest.mark.parametrize("name", ["default", "layered", "no_strata", "centred", "two_stage"])
def test_the_file_tells_nothing_and_gives_the_same_estimates(name, tmp_path):
    assert told_by_file(FOLDER / f"{name}.nc")
    shared = withheld(fit := bi.load_fit(FOLDER / f"{name}.nc"), tmp_path)
    assert told_by_file(tmp_path / "shared.nc") == []
    pd.testing.assert_frame_equal(shared.summary(), fit.summary())
    pd.testing.assert_frame_equal(shared.movement(), fit.movement())
    steps = {"elev": 1600}, {"elev": 1500}
    pd.testing.assert_frame_equal(shared.log_rss(*steps), fit.log_rss(*steps))


def test_points_centres_and_filters_are_left_out(strata, land, tmp_path):
    strata = strata.filter(f"y1_ < {NORTH + 700}").assign(homing=f"cos_towards({EAST}, {NORTH})")
    strata = strata.filter("day_of_year < 171")
    fit = pooled(strata, f"elev:age + dist_centre_ + {POINT} + homing + elev:day_of_year")
    shared = withheld(fit, tmp_path)
    assert told_by_file(tmp_path / "shared.nc") == []
    np.testing.assert_array_equal(shared.summary()["mean"], fit.summary()["mean"])
    (name,) = (term for term in shared.summary()["term"] if term.startswith("distance_to_point_"))
    own = shared.log_rss({name: 500}, {name: 100})["mean"]
    np.testing.assert_array_equal(own, fit.log_rss({POINT: 500}, {POINT: 100})["mean"])
    with pytest.raises(bi.BayesIssaError, match=r"'dist_centre_'.*strata=True"):
        shared.ud(land, bounds=BOUNDS)
    with h5py.File(tmp_path / "shared.nc") as file:  # the fixes are of days 165 to 170
        assert '"limits": [152.5, 183.0]' in file.attrs["bayes_issa"]
    assert "fails the filter '[withheld]'" in set(shared.dropped["reason"])
    assert not shared.dropped["reason"].str.contains("171").any()


@pytest.mark.parametrize("term", ["y2_", "elev:centre_x", "elev:den"])
def test_a_formula_of_coordinates_cannot_be_shared(strata, term, tmp_path):
    with pytest.raises(bi.BayesIssaError, match="the coefficients themselves would tell"):
        withheld(pooled(strata, f"elev + {term}"), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["Y", "UTM_N", "Latitude", "den"])
def test_nor_can_a_tables_coordinates_by_any_name_and_after_saving(strata, name, tmp_path):
    table = strata.to_frame()
    table = table[["id", "step_id_", "case_", "elev"]].assign(
        **{"Northing": table["y2_"], name: table["y2_"]}
    )
    pooled(bi.read_strata(table), f"elev + {name}").save(tmp_path / "fit.nc")
    with pytest.raises(bi.BayesIssaError, match=f"the coordinates '{name}'"):
        withheld(bi.load_fit(tmp_path / "fit.nc"), tmp_path)


def test_a_covariate_may_be_called_x_but_a_class_may_not_be_a_date(strata, tmp_path):
    table = strata.to_frame()
    x = np.random.default_rng(1).uniform(1, 5, len(table))
    days = table["t1_"].dt.strftime("%Y-%m-%d")
    table = bi.read_strata(table[["id", "step_id_", "case_"]].assign(x=x, day=days))
    assert withheld(pooled(table, "x"), tmp_path).posterior.design.labels == ["x"]
    with pytest.raises(bi.BayesIssaError, match=r"2021-06-14.*would tell"):
        withheld(pooled(table, "x:day"), tmp_path)


def test_findings_keep_their_codes_and_lose_their_places(strata, tmp_path):
    posterior = pooled(strata, "elev").posterior
    said = {"text": f"At {EAST + 12}.", "in_model_file": "Since 2021-06-15, under [fit]."}
    finding = bi.Finding.from_data(said | {"code": "c", "severity": "problem", "affects": "map"})
    fit = bi.Fit(replace(posterior, study=replace(posterior.study, findings=(finding,))))
    clean = {"text": "At [withheld].", "in_model_file": "Since [withheld], under [fit]."}
    assert [f.to_data() for f in withheld(fit, tmp_path).diagnose()] == [finding.to_data() | clean]
    assert told_by_file(tmp_path / "shared.nc") == []


def test_maps_and_paths_ask_for_what_was_left_out_and_are_then_the_same(land, tmp_path):
    fit = bi.load_fit(FOLDER / "no_strata.nc")
    withheld(fit, tmp_path).save(tmp_path / "again.nc")
    shared = bi.load_fit(tmp_path / "again.nc")
    with pytest.raises(bi.BayesIssaError, match=r"own bounds=.* and day="):
        shared.ud(land)
    with pytest.raises(bi.BayesIssaError, match=r"own start=.* and time="):
        shared.simulate(land, steps=3)
    for when in {"day": "2021-03-01"}, {"at": {"night": 1}}:
        maps = [small_map(each, land, bounds=BOUNDS, **when)["mean"] for each in (fit, shared)]
        np.testing.assert_array_equal(*maps)
    outset = {"start": (EAST, NORTH), "time": "2021-06-14 03:00", "steps": 3, "seed": 1}
    pd.testing.assert_frame_equal(shared.simulate(land, **outset), fit.simulate(land, **outset))


def test_the_stored_example_still_opens_as_withheld(land):
    shared = bi.load_fit(FOLDER.parent / "fit_2_withheld.nc")
    expected = pd.read_csv(FOLDER.parent / "fit_2.csv")["mean"]
    np.testing.assert_allclose(shared.summary()["mean"], expected)
    with pytest.raises(bi.BayesIssaError, match="own bounds="):
        shared.ud(land)
