"""Summaries, diagnoses and stored fits."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.posterior import Posterior
from tests.findings import coded, finds
from tests.fit.choices import choices, model_of, quietly, rows
from tests.space_use.scenes import SMALL_SCENE

QUIET = {"seed": 1, "progress": False}


def test_the_summary_is_arvizs(herd_fit):
    summary = herd_fit.summary()
    assert " ".join(summary) == "level id term mean sd lower upper ess_bulk r_hat"
    assert summary["level"].value_counts().to_dict() == {"animal": 32, "population": 4, "sd": 4}
    theirs = az.summary(
        herd_fit.idata,
        var_names=["beta_population", "beta_sd", "beta"],
        ci_prob=0.95,
        ci_kind="eti",
        round_to="none",
    )
    labels = [
        f"beta[{term}, {animal}]" if level == "animal" else f"beta_{level}[{term}]"
        for level, animal, term in summary.iloc[:, :3].to_numpy()
    ]
    names = ["mean", "sd", "eti95_lb", "eti95_ub", "ess_bulk", "r_hat"]
    expected = theirs.loc[labels, names].to_numpy()
    assert summary.iloc[:, 3:].to_numpy() == pytest.approx(expected, rel=1e-3)


def test_arviz_labels_each_variable_rightly(herd_fit, tmp_path):
    herd_fit.save(tmp_path / "fit.nc")
    for tree in (herd_fit.idata, bi.load_fit(tmp_path / "fit.nc").idata):
        means = az.summary(tree, kind="stats", round_to="none")["mean"]
        draws = tree["posterior"].sel(id="a1", term="road", varying_term="road")
        for label in ("beta[road, a1]", "theta[a1, road]", "sigma[road]"):
            assert means[label] == pytest.approx(float(draws[label.split("[")[0]].mean()))


def test_sd_rows_are_the_spread_of_new_animals_in_the_users_units(walkers):
    fit = quietly(bi.Model(walkers, "elev").fit, method="laplace", **QUIET)
    draw = fit.idata["posterior"].isel(chain=0, draw=0).sel(term="sl_", varying_term="sl_")
    rates = np.random.default_rng(1).lognormal(draw["mu"], draw["sigma"], 10**6)
    assert float(draw["beta_sd"].sel(sd_term="sl_")) == pytest.approx(rates.std(), rel=0.01)
    assert float(draw["beta_population"]) == pytest.approx(-np.median(rates), rel=0.01)


def test_a_seed_repeats_a_fit(herd_model):
    short = [quietly(herd_model.fit, draws=50, seed=s, progress=False) for s in (1, 1, 2)]
    pd.testing.assert_frame_equal(short[0].summary(), short[1].summary())
    assert not short[0].summary().equals(short[2].summary())
    assert coded(short[0].diagnose(), "low-ess")


@pytest.mark.parametrize(
    ("strata", "pooling", "levels"),
    [
        ([90, 90], "complete", {"population"}),
        ([90, 90], "none", {"animal"}),
        ([150], "partial", {"population"}),
    ],
)
def test_levels_without_a_hierarchy(strata, pooling, levels):
    fit = model_of(choices(strata), pooling=pooling).fit(**QUIET)
    assert set(fit.summary()["level"]) == levels
    with pytest.raises(bi.BayesIssaError, match="Give them to read_strata"):
        fit.movement()


def test_an_unpooled_animal_is_fitted_as_if_it_were_alone():
    table = choices([400, 300])
    both, alone = (model_of(t, pooling="none").fit(**QUIET) for t in (table, table[:3200]))
    both, alone = rows(both, "animal").loc["a0"], rows(alone, "animal").loc["a0"]
    assert (np.abs(both["mean"] - alone["mean"]) < 0.1 * alone["sd"]).all()


def spoil_chain(tree):
    tree["posterior"]["beta_population"][0, :, 0] += 1


def spoil_stat(name, value):
    def spoil(tree):
        tree["sample_stats"][name][:, :100] = value

    return spoil


@pytest.mark.parametrize(
    ("spoil", "code", "values"),
    [
        (spoil_chain, "r-hat", {"terms": "'forage'"}),
        (spoil_stat("diverging", True), "divergences", {"count": 400, "total": 4000}),
        (spoil_stat("energy", 1e6), "low-bfmi", {"bfmi": pytest.approx(0.01, abs=0.005)}),
        (spoil_stat("n_steps", 1023), "longest-path", {"count": 400}),
    ],
)
def test_each_fault_of_the_sampler_is_found(herd_fit, spoil, code, values):
    assert herd_fit.diagnose() == []
    tree = herd_fit.idata.copy(deep=True)
    spoil(tree)
    assert coded(Posterior(tree, herd_fit.posterior.study).findings, code, **values)


def test_draws_with_an_improper_kernel_are_counted(walkers):
    table = walkers.to_frame()
    table["rare"] = (table["step_id_"] % 60 == 5).astype(float)
    with pytest.warns(bi.BayesIssaWarning) as caught:
        model_of(table, "elev + sl_:rare + (elev || id)").fit(**QUIET)
    assert any(str(warning.message).endswith("[improper-interaction]") for warning in caught)


def test_too_few_steps_are_refused_before_sampling():
    with pytest.raises(bi.BayesIssaError, match="3 strata cannot estimate 3 coefficients"):
        quietly(model_of, choices([3]), "forage + slope + road").fit()


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_saved_fit_is_whole(walkers, tmp_path, method):
    model = bi.Model(walkers, "elev + cover + log_sl_:night + (elev || id)")
    fit = quietly(model.fit, method=method, draws=200, **QUIET)
    fit.save(tmp_path / "fit.nc")
    again = bi.load_fit(tmp_path / "fit.nc")
    for table in (
        Fit.summary,
        Fit.movement,
        lambda f: f.dropped,
        lambda f: f.posterior.study.steps,
    ):
        pd.testing.assert_frame_equal(table(again), table(fit))
    assert [f.to_data() for f in again.diagnose()] == [f.to_data() for f in fit.diagnose()]
    maps = [
        quietly(each.ud, walkers.landscape, draws=4, resolution=200, **QUIET)
        for each in (fit, again)
    ]
    xr.testing.assert_identical(*maps)
    assert az.from_netcdf(tmp_path / "fit.nc")["posterior"]["beta"].dims[2:] == ("term", "id")


def test_files_that_are_no_fit_or_too_new_are_refused(herd_fit, tmp_path):
    path = tmp_path / "fit.nc"
    herd_fit.save(path)
    tree = xr.load_datatree(path, engine="h5netcdf")
    tree.attrs["bayes_issa"] = json.dumps({"format": 99})
    tree.to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    path.write_bytes(path.read_bytes()[:5000])
    for name, message in [("new.nc", "Upgrade"), ("fit.nc", "damaged"), ("no.nc", "not exist")]:
        with pytest.raises(bi.BayesIssaError, match=message):
            bi.load_fit(tmp_path / name)


@SMALL_SCENE
def test_a_map_notices_regrouped_classes_and_bounds_in_rs_order(walkers, tmp_path):
    quietly(bi.Model(walkers, "elev + cover").fit, method="laplace", **QUIET).save(
        tmp_path / "f.nc"
    )
    fit, land = bi.load_fit(tmp_path / "f.nc"), dict(walkers.landscape)
    options = {"draws": 4, "prob": 0.5, "resolution": 100, **QUIET}
    swapped = bi.Layer(land["cover"].path, classes={"wood": [2], "open": [1], "bog": [3]})
    with finds("regrouped-codes", codes="'1', '2'", layer="cover"):
        fit.ud(bi.Landscape(land | {"cover": swapped}), **options)
    with pytest.raises(bi.BayesIssaError, match="'elev' was fitted as a number"):
        fit.ud(bi.Landscape(land | {"elev": swapped}), **options)
    with pytest.raises(bi.BayesIssaError, match=r"give bounds=\[518000.0, 4981000.0, 519000.0, "):
        fit.ud(walkers.landscape, bounds=(518_000, 519_000, 4_981_000, 4_982_000), **options)
