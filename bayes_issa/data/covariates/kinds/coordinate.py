"""A step's coordinates and direction, in the CRS of the tracks."""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate, Tag
from bayes_issa.data.covariates.instructions import Instructions, Lattice, Op
from bayes_issa.geo.projection import transform_points

_TAGS: dict[str, Tag] = {
    "x1_": "start",
    "y1_": "start",
    "x2_": "end",
    "y2_": "end",
    "direction_p": "path",
}


class Coordinate(Covariate):
    """A column of the strata that a walker can work out for itself."""

    source, needs = "column", ("column", "place")
    names = _TAGS

    def emit(self, program: Instructions) -> int:
        if self.name == "direction_p":
            return program.emit(Op.DIRECTION, program.field("`x axis of the tracks`", _x_axis))
        field = program.field("`x, y of the tracks`", _track_xy)
        op = Op.FIELD if self.depends == "end" else Op.START_FIELD
        return program.emit(op, field, "xy".index(self.name[0]))

    @property
    def steady_power(self) -> int:
        return 2 if self.depends == "end" else 0


def _track_xy(lattice: Lattice) -> Floats:
    return np.dstack(transform_points(lattice.x, lattice.y, lattice.grid.crs, lattice.track_crs))


def _x_axis(lattice: Lattice) -> Floats:
    east, north = np.moveaxis(_track_xy(lattice), -1, 0)
    x, y = transform_points(east + 1, north, lattice.track_crs, lattice.grid.crs)
    return lattice.in_metres(x - lattice.x, y - lattice.y)
