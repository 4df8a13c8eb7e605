"""The selection-free movement kernel, integrated over the cells of a grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.compiling import compiled

MOST_HEADINGS = 64
# The largest concentration whose turns are still resolved by that many headings.
MOST_KAPPA = (MOST_HEADINGS / 5) ** 2
# Quadrature points are this many cells apart, or closer.
SPACING = 0.3


@dataclass(frozen=True, eq=False)
class CellKernel:
    """One step on a grid.

    Attributes
    ----------
    cells
        ``[heading, row, column]``: the chance of each offset, given the sector of the heading.
    turns
        ``[previous heading, next heading]``: the chance of each turn.
    power, pace
        A grid forgets where in its cell the animal is, which adds diffusion. That speeds the walk
        up and dilutes its persistence. Raising the weights to `power`, and moving in only a share
        `pace` of the steps, restores the real walk's drift and diffusion. Both tend to 1 as the
        cells shrink.
    """

    cells: Floats
    turns: Floats
    power: float = 1.0
    pace: float = 1.0


def heading_count(kappa: float) -> int:
    """Choose enough headings that a sector is not much wider than a typical turn."""
    if kappa == 0:
        return 1
    if abs(kappa) <= 0.7:
        return 8
    return min(max(16, 8 * math.ceil(5 * math.sqrt(abs(kappa)) / 8)), MOST_HEADINGS)


def cell_kernel(
    lengths: Floats, masses: Floats, kappa: float, metres: Floats, headings: int
) -> CellKernel:
    """Integrate a step over its start and end cells.

    Parameters
    ----------
    lengths, masses
        A quadrature rule for the one-dimensional density of lengths, in metres.
    kappa
        The von Mises concentration of turns.
    metres
        2 x 2: its columns are the metres (east, north) of one column and of one row.
    headings
        The number of equal sectors. The first is centred on east.
    """
    masses = masses / masses.sum()
    to_cells = np.linalg.inv(metres)
    reach = np.floor(lengths.max() * np.hypot(*to_cells.T)).astype(int) + 1
    cells = np.zeros((headings, 2 * reach[1] + 1, 2 * reach[0] + 1))
    _deposit(lengths, masses, to_cells, SPACING / float(np.linalg.norm(to_cells, 2)), cells)

    # Sampling the density at the sectors' centres keeps its mean cosine; averaging would not.
    angles = 2 * np.pi * np.arange(headings) / headings
    turns = special.softmax(kappa * np.cos(angles[:, None] - angles), axis=1)

    cosine = special.i1e(kappa) / special.i0e(kappa)
    square, carried = float(masses @ lengths**2), (masses @ lengths) ** 2 * cosine / (1 - cosine)
    grid_square, grid_carried = (
        np.trace(metres @ moment @ metres.T) for moment in step_moments(cells, turns)
    )
    power = use_exponent(square, carried) / use_exponent(grid_square, grid_carried)
    pace = (square / 2 + carried) / (grid_square / 2 + grid_carried)
    return CellKernel(cells, turns, float(power), float(min(pace, 1.0)))


def step_moments(cells: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """Give ``E[d0 d0']`` and ``sum_{k>0} E[d0 dk']`` of steps d in (columns, rows)."""
    count = len(cells)
    rows, columns = (np.arange(size) - size // 2 for size in cells.shape[1:])
    cells = cells / cells.sum(axis=(1, 2), keepdims=True)
    by_column, by_row = cells.sum(axis=1), cells.sum(axis=2)
    cross = rows @ cells.mean(axis=0) @ columns
    square = np.array(
        [[by_column.mean(axis=0) @ columns**2, cross], [cross, by_row.mean(axis=0) @ rows**2]]
    )
    means = np.column_stack([by_column @ columns, by_row @ rows])
    later = np.linalg.solve(np.eye(count) - turns + 1 / count, turns @ means)
    return square, means.T @ later / count


def use_exponent(square: float, carried: float) -> float:
    """Give g such that the UD is ``w ** g`` where the weights w vary slowly.

    It is drift over diffusion. Without persistence it is 2 (Barnett & Moorcroft 2008).
    """
    return (square + carried) / (square / 2 + carried)


@compiled
def _deposit(
    lengths: Floats, masses: Floats, to_cells: Floats, spacing: float, cells: Floats
) -> None:
    """Share each point among four cells, which is exact for a start uniform in its cell."""
    count, height, width = cells.shape
    sector = 2 * np.pi / count
    for length, mass in zip(lengths, masses):  # noqa: B905
        points = max(int(length * sector / spacing) + 1, 96 // count)
        share = mass / points
        turn = np.exp(1j * sector / points)
        step = length * np.exp(0.5j * sector * (1 / points - 1))
        for heading in range(count):
            for _ in range(points):
                x = to_cells[0, 0] * step.real + to_cells[0, 1] * step.imag + width // 2
                y = to_cells[1, 0] * step.real + to_cells[1, 1] * step.imag + height // 2
                column, row = min(int(x), width - 2), min(int(y), height - 2)
                right, down = min(x - column, 1.0), min(y - row, 1.0)
                cells[heading, row, column] += share * (1 - down) * (1 - right)
                cells[heading, row, column + 1] += share * (1 - down) * right
                cells[heading, row + 1, column] += share * down * (1 - right)
                cells[heading, row + 1, column + 1] += share * down * right
                step *= turn
