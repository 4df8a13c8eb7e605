"""The master equation for a kernel that depends on both ends of a step, and on both alike.

Habitat along a step makes a kernel of this kind, which is no convolution.
"""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.experiments import hex_torus


def half_offsets(reach: float) -> Ints:
    """``[row or column, offset]``: (0, 0), and of each opposite pair within reach the upper one."""
    offsets = np.array(hex_torus.offsets(reach)).reshape(2, -1)
    offsets = offsets[:, offsets.shape[1] // 2 :]
    offsets = offsets[:, hex_torus.distances(*offsets) <= reach]
    return np.ascontiguousarray(offsets[:, np.lexsort(offsets)])


class PairKernel:
    """A walk whose chance of going from x to y is in proportion to ``link(x, y) * weights[y]``.

    ``links[k, row, column]`` joins that cell with the one at ``offsets[:, k]`` from it, both ways.
    The offsets are from `half_offsets`. Sums are taken in the precision of the links.
    """

    def __init__(self, links: Floats, offsets: Ints, weights: Floats) -> None:
        self._links, self._offsets = links.reshape(len(links), -1), offsets
        self._weights = weights
        self._totals = self._sums(weights)

    def steady_state(self) -> Floats:
        """The walk is reversible, so this has a closed form."""
        use = self._weights * self._totals
        return use / use.sum()

    def __call__(self, use: Floats) -> Floats:
        return self._weights * self._sums(use / self._totals)

    def _sums(self, values: Floats) -> Floats:
        return _linked_sums(self._links, self._offsets, values.astype(self._links.dtype))


@compiled
def _linked_sums(links: Floats, offsets: Ints, values: Floats) -> Floats:
    """Give ``sum_y link(x, y) values[y]`` at each cell x.

    Offsets of one column share a copy of the map that is shifted by it, and whose first rows are
    repeated at its end. Each offset is then one long loop, which is vectorised.
    """
    (height, width), cells = values.shape, values.size
    size = (height + offsets[0].max()) * width
    here, sums = values.ravel(), np.zeros(cells, links.dtype)
    shifted, shifted_sums = np.empty(size, links.dtype), np.zeros(size, links.dtype)
    count = len(links)
    for offset in range(count):
        down, across = offsets[0, offset], offsets[1, offset]
        if offset == 0 or across != offsets[1, offset - 1]:
            _shift(here, shifted, width, across % width, False)
        link, there, to_there = links[offset], shifted[down * width :], shifted_sums[down * width :]
        if down == 0 and across == 0:
            for cell in range(cells):
                sums[cell] += link[cell] * here[cell]
        else:
            for cell in range(cells):
                sums[cell] += link[cell] * there[cell]
                to_there[cell] += link[cell] * here[cell]
        if offset == count - 1 or across != offsets[1, offset + 1]:
            _shift(sums, shifted_sums, width, across % width, True)
    return sums.reshape(height, width)


@compiled
def _shift(plain: Floats, shifted: Floats, width: int, by: int, back: bool) -> None:
    """Copy a flat map into its shifted form; or, `back`, move what that holds onto the map."""
    for first in range(0, len(shifted), width):
        own = first % len(plain)
        for start, end, size in ((own + by, first, width - by), (own, first + width - by, by)):
            one, other = plain[start : start + size], shifted[end : end + size]
            for cell in range(size):
                if back:
                    one[cell] += other[cell]
                    other[cell] = 0
                else:
                    other[cell] = one[cell]
