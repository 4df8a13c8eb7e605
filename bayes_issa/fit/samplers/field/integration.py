"""The field's sd and range, integrated on a grid that is laid along their posterior.

This is the nested Laplace approximation of Rue et al. (2009).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import linalg, special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.seeds import stream
from bayes_issa.fit.samplers.field.modes import Joint, Mode

# A prime, so that posterior draws at even distances get different ones.
FIELD_DRAWS = 401
# The sd is exponential, which favours no field (Simpson et al. 2017). The range is log-normal.
MEAN_SD, MEDIAN_RANGE = 1.0, 8.0
_APART = 1.6  # nodes, in posterior sds
_DROP = 2.5  # in log density: a node that lies further below the best has no more neighbours
_LONGEST_STEP, _MOST_ROUNDS = 1.0, 25
_STENCIL = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1)


@dataclass(frozen=True, eq=False)
class Integrated:
    """The posterior of the packed coefficients, flat, and that of the knots given those.

    Attributes
    ----------
    anchor, covariance
        The coefficients', under `RIDGE`.
    mean, gain, residuals
        A draw of the knots is ``mean + gain @ (coefficients - anchor)`` plus one of the residuals.
    scales
        ``[residual, sd or range]``, the latter in spacings.
    """

    anchor: Floats
    covariance: Floats
    mean: Floats
    gain: Floats
    residuals: Floats
    scales: Floats

    @classmethod
    @ready_for_threads()  # SuperLU's blocks are too small for BLAS's threads
    def of(cls, joint: Joint) -> Self:
        """The same data always give the same result."""
        rng, knots = stream(0, "field"), len(joint.order)
        modes, axes = _nodes(joint.mode)
        weights = special.softmax([_log_density(mode) for mode in modes])
        top = joint.factor(modes[0])
        points = np.array([mode.point for mode in modes]) + joint.skew(modes[0], top, rng)
        mean = weights @ points
        away = (points - mean)[:, knots:]
        covariance = away.T @ (weights[:, None] * away)
        covariance += sum(w * linalg.inv(m.precision) for w, m in zip(weights, modes, strict=True))
        columns = top.solve(np.eye(len(mean), len(mean) - knots, -knots))
        gain = columns[:knots] @ modes[0].precision

        picks = np.searchsorted(weights.cumsum(), (np.arange(FIELD_DRAWS) + 0.5) / FIELD_DRAWS)
        picks, residuals = rng.permutation(picks), np.empty((FIELD_DRAWS, knots), np.float32)
        for node in np.unique(picks):
            factor = joint.factor(modes[node]) if node else top
            drawn = points[node] - mean + factor.draws(int((picks == node).sum()), rng)
            residuals[picks == node] = drawn[:, :knots] - drawn[:, knots:] @ gain.T
        back = np.argsort(joint.order)
        scales = np.exp(_spread(np.array([mode.logs for mode in modes])[picks], axes, rng))
        return cls(mean[knots:], covariance, mean[back], gain[back], residuals[:, back], scales)


def _log_density(mode: Mode) -> float:
    log_sd, log_range = mode.logs
    prior = log_sd - np.exp(log_sd) / MEAN_SD - (log_range - np.log(MEDIAN_RANGE)) ** 2 / 2
    return mode.log_evidence + prior


def _nodes(mode_at: Callable[[Floats], Mode]) -> tuple[list[Mode], Floats]:
    """All nodes that matter, best first, and the grid's axes as columns."""
    centre, axes = np.log([0.7, MEDIAN_RANGE]), 0.4 * np.eye(2)
    for _ in range(_MOST_ROUNDS):
        node = cache(lambda *index, origin=centre, along=axes: mode_at(origin + along @ index))
        here, east, west, north, south, corner = (_log_density(node(*k)) for k in _STENCIL)
        mixed = east + north - here - corner
        bends = [[2 * here - east - west, mixed], [mixed, 2 * here - north - south]]
        # Nowhere flatter than the priors are, so that no step is endless.
        sizes, turned = linalg.eigh(bends, axes.T @ axes)
        sds = axes @ turned / np.sqrt(np.maximum(abs(sizes), (_APART / _LONGEST_STEP) ** 2))
        step = sds @ sds.T @ linalg.solve(axes.T, [east - west, north - south]) / 2
        ratios = linalg.svdvals(linalg.solve(_APART * sds, axes))
        if abs(linalg.solve(axes, step)).max() < 1 and ratios[0] < 1.3 and ratios[1] > 0.65:
            break
        centre = centre + step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
        axes = _APART * sds
    else:
        raise BayesIssaError(
            "The spatial field's sd and range could not be found. Look for wild coordinates, or "
            "for long stays in one place, or give s(x2_, y2_) a larger spacing=."
        )
    heights, done = {index: _log_density(node(*index)) for index in _STENCIL}, set()
    while waiting := [
        k for k, h in heights.items() if h > max(heights.values()) - _DROP and k not in done
    ]:
        done.add(best := max(waiting, key=heights.__getitem__))
        for across, up in _STENCIL[1:5]:
            index = best[0] + across, best[1] + up
            heights[index] = _log_density(node(*index))
    return [node(*index) for index in sorted(heights, key=lambda k: -heights[k])], axes


def _spread(logs: Floats, axes: Floats, rng: np.random.Generator) -> Floats:
    """Draws on the nodes, spread over their cells with no more variance than they had."""
    away = linalg.solve(axes, (logs - logs.mean(axis=0)).T)
    variance = away.var(axis=1, keepdims=True)
    away = (away + rng.uniform(-0.5, 0.5, away.shape)) * np.sqrt(variance / (variance + 1 / 12))
    return logs.mean(axis=0) + (axes @ away).T
