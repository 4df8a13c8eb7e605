"""The terms by which steps that last longer than the interval may differ from the others.

Over several intervals an animal turns, goes and selects otherwise than over one. So each column has
a twin, times the log duration, which is 0 at the interval and leaves the column its meaning there.

Steps tell the kernel's main terms so exactly that no such curve, shared by all, is close enough: a
collar may skip fixes while its animal rests. So those also jump beyond the interval, by animal.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.operands import read_factor
from bayes_issa.expressions.values import Values
from bayes_issa.model.design.columns import Column, Factor
from bayes_issa.model.design.design import Design
from bayes_issa.movement.durations import DURATION_NAMES, LOG_DURATION, LOG_PREVIOUS
from bayes_issa.movement.kernel import Kernel

FEWEST_AT_INTERVAL = 20
_JUMP = f"I({LOG_DURATION} > 0)"
# Of the log duration's sum of squares, which is that of about ten steps of twice the interval.
_LEAST_CONTRAST = 5.0
_FEWEST_FOR_SPREAD = 3


def duration_twins(
    columns: Sequence[Column], kernel: Kernel | None, values: Values, strata: StepTable
) -> list[Column]:
    """Those that the strata can estimate, unless the formula has its own in any form."""
    if not strata.has_durations:
        return []
    logs = {name: strata.shared[name].fillna(0).to_numpy(float) for name in DURATION_NAMES}
    is_long = logs[LOG_DURATION] > 0
    if (regular := int((~is_long).sum())) < min(FEWEST_AT_INTERVAL, len(strata) / 2):
        raise BayesIssaError(
            f"Only {regular} of {len(strata):,} steps last the interval, at which all results are "
            "given. Make the steps with a longer interval=."
        )
    # Only animals with steps of both kinds can tell a spread of jumps from one of their slopes.
    fewer = np.minimum(*(np.bincount(strata.animal, kind) for kind in (is_long, ~is_long)))
    jumps_vary = bool((fewer >= FEWEST_AT_INTERVAL).sum() >= _FEWEST_FOR_SPREAD)
    twins, written = [], list(map(_key, columns))
    for column, labels in _wanted(columns, kernel):
        x, first = column.evaluate(values), strata.first_rows
        sides = np.array([end.reduceat(x, first) != x[first] for end in (np.minimum, np.maximum)])
        # An interaction with a herd or a season can borrow the twin of its main term.
        main = Counter(f for f in column.factors if not f.depends <= STRATUM_TAGS)
        borrows = main.total() < len(column.factors) and (main, set()) in written
        told = is_long[sides.any(axis=0)]
        if len(told) >= FEWEST_AT_INTERVAL and told.all() and not borrows:
            raise BayesIssaError(
                f"'{column.label}' varies only in steps that last longer than the interval, at "
                "which all results are given. Remove it, or fit each schedule without longest=."
            )
        known: list[Floats] = [np.ones(len(strata))]
        for label in labels:
            factor = Factor(read_factor(label).expression, frozenset({"time"}))
            factors, varies = (*column.factors, factor), jumps_vary and label == _JUMP
            twin = Column(f"{column.label}:{label}", factors, (0.0,) * len(factors), varies=varies)
            times = is_long * np.log(2) if label == _JUMP else logs[label]
            if _key(twin) in written:
                known.append(times)
            elif _can_estimate(sides, times, known):
                known.append(times)
                twins.append(twin)
    return twins


def is_zero_at_interval(column: Column, design: Design) -> bool:
    """Whether it is a twin, or the formula's own like one."""
    held = {name: np.array(value) for name, value in design.at_interval.items()}
    timed = (f for f in column.factors if held.keys() >= set(f.variables))
    return bool(held) and any(factor.evaluate(held) == 0 for factor in timed)


def without_twins(design: Design) -> tuple[Design, list[int]]:
    """The design of steps that all last the interval, and the columns that are left."""
    kept = [k for k, c in enumerate(design.columns) if not is_zero_at_interval(c, design)]
    if len(kept) == len(design.columns):
        return design, kept
    columns = tuple(design.columns[k] for k in kept)
    names = {name for column in columns for factor in column.factors for name in factor.variables}
    unused = design.at_interval.keys() - names
    variables = tuple(variable for variable in design.variables if variable.name not in unused)
    uncentre = tuple(tuple(design.uncentre[row][k] for k in kept) for row in kept)
    return replace(design, columns=columns, variables=variables, uncentre=uncentre), kept


def _wanted(columns: Sequence[Column], kernel: Kernel | None) -> Iterator[tuple[Column, list[str]]]:
    """Each column, and what it is to be multiplied by."""
    plain = [column for column in columns if not column.smooth and not _key(column)[1]]
    # A turn is measured from the step before. And if that lasted longer, it is longer at one pace.
    following = [
        Counter(factor for factor in column.factors if "previous" not in factor.depends)
        for column in plain
        if "previous" in column.depends
    ]
    for column in plain:
        jumps = bool(kernel and column.name in kernel.main_terms)
        follows = bool(column.depends & {"turn", "previous"}) or _key(column)[0] in following
        yield column, [*[_JUMP] * jumps, LOG_DURATION, *[LOG_PREVIOUS] * follows]


def _key(column: Column) -> tuple[Counter[Factor], set[str]]:
    """The other factors, and the durations that it has in any form."""
    timed = {name for f in column.factors for name in f.variables if name in DURATION_NAMES}
    return Counter(f for f in column.factors if not timed.intersection(f.variables)), timed


def _can_estimate(sides: Bools, times: Floats, known: list[Floats]) -> bool:
    """Whether, where a column varies, `times` differs enough from the `known` and bounds its slope.

    ``sides[2, stratum]`` says whether a control lies below the used step, and whether one is above.
    """
    varies = sides.any(axis=0)
    others = np.column_stack(known)[varies]
    left = times[varies] - others @ np.linalg.lstsq(others, times[varies])[0]
    return bool(left @ left >= _LEAST_CONTRAST and sides[:, times > 0].any(axis=1).all())
