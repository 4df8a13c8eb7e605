"""The plot of how well held-out steps were predicted."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayes_issa.core.arrays import Floats
from bayes_issa.report.plots.canvas import (
    add_legend,
    panel_plot,
    require_result,
    set_rows,
    set_title,
    zero_line,
)
from bayes_issa.report.style import BLUE, GREY, MOST_NAMED, VERMILION, literal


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
