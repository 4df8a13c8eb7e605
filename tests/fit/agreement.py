"""Whether two sets of draws are of one distribution."""

import numpy as np
from arviz_stats.base import array_stats

# Thousands of figures are compared, and a normal error passes this about once in 150,000.
MOST_ERRORS = 4.5


def largest_gap(ours, theirs, name, *, our_ess=None):
    """Of means, sds and the mass beyond the 2.5% and 97.5% points, in Monte Carlo errors.

    `our_ess` is for draws that come in no order, whose worth ArviZ cannot see.
    """
    a, b = ours[name].to_numpy(), theirs[name].to_numpy()
    b = b[..., : a.shape[-1]]  # the plain model has spare animals
    both = np.concatenate([a.reshape(-1, *a.shape[2:]), b.reshape(-1, *b.shape[2:])])
    mean, (low, high) = both.mean(axis=0), np.quantile(both, [0.025, 0.975], axis=0)
    gaps = []
    for figure in (np.asarray, lambda x: (x - mean) ** 2, low.__gt__, high.__lt__):
        x, y = figure(a).astype(float), figure(b).astype(float)
        error = figure(both).std(axis=0) * np.sqrt(1 / (our_ess or _ess(x)) + 1 / _ess(y))
        gaps.append(np.abs(x.mean(axis=(0, 1)) - y.mean(axis=(0, 1))) / error)
    return np.max(gaps)


def _ess(draws):
    return array_stats.ess(draws, method="mean", chain_axis=0, draw_axis=1)
