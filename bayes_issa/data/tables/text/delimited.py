"""CSV files and their relatives, read a block at a time so that numbers are never all text."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.about import About
from bayes_issa.data.tables.archives import Text
from bayes_issa.data.tables.text.cells import (
    MISSING,
    NUMBER,
    Cells,
    clean_text,
    comma_readings,
    typed,
)
from bayes_issa.data.tables.text.layout import Layout

_BLOCK_BYTES = 1 << 21
_NO_DATA = -9999

UNCLEAR_COMMA = FindingKind(
    "unclear-comma",
    "caution",
    "data",
    "Column '{column}' of '{file}' is left as text, because the comma in '{example}' could mark "
    "decimals or thousands.",
    "Save the numbers with decimal points.",
)
POINTS_AS_THOUSANDS = FindingKind(
    "points-as-thousands",
    "caution",
    "data",
    "'{file}' has decimal commas, so the points in column '{column}' were read as marks of "
    "thousands.",
    "If they are decimal points, use one kind in all columns.",
)
TEXT_AMONG_NUMBERS = FindingKind(
    "text-among-numbers",
    "caution",
    "data",
    "Column '{column}' of '{file}' is mostly numbers, but is read as text because of {count} cells "
    "such as '{example}'.",
    "To use it as a number, mend or empty those cells.",
)
MISSING_CODE = FindingKind(
    "missing-code",
    "caution",
    "data",
    "Column '{column}' of '{file}' has -9999 in {count:,} rows, which was read as missing.",
    "If it is a real value, give the table as a DataFrame.",
    file_advice="If it is a real value, save the table as Parquet.",
)


class UnevenRowError(Exception):
    """A row has more or fewer cells than the header."""


def read_regular(file: Text, layout: Layout, is_text: Callable[[str], bool]) -> pd.DataFrame:
    """Read rows that all have a cell for each column, deciding its type from all of them."""
    labels = {place for place, name in enumerate(layout.names) if name and is_text(name)}
    columns = _read_columns(file, layout, labels)
    if layout.ends_in_separator and columns[-1].null_count < len(columns[-1]):
        raise BayesIssaError(
            f"The rows of '{file}' have one more cell than its header. Name every column."
        )
    if all(column.null_count for column in columns):
        filled = columns[0].is_valid()
        for column in columns[1:]:
            filled = pc.or_(filled, column.is_valid())
        columns = [column.filter(filled) for column in columns]
    gapped = [place for place in labels if columns[place].null_count]
    says_na = tuple(layout.names[place] for place in gapped if _says_na(file, layout, place))

    table = {}
    for place, name in enumerate(layout.names):
        if name or not _is_filler(columns[place], place):
            table[name or f"column_{place + 1}"] = columns[place]
    del columns
    _read_commas(table, file, layout, is_text)

    series = {}
    for name in list(table):
        cells = table.pop(name)
        if pa.types.is_large_string(cells.type):
            _check_quotes(cells, file, layout)
            if not is_text(name):
                _check_stray_text(cells, file, name)
        elif cells.type != pa.bool_():
            cells = _without_no_data(cells, file, name)
        series[name] = _to_pandas(cells)
        del cells
        pa.default_memory_pool().release_unused()
    return About(layout.notes, says_na=says_na).attached_to(pd.DataFrame(series, copy=False))


def _blocks(
    file: Text, layout: Layout, places: list[int], missing: Sequence[str] = MISSING
) -> Iterator[pa.RecordBatch]:
    """Yield the cells of the chosen columns as text."""
    names = [str(place) for place in range(len(layout.names))]
    uneven = []

    def on_uneven_row(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.replace(layout.separator, "").strip(" \t\0\x1a"):
            return "skip"
        uneven.append(row)
        return "error"

    with pa.BufferReader(file.content) as stream:
        stream.seek(layout.offset)
        try:
            blocks = pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names,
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
                    null_values=missing,
                    strings_can_be_null=True,
                ),
            )
            for block in blocks:
                yield _without_headers(block, layout).select(places)
        except pa.ArrowInvalid as error:
            if uneven:
                raise UnevenRowError from error
            if "Empty CSV file" not in str(error):
                raise


def _says_na(file: Text, layout: Layout, place: int) -> bool:
    """Say whether a column has a word for a missing value, and not just empty cells."""
    for block in _blocks(file, layout, [place], missing=[""]):
        cells = pc.utf8_trim(pc.unique(block[0]).drop_null(), ' "')
        if {*cells.to_pylist()} & {*MISSING} - {""}:
            return True
    return False


def _without_headers(block: pa.RecordBatch, layout: Layout) -> pa.RecordBatch:
    """Files that were joined end to end repeat their header."""
    named = [(place, name) for place, name in enumerate(layout.names) if name][:2]
    if len(named) < 2:
        return block
    first, second = (pc.ends_with(block[place], name) for place, name in named)
    repeats = pc.fill_null(pc.and_(first, second), False)
    if not pc.any(repeats).as_py():
        return block
    for place, name in named:
        text = pc.utf8_trim(block[place], ' "\ufeff')
        repeats = pc.and_(repeats, pc.fill_null(pc.equal(text, name), False))
    return block.filter(pc.invert(repeats))


def _read_columns(file: Text, layout: Layout, labels: set[int]) -> list[Cells]:
    places = list(range(len(layout.names)))
    pieces: list[list[Cells]] = [[] for _ in places]
    text, found_late = set(labels), []
    for block in _blocks(file, layout, places):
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
        for block in _blocks(file, layout, found_late):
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
    table: dict[str, Cells], file: Text, layout: Layout, is_text: Callable[[str], bool]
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
    if not meanings and layout.separator == ";" and not points:
        meanings = {"decimal"}
    for name, found in readings.items():
        possible = set(found) if len(found) == 1 else meanings
        if len(possible) == 1:
            table[name] = found[next(iter(possible))]
        else:
            example = table[name].filter(pc.match_substring(table[name], ","))[0]
            warn(UNCLEAR_COMMA(column=name, file=file.name, example=str(example)))
    if "decimal" in meanings:
        for name in points:
            cells = table[name]
            if name not in layout.names or not pc.all(pc.equal(pc.round(cells, 3), cells)).as_py():
                continue
            blocks = _blocks(file, layout, [layout.names.index(name)])
            text = pa.chunked_array([clean_text(block[0]) for block in blocks])
            if (whole := comma_readings(text).get("decimal")) is not None:
                warn(POINTS_AS_THOUSANDS(file=file.name, column=name))
                table[name] = _in_place_of(cells, whole.drop_null())


def _in_place_of(cells: Cells, values: Cells) -> Cells:
    """Put `values` where `cells` has its own, which may have lost empty rows."""
    present = cells.is_valid().to_numpy()
    return values.take(pa.array(np.cumsum(present) - 1, mask=~present))


def _has_fractions(cells: Cells) -> bool:
    if cells.type != pa.float64():
        return False
    return any(pc.any(pc.not_equal(pc.floor(chunk), chunk)).as_py() for chunk in cells.chunks)


def _check_quotes(cells: Cells, file: Text, layout: Layout) -> None:
    """Refuse a cell that has swallowed whole rows, as one with an unclosed quote does."""
    letters = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in cells.chunks)
    if len(layout.names) == 1 or all(each.min(initial=255) > ord("\r") for each in letters):
        return
    for cell in cells.filter(pc.match_substring_regex(cells, r"[\r\n]")).to_pylist():
        if any(
            line.count(layout.separator) >= len(layout.names) - 1 for line in cell.splitlines()[1:]
        ):
            raise BayesIssaError(
                f"A quote in '{file}' is not closed, so the rows after {cell.splitlines()[0]!r} "
                "run into one cell. Close or remove that quote."
            )


def _check_stray_text(cells: Cells, file: Text, name: str) -> None:
    """Warn of a measurement that a few words have turned into a set of classes."""
    sample = pc.unique(pc.drop_null(cells[:5000]))
    numbers = pc.sum(pc.match_substring_regex(sample, NUMBER), min_count=0).as_py()
    if numbers >= 20 and numbers >= 0.9 * len(sample):
        words = cells.filter(pc.invert(pc.match_substring_regex(cells, NUMBER)))
        if not pc.all(pc.match_substring_regex(words, "(?i)no.?fix"), min_count=0).as_py():
            example = str(words[0])
            warn(TEXT_AMONG_NUMBERS(column=name, file=file.name, count=len(words), example=example))


def _without_no_data(cells: Cells, file: Text, name: str) -> Cells:
    """GIS programs write -9999 for a missing value. It is one if no other value is near it."""
    if pc.min(cells).as_py() != _NO_DATA:
        return cells
    coded = pc.equal(cells, _NO_DATA)
    others = pc.if_else(coded, None, cells)
    if (pc.min(others).as_py() or 0) < _NO_DATA / 2:
        return cells
    warn(MISSING_CODE(column=name, file=file.name, count=pc.sum(coded).as_py()))
    return others


def _to_pandas(cells: Cells) -> pd.Series:
    if pa.types.is_large_string(cells.type):
        return pd.Series(pd.array(cells, dtype="str"), copy=False)
    if cells.type == pa.bool_() and cells.null_count:
        return cells.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return pd.Series(np.require(cells.to_numpy(), requirements="W"), copy=False)
