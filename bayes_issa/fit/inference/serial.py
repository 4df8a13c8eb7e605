"""Allow for steps that repeat each other, if they clearly do."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.strata.order import time_order
from bayes_issa.fit.samplers.approximation import Approximation, approximate
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.adjustment import RIDGE, Adjustment, score_ratio
from bayes_issa.model.likelihood.blocks import Blocks

SERIAL = ("auto", "numbered", "ignore")
# Intervals that are too narrow by this factor still cover 92.5% of the time.
_WORTH_IT = 1.1


def serial_order(serial: str, strata: StepTable) -> Ints | None:
    """The order in which to look for dependence. A table's numbers need not be that of time."""
    if serial == "numbered":
        return time_order(strata, "serial='numbered'")[0]
    return strata.track_order if serial == "auto" else None


def clear_ratio(beta: Floats, blocks: Blocks, order: Ints | None, animal: Ints) -> Floats | None:
    """The `score_ratio`, if it is worth allowing for."""
    ratio = None if order is None else score_ratio(beta, blocks, order, animal)
    return None if ratio is None or np.linalg.eigvalsh(ratio).max() < _WORTH_IT**2 else ratio


def allowing_for_dependence(
    problem: Problem, approximation: Approximation, order: Ints
) -> tuple[Problem, Approximation]:
    """The problem with its `Adjustment`, or both as they came if none is needed."""
    plain, blocks = (problem, approximation), problem.blocks
    beta = problem.link(approximation.theta)
    if (ratio := clear_ratio(beta, blocks, order, problem.hierarchy.animals.of_unit)) is None:
        return plain
    # The plain mode follows each animal's noise too far, so it is only the first anchor.
    for _ in range(2):
        anchor = problem.link(approximation.theta)
        problem = replace(problem, adjustment=Adjustment.at(anchor, blocks, ratio))
        approximation = approximate(problem, approximation)
    return problem, approximation


def serial_group(problem: Problem, adjustment: Adjustment) -> xr.Dataset:
    """What a fit keeps of an adjustment. The ``widening`` is of the units' own estimates."""
    information = conditional.information_on_all_cores(adjustment.anchor, problem.blocks)
    covariance = np.linalg.inv(information + RIDGE * np.eye(problem.blocks.terms))

    def variances(sums: Floats) -> Floats:
        return np.vecdot(sums @ covariance, sums)

    to_user = problem.design.to_user
    squares = variances(to_user @ np.linalg.inv(adjustment.stretch)) / variances(to_user)
    dims = "unit", "column", "other_column"
    parts = {name: (dims[: part.ndim], part) for name, part in vars(adjustment).items()}
    widening = "term", np.sqrt(squares.mean(axis=0))
    return xr.Dataset(parts | {"widening": widening}, {"term": problem.design.labels})
