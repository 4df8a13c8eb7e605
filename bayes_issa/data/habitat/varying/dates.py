"""The times of rasters: as given, or read from the names of files and bands."""

import calendar
import datetime as dt
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.times.reader import parse_times

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH, _DAY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_NAMES = [month.name for month in calendar.Month]
_NAMED = rf"(?<![a-z])(?:{'|'.join([*_NAMES, 'sept', *(name[:3] for name in _NAMES)])})(?![a-z])"
_SEP = r"[-_./ ]"
_CLOCK = r"(?P<hour>[01]\d|2[0-3])(?:[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:]?(?P<second>[0-5]\d))?)?"
_NO_LENGTH = r"(?!k?m(?![a-z]))"  # as in cover_2003_250m
# From the most exact form to the least. The first that the names have is the one that is read.
_FORMS = [
    re.compile(rf"(?<!\d)(?:{form})(?!\d){_NO_LENGTH}", re.IGNORECASE)
    for form in (
        rf"(?P<product>(?<![a-z])A|doy){_YEAR}(?P<ordinal>[0-3]\d\d)(?:000000)?",
        rf"{_YEAR}(?P<sep>{_SEP}?)(?P<month>{_MONTH}|{_NAMED}|(?<={_SEP})[1-9])(?P=sep)"
        rf"(?P<day>{_DAY}|(?<={_SEP})[1-9])(?:(?P<mark>T|{_SEP}|){_CLOCK}(?P<utc>Z)?)?",
        rf"(?P<first>{_DAY}|{_NAMED}|[1-9](?!\d))(?P<sep>{_SEP}?)"
        rf"(?P<middle>{_DAY}|{_NAMED}|(?<={_SEP})[1-9])(?P=sep){_YEAR}",
        rf"{_YEAR}(?P<sep>{_SEP}?)(?P<ordinal>[0-3]\d\d)",
        rf"{_YEAR}{_SEP}?(?P<month>{_MONTH}|{_NAMED}|(?<={_SEP})[1-9])",
        rf"(?P<month>{_NAMED}|{_MONTH}(?={_SEP})){_SEP}?{_YEAR}",
        _YEAR,
    )
]
_ANY_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d\d*")
# Landsat and Sentinel names give the date of the image first, then that of its processing.
_SCENE = re.compile(r"L[CEMOT]0\d_|S[123][A-D]_")
_FIX = "Give times=, with one for each, or a mapping from times to files."


class Dates(NamedTuple):
    """Times in UTC, and whether they stand for whole months or years."""

    times: pd.DatetimeIndex
    are_periods: bool


def given_dates(values: Iterable[Any], tz: str | None, date_order: str | None) -> Dates:
    """Read times, dates, months such as ``"2003-05"``, or years."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise BayesIssaError(f"times={values!r} must be a list, with a time for each raster.")
    given = list(getattr(values, "values", values) if hasattr(values, "dims") else values)
    texts = [str(value).strip() for value in given]
    periods = [re.fullmatch(r"([12]\d\d\d)(?:-(\d\d))?", text) for text in texts]
    for value, period in zip(given, periods, strict=True):
        if isinstance(value, numbers.Real) and not period:
            raise BayesIssaError(
                f"The time {value} is a number but no year. Write times like '2003-05-17'."
            )
    texts = [
        f"{period[1]}-{period[2] or '01'}-01" if period else re.sub(r"(\.\d{6})\d+", r"\1", text)
        for text, period in zip(texts, periods, strict=True)
    ]
    times = parse_times(pd.Series(texts, name="times", dtype="str"), tz=tz, date_order=date_order)
    if times.hasnans:
        raise BayesIssaError(f"Time {times.isna().argmax() + 1} is missing. Give each raster one.")
    return Dates(pd.DatetimeIndex(times), any(periods))


def has_date(name: str) -> bool:
    """Whether a name holds anything that reads as a date."""
    return any(form.search(name) for form in _FORMS)


def named_dates(names: Sequence[str], tz: str | None, date_order: str | None) -> Dates:
    """Read the one date that each name holds. All must be written alike."""
    found = _matches(names)
    parts = [match.groupdict() for match in found]
    if not parts[0].get("product") and not all(_SCENE.match(name) for name in names):
        _refuse_other_dates(names, found)
    texts = [_date_text(name, part) for name, part in zip(names, parts, strict=True)]
    repeated = len(set(texts)) < len(texts)
    for index, part in enumerate(parts):
        # After a mere separator, digits may as well be a version or a tile.
        if part.get("hour") and (repeated or part["mark"] in ("", "T", "t")):
            clock = ":".join(part[unit] or "00" for unit in ("hour", "minute", "second"))
            texts[index] += f" {clock}{'Z' if part['utc'] else ''}"
    column = pd.Series(texts, name="dates in the names")
    times = pd.DatetimeIndex(parse_times(column, tz=tz, date_order=date_order))
    return Dates(times, not {"day", "ordinal", "first"} & parts[0].keys())


def _matches(names: Sequence[str]) -> list[re.Match[str]]:
    constant = None
    for form in _FORMS:
        each = [list(form.finditer(name)) for name in names]
        if not any(each):
            continue
        if not all(each):
            having, lacking = (names[[bool(own) for own in each].index(b)] for b in (True, False))
            raise BayesIssaError(f"'{lacking}' has no date in the form of '{having}'. {_FIX}")
        # A date that all names share is that of a release.
        for found in zip(*each, strict=False):
            if len({match[0] for match in found}) > 1 or len(names) == 1:
                return list(found)
            constant = constant or list(found)
    if constant is None:
        raise BayesIssaError(f"'{names[0]}' has no date, such as 2003-05-17 or A2003137. {_FIX}")
    return constant


def _refuse_other_dates(names: Sequence[str], found: Sequence[re.Match[str]]) -> None:
    others = [
        tuple(_ANY_DATE.findall(f"{name[: match.start()]} {name[match.end() :]}"))
        for name, match in zip(names, found, strict=True)
    ]
    # A folder for each year repeats the year, and so is no other date.
    further = [
        tuple(other for other in own if other != match["year"])
        for own, match in zip(others, found, strict=True)
    ]
    if any(further) and (len(set(others)) > 1 or len(names) == 1):
        index = next(index for index, own in enumerate(further) if own)
        raise BayesIssaError(
            f"'{names[index]}' holds more than one date: '{found[index][0]}' and "
            f"'{further[index][0]}'. {_FIX}"
        )
    days = {match.groupdict().get("ordinal") for match in found}
    if len(days) == 1 and None not in days and found[0]["sep"]:
        raise BayesIssaError(
            f"In '{names[0]}', {found[0]['ordinal']} may or may not be a day of the year. {_FIX}"
        )


def _date_text(name: str, part: dict[str, Any]) -> str:
    year = int(part["year"])
    if "first" in part:
        return f"{part['first']}-{part['middle']}-{year}"
    if "ordinal" not in part:
        return f"{year}-{part.get('month', '01')}-{part.get('day', '01')}"
    day = dt.date(year, 1, 1) + dt.timedelta(int(part["ordinal"]) - 1)
    if day.year != year:
        raise BayesIssaError(f"In '{name}', {part['ordinal']} is no day of {year}. {_FIX}")
    return day.isoformat()
