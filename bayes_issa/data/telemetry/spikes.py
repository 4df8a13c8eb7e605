"""Out-and-back spikes: over a limit from the user, or plain beside the animal's own moves."""

from itertools import pairwise

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints

# How far a trip may miss its start, as a share of its length.
_RETURN, _CLOSE_RETURN = 0.5, 0.25
_LONG_SHARE = 0.99
_TIMES_AS_LONG = 2
_LEAST_METRES = 100
_FEWEST_MOVES, _FEWEST_FOR_ENDS = 20, 100
_GAP, _LONGEST_GAP = 1.5, 3  # in usual times between fixes
# An animal may well stay some hours at a place, so a longer run must be much further off.
_RUNS, _RUN_TIMES_AS_LONG, _RUN_METRES, _RUN_SPEED, _MOST_IN_RUNS = (3, 4, 5), 20, 10_000, 1, 0.05


def spikes_over(x: Floats, y: Floats, t: Floats, limit: float) -> Bools:
    """Fixes over `limit` from both neighbours, which are close to each other in place and time."""
    if len(t) < 3:
        return np.zeros(len(t), bool)
    places, gaps = x + 1j * y, np.diff(t)
    legs, out = np.abs(np.diff(places)), _trips(places, 1, _CLOSE_RETURN)
    prompt = np.maximum(gaps[out], gaps[out + 1]) <= _LONGEST_GAP * np.median(gaps)
    out = out[prompt & (np.minimum(legs[out], legs[out + 1]) > limit)]
    return _fixes_of(out, np.ones_like(out), len(t))


def plain_spikes(x: Floats, y: Floats, t: Floats) -> Bools:
    """Mark the few fixes in a row that lie far beyond all else that the animal does."""
    marked = _far_runs(x + 1j * y, t)
    left = ~marked
    marked[left] = _short_spikes(x[left], y[left], t[left])
    return marked


def _far_runs(places: np.ndarray, t: Floats) -> Bools:
    """Mark rare runs of three to five fixes, with a leap out and a leap back."""
    marked = np.zeros(len(t), bool)
    legs = np.abs(np.diff(places))
    leaps = legs > np.maximum(_RUN_METRES, _RUN_SPEED * np.diff(t))
    if not leaps.any() or np.count_nonzero(~leaps) < _FEWEST_FOR_ENDS:
        return marked
    long = np.quantile(legs[~leaps], _LONG_SHARE)
    leaps &= legs > _RUN_TIMES_AS_LONG * long
    # Taking leaps in pairs keeps the good fixes between two runs.
    for out, back in pairwise(np.flatnonzero(leaps)):
        miss = abs(places[back + 1] - places[out])
        if back - out in _RUNS and not marked[out] and miss < (back - out) * long:
            marked[out + 1 : back + 1] = True
    # Frequent visits are how the animal lives.
    return marked & (marked.mean() <= _MOST_IN_RUNS)


def _short_spikes(x: Floats, y: Floats, t: Floats) -> Bools:
    """Mark one or two fixes in a row that lie far beyond the moves that get the animal anywhere."""
    marked = np.zeros(len(t), bool)
    if len(t) <= _FEWEST_MOVES:
        return marked
    places, gaps = x + 1j * y, np.diff(t)
    usual = np.median(gaps)

    def moves(lag: int) -> tuple[Floats, Floats]:
        """Their lengths, and what those come to in the usual time, as for a random walk."""
        lengths = np.abs(places[lag:] - places[:-lag])
        return lengths, lengths / np.sqrt(np.maximum((t[lag:] - t[:-lag]) / usual, 1))

    legs, paces = moves(1)
    trips, suspect = [], np.zeros(len(legs), bool)
    for size in (1, 2):
        out, drift = _trips(places, size, _RETURN), moves(size + 1)[1]
        suspect[out[:, None] + np.arange(size + 1)] = True
        trips.append((out, np.full(len(out), size), drift[out]))
    is_gap = np.r_[True, gaps > _GAP * usual, True]
    ends_burst = ~is_gap[1:-1] & (is_gap[:-2] | is_gap[2:])
    ordinary = paces[~suspect & ~ends_burst]
    if len(ordinary) < _FEWEST_MOVES:
        return marked

    def limit(move: float) -> float:
        """A few moves say less about how far the animal can go."""
        return max(_TIMES_AS_LONG * (1 + _FEWEST_MOVES / len(ordinary)) * move, _LEAST_METRES)

    long = np.quantile(ordinary, _LONG_SHARE, method="higher")
    out, sizes, drift = map(np.concatenate, zip(*trips, strict=True))
    # The wider a trip misses its start, the further it must go.
    reach = np.maximum(paces[out], paces[out + sizes]) - drift
    reach = np.minimum.reduce([reach, legs[out], legs[out + sizes]])
    # Without the trip, the track must be no faster than two long moves in line.
    plain = (reach > limit(long)) & (drift <= np.sqrt(2) * long)
    marked = _fixes_of(out[plain], sizes[plain], len(t))
    # A trip beside another move as long is part of a bout of travel.
    travels = np.pad((paces > limit(long)) & ~marked[:-1] & ~marked[1:], 1)
    for start, stop in np.flatnonzero(np.diff(marked)).reshape(-1, 2):
        marked[start + 1 : stop + 1] = not (travels[start] or travels[stop + 2])

    if len(ordinary) >= _FEWEST_FOR_ENDS:
        far = paces > limit(ordinary.max())
        first = _stray_ends(places[::-1], far[::-1], is_gap[::-1], marked[::-1])[::-1]
        marked |= first | _stray_ends(places, far, is_gap, marked)
    return marked


def _trips(places: np.ndarray, size: int, share: float) -> Ints:
    """The moves that leave for `size` fixes, after which the track is back near their start."""
    legs, miss = np.abs(np.diff(places)), np.abs(places[size + 1 :] - places[: -size - 1])
    return np.flatnonzero(miss < share * np.minimum(legs[:-size], legs[size:]))


def _fixes_of(out: Ints, sizes: Ints, count: int) -> Bools:
    """Mark the fixes of trips. A good fix between two spikes looks like one too, and stays."""
    marked = np.zeros(count, bool)
    for start, size in sorted(zip(out, sizes, strict=True)):
        if not marked[start : start + 2].any():
            marked[start + 1 : start + 1 + size] = True
    return marked


def _stray_ends(places: np.ndarray, far: Bools, is_gap: Bools, marked: Bools) -> Bools:
    """Last fixes of bursts, reached by a `far` move from a good fix that the next is nearer to."""
    ends = 1 + np.flatnonzero(far & ~is_gap[1:-1] & is_gap[2:] & ~marked[:-1])
    following = np.append(places, places[-2])[ends + 1]
    stray = np.zeros(len(places), bool)
    stray[ends] = np.abs(following - places[ends - 1]) < np.abs(following - places[ends])
    return stray
