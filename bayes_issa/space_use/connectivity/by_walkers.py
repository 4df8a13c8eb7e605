"""Connectivity by walkers, for the terms that the master equation cannot hold."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.space_use.connectivity.passage import Passage, Question, net_flow
from bayes_issa.space_use.connectivity.patches import (
    holds,
    open_cover,
    read_survival,
    refined,
    require_ground,
)
from bayes_issa.space_use.connectivity.segments import on_grid
from bayes_issa.space_use.maps.cost import Size
from bayes_issa.space_use.maps.engines import Animal, WalkerEngine
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.scene.frame import cell_sides
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.engine import (
    CHUNK_STEPS,
    Engine,
    ImproperKernelError,
    Walk,
    new_seeds,
)
from bayes_issa.space_use.walkers.visits import Simulated

# Patches are read on pixels, into which the points are cut until there are about this many.
_PIXELS, _MOST_SPLIT = 2**23, 16
# The label of a pixel that is partly in a patch, and the tries at a start within one.
_ON_EDGE, _MOST_TRIES = -2, 1000
_BATCH_STEPS = 2**19
_SINGLE_WALKERS, _MOST_SINGLE_STEPS = 40_000, 50_000_000


def walker_size(
    plan: Plan, ground: Ground, pilots: Iterable[Animal], herd: int, most: int, question: Question
) -> Size | None:
    """Choose as for a map, but give a single walk enough walkers for its arrivals too."""
    size = WalkerEngine.size(plan, ground, pilots, herd, most)
    if size is None or plan.tracked or plan.options.walker_steps:
        return size
    wanted = _SINGLE_WALKERS * len(question.patches.sources) * question.steps
    return replace(size, effort=max(size.effort, min(wanted, _MOST_SINGLE_STEPS)))


class WalkerPassages:
    """Walks animals on one ground. It holds no layer, and threads can share it."""

    def __init__(self, plan: Plan, ground: Ground, size: Size, question: Question) -> None:
        points, sites, patches = size.frame.points, ground.sites, question.patches
        crs = plan.tracked.crs if plan.tracked else None
        self._engine = Engine(
            plan.design, ground.land, points, sites, plan.options.extrapolate, (), crs
        )
        self._moments = [self._engine.points(sites.animal) | m for m in plan.schedule.moments]
        self._question, self._frame = replace(question, mortality=None), size.frame
        self._state = plan.state
        self._survival = read_survival(question.mortality, ground.land, points, sites.index)
        # In two equal halves, which tell the noise.
        self._walkers = 2 * math.ceil(size.effort / (2 * len(patches.sources) * question.steps))
        self._split = int(np.clip(math.isqrt(_PIXELS // sites.index.size), 1, _MOST_SPLIT))
        self._cover = open_cover(patches, points, sites, self._split).tocsr()
        self._outlines, self._barriers = patches.outlines(points), sites.barriers
        self._labels = np.full(refined(points, self._split).shape, -1, np.int8)
        parts = self._cover.tocoo()
        self._labels.flat[parts.col] = np.where(parts.data < 1 - 1e-6, _ON_EDGE, parts.row)
        self._lines = on_grid(question.segments, points, points.crs) if question.segments else None
        self._clear = _clearance(self._lines, points.shape) if question.segments else np.empty(0)

    def solve(self, animal: Animal, rng: np.random.Generator, probe: bool) -> Passage | None:
        """Give None if the kernel proves improper."""
        question, patches, shape = self._question, self._question.patches, self._frame.grid.shape
        given = np.vstack([self._engine.given(one, 1) for one in animal.cycle(self._moments)])
        taken = self._walkers * len(patches.sources) * question.steps
        walk, steps = Walk(self._engine, animal.beta, taken), np.arange(question.steps)
        arrivals = np.zeros((*patches.pairs.shape, question.steps))
        squares, crossings = np.zeros(patches.pairs.shape), np.zeros(len(question.segments))
        visits, moves = np.zeros((2, *shape)), np.zeros((len(patches.targets), 2, *shape))
        try:
            for row, half, trails, counted in self._trails(walk, given, rng):
                labels, alive = self._patches_at(trails[:, 1:]), self._alive(trails)
                for column in np.flatnonzero(patches.pairs[row]):
                    inside = labels == patches.targets[column]
                    who = np.flatnonzero(inside.any(axis=1))
                    last = inside[who].argmax(axis=1)
                    # Each counts with its chance of having lived, which is less noisy than death.
                    weights = alive[who, last] / self._walkers
                    arrivals[row, column] += np.bincount(last, weights, len(steps))
                    squares[row, column] += weights @ weights
                    if question.mapped and len(who):
                        walker, step = np.nonzero(steps <= last[:, None])
                        starts, ends = (trails[who[walker], step + k] for k in (0, 1))
                        each = weights[walker]
                        visits[half] += self._tally(ends, each * counted[who[walker], step])
                        moves[column] += self._moves(starts, ends, each)
                        crossings += self._crossings(starts, ends, each)
        except ImproperKernelError:
            return None
        counts, length = walk.counts.tolist(), walk.metres / taken
        inexact = counts[layout.APPROXIMATE], counts[layout.LOPSIDED]
        notes = Simulated(np.empty(0), taken, *inexact, counts[layout.BEYOND] / taken, length)
        variance = np.maximum(squares - arrivals.sum(axis=-1) ** 2 / self._walkers, 0)
        flow = sum(net_flow(own, self._frame, length) for own in moves)
        maps = visits.sum(axis=0), flow, crossings
        return Passage.of(question, arrivals, *maps, [notes], variance, visits[0] - visits[1])

    def _trails(
        self, walk: Walk, given: Floats, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, Floats, Bools]]:
        """Yield a source's row, a half, and its walkers' (row, column) from the start on.

        Last come the steps that count for the corridor.
        """
        steps, sources = self._question.steps, self._question.patches.sources
        batch, half = max(_BATCH_STEPS // steps, 1), self._walkers // 2
        for row, part, number in np.ndindex(len(sources), 2, math.ceil(half / batch)):
            count = min(batch, half - number * batch)
            origins = self._starts(sources[row], count, rng)[:, None, ::-1].copy()
            seeds, headings = new_seeds(rng, count), rng.uniform(-np.pi, np.pi, (count, 1))
            states, stride = (
                walk.start(origins, headings, given, seeds, steps),
                CHUNK_STEPS // count + 1,
            )
            phases = np.split(np.arange(steps) % len(given), range(stride, steps, stride))
            walked = [(walk.advance(given, own, states, seeds), walk.behaviours) for own in phases]
            trail, taken = (np.concatenate(own, axis=2)[:, 0] for own in zip(*walked, strict=True))
            counted = (taken == self._state) | (self._state is None)
            yield row, part, np.concatenate([origins, trail], axis=1)[..., ::-1], counted

    def _patches_at(self, places: Floats) -> Ints:
        """The index of the patch at each (row, column), or a negative number."""
        pixels = (places * self._split).astype(np.int32)
        labels = self._labels[pixels[..., 0], pixels[..., 1]]
        unsure = np.nonzero(labels == _ON_EDGE)
        for patch, rings in enumerate(self._outlines):
            labels[*np.compress(holds(rings, places[unsure]), unsure, axis=1)] = patch
        return labels

    def _starts(self, patch: int, count: int, rng: np.random.Generator) -> Floats:
        """Even over a patch's open ground. Each keeps its pixel until it falls within the patch."""
        own, left = self._cover[[patch]], np.arange(count)
        pixels: Ints = rng.choice(own.indices, count, p=own.data / own.data.sum())
        corners, places = np.c_[np.divmod(pixels, self._labels.shape[1])], np.empty((count, 2))
        for _ in range(_MOST_TRIES):
            places[left] = (corners[left] + rng.random((len(left), 2))) / self._split
            if not len(left := left[~holds(self._outlines[patch], places[left])]):
                break
        is_good = self._barriers.is_free(places) if self._barriers else np.ones(count, bool)
        is_good[left] &= len(left) == count  # a speck of a patch is its pixel
        require_ground([self._question.patches.names[patch]], [is_good.sum()])
        places[~is_good] = rng.choice(places[is_good], count - is_good.sum())
        return places

    def _alive(self, trails: Floats) -> Floats:
        """The chance of having survived each step."""
        if isinstance(survival := self._survival, float):
            alive = survival ** np.arange(1.0, trails.shape[1])
            return np.broadcast_to(alive, trails[:, 1:, 0].shape)
        return np.cumprod(survival[*np.moveaxis(trails[:, 1:].astype(int), -1, 0)], axis=1)

    def _tally(self, places: Floats, weights: Floats) -> Floats:
        shape = self._frame.grid.shape
        rows, columns = (places.astype(np.int32) // self._frame.block).T
        return np.bincount(rows * shape[1] + columns, weights, math.prod(shape)).reshape(shape)

    def _moves(self, starts: Floats, ends: Floats, weights: Floats) -> Floats:
        halves = ((ends - starts) * cell_sides(self._frame.points) / 2).T * weights
        return np.array([self._tally(starts, own) + self._tally(ends, own) for own in halves])

    def _crossings(self, starts: Floats, ends: Floats, weights: Floats) -> Floats | float:
        if self._lines is None:
            return 0.0
        import shapely

        near = self._clear[*starts.astype(int).T] <= np.hypot(*(ends - starts).T)
        steps = shapely.linestrings(np.stack([starts[near], ends[near]], axis=1))
        step, segment = shapely.STRtree(self._lines).query(steps, "intersects")
        return np.bincount(segment, weights[near][step], len(self._lines))


def _clearance(lines: Any, shape: tuple[int, int]) -> Floats:
    """How far, in points, a step from each one can surely go without meeting a line."""
    import shapely

    vertices, is_clear = shapely.get_coordinates(shapely.segmentize(lines, 1)), np.ones(shape, bool)
    is_clear[*np.clip(vertices, 0, np.subtract(shape, 1)).astype(int).T] = False
    return ndimage.distance_transform_edt(is_clear) - 2
