"""Posterior predictive paths: each is walked with its own posterior draw."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, require_choice, require_count
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.posterior.field.weights import homes_in_field
from bayes_issa.fit.posterior.levels import OF_POPULATION, Whom, animals_of, require_level, word_of
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.ranges.learning import ranges_of_walks
from bayes_issa.fit.posterior.ranges.memory import past_of
from bayes_issa.fit.posterior.states.views import walking
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import require_kernel
from bayes_issa.fit.posterior.withholding import require_for_paths
from bayes_issa.geo.grid import Bounds
from bayes_issa.geo.projection import to_lonlat, transform_points
from bayes_issa.space_use.products.zones import load_geopandas
from bayes_issa.space_use.ranges.tethers import Tethers
from bayes_issa.space_use.scene.schedule import require_time
from bayes_issa.space_use.scene.sites import EXTRAPOLATIONS, layer_findings
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.journey import Journey, Party
from bayes_issa.space_use.walkers.paths import Course, require_room_for_paths, require_starts

_MOST_ROUNDS = 50
_RANGE_DRAWS = 100

IMPROPER_PATHS = FindingKind(
    "improper-paths",
    "caution",
    "paths",
    "{count} of {total} draws were replaced by others, because their movement kernel is improper "
    "somewhere along the path.",
    "If they are many, simplify the interactions with sl_ and log_sl_.",
)
BORROWED_START = FindingKind(
    "borrowed-start",
    "caution",
    "paths",
    "No step of {animals} starts on this map's data, so their paths begin where other animals did.",
    "Give start= to choose.",
)


@dataclass(frozen=True)
class _Outset:
    """The tracked animal that a path is like, what it takes from it, and where it begins."""

    like: str
    traits: dict[str, Any]
    xy: Floats
    time: object


def simulate_level(
    posterior: Posterior,
    land: Landscape,
    *,
    steps: int,
    paths: int | None,
    level: str,
    start: object,
    time: object,
    heading: float | None,
    at: Mapping[str, Any] | None,
    extrapolate: str,
    bounds: Bounds | None,
    barriers: Any,
    home_range: bool,
    seed: int | None,
    geometry: bool,
) -> pd.DataFrame:
    """Simulate the paths of one level. See `Fit.simulate`."""
    study, held = posterior.study, at if isinstance(at, Mapping) else {}
    kernel, land = require_kernel(study, "paths"), require_landscape(land)
    require_for_paths(study, land, held, start, time)
    level, seed = require_level(level, study, "paths"), resolve_seed(seed)
    whom, animals = Whom.of(level, study), animals_of(level, study)
    if whom.word == "population":  # whose members are new animals
        level = str(whom := whom._replace(word="new"))
    is_new = whom.word in OF_POPULATION
    for name in [whom.word] if is_new else animals:
        posterior.require_estimate(name, held)
    steps = require_count("steps", steps)
    if paths is None:
        starts = np.array(start, dtype=object)
        paths = len(starts) if starts.ndim == 2 else len(animals)
    paths = require_count("paths", paths)
    require_room_for_paths(steps, paths, bytes_a_path=30_000)
    require_choice("extrapolate", extrapolate, EXTRAPOLATIONS)
    require_choice("geometry", geometry, (True, False))
    require_choice("home_range", home_range, (True, False))
    geopandas = load_geopandas("leave out geometry=True") if geometry else None
    options: dict[str, Any] = {"bounds": bounds, "barriers": barriers, "track_crs": study.crs}
    course = Course(study.design, land, at, extrapolate=extrapolate, **options)
    for message in layer_findings(study.design, land):
        warn(message)
    outsets = _outsets(study, course, level, paths, start, time, stream(seed, "outsets"))
    # An untracked animal that is released somewhere has no range yet.
    is_settled = start is None or not is_new
    is_held = home_range and is_settled
    learnt = ranges_of_walks(posterior, land, own=not is_new) if is_held else None
    tethers = Tethers(learnt, course.grid)
    counts = Counter(outset.like for outset in outsets)
    ranges = {a: cycle(tethers.draws(a, min(n, _RANGE_DRAWS), seed)) for a, n in counts.items()}
    likes, picks = [outset.like for outset in outsets], _picks(posterior, paths, seed, 0)
    holds = [next(ranges[like]) for like in likes]
    homes = homes_in_field(posterior, level, course.grid, likes, picks, holds)
    if is_settled and study.design.needing("past"):
        times = {outset.like: outset.time for outset in outsets}
        pasts = {a: past_of(study, a, time).positions(course.grid) for a, time in times.items()}
        homes = [home._replace(past=pasts[o.like]) for home, o in zip(homes, outsets, strict=True)]

    def party(k: int, beta: Floats, attempt: int) -> Party:
        outset, rng = outsets[k], stream(seed, "path", k, attempt)
        own: dict[str, Any] = {"kernel": kernel, "traits": outset.traits}
        if not is_new and study.tentative:
            own["kernel"] = study.tentative.by_animal[outset.like].fill(kernel)
        free = course.party(beta, outset.xy[None], steps, outset.time, heading, rng, **own)
        return replace(free, home=homes[k])

    whose = [level if is_new else str(whom._replace(word=outset.like)) for outset in outsets]
    fresh = partial(_fresh_draws, walking(posterior), np.array(whose), seed)
    journeys, draws, improper = _walk_until_proper(course, party, fresh)
    table = course.table(journeys, seed)
    beyond = sum(int(journey.counts[layout.BEYOND]) for journey in journeys)
    attrs = {
        "level": level,
        "home_ranges": sorted(filter(tethers.holds, counts)),
        "improper_draws": improper,
        "extrapolated_share": beyond / (paths * steps),
    }
    attrs |= table.attrs
    table["lon"], table["lat"] = to_lonlat(table["x_"], table["y_"], course.grid.crs)
    given = pd.DataFrame([outset.traits | course.held for outset in outsets])
    notes = {"draw": draws, "like": [outset.like for outset in outsets]}
    derived = {v.name for v in study.design.variables if v.is_derived and v.name in study.traits}
    for name, values in (*notes.items(), *given.items()):
        if name not in table and name not in derived:
            table[name] = np.repeat(np.asarray(values), steps + 1)
    if geopandas:
        points = geopandas.points_from_xy(table["x_"], table["y_"])
        table = geopandas.GeoDataFrame(table, geometry=points, crs=course.grid.crs)
    table.attrs = attrs
    return table


def _picks(posterior: Posterior, paths: int, seed: int, attempt: int) -> Ints:
    return np.resize(stream(seed, "draws of paths", attempt).permutation(posterior.size), paths)


def _fresh_draws(
    posterior: Posterior, levels: np.ndarray, seed: int, attempt: int
) -> tuple[Ints, Floats]:
    """A posterior draw for each path, all different if there are enough, and its coefficients."""
    picks = _picks(posterior, len(levels), seed, attempt)
    betas = np.empty((len(levels), len(posterior.design.columns)))
    for level in np.unique(levels).tolist():
        own = posterior.coefficients(level, picks[levels == level], seed * _MOST_ROUNDS + attempt)
        betas[levels == level] = own.betas[:, 0]
    return picks, betas


def _walk_until_proper(
    course: Course,
    party: Callable[[int, Floats, int], Party],
    fresh: Callable[[int], tuple[Ints, Floats]],
) -> tuple[list[Journey], Ints, int]:
    """The journeys, their draws, and how many draws were replaced for an improper kernel."""
    draws, betas = fresh(0)
    journeys: dict[int, Journey] = {}
    waiting, improper = list(range(len(draws))), 0
    for attempt in range(_MOST_ROUNDS):
        if attempt:
            draws[waiting], betas[waiting] = (part[waiting] for part in fresh(attempt))
        # The paths of a herd depend on each other, so all are walked again.
        walking = list(range(len(draws))) if course.neighbours else waiting
        parties = [party(k, betas[k], attempt) for k in walking]
        journeys |= zip(walking, course.walk(parties), strict=True)
        if not (waiting := [k for k in walking if journeys[k].failure]):
            break
        improper += len(waiting)
    else:
        raise BayesIssaError(
            f"{_MOST_ROUNDS} draws in turn gave no proper movement kernel along a path. "
            f"The last said: {journeys[waiting[0]].failure}"
        )
    if improper:
        warn(IMPROPER_PATHS(count=improper, total=len(draws) + improper))
    return list(journeys.values()), draws, improper


def _outsets(
    study: Study,
    course: Course,
    level: str,
    paths: int,
    start: object,
    time: object,
    rng: np.random.Generator,
) -> list[_Outset]:
    """Deal the tracked animals out to the paths, evenly and in random order."""
    animals = study.animals
    named = str(course.held.get("id")) if word_of(level, study) in OF_POPULATION else None
    own = [named] if named in animals else animals_of(level, study)
    likes = np.resize(rng.permutation(own), paths).tolist()
    traits = {
        animal: {"id": animal} | {name: values[k] for name, values in study.traits.items()}
        for k, animal in enumerate(animals)
    }
    fixes = _tracked_fixes(study, course, traits)
    time = None if time is None else require_time("time", time)
    is_timed = study.design.interval is not None and fixes["t_"].notna().any()
    if time is None and course.neighbours and is_timed:
        time = _busiest_time(fixes)
    if time is not None:
        # Each animal is where it was nearest to that time.
        order = np.argsort((fixes["t_"] - time).abs().to_numpy(), kind="stable")
        fixes = fixes.iloc[order].assign(t_=time)
    if start is None:
        fixes = fixes[course.is_open(fixes.assign(**course.held).reset_index(drop=True))]
        if fixes.empty:
            raise BayesIssaError(
                "No tracked step is known to start on this map's data, so the paths have no "
                "default start. Give start=(x, y), in the CRS of the finest layer."
            )
    firsts = fixes.drop_duplicates("like").set_index("like")
    if homeless := [like for like in likes if like not in firsts.index]:
        warn(BORROWED_START(animals=quoted(homeless)))
    rows = [
        firsts.loc[a] if a in firsts.index else fixes.iloc[rng.integers(len(fixes))] for a in likes
    ]
    points = [[row["x_"], row["y_"]] for row in rows] if start is None else start
    return [
        _Outset(like, traits[like], xy, row["t_"] if is_timed and pd.notna(row["t_"]) else time)
        for like, xy, row in zip(likes, require_starts(points, paths), rows, strict=True)
    ]


def _tracked_fixes(study: Study, course: Course, traits: Mapping[str, Mapping]) -> pd.DataFrame:
    """The starts of the used steps in the map's CRS, earliest first, with their animals' traits."""
    steps = study.steps.reindex(columns=["id", "x1_", "y1_", "t1_"]).reset_index(drop=True)
    x, y = steps["x1_"].to_numpy(float), steps["y1_"].to_numpy(float)
    x, y = transform_points(x, y, study.crs or course.grid.crs, course.grid.crs)
    likes = steps["id"].astype("str")
    fixes = pd.DataFrame(traits.values(), index=list(traits)).loc[likes].reset_index(drop=True)
    fixes = fixes.assign(like=likes, x_=x, y_=y, t_=pd.to_datetime(steps["t1_"], utc=True))
    return fixes.sort_values("t_", kind="stable")


def _busiest_time(fixes: pd.DataFrame) -> pd.Timestamp:
    """The first time at which the most animals were being tracked."""
    spans = fixes.groupby("like")["t_"].agg(["min", "max"]).dropna().sort_values("min")
    present = [((spans["min"] <= first) & (first <= spans["max"])).sum() for first in spans["min"]]
    return spans["min"].iloc[int(np.argmax(present))]
