"""Laplace's method where a trait changes the shape of step lengths, and where it gives way."""

import numpy as np
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.fit.posterior.convergence import failed_correction
from bayes_issa.fit.samplers.laplace import _resample
from tests.design.herd import steps_of, walk
from tests.fit.agreement import MOST_ERRORS, largest_gap
from tests.fit.choices import quietly

GROUPS = "abbbbcccc"  # one animal alone tells the shape from the groups' differences


def assert_no_draw_takes_all_the_weight(model, seeds):
    for seed in range(seeds):
        stats = model.inference.sample("laplace", draws=1000, seed=seed, progress=False)[
            "sample_stats"
        ]
        assert np.isfinite(stats["pareto_k"].item())
        assert stats["ess"].item() > 10


def test_a_trait_of_the_shape_leaves_the_approximation_proper():
    animals = [
        walk(f"elk {k}", 250, shape=0.7 + k % 3 / 6, scale=300, group=group)
        for k, group in enumerate(GROUPS)
    ]
    strata = bi.make_strata(steps_of(*animals), controls=10, seed=1)
    model = quietly(bi.Model, strata, "log_sl_:group + (sl_ + log_sl_ + cos_ta_ || id)")
    assert_no_draw_takes_all_the_weight(model, 5)


@pytest.mark.slow
def test_nine_elk_with_a_trait_of_the_shape_agree_with_nuts(example):
    fixes = bi.read_tracks(example("elk/elk_gps.rda")).to_frame()
    fixes = fixes[fixes["t_"].between("2004-06-01", "2004-06-25")]
    groups = dict(zip(sorted(set(fixes["id"])), GROUPS, strict=False))
    fixes = fixes[["id", "t_", "x_", "y_"]].assign(group=fixes["id"].map(groups)).dropna()
    steps = quietly(bi.make_steps, bi.read_tracks(fixes, crs=32611), "2h", "15min")
    land = bi.Landscape({"elev": example("elk/elevation.tif")})
    strata = quietly(bi.make_strata, steps, land, controls=10, seed=1)
    model = quietly(bi.Model, strata, "elev + log_sl_:group")
    assert_no_draw_takes_all_the_weight(model, 10)
    exact = quietly(model.fit, seed=99, progress=False).idata["posterior"]
    for seed in range(3):
        found = quietly(model.fit, method="laplace", seed=seed, progress=False).idata
        ess = found["sample_stats"].get("ess")
        for name in "mu", "sigma":
            gap = largest_gap(found["posterior"], exact, name, our_ess=ess and ess.item())
            assert gap < MOST_ERRORS, name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_weights_of_any_size_are_judged():
    log_weights = -1e25 * np.arange(1.0, 1001)[:, None]
    picks, stats = _resample(log_weights, 2000, np.random.default_rng(1))
    assert not picks.any()
    assert failed_correction(xr.DataTree.from_dict({"sample_stats": stats}), 2000)


@pytest.mark.parametrize(
    ("pareto_k", "ess", "draws", "fails"),
    [
        (0.69, 400, 4000, False),
        (0.3, 60, 200, False),
        (0.3, 500, 40_000, False),
        (0.71, 2000, 4000, True),
        (np.nan, 2000, 4000, True),
        (0.3, 399, 4000, True),
    ],
)
def test_when_the_correction_has_failed(pareto_k, ess, draws, fails):
    stats = xr.Dataset({"pareto_k": ("chain", [pareto_k]), "ess": ("chain", [ess])})
    assert bool(failed_correction(xr.DataTree.from_dict({"sample_stats": stats}), draws)) == fails
