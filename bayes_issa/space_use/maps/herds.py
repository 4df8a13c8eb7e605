"""The animals of each posterior draw, and the work of solving them all on any executor."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.parallel import map_on, require_executor
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import States
from bayes_issa.space_use.maps.bands import fingerprint
from bayes_issa.space_use.maps.cost import MOST_DRAWS
from bayes_issa.space_use.maps.description import (
    MapParts,
)
from bayes_issa.space_use.maps.engines import PILOTS, Animal
from bayes_issa.space_use.maps.findings import IMPROPER_ANIMALS, draws_findings
from bayes_issa.space_use.maps.holding import Holder
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan, Tracked
from bayes_issa.space_use.maps.recipe import Recipe
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.scene.range_weight import Hold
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
    remark
        A sentence for the map's description.
    holder, readings
        Its home ranges, and what those took from the landscape, for `like=`.
    homes
        The ranges on a walk of a given length. Takes the animal's id, if that is among its traits,
        and a number of draws.
    in_field
        Adds a spatial field to the homes of some animals, given the map's grid and its draws.
    """

    design: Design
    coefficients: Coefficients
    most_draws: int
    name: str
    tracked: Tracked | None
    holder: Holder | None = None
    tallied: bool = True  # whether the use of classes is wanted
    remark: str = ""
    readings: Mapping[str, np.ndarray] | None = None
    homes: Callable[[Any, int], Sequence[Hold]] | None = None
    in_field: Callable[[Grid, Sequence[Animal], int], Sequence[Hold]] | None = None


class Solver(Protocol):
    """Solves animals on one ground, as an `Engine` does. Its solutions can be added."""

    def solve(self, animal: Animal, rng: np.random.Generator, probe: bool) -> Any:
        """Give None if the kernel is improper."""


def improper_error(subject: Subject) -> BayesIssaError:
    """That for a subject with too few proper kernels."""
    return BayesIssaError(_NEARLY_ALL_IMPROPER if subject.tracked else _IMPROPER)


def pilot_animals(
    subject: Subject, options: MapOptions, like: Recipe | None
) -> tuple[list[Animal], int, float]:
    """Check the draws. Give animals to judge the work by, how many a draw has, and a mean step."""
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
    quantile = 0.9 if options.steps else 0.5
    return pilots, herd, _baseline_length(subject.design, pilots[:PILOTS], quantile)


@dataclass(frozen=True, eq=False)
class _Task:
    """Those animals of a draw that share a ground, and the numbers of those to probe."""

    draw: int
    animals: list[Animal]
    probed: tuple[int, ...] = ()


class Herds:
    """Each draw's animals. `size` counts those of a draw, and `grounds` their distinct grounds."""

    def __init__(self, subject: Subject, plan: Plan, draws: int) -> None:
        self._subject, self._plan, self.seed = subject, plan, resolve_seed(plan.options.seed)
        self._chosen = subject.coefficients(draws, 0)
        herds = _herds(*self._chosen)
        if subject.homes:
            homes = cache(subject.homes)
            for herd in herds:
                herd[:] = [replace(a, home=homes(a.traits.get("id"), draws)[a.draw]) for a in herd]
        if subject.in_field:
            holds = iter(subject.in_field(plan.frame.grid, [a for h in herds for a in h], draws))
            herds = [[replace(animal, home=next(holds)) for animal in herd] for herd in herds]
        self.size, self._tasks = len(herds[0]), _tasks_by_ground(plan, herds)
        self.grounds, self._refused = len(self._tasks), np.zeros(draws, dtype=int)
        # A lone animal is its draw, so to leave that out is as fair as to replace it.
        self._allowed = 0 if self.size == 1 else _MOST_REFUSED * self.size

    def by_ground(
        self, read: list[tuple[Moment, Ground]], label: str
    ) -> Generator[tuple[Ground, Callable[[Solver], Iterator[tuple[int, Any]]]]]:
        """Yield each ground, and a function that yields draws with sums of solutions on it.

        Only one ground is in memory at a time. One that was `read` is taken out of that list.
        """
        plan, total, done = self._plan, len(self._refused) * self.size, 0

        def solve(tasks: list[_Task], engine: Solver) -> Iterator[tuple[int, Any]]:
            nonlocal done
            for task, solution, animals in self._solved(engine, tasks):
                report(done := done + animals)
                yield task.draw, solution

        with progress_bar(label, total, show=plan.options.progress) as report:
            for whose, tasks in self._tasks:
                ground = read[0][1] if read and read[0][0] == whose else plan.ground(whose)
                read.clear()
                yield ground, partial(solve, tasks)
            report(total)

    def proper(self) -> Ints:
        """The draws whose kernels proved proper, which must be enough."""
        proper = np.flatnonzero(self._refused <= self._allowed)
        if len(proper) < (2 if self._plan.tracked else 1):
            raise improper_error(self._subject)
        return proper

    def labels(self) -> Ints:
        """Their places in the posterior."""
        return self.proper() * self._subject.most_draws // len(self._refused)

    def describe(self, parts: MapParts) -> None:
        """Count the draws and animals that were left out."""
        proper, asked, prob = self.proper(), len(self._refused), self._plan.options.prob
        count, replaced = len(proper), int(self._refused[proper].sum())
        parts.attrs |= {
            "draws": count,
            "improper_draws": asked - count,
            "improper_animals": replaced,
            "prob": float(prob),
            "draws_id": fingerprint(*self._chosen),
        }
        parts.findings += draws_findings(count, asked, prob)
        if replaced:
            animals = count * self.size + replaced
            parts.findings.append(IMPROPER_ANIMALS(count=replaced, animals=animals))

    def _solved(self, engine: Solver, tasks: list[_Task]) -> Iterator[tuple[_Task, Any, int]]:
        """Yield sums of proper animals, and how many. Others get new slopes, but not traits."""
        if not self._plan.tracked:
            # In this thread, so that Ctrl-C stops it, but with the sums that a worker would get.
            with ready_for_threads():
                alone = engine.solve(tasks[0].animals[0], stream(self.seed, "walkers"), probe=False)
            self._refused += alone is None
            yield from [(tasks[0], alone, 1)] if alone else []
            return
        attempt, work = 0, partial(_solve_task, engine, self.seed)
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
                self._subject.coefficients(len(self._refused), attempt)[0] if again else np.empty(0)
            )
            tasks = [
                replace(t, animals=[replace(a, beta=betas[t.draw, a.number]) for a in t.animals])
                for t in again
            ]


def _solve_task(engine: Solver, seed: int, task: _Task) -> tuple[Any, list[Animal]]:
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
        return Animal(betas[draw, number], own, number, draw)

    return [[animal(draw, k) for k in range(betas.shape[1])] for draw in range(len(betas))]


def usual_motion(design: Design, beta: Floats, state: int = -1) -> Motion:
    """One kernel for an animal, with each interaction at the centre of its data.

    With states, it is by default that of the longest steps.
    """
    if design.has_states:
        states = States(design)
        design, beta = states.steps, beta[states.terms[state]]
    slopes = (kernel := kernel_of(design)).fixed_coefficients
    for column, value in zip(design.columns, beta, strict=True):
        split, centres = column.split, dict(zip(column.factors, column.centres, strict=True))
        # Length times turn counts as turn, so lengths are those at a right angle.
        if split.attributes and (name := split.attributes[-1]) in slopes:
            others = split.known + split.features + (split.lengths if split.turns else ())
            slopes[name] += value * math.prod(centres[f] for f in others)
    return Motion(kernel, {name: np.array(slope) for name, slope in slopes.items()})


def _baseline_length(design: Design, animals: list[Animal], quantile: float) -> float:
    """A rough mean length, for the margin."""
    motions = (usual_motion(design, animal.beta) for animal in animals)
    lengths = [motion.mean_length for motion in motions if motion.is_proper]
    return float(np.quantile(lengths, quantile)) if lengths else 0.0
