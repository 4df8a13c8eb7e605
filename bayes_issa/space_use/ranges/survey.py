"""All that ranges need to know of the landscape on which the animals were tracked.

A range is what habitat leaves unexplained *there*. Learnt on a changed landscape, it would undo the
change. So each reading is kept, and goes with a map to its scenarios.
"""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine
from scipy import ndimage

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.seeds import stream
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.columns import Factor
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.cost import Size
from bayes_issa.space_use.maps.engines import Animal, WalkerEngine, unseen_use
from bayes_issa.space_use.maps.options import SIMULATOR, MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan, Tracked, make_plan
from bayes_issa.space_use.master_equation.local_use import local_use
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.grounds import dated_layers
from bayes_issa.space_use.scene.sites import Sites

type Readings = dict[str, np.ndarray]
# The product of these factors of a step's end.
type Feature = tuple[Factor, ...]

# Along the side of a lattice's cell.
_POINTS = 3
_LEAST_LOG_USE = -30.0


@dataclass(frozen=True, eq=False)
class Walk:
    """An animal at its mean coefficients, under the usual conditions of the study."""

    name: str
    design: Design
    animal: Animal
    tracked: Tracked

    def plan(self, land: Landscape, frame: Frame) -> Plan:
        """That of its map, with no option."""
        held = (
            {}
            if self.design.interval
            else {n: self.animal.traits[n] for n in self.design.needing("clock")}
        )
        return make_plan(self.design, land, MapOptions(at=held), self.tracked, frame=frame)

    def local_use(self, plan: Plan, sites: Sites, frame: Frame) -> Floats:
        """The closed form of its steady state, for the terms that have one."""
        beta, cycle = self.animal.beta, self.animal.cycle(plan.schedule.moments)

        def compute() -> Floats:
            local = local_use(self.design, sites, frame)
            states = local(beta, cycle) if local else None
            use = sites.open_shares(frame) if states is None else states.sum(axis=0)
            return use / use.sum()

        return sites.once(
            (self.name, beta.tobytes(), repr(cycle), sites.animal, frame.block), compute
        )


class Survey:
    """Reads the `home` landscape, or if there is none, gives the `readings` of an earlier map."""

    def __init__(self, home: Landscape | None, readings: Mapping[str, np.ndarray]) -> None:
        self.home, self.readings = home, dict(readings)

    def for_map(self) -> "Survey":
        """One whose readings are not kept beyond a map, since they are large."""
        return Survey(self.home, self.readings)

    def on_lattice(self, walk: Walk, lattice: Grid) -> Floats:
        """The walk's use of habitat alone."""
        frame = _sampled(lattice)

        def read(home: Landscape) -> np.ndarray:
            plan = walk.plan(home, frame)
            return _packed(walk.local_use(plan, _ground(plan, walk).sites, frame))

        return _unpacked(self._reading(walk.name, frame, read))

    def on_map(self, walk: Walk, plan: Plan, ground: Ground, size: Size) -> Floats:
        """The same on a map's cells, and by its engine."""

        def read(home: Landscape) -> np.ndarray:
            own = walk.plan(home, size.frame)
            there = usual_ground(walk, own, plan, ground)
            if plan.engine(ground.sites)[0] != SIMULATOR:
                return _packed(walk.local_use(own, there.sites, size.frame))
            engine = WalkerEngine(own, there, size, None, tallied=False)
            if not (found := engine.solve(walk.animal, stream(0, "usual use"), probe=False)):
                return _packed(walk.local_use(own, there.sites, size.frame))
            unseen = unseen_use(there, size)
            return _packed(ndimage.gaussian_filter(found.use, 1) * (unseen > 0) + unseen)

        return _unpacked(self._reading(walk.name, size.frame, read))

    def features(self, walk: Walk, features: Sequence[Feature], lattice: Grid) -> Floats:
        """``[row, column, feature]`` at the cells' centres. All are NaN on no data."""

        def read(home: Landscape) -> np.ndarray:
            sites = _ground(walk.plan(home, Frame(lattice)), walk).sites
            values = feature_values(features, sites.factors, len(sites))
            return np.vstack([values, np.full(len(features), np.nan)])[sites.index]

        return self._reading("features", Frame(lattice), read)

    def _reading(
        self, name: str, frame: Frame, read: Callable[[Landscape], np.ndarray]
    ) -> np.ndarray:
        place = np.array(
            [*frame.points.transform[:6], *frame.points.shape, *frame.block], np.float32
        )
        key = hashlib.sha256(name.encode() + place.tobytes()).hexdigest()[:16]
        if key not in self.readings:
            if self.home is None:
                raise BayesIssaError(
                    "like= is a map that does not hold this range, and the fit was loaded without "
                    "its rasters. Map the landscape on which the animals were tracked first."
                )
            self.readings[key] = read(self.home)
        return self.readings[key]


def usual_ground(walk: Walk, usual: Plan, plan: Plan, ground: Ground) -> Ground:
    """That of the `usual` plan. It is the map's own `ground`, if no option makes them differ."""
    same_land = usual.land.keys() == plan.land.keys() and all(
        layer is plan.land[name] for name, layer in usual.land.items()
    )
    plain = plan.barriers is None and plan.options.extrapolate == usual.options.extrapolate
    same_day = usual.schedule.time == plan.schedule.time or not dated_layers(plan.land)
    same_animal = not plan.held and (not plan.keys or ground.sites.animal == walk.name)
    return ground if same_land and plain and same_day and same_animal else _ground(usual, walk)


def feature_values(
    features: Sequence[Feature], factors: Mapping[Factor, Floats], count: int
) -> Floats:
    """``[place, feature]``, from each factor at `count` places."""
    products = [math.prod(factors[factor] for factor in feature) for feature in features]
    return np.array(products).reshape(len(features), count).T


def _ground(plan: Plan, walk: Walk) -> Ground:
    return plan.ground(plan.whose(walk.animal.traits))


def _sampled(lattice: Grid) -> Frame:
    """A few points in each cell, however fine the layers are."""
    shape = lattice.shape[0] * _POINTS, lattice.shape[1] * _POINTS
    points = Grid(lattice.transform @ Affine.scale(1 / _POINTS), shape, lattice.crs)
    return Frame(points, (_POINTS, _POINTS))


def _packed(use: Floats) -> np.ndarray:
    """Logs to three digits, which take a quarter of the room."""
    logs = np.log(np.maximum(use / use[use > 0].mean(), math.exp(_LEAST_LOG_USE)))
    return np.where(use > 0, logs, -np.inf).astype(np.float16)


def _unpacked(logs: np.ndarray) -> Floats:
    use = np.exp(logs.astype(float))
    return use / use.sum()
