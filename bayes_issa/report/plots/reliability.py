"""Plots of how far a fit can be relied on: serial dependence, prediction and estimability."""

from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_issa.checks import serial
from bayes_issa.checks.study_scores import ENOUGH_POWER
from bayes_issa.core.arrays import Floats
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
from bayes_issa.report.style import BLUE, GREY, MOST_NAMED, PALE, PALETTE, VERMILION, literal


def serial_dependence(result: xr.Dataset | Fit, /, terms: Names = None) -> Figure:
    """Plot the autocorrelation of each term's residuals, with what it does to the intervals.

    Parameters
    ----------
    result
        Of ``bi.serial_dependence``, or a fit to run that on.
    terms
        Their labels. The default is all.
    """
    found = serial.serial_dependence(result) if isinstance(result, Fit) else result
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


def cross_validate(result: xr.Dataset, /) -> Figure:
    """Plot how well held-out steps were predicted: each animal's gain, and the used steps' ranks.

    Parameters
    ----------
    result
        Of ``bi.cross_validate``.
    """
    require_result(result, "cross_validate", ["by_animal", "by_stratum"])
    table = result["by_animal"].transpose("id", "measure").to_pandas()
    measure = "over_movement"
    table = table.rename_axis(columns=None).sort_values(measure).reset_index()
    named = len(table) <= MOST_NAMED
    figure, (left, right) = panel_plot(table, 2, max(3.0, 0.8 + 0.14 * len(table) * named))
    estimate, error = (float(result[name].sel(measure=measure)) for name in ("estimate", "se"))
    left.axvspan(estimate - 2 * error, estimate + 2 * error, color=VERMILION, alpha=0.15, lw=0)
    left.axvline(estimate, color=VERMILION, label="all steps, within 2 standard errors")
    left.plot(table[measure], range(len(table)), "o", color=BLUE, markersize=4, label="animal")
    zero_line(left, vertical=True)
    set_rows(left, [literal(name) for name in table["id"]], shown=named)
    left.set_xlabel("gain in log score over movement alone (per step)")
    set_title(left, "Each animal's held-out steps")
    auc = result["by_stratum"].sel(measure="auc").dropna("stratum")
    shares = np.linspace(0, 1, 101)
    right.plot([0, 100], [100, 0], "--", color=GREY, linewidth=0.8, label="chance")
    right.plot(100 * shares, _beating(auc, shares), color=BLUE, label="used steps")
    right.set(xlabel="share of its controls that a step beats (%)", ylabel="steps with more (%)")
    set_title(right, "Ranks of the used steps")
    add_legend(figure)
    return figure


def _beating(auc: xr.DataArray, shares: Floats) -> Floats:
    """Each rank is spread over its own width, so that chance is a straight line."""
    controls = auc["controls"].to_numpy()
    pairs, counts = np.unique(
        np.c_[auc.to_numpy() * controls, controls], axis=0, return_counts=True
    )
    above = (pairs[:, 0] + 1 - shares[:, None] * (pairs[:, 1] + 1)).clip(0, 1)
    return 100 * above @ counts / counts.sum()


def estimability(
    result: pd.DataFrame, /, terms: Names = None, *, level: str = "population"
) -> Figure:
    """Plot power, coverage and bias against the number of steps, for each number of animals.

    Parameters
    ----------
    result
        Of ``bi.estimability``.
    terms
        Their labels. The default is all.
    level
        ``"population"``, ``"sd"`` or ``"animal"``.
    """
    require_result(result, "estimability", ["animals", "power", "coverage"])
    table = result[result["level"].isin(chosen("level", level, result["level"]))]
    terms = chosen("terms", terms, table["term"])
    table = table[table["term"].isin(terms)].sort_values("steps", kind="stable")
    aims = {"power": ENOUGH_POWER, "coverage": result.attrs.get("prob", 0.95), "bias": 0.0}
    figure, panels = panel_plot(table, 3 * len(terms), 1.9)
    counts = table["steps"].unique()
    for index, axes in enumerate(panels):
        term, (measure, aim) = terms[index // 3], list(aims.items())[index % 3]
        unit, studies = 1 if measure == "bias" else 100, table[table["term"] == term]
        axes.axhline(unit * aim, color=GREY, linewidth=0.8, linestyle="--")
        styles = zip(cycle(PALETTE), cycle("osD^v<>"))
        for (animals, rows), (colour, marker) in zip(
            studies.groupby("animals"), styles, strict=False
        ):
            x = pd.Index(counts).get_indexer(rows["steps"])
            y, reach = unit * rows[measure], 2 * unit * rows[f"{measure}_mcse"]
            label = f"{animals} animal{'s' * (animals != 1)}"
            axes.errorbar(x, y, reach, color=colour, marker=marker, ms=4, lw=1, label=label)
        axes.set_xticks(range(len(counts)), [f"{count:,}" for count in counts])
        axes.set(xlabel="steps per animal", xlim=(-0.4, len(counts) - 0.6))
        axes.set_ylabel("bias (term's units)" if measure == "bias" else f"{measure} (%)")
        if measure != "bias":
            axes.set_ylim(-3, 103)
        set_title(axes, term, 36)
    add_legend(
        figure, f"Level: {level}. Bars are two Monte Carlo errors, and dashes the usual aim."
    )
    return figure
