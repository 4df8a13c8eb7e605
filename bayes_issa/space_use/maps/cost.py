"""A model of how long a map takes, from which the default resolution and draws follow.

It never reads a clock, so the same call gives the same map on any machine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.room import require_room, usable_bytes
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.master_equation.convolution import MOST_DIRECT_ENTRIES
from bayes_issa.space_use.master_equation.diffusion_limit import block_shape
from bayes_issa.space_use.master_equation.headings import MOST_KAPPA
from bayes_issa.space_use.master_equation.lattice import STRIDES
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.transient import MOST_CACHED_STEPS
from bayes_issa.space_use.scene.frame import Frame, cell_sides
from bayes_issa.space_use.scene.sampling import FEWEST_POINTS, Scattered

# A minute on two cores, less the time to read the layers.
BUDGET_SECONDS = 100.0
MOST_BYTES = 6e9
_MOST_WHOLE_BYTES = MOST_BYTES / 3
MOST_DRAWS = 400
_CELLS_PER_STEP = 4
_MOST_SPLIT = 8
_WANTED_DRAWS = 100
LEAST_CELLS = 400
_CLOSED_FORMS = 4  # in the time of one solution
# The shares of the budget for a steady map and a transient one, once cells resolve a step.
_AIMS = (0.1, 0.4)
# The fewest that resolve a map, and the most: for one animal a draw, and for several.
_HELD_CELLS, _MOST_HELD_CELLS = 128**2, (320**2, 200**2)
_DRAWS_WHEN_SPLIT = 100
_SINGLE_SPLIT_SECONDS = 2.0
# The passes of a solution, with 0, 1, 2, ... harmonics. A day of several steps takes the fewest.
_CYCLES = (5.5, 6.5, 10, 12, 15)
_CYCLES_PER_KAPPA = 6
# How much two busy cores slow each other.
_SHARED_MEMORY = 1.25
# What `Workload.memory` gives a cell: at the least, and for a day of persistent steps.
_LEAST_CELL_BYTES, _AMPLE_CELL_BYTES = 256, 4000
_USUAL = {"draws": 400, "steps": 100, "walker_steps": 100_000, "herd": 10}

_WALKER_DRAWS = 60
_VISITS_PER_CELL = 200
_FEWEST_STEPS, _MOST_STEPS = 20_000, 4_000_000
_FEWEST_PATHS = 256
_SINGLE_STEPS = (2_000_000, 50_000_000)
_SINGLE_NOISE = 0.02


@dataclass(frozen=True)
class Size:
    """How much work a map is given.

    `effort` is the pieces that the solver cuts a cell's side into, or the simulator's steps.
    `join` is the cells along a side that the solver takes as one.
    """

    frame: Frame
    draws: int
    effort: int
    join: int = 1

    @property
    def joined(self) -> Frame:
        """The frame, with its cells joined."""
        rows, columns = self.frame.block
        return Frame(self.frame.points, (rows * self.join, columns * self.join))


@dataclass(frozen=True)
class Workload:
    """What one solution costs on any frame, judged from a few draws' kernels.

    `steps` are those of the cycle. `transient` is the number to follow, or None for a steady state.
    `precise` is for a fine tolerance, which takes more headings. `walls` is the metres of barriers.
    """

    motions: Sequence[Motion]
    steps: int
    sites: int
    terms: int
    transient: int | None = None
    precise: bool = False
    walls: float = 0.0

    def seconds(self, frame: Frame) -> float:
        """The mean processor time."""
        return _SHARED_MEMORY * float(np.mean([self._seconds(m, frame) for m in self.motions]))

    def memory(self, frame: Frame) -> float:
        """The peak in bytes, with a typical number of Krylov vectors."""
        cells, peaks = math.prod(frame.grid.shape), []
        for motion in self.motions:
            reach, padded = _kernel_sizes(motion, frame)
            moments, starts, ends = motion.shape
            held = min(moments, MOST_CACHED_STEPS + 1) if self.transient else moments
            parts = held * starts * ends * motion.bands
            by_heading = (
                cells * ((3 if self.transient else 11) + held * starts)
                + padded.max() * held
                + parts * (padded + 4 * reach**2).mean()
            )
            pairs = self._pairs(reach, frame) * (6 + parts / 2)
            peaks.append(self._headings(motion) * by_heading + cells * (25 + parts) + pairs)
        return 8 * float(max(peaks))

    @property
    def mean_length(self) -> float:
        """That of the middling kernel, in metres."""
        return float(np.median([motion.mean_length for motion in self.motions]))

    def _seconds(self, motion: Motion, frame: Frame) -> float:
        shape, headings = frame.grid.shape, self._headings(motion)
        cells, (moments, starts, ends) = math.prod(shape), motion.shape
        reach, padded = _kernel_sizes(motion, frame)
        # A sector's kernel is a slice of the disc, and a harmonic's the whole.
        entries = np.pi * reach**2 / (headings if headings >= 16 else 1) + 2 * reach + 4
        convolution = np.where(
            entries <= MOST_DIRECT_ENTRIES,
            entries * (0.15e-9 * cells + 10e-9 * shape[0]),
            0.55e-9 * padded * np.log2(padded) + 20e-6,
        )
        pairs = self._pairs(reach, frame)
        convolution += 2.5e-9 * pairs * (3 / headings if headings >= 16 else 1)
        turning = cells * (1.5e-9 + 0.15e-9 * headings)
        product = starts * ends * motion.bands * (headings * (convolution.mean() + turning) + 50e-6)
        building = (
            1.5 * moments * product
            + 50e-9 * pairs * (1 + moments * starts * ends / 4)
            + motion.bands * (1e-3 + 0.3e-6 * reach**2).sum()
            + moments * starts * (self.sites * (10e-9 + 2e-9 * self.terms) + 30e-9 * cells) * ends
        )
        if self.transient:
            return building + product * (self.transient + 1.5) + self.transient * 5e-9 * cells
        spread = math.sqrt(self.steps * motion.mean_square / 2) / frame.resolution
        blocks = cells / math.prod(block_shape(shape, np.full(2, spread), np.full(2, reach.max())))
        cycles = _CYCLES[min(headings // 2, len(_CYCLES) - 1)] if self.steps < 4 else _CYCLES[0]
        cycles = max(cycles, _CYCLES_PER_KAPPA * min(motion.concentration, MOST_KAPPA) / self.steps)
        return (
            building
            + cycles * (self.steps * product + 5e-9 * headings * cells)
            + 2e-3
            + padded.max() * 200e-9
            + blocks * (3e-6 if blocks > 4000 else 0.5e-6)
        )

    def _pairs(self, reach: Floats, frame: Frame) -> float:
        """The pairs of cells that barriers part: all within the whole kernel, and fewer beyond."""
        most, whole = float(reach.max()), STRIDES[0][0]
        each = 2 / 3 * min(most, whole) ** 3 + 35 * max(most - whole, 0)
        return min(self.walls / frame.resolution, 4 * math.prod(frame.grid.shape) / most) * each

    def _headings(self, motion: Motion) -> int:
        return motion.headings(precise=self.precise or self.transient is not None).count


def _kernel_sizes(motion: Motion, frame: Frame) -> tuple[Floats, Floats]:
    """Give each kernel's reach in cells, and the cells of its transform."""
    height, width = frame.grid.shape
    reach = np.minimum(motion.reaches / frame.resolution, math.hypot(height, width)) + 1
    return reach, (height + np.minimum(reach, height)) * (width + np.minimum(reach, width))


def fewest_draws(prob: float) -> int:
    """The draws needed for a band's limits to lie within them."""
    return math.ceil(2 / (1 - prob) - 1e-9)


def require_small_counts(options: MapOptions, draws: int) -> None:
    """Refuse counts that are too large even for the smallest map, of `draws` by default."""

    def needs(
        draws: int = draws, steps: int = 0, walker_steps: int = 0, herd: int = 0
    ) -> tuple[float, float]:
        # Each step has its moment, and each of a herd looks at all the others.
        seconds = 1e-4 * steps + 2e-7 * walker_steps + 1e-8 * herd**2
        return 330 * steps + 1000 * herd, draws * seconds

    given = {name: (n, usual) for name, usual in _USUAL.items() if (n := getattr(options, name))}
    require_room(needs, **given)


def require_few_cells(frame: Frame, work: Workload | None = None) -> None:
    """Refuse a frame that would exhaust this or an ordinary computer's memory.

    Without `work`, as before a fit, refuse only what no kernel could be solved on.
    """
    (height, width), room = frame.grid.shape, min(MOST_BYTES, usable_bytes())
    needed = work.memory(frame) if work else _LEAST_CELL_BYTES * height * width
    if needed > room:
        ample = needed if work else _AMPLE_CELL_BYTES * height * width
        raise BayesIssaError(
            f"A map of {height} x {width} cells would need {'about' if work else 'at least'} "
            f"{needed / 1e9:.1f} GB. Use "
            f"resolution={frame.resolution * math.ceil(math.sqrt(ample / room)):.4g} or more, or "
            "smaller bounds=."
        )


def equation_size(work: Workload, frame: Frame, options: MapOptions, herd: int, most: int) -> Size:
    """Choose the cells and draws that were not given, for `herd` animals in up to `most` draws."""
    fewest = fewest_draws(options.prob)
    if options.resolution is None:
        # Enough draws for a smooth band, unless that makes cells over two mean steps long.
        frame = _affordable_frame(work, frame, herd * (options.draws or max(_WANTED_DRAWS, fewest)))
        if frame.resolution > 2 * work.mean_length:
            frame = _affordable_frame(work, frame, herd * (options.draws or fewest))
    require_few_cells(frame, work)
    affordable = min(int(BUDGET_SECONDS / (herd * work.seconds(frame))), MOST_DRAWS)
    draws = options.draws or min(max(affordable, _ample_draws(options.prob)), most)
    if not options.steps:
        return Size(frame, draws, 1)
    # The first few steps from a point need cells much shorter than a step.
    fewer = options.draws or min(draws, max(_DRAWS_WHEN_SPLIT, 2 * fewest))
    split = _affordable_split(work, frame, BUDGET_SECONDS / (herd * fewer))
    return Size(frame, fewer if split > 1 else draws, split)


def prompt_size(work: Workload, frame: Frame, options: MapOptions, herd: int, most: int) -> Size:
    """The same, with only a part of the budget for detail that steps do not resolve."""
    size, aim = equation_size(work, frame, options, herd, most), _AIMS[bool(options.steps)]
    least = min(size.draws, options.draws or max(_WANTED_DRAWS, _ample_draws(options.prob)))
    if options.resolution is None:
        quick = _affordable_frame(work, frame, herd * least / aim)
        needed = _resolving(frame, work.mean_length / (2 if options.steps else 1), herd)
        frame = _coarsest(size.frame, min(quick, needed, key=lambda one: one.resolution))
    seconds, split = aim * BUDGET_SECONDS / herd, size.effort
    if options.steps:
        needed_split = min(math.ceil(2 * frame.resolution / work.mean_length), split)
        split = max(_affordable_split(work, frame, seconds / least), needed_split)
    draws = least if split > 1 else np.clip(seconds / work.seconds(frame), least, size.draws)
    return Size(frame, int(draws), split)


def held_size(work: Workload, frame: Frame, options: MapOptions, herd: int, most: int) -> Size:
    """The same for a map of home ranges, whose detail is mostly limited by the fixes."""
    draws = options.draws or min(max(_ample_draws(options.prob), _WANTED_DRAWS * (herd == 1)), most)
    if options.resolution is None:
        affordable = _affordable_frame(work, frame, herd * draws // _CLOSED_FORMS)
        frame = _coarsest(_resolving(frame, work.mean_length, herd), affordable)
    require_few_cells(frame, work)
    return Size(frame, draws, 1)


def single_equation_size(work: Workload, frame: Frame) -> Size:
    """Keep the cells of a single walk's map, but solve it on those that suit its steps."""
    join = int(work.mean_length / _CELLS_PER_STEP / frame.resolution)
    # Among barriers, a kernel of very many cells would be thinned too much.
    if not work.transient and (work.walls or work.memory(frame) > _MOST_WHOLE_BYTES) and join > 1:
        size = Size(frame, 1, 1, join)
    else:
        size = Size(frame, 1, _affordable_split(work, frame, _SINGLE_SPLIT_SECONDS))
    require_few_cells(size.joined, work)
    return size


def walker_size(per_step: float, frame: Frame, options: MapOptions, herd: int, most: int) -> Size:
    """Choose the draws, steps and cells that were not given. A step takes `per_step` seconds.

    Noise grows with the cells, so they are as many as the steps of a draw can fill.
    """
    draws = options.draws or min(max(_WALKER_DRAWS, _ample_draws(options.prob)), most)
    affordable = min(BUDGET_SECONDS / (draws * per_step), _MOST_STEPS) / herd
    fewest = max(_FEWEST_STEPS, _FEWEST_PATHS * (options.steps or 0) // herd)
    steps = options.walker_steps or int(float(f"{max(affordable, fewest):.2g}"))
    if options.resolution is None:
        visits = herd * steps / (1 if options.cumulative else options.steps or 1)
        frame = with_cells(frame, max(visits / _VISITS_PER_CELL, LEAST_CELLS))
    return Size(frame, draws, steps)


def single_walker_size(frame: Frame, options: MapOptions) -> Size:
    """Keep the cells of a single walk's map, and take steps for little noise, within reason."""
    # Independent visits would leave sqrt(cells / (2 pi steps)). Successive ones are alike.
    alike = options.steps if options.kind == "position" and options.steps else 4
    wanted = alike * math.prod(frame.grid.shape) / (2 * math.pi * _SINGLE_NOISE**2)
    steps = options.walker_steps or int(float(f"{np.clip(wanted, *_SINGLE_STEPS):.2g}"))
    return Size(frame, 1, steps)


def with_cells(frame: Frame, most: float) -> Frame:
    """Join points into about that many cells, or fewer."""
    return _coarsened(frame, math.ceil(math.sqrt(math.prod(frame.points.shape) / most)))


def _resolving(frame: Frame, metres: float, herd: int) -> Frame:
    """Cells of about that side, but neither very few nor very many."""
    wanted = math.prod(frame.grid.shape) * (frame.resolution / metres) ** 2
    return with_cells(frame, np.clip(wanted, _HELD_CELLS, _MOST_HELD_CELLS[herd > 1]))


def _coarsest(*frames: Frame) -> Frame:
    return max(frames, key=lambda one: one.resolution)


def _ample_draws(prob: float) -> int:
    """A fifth more than the fewest allows for draws that turn out improper."""
    return math.ceil(1.2 * fewest_draws(prob))


def _coarsened(frame: Frame, factor: int) -> Frame:
    """Join points into cells that are as square as can be, and `factor` of the shorter side."""
    sides, least = (
        cell_sides(frame.points),
        FEWEST_POINTS if isinstance(frame.points, Scattered) else 1,
    )
    rows, columns = np.maximum(np.round(factor * sides.min() / sides), least).astype(int)
    return Frame(frame.points, (int(rows), int(columns)))


def _affordable_split(work: Workload, frame: Frame, seconds: float) -> int:
    """Cut a cell's side into enough pieces to resolve a step, as far as `seconds` allow."""
    grid, wanted = frame.grid, math.ceil(_CELLS_PER_STEP * frame.resolution / work.mean_length)
    for split in range(min(wanted, _MOST_SPLIT), 1, -1):
        shape = (grid.shape[0] * split, grid.shape[1] * split)
        finer = Frame(Grid(grid.transform @ Affine.scale(1 / split), shape, grid.crs))
        if work.seconds(finer) <= seconds and work.memory(finer) <= MOST_BYTES / 6:
            return split
    return 1


def _affordable_frame(work: Workload, frame: Frame, solutions: float) -> Frame:
    """The finest frame on which that many solutions fit the budget."""
    factor = 1
    while True:
        trial = _coarsened(frame, factor)
        fits = solutions * work.seconds(trial) <= BUDGET_SECONDS
        if (fits and work.memory(trial) <= MOST_BYTES / 6) or (
            math.prod(trial.grid.shape) <= LEAST_CELLS
        ):
            return trial
        factor += 1 + factor // 20
