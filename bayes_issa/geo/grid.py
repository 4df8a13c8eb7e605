"""Where a raster's cells lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyproj
from affine import Affine

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.geo.projection import ELLIPSOID, to_lonlat, transform_points

type Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class Grid:
    """A raster's geometry. `transform` takes (column, row) to coordinates in `crs`."""

    transform: Affine
    shape: tuple[int, int]
    crs: pyproj.CRS

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north edge."""
        height, width = self.shape
        x, y = self.position(np.array([0, 0, height, height]), np.array([0, width, 0, width]))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def position(self, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Coordinates of fractional indices, where (0, 0) is the first cell's outer corner."""
        t = self.transform
        return t.a * columns + t.b * rows + t.c, t.d * columns + t.e * rows + t.f

    def centres(self) -> tuple[Floats, Floats]:
        """Coordinates of every cell's centre, each with the grid's shape."""
        height, width = self.shape
        return self.position(np.arange(height)[:, None] + 0.5, np.arange(width) + 0.5)

    def locate(self, x: Floats, y: Floats) -> tuple[Bools, Ints, Ints]:
        """Find which points lie on the grid, and the rows and columns of those that do."""
        rows, columns = self.indices(x, y)
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return inside, rows[inside].astype(np.int64), columns[inside].astype(np.int64)

    def indices(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Fractional rows and columns of points, on the grid or off it."""
        t = self.transform
        with np.errstate(invalid="ignore"):  # a failed projection gives infinities
            if self.crs.is_geographic:
                x = x + turns_towards(self.bounds, x)
            # Not by the inverse transform, whose round-off moves points on an edge to either side.
            east, north = x - t.c, y - t.f
            rows = (t.a * north - t.d * east) / t.determinant
            return rows, (t.e * east - t.b * north) / t.determinant

    @property
    def circles_globe(self) -> bool:
        """Whether the east edge meets the west, so that neither is an edge."""
        west, _, east, _ = self.bounds
        return self.crs.is_geographic and east - west > 359.999

    def window(self, rows: slice, columns: slice) -> Self:
        """The grid of a block of cells."""
        transform = self.transform @ Affine.translation(columns.start, rows.start)
        return type(self)(
            transform, (rows.stop - rows.start, columns.stop - columns.start), self.crs
        )

    def ground_steps(self, row: float | None = None, column: float | None = None) -> Floats:
        """Metres east (row 0) and north (row 1) for one step in column (column 0) and in row.

        Measured at the given cell, or else at the grid's centre.
        """
        row = self.shape[0] / 2 if row is None else row
        column = self.shape[1] / 2 if column is None else column
        x, y = self.position(row + np.array([0.0, 0, 1]), column + np.array([0.0, 1, 0]))
        lon, lat = to_lonlat(x, y, self.crs)
        azimuth, _, metres = ELLIPSOID.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
        azimuth = np.radians(azimuth)
        return np.array([metres * np.sin(azimuth), metres * np.cos(azimuth)])

    @property
    def cell_size(self) -> float:
        """The side, in metres, of a square with the ground area of the central cell."""
        return float(np.sqrt(abs(np.linalg.det(self.ground_steps()))))


def cell_positions(grid: Grid, x: Floats, y: Floats, crs: object) -> tuple[Floats, Floats]:
    """Fractional rows and columns of points in `crs`, on the grid or off it."""
    return grid.indices(*transform_points(x, y, crs, grid.crs))


def turns_towards(bounds: Sequence[Any], longitudes: Any) -> Any:
    """The multiples of 360 degrees that bring longitudes nearest to a box, as from -115 to 245."""
    return -360 * np.floor((longitudes - (bounds[0] + bounds[2]) / 2 + 180) / 360)


def covering_grid(grids: Sequence[Grid]) -> Grid:
    """The finest of the grids, extended to cover them all."""
    distinct = list({(grid.transform, grid.shape, grid.crs.srs): grid for grid in grids}.values())
    if len(distinct) == 1:
        return distinct[0]
    finest = min(distinct, key=lambda grid: grid.cell_size)
    along, corners = np.linspace(0, 1, 21), []
    for grid in distinct:
        x, y = grid.position(along[:, None] * grid.shape[0], along * grid.shape[1])
        x, y = transform_points(x.ravel(), y.ravel(), grid.crs, finest.crs)
        placed = np.isfinite(x) & np.isfinite(y)
        x, y = x[placed], y[placed]
        if finest.crs.is_geographic and not grid.crs.is_geographic:
            x = x + turns_towards(finest.bounds, x)
        corners.append(np.array(~finest.transform @ (x, y)))
    cells = np.concatenate(corners, axis=1).round(6)
    (left, top), (right, bottom) = np.floor(cells.min(axis=1)), np.ceil(cells.max(axis=1))
    return finest.window(slice(int(top), int(bottom)), slice(int(left), int(right)))
