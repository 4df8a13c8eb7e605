"""The work of a map, draw by draw, in a form that any worker can do with either engine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.seeds import stream
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment

# The animals from which the cost of a map is judged.
PILOTS = 24
NEARLY_ALL_IMPROPER = (
    "Nearly every draw has an improper movement kernel: at some time or covariate value on the "
    "map, its step lengths have no distribution. Simplify the interactions with length, or narrow "
    "the map with bounds=, at= or extrapolate='clamp'."
)


@dataclass(frozen=True)
class Size:
    """How much work a map is given.

    `effort` is the pieces that the solver cuts a cell's side into, or the simulator's steps.
    """

    frame: Frame
    draws: int
    effort: int


@dataclass(frozen=True, eq=False)
class Animal:
    """One animal of one draw. `number` is its place among the draw's animals."""

    beta: Floats
    traits: Moment = field(default_factory=dict)
    number: int = 0

    def cycle(self, moments: Sequence[Moment]) -> list[Moment]:
        """The schedule's moments, with the animal's traits where they hold none."""
        return [self.traits | moment for moment in moments]


@dataclass(frozen=True, eq=False)
class Solution:
    """The map of one animal, or the sum of several's. It is 0 on no data.

    Attributes
    ----------
    notes
        The engine's own, one for each animal.
    classes
        The use of each class within the study area, where it is tallied.
    difference, variance
        From the simulator: half the difference between two halves of the walkers, and the
        variance of `use` that is their noise.
    """

    use: Floats
    notes: list[Any]
    classes: Floats | float = 0.0
    difference: Floats | float = 0.0
    variance: Floats | float = 0.0

    def __add__(self, other: "Solution") -> "Solution":
        return Solution(*(own + vars(other)[name] for name, own in vars(self).items()))


class Engine(Protocol):
    """Maps animals on one ground. It holds no layer, and threads can share it."""

    def solve(self, animal: Animal, rng: np.random.Generator, probe: bool) -> Solution | None:
        """Give None if the kernel is improper. With `probe`, also find the time to settle."""


@dataclass(frozen=True, eq=False)
class Task:
    """Those animals of a draw that share a ground, and the numbers of those to probe."""

    draw: int
    animals: list[Animal]
    probed: tuple[int, ...] = ()


def solve_task(engine: Engine, seed: int, task: Task) -> tuple[Solution | None, list[Animal]]:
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
