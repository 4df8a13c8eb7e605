"""Every draw's map, in memory or on disk, and their summary cell by cell."""

import hashlib
import math
import mmap
import tempfile
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import DTypeLike

from bayes_issa.core.arrays import Floats, Ints, quantiles

MOST_HELD_BYTES = 2**28
_BLOCK_VALUES = 2**22
_ROWS = 32


def empty_maps(*shape: int, dtype: DTypeLike = np.float32) -> Floats:
    """Give maps of 0: beyond the cap, in a nameless file that goes with the array."""
    if shape[0] == 1:  # a single walk's map is the result itself, and keeps its precision
        return np.zeros(shape)
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size <= MOST_HELD_BYTES:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        return np.ndarray(shape, dtype, buffer=mmap.mmap(file.fileno(), size))


def release(maps: Floats) -> None:
    """Hand the pages of a file's maps back to the system, which keeps their values."""
    owner: object = maps
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def cell_blocks(maps: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield the cells with data, some at a time: their flat indices, and values [draw, cell]."""
    flat, stride = maps.reshape(len(maps), -1), _BLOCK_VALUES // len(maps) + 1
    for first in range(0, flat.shape[1], stride):
        block = np.empty((len(maps), min(stride, flat.shape[1] - first)))
        for top in range(0, len(maps), _ROWS):
            # The system maps in whole runs of pages, and so far more than is read.
            block[top : top + _ROWS] = flat[top : top + _ROWS, first : first + stride]
            release(maps)
        on_data = ~np.isnan(block[0])
        yield first + np.flatnonzero(on_data), block[:, on_data]


def summarise(maps: Floats, prob: float) -> dict[str, Floats]:
    """Give ``mean``, ``sd``, ``lower`` and ``upper`` over the first axis."""
    bands = np.full((4, maps[0].size), np.nan)
    for cells, block in cell_blocks(maps):
        bands[:2, cells] = block.mean(axis=0), block.std(axis=0, ddof=1)
        # These plotting positions make the band hold a further draw with chance `prob`.
        limits = [(1 - prob) / 2, (1 + prob) / 2]
        bands[2:, cells] = quantiles(block, limits, weibull=True)
    bands[0] /= np.nansum(bands[0])  # undoes the rounding to float32
    shaped = bands.reshape(4, *maps.shape[1:])
    return dict(zip(("mean", "sd", "lower", "upper"), shaped, strict=True))


def fingerprint(betas: Floats, conditions: Mapping[str, np.ndarray]) -> str:
    """Name a set of draws, so that two maps can tell whether theirs are the same."""
    digest = hashlib.sha256(repr(betas.shape).encode())
    # Single precision hides the last digits, in which machines differ.
    digest.update(np.ascontiguousarray(betas, dtype=np.float32).tobytes())
    digest.update(repr({name: conditions[name].tolist() for name in sorted(conditions)}).encode())
    return digest.hexdigest()[:16]
