"""Match steps with the rows of a table of animals, of times, or of both."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, quoted, require_choice
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.about import About
from bayes_issa.data.tables.columns import column_key, describe_cells, find_column
from bayes_issa.data.tables.reader import TableSource, read_table
from bayes_issa.data.tables.times.reader import read_times
from bayes_issa.data.telemetry.recognise.stated_zones import is_assumed, zone_of
from bayes_issa.geo.clock import require_zone
from bayes_issa.geo.durations import Duration, format_duration, parse_duration

_DIRECTIONS = {"before": "backward", "after": "forward", "nearest": "nearest"}

JOIN_IN_CLOCK_CHANGE = FindingKind(
    "join-in-clock-change",
    "caution",
    "data",
    "Left out {count:,} row(s) of the table to join, for a time in a clock change.",
    "To keep them, write the times with their offsets.",
)
UNMATCHED_STEPS = FindingKind(
    "join-unmatched",
    "caution",
    "data",
    "{count:,} of {total:,} steps, of {animals}, have no row {wanted} in the joined table. Their "
    "new columns are empty, and a model that uses one leaves them out.",
    "Check the table's ids, and the join's tz and max_gap.",
)
JOINED_NAMES_TAKEN = FindingKind(
    "join-names-taken",
    "note",
    "data",
    "The joined table has columns {columns}, whose names are taken. They are now {names}.",
    "Use those names, or rename the columns.",
)


def joined_columns(
    steps: pd.DataFrame,
    zone_assumed: bool,
    taken: Collection[str],
    source: TableSource,
    id: str | None,
    time: str | None,
    match: str | None,
    max_gap: Duration | None,
    tz: str | None,
    date_order: str | None,
    clock_change: str | None,
) -> pd.DataFrame:
    """The table's other columns, with a row for each step, which is empty if nothing matches."""
    if id is None and time is None:
        raise BayesIssaError(
            "join needs to know what to match. Name the table's column of animals with id='...', "
            "its column of times with time='...', or both."
        )
    options = {"match": match, "max_gap": max_gap, "tz": tz, "date_order": date_order}
    options["clock_change"] = clock_change
    if time is None and (idle := [name for name, value in options.items() if value is not None]):
        raise BayesIssaError(
            f"{quoted(idle)} can only be used in a join by time. Name the column with time='...'."
        )
    if time is not None and "t1_" not in steps:
        raise BayesIssaError("A join by time needs each step's start. Give the strata a t1_.")
    match = "nearest" if match is None else match
    require_choice("match", match, _DIRECTIONS)
    table = read_table(source, text_columns=lambda n: bool(id) and column_key(n) == column_key(id))
    keys, table_assumed = _take_keys(table, id, time, tz, date_order, clock_change)
    About().attached_to(table)
    if table.empty:
        raise BayesIssaError("The table to join has no rows, or no column to add. Check the file.")
    keys = _distinct(keys, table.loc[keys.index])

    if time is None:
        rows, wanted = keys.index.to_numpy(), "for their animal"
        rows = np.append(rows, -1)[pd.Index(keys["id"]).get_indexer(pd.Index(steps["id"]))]
    else:
        _require_one_clock(keys, time, zone_assumed, table_assumed)
        gap = _usual_gap(keys) if max_gap is None else parse_duration("max_gap", max_gap)
        rows = _rows_in_time(steps, keys, match, gap)
        wanted = f"within {format_duration(gap)} {'of' if match == 'nearest' else match} the start"
    _report_unmatched(steps, keys, rows, wanted)
    return _renamed(table, taken).reindex(rows).set_axis(steps.index)


def _take_keys(
    table: pd.DataFrame,
    id: str | None,
    time: str | None,
    tz: str | None,
    date_order: str | None,
    clock_change: str | None,
) -> tuple[pd.DataFrame, bool]:
    """Move the columns to match on out of the table, and say if its zone had to be assumed."""
    keys, unclear, assumed = {}, np.zeros(len(table), dtype=bool), False
    for key, role, given in (("id", "id", id), ("t1_", "time", time)):
        if given is None:
            continue
        keys[key] = column = table.pop(name := str(find_column(table, role, given, ())))
        if key == "t1_":
            tz = zone_of(table, [name], column, tz)
            assumed = is_assumed(column, tz)
            animals = pd.factorize(keys["id"])[0] if "id" in keys else None
            keys[key], unclear = read_times(
                column, tz=tz, date_order=date_order, animals=animals, clock_change=clock_change
            )
        if (missing := keys[key].isna().to_numpy() & ~unclear).any():
            raise BayesIssaError(
                f"Every row of the table to join needs a value in '{given}', but "
                f"{describe_cells(column, missing)}. Fill it in, or remove the row."
            )
    if unclear.any():
        warn(JOIN_IN_CLOCK_CHANGE(count=int(unclear.sum())))
    return pd.DataFrame(keys)[~unclear], assumed


def _require_one_clock(keys: pd.DataFrame, time: str, steps_assumed: bool, assumed: bool) -> None:
    """Rows that are hours apart need both zones. With neither, the times match as written."""
    if steps_assumed != assumed and _gaps(keys).median() < pd.Timedelta(hours=23):
        require_zone(steps_assumed, f"The join on '{time}'")
        raise BayesIssaError(
            f"The rows of the table to join are under a day apart, but its times in '{time}' "
            "state no zone. Which zone are they in? Give the join tz='America/Edmonton', "
            "tz='-07:00' for a clock that ignored summer time, or tz='UTC'."
        )


def _distinct(keys: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    keys = keys[~pd.concat([keys, table], axis=1, ignore_index=True).duplicated()]
    if len(repeats := keys[keys.duplicated()]):
        raise BayesIssaError(
            f"The table to join has rows that differ for {quoted(repeats.iloc[0])} (data row "
            f"{repeats.index[0] + 1}; {len(repeats):,} such in all). Keep one row for each, or "
            "match on both id= and time=."
        )
    return keys


def _gaps(keys: pd.DataFrame) -> pd.Series:
    ordered = keys.sort_values("t1_")
    return (ordered.groupby("id")["t1_"] if "id" in keys else ordered["t1_"]).diff().dropna()


def _usual_gap(keys: pd.DataFrame) -> pd.Timedelta:
    gaps = _gaps(keys)
    if gaps.empty:
        raise BayesIssaError(
            "The table to join has only one time, or one for each animal, so it does not show how "
            "long a row holds. Give that, as in max_gap='30 days'."
        )
    return pd.Timedelta(gaps.quantile(0.5, interpolation="lower"))


def _rows_in_time(steps: pd.DataFrame, keys: pd.DataFrame, match: str, gap: pd.Timedelta) -> Ints:
    starts = steps[list(keys)].reset_index(drop=True).dropna()
    starts = starts.astype(keys.dtypes.to_dict()).sort_values("t1_")
    found = pd.merge_asof(
        starts,
        keys.assign(row=keys.index).sort_values("t1_"),
        on="t1_",
        by="id" if "id" in keys else None,
        direction=_DIRECTIONS[match],
        tolerance=gap.as_unit("us"),
    )
    rows = np.full(len(steps), -1)
    rows[starts.index] = found["row"].fillna(-1)
    return rows


def _report_unmatched(steps: pd.DataFrame, keys: pd.DataFrame, rows: Ints, wanted: str) -> None:
    def extent(frame: pd.DataFrame) -> str:
        parts = [f"the ids {quoted(frame['id'].unique(), most=4)}"] if "id" in keys else []
        if "t1_" in keys:
            parts.append(f"times from {frame['t1_'].min()} to {frame['t1_'].max()}")
        return " and ".join(parts)

    unmatched = rows < 0
    if unmatched.all():
        raise BayesIssaError(
            f"No step has a row {wanted} in the table to join. The table has {extent(keys)}; the "
            f"steps have {extent(steps)}. Check id=, or tz=, date_order= and max_gap=."
        )
    if unmatched.any():
        count, animals = int(unmatched.sum()), quoted(steps["id"][unmatched].unique())
        warn(UNMATCHED_STEPS(count=count, total=len(rows), animals=animals, wanted=wanted))


def _renamed(table: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    names = {name: f"{name}_table" for name in table if name in taken}
    if doubled := [name for name, new in names.items() if new in taken or new in table]:
        raise BayesIssaError(
            f"The table to join has the columns {quoted(doubled)}, whose names are taken, with "
            "the suffix _table too. Rename them."
        )
    if names:
        warn(JOINED_NAMES_TAKEN(columns=quoted(names), names=quoted(names.values())))
    return table.rename(columns=names)
