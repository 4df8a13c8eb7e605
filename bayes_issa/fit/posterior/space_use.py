"""The map of a fit, at one level."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.executors import Executor
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.posterior.levels import SUBJECTS, level_draws, require_estimate, require_level
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import require_kernel
from bayes_issa.geo.grid import Bounds
from bayes_issa.geo.sun import sun_elevation
from bayes_issa.space_use.maps.ensemble import Subject, posterior_ud
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Tracked
from bayes_issa.space_use.maps.recipe import read_recipe
from bayes_issa.space_use.scene.grounds import ground_keys
from bayes_issa.space_use.scene.schedule import EQUINOX


def map_level(
    posterior: xr.Dataset,
    study: Study,
    land: Landscape,
    options: MapOptions,
    *,
    level: str,
    seed: int | None,
    like: object,
    executor: Executor,
    progress: bool,
) -> xr.Dataset:
    """Compute the map of one level. See `Fit.ud`."""
    land, recipe = require_landscape(land), None if like is None else read_recipe(like)
    if recipe:
        options, level, seed = recipe.changed(options, str(level), seed), recipe.level, recipe.seed
    seed = resolve_seed(seed)
    level = require_level(level, posterior["id"].to_numpy().tolist(), study.pooling)
    ud = posterior_ud(
        _subject(posterior, study, land, level, seed),
        land,
        options,
        seed=seed,
        like=recipe,
        executor=executor,
        progress=progress,
    )
    return ud.assign_attrs(level=level, seed=seed)


def describe_tracking(study: Study, level: str) -> Tracked:
    """Where and when the animals of a level were tracked."""
    steps, interval, duration = study.steps, study.design.interval, None
    steps = steps if level in SUBJECTS else steps[steps["id"] == level]
    if study.withheld and interval is not None:
        usual = EQUINOX + pd.Timedelta(seconds=study.settings["fix_phase_seconds"])
        duration = steps.groupby("id").size().median() * interval
        return Tracked(None, None, usual, duration, study.steps["id"].nunique())
    if "t1_" in steps and interval is not None and steps["t1_"].notna().any():
        times = steps.groupby("id")["t1_"]
        duration = (times.max() - times.min()).median() + interval
    bounds = _track_bounds(steps) if study.crs else None
    return Tracked(bounds, study.crs, _middling_day(steps), duration, study.steps["id"].nunique())


def _subject(
    posterior: xr.Dataset, study: Study, land: Landscape, level: str, seed: int
) -> Subject:
    kernel, design = require_kernel(study, "map"), study.design
    require_estimate(posterior, study, level)
    if level not in SUBJECTS and study.tentative:
        design = replace(design, kernel=study.tentative.by_animal[level].fill(kernel))
    if "id" in ground_keys(design, land):
        # Fresh animals borrow a tracked one's centre and rasters, as they do its traits.
        study = replace(study, traits={"id": posterior["id"].to_numpy().tolist(), **study.traits})
    total = posterior.sizes["chain"] * posterior.sizes["draw"]

    def coefficients(count: int, attempt: int) -> tuple[Floats, dict[str, np.ndarray]]:
        picks = np.arange(count) * total // count
        own_seed = int(stream(seed, "spare animals", attempt).integers(2**31)) if attempt else seed
        betas, like = level_draws(posterior, study, level, picks, own_seed)
        traits = study.traits if like is not None else {}
        return betas, {name: np.array(values)[like] for name, values in traits.items()}

    name = SUBJECTS.get(level, f"the animal '{level}'")
    if level in SUBJECTS and study.pooling != "partial" and not study.traits:
        name = "an animal with the fitted coefficients"
    tracked = describe_tracking(study, level)
    return Subject(design, coefficients, total, name, tracked)


def _track_bounds(steps: pd.DataFrame) -> Bounds | None:
    x, y = (steps.filter([f"{axis}1_", f"{axis}2_"]).to_numpy(float) for axis in "xy")
    if not (np.isfinite(x).any() and np.isfinite(y).any()):
        return None
    return float(np.nanmin(x)), float(np.nanmin(y)), float(np.nanmax(x)), float(np.nanmax(y))


def _middling_day(steps: pd.DataFrame) -> pd.Timestamp:
    """The time of the step whose day has the median length."""
    times = steps["t1_"].dropna() if "t1_" in steps else pd.Series()
    if times.empty:
        return EQUINOX
    declination = sun_elevation(0.0, 90.0, times)
    return times.iloc[np.argsort(declination, kind="stable")[len(times) // 2]]
