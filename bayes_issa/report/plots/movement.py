"""The fitted densities of length and turn, over those of the used steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.arrays import Bools, Floats, quantiles
from bayes_issa.core.errors import BayesIssaError, require_probability
from bayes_issa.core.seeds import stream
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.conditions import Conditions, Inputs
from bayes_issa.fit.posterior.movement import KernelTerms, warn_of_improper
from bayes_issa.fit.posterior.states.decoding import Decoder
from bayes_issa.fit.posterior.states.views import chosen_state
from bayes_issa.fit.posterior.subjects import subjects
from bayes_issa.geo.clock import PERIODS
from bayes_issa.movement.joint import JointLaw
from bayes_issa.report.covariates import (
    usual_conditions,
)
from bayes_issa.report.plots.canvas import (
    Style,
    add_legend,
    chosen,
    panel_plot,
    pooled_label,
    set_title,
)
from bayes_issa.report.style import BLUE, PALE, VERMILION, axis_label, stated, units_of

_BINS = {"sl_": 36, "ta_": 24}
_MOST_DRAWS = {"population": 1000, "animal": 100}
_NEAREST = 0.2  # the share of steps that stands for one value of a continuous condition


def movement(
    fit: Fit,
    *,
    at: Conditions | None = None,
    animal: str | None = None,
    state: int | None = None,
    prob: float = 0.95,
) -> Figure:
    """Plot the selection-free densities of length and turn over the used steps' histograms.

    Parameters
    ----------
    at
        Conditions, as in `Fit.movement`, each with a row of panels. The default is the classes of
        the first variable that changes the kernel, such as day and night.
    animal
        An id, to show only that animal.
    state
        For a model with states, the one to show, over the steps that a draw gives to it.
    prob
        The probability of the bands.

    Notes
    -----
    A histogram holds the used steps in the condition's classes and, for each number in `at`, the
    fifth that is nearest to it. Densities of length are per unit of its base-10 log.
    """
    prob = require_probability("prob", prob)
    posterior = chosen_state(posterior_of(fit, "This plot"), state)
    terms = KernelTerms.of(Inputs(posterior.study))
    inputs, strata = terms.inputs, posterior.study.require_strata("A plot of movement")
    at = usual_conditions(terms) if at is None else at
    given, (table, traits) = inputs.read("at", at), terms.read(at)
    if set(given) - set(terms.conditions):
        raise BayesIssaError("The plot is over all lengths and turns. Leave them out of at.")
    inputs.beyond([table])
    level = [name for name in posterior.levels if name in _MOST_DRAWS]
    own = np.ones(len(strata), bool)
    if animal is not None:
        level = chosen("animal", str(animal), strata.animals)
        own = (strata.shared["id"] == level[0]).to_numpy()
    if not (own := own & (strata.intervals == 1)).any():
        raise BayesIssaError(f"No step of '{animal}' lasts the interval. Use predictive_check.")
    if state is not None:  # the likeliest sequence would cut off each state's tails
        chain = Decoder.of(fit.posterior, "This plot").central()
        own = own & (chain.draw(stream(posterior.seed, "plot"))[chain.sequences.slot] == state - 1)
        if not own.any():
            raise BayesIssaError(f"None of these steps is in state {state}. Plot another.")
    used, matrices = _lengths_and_turns(terms), terms.matrices(table, traits)
    grids = {name: _edges(name, values[own], terms) for name, values in used.items()}
    units = units_of(posterior.design.variables)
    titles = [stated(table.iloc[row].to_dict(), units) for row in range(len(table))]

    matched = [name for name in table if name in given or inputs.choices(name)]
    parts, lost, total = [], 0, 0
    for row, title in enumerate(titles):
        like = _steps_like(inputs, table[matched].iloc[row].to_dict(), own)
        parts += [_observed(n, used[n][like], grids[n]).assign(at=title) for n in used]
    for subject in subjects(posterior, level, of_kernel=True):
        most = _MOST_DRAWS[subject.level if animal is None else "population"]
        subject = replace(subject, draws=subject.draws[:: -(-len(subject.draws) // most)])
        for row in np.flatnonzero(subject.with_traits(inputs, table, traits)[1]).tolist():
            law, improper, _ = terms.proper_law(subject, matrices, row)
            lost, total = lost + improper, total + len(subject.draws)
            labels = {"at": titles[row], "level": subject.level, "id": subject.id}
            parts += [c.assign(**labels, improper=improper) for c in _curves(law, grids, prob)]
    warn_of_improper(lost, total)
    order = ["at", "variable", "level", "id", "x", "left", "right", "mean", "lower", "upper"]
    whole = pd.concat(parts).reindex(columns=[*order, "steps", "improper"])

    pairs = [(title, name) for title in dict.fromkeys(titles) for name in used]
    figure, panels = panel_plot(whole, len(pairs), 2.5, columns=len(used))
    for index, (axes, (title, name)) in enumerate(zip(panels, pairs, strict=True)):
        rows = whole[(whole["at"] == title) & (whole["variable"] == name)]
        if index >= len(used):
            axes.sharey(panels[index % len(used)])
        _draw(axes, name, rows, pooled_label(posterior) if animal is None else "this animal")
        count = f"{rows['steps'].max():,.0f} steps"
        set_title(axes, ", ".join(filter(None, [animal and str(animal), title, count])), 56)
    note = "The curves are free of selection and the steps are not, so they need not agree exactly."
    add_legend(figure, f"Bands are {100 * prob:g}% intervals. {note}")
    return figure


def _lengths_and_turns(terms: KernelTerms) -> dict[str, Floats]:
    strata = terms.inputs.study.require_strata("A plot of movement")
    steps, used = strata.used_steps, {}
    if terms.kernel.family:
        used["sl_"] = steps["sl_"].to_numpy(float)
    if terms.kernel.turning and "ta_" in steps:
        used["ta_"] = steps["ta_"].to_numpy(float)
    elif terms.kernel.turning:  # a table with only the cosine has no left and right
        sides = (-1.0) ** np.arange(len(steps))
        used["ta_"] = sides * np.arccos(steps["cos_ta_"].to_numpy(float).clip(-1, 1))
    return used


def _steps_like(inputs: Inputs, condition: dict[Any, Any], among: Bools) -> Bools:
    """The used steps in a condition's classes, and the fifth that is nearest to each number."""
    like, rows = among.copy(), inputs.study.require_strata("A plot of movement").first_rows
    for name in sorted(condition, key=lambda name: not inputs.choices(name)):
        observed = inputs.observed(name)[rows]
        if inputs.choices(name):
            like &= observed == condition[name]
        elif like.any():
            gap = np.abs(observed - condition[name])
            gap = np.minimum(gap, PERIODS[name] - gap) if name in PERIODS else gap
            like &= gap <= np.quantile(gap[like], _NEAREST)
    return like


def _edges(name: str, values: Floats, terms: KernelTerms) -> Floats:
    if name == "ta_":
        return np.linspace(-np.pi, np.pi, _BINS[name] + 1)
    positive = values[values > 0]
    low = max(float(np.quantile(positive, 0.002)), terms.kernel.shortest)
    return np.geomspace(low, max(float(positive.max()), 2 * low), _BINS[name] + 1)


def _observed(name: str, values: Floats, edges: Floats) -> pd.DataFrame:
    """Lengths have a density for each tenfold increase, to suit their log axis."""
    counts = np.histogram(values, edges)[0]
    widths = np.diff(np.log10(edges) if name == "sl_" else edges)
    bins = {"left": edges[:-1], "right": edges[1:], "steps": len(values)}
    density = counts / max(len(values), 1) / widths
    return pd.DataFrame(bins).assign(variable=name, level="observed", mean=density)


def _curves(law: JointLaw, grids: dict[str, Floats], prob: float) -> Iterator[pd.DataFrame]:
    for name, edges in grids.items() if len(law.shape) else ():
        if name == "sl_":
            x = np.geomspace(edges[0], edges[-1], 80)
            density = law.length_density(x) * x * np.log(10)
        else:
            density = law.turn_density(x := np.linspace(-np.pi, np.pi, 73))
        lower, upper = quantiles(density, [(1 - prob) / 2, (1 + prob) / 2])
        figures = {"x": x, "mean": density.mean(axis=0), "lower": lower, "upper": upper}
        yield pd.DataFrame(figures).assign(variable=name)


def _draw(axes: Axes, name: str, rows: pd.DataFrame, pooled: str) -> None:
    bins, fitted = rows[rows["level"] == "observed"], rows[rows["level"] != "observed"]
    edges = [*bins["left"], bins["right"].iloc[-1]]
    axes.stairs(bins["mean"], edges, fill=True, color=PALE, label="used steps")
    is_main = (fitted["level"] == "population") | (pooled == "this animal")
    for _, own in fitted[~is_main].groupby("id"):
        axes.plot(own["x"], own["mean"], color=BLUE, linewidth=0.6, alpha=0.5, label="animal")
    if len(main := fitted[is_main]):
        band: Style = {"color": VERMILION, "alpha": 0.3, "linewidth": 0, "zorder": 2}
        axes.fill_between(main["x"], main["lower"], main["upper"], **band)
        axes.plot(main["x"], main["mean"], color=VERMILION, linewidth=2, label=pooled)
    set_step_axis(axes, name)
    axes.set_xlim(edges[0], edges[-1])


def set_step_axis(axes: Axes, name: str) -> None:
    """Label the axes of a density of lengths, which is on a log scale, or of turns."""
    axes.set_xlabel(axis_label(name))
    if name == "sl_":
        axes.set(xscale="log", ylabel="density (per tenfold length)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    else:
        axes.set_ylabel("density (per radian)")
        labels = [text.replace("-", "\N{MINUS SIGN}") for text in ("-π", "-π/2", "0", "π/2", "π")]
        axes.set_xticks(np.linspace(-np.pi, np.pi, 5), labels)
