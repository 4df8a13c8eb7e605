"""The master equation (Avgar et al. 2016, Eq. 1.1) on a grid, with the heading in the state."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.master_equation.convolution import Convolution
from bayes_issa.space_use.master_equation.crossing import Cut
from bayes_issa.space_use.master_equation.sight import Gates

# A transform's round-off is about 1e-16 of its largest value, so smaller sums are not known.
_LEAST_BY_FFT = 1e-14
_LEAST_DIRECT = 1e-280


@dataclass(frozen=True, eq=False)
class Part:
    """``turns[h, h'] * cells[h', y - x] * weights[y]``, from (x, h) to (y, h').

    The weights are 0 on no data. `cut` also weighs the steps that meet barriers.
    """

    weights: Floats
    cells: Floats
    turns: Floats
    cut: Cut | None = None


@dataclass(frozen=True, eq=False)
class Move:
    """A redistribution kernel: the sum of its parts, normalised over the ends of each start.

    It has several parts if movement depends on the end cell. `share` is the chance, in each start
    cell, that the animal makes this move.
    """

    parts: tuple[Part, ...]
    share: Floats | float = 1.0


# The moves open to the animal in one step. With the chance that their shares leave, it stays.
type Step = tuple[Move, ...]


class MasterEquation:
    """Advance a distribution ``[heading, row, column]`` by one step. Not for several threads.

    `dtype` is that of the states.
    """

    def __init__(self, step: Step, *, torus: bool = False, dtype: type = np.float64) -> None:
        self._step, self._torus, self._dtype = step, torus, dtype
        self._stay: Floats = np.asarray(1 - sum(move.share for move in step), dtype)
        cuts = [part.cut for move in step for part in move.parts if part.cut]
        self._cut = max(cuts, key=lambda cut: len(cut.pairs.offsets), default=None)
        self._prepare(direct=False)

    def sum_directly(self) -> None:
        """From now on use no transforms, whatever that costs, and so keep tiny values accurate."""
        self._prepare(direct=True)

    def _prepare(self, *, direct: bool) -> None:
        self._moves: list[tuple[tuple[Part, ...], list[Convolution], Floats]] = []
        # Fresh memory is slow to touch, so each step reuses these.
        self._turned: dict[tuple[int, ...], Floats] = {}
        for move in self._step:
            shape, headings = move.parts[0].weights.shape, len(move.parts[0].turns)
            convolutions = [
                Convolution(part.cells, shape, torus=self._torus, direct=direct, cut=part.cut)
                for part in move.parts
            ]
            total = np.zeros((headings, shape[0] * shape[1]))
            for part, convolution in zip(move.parts, convolutions, strict=True):
                total += part.turns @ convolution.gather(part.weights).reshape(total.shape)
                if convolution.padded not in self._turned:
                    room = headings, *convolution.padded
                    self._turned[convolution.padded] = np.zeros(room, self._dtype)
                if self._dtype == np.float32:
                    convolution.use_single_precision()
            exact = all(convolution.is_direct for convolution in convolutions)
            largest = max(part.weights.max() for part in move.parts)
            total = total.reshape(headings, *shape)
            np.maximum(total, largest * (_LEAST_DIRECT if exact else _LEAST_BY_FFT), out=total)
            np.divide(move.share, total, out=total)
            if self._dtype == np.float32:  # within its range, also times a state or a value
                np.minimum(total, 1e30, out=total)
            self._moves.append((move.parts, convolutions, total.astype(self._dtype, copy=False)))

    def __call__(self, state: Floats) -> Floats:
        after = state * self._stay
        for part, convolution, normaliser, turned in self._parts():
            _turn(state, normaliser, part.turns.astype(self._dtype), turned)
            convolution.spread(turned, part.weights, after)
        if self._cut:
            self._cut.confine(state, after)
        return after

    def backward(self, values: Floats) -> Floats:
        """Give the mean of `values` after a step from each state: the transpose of a call."""
        before, (height, width) = values * self._stay, values.shape[1:]
        for part, convolution, normaliser, weighted in self._parts():
            np.multiply(values, part.weights.astype(self._dtype), out=weighted[:, :height, :width])
            ahead = np.zeros_like(before)
            convolution.spread(weighted, np.ones((height, width), self._dtype), ahead, -1)
            _turn_back(ahead, normaliser, part.turns.astype(self._dtype), before)
        if self._cut:
            self._cut.confine(values, before)
        return before

    def flow(self, state: Floats, values: Floats, gates: Gates) -> Floats:
        """Sum state x chance x the end's value over the steps that cross each gate, either way."""
        flows: Floats = np.zeros(())
        for part, _, normaliser, turned in self._parts():
            _turn(state, normaliser, part.turns.astype(self._dtype), turned)
            leaving = turned[:, : state.shape[1], : state.shape[2]]
            flows = flows + gates.flows(part.cells, part.cut, leaving, values * part.weights)
        return flows

    def _parts(self) -> Iterator[tuple[Part, Convolution, Floats, Floats]]:
        """Yield each part with its convolution, its move's normaliser, and room for maps."""
        for parts, convolutions, normaliser in self._moves:
            for part, convolution in zip(parts, convolutions, strict=True):
                yield part, convolution, normaliser, self._turned[convolution.padded]


@compiled
def _turn(state: Floats, normaliser: Floats, turns: Floats, out: Floats) -> None:
    """Write ``sum_h state[h] normaliser[h] turns[h, h']`` into the corner of ``out[h']``."""
    count, height, width = state.shape
    leaving = np.empty((count, width), out.dtype)
    for row in range(height):
        for before in range(count):
            for column in range(width):
                leaving[before, column] = (
                    state[before, row, column] * normaliser[before, row, column]
                )
        for after in range(count):
            target = out[after, row]
            target[:width] = 0
            for before in range(count):
                chance, source = turns[before, after], leaving[before]
                for column in range(width):
                    target[column] += chance * source[column]


@compiled
def _turn_back(values: Floats, normaliser: Floats, turns: Floats, out: Floats) -> None:
    """Add ``normaliser[h] sum_h' turns[h, h'] values[h']`` to ``out[h]``."""
    count, height, width = values.shape
    sums = np.empty(width, out.dtype)
    for row in range(height):
        for before in range(count):
            sums[:] = 0
            for after in range(count):
                chance, source = turns[before, after], values[after, row]
                for column in range(width):
                    sums[column] += chance * source[column]
            target, own = out[before, row], normaliser[before, row]
            for column in range(width):
                target[column] += own[column] * sums[column]
