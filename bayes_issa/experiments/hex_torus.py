"""The hexagonal torus of Avgar et al. (2016, Appendix S5), in axial coordinates.

Cell ``[row, column]`` has its centre at ``x = column + row / 2``, ``y = row * sqrt(3) / 2``, so
neighbours are 1 apart, and both indices wrap. A map is therefore a plain periodic array.
"""

import math

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled

SHAPE = ROWS, COLUMNS = 116, 100
CELLS = ROWS * COLUMNS
ROW_HEIGHT = math.sqrt(3) / 2
# The length of a step that ends in the cell where it began (Appendix S4, section 9).
SHORTEST = 1 / (2 * math.pi)
# As (rows, columns): the cell itself, then its six neighbours.
NEIGHBOURHOOD = np.array([(0, 0), (0, 1), (1, 0), (1, -1), (0, -1), (-1, 0), (-1, 1)])


def centres(rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
    """Give x and y. Indices are not wrapped, so offsets give displacements."""
    return columns + rows / 2, rows * ROW_HEIGHT


def distances(rows: Ints, columns: Ints) -> Floats:
    """The length of each offset."""
    return np.sqrt(rows**2 + rows * columns + columns**2)


def offsets(reach: float) -> tuple[Ints, Ints]:
    """Rows and columns of a centred square array that holds every offset up to `reach` long."""
    half = math.floor(reach / ROW_HEIGHT)
    rows, columns = np.mgrid[-half : half + 1, -half : half + 1]
    return rows, columns


@compiled
def nearest_cell(x: float, y: float) -> tuple[int, int]:
    """The row and column, not wrapped, of the hexagon that holds a point."""
    row = math.floor(y / ROW_HEIGHT)
    # The nearest centre is the nearest one of the row below or of the row above.
    below, above = math.floor(x - row / 2 + 0.5), math.floor(x - row / 2)
    rise = y - row * ROW_HEIGHT
    to_below = (x - below - row / 2) ** 2 + rise**2
    to_above = (x - above - (row + 1) / 2) ** 2 + (ROW_HEIGHT - rise) ** 2
    return (row, below) if to_below <= to_above else (row + 1, above)


@compiled
def nearest_cells(x: Floats, y: Floats) -> tuple[Ints, Ints]:
    """`nearest_cell` for one-dimensional arrays."""
    rows, columns = np.empty(len(x), np.int64), np.empty(len(x), np.int64)
    for index in range(len(x)):
        rows[index], columns[index] = nearest_cell(x[index], y[index])
    return rows, columns


def values_at(values: Floats, rows: Ints, columns: Ints) -> Floats:
    """Read a map at cells whose indices are not wrapped."""
    return values[rows % values.shape[0], columns % values.shape[1]]
