"""Columns that are set apart by runs of spaces, as a printed table's are."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice, pairwise, product
from statistics import mode

from bayes_issa.data.tables.text.layout import is_units
from bayes_issa.data.tables.text.rows import RULE, Row, kind_of

type Span = tuple[int, int]

_SAMPLE_LINES = 2000
_CELLS = (
    re.compile(r'"[^"]*"(?!\S)|\S+'),
    re.compile(r"\S+(?: \S+)*"),
    re.compile(r'"[^"]*"(?!\S)|\S+(?: \d\d?:\d\d\S*(?: [AP]M\b)?)?'),
)


def aligned_rows(lines: Iterable[str]) -> Iterator[Row]:
    """Split lines by the places of the columns if they keep to any, or else between words."""
    lines = (line.rstrip().expandtabs() for line in lines if not _is_rule(line))
    sample = list(islice(lines, _SAMPLE_LINES))
    start, end = _table_span(sample)
    yield from ([title] for title in sample[:start])
    table = sample[start:end]
    pattern, cuts = _cell_pattern(table), _cuts(table)
    for line in chain(sample[start:], lines):
        if cuts and not any(line[cut - 1 : cut].strip() and line[cut:][:1].strip() for cut in cuts):
            cells = [line[left:right].strip() for left, right in pairwise([0, *cuts, None])]
        else:
            cells = pattern.findall(line)
        yield [cell.strip('"') for cell in cells] if '"' in line else cells


def _is_rule(line: str) -> bool:
    return not line.strip() or bool(RULE.fullmatch(line))


def _table_span(lines: Sequence[str]) -> tuple[int, int]:
    """The header is the line above the longest run of lines with figures."""
    has_figures = [bool({"number", "stamp"} & {*map(kind_of, line.split())}) for line in lines]
    runs = [list(run) for key, run in groupby(range(len(lines)), has_figures.__getitem__) if key]
    if not runs:
        return 0, len(lines)
    run = max(runs, key=len)
    start = max(run[0] - 1, 0)
    if start and is_units(lines[start].split()):
        start -= 1
    # A footer may have figures too, but ends in another kind of cell, or starts with a label.
    shape = mode(kind_of(lines[row].split()[-1]) for row in run)
    end = max(row for row in run if kind_of(lines[row].split()[-1]) == shape)
    while end > run[0] and re.match(r"\s*[A-Za-z][A-Za-z ]*:\s", lines[end]):
        end -= 1
    return start, end + 1


def _cell_pattern(table: Sequence[str]) -> re.Pattern[str]:
    """The way to split that gives rows as many cells as the header, or one more for R's numbers."""
    for extra, pattern in product((0, 1), _CELLS):
        widths = [len(pattern.findall(line)) for line in table]
        if len(widths) > 1 and widths[0] > 1 and mode(widths[1:]) == widths[0] + extra:
            return pattern
    return _CELLS[0]


def _cuts(table: Sequence[str]) -> list[int]:
    """The places between columns, if each has one name and one value in a row."""
    if len(table) < 2:
        return []
    used = {at for line in table for at, letter in enumerate(line) if letter != " "}
    mask = "".join("x" if at in used else " " for at in range(max(used) + 1))
    spans = _joined_halves([word.span() for word in re.finditer("x+", mask)], table)
    for left, right in spans:
        for cell in {line[left:right].strip() for line in table}:
            figures = [kind for word in cell.split() if (kind := kind_of(word)) != "text"]
            if "  " in cell or ("number" in figures and len(figures) > 1 and not _is_date(cell)):
                return []
    return [(before[1] + after[0] + 1) // 2 for before, after in pairwise(spans)]


def _joined_halves(spans: list[Span], table: Sequence[str]) -> list[Span]:
    """A date and its time, or two words, are one column if one of them lacks a name or values."""

    def kind(span: Span) -> str:
        return mode(
            [kind_of(cell) for line in table[1:] if (cell := line[slice(*span)].strip())] or [""]
        )

    place = 0
    while place < len(spans):
        own = spans[place]
        is_half = not (table[0][slice(*own)].strip() and kind(own))
        numbers_rows = place == 0 and all(line[: own[1]].strip().isdigit() for line in table[1:])
        close = [
            other
            for other in (place + 1, place - 1)
            if 0 <= other < len(spans) and 1 in (spans[other][0] - own[1], own[0] - spans[other][1])
        ]
        if not is_half or numbers_rows or not close:
            place += 1
            continue
        if kind(own):
            close.sort(key=lambda other: kind(spans[other]) != kind(spans[place]))
        place = min(place, close[0])
        spans[place : place + 2] = [(spans[place][0], spans[place + 1][1])]
    return spans


def _is_date(cell: str) -> bool:
    return bool(re.fullmatch(r"(\d+ [A-Za-z]{3,9},?|[A-Za-z]{3,9} \d+,?) \d+( \d+:\S+)?", cell))
