"""Turn chains of weighted draws into plain ones, and say what those are worth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.fit.samplers.laplace_chains import CHAINS
from bayes_issa.fit.samplers.mixing import array_stats, bulk_ess

MOST_PARETO_K = 0.7  # Vehtari et al. (2024)
_MILD_WEIGHT, _MILD_SHARE = 5, 0.0025  # times the mean, or of the sum
_TAIL = 0.025
_ROWS_A_PART = 64
_MARGIN = 1.1  # the rows of a summary are functions of the variables, with an ESS of their own


@np.errstate(all="ignore")  # weights that overflow fail the checks
def resample(
    log_weights: Floats, each: int, rng: np.random.Generator
) -> tuple[Ints, dict[str, float]]:
    """Pick `each` rows for one chain after another, in order, by each column of `log_weights`.

    The chains take turns in the rows. Also returns the largest Pareto k, and the largest weight
    over one that would be mild.
    """
    picks, shapes, largest = [], [], []
    for column in log_weights.T:
        sums = special.softmax(column.reshape(-1, CHAINS), axis=0).cumsum(axis=0)[:-1]
        evenly = (np.arange(each) + rng.random((CHAINS, 1))) / each
        picks.append(
            np.hstack([CHAINS * sums[:, k].searchsorted(evenly[k]) + k for k in range(CHAINS)])
        )
        shapes.append(_pareto_k(column))
        largest.append(special.softmax(column).max())
    mild = max(_MILD_WEIGHT / len(log_weights), _MILD_SHARE)
    figures = {"pareto_k": np.max(shapes), "stands_out": np.max(largest) / mild}
    return np.column_stack(picks), figures


def _pareto_k(log_weights: Floats) -> float:
    try:
        return float(array_stats().psislw(np.minimum(log_weights.max() - log_weights, 700))[1])
    except ValueError:  # the largest are all equal, so there is no tail
        return 0.0


def has_sound_weights(stats: xr.Dataset) -> bool:
    """Pareto k sees only the shape of their tail, so it may be large where all are nearly equal."""
    return bool(stats["pareto_k"] <= MOST_PARETO_K or stats.get("stands_out", np.inf) <= 1)


def reaches(stats: xr.Dataset, ess: float) -> bool:
    """Whether the weights are sound, and the draws are worth so many in the bulk and the tails."""
    return has_sound_weights(stats) and bool(min(stats["ess"] / _MARGIN, stats["ess_tail"]) >= ess)


@np.errstate(all="ignore")  # a chain may be stuck
def worth(posterior: Mapping[Any, Any]) -> dict[str, float]:
    """The least ESS of what animals share, and the least that any 95% interval's end is worth.

    A tail that the proposals reach too seldom is made of a few draws, each many times over. That
    shows where Pareto k does not, as for a class that is hardly ever used.
    """
    draws = {
        name: np.reshape(np.asarray(own), (*own.shape[:2], -1))
        for name, own in posterior.items()
        if not name.startswith(("beta", "field"))
    }
    shared = [own for name, own in draws.items() if not name.startswith("theta")]
    series = np.concatenate(shared or list(draws.values()), axis=2)
    ess = bulk_ess(series)
    parts = (
        own[..., first : first + _ROWS_A_PART]
        for own in draws.values()
        for first in range(0, own.shape[2], _ROWS_A_PART)
    )
    tails = min(map_on(_worth_of_tails, parts))
    return {"ess": float(np.nan_to_num(ess, nan=1).min()), "ess_tail": tails}


def _worth_of_tails(draws: Floats) -> float:
    ranked = np.array(np.concatenate(draws).T, order="C")
    ranked.sort()
    count = int(np.ceil(_TAIL * ranked.shape[1]))
    least = min(_distinct(ranked[:, :count]), _distinct(ranked[:, -count:]))
    return least * ranked.shape[1] / count


def _distinct(ranked: Floats) -> float:
    """The least, over sorted rows, of Kish's effective number of values."""
    places = np.arange(ranked.shape[1])
    firsts = np.maximum.accumulate(places * (np.diff(ranked, prepend=np.nan) != 0), axis=1)
    return float(len(places) ** 2 / (2 * (places - firsts) + 1).sum(axis=1).max())
