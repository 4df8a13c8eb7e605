"""Judge from a sample of a raster whether its numbers are class codes or measurements."""

from collections.abc import Callable

import numpy as np

from bayes_issa.core.arrays import Floats, Ints

_PATCHES, _PATCH_SIDE = 12, 64
_MOST_CODES = 64
_FEW_CODES = 20
_TAIL = 0.005


def surveyed(read: Callable[[slice, slice], Floats], shape: tuple[int, int]) -> Floats:
    """All of a small raster. Of a large one, evenly spread patches, put side by side."""

    def spans(size: int) -> list[slice]:
        if size <= _PATCHES * _PATCH_SIDE:
            return [slice(0, size)]
        starts = np.linspace(0, size - _PATCH_SIDE, _PATCHES).astype(int).tolist()
        return [slice(start, start + _PATCH_SIDE) for start in starts]

    return np.block(
        [[read(down, across) for across in spans(shape[1])] for down in spans(shape[0])]
    )


def parted(cells: Floats) -> Floats:
    """A survey, with a line of NaN between any patches."""
    seams = np.arange(1, _PATCHES) * _PATCH_SIDE
    for axis in np.flatnonzero(np.equal(cells.shape, _PATCHES * _PATCH_SIDE)):
        cells = np.insert(cells, seams, np.nan, axis)
    return cells


def neighbour_differences(cells: Floats) -> Floats:
    """How much each pair of cells side by side differs. NaN if either has no data."""
    return np.abs(np.concatenate([np.diff(cells, axis=axis).ravel() for axis in (0, 1)]))


def likely_codes(cells: Floats) -> list[int]:
    """The raster's values if they look like class codes, and otherwise none.

    Codes are a few whole numbers whose order says little about which lie side by side.
    """
    known = ~np.isnan(cells)
    codes, counts = np.unique(cells[known], return_counts=True)
    if not 3 <= len(codes) <= min(_MOST_CODES, known.sum() / 10) or (codes % 1).any():
        return []
    ranks = np.where(known, np.searchsorted(codes, cells), np.nan)
    jumps = neighbour_differences(ranks)
    changes = jumps[jumps > 0]
    patchy = (jumps == 0).sum() > 2 * len(changes)
    gradual = np.sum(changes <= max(1, len(codes) // 15)) >= 0.9 * len(changes)
    # Sparse counts look patchy too, but no more than by chance.
    by_chance = (1 - np.sum((counts / counts.sum()) ** 2)) * np.sum(jumps >= 0)
    is_mosaic = patchy and not gradual and len(changes) < by_chance / 2
    if _are_amounts(codes, counts, cells, is_mosaic=bool(is_mosaic)):
        return []
    # The few highest and lowest of any amount are unevenly spaced.
    below = np.cumsum(counts) / counts.sum()
    usual = codes[(below > _TAIL) & (below - counts / counts.sum() < 1 - _TAIL)]
    gaps = np.diff(usual if len(usual) > 2 else codes)
    is_few, is_even = len(codes) <= _FEW_CODES, np.mean(gaps == np.median(gaps)) >= 0.8
    if is_even:  # as heights, percentages and counts are
        numbered = np.median(gaps) == 1 and 0 <= codes[0] <= 1
        numbered &= np.count_nonzero([is_few, patchy, codes[0] == 1]) >= 2
        # As WorldCover's 10, 20, 30, or the 41, 42, 43 of one part of a legend.
        in_a_legend = np.median(gaps) in (1, 10, 20, 100) and 0 <= codes[0] < codes[-1] < 1000
        likely = not gradual and (numbered or (in_a_legend and is_few and patchy))
    else:
        likely = is_few or patchy
    return codes.astype(int).tolist() if likely else []


def _are_amounts(values: Floats, counts: Ints, cells: Floats, *, is_mosaic: bool) -> bool:
    """Whether whole numbers rise from 0 as counts, rounded percentages or distances do."""
    if values[0] != 0:
        return False
    # Each count is rarer than the one before, until they are too rare to tell.
    first = counts[: 1 + np.count_nonzero(counts > _TAIL * counts.sum())]
    are_counts = values[2] == 2 and len(values) > 3 and (np.diff(first) < 0).all()
    are_percent = 70 <= values[-1] <= 100 and not (values % 5).any()
    are_percent &= len(values) > 4 and not np.diff(values[1:], 2).any()
    changes = neighbour_differences(cells)
    within_a_cell = np.sum(changes > 1.05 * values[1]) <= 0.05 * np.sum(changes > 0)
    if is_mosaic:  # No legend is numbered by the middles of bins, as in 0, 15, 25, 35.
        are_counts, are_percent = False, are_percent and (values[1:] % 10 == 5).all()
    return bool(are_counts or are_percent or (len(values) > 4 and within_a_cell))
