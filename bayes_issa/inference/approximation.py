"""A Gaussian approximation of each animal's likelihood, around where the posterior lies.

Expanding around the animal's own maximum would fail for a class that it never uses, so Newton's
method runs on the joint posterior, with the spread between animals updated as in EM.
"""

from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.inference.problem import Problem

_MOST_NEWTON_STEPS = 40
_EM_STEPS = 12
_NEAR_ENOUGH = 0.2  # the longest last step, in posterior sds


@dataclass(frozen=True)
class Quadratic:
    """Each animal's log-likelihood, as ``linear . theta - theta' information theta / 2``."""

    information: Floats
    linear: Floats

    def __call__(self, theta: Floats) -> Floats:
        """Of each animal, at ``theta[..., animal, term]``."""
        return ((self.linear - np.matvec(self.information, theta) / 2) * theta).sum(axis=-1)

    def about(self, origin: Floats) -> "Quadratic":
        """The same function of ``theta - origin``, but for a constant."""
        return Quadratic(self.information, self.linear - self.information @ origin)


@dataclass(frozen=True)
class Conditional:
    """The Gaussian posterior that a `Quadratic` gives, for one value of the spread.

    An animal's deviation from the population mean `mu` has mean ``shift - gain @ mu``.
    """

    mu: Floats
    mu_covariance: Floats
    shift: Floats
    gain: Floats
    covariance: Floats

    @property
    def deviations(self) -> Floats:
        """The mean deviation of each animal, in the varying terms."""
        return self.shift - self.gain @ self.mu

    @property
    def deviation_variances(self) -> Floats:
        """The variance of each of those."""
        through_mu = ((self.gain @ self.mu_covariance) * self.gain).sum(axis=-1)
        return np.diagonal(self.covariance, axis1=1, axis2=2) + through_mu


@dataclass(frozen=True)
class Approximation:
    """A `Quadratic`, with the point that it was taken at."""

    quadratic: Quadratic
    mu: Floats
    sigma: Floats
    theta: Floats


def condition(problem: Problem, quadratic: Quadratic, sigma: Floats) -> Conditional:
    """Integrate out the animals and the population mean, given the spread `sigma`."""
    varying, priors = problem.varying, problem.priors
    coupling = quadratic.information[:, varying]
    precision = coupling[:, :, varying] + np.diag(sigma**-2)
    covariance = np.linalg.inv(precision)
    gain = covariance @ coupling
    shift = (covariance @ quadratic.linear[:, varying, None])[..., 0]
    if problem.pooling == "none":
        return Conditional(priors.mean, np.zeros((len(sigma),) * 2), shift, gain, covariance)
    terms = len(varying)
    stacked = coupling.reshape(-1, terms).T
    mu_precision = quadratic.information.sum(axis=0) - stacked @ gain.reshape(-1, terms)
    mu_precision += np.diag(priors.sd**-2)
    linear = quadratic.linear.sum(axis=0) - stacked @ shift.ravel() + priors.mean / priors.sd**2
    mu_covariance = np.linalg.inv(mu_precision)
    mu = mu_covariance @ linear
    return Conditional(mu, mu_covariance, shift, gain, covariance)


def approximate(problem: Problem) -> Approximation:
    """Find the approximation. It only guides samplers, so it need not be exact."""
    varying, priors = problem.varying, problem.priors
    sigma = priors.sd if problem.pooling == "none" else priors.spread[varying] / 2
    mu = priors.mean if problem.pooling == "none" else problem.start.mean(axis=0)
    theta = np.where(varying, problem.start, mu)

    def log_prior(mu: Floats, theta: Floats) -> float:
        of_animals = np.square((theta - mu)[:, varying] / sigma).sum()
        return -(of_animals + np.square((mu - priors.mean) / priors.sd).sum()) / 2

    values, gradient = problem.log_likelihood(theta)
    for _ in range(_MOST_NEWTON_STEPS):
        information = problem.information(theta)
        quadratic = Quadratic(information, gradient + (information @ theta[..., None])[..., 0])
        if problem.pooling == "partial":
            sigma = _update_spread(problem, quadratic, sigma)
        best = condition(problem, quadratic, sigma)
        mu_step, step = best.mu - mu, best.mu - theta
        step[:, varying] += best.deviations
        if np.einsum("aj,ajk,ak->a", step, information, step).max() < _NEAR_ENOUGH**2:
            mu, theta = mu + mu_step, theta + step
            break
        before = values.sum() + log_prior(mu, theta)
        for size in 0.5 ** np.arange(30):
            trial_mu, trial = mu + size * mu_step, theta + size * step
            with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long
                values, gradient = problem.log_likelihood(trial)
            if values.sum() + log_prior(trial_mu, trial) >= before - 0.01:
                break
        mu, theta = trial_mu, trial
    return Approximation(quadratic, mu, sigma, theta)


def spread_knee(problem: Problem, approximation: Approximation) -> Floats:
    """The spread below which animals' own estimates stop mattering: their typical error."""
    varying = problem.varying
    information = approximation.quadratic.information[:, varying][:, :, varying]
    variances = np.linalg.inv(information + np.diag(problem.priors.spread[varying] ** -2))
    return np.mean(np.diagonal(variances, axis1=1, axis2=2) ** -2, axis=0) ** -0.25


def _update_spread(problem: Problem, quadratic: Quadratic, sigma: Floats) -> Floats:
    """Climb the posterior of log sigma, whose mode is never at 0."""
    prior_variance = problem.priors.spread[problem.varying] ** 2
    for _ in range(_EM_STEPS):
        posterior = condition(problem, quadratic, sigma)
        squares = (posterior.deviations**2 + posterior.deviation_variances).sum(axis=0)
        half = (len(posterior.shift) - 1) / 2
        sigma = np.sqrt(squares / (half + np.sqrt(half**2 + squares / prior_variance)))
    return sigma
