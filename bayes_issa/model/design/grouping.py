"""Further levels of random slopes: groups that hold animals, divide them, or cut across them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes
from bayes_issa.model.design.design import LABEL_COLUMN, Grouping, Tier
from bayes_issa.model.design.formula import Bar


def find_grouping(
    bars: Sequence[Bar], strata: StepTable
) -> tuple[Grouping | None, dict[Bar, str], StepTable]:
    """Give the tiers, that of each bar which is not the animals', and strata in order of units."""
    if not (others := [bar for bar in bars if bar.group != ("id",)]):
        return None, {}, strata
    for name in dict.fromkeys(name for bar in others for name in bar.group):
        missing = _column(strata, name).isna().to_numpy()
        strata = strata.without(np.repeat(missing, strata.sizes), f"'{name}' is missing")
    index: dict[tuple[str, ...], Ints] = {("id",): strata.animal}
    tier_of = {}
    for bar in others:
        own = pd.factorize(group_labels(strata, bar.group))[0]
        if not own.any() and strata.animal.any():
            raise BayesIssaError(
                f"In '{bar.text}', all animals are in one group of '{':'.join(bar.group)}'. "
                "Remove that level."
            )
        same = next((key for key in index if np.array_equal(index[key], own)), bar.group)
        # herd:id is the animal by another name, but a year that is a herd would be lost in silence.
        if not (set(same) <= set(bar.group) or set(bar.group) <= set(same)):
            _refuse_alike(bar, same)
        index[same] = own
        if same != ("id",):
            tier_of[bar] = ":".join(same)
    if not tier_of:
        _refuse_alike(others[0], ("id",))

    order, tiers = sorted(index, key=lambda key: index[key].max()), []
    for key in order:
        above = (":".join(o) for o in order if o != key and _nested(index[key], index[o]))
        number = list(index).index(key)
        column = f"{LABEL_COLUMN}{number}" if number > 1 else LABEL_COLUMN if number else "id"
        tiers.append(Tier(key, tuple(above), column))
    unit = pd.MultiIndex.from_arrays(list(index.values())).factorize()[0]
    return Grouping(tuple(tiers)), tier_of, take_strata(strata, np.argsort(unit, kind="stable"))


def _refuse_alike(bar: Bar, other: tuple[str, ...]) -> NoReturn:
    one = "whole animal" if other == ("id",) else f"group of '{':'.join(other)}'"
    raise BayesIssaError(
        f"In '{bar.text}', each group is just one {one}, so the two levels cannot be told apart. "
        f"Group by {':'.join(other)} alone."
    )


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
        # As level= reads them. A blank cell is no group.
        names = {code: own.strip() for code, own in enumerate(values.levels) if own.strip()}
        return codes.map(names).astype("str")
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
