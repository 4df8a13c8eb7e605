"""A map as an ensemble: one UD for each draw of the coefficients, summarised cell by cell.

A walk whose coefficients are known is an ensemble of one.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding
from bayes_issa.core.parallel import map_on, require_executor
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.bands import empty_maps, fingerprint, release, summarise
from bayes_issa.space_use.maps.class_use import ClassTally
from bayes_issa.space_use.maps.cost import MOST_DRAWS, Size
from bayes_issa.space_use.maps.description import (
    Extrapolation,
    MapParts,
    describe_outliers,
    finished_map,
    use_moved_by,
)
from bayes_issa.space_use.maps.engines import ENGINE_NAMED, PILOTS, Animal, Engine, Solution
from bayes_issa.space_use.maps.findings import IMPROPER_ANIMALS, draws_findings
from bayes_issa.space_use.maps.noise import Noise, remove_noise
from bayes_issa.space_use.maps.options import SIMULATOR, MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan, Tracked, make_plan
from bayes_issa.space_use.maps.recipe import Recipe, with_recipe
from bayes_issa.space_use.maps.starts import place_start
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.terms import kernel_of

type Coefficients = Callable[[int, int], tuple[Floats, Mapping[str, np.ndarray]]]

# The time to settle costs a second solution, so it is found for only a few draws.
_PROBES = 5
# A draw that has refused this many herds' worth of animals is itself at fault, and is left out.
_MOST_REFUSED = 4
_IMPROPER = (
    "The movement kernel is improper: at some time or covariate value on the map, its step "
    "lengths have no distribution. Reduce the coefficients of the terms with length."
)
_NEARLY_ALL_IMPROPER = (
    "Nearly every draw has an improper movement kernel: at some time or covariate value on the "
    "map, its step lengths have no distribution. Simplify the interactions with length, or narrow "
    "the map with bounds=, at= or extrapolate='clamp'."
)


@dataclass(frozen=True, eq=False)
class Subject:
    """Whose map it is.

    Attributes
    ----------
    coefficients
        Takes a number of draws, to be spread evenly over the `most_draws` that there are, and an
        attempt: after 0, each has other animals of the same draws. Gives coefficients
        ``[draws, animals, columns]``, and each trait's values ``[draws, animals]``.
    name
        For a sentence.
    tracked
        None for a single walk, whose coefficients are known.
    """

    design: Design
    coefficients: Coefficients
    most_draws: int
    name: str
    tracked: Tracked | None


def posterior_ud(
    subject: Subject, land: Landscape, options: MapOptions, like: Recipe | None = None
) -> xr.Dataset:
    """Average the UDs of each draw's animals, and summarise over the draws. See `Fit.ud`."""
    require_executor(options.executor)
    most = subject.most_draws
    if like and not (
        like.size.draws <= most
        and like.draws_id == fingerprint(*subject.coefficients(like.size.draws, 0))
    ):
        raise BayesIssaError(
            "like= is a map of another fit, so its draws are not this one's. To compare two "
            "fits, give both maps the same bounds= and resolution=, and use ud_distance."
        )
    if options.draws is not None and options.draws > most:
        raise BayesIssaError(f"draws={options.draws}, but the fit has only {most}. Ask for fewer.")
    trial = _herds(*subject.coefficients(min(MOST_DRAWS, most), 0))
    herd = len(trial[0])
    # The first few are spread over the posterior and the herd.
    order = np.argsort(np.arange(len(trial)) % max(len(trial) // PILOTS, 1), kind="stable")
    pilots = [trial[draw][count % herd] for count, draw in enumerate(order)]
    quantile, frame = 0.9 if options.steps else 0.5, like.size.frame if like else None
    length = _baseline_length(subject.design, pilots[:PILOTS], quantile) if subject.tracked else 0
    plan = make_plan(subject.design, land, options, subject.tracked, length=length, frame=frame)
    plan.require_values(pilots[0].traits)

    # Reading a ground takes time and memory, so the first waits here for its turn.
    whose = plan.whose(pilots[0].traits)
    read = [(whose, plan.ground(whose))]
    name, why = plan.engine(read[0][1].sites)
    size = like.size if like else ENGINE_NAMED[name].size(plan, read[0][1], pilots, herd, most)
    if size is None:
        raise BayesIssaError(_NEARLY_ALL_IMPROPER if plan.tracked else _IMPROPER)
    ensemble = _Ensemble(subject, plan, size, name)
    ensemble.solve(read)
    return ensemble.summary(why)


@dataclass(frozen=True, eq=False)
class _Task:
    """Those animals of a draw that share a ground, and the numbers of those to probe."""

    draw: int
    animals: list[Animal]
    probed: tuple[int, ...] = ()


class _Ensemble:
    """Each draw's map, as the average of its animals'. Only one ground is in memory at a time."""

    def __init__(self, subject: Subject, plan: Plan, size: Size, engine: str) -> None:
        self._subject, self._plan, self._size, self._engine = subject, plan, size, engine
        self._seed = resolve_seed(plan.options.seed)
        self._chosen = subject.coefficients(size.draws, 0)
        herds, shape = _herds(*self._chosen), (size.draws, *size.frame.grid.shape)
        self._herd, self._grounds = len(herds[0]), _tasks_by_ground(plan, herds)
        # A lone animal is its draw, so to leave that out is as fair as to replace it.
        self._allowed = 0 if self._herd == 1 else _MOST_REFUSED * self._herd
        self._maps, self._on_data = empty_maps(*shape), np.zeros(shape[1:], dtype=bool)
        # See `Solution`. The variance is that of the sum over the draws.
        self._differences = empty_maps(*shape) if engine == SIMULATOR else None
        self._variance = np.zeros(shape[1:])
        # By draw: the improper animals, and the use in the study area and in each class.
        self._refused, self._within = np.zeros(size.draws, dtype=int), np.zeros(size.draws)
        self._classes: list[Any] = [0.0] * size.draws
        self._notes: list[list[Any]] = [[] for _ in herds]
        self._extrapolation = Extrapolation(plan.options.extrapolate)
        self._findings: list[Finding] = []
        self._tally: ClassTally | None = None

    def solve(self, read: list[tuple[Moment, Ground]]) -> None:
        """Map every animal. A ground that was `read` already is taken out of that list."""
        plan, frame, total, done = self._plan, self._size.frame, self._size.draws * self._herd, 0
        with progress_bar("Mapping", total, show=plan.options.progress) as report:
            for whose, tasks in self._grounds:
                ground = read[0][1] if read and read[0][0] == whose else plan.ground(whose)
                read.clear()
                shares = plan.study_shares(frame, ground.sites)
                self._on_data |= shares > 0
                for task, solution, animals in self._solved(self._engine_on(ground), tasks):
                    report(done := done + animals)
                    self._add(task.draw, solution, shares / self._herd)
            report(total)

    def summary(self, why: str) -> xr.Dataset:
        """Label the map of the draws whose kernels are proper. `why` explains the engine."""
        plan, size, proper = self._plan, self._size, np.flatnonzero(self._refused <= self._allowed)
        if len(proper) < (2 if plan.tracked else 1):
            raise BayesIssaError(_NEARLY_ALL_IMPROPER if plan.tracked else _IMPROPER)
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
            parts.attrs["seed"] = self._seed
        if self._differences is not None:
            scale = len(proper) * (parts.within if self._herd > 1 else 1.0)
            parts.bands["noise"] = np.where(self._on_data, np.sqrt(self._variance) / scale, np.nan)
        length = float(np.median([note.mean_length for note in notes]))
        parts.attrs |= {"engine": self._engine, "mean_step_length": length}
        parts.sentences.append(why)
        ENGINE_NAMED[self._engine].describe(parts, plan, size, notes, noise)
        if plan.tracked:
            self._extrapolation.report(parts, notes, whole=plan.inside is None)
            parts.bands["use"] = maps
        ud = finished_map(plan, size.frame, self._subject.name, parts)
        if plan.tracked:
            labels = proper * self._subject.most_draws // size.draws
            ud = with_recipe(ud.assign_coords(draw=labels), plan, size)
        classes = np.array([self._classes[draw] / self._within[draw] for draw in proper])
        return (
            self._tally.added_to(ud, classes if plan.tracked else classes[0]) if self._tally else ud
        )

    def _engine_on(self, ground: Ground) -> Engine:
        plan, size, start = self._plan, self._size, None
        if plan.origin is not None:
            start = place_start(plan.origin, size.frame, ground.sites.index >= 0)
            self._findings += start.findings
        if plan.tracked:
            self._extrapolation.add(ground.sites, size.frame, plan.inside)
        engine = ENGINE_NAMED[self._engine](
            plan, ground, size, start, tallied=len(self._grounds) == 1
        )
        self._tally = engine.tally
        return engine

    def _solved(self, engine: Engine, tasks: list[_Task]) -> Iterator[tuple[_Task, Solution, int]]:
        """Yield sums of proper animals, and how many. Others get new slopes, but not traits."""
        if not self._plan.tracked:
            # In this thread, so that Ctrl-C stops it, but with the sums that a worker would get.
            with ready_for_threads():
                alone = engine.solve(
                    tasks[0].animals[0], stream(self._seed, "walkers"), probe=False
                )
            self._refused += alone is None
            yield from [(tasks[0], alone, 1)] if alone else []
            return
        attempt, work = 0, partial(_solve_task, engine, self._seed)
        while tasks:
            attempt, again = attempt + 1, []
            results = map_on(work, tasks, self._plan.options.executor)
            for task, (solution, improper) in zip(tasks, results, strict=True):
                self._refused[task.draw] += len(improper)
                if improper and self._refused[task.draw] <= self._allowed:
                    again.append(replace(task, animals=improper))
                if solution is not None:
                    yield task, solution, len(task.animals) - len(improper)
            betas = (
                self._subject.coefficients(self._size.draws, attempt)[0] if again else np.empty(0)
            )
            tasks = [
                replace(t, animals=[replace(a, beta=betas[t.draw, a.number]) for a in t.animals])
                for t in again
            ]

    def _add(self, draw: int, solution: Solution, weights: Floats) -> None:
        self._maps[draw] += (use := weights * solution.use)
        self._within[draw] += use.sum()
        self._classes[draw] += solution.classes / self._herd
        self._notes[draw] += solution.notes
        release(self._maps)
        if self._differences is not None:
            self._differences[draw] += weights * solution.difference
            # A lone animal's noise is scaled up with its map. Herds have about one scale.
            own = use.sum() if self._herd == 1 else 1.0
            self._variance += (weights / (own or 1.0)) ** 2 * solution.variance
            release(self._differences)

    def _scaled(self, maps: Floats, draws: np.ndarray) -> Floats:
        """Move these draws to the front, in place, as shares of use in the study area."""
        for row, draw in enumerate(draws):
            maps[row] = np.where(self._on_data, maps[draw] / self._within[draw], np.nan)
            release(maps)
        return maps[: len(draws)]

    def _summarise_draws(self, parts: MapParts, maps: Floats, proper: np.ndarray) -> Noise | None:
        plan, count, noise = self._plan, len(proper), None
        if self._differences is not None:
            noise = remove_noise(maps, self._scaled(self._differences, proper))
        prob, replaced = plan.options.prob, int(self._refused[proper].sum())
        parts.bands = bands = summarise(maps, prob)
        error = use_moved_by(bands["sd"] / math.sqrt(count))
        if noise and noise.swamps:
            bands |= {name: bands[name] * np.nan for name in ("sd", "lower", "upper")}
        averaged = f", each the average of {self._herd} animals" if self._herd > 1 else ""
        unheld = [key for key in plan.keys if key not in plan.held and len(self._grounds) > 1]
        parts.sentences += [
            f"Its mean, sd and {100 * prob:g}% band come from {count} draws{averaged}.",
            f"With endless draws, about {error:.1%} of the mean's use would lie in other cells.",
            f"Animals take the layers and centre of a tracked one, by {quoted(unheld)}."
            if unheld
            else describe_outliers(bands),
        ]
        parts.attrs |= {
            "draws": count,
            "improper_draws": self._size.draws - count,
            "improper_animals": replaced,
            "prob": float(prob),
            "sampling_error": error,
            "draws_id": fingerprint(*self._chosen),
        }
        parts.findings += draws_findings(count, self._size.draws, prob)
        if replaced:
            animals = count * self._herd + replaced
            parts.findings.append(IMPROPER_ANIMALS(count=replaced, animals=animals))
        return noise


def _solve_task(engine: Engine, seed: int, task: _Task) -> tuple[Solution | None, list[Animal]]:
    """Sum the maps of the animals whose kernels are proper, and list the others."""
    total, improper = None, []
    for animal in task.animals:
        rng = stream(seed, "walkers", task.draw, animal.number)
        solution = engine.solve(animal, rng, animal.number in task.probed)
        if solution is None:
            improper.append(animal)
        else:
            total = solution if total is None else total + solution
    return total, improper


def _tasks_by_ground(plan: Plan, herds: list[list[Animal]]) -> list[tuple[Moment, list[_Task]]]:
    grouped: dict[tuple[tuple[str, float | str], ...], dict[int, list[Animal]]] = {}
    for draw, herd in enumerate(herds):
        for animal in herd:
            key = tuple(plan.whose(animal.traits).items())
            grouped.setdefault(key, {}).setdefault(draw, []).append(animal)
    probed = {
        (len(herds) * (2 * k + 1) // (2 * _PROBES), k % len(herds[0])) for k in range(_PROBES)
    }
    return [
        (
            dict(key),
            [
                _Task(draw, own, tuple(a.number for a in own if (draw, a.number) in probed))
                for draw, own in by_draw.items()
            ],
        )
        for key, by_draw in grouped.items()
    ]


def _herds(betas: Floats, traits: Mapping[str, np.ndarray]) -> list[list[Animal]]:
    if not np.isfinite(betas).all():
        raise BayesIssaError("Some draws of the coefficients are not finite. Fit the model again.")

    def animal(draw: int, number: int) -> Animal:
        given = {name: values[draw, number] for name, values in traits.items()}
        own = {n: str(v) if isinstance(v, str) else float(v) for n, v in given.items()}
        return Animal(betas[draw, number], own, number)

    return [[animal(draw, k) for k in range(betas.shape[1])] for draw in range(len(betas))]


def _baseline_length(design: Design, animals: list[Animal], quantile: float) -> float:
    """A rough mean length for the margin, with each interaction at the centre of its data."""
    kernel, lengths = kernel_of(design), []
    for animal in animals:
        slopes = kernel.fixed_coefficients
        for column, beta in zip(design.columns, animal.beta, strict=True):
            split = column.split
            if split.length in slopes and split.attributes == (split.length,):
                centres = dict(zip(column.factors, column.centres, strict=True))
                others = split.known + split.features
                slopes[split.length] += beta * math.prod(centres[f] for f in others)
        motion = Motion(kernel, {name: np.array(slope) for name, slope in slopes.items()})
        lengths += [motion.mean_length] if motion.is_proper else []
    return float(np.quantile(lengths, quantile)) if lengths else 0.0
