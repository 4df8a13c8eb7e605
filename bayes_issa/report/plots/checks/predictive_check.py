"""The plot of steps and paths against their replicates."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bayes_issa.checks import predictive_check as check
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    add_legend,
    panel_plot,
    require_result,
)
from bayes_issa.report.plots.checks.replicates import PREDICTED, draw_shares, result_of, title_panel
from bayes_issa.report.style import BLUE, VERMILION


def predictive_check(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot lengths, turns, displacement and habitat use against replicates from the posterior.

    Parameters
    ----------
    result
        Of ``bi.predictive_check``, or a fit to run that on.
    land
        With a fit: the layers to walk on, as for that check.
    """
    table = result_of(check.predictive_check, result, land)
    require_result(table, "predictive_check", ["check", "observed"])
    groups = table.groupby(["check", "variable"], sort=False)
    figure, panels = panel_plot(table, len(groups))
    for axes, (_, rows) in zip(panels, groups, strict=True):
        kind, name = rows[["check", "variable"]].iloc[0]
        if kind == "displacement":
            _draw_displacement(axes, rows, table.attrs.get("interval_seconds"))
        else:
            draw_shares(axes, name, rows, table.attrs.get("units", {}).get(name))
        title_panel(axes, f"use of {name}" if kind == "habitat" else kind, rows)
    add_legend(figure, "The data should lie within the band of the model's replicates.")
    return figure


def _draw_displacement(axes: Axes, rows: pd.DataFrame, seconds: float | None) -> None:
    lags = rows["lag"] * (seconds / 3600 if seconds else 1)
    axes.fill_between(lags, rows["lower"], rows["upper"], color=BLUE, alpha=0.4, label=PREDICTED)
    axes.plot(lags, rows["observed"], "o-", color=VERMILION, markersize=3.5, label="data")
    axes.set(xscale="log", yscale="log", ylabel="median displacement (m)")
    axes.set_xlabel(f"time apart ({'h' if seconds else 'steps'})")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())
