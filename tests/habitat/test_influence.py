"""Zones of influence against direct sums and closed forms, and the recovery of their radius."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_issa as bi
from bayes_issa.cli.main import main
from tests.findings import finds
from tests.habitat.cabins import CELL, DECAYS, SIDE, cabin_study
from tests.habitat.rasters import (
    GRIDS,
    NORTH,
    UTM,
    WEST,
    bearing_and_metres,
    lonlat,
    whole,
    write_raster,
)


def blank(folder, side, **placing):
    cells = np.random.default_rng(1).normal(size=(side, side)).astype("float32")
    return bi.Layer(write_raster(folder / "blank.tif", cells, **placing))


def features(*shapes):
    return bi.Features(gpd.GeoSeries(shapes, crs=UTM))


@pytest.mark.parametrize(
    ("grid", "decay", "radius"),
    [
        ("utm", "exponential", 90),
        ("utm", "exponential", 6000),
        ("lonlat", "gaussian", 700),
        ("feet", "linear", 900),
        ("mercator", "exponential", 1000),
        ("sheared", "gaussian", 3000),
    ],
)
def test_points_are_summed_as_on_the_ground(tmp_path, grid, decay, radius):
    base = blank(tmp_path, 270, **GRIDS[grid])
    places = base.grid.position(*np.random.default_rng(2).uniform(-20, 290, (2, 25)))
    cabins = bi.Features(gpd.GeoSeries(gpd.points_from_xy(*places), crs=base.grid.crs))
    centres = [axis[::3, ::4, None] for axis in lonlat(*base.grid.centres(), base.grid.crs)]
    metres = bearing_and_metres(centres, lonlat(*places, base.grid.crs))[1]
    found = whole(base.influence(cabins, radius, decay=decay))[::3, ::4]
    np.testing.assert_allclose(found, DECAYS[decay](metres / radius).sum(axis=2), 0.005, 0.02)


def test_a_straight_road_has_its_closed_form(tmp_path):
    road = features(shapely.LineString([(WEST + 1510, NORTH + 9000), (WEST + 1510, NORTH - 9000)]))
    found = blank(tmp_path, 100).influence(road, 600, decay="gaussian")
    away, rate = (np.arange(100) + 0.5) * 30 - 1510, np.log(20) / 600**2
    expected = np.sqrt(np.pi / rate) * np.exp(-rate * away**2) / 1000
    np.testing.assert_allclose(whole(found), np.tile(expected, (100, 1)), atol=0.002)
    assert found.unit == "km"


def test_what_cannot_be_summed_is_refused(tmp_path):
    base, point = blank(tmp_path, 50), shapely.Point(WEST, NORTH)
    refusals = {
        "under two cells": (features(point), 40),
        "1 polygons": (features(point.buffer(50)), 500),
        "1 points, 1 lines": (features(point, point.buffer(50).exterior), 500),
        "has any influence": (features(shapely.Point(WEST, NORTH + 50_000)), 500),
        "needs points or lines": ("forest", 500),
    }
    for said, arguments in refusals.items():
        with pytest.raises(bi.BayesIssaError, match=said):
            base.influence(*arguments)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, (cabins, fixes) = tmp_path_factory.mktemp("cabins"), cabin_study(1, 800)
    cabins.to_file(folder / "cabins.gpkg")
    fixes.to_csv(folder / "fixes.csv", index=False)
    base, cabins = blank(folder, SIDE // CELL, size=CELL), bi.Features(cabins)
    steps = bi.make_steps(bi.read_tracks(fixes, crs=UTM, tz="UTC"), "2h")
    strata = bi.make_strata(steps, {"base": base}, seed=1)
    return folder, strata, lambda radius: {"cabins": base.influence(cabins, radius)}


def test_the_radius_is_recovered(study):
    _, strata, layers = study
    median, lower, upper = bi.choose_radius(strata, "cabins", layers, (100, 5000))["radius"][:3]
    assert 500 < lower < min(median, 800) <= max(median, 800) < upper < 1300
    with finds("radius-at-limit", limit=300):
        bi.choose_radius(strata, "cabins", layers, (100, 300), pooling="complete")
    with pytest.raises(bi.BayesIssaError, match="must use one of 'cabins'"):
        bi.choose_radius(strata, "base", layers, (100, 300))
    with pytest.raises(bi.BayesIssaError, match="would ignore the spatial field"):
        bi.choose_radius(strata, "cabins + s(x2_, y2_)", layers, (100, 300))


@pytest.mark.slow
@pytest.mark.usefixtures("brief_reports")
def test_a_model_file_is_told_of_a_wrong_radius(study, capsys):
    folder = study[0]
    (folder / "model.toml").write_text(
        """seed = 1
        tracks = { path = "fixes.csv", crs = 32633, tz = "UTC", interval = "2h" }
        layers.cabins = { path = "blank.tif", influence = "cabins.gpkg", radius = 200 }
        model = { formula = "cabins" }
        fit = { method = "laplace", draws = 1000 }
        radius = { layer = "cabins", between = [100, 5000] }
        checks = { quick = false }
        ud = { draws = 4, prob = 0.5, resolution = 400 }"""
    )
    assert main(["run", str(folder / "model.toml"), "--out", str(folder / "out")]) == 0
    radii = pd.read_csv(folder / "out" / "radius.csv", index_col="point")["radius"]
    assert radii["lower"] < 800 < radii["upper"]
    assert f"Set radius = {radii['median']:.0f}" in " ".join(capsys.readouterr().err.split())
