"""The ranges of a study's animals. Each part is learnt when any thread first asks for it."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.core.seeds import stream
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import transform_points
from bayes_issa.space_use.ranges.own_range import (
    Home,
    OwnRange,
    Pooled,
    RangeFactor,
    learn_another,
    learn_together,
)
from bayes_issa.space_use.ranges.placement import Placement, Resident
from bayes_issa.space_use.ranges.sizes import Size, pooled_sizes
from bayes_issa.space_use.ranges.survey import Feature, Survey, Walk
from bayes_issa.space_use.ranges.track import Track, grid_around

# Below this chance of a range, no draw in a 95% band would have one.
LEAST_HELD = 0.025
# What ranges have in common is learnt from this many, so that one map of a large study is quick.
_MOST_POOLED = 12
_MOST_RESIDENTS = 60
_REGION_CELLS = 128**2


@dataclass(frozen=True, eq=False)
class Tracking:
    """What is known of one animal.

    Attributes
    ----------
    held
        The chance that a range holds it. 0 if it is `too_short` to learn one from.
    ends, features
        Of its steps: ``[step, 2]``, and the habitat there ``[step, feature]``.
    """

    track: Track
    held: float
    walk: Walk
    ends: Floats
    features: Floats
    too_short: bool

    @property
    def share_held(self) -> float:
        """Of its draws. A slight chance of roaming would make the bounds decide its isopleths."""
        return 1.0 if self.held > 0.5 else self.held

    @property
    def crossings(self) -> float:
        """See `Track`."""
        return self.track.crossings


class Ranges:
    """`walk` is that of the population's usual animal, and `features` are what it selects."""

    beyond_memory = 1.0  # the share of their pull that a walker's own memory does not give it

    def __init__(
        self,
        animals: Mapping[str, Tracking],
        crs: pyproj.CRS,
        survey: Survey,
        walk: Walk,
        features: Sequence[Feature],
    ) -> None:
        self.animals, self.survey, self.walk, self.features = animals, survey, walk, features
        self.crs, self._own, self._pooling = crs, dict[str, OwnRange](), threading.Lock()
        self._held = [name for name, one in animals.items() if one.held >= LEAST_HELD]
        self._likely = [name for name in self._held if animals[name].held > 0.5] or self._held

    def __getitem__(self, animal: str) -> Tracking:
        return self.animals[animal]

    def used_cells(self, animal: str, grid: Grid) -> tuple[Ints, Ints]:
        """The rows and columns of those of its fixes that lie on the grid."""
        x, y = self[animal].track.places.T
        return grid.locate(*transform_points(x, y, self.crs, grid.crs))[1:]

    def pooled(self) -> Pooled:
        """What the ranges have in common. Ask before sharing out work, and it takes all cores."""
        with self._pooling:
            return self._pooled

    def own(self, animal: str) -> OwnRange:
        """That of an animal which may be held."""
        pooled = self.pooled()
        if animal not in self._own:
            self._own[animal] = learn_another(self._home(animal), pooled)
        return self._own[animal]

    def factor(
        self, animal: str, grid: Grid, habitat: Floats, draws: int, seed: int, *, settled: bool
    ) -> RangeFactor:
        """See `RangeFactor`. A seed gives the same ranges on any grid."""
        rng, held = stream(seed, f"range of {animal}"), self[animal].share_held
        return RangeFactor(self.own(animal), grid, habitat, draws, rng, held=held, settled=settled)

    def use_factor(self, animal: str, draws: int, seed: int) -> tuple[Grid, Floats]:
        """Draws of the factor on an animal's use while it stays in its range, on a small grid."""
        home = self.own(animal).home
        factor = self.factor(animal, home.lattice, home.habitat, draws, seed, settled=True)
        return home.lattice, np.array([factor(draw) for draw in range(draws)])

    @property
    def roaming(self) -> float:
        """The share of the animals that no range holds."""
        return 1 - float(
            np.mean([one.share_held for one in self.animals.values() if not one.too_short])
        )

    @cached_property
    def placement(self) -> Placement:
        """Where their ranges lie."""
        chosen = [self[name] for name in _evenly(self._likely, _MOST_RESIDENTS)]
        residents = [Resident(one.ends, one.features, one.track.spread) for one in chosen]
        places = np.concatenate([one.places for one in residents])
        margin = (
            2 * np.median([one.spread for one in residents]) + 0.1 * np.ptp(places, axis=0).mean()
        )
        region = grid_around(places, margin, _REGION_CELLS, self.crs)
        features = self.survey.features(self.walk, self.features, region)
        return Placement(residents, region, self.survey.on_lattice(self.walk, region), features)

    @cached_property
    def _pooled(self) -> Pooled:
        names = _evenly(self._likely, _MOST_POOLED)
        pooled, learnt = learn_together(list(map_on(self._home, names)))
        self._own.update(zip(names, learnt, strict=True))
        return pooled

    @cached_property
    def _sizes(self) -> dict[str, Size]:
        sizes = pooled_sizes([self[name].track.parts[0][0] for name in self._held])
        return dict(zip(self._held, sizes, strict=True))

    def _home(self, animal: str) -> Home:
        own = self[animal]
        lattice = own.track.lattice(self.crs)
        return Home(
            own.track, lattice, self.survey.on_lattice(own.walk, lattice), self._sizes[animal]
        )


def _evenly(names: list[str], most: int) -> list[str]:
    count = min(most, len(names))
    return [names[k * len(names) // count] for k in range(count)]
