"""Plots of what a result depends on: the formula, the priors and the number of controls."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayes_issa.checks import prior_scaling
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    Names,
    Style,
    add_legend,
    chosen,
    panel_plot,
    require_result,
    set_rows,
    set_title,
    zero_line,
)
from bayes_issa.report.style import BLUE, GREY, PALE, VERMILION, literal

_LEVELS = {
    "population": "population",
    "animal": "each animal",
    "sd": "sd between animals",
    "group_sd": "sd between groups",
    "correlation": "correlation between animals' slopes",
    "group_correlation": "correlation between groups' slopes",
}


def compare(result: pd.DataFrame, /) -> Figure:
    """Plot how far each fit falls short of the best in predicting a step that was left out.

    Parameters
    ----------
    result
        Of ``bi.compare``.

    Examples
    --------
    >>> simpler = bi.Model(strata, "elev").fit(seed=1)
    >>> figure = bi.plot.compare(bi.compare({"full": fit, "simpler": simpler}))
    """
    require_result(result, "compare", ["elpd_diff", "dse", "dse_animal"])
    table, places = result.reset_index(), np.arange(len(result))
    figure, (axes,) = panel_plot(table, 1, 1.2 + 0.4 * len(table))
    gap, animals = table["elpd_diff"], result.attrs.get("animals", np.inf)
    if table["dse_animal"].notna().any():
        reach = stats.t.ppf(0.975, animals - 1) * table["dse_animal"]
        axes.hlines(places, gap - reach, gap + reach, BLUE, lw=1.2, label="for other animals")
    reach = stats.norm.ppf(0.975) * table["dse"]
    axes.hlines(places, gap - reach, gap + reach, BLUE, lw=6, alpha=0.4, label="for these animals")
    axes.plot(gap, places, "D", color=VERMILION, ms=5.5)
    zero_line(axes, vertical=True)
    set_rows(axes, [literal(name, 24) for name in result.index], shown=True)
    axes.set(xlabel="elpd, less that of the best fit", ylim=(len(table) - 0.5, -0.5))
    add_legend(figure, "95% intervals. A fit whose interval reaches 0 may predict as well.")
    return figure


def prior_sensitivity(result: pd.DataFrame | Fit, /) -> Figure:
    """Plot how far each estimate follows its priors, and how far the data.

    Parameters
    ----------
    result
        Of ``bi.prior_sensitivity``, or a fit to run that on.

    Examples
    --------
    >>> figure = bi.plot.prior_sensitivity(fit)
    """
    table = prior_scaling.prior_sensitivity(result) if isinstance(result, Fit) else result
    require_result(table, "prior_sensitivity", ["prior", "likelihood"])
    table = table[table["level"].isin(list(_LEVELS))]
    levels = table.groupby("level", sort=False)
    figure, panels = panel_plot(table, len(levels), 0.9 + 0.22 * levels["term"].nunique().max(), 2)
    for axes, (level, rows) in zip(panels, levels, strict=True):
        places, terms = pd.factorize(rows["term"])
        axes.plot(rows["likelihood"], places, "o", color=BLUE, mfc="none", label="to the data")
        axes.plot(rows["prior"], places, "D", color=VERMILION, ms=4.5, label="to the priors")
        limit: Style = {"color": GREY, "linewidth": 0.8, "linestyle": "--"}
        axes.axvline(prior_scaling.limit_of(str(level)), label="limit for the priors", **limit)
        set_rows(axes, [literal(term, 28) for term in terms], shown=True)
        axes.set(xlabel="sensitivity", ylim=(len(terms) - 0.5, -0.5))
        axes.set_xlim(left=-0.02 * axes.get_xlim()[1])
        set_title(axes, _LEVELS[str(level)])
    add_legend(figure, "An estimate depends on the priors if its diamond lies beyond the line.")
    return figure


def control_sensitivity(result: pd.DataFrame, /, terms: Names = None) -> Figure:
    """Plot how far each coefficient drifts with fewer controls, beside the noise that they add.

    Parameters
    ----------
    result
        Of ``bi.control_sensitivity``.
    terms
        Their labels. The default is all.

    Examples
    --------
    >>> figure = bi.plot.control_sensitivity(bi.control_sensitivity(fit, seed=1))
    """
    require_result(result, "control_sensitivity", ["controls", "shift", "error"])
    terms = chosen("terms", terms, result["term"])
    table = result[result["term"].isin(terms)].sort_values("controls", kind="stable")
    figure, panels = panel_plot(table, len(terms), 2.1)
    for axes, term in zip(panels, terms, strict=True):
        rows = table[table["term"] == term]
        population, animals = (rows[rows["level"] == n] for n in ("population", "animal"))
        noise = (population if len(population) else animals).groupby("controls")["error"].median()
        band: Style = {"color": PALE, "linewidth": 0, "label": "sd over fresh controls"}
        axes.fill_between(noise.index, -noise, noise, **band)
        for _, own in animals.groupby("id"):
            axes.plot(own["controls"], own["shift"], color=BLUE, lw=0.7, alpha=0.5, label="animal")
        if len(population):
            line: Style = {"color": VERMILION, "linewidth": 2, "ms": 4.5, "label": "population"}
            axes.plot(population["controls"], population["shift"], "D-", **line)
        zero_line(axes)
        axes.set_xticks(noise.index, [f"{count:g}" for count in noise.index])
        axes.set(xlabel="controls a step", ylabel="shift (estimate's sds)")
        set_title(axes, term, 36)
    add_legend(figure, "Lines average all the refits of one size, so a slope is drift, not noise.")
    return figure
