"""The short cuts by which a map's cost follows its own cells, and not those of the layers."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine

import bayes_issa as bi
from bayes_issa.data.covariates.kinds.layer import layer_on_grid
from bayes_issa.geo.grid import Grid
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.maps.recipe import read_recipe
from bayes_issa.space_use.scene.barriers import lay_barriers
from bayes_issa.space_use.scene.sampling import Scattered
from tests.findings import finds, ignoring
from tests.space_use.ensembles import make_design, run
from tests.space_use.scenes import CRS, NORTH, SMALL_SCENE, WEST, distance, hills, landscape

pytestmark = SMALL_SCENE
STEPS = bi.Gamma(2, 100)


def test_a_sample_keeps_the_mean_weight_within_its_stated_error(tmp_path):
    # Stripes with a mean of 0, and a period of one spacing: no mean or lattice would see them.
    strength = 1.5 * (hills((10, 10), lake=False) > 0).repeat(60, 0).repeat(60, 1)
    land = landscape(tmp_path, cell=5, elev=strength * np.resize([1, 0, -1, 0], 600))
    walk = bi.Process({"elev": 1.0}, step_length=STEPS)
    whole, part = (walk.ud(land, resolution=300, points=points) for points in (None, 22_500))
    assert "reading_error" not in whole.attrs
    assert "sampled every 20 m" in part.attrs["description"]
    assert distance(whole["mean"], np.full((10, 10), 0.01)) > 0.15
    assert 0 < distance(part["mean"], whole["mean"]) < part.attrs["reading_error"] < 0.05


def test_too_sparse_a_sample_is_warned_of_and_a_scenario_reads_the_same_one(tmp_path):
    land = landscape(tmp_path, cell=5, elev=np.random.default_rng(1).normal(size=(600, 600)))
    design, slopes = make_design(["elev"], Kernel(None, None, STEPS)), [0.4, 0.5, 0.6, 0.7]
    with finds("sparse-sample"):
        first = run(design, slopes, land, resolution=100, points=20_000)
    with finds("sparse-sample"):
        assert run(design, slopes, land, points=20_000).attrs["resolution"] == 4 * 25
    with pytest.raises(bi.BayesIssaError, match="Give resolution= too"):
        bi.Process({"elev": 1.0}, step_length=STEPS).ud(land, points=20_000)
    assert run(design, slopes, land, resolution=100, points=400_000).attrs["findings"] == "[]"
    points = read_recipe(first.assign_attrs(level="new", seed=1)).size.frame.points
    inner = points.window(slice(7, 20), slice(3, 50))
    np.testing.assert_array_equal(
        layer_on_grid(land["elev"], inner), layer_on_grid(land["elev"], points)[7:20, 3:50]
    )
    assert np.ptp(np.diff(points.centres()[0], axis=0)) > 5


@pytest.mark.slow
def test_a_raster_too_large_to_read_is_sampled_unless_walkers_need_it_all(tmp_path):
    profile = {"height": 15_000, "width": 15_000, "count": 1, "dtype": "uint8", "crs": CRS}
    place = Affine(1, 0, WEST, 0, -1, NORTH + 15_000)
    with rasterio.open(tmp_path / "a.tif", "w", transform=place, sparse_ok=True, **profile):
        pass
    land = bi.Landscape({"elev": tmp_path / "a.tif"})
    ud = bi.Process({"elev": 1.0}, step_length=STEPS).ud(land, resolution=1500)
    assert ud["mean"].shape == (10, 10)
    with pytest.raises(bi.BayesIssaError, match=r"read every 1 m.*smaller bounds="):
        bi.Process({"elev_along": 1.0}, step_length=bi.Gamma(2, 5)).ud(land, resolution=1500)


@pytest.mark.parametrize(("left", "top"), [(-730, 410), (250, -130), (9000, 0), (0, 9000)])
def test_a_coarser_layer_is_read_by_axes_as_it_is_by_points(tmp_path, left, top):
    layer = landscape(tmp_path, elev=hills())["elev"]
    points = Grid(Affine(30, 0, WEST + left, 0, -40, NORTH + top), (70, 140), pyproj.CRS(CRS))
    expected = layer.sample(*points.centres(), points.crs)
    np.testing.assert_array_equal(layer_on_grid(layer, points), expected)


def test_a_linear_distance_is_taken_once_a_cell_without_changing_the_map(tmp_path):
    classes = {"cover": {"open": [0], "forest": [1]}}
    land = landscape(tmp_path, cell=10, classes=classes, cover=hills((520, 520), lake=False) > 0)
    pull = f"distance_to({WEST + 2130}, {NORTH - 2870})"
    maps = []
    for term in pull, f"I(1 * {pull})":  # the second is taken at every point
        design = replace(make_design(["cover[forest]", term]), kernel=Kernel(None, None, STEPS))
        maps.append(run(design, [[0.8, -0.002]] * 4, land, resolution=200)["mean"])
    assert 1e-6 < distance(*maps) < 0.002


@pytest.mark.slow
def test_a_strong_pull_is_resolved_within_cells_of_many_steps(tmp_path):
    land = landscape(tmp_path, elev=np.zeros((1040, 1040)), cell=50)
    pull, kernel = f"distance_to({WEST + 25_130}, {NORTH - 25_870})", bi.Gamma(2, 50)
    walks = (bi.Process({term: -0.004}, step_length=kernel) for term in (pull, f"I(1 * {pull})"))
    assert 1e-6 < distance(*(walk.ud(land, resolution=400)["mean"] for walk in walks)) < 0.01


@ignoring("coarse-cells")
def test_a_sample_does_not_take_fine_patches_for_coarse_ones(tmp_path):
    """Its points are 120 m apart, and steps are 60 m long. Use of large patches would be 0.76."""
    cover, classes = np.random.default_rng(1).random((600, 600)) < 0.3, {"a": [0], "b": [1]}
    land = landscape(tmp_path, cell=30, classes={"cover": classes}, cover=cover)
    design = make_design(["cover[b]"], Kernel(None, None, bi.Gamma(2, 30)))
    whole, part = (run(design, [1] * 4, land, resolution=1800, points=n) for n in (None, 22_500))
    np.testing.assert_allclose(part["class_use"], whole["class_use"], atol=0.01)


def test_the_stated_error_covers_a_layer_that_only_shortens_steps(tmp_path):
    land = landscape(tmp_path, cell=5, elev=np.random.default_rng(1).random((600, 600)) < 0.1)
    walk = bi.Process({"elev_start:sl_": -0.05}, step_length=STEPS)
    whole, part = (walk.ud(land, resolution=100, points=points) for points in (None, 22_500))
    assert distance(part["mean"], whole["mean"]) < part.attrs["reading_error"] < 0.05


def test_no_ground_is_free_within_a_barrier_where_layers_are_sampled():
    points = Scattered(Affine(20, 0, WEST, 0, -20, NORTH), (50, 50), pyproj.CRS(CRS))
    lake = shapely.Point(WEST + 500, NORTH - 500).buffer(300)
    places = 50 * np.random.default_rng(1).random((20_000, 2))
    free = lay_barriers(lake, points).is_free(places)
    assert free.any()
    assert not shapely.contains_xy(lake, *points.position(*places[free].T)).any()
