"""Relative selection strength: how much likelier one step is than another from the same start."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_probability
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.fit.posterior.conditions import Conditions, Inputs, column_name, evaluate_columns
from bayes_issa.fit.posterior.field.results import InputsWithPlace, field_difference
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.subjects import Levels, Subject, joined, subjects

_ROWS_AT_ONCE = 200  # so that a whole table of steps times all draws is never held


def log_rss(
    posterior: Posterior,
    x1: Conditions,
    x2: Conditions | None,
    level: Levels,
    prob: float,
    inputs: Inputs | None = None,
) -> pd.DataFrame:
    """``(x(x1) - x(x2)) . beta``, summarised over the draws. See `Fit.log_rss`."""
    require_probability("prob", prob)
    kind, columns = InputsWithPlace if posterior.design.field else Inputs, posterior.design.columns
    inputs = inputs or kind(posterior.study)
    first, second, shared = _sides(inputs, x1, x2)
    differing = {name for name in first if (first[name] != second[name]).any()}
    _refuse_half_given(inputs, first, differing)
    # A column without any of those is the same on both sides, whatever its variables are.
    active = [i for i, column in enumerate(columns) if differing & set(inputs.used_by([column]))]
    needed = inputs.used_by(columns[index] for index in active)
    left_out = [name for name in needed if name not in first and name not in shared]
    traits = [name for name in left_out if inputs.variable(name).depends == "animal"]
    shared = shared.assign(**{n: inputs.typical(n) for n in left_out if n not in traits})

    sides = [pd.concat([side, shared], axis=1) for side in (first, second)]
    one, other = (
        evaluate_columns([columns[i] for i in active], inputs.values(side, traits), len(side))
        for side in sides
    )
    difference = np.zeros((*one.shape[:2], len(columns)))
    difference[..., active] = one - other
    compared = pd.concat([first.add_suffix("_x1"), second.add_suffix("_x2")], axis=1)
    extrapolated = inputs.beyond([side.filter(needed) for side in sides])

    tables = []
    for subject in subjects(posterior, level):
        held, fits = subject.with_traits(inputs, shared, traits)
        rows = pd.concat([compared, held.rename(columns=column_name)], axis=1)
        rows.insert(0, "level", subject.level)
        rows.insert(1, "id", subject.id)
        of_field, off_knots = field_difference(posterior, subject, first, second)
        table = rows.join(_summarised(posterior, subject, difference, of_field, prob))
        tables.append(table.assign(extrapolated=extrapolated | off_knots)[fits])
    return joined(tables)


def _sides(
    inputs: Inputs, x1: Conditions, x2: Conditions | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """What belongs to each of the two steps, and what they share."""
    first = inputs.read("x1", x1)
    of_step = [name for name in first if inputs.variable(name).depends not in STRATUM_TAGS]
    if not of_step:
        raise BayesIssaError(
            f"x1 gives {quoted(first) or 'nothing'}, but log-RSS compares two steps from one start "
            "at one time. Give something in which they can differ, such as a layer at the end."
        )
    second = inputs.read("x2", {n: inputs.typical(n) for n in of_step} if x2 is None else x2)
    rows = max(len(first), len(second))
    if {len(first), len(second)} - {1, rows}:
        raise BayesIssaError(
            f"x1 has {len(first)} conditions and x2 has {len(second)}. Give one of them a single "
            "condition, or both as many."
        )
    first, second = (
        side.iloc[np.arange(rows) % len(side)].reset_index(drop=True) for side in (first, second)
    )
    shared = pd.DataFrame(index=first.index)
    for name in dict.fromkeys([*first, *second]):
        given = [side[name] for side in (first, second) if name in side]
        if inputs.variable(name).depends not in STRATUM_TAGS:
            if len(given) == 1:
                raise BayesIssaError(
                    f"'{name}' is only in {'x1' if name in first else 'x2'}. Give it in both, "
                    "with the same value if the two steps do not differ in it."
                )
        elif (given[0] != given[-1]).any():
            raise BayesIssaError(
                f"'{name}' differs between x1 and x2, but all the steps that an animal chooses "
                "among share it, so that has no log-RSS. Give it only in x1, with a row for each "
                "value, to see how it changes the selection of something else."
            )
        else:
            shared[name] = given[0]
    return first[of_step], second[of_step], shared


def _refuse_half_given(inputs: Inputs, given: pd.DataFrame, differing: set[str]) -> None:
    """A table's own ``log_sl_`` may not be the log of its ``sl_``, and yet it cannot stay put."""
    for name in inputs.used_by(inputs.study.design.columns):
        tag = inputs.variable(name).depends
        moved = [other for other in differing if inputs.variable(other).depends == tag]
        if tag in ("length", "turn") and moved and name not in given:
            raise BayesIssaError(
                f"'{name}' must change with '{moved[0]}', but the table has its own column of it, "
                "made in a way that is not known. Give both."
            )


def _summarised(
    posterior: Posterior, subject: Subject, difference: Floats, of_field: Floats | None, prob: float
) -> pd.DataFrame:
    tables = []
    for start in range(0, difference.shape[1], _ROWS_AT_ONCE):
        part = difference[:, start : start + _ROWS_AT_ONCE]
        estimate = None if subject.estimate is None else subject.times(part, estimate=True)[0]
        counts = posterior.averaged(part.any(axis=0)) if subject.id is None else None
        added = 0 if of_field is None else of_field[:, start : start + _ROWS_AT_ONCE]
        tables.append(posterior.interval(subject.times(part) + added, prob, estimate, counts))
    return pd.concat(tables, ignore_index=True)
