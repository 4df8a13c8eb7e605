"""Strata that hold each variable of a design as a column, and so need no raster again."""

from dataclasses import replace

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.grouping import group_labels


def with_covariate_columns(design: Design, strata: StepTable) -> StepTable:
    """Add the columns. Any part of the result has the same values, an availability too."""
    shared, steps = {}, {}
    for variable in design.variables:
        if variable.depends != "length" and not strata.has(variable.name):
            values = variable.values(strata)
            column = values.to_categorical() if isinstance(values, Classes) else values
            if variable.depends in STRATUM_TAGS:
                shared[variable.name] = column[strata.first_rows]
            else:
                steps[variable.name] = column
    for tier in design.grouping.groups if design.grouping else ():
        shared[tier.label_column] = group_labels(strata, tier.columns).array
    return replace(
        strata, shared=strata.shared.assign(**shared), steps=strata.steps.assign(**steps)
    )


def covariate_values(design: Design, strata: StepTable) -> dict[str, Floats | Classes]:
    """Each variable on every row."""
    return {variable.name: variable.values(strata) for variable in design.variables}
