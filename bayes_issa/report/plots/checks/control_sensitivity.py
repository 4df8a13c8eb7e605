"""The plot of drift and noise with fewer controls."""

import pandas as pd
from matplotlib.figure import Figure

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
from bayes_issa.report.style import BLUE, PALE, VERMILION


def control_sensitivity(result: pd.DataFrame, /, terms: Names = None) -> Figure:
    """Plot how far each coefficient drifts with fewer controls, beside the noise that they add.

    Parameters
    ----------
    result
        Of ``bi.control_sensitivity``.
    terms
        Their labels. The default is all.

    Examples
    --------
    >>> figure = bi.plot.control_sensitivity(bi.control_sensitivity(fit, seed=1))
    """
    require_result(result, "control_sensitivity", ["controls", "shift", "error"])
    terms = chosen("terms", terms, result["term"])
    table = result[result["term"].isin(terms)].sort_values("controls", kind="stable")
    figure, panels = panel_plot(table, len(terms), 2.1)
    for axes, term in zip(panels, terms, strict=True):
        rows = table[table["term"] == term]
        population, animals = (rows[rows["level"] == n] for n in ("population", "animal"))
        noise = (population if len(population) else animals).groupby("controls")["error"].median()
        band: Style = {"color": PALE, "linewidth": 0, "label": "sd over fresh controls"}
        axes.fill_between(noise.index, -noise, noise, **band)
        for _, own in animals.groupby("id"):
            axes.plot(own["controls"], own["shift"], color=BLUE, lw=0.7, alpha=0.5, label="animal")
        if len(population):
            line: Style = {"color": VERMILION, "linewidth": 2, "ms": 4.5, "label": "population"}
            axes.plot(population["controls"], population["shift"], "D-", **line)
        zero_line(axes)
        axes.set_xticks(noise.index, [f"{count:g}" for count in noise.index])
        axes.set(xlabel="controls a step", ylabel="shift (estimate's sds)")
        set_title(axes, term, 36)
    add_legend(figure, "Lines average all the refits of one size, so a slope is drift, not noise.")
    return figure
