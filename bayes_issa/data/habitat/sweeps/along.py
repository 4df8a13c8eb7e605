"""The cells and lines that a straight step crosses.

The functions are compiled, and other compiled code can call them. Positions are fractional
(row, column), where (0, 0) is the outer corner of ``cells[0, 0]``. NaN cells, and all beyond the
array, are no data. A step runs from (r1, c1) to (r2, c2).
"""

import math

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled

# A share of the step so small that it is round-off at a cell's corner.
_SLIVER = 1e-12


@compiled
def cell_value(cells: Floats, row: float, column: float) -> float:
    """The value at a position."""
    if 0 <= row < cells.shape[0] and 0 <= column < cells.shape[1]:
        return float(cells[int(row), int(column)])
    return math.nan


@compiled
def _first_border(start: float, end: float) -> tuple[int, int, float, float]:
    """On one axis: the first cell, the direction, and the step's share to and between borders."""
    cell = math.floor(start)
    if end == start:
        return cell, 0, math.inf, math.inf
    border = cell + 1 if end > start else cell
    return cell, 1 if end > start else -1, (border - start) / (end - start), 1 / abs(end - start)


@compiled
def _walk(cells: Floats, r1: float, c1: float, r2: float, c2: float) -> tuple[float, float, float]:
    """Integrate over the share of the step with data (Amanatides and Woo's traversal).

    Returns the integral, that share, and the number of changes from 0 to another value.
    """
    if not math.isfinite(r1 + c1 + r2 + c2):
        return 0.0, 0.0, 0.0
    row, down, next_row, per_row = _first_border(r1, r2)
    column, across, next_column, per_column = _first_border(c1, c2)
    done = total = covered = entries = 0.0
    last = math.nan
    while done < 1:
        until = min(next_row, next_column, 1.0)
        value = cell_value(cells, row, column)
        if until - done > _SLIVER and not math.isnan(value):
            total += value * (until - done)
            covered += until - done
            entries += last == 0 and value != 0
            last = value
        done = until
        if next_row < next_column:
            row, next_row = row + down, next_row + per_row
        else:
            column, next_column = column + across, next_column + per_column
    return total, covered, entries


@compiled
def mean_along(cells: Floats, r1: float, c1: float, r2: float, c2: float) -> tuple[float, float]:
    """The length-weighted mean over the part of a step with data, and that part's share."""
    total, covered, _ = _walk(cells, r1, c1, r2, c2)
    return total / covered if covered else math.nan, covered


@compiled
def class_crossings(
    cells: Floats, r1: float, c1: float, r2: float, c2: float
) -> tuple[float, float]:
    """How often a step goes from cells of 0 into cells of 1, and its share with data."""
    _, covered, entries = _walk(cells, r1, c1, r2, c2)
    return entries if covered else math.nan, covered


@compiled
def line_crossings(
    lines: tuple[Floats, Ints, Ints, Floats], r1: float, c1: float, r2: float, c2: float
) -> float:
    """How many of the segments in `lines`, from `index_lines`, a step crosses."""
    segments, spans, members, (top, left, side) = lines
    if not math.isfinite(r1 + c1 + r2 + c2):
        return math.nan
    row, down, next_row, per_row = _first_border((r1 - top) / side, (r2 - top) / side)
    column, across, next_column, per_column = _first_border((c1 - left) / side, (c2 - left) / side)
    done = count = 0.0
    while done < 1:
        until = min(next_row, next_column, 1.0)
        if 0 <= row < spans.shape[0] and 0 <= column < spans.shape[1]:
            for member in range(spans[row, column, 0], spans[row, column, 1]):
                # A segment is in several bins, and counts in the one where it is met.
                count += done < _meeting(segments[members[member]], r1, c1, r2, c2) <= until
        done = until
        if next_row < next_column:
            row, next_row = row + down, next_row + per_row
        else:
            column, next_column = column + across, next_column + per_column
    return count


@compiled
def _meeting(segment: Floats, r1: float, c1: float, r2: float, c2: float) -> float:
    """The share of the step at which its line meets a segment, or -1."""
    ra, ca, rb, cb = segment[0] - r1, segment[1] - c1, segment[2] - r1, segment[3] - c1
    side_a, side_b = (r2 - r1) * ca - (c2 - c1) * ra, (r2 - r1) * cb - (c2 - c1) * rb
    # A vertex on the step is taken to lie to one side, so that its two segments count once.
    if (side_a > 0) == (side_b > 0):
        return -1.0
    return float((ra * cb - ca * rb) / (side_b - side_a))
