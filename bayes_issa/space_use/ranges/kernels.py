"""Use that is spread around known places in proportion to habitat, as a factor on that habitat."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pyproj
from scipy import spatial

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.geo.grid import Grid, cell_positions
from bayes_issa.space_use.scene.frame import cell_sides

_REACH = 7  # widths, beyond which a normal has 1e-12 of its mass
# Of the mean habitat. A fix on far worse ground must not lend a huge factor to a scenario.
_LEAST_HABITAT = 1e-4
# Heights are in single precision, whose exponential is four times as quick.
_LEAST_LOG = -80


@dataclass(frozen=True, eq=False)
class Kernels:
    """Gaussians of sd `width` metres around ``places[kernel, 2]``, with these shares of use."""

    places: Floats
    shares: Floats
    width: float
    crs: pyproj.CRS

    @classmethod
    def around(
        cls, places: Floats, width: float, crs: pyproj.CRS, shares: Floats | None = None
    ) -> Self:
        """Places that are much closer than the width are taken as one."""
        shares = np.full(len(places), 1 / len(places)) if shares is None else shares
        bins = pd.factorize(np.floor(places / (width / 2)).astype(np.int64) @ [2**32 + 1, 1])[0]
        totals = np.bincount(bins, shares)
        means = np.column_stack([np.bincount(bins, shares * axis) / totals for axis in places.T])
        return cls(means, totals, width, crs)

    def drawn_in(self) -> Self:
        """Each moved to the mean of those near it, to undo the variance that its width adds."""
        near = self._heights(self.places, self.places) * self.shares
        return replace(self, places=near @ self.places / near.sum(axis=1, keepdims=True))

    def factor(self, grid: Grid, habitat: Floats) -> Floats:
        """Times `habitat`, each cell's share of use. What falls off the grid is lost."""
        x, y = self.places.T
        centres = np.column_stack(cell_positions(grid, x, y, self.crs))
        factor, widths = np.zeros(grid.shape), self.width / cell_sides(grid)
        _weights(centres, self.shares, widths, habitat, factor)
        return factor

    def factor_at(self, places: Floats, lattice: Grid, habitat: Floats) -> Floats:
        """The same at points, on a lattice of square cells in the kernels' own CRS."""
        low, high = places.min(axis=0), places.max(axis=0)
        apart = abs(self.places - (low + high) / 2) - (high - low) / 2
        own = self.places[near := np.maximum(*apart.T) < _REACH * self.width]
        centres, width = np.column_stack(lattice.indices(*own.T)), self.width / lattice.transform.a
        weights = _weights(centres, self.shares[near], np.full(2, width), habitat, np.zeros((0, 0)))
        return self._heights(places, own) @ weights / (2 * np.pi * width**2)

    def _heights(self, places: Floats, centres: Floats) -> Floats:
        logs = spatial.distance.cdist(places, centres, "sqeuclidean").astype(np.float32)
        logs *= np.float32(-0.5 / self.width**2)
        return np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)


def _weights(
    centres: Floats, shares: Floats, widths: Floats, habitat: Floats, factor: Floats
) -> Floats:
    """Each kernel's share over its mean habitat. Adds them to `factor`, unless that is empty."""
    centres = np.nan_to_num(centres, nan=-1e9, posinf=1e9, neginf=-1e9)  # off the projection
    weights, least = shares.astype(float), _LEAST_HABITAT * float(habitat.mean())
    habitat, (down, across) = np.ascontiguousarray(habitat, float), map(np.empty, habitat.shape)
    _lay(np.ascontiguousarray(centres), widths, habitat, least, down, across, weights, factor)
    return weights


@partial(compiled, fastmath={"reassoc"})
def _lay(
    centres: Floats,
    widths: Floats,
    habitat: Floats,
    least: float,
    down: Floats,
    across: Floats,
    weights: Floats,
    factor: Floats,
) -> None:
    for k in range(len(centres)):
        top, bottom, in_rows = _masses(centres[k, 0], widths[0], down)
        left, right, in_columns = _masses(centres[k, 1], widths[1], across)
        met = 0.0
        for row in range(top, bottom):
            total = 0.0
            for column in range(np.uint64(left), np.uint64(right)):
                total += across[column] * habitat[row, column]
            met += down[row] * total
        weights[k] /= met / max(in_rows * in_columns, 1e-300) + least
        for row in range(top, min(bottom, len(factor))):
            weight = weights[k] * down[row]
            for column in range(np.uint64(left), np.uint64(right)):
                factor[row, column] += weight * across[column]


@compiled
def _masses(centre: float, width: float, cells: Floats) -> tuple[int, int, float]:
    """Write a normal's mass in the cells of one axis that it reaches. Give those, and the sum."""
    first = int(min(max(centre - _REACH * width, 0.0), len(cells)))
    stop = int(min(max(centre + _REACH * width + 1, 0.0), len(cells)))
    scale = math.sqrt(0.5) / width
    start = below = math.erf((first - centre) * scale) / 2
    for cell in range(first, stop):
        above = math.erf((cell + 1 - centre) * scale) / 2
        cells[cell], below = above - below, above
    return first, stop, below - start
