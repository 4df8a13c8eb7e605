"""The names that a formula can use, and what each depends on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.expressions.values import Classes as Classes
from bayes_issa.expressions.values import Value as Value
from bayes_issa.expressions.values import Values as Values
from bayes_issa.geo.clock import CLOCK_NAMES
from bayes_issa.movement.length_law import length_value as length_value

type Tag = Literal["end", "start", "length", "turn", "path", "time", "animal", "previous"]
type Source = Literal["layer", "step", "clock", "column", "sweep", "bias", "neighbour"]

# What depends on these alone is the same for every step of a stratum.
STRATUM_TAGS: frozenset[Tag] = frozenset({"start", "time", "animal", "previous"})

STEP_TAGS: dict[str, Tag] = {
    "sl_": "length",
    "log_sl_": "length",
    "sl_sq_": "length",
    "log_sl_sq_": "length",
    "ta_": "turn",
    "cos_ta_": "turn",
}
PREVIOUS_NAMES = ("sl_prev_", "log_sl_prev_")


@dataclass(frozen=True)
class Variable:
    """A named input of a formula.

    Attributes
    ----------
    source
        Where values come from: a layer, the step's geometry, the clock, a column of the data, a
        layer swept by the step, a bearing or place that biases it, or the other animals.
    layer
        The layer's name, for a layer or a sweep.
    levels
        The classes that the strata held, reference first. None for a number.
    limits
        The range in the strata, without stray controls. None for classes, or without strata.
    codes
        For a class layer, each raster code with the class that it was given.
    recipe
        How a derived layer was made. None for a stored raster, and without strata.
    places, crs
        For a bias, (id, x, y) of each animal's centre, or ("", x, y) of a point, and their CRS.
    unit
        That of its layer's cells, if it is known.
    learnt
        Whether each stratum has the centre as known by then, where maps have that of `places`.
    """

    name: str
    source: Source
    tag: Tag
    layer: str | None = None
    levels: tuple[str, ...] | None = None
    limits: tuple[float, float] | None = None
    codes: tuple[tuple[int, str], ...] | None = None
    recipe: str | None = None
    places: tuple[tuple[str, float, float], ...] | None = None
    crs: str | None = None
    unit: str | None = None
    learnt: bool = False


def builtin_variable(name: str) -> Variable | None:
    """The step attribute or time variable of this name, if there is one."""
    if name in STEP_TAGS:
        return Variable(name, "step", STEP_TAGS[name])
    if name in PREVIOUS_NAMES:
        return Variable(name, "step", "previous")
    return Variable(name, "clock", "time") if name in CLOCK_NAMES else None


def layer_variable(name: str) -> Variable:
    """Read a name as a layer at the step's end, or at its start if it ends in ``_start``."""
    if name.endswith("_start"):
        return Variable(name, "layer", "start", name.removesuffix("_start"))
    return Variable(name, "layer", "end", name.removesuffix("_end"))


def layer_values(layer: Layer, cells: Floats) -> Floats | Classes:
    """Label what a layer's `read` or `sample` gave."""
    return cells if layer.levels is None else Classes(cells, layer.levels)


def turn_value(name: str, turns: Floats) -> Floats:
    """The turn variable `name`, from turns in radians."""
    return np.cos(turns) if name == "cos_ta_" else turns
