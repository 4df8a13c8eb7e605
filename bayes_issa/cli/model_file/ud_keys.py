"""The keys of a model file's [ud]."""

import datetime
from typing import Annotated

from pydantic import BeforeValidator, Field

from bayes_issa.cli.model_file.section import Section, listed

type Date = str | datetime.datetime | datetime.date
# Each is the name of a layer, or the path of a vector file or a raster.
type Places = Annotated[list[str], BeforeValidator(listed)]


class UdSection(Section):
    """For `Fit.ud`, and with `PRODUCT_KEYS` for what ``run`` makes of the map."""

    level: str | int | None = None
    """Whose map: `"new"`, `"population"`, `"typical"` or an id."""
    draws: int | None = None
    """How many posterior draws to map."""
    resolution: float | None = None
    """The side of a cell, in metres."""
    bounds: list[float] | None = None
    """West, south, east and north, in the coordinates of the finest layer."""
    extrapolate: str | None = None
    """For ground beyond the fitted data: `"clamp"`, `"extend"` or `"mask"`."""
    at: Date | dict[str, float | bool | str] | None = None
    """A time at which the clock stands still, or values to hold, as in `{ night = 1 }`."""
    day: Date | None = None
    """The date of the daily cycle, and of layers that change."""
    steps: int | None = None
    """Map the position after this many steps from `start`, and not the long run."""
    start: str | list[float] | list[list[float]] | None = None
    """`[x, y]`, a list of such pairs, a layer or a file."""
    time: Date | None = None
    """The time at the start."""
    heading: float | None = None
    """The direction of the step before the start, in radians from east."""
    cumulative: bool | None = None
    """Map the use over all of `steps`."""
    barriers: Places | None = None
    """Layers or files that mark ground on which steps cannot end."""
    study_area: Places | None = None
    """Layers or files that mark the ground to cut the map to."""
    engine: str | None = None
    """`"master-equation"` or `"simulator"`. By default the first, if the terms allow."""
    walker_steps: int | None = None
    """The steps that the simulator takes for each animal of a draw."""
    herd: int | None = None
    """With `dist_neighbour_`, the animals that walk together."""
    prob: float | None = None
    """The probability of the band."""
    isopleths: Annotated[list[float], BeforeValidator(listed)] = Field(default=[0.5, 0.95])
    """The shares of use that `run` outlines. `[]` for none."""
    zones: str | None = None
    """A layer or a file of zones, whose shares of use `run` tabulates."""
    zones_by: str | None = None
    """The attribute that names the zones."""
    keep_draws: bool = False
    """Whether `run` also writes every draw's map, as `ud.nc`."""


PRODUCT_KEYS = ("isopleths", "zones", "zones_by", "keep_draws")
