"""A map as an ensemble: one UD for each draw of the coefficients, summarised cell by cell.

A walk whose coefficients are known is an ensemble of one.
"""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.space_use.maps.bands import empty_maps, release, summarise
from bayes_issa.space_use.maps.class_use import ClassTally
from bayes_issa.space_use.maps.cost import Size, with_cells
from bayes_issa.space_use.maps.description import (
    Extrapolation,
    MapParts,
    describe_outliers,
    describe_sample,
    finished_map,
    use_moved_by,
)
from bayes_issa.space_use.maps.engines import ENGINE_NAMED, Animal, Engine, Solution
from bayes_issa.space_use.maps.herds import Herds, improper_error, pilot_animals
from bayes_issa.space_use.maps.herds import Subject as Subject
from bayes_issa.space_use.maps.noise import Noise, remove_noise
from bayes_issa.space_use.maps.options import SIMULATOR, MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan, make_plan
from bayes_issa.space_use.maps.recipe import Recipe, with_recipe
from bayes_issa.space_use.maps.starts import place_start
from bayes_issa.space_use.master_equation.local_use import local_use
from bayes_issa.space_use.scene.distances import even_distances
from bayes_issa.space_use.scene.sampling import Scattered
from bayes_issa.space_use.scene.schedule import Moment

# On which the layers are read until the map's own cells are chosen.
_ROUGH_CELLS = 200**2


def posterior_ud(
    subject: Subject, land: Landscape, options: MapOptions, like: Recipe | None = None
) -> xr.Dataset:
    """Average the UDs of each draw's animals, and summarise over the draws. See `Fit.ud`."""
    pilots, herd, length = pilot_animals(subject, options, like)
    most, frame = subject.most_draws, like.size.frame if like else None
    plan = make_plan(subject.design, land, options, subject.tracked, length=length, frame=frame)
    plan.require_values(pilots[0].traits)
    plan = replace(plan, holder=subject.holder)

    # Reading a ground takes time and memory, so the first waits here for its turn.
    whose = plan.whose(pilots[0].traits)
    is_open = subject.tracked and not (like or options.resolution)
    rough = with_cells(plan.frame, _ROUGH_CELLS) if is_open else plan.frame
    read = [(whose, replace(plan, frame=rough).ground(whose))]
    name, why = plan.engine(read[0][1].sites)
    tried: Iterable[Animal] = pilots
    if (field := subject.in_field) and name == SIMULATOR:  # its slopes make steps take many tries
        tried = (replace(one, home=field(plan.frame.grid, [one], most)[0]) for one in pilots)
    size = like.size if like else ENGINE_NAMED[name].size(plan, read[0][1], tried, herd, most)
    if size is None:
        raise improper_error(subject)
    is_apart = any(even_distances(plan.design, own, length) for own in (rough, size.frame))
    if is_apart and rough != size.frame:
        read.clear()
    ensemble = _Ensemble(subject, replace(plan, frame=size.frame), size, name, pilots[0])
    ensemble.solve(read)
    return ensemble.summary(why)


class _Ensemble:
    """Each draw's map, as the average of its animals'. Only one ground is in memory at a time."""

    def __init__(
        self, subject: Subject, plan: Plan, size: Size, engine: str, pilot: Animal
    ) -> None:
        self._pilot, self._unread = pilot, np.zeros(size.frame.grid.shape)
        self._subject, self._plan, self._size, self._engine = subject, plan, size, engine
        self._herds = herds = Herds(subject, plan, size.draws)
        self._herd, shape = herds.size, (size.draws, *size.frame.grid.shape)
        self._maps, self._on_data = empty_maps(*shape), np.zeros(shape[1:], dtype=bool)
        # See `Solution`. The variance is that of the sum over the draws.
        self._differences = empty_maps(*shape) if engine == SIMULATOR else None
        self._guides: Floats | None = None
        self._variance = np.zeros(shape[1:])
        # By draw: the use in the study area and in each class.
        self._within = np.zeros(size.draws)
        self._in_states = np.zeros((size.draws, 2))  # anywhere: in the one mapped, and the others
        self._classes: list[Any] = [0.0] * size.draws
        self._notes: list[list[Any]] = [[] for _ in range(size.draws)]
        self._extrapolation = Extrapolation(plan.options.extrapolate)
        self._findings: list[Finding] = []
        self._tally: ClassTally | None = None

    def solve(self, read: list[tuple[Moment, Ground]]) -> None:
        """Map every animal. A ground that was `read` already is taken out of that list."""
        with closing(self._herds.by_ground(read, "Mapping")) as grounds:
            for ground, solve in grounds:
                shares = self._plan.study_shares(self._size.frame, ground.sites)
                self._on_data |= shares > 0
                for draw, solution in solve(self._engine_on(ground)):
                    self._add(draw, solution, shares / self._herd)

    def summary(self, why: str) -> xr.Dataset:
        """Label the map of the draws whose kernels are proper. `why` explains the engine."""
        plan, size, proper = self._plan, self._size, self._herds.proper()
        if plan.options.state and not self._in_states[proper, 0].all():
            raise BayesIssaError(
                f"In some draws no walker was in state={plan.options.state}, which is that rare. "
                "Raise walker_steps=, or map level='typical'."
            )
        if not ((within := self._within[proper]) > 0).all():
            raise BayesIssaError(
                f"{'In some draws no' if plan.tracked else 'No'} use falls in the study area. "
                "Check that it lies on data and, for a walk of a given length, within reach."
            )
        maps, notes = self._scaled(self._maps, proper), [n for d in proper for n in self._notes[d]]
        parts, noise = MapParts({"mean": maps[0]}, float(within.mean()), self._findings), None
        if plan.tracked:
            noise = self._summarise_draws(parts, maps, proper)
        elif self._differences is not None:
            parts.attrs["seed"] = self._herds.seed
        if self._differences is not None:
            scale = len(proper) * (parts.within if self._herd > 1 else 1.0)
            parts.bands["noise"] = np.where(self._on_data, np.sqrt(self._variance) / scale, np.nan)
        length = float(np.median([note.mean_length for note in notes]))
        parts.attrs |= {"engine": self._engine, "mean_step_length": length}
        if plan.options.state:
            self._describe_state(parts, self._in_states[proper])
        if holder := self._subject.holder:
            parts.sentences.append(holder.describe(size.frame.grid))
        parts.sentences += [self._subject.remark, why]
        if isinstance(size.frame.points, Scattered):
            describe_sample(parts, size.frame.points, self._unread)
        ENGINE_NAMED[self._engine].describe(parts, plan, size, notes, noise)
        if plan.tracked:
            self._extrapolation.report(parts, notes, whole=plan.inside is None and not plan.holder)
            parts.bands["use"] = maps
        ud = finished_map(plan, size.frame, self._subject.name, parts)
        if plan.tracked:
            ud = ud.assign_coords(draw=self._herds.labels())
            ud = with_recipe(ud, plan, size, self._subject.readings)
        classes = np.array([self._classes[draw] / self._within[draw] for draw in proper])
        return (
            self._tally.added_to(ud, classes if plan.tracked else classes[0]) if self._tally else ud
        )

    def _describe_state(self, parts: MapParts, in_states: Floats) -> None:
        state, tail = self._plan.options.state, (1 - self._plan.options.prob) / 2
        shares = in_states[:, 0] / in_states.sum(axis=1)
        share, (lower, upper) = float(shares.mean()), np.quantile(shares, [tail, 1 - tail]).tolist()
        parts.within /= share
        parts.attrs |= {"state": state, "state_share": share}
        parts.attrs |= {"state_share_lower": lower, "state_share_upper": upper}
        parts.sentences.append(
            f"It is of the ends of steps in state {state} alone, which are {share:.1%} of all "
            f"({lower:.1%} to {upper:.1%})."
        )
        if self._plan.holder or self._subject.homes:
            parts.sentences.append("All states share one range, and differ in it only by habitat.")

    def _engine_on(self, ground: Ground) -> Engine:
        plan, size, start = self._plan, self._size, None
        if plan.origin is not None:
            start = place_start(plan.origin, size.frame, ground.sites)
            self._findings += start.findings
        if plan.tracked:
            self._extrapolation.add(ground.sites, size.frame, plan.inside)
        if isinstance(size.frame.points, Scattered) and (
            local := local_use(plan.design, ground.sites, size.frame)
        ):
            walk = self._pilot.beta, self._pilot.cycle(plan.schedule.moments)
            self._unread = np.maximum(self._unread, local.sampling_errors(*walk, size.frame))
        if plan.holder:
            ground = replace(ground, holding=plan.holder.on(plan, ground, size))
        engine = ENGINE_NAMED[self._engine](
            plan, ground, size, start, tallied=self._subject.tallied and self._herds.grounds == 1
        )
        self._tally = engine.tally
        return engine

    def _add(self, draw: int, solution: Solution, weights: Floats) -> None:
        self._maps[draw] += (use := weights * solution.use)
        self._within[draw] += use.sum()
        self._in_states[draw] += solution.use.sum(), solution.others
        self._classes[draw] += solution.classes / self._herd
        self._notes[draw] += solution.notes
        release(self._maps)
        if self._differences is not None:
            self._differences[draw] += weights * solution.difference
            # A lone animal's noise is scaled up with its map. Herds have about one scale.
            own = use.sum() if self._herd == 1 else 1.0
            self._variance += (weights / (own or 1.0)) ** 2 * solution.variance
            release(self._differences)
        if np.ndim(solution.guide):
            if self._guides is None:
                self._guides = empty_maps(*self._maps.shape)
            self._guides[draw] += weights * solution.guide
            release(self._guides)

    def _scaled(self, maps: Floats, draws: np.ndarray) -> Floats:
        """Move these draws to the front, in place, as shares of use in the study area."""
        for row, draw in enumerate(draws):
            maps[row] = np.where(self._on_data, maps[draw] / self._within[draw], np.nan)
            release(maps)
        return maps[: len(draws)]

    def _summarise_draws(self, parts: MapParts, maps: Floats, proper: np.ndarray) -> Noise | None:
        plan, count, noise = self._plan, len(proper), None
        if self._differences is not None:
            guides = None if self._guides is None else self._scaled(self._guides, proper)
            noise = remove_noise(maps, self._scaled(self._differences, proper), guides)
        prob = plan.options.prob
        parts.bands = bands = summarise(maps, prob)
        error = use_moved_by(bands["sd"] / math.sqrt(count))
        if noise and noise.swamps:
            bands |= {name: bands[name] * np.nan for name in ("sd", "lower", "upper")}
        averaged = f", each the average of {self._herd} animals" if self._herd > 1 else ""
        unheld = [key for key in plan.keys if key not in plan.held and self._herds.grounds > 1]
        parts.sentences += [
            f"Its mean, sd and {100 * prob:g}% band come from {count} draws{averaged}.",
            f"With endless draws, about {error:.1%} of the mean's use would lie in other cells.",
            f"Animals take the layers and centre of a tracked one, by {quoted(unheld)}."
            if unheld
            else describe_outliers(bands) * (not plan.holder),
        ]
        self._herds.describe(parts)
        parts.attrs["sampling_error"] = error
        return noise
