"""Pareto-smoothed importance sampling (Vehtari et al. 2024), for many strata at once.

The numbers are ArviZ's. It takes one stratum at a time, and sorts all of its draws.
"""

import math

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled

# A log-likelihood that varies less than this over the draws is constant but for round-off.
_CONSTANT = 1e-5
_PRIOR_SHAPE, _PRIOR_WEIGHT = 0.5, 10


def leave_one_out(log_likelihood: Floats, efficiency: float) -> Floats:
    """From ``[stratum, draw]``: elpd, in-sample log score, Pareto k and the log-weights' range.

    `efficiency` is the effective sample size over the number of draws.
    """
    draws = log_likelihood.shape[1]
    tail = int(3 * math.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    least, most = log_likelihood.min(axis=1), log_likelihood.max(axis=1)
    # The weights are 1 / likelihood, scaled so that the largest is 1.
    weights = np.exp(np.maximum(least[:, None] - log_likelihood, -600))
    in_sample = least + np.log(np.reciprocal(weights).mean(axis=1))
    weights.partition(draws - tail - 1, axis=1)
    largest = np.sort(weights[:, -tail - 1 :], axis=1)
    raw, cutoff = largest[:, 1:], largest[:, :1]
    shape, scale = _fit_pareto(raw - cutoff)
    varies = most - least > _CONSTANT
    with np.errstate(over="ignore"):  # which the cap at the largest weight undoes
        growth = np.expm1(-shape[:, None] * np.log1p(-(np.arange(tail) + 0.5) / tail))
        smoothed = np.minimum(cutoff + (scale / shape)[:, None] * growth, 1)
    smoothed = np.where((varies & np.isfinite(shape))[:, None], smoothed, raw)
    # Outside the tail, a weight times its likelihood is the same for every draw.
    weighted = draws - tail + (smoothed / raw).sum(axis=1)
    elpd = least + np.log(weighted / (weights[:, :-tail].sum(axis=1) + smoothed.sum(axis=1)))
    return np.array([elpd, in_sample, np.where(varies, shape, 0), most - least])


def _fit_pareto(excesses: Floats) -> tuple[Floats, Floats]:
    """Shape and scale of each sorted row (Zhang & Stephens 2009). NaN if a quarter are tied."""
    count, found = excesses.shape[1], np.full((2, len(excesses)), np.nan)
    points, quartile = 30 + int(math.sqrt(count)), int(count / 4 - 0.5)
    x = excesses[untied := excesses[:, quartile] > excesses[:, 0]]
    spacing = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / 3
    shapes = _mean_logs(rates := 1 / x[:, -1:] + spacing / x[:, quartile, None], x)
    exponential = np.repeat(1 / x.mean(axis=1, keepdims=True), points, axis=1)
    inverse_scales = np.divide(-rates, shapes, out=exponential, where=shapes != 0)
    rate = np.vecdot(special.softmax(count * (np.log(inverse_scales) - shapes), axis=1), rates)
    shape = _mean_logs(rate[:, None], x)[:, 0]
    drawn_in = (count * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (count + _PRIOR_WEIGHT)
    found[:, untied] = drawn_in, -shape / rate
    return found[0], found[1]


def _mean_logs(rates: Floats, x: Floats) -> Floats:
    """The means of ``log(1 - rate * x)`` for a row's rising rates. Products spare most logs."""
    widest = abs(np.log(1 - rates[:, [0, -1]] * x[:, -1:])).max(axis=1, initial=1)
    runs = np.fmax(700 / widest, 1).astype(np.int64)  # so many cannot overflow
    _add_logs(rates, x, runs, np.empty(rates.shape[1]), totals := np.zeros(rates.shape))
    return totals / x.shape[1]


@compiled
def _add_logs(rates: Floats, x: Floats, runs: Ints, products: Floats, totals: Floats) -> None:
    for row in range(len(x)):
        own = rates[row]
        for first in range(0, x.shape[1], runs[row]):
            for k in range(len(own)):
                products[k] = 1
            for value in x[row, first : first + runs[row]]:
                for k in range(len(own)):
                    products[k] *= 1 - own[k] * value
            for k in range(len(own)):
                totals[row, k] += math.log(products[k])
