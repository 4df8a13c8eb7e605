"""The posterior that the Gaussian approximation gives, as a proposal for importance sampling."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic, spread_knee
from bayes_issa.fit.samplers.laplace_kernel import draw_given_spread
from bayes_issa.fit.samplers.problem import Problem

_CELLS = 40
_FLATTENING = 0.85  # a proposal must have the heavier tails
_FREEDOM = 10
_DRAWS_A_TASK = 64


@dataclass(frozen=True)
class Pairs:
    """Draws of ``mu[draw]``, each with two mirrored ones of ``theta[side, draw, animal]``.

    `log_weights` has a column for each animal if they are unrelated, and otherwise one.
    """

    mu: Floats
    theta: Floats
    log_weights: Floats


def draw_pairs(
    problem: Problem, quadratic: Quadratic, sigma: Floats, rng: np.random.Generator
) -> Pairs:
    """Draw from the approximate posterior, given each ``sigma[draw]``."""
    (animals, terms), varying = quadratic.linear.shape, problem.hierarchy.animals.terms
    mu = rng.standard_normal((len(sigma), terms))
    offsets = rng.standard_normal((len(sigma), animals, sigma.shape[1]))
    centres = np.empty_like(offsets)
    # Where no hierarchy holds a coefficient, its posterior may have heavier tails than a normal.
    log_weights: Floats = np.zeros((len(sigma), 1))
    if not problem.hierarchy.has_population:
        log_weights = _widen_tails(offsets, rng)
    elif not varying.all():
        log_weights = _widen_tails(mu[:, None], rng)
    log_weights += _solve(problem, quadratic, sigma, mu, centres, offsets)[:, None]
    theta = np.empty((2, len(sigma), animals, terms))
    theta[:] = mu[:, None]
    theta[..., varying] += [centres + offsets, centres - offsets]
    return Pairs(mu, theta, log_weights)


def _widen_tails(normals: Floats, rng: np.random.Generator) -> Floats:
    """Make each vector a Student t, and return the log of the normal density over the t's."""
    normals *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (*normals.shape[:-1], 1)))
    squares = np.square(normals).sum(axis=-1)
    return (_FREEDOM + normals.shape[-1]) / 2 * np.log1p(squares / _FREEDOM) - squares / 2


def draw_spreads(
    problem: Problem, approximation: Approximation, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw ``sigma[draw]``, and give the log of its prior over its proposal density.

    Each spread is drawn on its own, from its posterior with the others held at their centres.
    """
    if not problem.hierarchy.has_spread:
        return np.tile(approximation.sigma, (count, 1)), np.zeros(count)
    prior, knee = (
        problem.priors.spread[problem.hierarchy.animals.terms],
        spread_knee(problem, approximation),
    )
    sigma, log_ratio = np.empty((count, len(knee))), np.zeros(count)
    for term in range(len(knee)):
        farthest = np.arcsinh(max(6 * prior[term], 4 * approximation.sigma[term]) / knee[term])
        edges = knee[term] * np.sinh(np.linspace(0, farthest, _CELLS + 1))
        # Many animals give a narrow peak, so cut the cells that matter finer.
        for _ in range(2):
            mass = _cell_masses(problem, approximation, term, edges, prior[term])
            levels = np.interp(np.linspace(0, 1, _CELLS)[1:-1], np.r_[0, mass.cumsum()], edges)
            edges = np.union1d(edges, levels)
        mass = _cell_masses(problem, approximation, term, edges, prior[term])
        shares = (rng.permutation(count) + rng.random(count)) / count
        sigma[:, term] = np.interp(shares, np.r_[0, mass.cumsum()], edges)
        cell = np.searchsorted(edges[1:-1], sigma[:, term], side="right")
        log_ratio -= np.log(mass[cell] / np.diff(edges)[cell])
    return sigma, log_ratio - np.square(sigma / prior).sum(axis=1) / 2


def _cell_masses(
    problem: Problem, approximation: Approximation, term: int, edges: Floats, prior: float
) -> Floats:
    sigma = np.tile(approximation.sigma, (len(edges) - 1, 1))
    sigma[:, term] = (edges[1:] + edges[:-1]) / 2
    nothing = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0))
    log_density = _solve(problem, approximation.quadratic, sigma, *nothing)
    log_density -= np.square(sigma[:, term] / prior) / 2
    return special.softmax(_FLATTENING * log_density + np.log(np.diff(edges)))


def _solve(problem: Problem, quadratic: Quadratic, sigma: Floats, *filled: Floats) -> Floats:
    priors, varying = problem.priors, np.flatnonzero(problem.hierarchy.animals.terms)
    prior = np.array([priors.mean, priors.sd])
    if not problem.hierarchy.has_population:  # the same as one whose mean is known
        prior, quadratic = prior * [[0], [1e-9]], quadratic.about(priors.mean)
    data = (quadratic.information, quadratic.linear, varying, prior)

    def task(first: int) -> Floats:
        rows = slice(first, first + _DRAWS_A_TASK)
        return draw_given_spread(*data, sigma[rows], *(array[rows] for array in filled))

    evidence = np.concatenate(list(map_on(task, range(0, len(sigma), _DRAWS_A_TASK))))
    if not problem.hierarchy.has_population:
        filled[0][:] = priors.mean
    return evidence
