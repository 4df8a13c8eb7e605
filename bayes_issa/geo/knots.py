"""The sparse basis of every spatial field: a bilinear bump on each knot of a square lattice.

Places are in spacings, so that knots lie at whole rows and columns.
"""

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats, Ints


def corners(rows: Floats, columns: Floats, width: int) -> tuple[Ints, Floats]:
    """``[place, 4]``: the knots around each place, numbered row by row, and their weights."""
    top, left = np.floor(rows.ravel()), np.floor(columns.ravel())
    down, across = rows.ravel() - top, columns.ravel() - left
    first = top.astype(np.int64) * width + left.astype(np.int64)
    weights = [a * b for a in (1 - down, down) for b in (1 - across, across)]
    return first[:, None] + np.array([0, 1, width, width + 1]), np.column_stack(weights)


def bumps(knots: Ints, weights: Floats, count: int) -> sparse.csr_array:
    """The basis ``[place, knot]`` of some `corners`, among `count` knots."""
    starts = np.arange(0, knots.size + 1, knots.shape[1])
    return sparse.csr_array((weights.ravel(), knots.ravel(), starts), (len(knots), count))
