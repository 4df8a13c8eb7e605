"""The terms by which steps that last longer than the interval may differ from the others.

Over several intervals an animal turns, goes and selects otherwise than over one. So each column has
a twin, times the log duration, which is 0 at the interval and leaves the column its meaning there.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Values
from bayes_issa.model.design.columns import Column, Factor
from bayes_issa.model.design.design import Design
from bayes_issa.movement.durations import DURATION_NAMES, LOG_DURATION, LOG_PREVIOUS

FEWEST_AT_INTERVAL = 20
# Of the log duration's sum of squares, which is that of about ten steps of twice the interval.
_LEAST_CONTRAST = 5.0


def duration_twins(columns: Sequence[Column], values: Values, strata: StepTable) -> list[Column]:
    """Those that the formula lacks and the strata can estimate. All animals share them."""
    if not strata.has_durations:
        return []
    logs = {name: strata.shared[name].fillna(0).to_numpy(float) for name in DURATION_NAMES}
    regular = int((logs[LOG_DURATION] == 0).sum())
    if regular < min(FEWEST_AT_INTERVAL, len(strata) / 2):
        raise BayesIssaError(
            f"Only {regular} of {len(strata):,} steps last the interval, at which all results are "
            "given. Make the steps with a longer interval=."
        )
    twins: list[Column] = []
    for column, name in _wanted(columns):
        factors = (*column.factors, Factor(("variable", name), frozenset({"time"})))
        twin = Column(f"{column.label}:{name}", factors, (0.0,) * len(factors), varies=False)
        if _key(twin) not in map(_key, [*columns, *twins]):
            earlier = [logs[LOG_DURATION]] * (name == LOG_PREVIOUS)
            twins += [twin] * _can_estimate(column.evaluate(values), logs[name], earlier, strata)
    return twins


def is_zero_at_interval(column: Column) -> bool:
    """Whether it is a twin, or the formula's own like one."""
    return any(factor.name in DURATION_NAMES for factor in column.factors)


def without_twins(design: Design) -> tuple[Design, list[int]]:
    """The design of steps that all last the interval, and the columns that are left."""
    kept = [
        k
        for k, c in enumerate(design.columns)
        if not design.at_interval or not is_zero_at_interval(c)
    ]
    columns = tuple(design.columns[k] for k in kept)
    names = {name for column in columns for factor in column.factors for name in factor.variables}
    variables = tuple(
        v for v in design.variables if v.name in names or v.name not in design.at_interval
    )
    uncentre = tuple(tuple(design.uncentre[row][k] for k in kept) for row in kept)
    return replace(design, columns=columns, variables=variables, uncentre=uncentre), kept


def _wanted(columns: Sequence[Column]) -> Iterator[tuple[Column, str]]:
    """A turn is measured from the step before, so that one's duration matters too."""
    plain = [c for c in columns if not c.smooth and not _key(c)[1]]
    yield from ((column, LOG_DURATION) for column in plain)
    for column in plain:
        if (
            "previous" in column.depends
        ):  # a longer step before is longer without any change of pace
            rest = Counter(f for f in column.factors if "previous" not in f.depends)
            yield from ((c, LOG_PREVIOUS) for c in plain if Counter(c.factors) == rest)
        if column.depends & {"turn", "previous"}:
            yield column, LOG_PREVIOUS


def _key(column: Column) -> tuple[Counter[Factor], set[str]]:
    """The other factors, and the durations that it has in any form."""
    timed = {name for f in column.factors for name in f.variables if name in DURATION_NAMES}
    return Counter(f for f in column.factors if not timed.intersection(f.variables)), timed


def _can_estimate(x: Floats, logs: Floats, earlier: list[Floats], strata: StepTable) -> bool:
    """Whether the strata in which `x` varies differ enough in `logs`, and bound its slope."""
    first = strata.first_rows
    low, high = np.minimum.reduceat(x, first), np.maximum.reduceat(x, first)
    varies = low < high
    known = np.column_stack([np.ones(len(logs)), *earlier])[varies]
    left = logs[varies] - known @ np.linalg.lstsq(known, logs[varies])[0]
    long = varies & (logs > 0)
    is_bounded = (x[first] > low)[long].any() and (x[first] < high)[long].any()
    return bool(left @ left >= _LEAST_CONTRAST and is_bounded)
