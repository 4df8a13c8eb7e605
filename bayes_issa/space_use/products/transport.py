"""The earth mover's distance between maps of any size, with a bound on its error."""

import numpy as np
from scipy.spatial.distance import cdist

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.geo.globe import geocentric, over_ground
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.products.divergence import earth_movers


class Transport:
    """Moves use among the chosen cells of a grid, which are joined into at most `most` blocks."""

    def __init__(self, grid: Grid, cells: Bools, most: int) -> None:
        rows, columns = np.nonzero(cells)
        self._points = geocentric(*grid.position(rows + 0.5, columns + 0.5), grid.crs)
        side = max(int(np.sqrt(len(rows) / most)), 1)
        while True:
            keys = (rows - rows.min()) // side * grid.shape[1] + (columns - columns.min()) // side
            distinct, self._block = np.unique(keys, return_inverse=True)
            if len(distinct) <= most:
                break
            side += 1 + side // 20

    def metres(self, first: Floats, second: Floats) -> tuple[float, float]:
        """The distance over the ground, and the most that joining cells can have changed it.

        Only the difference has to move. Each block's excess, and its deficit, is gathered at its
        own centre of mass. By the triangle inequality, the error is at most the cost of that.
        """
        difference = first - second
        if not ((difference > 0).any() and (difference < 0).any()):
            return 0.0, 0.0
        excess, sources, one = self._gathered(difference)
        deficit, sinks, other = self._gathered(-difference)
        distances = over_ground(cdist(sources, sinks))
        mean = earth_movers(excess / excess.sum(), deficit / deficit.sum(), distances)
        return float(mean * excess.sum()), one + other

    def _gathered(self, difference: Floats) -> tuple[Floats, Floats, float]:
        """The blocks' positive parts, their centres of mass, and the cost of moving them there."""
        own = difference > 0
        amounts, block, points = difference[own], self._block[own], self._points[own]
        totals = np.bincount(block, amounts)
        weights = amounts / totals[block]
        centres = np.column_stack([np.bincount(block, weights * axis) for axis in points.T])
        cost = amounts @ np.linalg.norm(points - centres[block], axis=1)
        return totals[totals > 0], centres[totals > 0], float(cost)
