"""Reasons not to trust a computed map."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.findings import Finding, FindingKind, sized
from bayes_issa.geo.durations import describe_duration
from bayes_issa.space_use.maps.cost import fewest_draws
from bayes_issa.space_use.master_equation.headings import MOST_HEADINGS, MOST_KAPPA
from bayes_issa.space_use.master_equation.redistribution import Notes
from bayes_issa.space_use.scene.frame import MOST_POINTS

_FINER = "finer [ud]resolution=, with smaller [ud]bounds= to save time."
_IMPROPER = "step lengths have no proper distribution at some time or covariate value on the map."
_SIMPLIFY = "If they are many, simplify the interactions with length."

COARSE_CELLS = FindingKind(
    "coarse-cells",
    "caution",
    "map",
    "Cells of {side:.4g} m are much longer than the mean step of {length:.3g} m, so habitat "
    "patches smaller than a cell count for too little.",
    f"Where there are such patches, use a {_FINER}",
    when="Cells are over three steps long.",
)
BLURRED_SPREAD = FindingKind(
    "blurred-spread",
    "caution",
    "map",
    "Cells of {side:.4g} m are longer than the walk's usual reach, about {reach:.3g} m, so they "
    "blur its spread.",
    f"Use a {_FINER}",
    when="In a transient map.",
)
IN_PIECES = FindingKind(
    "map-in-pieces",
    "caution",
    "map",
    "Barriers, no data or avoided ground cut the map into pieces that no steps join, in {count} of "
    "{solutions} solutions. Use within each piece is right, but the pieces' shares follow from "
    "their habitat alone, as if animals could settle anywhere.",
    "Map one piece with [ud]bounds=.",
    when="In over 2.5% of the solutions.",
)
NARROW_TURNS = FindingKind(
    "narrow-turns",
    "caution",
    "map",
    f"Turns with a concentration of {{kappa:.4g}} are narrower than the {MOST_HEADINGS} headings "
    "that the map resolves, so it is approximate.",
    "Try [ud]engine='simulator'.",
    when="Paths are nearly straight.",
)
SLOW_SPREAD = FindingKind(
    "slow-spread",
    "note",
    "map",
    "The walk takes about {takes} to spread over this map, but an animal was tracked for "
    "{tracked}. So the map shows where habitat would hold it in the long run, which the tracks "
    "cannot confirm.",
    "For its use over a season, give [ud]steps=, [ud]start= and [ud]cumulative=True, or map a "
    "smaller area.",
    "For its use over a season, give steps, start and [ud]cumulative=True, or map a smaller area.",
    when="That is longer than the median track, which is common.",
)
PILED_ON_EDGE = FindingKind(
    "piled-on-edge",
    "caution",
    "map",
    "Use is piled on the map's edge: its outer {area:.0%} holds {use:.0%}. The edge is a wall, and "
    "the animal would go further, so every share depends on where the map ends.",
    "Widen [ud]bounds= until the best ground lies within them.",
    when="The outer twentieth of each side holds over a quarter of use, and twice its share of "
    "the area.",
)
REACHES_EDGE = FindingKind(
    "reaches-edge",
    "caution",
    "map",
    "The walk reaches the map's edge, where {use:.0%} of its use lies. The edge is a wall that "
    "holds it in.",
    "Widen [ud]bounds= or the layers, or take fewer [ud]steps=.",
    when="Over 5% of a transient map lies within a step of the edge.",
)
_NOTABLE_SAMPLING = 0.05
SPARSE_SAMPLE = FindingKind(
    "sparse-sample",
    "caution",
    "map",
    "The layers were read at a sample of their cells, which may put {error:.0%} of use in the "
    "wrong cells of the map.",
    "Give [ud]points={enough:_}, or a coarser [ud]resolution=.",
    when=f"Over {_NOTABLE_SAMPLING:.0%} may be misplaced.",
)
EXTRAPOLATED_USE = FindingKind(
    "extrapolated-use",
    "caution",
    "map",
    "Much use lies on ground beyond the fitted data, which is {area:.1%} of the area and holds "
    "{use:.0%}. The fit cannot tell how good it is.",
    "See the band 'extrapolated', and compare [ud]extrapolate='mask'.",
    when="Over a quarter of use, or over an eighth and twice its share of the area.",
)
IMPROPER_DRAWS = FindingKind(
    "improper-map-draws",
    "caution",
    "map",
    "{count} of {draws} draws were left out, because their " + _IMPROPER,
    _SIMPLIFY,
)
IMPROPER_ANIMALS = FindingKind(
    "improper-map-animals",
    "caution",
    "map",
    "{count:,} of {animals:,} fresh animals were replaced by others, because their " + _IMPROPER,
    _SIMPLIFY,
    when="In the map of the population.",
)
FEW_DRAWS = FindingKind(
    "few-map-draws",
    "caution",
    "map",
    "{draws} draws are too few for a {percent:g}% interval, which comes out too narrow.",
    "Map with [ud]draws={enough} or more, or lower [ud]prob=.",
    when="They are under `2 / (1 - prob)`.",
)

# Cells this many mean steps long hide habitat that the animal responds to.
_COARSE = 3.0
# This share of the solutions, such as a few extreme new animals, can hardly move the mean.
_RARE = 0.025
# Use is piled on ground that holds this many times its share of the area.
_PILED = 2.0
_RIM = 0.05
_NOTABLE_USE = 0.05
_MUCH_USE = 0.25


def solver_findings(notes: Sequence[Notes], side: float, steps: int | None) -> list[Finding]:
    """Cells, of `side` metres, or headings that are too coarse, and ground in pieces."""
    found, length = [], float(np.median([note.mean_length for note in notes]))
    if side > _COARSE * length:
        found.append(COARSE_CELLS(side=side, length=length))
    elif steps and side > (reach := length * math.sqrt(steps)):
        found.append(BLURRED_SPREAD(side=side, reach=reach))
    if (pieces := sum(note.in_pieces for note in notes)) > _RARE * len(notes):
        found.append(IN_PIECES(count=pieces, solutions=len(notes)))
    if (kappa := max(note.largest_kappa for note in notes)) > MOST_KAPPA:
        found.append(NARROW_TURNS(kappa=kappa))
    return found


def edge_findings(mean: Floats, step_cells: float, *, steady: bool) -> list[Finding]:
    """Use that the map's outer edge holds in. `step_cells` is the mean step, in cells."""
    if steady:
        rows, columns = (max(round(_RIM * size), 1) for size in mean.shape)
    else:
        rows = columns = max(round(step_cells), 1)
    inner = np.s_[rows:-rows, columns:-columns]
    use, area = (1 - np.nansum(cells[inner]) / np.nansum(cells) for cells in (mean, mean >= 0))
    if steady and use > max(_MUCH_USE, _PILED * area):
        return [sized(PILED_ON_EDGE(area=area, use=use), use - area)]
    return [sized(REACHES_EDGE(use=use), use)] if not steady and use > _NOTABLE_USE else []


def sample_findings(error: float, points: int) -> list[Finding]:
    """Fine layers that were read at too few `points`."""
    found = SPARSE_SAMPLE(error=error, enough=int(float(f"{min(4 * points, MOST_POINTS):.2g}")))
    return [sized(found, error)] if error > _NOTABLE_SAMPLING else []


def extrapolation_findings(use: float, area: float) -> list[Finding]:
    """Use on ground beyond the fitted data. Both arguments are shares."""
    is_much = use > min(max(_MUCH_USE / 2, _PILED * area), _MUCH_USE)
    return [sized(EXTRAPOLATED_USE(area=area, use=use), use)] if is_much else []


def relaxation_findings(
    steps: float, interval: pd.Timedelta | None, tracked: pd.Timedelta | None
) -> list[Finding]:
    """A steady state that takes longer to reach, in `steps`, than animals were tracked for."""
    if interval is None or tracked is None or not steps > tracked / interval:
        return []
    takes = describe_duration(steps, interval)
    return [SLOW_SPREAD(takes=takes, tracked=describe_duration(1, tracked))]


def draws_findings(proper: int, asked: int, prob: float) -> list[Finding]:
    """Draws that were left out, and too few for an interval."""
    found = [IMPROPER_DRAWS(count=asked - proper, draws=asked)] if proper < asked else []
    if proper < fewest_draws(prob):
        enough = math.ceil(fewest_draws(prob) * asked / proper)
        found.append(FEW_DRAWS(draws=proper, percent=100 * prob, enough=enough))
    return found
