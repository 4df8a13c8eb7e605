"""The second stage: from animals' own estimates of one parameter to the population's.

A triple is an estimate with the lower and upper limit of its 95% interval. NaN is none.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_issa.core.arrays import Floats

TAILS = (0.025, 0.975)
LEVELS = ("mean", "spread", "animal")


class Estimates(NamedTuple):
    """Triples, on the first axis. Animals have the second, and several parameters the last."""

    mean: Floats
    spread: Floats
    animal: Floats


def wald(estimate: Floats, error: Floats, freedom: float = np.inf) -> Floats:
    """The triple of an estimate with a standard error."""
    reach = special.stdtrit(freedom, TAILS[1]) * error
    return np.array([estimate, estimate - reach, estimate + reach])


def plain_average(own: Floats, errors: Floats, averaged: Floats) -> Estimates:
    """That of ``method="two-stage"``, of the `averaged` values. Its spread has no interval."""
    animals, known = wald(own, errors), averaged[~np.isnan(averaged)]
    if len(known) < 2:
        return Estimates(np.full(3, np.nan), np.full(3, np.nan), animals)
    sd = known.std(ddof=1)
    mean = wald(np.asarray(known.mean()), sd / np.sqrt(len(known)), len(known) - 1)
    return Estimates(mean, np.array([sd, np.nan, np.nan]), animals)


def weighted_average(own: Floats, errors: Floats) -> Estimates:
    """A random-effects meta-analysis of the animals that have an estimate.

    The spread is that at which Cochran's Q equals its degrees of freedom (Paule and Mandel), and
    its limits those at which Q equals a chi-square's quantiles. Animals are shrunk to the mean as
    if that spread were known, and one with no estimate of its own gets the mean.
    """
    known = ~np.isnan(own)
    values, variances, freedom = own[known], errors[known] ** 2, int(known.sum()) - 1
    if freedom < 1:
        return Estimates(np.full(3, np.nan), np.full(3, np.nan), wald(own, errors))

    def cochran(spread: float) -> float:
        weights = 1 / (variances + spread**2)
        return float(weights @ (values - weights @ values / weights.sum()) ** 2)

    def spread_at(q: float) -> float:
        if cochran(0) <= q:
            return 0.0
        beyond = 2 * np.sqrt(len(values) * values.var() / q)
        return optimize.brentq(lambda spread: cochran(spread) - q, 0, beyond)

    spread = np.array([spread_at(q) for q in (freedom, *special.chdtri(freedom, TAILS))])
    weights = 1 / (variances + spread[0] ** 2)
    mean, variance = weights @ values / weights.sum(), 1 / weights.sum()
    pull = np.ones(len(own))
    pull[known] = variances * weights
    shrunk = pull * mean + (1 - pull) * np.nan_to_num(own)
    shrunk_errors = np.sqrt(pull * spread[0] ** 2 + pull**2 * variance)
    return Estimates(wald(mean, np.sqrt(variance), freedom), spread, wald(shrunk, shrunk_errors))
