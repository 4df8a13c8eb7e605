"""Maps by walkers: the choice of engine, and their noise kept out of the band."""

import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bayes_issa as bi
from bayes_issa.core import parallel
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.maps import herds
from bayes_issa.space_use.maps.noise import remove_noise
from tests.findings import finds, ignoring
from tests.space_use.ensembles import make_design, run
from tests.space_use.scenes import CELL, NORTH, WEST, distance, hills, landscape, write_raster

FIELD = hills((10, 14), smooth=1.2, lake=False)
FIELD[4, 5] = np.nan
DESIGN = make_design(["elev"], Kernel(None, None, fixed_length=bi.Gamma(2, 150)))
SLOPES = np.random.default_rng(1).normal(0.5, 0.04, 40)
WALKERS = {"engine": "simulator", "resolution": CELL}


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD)


def counted(spread, visits):
    """True maps with three coefficients, and X and H from independent visits."""
    rng = np.random.default_rng(1)
    fields = np.array([hills((30, 40), seed=seed, lake=False) for seed in range(3)])
    truth = np.exp(np.tensordot(rng.normal(0.4, spread, (100, 3)), fields, 1)).reshape(100, -1)
    truth /= truth.sum(axis=1, keepdims=True)
    first, second = (rng.multinomial(visits // 2, truth) / visits for _ in range(2))
    return truth, first + second, first - second, fields[0].ravel() > 0.5


def test_noise_leaves_the_spread_of_cells_and_of_regions_alike():
    truth, maps, differences, region = counted(0.05, 100_000)
    true_sd = truth.std(axis=0).sum()
    assert maps.std(axis=0).sum() > 1.5 * true_sd
    noise = remove_noise(maps, differences)
    assert noise.left < 0.1 < 0.5 < noise.raw
    assert maps.std(axis=0).sum() == pytest.approx(true_sd, rel=0.05)
    assert maps[:, region].sum(axis=1).std() == pytest.approx(
        truth[:, region].sum(axis=1).std(), rel=0.05
    )
    np.testing.assert_allclose(maps.sum(axis=1), 1)


@pytest.mark.parametrize(("spread", "visits"), [(0, 100_000), (0.05, 1000)])
def test_noise_that_swamps_the_spread_is_not_passed_off_as_it(spread, visits):
    assert remove_noise(*counted(spread, visits)[1:3]).swamps


def test_walkers_give_the_band_of_the_master_equation(land):
    solved = run(DESIGN, SLOPES, land, resolution=CELL)
    walked = run(DESIGN, SLOPES, land, walker_steps=60_000, **WALKERS)
    assert (solved.attrs["engine"], walked.attrs["engine"]) == ("master-equation", "simulator")
    assert "noise" not in solved
    assert walked.attrs["noise_share"] > 0.5
    assert distance(walked["mean"], solved["mean"]) < 0.01
    # Chance agreement of noise with 40 slopes gives this sum an error of 6%.
    assert float(walked["sd"].sum()) == pytest.approx(float(solved["sd"].sum()), rel=0.18)
    # A raw draw's noise is root 40 times the mean's.
    raw = walked.attrs["simulator_error"] * np.sqrt(40)
    assert distance(walked["use"], solved["use"]) / 40 < raw / 2


def test_with_no_posterior_spread_there_is_no_band_and_the_noise_is_the_means(land):
    with finds("swamped-spread"):
        ud = run(DESIGN, [0.5] * 40, land, walker_steps=10_000, **WALKERS)
    assert not any(ud[band].count() for band in ("sd", "lower", "upper"))
    error = ud["use"].std("draw", ddof=1) / np.sqrt(40)
    assert float(ud["noise"].sum()) == pytest.approx(float(error.sum()), rel=0.05)


def test_walkers_need_no_layer_and_do_not_depend_on_the_workers(land, monkeypatch):
    design = make_design(["elev_along"], DESIGN.kernel)
    options = {"steps": 3, "start": (WEST + 700, NORTH - 500), "walker_steps": 30_000}

    def mapped():
        with pytest.warns(bi.BayesIssaWarning, match="edge|noise"):
            return run(design, [0, 0.5, 1, 1.5], land, resolution=200, **options)

    monkeypatch.setattr(parallel, "core_count", lambda: 3)
    threaded = mapped()
    assert "because the term 'elev_along'" in threaded.attrs["description"]

    def backwards(function, tasks, _):
        packed = pickle.dumps(function)
        assert b"habitat.layer" not in packed
        return [pickle.loads(packed)(task) for task in tasks[::-1]][::-1]

    monkeypatch.setattr(herds, "map_on", backwards)
    xr.testing.assert_identical(mapped(), threaded)


def test_a_single_walk_reports_its_noise_and_warns_of_much(land):
    walk = bi.Process({"elev": 0.5}, step_length=bi.Gamma(2, 150))
    walked = walk.ud(land, engine="simulator", walker_steps=200_000, seed=1)
    error = distance(walked["mean"], walk.ud(land)["mean"])
    assert walked.attrs["simulator_error"] == pytest.approx(error, rel=0.3)
    with finds("noisy-mean"):
        walk.ud(land, engine="simulator", walker_steps=5000, seed=1)


def test_walkers_that_cannot_cross_the_map_draw_a_warning(land):
    walk = bi.Process({"elev": 0.5}, step_length=bi.Gamma(2, 3))
    with pytest.warns(bi.BayesIssaWarning) as caught:
        walk.ud(land, engine="simulator", walker_steps=200_000, seed=1)
    assert any("have not forgotten where they began" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")
def test_noise_grows_where_a_draw_is_scaled_up_to_the_study_area(land, tmp_path):
    area = write_raster(tmp_path / "area.tif", FIELD > 0.3)

    def variance(slopes):
        ud = run(DESIGN, slopes, land, study_area=area, walker_steps=20_000, **WALKERS)
        return float((ud["noise"] ** 2).sum())

    # The second animal is seldom in the area, so its few visits hold nearly all the noise.
    apart = variance([1.0] * 8) + variance([-1.0] * 8)
    assert variance([1.0, -1.0] * 8) == pytest.approx(apart / 4, rel=0.25)


@ignoring("change-within-noise", "noisy-spread")
def test_noise_that_pairing_does_not_cancel_is_no_band_of_a_change(land, tmp_path):
    burnt = FIELD.copy()
    burnt[2:4, 8:10] -= 0.1
    before, after = (
        run(DESIGN, SLOPES, each, walker_steps=60_000, **WALKERS)
        for each in (land, landscape(tmp_path, elev=burnt))
    )
    with finds("noisy-change", result="blank"):
        change = bi.ud_change(before, after)
    assert change[["difference_sd", "ratio_lower"]].to_dataarray().isnull().all()
    assert change["difference"].count() == change["decline"].count() == 139


@ignoring("walkers-remember", "noisy-mean", "noisy-spread", "piled-on-edge")
def test_a_closed_form_gives_the_band_of_a_term_along_the_step_where_noise_swamps_it(tmp_path):
    field = hills((24, 30), smooth=1.5, lake=False)
    design = make_design(["elev_along"], Kernel(None, None, fixed_length=bi.Gamma(2, 60)))
    slopes = np.random.default_rng(1).normal(0.6, 0.08, 40)
    land = landscape(tmp_path, elev=field)
    ud = run(design, slopes, land, walker_steps=40_000, resolution=CELL)

    # With uniform turns the walk is reversible, so use is the weight of all steps from there.
    rng, shape = np.random.default_rng(2), (*field.shape, 400)
    rows, columns = np.indices(shape)[:2] + rng.random((2, *shape))
    moves = rng.gamma(2, 0.6, shape) * np.exp(2j * np.pi * rng.random(shape))
    line = (rows + 1j * columns)[..., None] + moves[..., None] * np.linspace(0, 1, 12)
    read = partial(ndimage.map_coordinates, field, order=0, mode="grid-constant", cval=np.nan)
    along = read([line.real - 0.5, line.imag - 0.5]).mean(axis=-1)
    truth = np.array([np.nansum(np.exp(slope * along), axis=-1) for slope in slopes])
    truth /= truth.sum(axis=(1, 2), keepdims=True)

    assert ud.attrs["noise_share"] > 0.85
    assert ud.attrs["guide_slope"] == pytest.approx(1, abs=0.2)
    assert float(ud["sd"].sum()) == pytest.approx(truth.std(axis=0, ddof=1).sum(), rel=0.2)
    region = field > 0.5
    found, expected = (maps[:, region].sum(axis=1) for maps in (ud["use"].to_numpy(), truth))
    assert np.corrcoef(found, expected)[0, 1] > 0.99


def test_a_guide_that_misses_how_the_draws_differ_gives_no_band():
    _, maps, differences, _ = counted(0.1, 2000)
    wrong = counted(0.1, 2000)[0][::-1]
    assert remove_noise(*(part.reshape(100, 30, 40) for part in (maps, differences, wrong))).swamps
