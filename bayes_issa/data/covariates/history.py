"""The distance to the nearest other animal."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.plane import ENDS, STARTS, on_plane, require_columns
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.telemetry.neighbours import nearest_other
from bayes_issa.expressions.calls import Call
from bayes_issa.expressions.parse import read_call
from bayes_issa.geo.durations import format_duration

# Collars on one schedule differ by seconds or minutes, so a fix this much of a step late counts.
_SAME_TIME = 0.1


class Neighbour(Covariate):
    source, is_derived, names = "neighbour", True, ("dist_neighbour_", "dist_neighbour_start")
    needs, value_unit, steady_power = frozenset({"herd"}), "m", None

    @classmethod
    def named(cls, name: str) -> "Neighbour | None":
        kind = _call(name).function
        tag = {"dist_neighbour": "path", "dist_neighbour_start": "time"}.get(kind)
        return tag and cls(name, tag)

    def compute(self, table: StepTable) -> Floats:
        return table.once(self.name, lambda: neighbour_values(table, self))

    def emit(self, program: Instructions) -> int:
        return program.emit(Op.NEIGHBOUR if self.depends == "path" else Op.START_NEIGHBOUR)


def _call(name: str) -> Call:
    return read_call(name) or Call(name.removesuffix("_") * (name in Neighbour.names), None, ())


def neighbour_values(strata: StepTable, variable: Covariate) -> Floats:
    """On every row, the distance to where the nearest other animal was when the step began."""
    spec, name = _call(variable.name), variable.name
    fixes = _fixes_of_table(strata, name) if strata.fixes is None else strata.fixes
    if fixes["id"].nunique() < 2 or strata.interval is None:
        raise BayesIssaError(
            f"'{name}' needs the timed fixes of other animals, but the data have none. Read all "
            "animals' tracks together, and choose among them afterwards, with filter."
        )
    gap = pd.Timedelta(seconds=spec.numbers[0]) if spec.numbers else strata.interval
    window = gap, min(gap, strata.interval * _SAME_TIME)
    shared, sizes = strata.shared, strata.sizes
    if spec.function == "dist_neighbour":
        metres = nearest_other(fixes, shared, on_plane(strata, strata.steps, ENDS), sizes, *window)
    else:
        starts = on_plane(strata, shared, STARTS)
        metres = nearest_other(fixes, shared, starts, np.ones_like(sizes), *window).repeat(sizes)
    if np.isnan(metres).all():
        raise BayesIssaError(
            f"'{name}' has no value: no step starts within {format_duration(gap)} after a fix of "
            f"another animal. If their tracks overlap in time, allow more, as in "
            f"{spec.function}('1 day')."
        )
    return metres


def _fixes_of_table(strata: StepTable, name: str) -> pd.DataFrame:
    require_columns(strata, name, (*STARTS, "t1_", "t2_"), ENDS)
    used, parts = strata.used_at_first, []
    for time, place in ("t1_", STARTS), ("t2_", ENDS):
        x, y = on_plane(strata, used, place)
        parts.append(pd.DataFrame({"id": used["id"], "t_": used[time], "x_": x, "y_": y}))
    return pd.concat(parts, ignore_index=True)
