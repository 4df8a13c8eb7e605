"""A Gaussian approximation of each unit's likelihood, around where the posterior lies.

Expanding around the animal's own maximum would fail for a class that it never uses, so Newton's
method runs on the joint posterior, with the spreads updated as in EM.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.samplers.gaussian.factor_kernel import factorise, moments, substitute
from bayes_issa.fit.samplers.gaussian.layout import Layout, Level
from bayes_issa.fit.samplers.problem import Problem

_MOST_NEWTON_STEPS = 40
_EM_STEPS = 12
_NEAR_ENOUGH = 0.2  # the longest last step, in posterior sds


@dataclass(frozen=True)
class Quadratic:
    """Each unit's log-likelihood, as ``linear . theta - theta' information theta / 2``."""

    information: Floats
    linear: Floats

    def __call__(self, theta: Floats) -> Floats:
        """Of each unit, at ``theta[..., unit, term]``."""
        bent = np.einsum("ujk,...uk->...uj", self.information, theta, optimize=theta.ndim > 2)
        return np.vecdot(self.linear - bent / 2, theta)


class Approximation:
    """The posterior that a `Quadratic` gives, if each of the layout's levels has known `spreads`.

    Attributes
    ----------
    x, variances
        The mean and the variance of the layout's departures.
    """

    def __init__(self, layout: Layout, quadratic: Quadratic, spreads: list[Floats]) -> None:
        self.layout, self.quadratic, self.spreads = layout, quadratic, spreads
        self._factor = layout.values(quadratic.information, quadratic.linear)
        priors = layout.factors(spreads), np.ones(layout.size)
        self._partial = np.zeros_like(self._factor)
        factorise(layout.panels, self._factor, *priors, self._partial)
        self.x, self.variances = moments(layout.panels, self._factor, layout.size)

    @property
    def theta(self) -> Floats:
        """The mean of ``theta[unit, term]``."""
        return self.layout.theta(self.x)

    def at(self, normals: Floats) -> Floats:
        """The departures that these standard normals stand for."""
        x, panels = np.full(self.layout.size + 1, -1.0), self.layout.panels
        substitute(panels, self._factor, 0, len(panels.members) - 1, x, normals, 1.0)
        return x[:-1]

    @cached_property
    def likelihoods(self) -> sparse.csr_array:
        """Each level's rows are its information and linear part, with later ones integrated out."""
        return self.layout.matrix(self._partial)

    def information(self, level: Level) -> Floats:
        """A level's ``[member, term, term]`` or, if its members are tied, one matrix for all."""
        (members, terms), places = level.places.shape, level.places.ravel()
        own = self.likelihoods[places][:, places].tocoo()
        if (own.row // terms != own.col // terms).any():
            return own.toarray()[None]
        blocks = np.zeros((members, terms, terms))
        blocks[own.row // terms, own.row % terms, own.col % terms] = own.data
        return blocks

    def knee(self, level: Level) -> Floats:
        """The spread below which members' own estimates stop mattering: their typical error."""
        information = self.information(level)
        precision = information + np.diag(np.resize(level.scale, information.shape[-1]) ** -2)
        variances = np.diagonal(np.linalg.inv(precision), axis1=1, axis2=2)
        return np.mean(variances.reshape(level.places.shape) ** -2, axis=0) ** -0.25

    def log_evidence(self, problem: Problem) -> float:
        """With the departures integrated out, and the spreads as a density of their logs."""
        sigma = self.layout.vector(self.spreads)
        total = problem.log_likelihood(self.theta)[0].sum() - np.square(self.x / sigma).sum() / 2
        for level, own in zip(self.layout.levels, self.spreads, strict=True):
            shares, firsts = np.unique(level.shares, return_index=True)
            ratio = (own / level.scale)[firsts[shares >= 0]]
            total += (np.log(ratio) - ratio**2 / 2).sum()
        return float(total - np.log(self._factor[self.layout.diagonal] * sigma).sum())


def approximate(problem: Problem, near: Approximation | None = None) -> Approximation:
    """Find the approximation. It only guides samplers, so it need not be exact."""
    layout = near.layout if near else Layout(problem)
    x, spreads = (near.x, near.spreads) if near else _starting_point(problem, layout)
    estimated = any((level.shares >= 0).any() for level in layout.levels)
    values, gradient = problem.log_likelihood(theta := layout.theta(x))
    for _ in range(_MOST_NEWTON_STEPS):
        information = problem.information(theta)
        quadratic = Quadratic(information, gradient + np.matvec(information, theta))
        best = Approximation(layout, quadratic, spreads)
        for _ in range(_EM_STEPS * estimated):
            squares = best.x**2 + best.variances
            spreads = [_spread(level, squares[level.places]) for level in layout.levels]
            best = Approximation(layout, quadratic, spreads)
        step, sigma = best.theta - theta, layout.vector(spreads)
        if np.einsum("aj,ajk,ak->a", step, information, step).max() < _NEAR_ENOUGH**2:
            break
        before = values.sum() - np.square(x / sigma).sum() / 2
        for size in 0.5 ** np.arange(30):
            trial = x + size * (best.x - x)
            with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long
                values, gradient = problem.log_likelihood(theta := layout.theta(trial))
            if values.sum() - np.square(trial / sigma).sum() / 2 >= before - 0.01:
                break
        x = trial
    return best


def _starting_point(problem: Problem, layout: Layout) -> tuple[Floats, list[Floats]]:
    """Each member at the mean of what those before it leave of its units' starts."""
    x = np.zeros(layout.size)
    for level in layout.filled[::-1]:
        rest = (problem.start - layout.theta(x))[:, level.terms]
        np.add.at(
            x, level.places[level.of_unit], rest / np.bincount(level.of_unit)[level.of_unit, None]
        )
    halved = [False, *[problem.hierarchy.has_spread] * len(problem.hierarchy.effects)]
    return x, [level.scale / (1 + own) for level, own in zip(layout.levels, halved, strict=True)]


def _spread(level: Level, squares: Floats) -> Floats:
    """A step of EM up the posterior of each log sigma, whose mode is never at 0."""
    shares = level.shares + 1
    total = np.bincount(shares, squares.sum(axis=0))[shares]
    half = (len(squares) * np.bincount(shares)[shares] - 1) / 2
    found = np.sqrt(total / (half + np.sqrt(half**2 + total / level.scale**2)))
    return np.where(shares, found, level.scale)
