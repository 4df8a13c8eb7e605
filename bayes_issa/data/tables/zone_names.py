"""Notice that a header or a note names a time zone other than UTC."""

import re

OFFSET_FROM_UTC = re.compile(r"(?i)(?:UTC|GMT) ?[+-]\d{1,2}(?::?[0-5]\d)?(?![.,_]?\d)")
_OFFSET_IN_WORDS = re.compile(
    r"(?i)(UTC|GMT)[\W_]*(?:(m|minus|neg(?:ative)?)|p|plus|pos(?:itive)?)[\W_]*(\d+)"
    r"(?:[._](00|30|45)(?!\d))?"
)

_LISTED = {
    *("local", "lmt", "lt", "lst", "cet", "cest", "eet", "bst", "sast", "eat", "aest", "nzst"),
    *("aedt", "acst", "acdt", "awst", "nzdt", "eest", "wet", "west", "mez", "mesz", "msk", "wat"),
    *("cat", "ist", "jst", "kst", "sgt", "hst", "nst", "ndt", "brt", "art", "clt", "clst"),
    *("wib", "wita", "ict", "ulat", "solar", "standard", "daylight"),
    *("locale", "lokal", "lokale", "lokalzeit", "ortszeit", "sommerzeit", "winterzeit"),
    *("pacific", "mountain", "central", "eastern", "atlantic", "alaska"),
    *(f"{zone}{season}t" for zone in ("a", "e", "c", "m", "p", "ak") for season in "sd"),
}
# Most abbreviations end in T, as few words do. In lower case, only a lack of vowels shows one.
_ABBREVIATION = re.compile(r"[A-Z]{2,3}T|[A-Z]{3}[SD]T|[b-df-hj-np-tv-z]{2,3}t")
_OTHER_WORDS = {
    *("gmt", "uct", "fmt", "txt", "cnt", "pct", "lat", "alt", "int", "out", "set", "not", "get"),
    *("last", "next", "sent", "text", "unit", "plot", "edit", "left", "lost", "exit", "mort"),
    *("first", "dart", "shot", "test", "nest", "rest", "act", "sat", "oct", "sept", "east"),
}
_PLACE = re.compile(
    r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US)"
    r"[/.][A-Z][\w/]+"
)
# The other listed abbreviations are words too, which the capitals of a title would confuse.
_IN_PROSE = re.compile(
    r"(?i:\b(?:local|standard|daylight|summer|mountain|pacific|eastern|central)[ _]times?\b"
    r"|\btimes?\b.{0,20}\blocal\b|\bortszeit\b|\b(?:UTC|GMT) ?[+-] ?(?:0*[1-9]|0+:?[1-5])"
    r"|\b(?:(?:UTC|GMT|LMT|time)[ _]?(?:offset|correction|diff\w*)|time[ _]?zone)[^\w\n]*0*[1-9])"
    r"|\b(?:(?:[AECMPN]|AK|A[ECW]|NZ)[SD]T|[CE]ES?T|MES?Z|SAST|LMT|LST)\b"
)
_UTC_IN_PROSE = re.compile(
    r"(?i)\b(?:times|timestamps|time[ _]?zone|tz)\b\D{0,25}\b(?:UTC|GMT)\b"
    r"|\b(?:UTC|GMT)[ _]?(?:times\b|offset\W*0)"
)
_ZONE_OF_TIMES = re.compile(r"(?i:\b(?:times?|timestamps?|time_?zone|tz)\b|\d:\d\d)(.*)")


def is_local_word(word: str) -> bool:
    """Say whether a word in the name of a column of times, such as ``NPT``, is of a zone."""
    if word.lower() in _LISTED:
        return True
    return bool(_ABBREVIATION.fullmatch(word)) and word.lower() not in _OTHER_WORDS


def with_signed_offset(name: str) -> str:
    """Write ``gmtneg5`` as ``gmt-5``, and ``utc_plus_5_30`` as ``utc+5:30``."""

    def signed(found: re.Match[str]) -> str:
        zone, minus, hours, minutes = found.groups()
        return f"{zone}{'-' if minus else '+'}{hours}{f':{minutes}' if minutes else ''}"

    return _OFFSET_IN_WORDS.sub(signed, name)


def without_place(name: str) -> str:
    """Remove a zone's full name, such as ``America/Denver``."""
    return _PLACE.sub("", name)


def notes_say_utc(notes: tuple[str, ...]) -> bool:
    """Say whether a line around a table gives UTC for its times, not just for a time of its own."""
    return note_of_zone(notes) is None and any(map(_UTC_IN_PROSE.search, notes))


def note_of_zone(notes: tuple[str, ...]) -> str | None:
    """The first of the lines around a table that suggests that its times are not in UTC."""
    for note in notes:
        after_time = found[1] if (found := _ZONE_OF_TIMES.search(note)) else ""
        capitals = re.findall(r"\b[A-Z]{3,5}\b", after_time)
        if _IN_PROSE.search(note) or _PLACE.search(note) or any(map(is_local_word, capitals)):
            return note
    return None
