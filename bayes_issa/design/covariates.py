"""Look up a formula's variables in strata."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, suggestion
from bayes_issa.design.strata import Strata
from bayes_issa.design.variables import (
    CLOCK_NAMES,
    STEP_TAGS,
    Classes,
    Variable,
    builtin_variable,
    clock_value,
    layer_variable,
    length_value,
    turn_value,
)
from bayes_issa.telemetry.projection import to_lonlat

_GEOMETRY_TAGS = {"x2_": "end", "y2_": "end", "direction_p": "path", "x1_": "start", "y1_": "start"}


def find_variable(strata: Strata, name: str) -> Variable:
    """Say what a name means in these strata, or refuse it."""
    known = _known_names(strata)
    if name not in known:
        if name.removesuffix("_along") in strata.landscape:
            hint = f"Values along a step are not available: use '{name.removesuffix('_along')}'."
        elif name in CLOCK_NAMES:
            hint = "To compute it, the table needs t1_, x1_ and y1_, and read_strata needs crs=."
        elif homes := [n for n, layer in strata.landscape.items() if name in (layer.levels or ())]:
            hint = f"It is a class: write {homes[0]}, or I({homes[0]} == '{name}')."
        else:
            hint = suggestion(name, [n for n in known if _column_name(strata, n) == n])
        raise BayesIssaError(f"The formula uses '{name}', which is no layer or column. {hint}")
    # A table's own night or hour may follow another clock, so a map must not compute it.
    if name in CLOCK_NAMES and (name in strata._shared or name in strata._steps):
        return Variable(name, "column", "time")
    if builtin := builtin_variable(name):
        return builtin
    if name in _GEOMETRY_TAGS:
        return Variable(name, "column", _GEOMETRY_TAGS[name])  # type: ignore[arg-type]
    layer = layer_variable(name)
    if layer.layer in strata.landscape:
        return replace(layer, codes=strata.landscape[str(layer.layer)]._codes)
    # In an imported table, what differs among a stratum's steps was read from a map.
    if _differs_within_strata(strata, _column_name(strata, name)):
        return Variable(name, "layer", "end", name.removesuffix("_end"))
    if strata._table_roles and layer.tag == "start":
        return layer
    column = strata._shared.get(name)
    if column is None:
        column = strata._steps[_column_name(strata, name)].groupby(strata._stratum).first()
    is_trait = (column.groupby(strata._animal).nunique() <= 1).all()
    return Variable(name, "column", "animal" if is_trait else "time")


def variable_values(strata: Strata, variable: Variable) -> Floats | Classes:
    """A variable's value on every row."""
    name = _column_name(strata, variable.name)
    if name in strata._steps:
        return column_values(strata._steps[name])
    if name in strata._shared:
        shared = column_values(strata._shared[name])
        if isinstance(shared, Classes):
            return Classes(np.repeat(shared.codes, strata._sizes), shared.levels)
        return np.repeat(shared, strata._sizes)
    if variable.source == "clock":
        starts = strata._shared
        lon, lat = to_lonlat(starts["x1_"], starts["y1_"], strata.crs) if strata.crs else (0, 0)
        values = clock_value(name, pd.DatetimeIndex(starts["t1_"]), lon, lat)  # type: ignore[arg-type]
        return np.repeat(np.where(starts["t1_"].isna(), np.nan, values), strata._sizes)
    if variable.tag == "length":
        return length_value(name, strata._steps["sl_"].to_numpy(float))
    return turn_value(name, strata._steps["ta_"].to_numpy(float))


def column_values(column: pd.Series) -> Floats | Classes:
    """Numbers for a numeric or logical column, and classes for text."""
    if pd.api.types.is_timedelta64_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        raise BayesIssaError(
            f"The column '{column.name}' holds times, which a formula cannot use. "
            "Use 'hour' or 'night', or add a column of numbers."
        )
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "boolean":
        return column.to_numpy(float, na_value=np.nan)
    classes = pd.Categorical(column)
    levels = tuple(map(str, classes.categories))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_numbers_with_stray_text(str(column.name), levels)
    return Classes(np.where(classes.codes < 0, np.nan, classes.codes), levels)


def without_missing(strata: Strata, variables: Iterable[Variable]) -> Strata:
    """Leave out, and count, the rows on which a variable has no value."""
    for variable in variables:
        values = variable_values(strata, variable)
        missing: Bools = ~np.isfinite(values.codes if isinstance(values, Classes) else values)
        strata = strata._without(missing, f"'{variable.name}' is missing or infinite")
    return strata


def _known_names(strata: Strata) -> list[str]:
    columns = [*strata._steps, *strata._shared]
    derivable = [
        name
        for name, tag in STEP_TAGS.items()
        if {"length": "sl_"}.get(tag, "ta_") in strata._steps
    ]
    if "t1_" in strata._shared:
        derivable.append("hour")
        if strata.crs and {"x1_", "y1_"} <= set(strata._shared):
            derivable.append("night")
    layers = [name for name in strata._steps if f"{name}_start" in strata._shared]
    return list(dict.fromkeys([*layers, *derivable, *columns, *(f"{n}_end" for n in layers)]))


def _differs_within_strata(strata: Strata, name: str) -> bool:
    """Gaps alone do not count: the rows that have them are left out."""
    if name not in strata._steps:
        return False
    column = strata._steps[name]
    return not column.hasnans or bool((column.groupby(strata._stratum).nunique() > 1).any())


def _column_name(strata: Strata, name: str) -> str:
    """``NAME_end`` is stored as ``NAME``, unless a table has a column of its own for it."""
    return name if name in strata._steps or name in strata._shared else name.removesuffix("_end")


def _refuse_numbers_with_stray_text(name: str, levels: tuple[str, ...]) -> None:
    """One stray word turns a column of numbers into a factor with a class for each number."""
    is_text = pd.to_numeric(pd.Series(levels, dtype="str"), errors="coerce").isna()
    if len(levels) > 10 and 0 < is_text.mean() < 0.2:
        raise BayesIssaError(
            f"The column '{name}' holds numbers, but also the text '{levels[is_text.idxmax()]}'. "
            "Correct that value, or leave it empty."
        )
