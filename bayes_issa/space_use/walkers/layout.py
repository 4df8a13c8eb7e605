"""The arrays that the compiled walkers read and write.

A position is a fractional (column, row) of the map's points. A walker's state is its position,
its heading as a unit vector (east, north), the length of its last step, and its behaviour: the
model's state in that step, or -1 before the first. With memory, the metres east and then north of
its earlier fixes follow.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints

BEHAVIOUR, STATE = 5, 6
# A feature has slopes on 1, u, l, l^2 and u^2, where u = log l, then on those times the cosine.
COSINE, BASIS = 5, 10
# A ring's columns: its edges in u or in the listed lengths, its envelope, the running mass, and the
# range of what the features without slopes on movement add.
FIRST, LAST, PEAK, SLOPE, KAPPA, MASS, LEAST, MOST = range(8)
# How a walk ends.
DONE, IMPROPER, NOT_FINITE, STUCK = range(4)
# What `Work.counts` counts. An overshoot is a density above its envelope, which must never occur.
TRIES, RINGS, APPROXIMATE, LOPSIDED, OVERSHOTS, BEYOND = range(6)


class Sweep(IntEnum):
    """The ways in which a step reads a layer."""

    ALONG = auto()
    CROSSINGS = auto()
    LINES = auto()
    ELLIPSE = auto()
    BRIDGE = auto()


class Sweeps(NamedTuple):
    """The layers that steps pass over, each on its own grid, joined into flat arrays."""

    layout: Ints  # [sweep, (kind, field of its cell positions, offset, height, width)]
    numbers: Floats  # [sweep, (cells a metre, ratio or sd, the metric or the lines' frame)]
    cells: np.ndarray
    levels: Ints  # as in `Ground`, for each sweep
    ranges: Floats  # [node, (least, most)]
    segments: Floats
    spans: Ints
    members: Ints


class Ground(NamedTuple):
    """The map, with all that does not depend on coefficients."""

    sites: Ints  # the site at each point, or -1
    table: Floats  # [site, column]. The first columns are the features of selection.
    start_sites: Ints  # the same two, unless a layer changes during the step
    start_table: Floats
    beyond: Bools
    levels: Ints  # [level, (first node, width, height, log2 of a tile's side)]
    ranges: Floats  # [node, column, (least, most)]
    to_cells: tuple[float, ...]  # from metres east and north
    to_metres: tuple[float, ...]
    cells_per_metre: float
    fields: Floats  # [field, row, column, 2]: smooth functions of position, on a coarse lattice
    sweeps: Sweeps
    are_shares: bool  # whether the swept cells are not negative, and sum to 1 at the most
    # If those are all 0 or 1: the sweep, from 1, that has each cell, or -1 on no data. Walkers wait
    # for memory most of all, and these bytes stay in the processor's cache.
    classes: np.ndarray
    walls: Sweeps  # the lines of barriers
    wall_weights: Floats  # [wall, (that of a crossing, whether it bounds an area)]


class Program(NamedTuple):
    """A design, as instructions over registers."""

    givens: Ints  # the register of each value that is given for a step
    before: Ints  # what is known before the step
    after: Ints  # what depends on the step
    curves: Floats  # [piece, (break, cubic from the highest power down)]
    terms: Ints  # [term, (slot of `Work.slots`, register that multiplies its coefficient)]
    switches: Ints  # the register of each term of the switches between behaviours
    features: Ints  # the register of each. The first is the constant 1.
    site_columns: Ints  # for each feature, its column among those of selection, or -1
    moving: int  # so many features, the first, have slopes on length or turn
    means: Ints  # the sweep of each further feature, if all are like means over one layer
    lengths: Floats  # equally likely lengths, if they are listed
    turns: Floats  # [turn, (cosine, sine)]
    shortest: float
    longest: float
    first: float  # the range of u that can end on the map
    last: float


class Home(NamedTuple):
    """A `RangeWeight` on the map. Without `logs`, nothing holds the walker."""

    logs: Floats
    placing: Floats
    fall: float
    cells_per_metre: float
    levels: Ints  # as in `Ground`
    greatest: Floats  # [node, (log weight, its slope in a cell)]
    past: Floats = np.zeros((0, 2))  # the positions of a `Past`


NO_HOME = Home(
    np.zeros((0, 0)), np.zeros((2, 3)), 0.0, 0.0, np.zeros((0, 4), np.int64), np.zeros((0, 2))
)


class Work(NamedTuple):
    """One coefficient vector, and the room that one thread needs to walk with it."""

    coefficients: Floats  # [behaviour, term]
    switching: Floats  # [from, to, term of the switches]
    chances: Floats  # [from, to], with one more row for the long run
    home: Home
    low: Floats  # each register's range. For one step, both are its value.
    high: Floats
    slots: Floats  # `selection`, then `slopes`
    selection: Floats
    slopes: Floats  # [feature, BASIS]
    totals: Floats
    usual: Floats  # [behaviour, (u, length)]
    anchors: Floats  # values of `selection` for which `greatest` holds each node's greatest
    anchor_count: Ints
    greatest: Floats
    rings: Floats
    here: Floats
    there: Floats
    picked: Floats
    others: Floats  # the positions of the herd
    member: Ints
    marks: Floats  # [memory, age in steps]
    past: Floats  # [(east, north), age in steps]
    remembered: Ints  # how many of those the walker has
    is_beyond: Bools  # whether a limit was passed before the step, and by it
    are_within: Bools  # whether the features are shares that pass no limit anywhere on the map
    random: np.ndarray
    counts: Ints
    metres: Floats  # the sum of all steps' lengths
    sweep: int  # the `sweep_address`, if the ground has sweeps or walls
