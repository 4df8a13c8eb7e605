"""Plots of the data against replicates from the model: calibration, predictive checks, lineups."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyproj
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bayes_issa.checks import lineups, predictive, used_habitat
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.plots.canvas import (
    Style,
    add_legend,
    new_plot,
    panel_plot,
    require_result,
    set_classes,
    set_title,
)
from bayes_issa.report.plots.movement import set_step_axis
from bayes_issa.report.plots.view import View
from bayes_issa.report.style import BLUE, PALE, SMALL, VERMILION, WIDTH, axis_label, literal

_PREDICTED = "range that the model predicts"
_SHARE = "share of steps (%)"
_SPIKE = 8


def habitat_calibration(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot the habitat at the ends of used steps against the band that the model predicts.

    Parameters
    ----------
    result
        Of ``bi.habitat_calibration``, or a fit to run that on.
    land
        With a fit: further layers to check, as for that check.
    """
    table = _table(used_habitat.habitat_calibration, result, land)
    require_result(table, "habitat_calibration", ["in_model", "observed"])
    groups = table.groupby("variable", sort=False)
    figure, panels = panel_plot(table, len(groups))
    for axes, (name, rows) in zip(panels, groups, strict=True):
        _draw_shares(axes, str(name), rows, table.attrs.get("units", {}).get(name))
        _title(axes, f"{name}{'' if rows['in_model'].iloc[0] else ' (not in the model)'}", rows)
    how = "from other steps" if table.attrs.get("held_out") else "from the same steps"
    add_legend(figure, f"The ends of steps, predicted {how}. The data should lie within the band.")
    return figure


def predictive_check(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot lengths, turns, displacement and habitat use against replicates from the posterior.

    Parameters
    ----------
    result
        Of ``bi.predictive_check``, or a fit to run that on.
    land
        With a fit: the layers to walk on, as for that check.
    """
    table = _table(predictive.predictive_check, result, land)
    require_result(table, "predictive_check", ["check", "observed"])
    groups = table.groupby(["check", "variable"], sort=False)
    figure, panels = panel_plot(table, len(groups))
    for axes, (_, rows) in zip(panels, groups, strict=True):
        check, name = rows[["check", "variable"]].iloc[0]
        if check == "displacement":
            _draw_displacement(axes, rows, table.attrs.get("interval_seconds"))
        else:
            _draw_shares(axes, name, rows, table.attrs.get("units", {}).get(name))
        _title(axes, f"use of {name}" if check == "habitat" else check, rows)
    add_legend(figure, "The data should lie within the band of the model's replicates.")
    return figure


def lineup(result: pd.DataFrame | Fit, /, land: Landscape | None = None) -> Figure:
    """Plot a real track among simulated ones. Its numbers have the answer, in ``attrs``.

    Parameters
    ----------
    result
        Of ``bi.lineup``, or a fit to run that on.
    land
        With a fit: the layers to walk on, as for that check.
    """
    table = _table(lineups.lineup, result, land)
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


def _table(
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


def _title(axes: Axes, text: str, rows: pd.DataFrame) -> None:
    flagged = bool(rows["flagged"].any())
    set_title(axes, text + ": misfit" * flagged, 36)
    axes.title.set_fontweight("bold" if flagged else "normal")


def _draw_shares(axes: Axes, name: str, rows: pd.DataFrame, unit: str | None) -> None:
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
    band: Style = {"color": BLUE, "edgecolor": BLUE, "alpha": 0.4, "label": _PREDICTED}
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
    band: Style = {"fill": True, "color": BLUE, "alpha": 0.4, "label": _PREDICTED}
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


def _draw_displacement(axes: Axes, rows: pd.DataFrame, seconds: float | None) -> None:
    lags = rows["lag"] * (seconds / 3600 if seconds else 1)
    axes.fill_between(lags, rows["lower"], rows["upper"], color=BLUE, alpha=0.4, label=_PREDICTED)
    axes.plot(lags, rows["observed"], "o-", color=VERMILION, markersize=3.5, label="data")
    axes.set(xscale="log", yscale="log", ylabel="median displacement (m)")
    axes.set_xlabel(f"time apart ({'h' if seconds else 'steps'})")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())
