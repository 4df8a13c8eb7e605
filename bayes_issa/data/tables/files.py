"""Tell a file's kind from its content, and read the table or tables in it."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayes_issa.core import limits
from bayes_issa.core.errors import BayesIssaError, suggestion
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.archives import File, extract, open_archive, open_unpacked, table_names
from bayes_issa.data.tables.point_files import read_geojson, read_gpx
from bayes_issa.data.tables.text.reader import decoded, read_text_table

type IsText = Callable[[str], bool]
type Tables = dict[str, pd.DataFrame]

_NOTES_BYTES = 20_000
_START_BYTES = 2000
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LAYERS = (b"SQLite format", b"\x00\x00\x27\x0a")
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}|B\n[\2\3]\0")
_GPX = re.compile(rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<gpx\b")
_JSON = re.compile(rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"')
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_TABLES = {
    b"II*\x00": "a TIFF image",
    b"MM\x00*": "a TIFF image",
    b"\x89HDF": "a NetCDF or HDF5 file",
    b"%PDF": "a PDF document",
    b"<?xml": "an XML file, such as KML",
    b"\x80\x04\x95": "a Python pickle, which can run code",
    b"\x80\x05\x95": "a Python pickle, which can run code",
}

PART_PASSED_OVER = FindingKind(
    "part-passed-over",
    "caution",
    "data",
    "Passed over a part of the file, which matters only if it holds data. {why}",
    "If it does, read it alone, by its path.",
    when="A sheet, a member of an archive, an R object or a set of waypoints.",
)


def read_file(path: Path, is_text: IsText) -> Tables:
    """Read the tables of a file by their paths, in which ``book.xlsx/2024`` names one sheet."""
    with _reading(path):
        holder = next((each for each in (path, *path.parents) if each.is_file()), path)
        part = None if holder == path else path.relative_to(holder).as_posix()
        return _read(File(holder, str(holder)), part, is_text, in_archive=False)


@contextmanager
def _reading(name: object) -> Iterator[None]:
    """A damaged file can fail anywhere, and in any way, in the library that reads it."""
    try:
        yield
    except (BayesIssaError, Warning):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise BayesIssaError(
            f"Could not read '{name}': {error.strerror}. Check that this is the path of a file."
        ) from error
    except Exception as error:
        raise BayesIssaError(
            f"'{name}' could not be read as a table ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged, locked by a password, or of another kind. Export it again, "
            "as a CSV file in UTF-8 if you can."
        ) from error


def _read(file: File, part: str | None, is_text: IsText, *, in_archive: bool) -> Tables:
    # Each library is imported only for its own kind of file, which a CSV file need not wait for.
    with open_unpacked(file.path) as stream:
        start = stream.read(_START_BYTES)
    if _GPX.match(start):
        return _read_gpx(file, part)
    for signature, kind in _NOT_TABLES.items():
        if start.startswith(signature):
            raise BayesIssaError(f"'{file}' is {kind}. Export the table as a CSV file.")
    if start.startswith(_ZIP):
        with open_archive(file, limits.MOST_UNPACKED_BYTES) as archive:
            is_workbook = bool(_WORKBOOK_PARTS & set(archive.namelist()))
        if is_workbook:
            return _read_workbook(file, part, is_text)
        if in_archive:
            raise BayesIssaError(f"'{file}' is an archive within an archive. Unpack it first.")
        return _read_archive(file, part, is_text)
    if start.startswith(_OLD_EXCEL):
        return _read_workbook(file, part, is_text)
    if start.startswith(_LAYERS):
        from bayes_issa.data.tables.binary import layer_names, read_layer

        layers = _chosen(file, layer_names(file), part)
        return {label: read_layer(file, name) for name, label in layers.items()}
    if _R_DATA.match(start):
        return _read_r_data(file, part)
    if part is not None:
        raise BayesIssaError(f"'{file}' is one table, with no part '{part}'. Check the path.")
    if start.startswith(b"PAR1"):
        from bayes_issa.data.tables.binary import read_parquet

        return {file.name: read_parquet(file)}
    if _JSON.match(start):
        return {file.name: read_geojson(file)}
    return {file.name: read_text_table(decoded(file), is_text)}


def _chosen(file: File, names: list[str], part: str | None) -> dict[str, str]:
    """The parts to read, each with its path. The only part of a file goes by the file's."""
    if part is not None and part not in names:
        raise BayesIssaError(f"'{file}' has no table '{part}'. {suggestion(part, names)}")
    if not names:
        raise BayesIssaError(f"'{file}' holds no table. Check that this is the right file.")
    wanted = names if part is None else [part]
    return {name: f"{file}/{name}" if len(names) > 1 else file.name for name in wanted}


def _read_gpx(file: File, part: str | None) -> Tables:
    frames = read_gpx(file)
    name, *others = _chosen(file, list(frames), part)
    if others and "time" in frames[others[0]]:  # Beside tracks, waypoints are mostly landmarks.
        warn(PART_PASSED_OVER(why=f"Its waypoints are in '{file}/{others[0]}'."))
    return {file.name: frames[name]}


def _read_r_data(file: File, part: str | None) -> Tables:
    from bayes_issa.data.tables.r_data import r_tables

    objects, tables = r_tables(file), {}
    chosen = _chosen(file, list(objects), part)
    # Beside data frames, other objects are mostly copies of them in the form that a package needs.
    names = [name for name in chosen if objects[name].is_data_frame] or list(chosen)
    for name in names:
        with _passing_over(len(names) > 1):
            tables[chosen[name]] = objects[name].read()
    return tables


def _read_workbook(file: File, part: str | None, is_text: IsText) -> Tables:
    from bayes_issa.data.tables.excel import sheet_names, sheet_text

    tables: Tables = {}
    sheets = _chosen(file, sheet_names(file), part)
    texts = (sheet_text(file, sheet, name) for sheet, name in sheets.items())
    filled = [text for text in texts if text.content]
    for text in filled:
        with _passing_over(len(filled) > 1 and len(text.content) < _NOTES_BYTES):
            tables[text.name] = read_text_table(text, is_text, separator="\t")
    return tables


def _read_archive(file: File, part: str | None, is_text: IsText) -> Tables:
    tables: Tables = {}
    with open_archive(file, limits.MOST_UNPACKED_BYTES) as archive:
        names, inner = table_names(archive), None
        if holder := next((name for name in names if str(part).startswith(f"{name}/")), None):
            part, inner = holder, str(part).removeprefix(f"{holder}/")
        members = _chosen(file, names, part)
        for name in members:
            label = f"{file}/{name}"
            may_be_prose = len(members) > 1 and name.lower().endswith(".txt")
            may_be_prose &= archive.getinfo(name).file_size < _NOTES_BYTES
            with (
                tempfile.TemporaryDirectory() as folder,
                _passing_over(may_be_prose),
                _reading(label),
            ):
                member = File(extract(archive, name, Path(folder)), label)
                tables |= _read(member, inner, is_text, in_archive=True)
    return tables


@contextmanager
def _passing_over(allowed: bool) -> Iterator[None]:
    """Notes beside the data need not be a table."""
    try:
        yield
    except BayesIssaError as error:
        if not allowed:
            raise
        warn(PART_PASSED_OVER(why=str(error)))
