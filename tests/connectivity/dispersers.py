"""Dispersers with exact steps, by rejection. They share no code with the package.

The plane is that of `tests/reference_walker.py`: x runs along the columns and y along the rows, in
metres. Patches are boxes (left, top, right, bottom), and the fence is the line ``x = fence``.
"""

# ruff: noqa: NPY002

from typing import NamedTuple

import numba
import numpy as np


class Dispersal(NamedTuple):
    """`moves` are the net metres along x and y, and `crossings` are by row of cells."""

    arrival: float
    error: float
    time: float
    corridor: np.ndarray
    moves: np.ndarray
    crossings: np.ndarray


def disperse(
    weights,
    cell,
    shape,
    scale,
    kappa,
    source,
    target,
    *,
    steps,
    walkers,
    seed,
    risk=0.0,
    fence=-1.0,
    gap=(0.0, 0.0),
    permeability=0.0,
):
    """Weights and scales may have one for each step of a cycle. Steps pass the fence in `gap`."""
    weights = np.array(np.nan_to_num(weights), ndmin=3)
    weights /= weights.max(axis=(1, 2), keepdims=True)
    risk = np.broadcast_to(np.nan_to_num(risk), weights.shape[1:]).copy()
    numbers = np.array([cell, shape, kappa, fence, *gap, permeability], float)
    boxes, scales = np.array([source, target], float), np.array(scale, float, ndmin=1)
    count, visits, moves, crossings = _run(
        weights, risk, scales, numbers, boxes, steps, walkers, seed
    )
    arrival, total, count = count / walkers, visits.sum(), max(count, 1)
    error = np.sqrt(arrival * (1 - arrival) / walkers)
    corridor = visits / max(total, 1)
    return Dispersal(arrival, error, total / count, corridor, moves / count, crossings / count)


@numba.njit(cache=True, nogil=True)
def _run(weights, risk, scales, numbers, boxes, steps, walkers, seed):
    np.random.seed(seed)
    cell, shape, kappa, fence, top, bottom, permeability = numbers
    (height, width), count = risk.shape, 0
    visits, moves, crossings = np.zeros(risk.shape), np.zeros((2, height, width)), np.zeros(height)
    xs, ys = np.empty(steps + 1), np.empty(steps + 1)
    for _ in range(walkers):
        while True:
            x = np.random.uniform(boxes[0, 0], boxes[0, 2])
            y = np.random.uniform(boxes[0, 1], boxes[0, 3])
            if weights[0, int(y / cell), int(x / cell)] > 0:
                break
        xs[0], ys[0], heading, taken = x, y, np.random.uniform(0, 2 * np.pi), 0
        for step in range(steps):
            while True:
                angle = heading + np.random.vonmises(np.pi if kappa < 0 else 0.0, abs(kappa))
                length = np.random.gamma(shape, scales[step % len(scales)])
                to_x, to_y = x + length * np.cos(angle), y + length * np.sin(angle)
                if not (0 <= to_x < width * cell and 0 <= to_y < height * cell):
                    continue
                row, column = int(to_y / cell), int(to_x / cell)
                chance = weights[step % len(weights), row, column]
                if (x < fence) != (to_x < fence):
                    at = y + (to_y - y) * (fence - x) / (to_x - x)
                    chance *= 1.0 if top < at < bottom else permeability
                if np.random.random() < chance:
                    break
            x, y, heading = to_x, to_y, angle
            xs[step + 1], ys[step + 1] = x, y
            if risk[row, column] > 0 and np.random.random() < risk[row, column]:
                break
            if boxes[1, 0] <= x < boxes[1, 2] and boxes[1, 1] <= y < boxes[1, 3]:
                taken = step + 1
                break
        count += taken > 0
        for k in range(taken):
            across, down = xs[k + 1] - xs[k], ys[k + 1] - ys[k]
            visits[int(ys[k + 1] / cell), int(xs[k + 1] / cell)] += 1
            for end in (k, k + 1):
                moves[0, int(ys[end] / cell), int(xs[end] / cell)] += across / 2
                moves[1, int(ys[end] / cell), int(xs[end] / cell)] += down / 2
            if (xs[k] < fence) != (xs[k + 1] < fence):
                crossings[int((ys[k] + down * (fence - xs[k]) / across) / cell)] += 1
    return count, visits, moves, crossings


def arrival_among(fences, source, target, *, side, shape, scale, kappa, steps, walkers, seed):
    """The chance of arriving on an even square, and its standard error.

    Fences are rows (x1, y1, x2, y2, permeability).
    """
    numbers, boxes = np.array([side, shape, scale, kappa], float), np.array([source, target], float)
    arrival = _among(np.array(fences, float), boxes, numbers, steps, walkers, seed) / walkers
    return arrival, np.sqrt(arrival * (1 - arrival) / walkers)


@numba.njit(cache=True, nogil=True)
def _among(fences, boxes, numbers, steps, walkers, seed):
    np.random.seed(seed)
    (side, shape, scale, kappa), count = numbers, 0
    for _ in range(walkers):
        x = np.random.uniform(boxes[0, 0], boxes[0, 2])
        y = np.random.uniform(boxes[0, 1], boxes[0, 3])
        heading = np.random.uniform(0, 2 * np.pi)
        for _ in range(steps):
            while True:
                angle = heading + np.random.vonmises(0.0, kappa)
                length = np.random.gamma(shape, scale)
                dx, dy = length * np.cos(angle), length * np.sin(angle)
                chance = 1.0 if 0 <= x + dx < side and 0 <= y + dy < side else 0.0
                for k in range(len(fences)):
                    u, v = fences[k, 0] - x, fences[k, 1] - y
                    du, dv = fences[k, 2] - fences[k, 0], fences[k, 3] - fences[k, 1]
                    cross = dx * dv - dy * du
                    if 0 < (u * dv - v * du) / cross < 1 and 0 < (u * dy - v * dx) / cross < 1:
                        chance *= fences[k, 4]
                if np.random.random() < chance:
                    break
            x, y, heading = x + dx, y + dy, angle
            if boxes[1, 0] <= x < boxes[1, 2] and boxes[1, 1] <= y < boxes[1, 3]:
                count += 1
                break
    return count
