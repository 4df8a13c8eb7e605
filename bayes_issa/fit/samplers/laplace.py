"""The Gaussian approximation, corrected against the exact likelihood by importance sampling.

Each draw of the population's parameters is weighted by the product, over animals, of an unbiased
estimate of exact over approximate marginal likelihood. An animal's estimate comes from two
mirrored draws, between which the cubic error of the approximation cancels.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import stream
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic
from bayes_issa.fit.samplers.draws import DIMS, draws_tree, model_coords
from bayes_issa.fit.samplers.laplace_proposal import draw_pairs, draw_spreads
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.hierarchy.link import user_coefficients

_MATCHING_ROUNDS = 2
_MATCHING_PAIRS = 16
_FLAT = 1e-4  # a curvature, against that of the terms on their own
_NUMBERS_A_BATCH = 2**18


def sample_laplace(
    problem: Problem, approximation: Approximation, *, draws: int, seed: int, progress: bool
) -> xr.DataTree:
    """Return one chain of equally weighted draws. Its stats have Pareto k and the ESS."""
    rng, hierarchy = stream(seed, "laplace"), problem.hierarchy
    animals, varying = hierarchy.animals.members, hierarchy.animals.terms
    for _ in range(_MATCHING_ROUNDS):
        approximation = _match_slopes(problem, approximation, rng)
    quadratic = approximation.quadratic
    count = -(-draws // 2) if varying.any() else draws  # a pair gives two draws
    sigma, log_weights = draw_spreads(problem, approximation, count, rng)
    mu, theta = np.empty((count, len(varying))), np.empty((2, count, *quadratic.linear.shape))
    first_share = np.empty((count, len(animals)))
    # Animals without a population are independent, so each has weights of its own.
    apart = not hierarchy.has_population
    log_weights = np.tile(log_weights[:, None], len(animals) if apart else 1)
    batch = max(_NUMBERS_A_BATCH // quadratic.linear.size, 128)
    with progress_bar("Correcting", count, show=progress) as advance:
        for first in range(0, count, batch):
            rows = slice(first, first + batch)
            pairs = draw_pairs(problem, quadratic, sigma[rows], rng)
            sides = pairs.theta if varying.any() else pairs.theta[:1]
            errors = problem.log_likelihood_of_draws(sides) - quadratic(sides)
            by_animal = special.logsumexp(errors, axis=0)
            log_weights[rows] += pairs.log_weights
            log_weights[rows] += by_animal if apart else by_animal.sum(axis=1, keepdims=True)
            with np.errstate(invalid="ignore"):  # a pair with no weight is never picked
                first_share[rows] = np.exp(errors[0] - by_animal)
            mu[rows], theta[:, rows] = pairs.mu, pairs.theta
            advance(min(first + batch, count))

    picks, stats = _resample(log_weights, draws, rng)
    # Successive picks of a pair take opposite sides, as far as the sides' weights allow.
    each = picks, np.arange(len(animals))
    chance = (rng.random(first_share.shape)[each] + np.arange(draws)[:, None] / 2) % 1
    order = rng.permuted(np.indices(picks.shape)[0], axis=0)
    side = np.take_along_axis(chance >= first_share[each], order, axis=0).astype(int)
    picks = np.take_along_axis(picks, order, axis=0)
    theta = theta[side, picks, each[1]]
    posterior = {"beta": user_coefficients(problem.design, theta).swapaxes(1, 2)}
    if not apart:
        posterior["mu"] = mu[picks[:, 0]]
    if hierarchy.has_spread:
        posterior["sigma"] = sigma[picks[:, 0]]
    if varying.any():
        posterior["theta"] = theta[..., varying]
    chain = {name: values[None] for name, values in posterior.items()}
    return draws_tree(chain, DIMS, model_coords(hierarchy), stats)


def _match_slopes(
    problem: Problem, approximation: Approximation, rng: np.random.Generator
) -> Approximation:
    """Make the gradient right on average over the posterior, and not only at its mode.

    Otherwise a skewed likelihood, as of a rare class, shifts every animal the same way.
    """
    quadratic, spreads = approximation.quadratic, np.tile(approximation.sigma, (_MATCHING_PAIRS, 1))
    points = np.concatenate(draw_pairs(problem, quadratic, spreads, rng).theta)
    gradients = np.array(list(map_on(lambda at: problem.log_likelihood(at)[1], points)))
    information = quadratic.information
    error = gradients.mean(axis=0) + np.matvec(information, points.mean(axis=0)) - quadratic.linear
    # An animal cannot tell its log shape from log_sl_:trait. The ridge between them is bent, so the
    # mean gradient has a part along it, with which a quadratic would rise for ever. So the peak
    # is moved, rather than the slope, and only in the directions that have a peak.
    ridged = information + np.eye(error.shape[1]) * (_FLAT * information + 1e-12)
    linear = quadratic.linear + (information @ np.linalg.solve(ridged, error[..., None]))[..., 0]
    return replace(approximation, quadratic=Quadratic(information, linear))


def _resample(
    log_weights: Floats, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Pick rows, in order, by their Pareto-smoothed weights in each column of ``log_weights``."""
    picks, shapes, sizes = [], [], []
    for column in log_weights.T:
        smoothed, shape = array_stats.psislw(np.minimum(column.max() - column, 700))
        weights = special.softmax(smoothed)
        evenly = (np.arange(draws) + rng.random()) / draws
        picks.append(np.searchsorted(weights.cumsum()[:-1], evenly))
        shapes.append(float(shape))
        sizes.append(draws**2 / np.square(np.bincount(picks[-1])).sum())
    stats = xr.Dataset({"pareto_k": ("chain", [max(shapes)]), "ess": ("chain", [min(sizes)])})
    return np.column_stack(picks), stats
