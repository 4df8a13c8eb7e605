"""Intervals that allow for bouts, against a simulator and closed forms."""

import numpy as np
import pytest
from scipy import signal

import bayes_issa as bi
from bayes_issa.checks.bouts import find_bouts
from bayes_issa.checks.parts.refit import refit
from bayes_issa.model.likelihood.long_run import Series, long_run
from bayes_issa.report.methods import methods
from tests.checks.quick import quick
from tests.findings import coded
from tests.fit import bouts
from tests.fit.choices import quietly

FORMULA = "forage + road"


def fitted(table, formula=FORMULA, serial="numbered", **options):
    return quick(table, formula, serial=serial, **options)


def level(fit, name, term="forage"):
    return fit.summary().query("level == @name and term == @term")


def coverage(fit, term="forage"):
    """All animals are alike, and there are so many that the population's mean is the truth."""
    truth, rows = level(fit, "population", term)["mean"].item(), level(fit, "animal", term)
    return ((rows["lower"] < truth) & (truth < rows["upper"])).mean()


def walked(**options):
    tracks = quietly(bi.read_tracks, bouts.tracks(1, **options), crs="EPSG:32611")
    return quietly(bi.make_strata, bi.make_steps(tracks, interval="1h"), controls=5, seed=1)


@pytest.fixture(scope="module")
def alike():
    return bi.read_strata(bouts.choices(1))


@pytest.fixture(scope="module")
def plain(alike):
    return fitted(alike, serial="ignore")


@pytest.fixture(scope="module")
def widened(alike):
    return fitted(alike)


@pytest.fixture(scope="module")
def few():
    return bi.read_strata(bouts.choices(2, animals=6, steps=300))


def test_the_long_run_variance_is_that_of_an_autoregression():
    noise, memory = np.random.default_rng(1).normal(size=(3, 40, 1000)), [0.9, 0.4, 0]
    parts = [
        signal.lfilter([(1 - m**2) ** 0.5], [1, -m], z) for m, z in zip(memory, noise, strict=True)
    ]
    turn = np.linalg.qr(np.random.default_rng(2).normal(size=(3, 3))).Q
    series = Series(np.reshape(parts, (3, -1)).T @ turn.T, np.full(40, 1000))
    found = turn.T @ long_run(series, np.tile(np.eye(3), (40, 1, 1))).mean(axis=0) @ turn
    np.testing.assert_allclose(np.diag(found), [(1 + m) / (1 - m) for m in memory], rtol=0.15)


@pytest.mark.parametrize(("animals", "steps", "terms"), [(1, 300, 1), (1, 99, 6), (40, 12, 4)])
def test_independent_values_are_left_alone_though_rare_and_of_changing_size(animals, steps, terms):
    rng, alarms = np.random.default_rng(1), 0
    size = np.exp(np.sin(np.arange(animals * steps) / 20))[:, None]
    for _ in range(100):
        rare = np.linspace(0.5, 0.02, terms)
        values = ((rng.random((len(size), terms)) < rare) - rare) * size
        series = Series(
            values / np.sqrt(rare * (1 - rare) * (size**2).mean()), np.full(animals, steps)
        )
        alarms += long_run(series, np.tile(np.eye(terms), (animals, 1, 1))) is not None
    assert alarms <= 1


def test_alike_animals_are_covered_and_show_no_spread(alike, plain, widened):
    assert coverage(plain) < 0.7
    assert level(plain, "sd")["lower"].item() > 0.12
    assert coverage(widened) >= 0.9
    assert level(widened, "sd")["lower"].item() < 0.02
    own = level(fitted(alike, method="ml", pooling="none"), "animal")
    real = own["mean"].std() / own["sd"].mean()
    assert widened.widening["forage"] == pytest.approx(real, rel=0.15)
    assert widened.widening["road"] == pytest.approx(1, abs=0.03)
    assert (plain.widening == 1).all()


def test_real_spread_is_still_found():
    fit = fitted(bouts.choices(1, spread=0.25))
    steady = fitted(bouts.choices(1, spread=0.25, bout=2))
    for term in ("forage", "road"):
        found, true = level(fit, "sd", term).iloc[0], level(steady, "sd", term)["mean"].item()
        assert 0.08 < found["lower"] < true < found["upper"]


def test_tracks_are_widened_by_default_and_show_bouts():
    strata = walked(animals=30)
    fit = quick(strata, "1")
    assert min(coverage(fit, term) for term in fit.widening.index) >= 0.9
    assert level(fit, "sd", "cos_ta_")["lower"].item() < 0.03
    assert f"{fit.widening['cos_ta_']:.1f} for 'cos_ta_'" in repr(fit)
    assert find_bouts(strata.table).correlation > 0.4
    assert find_bouts(walked(animals=5, bout=2).table) is None


def test_independent_steps_give_the_same_draws():
    strata = walked(animals=5, bout=2)
    default, asked = (quick(strata, "1", serial=serial) for serial in ("auto", "ignore"))
    assert default.idata.identical(asked.idata)
    assert "alike" not in repr(default)


@pytest.mark.parametrize("method", ["ml", "two-stage"])
def test_maximum_likelihood_is_as_it_was(few, method):
    pooling = "complete" if method == "ml" else "partial"
    fits = [fitted(few, serial=s, method=method, pooling=pooling) for s in ("numbered", "ignore")]
    assert fits[0].idata.identical(fits[1].idata)


def test_numbers_are_not_taken_for_times_unasked(few):
    fit = fitted(few, serial="auto")
    assert (fit.widening == 1).all()
    assert 'serial="numbered"' in bi.serial_dependence(fit).attrs["findings"][0]
    named = bouts.choices(1, animals=1, steps=20).astype({"step_id_": str})
    with pytest.raises(bi.BayesIssaError, match="needs the order of the steps"):
        fitted(named.assign(step_id_="s" + named["step_id_"]))
    with pytest.raises(bi.BayesIssaError, match="numbered"):
        fitted(few, serial="none")


def test_the_check_advises_the_same_factor_and_only_once(alike, widened):
    apart = fitted(alike, method="ml", pooling="none")
    advised = bi.serial_dependence(apart)
    np.testing.assert_allclose(advised["typical_inflation"], widened.widening, rtol=0.05)
    assert coded(advised.attrs["findings"], "serial-animals", remedy="serial=")
    left = bi.serial_dependence(widened)
    assert left.attrs["findings"] == []
    np.testing.assert_allclose(left["widening"], widened.widening)


def test_a_shared_slope_keeps_its_estimate(alike):
    pooled, classical = (fitted(alike, pooling="complete", method=m) for m in ("laplace", "ml"))
    ours, theirs = (level(fit, "population").iloc[0] for fit in (pooled, classical))
    assert abs(ours["mean"] - theirs["mean"]) < 0.2 * ours["sd"]
    assert ours["sd"] / theirs["sd"] == pytest.approx(pooled.widening["forage"], rel=0.1)


def test_classes_that_are_never_used_or_never_there_do_no_harm():
    table = bouts.choices(3, animals=20, steps=300, rare=0.01)
    table.loc[(table["id"] < "a03") | (table["id"] > "a16") & table["case_"], "marsh"] = False
    fits = [fitted(table, "forage + marsh", serial) for serial in ("numbered", "ignore")]
    ours, theirs = (level(fit, "population", "marsh").iloc[0] for fit in fits)
    assert fits[0].widening["forage"] > 2
    assert abs(ours["mean"] - theirs["mean"]) < 0.4 * theirs["sd"]
    assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.25)


def test_a_restless_animal_is_widened_more_than_the_rest():
    table, steady = (bouts.choices(4, animals=10, swing=swing) for swing in (1.0, 0))
    table.loc[table["id"] > "a00", "case_"] = steady["case_"]
    ours, theirs = (
        level(fitted(table, serial=serial, pooling="none"), "animal")["sd"].to_numpy()
        for serial in ("numbered", "ignore")
    )
    assert ours[0] > 2.5 * theirs[0]
    assert (ours[1:] < 1.3 * theirs[1:]).all()


def test_files_refits_and_the_methods_keep_it(widened, plain, tmp_path):
    for strata in (False, True):
        widened.save(tmp_path / "fit.nc", strata=strata)
        loaded = bi.load_fit(tmp_path / "fit.nc")
        assert loaded.widening.equals(widened.widening)
    for fit in (loaded, plain):
        study = fit.posterior.study
        again = refit(study, study.strata, 2, "Again")[0]
        np.testing.assert_allclose(again.widening, fit.widening, rtol=1e-3)
        assert ("Chandler" in methods(fit.posterior, (), (), True)[1]) == (fit is loaded)


def test_loo_and_power_scaling_are_not_misled_by_the_wider_posterior(few):
    ours, theirs = (fitted(few, serial=s, pooling="complete") for s in ("numbered", "ignore"))
    # Both have the same estimate, so neither may seem to predict better.
    assert bi.loo(ours).elpd == pytest.approx(bi.loo(theirs).elpd, abs=0.5)
    ranks = bi.compare({"ours": ours, "theirs": theirs})
    assert coded(ranks.attrs["findings"], "partly-widened", names="'ours'")
    # Any normal posterior is equally sensitive to the power of the likelihood that made it.
    sensitivity = [bi.prior_sensitivity(fit)["likelihood"] for fit in (ours, theirs)]
    np.testing.assert_allclose(*sensitivity, rtol=0.4)


@pytest.mark.slow
def test_nuts_and_the_pymc_model_have_the_same_posterior(few):
    import pymc as pm

    model = bi.Model(few, FORMULA, serial="numbered")
    options = {"seed": 1, "progress": False}
    fit = quietly(model.fit, chains=2, **options)
    ours, theirs = fit.summary(), quietly(model.fit, method="laplace", **options).summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * ours["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.2)
    assert quietly(model.as_fit, fit.idata).widening.equals(fit.widening)

    # Choices are drawn by the plain model, and such choices have the plain likelihood.
    others = model.pymc, bi.Model(few, FORMULA, serial="ignore").pymc
    theta = np.tile([0.1, 0.2], (6, 1))
    drawn, densities = [], []
    for each in others:
        fixed = pm.do(each, {"theta": theta})
        drawn.append(pm.draw(fixed["choice"], random_seed=1, mode="FAST_COMPILE"))
        densities.append(pm.logp(fixed["choice"], drawn[0]).eval(mode="FAST_COMPILE"))
    np.testing.assert_array_equal(*drawn)
    np.testing.assert_allclose(*densities, atol=1e-6)


@pytest.mark.parametrize("group", [lambda step: step // 20, lambda step: step % 12])
def test_groups_that_cut_the_bouts_up_do_not_hide_them(group):
    table, formula = bouts.choices(1, animals=10), "(forage + road || id)"
    strata = bi.read_strata(table.assign(part=group(table["step_id_"])))
    whole, cut = (fitted(strata, own) for own in (formula, f"{formula} + (road || part)"))
    assert whole.widening["forage"] > 2
    assert cut.widening["forage"] == pytest.approx(whole.widening["forage"], rel=0.05)
