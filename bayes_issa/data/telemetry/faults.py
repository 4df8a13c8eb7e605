"""Find the fixes that no animal made (Avgar et al. 2016, Appendix S4, section 2).

Each function takes one animal's fixes in order of time, in metres and seconds, and marks the bad.
"""

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.jit import compiled

# The longest run of fixes that is taken for an error, and not for a real move to another place.
_LONGEST_RUN = 10
_LEAST_STILL_FIXES = 5
_STILL_SHARE = 0.8


def speeds(x: Floats, y: Floats, t: Floats) -> Floats:
    """From each fix to the next, in metres a second."""
    return np.hypot(np.diff(x), np.diff(y)) / np.diff(t)


def too_fast(x: Floats, y: Floats, t: Floats, limit: float) -> Bools:
    """The fewest fixes without which no move is over `limit`. Ties go to the shortest path."""
    if not (speeds(x, y, t) > limit).any():
        return np.zeros(len(t), bool)
    return ~_longest_chain(x, y, t, limit, _LONGEST_RUN)


@compiled
def _longest_chain(x: Floats, y: Floats, t: Floats, limit: float, longest_run: int) -> Bools:
    # Dynamic programming, since a pass forwards would trust a bad first fix. A move over the limit
    # is allowed at the price of a run of fixes, or a translocation would cost half the track.
    n = len(t)
    count, path, before = np.ones(n), np.zeros(n), np.full(n, -1)
    last = 0
    for end in range(n):
        for start in range(max(0, end - 2 * longest_run - 2), end):
            length = np.hypot(x[end] - x[start], y[end] - y[start])
            price = longest_run + 0.5 if length > limit * (t[end] - t[start]) else 0.0
            score = count[start] + 1 - price
            if (score, -path[start] - length) > (count[end], -path[end]):
                count[end], path[end], before[end] = score, path[start] + length, start
        if (count[end], -path[end]) > (count[last], -path[last]):
            last = end
    chain = np.zeros(n, np.bool_)
    while last >= 0:
        chain[last] = True
        last = before[last]
    return chain


def stopped(x: Floats, y: Floats, t: Floats, duration: float, radius: float) -> Bools:
    """The fixes before the collar first set off, and after it came to rest for good."""
    marked = np.zeros(len(t), bool)
    for outer, inner in end_stays(x, y, t, duration, radius):
        marked[outer : inner : np.sign(inner - outer)] = True
    return marked


def end_stays(
    x: Floats, y: Floats, t: Floats, duration: float, radius: float
) -> list[tuple[int, int]]:
    """The outer and the inner fix of each stay at an end of the record, or that these lay bare."""
    stays, rows, before = [], np.arange(len(t)), 0
    # A collar that is picked up often lies somewhere else next, so stays go one after another.
    while len(rows) != before:
        before = len(rows)
        for sign in (1, -1):
            arrival = _arrival(x[rows], y[rows], sign * t[rows], duration, radius)
            if arrival < len(rows) - 1:
                stays.append((int(rows[-1]), int(rows[arrival])))
            rows = rows[arrival::-1]
    return stays


def _arrival(x: Floats, y: Floats, t: Floats, duration: float, radius: float) -> int:
    """The fix at which the collar reached the place where its record ends, or else the last."""
    stop = len(t)
    # The way to the office may follow the stay, so the periods before the last are tried too.
    for periods in (1, 2, 3, 4):
        start = min(int(np.searchsorted(t, t[-1] - periods * duration)), stop - _LEAST_STILL_FIXES)
        if start < 0:
            break
        inside = np.hypot(x - np.median(x[start:stop]), y - np.median(y[start:stop])) <= radius
        # A collar on the ground still gives stray fixes, so the stay is the ending that most
        # exceeds the share. Whole numbers keep ties exact.
        gain = np.where(inside, 100, 0) - round(100 * _STILL_SHARE)
        surplus = np.cumsum(gain[::-1])
        arrival = len(t) - 1 - int(surplus.argmax())
        lasts = t[-1] - t[arrival] >= duration and len(t) - arrival >= _LEAST_STILL_FIXES
        if lasts and surplus.max() > 0:
            return arrival
        stop = start
    return len(t) - 1
