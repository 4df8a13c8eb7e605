"""From one table, whatever its column names, to animals, times and positions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd
import pyproj

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.tables.about import About
from bayes_issa.tables.columns import as_labels, column_key, find_column
from bayes_issa.tables.files import Tables
from bayes_issa.tables.reader import TableSource, read_tables
from bayes_issa.telemetry.animals import check_one_animal, could_be_id, find_id_column
from bayes_issa.telemetry.coordinates import has_positions, read_positions
from bayes_issa.telemetry.fix_times import read_fix_times
from bayes_issa.telemetry.time_columns import find_time

_MOVEBANK = ["timestamp", "locationlong"]


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said about the tables; see `read_tracks`."""

    id: str | Literal[False] | None
    time: str | Sequence[str] | None
    x: str | None
    y: str | None
    crs: pyproj.CRS | None
    tz: str | None
    date_order: str | None
    clock_change: str | None


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of a table, gaps included.

    `fixes` has ``id t_ x_ y_``, and ``unclear`` for a time lost to a clock change.
    """

    fixes: pd.DataFrame
    others: pd.DataFrame
    crs: pyproj.CRS
    zone_assumed: bool


def tables_of_fixes(source: TableSource, hints: Hints) -> Tables:
    """Read a source, passing over any notes and reference tables in it."""

    def is_id(name: str) -> bool:
        return column_key(name) == column_key(hints.id) if hints.id else could_be_id(name)

    def has_fixes(frame: pd.DataFrame) -> bool:
        return has_positions(frame, hints.x, hints.y)

    return read_tables(source, text_columns=is_id, wanted=has_fixes)


def recognise(frame: pd.DataFrame, source: object, hints: Hints, default_id: str) -> Rows:
    """Find a table's fixes. Without an id column, the animal is `default_id`."""
    if frame.empty:
        raise BayesIssaError("The table has no rows. Export it again, with its fixes.")
    places = read_positions(frame, source, hints.x, hints.y, hints.crs)
    time_columns = find_time(frame, hints.time)
    id_column = None
    if hints.id is None:
        id_column = find_id_column(frame)
    elif hints.id is not False:
        id_column = find_column(frame, "id", hints.id, [])
    ids = as_labels(frame[id_column]) if id_column else pd.Series(default_id, frame.index)

    read = read_fix_times(
        frame,
        time_columns,
        animals=pd.factorize(ids)[0],
        is_movebank=[*map(column_key, time_columns + places.columns[:1])] == _MOVEBANK,
        tz=hints.tz,
        date_order=hints.date_order,
        clock_change=hints.clock_change,
    )

    columns = {"id": ids, "t_": read.times, "x_": places.x, "y_": places.y, "unclear": read.unclear}
    fixes = pd.DataFrame(columns, copy=False)
    others = frame.drop(columns=[*places.columns, *time_columns, *filter(None, [id_column])])
    if hints.id is None and id_column is None:
        check_one_animal(fixes, others)
    return Rows(
        About().attached_to(fixes), About().attached_to(others), places.crs, read.zone_assumed
    )
