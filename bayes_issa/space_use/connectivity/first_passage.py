"""First arrivals in one target by the master equation, and the steps of those who arrive.

The walk runs forward from the sources, and its transpose runs back from the target. A step from x
to y is taken by an animal that will arrive with the chance ``before[x] * step[x, y] * after[y]``,
where `before` is the share that is still on its way, and `after` the chance of arriving in the
time that is left. So all that such animals do is a sum over pairs of these two.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.connectivity.powers import Powers, most_products, powers
from bayes_issa.space_use.maps.bands import MOST_HELD_BYTES, empty_maps, release
from bayes_issa.space_use.master_equation.switching import Equation

type Pairs = Iterator[tuple[Equation, Floats, Floats]]

# With fewer steps, a Krylov space saves nothing.
_FEWEST_POWERS = 64
# For each root of a step.
_LEAST_PRODUCTS = 2.5
# The error falls by about this factor from one block of products to the next.
_FALL = 3
# In tolerances. The way ahead only shapes the maps, which err by far less than its sums do.
_AGREEMENT = 2.5
# Steps taken one by one are paired in this many spans of time, within which little changes.
_SPANS = 32


class Rooms:
    """Memory for the two Krylov bases. It serves draw after draw, as fresh pages are slow."""

    def __init__(self) -> None:
        self._held: dict[str, np.ndarray] = {}

    def take(self, name: str, count: int, like: Floats) -> Floats:
        """Room for `count` flat vectors, over whatever last had this name."""
        # Only about half of it is ever touched, and a file is slower.
        if (size := count * like.nbytes) > 2 * MOST_HELD_BYTES:
            return empty_maps(count, like.size, dtype=like.dtype)
        if len(self._held.get(name, ())) < size:
            self._held[name] = np.empty(size, np.uint8)
        return self._held[name][:size].view(like.dtype).reshape(count, -1)


@dataclass(frozen=True, eq=False)
class Chain:
    """An animal's steps. `kinds` has each one's kind, of which `equation` gives the equation.

    Sums of chances below `floor` are lost in round-off. `tolerance` is a share of an arrival.
    """

    kinds: Sequence[int]
    equation: Callable[[int], Equation]
    dtype: Any
    floor: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class Journeys:
    """From each of `starts`, ``[source, heading, row, column]``, to one target.

    Of the steps that end in a cell, a share `hit` arrives alive, and a share `keep` goes on.
    With behavioural states, those have the headings' axis too.
    """

    chain: Chain
    rooms: Rooms
    starts: Floats
    hit: Floats
    keep: Floats

    def solve(self, *, paired: bool) -> tuple[Floats, Pairs]:
        """Give the chance of first arriving at each step, ``[source, step]``, and the pairs.

        Without `paired`, only the sum over the steps is right, and there are no pairs.
        """
        kinds = self.chain.kinds
        is_long = len(kinds) >= _FEWEST_POWERS and len(set(kinds[1:])) == 1
        return (self._by_powers(paired) if is_long else None) or self._one_by_one(paired)

    def _by_powers(self, paired: bool) -> tuple[Floats, Pairs] | None:
        chain, keep, steps = self.chain, self.keep, len(self.chain.kinds)
        first, usual = (chain.equation(kind) for kind in chain.kinds[:2])
        landed = np.array([first(start) for start in self.starts])
        hit = np.broadcast_to(self.hit, landed.shape[1:]).copy()

        earlier: list[Any] = [np.inf, np.inf]

        def follow(
            way: str, step: Any, start: Floats, probes: Floats, is_done: Any
        ) -> Powers | None:
            def onward(state: Floats) -> Floats:
                return np.multiply(moved := step(state), keep, out=moved)

            room = self.rooms.take(way, most_products(steps), start)
            return powers(onward, start, probes.reshape(len(probes), -1), steps, room, is_done)

        def is_steady(sums: Floats, rest: float, used: int) -> bool:
            before, last = (np.abs(sums - old).max(axis=1) for old in earlier)
            change = np.maximum(before / _FALL, last)
            earlier[:] = earlier[-1], sums
            is_nil = (np.abs(sums[:, -1]) < 100 * chain.floor) & (rest < chain.floor)
            # The sums also stand still between those who arrive at once and those who go round.
            is_ample = used >= _LEAST_PRODUCTS * math.sqrt(steps) or rest < chain.floor
            return is_ample and bool(((change < chain.tolerance * sums[:, -1]) | is_nil).all())

        if (back := follow("back", usual.backward, hit, landed, is_steady)) is None:
            return None
        arrivals, total = back.probed, back.probed.sum(axis=0)
        if not paired or total.sum() < 100 * chain.floor:
            return arrivals, iter(())

        def agrees(sums: Floats, rest: float, used: int) -> bool:
            # The two directions are solved apart, so each checks the other.
            apart = np.abs(sums[0, :-1] - np.cumsum(total[1:])).max()
            return bool(apart < _AGREEMENT * chain.tolerance * total[1:].sum())

        ahead = follow("ahead", usual, keep * landed.sum(axis=0), usual.backward(hit)[None], agrees)
        if ahead is None:
            return None
        return arrivals, self._few_pairs(ahead, back, float(total @ np.arange(1, steps + 1)))

    def _few_pairs(self, ahead: Powers, back: Powers, visits: float) -> Pairs:
        """The sum over the steps has a low rank."""
        first, usual = (self.chain.equation(kind) for kind in self.chain.kinds[:2])
        left = np.cumsum(back.weights, axis=1)[:, ::-1]
        before, sizes, after = np.linalg.svd(ahead.weights[:, :-1] @ left[:, 1:].T)
        rank = int((sizes > self.chain.tolerance * visits).sum())
        shape = self.starts.shape[1:]
        befores = ahead.vectors((before[:, :rank] * sizes[:rank]).T).reshape(-1, *shape)
        afters = back.vectors(np.vstack([left[:, 0], after[:rank]])).reshape(-1, *shape)
        yield first, self.starts.sum(axis=0), afters[0]
        yield from ((usual, one, other) for one, other in zip(befores, afters[1:], strict=True))

    def _one_by_one(self, paired: bool) -> tuple[Floats, Pairs]:
        chain, steps, shape = self.chain, len(self.chain.kinds), self.starts.shape[1:]
        keys = [(step * _SPANS // steps, kind) for step, kind in enumerate(chain.kinds)]
        counts = Counter(keys)
        slot = {key: index for index, key in enumerate(counts)}
        sums = empty_maps(2 * len(slot) * paired, *shape)
        befores, afters = sums[: len(slot)], sums[len(slot) :]
        arrivals, values = np.zeros((len(self.starts), steps)), np.zeros(shape, chain.dtype)
        for key in reversed(keys):
            values = self.hit + self.keep * values
            if paired:
                afters[slot[key]] += values / counts[key]
                release(sums)
            values = chain.equation(key[1]).backward(values)
        if not paired:
            arrivals[:, -1] = np.tensordot(self.starts, values, values.ndim)
            return arrivals, iter(())
        is_flat = self.hit.ndim == 2
        for source, state in enumerate(self.starts):
            for step, key in enumerate(keys):
                befores[slot[key]] += state
                release(sums)
                state = chain.equation(key[1])(state)
                arrivals[source, step] = np.vdot(state.sum(axis=0) if is_flat else state, self.hit)
                state *= self.keep

        def pairs() -> Pairs:
            for (_, kind), before, after in zip(slot, befores, afters, strict=True):
                yield chain.equation(kind), before.astype(chain.dtype), after.astype(chain.dtype)
                release(sums)

        return arrivals, pairs()


def count_products(steps: int, kinds: int, sources: int) -> int:
    """Roughly the steps' worth of work for one target, with seven for each pair."""
    if steps >= _FEWEST_POWERS and kinds == 1:
        return round(22 * math.sqrt(steps)) + 7 * 8
    return (1 + sources) * steps + 7 * min(steps, _SPANS * kinds)
