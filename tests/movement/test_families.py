import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bayes_issa as bi
from bayes_issa.movement.gamma import draw_gamma, fit_gamma, gamma_log_density, gamma_mean
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.von_mises import draw_von_mises, fit_von_mises, von_mises_log_density


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("shortest", [0, 40])
def test_gamma_density_mean_and_draws(rng, shortest):
    gamma, reference = bi.Gamma(0.8, 120), stats.gamma(0.8, scale=120)
    lengths = draw_gamma(gamma, rng, 5000, shortest)
    kept = reference.sf(shortest)
    assert lengths.min() >= shortest
    assert stats.kstest(reference.sf(lengths) / kept, "uniform").pvalue > 0.001
    expected = reference.logpdf(lengths) - np.log(kept)
    np.testing.assert_allclose(gamma_log_density(gamma, lengths, shortest), expected)
    mean = reference.expect(lb=shortest, conditional=True)
    assert gamma_mean(0.8, 120, shortest) == pytest.approx(mean)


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
    lengths = draw_gamma(bi.Gamma(1.3, 70), rng, 500, shortest)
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
    assert gamma_mean(fitted.shape, fitted.scale, 10) == pytest.approx(lengths.mean(), rel=1e-5)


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
