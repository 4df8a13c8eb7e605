"""The distance to where the nearest other animal was when the step began."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.base import Covariate, Tag
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.kinds.plane import (
    ENDS,
    SAME_TIME,
    STARTS,
    all_fixes,
    on_plane,
    require_columns,
)
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.telemetry.neighbours import nearest_other
from bayes_issa.expressions.parse import read_call
from bayes_issa.geo.durations import format_duration

# To a map, the distance from the start is one more condition in time, which `at` can fix.
_FUNCTIONS: dict[str, Tag] = {"dist_neighbour": "path", "dist_neighbour_start": "time"}
_NAMES: dict[str, Tag] = {"dist_neighbour_": "path", "dist_neighbour_start": "time"}

IN_NO_GROUP = FindingKind(
    "in-no-group",
    "caution",
    "coefficients",
    "No step gives the '{column}' of {animals}, so they are nobody's neighbours in '{name}'.",
    "If they should be, fill in that column, and keep some of their steps.",
)


class Neighbour(Covariate):
    """From the step's end or start. A call takes the largest age of a fix, and a group."""

    source, needs, is_derived = "neighbour", ("herd",), True
    domain, value_unit, steady_power = (0.0, np.inf), "m", None
    names = _NAMES

    @classmethod
    def named(cls, name: str) -> Self | None:
        tag = _FUNCTIONS.get(call.function) if (call := read_call(name)) else _NAMES.get(name)
        return cls(name, tag) if tag else None

    def found_in(self, table: StepTable) -> Self:
        if (groups := self._groups(table)) is None:
            return self
        by_time = groups.iloc[np.argsort(table.shared["t1_"].rank(), kind="stable")].dropna()
        last = by_time.groupby(table.shared["id"].astype("str")).last().astype("str")
        return replace(self, groups=tuple(zip(last.index, last, strict=True)))

    def compute(self, table: StepTable) -> Floats:
        return table.once(self.name, lambda: self._metres(table))

    def emit(self, program: Instructions) -> int:
        return program.emit(Op.NEIGHBOUR if self.depends == "path" else Op.START_NEIGHBOUR)

    def _metres(self, table: StepTable) -> Floats:
        fixes = all_fixes(table, self.name)
        x, y = on_plane(table, fixes, ("x_", "y_"))
        fixes = fixes.assign(x_=x, y_=y)
        if fixes["id"].nunique() < 2 or table.interval is None:
            raise BayesIssaError(
                f"'{self.name}' needs the timed fixes of other animals, but the data have none. "
                "Read all animals' tracks together, and choose among them afterwards, with filter."
            )
        call = read_call(self.name)
        gap = pd.Timedelta(seconds=call.numbers[0]) if call and call.numbers else table.interval
        window = gap, min(gap, table.interval * SAME_TIME)
        shared, sizes = table.shared, table.sizes
        if (groups := self._groups(table)) is not None:
            others = set(fixes["id"]) - set(shared["id"][groups.notna()])
            if others:
                warn(
                    IN_NO_GROUP(column=groups.name, animals=quoted(sorted(others)), name=self.name)
                )
        if self.depends == "path":
            ends = on_plane(table, table.steps, ENDS)
            metres = nearest_other(fixes, shared, ends, sizes, *window, groups)
        else:
            starts, ones = on_plane(table, shared, STARTS), np.ones_like(sizes)
            metres = nearest_other(fixes, shared, starts, ones, *window, groups).repeat(sizes)
        if np.isnan(metres).all():
            raise BayesIssaError(
                f"'{self.name}' has no value: no step starts within {format_duration(gap)} after "
                f"a fix of another animal{' of its group' * (groups is not None)}. If their tracks "
                "overlap in time, allow more, as in "
                f"{self.name.partition('(')[0].rstrip('_')}('1 day')."
            )
        return metres

    def _groups(self, table: StepTable) -> pd.Series | None:
        if not (call := read_call(self.name)) or not call.within:
            return None
        require_columns(table, self.name, (*STARTS, "t1_"), ENDS)
        if call.within not in table.shared:
            raise BayesIssaError(
                f"'{self.name}' needs a column '{call.within}' that gives each animal's group, "
                f"which you can join. {suggestion(call.within, table.shared)}"
            )
        return table.shared[call.within]
