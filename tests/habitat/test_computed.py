"""Ruggedness and arithmetic between layers, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.data.habitat.recipes import recipe_change
from tests.habitat.rasters import NORTH, UTM, WEST, whole, write_raster

FINE, COARSE = np.random.default_rng(1).normal(500, 20, (2, 40, 40))


@pytest.fixture
def layer(tmp_path):
    def make(name, cells, size=30, **options):
        return bi.Layer(write_raster(tmp_path / f"{name}.tif", cells, size=size), **options)

    return make


def test_a_plane_has_a_tri_but_no_vrm(layer):
    rows, columns = np.indices((20, 20))
    plane = layer("plane", 1000.0 + 3 * rows + 4 * columns, classes=False, unit="ft")
    tri, vrm = (whole(plane.terrain(measure)) for measure in ("tri", "vrm"))
    assert tri[1:-1, 1:-1] == pytest.approx(0.3048 * 5 * 6**0.5)
    assert vrm[2:-2, 2:-2] == pytest.approx(0, abs=1e-12)
    assert (np.isnan(tri).sum(), np.isnan(vrm).sum()) == (400 - 18**2, 400 - 16**2)


def test_the_vrm_of_a_valley_floor_follows_from_its_sides(layer):
    valley = layer("valley", 1000.0 + 30 * np.abs(np.indices((9, 21))[1] - 10), classes=False)
    assert whole(valley.terrain("vrm"))[4, 10] == pytest.approx(1 - (1 + 2**0.5) / 3, rel=1e-3)


def test_layers_on_other_grids_are_each_read_on_their_own(layer):
    gaps = np.where(FINE > 530, np.nan, FINE)
    a, b = layer("a", gaps, unit="m"), layer("b", COARSE[:10, :], 60, unit="m")
    below = np.vstack([COARSE[:10, :20].repeat(2, 0).repeat(2, 1), np.full((20, 40), np.nan)])
    result = pickle.loads(pickle.dumps(abs(np.float64(2) * (b - a)) / -(a**0.5) + (a > 500)))
    expected = np.abs(2 * (below - gaps)) / -(gaps**0.5) + (gaps > 500)
    np.testing.assert_allclose(whole(result), expected)
    np.testing.assert_allclose(result.sample(*a.grid.centres(), UTM), expected)
    assert [own.unit for own in (1 - a, b - a, a / b)] == ["m", "m", None]


def test_logic_and_numpys_functions_work_cell_by_cell(layer):
    def of(a, b):
        between = (np.float64(480) < a) & ~(a > 520) | (b > 530)
        return between * np.log(np.maximum(a, b)) + np.minimum(490, a)

    np.testing.assert_allclose(whole(of(layer("a", FINE), layer("b", COARSE))), of(FINE, COARSE))


def test_each_step_has_its_own_rasters_of_varying_layers(layer):
    days = pd.date_range("2020-01-01", periods=5)
    snow = bi.Layer.dated({day: layer(f"s{k}", FINE + k) for k, day in enumerate(days)})
    risk = bi.Layer.by("id", {name: layer(name, FINE * k) for k, name in enumerate("abc", 1)})
    steps = pd.DataFrame({"id": [*"cabc"], "t": days[[4, 1, 2, 0]].insert(4, "2021")[[0, 1, 2, 4]]})
    x, y = np.full(4, WEST + 1), np.full(4, NORTH - 1)
    found = ((snow - risk) / snow).sample_steps(x, y, UTM, steps, np.arange(4), "t")
    expected = 1 - FINE[0, 0] * np.array([3, 1, 2, 3]) / (FINE[0, 0] + [4, 1, 2, np.nan])
    np.testing.assert_allclose(found, expected)


def test_what_has_no_meaning_is_refused(layer, tmp_path):
    a, codes = layer("a", FINE, unit="m"), np.kron([[11, 42], [90, 21]], np.ones((20, 20), "uint8"))
    cover = layer("cover", codes.astype("uint8"), classes={"wet": 11, "wood": 42})
    far = bi.Layer(tmp_path / "a.tif", crs=32611)
    refusals = {
        "has the classes": lambda: cover * 2,
        "holds classes": lambda: bi.Layer.compute("cover + 1", {"cover": cover}),
        "not to a str": lambda: a + "b.tif",
        "do not compare cells": lambda: a * (cover == "wood"),
        "true or false": lambda: 480 < a < 520,
        "as a whole": lambda: np.where(a > 500, a, 0),
        "np.floor cannot": lambda: np.floor(a),
        "do not overlap": lambda: a - far,
        "'ft', 'm'|'ft' and 'm'": lambda: a - layer("feet", FINE, unit="ft"),
        "infinite or undefined": lambda: whole(a / (a > 500)),
        "none of its layers": lambda: bi.Layer.compute("b", {"a": a}),
        "two usual measures": lambda: a.terrain("ruggedness"),
    }
    for said, attempt in refusals.items():
        with pytest.raises(bi.BayesIssaError, match=said):
            attempt()
    mixed = bi.Layer.compute("ifelse(cover %in% 'wood', a, 0)", {"a": a, "cover": cover})
    np.testing.assert_allclose(whole(mixed), FINE * (codes == 42))


def test_a_model_file_computes_the_same_layer(layer, tmp_path):
    a, b, path = layer("a", FINE), layer("b", COARSE), tmp_path / "model.toml"
    path.write_text(
        '[layers]\nnir = "a.tif"\nred = "b.tif"\n'
        'green = { compute = "(nir - red) / (nir + red)", unit = "" }'
    )
    green = load_landscape(read_model_file(path), path)["green"]
    np.testing.assert_allclose(whole(green), (FINE - COARSE) / (FINE + COARSE))
    assert recipe_change("green", ((a - b) / (a + b)).recipe, green.recipe) is None
    with pytest.raises(bi.BayesIssaError, match="does not apply"):
        recipe_change("green", (a - b).recipe, green.recipe)
