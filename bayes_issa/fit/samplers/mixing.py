"""ArviZ's bulk ESS and R-hat (Vehtari et al. 2021). We rank the draws, its slowest part."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.importing import quick_imports
from bayes_issa.core.parallel import map_on

_ROWS_A_PART = 16


@cache
def array_stats() -> Any:
    """ArviZ's, which takes as long to import as a small study does to fit."""
    with quick_imports():
        from arviz_stats.base import array_stats
    return array_stats


def bulk_ess(draws: Floats) -> Floats:
    """Of ``draws[chain, draw, row]``."""
    scores = map(_normal_scores, _parts(draws))
    return np.concatenate([array_stats().ess(part, method="mean") for part in scores])


def ess_and_r_hat(draws: Floats) -> Floats:
    """``[2, row]``. One chain has no R-hat."""

    def scored(part: Floats) -> list[Floats]:
        folded = abs(part - np.median(part, axis=(1, 2), keepdims=True))
        return [_normal_scores(part), _normal_scores(folded)]

    found = []
    for scores in map_on(scored, _parts(draws)):  # ArviZ holds the GIL, so it has this thread
        bulk, tail = (array_stats().rhat(own, method="split") for own in scores)
        found.append(
            [array_stats().ess(scores[0], method="mean"), np.where(tail > bulk, tail, bulk)]
        )
    return np.hstack(found)


def _parts(draws: Floats) -> Iterator[Floats]:
    """Each is ``[row, chain, draw]``, without the middle draw that splitting would drop."""
    count, rows = draws.shape[1], np.moveaxis(draws, 2, 0)
    kept = np.flatnonzero((2 * np.arange(count) + 1 != count) | (count == 1))
    parts = np.array_split(rows, max(len(rows) // _ROWS_A_PART, 1))
    return (part.take(kept, axis=2) for part in parts)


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
