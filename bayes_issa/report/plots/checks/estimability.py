"""The plot of power, coverage and bias in simulated studies."""

from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure

from bayes_issa.checks.parts.study_scores import ENOUGH_POWER
from bayes_issa.report.plots.canvas import (
    Names,
    add_legend,
    chosen,
    panel_plot,
    require_result,
    set_title,
)
from bayes_issa.report.style import GREY, PALETTE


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
