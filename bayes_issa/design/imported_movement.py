"""The tentative distributions and movement columns of an imported table."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyproj
from scipy import special

from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.design.strata import Strata
from bayes_issa.design.tentative import SHORTEST_COLUMN, TENTATIVE_COLUMNS, Proposal, Tentative
from bayes_issa.design.variables import length_value, turn_value
from bayes_issa.movement.gamma import Gamma, gamma_mean
from bayes_issa.movement.von_mises import VonMises
from bayes_issa.telemetry.projection import to_lonlat


def with_tentative(
    strata: Strata,
    step_length: Gamma | Mapping[str, Gamma] | None,
    turning: VonMises | Mapping[str, VonMises] | None,
) -> Strata:
    """Attach the distributions that were given, or that the table's own columns state."""
    if step_length is None and turning is None:
        if not set(TENTATIVE_COLUMNS) & {*strata._shared, *strata._steps}:
            return strata
        step_length, turning = _from_columns(strata)
    shortest = _stated_shortest(strata)
    lengths = _by_animal("step_length", step_length, Gamma, strata._animals)
    turns = _by_animal("turning", turning, VonMises, strata._animals)

    steps = strata._steps
    if "sl_" not in steps or not {"ta_", "cos_ta_"} & set(steps):
        raise BayesIssaError(
            "With tentative distributions the table needs the columns 'sl_', in metres, and "
            f"'ta_', in radians. Those that vary within strata are {quoted(steps)}."
        )
    if "cos_ta_" not in steps:
        steps = steps.assign(cos_ta_=np.cos(steps["ta_"]))
    stated = [*TENTATIVE_COLUMNS, SHORTEST_COLUMN]
    shared = strata._shared.drop(columns=stated, errors="ignore")
    strata = replace(strata, _steps=steps, _shared=shared)
    strata = strata._without(~(strata._steps["sl_"] > 0).to_numpy(), "zero or missing length")
    strata = strata._without(strata._steps["cos_ta_"].isna().to_numpy(), "no turn")

    by_animal = {animal: Proposal(lengths[animal], turns[animal]) for animal in strata._animals}
    pooled = next(iter(by_animal.values()))
    if len(set(by_animal.values())) > 1:
        used = strata._steps[strata._used]
        pooled = Proposal.fit(used["sl_"].to_numpy(), used["cos_ta_"].to_numpy(), shortest)
    strata = replace(strata, _tentative=Tentative(by_animal, pooled, shortest))
    _check_controls(strata, by_animal, shortest)
    _check_length_unit(strata)
    return strata


def check_turn_unit(strata: Strata) -> None:
    """Refuse turns in degrees, whose cosines would look like any others."""
    largest = strata._steps["ta_"].abs().max() if "ta_" in strata._steps else 0
    if largest > 2 * np.pi + 0.05:
        raise BayesIssaError(
            f"The column 'ta_' reaches {largest:.4g}, so it is not in radians. If it is in "
            "degrees, multiply it by pi / 180, or rename it."
        )


def check_movement_columns(strata: Strata) -> None:
    """Make sure that ``log_sl_`` and ``cos_ta_`` are what their names say."""
    steps = strata._steps
    for name, source, derive, spelling in (
        ("log_sl_", "sl_", length_value, "log(sl_)"),
        ("cos_ta_", "ta_", turn_value, "cos(ta_)"),
    ):
        if name not in steps or source not in steps:
            continue
        given, derived = steps[name].to_numpy(), derive(name, steps[source].to_numpy())
        known = np.isfinite(derived) & np.isfinite(given)
        # Rounding a very short length changes its log, so allow a few rows.
        if known.any() and np.mean(np.abs(given[known] - derived[known]) > 1e-3) > 0.01:
            problem = f"The table's column '{name}' is not {spelling}."
            if strata._tentative:
                raise BayesIssaError(f"{problem} Remove or rename it, and it will be computed.")
            warn(f"{problem} In a formula, both spellings mean the table's column.")


def _from_columns(strata: Strata) -> tuple[dict[str, Gamma], dict[str, VonMises]]:
    shared = strata._shared
    if unusable := [n for n in TENTATIVE_COLUMNS if n not in shared or shared[n].isna().any()]:
        raise BayesIssaError(
            f"The table states tentative distributions, but {quoted(unusable)} is absent, has "
            "gaps or varies within strata. Mend it, or give step_length= and turning=."
        )
    rows = strata._shared[["id", *TENTATIVE_COLUMNS]].drop_duplicates()
    if len(repeated := rows["id"][rows["id"].duplicated()]):
        raise BayesIssaError(
            f"The tentative distributions differ between strata of {quoted(repeated)}, but each "
            "animal can have only one. Give each part an id of its own."
        )
    lengths = {animal: Gamma(shape, scale) for animal, shape, scale, _ in rows.to_numpy()}
    return lengths, {row[0]: VonMises(row[-1]) for row in rows.to_numpy()}


def _stated_shortest(strata: Strata) -> float:
    table = strata._shared if SHORTEST_COLUMN in strata._shared else strata._steps
    cuts = table[SHORTEST_COLUMN].unique() if SHORTEST_COLUMN in table else [0]
    if len(cuts) > 1 or not cuts[0] >= 0:
        raise BayesIssaError(
            f"'{SHORTEST_COLUMN}' has the values {quoted(cuts)}, but one model can have only one. "
            "Make all strata with the same drop_shorter."
        )
    return float(cuts[0])


def _by_animal[T](option: str, given: object, kind: type[T], animals: list[str]) -> dict[str, T]:
    by_id = given if isinstance(given, Mapping) else dict.fromkeys(animals, given)
    by_id = {str(animal): value for animal, value in by_id.items()}
    if absent := [animal for animal in animals if animal not in by_id]:
        raise BayesIssaError(f"{option} has no distribution for {quoted(absent)}. Add one.")
    for value in by_id.values():
        if not isinstance(value, kind):
            raise BayesIssaError(
                f"{option}={value!r} must be a {kind.__name__}. Give both step_length and "
                "turning, with VonMises(kappa=0) for uniform turns, or neither."
            )
    return dict(by_id)


def _check_controls(strata: Strata, by_animal: Mapping[str, Proposal], shortest: float) -> None:
    """Warn if the controls cannot have come from the stated lengths or turns."""
    controls = strata._steps.loc[~strata._used, ["sl_", "cos_ta_"]]
    if "ta_" in strata._steps:  # a stratum without a turn has a cos_ta_ of 0 that was not drawn
        controls["cos_ta_"] = controls["cos_ta_"].where(strata._steps["ta_"].notna())
    groups = controls.groupby(np.repeat(strata._animal, strata._sizes - 1))
    means, errors = groups.mean(), groups.sem()
    shape, scale, kappa = np.array([by_animal[a].parameters for a in strata._animals]).T
    expected = {
        "sl_": gamma_mean(shape, scale, shortest),
        "cos_ta_": special.i1e(kappa) / special.i0e(kappa),
    }
    # Controls on no data may have been dropped or redrawn, so only a large gap counts.
    for name, slack in (("sl_", 0.2 * expected["sl_"]), ("cos_ta_", 0.05)):
        off = np.flatnonzero((means[name] - expected[name]).abs() > slack + 5 * errors[name])
        if len(off):
            warn(
                f"The controls of '{strata._animals[off[0]]}' have a mean {name} of "
                f"{means[name].iloc[off[0]]:.3g}, but the tentative distribution has "
                f"{expected[name][off[0]]:.3g}. Unless it is the one that they were drawn from, "
                "the movement estimates will be wrong."
            )


def _check_length_unit(strata: Strata) -> None:
    """Warn if sl_ is not the metres between a step's ends, as maps and paths assume."""
    used = strata._steps[strata._used].reset_index(drop=True).join(strata._shared)
    if strata.crs is None or not {"x1_", "y1_", "x2_", "y2_"} <= set(used):
        return
    start, end = (to_lonlat(used[f"x{i}_"], used[f"y{i}_"], strata.crs) for i in (1, 2))
    ratio = (pyproj.Geod(ellps="WGS84").inv(*start, *end)[2] / used["sl_"]).median()
    if not 0.95 < ratio < 1.05:
        warn(
            f"In the given crs, steps are {ratio:.3g} times as many metres long as 'sl_' says. "
            "Maps and paths will be wrong unless the crs is right and sl_ is in metres."
        )
