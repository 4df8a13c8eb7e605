"""The plot of the residuals' autocorrelation."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_issa.checks import serial_dependence as check
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    Names,
    Style,
    add_legend,
    chosen,
    panel_plot,
    require_result,
    set_title,
    zero_line,
)
from bayes_issa.report.style import BLUE, PALE


def serial_dependence(result: xr.Dataset | Fit, /, terms: Names = None) -> Figure:
    """Plot the autocorrelation of each term's residuals, with what it does to the intervals.

    Parameters
    ----------
    result
        Of ``bi.serial_dependence``, or a fit to run that on.
    terms
        Their labels. The default is all.
    """
    found = check.serial_dependence(result) if isinstance(result, Fit) else result
    require_result(found, "serial_dependence", ["autocorrelation", "noise"])
    found = found.sel(term=chosen("terms", terms, found["term"].to_numpy().tolist()))
    names = ["autocorrelation", "noise", "typical_inflation", "population_inflation"]
    table = found[names].to_dataframe(["term", "lag"]).reset_index()
    figure, panels = panel_plot(table, found.sizes["term"], 2.1)
    for axes, (term, rows) in zip(panels, table.groupby("term", sort=False), strict=True):
        lag, values = rows["lag"], rows["autocorrelation"]
        band: Style = {"color": PALE, "linewidth": 0, "label": "95% of independent steps"}
        axes.fill_between(lag, -rows["noise"], rows["noise"], **band)
        axes.vlines(lag, 0, values, BLUE, linewidth=1)
        axes.plot(lag, values, "o", color=BLUE, markersize=3, label="residuals")
        zero_line(axes)
        factors = zip(("animal", "population"), rows[names[2:]].iloc[0], strict=True)
        widen = ", ".join(f"{who} {factor:.2f}" for who, factor in factors if np.isfinite(factor))
        set_title(axes, str(term), 36)
        axes.set_title(f"{axes.get_title()}\n{widen}", fontsize=axes.title.get_fontsize())
        axes.set(xlabel="lag (steps)", ylabel="autocorrelation")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale()
    add_legend(figure, "Under each term: the factors by which its intervals should be widened.")
    return figure
