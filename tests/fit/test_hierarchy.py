"""Correlated slopes, traits that explain slopes, and the user's priors."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import bayes_issa as bi
from bayes_issa.model.hierarchy.new_animals import Population
from tests.fit.choices import FORMULA, MEAN, SD, TERMS, choices, model_of, quietly, rows

QUIET = {"seed": 1, "progress": False}
UNCOMPILED = {"mode": "FAST_COMPILE"}


def prior_of(model, draws=2000):
    options = {"model": model.pymc, "random_seed": 1, "compile_kwargs": UNCOMPILED}
    names = [variable.name for variable in model.pymc.unobserved_RVs]
    return pm.sample_prior_predictive(draws, var_names=names, **options)["prior"].sel(chain=0)


def test_every_correlation_has_the_lkj_marginal_and_other_blocks_are_independent(walkers):
    model = bi.Model(walkers, "(elev + sl_ + log_sl_ + cos_ta_ | id) + (cover | id)")
    prior = prior_of(model)
    lower = model.inference.hierarchy.animals.correlation.cholesky(prior["dependence"].to_numpy())
    correlations, blocks = lower @ lower.mT, np.array(["cover" in t for t in model.terms])
    assert np.diagonal(correlations, axis1=1, axis2=2) == pytest.approx(1)
    for i, j in zip(*np.triu_indices(6, 1), strict=True):
        shape = 1 + (blocks == blocks[i]).sum() / 2
        if blocks[i] == blocks[j]:
            marginal = stats.beta(shape, shape, loc=-1, scale=2)
            assert stats.kstest(correlations[:, i, j], marginal.cdf).pvalue > 0.001
        else:
            assert not correlations[:, i, j].any()
    deviations = (prior["theta"].to_numpy()[:, 0] - prior["mu"].to_numpy()) / prior[
        "sigma"
    ].to_numpy()
    assert np.cov(np.linalg.solve(lower, deviations[..., None])[..., 0].T) == pytest.approx(
        np.eye(6), abs=0.12
    )


def test_the_densities_are_scipys():
    model = model_of(choices([30] * 3), "slope + (forage + road + wet | id)")
    pymc, rng = model.pymc, np.random.default_rng(1)
    names = ["sigma", "dependence", "mu", "theta"]
    outputs = pymc.replace_rvs_by_values([pymc[name] for name in names])
    outputs += pymc.logp([pymc["dependence"], pymc["theta"]], jacobian=False, sum=False)
    function = pytensor.function(pymc.value_vars, outputs, **UNCOMPILED)
    point = [rng.normal(size=shape) for shape in (3, 3, 4, (3, 3))]
    sigma, dependence, mu, theta, of_dependence, of_theta = function(*point)
    ab, ac, partial = np.tanh(dependence)
    bc = ab * ac + partial * np.sqrt((1 - ab**2) * (1 - ac**2))
    covariance = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]) * np.outer(sigma, sigma)
    assert of_theta == pytest.approx(stats.multivariate_normal(mu[1:], covariance).logpdf(theta))
    shapes, r = [2.5, 2.5, 2], np.tanh(dependence)
    expected = stats.beta(shapes, shapes, loc=-1, scale=2).logpdf(r) + np.log1p(-(r**2))
    assert of_dependence == pytest.approx(expected)


@pytest.mark.slow
def test_known_correlations_are_recovered_and_survive_saving(tmp_path):
    true = np.eye(4)
    true[0, 1] = true[1, 0] = 0.7
    true[0, 3] = true[3, 0] = -0.5
    betas = np.random.default_rng(1).multivariate_normal(MEAN, true * np.outer(SD, SD), 80)
    model = model_of(choices([250] * 80, betas=betas), f"({FORMULA} | id)")
    model.fit(**QUIET).save(tmp_path / "fit.nc")
    found = rows(bi.load_fit(tmp_path / "fit.nc"), "correlation")
    assert list(found.index[:3]) == [f"forage, {term}" for term in TERMS[1:]]
    assert (np.abs(found["mean"] - true[np.triu_indices(4, 1)]) < 3 * found["sd"]).all()
    assert found["lower"].iloc[0] > 0.3
    assert found["upper"].iloc[2] < 0


def test_the_summary_describes_the_new_animals_of_a_map(walkers):
    model = bi.Model(walkers, "(elev + sl_ + log_sl_ + log_sl_:elev | id)")
    fit = quietly(model.fit, draws=20, chains=2, target_accept=0.8, **QUIET)
    betas = fit.posterior.coefficients("new", np.zeros(200_000, int), 1).betas[:, 0]
    draw = fit.idata["posterior"].isel(chain=0, draw=0)
    assert draw["beta_sd"].to_numpy() == pytest.approx(betas.std(axis=0), rel=0.02)
    expected = np.corrcoef(betas.T)
    for pair, found in draw["beta_correlation"].to_series().items():
        assert found == pytest.approx(expected[*map(model.terms.index, pair.split(", "))], abs=0.01)


def test_student_slopes_have_scipys_density_in_the_prior_and_on_the_map(walkers):
    model, t = bi.Model(walkers, "elev", slopes="student"), stats.t(4, scale=0.5**0.5)
    pymc, heavy = model.pymc, np.isin(model.terms, ["elev", "cos_ta_"])
    outputs = pymc.replace_rvs_by_values([pymc[name] for name in ("sigma", "mu", "theta")])
    outputs.append(pymc.logp([pymc["theta"]], jacobian=False))
    rng = np.random.default_rng(1)
    point = [rng.normal(size=shape) for shape in (4, 4, (4, 4))]
    sigma, mu, theta, found = pytensor.function(pymc.value_vars, outputs, **UNCOMPILED)(*point)
    z = (theta - mu) / sigma
    assert found == pytest.approx(
        (np.where(heavy, t.logpdf(z), stats.norm.logpdf(z)) - np.log(sigma)).sum()
    )

    prior = prior_of(model)
    z = (prior["theta"].to_numpy() - prior["mu"].to_numpy()[:, None]) / prior["sigma"].to_numpy()[
        :, None
    ]
    assert stats.kstest(z[..., heavy].ravel(), t.cdf).pvalue > 0.001
    assert stats.kstest(z[..., ~heavy].ravel(), "norm").pvalue > 0.001

    fit = quietly(model.fit, draws=20, chains=2, target_accept=0.8, **QUIET)
    betas = fit.posterior.coefficients("new", np.zeros(10_000, int), 1).betas[:, 0, 0]
    draw = fit.idata["posterior"].isel(chain=0, draw=0, term=0, sd_term=0)
    z = (betas - float(draw["beta_population"])) / float(draw["beta_sd"])
    assert stats.kstest(z, t.cdf).statistic < 0.001


@pytest.mark.slow
def test_student_slopes_resist_an_odd_animal():
    betas = np.random.default_rng(1).normal(MEAN, [0.1, 0.001, 0.1, 0.2], (15, 4))
    betas[0, 0] = -2
    table = choices([300] * 15, betas=betas)
    normal, student = (
        rows(model_of(table, slopes=slopes).fit(draws=3000, **QUIET), "population").loc["forage"]
        for slopes in ("normal", "student")
    )
    assert student["lower"] < 0.5 < student["upper"]
    assert student["sd"] < normal["sd"] / 2
    assert abs(student["mean"] - 0.5) < abs(normal["mean"] - 0.5) / 2


def test_a_trait_explains_slopes():
    rng, male = np.random.default_rng(1), np.arange(30) % 2
    betas = rng.normal(MEAN, [0.1, 0, 0, 0], (30, 4)) + np.outer(male, [0.6, 0, 0, 0])
    table = choices([200] * 30, betas=betas)
    table["sex"] = table["id"].map({f"a{i}": "fm"[sex] for i, sex in enumerate(male)})
    fit = model_of(table, f"{FORMULA} + forage:sex + (forage || id)").fit(**QUIET)
    found = rows(fit, "population").loc[["forage", "forage:sex[m]"]]
    assert (np.abs(found["mean"] - [0.5, 0.6]) < 3 * found["sd"]).all()
    assert rows(fit, "sd").loc["forage", "upper"] < 0.2


def test_priors_are_in_the_users_units(walkers):
    priors = {
        "elev": {"mean": 0.002, "sd": 0.001, "spread": 0.003},
        "cover[bog]": {"mean": -2},
        "cover": {"mean": 1, "sd": 0.1, "spread": 1e-6},
        "kappa": {"mean": 0.5, "sd": 0.2, "spread": 1e-6},
        "shape": {"median": 2, "log_sd": 0.3, "spread": 0.4},
        "scale": {"median": 150, "log_sd": 0.2, "spread": 1e-6},
    }
    beta = prior_of(bi.Model(walkers, "elev + cover", priors=priors), 4000)["beta"].sel(id="a")
    beta = beta.to_pandas()
    beta["log_sl_"], beta["sl_"] = np.log1p(beta["log_sl_"]), -np.log(-beta["sl_"])
    expected = {
        "elev": (0.002, np.hypot(0.001, 0.003)),
        "cover[open]": (1, 0.1),
        "cover[bog]": (-2, 0.1),
        "cos_ta_": (0.5, 0.2),
        "log_sl_": (np.log(2), 0.5),
        "sl_": (np.log(150), 0.2),
    }
    for term, (mean, sd) in expected.items():
        assert (beta[term].mean(), beta[term].std()) == pytest.approx((mean, sd), abs=0.08 * sd)


def test_a_class_overrides_its_factor_even_if_it_is_the_only_one():
    table = choices([50]).assign(cover=lambda t: np.where(t["wet"], "wet", "dry"))
    model = model_of(table, "cover", priors={"cover[wet]": {"sd": 0.1}, "cover": {"sd": 3}})
    assert prior_of(model)["beta"].std().item() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_prior_and_the_likelihood_combine_by_their_precisions(method):
    table = choices([2000])
    data = rows(model_of(table).fit(method="ml", seed=1), "population").loc["slope"]
    prior = {"mean": data["mean"] + 4 * data["sd"], "sd": data["sd"]}
    fit = model_of(table, priors={"slope": prior}).fit(method=method, **QUIET)
    found = rows(fit, "population").loc["slope"]
    assert (found["mean"] - data["mean"]) / data["sd"] == pytest.approx(2, abs=0.08)
    assert found["sd"] / data["sd"] == pytest.approx(0.5**0.5, abs=0.04)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"elve": {"sd": 1}}, "Did you mean 'elev'"),
        ({"sl_": {"sd": 1}}, "Give one for 'scale'"),
        ({"scale": {"mean": 100}}, "key 'mean'.*'median'"),
        ({"elev": (0, 1)}, "Give its numbers by name"),
        ({"elev": {"sd": -1}}, "sd=-1 must be greater than 0"),
        ({"cover": {"spread": 1}}, "no hierarchy"),
    ],
)
def test_bad_priors_are_refused(walkers, priors, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.Model(walkers, "cover + (elev || id)", priors=priors)


def test_correlated_student_slopes_are_a_multivariate_t_given_the_length(walkers):
    model = bi.Model(walkers, "(elev + sl_ + cos_ta_ | id)", slopes="student")
    pymc, effect, rng = model.pymc, model.inference.hierarchy.animals, np.random.default_rng(1)
    elev, rate, turn, shape = map(model.terms.index, ["elev", "sl_", "cos_ta_", "log_sl_"])
    names = "sigma", "dependence", "mu", "theta"
    outputs = pymc.replace_rvs_by_values([pymc[name] for name in names])
    outputs.append(pymc.logp([pymc["theta"]], jacobian=False))
    point = [rng.normal(size=size) for size in (4, 3, 4, (4, 4))]
    *values, found = pytensor.function(pymc.value_vars, outputs, **UNCOMPILED)(*point)
    draw, heavy = dict(zip(names, values, strict=True)), [elev, turn]
    covariance = effect.factor(draw) @ effect.factor(draw).T
    slope = covariance[heavy, rate] / covariance[rate, rate]
    rest = covariance[np.ix_(heavy, heavy)] - np.outer(slope, covariance[heavy, rate])

    def parts(x):
        return x[:, [rate, shape]] / draw["sigma"][[rate, shape]], x[:, heavy] - x[
            :, [rate]
        ] * slope

    normal, student = parts(draw["theta"] - draw["mu"])
    expected = stats.norm.logpdf(normal) - np.log(draw["sigma"][[rate, shape]])
    t = stats.multivariate_t(shape=rest / 2, df=4)
    assert found == pytest.approx(expected.sum() + t.logpdf(student).sum())

    hierarchy = model.inference.hierarchy
    new = Population(hierarchy, draw["mu"], effect.factor(draw)).study(4000, rng)
    normal, student = parts(hierarchy.theta(new) - draw["mu"])
    squares = np.vecdot(student @ np.linalg.inv(rest / 2), student)
    assert stats.kstest(squares / 2, stats.f(2, 4).cdf).pvalue > 0.001
    assert stats.kstest(normal.ravel(), "norm").pvalue > 0.001
