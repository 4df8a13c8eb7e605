"""The tentative distributions and movement columns of an imported table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.kinds.step import turn_value
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.geo.projection import ELLIPSOID, to_lonlat
from bayes_issa.movement.durations import (
    DURATION_COLUMNS,
    DURATION_NAMES,
    IN_INTERVALS,
    tentative_by_duration,
)
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.length_law import length_value
from bayes_issa.movement.lengths import LengthFamily
from bayes_issa.movement.naming import lengths_from
from bayes_issa.movement.proposals import Empirical, Uniform
from bayes_issa.movement.tentative import (
    EMPIRICAL_COLUMN,
    FEWEST_STEPS_FOR_OWN_FIT,
    FLOOR_COLUMN,
    GROUP_COLUMN,
    SHORTEST_COLUMN,
    TENTATIVE_COLUMNS,
    Fitter,
    Proposal,
    Tentative,
)
from bayes_issa.movement.turns import VonMises

type GivenLengths = LengthFamily | Uniform | str | Mapping[str, LengthFamily | Uniform] | None
type GivenTurns = VonMises | str | Mapping[str, VonMises] | None

_STATED = (*TENTATIVE_COLUMNS, EMPIRICAL_COLUMN)
_KAPPA = "tentative_kappa_"

UNLIKE_CONTROLS = FindingKind(
    "unlike-controls",
    "caution",
    "coefficients",
    "The controls of '{animal}' have a mean {name} of {mean:.3g}, but the tentative distribution "
    "has {expected:.3g}.",
    "If they were not drawn from it, correct it: a gamma takes a scale, not a rate. If some were "
    "removed afterwards, give [strata]filtered=True.",
    when="The table states its own distributions, and a filter could explain the gap. Otherwise "
    "this is an error.",
)


def with_tentative(
    strata: StepTable, step_length: GivenLengths, turning: GivenTurns, *, filtered: bool
) -> StepTable:
    """Attach the distributions that were given, or that the table's own columns state."""
    from_columns = step_length is None and turning is None
    _check_durations(strata, from_columns=from_columns)
    if from_columns and not set(_STATED) & {*strata.shared, *strata.steps}:
        return strata
    shortest = _stated_limit(strata, SHORTEST_COLUMN, "drop_shorter")
    floor, steps = _stated_limit(strata, FLOOR_COLUMN, "min_length"), strata.steps
    fitters = (
        _from_columns(strata, shortest)
        if from_columns
        else _from_options(strata, step_length, turning, shortest)
    )
    if "sl_" not in steps or not {"ta_", "cos_ta_"} & set(steps):
        raise BayesIssaError(
            "With tentative distributions the table needs the columns 'sl_', in metres, and "
            f"'ta_', in radians. Those that vary within strata are {quoted(steps)}."
        )
    if "cos_ta_" not in steps:
        steps = steps.assign(cos_ta_=np.cos(steps["ta_"]))
    grouped = from_columns and GROUP_COLUMN in strata.shared
    spent = [*_STATED, SHORTEST_COLUMN, FLOOR_COLUMN, *([] if grouped else [GROUP_COLUMN])]
    strata = replace(strata, steps=steps, shared=strata.shared.drop(columns=spent, errors="ignore"))
    strata = strata.without(~(strata.length > 0), "zero or missing length")
    if any(fitter.turning != VonMises(0) for fitter in fitters.values()):
        strata = strata.without(np.isnan(strata.cos_turn), "no turn")
    strata = replace(strata, tentative=replace(_tentative(strata, fitters, grouped), floor=floor))
    if not filtered:
        _check_controls(strata, from_columns=from_columns)
    _check_longest(strata)
    _check_length_unit(strata)
    return strata


def check_turn_unit(strata: StepTable) -> None:
    """Refuse turns in degrees, whose cosines would look like any others."""
    largest = strata.steps["ta_"].abs().max() if "ta_" in strata.steps else 0
    if largest > 2 * np.pi + 0.05:
        raise BayesIssaError(
            f"The column 'ta_' reaches {largest:.4g}, so it is not in radians. If it is in "
            "degrees, multiply it by pi / 180, or rename it."
        )


def check_movement_columns(strata: StepTable, formula: str = "") -> None:
    """Refuse a ``log_sl_`` or ``cos_ta_`` that is not what a kernel or the formula takes it for."""
    steps = strata.steps
    for name, source, derive, spelling in (
        ("log_sl_", "sl_", length_value, "log(sl_)"),
        ("cos_ta_", "ta_", turn_value, "cos(ta_)"),
    ):
        matters = spelling in "".join(formula.split()) if formula else strata.tentative
        if not (matters and strata.table_roles and name in steps and source in steps):
            continue
        given, derived = steps[name].to_numpy(), derive(name, steps[source].to_numpy())
        known = np.isfinite(derived) & np.isfinite(given)
        # Rounding a very short length changes its log, so allow a few rows.
        if known.any() and np.mean(np.abs(given[known] - derived[known]) > 1e-3) > 0.01:
            raise BayesIssaError(
                f"The table's column '{name}' is not {spelling}. Remove or rename it, and it will "
                "be computed."
            )


def _check_durations(strata: StepTable, *, from_columns: bool) -> None:
    """Refuse a table whose longer steps would pass for regular ones, or for drawn like them."""
    shared = strata.shared
    groups = shared.get(GROUP_COLUMN, pd.Series()).drop_duplicates().astype("str")
    by_duration = groups.str.contains(IN_INTERVALS.format("(?!1 )[0-9.]+")).any()
    lacking = [name for name in (*DURATION_COLUMNS, GROUP_COLUMN) if name not in shared]
    if (by_duration or (strata.intervals > 1).any()) and (lacking or not from_columns):
        raise BayesIssaError(
            "Some of the table's steps last longer than the interval, and their controls were "
            f"drawn by duration. Keep its columns {quoted(DURATION_COLUMNS)} and 'tentative_...', "
            "and give no step_length= or turning=."
        )


def _tentative(strata: StepTable, fitters: Mapping[str, Fitter], grouped: bool) -> Tentative:
    """`fitters` has one for each animal, or else for each group."""
    used = strata.used_steps
    if "ta_" not in used:
        if any(fitter.turning == "empirical" for fitter in fitters.values()):
            raise BayesIssaError("Empirical turns need the column 'ta_', in radians. Add it.")
        used["ta_"] = np.arccos(used["cos_ta_"].clip(-1, 1))
    keys = strata.shared[GROUP_COLUMN if grouped else "id"]
    own = {str(key): fitters[str(key)].fit(some) for key, some in used.groupby(keys)}

    def merged(steps: pd.DataFrame) -> Proposal:
        """The one proposal of these steps, or a fit of the same kind to them all."""
        proposals = [own[key] for key in keys[steps.index].unique()]
        first = proposals[0]
        if len(set(proposals)) == 1:
            return first
        turning = "empirical" if isinstance(first.turns, Empirical) else "vonmises"
        refitted = Fitter(first.lengths.name, turning, shortest).fit(steps)
        alike = all(proposal.turns == first.turns for proposal in proposals)
        return replace(refitted, turns=first.turns) if alike else refitted

    shortest = next(iter(fitters.values())).shortest
    if strata.has_durations and grouped:
        drawn, (first, *others) = merged(used), fitters.values()
        # What all groups share was given ready, or is empirical. The rest is fitted again.
        lengths = first.step_length
        fitter = Fitter(
            lengths if all(f.step_length == lengths for f in others) else drawn.lengths.name,
            first.turning if all(f.turning == first.turning for f in others) else "vonmises",
            shortest,
        )
        timed = used.join(strata.shared[["id", *DURATION_NAMES]])
        return replace(tentative_by_duration(fitter, timed, timed["id"]), by_group=own)
    by_animal = {str(animal): merged(some) for animal, some in used.groupby(strata.shared["id"])}
    return Tentative(by_animal, merged(used), shortest, own if grouped else {})


def _from_columns(strata: StepTable, shortest: float) -> dict[str, Fitter]:
    shared = strata.shared
    stated = [name for name in _STATED if name in shared or name in strata.steps]
    turns = [] if EMPIRICAL_COLUMN in stated else [_KAPPA]
    if unusable := [n for n in (*stated, *turns) if n not in shared or shared[n].isna().any()]:
        raise BayesIssaError(
            f"The table states tentative distributions, but {quoted(unusable)} is absent, has "
            "gaps or varies within strata. Mend it, or give step_length= and turning=."
        )
    key = GROUP_COLUMN if GROUP_COLUMN in shared else "id"
    rows = shared[[key, *stated]].drop_duplicates().set_index(key)
    if len(repeated := rows.index[rows.index.duplicated()]):
        raise BayesIssaError(
            f"The tentative distributions differ between strata of {quoted(repeated)}. Name the "
            f"parts that share one in a column '{GROUP_COLUMN}'."
        )

    def fitter(row: dict[str, Any]) -> Fitter:
        empirical = str(row.pop(EMPIRICAL_COLUMN, ""))
        numbers = {name.removeprefix("tentative_")[:-1]: value for name, value in row.items()}
        turning = "empirical" if "turns" in empirical else VonMises(numbers.pop("kappa", np.nan))
        lengths = "empirical" if "lengths" in empirical else lengths_from(numbers)
        return Fitter(lengths, turning, shortest)

    return {str(name): fitter(row) for name, row in rows.to_dict("index").items()}


def _from_options(
    strata: StepTable, step_length: GivenLengths, turning: GivenTurns, shortest: float
) -> dict[str, Fitter]:
    turning = VonMises(0) if isinstance(turning, str) and turning == "uniform" else turning
    lengths = _by_animal("step_length", step_length, (LengthFamily, Uniform), strata.animals)
    turns = _by_animal("turning", turning, (VonMises,), strata.animals)
    if len(kinds := {type(lengths[animal]).__name__ for animal in strata.animals}) > 1:
        raise BayesIssaError(
            f"step_length mixes {quoted(sorted(kinds))}, but all animals' controls must come from "
            "one family. Draw them again, or fit the animals apart."
        )
    return {name: Fitter(lengths[name], turns[name], shortest) for name in strata.animals}


def _stated_limit(strata: StepTable, name: str, option: str) -> float:
    table = strata.shared if name in strata.shared else strata.steps
    cuts = table[name].unique() if name in table else [0]
    if len(cuts) > 1 or not cuts[0] >= 0:
        raise BayesIssaError(
            f"'{name}' has the values {quoted(cuts)}, but one model can have only one. "
            f"Make all strata with the same {option}."
        )
    return float(cuts[0])


def _by_animal(
    option: str, given: object, kinds: tuple[type, ...], animals: list[str]
) -> dict[str, Any]:
    by_id = given if isinstance(given, Mapping) else dict.fromkeys(animals, given)
    by_id = {str(animal): value for animal, value in by_id.items()}
    if lacking := [animal for animal in animals if animal not in by_id]:
        raise BayesIssaError(f"{option} has no distribution for {quoted(lacking)}. Add one.")
    for value in by_id.values():
        if not isinstance(value, kinds) and not (isinstance(given, str) and given == "empirical"):
            example = "VonMises" if option == "turning" else "Gamma or another distribution"
            raise BayesIssaError(
                f"{option}={value!r} must be a {example}, with its parameters, or 'empirical'. "
                "Give both step_length and turning, which may be 'uniform', or neither."
            )
    return by_id


def _check_controls(strata: StepTable, *, from_columns: bool) -> None:
    """Ask if the controls do not look like the stated lengths or turns."""
    assert strata.tentative is not None
    proposals, index = strata.tentative.of_strata(strata.shared)
    controls = strata.steps.loc[~strata.used, ["sl_", "cos_ta_"]]
    if "ta_" in strata.steps:  # a stratum without a turn has a cos_ta_ of 0 that was not drawn
        controls["cos_ta_"] = controls["cos_ta_"].where(strata.steps["ta_"].notna())
    groups = controls.groupby(np.repeat(index, strata.sizes - 1))
    means, errors = groups.mean(), groups.sem()
    lengths, cosines = np.array([_means(p, strata.tentative.shortest) for p in proposals]).T
    # A table that states its own is most often from `to_frame`, perhaps after a filter. That
    # leaves strata of unequal size, and redrawing controls hardly makes them longer.
    is_whole = strata.sizes.min() == strata.sizes.max() > 2
    ratio = means["sl_"] / lengths
    is_beyond_filters = (ratio < 0.01) | (ratio > (1.5 if is_whole else 20))
    # A rare duration has a few controls, which were drawn from a fit to other steps.
    is_told = np.bincount(index) >= FEWEST_STEPS_FOR_OWN_FIT * strata.has_durations
    # Controls on no data may have been dropped or redrawn, so only a large gap counts.
    for name, expected, slack in (("sl_", lengths, 0.2 * lengths), ("cos_ta_", cosines, 0.05)):
        is_off = is_told & ((means[name] - expected).abs() > slack + 5 * errors[name])
        is_asked = is_off & (is_beyond_filters | (not from_columns))
        if is_off.any():
            first = int(np.argmax(is_asked if is_asked.any() else is_off))
            animal = strata.shared["id"][index == first].iloc[0]
            finding = UNLIKE_CONTROLS(
                animal=animal, name=name, mean=means[name].iloc[first], expected=expected[first]
            )
            if is_asked.any():
                raise BayesIssaError(finding)
            warn(finding)


def _check_longest(strata: StepTable) -> None:
    assert strata.tentative is not None
    proposals, index = strata.tentative.of_strata(strata.shared)
    longest = np.array([getattr(p.lengths, "longest", np.inf) for p in proposals])[index]
    if count := int((strata.length > 1.001 * np.repeat(longest, strata.sizes)).sum()):
        raise BayesIssaError(
            f"{count:,} rows are longer than the uniform distribution that the controls came from "
            "allows. Give its true limit, or remove the strata of used steps beyond it."
        )


def _means(proposal: Proposal, shortest: float) -> tuple[float, float]:
    """Of the lengths, and of the cosines of the turns."""
    kernel = proposal.fill(Kernel(None, None, shortest=shortest))
    lengths, turns, slopes = kernel.listed_lengths, kernel.listed_turns, kernel.fixed_coefficients
    length = kernel.law(slopes).mean if lengths is None else lengths.mean()
    if turns is not None:
        return float(length), float(np.cos(turns).mean())
    return float(length), special.i1e(slopes["cos_ta_"]) / special.i0e(slopes["cos_ta_"])


def _check_length_unit(strata: StepTable) -> None:
    """Refuse an sl_ that is not the metres between a step's ends, as maps and paths assume."""
    used = strata.used_steps.join(strata.shared)
    if strata.crs is None or not {"x1_", "y1_", "x2_", "y2_"} <= set(used):
        return
    assert strata.tentative is not None
    used = used[used["sl_"] > strata.tentative.floor]
    start, end = (to_lonlat(used[f"x{i}_"], used[f"y{i}_"], strata.crs) for i in (1, 2))
    ratio = (ELLIPSOID.inv(*start, *end)[2] / used["sl_"]).median()
    if abs(ratio - 1) > 0.05:
        raise BayesIssaError(
            f"In the given crs, steps are {ratio:.3g} times as many metres long as 'sl_' says. "
            "Correct crs=, or give sl_ and its distribution in metres."
        )
