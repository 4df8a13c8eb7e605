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
from bayes_issa.space_use.master_equation.convolution import MOST_DIRECT_ENTRIES
from bayes_issa.space_use.master_equation.diffusion_limit import block_shape
from bayes_issa.space_use.master_equation.headings import MOST_KAPPA
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.transient import MOST_KEPT_STEPS
from bayes_issa.space_use.scene.frame import Frame, cell_sides

# A minute on two cores, less the time to read the layers.
BUDGET_SECONDS = 100.0
MOST_BYTES = 6e9
MOST_DRAWS = 400
CELLS_PER_STEP = 4
_MOST_SPLIT = 8
_WANTED_DRAWS = 100
_LEAST_CELLS = 400
# The passes of a solution, with 0, 1, 2, ... harmonics. A day of several steps takes the fewest.
_CYCLES = (5.5, 6.5, 10, 12, 15)
_CYCLES_PER_KAPPA = 6
# How much two busy cores slow each other.
_SHARED_MEMORY = 1.25


@dataclass(frozen=True)
class Workload:
    """What one solution costs on any frame, judged from a few draws' kernels.

    `steps` are those of the cycle. `transient` is the number to follow, or None for a steady state.
    `precise` is for a fine tolerance, which takes more headings.
    """

    motions: Sequence[Motion]
    steps: int
    sites: int
    terms: int
    transient: int | None = None
    precise: bool = False

    def seconds(self, frame: Frame) -> float:
        """The mean processor time."""
        return _SHARED_MEMORY * float(np.mean([self._seconds(m, frame) for m in self.motions]))

    def memory(self, frame: Frame) -> float:
        """The peak in bytes, with a typical number of Krylov vectors."""
        cells, peaks = math.prod(frame.grid.shape), []
        for motion in self.motions:
            reach, padded = _kernel_sizes(motion, frame)
            moments, starts, ends = motion.shape
            held = min(moments, MOST_KEPT_STEPS + 1) if self.transient else moments
            parts = held * starts * ends * motion.bands
            by_heading = (
                cells * ((3 if self.transient else 11) + held * starts)
                + padded.max() * held
                + parts * (padded + 4 * reach**2).mean()
            )
            peaks.append(self._headings(motion) * by_heading + cells * (25 + parts))
        return 8 * float(max(peaks))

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
        turning = cells * (1.5e-9 + 0.15e-9 * headings)
        product = starts * ends * motion.bands * (headings * (convolution.mean() + turning) + 50e-6)
        building = (
            1.5 * moments * product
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

    def _headings(self, motion: Motion) -> int:
        return motion.headings(precise=self.precise or self.transient is not None).count

    def require_room(self, frame: Frame) -> None:
        """Refuse a frame that would exhaust this or an ordinary computer's memory."""
        if (needed := self.memory(frame)) > (room := min(MOST_BYTES, usable_bytes())):
            height, width = frame.grid.shape
            enough = frame.resolution * math.ceil(math.sqrt(needed / room))
            raise BayesIssaError(
                f"A map of {height} x {width} cells would need about {needed / 1e9:.1f} GB. "
                f"Use resolution={enough:.4g} or more, or smaller bounds=."
            )


def _kernel_sizes(motion: Motion, frame: Frame) -> tuple[Floats, Floats]:
    """Give each kernel's reach in cells, and the cells of its transform."""
    height, width = frame.grid.shape
    reach = np.minimum(motion.reaches / frame.resolution, math.hypot(height, width)) + 1
    return reach, (height + np.minimum(reach, height)) * (width + np.minimum(reach, width))


def require_room_for_paths(steps: int, paths: int, bytes_a_path: int = 0) -> None:
    """Refuse more simulated fixes than can be held."""

    def needs(steps: int, paths: int) -> tuple[float, float]:
        return paths * (bytes_a_path + 240 * (steps + 1)), 0

    require_room(needs, steps=(steps, 100), paths=(paths, 1))


def fewest_draws(prob: float) -> int:
    """The draws needed for a band's limits to lie within them."""
    return math.ceil(2 / (1 - prob) - 1e-9)


def coarsened(frame: Frame, factor: int) -> Frame:
    """Join points into cells that are as square as can be, and `factor` of the shorter side."""
    sides = cell_sides(frame.points)
    rows, columns = np.maximum(np.round(factor * sides.min() / sides), 1).astype(int)
    return Frame(frame.points, (int(rows), int(columns)))


def affordable_split(work: Workload, frame: Frame, seconds: float) -> int:
    """Cut a cell's side into enough pieces to resolve a step, as far as `seconds` allow."""
    length = float(np.median([motion.mean_length for motion in work.motions]))
    grid = frame.grid
    for split in range(
        min(math.ceil(CELLS_PER_STEP * frame.resolution / length), _MOST_SPLIT), 1, -1
    ):
        shape = (grid.shape[0] * split, grid.shape[1] * split)
        finer = Frame(Grid(grid.transform @ Affine.scale(1 / split), shape, grid.crs))
        if work.seconds(finer) <= seconds and work.memory(finer) <= MOST_BYTES / 6:
            return split
    return 1


def affordable_frame(work: Workload, frame: Frame, solutions: int) -> Frame:
    """The finest frame on which that many solutions fit the budget."""
    factor = 1
    while True:
        trial = coarsened(frame, factor)
        fits = solutions * work.seconds(trial) <= BUDGET_SECONDS
        if (fits and work.memory(trial) <= MOST_BYTES / 6) or (
            math.prod(trial.grid.shape) <= _LEAST_CELLS
        ):
            return trial
        factor += 1 + factor // 20


def default_frame(work: Workload, frame: Frame, animals: int, length: float, prob: float) -> Frame:
    """Choose cells for a smooth band, unless that makes them over two mean steps long."""
    chosen = affordable_frame(work, frame, animals * max(_WANTED_DRAWS, fewest_draws(prob)))
    if chosen.resolution > 2 * length:
        chosen = affordable_frame(work, frame, animals * fewest_draws(prob))
    return chosen


def default_draws(work: Workload, frame: Frame, animals: int, prob: float) -> int:
    """Spend the budget on draws, but take enough for the band whatever they cost."""
    affordable = int(BUDGET_SECONDS / (animals * work.seconds(frame)))
    # A fifth more than the fewest allows for draws that turn out improper.
    return max(min(affordable, MOST_DRAWS), math.ceil(1.2 * fewest_draws(prob)))
