"""A different layer for each animal or group."""

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.data.habitat.raster import TIME, Raster
from bayes_issa.data.habitat.sources.stored import RasterOptions
from bayes_issa.data.habitat.varying.choice import as_rasters, one_of


def grouped_layer(column: str, layers: Mapping[Any, Any], options: RasterOptions) -> Raster:
    """See `Layer.by`."""
    if not isinstance(column, str) or not isinstance(layers, Mapping) or not layers:
        raise BayesIssaError(
            "Layer.by takes the name of a column, then a layer or a path for each of its values, "
            "as in Layer.by('pack', {'north': 'north.tif', 'south': 'south.tif'})."
        )
    if column in (TIME, "t_", "t1_", "t2_"):
        raise BayesIssaError(
            f"A layer cannot go by '{column}'. For one that changes in time, use Layer.dated."
        )
    names = pd.Index([_as_text(value) for value in layers])
    if names.has_duplicates:
        raise BayesIssaError(
            f"There are two layers for the {column} {quoted(names[names.duplicated()])}. Keep one."
        )
    label = f"Layer.by({column!r}, <{quoted(names, most=4)}>)"
    choose = partial(_positions, column, {name: index for index, name in enumerate(names)}, label)
    return one_of(as_rasters(list(layers.values()), options), choose, column, label)


def _positions(
    column: str, index: Mapping[str, int], label: str, steps: pd.DataFrame, time: str
) -> Ints:
    if column not in steps:
        raise BayesIssaError(
            f"{label} needs the column '{column}', which the steps do not have. Add it "
            f"with their assign or join. {suggestion(column, steps)}"
        )
    codes, values = pd.factorize(steps[column])
    names = [_as_text(value) for value in values]
    if missing := [name for name in names if name not in index]:
        raise BayesIssaError(
            f"There is no layer for the {column} {quoted(missing)}, only for "
            f"{quoted(index)}. Give each one a layer, or filter out their steps."
        )
    return np.array([*(index[name] for name in names), -1])[codes]


def _as_text(value: object) -> str:
    """A model file's keys are text, and a column of years with a gap holds floats."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return str(value)
