"""Maximum likelihood and the two-stage average, against clogit and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_issa as bi
from tests.design.herd import log_likelihood, steps_of, walk
from tests.findings import finds
from tests.fit.choices import FORMULA, TERMS, choices, model_of, quietly, rows

DEER = {
    "forest": (0.5506540356, 0.1092461126),
    "sl_": (-5.673243963e-05, 0.0001356401231),
    "log_sl_": (0.01725851644, 0.0362871192),
    "cos_ta_": (-0.3745284525, 0.0536433519),
}


def assert_equals_clogit(summary, expected):
    found = summary.set_index("term").loc[list(expected), ["mean", "sd"]].to_numpy()
    assert found == pytest.approx(np.array(list(expected.values())), rel=1e-6)


def test_the_deer(example):
    fit = model_of(example("deer/amt_strata.csv.gz"), " + ".join(DEER)).fit(method="ml", seed=1)
    assert_equals_clogit(fit.summary(), DEER)
    assert fit.aic()["aic"].item() == pytest.approx(2 * 2058.21268012 + 8, abs=1e-5)
    forest = fit.summary(prob=0.9).iloc[0]
    assert forest["upper"] == pytest.approx(0.5506540356 + 1.6448536 * 0.1092461126, rel=1e-6)


def test_the_deer_with_the_offset_gives_amts_adjustments_and_updated_kernel(example):
    proposal = {"step_length": bi.Gamma(0.7719486967, 472.5267846632)}
    strata = bi.read_strata(
        example("deer/amt_strata.csv.gz"), turning=bi.VonMises(0.183128845), **proposal
    )
    fit = bi.Model(strata, "forest").fit(method="ml", seed=1)
    assert_equals_clogit(fit.summary(form="adjustment"), DEER)
    kernel = fit.movement().iloc[:3]
    assert list(kernel["mean"]) == pytest.approx([0.7892072131, 460.1901913, -0.1913996], rel=1e-6)
    assert list(kernel["sd"]) == pytest.approx([0.03629, 460.19**2 * 0.00013564, 0.05364], rel=0.01)


def test_the_otters(example):
    strata = bi.read_strata(
        example("otter/d_otter.csv"), id="NA_ANIMAL", stratum="NA_ID", case="Loc"
    )
    clogit = {
        "STAU1": (-0.07328577, 0.0686272),
        "REST1": (-0.38498046, 0.09722675),
        "scale(Sohlenbrei)": (0.15680599, 0.03780309),
        "scale(Breaks_Dis)": (-0.02051501, 0.01681737),
    }
    model = bi.Model(strata, " + ".join(clogit), pooling="complete")
    assert_equals_clogit(model.fit(method="ml", seed=1).summary(), clogit)


def by_scipy(table):
    table = table.reset_index(drop=True)  # the oracle aligns rows by index
    x = table[TERMS].to_numpy() - [0, 800, 0, 0]
    units = np.array([1, 0.01, 1, 1])
    best = optimize.minimize(lambda b: -log_likelihood(x @ (b * units), table), np.zeros(4))
    return best.x * units, -best.fun


def test_each_animals_fit_and_their_average():
    table = choices([150, 200, 250, 300], ragged=True)
    betas, maxima = map(np.array, zip(*(by_scipy(t) for _, t in table.groupby("id")), strict=True))
    own = model_of(table, pooling="none").fit(method="ml", seed=1)
    assert own.summary()["mean"].to_numpy() == pytest.approx(betas.ravel(), rel=1e-3)
    assert own.aic()["aic"].to_numpy() == pytest.approx(8 - 2 * maxima)
    assert list(own.aic()["strata"]) == [150, 200, 250, 300]

    average = model_of(table).fit(method="two-stage", seed=1)
    expected = [
        betas.mean(axis=0),
        stats.sem(betas),
        *stats.ttest_1samp(betas, 0).confidence_interval(),
    ]
    found = rows(average, "population")[["mean", "sd", "lower", "upper"]]
    assert found.to_numpy() == pytest.approx(np.transpose(expected), rel=1e-3)
    assert list(rows(average, "sd")["mean"]) == pytest.approx(betas.std(axis=0, ddof=1), rel=1e-3)
    pd.testing.assert_frame_equal(rows(average, "animal"), rows(own, "animal"))


@pytest.fixture(scope="module")
def unlike(walkers):
    kernels = {"a": (2, 20, 0.5), "b": (1.2, 90, -1), "c": (1.5, 200, 0.2), "d": (2.5, 40, 0)}
    steps = steps_of(*(walk(name, 150, *kernel) for name, kernel in kernels.items()))
    return bi.make_strata(steps, walkers.landscape, controls=10, seed=1)


def test_the_two_stage_kernel_is_the_mean_log_with_a_t_interval(unlike):
    kernels = bi.Model(unlike, "elev").fit(method="two-stage", draws=20_000, seed=1).movement()
    own = kernels.query("level == 'animal'").pivot(index="id", columns="parameter", values="mean")
    found = kernels.query("level == 'population'").set_index("parameter")[
        ["mean", "lower", "upper"]
    ]
    for values, estimate in [
        (own["kappa"], found.loc["kappa"]),
        (np.log(own["scale"]), np.log(found.loc["scale"])),
    ]:
        expected = values.mean(), *stats.ttest_1samp(values, 0).confidence_interval()
        assert list(estimate) == pytest.approx(expected, abs=0.1 * values.sem())


def test_one_kernel_for_unlike_animals_draws_a_warning(unlike):
    with finds("pooled-kernel"):
        bi.Model(unlike, "elev", pooling="complete")


def test_an_improper_estimate_gives_no_kernel_and_no_map(walkers):
    table = walkers.to_frame()
    table = table[table["id"] == "b"]
    rank = table.groupby("step_id_")["sl_"].rank(method="first", ascending=False)
    table["case_"] = rank == np.where(
        table["step_id_"] % 2, 1, 8 - table["step_id_"] % 3
    )  # extremes
    strata = bi.read_strata(table.assign(tentative_scale_=1e4), filtered=True)
    model = quietly(bi.Model, strata, "elev", pooling="none")
    with finds("improper-estimate", animals="'b'"):
        fit = model.fit(method="ml", seed=1)
    kernel = rows(fit, "animal", "parameter", "movement").loc["b", "mean"]
    assert list(kernel.isna()) == [True, True, False, True]
    with pytest.raises(bi.BayesIssaError, match="level='b' has no estimate, or no proper"):
        fit.ud(walkers.landscape, level="b")


@pytest.mark.parametrize(
    ("method", "pooling", "level"),
    [("ml", "complete", "new"), ("ml", "none", "b"), ("two-stage", "partial", "typical")],
)
def test_a_saved_fit_maps_the_walk_of_its_estimates(walkers, tmp_path, method, pooling, level):
    quietly(bi.Model(walkers, "elev", pooling=pooling).fit, method=method, seed=1).save(
        tmp_path / "f.nc"
    )
    fit, options = (
        bi.load_fit(tmp_path / "f.nc"),
        {"resolution": 100, "bounds": (509e3, 4989e3, 511e3, 4991e3)},
    )
    own = fit.summary().query("id == 'b'" if level == "b" else "level == 'population'")
    beta = own.set_index("term")["mean"]
    walk = bi.Process(
        {"elev": beta["elev"]},
        step_length=bi.Gamma(1 + beta["log_sl_"], -1 / beta["sl_"]),
        turning=bi.VonMises(beta["cos_ta_"]),
    ).ud(walkers.landscape, **options)["mean"]
    ud = quietly(
        fit.ud, walkers.landscape, level=level, draws=100, seed=1, progress=False, **options
    )
    assert float(((ud["lower"] < walk) & (walk < ud["upper"])).mean()) > 0.95
    assert float(np.abs(ud["mean"] - walk).sum()) / 2 < 0.03


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ml", {}, "pooling='complete'"),
        ("two-stage", {"pooling": "none"}, "Use method='ml'"),
        ("two-stage", {"formula": f"{FORMULA} + (wet || id)"}, "Remove the bar term"),
        ("ml", {"pooling": "none", "priors": {"wet": {"sd": 1}}}, "uses no priors"),
        ("two-stage", {"slopes": "student"}, "cannot fit slopes='student'"),
        ("nuts", {"slopes": "student", "pooling": "none"}, "needs a slope that varies"),
    ],
)
def test_combinations_that_make_no_sense_are_refused(method, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        model_of(choices([100, 100]), **options).fit(method=method)


def test_a_posterior_has_no_aic(herd_fit):
    with pytest.raises(bi.BayesIssaError, match="AIC is for maximum likelihood"):
        herd_fit.aic()
