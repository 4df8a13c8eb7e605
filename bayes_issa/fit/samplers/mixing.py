"""ArviZ's bulk ESS and R-hat (Vehtari et al. 2021). We rank the draws, its slowest part."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on

_ROWS_A_PART = 16


def bulk_ess(draws: Floats) -> Floats:
    """Of ``draws[chain, draw, row]``."""
    return _by_parts(lambda stats, part: stats.ess(_normal_scores(part), method="mean"), draws)


def ess_and_r_hat(draws: Floats) -> Floats:
    """``[2, row]``. One chain has no R-hat."""

    def both(stats: Any, part: Floats) -> Floats:
        scores = _normal_scores(part)
        folded = _normal_scores(abs(part - np.median(part, axis=(1, 2), keepdims=True)))
        bulk, tail = (stats.rhat(own, method="split") for own in (scores, folded))
        return np.array([stats.ess(scores, method="mean"), np.where(tail > bulk, tail, bulk)])

    return _by_parts(both, draws)


def _by_parts(measure: Callable[[Any, Floats], Floats], draws: Floats) -> Floats:
    """Each part is ``[row, chain, draw]``, without the middle draw that splitting would drop."""
    from arviz_stats.base import array_stats  # slow to import

    count, rows = draws.shape[1], np.moveaxis(draws, 2, 0)
    kept = np.flatnonzero((2 * np.arange(count) + 1 != count) | (count == 1))
    parts = np.array_split(rows, max(len(rows) // _ROWS_A_PART, 1))
    found = map_on(lambda part: measure(array_stats, part.take(kept, axis=2)), parts)
    return np.concatenate(list(found), axis=-1)


def _normal_scores(draws: Floats) -> Floats:
    """The normal quantile of each draw's rank in its row. Equal draws share their mean rank."""
    flat = draws.reshape(len(draws), size := draws.shape[1] * draws.shape[2])
    order = flat.argsort(axis=1) + size * np.arange(len(flat))[:, None]
    ranked, is_new = flat.take(order), np.ones(flat.shape, bool)
    is_new[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    equal = np.diff(firsts := np.flatnonzero(is_new), append=flat.size)
    by_half_rank = special.ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(draws.shape)
    scores.put(order, by_half_rank[2 * (firsts % size) + equal + 1].repeat(equal))
    scores[np.isnan(ranked[:, -1])] = np.nan
    return scores
