"""Tell a table's rows from the notes below them, and complete the rows that stop short."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.text.cells import is_missing

type Row = list[str]

MOST_NOTES = 30
RULE = re.compile(r"(?=.*[-=_]{3})[-=_+:\s]+")

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
_STAMP = re.compile(
    r"(?i)(?:[a-z]{3,9},? )?(?:\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{2,4}|\d\d? ?, \d{4}|\d\d?:\d\d).*"
)
_SUMMARY = re.compile(r"(?i)#|(?:grand )?(?:totals?|sum|mean|average|count|summe|gesamt)\b")


def kind_of(cell: str) -> str:
    """``"stamp"`` for a date or a time, ``"number"``, ``"text"``, or ``""`` if it is missing."""
    cell = cell.strip(' \t"\0\x1a')
    if is_missing(cell):
        return ""
    if _NUMBER.fullmatch(cell) and not re.fullmatch(r"\d+\.\d\d?\.\d+", cell):
        return "number"
    return "stamp" if _STAMP.fullmatch(cell) else "text"


def column_kinds(rows: Sequence[Row], width: int) -> tuple[str, ...]:
    """The commonest kind of each column, in the first rows that are whole."""
    whole = [row for row in rows if len(row) == width][:60]
    counts = [Counter(filter(None, (kind_of(row[at]) for row in whole))) for at in range(width)]
    return tuple(count.most_common(1)[0][0] if count else "" for count in counts)


def count_notes(last_rows: Sequence[Row], kinds: Sequence[str]) -> int:
    """How many of a file's last rows are a footer: totals, a credit, or the like."""
    firsts = Counter(row[0] for row in last_rows)
    for count, row in enumerate(reversed(last_rows)):
        if not _is_note(row, kinds, is_lone=firsts[row[0]] == 1):
            return count
    return 0


def even_rows(
    rows: Iterable[Row],
    kinds: Sequence[str],
    notes: list[str],
    name: object,
    separator: str,
    *,
    ends_its_line: bool,
) -> Iterator[Row]:
    """Yield each row of data with a cell for every column, and add the other lines to `notes`."""
    width, held, short_widths = len(kinds), deque[Row](), set()

    def evened(row: Row) -> Iterator[Row]:
        if len(row) == width:
            yield row
        elif row[0].startswith("#") and not any(map(kind_of, row[1:])):
            notes.append(note_text(row))
        elif len(row) > width and not any(map(str.strip, row[width:])) and _fits(row, kinds):
            yield row[:width]
        elif len(row) < width and _lacks_only_its_end(row, kinds):
            is_odd_end = not ends_its_line and row is held[-1] and len(row) not in short_widths
            if is_odd_end and kind_of(row[-1]) == "number":
                raise BayesIssaError(
                    f"'{name}' seems cut off: it stops within the row "
                    f"{separator.join(row)[:120]!r}, which has {len(row)} of {width} cells. Copy "
                    "the file again, or mend or remove that row."
                )
            short_widths.add(len(row))
            yield row + [""] * (width - len(row))
        else:
            raise BayesIssaError(
                f"A row of '{name}' has {len(row)} cells where the header has {width}: "
                f"{separator.join(row)[:120]!r}. Mend or remove that row. A value that holds a "
                f"{separator!r} needs quotes around it."
            )

    for row in rows:
        if "".join(row).strip(" \t\0\x1a"):
            held.append(row)
            if len(held) > MOST_NOTES:
                yield from evened(held.popleft())
    last = list(held)
    end = len(last) - count_notes(last, kinds)
    for row in last[:end]:
        yield from evened(row)
    notes.extend(map(note_text, last[end:]))


def note_text(row: Row) -> str:
    """A line that is no row of the table, as one text."""
    return " ".join(filter(None, map(str.strip, row)))


def split_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Split lines at the separators outside quotes."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _is_note(row: Row, kinds: Sequence[str], *, is_lone: bool) -> bool:
    if not {"number", "stamp"} & set(kinds):
        return False
    own = [kind_of(cell) for cell in row]
    pairs = list(zip(own, kinds, strict=False))
    if ("stamp", "stamp") in pairs and not (own[0] == "text" and row[0].strip().endswith(":")):
        return False
    first = next((cell.strip() for cell in row if cell.strip()), "")
    filled = sum(map(bool, own))
    if kind_of(first) != "text":
        return bool(RULE.fullmatch(first)) and not filled
    if _SUMMARY.match(first) and is_lone and (filled < len(kinds) or own[0] != kinds[0]):
        return True
    if len(row) != len(kinds):  # Prose may hold separators too, but a short row has numbers.
        return ("number", "number") not in pairs or (filled <= 2 and own[0] != kinds[0])
    if filled > 2 or filled == len(kinds):
        return False
    # In a table of animals, a name alone is a row.
    is_prose = filled == 1 and (":" in first or len(first.split()) > 2)
    return is_prose or not _fits(row, kinds) or ("stamp" in kinds and is_lone and " " in first)


def _fits(row: Row, kinds: Sequence[str]) -> bool:
    pairs = zip(map(kind_of, row), kinds, strict=False)
    return all(own in ("", usual) or usual in ("", "text") for own, usual in pairs)


def _lacks_only_its_end(row: Row, kinds: Sequence[str]) -> bool:
    """Had it lost a cell in the middle, its numbers would land in the wrong columns."""
    own = [kind_of(cell) for cell in row]
    stamps = [place for place, kind in enumerate(own) if kind == kinds[place] == "stamp"]
    if stamps and _fits(row[: stamps[-1]], kinds):
        places = range(stamps[-1] + 1, len(row))
        measures = [row[at] for at in places if kinds[at] == "number"]
        measured = [kind_of(cell) == "number" and bool(cell.strip("0., ")) for cell in measures]
        # A failed fix: a time, and then no measurement, or none where a position would start.
        if not any(measured) or (len(measured) > 2 and not any(measured[:2])):
            return True
    # Some programs leave out the separators before empty remarks.
    return bool(own[-1]) and _fits(row, kinds) and set(kinds[len(row) :]) <= {"", "text"}
