"""Apply the kernels of `along` and `around` to many steps, reading only the cells they need."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.data.habitat.sweeps.along import class_crossings, line_crossings, mean_along
from bayes_issa.data.habitat.sweeps.around import BRIDGE_REACH, mean_in_ellipse, mean_under_bridge
from bayes_issa.data.habitat.sweeps.lines import Lines
from bayes_issa.data.habitat.windows import Reader, by_tile
from bayes_issa.geo.grid import Grid, cell_positions

_TILE = 1024  # steps that start in one tile share a window
_BLOCK = 256
_BLOCKS_KEPT = 256  # 128 MB


def cell_metric(grid: Grid, x: Floats, y: Floats, crs: pyproj.CRS) -> Floats:
    """The kernels' `metric` at points of a CRS in metres, as [point, 3]."""
    here = np.array(cell_positions(grid, x, y, crs))
    east, north = (np.array(cell_positions(grid, *p, crs)) - here for p in ((x + 1, y), (x, y + 1)))
    pairs = (0, 0), (0, 1), (1, 1)
    return np.column_stack([east[i] * east[j] + north[i] * north[j] for i, j in pairs])


def sweep(
    kind: str, size: float, read: Reader, shape: tuple[int, int], steps: Floats, metric: Floats
) -> Floats:
    """For each step, the value and the share that has data, as [step, 2].

    Parameters
    ----------
    kind, size
        ``"along"``, ``"crossings"``, ``"ellipse"`` with its ratio or ``"bridge"`` with its sd.
    read, shape
        Of the raster.
    steps, metric
        For each step (r1, c1, r2, c2) in fractional cells, and its `cell_metric`.
    """

    @lru_cache(_BLOCKS_KEPT)
    def block(row: int, column: int) -> Floats:
        rows = slice(row * _BLOCK, min((row + 1) * _BLOCK, shape[0]))
        return read(rows, slice(column * _BLOCK, min((column + 1) * _BLOCK, shape[1])))

    placed = np.flatnonzero(np.isfinite(steps.sum(axis=1) + metric.sum(axis=1)))
    starts = steps[placed, :2].clip(0, shape).astype(int)
    result = np.tile([np.nan, 0.0], (len(steps), 1))
    for group in by_tile(starts[:, 0], starts[:, 1], _TILE):
        rows = placed[group]
        some, scales = steps[rows], metric[rows]
        margin = _margins(kind, size, some, scales)
        first, last = (
            (corner.clip(0, np.subtract(shape, 1)) // _BLOCK).astype(int)
            for corner in (
                np.minimum(some[:, :2], some[:, 2:]) - margin,
                np.maximum(some[:, :2], some[:, 2:]) + margin,
            )
        )
        some -= np.tile(first.min(axis=0) * _BLOCK, 2)
        cells = _window(block, first, last)
        if kind in ("along", "crossings"):
            result[rows] = _on_line(cells, some, kind == "crossings")
        else:
            result[rows] = (_ellipse if kind == "ellipse" else _bridge)(cells, some, scales, size)
    return result


def _margins(kind: str, size: float, steps: Floats, metric: Floats) -> Floats:
    """How many rows and columns beyond its ends each step reads."""
    rr, rc, cc = metric.T
    metres: Floats | float = BRIDGE_REACH * size if kind == "bridge" else 0.0
    if kind == "ellipse":
        down, across = (steps[:, 2:] - steps[:, :2]).T
        squared = (cc * down**2 - 2 * rc * down * across + rr * across**2) / (rr * cc - rc**2)
        metres = size * np.sqrt(squared) / 2
    return np.column_stack([metres * np.sqrt(rr), metres * np.sqrt(cc)])


def _window(block: Callable[[int, int], Floats], first: Ints, last: Ints) -> Floats:
    """Join the blocks in each step's range. Those that no step needs stay NaN."""
    corner = first.min(axis=0)
    counts = last.max(axis=0) - corner + 1
    # Each range is marked at its four corners, and the running sums fill it in.
    marks = np.zeros(counts + 1, int)
    low, high = (first - corner).T, (last - corner + 1).T
    for rows, columns, sign in (low, low, 1), (low, high, -1), (high, low, -1), (high, high, 1):
        np.add.at(marks, (rows[0], columns[1]), sign)
    window = np.full(counts * _BLOCK, np.nan)
    for row, column in np.argwhere(marks.cumsum(axis=0).cumsum(axis=1) > 0):
        cells = block(int(corner[0] + row), int(corner[1] + column))
        window[row * _BLOCK :, column * _BLOCK :][: cells.shape[0], : cells.shape[1]] = cells
    return window


# Loops of their own, so that a formula compiles only the kernels that it uses.
@compiled
def _on_line(cells: Floats, steps: Floats, counts: bool) -> Floats:
    result = np.empty((len(steps), 2))
    for i, (r1, c1, r2, c2) in enumerate(steps):
        if counts:
            result[i, 0], result[i, 1] = class_crossings(cells, r1, c1, r2, c2)
        else:
            result[i, 0], result[i, 1] = mean_along(cells, r1, c1, r2, c2)
    return result


@compiled
def _ellipse(cells: Floats, steps: Floats, metric: Floats, size: float) -> Floats:
    result = np.empty((len(steps), 2))
    for i, (r1, c1, r2, c2) in enumerate(steps):
        scales = metric[i, 0], metric[i, 1], metric[i, 2]
        result[i, 0], result[i, 1] = mean_in_ellipse(cells, r1, c1, r2, c2, scales, size)
    return result


@compiled
def _bridge(cells: Floats, steps: Floats, metric: Floats, size: float) -> Floats:
    result = np.empty((len(steps), 2))
    for i, (r1, c1, r2, c2) in enumerate(steps):
        scales = metric[i, 0], metric[i, 1], metric[i, 2]
        result[i, 0], result[i, 1] = mean_under_bridge(cells, r1, c1, r2, c2, scales, size)
    return result


@compiled
def count_lines(lines: Lines, steps: Floats) -> Floats:
    """How many lines each step (r1, c1, r2, c2) crosses."""
    result = np.empty(len(steps))
    for i, (r1, c1, r2, c2) in enumerate(steps):
        result[i] = line_crossings(lines, r1, c1, r2, c2)
    return result
