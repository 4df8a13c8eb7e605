"""What holds a walker in its range: one more weight on a step's end, and what it remembers."""

import math
from dataclasses import dataclass

import numpy as np
import pyproj
from scipy import ndimage

from bayes_issa.core.arrays import Floats
from bayes_issa.geo.grid import Grid, cell_positions

_MOST_SAMPLES = 4
# Keeps every cell above 0, also beside the least weight of habitat.
_LEAST_LOG = -300.0


@dataclass(frozen=True, eq=False)
class RangeWeight:
    """The weight's `logs` at the centres of a grid's cells, and bilinear between them.

    Beyond those, the log is that of the nearest edge, less `fall` for each cell of distance.
    """

    grid: Grid
    logs: Floats
    fall: float = 0.0

    def placing(self, grid: Grid) -> Floats:
        """2 x 3: from (column, row, 1) of a map's grid to the (column, row) of `logs`.

        If the two differ in CRS, it is exact at the range's centre.
        """
        own = np.array([[0, 1, 0], [0, 0, 1]]) + np.c_[list(self.logs.shape[::-1])] / 2
        rows, columns = cell_positions(grid, *self.grid.position(*own[::-1]), self.grid.crs)
        return np.linalg.solve(np.column_stack([columns, rows, np.ones(3)]), own.T - 0.5).T

    def on(self, grid: Grid, split: int = 1) -> Floats:
        """The mean weight in a map's cells, each cut `split` times a side, relative to the best."""
        placing, (height, width) = self.placing(grid), np.multiply(grid.shape, split)
        samples = min(math.ceil(np.linalg.norm(placing[:, :2], 2) / split), _MOST_SAMPLES)
        down, across = (np.indices((height * samples, width * samples)) + 0.5) / (split * samples)
        places = np.array([a * across + b * down + c for a, b, c in placing[::-1]])
        nearest = np.clip(places.T, 0, np.subtract(self.logs.shape, 1)).T
        logs = ndimage.map_coordinates(self.logs, nearest, order=1)
        logs -= self.fall * np.hypot(*(places - nearest))
        weights = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG))
        return weights.reshape(height, samples, width, samples).mean(axis=(1, 3))


@dataclass(frozen=True, eq=False)
class Past:
    """The `places` [step, (x, y)] of an animal 1, 2, 3 ... steps before a walk. NaN if unknown."""

    places: Floats
    crs: pyproj.CRS | None
    weight: RangeWeight | None = None  # which holds it besides

    def positions(self, grid: Grid) -> Floats:
        """As (column, row) of a map."""
        x, y = self.places.T
        found = np.column_stack(cell_positions(grid, x, y, self.crs or grid.crs)[::-1])
        return np.where(np.isfinite(found), found, np.nan)


type Hold = RangeWeight | Past | None
