"""Collars that seem to lie still at the beginning or the end of a track."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.telemetry.faults import moving_span

_DAY = 86_400
_LEAST_DAYS, _FEWEST_FIXES, _RADIUS = 2, 24, 100
# The share of the other fixes that may begin a rest. With few of them, it is less.
_MOST_RESTING, _AMPLE_FIXES = 0.1, 300
# Shares of a rest's duration. They are uneven, so that a daily return to a den is no rest.
_LAGS = np.array([0.13, 0.33, 0.6, 1])
_MOST_NAMED = 10


def odd_stays(x: Floats, y: Floats, t: Floats) -> list[str]:
    """Word the long stays within GPS error at a track's ends, if the rest has nothing alike."""
    first, last = moving_span(x, y, t, _LEAST_DAYS * _DAY, _RADIUS)
    places, times = (x + 1j * y)[first : last + 1], t[first : last + 1]
    if len(times) < _FEWEST_FIXES or np.abs(places - places.mean()).mean() < 2 * _RADIUS:
        return []
    most = _MOST_RESTING * min(1, len(times) / _AMPLE_FIXES)
    ends = ("first", "until", 0, first), ("last", "from", len(t) - 1, last)
    return [
        f"its {side} {seconds / _DAY:.0f} days, {word} "
        f"{pd.Timestamp(round(t[inner]), unit='s'):%Y-%m-%d %H:%M}"
        for side, word, outer, inner in ends
        if abs(outer - inner) >= _FEWEST_FIXES
        and _resting(places, times, seconds := abs(t[outer] - t[inner])) < most
    ]


def refuse_stays(stays: dict[str, list[str]]) -> None:
    """Ask whether the collars had stopped, given each animal's `odd_stays`."""
    named = [f"'{animal}' for {stay}" for animal, own in stays.items() for stay in own]
    if named:
        more = f"; and {len(named) - _MOST_NAMED} more" if named[_MOST_NAMED:] else ""
        raise BayesIssaError(
            "A collar lies still, unlike in the rest of its track: "
            f"{'; '.join(named[:_MOST_NAMED])}{more}. Was it on a living animal? If not, cut "
            f"those fixes with tracks.clean(stopped='{_LEAST_DAYS} days', "
            f"stopped_radius={_RADIUS}), or those keys under [tracks.clean]. If it was, as in a "
            "den, give make_steps keep_stays=True, or keep_stays = true under [tracks]."
        )


def _resting(places: np.ndarray, t: Floats, seconds: float) -> float:
    """The share of fixes that begin a rest, even one much shorter than a stay of `seconds`."""
    # Days of rest may be chance, so they must stand out further than weeks.
    duration = max(seconds / 7, seconds / 2 - 3 * _DAY)
    later = np.searchsorted(t, t[:, None] + duration * _LAGS)
    near = np.abs(places[later.clip(max=len(t) - 1)] - places[:, None]) <= _RADIUS
    return float((near & (later < len(t))).all(axis=1).mean())
