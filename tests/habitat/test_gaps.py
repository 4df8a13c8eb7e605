"""Values that mean no data though the file does not flag them, and real ones that look alike."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import bayes_issa as bi
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from tests.findings import finds, ignoring
from tests.habitat.rasters import NORTH, UTM, WEST, whole, write_raster

SIDE, SLOPE, FLAGS = 120, -0.004, [-1, -999, 9999, 65535]
RNG = np.random.default_rng(3)


def field(width):
    cells = ndimage.gaussian_filter(RNG.normal(size=(SIDE, SIDE)), width)
    return (cells - cells.mean()) / cells.std()


HILLS, OTHER, NOISE = field(3), field(3), field(0)
DEM = np.float32(1500 + 250 * HILLS)
SCATTERED, BLOCK = RNG.random(DEM.shape) < 0.03, np.zeros(DEM.shape, bool)
BLOCK[40:61, 50:71] = True
SWELL, STRIP = field(8), np.arange(SIDE) < 0.25 * SIDE
METRES = 30 * ndimage.distance_transform_edt(HILLS < 1.5)
IS_LEFT_OUT = ignoring("unflagged-no-data")


@pytest.fixture
def raster(tmp_path):
    return lambda cells, name="a": write_raster(tmp_path / f"{name}.tif", np.float32(cells))


@pytest.fixture(scope="module")
def steps():
    """A walker that chooses among 60 steps by the true heights."""
    rng, places = np.random.default_rng(1), [np.full(2, SIDE / 2)]
    for _ in range(1500):
        heading = rng.uniform(0, 2 * np.pi, 60)
        ends = places[-1] + (rng.gamma(2, 3, 60) * [np.sin(heading), np.cos(heading)]).T
        ends = ends[((ends > 0) & (ends < SIDE)).all(axis=1)]
        weights = np.exp(SLOPE * DEM[*ends.astype(int).T].astype(float))
        places.append(ends[rng.choice(len(ends), p=weights / weights.sum())])
    down, across = 30 * np.array(places).T
    times = pd.date_range("2024-06-01", periods=len(down), freq="h", tz="UTC")
    fixes = pd.DataFrame({"id": "a", "t_": times, "x_": WEST + across, "y_": NORTH - down})
    return bi.make_steps(bi.read_tracks(fixes, crs=UTM), "1h")


@IS_LEFT_OUT
@pytest.mark.filterwarnings("ignore:.*end off a layer")
@pytest.mark.parametrize("flag", FLAGS[::3])
def test_the_slope_is_recovered_and_lost_steps_are_counted(raster, steps, flag):
    strata = bi.make_strata(steps, {"elev": raster(np.where(SCATTERED, flag, DEM))}, seed=1)
    found = bi.Model(strata, "elev").fit(method="ml").summary().set_index("term").loc["elev"]
    assert abs(found["mean"] - SLOPE) < 3 * found["sd"] < 0.15 * abs(SLOPE)
    ends = steps.to_frame().dropna(subset="ta_")
    cells = ((NORTH - ends["y2_"]) // 30).astype(int), ((ends["x2_"] - WEST) // 30).astype(int)
    lost = strata.dropped.groupby("reason")["count"].sum()
    assert lost["ends off layer 'elev' or on its no data"] == SCATTERED[cells].sum()


@pytest.mark.parametrize("flag", FLAGS)
@pytest.mark.parametrize("gaps", [SCATTERED, BLOCK], ids=["scattered", "block"])
@pytest.mark.parametrize("dem", [DEM, DEM // 1, (1500 + 130 * NOISE) // 1], ids=range(3))
def test_a_flag_far_from_the_heights_is_no_data(raster, dem, gaps, flag):
    with finds("unflagged-no-data", gaps=str(flag)):
        found = whole(bi.Layer(raster(np.where(gaps, flag, dem))))
    np.testing.assert_array_equal(found, np.where(gaps, np.nan, dem))


@IS_LEFT_OUT
@pytest.mark.parametrize("flags", [(-1, 65535), (9999, 65535), (-999, -9999)])
def test_two_flags_in_derived_and_dated_layers_and_in_maps(raster, flags):
    spoilt = raster(np.select([SCATTERED, BLOCK], flags, DEM), "spoilt")
    flagged = raster(np.where(SCATTERED | BLOCK, np.nan, DEM), "flagged")
    process = bi.Process({"x": SLOPE}, step_length=bi.Gamma(2, 150), turning=bi.VonMises(0))

    def second_of_a_series(path):
        layer = bi.Layer.dated({"2020-01-02": raster(DEM), "2020-01-03": path})
        return [whole(layer.raster_of(key)) for key in (0, 1)]

    for make in (
        lambda path: whole(bi.Layer(path).terrain("slope")),
        lambda path: whole(bi.Layer(path).mean_within(100, min_cover=0.5)),
        lambda path: process.ud({"x": path}, resolution=300)["mean"],
        second_of_a_series,
    ):
        np.testing.assert_array_equal(make(spoilt), make(flagged))


@pytest.mark.parametrize(
    ("cells", "flag"),
    [
        (DEM, 0),
        ((40 + 2 * SWELL) // 1, 0),
        (DEM, -500),
        (DEM, 12345),
        (HILLS, -8.5),
        (DEM - DEM.min(), 0),
        (DEM - DEM.min(), -1),
        (DEM - 1000, 255),
        (20 + HILLS, 0),
        (np.clip(50 + 30 * NOISE, 0, 100), -1),
    ],
)
def test_a_doubtful_value_is_asked_and_both_answers_work(raster, cells, flag):
    path = raster(np.select([BLOCK, SCATTERED], [-9999, flag], cells))
    with pytest.raises(bi.BayesIssaError, match=f"cells of {flag}, far from") as asked:
        whole(bi.Layer(path))
    answers, model = re.findall(r"nodata=\[.*?\]", str(asked.value)), path.with_name("model.toml")
    for answer, value in zip(answers, [np.nan, flag], strict=True):
        model.write_text(f'[layers]\nx = {{ path = "a.tif", {answer} }}')
        in_file = load_landscape(read_model_file(model), model)["x"]
        for layer in in_file, bi.Layer(path, **tomllib.loads(answer)):
            assert np.isnan(whole(layer)[BLOCK]).all()
            np.testing.assert_array_equal(whole(layer)[SCATTERED & ~BLOCK], value)


APART = {
    "missing tile": np.where(STRIP, 0, DEM),
    "missing tile of low ground": np.where(STRIP, 0, 700 + 220 * SWELL),
    "missing tile of a large raster": np.where(np.arange(960) < 100, 0, np.tile(DEM, (8, 8))),
    "biomass with clearings": np.where(OTHER > 1.6, 0, 200 + 30 * HILLS),
    "flat ground just under 100": np.where(SCATTERED, 0, 90 + 2 * SWELL),
    "snow with ploughed roads": np.where(np.arange(SIDE) % 50, 120 + 15 * HILLS, 0),
}


@pytest.mark.parametrize("kind", APART)
def test_zeros_that_stand_apart_are_asked_however_common(raster, kind):
    with pytest.raises(bi.BayesIssaError, match=r"cells of 0, far.*nodata=0,.*nodata=nan"):
        whole(bi.Layer(raster(APART[kind])))


REAL = {
    "distance": METRES,
    "short distance": 30 * ndimage.distance_transform_edt(NOISE < 1.3),
    "whole distance": METRES // 1,
    "capped distance": np.minimum(METRES, 500),
    "distance capped at a flag": np.minimum(20 * METRES, 9999),
    "log of a distance": np.log(METRES + 0.001),
    "cover": np.clip(40 + 40 * HILLS, 0, 100) // 1,
    "cover above a threshold": np.where(HILLS > -1, 60 + 10 * HILLS, 0),
    "percent canopy": np.where(OTHER > 0.5, 0, (70 + 10 * HILLS).clip(40, 100) // 1),
    "share of canopy": np.where(OTHER > 0.5, 0, 0.7 + 0.07 * HILLS),
    "few whole degrees": (3 + 1.5 * SWELL).clip(-1) // 1,
    "people in towns": np.where(OTHER > 0, 0, 500 * np.exp(SWELL)),
    "a wide coast": np.maximum(300 + 300 * ndimage.zoom(SWELL, 12, order=1), 0),
    "cover with a lake": np.where(BLOCK, 0, np.clip(50 + 25 * HILLS, 0, 100)),
    "full cover": np.where(OTHER > 0.5, 100, np.clip(20 + 10 * HILLS, 0, 100)),
    "people": np.where(OTHER > 0, 0, 50 * np.exp(1.5 * HILLS)),
    "people in coarse cells": np.exp(3 + 2 * NOISE[:20, :20]).repeat(6, 0).repeat(6, 1) // 1,
    "snow": np.maximum(600 + 300 * HILLS, 0),
    "coast": np.maximum(300 + 300 * HILLS, 0),
    "cliffs": np.where(HILLS < -1.7, 0, 600 + 300 * HILLS),
    "polder": (4 + 6 * HILLS) // 1,
    "lake": np.maximum(DEM, 1100),
    "mask": 1 * BLOCK,
    "byte mask": 255 * SCATTERED,
    "signs": np.sign(HILLS // 1),
    "fire years": np.where(BLOCK, 0, 1900 + RNG.integers(0, 120, DEM.shape)),
    "traffic": np.where(SCATTERED, 500 * np.exp(NOISE), 0),
}


@pytest.mark.parametrize("kind", REAL)
def test_real_zeros_and_honest_spikes_stay(raster, kind):
    np.testing.assert_array_equal(whole(bi.Layer(raster(REAL[kind]))), np.float32(REAL[kind]))


def test_a_flag_among_a_few_whole_heights_is_no_data(raster):
    layer = bi.Layer(raster(np.where(SCATTERED, -1, (40 + 2 * SWELL) // 1)))
    with finds("unflagged-no-data", gaps="-1"):
        np.testing.assert_array_equal(np.isnan(whole(layer)), SCATTERED)


def test_a_flag_does_not_make_a_mask_look_like_classes(raster):
    layer = bi.Layer(raster(np.where(SCATTERED, 255, HILLS > 0)))
    assert not layer.likely_codes()
    with finds("unflagged-no-data", gaps="255"):
        np.testing.assert_array_equal(np.isnan(whole(layer)), SCATTERED)


@pytest.mark.parametrize(
    "name",
    [
        *("elk/elevation", "elk/dist_human_access", "elk/landcover"),
        *("fisher/popden", "fisher/landuse", "deer/forest"),
    ],
)
def test_real_rasters_are_read_as_they_are(example, name):
    path = example(f"{name}.tif")
    np.testing.assert_array_equal(whole(bi.Layer(path)), whole(bi.Layer(path, nodata=np.nan)))


@IS_LEFT_OUT
@pytest.mark.parametrize("flag", FLAGS)
def test_flags_are_found_among_real_heights(example, raster, flag):
    heights = whole(bi.Layer(example("elk/elevation.tif")))[::2, ::2]
    gaps = np.random.default_rng(1).random(heights.shape) < 0.03
    found = whole(bi.Layer(raster(np.where(gaps & ~np.isnan(heights), flag, heights))))
    np.testing.assert_array_equal(found, np.where(gaps, np.nan, heights))


@IS_LEFT_OUT
@pytest.mark.parametrize("gaps", [np.s_[500:660, 300:460], np.s_[66:68, 66:68]])
def test_a_large_raster_is_judged_from_patches_even_if_they_miss_the_gap(raster, gaps):
    cells = np.tile(DEM, (8, 8))
    cells[gaps] = -1
    np.testing.assert_array_equal(np.isnan(whole(bi.Layer(raster(cells)))), cells == -1)
