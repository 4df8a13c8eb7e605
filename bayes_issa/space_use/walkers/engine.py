"""A design on a map, ready to walk with any coefficients."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.expressions.values import Value
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import States
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.scene.sites import EXTRAPOLATIONS, Sites
from bayes_issa.space_use.scene.terms import kernel_of
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.ground import diagonal, make_ground
from bayes_issa.space_use.walkers.kernels.step import MOST_CANDIDATES, advance, weigh_steps
from bayes_issa.space_use.walkers.kernels.sweeps import sweep_address
from bayes_issa.space_use.walkers.program import Compiled
from bayes_issa.space_use.walkers.tape import Tape, evaluate_all

# Compiled code cannot be interrupted, so it is given no more steps than this at once.
CHUNK_STEPS = 2**16

_MOST_RINGS = 64
_MOST_ANCHORS = 32
_WARM_UP_STEPS = 4
_NOWHERE = 1e12  # metres, for a fix that a walker does not have


class ImproperKernelError(BayesIssaError):
    """The step lengths have no density, somewhere that a walker came or looked."""


class Engine:
    """Holds all that does not depend on coefficients, and no layer. Threads can share it.

    `computed` names the variables of time that follow the walker's own place. A design with states
    takes the whole stack of their coefficients.
    """

    def __init__(
        self,
        design: Design,
        land: Landscape,
        grid: Grid,
        sites: Sites,
        extrapolate: str,
        computed: Collection[str] = (),
        track_crs: pyproj.CRS | None = None,
    ) -> None:
        self.design, self.grid, self.kernel = design, grid, kernel_of(design)
        tape = Tape(design.variables, sites.values, computed, EXTRAPOLATIONS.index(extrapolate))
        self.states = states = States(design) if design.has_states else None
        steps, switches = (states.steps, states.switches.columns) if states else (design, ())
        self.compiled = Compiled(steps.columns, tape, switches)
        self.ground = make_ground(tape, sites, land, grid, track_crs)
        self.registers, self._givens = np.array(tape.registers), list(tape.givens)
        marks = [memory(design.interval) for memory in tape.memories]
        self.span = max(map(len, marks), default=0)  # the fixes that a walker remembers
        padded = [np.pad(own, (0, self.span - len(own))) for own in marks]
        self.marks = np.reshape(padded, (len(marks), self.span))
        self.diagonal, self.barriers = diagonal(grid), sites.barriers

    def points(self, animal: str | None) -> dict[str, float]:
        """The given values that say where the design's points and centres lie."""
        givens = (variable.givens(self.grid, animal) for variable in self.design.variables)
        return {name: value for given in givens for name, value in given.items()}

    def given(self, values: Mapping[str, Value], rows: int) -> Floats:
        """The table that `Walk.advance` takes, from values that are single or one a row."""
        return evaluate_all(self._givens, values, rows)

    def step_seconds(self, tries: float, rings: float, length: float) -> float:
        """Roughly what a step takes, with so many tries and rings, and a length in metres."""
        program = self.compiled.program(self.kernel, self.diagonal)
        per_try = 70 + 8 * len(program.after) + self.compiled.selecting
        for (kind, *_), (per_metre, size, *_) in zip(*self.ground.sweeps[:2], strict=True):
            cells = length * per_metre
            # A few places stand for the mean, but not where it may pass a fitted limit.
            if len(program.means) and self.ground.are_shares:
                per_try += 20
                continue
            per_try += 50 + 8 * cells
            if kind == layout.Sweep.ELLIPSE:
                per_try += 100 + 100 * cells + 20 * size * cells**2
            elif kind == layout.Sweep.BRIDGE:
                per_try += (12 + length / size) * (
                    60 + 60 * size * per_metre * (1 + size * per_metre)
                )
        per_ring = 70 + 10 * len(program.after) + 20 * program.moving
        per_step = 150 + 10 * len(program.before) + 100 * len(self.ground.wall_weights)
        recalling = 0.3 * self.span * (2 + len(self.marks) * (tries + rings))
        return 1.5e-9 * (per_step + recalling + tries * per_try + rings * per_ring)

    def site_at(self, positions: Floats) -> Ints:
        """The site at each (column, row), or -1 off the map and on no data."""
        inside = ((positions >= 0) & (positions < self.grid.shape[::-1])).all(axis=-1)
        columns, rows = np.where(inside[..., None], positions, 0).astype(int).T
        return np.where(inside, self.ground.sites[rows, columns].T, -1)


class Walk:
    """An engine with one coefficient vector, for about `steps` steps in herds of `herd`.

    It remembers bounds and counts as it goes, so it belongs to one thread. `behaviours` has the
    model's state in each of the steps [herd, member, step] that `advance` took last.
    """

    def __init__(
        self,
        engine: Engine,
        beta: Floats,
        steps: int,
        herd: int = 1,
        kernel: Kernel | None = None,
        home: layout.Home = layout.NO_HOME,
    ) -> None:
        self.engine, self._kernel, ground = engine, kernel or engine.kernel, engine.ground
        self._program = engine.compiled.program(self._kernel, engine.diagonal)
        selecting, features = engine.compiled.selecting, len(self._program.features)
        slots = np.zeros(selecting + features * layout.BASIS)
        betas, switching = [beta], np.zeros((1, 1, 0))
        if states := engine.states:
            betas = list(beta[states.terms])
            switching = np.zeros((states.count, states.count, states.switch_terms.shape[1]))
            switching[*np.transpose(states.pairs)] = beta[states.switch_terms]
        # Each anchor costs a pass over the sites, which a short walk does not repay.
        anchors = min(2 * len(betas) + 20 * steps // len(ground.table), _MOST_ANCHORS)
        nodes = len(ground.ranges) + ground.levels[0, 1] * ground.levels[0, 2]
        is_swept = len(ground.sweeps.layout) or len(ground.walls.layout)
        self._work = layout.Work(
            coefficients=np.array([engine.compiled.coefficients(b, self._kernel) for b in betas]),
            switching=switching,
            chances=np.zeros((len(betas) + 1, len(betas))),
            home=home,
            low=engine.registers.copy(),
            high=engine.registers.copy(),
            slots=slots,
            selection=slots[:selecting],
            slopes=slots[selecting:].reshape(features, layout.BASIS),
            totals=np.zeros(layout.BASIS),
            usual=np.full((len(betas), 2), np.nan),
            anchors=np.zeros((anchors, selecting)),
            anchor_count=np.zeros(1, np.int64),
            greatest=np.empty((anchors, nodes)),
            rings=np.zeros((_MOST_RINGS, layout.MOST + 1)),
            here=np.zeros(layout.STATE),
            there=np.zeros(layout.STATE),
            picked=np.zeros(layout.STATE),
            others=np.zeros((herd, 2)),
            member=np.zeros(1, np.int64),
            marks=engine.marks,
            past=np.zeros((2, engine.span)),
            remembered=np.zeros(1, np.int64),
            is_beyond=np.zeros(2, bool),
            are_within=np.zeros(1, bool),
            random=np.zeros(1, np.uint64),
            counts=np.zeros(6, np.int64),
            metres=np.zeros(1),
            sweep=sweep_address(ground.sweeps) if is_swept else 0,
        )
        self.counts = self._work.counts
        self.behaviours: np.ndarray = np.zeros((0, 0, 0), np.int8)

    @property
    def metres(self) -> float:
        """The length of all steps so far."""
        return float(self._work.metres[0])

    def start(
        self,
        positions: Floats,
        headings: Floats,
        given: Floats,
        seeds: Ints,
        steps: int | None = None,
    ) -> Floats:
        """The states [herd, member, state] of walkers that are about to take their first step.

        If they will take only so many `steps`, they need less room for memory.
        """
        parts: list[Any] = [np.cos(headings), np.sin(headings), self._usual_length(), -1]
        states = np.concatenate([positions, np.stack(np.broadcast_arrays(*parts), -1)], axis=-1)
        if span := self.engine.span:
            known = self._work.home.past[:span] @ np.reshape(self.engine.ground.to_metres, (2, 2)).T
            past = np.full((2, min(span, len(known) + (steps or span))), _NOWHERE)
            past[:, : len(known)] = np.nan_to_num(known.T, nan=_NOWHERE)
            states = np.dstack(
                [states, np.broadcast_to(past.ravel(), (*headings.shape, past.size))]
            )
            states = np.ascontiguousarray(states)
        if any(variable.depends == "previous" for variable in self.engine.design.variables):
            # The step before the first gets the length of a step that could be taken from there.
            before = self.counts.copy()
            for _ in range(_WARM_UP_STEPS):
                moved = states.copy()
                self.advance(given, np.zeros(1, np.int64), moved, seeds)
                states[..., 4 : layout.STATE] = moved[..., 4 : layout.STATE]
            self.counts[:] = before
        return states

    def place_others(self, positions: Floats | None) -> None:
        """Say where the rest of the herd is, if `advance` moves only its first members."""
        if positions is not None:
            self._work.others[-len(positions) :] = positions

    def advance(
        self, given: Floats, phases: Ints, states: Floats, seeds: Ints, old: Engine | None = None
    ) -> Floats:
        """Take a step for each of `phases`, which are rows of `given`.

        `states` and `seeds` move on in place. Starts are read from the layers of `old`, if it
        is given. Returns the positions [herd, member, step, 2].
        """
        trail = np.empty((*states.shape[:2], len(phases), 2))
        ground, work = self.engine.ground, self._work
        if old:
            ground = ground._replace(start_sites=old.ground.sites, start_table=old.ground.table)
        self.behaviours = taken = np.empty(trail.shape[:-1], np.int8)
        status = advance(ground, self._program, work, given, phases, states, seeds, trail, taken)
        if status != layout.DONE:
            raise self._failure(status)
        return trail

    def log_weights(self, given: Floats, steps: Floats) -> Floats:
        """What features add to the linear predictor of `steps` [step, end, 2], over `given`."""
        logs = np.zeros(len(steps))
        weigh_steps(self.engine.ground, self._program, self._work, given, steps, logs)
        return np.nan_to_num(logs, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def _usual_length(self) -> float:
        for column in self.engine.design.columns:
            for factor, centre in zip(column.factors, column.centres, strict=True):
                if centre and factor.name in ("sl_prev_", "log_sl_prev_"):
                    return centre if factor.name == "sl_prev_" else float(np.exp(centre))
        return float(getattr(self._kernel.fixed_length, "mean", max(self._kernel.shortest, 1.0)))

    def _failure(self, status: int) -> BayesIssaError:
        column, row = self._work.here[:2]
        place = "({:.8g}, {:.8g})".format(*self.engine.grid.position(row, column))
        if status == layout.IMPROPER:
            return ImproperKernelError(
                f"The movement kernel is improper for steps from {place}: the shape or the rate "
                "of their lengths is not positive. Reduce the coefficients of the terms with sl_ "
                "and log_sl_."
            )
        if status == layout.NOT_FINITE:
            labels = self.engine.compiled.labels
            bad = [label for k, label in labels.items() if not np.isfinite(self._work.low[k])]
            return BayesIssaError(
                f"The term {quoted(bad or labels.values(), 3)} is not finite for a step from "
                f"{place}, as the log of 0 would not be. Change the term, or the values in at=."
            )
        return BayesIssaError(
            f"None of {MOST_CANDIDATES:,} steps from {place} ended on the map's data. Check that "
            "step lengths are in metres and suit the size of the map."
        )


def new_seeds(rng: np.random.Generator, herds: int) -> Ints:
    """The generator of each herd."""
    return rng.integers(2**64, size=herds, dtype=np.uint64)
