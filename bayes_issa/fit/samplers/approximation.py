"""A Gaussian approximation of each animal's likelihood, around where the posterior lies.

Expanding around the animal's own maximum would fail for a class that it never uses, so Newton's
method runs on the joint posterior, with the spreads updated as in EM.
"""

from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.fit.samplers.problem import Problem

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
class Gaussian:
    """The posterior that a `Quadratic` gives, if the spreads are known.

    Each list starts with the population, and goes on through the problem's tiers.

    Attributes
    ----------
    means
        Of ``theta[member, term]``.
    deviations, variances
        The mean and variance of each member's departure from its parent, in the varying terms.
        The population departs from its prior mean.
    quadratics
        The likelihood of each member, with the tiers below it integrated out.
    """

    means: list[Floats]
    deviations: list[Floats]
    variances: list[Floats]
    quadratics: list[Quadratic]


@dataclass(frozen=True)
class Approximation:
    """A `Quadratic`, with the spreads and the posterior at which it was taken.

    `spreads` has the prior sds of the population's means, and then each tier's sigma.
    """

    quadratic: Quadratic
    spreads: list[Floats]
    posterior: Gaussian

    @property
    def sigma(self) -> Floats:
        """That of the first tier."""
        return self.spreads[1]


def condition(problem: Problem, quadratic: Quadratic, spreads: list[Floats]) -> Gaussian:
    """Integrate out each tier from the bottom up, and then fill in each from the top down."""
    priors, quadratics = problem.priors, [quadratic]
    solved: list[tuple[Floats, Floats, Floats]] = []
    for tier, sigma in zip(problem.tiers[::-1], spreads[:0:-1], strict=True):
        information, linear = quadratics[0].information, quadratics[0].linear
        coupling = information[:, tier.varying]
        covariance: Floats = np.linalg.inv(coupling[:, :, tier.varying] + np.diag(sigma**-2))
        # Given its parent p, a member's departure has the mean shift - gain @ p.
        gain: Floats = covariance @ coupling
        shift: Floats = np.matvec(covariance, linear[:, tier.varying])
        solved.insert(0, (shift, gain, covariance))
        rest = information - coupling.mT @ gain, linear - np.vecmat(shift, coupling)
        quadratics.insert(0, Quadratic(*(_sums(part, tier.parent) for part in rest)))
    if problem.pooling == "none":
        mean, spread = priors.mean[None], np.zeros_like(quadratics[0].information)
    else:
        spread = np.linalg.inv(quadratics[0].information + np.diag(spreads[0] ** -2))
        mean = np.matvec(spread, quadratics[0].linear + priors.mean / spreads[0] ** 2)
    found = Gaussian([mean], [mean - priors.mean], [_diagonals(spread)], quadratics)
    for tier, (shift, gain, covariance) in zip(problem.tiers, solved, strict=True):
        mean, spread = mean[tier.parent], spread[tier.parent]
        place = np.eye(len(tier.varying))[:, tier.varying]
        found.deviations.append(shift - np.matvec(gain, mean))
        found.variances.append(_diagonals(covariance + gain @ spread @ gain.mT))
        kept = np.eye(len(place)) - place @ gain
        spread = kept @ spread @ kept.mT + place @ covariance @ place.T
        mean = mean + found.deviations[-1] @ place.T
        found.means.append(mean)
    return found


def approximate(problem: Problem) -> Approximation:
    """Find the approximation. It only guides samplers, so it need not be exact."""
    priors, unrelated = problem.priors, problem.pooling == "none"
    spreads = [priors.sd, *(priors.spread[tier.varying] / 2 for tier in problem.tiers)]
    spreads[1] = priors.sd if unrelated else spreads[1]
    point = _starting_point(problem)

    def log_prior(point: list[Floats]) -> float:
        squares = np.square((point[0] - priors.mean) / spreads[0]).sum()
        for depth, tier in enumerate(problem.tiers, 1):
            departures = (point[depth] - point[depth - 1][tier.parent])[:, tier.varying]
            squares += np.square(departures / spreads[depth]).sum()
        return -squares / 2

    values, gradient = problem.log_likelihood(point[-1])
    for _ in range(_MOST_NEWTON_STEPS):
        information = problem.information(point[-1])
        quadratic = Quadratic(information, gradient + np.matvec(information, point[-1]))
        spreads = _updated_spreads(problem, quadratic, spreads)
        best = condition(problem, quadratic, spreads)
        steps = [target - part for target, part in zip(best.means, point, strict=True)]
        if np.einsum("aj,ajk,ak->a", steps[-1], information, steps[-1]).max() < _NEAR_ENOUGH**2:
            break
        before = values.sum() + log_prior(point)
        for size in 0.5 ** np.arange(30):
            trial = [part + size * step for part, step in zip(point, steps, strict=True)]
            with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long
                values, gradient = problem.log_likelihood(trial[-1])
            if values.sum() + log_prior(trial) >= before - 0.01:
                break
        point = trial
    return Approximation(quadratic, spreads, best)


def spread_knee(problem: Problem, approximation: Approximation, depth: int = 1) -> Floats:
    """The spread below which members' own estimates stop mattering: their typical error.

    At a `depth` of 0 it is that of the population's means.
    """
    everything = np.ones(len(problem.smooths), bool)
    varying = problem.tiers[depth - 1].varying if depth else everything
    scales = (problem.priors.spread if depth else problem.priors.sd)[varying]
    quadratic = approximation.posterior.quadratics[max(depth, problem.pooling == "none")]
    information = quadratic.information[:, varying][:, :, varying]
    variances = _diagonals(np.linalg.inv(information + np.diag(scales**-2)))
    return np.mean(variances**-2, axis=0) ** -0.25


def _starting_point(problem: Problem) -> list[Floats]:
    """Each member at the mean of the starts below it, in the terms that it can vary."""
    means = [problem.start]
    for tier in problem.tiers[::-1]:
        means.insert(0, _sums(means[0], tier.parent) / np.bincount(tier.parent)[:, None])
    point = [problem.priors.mean[None] if problem.pooling == "none" else means[0]]
    for tier, own in zip(problem.tiers, means[1:], strict=True):
        point.append(np.where(tier.varying, own, point[-1][tier.parent]))
    return point


def _updated_spreads(problem: Problem, quadratic: Quadratic, spreads: list[Floats]) -> list[Floats]:
    """Climb the posterior of each log sigma, whose mode is never at 0."""
    priors, smooths = problem.priors, problem.smooths
    if problem.pooling != "partial" and not (smooths >= 0).any():
        return spreads
    for _ in range(_EM_STEPS):
        posterior = condition(problem, quadratic, spreads)
        squares = [d**2 + v for d, v in zip(posterior.deviations, posterior.variances, strict=True)]
        penalised = _spread(squares[problem.pooling == "none"], smooths + 1, priors.sd)
        spreads = [np.where(smooths >= 0, penalised, priors.sd)]
        for tier, own in zip(problem.tiers, squares[1:], strict=True):
            sigma = _spread(own, tier.shares, priors.spread[tier.varying])
            spreads.append(spreads[0] if problem.pooling == "none" else sigma)
    return spreads


def _spread(squares: Floats, shares: Ints, prior: Floats) -> Floats:
    """One step of EM, from ``squares[member, term]``. Terms with equal `shares` have one sigma."""
    total = np.bincount(shares, squares.sum(axis=0))[shares]
    half = (len(squares) * np.bincount(shares)[shares] - 1) / 2
    return np.sqrt(total / (half + np.sqrt(half**2 + total / prior**2)))


def _sums(values: Floats, parent: Ints) -> Floats:
    totals = np.zeros((parent.max() + 1, *values.shape[1:]))
    np.add.at(totals, parent, values)
    return totals


def _diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)
