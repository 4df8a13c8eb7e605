"""Time zones, and the hours that their clocks repeat or skip."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Ints
from bayes_issa.core.errors import BayesIssaError

OFFSET = r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?"
CLOCK_CHANGES = ("earlier", "later", "drop")

_DAY = 86_400_000_000


def parse_zone(tz: object) -> dt.tzinfo | None:
    """Read the option ``tz``."""
    if tz is None or isinstance(tz, dt.tzinfo):
        return tz
    try:
        if not isinstance(tz, str):
            raise ValueError(tz)
        if (seconds := offset_seconds(tz)) is not None:
            return dt.timezone(dt.timedelta(seconds=seconds))
        return zoneinfo.ZoneInfo(tz)
    except (KeyError, ValueError, OSError) as error:
        raise BayesIssaError(
            f"tz={tz!r} is not a known time zone. Give a name such as 'America/Edmonton', "
            "or a fixed offset such as '-07:00'."
        ) from error


def offset_seconds(zone: str) -> int | None:
    """Read ``Z``, ``UTC`` or an offset such as ``-07:00``. Anything else gives None."""
    zone = zone.upper().strip()
    if match := re.fullmatch(OFFSET, zone):
        return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    return 0 if zone in ("Z", "UTC", "GMT") else None


def abbreviations(zone: dt.tzinfo | None, years: Iterable[int]) -> dict[str, float]:
    """The offsets, in seconds, of the names such as MST that a zone used in these years."""
    days = [dt.datetime(year, month, 15, tzinfo=zone) for year in years for month in (1, 7)]
    return {str(day.tzname()): (day.utcoffset() or dt.timedelta()).total_seconds() for day in days}


def localise(
    clock: pd.DatetimeIndex, zone: dt.tzinfo, animals: Ints | None, change: str | None
) -> tuple[pd.DatetimeIndex, Bools]:
    """Turn clock times into UTC, and mark those that a clock change leaves open, which are NaT.

    The order of rows, within each of the `animals`, settles a repeated hour where it can.
    `change` may settle the rest.
    """
    times = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert("UTC")
    unclear = np.asarray(times.isna() & clock.notna())
    if not unclear.any():
        return times, unclear
    wall, known = clock.as_unit("us").asi8, np.asarray(clock.notna())
    early, late = times.as_unit("us").asi8.copy(), times.as_unit("us").asi8.copy()
    offsets = np.array(
        [
            [moment.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1)]
            for moment in clock[unclear].to_pydatetime()
        ],
        "timedelta64[us]",
    ).astype(np.int64)
    early[unclear] = wall[unclear] - offsets.max(axis=1)
    late[unclear] = wall[unclear] - offsets.min(axis=1)
    repeated = unclear.copy()
    repeated[unclear] = offsets[:, 0] > offsets[:, 1]

    is_late = np.full(len(wall), change == "later")
    animals = np.zeros(len(wall), np.int64) if animals is None else animals
    usable = np.flatnonzero(known & (repeated | ~unclear))
    for places in pd.Series(usable).groupby(animals[usable]).indices.values():
        rows = usable[places]
        for run, split in _ordered_runs(rows, early, late, repeated):
            is_late[run], unclear[run] = np.arange(len(run)) >= split, False
    if change in ("earlier", "later"):
        unclear[:] = False
    moments = pd.DatetimeIndex(np.where(is_late, late, early).view("datetime64[us]"), tz="UTC")
    return moments.where(~unclear), unclear


def _ordered_runs(rows: Ints, early: Ints, late: Ints, repeated: Bools) -> list[tuple[Ints, int]]:
    """Find each repeated hour's rows, oldest first, and the first of them after the change.

    That is sound only if the other rows run strictly one way in time, and exactly one place for
    the change puts these in line with them.
    """
    clear = early[rows[~repeated[rows]]]
    if len(clear) < 2 or len(clear) == len(rows):
        return []
    if clear[0] > clear[-1]:
        rows, clear = rows[::-1], clear[::-1]
    if (np.diff(clear) <= 0).any():
        return []
    places = np.flatnonzero(repeated[rows])
    ordered = []
    for night in np.split(places, 1 + np.flatnonzero(np.abs(np.diff(early[rows[places]])) > _DAY)):
        around = rows[max(night[0] - 1, 0) : night[-1] + 2]
        run = rows[night]
        splits = []
        for split in {0, len(run), *(1 + np.flatnonzero(np.diff(early[run]) <= 0))}:
            moments = np.where(np.isin(around, run[split:]), late[around], early[around])
            if (np.diff(moments) > 0).all():
                splits.append(split)
        if len(splits) == 1:
            ordered.append((run, int(splits[0])))
    return ordered
