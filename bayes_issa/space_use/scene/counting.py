"""How many points of each kind lie in each cell of a map."""

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.scene.frame import Frame


def count_points(index: Ints, kinds: int, frame: Frame, worth: Floats) -> sparse.csr_array:
    """``[cell, kind]``: the points of each `index` but -1, times each cell's `worth`."""
    starts = np.zeros(worth.size + 1, np.int32)
    met, counts = np.empty((2, index.size), np.int32)
    _count(index, np.full(kinds, -1, np.int32), *frame.block, starts, met, counts)
    values = counts[: starts[-1]] * worth.ravel().repeat(np.diff(starts))
    return sparse.csr_array((values, met[: starts[-1]].copy(), starts), shape=(worth.size, kinds))


@compiled
def _count(
    index: Ints, entry: Ints, rows: int, columns: int, starts: Ints, met: Ints, counts: Ints
) -> None:
    """Fill in each cell's entries, and where they start. `entry` is the latest one of each kind."""
    cell, filled = 0, 0
    for top in range(0, index.shape[0], rows):
        for left in range(0, index.shape[1], columns):
            for row in range(top, min(top + rows, index.shape[0])):
                for kind in index[row, left : left + columns]:
                    if kind >= 0:
                        if entry[kind] < starts[cell]:
                            entry[kind], met[filled], counts[filled] = filled, kind, 0
                            filled += 1
                        counts[entry[kind]] += 1
            cell += 1
            starts[cell] = filled
