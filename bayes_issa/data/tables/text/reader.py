"""Text files of any layout. One with uneven rows or a footer is read from a regular copy."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from bayes_issa.core import limits
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.core.text import WESTERN, decode
from bayes_issa.data.tables.about import about
from bayes_issa.data.tables.archives import File, Text, read_bytes
from bayes_issa.data.tables.text.aligned import aligned_rows
from bayes_issa.data.tables.text.delimited import UnevenRowError, read_regular
from bayes_issa.data.tables.text.layout import (
    Layout,
    find_layout,
    find_separator,
    first_lines,
    is_single_spaced,
)
from bayes_issa.data.tables.text.rows import (
    MOST_NOTES,
    count_notes,
    even_rows,
    note_text,
    split_rows,
)

_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3,}|[\x80-\x9f]\w*")
_GLANCE = 1 << 16

NOT_UTF8 = FindingKind(
    "not-utf-8",
    "caution",
    "data",
    "'{file}' is not UTF-8 and was read as Western European text, in which it has {example!r}.",
    "If that looks wrong, save the file as UTF-8.",
)
LINES_AS_NOTES = FindingKind(
    "lines-as-notes",
    "caution",
    "data",
    "Passed over {count:,} line(s) of '{file}' as notes: {lines}.",
    "If one is a row of data, give it a cell for each column.",
)


def decoded(file: File) -> Text:
    """What a text file holds. The library alone chooses its encoding."""
    text, encoding = decode(read_bytes(file, limits.MOST_UNPACKED_BYTES, count_lines=True))
    if re.search(r"(\0[^\0]){4}", text[:200]):
        raise BayesIssaError(
            f"'{file}' has zero bytes among its letters: it is UTF-16 that is cut off "
            "or has no byte-order mark. Save it as a CSV file in UTF-8."
        )
    if encoding in WESTERN and (odd := _NOT_WESTERN.search(text[:_GLANCE])):
        warn(NOT_UTF8(file=file.name, example=odd[0]))
    return Text(text.encode(), file.name)


def read_text_table(
    file: Text, is_text: Callable[[str], bool], separator: str | None = None
) -> pd.DataFrame:
    """Read a text, with the lines around its table attached as notes."""
    start = first_lines(file)
    separator = separator or find_separator(start)
    if separator == " " and not is_single_spaced(start):
        return read_text_table(Text.of_rows(aligned_rows(_lines(file)), file.name), is_text, "\t")

    layout = find_layout(file, start, separator)
    if len(layout.names) == 1 and (inner := _inner_separator(start)):
        cells = (row[0] if row else "" for row in split_rows(_lines(file), separator))
        return read_text_table(Text.of_rows(split_rows(cells, inner), file.name), is_text, "\t")
    named = zip(layout.names, layout.kinds, strict=True)
    layout = replace(layout, kinds=tuple("text" if is_text(name) else kind for name, kind in named))
    ending = file.content[-_GLANCE:].decode(errors="ignore")
    if not _has_footer(ending, layout):
        with suppress(UnevenRowError):
            return read_regular(file, layout, is_text)
    notes: list[str] = []
    found = split_rows(_lines(file, layout.offset), separator)
    is_whole = ending.rstrip("\0\x1a")[-1:] in "\r\n"
    rows = even_rows(found, layout.kinds, notes, file, separator, ends_its_line=is_whole)
    table = read_regular(
        Text.of_rows(rows, file.name, separator), replace(layout, offset=0), is_text
    )
    if notes:
        lines = quoted((note[:60] for note in notes), most=3)
        warn(LINES_AS_NOTES(count=len(notes), file=file.name, lines=lines))
    return replace(about(table), notes=(*layout.notes, *notes)).attached_to(table)


def _inner_separator(lines: list[str]) -> str | None:
    """Excel in another locale puts each line of a CSV file into one cell, and saves it so."""
    lines = [line for line in lines if line.strip()]
    return next((mark for mark in ";," if all(line.count(mark) > 1 for line in lines)), None)


def _has_footer(ending: str, layout: Layout) -> bool:
    lines = io.StringIO(ending, newline="").readlines()
    rows = split_rows(lines[-2 * MOST_NOTES :], layout.separator)
    return bool(count_notes([row for row in rows if note_text(row).strip("\0\x1a")], layout.kinds))


def _lines(file: Text, offset: int = 0) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(file.content[offset:]), "utf-8", newline="")
