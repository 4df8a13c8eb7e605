"""Dates and times, however they are written, as UTC."""

import datetime as dt
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.data.tables.columns import describe_cells
from bayes_issa.data.tables.text.cells import Cells, clean_text, without_gaps
from bayes_issa.data.tables.times.dates import DATE_ORDERS, ISO_ADVICE, read_dates, unreadable
from bayes_issa.data.tables.times.zones import (
    CLOCK_CHANGES,
    abbreviations,
    localise,
    offset_seconds,
    parse_zone,
)

_STAMP = (
    r"(?is)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<date>.+?)(?:(?:T|_|:|,?\s+|\s+at\s+)(?P<hour>\d{1,2})[:.h](?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?P<half>[AP]\.? ?M\.?)?\s*"
    r"(?P<zone>Z|UTC|[A-Z]{2,4}T|MES?Z|MSK|WIB|WITA|(?:UTC|GMT)? ?[+-]\d{1,2}(?::?[0-5]\d)?)?)?$"
)
# Forms that are first rewritten as `_STAMP` takes them.
_REWRITES = {
    r"^((?:19|20)\d{6})[T _]?([0-2]\d)([0-5]\d)([0-5]\d)(Z?)$": r"\1 \2:\3:\4\5",
    r"^((?:19|20)\d{6}|\d+[-/.]\w+[-/.]\d\d+\b)[T _]?([0-2]\d)([0-5]\d)$": r"\1 \2:\3",
    r"^(\d{4}-\d\d-\d\d)[T _](\d\d)-(\d\d)-(\d\d)$": r"\1 \2:\3:\4",
    r"^(\w{3} \w{3} +\d+) (\d\d:\d\d:\d\d(?: \w+)?) (\d{4})$": r"\1 \3 \2",
    r"^(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?),? (\d+[-/.]\w+[-/.]\d+)$": r"\2 \1",
    r"( \d\d?:\d\d:\d\d):(\d{3})$": r"\1.\2",
    r"\(([-+:\w]+)\)$": r"\1",
}
_SETTLE = "Otherwise give clock_change='drop', or 'earlier' or 'later' for that reading."
_EXCEL_1970 = 25569
# Numbers are times only within these ranges, which do not overlap: 1980 to 2050 for Excel's days.
_EXCEL_DAYS = (29221, 55153)
_UNIX_SECONDS = (6e8, 1.98e9)


def parse_times(
    series: pd.Series, *, tz: str | dt.tzinfo | None = None, date_order: str | None = None
) -> pd.Series:
    """Read a column of dates and times.

    Parameters
    ----------
    series : pandas.Series
        Text, datetimes, or Excel's or Unix numbers.
        A missing time stays missing; an unreadable one is an error.
    tz : str or tzinfo, optional
        The zone of the times that state none, such as ``"America/Edmonton"`` or ``"-07:00"``.
        Without it they are UTC.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed only if every date in the column can be read in more than one order.

    Returns
    -------
    pandas.Series
        UTC, in microseconds, with the index of `series`.
    """
    times, unclear = read_times(series, tz=tz, date_order=date_order, clock_change="drop")
    _require_clear(series, unclear, tz, "Otherwise write the offset after those times.")
    return times


def read_times(
    series: pd.Series,
    *,
    tz: str | dt.tzinfo | None,
    date_order: str | None,
    animals: Ints | None = None,
    clock_change: str | None = None,
) -> tuple[pd.Series, Bools]:
    """As `parse_times`, but `clock_change` may settle times. Those it drops are marked, and NaT."""
    require_choice("date_order", date_order, [None, *DATE_ORDERS])
    require_choice("clock_change", clock_change, [None, *CLOCK_CHANGES])
    zone = parse_zone(tz)
    offsets = np.full(len(series), np.nan)
    if series.dtype.kind == "M":
        clock = pd.DatetimeIndex(series).as_unit("us")
    elif series.dtype.kind in "iufbm" and series.notna().any():
        clock = _read_numbers(series)
    else:
        cells = clean_text(pa.array(series.astype("str")))
        clock = _read_iso(cells)
        if clock is None:
            clock, offsets = _read_any(without_gaps(cells), series, zone, date_order)
    if (wrong := (clock < _moment(1700, clock)) | (clock > _moment(2200, clock))).any():
        raise unreadable(series, wrong)

    unclear = np.zeros(len(series), bool)
    stated = ~np.isnan(offsets)
    is_fixed = clock.tz is not None or (stated | clock.isna()).all()
    if clock.tz is None:
        times, unclear = localise(clock.where(~stated), zone or dt.UTC, animals, clock_change)
        if stated.any():
            shift = np.nan_to_num(offsets).astype("timedelta64[s]")
            times = times.where(~stated, (clock - shift).tz_localize("UTC"))
        clock = times
    if zone is not None and is_fixed:
        _refuse_unused_zone(series, clock, zone)
    if clock_change is None:
        _require_clear(series, unclear, tz)
    return pd.Series(clock.tz_convert("UTC"), index=series.index, name=series.name), unclear


def _require_clear(series: pd.Series, unclear: Bools, tz: object, otherwise: str = _SETTLE) -> None:
    if unclear.any():
        raise BayesIssaError(
            f"In column '{series.name}', {describe_cells(series, unclear)}, a time that clocks in "
            f"{tz} skip or repeat when they change, and the order of rows does not settle it. If "
            f"the clock ignored summer time, give its fixed offset, like tz='-07:00'. {otherwise}"
        )


def states_offset(series: pd.Series) -> bool:
    """Say whether times are instants as they stand, judging by cells from all over the column."""
    if series.dtype.kind in "iuf":
        return _unix_unit(series.min(), series.max()) is not None
    zones = sampled_parts(series.dropna())["zone"].dropna().unique()
    return all(offset_seconds(zone) is not None for zone in zones)


def sampled_parts(series: pd.Series) -> pd.DataFrame:
    """The date, hour, minute, second, half and zone, as written, of rows from all over a column."""
    cells = pa.array(series.iloc[_spread(len(series))].astype("str"))
    parts = _split(without_gaps(clean_text(cells)))
    return pd.DataFrame(
        {part.name: pd.array(pc.struct_field(parts, part.name), dtype="str") for part in parts.type}
    )


def epoch_seconds(times: pd.Series) -> Floats:
    """Times as seconds since 1970, with NaN where missing."""
    return ((times - pd.Timestamp(0, tz="UTC").as_unit("us")) / pd.Timedelta(seconds=1)).to_numpy(
        float
    )


def _spread(count: int) -> Ints:
    """Steps of the golden ratio cover the rows evenly, and fall in with no schedule of fixes."""
    return np.unique((np.arange(1000) * 0.6180339887 % 1 * count).astype(int))[:count]


def _moment(year: int, like: pd.DatetimeIndex) -> pd.Timestamp:
    return pd.Timestamp(year=year, month=1, day=1, tz=like.tz and "UTC")


def _unix_unit(low: float, high: float) -> int | None:
    """How many of these numbers make a second, if they are Unix times."""
    first, last = _UNIX_SECONDS
    return next((unit for unit in (1, 1000) if first * unit <= low and high <= last * unit), None)


def _read_numbers(series: pd.Series) -> pd.DatetimeIndex:
    """Read Excel's days, to the second; Unix seconds or milliseconds; or digits like 20240325."""
    if series.dtype.kind in "iuf":
        numbers = series.to_numpy(float, na_value=np.nan)
        low, high = np.nanmin(numbers), np.nanmax(numbers)
        if _EXCEL_DAYS[0] <= low and high <= _EXCEL_DAYS[1]:
            seconds = np.round((numbers - _EXCEL_1970) * 86400)
            return pd.DatetimeIndex((seconds * 1e6).astype("datetime64[us]"))
        if unit := _unix_unit(low, high):
            moments = np.round(numbers * (1e6 / unit)).astype("datetime64[us]")
            return pd.DatetimeIndex(moments, tz="UTC")
        if any(1900 <= low / size <= high / size < 2100 for size in (1e4, 1e8, 1e10)):
            digits = series.map("{:.15g}".format, na_action="ignore").astype("str")
            return _read_any(pa.array(digits), series, None, None)[0]
    raise BayesIssaError(
        f"Column '{series.name}' holds numbers from {series.min()} to {series.max()}, which are "
        f"not all Excel dates or all Unix times. {ISO_ADVICE}"
    )


def _read_iso(cells: Cells) -> pd.DatetimeIndex | None:
    """Read the common case quickly: ISO 8601, with an offset on every row or on none."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            pc.cast(cells[:64], kind)
            return pd.DatetimeIndex(pc.cast(cells, kind).to_pandas())
        except pa.ArrowInvalid:
            continue
    return None


def _split(cells: Cells) -> Cells:
    """Take each cell apart into the groups of `_STAMP`."""
    first = pc.drop_null(cells)[:64]
    for form, usual in _REWRITES.items():
        if pc.any(pc.match_substring_regex(first, form)).as_py():
            cells = pc.replace_substring_regex(cells, form, usual)
    return pc.extract_regex(cells, _STAMP)


def _read_any(
    cells: Cells, series: pd.Series, zone: dt.tzinfo | None, date_order: str | None
) -> tuple[pd.DatetimeIndex, Floats]:
    """Give the clock times, and the offsets in seconds of those that state one."""
    parts = _split(cells)

    def zone_offset(text: str) -> float:
        if (seconds := offset_seconds(text)) is not None:
            return seconds
        years = pd.DatetimeIndex(days).dropna().year.unique()
        known = abbreviations(zone, years) if zone else {}
        if text.upper() in known:
            return known[text.upper()]
        # Fixed offsets, and many zones, have no letters to compare.
        names = {name.upper() for name in distinct("zone")[1] if offset_seconds(name) is None}
        if not any(map(str.isalpha, known)) and len(names - {""}) <= len(known):
            return np.nan
        raise BayesIssaError(
            f"Column '{series.name}' has times in '{text}', and such names stand for several "
            "zones. Give the full name of one that uses it, like tz='America/Chicago'."
        )

    def distinct(part: str) -> tuple[np.ndarray, list[str]]:
        codes, values = pd.factorize(pd.array(pc.struct_field(parts, part), dtype="str"))
        return codes, list(values)

    def numbers(part: str, convert: Callable[[str], float]) -> Floats:
        codes, values = distinct(part)
        return np.array([*(convert(value) if value else np.nan for value in values), np.nan])[codes]

    codes, dates = distinct("date")
    days = np.array([*read_dates(dates, codes, series, date_order), None], "datetime64[us]")[codes]

    hour = numbers("hour", float)
    half = numbers("half", lambda text: 12.0 * (text[0] in "pP"))
    offset = numbers("zone", zone_offset)
    minutes = np.nan_to_num(numbers("minute", float)) * 60
    seconds = minutes + np.nan_to_num(numbers("second", lambda text: float(text.replace(",", "."))))
    wrong = (hour > np.where(np.isnan(half), 24, 12)) | ((hour == 24) & (seconds > 0))
    if (wrong := wrong | (np.abs(offset) > 14 * 3600)).any():
        raise unreadable(series, wrong)
    seconds += 3600 * np.nan_to_num(np.where(np.isnan(half), hour, hour % 12 + half))
    clock = pd.DatetimeIndex(days + np.round(seconds * 1e6).astype("timedelta64[us]"))

    stated = ~np.isnan(offset)
    bare = ~stated & clock.notna()
    if zone is None and bare.any() and offset[stated].any():
        raise BayesIssaError(
            f"Some times in column '{series.name}' have an offset from UTC, but "
            f"{describe_cells(series, bare)}. Give the zone of those without one with tz=."
        )
    return clock, offset


def _refuse_unused_zone(series: pd.Series, times: pd.DatetimeIndex, zone: dt.tzinfo) -> None:
    """R and pandas tag a local clock as UTC all too easily."""
    probes = times.dropna()[:: max(1, len(times) // 50)].tz_convert(zone)
    if not any(moment.utcoffset() for moment in probes):
        return
    given = series.dropna()[:64]
    stated = given.astype("str").str.contains(r"(?i)(?:Z|UTC|GMT|\+00(?::?00)?)\s*$")
    if given.dtype.kind in "iuf" or stated.all():
        raise BayesIssaError(
            f"The times in column '{series.name}' are marked as UTC, but tz='{zone}' says that "
            "they are not. Leave tz= out or, if they are local times with a false mark, remove "
            "the mark: write them like 2024-03-25 19:01:00. If tz is meant for other files, add "
            "_utc to the name of this column."
        )
