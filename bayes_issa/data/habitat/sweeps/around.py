"""Means over the area around a step: an ellipse, and a Brownian bridge.

Positions and no data are as in `along`. `metric` is (rr, rc, cc) of J J', where J takes metres on
the ground to (rows, columns): for square cells of 30 m, (1 / 900, 0, 1 / 900). Each function gives
the mean over the part with data, and that part's share of the weight.
"""

import math
from functools import partial

import numpy as np
from scipy.special import ndtr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.data.habitat.sweeps.along import mean_along

type Metric = tuple[float, float, float]

BRIDGE_REACH = 4.0  # sds, beyond which 0.006% of the weight on each axis is left out

_KNOTS_IN_SD = 256
_NORMAL = ndtr(
    np.arange(-BRIDGE_REACH * _KNOTS_IN_SD, BRIDGE_REACH * _KNOTS_IN_SD + 2) / _KNOTS_IN_SD
)
_LEAST_TIMES = 12
_MOST_TIMES_A_CELL = 64
_LEAST_SHEAR = 0.005
_THINNEST = 1e-6  # cells


@compiled
def _squared_metres(down: float, across: float, metric: Metric) -> float:
    rr, rc, cc = metric
    return (cc * down**2 - 2 * rc * down * across + rr * across**2) / (rr * cc - rc**2)


@compiled
def _span(least: float, most: float, size: int) -> tuple[int, int]:
    """The cells of an axis that an interval touches."""
    return int(min(max(least, 0), size)), int(min(max(most + 1, 0), size))


@compiled
def mean_in_ellipse(
    cells: Floats, r1: float, c1: float, r2: float, c2: float, metric: Metric, ratio: float
) -> tuple[float, float]:
    """Weigh cells by their exact area in the ellipse whose long axis is the step."""
    down, across = (r2 - r1) / 2, (c2 - c1) / 2
    if not _THINNEST < abs(down) + abs(across) < math.inf:
        return mean_along(cells, r1, c1, r2, c2)
    minor, rest = ratio**2 * _squared_metres(down, across, metric), 1 - ratio**2
    # The unit disc (u, v) maps to row = height * u and column = tilt * u + width * v.
    height = math.sqrt(rest * down**2 + minor * metric[0])
    tilt = (rest * down * across + minor * metric[1]) / height
    reach = math.sqrt(rest * across**2 + minor * metric[2])
    width = math.sqrt(reach**2 - tilt**2)
    row0, column0 = r1 + down, c1 + across
    total = covered = 0.0
    top, bottom = _span(row0 - height, row0 + height, cells.shape[0])
    u1 = max((top - row0) / height, -1.0)
    p1 = _under_circle(u1)
    for row in range(top, bottom):
        u0, p0 = u1, p1
        u1 = min((row + 1 - row0) / height, 1.0)
        p1 = _under_circle(u1)
        # The strip reaches furthest at the u nearest to the whole ellipse's extreme.
        u = min(max(-tilt / reach, u0), u1)
        left = tilt * u - width * math.sqrt(max(1 - u * u, 0))
        u = min(max(tilt / reach, u0), u1)
        right = tilt * u + width * math.sqrt(max(1 - u * u, 0))
        first, stop = _span(column0 + left, column0 + right, cells.shape[1])
        # Cells between these lie wholly within the ellipse's part of the row.
        chord0, chord1 = (math.sqrt(max(1 - u0 * u0, 0)), math.sqrt(max(1 - u1 * u1, 0)))
        inner_left = column0 + max(tilt * u0 - width * chord0, tilt * u1 - width * chord1)
        inner_right = column0 + min(tilt * u0 + width * chord0, tilt * u1 + width * chord1)
        whole = (u1 - u0) / width
        before = _area_left_of(first - column0, u0, u1, p0, p1, tilt, width)
        for column in range(first, stop):
            if inner_left <= column <= inner_right - 1:
                after = before + whole
            else:
                after = _area_left_of(column + 1 - column0, u0, u1, p0, p1, tilt, width)
            if after > before and not math.isnan(cells[row, column]):
                total += (after - before) * cells[row, column]
                covered += after - before
            before = after
    return total / covered if covered else math.nan, covered / math.pi


@compiled
def _under_circle(u: float) -> float:
    """The integral of sqrt(1 - u^2)."""
    u = min(max(u, -1.0), 1.0)
    return (u * math.sqrt(1 - u * u) + math.asin(u)) / 2


@compiled
def _area_left_of(
    edge: float, u0: float, u1: float, p0: float, p1: float, tilt: float, width: float
) -> float:
    """The unit disc's area with u0 < u < u1 and tilt * u + width * v < edge."""
    squared = tilt**2 + width**2
    if edge**2 >= squared:
        return 2 * (p1 - p0) if edge > 0 else 0.0
    half = width * math.sqrt(squared - edge**2)
    # The edge runs through the disc between a and b.
    a = min(max((tilt * edge - half) / squared, u0), u1)
    b = min(max((tilt * edge + half) / squared, u0), u1)
    pa = p0 if a == u0 else p1 if a == u1 else _under_circle(a)
    pb = p0 if b == u0 else p1 if b == u1 else _under_circle(b)
    area = (b - a) * (edge - tilt * (a + b) / 2) / width + pb - pa
    return float(area + 2 * (pa - p0) * (-tilt < edge) + 2 * (p1 - pb) * (tilt < edge))


@compiled
def mean_under_bridge(
    cells: Floats, r1: float, c1: float, r2: float, c2: float, metric: Metric, sd: float
) -> tuple[float, float]:
    """Weigh cells by the time that a Brownian bridge spends in them. `sd` is at mid-step."""
    if not math.isfinite(r1 + c1 + r2 + c2):
        return math.nan, 0.0
    # At time (1 - cos a) / 2 the sd is sd sin a, so even steps in a are equally many sds apart.
    in_sds = math.sqrt(_squared_metres(r2 - r1, c2 - c1, metric)) / sd
    in_cells = abs(r2 - r1) + abs(c2 - c1) + 1
    times = _LEAST_TIMES + int(min(in_sds, _MOST_TIMES_A_CELL * in_cells))
    sd_rows, sd_columns = sd * math.sqrt(metric[0]), sd * math.sqrt(metric[2])
    shear = metric[1] / math.sqrt(metric[0] * metric[2])
    weights = np.empty(min(int(2 * BRIDGE_REACH * sd_columns) + 3, cells.shape[1]))
    total = covered = whole = 0.0
    for index in range(times):
        angle = math.pi * (index + 0.5) / times
        time, spread = (1 - math.cos(angle)) / 2, math.sin(angle)
        row, column = r1 + time * (r2 - r1), c1 + time * (c2 - c1)
        sds = spread * sd_rows, spread * sd_columns
        if abs(shear) < _LEAST_SHEAR:
            part, share = _under_normal(cells, row, column, sds, weights)
        else:
            part, share = _under_sheared_normal(cells, row, column, sds, shear, weights)
        total, covered, whole = total + spread * part, covered + spread * share, whole + spread
    return total / covered if covered else math.nan, covered / whole


@compiled
def _normal_below(z: float) -> float:
    """The normal distribution function, held constant beyond the reach."""
    knot = (min(max(z, -BRIDGE_REACH), BRIDGE_REACH) + BRIDGE_REACH) * _KNOTS_IN_SD
    index = int(knot)
    return float(_NORMAL[index] + (knot - index) * (_NORMAL[index + 1] - _NORMAL[index]))


@compiled
def _column_weights(weights: Floats, mean: float, sd: float, size: int) -> tuple[int, int]:
    first, stop = _span(mean - BRIDGE_REACH * sd, mean + BRIDGE_REACH * sd, size)
    before = _normal_below((first - mean) / sd)
    for column in range(first, stop):
        after = _normal_below((column + 1 - mean) / sd)
        weights[column - first], before = after - before, after
    return first, stop


@partial(compiled, fastmath={"reassoc", "contract"})
def _weighted(values: Floats, weights: Floats) -> tuple[float, float]:
    total = covered = 0.0
    for index in range(len(values)):
        known = values[index] == values[index]
        total += weights[index] * values[index] if known else 0.0
        covered += weights[index] if known else 0.0
    return total, covered


@compiled
def _under_normal(
    cells: Floats, row0: float, column0: float, sds: tuple[float, float], weights: Floats
) -> tuple[float, float]:
    first, stop = _column_weights(weights, column0, sds[1], cells.shape[1])
    top, bottom = _span(row0 - BRIDGE_REACH * sds[0], row0 + BRIDGE_REACH * sds[0], cells.shape[0])
    total = covered = 0.0
    before = _normal_below((top - row0) / sds[0])
    for row in range(top, bottom):
        after = _normal_below((row + 1 - row0) / sds[0])
        part, share = _weighted(cells[row, first:stop], weights)
        total, covered = total + (after - before) * part, covered + (after - before) * share
        before = after
    return total, covered


@compiled
def _under_sheared_normal(
    cells: Floats,
    row0: float,
    column0: float,
    sds: tuple[float, float],
    shear: float,
    weights: Floats,
) -> tuple[float, float]:
    """Rows and columns are not square on the ground, so take thin strips, each with its mean."""
    top, bottom = _span(row0 - BRIDGE_REACH * sds[0], row0 + BRIDGE_REACH * sds[0], cells.shape[0])
    total = covered = 0.0
    for row in range(top, bottom):
        z = max((row - row0) / sds[0], -BRIDGE_REACH)
        end = min((row + 1 - row0) / sds[0], BRIDGE_REACH)
        while z < end:
            upper = min(z + 0.5, end)
            variance = (upper - z) ** 2 / 12
            mean = column0 + shear * sds[1] * (z + upper) / 2 * (1 - variance)
            sd = sds[1] * math.sqrt(1 - shear**2 * (1 - variance))
            first, stop = _column_weights(weights, mean, sd, cells.shape[1])
            part, share = _weighted(cells[row, first:stop], weights)
            weight = _normal_below(upper) - _normal_below(z)
            total, covered, z = total + weight * part, covered + weight * share, upper
    return total, covered
