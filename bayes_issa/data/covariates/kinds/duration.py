"""How long a step and the one before it lasted, where some last longer than the interval."""

from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.kinds.step import STEP_TAGS, StepAttribute
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.movement.durations import DURATION_NAMES
from bayes_issa.movement.length_law import length_value


class StepDuration(Covariate):
    """The log of a duration in intervals. Results are at the interval, where it is 0."""

    source, needs = "duration", ("duration",)
    names = dict.fromkeys(DURATION_NAMES, "time")
    domain, value_unit = (0.0, np.inf), ""


class ScaledLength(StepAttribute):
    """A formula's length for such steps, so that every animal's rate scales with the duration."""

    source, names = "scaled step", {}

    @classmethod
    def may_be_stored_as(cls, name: str) -> bool:
        return STEP_TAGS.get(name) == "length"

    @classmethod
    def in_formula(cls, table: StepTable, name: str) -> Self | None:
        """None unless the name is of a length, and the strata have durations."""
        return cls(name, "length") if table.has_durations and cls.may_be_stored_as(name) else None

    def values(self, table: StepTable) -> Floats:
        return length_value(self.name, table.scaled_length)
