"""A population whose coefficients are known, and studies of animals drawn from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.checks.parts.replicate_paths import (
    as_value,
    data_column,
    data_columns,
    walking_obstacle,
)
from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.kinds.sweep import share_name
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, finest_layer
from bayes_issa.data.strata.controls import make_strata
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.telemetry.reader import read_tracks
from bayes_issa.data.telemetry.steps import make_steps
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.ranges.memory import remembered_steps
from bayes_issa.fit.posterior.study import Study
from bayes_issa.geo.grid import Bounds
from bayes_issa.geo.projection import transform_points
from bayes_issa.model.design.columns import Column
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.durations import without_twins
from bayes_issa.model.design.formula import split_outside_brackets
from bayes_issa.model.hierarchy.link import (
    Link,
    user_coefficients,
    user_covariance,
)
from bayes_issa.model.hierarchy.new_animals import Population, two_stage_factor
from bayes_issa.model.hierarchy.priors import spreads_of_theta
from bayes_issa.space_use.maps.process import Process
from bayes_issa.space_use.scene.schedule import EQUINOX, require_interval, require_time
from bayes_issa.space_use.walkers.paths import Course, require_starts

_PILOT_ANIMALS, _PILOT_STEPS = 40, 100
_TRIAL_STARTS = 4000


@dataclass(frozen=True, eq=False)
class Protocol:
    """How simulated fixes become strata. It can be sent to a worker."""

    land: Landscape
    crs: pyproj.CRS
    interval: pd.Timedelta
    options: Mapping[str, Any]

    def strata(self, fixes: pd.DataFrame, seed: int) -> Strata:
        """By the same route as real ones."""
        tracks = read_tracks(fixes, id="id", time="t_", x="x_", y="y_", crs=self.crs)
        steps = make_steps(tracks, self.interval, keep_spikes=True, keep_stays=True)
        return make_strata(steps, self.land, seed=seed, **self.options)


@dataclass(frozen=True, eq=False)
class Outset:
    """Where and when an animal can begin, and the ``columns[step]`` of the one that did."""

    xy: Floats
    time: pd.Timestamp
    columns: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Truth:
    """Animals have ``theta = mu + factor @ normals``, on the scale of the study's design."""

    study: Study
    mu: Floats
    factor: Floats
    course: Course
    outsets: list[Outset]
    protocol: Protocol

    @classmethod
    def of_fit(
        cls, posterior: Posterior, land: Landscape, bounds: Bounds | None, controls: int | None
    ) -> Self:
        """At the posterior medians, with animals that begin like the tracked ones."""
        study, strata = posterior.study, posterior.study.require_strata("estimability")
        _require_population(study, land)
        if field := study.design.field:
            raise BayesIssaError(
                f"estimability cannot simulate new studies with the spatial field {field.label}. "
                "Give it a fit without that, whose intervals will be too narrow if one is needed."
            )
        draws = posterior.estimates if posterior.is_classical else posterior.draws
        point = draws.median(["chain", "draw"], skipna=False).expand_dims(["chain", "draw"])
        population = Population.of(study.hierarchy, point, np.zeros(1, int))
        mu, factor = population.mu[0], population.factor.reshape(population.mu.size, -1)
        if posterior.method == "two-stage":
            factor = two_stage_factor(point)
        # The studies that are simulated miss no fix.
        design, kept = without_twins(study.design)
        study, mu, factor = replace(study, design=design), mu[kept], factor[np.ix_(kept, kept)]
        if names := design.needing("duration"):
            raise _unable(
                f"their steps all last the interval, and the formula uses {quoted(names)}"
            )
        if not (np.isfinite(mu).all() and np.isfinite(factor).all()):
            raise BayesIssaError(
                "The fit lacks an estimate, or a proper step-length distribution, to simulate "
                "from: see fit.diagnose(). Use method='nuts'."
            )
        course = Course(study.design, land, None, bounds=bounds, track_crs=study.crs)
        crs, steps = course.grid.crs, study.steps.reset_index(drop=True)
        x, y = transform_points(steps["x1_"], steps["y1_"], study.crs or crs, crs)
        fixes = _columns_of(study, strata, land).assign(x_=x, y_=y, t_=steps["t1_"])
        fixes = fixes[course.is_open(fixes)].dropna(subset="t_").sort_values("t_", kind="stable")
        outsets = [
            Outset(own[["x_", "y_"]].to_numpy()[0], own["t_"].iloc[0], own.iloc[:, :-3])
            for _, own in fixes.groupby("id")
        ]
        if not outsets:
            raise BayesIssaError(
                "No tracked step starts on this map's data. Check land and bounds."
            )
        assert study.tentative is not None
        drawn = study.tentative.pooled
        is_uniform = not getattr(drawn.turns, "kappa", True)
        options = {
            "controls": controls or int(strata.sizes.max()) - 1,
            "step_length": drawn.lengths.name,
            "turning": "uniform" if is_uniform else getattr(drawn.turns, "name", "vonmises"),
            "drop_shorter": study.tentative.shortest or None,
        }
        protocol = Protocol(land, crs, require_interval(study.design, []), options)
        bare = replace(study, strata=None, steps=study.steps[:0])
        return cls(bare, mu, factor, course, outsets, protocol)

    @classmethod
    def of_process(
        cls,
        process: Process,
        land: Landscape,
        bounds: Bounds | None,
        controls: int | None,
        *,
        spread: Mapping[str, float],
        start: object,
        time: object,
        seed: int,
    ) -> Self:
        """The default model of the walk's terms, scaled on a pilot study."""
        given = process.design
        if clocks := given.needing("clock"):
            require_interval(given, clocks)
        if names := given.needing("herd"):
            raise _unable(f"{quoted(names)} ties each animal's steps to those of the others")
        given = replace(given, interval=given.interval or pd.Timedelta(hours=1))
        assert given.kernel is not None
        lengths, course = given.kernel.fixed_length, Course(given, land, None, bounds=bounds)
        assert lengths is not None
        options = {"controls": controls or 20, "step_length": lengths.name}
        protocol = Protocol(land, course.grid.crs, require_interval(given, []), options)
        first = EQUINOX if time is None else require_time("time", time)
        columns = pd.DataFrame({"id": ["guess"]})
        rng = stream(seed, "pilot")
        outsets = [Outset(xy, first, columns) for xy in _starts(course, start, first, rng)]
        betas = np.tile(process.beta, (_PILOT_ANIMALS, 1))
        pilot = _walk(course, given, outsets, betas, _PILOT_STEPS, rng)

        formula = " + ".join(map(_as_term, given.labels)) or "cos_ta_"
        design = Model(protocol.strata(pilot, seed), formula).inference.design
        design, beta = _matched(design, given, process.beta)
        mu = Link.of(design).inverse(np.linalg.solve(design.uncentre, beta))
        if np.isnan(mu).any():
            raise BayesIssaError(
                "The walk's step lengths have no positive shape and rate at mean covariates. "
                "Reduce the coefficients of the terms with sl_ and log_sl_."
            )
        nothing = pd.DataFrame()
        study = Study(design, "partial", None, nothing, course.grid.crs, {}, nothing)
        course = Course(design, land, None, bounds=bounds)
        return cls(study, mu, np.diag(spreads_of_theta(design, spread)), course, outsets, protocol)

    @property
    def shared(self) -> dict[str, Floats]:
        """The true coefficients at the levels ``population`` and ``sd``."""
        design = self.study.design
        variances = np.diag(user_covariance(design, self.mu, self.factor))
        return {"population": user_coefficients(design, self.mu), "sd": np.sqrt(variances)}

    def walk(
        self, animals: int, steps: int, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, Floats]:
        """The fixes of new animals, and their ``beta[animal, term]``. A lone one is typical."""
        betas = Population(self.study.hierarchy, self.mu, self.factor).study(animals, rng)
        return _walk(self.course, self.study.design, self.outsets, betas, steps, rng), betas


def _walk(
    course: Course,
    design: Design,
    outsets: list[Outset],
    betas: Floats,
    steps: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Animals 1, 2 and so on, with one step more than `steps`, since the first has no turn."""
    parties, tables = [], []
    steps += remembered_steps(design)  # which the fit leaves out
    for beta, pick in zip(betas, np.resize(rng.permutation(len(outsets)), len(betas)), strict=True):
        outset = outsets[pick]
        columns = outset.columns.iloc[np.arange(steps + 2) % len(outset.columns)]
        values = {str(name): as_value(column[:-1]) for name, column in columns.items()}
        where = outset.xy[None], steps + 1, outset.time, None
        parties.append(course.party(beta, *where, rng.spawn(1)[0], traits=values))
        tables.append(columns.drop(columns="id"))
    journeys = course.walk(parties)
    for journey in journeys:
        if journey.failure:
            raise BayesIssaError(
                "A simulated animal's step lengths had no positive shape and rate somewhere."
            ) from journey.failure
    return course.table(journeys, 0).join(pd.concat(tables, ignore_index=True))


def _unable(reason: str) -> BayesIssaError:
    return BayesIssaError(
        f"Studies cannot be simulated, because {reason}. Give estimability a simpler fit, or a "
        "Process with the coefficients that matter."
    )


def _require_population(study: Study, land: Landscape) -> None:
    study.require_our_model("estimability")
    if reason := walking_obstacle(study):
        raise _unable(reason)
    if not study.hierarchy.has_population:
        raise _unable("pooling='none' has no population to draw animals from")
    if study.design.grouping:
        raise _unable(
            f"the number and size of the groups of '{study.design.grouping.name}' is open"
        )
    for name, layer in land.items():
        for key in layer.varies_with:
            if key not in ("time", *study.traits):
                raise _unable(f"a new animal has no raster of '{name}', which differs by {key}")


def _columns_of(study: Study, strata: StepTable, land: Landscape) -> pd.DataFrame:
    """For each stratum, the columns that tracks need in order to be fitted with the design."""
    crs = study.crs or finest_layer(land).grid.crs
    columns: dict[str, Any] = {
        name: data_column(study, strata, name) for name in data_columns(study, land)
    }
    for variable in study.design.variables:
        own = pd.DataFrame([variable.track_columns(crs, id) for id in strata.animals])
        columns |= {str(name): values.to_numpy()[strata.animal] for name, values in own.items()}
    return pd.DataFrame(columns)


def _starts(course: Course, start: object, time: pd.Timestamp, rng: np.random.Generator) -> Floats:
    """Those given, or places all over the map's data."""
    if start is not None:
        return require_starts(start, len(start) if np.ndim(start) == 2 else 1)  # type: ignore[arg-type]
    x, y = course.grid.position(*(rng.random((_TRIAL_STARTS, 2)) * course.grid.shape).T)
    is_open = course.is_open(pd.DataFrame({"x_": x, "y_": y, "t_": time}))
    if not is_open.any():
        raise BayesIssaError(
            f"None of {_TRIAL_STARTS:,} random places has data on every layer at {time:%Y-%m-%d}. "
            "Give start=(x, y), or a time= that the layers cover."
        )
    return np.column_stack([x, y])[is_open]


def _as_term(label: str) -> str:
    """A coefficient's label as the term of a formula that has just that column."""
    parts = []
    for part in split_outside_brackets(label, ":"):
        name, level = (
            m.groups() if (m := re.fullmatch(r"(.+?)\[(.+)\]", part.strip())) else ("", "")
        )
        if name.endswith("_along"):
            part = share_name(name, level)
        elif name.startswith("factor("):
            part = f"I({name.removeprefix('factor')} == {level})"
        elif name:
            part = f"I({name} == {level!r})"
        parts.append(part)
    return ":".join(parts)


def _matched(design: Design, given: Design, beta: Floats) -> tuple[Design, Floats]:
    """The model's design with the walk's labels, and its true coefficients."""

    def key(column: Column) -> tuple[str, ...]:
        names = [factor.name or repr(factor.expression) for factor in column.factors]
        squares = {"log_sl_sq_": ["log_sl_"] * 2, "sl_sq_": ["sl_"] * 2}
        return tuple(sorted(part for name in names for part in squares.get(name, [name])))

    assert given.kernel is not None
    fixed, columns = given.kernel.fixed_coefficients, list(design.columns)
    true = np.array([fixed.get(str(column.name), 0.0) for column in columns])
    keys = list(map(key, columns))
    for column, value in zip(given.columns, beta, strict=True):
        if key(column) not in keys:
            raise _unable(f"no model has a term '{column.label}' beside the others")
        index = keys.index(key(column))
        true[index] += value
        if not columns[index].name:
            columns[index] = replace(columns[index], label=column.label)
    return replace(design, columns=tuple(columns)), true
