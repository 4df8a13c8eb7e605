"""The term ``s(x2_, y2_)``: a spatial field, which has knots in place of columns."""

import math
import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.limits import require_within
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.operands import Roles
from bayes_issa.model.design.formula import split_outside_brackets
from bayes_issa.model.field.lattice import FURTHEST, Lattice

MOST_KNOTS = 20_000
_FEWEST_KNOTS = 25
_CALL = re.compile(r"\s*s\s*\(\s*(?:x2_\s*,\s*y2_|y2_\s*,\s*x2_)\s*((?:,[^(),]*)*)\)\s*")


@dataclass(frozen=True)
class FieldTerm:
    """One field for all animals or one for each, on knots that lie `spacing` apart."""

    by_animal: bool
    spacing: float

    @property
    def label(self) -> str:
        """As a formula writes it."""
        return f"s(x2_, y2_{', by=id' * self.by_animal})"

    def places(self, strata: StepTable) -> tuple[Floats, Ints]:
        """``[x or y, row]`` of the steps' ends, in spacings, and the number of each row's field."""
        return np.array(strata.end) / self.spacing, strata.animal[strata.stratum] * self.by_animal

    def within(self, most: int, strata: StepTable) -> Self:
        """With knots as much further apart as it takes to have at most so many."""
        term, span = self, float(np.ptp(strata.end, axis=1).max())
        while (count := term.count(strata)) > most and term.spacing < 10 * span:
            wider = term.spacing * max(min(count / most, 100) ** 0.5, 1.1)
            term = replace(term, spacing=float(f"{wider:.2g}"))
        return term

    def count(self, strata: StepTable) -> int:
        """The knots under these steps, or a figure past the limit if they cannot be numbered."""
        places, field = self.places(strata)
        if abs(places).max() >= FURTHEST:
            return max(len(field), MOST_KNOTS + 1)
        return len(Lattice.under(places, field))


def split_field(formula: str) -> tuple[str, str | None]:
    """The formula without its field, and the field's call."""
    if not isinstance(formula, str):
        return formula, None
    *response, right = split_outside_brackets(formula, "~")
    parts = split_outside_brackets(right, "+")
    if not (calls := [part for part in parts if _CALL.fullmatch(part)]):
        return formula, None
    if len(calls) > 1:
        raise BayesIssaError(
            f"'{formula}' has {len(calls)} spatial fields, but can have only one. Keep either the "
            "shared field or that by animal."
        )
    parts.remove(calls[0])
    return "~".join([*response, "+".join(parts)]), calls[0].strip()


def read_field(call: str, strata: StepTable) -> FieldTerm:
    """Settle the spacing, and refuse too many knots."""
    by_animal, spacing, most = _options(call, strata.table_roles or Roles())
    usual = _usual_step(call, strata)
    term = FieldTerm(by_animal, spacing or (usual / 4 if most else usual))
    if most:
        term = term.within(most, strata)
        require_within(f"'{call}'", term.count(strata), most, "knots", "Give a larger k.")
    if (count := term.count(strata)) > MOST_KNOTS:
        wider = term.within(MOST_KNOTS, strata)
        advice = (
            f"Write {term.label[:-1]}, spacing={wider.spacing:g}), or fit fewer animals. Knots "
            f"much further apart than a step ({usual:g}) miss what is hidden at that scale."
        )
        subject = f"At a spacing of {term.spacing:g}, the field"
        require_within(subject, count, MOST_KNOTS, "knots", advice)
    return term


def refuse_field(term: FieldTerm | None, purpose: str) -> None:
    """Guard what takes the coefficients for the whole of a model."""
    if term:
        raise BayesIssaError(
            f"{purpose} takes only coefficients, and would ignore the spatial field {term.label}. "
            "Remove that from the formula, or use Model.fit."
        )


def _usual_step(call: str, strata: StepTable) -> float:
    """The root of the mean square. Refuses ends that are missing, or not in metres."""
    table, used = strata.steps.reindex(columns=["x2_", "y2_", "sl_"]), strata.first_rows
    ends, lengths = table[["x2_", "y2_"]].to_numpy(float), table["sl_"].iloc[used].astype(float)
    # Two ends from one start lie about the root of 2 steps apart, or less if turns are small.
    apart = np.sqrt(np.mean((ends[used] - ends[used + 1]) ** 2))
    step, crs = np.sqrt((lengths**2).mean()), strata.crs
    agree = step / 10 < apart < 2 * step  # or else a table's lengths are absent, or were scaled
    in_metres = crs.axis_info[0].unit_conversion_factor == 1 if crs else agree or apart >= 1
    if not (in_metres and np.isfinite(ends).all()):
        raise BayesIssaError(
            f"'{call}' needs the end of every used and available step in the columns x2_ and y2_, "
            "in metres: not in degrees, km or feet. Make the strata from tracks, or give the "
            "table those columns in a CRS such as UTM, and read it with crs=."
        )
    return float(f"{step if agree else apart:.2g}") or 1.0


def _options(call: str, roles: Roles) -> tuple[bool, float | None, int | None]:
    found = _CALL.fullmatch(call)
    assert found
    pairs = [option.partition("=") for option in found[1].split(",")[1:]]
    given = {name.strip(): value.strip(" `'\"") for name, _, value in pairs}
    refusal = BayesIssaError(
        f"'{call}' cannot be read. Write s(x2_, y2_) for a field that all animals share, or "
        "s(x2_, y2_, by=id) for one each. Either takes spacing=, the metres between knots, or k=, "
        f"the most knots in all, from {_FEWEST_KNOTS} to {MOST_KNOTS:,}."
    )
    by, is_sound = given.pop("by", None), len({name.strip() for name, *_ in pairs}) == len(pairs)
    try:
        spacing = float(given.pop("spacing")) if "spacing" in given else None
        most = int(given.pop("k")) if "k" in given and spacing is None else None
    except ValueError:
        raise refusal from None
    is_sound &= spacing is None or 0 < spacing < math.inf
    is_sound &= most is None or _FEWEST_KNOTS <= most <= MOST_KNOTS
    if given or not is_sound or by not in (None, "id", *roles.animal):
        raise refusal
    return by is not None, spacing, most
