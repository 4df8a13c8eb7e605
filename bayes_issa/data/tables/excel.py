"""Sheets of a workbook, written out as text so that they are read just as a CSV file is."""

import datetime as dt
import re
import zipfile
from collections import defaultdict

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bayes_issa.core import limits
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.archives import File, Text, open_archive, require_shape

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>/]*>')
_TEXT_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")


def sheet_names(file: File) -> list[str]:
    """List the visible sheets of cells, after checking their size."""
    if zipfile.is_zipfile(file.path):
        with open_archive(file, limits.MOST_BYTES_IN_MEMORY) as archive:
            for name in archive.namelist():
                if re.search(r"worksheets/[^/]*\.xml$", name):
                    limits.require_within(
                        f"A sheet of '{file}'",
                        _cells_spanned(archive, name),
                        limits.MOST_SHEET_CELLS,
                        "cells",
                        "Delete stray cells far from the table, or save it as a CSV file.",
                    )
    with file.path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]


def sheet_text(file: File, sheet: str, name: str) -> Text:
    """A sheet with tabs between its cells."""
    with file.path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        rows = book.get_sheet_by_name(sheet).to_python()
    require_shape(name, rows=len(rows) - 1)
    _check_half_converted(rows, f"{file}/{sheet}")
    return Text.of_rows((map(_text, row) for row in rows), name)


def _cells_spanned(archive: zipfile.ZipFile, name: str) -> int:
    """A sheet is held as a full rectangle, so one far cell can ask for all of memory."""
    rows, columns, tail = 0, {b"A"}, b""
    with archive.open(name) as stream:
        while chunk := stream.read(1 << 22):
            if found := _FILLED_CELL.findall(tail + chunk):
                letters, numbers = zip(*found, strict=True)
                columns.update(letters)
                rows = max(rows, *map(int, set(numbers)))
            tail = chunk[-200:]
    last = max(columns, key=lambda letters: (len(letters), letters))
    return rows * sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, dt.timedelta) and dt.timedelta(0) <= cell < dt.timedelta(days=1):
        cell = (dt.datetime.min + cell).time()
    return str(cell)


def _check_half_converted(rows: list[list], name: str) -> None:
    """Excel in the wrong locale swaps day and month where it can, and leaves the rest as text."""
    days: dict[int, set[int]] = defaultdict(set)
    texts: dict[int, str] = {}
    for row in rows:
        for place, cell in enumerate(row):
            if isinstance(cell, dt.date):
                days[place].add(cell.day)
            elif isinstance(cell, str) and _TEXT_DATE.match(cell):
                texts[place] = cell
    for place, text in texts.items():
        if days[place] and max(days[place]) <= 12:
            raise BayesIssaError(
                f"Column {place + 1} of '{name}' mixes text such as '{text}' with Excel dates, "
                "none of them after the 12th of a month. Excel has probably swapped their days "
                "and months. Give the original file, or import that column again as text."
            )
