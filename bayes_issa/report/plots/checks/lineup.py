"""The plot of a real track among simulated ones."""

import math

import numpy as np
import pandas as pd
import pyproj
from matplotlib.figure import Figure

from bayes_issa.checks import lineup as check
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    add_legend,
    new_plot,
    require_result,
)
from bayes_issa.report.plots.checks.replicates import result_of
from bayes_issa.report.plots.view import View
from bayes_issa.report.style import BLUE, SMALL, VERMILION, WIDTH


def lineup(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot a real track among simulated ones. Its numbers have the answer, in ``attrs``.

    Parameters
    ----------
    result
        Of ``bi.lineup``, or a fit to run that on.
    land
        With a fit: the layers to walk on, as for that check.
    """
    table = result_of(check.lineup, result, land)
    require_result(table, "lineup", ["panel", "x_", "y_"])
    low, high = (table[["x_", "y_"]].agg(end).to_numpy() for end in ("min", "max"))
    margin, crs = 0.04 * (high - low).max(), table.attrs.get("crs")
    view = View.of((*(low - margin), *(high + margin)), crs and pyproj.CRS(crs))
    groups = table.groupby("panel")
    columns = min(len(groups), math.ceil(math.sqrt(len(groups) * view.shape)))
    rows = math.ceil(len(groups) / columns)
    figure = new_plot(table, rows * WIDTH / columns * view.shape + 0.5)
    for index, (number, own) in enumerate(groups, 1):
        axes = figure.add_subplot(rows, columns, index)
        places = own[["x_", "y_"]].to_numpy() * view.scale
        gaps = np.flatnonzero(np.diff(own["burst_"])) + 1
        axes.plot(*np.insert(places, gaps, np.nan, axis=0).T, color=BLUE, linewidth=0.6)
        axes.plot(*places[0], "o", color=VERMILION, markersize=3.5, label="start")
        view.apply(axes)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        axes.text(0.03, 0.97, str(number), va="top", size=SMALL + 1, transform=axes.transAxes)
    view.add_scale_bar(figure.axes[0])
    animal = table.attrs.get("animal", "the animal")
    add_legend(
        figure, f"Which is the real track of {animal}? If you can tell, the model is lacking."
    )
    return figure
