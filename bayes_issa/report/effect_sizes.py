"""Selection and movement in a biologist's words."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.sources.coding import OTHER_CLASS
from bayes_issa.data.habitat.units import with_unit
from bayes_issa.fit.posterior.conditions import Inputs, column_name
from bayes_issa.fit.posterior.log_rss import log_rss
from bayes_issa.fit.posterior.movement import KernelTerms, movement
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.geo.durations import format_duration
from bayes_issa.report.covariates import (
    held_values,
    partners_of,
    selection_inputs,
    usual_conditions,
    usual_range,
)
from bayes_issa.report.parts import Part
from bayes_issa.report.style import stated, units_of
from bayes_issa.report.tables import Table, estimate_table
from bayes_issa.report.verdict import few_animals

_MOST_SPLITS, _MOST_NAMES = 4, 5
_LIMITS = ["mean", "lower", "upper"]


def selection_part(posterior: Posterior) -> Part:
    """A sentence for each comparison of two steps, the clearest variable and class first.

    Where animals speak for themselves, the sentences name them, and the table has their ratios.
    """
    inputs, ranked, notes = Inputs(posterior.study), [], []
    names = selection_inputs(inputs)
    if not names:
        raise BayesIssaError("The model has no habitat terms.")
    if tied := _tied(inputs, names):
        notes.append(
            f"The variables {', '.join(tied)} are made from each other, so a step cannot differ in "
            "only one of them. For their effect, write the formula as in x + I(x^2)."
        )
    clarity = defaultdict[object, float](float)
    levels = [level for level in posterior.levels if level in ("population", "animal")]
    levels = ["animal"] if is_by_animal(posterior) else levels
    for name in (name for name in names if name not in tied):
        for given in _conditions(inputs, name):
            for one, other in _pairs(inputs, name):
                rows = log_rss(
                    posterior, given | {name: one}, given | {name: other}, levels, 0.95, inputs
                )
                lacking = rows["mean"].isna()
                # Those with no estimate may be the ones that avoid it most.
                if lacking.iloc[0] or (lacking.any() and rows["level"].iloc[0] == "animal"):
                    notes.append(f"No ratio is given where an animal has no estimate for {name}.")
                elif len(rows := rows.dropna(subset=_LIMITS)):
                    top = rows[rows["level"] == rows["level"].iloc[0]]
                    own = (top["mean"].abs() / top["sd"]).mean()
                    for key in [name, (name, one)] if isinstance(one, str) else [name]:
                        clarity[key] = max(clarity[key], own)
                    ranked.append(_Comparison(inputs, name, one, other, given, rows))
        if _is_curved(inputs, name):
            notes.append(
                f"The response to {name} may be curved: read its curve, and not one ratio."
            )
        if inputs.variable(name).codes and OTHER_CLASS in (inputs.choices(name) or ()):
            notes.append(f"In {name}, 'other' holds all codes that were given no class.")
    ranked.sort(
        key=lambda c: (c.one == OTHER_CLASS, -clarity[c.name], -clarity.get((c.name, c.one), 0.0))
    )
    if not is_by_animal(posterior):
        return Part(sentences=tuple(each.of_population() for each in ranked), notes=tuple(notes))
    cells = pd.DataFrame({each.heading(): each.cells() for each in ranked}, posterior.animals)
    table = Table(["animal", *cells], cells.fillna("n/a").reset_index().to_numpy().tolist(), 1)
    sentences = tuple(each.of_animals() for each in ranked)
    return Part(sentences=sentences, table=table if ranked else None, notes=tuple(notes))


def is_by_animal(posterior: Posterior) -> bool:
    """Whether several animals have results of their own, and make no population."""
    return bool(posterior.animals[1:] and "animal" in posterior.levels and few_animals(posterior))


def movement_part(posterior: Posterior) -> Part:
    """The mean step, and the kernel's parameters, under the conditions that change them."""
    terms = KernelTerms.of(Inputs(posterior.study))
    rows, interval = (
        movement(posterior, usual_conditions(terms), None, 0.95),
        posterior.design.interval,
    )
    held = [name for name in terms.inputs.input_of.values() if column_name(name) in rows]
    units = units_of(posterior.design.variables)

    def conditions(names: list[str]) -> list[str]:
        return [
            stated({n: row[column_name(n)] for n in names if pd.notna(row[column_name(n)])}, units)
            for _, row in rows.iterrows()
        ]

    level = "animal" if is_by_animal(posterior) else posterior.levels[0]
    rows = rows[rows["level"] == level]
    # The table says where the rest are held.
    changing = [name for name in held if rows[column_name(name)].nunique() > 1]
    rows = rows.assign(conditions=conditions(held), when=conditions(changing))
    phrases = []
    lengths = rows[rows["parameter"] == "mean_length"].dropna(subset=_LIMITS)
    for when, own in lengths.groupby("when", sort=False):
        mean, lower, upper = map(significant, own[_LIMITS].iloc[0], [3] * 3)
        size = f"{mean} m ({lower} to {upper})"
        if len(own) > 1:
            ends = (significant(end, 3) for end in (own["mean"].min(), own["mean"].max()))
            size = f"{' to '.join(dict.fromkeys(ends))} m"
        phrases.append(f"{size} {_when(str(when))}".strip())
    step = "step" if interval is None else f"step of {format_duration(interval)}"
    whose = ", depending on the animal" if level == "animal" and rows["id"].nunique() > 1 else ""
    sentence = f"Without selection, the mean {step} would be {', and '.join(phrases)}{whose}."
    return Part(sentences=(sentence,) if phrases else (), table=estimate_table(rows))


def significant(value: float, digits: int = 2) -> str:
    """A number to so many significant digits, with an exponent only if it is extreme."""
    if not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    value = float(f"{value:.{digits}g}")
    return f"{value:,.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The log-RSS `rows` of a step with `one` value of a variable, against one with the `other`."""

    inputs: Inputs
    name: str
    one: Any
    other: Any
    given: dict[str, Any]
    rows: pd.DataFrame

    def of_population(self) -> str:
        """Its ratio, and how many animals clearly agree or differ."""
        first, animals = self.rows.iloc[0], self.rows[self.rows["level"] == "animal"]
        ratio, lower, upper = _ratios(first[_LIMITS])
        compared = _compared(self.inputs, self.name, self.one, self.other)
        sentence = self._opened(
            f"a step is {ratio} ({lower} to {upper}) times as likely {compared}"
        )
        counts = {"above": (animals["lower"] > 0).sum(), "below": (animals["upper"] < 0).sum()}
        sides = " and ".join(f"{side} 1 for {count}" for side, count in counts.items() if count)
        if sides and animals["mean"].nunique() > 1:
            whose = f"{sides} of the {len(animals)} animals"
            whose = whose.replace(f"for {len(animals)} of the", "for all")
            return f"{sentence}. The ratio is clearly {whose}."
        return (
            sentence
            + ", which is no clear difference" * bool(first["lower"] <= 0 <= first["upper"])
            + "."
        )

    def of_animals(self) -> str:
        """Who clearly selects which. A slope that does not vary says that of no single animal."""
        if self.inputs.study.hierarchy.has_population and self.rows["mean"].nunique() == 1:
            return f"{self.of_population()} The model takes all animals as alike in this."
        ids, choices = self.rows["id"], [self._versus("over", way) for way in (1, -1)]
        above, below = ids[self.rows["lower"] > 0], ids[self.rows["upper"] < 0]
        clauses = [
            f"{_named(who)} select{'s' * (len(who) == 1)} {choice}"
            for who, choice in zip((above, below), choices, strict=True)
            if len(who)
        ]
        if not clauses:
            return self._opened(f"no animal clearly selects {choices[0]}, or the reverse.")
        unclear = ids[~ids.isin([*above, *below])]
        doubt = f" For {_named(unclear)} it is not clear." if len(unclear) else ""
        sentence = f"{', and '.join(clauses)}.{doubt}"
        return self._opened(sentence) if self._when() else sentence  # a name keeps its case

    def heading(self) -> str:
        """For a column of `cells`."""
        return ", ".join(filter(None, [self._versus("against"), self._when()]))

    def cells(self) -> dict[str, str]:
        """Each animal's ratio, with its interval."""
        limits = zip(self.rows["id"], self.rows[_LIMITS].to_numpy(), strict=True)
        return {name: "{} ({} to {})".format(*_ratios(logs)) for name, logs in limits}

    def _versus(self, word: str, way: int = 1) -> str:
        first, second = (self.one, self.other)[::way]
        one, other = _values(self.inputs, self.name, first, second)
        if isinstance(first, str):
            return f"{one} {word} {other} ({self.name})"
        return f"{self.name} of {first:,.10g} {word} {other}"

    def _when(self) -> str:
        inputs, first = self.inputs, self.rows.iloc[0]
        held = {
            partner: first[column_name(partner)]
            for partner in partners_of(inputs, self.name)
            if column_name(partner) in first and inputs.variable(partner).depends != "animal"
        }
        return _when(stated(held | self.given, units_of(inputs.study.design.variables)))

    def _opened(self, sentence: str) -> str:
        whole = ", ".join(filter(None, [self._when(), sentence]))
        return whole[0].upper() + whole[1:]


def _named(ids: pd.Series) -> str:
    if len(ids) > _MOST_NAMES:
        return f"{len(ids)} animals"
    *others, last = ids
    return f"{', '.join(others)} and {last}" if others else last


def _ratios(logs: Any) -> list[str]:
    """Near 1, two digits would hide on which side of it a limit lies."""
    ratios = np.exp(np.clip(np.asarray(logs, float), -700, 700))
    close = (np.abs(ratios - 1) < 0.2).any()
    return [significant(ratio, 3 if close and ratio > 0.99 else 2) for ratio in ratios]


def _when(conditions: str) -> str:
    is_whole = not conditions or conditions.startswith(("by ", "after "))
    return conditions if is_whole else f"with {conditions}"


def _values(inputs: Inputs, name: str, *values: Any) -> list[str]:
    unit = inputs.variable(name).value_unit
    words = [v if isinstance(v, str) else with_unit(f"{v:,.10g}", unit) for v in values]
    return [f"'{word}'" if word == OTHER_CLASS else word for word in words]


def _compared(inputs: Inputs, name: str, one: Any, other: Any) -> str:
    variable, is_class = inputs.variable(name), isinstance(one, str)
    one, other = _values(inputs, name, one, other)
    if is_class and variable.depends == "end":
        return f"to end in {one} as in {other} ({name})"
    if variable.depends == "end" and variable.reads_cell:
        return f"to end where {name} is {one} as where it is {other}"
    return f"if its {name} is {one} as if it is {other}"


def _pairs(inputs: Inputs, name: str) -> Iterator[tuple[Any, Any]]:
    """Values that the animals met, so that the ratio means something in any unit."""
    if choices := inputs.choices(name):
        yield from ((choice, choices[0]) for choice in choices[1:])
        return
    values = _quantiles(inputs, name, [0.1, 0.5, 0.9] if _is_curved(inputs, name) else [0.25, 0.75])
    yield from zip(values[1:], values, strict=False)


def _quantiles(inputs: Inputs, name: str, shares: list[float]) -> list[float]:
    """Distinct ones, rounded to two digits of their spread where that keeps them in the data."""
    observed = inputs.observed(name)
    values = np.unique(np.quantile(observed, shares))
    values = values if len(values) > 1 else usual_range(observed)
    rounded = np.round(values, 1 - int(np.floor(np.log10(np.diff(values).min()))))
    return np.where(
        (rounded >= observed.min()) & (rounded <= observed.max()), rounded, values
    ).tolist()


def _conditions(inputs: Inputs, name: str) -> list[dict[str, Any]]:
    """Split by the first variable that changes this one's effect."""
    held = held_values(inputs, name, {})
    for other in partners_of(inputs, name):
        if inputs.variable(other).depends in ("length", "turn"):
            continue
        if other in ("hour", "solar_hour"):
            return [held | {other: hour} for hour in (0.0, 6.0, 12.0, 18.0)]
        values = inputs.choices(other) or _quantiles(inputs, other, [0.25, 0.75])
        if len(values) <= _MOST_SPLITS:
            return [held | {other: value} for value in values]
    return [held]


def _is_curved(inputs: Inputs, name: str) -> bool:
    """Whether the response to a number can turn, as with a spline or a polynomial."""
    if inputs.choices(name):
        return False
    low, high = usual_range(inputs.observed(name))
    grid = np.linspace(low, high, 50)
    values, forms = inputs.values(pd.DataFrame({name: grid})), []
    for column in inputs.study.design.columns:
        own = [f for f in column.factors if f.variables and set(f.variables) <= set(values)]
        form = np.prod([np.ones(len(grid)), *(factor.evaluate(values) for factor in own)], axis=0)
        if np.ptp(form):
            forms.append((form - form.mean()) / form.std())
    turns = any(np.diff(form).min() < 0 < np.diff(form).max() for form in forms)
    return turns or (len(forms) > 1 and bool(np.linalg.matrix_rank(np.array(forms), 1e-3) > 1))


def _tied(inputs: Inputs, names: list[str]) -> list[str]:
    """Numbers of which one is a quadratic in another, as a table's own x and x_sq are."""
    numbers = {name: inputs.observed(name) for name in names if not inputs.choices(name)}
    thinned = {name: values[:: 1 + len(values) // 20_000] for name, values in numbers.items()}
    scaled = {name: (v - v.mean()) / v.std() for name, v in thinned.items() if np.ptp(v)}
    tied: set[str] = set()
    for name, x in scaled.items():
        basis = np.linalg.qr(np.vander(x, 3))[0]
        for other, y in scaled.items():
            if other != name and np.std(y - basis @ (basis.T @ y)) < 1e-3:
                tied |= {name, other}
    return [name for name in names if name in tied]
