"""A `RangeWeight` under a walker: its log at a step's end, and the most that lies within reach."""

import math

from bayes_issa.space_use.walkers.kernels.bounds import node_around
from bayes_issa.space_use.walkers.kernels.jit import inlined, inner_kernel
from bayes_issa.space_use.walkers.layout import Home


@inner_kernel
def home_weight(home: Home, column: float, row: float, metres: float) -> float:
    """The log weight at a position or, with `metres`, a bound on it within that distance."""
    place, (height, width) = home.placing, home.logs.shape
    x = place[0, 0] * column + place[0, 1] * row + place[0, 2]
    y = place[1, 0] * column + place[1, 1] * row + place[1, 2]
    across, down = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
    value, reach = _between(home, across, down), metres * home.cells_per_metre
    if reach:
        node = node_around(home.levels, across, down, reach)
        value = min(home.greatest[node, 0], value + reach * home.greatest[node, 1])
    return value - home.fall * max(math.sqrt((x - across) ** 2 + (y - down) ** 2) - reach, 0.0)


@inlined
def _between(home: Home, across: float, down: float) -> float:
    logs = home.logs
    i, j = min(int(down), logs.shape[0] - 2), min(int(across), logs.shape[1] - 2)
    top = logs[i, j] + (across - j) * (logs[i, j + 1] - logs[i, j])
    end = logs[i + 1, j] + (across - j) * (logs[i + 1, j + 1] - logs[i + 1, j])
    return top + (down - i) * (end - top)
