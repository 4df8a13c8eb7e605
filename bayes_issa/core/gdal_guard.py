"""Keep GDAL to local files of data. Some files only point elsewhere, or hold code."""

import os
import re
import zipfile
from pathlib import Path

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.limits import MOST_ARCHIVE_FILES, MOST_UNPACKED_BYTES, require_within

_VECTOR_SUFFIXES = (
    *(".gpkg", ".shp", ".geojson", ".json", ".geojsonl", ".fgb", ".gdb", ".sqlite", ".kml"),
    *(".kmz", ".gpx", ".tab", ".mif", ".dxf", ".csv", ".zip"),
)
_VECTOR_MARKS = (b"SQLi", b"\0\0\x27\x0a")  # a GeoPackage and a shapefile, by any name
_HEAD_BYTES = 2**16
# GDAL goes by what a file holds, whatever its name.
_POINTERS = re.compile(
    rb"<OGRVRTDataSource|<OGRWFSDataSource|WFS_Capabilities|DescribeFeatureType|gdal_streamed_alg"
    rb'|"crs"\s*:\s*\{[^}]*"(href|url)"',
    re.IGNORECASE,
)
_TOKEN = re.compile(
    r"""\s*('(?:[^'\\]|'')*'|"[^"\\]+"|[\w.]+|<>|[<>!=]=|[<>=(),+%]|-(?!-)|/(?!\*)|\*)"""
)
_BEFORE_BRACKETS = ("and", "or", "not", "in", "between", "like", "ilike", "lower", "upper")
_STATEMENTS = ("select", "union", "intersect", "except", "values", "with", "attach", "pragma")


def require_local(name: str | os.PathLike[str]) -> None:
    """Refuse a network address, and what GDAL would read as one or as a file's content."""
    if re.match(r"\s*([\w+.-]{2,}:[/\\]|[/\\]+vsi\w*[/\\?])|.*<", os.fspath(name), re.DOTALL):
        raise BayesIssaError(
            f"'{name}' is not the path of a local file, and nothing else is opened. Download or "
            "unpack the file, and give its path."
        )


def local_vector(name: str | os.PathLike[str]) -> Path:
    """The absolute path of a vector file that holds its own features."""
    require_local(name)
    path = Path(os.path.abspath(os.path.expanduser(name)))
    require_local(path)
    if not os.path.exists(path):
        raise BayesIssaError(f"The vector file '{name}' does not exist. Check the path.")
    try:
        plain = path.is_dir() or (_is_known(path) and _holds_data(path))
    except (OSError, zipfile.BadZipFile, RuntimeError):
        plain = False
    if not plain:
        raise BayesIssaError(
            f"'{name}' could not be read as a vector file: it is of another kind, or only points "
            "to data elsewhere. Save it as a GeoPackage, a shapefile or GeoJSON."
        )
    return path


def _is_known(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _VECTOR_SUFFIXES or file.read(4) in _VECTOR_MARKS


def _holds_data(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        # GDAL looks no further than the text that a file begins with.
        return not _POINTERS.search(head.partition(b"\0")[0])
    with zipfile.ZipFile(path) as archive:
        members, advice = archive.infolist(), "Unpack the file that you need."
        require_within(f"'{path}'", len(members), MOST_ARCHIVE_FILES, "files", advice)
        size = sum(member.file_size for member in members)
        require_within(f"'{path}'", size, MOST_UNPACKED_BYTES, "bytes when unpacked", advice)
        return not any(
            _POINTERS.search(archive.open(member).read(_HEAD_BYTES).partition(b"\0")[0])
            for member in members
        )


def require_plain_condition(where: object) -> None:
    """Refuse SQL other than comparisons of attributes, joined by AND, OR and NOT."""
    if not isinstance(where, str) or not _is_plain(where.strip()):
        raise BayesIssaError(
            f"where={where!r} is no valid condition: it may only compare attributes, with =, <>, "
            "<, >, IN, LIKE, BETWEEN, IS NULL, AND, OR and NOT. Write text in single quotes, as "
            "in \"surface = 'paved'\"."
        )


def _is_plain(where: str) -> bool:
    position, depth, before = 0, 0, "("
    while match := _TOKEN.match(where, position):
        token, position = match[1].lower(), match.end()
        depth += (token == "(") - (token == ")")
        follows_name = re.match(r"""[\w.'"]""", before) and before not in _BEFORE_BRACKETS
        is_call, reads_table = token == "(" and follows_name, before == "in" and token != "("
        if depth < 0 or is_call or reads_table or token in _STATEMENTS:
            return False
        before = token
    return position == len(where) and not depth
