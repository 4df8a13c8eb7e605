"""What a covariate writes for walkers, whose interpreter runs it and bounds it."""

from collections.abc import Callable, Collection
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sweeps.lines import Lines
from bayes_issa.expressions.tree import Expression
from bayes_issa.geo.grid import Grid

# What a limit does to a value beyond it.
CLAMP, EXTEND, MASK = range(3)


class Op(IntEnum):
    """An instruction is (op, target register, a, b, c). These read the walk or the map."""

    START = auto()  # table column a
    PREVIOUS = auto()
    SOLAR_HOUR = auto()  # field a is (lon, lat), and register b the solar hour at Greenwich
    SUN_ELEVATION = auto()  # the same, and register c is the declination
    START_DISTANCE = auto()  # to the position in registers a and b
    START_NEIGHBOUR = auto()
    START_FIELD = auto()  # field a, component b
    END = auto()
    LENGTH = auto()
    COS_TURN = auto()
    TURN = auto()
    DIRECTION = auto()  # from the unit vector in field a
    DISTANCE = auto()
    NEIGHBOUR = auto()
    FIELD = auto()
    COS_FIELD = auto()  # between the step and the unit vector in field a
    COS_TOWARDS = auto()
    SWEEP = auto()  # number a
    VISITS = auto()  # the sum of the marks of memory a, within the metres of register b
    LAST_VISIT = auto()  # the greatest of them
    # The rest are arithmetic on registers.
    LIMIT = auto()  # a is held to registers b and b + 1, as c says
    CURVE = auto()  # rows b to c of `Program.curves`
    CYCLIC_CURVE = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    LESS = auto()
    EQUAL = auto()
    LOG = auto()
    EXP = auto()
    SQRT = auto()
    ABS = auto()
    COS = auto()
    LEAST = auto()
    WHERE = auto()  # a where b is not 0, and otherwise 0, even if a is undefined


class Lattice(NamedTuple):
    """Points spread over a map, at which a field is tabulated. `x` and `y` are in its CRS."""

    x: Floats
    y: Floats
    grid: Grid
    land: Landscape
    track_crs: pyproj.CRS
    to_metres: Floats  # from columns and rows

    def in_metres(self, across: Floats, up: Floats) -> Floats:
        """Changes of x and y, as metres east and north."""
        transform = self.grid.transform
        return np.dstack([across / transform.a, up / transform.e]) @ self.to_metres.T


# A smooth function of position, with two components on a last axis.
type Field = Callable[[Lattice], Floats]


class Swept(NamedTuple):
    """A layer that steps pass over. `field` gives positions on its grid."""

    name: str
    function: str
    size: float
    layer: str
    field: int
    cells: Callable[[Layer, slice, slice], Floats]
    lines: Callable[[Layer], Lines | None]


class Instructions:
    """Collects instructions, and the inputs that they need.

    `extrapolate` says what the fitted limits do to a value beyond them.
    """

    def __init__(self, extrapolate: int) -> None:
        self.extrapolate = extrapolate
        self.registers: list[float] = []
        self.before: list[tuple[int, ...]] = []
        self.after: list[tuple[int, ...]] = []
        self.givens: dict[Expression, int] = {}
        self.columns: list[Expression] = []
        self.fields: dict[str, Field] = {}
        self.sweeps: list[Swept] = []
        # Each gives the marks of a walker's fixes by their age, for the duration of a step.
        self.memories: list[Callable[[pd.Timedelta | None], Floats]] = []
        self._late: set[int] = set()

    def constant(self, value: float = 0.0) -> int:
        """A new register."""
        self.registers.append(value)
        return len(self.registers) - 1

    def given(self, expression: Expression) -> int:
        """The register of a value that walkers are told at each step."""
        if expression not in self.givens:
            self.givens[expression] = self.constant()
        return self.givens[expression]

    def column(self, expression: Expression) -> int:
        """The column of the sites' table that holds an expression of layers."""
        if expression not in self.columns:
            self.columns.append(expression)
        return self.columns.index(expression)

    def field(self, key: str, field: Field) -> int:
        """The number of a field. Those with one key are the same."""
        self.fields.setdefault(key, field)
        return list(self.fields).index(key)

    def emit(self, op: Op, *operands: int, reads: Collection[int] = ()) -> int:
        """Add an instruction, which runs after the registers that it `reads`, and give its own."""
        target = self.constant()
        if Op.END <= op < Op.LIMIT or self._late.intersection(reads):
            self._late.add(target)
        stage = self.after if target in self._late else self.before
        stage.append((int(op), target, *operands, 0, 0, 0)[:5])
        return target

    def at_place(self, place: str, expression: Expression) -> int:
        """The register of an expression of layers at the step's ``"start"`` or ``"end"``."""
        return self.emit(Op.END if place == "end" else Op.START, self.column(expression))

    def limited(self, value: int, limits: tuple[float, float] | None, how: int) -> int:
        """A register's value, with `how` done to it beyond the limits."""
        if limits is None:
            return value
        least, _ = (self.constant(limit) for limit in limits)
        return self.emit(Op.LIMIT, value, least, how, reads=[value])
