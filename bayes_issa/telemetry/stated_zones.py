"""What a table says of the zone of its times: in their header, in a column, or in a note."""

import re

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.tables.about import about
from bayes_issa.tables.columns import as_labels, columns_named
from bayes_issa.tables.times import states_offset
from bayes_issa.tables.zone_names import (
    OFFSET_FROM_UTC,
    is_local_word,
    note_of_zone,
    notes_say_utc,
    without_place,
)
from bayes_issa.tables.zones import offset_seconds

_FORMAT = re.compile(r"(?i)[(\[][-/.: ymdhs]+[)\]]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# R writes both GMT-07:00 and GMT+07:00 as GMT.07.00.
_UNSIGNED_OFFSET = re.compile(r"(?i)(?:UTC|GMT)[\W_]*0*[1-9]")
_ZONE_COLUMNS = ("timezone", "tz", "tzone", "utc_offset", "gmt_offset")


def zone_of(frame: pd.DataFrame, names: list[str], column: pd.Series, tz: str | None) -> str | None:
    """The zone of times that state none: what their header says, or else `tz`."""
    name = next((name for name in reversed(names) if zone_kind(name)), names[-1])
    if zone_kind(name) == "universal":
        stated = found[0] if (found := OFFSET_FROM_UTC.search(name)) else "UTC"
        if tz is not None and offset_seconds(str(tz)) != offset_seconds(stated):
            warn(
                f"Column '{name}' is read as {stated}, as its name says, and not in tz={tz!r}. "
                "If the name is wrong, rename the column."
            )
        return stated
    if states_offset(column):
        return tz
    if zone_kind(name) == "local" and tz is None:
        raise BayesIssaError(
            f"Column '{name}' holds local times, whose zone is unknown. Give it as "
            "tz='America/Edmonton', or as tz='-07:00' if the clock ignored summer time."
        )
    says_utc = notes_say_utc(about(frame).notes)
    for other in columns_named(frame, _ZONE_COLUMNS):
        zones = as_labels(frame[other]).dropna().unique()
        if all(zone == "0" or offset_seconds(zone) == 0 for zone in zones):
            says_utc |= len(zones) > 0
            continue
        if tz is None:
            raise BayesIssaError(
                f"Column '{other}' gives the zone as {quoted(zones, most=4)}. Say which zone the "
                f"times in '{name}' are in, like tz='America/Edmonton', tz='-07:00' or tz='UTC'."
            )
        if len(zones) > 1:
            warn(
                f"Column '{other}' has the zones {quoted(zones, most=4)}, but all times are read "
                f"in tz={tz!r}. If that does not cover them, write each time with its offset."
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
    if _UNSIGNED_OFFSET.search(name) and not OFFSET_FROM_UTC.search(name):
        return "local"
    words = _WORD.findall(_FORMAT.sub("", name))
    squeezed = re.sub(r"[\W_]", "", name).lower()
    if {"utc", "gmt"} & {*map(str.lower, words)} or re.search(r"^(utc|gmt)|(utc|gmt)$", squeezed):
        return "universal"
    is_local = without_place(name) != name or any(map(is_local_word, words))
    return "local" if is_local or re.search(r"^(local|lmt)(date|time)", squeezed) else None


def base_name(name: str) -> str:
    """A name in lower case, with no zone, format or punctuation."""
    name = OFFSET_FROM_UTC.sub("", _FORMAT.sub("", without_place(name)))
    kept = "".join(word.lower() for word in _WORD.findall(name) if not is_local_word(word))
    return re.sub(r"^(utc|gmt|local|lmt)|(utc|gmt)$", "", kept) + re.sub(r"\D", "", name)
