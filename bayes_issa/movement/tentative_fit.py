"""Tentative fits of a family to observed lengths, by maximum likelihood."""

import numpy as np
from scipy import optimize, special

from bayes_issa.core.arrays import Floats
from bayes_issa.movement.length_law import LengthLaw, length_value
from bayes_issa.movement.lengths import Gamma, LengthFamily, LogNormal

# A tentative fit only has to be a usable proposal, also for steps that are all alike.
_SHAPES = (0.05, 1000.0)
_LOG_SDS = (0.03, 10.0)
_LOG_MEANS = (-12.0, 12.0)
_RATES = (0.1 / _SHAPES[1], 10 / _SHAPES[0])


def fit_lengths(
    family: type[LengthFamily], lengths: Floats, shortest: float = 0.0, floor: float = 0.0
) -> LengthFamily:
    """Fit positive lengths, all at least `shortest`. One of `floor` stands for any up to it."""
    # In units of the mean length, so that the search is the same in any unit.
    unit = float(lengths.mean())
    scaled = lengths / unit
    point, bounds = _plain_estimate(family, scaled)
    floored = float(np.mean(lengths <= floor))
    if shortest or 0 < floored < 1:
        point = _search(family, scaled, shortest / unit, floor / unit, floored, point, bounds)
    law = _law(family, point, 0.0)
    if family is LogNormal:
        return LogNormal(point[0] + np.log(unit), np.exp(point[1]))
    rate = law.rate / length_value(family.rate_term, np.array(unit))
    return family(**family.natural(law.shape, rate))


def _law(family: type[LengthFamily], point: Floats, shortest: float) -> LengthLaw:
    """`point` is a log-normal's mu and log sigma, or the log of any free shape and of the rate."""
    if family is LogNormal:
        return LogNormal(point[0], np.exp(point[1])).law(shortest)
    shape = np.exp(point[0]) if family is Gamma else 1.0
    return LengthLaw(family.rate_term, shape, np.exp(point[-1]), shortest)


def _plain_estimate(family: type[LengthFamily], scaled: Floats) -> tuple[Floats, Floats]:
    """The estimate if no length were truncated or raised, and the bounds of a search."""
    logs = np.log(scaled)
    if family is LogNormal:
        point = np.array([logs.mean(), np.log(np.clip(logs.std(), *_LOG_SDS))])
        return point, np.array([_LOG_MEANS, np.log(_LOG_SDS)])
    if family is not Gamma:
        rate = 0.5 / float(np.mean(scaled**2)) if family.rate_term == "sl_sq_" else 1.0
        return np.log([rate]), np.log([(min(rate, _RATES[0]), _RATES[1])])

    def score(shape: float) -> float:
        return np.log(shape) - special.digamma(shape) + logs.mean()

    low, high = _SHAPES
    shape = (
        low if score(low) < 0 else high if score(high) > 0 else optimize.brentq(score, low, high)
    )
    return np.log([shape, shape]), np.log([_SHAPES, 1 / np.array(_RATES[::-1])])


def _search(
    family: type[LengthFamily],
    scaled: Floats,
    shortest: float,
    floor: float,
    floored: float,
    start: Floats,
    bounds: Floats,
) -> Floats:
    mean_log, mean_decay = (length_value(t, scaled).mean() for t in ("log_sl_", family.rate_term))

    def cost(point: Floats) -> float:
        law = _law(family, point, shortest)
        below = law.below(floor) if floored else 1.0
        if law.above(shortest) == 0 or below == 0:
            return np.inf
        total = law.log_mass - (law.shape - 1) * mean_log + law.rate * mean_decay
        if floored:
            total += floored * (law.log_density(np.array(floor)) - np.log(below))
        return float(total)

    start = start.clip(*bounds.T)
    inwards = np.diag(np.where(start < bounds.mean(axis=1), 0.5, -0.5))
    options = {"initial_simplex": [start, *(start + inwards)], "xatol": 1e-7, "maxiter": 2000}
    return optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x
