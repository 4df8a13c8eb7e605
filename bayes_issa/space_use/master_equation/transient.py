"""Where the animal is after some steps (Avgar et al. 2016, Eq. 1.1)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.space_use.master_equation.diffusion_limit import block_sums
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import (
    Notes,
    Redistribution,
    distinct_moments,
    mean_length,
)
from bayes_issa.space_use.master_equation.switching import Equation, equation_of, use_by_state
from bayes_issa.space_use.scene.schedule import Moment

# Steps that recur are kept ready, up to this many, and others are built again each time.
MOST_CACHED_STEPS = 48
_MOST_LEAK = 1e-6
# From so few cells, a first step among barriers would show the lattice of a thinned kernel.
_FEW_ORIGINS = 64


@dataclass(frozen=True, eq=False)
class Points:
    """Places to start from, in fractional cells of the frame: (0, 0) is its outer corner."""

    rows: Floats
    columns: Floats
    weights: Floats | float = 1.0


# An array has a weight for each cell of the frame, within which the animal is anywhere.
type CellStart = Floats | Points


def transient_map(
    redistribution: Redistribution,
    beta: Floats,
    cycle: Sequence[Moment],
    motions: Motion,
    start: CellStart,
    steps: int,
    heading: float | None = None,
    home: Floats | float = 1.0,
    *,
    by_state: bool = False,
    precise: bool = True,
) -> tuple[Floats, Floats, Notes]:
    """Give where the animal is after `steps`, and its use over the ends of those steps.

    `cycle` begins at the first step, and repeats if it is too short. `heading` is that of the
    step before the start, in radians from the x axis. By default it is uniform. `home` is a
    range's weight on the cells of `redistribution`. With `by_state`, a first axis has the part of
    each behavioural state. Unless `precise`, it has the headings of a fit's steady state.
    """
    moments, order = distinct_moments(cycle)
    order = np.resize(order, steps).tolist()
    headings = motions.headings(precise=precise or heading is not None)
    kernel_for, area = redistribution.kernels(headings), redistribution.open_area
    extrapolated: Floats | float = 0.0
    count, split = redistribution.states, redistribution.split
    state = sided_state(start, redistribution, np.tile(headings.facing(heading) / count, count))
    origins = np.flatnonzero(state.any(axis=0))

    def equations() -> Iterator[Equation]:
        nonlocal extrapolated
        cached: dict[int, tuple[Equation, Floats | float]] = {}
        last = {now: index for index, now in enumerate(order)}
        for index, now in enumerate(order):
            if (found := cached.get(now)) is None:
                step, beyond = redistribution.step(
                    *(beta, moments[now], motions[now], kernel_for),
                    first=not index,
                    area=area,
                    home=home,
                    origins=None if index or len(origins) > _FEW_ORIGINS else origins,
                )
                found = equation_of(step), beyond
                if 0 < index < last[now] and len(cached) < MOST_CACHED_STEPS:
                    cached[now] = found
            equation, extrapolated = found
            yield equation

    total, share = np.zeros((count, *area.shape)), 0.0
    for position in follow(state, equations(), count):
        total += position
        share += float((position * extrapolated).sum()) / steps
    position, use = (
        np.array([block_sums(own, split, split) for own in m / m.sum()]) for m in (position, total)
    )
    lost = abs(total.sum() / steps - 1)
    notes = Notes(lost, share, False, mean_length(motions, use), motions.concentration)
    return (position, use, notes) if by_state else (position.sum(axis=0), use.sum(axis=0), notes)


def sided_state(start: CellStart, redistribution: Redistribution, facing: Floats) -> Floats:
    """Give the `start_state` that keeps to the start's own side of every barrier."""
    area: Floats = redistribution.open_area
    split, sight = redistribution.split, redistribution.sight
    if not isinstance(start, Points):
        area = redistribution.start_area()
        start = start * (block_sums(area, split, split) > 0) if sight else start
    elif sight:
        cells = redistribution.own_cells(np.column_stack([start.rows, start.columns]))
        if (cells < 0).any():
            raise BayesIssaError(
                "A start lies within a barrier, or in a space between barriers that is narrower "
                "than a cell. Move it, or use a finer resolution=."
            )
        start = Points((cells[:, 0] + 0.5) / split, (cells[:, 1] + 0.5) / split, start.weights)
    return start_state(start, area, split, facing)


def start_state(start: CellStart, open_area: Floats, split: int, facing: Floats) -> Floats:
    """Give the distribution ``[heading, row, column]`` on cells that are `split` times finer."""
    if isinstance(start, Points):
        cells = np.zeros(open_area.shape)
        places = np.floor(np.array([start.rows, start.columns], ndmin=2) * split).astype(int)
        _require_on_data(((places.T >= 0) & (cells.shape > places.T)).all(axis=1))
        np.add.at(cells, tuple(places), start.weights)
    else:
        cells = np.asarray(start, float).repeat(split, axis=0).repeat(split, axis=1)
        area = open_area.reshape(len(start), split, -1, split)
        total = area.sum(axis=(1, 3), keepdims=True)
        cells *= np.divide(area, total, out=np.ones(area.shape), where=total > 0).reshape(
            cells.shape
        )
    if not (np.isfinite(cells).all() and cells.min() >= 0 and cells.max() > 0):
        raise BayesIssaError("The start's weights must be finite, not negative, and not all 0.")
    _require_on_data(open_area[cells > 0] > 0)
    return facing[:, None, None] * (cells / cells.sum())


def follow(state: Floats, equations: Iterable[Equation], count: int = 0) -> Iterator[Floats]:
    """Yield the distribution over cells after each step, or over `count` states and cells."""
    for equation in equations:
        after = equation(state)
        if abs(after.sum() - state.sum()) > _MOST_LEAK:
            # Use is lost where weights are below a transform's round-off.
            equation.sum_directly()
            after = equation(state)
        state = after
        if abs(state.sum() - 1) > 1e3 * _MOST_LEAK:
            raise BayesIssaError(
                f"{1 - state.sum():.1%} of the animals reach cells from which no step ends on the "
                "map's data. Map a larger area, and check that lengths are in metres."
            )
        use = use_by_state(state, count) if count else state.sum(axis=0)
        yield np.maximum(use, 0)  # round-off, or the ripple of few harmonics


def _require_on_data(on_data: Bools) -> None:
    if not on_data.all():
        raise BayesIssaError(
            f"{np.sum(~on_data)} of the places to start from lie off the map or on no data. "
            "Start where every layer has data."
        )
