"""One entry to every kind of table."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.tables.columns import as_labels
from bayes_issa.tables.delimited import read_delimited

type TableSource = str | os.PathLike[str] | pd.DataFrame

_R_SUFFIXES = {".rda", ".rdata", ".rds"}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"SQLite format": "a GeoPackage or SQLite database",
    b"\x00\x00\x27\x0a": "a shapefile",
    b"II*\x00": "a TIFF image",
    b"MM\x00*": "a TIFF image",
}


def read_table(
    source: TableSource, *, text_columns: Callable[[str], bool] | None = None
) -> pd.DataFrame:
    """Read a table from a CSV file, a gzipped one, an R data file or a DataFrame.

    Parameters
    ----------
    source : path or pandas.DataFrame
        An R file ends in ``.rda``, ``.RData`` or ``.rds`` and holds one data frame.
        A DataFrame is not changed, and the named levels of its index become columns.
    text_columns : callable, optional
        Given a column's name, says whether it stays text, as ids like ``007`` must.

    Returns
    -------
    pandas.DataFrame
        With distinct text names and a fresh index. Text has dtype ``str``, whole numbers with
        gaps are floats, and R's factors are categorical. Times in a CSV file stay text.
    """
    is_text = text_columns or (lambda name: False)
    if isinstance(source, pd.DataFrame):
        return _plain(_index_as_columns(pd.DataFrame(source)), is_text)
    if not isinstance(source, str | os.PathLike):
        raise BayesIssaError(
            f"A table cannot be read from a {type(source).__name__}. "
            "Give the path of a file, or a pandas DataFrame."
        )
    path = Path(source).expanduser()
    _require_known_format(path)
    if path.suffix.lower() in _R_SUFFIXES:
        # rdata imports xarray, which a CSV file need not wait for.
        from bayes_issa.tables.r_data import read_r_data

        return _plain(read_r_data(path), is_text)
    return read_delimited(path, is_text)


def _require_known_format(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise BayesIssaError(
            f"Could not read '{path}': {error.strerror or error}. "
            "Check that this is the path of a file."
        ) from error
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise BayesIssaError(
                f"'{path}' is {kind}. Give the table as a CSV file, a gzipped one, "
                "an R data file or a DataFrame."
            )


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _plain(frame: pd.DataFrame, is_text: Callable[[str], bool]) -> pd.DataFrame:
    """Give a table in memory the names and types that it would have in a file."""
    names = [str(name).strip() for name in frame.columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BayesIssaError(
            f"The table has more than one column named {quoted(repeated)}. Rename or remove one."
        )
    frame = frame.set_axis(names, axis="columns").reset_index(drop=True)
    columns = {
        name: as_labels(column) if is_text(name) else _plain_column(column)
        for name, column in frame.items()
    }
    return pd.DataFrame(columns, copy=False)


def _plain_column(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype("str")
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        if column.dtype.kind in "iuf":
            whole = column.dtype.kind != "f" and not column.hasnans
            return column.astype("int64" if whole else "float64")
        if column.dtype.kind == "b":
            return column.astype("boolean" if column.hasnans else "bool")
    return column
