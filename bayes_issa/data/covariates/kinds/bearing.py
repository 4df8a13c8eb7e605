"""The heading of a step, relative to a compass bearing."""

from typing import Self

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import Instructions, Lattice, Op
from bayes_issa.data.covariates.kinds.plane import (
    ENDS,
    STARTS,
    cosines_with,
    lacks_crs,
    on_plane,
    plane_crs,
    require_columns,
)
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.parse import read_call, require_call
from bayes_issa.geo.projection import ELLIPSOID, LONLAT, to_lonlat, transform_points


class Bearing(Covariate):
    """``cos_bearing(degrees)``."""

    source, is_derived = "bias", True
    domain, value_unit = (-1.0, 1.0), "cosine"

    @classmethod
    def named(cls, name: str) -> Self | None:
        call = read_call(name)
        return cls(name, "path") if call and call.function == "cos_bearing" else None

    def found_in(self, table: StepTable) -> Self:
        require_columns(table, self.name, STARTS, ENDS)
        if table.crs is None:
            raise lacks_crs(self.name)
        return self

    def compute(self, table: StepTable) -> Floats:
        def cosines() -> Floats:
            crs = plane_crs(table)
            assert crs is not None
            return cosines_with(table, *self._vectors(*on_plane(table, table.shared, STARTS), crs))

        return table.once(self.name, cosines)

    def emit(self, program: Instructions) -> int:
        def field(lattice: Lattice) -> Floats:
            return lattice.in_metres(*self._vectors(lattice.x, lattice.y, lattice.grid.crs))

        return program.emit(Op.COS_FIELD, program.field(self.name, field))

    def _vectors(self, x: Floats, y: Floats, crs: pyproj.CRS) -> tuple[Floats, Floats]:
        """The change of x and y over one metre on the true bearing, at each point."""
        (degrees,) = require_call(self.name).numbers
        lon, lat = to_lonlat(x, y, crs)
        azimuths, metres = np.full(lon.shape, degrees), np.ones(lon.shape)
        next_lon, next_lat, _ = ELLIPSOID.fwd(lon, lat, azimuths, metres)
        x0, y0 = transform_points(lon, lat, LONLAT, crs)
        x1, y1 = transform_points(next_lon, next_lat, LONLAT, crs)
        return x1 - x0, y1 - y0
