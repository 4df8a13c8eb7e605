"""What the plots of the data against replicates share."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    Style,
    set_classes,
    set_title,
)
from bayes_issa.report.plots.movement import set_step_axis
from bayes_issa.report.style import BLUE, PALE, VERMILION, axis_label, literal

PREDICTED = "range that the model predicts"
_SHARE = "share of steps (%)"
_SPIKE = 8


def result_of(
    check: Callable[[Fit, Landscape | None], pd.DataFrame],
    result: pd.DataFrame | Fit,
    land: Landscape | None,
) -> pd.DataFrame:
    """A check's result, or that of running it on a fit."""
    if isinstance(result, Fit):
        return check(result, land)
    if land is not None:
        raise BayesIssaError(
            f"land= goes with a fit, and would not change this result. Give it to "
            f"bi.{check.__name__}, or remove it."
        )
    return result


def title_panel(axes: Axes, text: str, rows: pd.DataFrame) -> None:
    """In bold, if there is a misfit."""
    flagged = bool(rows["flagged"].any())
    set_title(axes, text + ": misfit" * flagged, 36)
    axes.title.set_fontweight("bold" if flagged else "normal")


def draw_shares(axes: Axes, name: str, rows: pd.DataFrame, unit: str | None) -> None:
    """One variable's bins: as densities if it is a number, and otherwise as bars."""
    shares = rows.filter(["available", "observed", "lower", "upper"])
    if (binned := rows["left"].notna()).any():
        _draw_densities(axes, name, rows[binned], shares[binned], unit)
        for row in rows[~binned].to_dict("records"):
            words = "{label}: {observed:.1%}, predicted {lower:.1%} to {upper:.1%}".format(**row)
            axes.set_xlabel(f"{axes.get_xlabel()}\n{literal(words)}")
        return
    places, shares = np.arange(len(rows)), 100 * shares
    if "available" in shares:
        axes.bar(places, shares["available"], 0.8, color=PALE, label="available")
    band: Style = {"color": BLUE, "edgecolor": BLUE, "alpha": 0.4, "label": PREDICTED}
    axes.bar(places, shares["upper"] - shares["lower"], 0.55, shares["lower"], **band)
    axes.plot(places, shares["observed"], "o", color=VERMILION, markersize=4, label="data")
    set_classes(axes, [str(label) for label in rows["label"]])
    axes.set(xlabel=literal(name), ylabel=_SHARE)
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0)


def _draw_densities(
    axes: Axes, name: str, rows: pd.DataFrame, shares: pd.DataFrame, unit: str | None
) -> None:
    edges = np.r_[rows["left"], rows["right"].iloc[-1]]
    if name == "sl_":
        edges[0] = max(edges[0], edges[1] / 10)
    widths, limits = np.diff(np.log10(edges) if name == "sl_" else edges), edges
    # One narrow bin would be a spike beside which nothing else shows.
    if by_rank := widths.min() * _SPIKE < np.median(widths):
        edges, widths = np.arange(len(edges)), np.full(len(widths), 0.01)
    density = shares.div(widths, axis=0)
    if "available" in density:
        axes.stairs(density["available"], edges, fill=True, color=PALE, label="available")
    band: Style = {"fill": True, "color": BLUE, "alpha": 0.4, "label": PREDICTED}
    axes.stairs(density["upper"], edges, baseline=density["lower"].to_numpy(), **band)
    axes.stairs(density["observed"], edges, baseline=None, color=VERMILION, lw=1.4, label="data")
    axes.set_ylim(bottom=0)
    if by_rank:
        ticks = edges[:: math.ceil(len(edges) / 7)]
        axes.set_xticks(ticks, [f"{limit:.4g}" for limit in limits[ticks]])
        axes.set(xlabel=f"{axis_label(name, unit)},\nin bins of unequal width", ylabel=_SHARE)
        return
    if name in ("sl_", "ta_"):
        set_step_axis(axes, name)
        return
    axes.set(xlabel=axis_label(name, unit), ylabel="density (per unit)")
    if len(edges) > 4:  # the outer bins reach to the most extreme steps
        reach = (edges[-2] - edges[1]) / 4
        axes.set_xlim(max(edges[0], edges[1] - reach), min(edges[-1], edges[-2] + reach))
