"""The true process: a walk from cell to neighbouring cell (Eq. 5.1), observed now and then."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.hex_torus import CELLS, NEIGHBOURHOOD, SHAPE

OMEGA = 1.0
MU = 1.7918
BURN_IN = 20_000
THINNING = 100
POSITIONS = 1000
# Of staying, and of a move to each neighbour, on even ground.
KERNEL = np.exp(-MU * hex_torus.distances(*NEIGHBOURHOOD.T))


@dataclass(frozen=True, eq=False)
class Track:
    """Observed steps across `habitat`: the cell where each starts, and its offset.

    Both are ``[row or column, step]``.
    """

    habitat: Floats
    starts: Ints
    offsets: Ints


def step_lengths(rows: Ints, columns: Ints) -> Floats:
    """From centre to centre, or `SHORTEST`."""
    return np.maximum(hex_torus.distances(rows, columns), hex_torus.SHORTEST)


def observed_track(habitat: Floats, rng: np.random.Generator) -> Track:
    """Start in the best cell, drop the burn-in, and keep every 100th position."""
    uniforms = rng.random(BURN_IN + THINNING * POSITIONS)
    cells, moves = _walk(_thresholds(habitat), _neighbours(), int(habitat.argmax()), uniforms)
    first = BURN_IN + THINNING
    starts = np.unravel_index(cells[first - 1 : -1 : THINNING], SHAPE)
    offsets = [axis[moves[first:]].reshape(-1, THINNING).sum(axis=1) for axis in NEIGHBOURHOOD.T]
    return Track(habitat, np.array(starts), np.array(offsets))


def walkers_use(habitat: Floats, walkers: int, rng: np.random.Generator) -> Floats:
    """``[walker, cell]``: the share of its time, after the burn-in, from a start anywhere."""
    thresholds, steps = _thresholds(habitat), THINNING * POSITIONS
    use = np.empty((walkers, CELLS))
    for own, start in zip(use, rng.choice(CELLS, walkers, replace=False), strict=True):
        cells, _ = _walk(thresholds, _neighbours(), int(start), rng.random(BURN_IN + steps))
        own[:] = np.bincount(cells[BURN_IN:], minlength=CELLS) / steps
    return use


def true_steady_state(habitat: Floats) -> Floats:
    """The walk is reversible, so its use of a cell is w times the sum of K w around the cell."""
    use = np.exp(OMEGA * habitat) * _attraction(habitat).sum(axis=1).reshape(SHAPE)
    return use / use.sum()


def free_mean_length() -> float:
    """The mean length of an observed step if there were no selection."""
    size = 2 * THINNING + 1
    move = np.zeros((size, size))
    move[*NEIGHBOURHOOD.T] = KERNEL / KERNEL.sum()
    chances = fft.fftshift(fft.irfft2(fft.rfft2(move) ** THINNING, move.shape))
    return float((chances * step_lengths(*(np.indices(move.shape) - THINNING))).sum())


@cache
def _neighbours() -> Ints:
    """``[cell, move]``."""
    cells = np.arange(CELLS, dtype=np.int32).reshape(SHAPE)
    return np.column_stack([np.roll(cells, -move, (0, 1)).ravel() for move in NEIGHBOURHOOD])


def _attraction(habitat: Floats) -> Floats:
    return np.exp(OMEGA * habitat).ravel()[_neighbours()] * KERNEL


def _thresholds(habitat: Floats) -> Floats:
    totals = _attraction(habitat).cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]


@compiled
def _walk(thresholds: Floats, neighbours: Ints, cell: int, uniforms: Floats) -> tuple[Ints, Ints]:
    """Give the cell after each move, and which move it was."""
    cells, moves = np.empty(len(uniforms), np.int32), np.empty(len(uniforms), np.int8)
    for time in range(len(uniforms)):
        move = 0
        for passed in range(6):
            move += uniforms[time] >= thresholds[cell, passed]
        cell = neighbours[cell, move]
        cells[time], moves[time] = cell, move
    return cells, moves
