"""Where walkers begin."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.geo.grid import cell_positions
from bayes_issa.geo.projection import crs_label
from bayes_issa.model.design.columns import Column
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.walkers.engine import Engine, ImproperKernelError, Walk

_TRIAL_PLACES = 4096
_TRIAL_MOMENTS = 4


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of x and y in the map's CRS. They are equally likely, unless they have `weights`."""

    xy: Floats
    weights: Floats | None = None


def locate(engine: Engine, xy: Floats) -> Floats:
    """The positions of rows of x and y, which must lie on the map's data."""
    grid = engine.grid
    positions = np.column_stack(cell_positions(grid, xy[:, 0], xy[:, 1], grid.crs)[::-1])
    is_free = engine.barriers.is_free(positions[:, ::-1]) if engine.barriers else np.True_
    if len(off := xy[(engine.site_at(positions) < 0) | ~is_free]):
        extent = ", ".join(f"{edge:.8g}" for edge in grid.bounds)
        raise BayesIssaError(
            f"The start ({off[0, 0]:.8g}, {off[0, 1]:.8g}) lies off the map or on no data, or on a "
            f"barrier. Give a point with data on every layer, within ({extent}) in "
            f"{crs_label(grid.crs)}."
        )
    return positions


class Starts:
    """Draws positions on a frame. `area` counts each cell's points with data."""

    def __init__(self, engine: Engine, frame: Frame, animal: str | None) -> None:
        self._engine, self._block, self._animal = engine, frame.block, animal
        area = engine.ground.sites >= 0
        for axis in (1, 0):
            edges = np.arange(0, area.shape[axis], frame.block[axis])
            area = np.add.reduceat(area, edges, axis, dtype=np.int64)
        self.area: Floats = area.astype(float)
        self.powers = np.array([self._power(column) for column in engine.design.columns])
        self._barriers = engine.barriers if engine.barriers and engine.barriers.walls else None
        if self._barriers:
            self._anchors = self._barriers.anchors(frame, engine.ground.sites >= 0).reshape(-1, 2)

    def draw(self, start: Points | Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw from points, or from a map whose cells are even over their parts with data."""
        if isinstance(start, Points):
            weights = np.ones(len(start.xy)) if start.weights is None else start.weights
            positions = locate(self._engine, np.asarray(start.xy, float))
            return positions[rng.permutation(_evenly(weights, count, rng))]
        weights = np.where(self.area > 0, np.nan_to_num(start), 0).ravel()
        if not weights.sum() > 0:
            raise BayesIssaError("The start map has no weight on the map's data. Check its extent.")
        return self._within(rng.permutation(_evenly(weights, count, rng)), rng)

    def near_steady(
        self,
        beta: Floats,
        given: Floats,
        guess: Floats | None,
        held: Collection[int],
        rng: np.random.Generator,
        mean_length: Callable[[Floats, Floats], float],
    ) -> Callable[[int], Floats]:
        """A function that draws so many positions from a rough steady state.

        Without persistence, use is w(x) times the mean of w(y) a(x, y) over steps to y, for weights
        w of the end and a of the path. So where the map is smooth, the end counts twice.
        """
        engine, base = self._engine, self.area if guess is None else guess
        left = np.array([0.0 if k in held else b for k, b in enumerate(beta)])
        if engine.states:  # the one with the longest steps carries the animal over the map
            left *= np.isin(np.arange(len(left)), engine.states.terms[-1])
        powers = self.powers
        goals = {v.name: v.heads_for(engine.grid, self._animal) for v in engine.design.variables}
        pulls = [
            (goal, b)
            for column, b in zip(engine.design.columns, left, strict=True)
            if (goal := goals.get(str(column.name)))
        ]
        if not (left * powers).any() and not pulls:
            return lambda count: self.draw(base, count, rng)
        length = mean_length(beta, given) if pulls else 1.0
        if np.isnan(length):
            raise ImproperKernelError
        walk = Walk(engine, left * powers, 0)
        moments = given[:: -(-len(given) // _TRIAL_MOMENTS)].copy()
        to_metres = np.reshape(engine.ground.to_metres, (2, 2))

        def draw(count: int) -> Floats:
            places = self.draw(base, max(_TRIAL_PLACES, 8 * count), rng)
            places = places[np.argsort(places[:, 1])]
            logs = walk.log_weights(moments, np.stack([places, places], axis=1))
            for goal, pull in pulls:
                # Drift over diffusion, for steps whose mean square is twice their squared mean.
                away = places - goal
                logs -= pull / length * np.hypot(*to_metres @ away.T)
            weights = np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.ones(len(logs))
            return places[rng.permutation(_evenly(weights, count, rng))]

        return draw

    def _power(self, column: Column) -> float:
        """How often a column counts in the rough steady state."""
        names = {name for factor in column.factors for name in factor.variables}
        powers = [v.steady_power for v in self._engine.design.variables if v.name in names]
        return 0.0 if None in powers else float(max(filter(None, powers), default=0))

    def _within(self, cells: Ints, rng: np.random.Generator) -> Floats:
        corners = np.column_stack(np.divmod(cells, self.area.shape[1])[::-1])
        positions, waiting = np.empty(corners.shape), np.arange(len(cells))
        while len(waiting):
            offered = (corners[waiting] + rng.random((len(waiting), 2))) * self._block[::-1]
            positions[waiting] = offered
            failed = self._engine.site_at(offered) < 0
            if self._barriers:  # as in the master equation, a cell is on its anchor's side
                failed |= self._barriers.between(self._anchors[cells[waiting]], offered[:, ::-1])
            waiting = waiting[failed]
        return positions


def _evenly(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic sampling: each index comes as often as its weight says, to within one."""
    totals = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * totals[-1]
    return np.searchsorted(totals, np.minimum(marks, np.nextafter(totals[-1], 0)), side="right")
