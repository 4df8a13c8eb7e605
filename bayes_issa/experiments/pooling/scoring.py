"""Bias, error and coverage with their Monte Carlo errors.

Arrays are ``[study, item]``, where the items are a study's animals, or its one mean or spread. NaN
is no estimate. Animals of one study are not independent, so errors are always between studies.
"""

import numpy as np

from bayes_issa.checks.parts.study_scores import share_error
from bayes_issa.core.arrays import Floats

type Scores = dict[str, float]


def score_estimates(triples: Floats, truth: Floats, rival: Floats) -> Scores:
    """Score estimates and their limits, on the first axis, where they exist.

    ``ratio`` is the RMSE over that of the `rival` estimates, on the items that both have.
    """
    estimate, lower, upper = triples
    errors = estimate - truth
    held = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    return {
        "estimated": float(np.mean(~np.isnan(estimate))),
        **_named("bias", average(errors)),
        **_named("rmse", _root(*average(errors**2))),
        **_named("ratio", _root(*ratio(errors**2, (rival - truth) ** 2))),
        **_named("coverage", share(held)),
        "width": average(upper - lower)[0],
    }


def score_maps(divergences: Floats, rival: Floats) -> Scores:
    """The mean KLD where there is a map, and its ratio to the `rival`'s on the same items."""
    return {
        "estimated": float(np.mean(~np.isnan(divergences))),
        **_named("kld", average(divergences)),
        **_named("ratio", ratio(divergences, rival)),
    }


def score_agreement(triples: Floats, exact: Floats) -> Scores:
    """How far estimates lie from `exact` ones, and how wide their intervals are against those."""
    width = exact[2] - exact[1]
    shifts = (triples[0] - exact[0]) / (width / 3.92)  # in posterior sds
    return {
        **_named("shift", average(shifts)),
        **_named("rms_shift", _root(*average(shifts**2))),
        **_named("width_ratio", average((triples[2] - triples[1]) / width)),
    }


def average(values: Floats) -> tuple[float, float]:
    """The mean over all items that exist, and its error."""
    return ratio(values, np.ones(values.shape))


def ratio(top: Floats, bottom: Floats) -> tuple[float, float]:
    """The ratio of two sums over the items that both have, and its error by the delta method."""
    both = ~np.isnan(top) & ~np.isnan(bottom)
    tops, bottoms = (
        np.where(both, part, 0).sum(axis=1)[both.any(axis=1)] for part in (top, bottom)
    )
    if not bottoms.any():
        return np.nan, np.nan
    value = tops.sum() / bottoms.sum()
    if len(tops) < 2 or not np.isfinite(value):
        return value, np.nan
    return value, np.std(tops - value * bottoms, ddof=1) * np.sqrt(len(tops)) / bottoms.sum()


def share(held: Floats) -> tuple[float, float]:
    """The share of ones, and an error that is not 0 when all studies agree."""
    value, error = average(held)
    count = np.count_nonzero(~np.isnan(held))
    if count and (held.shape[1] == 1 or error == 0):
        error = share_error(value, count)
    return value, error


def _root(square: float, error: float) -> tuple[float, float]:
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def _named(name: str, pair: tuple[float, float]) -> Scores:
    return {name: float(pair[0]), f"{name}_mcse": float(pair[1])}
