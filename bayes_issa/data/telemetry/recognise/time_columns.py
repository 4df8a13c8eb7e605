"""Which columns hold a table's times."""

import re
from collections.abc import Sequence

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.tables.about import about
from bayes_issa.data.tables.columns import (
    column_key,
    find_column,
    name_words,
)
from bayes_issa.data.tables.times.dates import CUT_BY_SPREADSHEET
from bayes_issa.data.telemetry.recognise.fillers import days_if_at_odds, has_filler_clock
from bayes_issa.data.telemetry.recognise.stated_zones import base_name, zone_kind
from bayes_issa.data.telemetry.recognise.time_parts import (
    clock_parts,
    date_parts,
    first_cells,
    has_clock,
    is_bare_date,
    is_clock,
    is_hours,
)

# Best first, as they read with no zone and no punctuation.
_TIMES = (
    *("timestamp", "datetime", "dateandtime", "acquisitiontime", "gpsfixtime", "fixdatetime"),
    *("gpsdatetime", "studytimestamp", "acquisitio", "timstmp", "fixtime", "gpstime", "t", "time"),
    *("uhrzeit", "heure", "hora"),
)
_DATES = ("date", "datum", "fecha", "acquisitiondate", "gpsfixdate", "fixdate", "gpsdate")
# Only beside a date are these times of day: 1030, 10.30.00 and 10h30.
_LOOSE_CLOCK = r"\d{4}|\d{6}|\d\d?[.h]\d\d(?:\.\d\d)?"


def find_time(frame: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    """Find the column of times; or a date and a clock time; or a year, month, day and so on."""
    if isinstance(given, list | tuple):
        if len(given) not in (1, 2):
            raise BayesIssaError(f"time={given!r} must name one column, or a date and a time.")
        return [str(find_column(frame, "time", name, [])) for name in given]
    if given is not None:
        name = str(find_column(frame, "time", given, []))  # type: ignore[arg-type]
        return _with_time_of_day(frame, _with_partner(frame, name))
    if (own := about(frame).time_column) and own in frame:
        return _with_time_of_day(frame, [own])
    for bases in (_TIMES, _DATES):
        ranks = {
            name: (
                {"universal": 0, None: 1, "local": 2}[zone_kind(name)],
                bases.index(base_name(name)),
            )
            for name in frame.columns
            if base_name(name) in bases and frame[name].notna().any()
            if not _is_time_to_fix(frame[name])
            if base_name(name) != "datum" or first_cells(frame[name]).str.match(r"\d+\D").all()
            if base_name(name) != "t" or name.lower() == "t_" or frame[name].dtype.kind not in "iuf"
        }
        if best := [name for name in ranks if ranks[name] == min(ranks.values())]:
            if len(best) > 1 and not frame[best[0]].equals(frame[best[1]]):
                raise BayesIssaError(
                    f"Each of the columns {quoted(best)} could be the time column. "
                    f"Choose one with time='{best[0]}'."
                )
            return _with_time_of_day(frame, _with_partner(frame, best[0]))
        if (date := date_parts(frame)) and (clock := clock_parts(frame)):
            return date + clock
    return [str(find_column(frame, "time", None, ["timestamp"]))]


def _with_time_of_day(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Give bare dates their hours and minutes, or refuse if the time may be in another column."""
    if len(names) > 1 or not is_bare_date(frame[names[0]]):
        return names
    date = names[0]
    parts = clock_parts(frame)
    is_clear = len(parts) > 1 or [*map(column_key, parts)] == ["hour"]  # "HR" may be a range.
    if base_name(date) in _DATES and is_clear and is_hours(frame[parts[0]]):
        return [date, *parts]
    for name, column in frame.items():
        if name == date or column.dtype.name == "geometry" or column.isna().all():
            continue
        is_named = bool({"time", "hour", "hours", "hr", "hh", "hhmm"} & {*name_words(name)})
        if is_named or (column.dtype.kind in "Om" and is_clock(column)):
            raise BayesIssaError(
                f"Column '{date}' has no time of day, which '{name}' may hold. Give "
                f"time=['{date}', '{name}'] if it does, or time=['{date}'] to read midnight."
            )
    return names


def _with_partner(frame: pd.DataFrame, name: str) -> list[str]:
    """Complete a column of clock times with its dates, or the reverse."""

    def partners(base: str) -> list[str]:
        found = [other for other in frame.columns if other != name and base_name(other) == base]
        same_zone = [other for other in found if zone_kind(other) == zone_kind(name)]
        return same_zone or [
            other for other in found if None in (zone_kind(other), zone_kind(name))
        ]

    bases = (base_name(name).replace("time", "date"), "date", "datum", "fecha")
    dates = next(filter(None, map(partners, bases)), [])
    dates = [
        date for date in dates if first_cells(frame[date]).str.contains(r"\d\D+\d|\d{5}").all()
    ]
    parts = date_parts(frame)
    is_loose = "time" in base_name(name) and "date" not in base_name(name) and bool(dates or parts)
    if dates and not has_clock(frame[dates[0]]) and _has_filler_date(frame, dates[0], name):
        return [dates[0], name]
    if not is_clock(frame[name]) and not (is_loose and _is_loose_clock(frame[name])):
        clocks = (
            partners(base_name(name).replace("date", "time")) if "date" in base_name(name) else []
        )
        clocks = [c for c in clocks if is_clock(frame[c]) or _is_loose_clock(frame[c])]
        return _paired(frame, name, clocks[0]) if clocks else [name]
    if parts and not dates:
        return [*parts, name]
    if not dates and first_cells(frame[name]).str.fullmatch(CUT_BY_SPREADSHEET).any():
        return [name]
    if not dates:
        raise BayesIssaError(
            f"Column '{name}' has times of day, such as '{frame[name].dropna().iloc[0]}', but no "
            f"dates. Name both columns, the date first: time=['...', '{name}']."
        )
    return _paired(frame, dates[0], name)


def _paired(frame: pd.DataFrame, date: str, clock: str) -> list[str]:
    is_whole = has_clock(frame[date]) and not has_filler_clock(frame[date], frame[clock])
    return [date] if is_whole else [date, clock]


def _has_filler_date(frame: pd.DataFrame, date: str, name: str) -> bool:
    """Say whether `name` is a clock on a day of no meaning. Or `date` may be that of a capture."""
    if (days := days_if_at_odds(frame[date], frame[name])) is None:
        return False
    (dates, own), is_whole = days, bool(re.search("date|stamp", base_name(name)))
    is_day_zero = first_cells(frame[name]).str.contains(r"\b(?:1899|1900|1904)\b").mean() > 0.5
    if is_day_zero or (own == 1 < dates and not is_whole):
        return True
    if own < dates or (own == 1 and not is_whole):
        raise BayesIssaError(
            f"Columns '{date}' and '{name}' give different days. Give time=['{date}', '{name}'] if "
            f"'{name}' holds only the time of day, or time=['{name}'] if its dates are right."
        )
    return False


def _is_time_to_fix(column: pd.Series) -> bool:
    """Some collars give the seconds that a fix took under a name like FixTime."""
    is_small = column.dtype.kind in "iuf" and 1 <= column.max() < 600
    return is_small and base_name(str(column.name)) != "time"


def _is_loose_clock(column: pd.Series) -> bool:
    if column.dtype.kind in "iuf":  # But not Excel's days, or larger numbers that hold a date.
        return bool(column.min() < 29_000 or 86_400 < column.max() <= 240_000)
    sample = first_cells(column)
    return bool(len(sample) and sample.str.fullmatch(_LOOSE_CLOCK).all())
