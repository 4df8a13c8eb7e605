"""Maps by simulated walkers: how large they may be, and how each is simulated."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.space_use.maps import cost
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.maps.solutions import NEARLY_ALL_IMPROPER, Animal, Size, Solution
from bayes_issa.space_use.maps.starts import Start
from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.master_equation.solver import Mapper, distinct_moments
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.terms import held_columns, simulator_reason
from bayes_issa.space_use.walkers.visits import Points, Simulator

_PILOTS = 4
_WANTED_DRAWS = 60
_VISITS_PER_CELL = 200
_LEAST_CELLS = 400
_FEWEST_STEPS, _MOST_STEPS = 20_000, 4_000_000
_FEWEST_PATHS = 256
_SINGLE_STEPS = (2_000_000, 50_000_000)
_SINGLE_NOISE = 0.02
_GUESS_TOLERANCE = 0.01


class WalkerEngine:
    """See `Engine`."""

    def __init__(self, plan: Plan, ground: Ground, size: Size, start: Start | None) -> None:
        options, self._moments = plan.options, plan.schedule.moments
        self._steps, self._heading = options.steps, options.heading
        self._cumulative, self._effort = options.cumulative, size.effort
        self._herd = options.herd or plan.tracked.animals
        self._simulator = _simulator(plan, ground, size.frame)
        self._start: Points | Floats | None = None
        if start is not None:
            self._start = start.cells if start.points is None else Points(start.points)
        self._guesser = _Guesser(plan, ground, size.frame)

    def solve(self, animal: Animal, rng: np.random.Generator, probe: bool) -> Solution | None:
        """See `Engine`."""
        beta, cycle = animal.beta, animal.cycle(self._moments)
        walk = beta, cycle, rng, self._effort
        if self._start is None or self._steps is None:
            guess = self._guesser.guess(beta, cycle, self._simulator.seconds(self._effort))
            held = () if guess is None else self._guesser.held
            found = self._simulator.solve(*walk, guess=guess, held=held, herd=self._herd)
        else:
            both = self._simulator.transient(
                *walk, self._start, self._steps, heading=self._heading, herd=self._herd
            )
            found = both[self._cumulative] if both else None
        if found is None:
            return None
        difference = found.groups[::2].mean(axis=0) - found.use
        notes = replace(found, groups=np.empty(0))
        return Solution(found.use, [notes], 0.0, difference, found.variance)


class _Guesser:
    """The master equation's map for the terms that it can hold, for walkers to start from."""

    def __init__(self, plan: Plan, ground: Ground, frame: Frame) -> None:
        self.held, self._frame, self._parts = held_columns(plan.design), frame, None
        design = replace(plan.design, columns=tuple(plan.design.columns[k] for k in self.held))
        if not plan.options.steps and not simulator_reason(design, ground.sites.factors):
            predictor = Predictor(design, ground.sites)
            self._parts = predictor, Mapper(predictor, frame)

    def guess(self, beta: Floats, cycle: list[Moment], seconds: float) -> Floats | None:
        """Give None if it takes over `seconds`, or fails. Walkers then start from a closed form."""
        if self._parts is None:
            return None
        (predictor, mapper), beta = self._parts, beta[self.held]
        with suppress(BayesIssaError):
            if motions := predictor.motions(beta, distinct_moments(cycle)[0]):
                work = cost.Workload([motions], len(cycle), 0, 0)
                if work.seconds(self._frame) < seconds and work.memory(self._frame) < 1e9:
                    return mapper.solve(beta, cycle, motions, _GUESS_TOLERANCE)[0]
        return None


def walker_size(
    plan: Plan, ground: Ground, pilots: Iterable[Animal], herd: int, most_draws: int
) -> Size:
    """Choose the draws, steps and cells that were not given, for `herd` animals a draw.

    Noise grows with the cells, so they are as many as the steps of a draw can fill.
    """
    options, frame, moments = plan.options, plan.frame, plan.schedule.moments
    simulator = _simulator(plan, ground, _with_cells(frame, _LEAST_CELLS))
    cycles = ((animal.beta, animal.cycle(moments)) for animal in pilots)
    proper = list(islice((walk for walk in cycles if simulator.is_proper(*walk)), _PILOTS))
    if not proper:
        raise BayesIssaError(NEARLY_ALL_IMPROPER)
    wanted = max(_WANTED_DRAWS, math.ceil(1.2 * cost.fewest_draws(options.prob)))
    draws = options.draws or min(wanted, most_draws)
    per_step = float(np.median([simulator.seconds(10**9, *walk) for walk in proper])) / 10**9
    affordable = min(cost.BUDGET_SECONDS / (draws * per_step), _MOST_STEPS) / herd
    fewest = max(_FEWEST_STEPS, _FEWEST_PATHS * (options.steps or 0) // herd)
    steps = options.walker_steps or int(float(f"{max(affordable, fewest):.2g}"))
    if options.resolution is None:
        visits = herd * steps / (1 if options.cumulative else options.steps or 1)
        frame = _with_cells(frame, max(visits / _VISITS_PER_CELL, _LEAST_CELLS))
    return Size(frame, draws, steps)


def single_walker_steps(plan: Plan) -> int:
    """The steps for the map of one walk: enough for little noise, within reason."""
    options = plan.options
    # Independent visits would leave sqrt(cells / (2 pi steps)). Successive ones are alike.
    alike = options.steps if options.kind == "position" and options.steps else 4
    wanted = alike * math.prod(plan.frame.grid.shape) / (2 * math.pi * _SINGLE_NOISE**2)
    return options.walker_steps or int(float(f"{np.clip(wanted, *_SINGLE_STEPS):.2g}"))


def _simulator(plan: Plan, ground: Ground, frame: Frame) -> Simulator:
    extrapolate = plan.options.extrapolate
    return Simulator(plan.design, ground.land, frame, ground.sites, extrapolate, plan.tracked.crs)


def _with_cells(frame: Frame, most: float) -> Frame:
    return cost.coarsened(frame, math.ceil(math.sqrt(math.prod(frame.points.shape) / most)))
