"""One UD from one coefficient vector, and what to say about it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.master_equation.cell_kernel import CellKernel
from bayes_issa.space_use.master_equation.diffusion_limit import DiffusionLimit, block_sums
from bayes_issa.space_use.master_equation.equation import MasterEquation
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import Predictor, Redistribution
from bayes_issa.space_use.master_equation.steady_state import steady_state
from bayes_issa.space_use.master_equation.transient import (
    MOST_KEPT_STEPS,
    CellStart,
    follow,
    start_state,
)
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment

# A tolerance below this is worth more headings.
_ROUGH = 1e-3


@dataclass(frozen=True)
class Notes:
    """What a solution tells besides its map.

    Attributes
    ----------
    error
        That of the solver, in total variation.
    extrapolated
        The share of use on sites beyond the fitted data.
    relaxation
        The steps in which the slowest departure from the steady state falls by a factor e. NaN
        unless it was asked for.
    """

    error: float
    extrapolated: float
    in_pieces: bool
    mean_length: float
    largest_kappa: float
    relaxation: float = math.nan


def distinct_moments(moments: Sequence[Moment]) -> tuple[list[Moment], list[int]]:
    """Give each different moment once, and the cycle as indices of those."""
    seen: dict[tuple[float | str, ...], int] = {}
    order = [seen.setdefault(tuple(moment.values()), len(seen)) for moment in moments]
    return [moments[first] for first in np.unique(order, return_index=True)[1]], order


class Mapper:
    """Solves for UDs on one frame. Threads can share it, and it can be pickled.

    In each method, `motions` are those of the cycle's distinct moments, and maps are 0 on no data.
    """

    def __init__(self, predictor: Predictor, frame: Frame, split: int = 1) -> None:
        self._covered, self._split = frame.covered, split
        self._redistribution = Redistribution(predictor, frame, split)
        self.on_data = self._redistribution.on_data[::split, ::split]

    def solve(
        self,
        beta: Floats,
        cycle: Sequence[Moment],
        motions: Motion,
        tolerance: float,
        *,
        relaxation: bool = False,
    ) -> tuple[Floats, Notes]:
        """Give the steady state, averaged over the cycle. `relaxation` doubles the work."""
        moments, order = distinct_moments(cycle)
        kernel_for = self._redistribution.kernels(motions.headings(precise=tolerance < _ROUGH))
        # Pace changes nothing where there is one kernel, and only slows the solver.
        paced = motions.shape != (1, 1, 1)
        built = [
            self._redistribution.step(beta, moment, motions[now], kernel_for, paced=paced)
            for now, moment in enumerate(moments)
        ]
        steps = [built[now][0] for now in order]
        found = steady_state(steps, tolerance=tolerance, relaxation=relaxation)
        # Cells that overhang the bounds were solved as whole ones.
        fine = found.use * self._redistribution.open_area
        fine /= fine.sum()
        shares = [(fine * extrapolated).sum() for _, extrapolated in built]
        beyond = float(np.average(shares, weights=np.bincount(order)))
        use = block_sums(fine, self._split, self._split)
        time = found.relaxation / (1.0 if paced else kernel_for(motions[0, 0, 0]).pace)
        return use, Notes(
            found.error, beyond, found.in_pieces, motions.mean_length, motions.concentration, time
        )

    def follow(
        self,
        beta: Floats,
        cycle: Sequence[Moment],
        motions: Motion,
        start: CellStart,
        steps: int,
        heading: float | None = None,
    ) -> tuple[Floats, Floats, Notes]:
        """Give where the animal is after `steps`, and its use over the ends of those steps.

        `cycle` begins at the first step, and repeats if it is too short. `heading` is that of the
        step before the start, in radians from the x axis. By default it is uniform.
        """
        moments, order = distinct_moments(cycle)
        order = np.resize(order, steps).tolist()
        headings = motions.headings(precise=True)
        kernel_for, area = self._redistribution.kernels(headings), self._redistribution.open_area
        extrapolated: Floats | float = 0.0

        def first_kernel(motion: Motion) -> CellKernel:
            # The grid has forgotten nothing yet, so the first step needs no correction.
            return replace(kernel_for(motion), power=1.0, pace=1.0)

        def equations() -> Iterator[MasterEquation]:
            nonlocal extrapolated
            kept: dict[int, tuple[MasterEquation, Floats | float]] = {}
            last = {now: index for index, now in enumerate(order)}
            for index, now in enumerate(order):
                if (found := kept.get(now)) is None:
                    kernels = kernel_for if index else first_kernel
                    step, beyond = self._redistribution.step(
                        beta, moments[now], motions[now], kernels, area=area
                    )
                    found = MasterEquation(step), beyond
                    if 0 < index < last[now] and len(kept) < MOST_KEPT_STEPS:
                        kept[now] = found
                equation, extrapolated = found
                yield equation

        total, share = np.zeros(area.shape), 0.0
        for position in follow(
            start_state(start, area, self._split, headings.facing(heading)), equations()
        ):
            total += position
            share += float((position * extrapolated).sum()) / steps
        position, use = (
            block_sums(m / m.sum(), self._split, self._split) for m in (position, total)
        )
        lost = abs(total.sum() / steps - 1)
        return position, use, Notes(lost, share, False, motions.mean_length, motions.concentration)

    def closed_form(self, beta: Floats, cycle: Sequence[Moment], motions: Motion) -> Floats:
        """Give the reversible approximation, which is right over distances short of a step."""
        moments, order = distinct_moments(cycle)
        kernel_for = self._redistribution.kernels(motions.headings(precise=False))
        use = np.zeros(self._redistribution.on_data.shape)
        for now, count in enumerate(np.bincount(order)):
            step, _ = self._redistribution.step(beta, moments[now], motions[now], kernel_for)
            use += count * DiffusionLimit([step], torus=False, restart=0).use
        return block_sums(use, self._split, self._split) * self._covered / len(order)
