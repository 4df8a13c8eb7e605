"""Response curves: log-RSS along a covariate, and how it changes over the day or the year."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.conditions import Inputs, column_name
from bayes_issa.fit.posterior.log_rss import log_rss
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.states.views import chosen_state
from bayes_issa.geo.clock import PERIODS
from bayes_issa.report.covariates import (
    held_values,
    partners_of,
    selection_inputs,
    usual_range,
)
from bayes_issa.report.plots.canvas import (
    Names,
    Style,
    add_legend,
    chosen,
    panel_plot,
    pooled_label,
    set_classes,
    set_title,
    zero_line,
)
from bayes_issa.report.style import (
    BLUE,
    SMALL,
    VERMILION,
    amount,
    axis_label,
    literal,
    stated,
    units_of,
)

_POINTS = 60
_MOST_PANELS = 6  # for the values of a variable that was not asked for


@dataclass(frozen=True)
class _Panel:
    """`variable` is compared with `reference` while `along` runs over `grid`."""

    variable: str
    reference: Any
    along: str
    grid: Any
    held: Mapping[str, Any]
    value: Any = None  # of `variable`, if that is not what runs


def response(
    fit: Fit,
    variables: Names = None,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    state: int | None = None,
    prob: float = 0.95,
) -> Figure:
    """Plot log-RSS along covariates, for the population, a new animal and each animal.

    Parameters
    ----------
    variables
        The default is all that steps are selected by, and the cycles that change their selection.
        One that all steps of a stratum share, such as ``solar_hour``, gives the slopes along it.
    by
        A variable that they interact with: a panel for each of its classes, or for its 10th,
        50th and 90th percentile. The default is the first such variable with classes.
    at
        One value for each other variable that should not be held at its typical one.
    state
        For a model with states, the one to show.
    prob
        The probability of the bands.

    Notes
    -----
    A curve covers the middle 99% of the rows, and each animal's line stops where its own rows do.
    Along a variable that steps share, selection is for each class, and for a rise of one sd in each
    number. Other panels hold a daily cycle at 12.
    """
    posterior = chosen_state(posterior_of(fit, "This plot"), state)
    inputs = Inputs(posterior.study)
    given = inputs.read("at", at or {})
    if len(given) > 1:
        raise BayesIssaError("at takes one value for each variable. For several panels, give by=.")
    selected = selection_inputs(inputs)
    modifiers = [n for v in selected for n in partners_of(inputs, v) if _is_shared(inputs, n)]
    if variables is None:
        variables = [*selected, *(name for name in modifiers if name in PERIODS)]
    names = chosen("variables", variables, [*selected, *modifiers])
    if by is not None:
        chosen("by", by, (partner for name in names for partner in partners_of(inputs, name)))
    fixed = given.iloc[0].to_dict()
    panels = [
        panel
        for name in names
        for panel in (_curves(inputs, name, by, fixed) if name in selected else ())
    ] + [panel for name in names if name not in selected for panel in _slopes(inputs, name, fixed)]
    tables = [_numbers(posterior, inputs, panel, prob) for panel in panels]
    whole = pd.concat(table.assign(panel=n) for n, table in enumerate(tables, 1))
    figure, grid = panel_plot(whole, len(panels), 2.9)
    first: dict[tuple[str, str], Axes] = {}
    for axes, panel, table in zip(grid, panels, tables, strict=True):
        if (twin := first.setdefault((panel.variable, panel.along), axes)) is not axes:
            axes.sharey(twin)
        _draw(axes, inputs, panel, table, pooled_label(posterior))
    for (variable, along), axes in first.items():
        _limit(axes, whole[(whole["variable"] == variable) & (whole["along"] == along)])
    note = f"Bands are {100 * prob:g}% intervals. A log-RSS of 0.7 is twice as likely a step."
    add_legend(figure, note)
    return figure


def _is_shared(inputs: Inputs, name: str) -> bool:
    return inputs.variable(name).depends in STRATUM_TAGS


def _grid(inputs: Inputs, name: str) -> Any:
    if name in ("hour", "solar_hour") and "clock" in inputs.variable(name).needs:
        return np.linspace(0, 24, 49)
    if choices := inputs.choices(name):
        return choices
    low, high = usual_range(inputs.observed(name))
    return np.linspace(low, high, _POINTS)


def _curves(
    inputs: Inputs, name: str, by: str | None, fixed: Mapping[str, Any]
) -> Iterator[_Panel]:
    partners = [other for other in partners_of(inputs, name) if other not in fixed or other == by]
    if by is None:
        by = next((n for n in partners if 0 < len(inputs.choices(n) or ()) <= _MOST_PANELS), None)
    splits: list[dict[str, Any]] = [{}]
    if by in partners:
        assert by is not None
        values = inputs.choices(by) or np.unique(np.quantile(inputs.observed(by), [0.1, 0.5, 0.9]))
        splits = [{by: value} for value in values]
    reference = fixed[name] if name in fixed else inputs.typical(name)
    for split in splits:
        yield _Panel(
            name, reference, name, _grid(inputs, name), held_values(inputs, name, fixed) | split
        )


def _slopes(inputs: Inputs, along: str, fixed: Mapping[str, Any]) -> Iterator[_Panel]:
    for name in (n for n in selection_inputs(inputs) if along in partners_of(inputs, n)):
        reference = fixed[name] if name in fixed else inputs.typical(name)
        held = {
            key: value for key, value in held_values(inputs, name, fixed).items() if key != along
        }
        values = inputs.choices(name)
        if values is None:
            observed = inputs.observed(name)
            values = [min(reference + observed.std(), usual_range(observed)[1])]
        for value in (value for value in values if value != reference):
            yield _Panel(name, reference, along, _grid(inputs, along), held, value)


def _numbers(posterior: Posterior, inputs: Inputs, panel: _Panel, prob: float) -> pd.DataFrame:
    """Each animal's rows stop where its own steps do."""
    name, along = panel.variable, panel.along
    x1 = {**panel.held, name: panel.value, along: panel.grid}
    levels = [level for level in posterior.levels if level in ("population", "new", "animal")]
    found = log_rss(posterior, x1, {**panel.held, name: panel.reference}, levels, prob, inputs)
    x = found[f"{name}_x1" if along == name else column_name(along)]
    strata, observed = inputs.study.require_strata("A response curve"), inputs.observed(along)
    is_classes, shown = isinstance(panel.grid, list), np.array(found["level"] != "animal")
    starts = strata.first_rows[np.unique(strata.animal, return_index=True)[1]]
    for animal, own in zip(strata.animals, np.split(observed, starts[1:]), strict=True):
        covered = x.isin(pd.unique(own)) if is_classes else x.between(own.min(), own.max())
        shown |= (found["id"] == animal) & covered
    held = dict(panel.held)
    for other in partners_of(inputs, name):
        if other not in (*held, along) and inputs.variable(other).depends != "animal":
            held |= (
                {other: found[column_name(other)].iloc[0]} if column_name(other) in found else {}
            )
    labels = {
        "panel": 0,
        "variable": name,
        "value": found[f"{name}_x1"].astype(object),
        "reference": found[f"{name}_x2"].astype(object),
        "along": along,
        "x": x.astype(object),
        "held": stated(held, units_of(inputs.study.design.variables)),
    }
    figures = found[["level", "id", "mean", "sd", "lower", "upper"]]
    return pd.concat([pd.DataFrame(labels), figures], axis=1)[shown]


def _draw(axes: Axes, inputs: Inputs, panel: _Panel, table: pd.DataFrame, pooled: str) -> None:
    zero_line(axes)
    units = units_of(inputs.study.design.variables)
    new, population = (table.loc[table["level"] == n, "upper"] for n in ("new", "population"))
    if is_shared := len(new) > 0 and np.allclose(new, population, rtol=1e-9, atol=0):
        table = table[table["level"] == "population"]
    if isinstance(panel.grid, list):
        _draw_classes(axes, table.assign(x=table["x"].map(panel.grid.index)), pooled)
        set_classes(axes, [v if isinstance(v, str) else f"{v:g}" for v in panel.grid])
        axes.set_xlabel(literal(panel.along))
    else:
        _draw_curves(axes, table.astype({"x": float}), pooled)
        axes.set_xlabel(axis_label(panel.along, units.get(panel.along)))
        axes.set_xlim(panel.grid[0], panel.grid[-1])
        if panel.grid[0] == 0 and panel.grid[-1] == 24:
            axes.set_xticks(range(0, 25, 6))
    reference = amount(panel.reference, units.get(panel.variable))
    axes.set_ylabel(literal(f"log-RSS against {reference}", 34), fontsize=SMALL + 1)
    name = panel.variable
    subject = name if panel.value is None else stated({name: panel.value}, units)
    parts = [subject, table["held"].iloc[0], "the same for all animals" * is_shared]
    set_title(axes, ", ".join(filter(None, parts)), 36)


def _limit(axes: Axes, rows: pd.DataFrame) -> None:
    """Let a very wide band of a new animal run off the panel, or it would flatten the rest."""
    band = rows.loc[rows["level"] == "population", ["lower", "upper"]].to_numpy()
    shown = np.r_[0, band.ravel(), rows["mean"]]
    low, high = np.nanmin(shown), np.nanmax(shown)
    bottom, top = axes.get_ylim()
    if high > low:
        axes.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))


def _draw_curves(axes: Axes, table: pd.DataFrame, pooled: str) -> None:
    new, population, animals = (table[table["level"] == n] for n in ("new", "population", "animal"))
    if len(new):
        band: Style = {"color": BLUE, "alpha": 0.12, "linewidth": 0, "label": "a new animal"}
        axes.fill_between(new["x"], new["lower"], new["upper"], **band)
    opacity = float(np.clip(12 / max(animals["id"].nunique(), 1), 0.15, 0.7))
    for _, own in animals.groupby("id"):
        axes.plot(own["x"], own["mean"], color=BLUE, linewidth=0.7, alpha=opacity, label="animal")
    if len(population):
        x, band = population["x"], {"color": VERMILION, "alpha": 0.3, "linewidth": 0, "zorder": 2}
        axes.fill_between(x, population["lower"], population["upper"], **band)
        axes.plot(x, population["mean"], color=VERMILION, linewidth=2.2, label=pooled)


def _draw_classes(axes: Axes, table: pd.DataFrame, pooled: str) -> None:
    new, population, animals = (table[table["level"] == n] for n in ("new", "population", "animal"))
    if len(new):
        band: Style = {"color": BLUE, "alpha": 0.12, "label": "a new animal"}
        axes.bar(new["x"], new["upper"] - new["lower"], 0.7, new["lower"], **band)
        axes.use_sticky_edges = False
    if len(animals):
        order = pd.factorize(animals["id"])[0]
        x = animals["x"] + 0.56 * ((order + 0.5) / (order.max() + 1) - 0.5)
        axes.plot(x, animals["mean"], "o", color=BLUE, ms=2.5, alpha=0.7, label="animal")
    if len(population):
        x = population["x"]
        axes.vlines(x, population["lower"], population["upper"], VERMILION, linewidth=2.2, zorder=3)
        axes.plot(x, population["mean"], "D", color=VERMILION, ms=5.5, label=pooled)
