"""Maximum likelihood by Newton's method, with all arithmetic in float64."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.model.design.refusals import LEAST_EIGENVALUE, collinear_labels
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.blocks import Blocks

# Where the likelihood rises without end, each step is about 1 long until it underflows near 36.
_MOST_STEPS = 30
_LEAST_STEP = 1e-9
# Shares of the curvature at the start: what round-off hides, and what only an endless rise leaves.
_HIDDEN, _FADED = 1e-13, 1e-7
_LEAST_GAIN = 1e-12
_LEAST_LOADING = 1e-4

type Evaluate = Callable[[Floats], tuple[float, Floats]]


class Limit(NamedTuple):
    """The top of a likelihood, which may be a ridge, or lie at infinity.

    Attributes
    ----------
    blind
        Orthonormal ``[term, direction]`` in which it is level, whichever steps were used, as for
        a class that is never available.
    endless
        Those in which it rises for ever, as for a class that is never used. At `point` it has all
        but stopped rising.
    """

    point: Floats
    covariance: Floats
    log_likelihood: float
    blind: Floats
    endless: Floats

    def lacks(self, sums: Floats) -> tuple[Bools, Bools]:
        """Which ``sums[sum, term]`` of the coefficients have no estimate, and which are blind."""
        least = _LEAST_LOADING * np.linalg.norm(sums, axis=1)
        blind, endless = (np.linalg.norm(sums @ d, axis=1) > least for d in self[-2:])
        return blind | endless, blind


@dataclass(frozen=True)
class Maximum:
    """Of the packed columns' coefficients.

    If any are `lacking` an estimate, all is NaN, and only the `limit` has the others'.
    """

    beta: Floats
    covariance: Floats
    log_likelihood: float
    lacking: list[str]
    limit: Limit


def maximum_likelihood(
    blocks: Blocks, start: Floats, labels: list[str], free: Bools | None = None
) -> Maximum:
    """Fit one vector of coefficients to all the blocks. Those not `free` are held at `start`."""
    blocks, free = blocks.as_one_unit(), np.ones(len(start), bool) if free is None else free
    among_free = np.ix_(free, free)

    def whole(part: Floats) -> Floats:
        beta = start.copy()
        beta[free] = part
        return beta[None]

    def evaluate(part: Floats) -> tuple[float, Floats]:
        total, gradient = conditional.total(whole(part), blocks)
        return total, gradient[0, free]

    def curvature(part: Floats) -> Floats:
        return conditional.information(whole(part), blocks)[0][among_free]

    return newton(evaluate, curvature, start[free], np.array(labels)[free].tolist())


def newton(
    evaluate: Evaluate,
    curvature_at: Callable[[Floats], Floats],
    start: Floats,
    labels: list[str],
) -> Maximum:
    """Maximise a concave log-likelihood, given its value and gradient, and its information."""
    beta, lacking = start.copy(), list[str]()
    total, gradient = evaluate(beta)
    for _ in range(_MOST_STEPS):
        curvature = curvature_at(beta)
        if flat := collinear_labels(curvature, labels):
            lacking = flat
            break
        step = np.linalg.solve(curvature, gradient)
        if np.abs(step).max() < _LEAST_STEP:
            top, none = (beta + step, np.linalg.inv(curvature), total), np.empty((len(beta), 0))
            return Maximum(*top, [], Limit(*top, none, none))
        lacking = np.array(labels)[np.abs(step) > 0.1 * np.abs(step).max()].tolist()
        beta, total, gradient = _climb(evaluate, beta, step, total)
    limit = _limit(evaluate, curvature_at, start)
    return Maximum(start * np.nan, np.full((len(start),) * 2, np.nan), np.nan, lacking, limit)


def _climb(
    evaluate: Evaluate, beta: Floats, step: Floats, before: float
) -> tuple[Floats, float, Floats]:
    """Halve a step until it goes no lower, and give its end with the value and gradient there."""
    for size in 0.5 ** np.arange(40):
        total, gradient = evaluate(beta + size * step)
        if total >= before - 1e-12 * abs(before):
            break
    return beta + size * step, total, gradient


def _limit(evaluate: Evaluate, curvature_at: Callable[[Floats], Floats], start: Floats) -> Limit:
    """Climb until nothing is left to gain, and see in which directions the curvature has faded."""
    at_start = curvature_at(start)
    spread = np.sqrt(np.diag(at_start).clip(0))
    spread[spread == 0] = 1
    sizes, axes = np.linalg.eigh(at_start / np.outer(spread, spread))
    seen, axes = sizes >= LEAST_EIGENVALUE, axes / spread[:, None]
    blind, white = np.linalg.qr(axes[:, ~seen]).Q, axes[:, seen] / np.sqrt(sizes[seen])
    beta, (total, gradient) = start, evaluate(start)
    for _ in range(3 * _MOST_STEPS):
        shares, axes = np.linalg.eigh(white.T @ curvature_at(beta) @ white)
        axes = white @ axes
        root = axes[:, shares > _HIDDEN] / np.sqrt(shares[shares > _HIDDEN])
        step = root @ root.T @ gradient
        if gradient @ step < _LEAST_GAIN and np.abs(gradient @ white).max(initial=0) < 1e-4:
            root = axes[:, shares > _FADED] / np.sqrt(shares[shares > _FADED])
            endless = np.linalg.qr(axes[:, shares <= _FADED]).Q
            return Limit(beta, root @ root.T, total, blind, endless)
        beta, total, gradient = _climb(evaluate, beta, step, total)
    return Limit(start, 0 * at_start, np.nan, blind, np.eye(len(start)))
