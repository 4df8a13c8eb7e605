"""One UD from one coefficient vector, by walkers: the engine for any model.

Walkers come in groups that share no random numbers, so the groups' spread measures the noise.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.range_weight import Hold
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.sites import Sites
from bayes_issa.space_use.scene.terms import has_neighbours
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.engine import (
    CHUNK_STEPS,
    Engine,
    ImproperKernelError,
    Walk,
    new_seeds,
)
from bayes_issa.space_use.walkers.ground import make_home
from bayes_issa.space_use.walkers.mixing import Mixing
from bayes_issa.space_use.walkers.starts import Points as Points
from bayes_issa.space_use.walkers.starts import Starts

GROUPS = 8

_BURN_IN = 0.25
_PILOT_WALKERS = 256
_FILLINGS = 2  # of a walker's memory, before its steps count
_MUCH_MEMORY, _MUCH_DRIFT, _MANY_STEPS = 0.3, 0.02, 0.01

WALKERS_REMEMBER = FindingKind(
    "walkers-remember",
    "caution",
    "map",
    "The walkers have not forgotten where they began (a correlation of {memory:.2f}). Use within "
    "their reach is right, but the shares of distant parts of the map come from the approximation "
    "that placed them.",
    "Raise [ud]walker_steps=, or narrow [ud]bounds=.",
    when=f"The correlation of their positions with their starts is over {_MUCH_MEMORY}.",
)
WALKERS_DRIFT = FindingKind(
    "walkers-drift",
    "caution",
    "map",
    "The walkers have not settled: {drift:.0%} of their use moved between the two halves of the "
    "run.",
    "Raise [ud]walker_steps=, or narrow [ud]bounds=.",
    when=f"Over {_MUCH_DRIFT:.0%} moved, beyond what noise explains.",
)
INEXACT_STEPS = FindingKind(
    "inexact-steps",
    "caution",
    "paths",
    "{count:,} of {steps:,} steps could not be drawn exactly, and a few candidates held nearly "
    "all their weight, so selection is understated.",
    "Check that the coefficients are in the layers' units.",
    when=f"That is so for over {_MANY_STEPS:.0%} of the steps of paths, or of a map by walkers.",
)


@dataclass(frozen=True, eq=False)
class Simulated:
    """A map by walkers.

    Attributes
    ----------
    groups
        [group, y, x]: independent estimates, each of which sums to 1, or to the share of the
        steps that were in the state that is mapped.
    steps, approximate, lopsided
        The steps taken, those that were not drawn exactly, and those of them in which a few
        candidates held nearly all the weight.
    extrapolated, mean_length
        The share of steps beyond the fitted data, and the mean step in metres.
    memory, drift
        Of a steady state: the correlation of the counted positions with the walkers' starts, and
        the use that moved between the two halves of the run, beyond what noise explains.
    others
        The use in the states that are not mapped.
    """

    groups: Floats
    steps: int
    approximate: int
    lopsided: int
    extrapolated: float
    mean_length: float
    memory: float = 0.0
    drift: float = 0.0
    others: Floats | float = 0.0

    @property
    def use(self) -> Floats:
        """Each cell's share of use."""
        return self.groups.mean(axis=0)

    @property
    def variance(self) -> Floats:
        """An unbiased estimate of the variance that the walkers' noise gives to `use`."""
        return self.groups.var(axis=0, ddof=1) / len(self.groups)


class Simulator:
    """Simulates UDs on one frame. It holds no layer, and threads can share it.

    A `cycle` gives the variables of time and the traits for successive steps, and repeats.
    `herd` animals walk together, if the design has a distance to the nearest of them. With
    `state`, only the ends of steps in that state of the model count, from 0.
    """

    def __init__(
        self,
        design: Design,
        land: Landscape,
        frame: Frame,
        sites: Sites,
        extrapolate: str,
        track_crs: pyproj.CRS | None = None,
        state: int | None = None,
    ) -> None:
        self._near = design.needing("herd") if has_neighbours(design) else []
        self._engine = Engine(design, land, frame.points, sites, extrapolate, self._near, track_crs)
        self._points, self._frame = self._engine.points(sites.animal), frame
        self._starts = Starts(self._engine, frame, sites.animal)
        self.on_data, self._state = self._starts.area > 0, state
        self.swept: list[int] = np.flatnonzero(self._starts.powers == 1).tolist()
        self._bins = self.on_data.size * (1 if state is None else 2)  # then the other states' too

    def solve(
        self,
        beta: Floats,
        cycle: Sequence[Moment],
        rng: np.random.Generator,
        steps: int,
        *,
        guess: Floats | None = None,
        held: Collection[int] = (),
        herd: int | None = None,
        home: Hold = None,
    ) -> Simulated | None:
        """The steady state from about `steps` steps, or None if the kernel proves improper.

        Walkers start from `guess`, a map that accounts for the columns `held`, times a rough
        steady state of the other columns.
        """
        herd, given = self._herd(herd), self._given(cycle)
        filling = _FILLINGS * self._engine.span
        walkers = min(math.sqrt(steps) / 2, _BURN_IN * steps / max(filling, 1))
        herds = max(round(walkers / GROUPS / herd), 1)
        cycles = steps / (GROUPS * herds * herd * len(cycle))
        burn_in = math.ceil(max(_BURN_IN * cycles, filling / len(cycle))) * len(cycle)
        half = math.ceil((1 - _BURN_IN) * cycles / 2) * len(cycle)
        walk = Walk(self._engine, beta, steps, herd, home=make_home(home, self._frame.points))
        mixing = Mixing(self._frame)
        visits, metres, beyond = np.zeros((GROUPS, 2, self._bins)), 0.0, 0
        try:
            near_steady = self._starts.near_steady(beta, given, guess, held, rng, self._length)
            for group in range(GROUPS):
                origins = near_steady(herds * herd).reshape(herds, herd, 2)
                seeds = new_seeds(rng, herds)
                states = walk.start(
                    origins, rng.uniform(-np.pi, np.pi, (herds, herd)), given, seeds
                )
                self._run(walk, given, states, seeds, burn_in)
                beyond -= walk.counts[layout.BEYOND]
                for part in visits[group]:
                    metres += self._run(walk, given, states, seeds, half, part, mixing, origins)
                beyond += walk.counts[layout.BEYOND]
        except ImproperKernelError:
            return None
        walkers = GROUPS * herds * herd
        return Simulated(
            self._shares(visits.sum(axis=1)),
            walkers * (burn_in + 2 * half),
            int(walk.counts[layout.APPROXIMATE]),
            int(walk.counts[layout.LOPSIDED]),
            float(beyond / (walkers * 2 * half)),
            metres / (walkers * 2 * half),
            mixing.memory,
            mixing.drift(self._shares(visits[:, 0]) - self._shares(visits[:, 1])),
            self._others(visits.sum(axis=1)),
        )

    def transient(
        self,
        beta: Floats,
        cycle: Sequence[Moment],
        rng: np.random.Generator,
        steps: int,
        start: Points | Floats,
        n: int,
        *,
        heading: float | None = None,
        herd: int | None = None,
        home: Hold = None,
    ) -> tuple[Simulated, Simulated] | None:
        """Where walkers are after `n` steps, and their use over those, from about `steps` steps.

        `start` is points, or a map on the frame's cells. None if the kernel proves improper.
        """
        herd, given = self._herd(herd), self._given(cycle)
        herds = math.ceil(steps / (GROUPS * herd * n))
        batch = max(CHUNK_STEPS // herd, 1)
        walk = Walk(self._engine, beta, steps, herd, home=make_home(home, self._frame.points))
        (last, visits), metres = np.zeros((2, GROUPS, self._bins)), 0.0
        try:
            for group, first in np.ndindex(GROUPS, math.ceil(herds / batch)):
                shape = (min(batch, herds - first * batch), herd)
                origins = self._starts.draw(start, math.prod(shape), rng).reshape(*shape, 2)
                headings = rng.uniform(-np.pi, np.pi, shape)
                if heading is not None:
                    headings[:] = heading
                seeds = new_seeds(rng, shape[0])
                states = walk.start(origins, headings, given, seeds, n)
                metres += self._run(walk, given, states, seeds, n, visits[group])
                last[group] += self._tally(states, states[..., layout.BEHAVIOUR])
        except ImproperKernelError:
            return None
        taken, counts = GROUPS * herds * herd * n, walk.counts.tolist()
        inexact = counts[layout.APPROXIMATE], counts[layout.LOPSIDED]
        notes = (taken, *inexact, counts[layout.BEYOND] / taken, metres / taken)
        ended, used = (
            Simulated(self._shares(own), *notes, others=self._others(own)) for own in (last, visits)
        )
        return ended, used

    def some_steps(self, count: int, length: float) -> Floats:
        """``[step, end, 2]``: always the same, all over the map, and of this mean length."""
        rng, to_cells = np.random.default_rng(0), np.reshape(self._engine.ground.to_cells, (2, 2))
        starts = self._starts.draw(self._starts.area, count, rng)
        moves = rng.exponential(length, count) * np.exp(2j * np.pi * rng.random(count))
        ends = starts + np.column_stack([moves.real, moves.imag]) @ to_cells.T
        return np.stack([starts, ends], axis=1)[self._engine.site_at(ends) >= 0]

    def sweep(self, steps: Floats, cycle: Sequence[Moment]) -> Floats:
        """``[column, step]``: the `swept` columns, which weigh a step's way. NaN if it has none."""
        units = np.eye(len(self._starts.powers))[self.swept]
        given = np.unique(self._given(cycle), axis=0)
        values = np.array([Walk(self._engine, one, 0).log_weights(given, steps) for one in units])
        return np.where(np.isfinite(values), values, np.nan)

    def is_proper(self, beta: Floats, cycle: Sequence[Moment]) -> bool:
        """Whether a short trial all over the map meets only proper kernels. A long run may not."""
        return self._pilot(beta, self._given(cycle)) is not None

    def seconds(
        self,
        steps: int,
        beta: Floats | None = None,
        cycle: Sequence[Moment] | None = None,
        home: Hold = None,
    ) -> float:
        """Roughly what a solution takes on one core. Coefficients let a trial count the work."""
        pilot = None if beta is None or not cycle else self._pilot(beta, self._given(cycle), home)
        tries, rings, length = pilot or (4.0, 4.0, 5 * self._frame.points.cell_size)
        per_step = self._engine.step_seconds(tries, rings, length)
        return 0.02 + steps * per_step + 1e-7 * GROUPS * self.on_data.size

    def _herd(self, herd: int | None) -> int:
        if self._near and (herd or 0) < 2:
            raise BayesIssaError(
                f"{quoted(self._near)} needs other animals to walk at the same time, but the herd "
                f"is of {herd or 1}. Simulate two or more."
            )
        return int(herd or 1) if self._near else 1

    def _given(self, cycle: Sequence[Moment]) -> Floats:
        return np.vstack([self._engine.given(self._points | moment, 1) for moment in cycle])

    def _length(self, beta: Floats, given: Floats) -> float:
        return (self._pilot(beta, given) or (math.nan,))[-1]

    def _pilot(
        self, beta: Floats, given: Floats, home: Hold = None
    ) -> tuple[float, float, float] | None:
        """The tries, rings and metres of a step, from the same few walkers for any coefficients."""
        rng, herd = np.random.default_rng(0), 2 if self._near else 1
        walkers = GROUPS if self._engine.span else _PILOT_WALKERS
        shape, steps = (walkers // herd, herd), max(len(given), 8, self._engine.span)
        origins = self._starts.draw(self._starts.area, walkers, rng).reshape(*shape, 2)
        walk = Walk(self._engine, beta, 10**5, herd, home=make_home(home, self._frame.points))
        seeds = new_seeds(rng, shape[0])
        try:
            states = walk.start(origins, rng.uniform(-np.pi, np.pi, shape), given, seeds)
            metres = self._run(walk, given, states, seeds, steps, np.zeros(self._bins))
        except ImproperKernelError:
            return None
        tries, rings = walk.counts[[layout.TRIES, layout.RINGS]] / (walkers * steps)
        return tries, rings, metres / (walkers * steps)

    def _run(
        self,
        walk: Walk,
        given: Floats,
        states: Floats,
        seeds: Ints,
        steps: int,
        visits: Floats | None = None,
        mixing: Mixing | None = None,
        origins: Floats | None = None,
    ) -> float:
        """Walk from the cycle's start, add to `visits`, and give the metres that were counted."""
        metres, stride = 0.0, max(CHUNK_STEPS // math.prod(states.shape[:2]), 1)
        for first in range(0, steps, stride):
            phases = np.arange(first, min(first + stride, steps)) % len(given)
            before = walk.metres
            trail = walk.advance(given, phases, states, seeds)
            if visits is not None:
                visits += self._tally(trail, walk.behaviours)
                metres += walk.metres - before
            if mixing and origins is not None:
                mixing.add(origins, trail)
        return metres

    def _tally(self, positions: Floats, behaviours: np.ndarray) -> Ints:
        columns, rows = (positions[..., axis].astype(np.int32).ravel() for axis in (0, 1))
        height, width = self._frame.block
        cells = rows // height * self.on_data.shape[1] + columns // width
        if self._state is not None:
            cells[behaviours.ravel() != self._state] += self.on_data.size
        return np.bincount(cells, minlength=self._bins)

    def _shares(self, visits: Floats, part: int = 0) -> Floats:
        shares = visits / visits.sum(axis=1, keepdims=True)
        return shares.reshape(len(visits), -1, *self.on_data.shape)[:, part]

    def _others(self, visits: Floats) -> Floats | float:
        return 0.0 if self._state is None else self._shares(visits, 1).mean(axis=0)


def walker_findings(solutions: Sequence[Simulated]) -> list[Finding]:
    """What is amiss with maps by walkers, other than their noise."""
    findings = []
    if (memory := float(np.median([one.memory for one in solutions]))) > _MUCH_MEMORY:
        findings.append(WALKERS_REMEMBER(memory=memory))
    if (drift := float(np.median([one.drift for one in solutions]))) > _MUCH_DRIFT:
        findings.append(WALKERS_DRIFT(drift=drift))
    steps = sum(one.steps for one in solutions)
    return findings + step_findings(sum(one.lopsided for one in solutions), steps)


def step_findings(count: int, steps: int) -> list[Finding]:
    """A finding, if the `count` of steps that were picked from too few candidates is large."""
    return [INEXACT_STEPS(count=count, steps=steps)] if count > _MANY_STEPS * steps else []
