"""Which covariates the plots and the sentences vary, and where they hold the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.posterior.conditions import Inputs
from bayes_issa.fit.posterior.movement import KernelTerms
from bayes_issa.geo.clock import PERIODS

_TAIL = 0.005  # of the steps, beyond each end of a curve
_MOST_CLASSES = 6


def selection_inputs(inputs: Inputs) -> list[str]:
    """The covariates that differ among a stratum's steps, other than length and turn."""
    names = inputs.used_by(inputs.study.design.columns)
    return [name for name in names if inputs.variable(name).depends in ("end", "path")]


def usual_range(values: Floats) -> Floats:
    """All but the extremes, unless only they differ."""
    ends = np.quantile(values, [_TAIL, 1 - _TAIL])
    return ends if ends[0] < ends[1] else np.array([values.min(), values.max()])


def partners_of(inputs: Inputs, name: str) -> list[str]:
    """The inputs that share a term with this one."""
    columns = [c for c in inputs.study.design.columns if name in inputs.used_by([c])]
    return [other for other in inputs.used_by(columns) if other != name]


def held_values(inputs: Inputs, name: str, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """A cycle has no typical value, so it is held at noon, or at the data's middle day."""
    partners = partners_of(inputs, name)
    held = {
        other: float(np.median(inputs.observed(other))) if other == "day_of_year" else 12.0
        for other in partners
        if other in PERIODS
    }
    return held | {other: value for other, value in fixed.items() if other in partners}


def usual_conditions(terms: KernelTerms) -> pd.DataFrame:
    """Two points of each cycle, combined. Without one, the classes of the first with few."""
    options: dict[str, Any] = {}
    for name in (name for name in terms.conditions if name in PERIODS):
        middles = np.quantile(terms.inputs.observed(name), [0.25, 0.75]).round()
        options[name] = middles if name == "day_of_year" else [0.0, 12.0]
    for name in terms.conditions:
        if not options and 0 < len(choices := terms.inputs.choices(name) or ()) <= _MOST_CLASSES:
            options[name] = choices
    if not options:
        return pd.DataFrame(index=[0])
    return pd.MultiIndex.from_product(list(options.values()), names=list(options)).to_frame(False)
