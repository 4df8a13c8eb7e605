"""The design matrix, laid out for the likelihood kernel."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood.simd import LANES

ABSENT = -1e30  # the offset of a row that only pads a stratum to its block's size


@dataclass(frozen=True)
class Blocks:
    """Controls minus their used step, in blocks of up to `LANES` strata of one animal.

    Attributes
    ----------
    values
        Float32. Each block is [control, slot, stratum]; the slots are the terms and then, if
        the block needs one, the offset.
    table
        A row for each block: animal, start in `values`, controls, slots, first stratum, strata.
    """

    values: Floats
    table: Ints
    terms: int

    @property
    def strata(self) -> int:
        """The number of strata."""
        return int(self.table[:, 5].sum())

    @property
    def animals(self) -> int:
        """The number of animals."""
        return int(self.table[-1, 0]) + 1

    def parts(self, count: int) -> list[Ints]:
        """Cut the table into up to `count` parts with about as much data each."""
        cuts = np.searchsorted(self.table[:, 1], np.arange(1, count) * len(self.values) / count)
        return [part for part in np.split(self.table, cuts) if len(part)]


def pack(
    columns: Iterable[Floats], terms: int, offset: Floats | None, sizes: Ints, animal: Ints
) -> Blocks:
    """Pack one column at a time, so that the whole matrix never exists in float64.

    Rows come stratum by stratum, the used step first, and strata come animal by animal.
    """
    lane = (np.arange(len(sizes)) - np.searchsorted(animal, animal)) % LANES
    first, block = np.flatnonzero(lane == 0), np.cumsum(lane == 0) - 1
    controls = np.maximum.reduceat(sizes, first) - 1
    ragged = np.minimum.reduceat(sizes, first) - 1 < controls
    slots = terms + (ragged | (offset is not None))
    lengths = controls * slots * LANES
    starts = np.cumsum(lengths) - lengths
    table = np.column_stack([animal[first], starts, controls, slots, first, np.bincount(block)])

    values = _aligned_zeros(int(lengths.sum()))
    for start, length, width in zip(starts[ragged], lengths[ragged], slots[ragged], strict=True):
        values[start : start + length].reshape(-1, width, LANES)[:, terms] = ABSENT
    used_rows = np.cumsum(sizes) - sizes
    is_control = np.ones(int(sizes.sum()), bool)
    is_control[used_rows] = False
    stratum = np.repeat(np.arange(len(sizes)), sizes - 1)
    places = np.flatnonzero(is_control) - used_rows[stratum] - 1
    places *= (slots[block] * LANES)[stratum]
    places += (starts[block] + lane)[stratum]

    def differences(column: Floats) -> Floats:
        return column[is_control] - np.repeat(column[used_rows], sizes - 1)

    for slot, column in enumerate(columns):
        values[slot * LANES :][places] = differences(column)
    if offset is not None:
        values[terms * LANES :][places] = differences(offset)
    elif ragged.any():
        values[terms * LANES :][places[ragged[block][stratum]]] = 0
    return Blocks(values, table.astype(np.int64), terms)


def _aligned_zeros(count: int) -> Floats:
    """Start on a cache line, so that no vector straddles two."""
    buffer = np.zeros(count + 16, np.float32)
    skip = -buffer.ctypes.data % 64 // 4
    return buffer[skip : skip + count]
