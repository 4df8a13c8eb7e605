"""An exact step-selection walker, by rejection. It shares no code with the package.

The map is a plane with its origin at the first cell's outer corner: x runs along the columns and
y along the rows, in metres. Rows run southwards, so a turn to the left lowers the angle here.
By default a step's density in (length l, turn a) is proportional to
``l**(shape - 1) * exp(-l / scale) * exp(kappa * cos(a)) * weight[end]``.

Weights, shape, scale and kappa broadcast to [step of the cycle, row, column]. Weights are NaN on no
data, and the other three are read at the step's start. `cell` is a side in metres, or the width
and height. The options are:

family
    "gamma"; "halfnormal", with sigma as the scale; or "lognormal", with mu as the shape and sigma
    as the scale.
lengths, turns
    Equally likely values to draw from instead.
shortest
    The shortest length.
end_rate
    Not negative, and read at the end. It multiplies the density by ``exp(-end_rate * l)``.
square_rate
    Not negative. It multiplies the density by ``exp(-square_rate * l**2)``.
joint
    Multiplies a gamma's density by ``exp(joint * l * cos(a))``.
fences
    Rows of (x1, y1, x2, y2, weight). Each that a step crosses multiplies its density by the weight.
"""

# ruff: noqa: NPY002

import numba
import numpy as np

_FAMILIES = ("gamma", "halfnormal", "lognormal")
_BURN_IN = 20_000


def visits(weights, cell, shape, scale, kappa, *, steps, seed, **options):
    """Give the share of a long walk's positions that falls in each cell."""
    return batches(weights, cell, shape, scale, kappa, steps=steps, seed=seed, count=1, **options)[
        0
    ]


def batches(weights, cell, shape, scale, kappa, *, steps, seed, count, **options):
    """Give `visits` for each of `count` successive parts of one walk."""
    model = _model(weights, cell, shape, scale, kappa, **options)
    counts, _ = _long_walk(model, steps, count, 0, seed)
    return counts / counts.sum(axis=(1, 2), keepdims=True)


def path(weights, cell, shape, scale, kappa, *, steps, seed, **options):
    """Give the (x, y) of a walk's successive positions, after a burn-in."""
    model = _model(weights, cell, shape, scale, kappa, **options)
    return _long_walk(model, steps, 1, steps, seed)[1]


def releases(
    weights, cell, shape, scale, kappa, *, starts, steps, seed, count, heading=None, **options
):
    """Release a walker at each (x, y) of `starts`, in `count` equal groups.

    `heading` is that of the step before, anticlockwise from east. Gives the share of each group in
    each cell after `steps`, and over the ends of all those steps.
    """
    model = _model(weights, cell, shape, scale, kappa, **options)
    facing = np.nan if heading is None else -float(heading)
    last, all_steps = _release(model, np.asarray(starts, float), facing, steps, count, seed)
    return tuple(counts / counts.sum(axis=(1, 2), keepdims=True) for counts in (last, all_steps))


def _model(
    weights,
    cell,
    shape,
    scale,
    kappa,
    *,
    family="gamma",
    lengths=(),
    turns=(),
    shortest=0.0,
    end_rate=0.0,
    square_rate=0.0,
    joint=0.0,
    fences=(),
):
    arrays = np.broadcast_arrays(np.nan_to_num(weights), shape, scale, kappa, end_rate)
    maps = np.array(np.stack(arrays, axis=-1), dtype=float, ndmin=4, copy=None)
    maps[..., 0] /= maps[..., 0].max(axis=(1, 2), keepdims=True)
    numbers = np.array([*np.broadcast_to(cell, 2), shortest, square_rate, joint], dtype=float)
    listed = np.array(lengths, float), np.array(turns, float)
    return maps, numbers, _FAMILIES.index(family), *listed, np.array(fences, float).reshape(-1, 5)


@numba.njit(cache=True, nogil=True)
def _through(fences, x, y, step_x, step_y):
    weight = 1.0
    for k in range(len(fences)):
        to_x, to_y = fences[k, 0] - x, fences[k, 1] - y
        run_x, run_y = fences[k, 2] - fences[k, 0], fences[k, 3] - fences[k, 1]
        cross = step_x * run_y - step_y * run_x
        if cross != 0:
            on_step = (to_x * run_y - to_y * run_x) / cross
            on_fence = (to_x * step_y - to_y * step_x) / cross
            if 0 <= on_step <= 1 and 0 <= on_fence <= 1:
                weight *= fences[k, 4]
    return weight


@numba.njit(cache=True, nogil=True, inline="always")
def _step(model, step, x, y, heading):
    maps, numbers, family, lengths, turns, fences = model
    width, height, shortest, square_rate, joint = (
        numbers[0],
        numbers[1],
        numbers[2],
        numbers[3],
        numbers[4],
    )
    now, row, column = step % len(maps), int(y / height), int(x / width)
    shape, scale, kappa = (
        maps[now, row, column, 1],
        maps[now, row, column, 2],
        maps[now, row, column, 3],
    )
    while True:
        if len(turns):
            turn = turns[np.random.randint(len(turns))]
        else:
            turn = np.random.vonmises(np.pi if kappa < 0 else 0.0, abs(kappa))
        if len(lengths):
            length = lengths[np.random.randint(len(lengths))]
        elif family == 0:
            length = np.random.gamma(shape, 1 / (1 / scale - abs(joint)))
        elif family == 1:
            length = abs(np.random.normal(0.0, scale))
        else:
            length = np.exp(np.random.normal(shape, scale))
        new_x, new_y = x + length * np.cos(heading - turn), y + length * np.sin(heading - turn)
        r, c = int(np.floor(new_y / height)), int(np.floor(new_x / width))
        if length < shortest or not (0 <= r < maps.shape[1] and 0 <= c < maps.shape[2]):
            continue
        rate = maps[now, r, c, 4] + square_rate * length + abs(joint) - joint * np.cos(turn)
        weight = maps[now, r, c, 0] * _through(fences, x, y, new_x - x, new_y - y)
        if np.random.random() < weight * np.exp(-rate * length):
            return new_x, new_y, (heading - turn) % (2 * np.pi), r, c


@numba.njit(cache=True, nogil=True)
def _long_walk(model, steps, count, keep, seed):
    np.random.seed(seed)  # numba's own generator, which unlike NumPy's new one has von Mises
    weights, numbers = model[0][0, :, :, 0], model[1]
    counts, trail = np.zeros((count, *weights.shape)), np.empty((keep, 2))
    row, column = divmod(np.argmax(weights), weights.shape[1])
    x, y, heading = (column + 0.5) * numbers[0], (row + 0.5) * numbers[1], 0.0
    for step in range(-_BURN_IN, steps):
        x, y, heading, row, column = _step(model, step, x, y, heading)
        if step >= 0:
            counts[step * count // steps, row, column] += 1
            if step < keep:
                trail[step, 0], trail[step, 1] = x, y
    return counts, trail


@numba.njit(cache=True, nogil=True)
def _release(model, starts, facing, steps, count, seed):
    np.random.seed(seed)
    last = np.zeros((count, *model[0].shape[1:3]))
    all_steps = np.zeros_like(last)
    for walker in range(len(starts)):
        x, y, group = starts[walker, 0], starts[walker, 1], walker * count // len(starts)
        heading = np.random.uniform(0, 2 * np.pi) if np.isnan(facing) else facing
        for step in range(steps):
            x, y, heading, row, column = _step(model, step, x, y, heading)
            all_steps[group, row, column] += 1
        last[group, row, column] += 1
    return last, all_steps
