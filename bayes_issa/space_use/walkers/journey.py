"""Walk paths through time, over layers that may change on the way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.expressions.values import Value
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.walkers.engine import (
    CHUNK_STEPS,
    Engine,
    ImproperKernelError,
    Walk,
    new_seeds,
)
from bayes_issa.space_use.walkers.layout import NO_HOME, Home
from bayes_issa.space_use.walkers.starts import locate

# Which of its rasters each layer of a landscape holds.
type Key = tuple[int, ...]
type Engines = Callable[[Key], Engine]


@dataclass(frozen=True, eq=False)
class Party:
    """Paths that share their coefficients, conditions and clock.

    Attributes
    ----------
    starts, headings
        For each path, x and y, and the heading before its first step.
    times, keys
        For each position, its time (or its number) and the rasters that hold then.
    values
        The variables of time and of the animal: single values, or one for each step.
    animal
        Whose centre counts.
    home
        The range that holds them.
    """

    beta: Floats
    kernel: Kernel
    starts: Floats
    headings: Floats
    times: pd.Index
    keys: np.ndarray
    values: Mapping[str, Value]
    animal: str | None
    rng: np.random.Generator
    home: Home = NO_HOME


class Journey:
    """A party on its way. `herd` counts all who see each other: its own paths, or others too.

    `behaviours` has the model's state, from 0, in each [path, step].
    """

    def __init__(self, party: Party, herd: int = 1) -> None:
        self.party, self.steps, self.done, self._herd = party, len(party.times) - 1, 0, herd
        self.trail = np.empty((len(party.starts), self.steps + 1, 2))
        self.behaviours = np.zeros((len(party.starts), self.steps), np.int8)
        self.counts = np.zeros(6, np.int64)
        self.failure: ImproperKernelError | None = None
        self._shape = (1, len(party.starts)) if herd > 1 else (len(party.starts), 1)
        self._seeds = new_seeds(party.rng, self._shape[0])
        self._changes = np.flatnonzero((party.keys[1:] != party.keys[:-1]).any(axis=1))
        self._walk: Walk | None = None

    @property
    def needs(self) -> Key:
        """The rasters of the start, and then those on which the next step ends."""
        return tuple(self.party.keys[self.done + (self._walk is not None)].tolist())

    @property
    def is_over(self) -> bool:
        """Whether all steps are taken, or the kernel proved improper."""
        return self.done == self.steps or self.failure is not None

    def go_on(self, engine: Engine, most: int, others: Floats | None = None) -> None:
        """Take up the starts, or else up to `most` steps, on the rasters of `needs`.

        `others` are the positions of the rest of the herd.
        """
        try:
            if self._walk is None:
                self._start(self._enter(engine, others))
            else:
                self._advance(self._walk, engine, most, others)
        except ImproperKernelError as error:
            self.failure = error
        if self.is_over:
            self._walk = None  # and with it the map

    def _enter(self, engine: Engine, others: Floats | None) -> Walk:
        party, steps = self.party, self.steps * len(self.party.starts)
        self._walk = Walk(engine, party.beta, steps, self._herd, party.kernel, party.home)
        self._walk.place_others(others)
        return self._walk

    def _start(self, walk: Walk) -> None:
        party, engine = self.party, walk.engine
        self._given = engine.given({**party.values, **engine.points(party.animal)}, self.steps)
        self.trail[:, 0] = positions = locate(engine, party.starts)
        places, headings = positions.reshape(*self._shape, 2), party.headings.reshape(self._shape)
        self._states = walk.start(places, headings, self._given, self._seeds, self.steps)

    def _advance(self, walk: Walk, engine: Engine, most: int, others: Floats | None) -> None:
        old, later = None, self._changes[np.searchsorted(self._changes, self.done) :]
        stop = min(*later[:1], self.done + most, self.steps)
        if stop == self.done:  # as in a fit, this step starts on one raster and ends on the next
            old, walk, stop = walk.engine, self._enter(engine, others), stop + 1
        walk.place_others(others)
        walk.counts[:] = 0
        trail = walk.advance(
            self._given, np.arange(self.done, stop), self._states, self._seeds, old
        )
        self.trail[:, self.done + 1 : stop + 1] = trail.reshape(len(self.trail), -1, 2)
        self.behaviours[:, self.done : stop] = walk.behaviours.reshape(len(self.trail), -1)
        self.counts += walk.counts
        self.done = stop


def walk_apart(journeys: Sequence[Journey], engines: Engines) -> None:
    """Finish journeys in the order of time, so that each set of rasters is seldom read twice."""
    while waiting := [journey for journey in journeys if not journey.is_over]:
        key = min(waiting, key=lambda journey: journey.party.times[journey.done]).needs
        ready = [journey for journey in waiting if journey.needs == key]
        list((map_on if ready[1:] else map)(partial(_walk_on, key, engines(key)), ready))


def _walk_on(key: Key, engine: Engine, journey: Journey) -> None:
    while not journey.is_over and journey.needs == key:
        journey.go_on(engine, max(CHUNK_STEPS // len(journey.trail), 1))


def walk_together(journeys: Sequence[Journey], engines: Engines) -> None:
    """Finish journeys of one path each, whose steps are all taken at once. Stop at a failure."""
    places = np.vstack([locate(engines(j.needs), j.party.starts) for j in journeys])
    for _ in range(journeys[0].steps + 1):
        for index, journey in enumerate(journeys):
            journey.go_on(engines(journey.needs), 1, np.delete(places, index, axis=0))
        if any(journey.failure for journey in journeys):
            return
        places = np.array([journey.trail[0, journey.done] for journey in journeys])
