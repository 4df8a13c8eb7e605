"""What a table says of the zone of its times: in their header, in a column, or in a note."""

import re

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.about import about
from bayes_issa.data.tables.columns import as_labels, column_key
from bayes_issa.data.tables.times.reader import states_offset
from bayes_issa.data.tables.times.zones import abbreviations, offset_seconds, parse_zone
from bayes_issa.data.tables.zone_names import (
    OFFSET_FROM_UTC,
    is_local_word,
    note_of_zone,
    notes_say_utc,
    with_signed_offset,
    without_place,
)

_FORMAT = re.compile(r"(?i)[(\[][-/.: ymdhs]+[)\]]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# R writes both GMT-07:00 and GMT+07:00 as GMT.07.00.
_UNSIGNED_OFFSET = re.compile(r"(?i)(?:UTC|GMT)[\W_]*0*[1-9]")
# In front, as in LocDate, it stands for location.
_ENDS_IN_LOC = re.compile(r"(?:(?<=[a-z])Loc|[\W_]+(?i:loc))\W*$")
_ZONE_COLUMN = re.compile(r"timezone|tz|tzone|(utc|gmt)offset")
_MAY_HOLD_OFFSETS = re.compile(
    r"(utc|gmt|tz|time|zone|offset|diff|correction|to|from|hours?|minutes)+"
)
_OF_A_ZONE = re.compile(r"utc|gmt|tz|timezone|offset")

ZONE_IN_HEADER = FindingKind(
    "zone-in-header",
    "caution",
    "data",
    "Column '{column}' is read as {zone}, as its name says, and not in tz={tz!r}.",
    "If the name is wrong, rename the column.",
)


def zone_of(frame: pd.DataFrame, names: list[str], column: pd.Series, tz: str | None) -> str | None:
    """The zone of times that state none: what their header says, or else `tz`."""
    name = next((name for name in reversed(names) if zone_kind(name)), names[-1])
    if zone_kind(name) == "universal":
        stated = found[0] if (found := OFFSET_FROM_UTC.search(with_signed_offset(name))) else "UTC"
        if tz is not None and offset_seconds(str(tz)) != offset_seconds(stated):
            warn(ZONE_IN_HEADER(column=name, zone=stated, tz=tz))
        return stated
    if states_offset(column):
        return tz
    if zone_kind(name) == "local" and tz is None:
        raise BayesIssaError(
            f"Column '{name}' holds local times, whose zone is unknown. Give it as "
            "tz='America/Edmonton', or as tz='-07:00' if the clock ignored summer time."
        )
    says_utc = notes_say_utc(about(frame).notes)
    for other, zones in _zone_columns(frame, names).items():
        if all(zone == "0" or offset_seconds(zone) == 0 for zone in zones):
            says_utc |= column_key(other) != "offset"
        elif tz is None:
            raise BayesIssaError(
                f"Column '{other}' gives the zone as {quoted(zones, most=4)}. Say which zone the "
                f"times in '{name}' are in, like tz='America/Edmonton', tz='-07:00' or tz='UTC'."
            )
        elif len(zones) > 1 and not _covers(tz, zones):
            raise BayesIssaError(
                f"Column '{other}' has the zones {quoted(zones, most=4)}, which tz={tz!r} does not "
                "cover. Name a zone that does, or write each time with its offset, like "
                f"2024-03-25 19:01-07:00. If all times in '{name}' are in tz, remove '{other}'."
            )
    if tz is None and says_utc:
        return "UTC"
    if tz is None and (note := note_of_zone(about(frame).notes)):
        raise BayesIssaError(
            f"The file has the line '{note[:100]}', so the times in '{name}' may not be in UTC. "
            "Say which zone they are in, like tz='America/Edmonton', tz='-07:00' or tz='UTC'."
        )
    return tz


def is_assumed(written: pd.Series, zone: str | None) -> bool:
    """Say whether times are read as UTC for want of any word. `zone` is what `zone_of` gave."""
    return zone is None and not states_offset(written)


def zone_kind(name: str) -> str | None:
    """``"universal"`` or ``"local"`` if the name of a column says so."""
    name = with_signed_offset(name)
    if _UNSIGNED_OFFSET.search(name) and not OFFSET_FROM_UTC.search(name):
        return "local"
    words = _WORD.findall(_FORMAT.sub("", name))
    squeezed = re.sub(r"[\W_]", "", name).lower()
    if {"utc", "gmt"} & {*map(str.lower, words)} or re.search(r"^(utc|gmt)|(utc|gmt)$", squeezed):
        return "universal"
    is_local = _without_local_mark(name) != name or any(map(is_local_word, words))
    return "local" if is_local or re.search(r"^(local|lmt)(date|time)", squeezed) else None


def base_name(name: str) -> str:
    """A name in lower case, with no zone, format or punctuation."""
    name = OFFSET_FROM_UTC.sub("", _FORMAT.sub("", _without_local_mark(with_signed_offset(name))))
    letters = "".join(word.lower() for word in _WORD.findall(name) if not is_local_word(word))
    return re.sub(r"^(utc|gmt|local|lmt)|(utc|gmt)$", "", letters) + re.sub(r"\D", "", name)


def _without_local_mark(name: str) -> str:
    return _ENDS_IN_LOC.sub("", without_place(name))


def _zone_columns(frame: pd.DataFrame, times: list[str]) -> dict[str, list[str]]:
    """The distinct zones in each column of them. One named like ``GMT`` must hold a few offsets."""
    found = {}
    for name in frame.columns.difference(times, sort=False):
        is_sure = _ZONE_COLUMN.fullmatch(key := column_key(name))
        if is_sure or (_MAY_HOLD_OFFSETS.fullmatch(key) and _OF_A_ZONE.search(key)):
            zones = list(as_labels(frame[name].drop_duplicates()[:100]).dropna().unique())
            if zones and (is_sure or (len(zones) <= 4 and None not in map(_offset_size, zones))):
                found[name] = zones
    return found


def _offset_size(label: str) -> float | None:
    """Seconds from UTC, of an offset or of hours, minutes or seconds. Programs differ in sign."""
    seconds: float | None = offset_seconds(label)
    if re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d+)?", label):
        size = abs(float(label))
        seconds = size * (3600 if size <= 14 else 60 if size <= 14 * 60 else 1)
    return abs(seconds) if seconds is not None and not seconds % 900 and seconds <= 50400 else None


def _covers(tz: str, zones: list[str]) -> bool:
    """Say whether these are all one zone's names and offsets. Beside UTC they only describe."""
    known = abbreviations(parse_zone(tz), range(1990, 2030))
    sizes = {abs(seconds) for seconds in known.values()}
    # Movebank and Windows spell MST out as Mountain Standard Time.
    return sizes == {0} or all(
        zone == str(tz) or re.sub("[a-z ]", "", zone) in known or _offset_size(zone) in sizes
        for zone in zones
    )
