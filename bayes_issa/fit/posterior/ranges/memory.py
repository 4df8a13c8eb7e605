"""Memory in paths and maps.

A home range and a memory explain some of the same returns. So a walk from a start has its memory,
and only that share of the range's pull which is left over. In the long run a memory drifts
anywhere, so there the whole range stands for it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_issa.data.covariates.kinds.memory import MOST_STOOD_FOR, Memory
from bayes_issa.data.covariates.kinds.plane import SAME_TIME, all_fixes
from bayes_issa.expressions.tree import Expression, rewrite, variable_names
from bayes_issa.fit.posterior.study import Study
from bayes_issa.model.design.columns import Factor
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.scene.range_weight import Past


def memories(design: Design) -> list[Memory]:
    """Its variables of memory."""
    return [variable for variable in design.variables if isinstance(variable, Memory)]


def remembered_steps(design: Design) -> int:
    """How far back its memory reaches."""
    return max((len(variable.marks(design.interval)) for variable in memories(design)), default=0)


def on_usual_ground(design: Design, study: Study) -> Design:
    """The design in which all ground is as familiar as the used steps' was on average."""
    strata = study.require_strata("A home range")
    means = {v.name: np.mean(np.asarray(v.values(strata))[strata.used]) for v in memories(design)}
    return _held(design, means)


def on_new_ground(design: Design) -> Design:
    """The design of an animal that never comes back."""
    return _held(design, {variable.name: variable.on_new_ground for variable in memories(design)})


def past_of(study: Study, animal: str, time: object) -> Past:
    """What a tracked animal remembered at its step nearest to a time, as far as is known."""
    design = study.design
    if not (names := design.needing("past")) or study.strata is None:
        return Past(np.zeros((0, 2)), None)
    own = study.steps[study.steps["id"] == animal]
    assert design.interval is not None
    now = own["t1_"].iloc[(own["t1_"] - pd.Timestamp(time)).abs().argmin()]
    fixes = all_fixes(study.strata, names[0])
    fixes = fixes[(fixes["id"] == animal) & (fixes["t_"] <= now)]
    times = ((fixes["t_"] - now) / design.interval).to_numpy()
    # As in the fit, a fix also stands for those that were missed before it.
    wanted = -np.arange(1, remembered_steps(design)) - SAME_TIME
    found = np.searchsorted(times, wanted)
    is_near = times[found] - wanted < MOST_STOOD_FOR
    places = fixes[["x_", "y_"]].to_numpy(float)[found]
    return Past(np.where(is_near[:, None], places, np.nan), study.crs)


def _held(design: Design, values: Mapping[str, float]) -> Design:
    """The same columns, with these variables as constants."""
    if not values:
        return design
    constants: dict[Expression, Expression] = {
        ("variable", name): ("constant", float(value)) for name, value in values.items()
    }
    left = {v.name: v for v in design.variables if v.name not in values}

    def held(factor: Factor) -> Factor:
        tree = rewrite(factor.expression, lambda part: constants.get(part, part))
        return Factor(tree, frozenset(left[name].depends for name in variable_names(tree)))

    columns = (replace(c, factors=tuple(map(held, c.factors))) for c in design.columns)
    return replace(design, columns=tuple(columns), variables=tuple(left.values()))
