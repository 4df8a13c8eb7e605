"""Layers over the whole step, against dense sampling and exact geometry."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from scipy.stats import qmc

import bayes_issa as bi
from bayes_issa.data.covariates.kinds import sweep
from bayes_issa.data.habitat.sweeps import sweeping
from bayes_issa.data.habitat.sweeps.along import class_crossings, mean_along
from tests.design.herd import CENTRE, fixes_at, steps_of, values_of, walk
from tests.findings import finds
from tests.habitat.rasters import UTM, write_raster

SIDE = 90
SINUSOIDAL = pyproj.CRS("+proj=sinu +R=6371007.181 +lon_0=-30")
# A CRS, and what one column and one row add to x and y.
GRIDS = {
    "plain": (UTM, Affine.scale(30, -30)),
    "rotated and oblong": (UTM, Affine.rotation(25) @ Affine.scale(45, -24)),
    "lonlat": (pyproj.CRS(4326), Affine.scale(4e-4, -3e-4)),
    "sheared on the ground": (SINUSOIDAL, Affine.scale(35, -30)),
}


class Scene:
    """A few steps on noise with holes, and that raster's value at any point."""

    def __init__(self, folder, grid="plain", holes=0.03):
        self.crs, cell = GRIDS[grid]
        self.project = pyproj.Transformer.from_crs(UTM, self.crs, always_xy=True).transform
        middle = Affine.translation(*self.project(CENTRE.real + 7, CENTRE.imag + 4))
        self.transform = middle @ cell @ Affine.translation(-SIDE / 2, -SIDE / 2)
        rng = np.random.default_rng(1)
        self.cells = np.where(rng.random((SIDE, SIDE)) < holes, np.nan, rng.random((SIDE, SIDE)))
        path = write_raster(folder / "h.tif", self.cells, transform=self.transform, crs=self.crs)
        self.layer, self.steps = bi.Layer(path), steps_of(walk("a", 14, shape=1.2, scale=90))

    def strata(self, **layers):
        return bi.make_strata(self.steps, layers or {"h": self.layer}, controls=2, seed=1)

    def at(self, points):
        columns, rows = np.floor(~self.transform @ self.project(points.real, points.imag))
        inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < SIDE)
        found = self.cells[rows.astype(int) % SIDE, columns.astype(int) % SIDE]
        return np.where(inside, found, np.nan)


def ends(strata):
    rows = strata.to_frame()
    return list(zip(rows.x1_ + 1j * rows.y1_, rows.x2_ + 1j * rows.y2_, strict=True))


def evenly(power):
    """Well-spread points of the unit cube."""
    return qmc.Sobol(3, rng=1).random_base2(power).T


@pytest.fixture(params=GRIDS)
def scene(request, tmp_path, monkeypatch):
    # Windows of several blocks, so that steps cross their seams.
    monkeypatch.setattr(sweeping, "_BLOCK", 7)
    monkeypatch.setattr(sweeping, "_TILE", 5)
    monkeypatch.setattr(sweep, "_SHARE_POOR_TO_WARN", 1)
    return Scene(tmp_path, request.param)


def test_mean_and_crossings_along_match_dense_points(scene):
    strata, shares = scene.strata(), (np.arange(20_000) + 0.5) / 20_000
    lines = [scene.at(a + shares * (b - a)) for a, b in ends(strata)]
    lines = [line[~np.isnan(line)] for line in lines]
    assert min(map(len, lines)) < len(shares)
    assert values_of(strata, "h_along") == pytest.approx(list(map(np.mean, lines)), abs=5e-4)
    squares = [np.mean(line**2) for line in lines]
    assert values_of(strata, "along(h^2)") == pytest.approx(squares, abs=5e-4)
    entries = [np.sum(np.diff((line > 0.6).astype(int)) == 1) for line in lines]
    assert values_of(strata, "crossings(h > 0.6)").tolist() == entries
    assert max(entries) > 2


@pytest.mark.parametrize(("term", "ratio"), [("ellipse(h)", 0.5), ("ellipse(h, ratio=1)", 1)])
def test_ellipse_matches_dense_points(scene, term, ratio):
    strata, (area, turn, _) = scene.strata(), evenly(15)
    disc = np.sqrt(area) * np.exp(2j * np.pi * turn)
    shape = (1 + disc.real + 1j * ratio * disc.imag) / 2
    expected = [np.nanmean(scene.at(a + shape * (b - a))) for a, b in ends(strata)]
    assert values_of(strata, term) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("sd", [4, 60])
def test_bridge_matches_dense_points(scene, sd):
    strata, (time, radius, turn) = scene.strata(), evenly(15)
    normal = np.sqrt(-2 * np.log(radius)) * np.exp(2j * np.pi * turn)
    noise = 2 * sd * np.sqrt(time * (1 - time)) * normal
    expected = [np.nanmean(scene.at(a + time * (b - a) + noise)) for a, b in ends(strata)]
    assert values_of(strata, f"bridge(h, {sd})") == pytest.approx(expected, abs=4e-3)


def test_line_crossings_match_shapely(scene):
    rng = np.random.default_rng(2)
    vertices = rng.normal([CENTRE.real, CENTRE.imag], 400, (8, 4, 2))
    roads, lake = shapely.linestrings(vertices), shapely.Point(vertices[0, 0]).buffer(300)
    well = shapely.Point(vertices[1, 0])
    features = bi.Features(gpd.GeoSeries([*roads, lake, well], crs=UTM))
    strata = scene.strata(road=scene.layer.distance_to(features))
    paths = shapely.linestrings([[(a.real, a.imag), (b.real, b.imag)] for a, b in ends(strata)])
    met = shapely.intersection(paths[:, None], np.array([*roads, lake.exterior]))
    expected = shapely.get_num_coordinates(met).sum(axis=1)
    assert values_of(strata, "crossings(road)").tolist() == expected.tolist()
    assert expected.max() > 2


def test_a_step_through_corners_or_of_no_length_has_the_obvious_value():
    board = np.indices((4, 4)).sum(axis=0) % 2.0
    assert mean_along(board, 0.5, 0.5, 3.5, 3.5) == pytest.approx((0, 1))
    assert class_crossings(board, 3.5, 3.5, 0.5, 0.5)[0] == 0
    assert class_crossings(board, 0.0, 0.0, 0.0, 3.5)[0] == 2
    assert mean_along(board, 1.0, 2.0, 1.0, 2.0) == (1, 1)
    assert mean_along(board, 0.5, -2.0, 0.5, 2.0) == (0.5, 0.5)


def test_steps_of_no_length_take_their_cell(land):
    steps = steps_of(fixes_at(np.array([0, 40, 40, 90 + 50j, 200j, 260j, 100]) + 5 + 5j))
    strata = bi.make_strata(steps, land, controls=2, min_length=1, seed=1)
    used = strata.to_frame().iloc[0]
    assert (used.x1_, used.y1_) == (used.x2_, used.y2_)
    for term in "elev_along", "ellipse(elev)", "bridge(elev, 0.1)":
        assert values_of(strata, term)[0] == pytest.approx(used.elev)


def test_no_data_under_steps_loses_none_and_is_told(tmp_path):
    strata = Scene(tmp_path, holes=0.12).strata()
    with finds("sweep-on-no-data", layer="h"):
        assert np.isfinite(values_of(strata, "h_along")).all()


def test_each_step_reads_the_raster_of_its_animal_and_its_end(tmp_path):
    def flat(value):
        return bi.Layer(write_raster(tmp_path / f"{value}.tif", np.full((9, 9), value), size=3000))

    dated = bi.Layer.dated({"2024-03-20": flat(1.0), "2024-03-20 12:00": flat(2.0)}, match="before")
    land = {"h": bi.Layer.by("id", {"a": flat(3.0), "b": dated})}
    strata = bi.make_strata(steps_of(walk("a", 20), walk("b", 20)), land, controls=2, seed=1)
    rows = strata.to_frame()
    expected = np.where(rows.id == "a", 3, 1 + (rows.t2_.dt.hour >= 12))
    assert values_of(strata, "h_along") == pytest.approx(expected)


def test_a_class_layer_gives_shares_but_the_reference(strata):
    model = bi.Model(strata, "cover_along + cover_along:night + (cover_along || id)")
    shares = ["cover_along[open]", "cover_along[bog]"]
    assert [t for t in model.terms if "cover" in t] == [*shares, *(f"{s}:night" for s in shares)]
    total = sum(values_of(strata, f"along(cover == '{c}')") for c in ("wood", "open", "bog"))
    assert total == pytest.approx(1)
    walker = bi.Process({"cover_along[bog]": 1.0}, step_length=bi.Gamma(2, 50))
    assert walker.design.variables[0].name == model.inference.design.variables[1].name


def test_spellings_are_one_term_that_is_computed_once(strata, monkeypatch):
    calls = []
    monkeypatch.setattr(sweep, "sweep", lambda *a: calls.append(a[0]) or sweeping.sweep(*a))
    fresh = bi.make_strata(steps_of(walk()), strata.landscape, controls=3, seed=1)
    before = values_of(fresh, "along(elev > 1500)")
    kept = fresh.assign(high="elev > 1500").filter("high_along > 0")
    assert (values_of(kept, "along(high)") > 0).all()
    model = bi.Model(kept, "high_along + along(elev>1500) + along( high )")
    model.fit(method="ml")
    assert (model.terms[:2], calls) == (["high_along", "sl_"], ["along"])
    assert kept.dropped["count"].sum() > (before == 0).sum() / 4


def test_a_table_brings_its_own_column(strata):
    table = strata.to_frame()
    with pytest.raises(bi.BayesIssaError, match="needs the raster of 'elev'"):
        bi.Model(bi.read_strata(table), "elev_along")
    table["elev_along"] = values_of(strata, "elev_along")
    ours, theirs = (
        bi.Model(source, "along(elev)", pooling="complete").fit(method="ml").summary()
        for source in (strata, bi.read_strata(table))
    )
    pd.testing.assert_series_equal(ours["sd"], theirs["sd"], rtol=0.1)
    assert values_of(bi.read_strata(table), "along(elev)").tolist() == table.elev_along.tolist()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("elv_along", "'elv' is no layer. Did you mean 'elev'"),
        ("temp_along", "'temp' is no layer"),
        ("along(elev * night)", "plain name of one layer"),
        ("along(elev_start)", "plain name of one layer"),
        ("along(sl_)", "plain name of one layer"),
        ("along(3)", "it has none"),
        ("along(elev_along)", "plain name of one layer"),
        ("availability(elev_along)", "only layers at the step's end"),
        ("along(log(elev - 1500))", "infinite or undefined on cells"),
        ("bridge(log(elev - 1500), 30)", "infinite or undefined on cells"),
        ("along(cover == 'bogg')", "Did you mean 'bog'"),
        ("ellipse(cover)", r"as in ellipse\(cover == 'wood', 0.5\)"),
        ("I(cover_along^2)", "'cover' has classes"),
        ("crossings(elev)", "needs 0 or 1 on each cell"),
        ("ellipse(elev, 2)", "from 0.01 to 1"),
        ("bridge(elev)", "sd at mid-step"),
        ("bridge(elev, -5)", "above 0"),
        ("bridge(elev, sl_)", "sd at mid-step"),
        ("along(elev, sd=3)", "one expression of a layer"),
        ("cover_along + along(cover == 'wood')", "collinear"),
    ],
)
def test_senseless_terms_are_refused(strata, formula, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.Model(strata, formula)
