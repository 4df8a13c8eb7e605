"""The distance to where the nearest other animal was when the step began."""

from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import Covariate, Tag
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.plane import ENDS, STARTS, on_plane, require_columns
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.telemetry.neighbours import nearest_other
from bayes_issa.expressions.parse import read_call
from bayes_issa.geo.durations import format_duration

# To a map, the distance from the start is one more condition in time, which `at` can fix.
_FUNCTIONS: dict[str, Tag] = {"dist_neighbour": "path", "dist_neighbour_start": "time"}
_NAMES: dict[str, Tag] = {"dist_neighbour_": "path", "dist_neighbour_start": "time"}
# Collars on one schedule differ by seconds or minutes, so a fix this much of a step late counts.
_SAME_TIME = 0.1


class Neighbour(Covariate):
    """From the step's end or start. As a call, it takes the largest age of the other's fix."""

    source, needs, is_derived = "neighbour", ("herd",), True
    domain, value_unit, steady_power = (0.0, np.inf), "m", None
    names = _NAMES

    @classmethod
    def named(cls, name: str) -> Self | None:
        tag = _FUNCTIONS.get(call.function) if (call := read_call(name)) else _NAMES.get(name)
        return cls(name, tag) if tag else None

    def compute(self, table: StepTable) -> Floats:
        return table.once(self.name, lambda: self._metres(table))

    def emit(self, program: Instructions) -> int:
        return program.emit(Op.NEIGHBOUR if self.depends == "path" else Op.START_NEIGHBOUR)

    def _metres(self, table: StepTable) -> Floats:
        fixes = self._fixes_of_steps(table) if table.fixes is None else table.fixes
        if fixes["id"].nunique() < 2 or table.interval is None:
            raise BayesIssaError(
                f"'{self.name}' needs the timed fixes of other animals, but the data have none. "
                "Read all animals' tracks together, and choose among them afterwards, with filter."
            )
        call = read_call(self.name)
        gap = pd.Timedelta(seconds=call.numbers[0]) if call else table.interval
        window = gap, min(gap, table.interval * _SAME_TIME)
        shared, sizes = table.shared, table.sizes
        if self.depends == "path":
            ends = on_plane(table, table.steps, ENDS)
            metres = nearest_other(fixes, shared, ends, sizes, *window)
        else:
            starts, ones = on_plane(table, shared, STARTS), np.ones_like(sizes)
            metres = nearest_other(fixes, shared, starts, ones, *window).repeat(sizes)
        if np.isnan(metres).all():
            raise BayesIssaError(
                f"'{self.name}' has no value: no step starts within {format_duration(gap)} after "
                "a fix of another animal. If their tracks overlap in time, allow more, as in "
                f"{self.name.partition('(')[0].rstrip('_')}('1 day')."
            )
        return metres

    def _fixes_of_steps(self, table: StepTable) -> pd.DataFrame:
        require_columns(table, self.name, (*STARTS, "t1_", "t2_"), ENDS)
        used, parts = table.used_at_first, []
        for time, place in ("t1_", STARTS), ("t2_", ENDS):
            x, y = on_plane(table, used, place)
            parts.append(pd.DataFrame({"id": used["id"], "t_": used[time], "x_": x, "y_": y}))
        return pd.concat(parts, ignore_index=True)
