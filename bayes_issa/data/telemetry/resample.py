"""Choose the pairs of fixes that make steps."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.jit import compiled


def resample(times: Ints, interval: int, tolerance: int, longest: int = 0) -> tuple[Ints, Ints]:
    """Return the first and the last fix of each step of one animal.

    A step ends at the fix closest to its start plus `interval` (the earlier of two), if that is
    within `tolerance`. Steps never overlap. Bursts start and stop where they give the most turns,
    then the most steps, then the least departure from `interval`, then as early as possible.
    Failing such an end, a step goes on to the next fix, if within `longest` and `tolerance`.
    Turns between two steps of `interval` count first, so longer steps cost none of those.

    `times` must increase strictly, and `tolerance` must be less than `interval`.
    """
    later = np.searchsorted(times, times + interval).clip(max=len(times) - 1)
    waits, earlier = times[later] - times, np.maximum(later - 1, 0)
    ends = np.where(waits - interval < times + interval - times[earlier], later, earlier)
    is_regular = np.abs(times[ends] - times - interval) <= tolerance
    ends[~is_regular] = -1
    if longest > interval:
        goes_on = ~is_regular & (waits > interval) & (waits <= longest + tolerance)
        ends = np.where(goes_on, later, ends)
    scores, marks = np.zeros((2, len(times) + 1, 3), np.int64), np.zeros((3, len(times)), bool)
    _mark_starts(times, ends, is_regular, interval, scores, marks)
    starts = np.flatnonzero(marks[0])
    return starts, ends[starts]


def log_intervals(durations: pd.Series, interval: pd.Timedelta, tolerance: pd.Timedelta) -> Floats:
    """The logs of durations in intervals. One within `tolerance` of a whole number has that."""
    ratios = durations / interval
    whole = ratios.round().where(durations > interval + tolerance, 1)
    is_whole = (durations - whole.astype(int) * interval).abs() <= tolerance
    return np.log(np.where(is_whole, whole, ratios))


@compiled
def _mark_starts(
    times: Ints, ends: Ints, is_regular: Bools, interval: int, scores: Ints, marks: Bools
) -> None:
    # Dynamic programming from the last fix back. Taking the first start that works would let
    # one stray fix put a whole burst out of phase with the collar's schedule.
    # A score is (turns, steps, -departure), and the best is kept for two cases:
    stepping = scores[0]  # a step starts at this fix;
    free = scores[1]  # no burst is under way before this fix.
    n, chosen, opens, carries_on = len(times), marks[0], marks[1], marks[2]
    for start in range(n - 1, -1, -1):
        best = (free[start + 1, 0], free[start + 1, 1], free[start + 1, 2])
        end = ends[start]
        if end >= 0:
            rest = (free[end + 1, 0], free[end + 1, 1], free[end + 1, 2])
            worth = n if is_regular[start] and is_regular[end] else 1  # more than all other turns
            onward = (stepping[end, 0] + worth, stepping[end, 1], stepping[end, 2])
            if ends[end] >= 0 and onward >= rest:
                carries_on[start], rest = True, onward
            score = (rest[0], rest[1] + 1, rest[2] - abs(times[end] - times[start] - interval))
            stepping[start, 0], stepping[start, 1], stepping[start, 2] = score
            if score >= best:
                opens[start], best = True, score
        free[start, 0], free[start, 1], free[start, 2] = best

    fix, in_burst = 0, False
    while fix < n:
        if in_burst or opens[fix]:
            chosen[fix], in_burst = True, carries_on[fix]
            fix = ends[fix] if in_burst else ends[fix] + 1
        else:
            fix += 1
