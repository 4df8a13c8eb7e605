"""From one table, whatever its column names, to animals, times and positions."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyproj

from bayes_issa.core.errors import BayesIssaError, BayesIssaWarning
from bayes_issa.data.tables.about import About, about
from bayes_issa.data.tables.columns import (
    DBASE_TYPE,
    as_labels,
    column_key,
    columns_named,
    find_column,
)
from bayes_issa.data.tables.files import Tables
from bayes_issa.data.tables.reader import TableSource, read_tables
from bayes_issa.data.telemetry.recognise import animals
from bayes_issa.data.telemetry.recognise.coordinates import has_positions, read_positions
from bayes_issa.data.telemetry.recognise.fix_times import FixTimes, read_fix_times
from bayes_issa.data.telemetry.recognise.hidden_ids import check_collars, refuse_hidden_ids
from bayes_issa.data.telemetry.recognise.questions import Questions
from bayes_issa.data.telemetry.recognise.time_columns import find_time
from bayes_issa.data.telemetry.recognise.unusable import (
    first_reasons,
    flagged_rows,
    other_sensors,
    unlocated_rows,
)

_ADVISED = re.compile(r"\b(tz|date_order)='([^']+)'")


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

    `fixes` has ``id t_ x_ y_``, the ``reason`` to leave a row out, and maybe Movebank's ``study``.
    """

    fixes: pd.DataFrame
    others: pd.DataFrame
    crs: pyproj.CRS
    zone_assumed: bool
    id_column: str | None
    time_columns: list[str]


def tables_of_fixes(source: TableSource, hints: Hints) -> Tables:
    """Read a source, passing over any notes and reference tables in it."""

    def is_id(name: str) -> bool:
        return column_key(name) == column_key(hints.id) if hints.id else animals.could_be_id(name)

    def has_fixes(frame: pd.DataFrame) -> bool:
        return has_positions(frame, hints.x, hints.y)

    return read_tables(source, text_columns=is_id, wanted=has_fixes)


def recognise(frame: pd.DataFrame, source: object, hints: Hints, default_id: str) -> Rows:
    """Find a table's fixes. Without an id column, the animal is `default_id`."""
    if frame.empty:
        raise BayesIssaError("The table has no rows. Export it again, with its fixes.")
    if (names := frame.columns.str.replace(DBASE_TYPE, "", regex=True)).is_unique:
        frame = frame.set_axis(names, axis="columns")
    questions, flagged = Questions(), flagged_rows(frame)
    usable = ~np.any([*flagged.values()], axis=0)
    places = questions.attempt(read_positions, frame, source, hints.x, hints.y, hints.crs, ~usable)
    unusable = flagged | (unlocated_rows(places.x, places.y, places.crs) if places else {})
    if places:
        unusable["no position"] &= ~places.set_aside

    # A failed fix may hold anything, so it has no say in what the columns are.
    usable = ~np.any([*unusable.values()], axis=0)
    judged = frame[usable] if usable.any() and not usable.all() else frame
    of_times = questions if usable.any() else Questions()  # With no fix, no time matters.
    time_columns = of_times.attempt(find_time, judged, hints.time) or []
    earlier = len(questions.asked)
    id_column = questions.attempt(_id_column, judged, hints.id)
    is_guessed = hints.id is None and not about(frame).id_column and len(questions.asked) == earlier
    ids = as_labels(frame[id_column]) if id_column else pd.Series(default_id, frame.index)
    read = _times(judged, frame, time_columns, ids, hints, of_times) if time_columns else None
    del judged
    pa.default_memory_pool().release_unused()  # Arrow would keep the memory of that copy.

    if not places:  # Until failed fixes are known, a bad cell may be one of theirs.
        questions.asked[1:] = [error for error in questions.asked[1:] if "=" in str(error)]

    # Where times or places are still open, the order of rows is enough for most questions of ids.
    times = read.times.reindex(frame.index) if read else _ordinal_times(frame)
    east, north = (places.x, places.y) if places else (0.0, 0.0)
    fixes = pd.DataFrame({"id": ids, "t_": times, "x_": east, "y_": north}, copy=False)
    used = [*(places.columns if places else []), *time_columns, *filter(None, [id_column])]
    others = About().attached_to(frame.drop(columns=used))
    unusable |= {"not a GPS fix": other_sensors(frame, ids, usable), "no time": pd.isna(times)}
    usable = ~np.any([*unusable.values()], axis=0)
    earlier = len(questions.asked)
    if id_column in about(frame).says_na:
        questions.attempt(animals.refuse_name_na, fixes[usable], others[usable], id_column)
    if is_guessed and len(questions.asked) == earlier and usable.any() and (read or not id_column):
        questions.attempt(_check_ids, fixes, others, usable, id_column, default_id)
    questions.ask()
    assert places is not None

    unclear = frame.index.isin(read.times.index[read.unclear] if read else [])
    unusable |= {"time in a clock change": unclear, "no animal id": ids.isna().to_numpy()}
    fixes["reason"] = first_reasons(unusable)
    if is_guessed and (studies := animals.studies_of(frame, id_column)) is not None:
        fixes["study"] = studies
    assumed = bool(read and usable.any() and read.zone_assumed)
    return Rows(About().attached_to(fixes), others, places.crs, assumed, id_column, time_columns)


def _ordinal_times(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(pd.to_datetime(frame.index, unit="us", utc=True).as_unit("us"))


def _id_column(frame: pd.DataFrame, given: str | Literal[False] | None) -> str | None:
    if given is False or (given == animals.BY_FILE and not columns_named(frame, [given])):
        return None
    given = about(frame).id_column if given is None else given
    name = animals.find_id_column(frame) if given is None else find_column(frame, "id", given, [])
    if name:
        animals.refuse_rounded_ids(as_labels(frame[name].drop_duplicates()))
    return name


def _check_ids(
    fixes: pd.DataFrame, others: pd.DataFrame, usable: np.ndarray, column: str | None, default: str
) -> None:
    """Test the ids that were recognised, or their absence, against the tracks."""
    if column and not animals.names_collars(column) and not fixes["id"].hasnans:
        return
    if not usable.all():
        fixes, others = fixes[usable], others[usable]
    if column is None:
        is_alone = default == animals.ONLY_ANIMAL
        by_file = f"id='{animals.BY_FILE}' if each file is one animal"
        for_one = "id=False if all rows are of one animal" if is_alone else by_file
        refuse_hidden_ids(fixes, others, for_one)
        return
    animals.refuse_nameless_track(fixes, others, column)
    if animals.names_collars(column):
        check_collars(fixes, others, column)


def _times(
    judged: pd.DataFrame,
    frame: pd.DataFrame,
    columns: list[str],
    ids: pd.Series,
    hints: Hints,
    questions: Questions,
) -> FixTimes | None:
    """Read the times of the usable rows. If that raises a question, look for the next one too."""

    def read(rows: pd.DataFrame, hints: Hints) -> FixTimes:
        return read_fix_times(
            rows,
            columns,
            animals=pd.factorize(ids if rows is frame else ids[rows.index])[0],
            tz=hints.tz,
            date_order=hints.date_order,
            clock_change=hints.clock_change,
            as_written=isinstance(hints.time, list | tuple) or columns == ["t_"],
        )

    if found := questions.attempt(read, judged, hints):
        return found
    # Failed fixes may settle the order of dates, or a repeated hour.
    if judged is not frame and re.search("date_order=|clock_change=", str(questions.asked[-1])):
        with suppress(BayesIssaError):
            found = read(frame, hints)
            questions.asked.pop()
            return found
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesIssaWarning)
        while not found and (answer := _first_answer(questions.asked[-1], hints)):
            hints = replace(hints, clock_change="drop", **answer)
            found = questions.attempt(read, judged, hints)
            # Any other error could come of the answer that was tried.
            if not found and not _first_answer(questions.asked[-1], hints):
                questions.asked.pop()
                break
    return found


def _first_answer(error: BayesIssaError, hints: Hints) -> dict[str, Any]:
    """The zone or order of dates that an error offers first, unless that option is given."""
    advised = _ADVISED.search(str(error))
    return {advised[1]: advised[2]} if advised and getattr(hints, advised[1]) is None else {}
