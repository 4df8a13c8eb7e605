"""What was known when a step began: the step before it, and where the other animals were."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.plane import ENDS, STARTS, on_plane, require_columns
from bayes_issa.data.covariates.specs import spec_of
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Variable
from bayes_issa.data.tables.columns import as_numbers
from bayes_issa.data.telemetry.neighbours import nearest_other
from bayes_issa.geo.durations import format_duration

# Collars on one schedule differ by seconds or minutes, so a fix this much of a step late counts.
_SAME_TIME = 0.1


def previous_values(strata: StepTable, variable: Variable) -> Floats:
    """``sl_prev_`` or its log on every row. A table may give it by the times of its steps."""
    if "sl_prev_" in strata.shared:
        lengths = as_numbers(strata.shared["sl_prev_"])
    else:
        require_columns(strata, variable.name, ("t1_", "t2_"), ("sl_",))
        earlier = strata.used_at_first.dropna(subset="t2_").drop_duplicates(["id", "t2_"])
        starts = pd.MultiIndex.from_frame(strata.shared[["id", "t1_"]])
        lengths = earlier.set_index(["id", "t2_"])["sl_"].reindex(starts).to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):  # such steps are left out, and counted
        return np.repeat(
            np.log(lengths) if variable.name == "log_sl_prev_" else lengths, strata.sizes
        )


def neighbour_values(strata: StepTable, variable: Variable) -> Floats:
    """On every row, the distance to where the nearest other animal was when the step began."""
    spec, name = spec_of(variable), variable.name
    assert spec is not None
    fixes = _fixes_of_table(strata, name) if strata.fixes is None else strata.fixes
    if fixes["id"].nunique() < 2 or strata.interval is None:
        raise BayesIssaError(
            f"'{name}' needs the timed fixes of other animals, but the data have none. Read all "
            "animals' tracks together, and choose among them afterwards, with filter."
        )
    gap = pd.Timedelta(seconds=spec.numbers[0]) if spec.numbers else strata.interval
    window = gap, min(gap, strata.interval * _SAME_TIME)
    shared, sizes = strata.shared, strata.sizes
    if spec.kind == "dist_neighbour":
        metres = nearest_other(fixes, shared, on_plane(strata, strata.steps, ENDS), sizes, *window)
    else:
        starts = on_plane(strata, shared, STARTS)
        metres = nearest_other(fixes, shared, starts, np.ones_like(sizes), *window).repeat(sizes)
    if np.isnan(metres).all():
        raise BayesIssaError(
            f"'{name}' has no value: no step starts within {format_duration(gap)} after a fix of "
            f"another animal. If their tracks overlap in time, allow more, as in "
            f"{spec.kind}('1 day')."
        )
    return metres


def _fixes_of_table(strata: StepTable, name: str) -> pd.DataFrame:
    require_columns(strata, name, (*STARTS, "t1_", "t2_"), ENDS)
    used, parts = strata.used_at_first, []
    for time, place in ("t1_", STARTS), ("t2_", ENDS):
        x, y = on_plane(strata, used, place)
        parts.append(pd.DataFrame({"id": used["id"], "t_": used[time], "x_": x, "y_": y}))
    return pd.concat(parts, ignore_index=True)
