"""Laplace's method, made exact: an importance Markov chain (Andral et al. 2024).

Chains run on the Gaussian approximation, and each of their states is repeated or passed over, in
proportion to the exact posterior over the approximate one. That weight is a product over animals
of unbiased estimates, each from two mirrored draws, between which the cubic error cancels.
"""

from collections.abc import Callable
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.parallel import map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import stream
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic
from bayes_issa.fit.samplers.draws import draws_tree, model_coords, model_dims
from bayes_issa.fit.samplers.gaussian.layout import Layout
from bayes_issa.fit.samplers.laplace_chains import CHAINS, Chains
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.resampling import reaches, resample, worth
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import user_coefficients

_MOST_ROUNDS = 4
_MATCHING_ROUNDS = 2
_MATCHING_PAIRS = 16
_WARM_UP, _TRIAL = 20, 100  # sweeps of each chain
_MOST_SWEEPS = 16  # between draws
# Tails are tried at so many sds, under spreads so many times as large: normal ones, or Student's.
_FAR, _LOOSER = 3, (1.4, 2.5)
_FLAT = 1e-4  # a curvature, against that of the terms on their own
_NUMBERS_A_BATCH = 2**18


@ready_for_threads()  # or BLAS's idle threads would spin while the chains run
def sample_laplace(
    problem: Problem,
    approximation: Approximation,
    *,
    draws: int,
    seed: int,
    progress: bool,
    least_ess: float = 0,
) -> xr.DataTree:
    """Share out the `draws` among the chains. The stats are those of `resample` and `worth`.

    Up to four times the usual proposals are made, for as long as they may reach `least_ess`.
    """
    rng, hierarchy, layout = stream(seed, "laplace"), problem.hierarchy, approximation.layout
    chains, quadratic = Chains(hierarchy, approximation, rng), approximation.quadratic
    for _ in range(_MATCHING_ROUNDS):
        points = chains.draw(quadratic, 1 + _MATCHING_PAIRS // CHAINS, _WARM_UP // 4).x[:, CHAINS:]
        quadratic = _match_slopes(problem, quadratic, layout.theta(np.concatenate(points)))
    sweeps = min(ceil(1 / chains.efficiency(chains.draw(quadratic, _TRIAL).entries)), _MOST_SWEEPS)
    chains.widen(_excess(problem, layout, quadratic, approximation.spreads))
    mirrored, sides = chains.mirrored, 1 + int(chains.mirrored.terms.any())
    of_member = mirrored.of_unit == np.arange(len(mirrored.members))[:, None]
    # Animals that share nothing are independent, so each has weights of its own.
    apart = not (hierarchy.has_population or hierarchy.design.smooths)
    each, batch = -(-draws // (sides * CHAINS)), max(_NUMBERS_A_BATCH // quadratic.linear.size, 128)
    whose = np.zeros(layout.size, int)  # the two sides are the same outside the mirrored members
    for level in layout.filled:
        whose[level.places[level.of_unit]] = mirrored.of_unit[:, None]

    def weighted(count: int) -> tuple[Any, ...]:
        pairs = chains.draw(quadratic, count, sweeps)
        theta = layout.theta(pairs.x[:sides])
        errors = problem.log_likelihood_of_draws(theta) - quadratic(theta)
        errors = errors.clip(-1e30) @ of_member.T
        own = np.logaddexp.reduce(errors)
        log_weights = own + pairs.log_weights @ (whose[chains.wide, None] == range(len(of_member)))
        if not apart:
            log_weights = (log_weights.sum(axis=1) + pairs.of_priors)[:, None]
        return pairs.entries, pairs.x.swapaxes(0, 1).copy(), np.exp(errors[0] - own), log_weights

    def corrected(entries: Floats, x: Floats, first_share: Floats, log_weights: Floats) -> Any:
        picks, figures = resample(log_weights, -(-draws // CHAINS), rng)
        # Successive picks of a pair take opposite sides, as far as the sides' weights allow.
        own = picks, np.arange(len(of_member))
        chance = (rng.random(first_share.shape)[own] + np.arange(len(picks))[:, None] / 2) % 1
        side = (chance >= first_share[own]).astype(int)
        starts = (2 * picks + side) * layout.size

        def variables(rows: slice) -> dict[str, Floats]:
            picked = x.take(starts[rows].take(whose, axis=1) + np.arange(layout.size))
            return _variables(hierarchy, layout, picked) | chains.spreads(entries[picks[rows, 0]])

        flat = _in_batches(variables, len(picks), batch)
        drawn = {name: own.reshape(CHAINS, -1, *own.shape[1:]) for name, own in flat.items()}
        stats = xr.Dataset(figures | worth(drawn))
        return draws_tree(drawn, model_dims(hierarchy), model_coords(hierarchy), stats)

    parts = []
    for done, total in pairwise((0, each, 2 * each, _MOST_ROUNDS * each)):
        tree = xr.DataTree()  # frees the last round's draws
        with progress_bar("Sampling", total - done, show=progress) as advance:
            for first in range(done, total, batch // CHAINS):
                parts.append(weighted(count := min(batch // CHAINS, total - first)))
                advance(first + count - done)
        parts = [tuple(map(np.concatenate, zip(*parts, strict=True)))]
        tree = corrected(*parts[0])
        stats = tree["sample_stats"].to_dataset()
        # From a few thousand weights, k has an error of 0.1 or more. So a near miss gets more too.
        is_hopeless = not stats["ess"] * _MOST_ROUNDS * each > max(least_ess, each) * total
        if reaches(stats, least_ess) or is_hopeless:
            break
    return tree


def _in_batches(
    make: Callable[[slice], dict[str, Floats]], count: int, batch: int
) -> dict[str, Floats]:
    """Arrays of `count` rows. Batches reuse memory, which is slower to get than to fill."""
    batches, found = [slice(at, at + batch) for at in range(0, count, batch)], dict[str, Floats]()
    for rows, made in zip(batches, map_on(make, batches), strict=True):
        found = found or {name: np.empty((count, *own.shape[1:])) for name, own in made.items()}
        for name, own in made.items():
            found[name][rows] = own
    return found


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


def _excess(
    problem: Problem, layout: Layout, quadratic: Quadratic, spreads: list[Floats]
) -> Floats:
    """For each variable, the log of the exact density over the normal, far out on its wider side.

    All members of a level are moved at once, since each unit's error belongs to one of them.
    """
    times = (
        _LOOSER[problem.hierarchy.has_heavy_tails] ** (own.shares >= 0) for own in layout.levels
    )
    looser = list(map(np.multiply, spreads, times))
    moves = [(level, places) for level in layout.filled for places in level.places.T]
    normals = np.zeros((1 + len(moves), layout.size))
    for own, (_, places) in zip(normals[1:], moves, strict=True):
        own[places] = _FAR
    at = Approximation(layout, quadratic, looser).at
    theta = layout.theta(np.array([[at(own), at(-own)] for own in normals]))
    errors = problem.log_likelihood_of_draws(theta) - quadratic(theta)
    excess = np.empty(layout.size)
    for (level, places), sides in zip(moves, errors[1:] - errors[0], strict=True):
        excess[places] = np.maximum(*(np.bincount(level.of_unit, side) for side in sides))
    return excess
