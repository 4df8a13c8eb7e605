"""The plot of coefficients, by animal and for the population."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from bayes_issa.report.style import BLUE, GREY, SMALL, VERMILION, WIDTH, plot_labels

MOST_NAMED = 40
_COLUMNS = 3


def coefficient_figure(summary: pd.DataFrame, pooled: str = "population") -> Figure:
    """Size a figure for `draw_coefficients`, and draw it."""
    animals = summary["id"].nunique()
    rows = math.ceil(summary["term"].nunique() / _COLUMNS)
    height = 0.9 + 0.13 * animals if animals <= MOST_NAMED else 3.0
    figure = Figure(figsize=(WIDTH, rows * height), layout="constrained")
    draw_coefficients(figure, summary, pooled)
    return figure


def draw_coefficients(
    figure: FigureBase, summary: pd.DataFrame, pooled: str = "population", columns: int = _COLUMNS
) -> None:
    """Draw a panel for each term of `Fit.summary`. `pooled` labels the population's row."""
    terms = plot_labels(summary["term"], "term")
    animals = plot_labels(summary["id"].dropna(), "animal")
    columns = min(columns, len(terms))
    grid = figure.add_gridspec(math.ceil(len(terms) / columns), columns, wspace=0.06)
    # Among hundreds of animals the population's row needs more room than one of theirs.
    top = -max(1.2, len(animals) / 12)
    ticks = {top: pooled} if (summary["level"] == "population").any() else {}
    if len(animals) <= MOST_NAMED:
        ticks |= dict(enumerate(animals.values()))
    for index, (term, label) in enumerate(terms.items()):
        axes = figure.add_subplot(grid[index])
        _draw_term(axes, summary[summary["term"] == term], top)
        axes.set_title(label, fontsize=SMALL + 2)
        axes.set_yticks(list(ticks), list(ticks.values()))
        axes.tick_params(labelsize=SMALL, labelleft=index % columns == 0, left=False)
        axes.set_ylim(len(animals) - 1 - top / 2 if animals else top / 2, 1.5 * top)
        if len(animals) > MOST_NAMED and index % columns == 0:
            axes.set_ylabel(f"{len(animals)} animals, by rank", fontsize=SMALL)


def _draw_term(axes: Axes, rows: pd.DataFrame, top: float) -> None:
    axes.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    own = rows[rows["level"] == "animal"]
    many = len(own) > MOST_NAMED
    own = own.sort_values("mean") if many else own
    places = np.arange(len(own))
    thin = {"linewidth": 0.5, "alpha": 0.5} if many else {"linewidth": 1.3, "alpha": 1.0}
    axes.hlines(places, own["lower"], own["upper"], color=BLUE).set(**thin)
    axes.plot(own["mean"], places, "o", color=BLUE, markersize=1.2 if many else 3.5)
    pooled = rows.loc[rows["level"] == "population", ["mean", "lower", "upper"]]
    for mean, lower, upper in pooled.to_numpy():
        if len(own):
            axes.axvspan(lower, upper, color=VERMILION, alpha=0.12, linewidth=0, zorder=0)
        axes.hlines(top, lower, upper, color=VERMILION, linewidth=2.2)
        axes.plot(mean, top, "D", color=VERMILION, markersize=5.5)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
    axes.ticklabel_format(axis="x", scilimits=(-4, 5), useOffset=False)
    axes.xaxis.get_offset_text().set_fontsize(SMALL)
    axes.spines[["top", "right", "left"]].set_visible(False)
