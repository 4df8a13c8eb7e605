"""The length of the step before."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import CLAMP, MASK, Instructions, Op
from bayes_issa.data.covariates.kinds.plane import require_columns
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.tables.columns import as_numbers
from bayes_issa.movement.length_law import length_value


class PreviousStep(Covariate):
    """``sl_prev_`` or its log. A table may give it by the times of its steps."""

    source = "step"
    names = dict.fromkeys(("sl_prev_", "log_sl_prev_"), "previous")

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0 if self.name == "sl_prev_" else -np.inf, np.inf

    @property
    def value_unit(self) -> str:
        return "m" if self.name == "sl_prev_" else ""

    def compute(self, table: StepTable) -> Floats:
        return length_value(self.name, table.once("sl_prev_", lambda: self._lengths(table)))

    def emit(self, program: Instructions) -> int:
        value = program.emit(Op.PREVIOUS)
        if self.name.startswith("log_"):
            value = program.emit(Op.LOG, value, value, reads=[value])
        # A step that was taken cannot be masked.
        how = CLAMP if program.extrapolate == MASK else program.extrapolate
        return program.limited(value, self.limits, how)

    def _lengths(self, table: StepTable) -> Floats:
        if "sl_prev_" in table.shared:
            return np.repeat(as_numbers(table.shared["sl_prev_"]), table.sizes)
        require_columns(table, self.name, ("t1_", "t2_"), ("sl_",))
        earlier = table.used_at_first.dropna(subset="t2_").drop_duplicates(["id", "t2_"])
        starts = pd.MultiIndex.from_frame(table.shared[["id", "t1_"]])
        lengths = earlier.set_index(["id", "t2_"])["sl_"].reindex(starts).to_numpy(float)
        return np.repeat(lengths, table.sizes)
