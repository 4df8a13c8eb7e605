"""Walk stretches of the real tracks again: the same animal, start, heading, times and gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, require_choice
from bayes_issa.core.findings import warn
from bayes_issa.core.parallel import map_on
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, finest_layer
from bayes_issa.data.tables.values import column_values
from bayes_issa.expressions.values import Classes, Value
from bayes_issa.fit.posterior.field.weights import homes_in_field
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.ranges.learning import ranges_of_walks
from bayes_issa.fit.posterior.ranges.memory import past_of
from bayes_issa.fit.posterior.study import Study
from bayes_issa.geo.grid import cell_positions
from bayes_issa.geo.projection import transform_points
from bayes_issa.space_use.ranges.tethers import Tethers
from bayes_issa.space_use.scene.frame import bounds_around, ground_metres
from bayes_issa.space_use.scene.grounds import ground_keys
from bayes_issa.space_use.scene.sites import layer_findings
from bayes_issa.space_use.walkers.journey import Party
from bayes_issa.space_use.walkers.layout import Home
from bayes_issa.space_use.walkers.paths import Course

_PURPOSE = "Walking the tracks again"
_MOST_ROUNDS = 20
# Of coefficients and ranges. Paths differ far more by chance than by their draw, and each draw
# costs a pass over the map.
_DRAWS = 16
_PLACES = ["x1_", "y1_", "x2_", "y2_"]


def walking_obstacle(study: Study) -> str | None:
    """Why no walker can follow a fit, or None if one can."""
    design = study.design
    if design.kernel is None:
        return "its table came without the distributions that the controls were drawn from"
    if design.interval is None or not {*_PLACES, "t1_"} <= set(study.steps):
        return "its table lacks the steps' times and places (t1_, t2_, x1_, y1_, x2_ and y2_)"
    if names := design.needing("herd"):
        return f"{quoted(names)} ties each animal's steps to those of the others"
    unknown = (v for v in design.variables if "column" in v.needs)
    if names := [v.name for v in unknown if v.depends not in ("time", "animal")]:
        return f"{quoted(names)} is known only for the steps of the strata"
    return None


def retracing_obstacle(posterior: Posterior) -> str | None:
    """Why a fit's tracks cannot be walked again, or None if they can."""
    if posterior.choices.any():
        return "the steps that pm.set_data chose do not form tracks"
    return walking_obstacle(posterior.study)


def walkable_strata(posterior: Posterior) -> Bools:
    """Marks those of the units whose coefficients hold wherever a walker may go."""
    strata = posterior.study.require_strata(_PURPOSE)
    return posterior.units.estimated[posterior.hierarchy.on(strata)[1]]


def data_columns(study: Study, land: Landscape) -> list[str]:
    """The columns of the tracks that a walker has to be told."""
    told = (v for v in study.design.variables if v.depends in ("time", "animal"))
    names = [v.name for v in told if not {"clock", "duration"} & set(v.needs)]
    return list(dict.fromkeys(["id", *names, *ground_keys(study.design, land)]))


def data_column(study: Study, strata: StepTable, name: str) -> pd.Series:
    """One of `data_columns` for each stratum. A loaded fit may hold it only as a trait."""
    by_animal = dict(zip(strata.animals, study.traits.get(name, ()), strict=False))
    return strata.shared.get(name, strata.shared["id"].map(by_animal))


def as_value(column: pd.Series) -> Value:
    """One value if the column has only one, and otherwise one for each step."""
    values = column_values(column)
    if column.nunique() > 1:
        return values
    return str(column.iloc[0]) if isinstance(values, Classes) else float(values[0])


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some real fixes of one unit, and the intervals that have `elapsed` since the first."""

    fixes: pd.DataFrame
    elapsed: Floats

    @property
    def ticks(self) -> Ints:
        """The walker's step, counted from 0, on which each falls."""
        return (self.elapsed + 0.5).astype(int)

    @classmethod
    def of(cls, fixes: pd.DataFrame) -> Self | None:
        """From the first of these fixes that can be a start. None if no other follows that."""
        fixes = fixes[fixes["can_start"].cummax()]
        elapsed = np.cumsum(np.r_[0, fixes["gap"].to_numpy()[1:]])
        return cls(fixes, elapsed) if len(fixes) > 1 else None


class _TimedCourse(Course):
    def _times(self, time: object, steps: int) -> pd.Index:
        return time  # those of the real fixes, which need not be even


class Retracer:
    """Holds the map, and the real fixes on it.

    Attributes
    ----------
    fixes
        Both ends of the used steps of units that have an estimate: ``x_``, ``y_``, ``t_``,
        ``unit``, ``gap`` in intervals since the fix before, ``is_end``, ``can_start`` and the
        columns of the step that comes next.
    replaced
        How many draws gave an improper kernel along a path, and so were replaced.
    held
        The animals whose paths were held by their home ranges.
    """

    def __init__(
        self,
        posterior: Posterior,
        land: Landscape,
        steps: int,
        animal: str | None = None,
        *,
        home_range: bool,
    ) -> None:
        require_choice("home_range", home_range, (True, False))
        self._study, self._land, self.replaced = (study := posterior.study), land, 0
        self._posterior = posterior
        self._beta, self._units = posterior.units.betas, posterior.units.members
        self._columns = data_columns(study, land)
        used = self._used_steps(walkable_strata(posterior), animal)
        for finding in layer_findings(study.design, land):
            warn(finding)

        # Walkers seldom stray further than this, so a larger map would only be slower to read.
        x, y = used["x2_"], used["y2_"]
        reach = 8 * np.sqrt(steps * np.mean(used["sl_"] ** 2))
        core = x.min(), y.min(), x.max(), y.max()
        bounds = bounds_around(land, "The study area", core, None, reach)
        options: dict[str, Any] = {"extrapolate": "clamp", "bounds": bounds, "track_crs": study.crs}
        self._course = _TimedCourse(study.design, land, None, **options)
        self.grid = self._course.grid
        self.fixes = self._fixes(used)
        self._tethers = Tethers(ranges_of_walks(posterior, land) if home_range else None, self.grid)
        self.held: list[str] = []

    def metres(self, x: Floats, y: Floats) -> Floats:
        """Places of the map as complex numbers: metres east and north of its corner."""
        rows, columns = cell_positions(self.grid, np.ravel(x), np.ravel(y), self.grid.crs)
        east, north = ground_metres(self.grid) @ [columns, rows]
        return np.reshape(east + 1j * north, np.shape(x))

    def walk(self, stretches: Sequence[Stretch], draws: int, seed: int) -> list[Floats]:
        """For each stretch, ``[1 + draw, fix, x or y]``: the real fixes, and their replicates."""
        picks = np.resize(stream(seed, "draws").permutation(len(self._beta)), _DRAWS)
        parties = [self._party(stretch) for stretch in stretches]
        units = [self._units.index(stretch.fixes["unit"].iloc[0]) for stretch in stretches]
        places = [np.tile(s.fixes[["x_", "y_"]].to_numpy(), (1 + draws, 1, 1)) for s in stretches]
        ids = [str(stretch.fixes["id"].iloc[0]) for stretch in stretches]
        names = sorted(set(ids))
        self.held = list(filter(self._tethers.holds, names))
        if self.held and self._tethers.ranges:
            self._tethers.ranges.pooled()
        homes = dict(zip(names, map_on(partial(self._homes, picks, seed), names), strict=True))
        pasts = [
            past_of(self._study, name, party.times[0]).positions(self.grid)
            for name, party in zip(ids, parties, strict=True)
        ]
        # A party is the paths of one draw. If it fails, each of them tries again alone.
        batches = [tuple(range(first, draws, _DRAWS)) for first in range(min(draws, _DRAWS))]
        waiting = [(k, paths) for k in range(len(stretches)) for paths in batches]
        for attempt in range(_MOST_ROUNDS):
            walking = []
            for k, paths in waiting:
                rng, party = stream(seed, "retraced", k, paths[0], attempt), parties[k]
                beta = self._beta[rng.integers(len(self._beta)) if attempt else picks[paths[0]]]
                home = homes[ids[k]][paths[0] % _DRAWS]._replace(past=pasts[k])
                starts, headings = (v.repeat(len(paths), 0) for v in (party.starts, party.headings))
                party = replace(party, starts=starts, headings=headings)
                walking.append(replace(party, beta=beta[units[k]], rng=rng, home=home))
            journeys = dict(zip(waiting, self._course.walk(walking), strict=True))
            for (k, paths), journey in journeys.items():
                if journey.failure:
                    failure = journey.failure
                    continue
                columns, rows = np.moveaxis(journey.trail[:, stretches[k].ticks[1:]], -1, 0)
                places[k][np.add(1, paths), 1:] = np.dstack(self.grid.position(rows, columns))
            failed = (key for key, journey in journeys.items() if journey.failure)
            if not (waiting := [(k, (path,)) for k, paths in failed for path in paths]):
                return places
            self.replaced += len(waiting)
        raise BayesIssaError(
            f"{_MOST_ROUNDS} draws in turn gave no proper movement kernel along a path. "
            f"The last said: {failure}"
        )

    def remarks(self) -> str:
        """Sentences on the ranges that held paths and the draws that were replaced, or nothing."""
        held = " Walkers were held by the animals' home ranges, so their spread is partly fitted."
        sentence = f" {self.replaced:,} paths met an improper kernel, and got another draw."
        return held * bool(self.held) + sentence * bool(self.replaced)

    def _homes(self, picks: Ints, seed: int, animal: str) -> list[Home]:
        holds = self._tethers.draws(animal, _DRAWS, seed)
        whose = [animal] * len(picks)
        return homes_in_field(self._posterior, "animal", self.grid, whose, picks, holds)

    def _used_steps(self, walkable: Bools, animal: str | None) -> pd.DataFrame:
        """In the map's CRS."""
        study, crs = self._study, finest_layer(self._land).grid.crs
        strata = study.require_strata(_PURPOSE)
        used = study.steps.reset_index(drop=True)
        for name in self._columns:
            if name not in strata.shared and name not in study.traits:
                raise BayesIssaError(
                    f"The layers differ by '{name}', which this fit does not hold. Use the fit "
                    "before it is saved, and the layers that its strata were made with."
                )
            used[name] = data_column(study, strata, name)
        used["unit"] = np.array(self._units)[study.hierarchy.on(strata)[1]]
        used["t2_"] = strata.shared.get("t2_", used["t1_"] + study.design.interval)
        for x, y in _PLACES[:2], _PLACES[2:]:
            used[x], used[y] = transform_points(used[x], used[y], study.crs or crs, crs)
        used["sl_"] = strata.used_steps["sl_"]
        used["gap"] = np.where(strata.intervals > 1, strata.intervals.round(6), np.nan)
        known = used[[*_PLACES, "t1_", "t2_"]].notna().all(axis=1)
        used = used[walkable & known & (used["id"] == animal if animal else True)]
        if used.empty:
            raise BayesIssaError(
                f"{f"'{animal}'" if animal else 'The fit'} has no estimate, or no step with its "
                "times and places, so there is no track to walk again. See fit.diagnose()."
            )
        return used.sort_values(["id", "t1_"], kind="stable").reset_index(drop=True)

    def _fixes(self, used: pd.DataFrame) -> pd.DataFrame:
        told = used[["unit", *self._columns]]
        starts, ends = (
            told.assign(x_=used[f"x{n}_"], y_=used[f"y{n}_"], t_=used[f"t{n}_"], is_end=n == 2)
            for n in (1, 2)
        )
        start, end = (self.metres(part["x_"], part["y_"]) for part in (starts, ends))
        ends["heading"], ends["gap"] = np.angle(end - start), used["gap"]
        goes_on = (used["unit"] == used["unit"].shift(-1)).to_numpy()
        following = told.iloc[np.arange(len(told)) + goes_on].set_axis(told.index)
        ends[list(told)] = following
        is_repeat = np.roll(goes_on, 1) & (used["t1_"] == used["t2_"].shift())
        fixes = pd.concat([starts[~is_repeat], ends]).sort_index(kind="stable")
        fixes = fixes.reset_index(drop=True)
        gaps = (fixes["t_"].diff() / self._study.design.interval).round().clip(lower=1)
        fixes["gap"] = fixes["gap"].fillna(gaps).where(fixes["unit"] == fixes["unit"].shift())
        # Only at a step's end is the heading known.
        return fixes.assign(can_start=fixes["is_end"] & self._course.is_open(fixes))

    def _party(self, stretch: Stretch) -> Party:
        fixes, ticks, study = stretch.fixes, stretch.ticks, self._study
        first, every = fixes.iloc[0], np.arange(ticks[-1] + 1)
        seconds = np.interp(every, ticks, (fixes["t_"] - first["t_"]).dt.total_seconds())
        times = first["t_"] + pd.to_timedelta(seconds.round(3), unit="s")
        # Through a gap, a column has the value of the step that follows it.
        before = fixes.iloc[np.searchsorted(ticks, every[:-1], side="right") - 1]
        values: Mapping[str, Any] = {name: as_value(before[name]) for name in self._columns}
        keys = ground_keys(study.design, self._land)
        if changing := [name for name in keys if before[name].nunique() > 1]:
            raise BayesIssaError(
                f"The layers differ by {quoted(changing)}, which changes along the track of "
                f"'{first['id']}'. A walker cannot follow that: use Layer.dated."
            )
        assert study.tentative is not None
        assert study.design.kernel is not None
        kernel = study.tentative.by_animal[first["id"]].fill(study.design.kernel)
        start, heading = np.array([[first["x_"], first["y_"]]]), float(first["heading"])
        rng = stream(0)  # `walk` gives each path its own, and its coefficients
        return self._course.party(
            self._beta[0, 0],
            start,
            len(every) - 1,
            times,
            heading,
            rng,
            kernel=kernel,
            traits=values,
        )
