"""What the used steps had, against what their controls had."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.strata.strata import Strata
from bayes_issa.expressions.values import Classes
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.conditions import Inputs
from bayes_issa.report.covariates import selection_inputs, usual_range
from bayes_issa.report.plots.canvas import Names, add_legend, chosen, panel_plot, set_classes
from bayes_issa.report.style import PALE, VERMILION, axis_label, literal

_BINS = 30
_FEW = 8  # numbers with no more values than this are shown as classes


def used_available(
    source: Fit | Strata, variables: Names = None, *, animals: Names = None
) -> Figure:
    """Plot the covariates of used steps against those of their controls.

    Each stratum's controls together count as much as its used step.

    Parameters
    ----------
    source
        A fit, or strata.
    variables
        Names as in a formula. The default is a fit's covariates, or the layers of strata.
    animals
        Ids. The default is all.
    """
    if isinstance(source, Fit):
        study = posterior_of(source, "This plot").study
        strata, inputs = study.require_strata("This plot"), Inputs(study)
        known = {name: inputs.variable(name) for name in selection_inputs(inputs)}
    elif isinstance(source, Strata):
        strata = source.table
        known = {name: find_covariate(strata, name) for name in strata.landscape}
    else:
        raise BayesIssaError(f"This plot needs a fit or strata, not a {type(source).__name__}.")
    names = list(known) if variables is None else np.atleast_1d(np.array(variables)).tolist()
    if not names:
        raise BayesIssaError("There is no layer to plot. Name the columns, as in variables='elev'.")
    found = {name: known.get(name) or find_covariate(strata, name, "The plot") for name in names}
    included = strata.shared["id"].isin(chosen("animals", animals, strata.animals)).to_numpy()
    tables = {name: _shares(strata, variable, included) for name, variable in found.items()}
    whole = pd.concat(table.assign(variable=name) for name, table in tables.items())
    whole = whole.reindex(columns=["variable", "label", "left", "right", "used", "available"])
    figure, panels = panel_plot(whole, len(tables))
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        _draw(axes, table)
        unit = found[name].value_unit
        axes.set_xlabel(literal(name) if "label" in table else axis_label(name, unit))
    add_legend(
        figure, "Controls lie within a step of the track, so even strong selection shows little."
    )
    return figure


def _shares(strata: StepTable, variable: Covariate, included: np.ndarray) -> pd.DataFrame:
    found = variable.values(strata)
    values = found.codes if isinstance(found, Classes) else found
    counted, used, stratum = (
        included[strata.stratum] & np.isfinite(values),
        strata.used,
        strata.stratum,
    )
    if not (counted & used).any() or not (counted & ~used).any():
        raise BayesIssaError(f"'{variable.name}' has no value on these steps. Leave it out.")
    controls = np.bincount(stratum[counted & ~used], minlength=len(strata))
    weights = {"used": used[counted], "available": (~used / controls.clip(1)[stratum])[counted]}
    values, distinct = values[counted], np.sort(pd.unique(values[counted]))
    if isinstance(found, Classes) or len(distinct) <= _FEW:
        labels = [
            found.levels[int(v)] if isinstance(found, Classes) else f"{v:g}" for v in distinct
        ]
        table, edges = pd.DataFrame({"label": labels}), np.r_[distinct, np.inf]
    else:
        low, high = usual_range(values)
        edges = np.linspace(low, high, _BINS + 1)
        if (distinct == distinct.round()).all():  # or some bins would hold more values than others
            step = np.ceil((high - low + 1) / _BINS)
            edges = np.arange(np.floor(low) - 0.5, high + step, step)
        table = pd.DataFrame({"left": edges[:-1], "right": edges[1:]})
    shares = {n: np.histogram(values, edges, weights=w / w.sum())[0] for n, w in weights.items()}
    return table.assign(**shares)


def _draw(axes: Axes, table: pd.DataFrame) -> None:
    used, available = 100 * table["used"], 100 * table["available"]
    if "label" in table:
        places = np.arange(len(table))
        axes.bar(places - 0.19, available, 0.38, color=PALE, label="available")
        axes.bar(places + 0.19, used, 0.38, color=VERMILION, label="used")
        set_classes(axes, list(table["label"]))
    else:
        edges = [*table["left"], table["right"].iloc[-1]]
        axes.stairs(available, edges, fill=True, color=PALE, label="available")
        axes.stairs(used, edges, color=VERMILION, linewidth=1.8, label="used")
    axes.set_ylabel("share of steps (%)")
