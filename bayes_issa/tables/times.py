"""Dates and times, however they are written, as UTC."""

import calendar
import datetime as dt
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.tables.cells import Cells, clean_text
from bayes_issa.tables.columns import describe_cells

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_OFFSET = r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?"
_STAMP = (
    r"(?is)^(?P<date>.+?)(?:(?:T|_|,?\s+)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?P<half>[AP]\.?M\.?)?\s*"
    r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d{1,2}(?::?[0-5]\d)?)?)?$"
)
_MONTHS = {
    spelling.lower(): int(month)
    for month in calendar.Month
    for spelling in (month.name, month.name[:3], month.name[:4])
}
_ISO_ADVICE = "Write times like 2024-03-25 19:01:00, with an offset such as -07:00 if not in UTC."


def parse_times(
    series: pd.Series, *, tz: str | dt.tzinfo | None = None, date_order: str | None = None
) -> pd.Series:
    """Read a column of dates and times.

    Parameters
    ----------
    series : pandas.Series
        Text or datetimes. A missing time stays missing; an unreadable one is an error.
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
    require_choice("date_order", date_order, [None, *DATE_ORDERS])
    zone = _parse_zone(tz)
    if series.dtype.kind == "M":
        times = pd.DatetimeIndex(series).as_unit("us")
    elif series.dtype.kind in "iufbm" and series.notna().any():
        raise BayesIssaError(
            f"Column '{series.name}' holds numbers such as {series.dropna().iloc[0]}, whose unit "
            f"and origin are unknown. {_ISO_ADVICE}"
        )
    else:
        cells = clean_text(pa.array(series.astype("str")))
        times = _read_iso(cells)
        if times is None:
            times = _read_any(cells, series, zone, date_order)
    if times.tz is None:
        times = _localise(times, series, zone or dt.UTC)
    return pd.Series(times.tz_convert("UTC"), index=series.index, name=series.name)


def _parse_zone(tz: object) -> dt.tzinfo | None:
    if tz is None or isinstance(tz, dt.tzinfo):
        return tz
    try:
        if not isinstance(tz, str):
            raise ValueError(tz)
        if tz.upper() in ("Z", "UTC", "GMT") or re.fullmatch(_OFFSET, tz.upper()):
            return dt.timezone(dt.timedelta(seconds=_offset_seconds(tz)))
        return zoneinfo.ZoneInfo(tz)
    except (KeyError, ValueError, OSError) as error:
        raise BayesIssaError(
            f"tz={tz!r} is not a known time zone. Give a name such as 'America/Edmonton', "
            "or a fixed offset such as '-07:00'."
        ) from error


def _offset_seconds(zone: str) -> int:
    match = re.fullmatch(_OFFSET, zone.upper().strip())
    if match is None:
        return 0
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def _read_iso(cells: Cells) -> pd.DatetimeIndex | None:
    """Read the common case quickly: ISO 8601, with an offset on every row or on none."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            pc.cast(cells[:64], kind)
            return pd.DatetimeIndex(pc.cast(cells, kind).to_pandas())
        except pa.ArrowInvalid:
            continue
    return None


def _read_any(
    cells: Cells, series: pd.Series, zone: dt.tzinfo | None, date_order: str | None
) -> pd.DatetimeIndex:
    parts = pc.extract_regex(cells, _STAMP)

    def distinct(part: str) -> tuple[np.ndarray, list[str]]:
        codes, values = pd.factorize(pd.array(pc.struct_field(parts, part), dtype="str"))
        return codes, list(values)

    def numbers(part: str, convert: Callable[[str], float]) -> Floats:
        codes, values = distinct(part)
        return np.array([*(convert(value) if value else np.nan for value in values), np.nan])[codes]

    codes, dates = distinct("date")
    days = np.array([*_read_dates(dates, codes, series, date_order), None], "datetime64[us]")[codes]

    hour = numbers("hour", float)
    half = numbers("half", lambda text: 12.0 * (text[0] in "pP"))
    offset = numbers("zone", _offset_seconds)
    minutes = np.nan_to_num(numbers("minute", float)) * 60
    seconds = minutes + np.nan_to_num(numbers("second", lambda text: float(text.replace(",", "."))))
    wrong = (hour > np.where(np.isnan(half), 24, 12)) | ((hour == 24) & (seconds > 0))
    if (wrong := wrong | (np.abs(offset) > 14 * 3600)).any():
        raise _unreadable(series, wrong)
    seconds += 3600 * np.nan_to_num(np.where(np.isnan(half), hour, hour % 12 + half))
    clock = pd.DatetimeIndex(days + np.round(seconds * 1e6).astype("timedelta64[us]"))

    stated = ~np.isnan(offset)
    bare = ~stated & clock.notna()
    if zone is None and bare.any() and offset[stated].any():
        raise BayesIssaError(
            f"Some times in column '{series.name}' have an offset from UTC, but "
            f"{describe_cells(series, bare)}. Give the zone of those without one with tz=."
        )
    local = _localise(clock.where(bare), series, zone or dt.UTC).tz_convert("UTC")
    shift = np.nan_to_num(offset).astype("timedelta64[s]")
    return local.where(bare, (clock - shift).tz_localize("UTC"))


def _read_dates(
    dates: list[str], codes: np.ndarray, series: pd.Series, date_order: str | None
) -> list[dt.date | None]:
    """Read the distinct dates in the one order that fits them all."""
    readings = {order: [_date(text, order) for text in dates] for order in DATE_ORDERS}
    hopeless = [
        code for code, found in enumerate(zip(*readings.values(), strict=True)) if not any(found)
    ]
    if hopeless:
        raise _unreadable(series, np.isin(codes, hopeless))

    def misfits(order: str) -> str:
        failed = [code for code, date in enumerate(readings[order]) if date is None]
        return describe_cells(series, np.isin(codes, failed))

    if date_order is not None:
        if not all(readings[date_order]):
            raise BayesIssaError(
                f"date_order='{date_order}' does not fit column '{series.name}': "
                f"{misfits(date_order)}. Change date_order, or mend those dates."
            )
        return readings[date_order]

    fitting = {order: found for order, found in readings.items() if all(found)}
    if not fitting:
        raise BayesIssaError(
            f"The dates in column '{series.name}' are not all in one order. Against day first, "
            f"{misfits('dmy')}; against month first, {misfits('mdy')}. {_ISO_ADVICE}"
        )
    for code, text in enumerate(dates):
        if len({found[code] for found in fitting.values()}) > 1:
            choices = " or ".join(
                f"date_order='{order}' ({DATE_ORDERS[order]}: {found[code]})"
                for order, found in fitting.items()
            )
            raise BayesIssaError(
                f"The order of day and month in column '{series.name}' cannot be decided: all "
                f"its dates, such as '{text}', can be read in more than one way. Give {choices}."
            )
    return next(iter(fitting.values()))


def _date(text: str, order: str) -> dt.date | None:
    """Read one date. A leading four-digit year, or a month's name, overrules `order`."""
    compact = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)|(\d\d?)([A-Za-z]{3})(\d{4})", text)
    parts = [part for part in compact.groups() if part] if compact else re.split(r"[-/.,\s]+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].lower() in _MONTHS:
        order = "mdy"
    elif parts[1].lower() in _MONTHS and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        return dt.date(century + int(year), _MONTHS.get(month.lower()) or int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _localise(clock: pd.DatetimeIndex, series: pd.Series, zone: dt.tzinfo) -> pd.DatetimeIndex:
    times = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (lost := times.isna() & clock.notna()).any():
        raise BayesIssaError(
            f"In column '{series.name}', {describe_cells(series, lost)}, a time that clocks in "
            f"{zone} skip or repeat when they change. If the collar ignored summer time, give "
            "its fixed offset, like tz='-07:00'. Otherwise write the offset after those times."
        )
    return times


def _unreadable(series: pd.Series, wrong: np.ndarray) -> BayesIssaError:
    return BayesIssaError(
        f"Column '{series.name}' must hold dates and times, but "
        f"{describe_cells(series, wrong)}. {_ISO_ADVICE}"
    )
