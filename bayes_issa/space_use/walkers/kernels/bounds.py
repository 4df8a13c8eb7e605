"""What the sites within reach of a walker can hold.

The map is cut into square tiles, at levels that double in size. A node is a window of three by
three tiles, so every disc lies in a node that is a few times as wide.
"""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.space_use.walkers.kernels.jit import inlined, inner_kernel, kernel
from bayes_issa.space_use.walkers.layout import Ground, Work

# An anchor serves all slopes whose log weights lie this near to its own, anywhere on the map.
_NEAR = 0.3


@kernel
def tile_ranges(index: Ints, table: Floats, shift: int, ranges: Floats) -> None:
    """Widen `ranges` [tile row, tile column, table column, 2] to hold each tile's sites."""
    for row in range(index.shape[0]):
        last_site, last_tile = -1, -1
        for column in range(index.shape[1]):
            site, down, across = index[row, column], row >> shift, column >> shift
            if site < 0 or (site == last_site and across == last_tile):
                continue
            last_site, last_tile = site, across
            for k in range(table.shape[1]):
                ranges[down, across, k, 0] = min(ranges[down, across, k, 0], table[site, k])
                ranges[down, across, k, 1] = max(ranges[down, across, k, 1], table[site, k])


@inlined
def site_at(ground: Ground, column: float, row: float) -> int:
    """The site at a position, or -1 off the map and on no data."""
    if 0 <= row < ground.sites.shape[0] and 0 <= column < ground.sites.shape[1]:
        return ground.sites[int(row), int(column)]
    return -1


@inlined
def node_around(levels: Ints, column: float, row: float, reach: float) -> int:
    """The smallest node that holds a disc. The last level has one node, the whole map."""
    level = 0
    while (1 << levels[level, 3]) < reach:
        level += 1
    down = min(int(max(row - reach, 0.0)) >> levels[level, 3], levels[level, 2] - 1)
    across = min(int(max(column - reach, 0.0)) >> levels[level, 3], levels[level, 1] - 1)
    return levels[level, 0] + down * levels[level, 1] + across


@inlined
def selection(ground: Ground, slopes: Floats, site: int) -> float:
    """The part of the log weight that a site's own features give."""
    total = 0.0
    for k in range(len(slopes)):
        total += slopes[k] * ground.table[site, k]
    return total


@inlined
def choose_anchor(ground: Ground, work: Work) -> int:
    """Find remembered slopes that are near the present ones, or remember these."""
    whole, best, nearest = len(ground.ranges) - 1, 0, np.inf
    count = work.anchor_count[0]
    for anchor in range(count):
        gap = 0.0
        for k in range(len(work.selection)):
            span = ground.ranges[whole, k, 1] - ground.ranges[whole, k, 0]
            gap += abs(work.selection[k] - work.anchors[anchor, k]) * span
        if gap < nearest:
            best, nearest = anchor, gap
            if gap == 0:
                break
    if nearest <= _NEAR or count == len(work.anchors):
        return best
    for k in range(len(work.selection)):
        work.anchors[count, k] = work.selection[k]
    for node in range(work.greatest.shape[1]):
        work.greatest[count, node] = np.nan
    work.anchor_count[0] += 1
    return count


@inlined
def greatest_selection(ground: Ground, work: Work, anchor: int, node: int) -> float:
    """An upper bound on `selection` within a node, which is exact at an anchor's own slopes."""
    bound = work.greatest[anchor, node]
    if np.isnan(bound):
        bound = _search(ground, work.anchors[anchor], work.greatest[anchor], node)
    if bound == -np.inf:  # no site is within reach
        return bound
    for k in range(len(work.selection)):
        gap = work.selection[k] - work.anchors[anchor, k]
        if gap:
            bound += gap * ground.ranges[node, k, int(gap > 0)]
    return bound


@inner_kernel
def _search(ground: Ground, slopes: Floats, greatest: Floats, node: int) -> float:
    """Find a node's greatest selection. After the nodes, `greatest` keeps the smallest tiles'."""
    nodes, best = len(ground.ranges), -np.inf
    if node == nodes - 1:
        for site in range(len(ground.table)):
            best = max(best, selection(ground, slopes, site))
        greatest[node] = best
        return best
    level = 0
    while ground.levels[level + 1, 0] <= node:
        level += 1
    top, left = divmod(node - ground.levels[level, 0], ground.levels[level, 1])
    width, height = ground.levels[0, 1], ground.levels[0, 2]
    for down in range(top << level, min((top + 3) << level, height)):
        for across in range(left << level, min((left + 3) << level, width)):
            tile = nodes + down * width + across
            if np.isnan(greatest[tile]):
                greatest[tile] = _search_tile(ground, slopes, down, across)
            best = max(best, greatest[tile])
    greatest[node] = best
    return best


@inlined
def _search_tile(ground: Ground, slopes: Floats, down: int, across: int) -> float:
    side, best, last = 1 << ground.levels[0, 3], -np.inf, -1
    for row in range(down * side, min((down + 1) * side, ground.sites.shape[0])):
        for column in range(across * side, min((across + 1) * side, ground.sites.shape[1])):
            site = ground.sites[row, column]
            if site >= 0 and site != last:
                best, last = max(best, selection(ground, slopes, site)), site
    return best
