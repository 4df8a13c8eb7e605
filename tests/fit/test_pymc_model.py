"""`Model.pymc` is the model that the manual states, and an ordinary PyMC model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import bayes_issa as bi
from bayes_issa.fit.samplers.pymc.tape import record
from tests.findings import coded
from tests.fit import plain
from tests.fit.agreement import MOST_ERRORS, largest_gap
from tests.fit.choices import FORMULA, TERMS, choices, model_of, quietly

UNCOMPILED = {"mode": "FAST_COMPILE"}


def function_of(model, outputs):
    return pytensor.function(model.value_vars, outputs, on_unused_input="ignore", **UNCOMPILED)


def scattered(model, seed):
    rng, shapes = np.random.default_rng(seed), model.named_vars_to_dims
    sizes = [[len(model.coords[dim]) for dim in shapes[rv.name]] for rv in model.free_RVs]
    return [rng.normal(size=size) for size in sizes]


def slopes(function, parts, step):
    """Central differences, with a row for each of the flattened parts' numbers."""
    flat, cuts = np.concatenate(parts, axis=None), np.cumsum([part.size for part in parts])[:-1]

    def at(point):
        pieces = (p.reshape(q.shape) for p, q in zip(np.split(point, cuts), parts, strict=True))
        return np.concatenate(function(*pieces), axis=None)

    return np.array([at(flat + h) - at(flat - h) for h in step * np.eye(len(flat))]) / (2 * step)


def test_the_density_is_the_plain_one_times_the_jacobian_of_the_change_of_variables(walkers):
    issa = bi.Model(walkers, "elev")
    model, data = issa.pymc, plain.arrays(walkers.to_frame(), issa.terms)
    natural = model.replace_rvs_by_values([model["mu"], model["sigma"], model["theta"]])
    plain_density = plain.log_density(*natural, data)
    jacobian = model.logp() - model.logp(jacobian=False)
    densities = function_of(model, [model.logp(), plain_density])
    gradients = [
        function_of(model, pt.grad(density, model.value_vars))
        for density in (model.logp(), plain_density + jacobian)
    ]
    for seed in (1, 2):
        point = scattered(model, seed)
        ours, theirs = densities(*point)
        volume = np.linalg.slogdet(slopes(function_of(model, natural), point, 1e-5))[1]
        assert ours == pytest.approx(theirs + volume, abs=1e-3)
        ours, theirs = (np.concatenate(gradient(*point), axis=None) for gradient in gradients)
        assert ours == pytest.approx(theirs, abs=1e-4)
        in_float64 = function_of(model, [plain_density + jacobian])
        assert theirs == pytest.approx(slopes(in_float64, point, 1e-5)[:, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "pooling"),
    [
        ("elev + cover", "partial"),
        ("elev + cover + log_sl_:night + (elev || id)", "partial"),
        ("(elev + cos_ta_ + sl_ | id) + (cover | id) + log_sl_:night", "partial"),
        ("cover + (elev || id) + (elev + cos_ta_ | night)", "partial"),
        ("elev", "complete"),
        ("elev", "none"),
    ],
)
def test_the_tape_computes_what_pytensor_does(walkers, formula, pooling):
    model = bi.Model(walkers, formula, pooling=pooling).pymc
    outputs = [model.logp(), *pt.grad(model.logp(), model.value_vars)]
    outputs += model.replace_rvs_by_values([model["beta"]])
    play = record(model.value_vars, outputs, scattered(model, 1))[0].player()
    point = scattered(model, 2)
    expected = np.concatenate(function_of(model, outputs)(*point), axis=None)
    assert play(np.concatenate(point, axis=None)) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.fixture(scope="module")
def small():
    table = choices([60, 80, 100], ragged=True)
    model = model_of(table)
    return table, model, quietly(model.fit, draws=500, seed=1, progress=False)


def predictors(table, posterior):
    """By draw, stratum and step."""
    data, beta = plain.arrays(table, TERMS), posterior["beta"].to_numpy().reshape(-1, 4, 3)
    return np.einsum("sjk,dks->dsj", data["x"], beta[..., data["animal"]]) + data["offset"]


def test_there_is_one_log_likelihood_for_each_stratum(small):
    table, model, fit = small
    some = fit.idata.isel(draw=slice(5))
    options = {"model": model.pymc, "progressbar": False, "compile_kwargs": UNCOMPILED}
    found = pm.compute_log_likelihood(some, **options)["log_likelihood"]["choice"]
    assert found.dims == ("chain", "draw", "stratum")
    expected = special.log_softmax(predictors(table, some["posterior"]), axis=-1)[..., 0]
    assert found.to_numpy().reshape(20, -1) == pytest.approx(expected, abs=1e-5)


def test_posterior_predictive_choices_have_the_models_probabilities(small):
    table, model, fit = small
    options = {"model": model.pymc, "progressbar": False, "compile_kwargs": UNCOMPILED}
    drawn = pm.sample_posterior_predictive(fit.idata, random_seed=1, **options)
    drawn = drawn["posterior_predictive"]["choice"].to_numpy().reshape(2000, -1, 1)
    expected = special.softmax(predictors(table, fit.idata["posterior"]), axis=-1).mean(axis=0)
    found = (drawn == np.arange(8)).mean(axis=0)
    assert (np.abs(found - expected) <= 5 * np.sqrt((expected + 0.001) / 2000)).all()
    assert not found[expected == 0].any()


def test_prior_draws_follow_the_priors_and_every_kernel_is_proper(walkers):
    model = bi.Model(walkers, "elev")
    options = {"model": model.pymc, "random_seed": 1, "compile_kwargs": UNCOMPILED}
    tree = pm.sample_prior_predictive(1000, **options)
    prior, data = tree["prior"].sel(chain=0), plain.arrays(walkers.to_frame(), model.terms)
    standard = [
        (prior["mu"] - data["mean"]) / data["sd"],
        (prior["theta"] - prior["mu"].to_numpy()[:, None]) / prior["sigma"],
    ]
    for z in standard:
        assert (float(z.mean()), float(z.std())) == pytest.approx((0, 1), abs=0.06)
    assert float((prior["sigma"] / data["spread"]).mean()) == pytest.approx(0.798, abs=0.04)
    assert prior["beta"].sel(term="log_sl_").min() > -1
    assert prior["beta"].sel(term="sl_").max() < 0
    assert set(np.unique(tree["prior_predictive"]["choice"])) == set(range(8))


@pytest.mark.slow
def test_pymcs_own_sampler_gives_the_same_posterior(small):
    _, model, fit = small
    theirs = pm.sample(
        500, tune=300, chains=2, model=model.pymc, random_seed=1, quiet=True, target_accept=0.9
    )
    for name in ("mu", "sigma", "beta"):
        assert largest_gap(fit.idata["posterior"], theirs["posterior"], name) < MOST_ERRORS


def test_what_a_user_adds_to_the_model_is_sampled_or_refused():
    model = model_of(choices([200]), FORMULA)
    with model.pymc:
        mass = pm.Gamma("mass", 3, 2)
        pm.Poisson("young", mass, observed=[2, 4, 3])
    draws = model.fit(seed=1, progress=False).idata["posterior"]["mass"]
    # The posterior is gamma(12, 5).
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((2.4, 0.693), abs=0.05)
    with pytest.raises(bi.BayesIssaError, match=r"'mass', 'young'.*method='nuts'"):
        model.fit(method="laplace")


@pytest.mark.slow
def test_added_variables_are_diagnosed_and_may_use_any_op_or_leave_their_support():
    model = model_of(choices([200]))
    with model.pymc:
        pm.Normal("squares", pm.Normal("root", 0, 3) ** 2, 0.1, observed=[4, 4.1])
        pm.Dirichlet("shares", np.ones(3))
        pm.Normal("noise", 0, pm.Normal("width", 1.5, 0.7), observed=[0.3, -0.2])
    with pytest.warns(bi.BayesIssaWarning) as caught:
        fit = model.fit(chains=8, draws=50, tune=50, target_accept=0.8, seed=1, progress=False)
    assert coded([each.message.args[0] for each in caught], "r-hat", terms="'root'")
    assert fit.idata["posterior"]["width"].min() > 0


def test_other_choices_are_fitted_and_recorded_or_refused():
    model, chosen = model_of(choices([400])), np.random.default_rng(1).integers(0, 8, 400)
    pm.set_data({"choice_observed": chosen}, model=model.pymc)
    fit = model.fit(seed=1, progress=False)
    assert (fit.summary()["mean"].abs() < 3 * fit.summary()["sd"]).all()
    assert (fit.idata["observed_data"]["choice"] == chosen).all()
    with pytest.raises(bi.BayesIssaError, match="'choice_observed'"):
        model.fit(method="laplace")


def test_the_likelihood_alone_serves_a_model_of_the_users_own(walkers):
    model, slopes = bi.Model(walkers, "elev * cover"), np.random.default_rng(1).normal(0, 0.003, 8)
    with pm.Model() as own:
        common = pm.Normal("common", 0, 1, shape=(8, 1))
        choice = model.add_likelihood(common * np.ones(len(model.animals)))
        with pytest.raises(bi.BayesIssaError, match=r"\(8, 1\), but needs \(8, 4\)"):
            model.add_likelihood(common, "again")
    found = own.compile_fn(own.logp(choice), mode="FAST_COMPILE")({"common": slopes[:, None]})
    expected = model.log_likelihood(dict(zip(model.terms, slopes, strict=True)))
    assert found == pytest.approx(expected, rel=1e-6)
