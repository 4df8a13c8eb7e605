"""Move use from one grid's cells to another's, by the area that they share."""

import math

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.geo.grid import Grid, cell_positions
from bayes_issa.space_use.products.surface import describe_grid

_MOST_CELLS = 30_000_000
_STRIP_PIECES = 2**19
# Cells of another CRS are cut into pieces this much smaller than the new cells.
_PIECES = 4


def common_grid(first: Grid, second: Grid) -> Grid:
    """The coarser grid, extended to hold the other."""
    coarse, fine = (
        (second, first) if second.cell_size > first.cell_size * 1.001 else (first, second)
    )
    mesh = np.meshgrid(*(np.linspace(0, size, 65) for size in fine.shape))
    spans = []
    for ends, size in zip(_indices(fine, coarse, *mesh), coarse.shape, strict=True):
        if np.isfinite(ends).all():
            low, high = math.floor(ends.min() + 1e-6), math.ceil(ends.max() - 1e-6)
            spans.append(slice(min(low, 0), max(high, size)))
    cells = math.prod(span.stop - span.start for span in spans)
    if len(spans) < 2 or cells > max(_MOST_CELLS, 2 * math.prod(coarse.shape)):
        raise BayesIssaError(
            f"The maps ({describe_grid(first)}, and {describe_grid(second)}) lie too far apart "
            "to share a grid. Check that each has the right CRS."
        )
    return coarse.window(*spans)


def overlaps(source: Grid, target: Grid) -> sparse.csr_array:
    """The share of each source cell (a column) in each cell of a target that holds them all.

    It is exact if the grids' axes are parallel. Otherwise each small piece of a cell is taken
    as a rectangle along the target's axes. Either way no use is lost or made.
    """
    height, width = source.shape
    rows, columns = height / 2 + np.array([0.0, 1, 0]), width / 2 + np.array([0.0, 0, 1])
    corner = np.array(_indices(source, target, rows, columns))
    steps = corner[:, 1:] - corner[:, :1]  # [target axis, source axis]
    parallel = source.crs == target.crs
    pieces = np.ceil(np.hypot(*steps) * (1 if parallel else _PIECES) - 1e-6).clip(1).astype(int)
    sides = np.hypot(*(steps / pieces).T)
    stride, strips = max(_STRIP_PIECES // (width * pieces.prod()), 1), []
    for top in range(0, height, stride):
        count = min(stride, height - top)
        down, across = np.indices((count * pieces[0], width * pieces[1])).reshape(2, -1)
        centres = _indices(
            source, target, top + (down + 0.5) / pieces[0], (across + 0.5) / pieces[1]
        )
        by_row, by_column = map(_split, centres, sides, target.shape)
        cells = down // pieces[0] * width + across // pieces[1]
        shape = (math.prod(target.shape), count * width)
        strip = sparse.csc_array(shape)
        for row, tall in by_row:
            for column, wide in by_column:
                index = (row * target.shape[1] + column, cells)
                strip = strip + sparse.csc_array((tall * wide / pieces.prod(), index), shape)
        strips.append(strip)
    return sparse.hstack(strips, format="csc").tocsr()


def _split(centres: Floats, side: float, size: int) -> list[tuple[np.ndarray, Floats]]:
    """The two cells along an axis that each piece may reach, and its share in each."""
    first = np.floor(centres - side / 2)
    share = np.clip((first + 1 - (centres - side / 2)) / side, 0, 1).round(6)
    return [
        (index.clip(0, size - 1).astype(int), part)
        for index, part in ((first, share), (first + 1, 1 - share))
    ]


def _indices(source: Grid, target: Grid, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    return cell_positions(target, *source.position(rows, columns), source.crs)
