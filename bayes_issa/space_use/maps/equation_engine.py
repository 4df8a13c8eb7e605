"""Maps by the master equation: how large they may be, and how each is solved."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.space_use.maps import cost
from bayes_issa.space_use.maps.class_use import ClassTally
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.maps.solutions import NEARLY_ALL_IMPROPER, PILOTS, Animal, Size, Solution
from bayes_issa.space_use.maps.starts import Start
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.master_equation.solver import Mapper, distinct_moments
from bayes_issa.space_use.master_equation.transient import CellStart, Points
from bayes_issa.space_use.scene.frame import Frame

_TOLERANCE = 2e-3
_DRAWS_WHEN_SPLIT = 100


class EquationEngine:
    """See `Engine`."""

    def __init__(
        self, plan: Plan, ground: Ground, size: Size, start: Start | None, *, tallied: bool
    ) -> None:
        options, self._moments = plan.options, plan.schedule.moments
        self._steps, self._heading = options.steps, options.heading
        self._cumulative = options.cumulative
        self._start = None if start is None else cell_start(start, size.frame)
        self._predictor = Predictor(plan.design, ground.sites)
        self._mapper = Mapper(self._predictor, size.frame, size.effort)
        self.tally: ClassTally | None = None
        if tallied:
            self.tally = ClassTally(self._predictor, size.frame, ground.land, plan.inside)
        self._inside = plan.study_shares(size.frame, ground.sites)

    def solve(self, animal: Animal, rng: np.random.Generator, probe: bool) -> Solution | None:
        """See `Engine`."""
        beta, cycle = animal.beta, animal.cycle(self._moments)
        motions = self._predictor.motions(beta, distinct_moments(cycle)[0])
        if motions is None:
            return None
        if self._steps is None or self._start is None:
            use, notes = self._mapper.solve(beta, cycle, motions, _TOLERANCE, relaxation=probe)
        else:
            position, use, notes = self._mapper.follow(
                beta, cycle, motions, self._start, self._steps, self._heading
            )
            if not self._cumulative:
                use, cycle = position, [cycle[(self._steps - 1) % len(cycle)]]
        classes = self.tally.shares(beta, cycle, use) if self.tally else 0.0
        return Solution(use, [notes], classes * (self._inside * use).sum())


def cell_start(start: Start, frame: Frame) -> CellStart:
    """The start as the solver takes it."""
    if start.points is None:
        return start.cells
    columns, rows = ~frame.grid.transform @ tuple(start.points.T)
    # Round-off must not move a point on a cell's edge to the other side.
    return Points(rows + 1e-9, columns + 1e-9)


def equation_size(
    plan: Plan, ground: Ground, pilots: Iterable[Animal], herd: int, most_draws: int
) -> Size:
    """Choose the cells and draws that were not given, for `herd` animals a draw."""
    options, frame, moments = plan.options, plan.frame, plan.schedule.moments
    predictor = Predictor(plan.design, ground.sites)
    tried = (predictor.motions(a.beta, distinct_moments(a.cycle(moments))[0]) for a in pilots)
    motions: list[Motion] = list(islice((m for m in tried if m is not None), PILOTS))
    if not motions:
        raise BayesIssaError(NEARLY_ALL_IMPROPER)
    counts = len(moments), len(ground.sites), len(predictor.terms)
    work = cost.Workload(motions, *counts, options.steps)
    if options.resolution is None and options.draws is None:
        length = float(np.median([motion.mean_length for motion in motions]))
        frame = cost.default_frame(work, frame, herd, length, options.prob)
    elif options.resolution is None and options.draws is not None:
        frame = cost.affordable_frame(work, frame, herd * options.draws)
    work.require_room(frame)
    draws = options.draws or min(cost.default_draws(work, frame, herd, options.prob), most_draws)
    if not options.steps:
        return Size(frame, draws, 1)
    # The first few steps from a point need cells much shorter than a step.
    fewer = options.draws or min(draws, max(_DRAWS_WHEN_SPLIT, 2 * cost.fewest_draws(options.prob)))
    split = cost.affordable_split(work, frame, cost.BUDGET_SECONDS / (herd * fewer))
    return Size(frame, fewer if split > 1 else draws, split)
