"""Arithmetic on ranges. A range whose ends are equal is a number, and gives a number or NaN."""

import math

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.instructions import Op
from bayes_issa.space_use.walkers.kernels.jit import inlined, inner_kernel

type Range = tuple[float, float]


@inlined
def number(op: int, x: float, y: float) -> float:
    """One operation on numbers."""
    if op == Op.MULTIPLY:
        return x * y
    if op == Op.ADD:
        return x + y
    if op == Op.SUBTRACT:
        return x - y
    if op == Op.DIVIDE:
        return x / y
    if op == Op.LOG:
        return math.log(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.SQRT:
        return math.sqrt(x)
    if op == Op.ABS:
        return abs(x)
    if op == Op.POWER:
        return math.pow(x, y)
    if op == Op.WHERE and not np.isnan(y):
        return x if y != 0 else 0.0
    if np.isnan(x) or np.isnan(y):
        return np.nan
    if op == Op.LEAST:
        return min(x, y)
    return 1.0 if (x < y if op == Op.LESS else x == y) else 0.0


@inner_kernel
def interval(op: int, x0: float, x1: float, y0: float, y1: float) -> Range:
    """A range that holds the operation's result, wherever it has one."""
    if op == Op.ADD:
        return _hull(x0 + y0, x1 + y1)
    if op == Op.SUBTRACT:
        return _hull(x0 - y1, x1 - y0)
    if op == Op.LESS:
        return 1.0 if x1 < y0 else 0.0, 1.0 if x0 < y1 else 0.0
    if op == Op.EQUAL:
        return 1.0 if x0 == x1 == y0 == y1 else 0.0, 1.0 if x0 <= y1 and y0 <= x1 else 0.0
    if op == Op.WHERE:
        low, high = (0.0, 0.0) if y0 == y1 == 0 else _hull(x0, x1)
        return (low, high) if y0 > 0 or y1 < 0 else (min(low, 0.0), max(high, 0.0))
    if op == Op.ABS:
        return max(x0, -x1, 0.0), max(-x0, x1)
    if op == Op.COS:
        low, high = _hull(math.cos(x0), math.cos(x1))
        turns0, turns1 = x0 / (2 * np.pi), x1 / (2 * np.pi)
        low = -1.0 if np.ceil(turns0 - 0.5) <= turns1 - 0.5 else low
        return low, 1.0 if np.ceil(turns0) <= turns1 else high
    if op == Op.EXP:
        return math.exp(x0), math.exp(x1)
    if op == Op.LOG or op == Op.SQRT:
        return _hull(number(op, max(x0, 0.0), 0.0), number(op, x1, 0.0))
    if op == Op.DIVIDE and y0 <= 0 <= y1:
        return -np.inf, np.inf
    if op == Op.POWER and x0 < 0:
        if y0 != y1 or (y0 < 0 and x1 >= 0):
            return -np.inf, np.inf
        if y0 != np.floor(y0):
            x0 = 0.0
    # What is left is monotone in each operand, but for an even power around 0.
    low, high = _hull(number(op, x0, y0), number(op, x1, y1))
    least, most = _hull(number(op, x0, y1), number(op, x1, y0))
    if op == Op.POWER and x0 < 0 < x1:
        least = min(least, 0.0)
    return min(low, least), max(high, most)


@inner_kernel
def curve_range(curves: Floats, cyclic: bool, x0: float, x1: float) -> Range:
    """The range of a piecewise cubic. The last row of `curves` holds only the last break."""
    if np.isnan(x0):
        return x0, x0
    if not cyclic:
        return _pieces(curves, x0, x1)
    first, last = curves[0, 0], curves[-1, 0]
    if not x1 - x0 < last - first:
        return _pieces(curves, first, last)
    start = first + (x0 - first) % (last - first)
    end = start + (x1 - x0)
    low, high = _pieces(curves, start, min(end, last))
    if end > last:
        least, most = _pieces(curves, first, end - (last - first))
        return min(low, least), max(high, most)
    return low, high


@inner_kernel
def _pieces(curves: Floats, x0: float, x1: float) -> Range:
    if x0 != x1 and not math.isfinite(x1 - x0):
        return -np.inf, np.inf
    piece, low, high = 0, np.inf, -np.inf
    while piece < len(curves) - 2 and curves[piece + 1, 0] <= x0:
        piece += 1
    while True:
        a, b, c, d = curves[piece, 1], curves[piece, 2], curves[piece, 3], curves[piece, 4]
        start = x0 - curves[piece, 0]
        if x0 == x1 and low > high:
            value = ((a * start + b) * start + c) * start + d
            return value, value
        is_last = piece == len(curves) - 2 or x1 <= curves[piece + 1, 0]
        end = (x1 if is_last else curves[piece + 1, 0]) - curves[piece, 0]
        # The roots of the slope, in the form that survives a = 0. NaN fails the test below.
        root = -b - math.copysign(math.sqrt(b * b - 3 * a * c), b)
        for t in (start, end, root / (3 * a), c / root):
            if start <= t <= end:
                value = ((a * t + b) * t + c) * t + d
                low, high = min(low, value), max(high, value)
        if is_last:
            return low, high
        piece += 1
        x0 = curves[piece, 0]


@inlined
def _hull(first: float, second: float) -> Range:
    if np.isnan(first) or np.isnan(second):
        return -np.inf, np.inf
    return min(first, second), max(first, second)
