"""The pairs of cells between which a step meets a barrier, and what that takes from a sum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.jit import compiled

# Places within a cell that are evenly spread across a line of nearly any direction.
SPOTS = (np.outer(np.arange(11), [1, 3]) / 11 + 0.5) % 1 - 0.5


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of cells, each held once, in the order of the length of their offset.

    Attributes
    ----------
    offsets, first
        The (rows, columns) from start to end, and where each offset's pairs begin.
    starts, ends
        Flat indices of cells.
    owners, passing, counts
        For each ray that was tried: its pair, its share of the pair times its weight at the
        barriers, and its crossings of each variable's lines.
    met
        Whether each ray counts, if not all do.
    """

    offsets: Ints
    first: Ints
    starts: Ints
    ends: Ints
    owners: Ints
    passing: Floats
    counts: dict[str, Ints]
    met: Bools | None

    def chances(self, weights: Mapping[str, Floats], pace: float = 1.0) -> Floats:
        """Each pair's weight, given that of each number of crossings of the variables' lines.

        A `CellKernel`'s pace would add to a barrier's resistance, (1 - weight) / weight, so that
        is lowered alike.
        """
        whole, part = self.sums(weights)
        return part / (pace * len(SPOTS) + (1 - pace) * whole)

    def sums(self, weights: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Add up the weights of each pair's rays: of all, and of those that count."""
        rays = self.passing
        for name, by_count in weights.items():
            rays = rays * by_count[self.counts[name]] if name in self.counts else rays
        whole = np.bincount(self.owners, rays, len(self.starts))
        part = whole if self.met is None else np.bincount(self.owners, rays * self.met, len(whole))
        return whole, part

    def flow(self, chances: Floats, kernels: Floats, leaving: Floats, ending: Floats) -> float:
        """Sum ``leaving[h, x] kernels[h, y - x] ending[h, y]`` times each pair's chance."""
        entries = self.entries(kernels)
        return _flow(self.first, self.starts, self.ends, chances, entries, leaving, ending)

    def entries(self, kernels: Floats) -> Floats:
        """The kernels ``[way, heading, offset]`` at each offset, and at its reverse."""
        half = np.array(kernels.shape[1:]) // 2
        within = (np.abs(self.offsets) <= half).all(axis=1)
        ways = (half + sign * self.offsets * within[:, None] for sign in (1, -1))
        return np.array([kernels[:, *way.T] * within for way in ways])


@dataclass(frozen=True, eq=False)
class Cut:
    """The weights `passing` of the steps between `pairs`. Other steps have 1.

    No step joins cells of different `pieces`. `joined` is that of the `Sight`, and `weights` and
    `pace` are as for `Pairs.chances`.
    """

    pairs: Pairs
    passing: Floats
    pieces: Ints
    joined: Bools
    weights: Mapping[str, Floats]
    pace: float

    def lost(self, entries: Floats, maps: Floats) -> Floats:
        """What the barriers take from the convolution of maps with `Pairs.entries`."""
        pairs, flat = self.pairs, np.array(maps, order="C").reshape(len(maps), -1)
        out, entries = np.zeros_like(flat), np.ascontiguousarray(entries)
        _spread(pairs.first, pairs.starts, pairs.ends, self.passing, entries, flat, out)
        return out.reshape(maps.shape)

    def confine(self, before: Floats, after: Floats) -> None:
        """Clear the round-off that transforms leave in pieces that held nothing."""
        held = np.bincount(self.pieces.ravel(), before.any(axis=0).ravel()) > 0
        if not held.all():
            after *= held[self.pieces]


@compiled
def _spread(
    first: Ints,
    starts: Ints,
    ends: Ints,
    passing: Floats,
    entries: Floats,
    maps: Floats,
    out: Floats,
) -> None:
    for heading in range(len(maps)):
        source, target = maps[heading], out[heading]
        for offset in range(len(first) - 1):
            there, back = entries[0, heading, offset], entries[1, heading, offset]
            if there != 0 or back != 0:
                for pair in range(np.uint64(first[offset]), np.uint64(first[offset + 1])):
                    start, end, lost = starts[pair], ends[pair], 1.0 - passing[pair]
                    target[end] += there * lost * source[start]
                    target[start] += back * lost * source[end]


@compiled
def _flow(
    first: Ints,
    starts: Ints,
    ends: Ints,
    chances: Floats,
    entries: Floats,
    leaving: Floats,
    ending: Floats,
) -> float:
    total = 0.0
    for heading in range(len(leaving)):
        source, target = leaving[heading], ending[heading]
        for offset in range(len(first) - 1):
            there, back = entries[0, heading, offset], entries[1, heading, offset]
            for pair in range(np.uint64(first[offset]), np.uint64(first[offset + 1])):
                start, end = starts[pair], ends[pair]
                both = there * source[start] * target[end] + back * source[end] * target[start]
                total += chances[pair] * both
    return total
