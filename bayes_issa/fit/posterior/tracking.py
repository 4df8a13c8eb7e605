"""Where, when and how the animals of a level were tracked."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_issa.fit.posterior.levels import animals_of, word_of
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import require_kernel
from bayes_issa.geo.grid import Bounds
from bayes_issa.geo.sun import sun_elevation
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.plan import Tracked
from bayes_issa.space_use.scene.schedule import EQUINOX


def describe_tracking(study: Study, level: str) -> Tracked:
    """Where and when the animals of a level were tracked."""
    steps, interval, duration = study.steps, study.design.interval, None
    steps = steps[steps["id"].isin(animals_of(level, study))]
    if study.withheld and interval is not None:
        usual = EQUINOX + pd.Timedelta(seconds=study.settings["fix_phase_seconds"])
        duration = steps.groupby("id").size().median() * interval
        return Tracked(None, None, usual, duration, study.steps["id"].nunique())
    if "t1_" in steps and interval is not None and steps["t1_"].notna().any():
        times = steps.groupby("id")["t1_"]
        duration = (times.max() - times.min()).median() + interval
    bounds = _track_bounds(steps) if study.crs else None
    return Tracked(bounds, study.crs, _middling_day(steps), duration, study.steps["id"].nunique())


def design_of(study: Study, level: str) -> Design:
    """Where a family is not modelled, an animal keeps its own tentative distribution."""
    kernel = require_kernel(study, "map")
    if not study.tentative or animals_of(level, study) != [word := word_of(level, study)]:
        return study.design
    return replace(study.design, kernel=study.tentative.by_animal[word].fill(kernel))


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
