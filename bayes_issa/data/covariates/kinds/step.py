"""The step's own length and turn."""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate, Tag
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.movement.length_law import length_value

STEP_TAGS: dict[str, Tag] = {
    "sl_": "length",
    "log_sl_": "length",
    "sl_sq_": "length",
    "log_sl_sq_": "length",
    "ta_": "turn",
    "cos_ta_": "turn",
}
_DOMAINS = {"log_sl_": (-np.inf, np.inf), "cos_ta_": (-1.0, 1.0), "ta_": (-np.pi, np.pi)}


class StepAttribute(Covariate):
    """One of `STEP_TAGS`."""

    source, names = "step", STEP_TAGS
    grid_obstacle = None

    @property
    def domain(self) -> tuple[float, float]:
        return _DOMAINS.get(self.name, (0.0, np.inf))

    @property
    def value_unit(self) -> str:
        return "m" if self.name == "sl_" else ""

    def compute(self, table: StepTable) -> Floats:
        if self.depends == "length":
            return length_value(self.name, table.length)
        return turn_value(self.name, table.turn)

    def emit(self, program: Instructions) -> int:
        if self.depends == "turn":
            return program.emit(Op.TURN if self.name == "ta_" else Op.COS_TURN)
        value = program.emit(Op.LENGTH)
        if self.name.startswith("log_"):
            value = program.emit(Op.LOG, value, value, reads=[value])
        if self.name.endswith("_sq_"):
            value = program.emit(Op.POWER, value, program.constant(2.0), reads=[value])
        return value


def turn_value(name: str, turns: Floats) -> Floats:
    """The turn variable `name`, from turns in radians."""
    return np.cos(turns) if name == "cos_ta_" else turns
