"""The experiment's figures, from its tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from bayes_issa.experiments.pooling.averages import LEVELS
from bayes_issa.experiments.pooling.methods import METHODS
from bayes_issa.report.plots.canvas import Style, add_legend, new_plot, plain, set_title
from bayes_issa.report.style import BLUE, GREEN, GREY, PALE, VERMILION

_COLOURS = dict(zip(METHODS, (GREY, VERMILION, GREEN, BLUE), strict=True))
_TITLES = {"mean": "The population's mean", "spread": "The spread", "animal": "Each animal"}
_DODGE = 1.07


def by_noise(estimates: pd.DataFrame) -> Figure:
    """Error against the hierarchy's, by how noisy an animal's own estimate is beside the spread."""
    rows = estimates[(estimates["true_spread"] > 0) & (estimates["method"] != "hierarchy")]
    rows = rows.assign(noise=rows["own_error"] / rows["true_spread"])
    figure = new_plot(rows, 3.4)
    panels = [plain(axes) for axes in figure.subplots(1, 3, sharey=True)]
    for axes, level in zip(panels, LEVELS, strict=True):
        axes.axhline(1, color=BLUE, linewidth=1, label="hierarchy")
        shown = rows[rows["level"] == level].dropna(subset="ratio")
        for method, own in shown.groupby("method", sort=False):
            colour, few = _COLOURS[str(method)], own["animals"] < shown["animals"].max()
            style: Style = {"s": 14, "edgecolors": colour, "linewidths": 0.8}
            axes.scatter([], [], color=colour, label=method, **style)
            rare = own["parameter"] == "marsh"
            for marker, chosen in ("o", ~rare), ("^", rare):
                fill = np.where(few[chosen], "none", colour)
                points = own.loc[chosen, ["noise", "ratio"]].to_numpy().T
                axes.scatter(*points, marker=marker, facecolors=fill, **style)
        _log_axes(axes, [0.1, 0.3, 1, 3])
        axes.set_yticks(ticks := [0.5, 1, 2, 4, 8], map(str, ticks))
        axes.set_xlabel("an animal's standard error / true spread")
        set_title(axes, _TITLES[level])
    figure.axes[0].set_ylabel("RMSE / that of the hierarchy")
    add_legend(
        figure,
        "A point for each design and parameter. Triangles are marsh; hollow is fewer animals.",
    )
    return figure


def by_design(table: pd.DataFrame, measure: str, note: str) -> Figure:
    """A measure against steps: a row for each level, and a column for each herd and spread."""
    levels, herds = table["level"].unique(), table[["animals", "spread"]].drop_duplicates()
    figure = new_plot(table, 1.7 * len(levels) + 1.1)
    grid = figure.subplots(len(levels), len(herds), sharex=True, sharey="row", squeeze=False)
    for axes in grid.flat:
        plain(axes)
    for (row, column), axes in np.ndenumerate(grid):
        animals, spread = herds.iloc[column]
        shown = table[table["level"] == levels[row]].merge(herds.iloc[[column]])
        for place, (method, colour) in enumerate(_COLOURS.items()):
            own = shown[shown["method"] == method]
            style: Style = {"color": colour, "marker": "o", "markersize": 2.5, "linewidth": 1}
            steps = own["steps"] * _DODGE ** (place - 1.5)
            axes.errorbar(steps, own[measure], own[f"{measure}_mcse"], label=method, **style)
        _log_axes(axes, sorted(table["steps"].unique()), y=measure in ("rmse", "kld"))
        if measure in (ideals := {"bias": 0, "coverage": 0.95}):
            axes.axhline(ideals[measure], color=PALE, zorder=0)
        set_title(axes, "" if row else f"{animals} animals, {spread}")
        axes.set_xlabel("steps" if row == len(levels) - 1 else "")
        axes.set_ylabel("" if column else f"{levels[row]}: {measure}")
    reading = "Bars are one Monte Carlo error. A method is scored only where it has an estimate."
    add_legend(figure, f"{note} Titles give the spread. {reading}")
    return figure


def _log_axes(axes: Axes, ticks: Sequence[float], *, y: bool = True) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    if y:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
