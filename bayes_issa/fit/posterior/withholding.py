"""A fit without the places and times of its fixes, which can be shared."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.whereabouts import WITHHELD, Whereabouts
from bayes_issa.model.design.design import design_from_data, design_to_data

_DAY = r"(?<![\d.])(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})"
_DATE = re.compile(rf"{_DAY}(?:[ T]\d\d:\d\d(?::[\d.]+)?)?|day_of_year[ =<>]+\d+")
_NAMED_DAY = re.compile(rf"{_DAY}(?!\d)|day_of_year\)\[")
# The exact ranges of these would give the first and last day, the latitude and the longitude.
_ROUNDED_TO = {"day_of_year": 30.5, "sun_elevation": 15, "hour": 2, "solar_hour": 2}


def withhold(idata: xr.DataTree, study: Study) -> tuple[xr.DataTree, Study]:
    """Keep the draws, the design, and whose each step was."""
    if study.withheld:
        return idata, study
    places = Whereabouts.of(study)
    if places.coordinates:
        raise BayesIssaError(
            f"strata=False leaves out where the animals were, but the formula has the coordinates "
            f"{quoted(places.coordinates)}, so the coefficients themselves would tell. Fit it "
            "without them (dist_centre_ gives a home range), or save with strata=True and guard "
            "the file as you do the tracks."
        )

    names = [label for own in idata["posterior"].indexes.values() for label in own]
    names += [level for variable in study.design.variables for level in variable.levels or ()]
    names += [value for own in study.traits.values() for value in own]
    if dated := [name for name in dict.fromkeys(names) if _NAMED_DAY.search(str(name))]:
        raise BayesIssaError(
            "strata=False leaves out when the animals were tracked, but the names "
            f"{quoted(dated, 3)} would tell. Number those classes or groups and fit again, or save "
            "with strata=True and guard the file as you do the tracks."
        )

    def screened(sentence: str) -> str:
        return _DATE.sub(WITHHELD, places.without_places(sentence))

    def relabelled(group: xr.Dataset) -> xr.Dataset:
        labels = {
            name: own.tolist() for name, own in group.indexes.items() if own.dtype.kind == "O"
        }
        return group.assign_coords(_with_texts(labels, places.without_points))

    design = replace(study.design, variables=tuple(map(_unplaced, study.design.variables)))
    kept = idata.drop_nodes("field", errors="ignore")  # its knots lie where the steps were
    return kept.map_over_datasets(relabelled), Study(
        design_from_data(_with_texts(design_to_data(design), places.without_points)),
        study.pooling,
        study.tentative,
        study.steps[["id"]],
        None,
        _with_texts(dict(study.traits), places.without_points),
        study.dropped.assign(reason=study.dropped["reason"].map(screened)),
        _with_texts({**study.settings, "fix_phase_seconds": _phase(study)}, places.without_points),
        tuple(Finding.from_data(_with_texts(f.to_data(), screened)) for f in study.findings),
        withheld=True,
        kept_units=_with_texts(study.units if design.grouping else {}, places.without_points),
    )


def require_for_paths(
    study: Study, land: Landscape, held: Collection[str], start: object, time: object
) -> None:
    """Ask for all that paths would take from places and times that were withheld."""
    if study.withheld:
        timed = _is_dated(land) or bool(set(study.design.needing("clock")) - set(held))
        wanted = {"start=(x, y)": start is None, "time='2020-06-21 03:00'": timed and time is None}
        _require_given(study, wanted)


def require_for_map(
    study: Study, land: Landscape, held: Collection[str], *, is_placed: bool, is_timed: bool
) -> None:
    """The same for a map, whose options may say where and when it is."""
    if study.withheld:
        clocks = set(study.design.needing("clock")) - {"hour", "solar_hour", *held}
        seasonal = "day_of_year" not in held and clocks
        wanted = {"bounds=(west, south, east, north)": not is_placed}
        wanted["day='2020-06-21'"] = bool(_is_dated(land) or seasonal) and not is_timed
        _require_given(study, wanted)


def _require_given(study: Study, wanted: dict[str, bool]) -> None:
    saved = "This fit was saved without places and times"
    field = study.design.field
    if lost := study.design.needing("place") + ([field.label] if field else []):
        raise BayesIssaError(
            f"{saved}, so {quoted(lost)} cannot be computed for maps or paths. Use a fit that "
            "was saved with strata=True."
        )
    if missing := [argument for argument, lacks in wanted.items() if lacks]:
        raise BayesIssaError(
            f"{saved}, which set the defaults. Give your own {' and '.join(missing)}."
        )


def _is_dated(land: Landscape) -> bool:
    return any("time" in layer.varies_with for layer in land.values())


def _unplaced(variable: Covariate) -> Covariate:
    limits = variable.limits
    if limits and (unit := _ROUNDED_TO.get(variable.name)):
        limits = math.floor(limits[0] / unit) * unit, math.ceil(limits[1] / unit) * unit
    return replace(variable, limits=limits, places=None, crs=None)


def _phase(study: Study) -> float:
    """How long after a round time fixes were usually due, which a map's daily cycle follows."""
    if study.design.interval is None or "t1_" not in study.steps:
        return 0.0
    times = study.steps["t1_"].dropna().dt.floor("min")
    usual = ((times - times.dt.normalize()) % study.design.interval).mode()
    return 0.0 if usual.empty else usual[0] / pd.Timedelta(seconds=1)


def _with_texts(data: Any, change: Callable[[str], str]) -> Any:
    """Plain data, with each key and text changed."""
    if isinstance(data, dict):
        return dict(_with_texts(list(data.items()), change))
    if isinstance(data, list | tuple):
        return [_with_texts(part, change) for part in data]
    return change(data) if isinstance(data, str) else data
