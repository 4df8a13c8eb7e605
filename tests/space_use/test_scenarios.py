"""A second map like a first."""

import numpy as np
import pytest
import shapely
import xarray as xr

import bayes_issa as bi
from bayes_issa.space_use.products.change import ud_change
from bayes_issa.space_use.products.netcdf import write_netcdf
from tests.findings import finds
from tests.space_use.fits import made_up_fit, wandering_strata
from tests.space_use.scenes import NORTH, SMALL_SCENE, WEST, distance, hills, landscape

pytestmark = SMALL_SCENE

FIELD = hills((12, 16), smooth=1.5, lake=False)
BOX = shapely.box(WEST + 400, NORTH - 600, WEST + 800, NORTH - 200)
OPTIONS = {"draws": 6, "prob": 0.5, "resolution": 200, "extrapolate": "extend", "progress": False}


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD)


@pytest.fixture(scope="module")
def strata(land):
    return wandering_strata(land, ["a", "b", "c"])


@pytest.fixture(scope="module")
def fit(strata):
    return made_up_fit(strata, "elev + elev:night", mean={"elev": 0.6}, noise=0.05)


@pytest.fixture(scope="module")
def before(fit, land):
    return fit.ud(land, **OPTIONS)


@pytest.mark.parametrize(
    "options",
    [
        {"level": "b", "at": {"night": np.int64(1)}, "barriers": BOX},
        {"steps": 2, "start": BOX, "cumulative": True, "study_area": BOX.buffer(300)},
        {"steps": 2, "start": (WEST + 850, NORTH - 650), "time": np.datetime64("2020-05-01T22")},
    ],
)
def test_the_same_landscape_gives_the_same_map_even_from_a_file(fit, land, tmp_path, options):
    first = fit.ud(land, **OPTIONS, **options)
    write_netcdf(first, tmp_path / "first.nc")
    for like in first, tmp_path / "first.nc":
        second = fit.ud(land, like=like, progress=False)
        xr.testing.assert_allclose(second, first, rtol=1e-6, atol=0)
        assert second.attrs["draws_id"] == first.attrs["draws_id"]


def test_a_scenario_on_other_rasters_has_the_first_maps_cells_and_animals(fit, before, tmp_path):
    burnt = np.pad(FIELD, ((0, 9), (0, 9)))
    burnt[2:6, 4:8] -= 0.3
    after = fit.ud(landscape(tmp_path, elev=burnt), like=before, progress=False)
    change = ud_change(before, after).sel(x=slice(*BOX.bounds[::2]), y=slice(*BOX.bounds[::-2]))
    assert change["ratio"].size == 4
    assert (change["ratio"] < 0.95).all()
    inside = {"x": change["x"], "y": change["y"]}
    assert (after["use"].sel(inside) < before["use"].sel(inside)).all()


def test_a_scenario_of_a_walk_may_change_its_start(fit, land, before):
    first = fit.ud(land, steps=2, start=(WEST + 850, NORTH - 650), **OPTIONS)
    moved = {"start": (WEST + 450, NORTH - 650), "heading": 1.0}
    after = fit.ud(land, like=first, progress=False, **moved)
    direct = fit.ud(land, steps=2, seed=first.attrs["seed"], **OPTIONS, **moved)
    assert distance(after["use"], direct["use"]) == 0 < distance(after["use"], first["use"])
    with pytest.raises(bi.BayesIssaError, match="the steady state has no start"):
        fit.ud(land, like=before, **moved)


def test_a_scenario_may_add_barriers_or_change_the_time(fit, land, before):
    for change in {"barriers": BOX}, {"at": {"night": 1}}:
        after = fit.ud(land, like=before, progress=False, **change)
        direct = fit.ud(land, seed=before.attrs["seed"], **OPTIONS, **change)
        assert distance(after["use"], direct["use"]) == 0 < distance(after["use"], before["use"])


def test_what_cannot_be_paired_is_refused(fit, strata, land, before):
    other = made_up_fit(strata, "elev + elev:night", mean={"elev": 0.5}, noise=0.05)
    for each, options, message in [
        (other, {"like": before}, "a map of another fit"),
        (fit, {"like": before, "draws": 8}, "takes draws= from the first"),
        (fit, {"like": before, "level": "a"}, "takes level= from the first"),
        (fit, {"like": before["mean"]}, "the whole result"),
        (fit, {"like": land["elev"].path}, "a GeoTIFF lacks the draws"),
    ]:
        with pytest.raises(bi.BayesIssaError, match=message):
            each.ud(land, **options)


def test_a_scenario_keeps_the_held_values_that_it_does_not_change(land):
    strata = wandering_strata(land, ["a", "b"], sex=["f", "m"])
    fit = made_up_fit(strata, "elev + elev:night + elev:sex", mean={"elev:sex[m]": 1})
    first = fit.ud(land, at={"sex": "f", "night": 0}, **OPTIONS)
    second = fit.ud(land, like=first, at={"night": 1}, progress=False)
    assert distance(first["mean"], second["mean"]) < 1e-6  # night has no effect
    with finds("at-replaced"):
        fit.ud(land, like=first, at="2020-03-21 03:00", progress=False)
