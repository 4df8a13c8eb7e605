"""Send every draw to the workers, one ground after another, and gather their maps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.executors import Executor, map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.space_use.maps.bands import empty_maps, release
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.maps.solutions import Animal, Engine, Solution, Task, solve_task
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment

# The time to settle costs a second solution, so it is found for only a few draws.
_PROBES = 5
# A draw that has refused this many herds' worth of animals is itself at fault, and is left out.
_MOST_REFUSED = 4


@dataclass(frozen=True, eq=False)
class Draws:
    """The maps of the draws whose kernels are proper, each summing to 1 over the study area.

    Attributes
    ----------
    kept
        Their positions among the draws that were asked for.
    replaced
        How many of their animals had an improper kernel, and gave way to fresh ones.
    within
        Each one's share of use in the study area, before it was scaled up.
    differences, variance
        With the simulator, each draw's `Solution.difference`, and the variance of their mean.
    """

    kept: Ints
    replaced: int
    maps: Floats
    within: Floats
    classes: Floats
    notes: list[Any]
    differences: Floats | None
    variance: Floats


def gather_draws(
    plan: Plan,
    frame: Frame,
    herds: list[list[Animal]],
    prepare: Callable[[Moment], tuple[Ground, Engine]],
    *,
    spares: Callable[[int], Floats],
    noisy: bool,
    seed: int,
    executor: Executor,
    progress: bool,
) -> Draws:
    """Average each draw's animals. Only one ground is in memory at a time.

    `spares` gives, for each attempt, other coefficients ``[draw, animal, column]``.
    """
    count, shape, weight = len(herds), frame.grid.shape, 1 / len(herds[0])
    maps, differences = empty_maps(count, *shape), empty_maps(count, *shape) if noisy else None
    on_data, variance = np.zeros(shape, dtype=bool), np.zeros(shape)
    refused, within = np.zeros(count, dtype=int), np.zeros(count)
    classes: list[Any] = [0.0] * count
    notes: list[list[Any]] = [[] for _ in herds]
    # A lone animal's noise is scaled up with its map. Herds have about the same scale in each draw.
    done, alone = 0, len(herds[0]) == 1
    # A lone animal is its draw, so to leave that out is as fair as to replace it.
    allowed = 0 if alone else _MOST_REFUSED * len(herds[0])

    def solved(engine: Engine, tasks: list[Task]) -> Iterator[tuple[Task, Solution, int]]:
        """Yield sums of proper animals, and how many. Others get new slopes, but not traits."""
        attempt = 0
        while tasks:
            attempt, again = attempt + 1, []
            results = map_on(executor, partial(solve_task, engine, seed), tasks)
            for task, (solution, improper) in zip(tasks, results, strict=True):
                refused[task.draw] += len(improper)
                if improper and refused[task.draw] <= allowed:
                    again.append(replace(task, animals=improper))
                if solution is not None:
                    yield task, solution, len(task.animals) - len(improper)
            betas = spares(attempt) if again else np.empty(0)
            tasks = [
                replace(t, animals=[replace(a, beta=betas[t.draw, a.number]) for a in t.animals])
                for t in again
            ]

    with progress_bar("Mapping", count * len(herds[0]), show=progress) as report:
        for whose, tasks in _tasks_by_ground(plan, herds):
            ground, engine = prepare(whose)
            shares = plan.study_shares(frame, ground.sites)
            on_data |= shares > 0
            for task, solution, animals in solved(engine, tasks):
                report(done := done + animals)
                maps[task.draw] += (use := weight * shares * solution.use)
                within[task.draw] += use.sum()
                classes[task.draw] += weight * solution.classes
                notes[task.draw] += solution.notes
                release(maps)
                if differences is not None:
                    differences[task.draw] += weight * shares * solution.difference
                    own = use.sum() if alone else 1.0
                    variance += (weight * shares / (own or 1.0)) ** 2 * solution.variance
                    release(differences)
        report(count * len(herds[0]))
    kept = np.flatnonzero(refused <= allowed)
    if not on_data.any() or not (within[kept] > 0).all():
        raise BayesIssaError(
            "In some draws no use falls in the study area, so there is none to share out over it. "
            "Check that it lies on data and, for a walk of a given length, within reach."
        )
    scale = max(len(kept), 1) * (within[kept].mean() if len(kept) and not alone else 1.0)
    return Draws(
        kept,
        int(refused[kept].sum()),
        _finished(maps, kept, within, on_data),
        within[kept],
        np.array([classes[draw] / within[draw] for draw in kept]),
        [note for draw in kept for note in notes[draw]],
        None if differences is None else _finished(differences, kept, within, on_data),
        np.where(on_data, variance / scale**2, np.nan),
    )


def _tasks_by_ground(plan: Plan, herds: list[list[Animal]]) -> list[tuple[Moment, list[Task]]]:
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
                Task(draw, own, tuple(a.number for a in own if (draw, a.number) in probed))
                for draw, own in by_draw.items()
            ],
        )
        for key, by_draw in grouped.items()
    ]


def _finished(maps: Floats, kept: Ints, totals: Floats, on_data: Bools) -> Floats:
    """Move the kept draws to the front, in place."""
    for row, draw in enumerate(kept):
        maps[row] = np.where(on_data, maps[draw] / totals[draw], np.nan)
        release(maps)
    return maps[: len(kept)]
