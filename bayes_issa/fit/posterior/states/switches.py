"""The chances of switching between states, and the bouts that follow from them."""

import numpy as np
import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted, require_probability
from bayes_issa.fit.posterior.conditions import Conditions, Inputs, column_name, evaluate_columns
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.states.budgets import Chances, by_state, observed_switches, stacked
from bayes_issa.fit.posterior.states.views import ByState
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.subjects import Levels, subjects
from bayes_issa.model.design.states import States
from bayes_issa.model.likelihood.states.chain import long_run_shares


def transitions(
    posterior: Posterior, at: Conditions | None, level: Levels, prob: float
) -> pd.DataFrame:
    """See `Fit.transitions`."""
    require_probability("prob", prob)
    rows, draws, centre = switch_chances(posterior, at, level, "transitions()")
    entered = range(centre.shape[-1])
    tables = [by_state(posterior, rows, draws[..., new], centre[..., new], prob) for new in entered]
    return _joined(dict(enumerate(tables, 1)), "to")


def bouts(posterior: Posterior, at: Conditions | None, level: Levels, prob: float) -> pd.DataFrame:
    """See `Fit.bouts`."""
    require_probability("prob", prob)
    rows, draws, centre = switch_chances(posterior, at, level, "bouts()")
    # The mean of 1 / chance would be ruled by a few draws, so it is taken at the mean chance.
    matrices = np.concatenate([centre[None], draws])
    found = {"steps": 1 / (1 - np.diagonal(matrices, axis1=-2, axis2=-1)).clip(1e-9)}
    if (interval := posterior.design.interval) is not None:
        found["hours"] = found["steps"] * (interval / pd.Timedelta(hours=1))
    if "extrapolated" in rows:  # the model's own chances, and not a count
        found["long_run_share"] = long_run_shares(matrices)
    tables = {name: by_state(posterior, rows, own[1:], own[0], prob) for name, own in found.items()}
    return _joined(tables, "parameter").drop(columns="sd")


def switch_chances(
    posterior: Posterior, at: Conditions | None, level: Levels, purpose: str
) -> Chances:
    """``[draw, row, from, to]`` under some conditions or, without any, over the fitted steps."""
    fit = ByState.of(posterior, purpose)
    layout, inputs = fit.layout, Inputs(posterior.study)
    columns = layout.switches.columns
    if at is None and layout.switches.variables:
        return observed_switches(posterior, level, f"{purpose} without at=")
    table, traits = switch_conditions(posterior.study, {} if at is None else at)
    own = evaluate_columns(columns, inputs.values(table, traits), len(table))
    matrices = np.zeros((len(layout.pairs), *own.shape[:2], len(layout.design.columns)))
    for matrix, places in zip(matrices, layout.switch_terms, strict=True):
        matrix[..., places] = own
    extrapolated, parts = inputs.beyond([table]), []
    for subject in subjects(fit.stack, level):
        held, fits = subject.with_traits(inputs, table, traits)
        rows = held.rename(columns=column_name).assign(extrapolated=extrapolated)
        rows.insert(0, "level", subject.level)
        rows.insert(1, "id", pd.array([subject.id] * len(rows), dtype="str"))
        draws, best = (
            layout.matrices(np.stack([subject.times(m, estimate=own) for m in matrices], axis=-1))
            for own in (False, subject.estimate is not None)
        )
        parts.append(Chances(rows[fits], draws[:, fits], best[:, fits].mean(axis=0)))
    if not len((found := stacked(parts)).rows):
        raise BayesIssaError("No animal of this level has the traits that were given.")
    return found


def switch_conditions(study: Study, at: Conditions) -> tuple[pd.DataFrame, list[str]]:
    """The conditions with all that was left out, but for traits, which are listed."""
    inputs = Inputs(study)
    table, needed = inputs.read("at", at), inputs.used_by(States(study.design).switches.columns)
    if idle := [name for name in table if name not in needed]:
        raise BayesIssaError(
            f"at gives {quoted(idle)}, but the switches depend on {quoted(needed) or 'nothing'}. "
            "Leave it out, or fit the model with it in transitions=."
        )
    return inputs.completed(table, needed)


def _joined(tables: dict[int, pd.DataFrame] | dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    """Row by row, with the tables' keys in a column beside the state."""
    for key, own in tables.items():
        own.insert(3, name, key)
    table = pd.concat(tables.values()).sort_index(kind="stable").reset_index(drop=True)
    return table[sorted(table, key=lambda column: column == "extrapolated")]
