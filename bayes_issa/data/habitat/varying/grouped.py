"""A different layer for each animal or group."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.varying.layers import TIME, Choice, as_layers


def grouped_layer(column: str, layers: Mapping[Any, Any], options: Mapping[str, Any]) -> Layer:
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
    return _Grouped(column, list(names), as_layers(list(layers.values()), options))


class _Grouped(Choice):
    def __init__(self, column: str, names: Sequence[str], layers: Sequence[Layer]) -> None:
        super().__init__(layers, column, f"Layer.by({column!r}, <{quoted(names, most=4)}>)")
        self._column, self._index = column, {name: index for index, name in enumerate(names)}

    def _choose(self, steps: pd.DataFrame, time: str) -> Ints:
        if self._column not in steps:
            raise BayesIssaError(
                f"{self!r} needs the column '{self._column}', which the steps do not have. Add it "
                f"with their assign or join. {suggestion(self._column, steps)}"
            )
        codes, values = pd.factorize(steps[self._column])
        names = [_as_text(value) for value in values]
        if absent := [name for name in names if name not in self._index]:
            raise BayesIssaError(
                f"There is no layer for the {self._column} {quoted(absent)}, only for "
                f"{quoted(self._index)}. Give each one a layer, or filter out their steps."
            )
        return np.array([*(self._index[name] for name in names), -1])[codes]


def _as_text(value: object) -> str:
    """A model file's keys are text, and a column of years with a gap holds floats."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return str(value)
