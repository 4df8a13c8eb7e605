import mmap
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.core import parallel
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.maps import bands as draw_maps
from bayes_issa.space_use.maps import cost
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Tracked, make_plan
from bayes_issa.space_use.maps.process import _with_conditions
from tests.findings import finds
from tests.reference_walker import visits
from tests.space_use.ensembles import make_design, run
from tests.space_use.scenes import CELL, CRS, NORTH, SMALL_SCENE, WEST, distance, hills, landscape

pytestmark = SMALL_SCENE

FIELD = hills((8, 12), smooth=1, lake=False)
FIELD[3, 4] = np.nan


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD)


def weights(slopes, field=FIELD):
    values = np.exp(np.multiply.outer(slopes, field))
    return values / np.nansum(values, axis=(-2, -1), keepdims=True)


def test_animals_are_averaged_within_draws_and_draws_are_summarised(land):
    slopes = np.random.default_rng(1).normal(0.5, 0.4, (7, 3))
    ud = run(make_design(["elev"]), slopes, land)
    truth = np.sort(weights(slopes).mean(axis=1), axis=0)
    assert list(ud) == ["mean", "sd", "lower", "upper", "extrapolated", "use"]
    assert ud["mean"].dims == ("y", "x")
    assert float(ud["mean"].sum()) == pytest.approx(1, abs=1e-12)
    # The second and sixth of seven draws hold an eighth with chance one half.
    expected = [truth.mean(axis=0), truth.std(axis=0, ddof=1), truth[1], truth[5]]
    for name, values in zip(ud, expected, strict=False):
        np.testing.assert_allclose(ud[name], values, rtol=0.02)


def test_modelled_families_and_truncation_give_the_real_kernel(land):
    design = make_design(["elev", "sl_", "log_sl_", "cos_ta_"], Kernel(shortest=80))
    ud = run(design, [[0.8, -1 / 200, -0.4, 0.6]] * 4, land)
    walked = visits(np.exp(0.8 * FIELD), CELL, 0.6, 200, 0.6, shortest=80, steps=500_000, seed=1)
    assert distance(ud["mean"], walked) < 0.025


@pytest.mark.parametrize("mode", ["clamp", "extend", "mask"])
def test_extrapolation(land, mode):
    beyond = np.abs(FIELD) > 1
    field = {"clamp": FIELD.clip(-1, 1), "extend": FIELD, "mask": np.where(beyond, np.nan, FIELD)}
    truth = weights(1.0, field[mode])
    ud = run(make_design(["elev"], elev={"limits": (-1, 1)}), [1] * 4, land, extrapolate=mode)
    np.testing.assert_allclose(ud["mean"], truth, rtol=0.02)
    np.testing.assert_array_equal(ud["extrapolated"], np.where(np.isnan(FIELD), np.nan, beyond))
    assert ud.attrs["extrapolated_share"] == pytest.approx(np.nansum(truth[beyond]), abs=0.002)
    assert f"{beyond.sum() / 95:.1%} lies beyond the fitted data in 'elev'" in ud.description


def test_a_class_that_the_fit_never_saw_counts_as_the_reference(tmp_path):
    cover = np.tile([1, 2, 9], (4, 2))
    land = landscape(tmp_path, cover=cover, classes={"cover": {"open": [1], "forest": [2]}})
    design = make_design(["cover[forest]"], cover={"levels": ("open", "forest")})
    ud = run(design, [np.log(2)] * 4, land)
    np.testing.assert_array_equal(ud["extrapolated"], cover == 9)
    assert ud.attrs["extrapolated_share"] == pytest.approx(0.25, abs=0.002)
    assert "'cover[other]'" in ud.description


def test_conditions_go_with_their_draw_and_at_overrides_them(land):
    design = _with_conditions(make_design(["elev:sex[m]", "elev:age"]), land, {"sex": 0, "age": 0})
    sex, age = np.array([["m"], ["f"], ["f"], ["m"]], object), np.array([[1], [2], [3], [0]])
    betas, conditions = [[1, 0.1]] * 4, {"sex": sex, "age": age}
    ud = run(design, betas, land, conditions)
    assert distance(ud["mean"], weights(np.array([1.1, 0.2, 0.3, 1])).mean(axis=0)) < 0.002
    ud = run(design, betas, land, conditions, at={"sex": "f"})
    assert distance(ud["mean"], weights(np.array([0.1, 0.2, 0.3, 0])).mean(axis=0)) < 0.002
    with pytest.raises(bi.BayesIssaError, match="'age', which needs a value"):
        run(design, betas, land, {"sex": sex})


def test_improper_draws_are_left_out_and_counted(land):
    design = make_design(["elev", "log_sl_:night"])
    with finds("improper-map-draws", count=1, draws=5):
        ud = run(design, [[1, 0]] * 4 + [[-1, -2.1]], land)
    assert (ud.attrs["draws"], ud.attrs["improper_draws"]) == (4, 1)
    assert distance(ud["mean"], weights(1.0)) < 0.002
    with pytest.raises(bi.BayesIssaError, match="improper"):
        run(design, [[1, -2.1]] * 4, land)


def test_too_few_draws_for_the_band_draw_a_warning(land):
    with finds("few-map-draws", enough=40):
        run(make_design(["elev"]), [1] * 4, land, prob=0.95)


def test_default_bounds_are_the_tracks_and_a_margin_cut_to_the_layers(tmp_path):
    land = landscape(tmp_path, elev=hills((60, 60), lake=False))
    to_lonlat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
    tracks = to_lonlat.transform_bounds(WEST + 150, NORTH - 3050, WEST + 2050, NORTH - 2050)
    design = make_design(["elev"], Kernel(None, None, fixed_length=bi.Gamma(1, 100)))
    ud = run(design, [0.1] * 4, land, tracked=Tracked(tracks, pyproj.CRS(4326)))
    assert ud.attrs["bounds"] == [WEST, NORTH - 3600, WEST + 2600, NORTH - 1500]


def test_cells_grow_to_fit_the_budget(tmp_path, monkeypatch):
    land = landscape(tmp_path, elev=hills((90, 90), lake=False))
    design = make_design(["elev"], Kernel(None, None, fixed_length=bi.Gamma(1, 400)))
    assert run(design, [0.1] * 4, land).attrs["resolution"] == 100
    monkeypatch.setattr(cost, "BUDGET_SECONDS", 1.0)
    ud = run(design, [0.1] * 4, land)
    assert ud.attrs["resolution"] > 100
    assert f"cells of {ud.attrs['resolution']:g} m" in ud.description


def test_threads_and_storage_on_disk_change_nothing(land, monkeypatch):
    design = make_design(["elev", "sl_", "log_sl_", "cos_ta_"], Kernel())
    betas = np.random.default_rng(1).normal([1, -0.01, 0.5, 1], [0.3, 0.001, 0.1, 0.3], (5, 4))
    monkeypatch.setattr(parallel, "core_count", lambda: 1)
    alone = run(design, betas, land)
    monkeypatch.setattr(parallel, "core_count", lambda: 3)
    monkeypatch.setattr(draw_maps, "MOST_HELD_BYTES", 0)
    xr.testing.assert_identical(run(design, betas, land), alone)


def test_the_map_survives_netcdf(land, tmp_path):
    ud = run(make_design(["elev"]), [0, 1, 2, 3], land)
    ud.to_netcdf(tmp_path / "ud.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "ud.nc", engine="h5netcdf")
    xr.testing.assert_equal(loaded, ud)
    assert pyproj.CRS.from_cf(loaded[loaded["mean"].grid_mapping].attrs) == CRS


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["elev"], {"extrapolate": "clip"}, "Choose from 'clamp'"),
        (["elev"], {"prob": 95}, "between 0 and 1"),
        (["elev"], {"draws": 1}, "2 or more"),
        (["elev"], {"bounds": (0, 0, 1, 1)}, "lie off"),
        (["elev"], {"resolution": "30m"}, "finite number"),
        (["elev"], {"at": {"night": 1}}, "not a time, column or trait"),
        (["slope"], {}, "no layer 'slope'"),
    ],
)
def test_options_are_refused_before_any_work(land, labels, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        make_plan(make_design(labels), land, MapOptions(**options))


def test_real_layers_on_different_grids_and_projections(example):
    cover = bi.Layer(example("fisher/landuse.tif"), classes={"forest": [41, 42, 43, 90]})
    land = bi.Landscape({"popden": example("fisher/popden.tif"), "cover": cover})
    terms, bounds = {"cover[forest]": 1, "popden": -5e-4}, (1785e3, 2407e3, 1788e3, 2410e3)
    walk = bi.Process(terms, step_length=bi.Gamma(0.8, 110), turning=bi.VonMises(0.4))
    fine = walk.ud(land, bounds=bounds)["mean"]
    design = make_design([*terms, "sl_", "log_sl_", "cos_ta_"], Kernel())
    ud = run(design, [[1, -5e-4, -1 / 110, -0.2, 0.4]] * 4, land, bounds=bounds, resolution=90)
    assert distance(ud["mean"], fine.coarsen(x=3, y=3, boundary="pad").sum()) < 0.015


def test_the_sampling_error_is_the_usual_distance_from_the_mean_of_endless_draws(land):
    slopes = np.random.default_rng(1).normal(0.5, 0.2, (2000, 50))
    means = weights(slopes).mean(axis=1)
    usual = np.mean([distance(mean, means.mean(axis=0)) for mean in means])
    ud = run(make_design(["elev"]), slopes[0], land)
    # An sd from 50 draws has an error of a tenth.
    assert ud.attrs["sampling_error"] == pytest.approx(usual, rel=0.25)
    assert "a few draws crowd" not in ud.description


def test_a_hot_spot_that_one_draw_makes_is_pointed_out(land):
    slopes = np.array([0.0] * 9 + [50.0])
    ud = run(make_design(["elev"]), slopes, land)
    assert f"hold {np.nanmax(weights(slopes).mean(axis=0)):.1%} of use: a few" in ud.description


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's count of pages")
def test_draws_beyond_the_cap_do_not_stay_in_memory(monkeypatch):
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    monkeypatch.setattr(draw_maps, "MOST_HELD_BYTES", 2**20)
    before, maps = resident(), draw_maps.empty_maps(100, 500, 500)
    for draw in range(100):
        maps[draw] = draw
        draw_maps.release(maps[:50])
    assert resident() - before < maps.nbytes / 4
    np.testing.assert_array_equal(maps[:, 499, 499], np.arange(100))
