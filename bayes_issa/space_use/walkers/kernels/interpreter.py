"""Run a program's instructions: for one step, or as ranges over all steps that end in a ring."""

import math

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.instructions import EXTEND, MASK, Op
from bayes_issa.data.habitat.sweeps.around import BRIDGE_REACH
from bayes_issa.space_use.walkers.kernels.bounds import node_around
from bayes_issa.space_use.walkers.kernels.intervals import Range, curve_range, interval, number
from bayes_issa.space_use.walkers.kernels.jit import inlined, inner_kernel
from bayes_issa.space_use.walkers.kernels.recall import recall
from bayes_issa.space_use.walkers.kernels.sweeps import swept
from bayes_issa.space_use.walkers.layout import Ground, Program, Sweep, Sweeps, Work

# Room for the bending of one CRS in another, when a reach is carried from one to the other.
_STRETCH = 1.25


@inner_kernel
def evaluate_moment(ground: Ground, program: Program, work: Work, site: int) -> None:
    """Compute all that is known before a step from `work.here`."""
    tape, low, column, row = program.before, work.low, work.here[0], work.here[1]
    work.is_beyond[0] = False
    for k in range(len(tape)):
        op, a, b = tape[k, 0], tape[k, 2], tape[k, 3]
        if op >= Op.LIMIT:
            value = _arithmetic(program, work, tape, k, 0)
        elif op == Op.START:
            value = ground.start_table[site, a]
        elif op == Op.PREVIOUS:
            value = work.here[4]
        elif op == Op.START_DISTANCE:
            value = _metres(ground, low[a] - column, low[b] - row)
        elif op == Op.START_NEIGHBOUR:
            value = _nearest(ground, work, column, row)
        elif op == Op.START_FIELD:
            value = field_at(ground, a, column, row)[b]
        else:
            lon, lat = field_at(ground, a, column, row)
            value = (low[b] + lon / 15) % 24
            if op == Op.SUN_ELEVATION:
                lat, tilt = math.radians(lat), math.radians(low[tape[k, 4]])
                swing = math.cos(lat) * math.cos(tilt) * math.cos(value * np.pi / 12)
                height = math.sin(lat) * math.sin(tilt) - swing
                value = math.degrees(math.asin(min(max(height, -1.0), 1.0)))
        low[tape[k, 1]] = work.high[tape[k, 1]] = value


@inner_kernel
def evaluate_features(
    ground: Ground, program: Program, work: Work, site: int, cosine: float, sine: float
) -> bool:
    """Compute all that depends on the step to `work.there`. False if it cannot be taken."""
    tape, low, here, there, possible = program.after, work.low, work.here, work.there, True
    work.is_beyond[1] = False
    for k in range(len(tape)):
        op, a, b = tape[k, 0], tape[k, 2], tape[k, 3]
        if op >= Op.LIMIT:
            value = _arithmetic(program, work, tape, k, 1)
            if op == Op.LIMIT and tape[k, 4] == MASK and value != low[a]:
                possible = False
        elif op == Op.END:
            value = ground.table[site, a]
        elif op == Op.SWEEP:
            r1, c1 = field_at(ground, ground.sweeps.layout[a, 1], here[0], here[1])
            r2, c2 = field_at(ground, ground.sweeps.layout[a, 1], there[0], there[1])
            value = swept(work.sweep, ground.sweeps, a, r1, c1, r2, c2)
            possible &= not np.isnan(value)
        elif op == Op.LENGTH:
            value = there[4]
        elif op == Op.COS_TURN:
            value = cosine
        elif op == Op.TURN:
            value = math.atan2(sine, cosine)
        elif op == Op.DIRECTION:
            east, north = field_at(ground, a, here[0], here[1])
            ahead = east * there[2] + north * there[3]
            value = math.atan2(east * there[3] - north * there[2], ahead)
        elif op == Op.DISTANCE:
            value = _metres(ground, low[a] - there[0], low[b] - there[1])
        elif op == Op.NEIGHBOUR:
            value = _nearest(ground, work, there[0], there[1])
        elif op == Op.VISITS or op == Op.LAST_VISIT:
            east, north = in_metres(ground, there[0], there[1])
            value = recall(work, a, op == Op.VISITS, east, north, 0.0, low[b])
        elif op == Op.FIELD:
            value = field_at(ground, a, there[0], there[1])[b]
        else:
            if op == Op.COS_FIELD:
                east, north = field_at(ground, a, here[0], here[1])
            else:
                east, north = in_metres(ground, low[a] - here[0], low[b] - here[1])
            size = math.sqrt(east * east + north * north)
            value = (east * there[2] + north * there[3]) / size if size > 1e-6 else 0.0
            value = min(max(value, -1.0), 1.0)
        low[tape[k, 1]] = work.high[tape[k, 1]] = value
    return possible


@inner_kernel
def passing(ground: Ground, work: Work) -> float:
    """The weight that barriers give the step to `work.there`, from 0 to 1."""
    weight, here, there = 1.0, work.here, work.there
    for wall in range(len(ground.wall_weights)):
        count = swept(work.sweep, ground.walls, wall, here[1], here[0], there[1], there[0])
        if ground.wall_weights[wall, 1] > 0 and count % 2 > 0:
            return 0.0  # it would end within an area
        weight *= math.pow(ground.wall_weights[wall, 0], count)
    return weight


@inner_kernel
def bound_features(
    ground: Ground, program: Program, work: Work, node: int, inner: float, outer: float
) -> bool:
    """Bound the same, over the steps of `inner` to `outer` metres, which end within `node`.

    False if some of them may pass a fitted limit.
    """
    is_within, start = True, (math.nan, math.nan)
    tape, lows, highs, column, row = program.after, work.low, work.high, work.here[0], work.here[1]
    for k in range(len(tape)):
        op, a, b, c = tape[k, 0], tape[k, 2], tape[k, 3], tape[k, 4]
        low, high = -1.0, 1.0
        if op >= Op.ADD:
            low, high = interval(op, lows[a], highs[a], lows[b], highs[b])
        elif op >= Op.CURVE:
            low, high = curve_range(program.curves[b:c], op != Op.CURVE, lows[a], highs[a])
        elif op == Op.LIMIT:
            low, high = lows[a], highs[a]
            is_within &= lows[b] <= low and high <= lows[b + 1]
            if c != EXTEND:
                low, high = (
                    min(max(low, lows[b]), lows[b + 1]),
                    min(max(high, lows[b]), lows[b + 1]),
                )
        elif op == Op.END:
            low, high = ground.ranges[node, a, 0], ground.ranges[node, a, 1]
        elif op == Op.SWEEP:
            if math.isnan(start[0]) or not len(program.means):  # those all have one grid
                start = field_at(ground, ground.sweeps.layout[a, 1], column, row)
            low, high = _sweep_range(ground.sweeps, a, start[0], start[1], outer)
        elif op == Op.LENGTH:
            low, high = inner, outer
        elif op == Op.TURN or op == Op.DIRECTION:
            low, high = -np.pi, np.pi
        elif op == Op.DISTANCE:
            metres = _metres(ground, lows[a] - column, lows[b] - row)
            low, high = max(metres - outer, inner - metres, 0.0), metres + outer
        elif op == Op.NEIGHBOUR:
            metres = _nearest(ground, work, column, row)
            low, high = max(metres - outer, 0.0), metres + outer
        elif op == Op.VISITS or op == Op.LAST_VISIT:
            (east, north), low, radius = in_metres(ground, column, row), 0.0, lows[b]
            high = recall(work, a, op == Op.VISITS, east, north, inner - radius, outer + radius)
        elif op == Op.FIELD:
            metres = field_at(ground, a, column, row)[b]
            low, high = metres - _STRETCH * outer, metres + _STRETCH * outer
        lows[tape[k, 1]], highs[tape[k, 1]] = low, high
    return is_within


@inner_kernel
def _arithmetic(program: Program, work: Work, tape: Ints, k: int, stage: int) -> float:
    op, x, b, c = tape[k, 0], work.low[tape[k, 2]], tape[k, 3], tape[k, 4]
    if op >= Op.ADD:
        return number(op, x, work.low[b])
    if op >= Op.CURVE:
        return curve_range(program.curves[b:c], op != Op.CURVE, x, x)[0]
    if x < work.low[b] or x > work.low[b + 1]:
        work.is_beyond[stage] = True
        return x if c == EXTEND else min(max(x, work.low[b]), work.low[b + 1])
    return x


@inlined
def in_metres(ground: Ground, columns: float, rows: float) -> tuple[float, float]:
    """Columns and rows, as metres east and north."""
    m = ground.to_metres
    return m[0] * columns + m[1] * rows, m[2] * columns + m[3] * rows


@inlined
def _metres(ground: Ground, columns: float, rows: float) -> float:
    east, north = in_metres(ground, columns, rows)
    return math.sqrt(east * east + north * north)


@inner_kernel
def _nearest(ground: Ground, work: Work, column: float, row: float) -> float:
    """The distance to the nearest other member of the herd."""
    least = np.inf
    for other in range(len(work.others)):
        east, north = in_metres(ground, work.others[other, 0] - column, work.others[other, 1] - row)
        if other != work.member[0]:
            least = min(least, east * east + north * north)
    return math.sqrt(least)


@inner_kernel
def field_at(ground: Ground, field: int, column: float, row: float) -> tuple[float, float]:
    """Interpolate in a lattice whose corners are the map's."""
    spaces = ground.fields.shape[1] - 1
    down, across = row * spaces / ground.sites.shape[0], column * spaces / ground.sites.shape[1]
    i, j = min(int(down), spaces - 1), min(int(across), spaces - 1)
    down, across = down - i, across - j
    return (
        _blend(ground.fields, field, i, j, 0, down, across),
        _blend(ground.fields, field, i, j, 1, down, across),
    )


@inlined
def _blend(fields: Floats, f: int, i: int, j: int, k: int, down: float, across: float) -> float:
    top = fields[f, i, j, k] + across * (fields[f, i, j + 1, k] - fields[f, i, j, k])
    end = fields[f, i + 1, j, k] + across * (fields[f, i + 1, j + 1, k] - fields[f, i + 1, j, k])
    return top + down * (end - top)


@inner_kernel
def _sweep_range(sweeps: Sweeps, k: int, row: float, column: float, metres: float) -> Range:
    kind = sweeps.layout[k, 0]
    if kind == Sweep.LINES:
        return 0.0, float(len(sweeps.segments))
    if kind == Sweep.BRIDGE:
        metres += 1.5 * BRIDGE_REACH * sweeps.numbers[k, 1]
    elif kind == Sweep.ELLIPSE:
        metres *= max(1.0, (1 + sweeps.numbers[k, 1]) / 2)
    reach = metres * sweeps.numbers[k, 0]
    node = node_around(sweeps.levels[k], column, row, reach)
    low, high = sweeps.ranges[node, 0], sweeps.ranges[node, 1]
    if kind == Sweep.CROSSINGS:
        # An entry takes two cells, and a step meets at most sqrt(2) * reach + 3 of them.
        return 0.0, np.floor(0.71 * reach + 1.5) if low < high else 0.0
    return (low, high) if low <= high else (0.0, 0.0)
