"""A second level of random slopes: groups that hold animals, or that divide each animal's steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes
from bayes_issa.model.design.design import Grouping
from bayes_issa.model.design.formula import Bar

# Where fitted strata keep the name of each one's group.
LABEL_COLUMN = "slope_group_"


def find_grouping(
    bars: Sequence[Bar], strata: StepTable
) -> tuple[Grouping | None, list[Bar], StepTable]:
    """Give the second level, the bars that belong to it, and strata in the order of its groups."""
    others = [bar for bar in bars if bar.group != ("id",)]
    for name in dict.fromkeys(name for bar in others for name in bar.group):
        missing = _column(strata, name).isna().to_numpy()
        strata = strata.without(np.repeat(missing, strata.sizes), f"'{name}' is missing")
    index = {bar: pd.factorize(group_labels(strata, bar.group))[0] for bar in others}
    grouped = [bar for bar in others if not np.array_equal(index[bar], strata.animal)]
    if not others:
        return None, [], strata
    if not grouped:
        raise BayesIssaError(
            f"In '{others[0].text}', each group is just one whole animal, so the two levels cannot "
            "be told apart. Group by id alone."
        )
    first, group = grouped[0], index[grouped[0]]
    for bar in (bar for bar in grouped if not np.array_equal(index[bar], group)):
        raise BayesIssaError(
            f"'{first.text}' and '{bar.text}' group the strata in different ways, but a model can "
            "have only one level besides the animal. Make one of them a fixed effect."
        )
    within = _nested(group, strata.animal)
    if not (within or _nested(strata.animal, group)):
        name = ":".join(first.group)
        raise BayesIssaError(
            f"In '{first.text}', some animals are in several groups and some groups have several "
            f"animals, but levels must be nested. For each animal's own {name}, write id/{name}."
        )
    if not group.any():
        raise BayesIssaError(f"In '{first.text}', all animals are in one group. Remove that term.")
    ordered = take_strata(strata, np.argsort(group, kind="stable")) if within else strata
    return Grouping(first.group, within), grouped, ordered


def _nested(inner: Ints, outer: Ints) -> bool:
    return bool((pd.Series(outer).groupby(inner).nunique() == 1).all())


def group_labels(strata: StepTable, columns: Sequence[str]) -> pd.Series:
    """Name each stratum's group."""
    labels, *rest = (_column(strata, name) for name in columns)
    return labels.str.cat(rest, sep=":") if rest else labels


def _column(strata: StepTable, name: str) -> pd.Series:
    """A name's value on each stratum, as text."""
    if name == "id":
        return strata.shared["id"].astype("str")
    if name == "year" and name not in strata.shared and strata.time is not None:
        return _as_text(strata.time.dt.year.to_numpy(float, na_value=np.nan))
    variable = find_covariate(strata, name, "A group of random slopes")
    if variable.depends not in STRATUM_TAGS:
        raise BayesIssaError(
            f"Slopes cannot be grouped by {quoted([name])}, which differs among the steps of a "
            "stratum. Use an interaction."
        )
    values = variable.values(strata)
    if isinstance(values, Classes):
        codes = pd.Series(values.codes[strata.first_rows])
        return codes.map(dict(enumerate(values.levels))).astype("str")
    return _as_text(values[strata.first_rows])


def _as_text(numbers: Floats) -> pd.Series:
    return pd.Series(numbers).map("{:.15g}".format, na_action="ignore").astype("str")


def take_strata(strata: StepTable, order: Ints) -> StepTable:
    """The strata at these positions, which must keep each animal's together. Nothing is counted."""
    if np.array_equal(order, np.arange(len(strata))):
        return strata
    return replace(
        strata,
        shared=strata.shared.iloc[order].reset_index(drop=True),
        steps=strata.steps.iloc[strata.rows_of(order)].reset_index(drop=True),
        sizes=strata.sizes[order],
    )
