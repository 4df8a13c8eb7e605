"""The clock, the calendar and the sun, at the step's start."""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import Instructions, Lattice, Op
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.geo.clock import CLOCK_NAMES, CLOCK_RANGES, SOLAR_NAMES, clock_at_starts
from bayes_issa.geo.projection import to_lonlat
from bayes_issa.geo.sun import SUNSET_ELEVATION

# Given values that no formula can name, from which a walker works out its own sun.
GREENWICH_HOUR, DECLINATION = "`solar hour at Greenwich`", "`declination`"


class Clock(Covariate):
    """One of `CLOCK_NAMES`."""

    source, needs = "clock", ("clock",)
    names = dict.fromkeys(CLOCK_NAMES, "time")

    @property
    def domain(self) -> tuple[float, float]:
        return CLOCK_RANGES[self.name]

    def compute(self, table: StepTable) -> Floats:
        values = clock_at_starts(self.name, table.shared, table.crs, table.zone_assumed)
        return np.repeat(values, table.sizes)

    def emit(self, program: Instructions) -> int:
        if self.name not in SOLAR_NAMES:
            return super().emit(program)
        inputs = program.field("`lon, lat`", _lonlat), program.given(("variable", GREENWICH_HOUR))
        if self.name == "solar_hour":
            return program.emit(Op.SOLAR_HOUR, *inputs)
        height = program.emit(Op.SUN_ELEVATION, *inputs, program.given(("variable", DECLINATION)))
        if self.name == "night":
            return program.emit(Op.LESS, height, program.constant(SUNSET_ELEVATION))
        return height


def _lonlat(lattice: Lattice) -> Floats:
    lon, lat = to_lonlat(lattice.x, lattice.y, lattice.grid.crs)
    return np.dstack([np.unwrap(np.unwrap(lon, period=360), period=360, axis=0), lat])
