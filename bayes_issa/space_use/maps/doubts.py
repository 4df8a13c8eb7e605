"""Reasons not to trust a map. Each function gives a sentence for each that it finds."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.geo.durations import describe_duration
from bayes_issa.space_use.maps.cost import fewest_draws
from bayes_issa.space_use.maps.noise import NOTABLE_NOISE, Noise
from bayes_issa.space_use.master_equation.headings import MOST_HEADINGS, MOST_KAPPA
from bayes_issa.space_use.master_equation.solver import Notes

# Cells this many mean steps long hide habitat that the animal responds to.
_COARSE = 3.0
# This share of the solutions, such as a few extreme new animals, can hardly move the mean.
_RARE = 0.025
# Use is piled on ground that holds this many times its share of the area.
_PILED = 2.0
_RIM = 0.05
_NOTABLE_USE = 0.05
_MUCH_USE = 0.25


def solver_doubts(notes: Sequence[Notes], side: float, steps: int | None) -> list[str]:
    """Cells, of `side` metres, or headings that are too coarse, and ground in pieces."""
    messages = []
    length = float(np.median([note.mean_length for note in notes]))
    if side > _COARSE * length:
        messages.append(
            f"Cells of {side:.4g} m are much longer than the mean step of {length:.3g} m, so "
            "habitat patches smaller than a cell count for too little. Where there are such "
            "patches, use a finer resolution=, with smaller bounds= to save time."
        )
    elif steps and side > length * math.sqrt(steps):
        messages.append(
            f"Cells of {side:.4g} m are longer than the walk's usual reach, about "
            f"{length * math.sqrt(steps):.3g} m, so they blur its spread. Use a finer "
            "resolution=, with smaller bounds= to save time."
        )
    pieces = sum(note.in_pieces for note in notes)
    if pieces > _RARE * len(notes):
        where = f" in {pieces} of {len(notes)} solutions" if len(notes) > 1 else ""
        messages.append(
            f"No data or avoided ground cuts the map into pieces that steps do not join{where}. "
            "Use within each piece is right, but the pieces' shares follow from their habitat "
            "alone, as if animals could settle anywhere. Map one piece with bounds=."
        )
    if (kappa := max(note.largest_kappa for note in notes)) > MOST_KAPPA:
        messages.append(
            f"Turns with a concentration of {kappa:.4g} are narrower than the {MOST_HEADINGS} "
            "headings that the map resolves, so it is approximate. Try engine='simulator'."
        )
    return messages


def edge_doubts(mean: Floats, step_cells: float, *, steady: bool) -> list[str]:
    """Use that the map's outer edge holds in. `step_cells` is the mean step, in cells."""
    if steady:
        rows, columns = (max(round(_RIM * size), 1) for size in mean.shape)
    else:
        rows = columns = max(round(step_cells), 1)
    inner = np.s_[rows:-rows, columns:-columns]
    use, area = (1 - np.nansum(cells[inner]) / np.nansum(cells) for cells in (mean, mean >= 0))
    if steady and use > max(_MUCH_USE, _PILED * area):
        return [
            f"Use is piled on the map's edge: its outer {area:.0%} holds {use:.0%}. The edge is a "
            "wall, and the animal would go further, so every share depends on where the map "
            "ends. Widen bounds= until the best ground lies within them."
        ]
    if not steady and use > _NOTABLE_USE:
        return [
            f"The walk reaches the map's edge, where {use:.0%} of its use lies. The edge is a "
            "wall that holds it in. Widen bounds= or the layers, or take fewer steps=."
        ]
    return []


def extrapolation_doubts(use: float, area: float) -> list[str]:
    """Use on ground beyond the fitted data. Both arguments are shares."""
    if use <= min(max(_MUCH_USE / 2, _PILED * area), _MUCH_USE):
        return []
    return [
        f"Much use lies on ground beyond the fitted data, which is {area:.1%} of the area and "
        f"holds {use:.0%}. The fit cannot tell how good it is. See the band 'extrapolated', and "
        "compare extrapolate='mask'."
    ]


def settling_doubts(
    steps: float, interval: pd.Timedelta | None, tracked: pd.Timedelta | None
) -> list[str]:
    """A steady state that takes longer to reach, in `steps`, than animals were tracked for."""
    if interval is None or tracked is None or not steps > tracked / interval:
        return []
    return [
        f"The walk takes about {describe_duration(steps, interval)} to spread over this map, but "
        f"an animal was tracked for {describe_duration(1, tracked)}. So the map shows where "
        "habitat would hold it in the long run, which the tracks cannot confirm. For its use "
        "over a season, give steps=, start= and cumulative=True, or map a smaller area."
    ]


def draws_doubts(kept: int, asked: int, prob: float) -> list[str]:
    """Draws that were left out, and too few for the band."""
    messages = []
    if kept < asked:
        messages.append(
            f"{asked - kept} of {asked} draws were left out, because their step lengths have no "
            "proper distribution at some time or covariate value on the map. If they are many, "
            "simplify the interactions with length."
        )
    if kept < fewest_draws(prob):
        messages.append(
            f"{kept} draws are too few for a {100 * prob:g}% band, which comes out too narrow. "
            f"Use draws={math.ceil(fewest_draws(prob) * asked / kept)} or more."
        )
    return messages


def herd_doubts(replaced: int, mapped: int) -> list[str]:
    """Animals of the population that gave way to others."""
    if not replaced:
        return []
    return [
        f"{replaced:,} of {mapped + replaced:,} fresh animals were replaced by others, because "
        "their step lengths have no proper distribution at some time or covariate value on the "
        "map. If they are many, simplify the interactions with length."
    ]


def noise_doubts(error: float, noise: Noise | None, walker_steps: int) -> list[str]:
    """The simulator's noise in the mean, as a total variation `error`, and in the spread."""
    fix = f"Use larger cells with resolution=, or walker_steps={10 * walker_steps:_}."
    messages = []
    if error > _NOTABLE_USE:
        messages.append(
            f"The simulator's noise puts about {error:.0%} of the mean's use in the wrong cells: "
            f"see the band 'noise'. {fix}"
        )
    if noise and noise.swamps:
        messages.append(
            f"The simulator's noise is {noise.raw:.0%} of the variance between draws, and swamps "
            "the posterior's. So sd, lower and upper are left blank, and intervals made from the "
            f"draws hold that noise. {fix}"
        )
    elif noise and noise.left > NOTABLE_NOISE:
        messages.append(
            f"The simulator's noise could not all be taken out: {noise.left:.0%} of the variance "
            f"between draws is in doubt, and intervals may be too narrow. {fix}"
        )
    return messages
