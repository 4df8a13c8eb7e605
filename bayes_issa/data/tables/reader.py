"""One entry to every kind of table."""

import os
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.about import about
from bayes_issa.data.tables.archives import require_shape
from bayes_issa.data.tables.columns import as_labels, column_key
from bayes_issa.data.tables.files import IsText, Tables, read_file
from bayes_issa.data.tables.unknown_zone import without_zone_note

type TableSource = str | os.PathLike[str] | pd.DataFrame
type Wanted = Callable[[pd.DataFrame], bool]

TABLE_PASSED_OVER = FindingKind(
    "table-passed-over",
    "caution",
    "data",
    "Passed over '{table}', which is like {other} but lacks a column that is needed.",
    "If it holds data, give its columns the same names.",
)


def read_table(
    source: TableSource, *, text_columns: IsText | None = None, wanted: Wanted | None = None
) -> pd.DataFrame:
    """Read one table from a file of any usual kind, or from a DataFrame.

    Parameters
    ----------
    source : path or pandas.DataFrame
        A path may go on into a file, as in ``study.zip/gps.csv`` or ``book.xlsx/Sheet2``.
        A DataFrame is not changed, and the named levels of its index become columns.
    text_columns : callable, optional
        Given a column's name, says whether it stays text, as ids like ``007`` must.
    wanted : callable, optional
        Given each table of a file that holds several, says whether it is of the kind sought.

    Returns
    -------
    pandas.DataFrame
        With distinct text names and a fresh index. Text has dtype ``str``, whole numbers with
        gaps are floats, and R's factors are categorical. Times in a CSV file stay text.
    """
    tables = read_tables(source, text_columns=text_columns, wanted=wanted)
    if len(tables) > 1:
        raise several_tables(source, tables)
    return next(iter(tables.values()))


def read_tables(
    source: TableSource, *, text_columns: IsText | None = None, wanted: Wanted | None = None
) -> Tables:
    """As `read_table`, but give every wanted table, by its path."""
    is_text = text_columns or (lambda name: False)
    if isinstance(source, pd.DataFrame):
        return {"table": _plain("table", source, is_text)}
    if not isinstance(source, str | os.PathLike):
        raise BayesIssaError(
            f"A table cannot be read from a {type(source).__name__}. "
            "Give the path of a file, or a pandas DataFrame."
        )
    found = read_file(Path(source).expanduser(), is_text)
    tables = {
        name: about(frame).attached_to(_plain(name, frame, is_text))
        for name, frame in found.items()
    }
    if not tables:
        raise BayesIssaError(f"'{source}' holds no table. Export it again, with its rows.")
    filled = {name: frame for name, frame in tables.items() if len(frame)} or tables
    if len(filled) == 1 or wanted is None:
        return filled
    chosen = {name: frame for name, frame in filled.items() if wanted(frame)}
    if not chosen:
        raise several_tables(source, filled)
    keys = {column_key(column) for frame in chosen.values() for column in frame}
    for name, frame in filled.items():
        if name not in chosen and 2 * len(keys & {*map(column_key, frame)}) >= max(len(keys), 4):
            warn(TABLE_PASSED_OVER(table=name, other=quoted(chosen, most=1)))
    return chosen


def several_tables(source: object, names: Collection[str]) -> BayesIssaError:
    """The error that asks for one table of a file."""
    return BayesIssaError(
        f"'{source}' holds {len(names)} tables. Give the path of the one to read: {quoted(names)}."
    )


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _plain(label: str, frame: pd.DataFrame, is_text: IsText) -> pd.DataFrame:
    """Give a table in memory the names and types that it would have in a file."""
    require_shape(label, *frame.shape)
    frame = _index_as_columns(pd.DataFrame(frame))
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
    return without_zone_note(pd.DataFrame(columns, copy=False))


def _plain_column(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
        return column.map(str, na_action="ignore").astype("str")
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype("str")
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        if column.dtype.kind in "iuf":
            whole = column.dtype.kind != "f" and not column.hasnans
            return column.astype("int64" if whole else "float64")
        if column.dtype.kind == "b":
            return column.astype("boolean" if column.hasnans else "bool")
    return column
