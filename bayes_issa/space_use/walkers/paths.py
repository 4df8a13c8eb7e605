"""Paths from the redistribution kernel (Avgar et al. 2016, Eq. 1), as a table of fixes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_count, require_number
from bayes_issa.core.findings import warn
from bayes_issa.core.room import require_room
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.covariates.kinds.clock import DECLINATION, GREENWICH_HOUR
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.expressions.values import Value
from bayes_issa.geo.clock import SOLAR_NAMES
from bayes_issa.geo.grid import Bounds, turns_towards
from bayes_issa.model.design.design import Design
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.scene.barriers import lay_barriers
from bayes_issa.space_use.scene.frame import make_frame, warn_if_distorted
from bayes_issa.space_use.scene.grounds import (
    dated_layers,
    ground_keys,
    held_landscape,
    require_keys,
)
from bayes_issa.space_use.scene.schedule import (
    EQUINOX,
    clock_values,
    fixed_values,
    require_conditions,
    require_interval,
    require_time,
)
from bayes_issa.space_use.scene.sites import check_layers, read_sites
from bayes_issa.space_use.scene.terms import kernel_of, neighbour_groups
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.engine import Engine
from bayes_issa.space_use.walkers.journey import Journey, Key, Party, walk_apart, walk_together
from bayes_issa.space_use.walkers.visits import step_findings


class Course:
    """What all paths of one call share: the design, the ground, and the values that are held."""

    def __init__(
        self,
        design: Design,
        land: Landscape,
        at: object,
        *,
        extrapolate: str = "extend",
        bounds: Bounds | None = None,
        barriers: Any = None,
        track_crs: pyproj.CRS | None = None,
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise BayesIssaError(
                f"at={at!r} must give values, such as {{'night': 1}}. Set the clock with time=."
            )
        check_layers(design, land)
        self._design, self._land, self._extrapolate = design, land, extrapolate
        self._keys, self._track_crs = ground_keys(design, land), track_crs
        at, names = dict(at or {}), {variable.name for variable in design.variables}
        picks = {key: at[key] if key in names else at.pop(key) for key in self._keys if key in at}
        self.held: dict[str, Any] = picks | fixed_values(design, at)
        self._clocks = [name for name in design.needing("clock") if name not in self.held]
        self.neighbours = [name for name in design.needing("herd") if name not in self.held]
        self._computed = [*self.neighbours, *set(self._clocks).intersection(SOLAR_NAMES)]
        self.grid = make_frame(land, bounds).points
        warn_if_distorted(self.grid)
        self._barriers = lay_barriers(barriers, self.grid)
        self._engines: dict[Key, Engine] = {}
        self._most_engines = 1

    def party(
        self,
        beta: Floats,
        starts: Floats,
        steps: int,
        time: object,
        heading: object,
        rng: np.random.Generator,
        *,
        kernel: Kernel | None = None,
        traits: Mapping[str, Any] | None = None,
    ) -> Party:
        """Paths with one coefficient vector. What `at` holds overrides `traits`."""
        given = {**(traits or {}), **self.held, **self._design.at_interval}
        require_conditions(self._design, given | dict.fromkeys(self._computed))
        require_keys(self._keys, given)
        times, headings = self._times(time, steps), rng.uniform(-np.pi, np.pi, len(starts))
        if heading is not None:
            headings[:] = require_number("heading", heading)
        dates = (
            times
            if isinstance(times, pd.DatetimeIndex)
            else pd.DatetimeIndex([EQUINOX] * len(times))
        )
        keys = np.column_stack(
            [layer.raster_keys_at(dates, given) for layer in self._land.values()]
        )
        if len(gaps := np.flatnonzero((keys < 0).any(axis=1))):
            held_landscape(self._land, dates[gaps[0]], given)  # which refuses, with the reason
        values = given | self._clock_values(dates[:-1])
        animal = str(given["id"]) if "id" in given else None
        kernel = kernel or kernel_of(self._design)
        return Party(beta, kernel, starts, headings, times, keys, values, animal, rng)

    def walk(self, parties: Sequence[Party]) -> list[Journey]:
        """Take the parties' steps. With neighbours, all paths of a group see each other."""
        groups, places = neighbour_groups(self._design, self.neighbours), defaultdict(list)
        for place, party in enumerate(parties):
            places[groups.get(str(party.animal))].append(place)
        journeys: dict[int, Journey] = {}
        for group, own in places.items():
            journeys |= zip(own, self._walk_group([parties[k] for k in own], group), strict=True)
        return [journeys[place] for place in range(len(parties))]

    def _walk_group(self, parties: Sequence[Party], group: str | None) -> list[Journey]:
        herd = sum(len(party.starts) for party in parties) if self.neighbours else 1
        if self.neighbours and herd < 2:
            more = f"more paths, as '{group}' has only one" if group else "paths=2 or more"
            raise BayesIssaError(
                f"{quoted(self.neighbours)} needs other animals to walk at the same time. Ask for "
                f"{more}, which are then each other's neighbours."
            )
        journeys = [Journey(party, herd) for party in parties]
        together = herd > 1 and len(parties) > 1
        self._most_engines = len(parties) if together else 1
        (walk_together if together else walk_apart)(journeys, self._engine)
        return journeys

    def is_open(self, fixes: pd.DataFrame) -> Bools:
        """Which rows of ``x_``, ``y_``, ``t_`` and the layers' keys lie on the map's data."""
        inside, rows, columns = self.grid.locate(fixes["x_"].to_numpy(), fixes["y_"].to_numpy())
        centres, found = self.grid.position(rows + 0.5, columns + 0.5), np.flatnonzero(inside)
        if self._barriers:
            places = self.grid.indices(*fixes[["x_", "y_"]].to_numpy(float)[found].T)
            inside[found] &= self._barriers.is_free(np.column_stack(places))
        for layer in self._land.values():
            values = layer.sample_steps(*centres, self.grid.crs, fixes, found, "t_")
            inside[found] &= ~np.isnan(values)
        return inside

    def table(self, journeys: Sequence[Journey], seed: int) -> pd.DataFrame:
        """The fixes of finished journeys, with a warning if many steps were not drawn well."""
        trail = np.concatenate([journey.trail for journey in journeys])
        x, y = self.grid.position(trail[..., 1], trail[..., 0])
        x[:, 0], y[:, 0] = np.vstack([journey.party.starts for journey in journeys]).T
        if self.grid.crs.is_geographic:  # each path counts longitudes as its start does
            x += turns_towards([x[:, :1]] * 4, x)
        first, *rest = (
            j.party.times[np.tile(np.arange(x.shape[1]), len(j.trail))] for j in journeys
        )
        ids = np.repeat(np.arange(1, len(x) + 1), x.shape[1])
        table = pd.DataFrame(
            {"id": ids, "t_": first.append(rest), "x_": x.ravel(), "y_": y.ravel()}
        )
        if self._design.has_states:  # of the step from each fix, which the last does not have
            states = np.pad(np.vstack([j.behaviours for j in journeys]) + 1, ((0, 0), (0, 1)))
            table["state"] = pd.Series(states.ravel(), dtype="Int64").replace(0, pd.NA)
        counts = np.sum([journey.counts for journey in journeys], axis=0).tolist()
        for finding in step_findings(counts[layout.LOPSIDED], x.size - len(x)):
            warn(finding)
        table.attrs = {
            "crs": self.grid.crs.to_string(),
            "seed": seed,
            "approximate_steps": counts[layout.APPROXIMATE],
        }
        return table

    def _times(self, time: object, steps: int) -> pd.Index:
        dated = dated_layers(self._land)
        if dated and time is None:
            raise BayesIssaError(
                f"The layers {quoted(dated)} change in time, so paths need a time to start at. "
                "Give one, as in time='2020-06-21 03:00'."
            )
        if self._design.interval is None and not self._clocks:
            if time is not None:
                raise BayesIssaError(
                    f"time={time!r} needs the duration of a step. Give the walk one, as "
                    "interval='2h'."
                )
            return pd.Index(np.arange(steps + 1))
        first = EQUINOX if time is None else require_time("time", time)
        interval = require_interval(self._design, self._clocks)
        return pd.date_range(first, periods=steps + 1, freq=interval)

    def _clock_values(self, times: pd.DatetimeIndex) -> dict[str, Value]:
        """The clock, and the sun as the North Pole sees it, whence walkers work out their own."""
        names = [name for name in self._clocks if name not in SOLAR_NAMES]
        solar = {"solar_hour": GREENWICH_HOUR, "sun_elevation": DECLINATION}
        names += list(solar) * (len(names) < len(self._clocks))
        found = clock_values(names, self.held, times, np.zeros(1), np.full(1, 90.0))
        return {solar.get(name, name): values for name, values in found.items()}

    def _engine(self, key: Key) -> Engine:
        if key not in self._engines:
            if len(self._engines) >= self._most_engines:
                del self._engines[next(iter(self._engines))]
            layers = zip(self._land.items(), key, strict=True)
            land = Landscape({name: layer.raster_of(piece) for (name, layer), piece in layers})
            # Walkers work out their own distances, so the sites need only the layers.
            on_layers = tuple(variable for variable in self._design.variables if variable.layer)
            design, how = replace(self._design, variables=on_layers), self._extrapolate
            sites = read_sites(design, land, self.grid, how, barriers=self._barriers)
            self._engines[key] = Engine(
                self._design, land, self.grid, sites, how, self._computed, self._track_crs
            )
        return self._engines[key]


def simulate_paths(
    design: Design,
    beta: Floats,
    land: Landscape,
    *,
    start: object,
    steps: int,
    paths: int,
    heading: object,
    time: object,
    at: object,
    barriers: Any,
    seed: int | None,
) -> pd.DataFrame:
    """Paths of one coefficient vector. See `Process.simulate`."""
    steps, paths = require_count("steps", steps), require_count("paths", paths)
    require_room_for_paths(steps, paths)
    seed, course = resolve_seed(seed), Course(design, land, at, barriers=barriers)
    starts = require_starts(start, paths)
    (journey,) = course.walk(
        [course.party(beta, starts, steps, time, heading, stream(seed, "paths"))]
    )
    if journey.failure:
        raise BayesIssaError(str(journey.failure))
    return course.table([journey], seed)


def require_starts(start: object, paths: int) -> Floats:
    """Read one point, or one for each path."""
    try:
        points = np.asarray(start)
    except ValueError:
        points = np.zeros(0)
    fits = points.shape in ((2,), (1, 2), (paths, 2)) and points.dtype.kind in "iuf"
    if not (fits and np.isfinite(points).all()):
        raise BayesIssaError(
            f"start={start!r} must be two numbers, x and y, or such a pair for each of the "
            f"paths={paths}."
        )
    return np.array(np.broadcast_to(points, (paths, 2)), float)


def require_room_for_paths(steps: int, paths: int, bytes_a_path: int = 0) -> None:
    """Refuse more simulated fixes than can be held."""

    def needs(steps: int, paths: int) -> tuple[float, float]:
        return paths * (bytes_a_path + 240 * (steps + 1)), 0

    require_room(needs, steps=(steps, 100), paths=(paths, 1))
