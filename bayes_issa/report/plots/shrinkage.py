"""The plot of how far the hierarchy moves each animal's own estimates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.variation import (
    own_terms,
    unpooled_estimates,
)
from bayes_issa.report.plots.canvas import (
    Names,
    Style,
    add_legend,
    chosen,
    panel_plot,
    set_rows,
    set_title,
)
from bayes_issa.report.plots.coefficients import coefficient_unit
from bayes_issa.report.style import BLUE, GREY, MOST_NAMED, SMALL, VERMILION, literal


def shrinkage(fit: Fit, terms: Names = None, *, prob: float = 0.95) -> Figure:
    """Plot each animal's coefficients in the hierarchy against its own maximum-likelihood fit.

    Parameters
    ----------
    terms
        Their labels. The default is all that vary by animal, but for the basis of splines.
    prob
        The probability of the intervals.

    Notes
    -----
    Terms that all animals share, splines, and terms that an animal's steps cannot estimate stay at
    their posterior means. The last are marked with a cross. A model with states is refused.
    """
    posterior = posterior_of(fit, "This plot")
    study = posterior.study
    if study.design.has_states:
        raise BayesIssaError(
            "Shrinkage is measured from each animal's own fit, but with states that need not "
            "find the same ones. See plot.coefficients."
        )
    if not study.hierarchy.has_spread or posterior.is_classical:
        raise BayesIssaError(
            "Only a hierarchy shrinks, and this fit has none. Fit several animals with "
            "pooling='partial', by method='nuts' or 'laplace'."
        )
    terms = chosen("terms", terms, np.array(study.design.labels)[own_terms(posterior)].tolist())
    summary, own = posterior.summary(prob=prob), unpooled_estimates(posterior)
    reach = stats.norm.ppf((1 + prob) / 2) * own.pop("se")
    own = own.rename(columns={"estimate": "unpooled"})
    own = own.assign(unpooled_lower=own["unpooled"] - reach, unpooled_upper=own["unpooled"] + reach)
    animals, population = (summary[summary["level"] == n] for n in ("animal", "population"))
    table = own[own["term"].isin(terms)].merge(animals[["id", "term", "mean", "lower", "upper"]])
    table["population"] = table["term"].map(population.set_index("term")["mean"])
    table = table.sort_values("strata", kind="stable")

    count = table["id"].nunique()
    named = count <= MOST_NAMED
    figure, panels = panel_plot(table, len(terms), 1.0 + 0.15 * count if named else 4.0)
    for axes, term in zip(panels, terms, strict=True):
        rows = table[table["term"] == term]
        _draw_shrinkage(axes, rows, size=4 if named else 1.5)
        set_title(axes, term, 34)
        column = study.design.columns[study.design.labels.index(term)]
        axes.set_xlabel(coefficient_unit(column, study.design), loc="left", fontsize=SMALL)
        labels = [f"{literal(name)} ({n:,})" for name, n in rows[["id", "strata"]].to_numpy()]
        is_first = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        set_rows(axes, labels, shown=named and is_first)
        axes.set_ylabel(("animal (steps)" if named else "animals, by steps") * is_first)
        axes.tick_params(left=False)
    add_legend(figure, f"{100 * prob:g}% intervals. Animals with the fewest steps are at the top.")
    return figure


def _draw_shrinkage(axes: Axes, rows: pd.DataFrame, size: float) -> None:
    places, width, edge = np.arange(len(rows)), size / 4, axes.get_yaxis_transform()
    axes.axvline(rows["population"].iloc[0], color=VERMILION, linewidth=1.2, label="population")
    above, below = places - 0.17, places + 0.17
    axes.hlines(above, rows["unpooled_lower"], rows["unpooled_upper"], GREY, linewidth=0.7 * width)
    axes.plot(rows["unpooled"], above, "o", color=GREY, mfc="white", ms=size, label="on its own")
    axes.hlines(below, rows["lower"], rows["upper"], BLUE, linewidth=1.2 * width)
    axes.plot(rows["mean"], below, "o", color=BLUE, ms=size, label="in the hierarchy")
    if (lacking := rows["unpooled"].isna().to_numpy()).any():
        label = "no estimate on its own"
        across = np.full(lacking.sum(), 0.02)
        axes.plot(across, above[lacking], "x", color="black", ms=size, transform=edge, label=label)
    # One animal's wild estimate should not squeeze all the others.
    low, high = rows["lower"].min(), rows["upper"].max()
    own = rows["unpooled"].to_numpy()
    near = np.r_[low, high, own[(own > 2 * low - high) & (own < 2 * high - low)]]
    low, high = near.min(), near.max()
    for beyond, x, marker in (own < low, 0.02, "<"), (own > high, 0.98, ">"):
        style: Style = {"color": GREY, "ms": size, "transform": edge, "label": "off the scale"}
        if beyond.any():
            axes.plot(np.full(beyond.sum(), x), above[beyond], marker, **style)
    axes.set(xlim=(low - 0.12 * (high - low), high + 0.12 * (high - low)), ylim=(len(rows), -1))
    axes.spines["left"].set_visible(False)
