"""A map's options, declared here alone for `Fit.ud`, `Process.ud` and the model file."""

# ruff: noqa: RUF009  `option` gives a field, and no shared default

import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.errors import (
    BayesIssaError,
    require_choice,
    require_count,
    require_number,
    require_probability,
)
from bayes_issa.geo.grid import Bounds
from bayes_issa.space_use.maps.signature import check_options, option
from bayes_issa.space_use.scene.sites import EXTRAPOLATIONS

Time = str | datetime.date | np.datetime64
_FileDate = str | datetime.datetime | datetime.date

MASTER_EQUATION, SIMULATOR = ENGINES = ("master-equation", "simulator")


@dataclass(frozen=True, eq=False, kw_only=True)
class WalkOptions:
    """The options of any map, checked as far as they can be alone. `Process.ud` takes these."""

    resolution: float | None = option(
        None, "The side of a cell, in metres.", partial(require_number, positive=True)
    )
    bounds: Bounds | None = option(
        None, "West, south, east and north, in the CRS of the finest layer.", file_type=list[float]
    )
    points: int | None = option(
        None,
        "The most places at which the layers are read, though a map's cell has at least 16. By "
        "default, all cells of the finest layer up to 16 million, and beyond that a sample.",
        partial(require_count, least=10_000),
    )
    at: Time | Mapping[str, Any] | None = option(
        None,
        'A time at which the clock stands still, or values to hold, such as ``{"night": 1}`` or '
        '``{"sex": "f"}``. The default is the daily average. A bare date is a `day`.',
        file_type=_FileDate | dict[str, float | bool | str],
        file_text="A time at which the clock stands still, or values to hold, as in "
        "`{ night = 1 }`.",
    )
    day: Time | None = option(
        None,
        "The date of the daily cycle, and of layers that change. By default, the tracked day of "
        "median length, or without tracks the March equinox.",
        file_type=_FileDate,
    )
    steps: int | None = option(
        None,
        "Map where the animal is after this many steps from `start`, and not the long run.",
        require_count,
    )
    start: Any = option(
        None,
        "x and y in the finest layer's CRS, a list of such pairs, points or polygons (a file or a "
        "GeoDataFrame), or weights (a raster, a DataArray or an earlier map).",
        file_type=str | list[float] | list[list[float]],
        file_text="`[x, y]`, a list of such pairs, a layer or a file.",
    )
    time: Time | None = option(
        None, "The time at the start. By default, local noon.", file_type=_FileDate
    )
    heading: float | None = option(
        None,
        "The direction of the step before the start, in radians from east. By default, any.",
        require_number,
    )
    cumulative: bool = option(
        False,
        "Map the use over all the steps, and not the position after the last.",
        partial(require_choice, choices=(False, True)),
    )
    barriers: Any = option(
        None,
        "What no step crosses: lines, polygons, a raster that is not 0 there, or a list of these. "
        "A `Barrier` gives one a permeability or gaps.",
        file_type=list[str],
        file_text="What no step crosses: layers or files, or tables as in `[ud.barriers]`.",
    )
    study_area: Any = option(
        None,
        "Polygons or a raster to cut the map to. The walk is unchanged, and use is scaled to 1.",
        file_type=list[str],
        file_text="Layers or files that mark the ground to cut the map to.",
    )
    engine: str | None = option(
        None,
        '``"master-equation"`` or ``"simulator"``. By default, the first if the terms allow.',
        partial(require_choice, choices=ENGINES),
    )
    walker_steps: int | None = option(
        None,
        "The steps that the simulator takes for each animal of a draw. More give less noise.",
        partial(require_count, least=1000),
    )
    herd: int | None = option(
        None,
        "With ``dist_neighbour_``, the animals on the map. By default, as many as were tracked.",
        partial(require_count, least=2),
    )
    seed: int | None = option(
        None, "Makes the walkers, and any new animals, repeatable.", in_file=False
    )

    def __post_init__(self) -> None:
        check_options(self)
        if getattr(self, "like", None) is None:  # or else the first map completes them
            self.check_kind()
        if re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", str(self.at)):
            # A bare date is a season, and not a midnight that lasts for ever.
            vars(self).update(day=self.at, at=None)

    @property
    def kind(self) -> str:
        """``"steady"``, ``"position"`` or ``"cumulative"``."""
        return "steady" if self.steps is None else "cumulative" if self.cumulative else "position"

    def check_kind(self) -> None:
        """Refuse options that belong to different kinds of map."""
        given = [name for name in ("start", "time", "heading") if getattr(self, name) is not None]
        given += ["cumulative"] * self.cumulative
        if self.steps is None and given:
            other = ", or use day= to choose the date" if given[0] == "time" else ""
            raise BayesIssaError(
                f"{given[0]}= is for a walk of a given length, and the steady state has no start "
                f"or end. Add steps=, such as steps=12{other}."
            )
        if self.steps is not None and self.start is None:
            raise BayesIssaError(
                f"steps={self.steps} needs a place to set out from. Add start=: x and y, several "
                "points, polygons or a map."
            )
        times = [name for name in ("day", "time") if getattr(self, name) is not None]
        times += ["at"] * (not isinstance(self.at, Mapping | None))
        if len(times) > 1:
            raise BayesIssaError(
                f"{times[0]}= and {times[1]}= both give a date. Keep one: day= for a daily cycle, "
                "time= for the start of a walk, or at= to stop the clock."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class MapOptions(WalkOptions):
    """With those that a posterior adds. `Fit.ud` takes these."""

    level: str = option(
        "new",
        '``"new"``: an untracked animal of the population. ``"population"``: the average of many. '
        """``"typical"``: one with the population's coefficients. """
        """``"tracked"``: the average of the tracked ones. Or an animal's id. """
        'Add groups that slopes vary by, as in ``"new, herd=north, year=2004"``.',
        file_type=str | int,
    )
    home_range: bool = option(
        True,
        "Whether animals are held in home ranges, if their steps show any. Otherwise the map is of "
        "habitat alone.",
        partial(require_choice, choices=(False, True)),
    )
    state: int | None = option(
        None,
        "In a model with states, map only the ends of the steps in this one, from 1. By default, "
        "all of them.",
        require_count,
    )
    draws: int | None = option(
        None, "How many posterior draws to map.", partial(require_count, least=2)
    )
    prob: float = option(
        0.95, "The probability of the band from ``lower`` to ``upper``.", require_probability
    )
    extrapolate: str = option(
        "clamp",
        'For covariates beyond their range in the strata: ``"clamp"`` holds them to it, '
        '``"extend"`` follows the slope, and ``"mask"`` closes those cells.',
        partial(require_choice, choices=EXTRAPOLATIONS),
    )
    like: xr.Dataset | str | os.PathLike[str] | None = option(
        None,
        "An earlier map of this fit, or its NetCDF file, whose draws, animals, cells and options "
        "are reused, for `ud_change`. Only `barriers`, `state`, the start and the time can be "
        "changed. An option at its default value counts as not given.",
        in_file=False,
    )
    executor: Any = option(
        None,
        "A `concurrent.futures` executor or a Dask client. By default, the local cores.",
        in_file=False,
    )
    progress: bool = option(True, "Whether to show a progress bar.", in_file=False)
