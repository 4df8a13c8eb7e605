"""The design matrix, laid out for the likelihood kernel."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.model.likelihood.simd import LANES

PADDING = -1e30  # the offset of a row that only pads a stratum to its block's size
_UNIT, _START, _CONTROLS, _SLOTS, _FIRST, _COUNT = range(6)


@dataclass(frozen=True, eq=False)
class Block:
    """Up to `LANES` strata of one unit. Only kernels read `values` and its `entry` in the table."""

    values: Floats
    entry: Ints

    @property
    def unit(self) -> int:
        """The index of its unit."""
        return int(self.entry[_UNIT])

    @property
    def count(self) -> int:
        """The number of its strata."""
        return int(self.entry[_COUNT])

    @property
    def strata(self) -> slice:
        """Their places among all."""
        return slice(int(self.entry[_FIRST]), int(self.entry[_FIRST]) + self.count)

    @property
    def rows(self) -> Floats:
        """``[control, slot, lane]``. The slots are the terms and then, if needed, the offset."""
        start, controls, slots = self.entry[[_START, _CONTROLS, _SLOTS]]
        return self.values[start : start + controls * slots * LANES].reshape(controls, slots, LANES)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Controls minus their used step, as a sequence of `Block`.

    Attributes
    ----------
    values
        Float32: each block's rows in turn.
    table
        A row for each block: unit, start in `values`, controls, slots, first stratum, strata.
    """

    values: Floats
    table: Ints
    terms: int

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Blocks that were packed apart, one after the other. Units keep their numbers."""
        tables, shift = [], np.zeros(parts[0].table.shape[1], np.int64)
        for part in parts:
            tables.append(part.table + shift)
            shift[[_START, _FIRST]] += len(part.values), part.strata
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.vstack(tables), parts[0].terms)

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Block]:
        return (Block(self.values, entry) for entry in self.table)

    @property
    def strata(self) -> int:
        """The number of strata."""
        return int(count_strata(self.table))

    @property
    def units(self) -> int:
        """The number of units."""
        return int(self.table[-1, _UNIT]) + 1

    @property
    def unit_of_stratum(self) -> Ints:
        """The index of each stratum's unit."""
        return np.repeat(self.table[:, _UNIT], self.table[:, _COUNT])

    def sum_by_unit(self, by_stratum: Floats) -> Floats:
        """Add up a number of each stratum."""
        return np.bincount(self.table[:, _UNIT], np.add.reduceat(by_stratum, self.table[:, _FIRST]))

    def take(self, which: Bools | slice) -> Self:
        """Some of the blocks. Their units and strata keep their numbers."""
        return replace(self, table=np.ascontiguousarray(self.table[which]))

    def of_unit(self, unit: int) -> Self:
        """One unit's blocks."""
        return self.take(self.table[:, _UNIT] == unit)

    def as_one_unit(self) -> Self:
        """The same blocks, for one row of coefficients."""
        table = self.table.copy()
        table[:, _UNIT] = 0
        return replace(self, table=table)

    def parts(self, count: int) -> list[Self]:
        """Cut into up to `count` parts with about as much data each."""
        ends = np.arange(1, count) * len(self.values) / count
        tables = np.split(self.table, np.searchsorted(self.table[:, _START], ends))
        return [replace(self, table=table) for table in tables if len(table)]


def count_strata(table: Any) -> Any:
    """From the table of `Blocks`, in NumPy or PyTensor."""
    return table[:, _COUNT].sum()


def pack(
    columns: Iterable[Floats], terms: int, offset: Floats | None, sizes: Ints, unit: Ints
) -> Blocks:
    """Pack one column at a time, so that the whole matrix never exists in float64.

    Rows come stratum by stratum, the used step first, and strata come unit by unit.
    """
    lane = (np.arange(len(sizes)) - np.searchsorted(unit, unit)) % LANES
    first, block = np.flatnonzero(lane == 0), np.cumsum(lane == 0) - 1
    controls = np.maximum.reduceat(sizes, first) - 1
    ragged = np.minimum.reduceat(sizes, first) - 1 < controls
    slots = terms + (ragged | (offset is not None))
    lengths = controls * slots * LANES
    starts = np.cumsum(lengths) - lengths
    table = np.column_stack([unit[first], starts, controls, slots, first, np.bincount(block)])

    values = _aligned_zeros(int(lengths.sum()))
    for start, length, width in zip(starts[ragged], lengths[ragged], slots[ragged], strict=True):
        values[start : start + length].reshape(-1, width, LANES)[:, terms] = PADDING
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
