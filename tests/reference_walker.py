"""An exact step-selection walker, by rejection. It shares no code with the package.

The map is a plane with its origin at the first cell's outer corner: x runs along the columns and
y along the rows, in metres. A step's density in (length l, turn a) is proportional to
``l**(shape - 1) * exp(-l / scale) * exp(kappa * cos(a)) * weight[end]``.
"""

# ruff: noqa: NPY002

import numba
import numpy as np


def visits(weights, cell, shape, scale, kappa, *, steps, seed, **options):
    """Give the share of a long walk's positions that falls in each cell."""
    counts, _ = _run(weights, cell, shape, scale, kappa, steps, seed, keep=0, **options)
    return counts / counts.sum()


def path(weights, cell, shape, scale, kappa, *, steps, seed, **options):
    """Give the (x, y) of a walk's successive positions, after a burn-in."""
    return _run(weights, cell, shape, scale, kappa, steps, seed, keep=steps, **options)[1]


def _run(
    weights,
    cell,
    shape,
    scale,
    kappa,
    steps,
    seed,
    keep,
    shortest=0.0,
    end_rate=0.0,
    burn_in=20_000,
):
    """Each parameter broadcasts to [step of the cycle, row, column]; weights are NaN on no data.

    Shape, scale and kappa are read at the step's start. `end_rate`, which is not negative, is read
    at its end and multiplies the density by ``exp(-end_rate * l)``. `cell` is a side in metres, or
    the width and height.
    """
    arrays = np.broadcast_arrays(np.nan_to_num(weights), shape, scale, kappa, end_rate)
    weights, *others = (np.array(a, dtype=float, ndmin=3, order="C") for a in arrays)
    weights /= weights.max(axis=(1, 2), keepdims=True)
    width, height = np.broadcast_to(cell, 2).astype(float)
    return _walk(weights, *others, width, height, float(shortest), steps, burn_in, keep, seed)


@numba.njit(cache=True, nogil=True)
def _walk(weights, shape, scale, kappa, end_rate, width, height, shortest, steps, burn, keep, seed):
    np.random.seed(seed)  # numba's own generator, which unlike NumPy's new one has von Mises
    phases, rows, columns = weights.shape
    counts, trail = np.zeros((rows, columns)), np.empty((keep, 2))
    row, column = divmod(np.argmax(weights[0]), columns)
    x, y, heading = (column + 0.5) * width, (row + 0.5) * height, 0.0
    for step in range(-burn, steps):
        now = step % phases
        k, theta, bend = shape[now, row, column], scale[now, row, column], kappa[now, row, column]
        while True:
            turn = np.random.vonmises(np.pi if bend < 0 else 0.0, abs(bend))
            length = np.random.gamma(k, theta)
            new_x = x + length * np.cos(heading + turn)
            new_y = y + length * np.sin(heading + turn)
            r, c = int(np.floor(new_y / height)), int(np.floor(new_x / width))
            if length < shortest or not (0 <= r < rows and 0 <= c < columns):
                continue
            if np.random.random() < weights[now, r, c] * np.exp(-end_rate[now, r, c] * length):
                break
        x, y, row, column = new_x, new_y, r, c
        heading = (heading + turn) % (2 * np.pi)
        if step >= 0:
            counts[row, column] += 1
            if step < keep:
                trail[step, 0], trail[step, 1] = x, y
    return counts, trail
