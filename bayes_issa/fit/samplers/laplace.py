"""The Gaussian approximation, corrected against the exact likelihood by importance sampling.

Each draw of what animals share is weighted by the product, over animals, of an unbiased
estimate of exact over approximate marginal likelihood. An animal's estimate comes from two
mirrored draws, between which the cubic error of the approximation cancels.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import stream
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic
from bayes_issa.fit.samplers.draws import draws_tree, model_coords, model_dims
from bayes_issa.fit.samplers.gaussian.layout import Layout
from bayes_issa.fit.samplers.laplace_chains import CHAINS, Chains
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import user_coefficients

MOST_PARETO_K = 0.7  # Vehtari et al. (2024)
_HOPELESS_K = 0.9
_MATCHING_ROUNDS = 2
_MATCHING_PAIRS = 16
_WARM_UP, _TRIAL = 20, 100  # sweeps of each chain
_MOST_SWEEPS = 16  # between draws
_FLAT = 1e-4  # a curvature, against that of the terms on their own
_NUMBERS_A_BATCH = 2**18


def sample_laplace(
    problem: Problem, approximation: Approximation, *, draws: int, seed: int, progress: bool
) -> xr.DataTree:
    """Return one chain of equally weighted draws. Its stats have Pareto k and the ESS."""
    rng, hierarchy, layout = stream(seed, "laplace"), problem.hierarchy, approximation.layout
    chains, quadratic = Chains(hierarchy, approximation, rng), approximation.quadratic
    for _ in range(_MATCHING_ROUNDS):
        points = chains.draw(quadratic, 1 + _MATCHING_PAIRS // CHAINS, _WARM_UP // 4).x[:, CHAINS:]
        quadratic = _match_slopes(problem, quadratic, layout.theta(np.concatenate(points)))
    sweeps = min(round(1 / chains.efficiency(chains.draw(quadratic, _TRIAL).entries)), _MOST_SWEEPS)
    mirrored, sides = chains.mirrored, 1 + int(chains.mirrored.terms.any())
    of_member = mirrored.of_unit == np.arange(len(mirrored.members))[:, None]
    # Animals that share nothing are independent, so each has weights of its own.
    apart = not (hierarchy.has_population or hierarchy.design.smooths)
    each, batch = -(-draws // (sides * CHAINS)), max(_NUMBERS_A_BATCH // quadratic.linear.size, 128)
    parts = []

    def weighted(count: int) -> tuple[Any, ...]:
        pairs = chains.draw(quadratic, count, sweeps)
        theta = layout.theta(pairs.x[:sides])
        errors = problem.log_likelihood_of_draws(theta) - quadratic(theta)
        errors = errors.clip(-1e30) @ of_member.T
        own = np.logaddexp.reduce(errors)
        logs = [own, pairs.log_weights]
        log_weights = sum(part if apart else part.sum(axis=1, keepdims=True) for part in logs)
        return pairs.entries, pairs.x.swapaxes(0, 1), np.exp(errors[0] - own), log_weights

    # From a few thousand weights, k has an error of 0.1 or more. So a near miss gets more of them.
    for more in each, 3 * each:
        with progress_bar("Correcting", more, show=progress) as advance:
            for first in range(0, more, batch // CHAINS):
                parts.append(weighted(count := min(batch // CHAINS, more - first)))
                advance(first + count)
        entries, x, first_share, log_weights = map(np.concatenate, zip(*parts, strict=True))
        picks, stats = resample(log_weights, draws, rng)
        if not MOST_PARETO_K < stats["pareto_k"].item() < _HOPELESS_K:
            break
    # What the chains lose and what the weights lose add up, as variances do.
    stats["ess"] = 1 / (1 / stats["ess"] + (1 / chains.efficiency(entries) - 1) / len(entries))
    # Successive picks of a pair take opposite sides, as far as the sides' weights allow.
    own = picks, np.arange(len(of_member))
    chance = (rng.random(first_share.shape)[own] + np.arange(draws)[:, None] / 2) % 1
    order = rng.permuted(np.indices(picks.shape)[0], axis=0)
    side = np.take_along_axis(chance >= first_share[own], order, axis=0).astype(int)
    picks = np.broadcast_to(np.take_along_axis(picks, order, axis=0), side.shape)
    whose = np.zeros(layout.size, int)  # the two sides are the same outside the mirrored members
    for level in layout.filled:
        whose[level.places[level.of_unit]] = mirrored.of_unit[:, None]
    x = x[picks[:, whose], side[:, whose], np.arange(layout.size)]
    posterior = _variables(hierarchy, layout, x) | chains.spreads(entries[picks[:, 0]])
    chain = {name: values[None] for name, values in posterior.items()}
    return draws_tree(chain, model_dims(hierarchy), model_coords(hierarchy), stats)


def _variables(hierarchy: Hierarchy, layout: Layout, x: Floats) -> dict[str, Floats]:
    """``mu``, and each level's ``theta`` and ``beta``, from the layout's ``x[draw]``."""

    def departures(depth: int) -> Floats:
        level = layout.levels[depth]
        found = np.zeros((len(level.places), len(x), len(layout.mean)))
        found[..., level.terms] = x[:, level.places].swapaxes(0, 1)
        return found

    mu = layout.mean + departures(0)[0]
    own = {effect.by: departures(depth) for depth, effect in enumerate(hierarchy.effects, 1)}
    found = {"mu": mu} if hierarchy.has_population else {}
    for effect in hierarchy.recorded:
        theta = (hierarchy.inherited(effect, mu, own) + own.get(effect.by, 0)).swapaxes(0, 1)
        found[effect.variable("beta")] = user_coefficients(hierarchy.design, theta).swapaxes(1, 2)
        if effect.terms.any():
            found[effect.variable("theta")] = theta[..., effect.terms]
    return found


def _match_slopes(problem: Problem, quadratic: Quadratic, points: Floats) -> Quadratic:
    """Make the gradient right on average over the posterior's `points`, and not only at its mode.

    Otherwise a skewed likelihood, as of a rare class, shifts every animal the same way.
    """
    gradients = np.array(list(map_on(lambda at: problem.log_likelihood(at)[1], points)))
    information = quadratic.information
    error = gradients.mean(axis=0) + np.matvec(information, points.mean(axis=0)) - quadratic.linear
    # An animal cannot tell its log shape from log_sl_:trait. The ridge between them is bent, so the
    # mean gradient has a part along it, with which a quadratic would rise for ever. So the peak
    # is moved, rather than the slope, and only in the directions that have a peak.
    ridged = information + np.eye(error.shape[1]) * (_FLAT * information + 1e-12)
    linear = quadratic.linear + (information @ np.linalg.solve(ridged, error[..., None]))[..., 0]
    return Quadratic(information, linear)


def resample(
    log_weights: Floats, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Pick rows, in order, by their Pareto-smoothed weights in each column of ``log_weights``."""
    from arviz_stats.base import array_stats  # slow to import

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
