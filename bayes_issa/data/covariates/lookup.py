"""Look up a formula's variables in strata."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, suggestion
from bayes_issa.data.covariates.bias import as_fitted, bias_values, with_places
from bayes_issa.data.covariates.history import neighbour_values, previous_values
from bayes_issa.data.covariates.specs import COMPUTED_NAMES, computed_variable
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.sweeps import sweep_values, with_layer
from bayes_issa.data.covariates.variables import (
    STEP_TAGS,
    Classes,
    Variable,
    builtin_variable,
    layer_variable,
    length_value,
    turn_value,
)
from bayes_issa.data.tables.values import column_values
from bayes_issa.expressions.parse import averaged_expression
from bayes_issa.expressions.tree import Expression, evaluate_checked, variable_names
from bayes_issa.expressions.values import refuse_not_finite
from bayes_issa.geo.clock import CLOCK_NAMES, SOLAR_NAMES, clock_at_starts

_FORMULA = "The formula"
_GEOMETRY_TAGS = {"x2_": "end", "y2_": "end", "direction_p": "path", "x1_": "start", "y1_": "start"}
_COMPUTE = {"sweep": sweep_values, "bias": bias_values, "neighbour": neighbour_values}


def find_variable(strata: StepTable, name: str, user: str = _FORMULA) -> Variable:
    """Say what a name means in these strata, or refuse it."""
    if averaged_expression(name):
        return Variable(name, "column", "animal")
    if not strata.has(name) and computed_variable(name):
        variable = _computed(strata, name)
        return as_fitted(strata, variable) if user == _FORMULA else variable
    known = _known_names(strata)
    if name not in known:
        if name in CLOCK_NAMES:
            hint = "To compute it, the table needs t1_, x1_ and y1_, and read_strata needs crs=."
        elif homes := [n for n, layer in strata.landscape.items() if name in (layer.levels or ())]:
            hint = f"It is a class: write {homes[0]}, or I({homes[0]} == '{name}')."
        else:
            hint = suggestion(name, [n for n in known if _column_name(strata, n) == n])
        raise BayesIssaError(f"{user} uses '{name}', which is no layer or column. {hint}")
    # A table's own night or hour may follow another clock, so a map must not compute it.
    if name in CLOCK_NAMES and (name in strata.shared or name in strata.steps):
        return Variable(name, "column", "time")
    if name in strata.steps and (name in COMPUTED_NAMES or name.endswith("_along")):
        # A table's own, which may have been computed in any way, so no map can repeat it.
        return Variable(name, "column", "path")
    if builtin := builtin_variable(name):
        return builtin
    if name in _GEOMETRY_TAGS:
        return Variable(name, "column", _GEOMETRY_TAGS[name])  # type: ignore[arg-type]
    layer = layer_variable(name)
    if layer.layer in strata.landscape:
        return with_layer(strata, layer)
    if name in strata.steps and not strata.table_roles:
        # Assigned by the user, from any part of the step, so no map can compute it.
        return Variable(name, "column", "path")
    # In an imported table, what differs among a stratum's steps was read from a map.
    if _differs_within_strata(strata, _column_name(strata, name)):
        return Variable(name, "layer", "end", name.removesuffix("_end"))
    if strata.table_roles and layer.tag == "start":
        return layer
    column = strata.shared.get(name)
    if column is None:
        column = strata.steps[_column_name(strata, name)].groupby(strata.stratum).first()
    is_trait = (column.groupby(strata.animal).nunique() <= 1).all()
    return Variable(name, "column", "animal" if is_trait else "time")


def variable_values(strata: StepTable, variable: Variable) -> Floats | Classes:
    """A variable's value on every row."""
    # Settled strata hold an availability as a column, so that a part of them keeps the whole's.
    if not strata.has(variable.name) and (averaged := averaged_expression(variable.name)):
        return _availability(strata, variable.name, strata.spelt_out(averaged))
    name = _column_name(strata, variable.name)
    if name in strata.steps:
        return column_values(strata.steps[name])
    if name in strata.shared:
        shared = column_values(strata.shared[name])
        if isinstance(shared, Classes):
            return Classes(np.repeat(shared.codes, strata.sizes), shared.levels)
        return np.repeat(shared, strata.sizes)
    if variable.source in _COMPUTE:
        return strata.once(variable, _COMPUTE[variable.source])
    if variable.tag == "previous":
        return strata.once(variable, previous_values)
    if variable.source == "clock":
        clock = clock_at_starts(name, strata.shared, strata.crs, strata.zone_assumed)
        return np.repeat(clock, strata.sizes)
    if variable.tag == "length":
        return length_value(name, strata.steps["sl_"].to_numpy(float))
    return turn_value(name, strata.steps["ta_"].to_numpy(float))


def without_missing(strata: StepTable, variables: Iterable[Variable]) -> StepTable:
    """Leave out, and count, the rows on which a variable has no value."""
    for variable in variables:
        values = variable_values(strata, variable)
        missing: Bools = ~np.isfinite(values.codes if isinstance(values, Classes) else values)
        strata = strata.without(missing, f"'{variable.name}' is missing or infinite")
    return strata


def _computed(strata: StepTable, name: str) -> Variable:
    variable = computed_variable(strata.spelt_out(("variable", name))[1])
    assert variable is not None
    if variable.source == "sweep":
        return with_layer(strata, variable)
    return with_places(strata, variable) if variable.source == "bias" else variable


def _availability(strata: StepTable, name: str, averaged: Expression) -> Floats:
    """On every row, the mean of an expression over the controls of the row's animal."""
    variables = [find_variable(strata, part) for part in variable_names(averaged)]
    if {variable.tag for variable in variables} != {"end"}:
        raise BayesIssaError(
            f"'{name}' is a mean over the ends of an animal's controls, so it takes only layers "
            "at the step's end, as in availability(elev) or availability(cover == 'forest')."
        )
    inputs = {variable.name: variable_values(strata, variable) for variable in variables}
    values = evaluate_checked(averaged, inputs)
    if isinstance(values, Classes):
        raise BayesIssaError(
            f"'{name}' averages classes. Name the one whose share you want, as in "
            f"availability({variables[0].name} == '{values.levels[-1]}')."
        )
    counted = ~strata.used
    for value in inputs.values():
        counted &= ~np.isnan(value.codes if isinstance(value, Classes) else value)
    numbers, animal = np.asarray(values)[counted], strata.animal[strata.stratum]
    refuse_not_finite(name, numbers)
    means = pd.Series(numbers).groupby(animal[counted]).mean()
    return means.reindex(range(len(strata.animals))).to_numpy()[animal]


def _known_names(strata: StepTable) -> list[str]:
    columns = [*strata.steps, *strata.shared]
    derivable = [
        name for name, tag in STEP_TAGS.items() if {"length": "sl_"}.get(tag, "ta_") in strata.steps
    ]
    if "t1_" in strata.shared:
        placed = strata.crs and {"x1_", "y1_"} <= set(strata.shared)
        derivable += [name for name in CLOCK_NAMES if placed or name not in SOLAR_NAMES]
    layers = [name for name in strata.steps if f"{name}_start" in strata.shared]
    ends = (f"{name}_end" for name in layers)
    return list(dict.fromkeys([*layers, *derivable, *columns, *COMPUTED_NAMES, *ends]))


def _differs_within_strata(strata: StepTable, name: str) -> bool:
    """Gaps alone do not count: the rows that have them are left out."""
    if name not in strata.steps:
        return False
    column = strata.steps[name]
    return not column.hasnans or bool((column.groupby(strata.stratum).nunique() > 1).any())


def _column_name(strata: StepTable, name: str) -> str:
    """``NAME_end`` is stored as ``NAME``, unless a table has a column of its own for it."""
    return name if name in strata.steps or name in strata.shared else name.removesuffix("_end")
