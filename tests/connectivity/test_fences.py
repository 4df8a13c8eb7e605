"""Fences that run through cells and patches, against walkers that use the true lines."""

import re

import numpy as np
import pytest
import shapely.ops

import bayes_issa as bi
from tests.benchmarks.fences import CASES, EASTERN, WALK, WESTERN, even_land, fence, solved, walked
from tests.connectivity.scene import box
from tests.findings import ignoring
from tests.space_use.scenes import NORTH, WEST

pytestmark = ignoring("reaches-edge", "few-walkers-arrive")


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return even_land(tmp_path_factory.mktemp("even"))


@pytest.mark.parametrize(
    "name",
    [
        "strip of a target",
        "strip of a source",
        pytest.param("through a source", marks=pytest.mark.slow),
        pytest.param("narrow gap", marks=pytest.mark.slow),
        pytest.param("two at a slant", marks=pytest.mark.slow),
    ],
)
def test_arrival_is_that_among_the_true_lines(land, name):
    """Cells of a quarter of a step are allowed 3% besides the walkers' noise."""
    true, error = walked(CASES[name], 150_000)
    ours = solved(land, CASES[name], resolution=50)["arrival"].item()
    assert ours == pytest.approx(true, abs=0.03 * true + 2 * error)


def test_our_walkers_reach_a_strip_that_is_thinner_than_their_pixels(land):
    """Those are 6.25 m wide."""
    true, error = walked(case := (fence(1202), WESTERN, EASTERN), 100_000)
    links = solved(land, case, engine="simulator", walker_steps=1_000_000, seed=1)
    noise = np.hypot(error, links["arrival_noise"].item())
    assert links["arrival"].item() == pytest.approx(true, abs=3 * noise)


@pytest.mark.slow
def test_a_gap_far_narrower_than_a_cell_neither_grows_nor_vanishes(land):
    """At 1050 it lies beside a cell's centre, which sees through it."""
    true, error = walked((fence(1027, gap=4), WESTERN, EASTERN), 250_000)
    for x in 1003, 1027, 1050:
        ours = solved(land, (fence(x, gap=4), WESTERN, EASTERN))["arrival"].item()
        assert ours == pytest.approx(true, abs=0.05 * true + 2 * error)


@pytest.mark.parametrize("resolution", [100, 70])
def test_none_pass_a_bent_fence_that_bounds_both_patches(land, resolution):
    bends = np.add((WEST, NORTH), [(700, 100), (1130, -820), (930, -1210), (1400, -2100)])
    road = shapely.LineString(bends)
    patches = list(shapely.ops.split(box(600, 500, 1500, 1500), road).geoms)
    links = bi.connectivity(WALK, land, patches, steps=8, barriers=road, resolution=resolution)
    np.testing.assert_array_equal(links["arrival"], [[np.nan, 0], [0, np.nan]])


def test_the_corridor_lies_in_the_cells_of_the_strip(land):
    corridor = solved(land, CASES["strip of a target"])["corridor"].to_numpy()
    assert corridor[7:13, 12].min() > 0
    assert not corridor[:, 13:].any()


@pytest.mark.parametrize(
    ("fences", "message"),
    [
        (fence(1010, 0.1) + fence(1070, 0.1), "side by side"),
        ([f for x in range(1205, 1400, 20) for f in fence(x, gap=200)], "so close together"),
    ],
)
def test_fences_that_cells_cannot_tell_apart_get_a_resolution_that_does(land, fences, message):
    with pytest.raises(bi.BayesIssaError, match=message) as refusal:
        solved(land, case := (fences, WESTERN, EASTERN))
    resolution = float(re.search(r"resolution=([\d.]+)", str(refusal.value))[1])
    true, error = walked(case, 20_000)
    ours = solved(land, case, resolution=resolution)["arrival"].item()
    assert ours == pytest.approx(true, abs=0.1 * true + 2 * error)
