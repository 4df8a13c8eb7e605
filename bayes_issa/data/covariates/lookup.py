"""Look up a formula's covariates in strata."""

from collections.abc import Iterable

import numpy as np

from bayes_issa.core.arrays import Bools
from bayes_issa.core.errors import BayesIssaError, suggestion
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.kinds.column import DataColumn
from bayes_issa.data.covariates.kinds.duration import ScaledLength, StepDuration
from bayes_issa.data.covariates.kinds.layer import LayerCell
from bayes_issa.data.covariates.kinds.previous_step import PreviousStep
from bayes_issa.data.covariates.kinds.step import STEP_TAGS
from bayes_issa.data.covariates.registry import KINDS, built_in_names, covariate_named
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.parse import averaged_expression
from bayes_issa.expressions.values import Classes
from bayes_issa.geo.clock import CLOCK_NAMES, SOLAR_NAMES, YIELDING_NAMES

_FORMULA = "The formula"


def find_covariate(table: StepTable, name: str, user: str = _FORMULA) -> Covariate:
    """Say what a name means in these strata, or refuse it."""
    if averaged_expression(name):  # which fitted strata hold as a column
        return covariate_named(name)
    if not table.has(name) and covariate_named(name).is_derived:
        covariate = covariate_named(table.spelt_out(("variable", name))[1]).found_in(table)
        return covariate.as_fitted(table) if user == _FORMULA else covariate
    known = _known_names(table)
    if name not in known:
        if name in CLOCK_NAMES:
            hint = "To compute it, the table needs t1_, x1_ and y1_, and read_strata needs crs=."
        elif name in StepDuration.names:
            hint = "Steps have it only if make_steps, with longest=, kept some over the interval."
        elif homes := [n for n, layer in table.landscape.items() if name in (layer.levels or ())]:
            hint = f"It is a class: write {homes[0]}, or I({homes[0]} == '{name}')."
        else:
            hint = suggestion(name, [n for n in known if table.column_name(n) == n])
        raise BayesIssaError(f"{user} uses '{name}', which is no layer or column. {hint}")
    if user == _FORMULA and (length := ScaledLength.in_formula(table, name)):
        return length
    # A table's own night or hour may follow another clock, so a map must not compute it.
    if name in CLOCK_NAMES and table.has(name) and name not in YIELDING_NAMES:
        return DataColumn(name, "time")
    if name in table.steps and (name in _of_tracks() or name.endswith("_along")):
        # A table's own, which may have been computed in any way, so no map can repeat it.
        return DataColumn(name, "path")
    is_own = name in YIELDING_NAMES and table.has(name)
    is_own |= name in StepDuration.names and not table.has_durations
    if name in built_in_names() and not (is_own or covariate_named(name).is_derived):
        return covariate_named(name)
    layer = LayerCell.named(name)
    if layer.layer in table.landscape:
        return layer.found_in(table)
    if name in table.steps and not table.table_roles:
        # Assigned by the user, from any part of the step, so no map can compute it.
        return DataColumn(name, "path")
    # In an imported table, what differs among a stratum's steps was read from a map.
    if _differs_within_strata(table, table.column_name(name)):
        return LayerCell(name, "end", name.removesuffix("_end"))
    if table.table_roles and layer.depends == "start":
        return layer
    column = table.shared.get(name)
    if column is None:
        column = table.steps[table.column_name(name)].groupby(table.stratum).first()
    is_trait = (column.groupby(table.animal).nunique() <= 1).all()
    return DataColumn(name, "animal" if is_trait else "time")


def without_missing(table: StepTable, covariates: Iterable[Covariate]) -> StepTable:
    """Leave out, and count, the rows on which a covariate has no value."""
    for covariate in covariates:
        values = covariate.values(table)
        missing: Bools = ~np.isfinite(values.codes if isinstance(values, Classes) else values)
        table = table.without(missing, covariate.why_missing)
    return table


def _of_tracks() -> list[str]:
    """The plain names that are worked out from the tracks."""
    derived = (name for kind in KINDS if kind.is_derived for name in kind.names)
    return [*PreviousStep.names, *derived]


def _known_names(table: StepTable) -> list[str]:
    columns = [*table.steps, *table.shared]
    derivable = [
        name for name, tag in STEP_TAGS.items() if {"length": "sl_"}.get(tag, "ta_") in table.steps
    ]
    if "t1_" in table.shared:
        placed = table.crs and {"x1_", "y1_"} <= set(table.shared)
        derivable += [name for name in CLOCK_NAMES if placed or name not in SOLAR_NAMES]
    layers = [name for name in table.steps if f"{name}_start" in table.shared]
    ends = (f"{name}_end" for name in layers)
    return list(dict.fromkeys([*layers, *derivable, *columns, *_of_tracks(), *ends]))


def _differs_within_strata(table: StepTable, name: str) -> bool:
    """Gaps alone do not count: the rows that have them are left out."""
    if name not in table.steps:
        return False
    column = table.steps[name]
    return not column.hasnans or bool((column.groupby(table.stratum).nunique() > 1).any())
