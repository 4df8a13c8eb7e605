from dataclasses import astuple
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bayes_issa as bi
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.proposals import Empirical
from bayes_issa.movement.tentative_fit import fit_lengths
from bayes_issa.movement.turns import draw_von_mises, fit_von_mises, von_mises_log_density


@pytest.fixture
def rng():
    return np.random.default_rng(1)


FAMILIES = {
    "exponential": (bi.Exponential(0.01), stats.expon(scale=100)),
    "halfnormal": (bi.HalfNormal(130), stats.halfnorm(scale=130)),
    "gamma": (bi.Gamma(0.8, 120), stats.gamma(0.8, scale=120)),
    "lognormal": (bi.LogNormal(4, 1.2), stats.lognorm(1.2, scale=np.exp(4))),
}
STATISTICS = {
    "sl_": np.abs,
    "log_sl_": np.log,
    "sl_sq_": np.square,
    "log_sl_sq_": lambda length: np.log(length) ** 2,
}
fit_gamma = partial(fit_lengths, bi.Gamma)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("shortest", [0, 40])
def test_density_mean_and_draws(rng, name, shortest):
    family, reference = FAMILIES[name]
    law, kept = family.law(shortest), reference.sf(shortest)
    lengths = law.draw(rng, 5000)
    assert lengths.min() >= shortest
    assert stats.kstest(reference.sf(lengths) / kept, "uniform").pvalue > 0.001
    np.testing.assert_allclose(law.log_density(lengths), reference.logpdf(lengths) - np.log(kept))
    np.testing.assert_allclose(law.below(lengths), reference.cdf(lengths))
    assert law.mean == pytest.approx(reference.expect(lb=shortest, conditional=True))
    assert family.mean == pytest.approx(reference.mean())
    logs = sum(slope * STATISTICS[term](lengths) for term, slope in family.coefficients.items())
    assert np.ptp(logs - reference.logpdf(lengths)) < 1e-9


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("shortest", "floor"), [(0, 0), (30, 0), (0, 30)])
def test_no_nearby_parameters_fit_better(rng, name, shortest, floor):
    family, reference = FAMILIES[name]
    lengths = reference.rvs(3000, rng)
    lengths = np.maximum(lengths[lengths >= shortest], floor)

    def log_likelihood(numbers):
        law = {
            "exponential": lambda rate: stats.expon(scale=1 / rate),
            "halfnormal": lambda sigma: stats.halfnorm(scale=sigma),
            "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
            "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        }[name](*numbers)
        each = np.where(lengths > floor, law.logpdf(lengths), law.logcdf(floor or 1))
        return (each - law.logsf(shortest)).sum()

    fitted = np.array(astuple(fit_lengths(type(family), lengths, shortest, floor)))
    for nudge in 1e-4 * np.r_[np.eye(len(fitted)), -np.eye(len(fitted))]:
        assert log_likelihood(fitted) > log_likelihood(fitted * (1 + nudge))


@pytest.mark.parametrize(
    ("tentative", "adjustments", "updated"),
    [
        (bi.Gamma(2, 100), {"log_sl_": 0.5, "sl_": -0.01}, {"shape": 2.5, "scale": 50}),
        (bi.LogNormal(1, 2), {"log_sl_": 0.5}, {"mu": 3, "sigma": 2}),
    ],
)
def test_adjustments_update_a_tentative_distribution(tentative, adjustments, updated):
    kernel = Kernel(None, None, tentative)
    slopes = {
        term: own + adjustments.get(term, 0) for term, own in kernel.fixed_coefficients.items()
    }
    law = kernel.law(slopes)
    assert tentative.natural(law.shape, law.rate) == pytest.approx(updated)


def test_many_observed_values_are_thinned_without_moving_their_distribution(rng):
    observed = rng.lognormal(4, 1.5, 12_345)
    thinned = Empirical.of(observed)
    assert (len(thinned.values), thinned.mean) == (1000, pytest.approx(observed.mean()))
    assert stats.ks_2samp(thinned.values, observed).statistic < 0.001
    assert Empirical.of(observed[:900]).values == tuple(np.sort(observed[:900]))


@pytest.mark.parametrize("shape", [0.2, 1, 30])
def test_the_gamma_fit_equals_scipys(rng, shape):
    lengths = rng.gamma(shape, 50, 400)
    expected, _, scale = stats.gamma.fit(lengths, floc=0)
    fitted = fit_gamma(lengths)
    assert (fitted.shape, fitted.scale) == pytest.approx((expected, scale))


@pytest.mark.parametrize(("shape", "shortest"), [(0.6, 10), (1, 0.001), (3, 250)])
def test_the_truncated_fit_solves_the_likelihood_equations(rng, shape, shortest):
    lengths = rng.gamma(shape, 100, 5000)
    lengths = lengths[lengths >= shortest]
    fitted = fit_gamma(lengths, shortest)
    reference = stats.gamma(fitted.shape, scale=fitted.scale)
    for statistic in (np.log, np.abs):
        expected = reference.expect(statistic, lb=shortest, conditional=True)
        assert statistic(lengths).mean() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("shortest", [0, 20])
def test_lengths_times_ten_thousand_change_only_the_scale(rng, shortest):
    lengths = bi.Gamma(1.3, 70).law(shortest).draw(rng, 500)
    small, large = fit_gamma(lengths, shortest), fit_gamma(lengths * 1e4, shortest * 1e4)
    assert (large.shape, large.scale) == pytest.approx((small.shape, small.scale * 1e4))


@pytest.mark.parametrize("shortest", [0, 5])
def test_steps_that_are_all_alike_get_a_capped_proposal(shortest):
    fitted = fit_gamma(np.full(4, 10.0), shortest)
    assert (fitted.shape, fitted.mean) == pytest.approx((1000, 10))
    assert [fit_von_mises(np.full(4, c)).kappa for c in (1.0, -1.0, 0.0)] == [1000, -1000, 0]


def test_a_tail_heavier_than_any_gammas_gets_the_least_shape(rng):
    lengths = 10 * (1 + rng.pareto(1.5, 500))
    fitted = fit_gamma(lengths, 10)
    assert fitted.shape == pytest.approx(0.05)
    assert fitted.law(10).mean == pytest.approx(lengths.mean(), rel=1e-5)


@pytest.mark.parametrize("kappa", [-2, 0, 0.3, 800])
def test_von_mises_density_draws_and_fit(rng, kappa):
    turning = bi.VonMises(kappa)

    def density(turn):
        return np.exp(von_mises_log_density(turning, np.cos(turn)))

    assert integrate.quad(density, -np.pi, np.pi, points=[0])[0] == pytest.approx(1)
    turns = draw_von_mises(turning, rng, 5000)
    assert np.abs(turns).max() <= np.pi
    about_mode = np.angle(np.exp(1j * turns) * (-1 if kappa < 0 else 1))
    assert stats.kstest(about_mode, stats.vonmises(max(abs(kappa), 1e-9)).cdf).pvalue > 0.001

    def cost(k):
        return -stats.vonmises.logpdf(turns, abs(k), loc=np.pi * (k < 0)).sum()

    best = optimize.minimize_scalar(cost, bounds=(-5, 1000), options={"xatol": 1e-8}).x
    assert fit_von_mises(np.cos(turns)).kappa == pytest.approx(best, rel=1e-4, abs=1e-5)


def test_coefficients_give_the_density_up_to_a_constant():
    kernel = Kernel(None, None, bi.Gamma(2.5, 50), bi.VonMises(-2))
    assert kernel.fixed_coefficients == {"sl_": -0.02, "log_sl_": 1.5, "cos_ta_": -2}
    assert (kernel.main_terms, Kernel().main_terms) == ((), ("sl_", "log_sl_", "cos_ta_"))


@pytest.mark.parametrize("values", [(0, 1), (1, -1), (np.nan, 1), ("2", 1)])
def test_an_improper_gamma_is_refused(values):
    with pytest.raises(bi.BayesIssaError, match="must be"):
        bi.Gamma(*values)
