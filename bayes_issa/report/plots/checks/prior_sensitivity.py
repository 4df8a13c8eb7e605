"""The plot of how far estimates follow the priors."""

import pandas as pd
from matplotlib.figure import Figure

from bayes_issa.checks import prior_sensitivity as check
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    Style,
    add_legend,
    panel_plot,
    require_result,
    set_rows,
    set_title,
)
from bayes_issa.report.style import BLUE, GREY, VERMILION, literal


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
    table = check.prior_sensitivity(result) if isinstance(result, Fit) else result
    require_result(table, "prior_sensitivity", ["prior", "likelihood"])
    table = table[table["level"].map(check.subject_of) != ""]
    levels = table.groupby("level", sort=False)
    figure, panels = panel_plot(table, len(levels), 0.9 + 0.22 * levels["term"].nunique().max(), 2)
    for axes, (level, rows) in zip(panels, levels, strict=True):
        places, terms = pd.factorize(rows["term"])
        axes.plot(rows["likelihood"], places, "o", color=BLUE, mfc="none", label="to the data")
        axes.plot(rows["prior"], places, "D", color=VERMILION, ms=4.5, label="to the priors")
        limit: Style = {"color": GREY, "linewidth": 0.8, "linestyle": "--"}
        axes.axvline(check.limit_of(str(level)), label="limit for the priors", **limit)
        set_rows(axes, [literal(term, 28) for term in terms], shown=True)
        axes.set(xlabel="sensitivity", ylim=(len(terms) - 0.5, -0.5))
        axes.set_xlim(left=-0.02 * axes.get_xlim()[1])
        set_title(axes, literal(check.subject_of(str(level)), 60))
    add_legend(figure, "An estimate depends on the priors if its diamond lies beyond the line.")
    return figure
