"""Compressed files and zip archives, measured before they are unpacked."""

import bz2
import csv
import gzip
import io
import lzma
import re
import shutil
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Self

from bayes_issa.core import limits
from bayes_issa.core.errors import BayesIssaError

SPLIT_IT = "Check that this is the right file, and keep only the rows and columns that you need."

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CHUNK = 1 << 22
_TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".bz2", ".parquet", ".rda", ".rdata", ".rds"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gpkg", ".shp", ".zip"),
}
_SHAPEFILE_PARTS = {".shx", ".dbf", ".prj", ".cpg"}
_NOT_DATA = re.compile(r"(?i)(^|/)(\.\w|~\$|__MACOSX)|(read.?me|licen[cs]e|citation|terms)[^/]*$")


@dataclass(frozen=True)
class File:
    """A file on disk, under the name by which the user knows it."""

    path: Path
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, repr=False)
class Text:
    """What a text file holds, in UTF-8, under the name by which the user knows it."""

    content: bytes
    name: str

    @classmethod
    def of_rows(cls, rows: Iterable[Iterable[str]], name: str, separator: str = "\t") -> Self:
        """Write rows of cells, with quotes where they are needed."""
        text = io.StringIO(newline="")
        csv.writer(text, delimiter=separator).writerows(rows)
        return cls(text.getvalue().encode(), name)

    def __str__(self) -> str:
        return self.name


def open_unpacked(path: Path) -> Any:
    """Open a file for reading bytes, through its compression if it has any."""
    with path.open("rb") as stream:
        start = stream.read(6)
    return next((how for mark, how in _OPENERS.items() if start.startswith(mark)), open)(path, "rb")


def require_unpackable(file: File, size: int, most: int) -> None:
    """Refuse an unpacked size that is over `most`, or out of all proportion to the file's."""
    in_proportion = max(limits.ALWAYS_UNPACKED_BYTES, limits.MOST_RATIO * file.path.stat().st_size)
    limits.require_within(f"'{file}'", size, min(most, in_proportion), "bytes unpacked", SPLIT_IT)


def require_shape(subject: object, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table with too many rows or columns."""
    limits.require_within(f"'{subject}'", rows, limits.MOST_ROWS, "rows", SPLIT_IT)
    limits.require_within(f"'{subject}'", columns, limits.MOST_COLUMNS, "columns", SPLIT_IT)


def read_bytes(file: File, most: int, *, count_lines: bool = False) -> bytes:
    """Unpack a file, after a run through it that stops as soon as it passes a limit."""
    size = feeds = returns = 0
    with open_unpacked(file.path) as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            require_unpackable(file, size, most)
            if count_lines:
                feeds += chunk.count(b"\n")
                returns += 0 if feeds else chunk.count(b"\r")
                require_shape(file, rows=max(feeds, returns) - 1)
        stream.seek(0)
        return stream.read()


def open_archive(file: File, most: int) -> zipfile.ZipFile:
    """Open a zip file. Its stated sizes can be trusted, since zipfile reads no more than them."""
    archive = zipfile.ZipFile(file.path)
    try:
        members = archive.infolist()
        limits.require_within(
            f"'{file}'", len(members), limits.MOST_ARCHIVE_FILES, "files", "Zip only the tables."
        )
        require_unpackable(file, sum(member.file_size for member in members), most)
    except BayesIssaError:
        archive.close()
        raise
    return archive


def table_names(archive: zipfile.ZipFile) -> list[str]:
    """List the files that may be tables."""
    return sorted(
        name
        for name in archive.namelist()
        if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES and not _NOT_DATA.search(name)
    )


def extract(archive: zipfile.ZipFile, name: str, folder: Path) -> Path:
    """Unpack one table under a name of our own, so that it cannot land outside `folder`."""
    wanted = PurePosixPath(name)
    for other in map(PurePosixPath, archive.namelist()):
        beside = other.parent == wanted.parent and other.stem == wanted.stem
        if other == wanted or (beside and other.suffix.lower() in _SHAPEFILE_PARTS):
            member = name if other == wanted else str(other)
            target = folder / f"table{other.suffix.lower()}"
            with archive.open(member) as packed, target.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
    return folder / f"table{wanted.suffix.lower()}"
