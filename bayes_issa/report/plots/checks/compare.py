"""The plot of fits by how well they predict."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayes_issa.report.plots.canvas import (
    add_legend,
    panel_plot,
    require_result,
    set_rows,
    zero_line,
)
from bayes_issa.report.style import BLUE, VERMILION, literal


def compare(result: pd.DataFrame, /) -> Figure:
    """Plot how far each fit falls short of the best in predicting a step that was left out.

    Parameters
    ----------
    result
        Of ``bi.compare``.

    Examples
    --------
    >>> simpler = bi.Model(strata, "elev").fit(seed=1)
    >>> figure = bi.plot.compare(bi.compare({"full": fit, "simpler": simpler}))
    """
    require_result(result, "compare", ["elpd_diff", "dse", "dse_animal"])
    table, places = result.reset_index(), np.arange(len(result))
    figure, (axes,) = panel_plot(table, 1, 1.2 + 0.4 * len(table))
    gap, animals = table["elpd_diff"], result.attrs.get("animals", np.inf)
    if table["dse_animal"].notna().any():
        reach = stats.t.ppf(0.975, animals - 1) * table["dse_animal"]
        axes.hlines(places, gap - reach, gap + reach, BLUE, lw=1.2, label="for other animals")
    reach = stats.norm.ppf(0.975) * table["dse"]
    axes.hlines(places, gap - reach, gap + reach, BLUE, lw=6, alpha=0.4, label="for these animals")
    axes.plot(gap, places, "D", color=VERMILION, ms=5.5)
    zero_line(axes, vertical=True)
    set_rows(axes, [literal(name, 24) for name in result.index], shown=True)
    axes.set(xlabel="elpd, less that of the best fit", ylim=(len(table) - 0.5, -0.5))
    add_legend(figure, "95% intervals. A fit whose interval reaches 0 may predict as well.")
    return figure
