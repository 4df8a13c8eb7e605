"""The mean over a circle around each cell."""

from functools import partial

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.raster import Raster
from bayes_issa.data.habitat.windows import Tiled, read_padded

_CHORDS = 32  # across each row of cells, to measure the area that the circle takes of each
_MOST_REACH = 1500  # cells
_DECIMALS = 10  # drops the FFT's round-off, so that a share of none is exactly 0


def focal_mean(source: Raster, radius: float, min_cover: float) -> Tiled:
    """The mean of the cells within `radius` metres."""
    grid = source.grid
    if not 0 <= min_cover <= 1:
        raise BayesIssaError(
            f"min_cover={min_cover!r} must be between 0 and 1: it is the share of the circle that "
            "must have data."
        )
    reach = _reach(grid.ground_steps(), radius)
    if not max(reach):
        raise BayesIssaError(
            f"A radius of {radius:g} m lies within one cell of {grid.cell_size:.3g} m, so there "
            "is nothing to average. Give a larger radius, in metres."
        )
    if min_cover == 1 and (2 * np.array(reach) >= grid.shape).any():
        raise BayesIssaError(
            f"A circle with a radius of {radius:g} m fits nowhere on the raster, which has "
            f"{grid.shape[0]} x {grid.shape[1]} cells of {grid.cell_size:.3g} m. Give a smaller "
            "radius, in metres, or a min_cover under 1."
        )
    return Tiled(partial(_mean, source, radius, min_cover), grid)


def _mean(
    source: Raster, radius: float, min_cover: float, rows: slice, columns: slice, steps: Floats
) -> Floats:
    from scipy.signal import fftconvolve  # takes a second to import

    down, across = _reach(steps, radius)
    weights = _circle(steps, radius)
    cells = read_padded(source.read, source.grid, rows, columns, (down, across))
    known = ~np.isnan(cells)
    total = fftconvolve(np.where(known, cells, 0), weights, "valid")
    cover = np.ones_like(total) if known.all() else fftconvolve(known * 1.0, weights, "valid")
    usable = known[down:, across:][: len(total), : total.shape[1]] & (cover >= min_cover - 1e-12)
    mean = np.divide(total, cover, out=np.full_like(total, np.nan), where=usable)
    # Round relative to the values, which may be tiny in their unit.
    size = np.abs(cells).max(where=known, initial=0)
    scale = 2 ** np.ceil(np.log2(size)) if size else 1.0
    return np.round(mean / scale, _DECIMALS) * scale + 0.0


def _reach(steps: Floats, radius: float) -> tuple[int, int]:
    """How many rows and columns beyond its own a cell's circle touches."""
    across, down = np.ceil(radius * np.hypot(*np.linalg.inv(steps).T) - 0.5)
    if max(down, across) > _MOST_REACH:
        raise BayesIssaError(
            f"A radius of {radius:g} m spans {max(down, across):.0f} cells, and at most "
            f"{_MOST_REACH} can be averaged. Give a smaller radius, in metres, or a coarser raster."
        )
    return int(down), int(across)


def _circle(steps: Floats, radius: float) -> Floats:
    """The share of the circle that lies in each cell. In rows and columns it is an ellipse."""
    down, across = _reach(steps, radius)
    (a, b), (_, c) = steps.T @ steps
    columns = np.arange(-across, across + 1)
    weights = np.zeros((2 * down + 1, len(columns)))
    for offset in (np.arange(_CHORDS) + 0.5) / _CHORDS - 0.5:
        row = np.arange(-down, down + 1)[:, None] + offset
        middle = -b * row / a
        half = np.sqrt(np.maximum(middle**2 + (radius**2 - c * row**2) / a, 0))
        inside = np.minimum(middle + half, columns + 0.5) - np.maximum(middle - half, columns - 0.5)
        weights += np.maximum(inside, 0)
    return weights / weights.sum()
