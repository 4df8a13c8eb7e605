"""CSV files and their relatives, read a block at a time so that numbers are never all text."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.tables.cells import MISSING, NUMBER, Cells, clean_text, comma_readings, typed
from bayes_issa.tables.layout import Layout, find_layout, open_bytes

_BLOCK_BYTES = 1 << 21


def read_delimited(path: Path, is_text: Callable[[str], bool]) -> pd.DataFrame:
    """Read a delimited text file, deciding each column's type from all of its cells."""
    try:
        try:
            return _read(path, find_layout(path, "utf-8"), is_text)
        except UnicodeDecodeError:
            return _read(path, find_layout(path, "cp1252"), is_text)
    except (UnicodeError, csv.Error, pa.ArrowException, OSError) as error:
        raise BayesIssaError(
            f"'{path}' could not be read as a table of text ({str(error)[:200]}). It may be "
            "damaged, or of another kind. Export it again as a CSV file in UTF-8."
        ) from error


def _read(path: Path, layout: Layout, is_text: Callable[[str], bool]) -> pd.DataFrame:
    labels = {place for place, name in enumerate(layout.names) if name and is_text(name)}
    columns = _read_columns(path, layout, labels)
    if layout.ends_in_separator and columns[-1].null_count < len(columns[-1]):
        raise BayesIssaError(
            f"The rows of '{path}' have one more cell than its header. Name every column."
        )
    if all(column.null_count for column in columns):
        filled = columns[0].is_valid()
        for column in columns[1:]:
            filled = pc.or_(filled, column.is_valid())
        columns = [column.filter(filled) for column in columns]

    table = {}
    for place, name in enumerate(layout.names):
        if name or not _is_filler(columns[place], place):
            table[name or f"column_{place + 1}"] = columns[place]
    del columns
    _read_commas(table, path, layout.separator, is_text)

    series = {}
    for name in list(table):
        cells = table.pop(name)
        if pa.types.is_large_string(cells.type):
            _check_quotes(cells, path, layout)
            if not is_text(name):
                _check_stray_text(cells, path, name)
        series[name] = _to_pandas(cells)
        del cells
        pa.default_memory_pool().release_unused()
    return pd.DataFrame(series, copy=False)


def _blocks(path: Path, layout: Layout, places: list[int]) -> Iterator[pa.RecordBatch]:
    """Yield the cells of the chosen columns as text."""
    names = [str(place) for place in range(len(layout.names))]
    uneven = []

    def on_uneven_row(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(layout.separator, "").strip(" \t\0\x1a"):
            return "skip"
        uneven.append(row)
        return "error"

    with open_bytes(path) as stream:
        stream.read(layout.offset)
        try:
            yield from pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names,
                    encoding=layout.encoding,
                    block_size=_BLOCK_BYTES,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.separator,
                    newlines_in_values=True,
                    invalid_row_handler=on_uneven_row,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.large_string()),
                    include_columns=[names[place] for place in places],
                    null_values=MISSING,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            if uneven:
                raise BayesIssaError(
                    f"A row of '{path}' has {uneven[0].actual_columns} cells where the header has "
                    f"{len(names)}: {uneven[0].text[:120]!r}. Mend or remove that row. A value "
                    f"that holds a {layout.separator!r} needs quotes around it."
                ) from error
            if "invalid UTF8" in str(error):
                raise UnicodeDecodeError("utf-8", b"", 0, 1, "invalid bytes") from error
            if "Empty CSV file" not in str(error):
                raise


def _read_columns(path: Path, layout: Layout, labels: set[int]) -> list[Cells]:
    places = list(range(len(layout.names)))
    pieces: list[list[Cells]] = [[] for _ in places]
    text, found_late = set(labels), []
    for block in _blocks(path, layout, places):
        for place, cells in enumerate(block.columns):
            if place not in text:
                values = typed(cells)
                if values is not None and _can_join(pieces[place], values):
                    pieces[place].append(values)
                    continue
                text.add(place)
                if pieces[place]:
                    found_late.append(place)
            pieces[place].append(clean_text(cells))

    # The first cells of these columns were taken for numbers, and their spelling is gone.
    if found_late:
        for place in found_late:
            pieces[place] = []
        for block in _blocks(path, layout, found_late):
            for place, cells in zip(found_late, block.columns, strict=True):
                pieces[place].append(clean_text(cells))
    return [_joined(pieces[place], is_text=place in text) for place in places]


def _can_join(pieces: list[Cells], values: Cells) -> bool:
    earlier = next((piece.type for piece in pieces if piece.type != pa.null()), None)
    if earlier is None or values.type == pa.null():
        return True
    return bool((earlier == pa.bool_()) == (values.type == pa.bool_()))


def _joined(pieces: list[Cells], *, is_text: bool) -> Cells:
    kinds = {piece.type for piece in pieces} - {pa.null()}
    kind = pa.large_string() if is_text else kinds.pop() if len(kinds) == 1 else pa.float64()
    return pa.chunked_array([piece.cast(kind, safe=False) for piece in pieces], kind)


def _is_filler(cells: Cells, place: int) -> bool:
    """Say if an unnamed column is empty, or holds the row numbers that R and pandas write."""
    if cells.null_count == len(cells):
        return True
    if place > 0 or cells.type != pa.int64():
        return False
    return bool(pd.Index(cells.to_numpy()).is_unique)


def _read_commas(
    table: dict[str, Cells], path: Path, separator: str, is_text: Callable[[str], bool]
) -> None:
    """Turn numbers written with commas into numbers. Clear columns settle ones like 1,234."""
    points = [name for name, cells in table.items() if _has_fractions(cells)]
    readings = {
        name: found
        for name, cells in table.items()
        if pa.types.is_large_string(cells.type) and not is_text(name)
        if (found := comma_readings(cells))
    }
    meanings = {next(iter(found)) for found in readings.values() if len(found) == 1}
    if not meanings and separator == ";" and not points:
        meanings = {"decimal"}
    for name, found in readings.items():
        possible = set(found) if len(found) == 1 else meanings
        if len(possible) == 1:
            table[name] = found[next(iter(possible))]
        else:
            example = table[name].filter(pc.match_substring(table[name], ","))[0]
            warn(
                f"Column '{name}' of '{path}' is left as text, because the comma in '{example}' "
                "could mark decimals or thousands. Save the numbers with decimal points."
            )
    if "decimal" in meanings:
        for name in points:
            cells = table[name]
            if pc.all(pc.equal(pc.round(cells, 3), cells)).as_py():
                warn(
                    f"'{path}' has decimal commas, but column '{name}' has points, which were "
                    "read as decimal points. If they mark thousands, save the file without them."
                )


def _has_fractions(cells: Cells) -> bool:
    if cells.type != pa.float64():
        return False
    return any(pc.any(pc.not_equal(pc.floor(chunk), chunk)).as_py() for chunk in cells.chunks)


def _check_quotes(cells: Cells, path: Path, layout: Layout) -> None:
    """Refuse a cell that has swallowed whole rows, as one with an unclosed quote does."""
    for cell in cells.filter(pc.match_substring_regex(cells, r"[\r\n]")).to_pylist():
        if any(
            line.count(layout.separator) >= len(layout.names) - 1 for line in cell.splitlines()[1:]
        ):
            raise BayesIssaError(
                f"A quote in '{path}' is not closed, so the rows after {cell.splitlines()[0]!r} "
                "run into one cell. Close or remove that quote."
            )


def _check_stray_text(cells: Cells, path: Path, name: str) -> None:
    """Warn of a measurement that a few words have turned into a set of classes."""
    sample = pc.unique(pc.drop_null(cells[:5000]))
    numbers = pc.sum(pc.match_substring_regex(sample, NUMBER), min_count=0).as_py()
    if numbers >= 20 and numbers >= 0.9 * len(sample):
        words = cells.filter(pc.invert(pc.match_substring_regex(cells, NUMBER)))
        if len(words):
            warn(
                f"Column '{name}' of '{path}' is mostly numbers, but is read as text because of "
                f"{len(words)} cells such as '{words[0]}'. To use it as a number, mend or "
                "empty those cells."
            )


def _to_pandas(cells: Cells) -> pd.Series:
    if pa.types.is_large_string(cells.type):
        return pd.Series(pd.array(cells, dtype="str"), copy=False)
    if cells.type == pa.bool_() and cells.null_count:
        return cells.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return pd.Series(np.require(cells.to_numpy(), requirements="W"), copy=False)
