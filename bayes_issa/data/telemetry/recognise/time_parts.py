"""Join the columns of a date, a time of day, or their parts into one."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.columns import (
    as_labels,
    as_numbers,
    column_key,
    columns_named,
)
from bayes_issa.data.tables.text.cells import clean_text, without_gaps
from bayes_issa.data.tables.times.dates import unreadable
from bayes_issa.data.tables.times.reader import parse_times
from bayes_issa.data.telemetry.recognise.fillers import (
    days_if_at_odds,
    has_filler_clock,
    without_clock,
    without_date,
)

_DATE_PARTS = (
    (("year", "yr"), ("month", "mo"), ("day", "dy")),
    (("year", "yr"), ("julian_day", "julian_date", "julian", "day_of_year", "doy", "yday", "jday")),
)
_CLOCK_PARTS = (("hour", "hr"), ("minute", "min"), ("second", "sec"))
_EXCEL_1904 = 1462
_HALF_DAY = r"(?i)[AP]\.?M\.?"
_CLOCK = r"(?:1899-12-3[01][ T])?\d{1,2}:\d\d(?!.* \d+[-/.]\w+[-/.]\d)"
_CLOCK_REWRITES = {
    r"^(\d\d)(\d\d)(\d\d)$": r"\1:\2:\3",
    r"^(\d\d)(\d\d)$": r"\1:\2",
}
_MIDNIGHT = r"[ T]0?0:00(?::00(?:\.0+)?)?(?:Z|[-+]\d\d:\d\d)?$| 12:00(?::00)? AM$"


def joined_times(
    frame: pd.DataFrame, names: list[str], tz: str | None = None, date_order: str | None = None
) -> pd.Series:
    """One column that holds the date and the time of day."""
    if len(names) == 1:
        return _with_date_system(frame[names[0]], frame)
    count = len(date_parts(frame[names])) or 1
    date = _date_of_parts(frame[names[:count]]) if count > 1 else frame[names[0]]
    label = (", " if len(names) > 2 else " and ").join(names)
    clock = frame[names[count]]
    if days_if_at_odds(date, clock):
        clock = without_date(clock)
    elif is_stamp(clock):
        return clock
    if has_filler_clock(date, clock):
        date = without_clock(date, clock, tz, date_order)
    clock = _clock_of_parts(frame, names[count:]) if is_hours(clock) else _as_clock(clock)
    return _date_and_clock(_with_date_system(date, frame), clock).rename(label)


def with_half_of_day(frame: pd.DataFrame, written: pd.Series) -> pd.Series:
    """Complete the times of a 12-hour clock with a separate column of AM and PM."""
    for name, column in frame.items():
        if column.dtype.kind != "O" or column.dtype.name == "geometry":
            continue
        sample = first_cells(column).str.strip()
        if not len(sample) or not sample.str.fullmatch(f"{_HALF_DAY}|").all() or not any(sample):
            continue
        text = written.astype("str")
        hours = text.str.extract(r"(\d{1,2}):\d\d")[0].astype(float)
        if (hours > 12).any() or text.str.contains(_HALF_DAY).any():
            continue
        if re.search("ampm|meridi", column_key(name)) and hours.notna().any():
            return (text + " " + as_labels(column)).rename(f"{written.name} and {name}")
        is_late = as_labels(column).str.upper().str.startswith("P")
        if hours.min() > 0 and (is_late != (hours == 12))[hours.notna() & column.notna()].any():
            raise BayesIssaError(
                f"Column '{name}' holds AM or PM, and the hours of '{written.name}' run from 1 to "
                "12 at most. If it completes them, rename it to 'AMPM'. If not, remove it."
            )
    return written


def completes(clock: pd.Series, dates: pd.Series) -> bool:
    """Say whether one column holds times of day, and the other dates that lack them."""
    return is_clock(clock) and not has_clock(dates)


def is_bare_date(column: pd.Series) -> bool:
    """Say whether a column holds dates and nothing more."""
    if has_clock(column):
        return False
    if column.dtype.kind in "iuf":
        return bool((column.dropna() < 1e8).all())
    days = column.dropna().astype("str").str.replace(_MIDNIGHT, "", regex=True)
    return bool((days.str.count(r"\d") <= 8).all())


def is_hours(column: pd.Series) -> bool:
    """Say whether a column holds the hour as a number."""
    is_named = column_key(column.name) in _CLOCK_PARTS[0]
    return is_named and not is_clock(column) and column.notna().any()


def first_cells(column: pd.Series) -> pd.Series:
    """The first cells that are not missing, as text."""
    return _text(column.dropna()[:1000]).dropna()[:100]


def is_clock(column: pd.Series) -> bool:
    """Say whether a column holds times of day."""
    if column.dtype.kind == "m" or _is_part_of_day(column):
        return True
    sample = first_cells(column)
    return bool(len(sample) and sample.str.match(_CLOCK).mean() > 0.5)


def is_stamp(column: pd.Series) -> bool:
    """Say whether a column holds dates with times of day."""
    if column.dtype.kind in "iufm":
        return False
    return bool(first_cells(column).str.match(r"\d+[-/.]\w+[-/.]\d+\D+\d\d?:").mean() > 0.5)


def stray_clocks(column: pd.Series) -> pd.Series:
    """Mark the few cells among times like 13:30 that are not. 2.06 could be anything."""
    if column.dtype.kind != "O" or not is_clock(column):
        return pd.Series(False, column.index)
    distinct = column.drop_duplicates()
    is_known = _text(distinct).str.contains(r":|^\d{4}(?:\d\d)?$|^1899", na=True)
    stray = column.isin(distinct[~is_known])
    if stray.sum() > max(1, len(column) / 100):
        raise unreadable(column, stray.to_numpy())
    return stray


def has_clock(dates: pd.Series) -> bool:
    """Say whether dates come with a time of day other than midnight."""
    if dates.dtype.kind == "f":
        return bool((dates % 1 > 0).any())
    days = first_cells(dates).str.replace(_MIDNIGHT, "", regex=True)
    return bool(days.str.contains(r":|\d{4} \d\d?[.h]\d\d").any())


def date_parts(frame: pd.DataFrame) -> list[str]:
    """The columns of the year, month and day, or of the year and its day."""
    for layout in _DATE_PARTS:
        if all(found := [columns_named(frame, names)[:1] for names in layout]):
            return [name for (name,) in found]
    return []


def clock_parts(frame: pd.DataFrame) -> list[str]:
    """The columns of the hour, and then of any minute and second."""
    parts = [columns_named(frame, names)[:1] for names in _CLOCK_PARTS]
    return [name for (name,) in parts[: parts.index([]) if [] in parts else None]]


def _with_date_system(dates: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Move Excel's days from its 1904 system to the usual one, if a column of years shows it."""
    years = [name for name in columns_named(frame, ["year"]) if frame[name].dtype.kind in "iuf"]
    if not years or dates.dtype.kind not in "iuf" or not 27_000 < dates.min() <= dates.max() < 6e4:
        return dates
    moved = dates + _EXCEL_1904
    own = pd.to_datetime(moved, unit="D", origin="1899-12-30").dt.year
    return moved if (own == frame[years[0]])[dates.notna()].mean() > 0.5 else dates


def _clock_of_parts(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    seconds, parts = np.zeros(len(frame)), [as_numbers(frame[name]) for name in names]
    ends_day = (parts[0] == 24) & ~np.any(parts[1:], axis=0)
    for name, values, unit, limit in zip(names, parts, (3600, 60, 1), (24, 60, 60), strict=False):
        if (wrong := (values < 0) | ((values >= limit) & ~ends_day)).any():
            raise BayesIssaError(
                f"Column '{name}' must be from 0 to under {limit}, but has {values[wrong][0]:g}. "
                "Write the time of day in one column, like 13:30."
            )
        if name != names[-1]:  # a decimal hour already holds the minutes beside it
            values = np.floor(values)
        seconds += unit * values
    return pd.Series(pd.to_timedelta(np.round(seconds, 3), unit="s"), frame.index)


def _date_and_clock(date: pd.Series, clock: pd.Series) -> pd.Series:
    if date.dtype.kind in "iuf":
        date = parse_times(date).dt.tz_localize(None)
    if _is_part_of_day(clock):
        clock = pd.to_timedelta(np.round(clock * 86400), unit="s")
    if clock.dtype.kind == "m":
        codes, distinct = pd.factorize(clock)
        texts = pd.array((pd.Timestamp(0) + distinct).strftime("%H:%M:%S.%f"), dtype="str")
        texts[np.asarray(distinct == pd.Timedelta(days=1))] = "24:00"
        clock = pd.Series(texts.take(codes, allow_fill=True), clock.index)
    return _rewritten(date, {_MIDNIGHT: ""}) + " " + _rewritten(clock, _CLOCK_REWRITES)


def _rewritten(column: pd.Series, rewrites: dict[str, str]) -> pd.Series:
    """Dates and times of day repeat, so each is cleaned only once."""
    codes, distinct = pd.factorize(column)
    texts = _text(pd.Series(distinct))
    for form, usual in rewrites.items():
        texts = texts.str.replace(form, usual, regex=True)
    return pd.Series(texts.array.take(codes, allow_fill=True), column.index)


def _is_part_of_day(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and column.min() >= 0 and column.max() < 1


def _date_of_parts(parts: pd.DataFrame) -> pd.Series:
    year, *rest = (_text(as_labels(column)) for _, column in parts.items())
    year = year.mask(year.str.len() <= 2, np.where(year >= "69", "19", "20") + year.str.zfill(2))
    if len(rest) == 2:
        return year + "-" + rest[0].str.zfill(2) + "-" + rest[1].str.zfill(2)
    written = year + " " + rest[0]
    dates = pd.to_datetime(written, format="%Y %j", errors="coerce")
    return dates.dt.strftime("%Y-%m-%d").where(
        dates.dt.year.astype("Int64").astype("str") == year, written
    )


def _as_clock(column: pd.Series) -> pd.Series:
    """Read numbers such as 1030 or 103000 as times of day."""
    if column.dtype.kind not in "iuf" or _is_part_of_day(column):
        return column
    numbers = column.to_numpy(float, na_value=np.nan)
    size = np.nanmax(numbers, initial=0)
    # Smaller numbers could as well be hours, the time to a fix, or seconds of the day.
    digits = 4 if 600 <= size <= 2400 or not size else 6 if 86400 < size <= 240000 else 0
    whole = numbers * 10 ** (6 - digits)
    minutes, seconds = whole // 100 % 100, whole % 100
    if not digits or ((numbers < 0) | (numbers % 1 > 0) | (minutes > 59) | (seconds > 59)).any():
        raise BayesIssaError(
            f"Column '{column.name}' has numbers from {column.min():g} to {column.max():g}, which "
            "are not clearly times of day like 1330 or 133000. If they are hours, rename it to "
            "'hour'. Otherwise write them like 13:30."
        )
    seconds += whole // 10_000 * 3600 + minutes * 60
    return pd.Series(pd.to_timedelta(seconds, unit="s"), column.index)


def _text(column: pd.Series) -> pd.Series:
    cells = without_gaps(clean_text(pa.array(column.astype("str"))))
    return pd.Series(pd.array(cells, dtype="str"), column.index)
