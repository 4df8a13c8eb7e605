"""How a delimited file is laid out: its separator and its header."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import count

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.tables.archives import Text, require_shape
from bayes_issa.data.tables.text.cells import MISSING
from bayes_issa.data.tables.text.rows import RULE, column_kinds, kind_of, note_text
from bayes_issa.data.tables.zone_names import OFFSET_FROM_UTC, is_local_word, without_place

_SAMPLE_BYTES = 1 << 18
_SAMPLE_LINES = 500
# Commas come late because decimal commas can split rows evenly too.
_SEPARATORS = "\t;|,"
_FIGURE = re.compile(r"[-+]?\d[-+\d.,:/ TZeE]*")
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|°[CFNESW]?|%|[kcm]?m|ft|feet|m/s|km/h|k?g|s|sec|h|min|m?V|dB|hPa|dd"
    r"|(decimal )?deg(rees?)?([ _]?[a-z]+)?|rad(ians)?|met(er|re)s|units?|utc|gmt|[-/.: ymdhs]{5,}"
)
_TELLING_UNIT = re.compile(
    r"(?i)[\[(]?(km|ft|feet|utc|gmt|(?:°|deg(?:rees)?)[ _]?(?:[WS]|west|south))[\])]?"
)


@dataclass(frozen=True)
class Layout:
    """Where a file's rows start, and how they split. An unnamed column has the name ``""``.

    `notes` are the lines above the header, which ends `offset` bytes into the file.
    """

    separator: str
    names: tuple[str, ...]
    offset: int
    ends_in_separator: bool
    kinds: tuple[str, ...]
    notes: tuple[str, ...]


def first_lines(file: Text) -> list[str]:
    """The lines from which a layout is worked out."""
    lines = io.StringIO(
        file.content[:_SAMPLE_BYTES].decode(errors="ignore"), newline=""
    ).readlines()
    if len(file.content) > _SAMPLE_BYTES and len(lines) > 1:
        lines.pop()
    return lines[:_SAMPLE_LINES]


def find_layout(file: Text, lines: list[str], separator: str) -> Layout:
    """Work out the layout from the start of the file."""
    rows = _split(lines, separator)
    if not rows:
        raise BayesIssaError(f"'{file}' is empty. Export the table again.")
    first = _find_header(rows)
    header_end, names = rows[first]
    require_shape(file, columns=len(names))
    body = [cells for _, cells in rows[first + 1 :]]
    if body and RULE.fullmatch("".join(body[0])):
        header_end, body = rows[first + 1][0], body[1:]
    if _starts_with_units(body):
        header_end, units = rows[-len(body)][0], body.pop(0)
        for place, unit in enumerate(units[: len(names)]):
            if _TELLING_UNIT.fullmatch(unit) or _is_zone(unit):
                names[place] += f" ({unit.strip('[]()')})"
    names, ends_in_separator = _align(names, body)
    names = _distinct_names(file, names)
    offset = len("".join(lines[:header_end]).encode())
    kinds = column_kinds(body, len(names))
    notes = tuple(note_text(cells) for _, cells in rows[:first])
    return Layout(separator, tuple(names), offset, ends_in_separator, kinds, notes)


def find_separator(lines: list[str]) -> str:
    """The separator that splits the most lines evenly."""

    def even_rows(separator: str) -> int:
        return _usual_width([cells for _, cells in _split(lines, separator)])[1]

    best = max(_SEPARATORS, key=even_rows)
    if best == ",":  # Beside spaces, commas may all be decimal, or in titles.
        rows = [cells for _, cells in _split(lines, best)]
        width = _usual_width(rows)[0]
        whole = [",".join(cells) for cells in rows if len(cells) == width > 1]
        if 2 * len(whole) > len(rows) and any(re.search(r"\D,|,\D", line) for line in whole):
            return best
        lines = [re.sub(r"(?<=\d),(?=\d)", "", line) for line in lines]
        if not any("," in line for line in lines) and len(lines[0].split()) < 2:
            return best
    others = [line.split() for line in lines if best not in line]
    if len(others) == len(lines):
        return " " if any(len(words) > 1 for words in others) else best
    spaced_rows = sum(sum(map(_is_value, words)) > 1 for words in others)
    return " " if spaced_rows > max(len(lines) - len(others), len(others) // 2) else best


def is_single_spaced(lines: list[str]) -> bool:
    """Say whether each space outside quotes ends a cell, as R's write.table() has it."""
    rows = [cells for _, cells in _split(lines, " ")]
    if len(rows) < 2:
        return True
    names = _align(rows[0], rows[1:])[0]
    is_named = all(names[1:-1]) and not _has_figure(names)
    return is_named and all(len(cells) == len(names) for cells in rows[1:])


def is_units(cells: list[str]) -> bool:
    """Say whether cells have no figure, and at least half of them are units that we know."""
    cells = [cell for cell in cells if cell.strip("-")]
    known = sum(bool(_UNIT.fullmatch(cell)) or _is_zone(cell) for cell in cells)
    return bool(cells) and 2 * known >= len(cells) and not any(map(_is_value, cells))


def _is_value(cell: str) -> bool:
    return kind_of(cell) in ("number", "stamp")


def _is_zone(cell: str) -> bool:
    cell = re.sub(r"(?i) time$", "", cell.strip("[]()"))
    is_place = bool(cell) and not without_place(cell)
    return is_place or is_local_word(cell) or bool(OFFSET_FROM_UTC.fullmatch(cell))


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """Return the rows that are not blank, each with the number of its last line."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    counts = Counter(len(cells) for cells in rows if len(cells) > 1)
    return counts.most_common(1)[0] if counts else (1, 0)


def _find_header(rows: list[tuple[int, list[str]]]) -> int:
    """Pass over title lines, which fill few of the table's columns, and a collar's preamble."""
    filled = [1 + sum(map(bool, cells[1:])) for _, cells in rows]  # Row names have no heading.
    usual = sorted(filled)[len(filled) * 3 // 4]
    first = next(row for row, cells in enumerate(filled) if 2 * cells > min(usual, 10))

    # A later line is the header if it has more names, no figure, and only figures' rows below it.
    figures = [_has_figure(cells) for _, cells in rows]
    words = [
        len({cell for cell in cells if cell not in MISSING and not _FIGURE.fullmatch(cell)})
        for _, cells in rows
    ]
    later = [
        row
        for row in range(first + 1, len(rows) - 1)
        if not figures[row] and words[row] > max(words[first], *words[row + 1 :])
        if figures[min(row + 2, len(rows) - 1)]
    ]
    return later[0] if later else first


def _has_figure(cells: list[str]) -> bool:
    return any(map(_FIGURE.fullmatch, cells))


def _starts_with_units(body: list[list[str]]) -> bool:
    """Say if the line under the header has units, some of them above figures."""
    if len(body) < 2:
        return False
    units = {place: cell for place, cell in enumerate(body[0]) if cell.strip("-")}
    above_figures = (
        place < len(cells) and _is_value(cells[place])
        for cells in body[1:20]
        for place in units
        if is_units([units[place]])
    )
    return is_units(body[0]) and any(above_figures)


def _align(names: list[str], rows: list[list[str]]) -> tuple[list[str], bool]:
    """Match the header to the rows, and say if only the rows end in a separator."""
    width = _usual_width(rows)[0] if rows else len(names)
    if width < len(names) and not any(names[width:]):
        return names[:width], False
    if width == len(names) + 1:
        if not any(cells[-1] for cells in rows):
            return [*names, ""], True
        # R's write.table() gives its row numbers no cell in the header.
        firsts = [cells[0] for cells in rows]
        if all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts):
            return ["", *names], False
    return names, False


def _distinct_names(file: Text, names: list[str]) -> list[str]:
    """Number all the columns that share a name, so that none is chosen in silence."""
    given = [name for name in names if name]
    if 2 * sum(bool(_FIGURE.fullmatch(name)) for name in given) > len(given):
        raise BayesIssaError(
            f"'{file}' has no header: its table starts with {quoted(given, most=4)}. "
            "Add a first line that names the columns."
        )
    counts, taken, distinct = Counter(given), set(given), []
    for name in names:
        if counts[name] > 1:
            name = next(new for n in count(1) if (new := f"{name}_{n}") not in taken)
            taken.add(name)
        distinct.append(name)
    return distinct
