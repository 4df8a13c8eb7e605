"""The selection-free movement kernel, integrated over the cells of a grid."""

from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.master_equation.headings import Headings
from bayes_issa.space_use.master_equation.length_table import LengthTable, Moments

# Quadrature points are this many cells apart, or closer.
SPACING = 0.3


@dataclass(frozen=True, eq=False)
class CellKernel:
    """One step on a grid.

    Attributes
    ----------
    cells
        ``[band, heading, row, column]``: the chance of each offset, given the new heading.
        There is one band unless turns depend on length.
    turns
        ``[band, previous heading, next heading]``: the chance of each turn.
    shares
        The chance of each band.
    log_mass
        That of the kernel's `LengthTable`.
    power, pace
        A grid forgets where in its cell the animal is, which adds diffusion. That speeds the walk
        up and dilutes its persistence. Raising the weights to `power`, and moving in only a share
        `pace` of the steps, restores the real walk's drift and diffusion. Both tend to 1 as the
        cells shrink.
    """

    cells: Floats
    turns: Floats
    shares: Floats
    log_mass: float
    power: float = 1.0
    pace: float = 1.0


def cell_kernel(table: LengthTable, metres: Floats, headings: Headings) -> CellKernel:
    """Integrate a step over its start and end cells.

    Parameters
    ----------
    table
        The kernel, with lengths no further apart than `SPACING` cells.
    metres
        2 x 2: its columns are the metres (east, north) of one column and of one row.
    """
    to_cells = np.linalg.inv(metres)
    spacing = SPACING / float(np.linalg.norm(to_cells, 2))
    reach = np.floor(table.lengths[-1] * np.hypot(*to_cells.T)).astype(int) + 1
    kappas, masses = table.bands()
    shares = masses.sum(axis=1)
    cells = np.zeros((len(kappas), headings.count, 2 * reach[1] + 1, 2 * reach[0] + 1))
    # Lengths that are close together are deposited as one, at their mean.
    rings = (np.minimum(table.lengths, 4 * spacing) + table.lengths) // spacing
    angle = 2 * np.pi / (sectors := headings.blend.shape[1])
    for band, mass in zip(cells, masses / shares[:, None], strict=True):
        totals, sums = (np.bincount(rings.astype(int), mass * table.lengths**n) for n in (0, 1))
        kept = totals > 0
        lengths, own = sums[kept] / totals[kept], np.zeros(band.shape[1:])
        counts = np.maximum((lengths * angle / spacing).astype(np.int64) + 1, 96 // sectors)
        firsts, turned = (
            lengths * np.exp(0.5j * angle * (1 / counts - 1)),
            np.exp(1j * angle / counts),
        )
        points = firsts, turned, counts, totals[kept] / counts
        _deposit(
            *points, np.exp(1j * angle * np.arange(sectors)), to_cells, headings.blend, own, band
        )

    turns = np.array([headings.turns(table.turns, kappa) for kappa in kappas])
    real = table.moments
    grid = Moments(*(np.trace(metres @ m @ metres.T) for m in step_moments(cells, turns, shares)))
    power = real.drift / real.diffusion / (grid.drift / grid.diffusion)
    return CellKernel(
        cells, turns, shares, table.log_mass, power, min(real.diffusion / grid.diffusion, 1.0)
    )


def step_moments(cells: Floats, turns: Floats, shares: Floats) -> Moments[Floats]:
    """Give the moments of a `CellKernel`'s steps, each 2 x 2 in (columns, rows)."""
    count = cells.shape[1]
    rows, columns = (np.arange(size) - size // 2 for size in cells.shape[2:])
    weights = shares[:, None] / cells.sum(axis=(2, 3))
    by_column, by_row = (cells.sum(axis=axis) * weights[..., None] for axis in (2, 3))
    cross = (weights * (cells @ columns @ rows)).sum()
    square = np.array([[(by_column @ columns**2).sum(), cross], [cross, (by_row @ rows**2).sum()]])
    means = np.stack([by_column @ columns, by_row @ rows], axis=-1)
    following = (turns @ means).sum(axis=0)
    turning = np.tensordot(shares, turns, 1)
    later = np.linalg.solve((1 + 1e-12) * np.eye(count) - turning + 1 / count, following)
    return Moments(square / count, means.sum(axis=0).T @ later / count, following.T @ later / count)


@compiled
def _deposit(
    firsts: np.ndarray,
    turns: np.ndarray,
    counts: Ints,
    shares: Floats,
    facings: np.ndarray,
    to_cells: Floats,
    blend: Floats,
    own: Floats,
    cells: Floats,
) -> None:
    """Share each point among four cells, which is exact for a start uniform in its cell.

    In each sector a ring has `counts` points, which are its first turned again and again.
    """
    count, height, width = cells.shape
    for sector in range(len(facings)):
        top, bottom, left, right = height, 0, width, 0
        for ring in range(len(firsts)):
            share, step = shares[ring], firsts[ring] * facings[sector]
            for _ in range(counts[ring]):
                x = to_cells[0, 0] * step.real + to_cells[0, 1] * step.imag + width // 2
                y = to_cells[1, 0] * step.real + to_cells[1, 1] * step.imag + height // 2
                column, row = min(int(x), width - 2), min(int(y), height - 2)
                across, down = min(x - column, 1.0), min(y - row, 1.0)
                own[row, column] += share * (1 - down) * (1 - across)
                own[row, column + 1] += share * (1 - down) * across
                own[row + 1, column] += share * down * (1 - across)
                own[row + 1, column + 1] += share * down * across
                top, bottom = min(top, row), max(bottom, row + 2)
                left, right = min(left, column), max(right, column + 2)
                step *= turns[ring]
        for row in range(top, bottom):
            for heading in range(count):
                weight = blend[heading, sector]
                if weight != 0:
                    for column in range(left, right):
                        cells[heading, row, column] += weight * own[row, column]
            for column in range(left, right):
                own[row, column] = 0
