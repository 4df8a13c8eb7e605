"""The plot of coefficients, by animal and for the population."""

import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.data.habitat.units import per
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.states.views import chosen_state
from bayes_issa.fit.posterior.study import Study
from bayes_issa.model.design.columns import Column
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import without_state
from bayes_issa.report.plots.canvas import (
    Names,
    Style,
    add_legend,
    chosen,
    new_plot,
    plain,
    pooled_label,
    zero_line,
)
from bayes_issa.report.style import (
    BLUE,
    GREEN,
    GREY,
    MOST_NAMED,
    SMALL,
    VERMILION,
    id_labels,
    literal,
    units_of,
)

_COLUMNS = 3
_SHORT = 0.3  # inches, for a term that has only the population's row
_MARGIN = 0.75  # inches, for a title and an axis
_MOVEMENT_UNITS = {"sl_": "coefficient (1/m)", "sl_sq_": "coefficient (1/m²)"}


def coefficients(
    fit: Fit, terms: Names = None, *, state: int | None = None, prob: float = 0.95
) -> Figure:
    """Plot each animal's coefficients under the population's, with any groups.

    Parameters
    ----------
    terms
        Their labels. The default is all but the basis of splines, whose curves `response` shows.
    state
        For a model with states, one to show alone. The default is all, with the switches.
    prob
        The probability of the intervals.
    """
    posterior = posterior_of(fit, "This plot")
    posterior = posterior if state is None else chosen_state(posterior, state)
    study = posterior.study
    columns = {column.label: column for column in study.design.columns if not column.smooth}
    terms, summary = chosen("terms", terms, columns), posterior.summary(prob=prob)
    rows = summary[(summary["level"] == "population") | summary["id"].notna()]
    rows = pd.concat(rows[rows["term"] == term] for term in terms).loc[:, :"upper"]
    rows = _with_holders(rows, study) if study.design.grouping else rows
    units = {term: coefficient_unit(columns[term], study.design) for term in terms}
    figure = coefficient_figure(rows, pooled_label(posterior), units)
    references = {v.layer or v.name: v.levels[0] for v in study.design.variables if v.levels}
    against = "; ".join(f"{name}: {level}" for name, level in references.items())
    note = f"Means with {100 * prob:g}% intervals." + f" Reference of {against}." * bool(against)
    if study.design.smooths:
        note += " Of a spline only the straight part is shown: see its response curve."
    add_legend(figure, note)
    return figure


def _with_holders(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Add what each is drawn `within`: an animal's nearest herd, or the animal of a part of one."""
    hierarchy, units = study.hierarchy, pd.DataFrame(study.units)
    animals, within = hierarchy.animals, pd.Series(None, rows.index, "str")
    herds = [herd for herd in hierarchy.above(animals) if (rows["level"] == herd.name).any()][-1:]
    parts = [(each, animals) for each in hierarchy.groups if animals in hierarchy.above(each)]
    for inner, outer in [*parts, *((animals, herd) for herd in herds)]:
        own = rows["level"] == inner.name
        within[own] = rows["id"][own].map(units.groupby(inner.by)[outer.by].first())
    return rows.assign(within=within)


def coefficient_unit(column: Column, design: Design) -> str:
    """What a coefficient's axis measures."""
    if column.to:
        return "log odds of the switch"
    if column.depends & {"length", "turn"}:
        return _MOVEMENT_UNITS.get(column.name or "", "coefficient")
    if all(factor.expression[0] == "==" for factor in column.factors):
        return "log-RSS"
    if len(column.factors) > 1:
        return "coefficient"
    if re.fullmatch(r"scale\([^:]*\)", without_state(column.label)):
        return "log-RSS per sd"
    unit = units_of(design.variables).get(column.name or "")
    return literal(f"log-RSS per {per(unit)}")


def coefficient_figure(
    summary: pd.DataFrame, pooled: str = "population", units: Mapping[str, str] | None = None
) -> Figure:
    """Size a figure for `draw_coefficients`, and draw it."""
    heights = _heights(summary, _COLUMNS)
    figure = new_plot(summary, sum(heights) + _MARGIN * len(heights) + 0.6 * bool(units))
    draw_coefficients(figure, summary, pooled, units=units)
    return figure


def draw_coefficients(
    figure: FigureBase,
    summary: pd.DataFrame,
    pooled: str = "population",
    columns: int = _COLUMNS,
    units: Mapping[str, str] | None = None,
) -> None:
    """Draw a panel for each term of `Fit.summary`. `pooled` labels the population's row."""
    members = _members(summary)
    # Animals are numbered in the fit's order, as in the report's key, and not by group.
    ids = id_labels(summary["id"][summary["level"] == "animal"])
    names = [
        ids[name] if level == "animal" else literal(f"{level} {name}".removeprefix("group "))
        for level, name in members
    ]
    titles = {term: literal(term, 36) for term in summary["term"]}
    columns, heights = min(columns, len(titles)), _heights(summary, columns)
    grid = figure.add_gridspec(len(heights), columns, wspace=0.06, height_ratios=heights)
    # Among hundreds of animals the population's row needs more room than one of theirs.
    top = -max(1.2, len(members) / 12)
    for row, terms in enumerate(_layout(summary, columns)):
        is_tall = summary["id"][summary["term"].isin(terms)].notna().any()
        ticks = {top: pooled} if (summary["level"] == "population").any() else {}
        if is_tall and len(members) <= MOST_NAMED:
            ticks |= dict(enumerate(names))
        for column, term in enumerate(terms):
            axes = plain(figure.add_subplot(grid[row, column]))
            _draw_term(axes, summary[summary["term"] == term], members, top, pooled)
            if is_tall and summary["id"][summary["term"] == term].isna().all():
                middle: Style = {
                    "ha": "center",
                    "transform": axes.transAxes,
                    "backgroundcolor": "white",
                }
                axes.text(0.5, 0.4, "the same for all animals", c=GREY, size=SMALL, **middle)
            axes.locator_params("x", nbins=4)
            axes.set_title(titles[term], fontsize=SMALL + 2)
            axes.set_xlabel((units or {}).get(term, ""), loc="left", fontsize=SMALL)
            axes.set_yticks(list(ticks), list(ticks.values()))
            axes.tick_params(labelleft=column == 0, left=False)
            axes.spines["left"].set_visible(False)
            axes.set_ylim(len(members) - 1 - top / 2 if is_tall else top / 2, 1.5 * top)
            if is_tall and len(members) > MOST_NAMED and column == 0:
                animals = sum(level == "animal" for level, _ in members)
                order = "group" if animals < len(members) else "rank"
                axes.set_ylabel(f"{animals} animals, by {order}", fontsize=SMALL)


def _members(summary: pd.DataFrame) -> list[tuple[str, str]]:
    """The level and id on each line. A group of animals stands above its own."""
    rows = summary.reindex(columns=["level", "id", "within"]).dropna(subset="id").drop_duplicates()
    animals = rows[rows["level"] == "animal"]
    holders = rows[(rows["level"] != "animal") & rows["id"].isin(animals["within"])]
    herd = holders["level"].iloc[-1] if len(holders) else None
    apart = rows[rows["within"].isna() & (rows["level"] != herd)]
    members = list(zip(apart["level"], apart["id"], strict=True))
    for group in rows["id"][rows["level"] == herd]:
        own = animals["id"][animals["within"] == group]
        members += [(str(herd), group), *(("animal", name) for name in own)]
    return sorted(members, key=lambda member: member[0] in ("animal", herd))


def _layout(summary: pd.DataFrame, columns: int) -> list[list[str]]:
    """The terms in each row of panels, with those that all animals share last."""
    differs = summary["id"].notna().groupby(summary["term"], sort=False).any()
    terms = [*differs.index[differs], *differs.index[~differs]]
    return [terms[row * columns :][:columns] for row in range(math.ceil(len(terms) / columns))]


def _heights(summary: pd.DataFrame, columns: int) -> list[float]:
    count, differing = len(_members(summary)), set(summary["term"][summary["id"].notna()])
    tall = _SHORT + 0.13 * count if count <= MOST_NAMED else 2.4
    return [
        tall if differing.intersection(terms) else _SHORT for terms in _layout(summary, columns)
    ]


def _draw_term(
    axes: Axes, rows: pd.DataFrame, members: list[tuple[str, str]], top: float, pooled: str
) -> None:
    zero_line(axes, vertical=True)
    own, groups = (rows[rows["id"].notna() & ((rows["level"] == "animal") == k)] for k in (1, 0))
    is_part = groups.reindex(columns=["within"])["within"].notna()
    many, line = len(members) > MOST_NAMED, {member: n for n, member in enumerate(members)}
    if many and all(level == "animal" for level, _ in members):
        own = own.sort_values("mean")
        line |= {("animal", name): n for n, name in enumerate(own["id"])}
    places = [line["animal", name] for name in own["id"]]
    thin = {"linewidth": 0.5, "alpha": 0.5} if many else {"linewidth": 1.3, "alpha": 1.0}
    axes.hlines(places, own["lower"], own["upper"], color=BLUE).set(**thin)
    label = "animal" if len(own) else None
    axes.plot(own["mean"], places, "o", color=BLUE, markersize=1.2 if many else 3.5, label=label)
    if len(parts := groups[is_part]):
        places = [line["animal", name] for name in parts["within"]]
        axes.plot(parts["mean"], places, "|", color="black", label="group within the animal")
    if len(groups := groups[~is_part]):
        places = [line[member] for member in zip(groups["level"], groups["id"], strict=True)]
        axes.hlines(places, groups["lower"], groups["upper"], color=GREEN, linewidth=2)
        axes.plot(groups["mean"], places, "s", color=GREEN, markersize=5, label="group")
    for mean, lower, upper in np.array(
        rows.loc[rows["level"] == "population", ["mean", "lower", "upper"]]
    ):
        if len(own):
            axes.axvspan(lower, upper, color=VERMILION, alpha=0.12, linewidth=0, zorder=0)
        axes.hlines(top, lower, upper, color=VERMILION, linewidth=2.2)
        axes.plot(mean, top, "D", color=VERMILION, markersize=5.5, label=pooled)
