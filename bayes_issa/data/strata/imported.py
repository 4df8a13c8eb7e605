"""Strata from a ready used/available table, such as amt writes."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Ints
from bayes_issa.core.dropped import join_dropped
from bayes_issa.core.errors import BayesIssaError, quoted, require_choice
from bayes_issa.data.covariates.kinds.step import STEP_TAGS
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.strata.imported_movement import (
    GivenLengths,
    GivenTurns,
    check_movement_columns,
    check_turn_unit,
    with_tentative,
)
from bayes_issa.data.strata.storage import read_saved_strata
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.tables.about import About, about
from bayes_issa.data.tables.columns import (
    as_flags,
    as_labels,
    as_numbers,
    column_key,
    column_unit,
    columns_named,
    describe_cells,
    find_column,
    warn_of_look_alikes,
)
from bayes_issa.data.tables.netcdf_record import is_netcdf4
from bayes_issa.data.tables.reader import read_table
from bayes_issa.data.tables.times.reader import read_times
from bayes_issa.data.telemetry.recognise.animals import ONLY_ANIMAL
from bayes_issa.data.telemetry.recognise.stated_zones import is_assumed, zone_of
from bayes_issa.expressions.operands import Roles
from bayes_issa.geo.durations import Duration, parse_duration
from bayes_issa.geo.projection import parse_crs
from bayes_issa.movement.durations import DURATION_COLUMNS, LOG_DURATION
from bayes_issa.movement.tentative import SHORTEST_COLUMN, TENTATIVE_COLUMNS

_ID_NAMES = (
    "id",
    "animal_id",
    "individual_local_identifier",
    "individual_id",
    "animal",
    "individual",
)
_CASE_NAMES = ("case_", "used")
_STRATUM_NAMES = ("step_id_", "stratum")
_TO_OUR_UNITS = {"km": 1000, "ft": 0.3048, "feet": 0.3048} | dict.fromkeys(
    ("deg", "degree", "degrees", "°"), np.pi / 180
)
_NUMERIC = (*STEP_TAGS, "x1_", "y1_", "x2_", "y2_", *TENTATIVE_COLUMNS, SHORTEST_COLUMN)


def read_strata(
    source: Any,
    *,
    id: str | Literal[False] | None = None,
    stratum: str | None = None,
    case: str | None = None,
    step_length: GivenLengths = None,
    turning: GivenTurns = None,
    filtered: bool | None = None,
    crs: Any = None,
    interval: Duration | None = None,
    tz: str | None = None,
    date_order: str | None = None,
    clock_change: str | None = None,
    land: Landscape | None = None,
) -> Strata:
    """Read a table with one row for each used or available step, or a file from `Strata.save`.

    Without its tentative distributions a table is fitted exactly as the formula is written,
    and gives no movement parameters and no map.

    Parameters
    ----------
    source
        A DataFrame, or the path of any file that `read_tracks` takes.
        Rows may come in any order.
    id, stratum, case
        The columns of the animal, the stratum and the used step, if they are not amt's ``id``,
        ``step_id_`` and ``case_``. Different animals may reuse a stratum's name.
        ``id=False`` takes all rows as one animal's.
    step_length, turning
        The distributions that the controls were drawn from, for all animals or by id; or
        ``"empirical"`` for each animal's used steps, and ``"uniform"`` for turns. Give both or
        neither. A table from `Strata.to_frame` carries its own.
    filtered
        True if some controls were removed or redrawn, as those in water, so that the rest need
        not look like `step_length` and `turning`.
    crs
        Of ``x1_``, ``y1_``, ``x2_`` and ``y2_``. Needed for ``night`` and a map's default bounds.
    interval
        The duration of a step, such as ``"6h"``. By default, the median of ``t2_`` - ``t1_``.
    tz, date_order, clock_change
        How to read ``t1_`` and ``t2_``, as in `read_tracks`. If they state no zone, terms of
        the sun or the hour need `tz`.
    land
        For saved strata, their layers again. Only terms and checks that read rasters need them.

    Examples
    --------
    >>> otters = example_data("otter/d_otter.csv")
    >>> strata = read_strata(otters, id="NA_ANIMAL", stratum="NA_ID", case="Loc")
    """
    if is_netcdf4(source):
        columns = {"id": id, "stratum": stratum, "case": case, "tz": tz, "date_order": date_order}
        movement = {"step_length": step_length, "turning": turning, "interval": interval}
        options = (
            columns | movement | {"crs": crs, "clock_change": clock_change, "filtered": filtered}
        )
        return Strata(read_saved_strata(source, land, **options))
    require_choice("filtered", filtered, (None, True, False))
    if land is not None:
        raise BayesIssaError("land= goes only with a file from Strata.save. Leave it out.")
    id_keys = {column_key(name) for name in ((id,) if id else _ID_NAMES)}
    table = read_table(
        source,
        text_columns=lambda name: column_key(name) in id_keys,
        wanted=lambda frame: bool(columns_named(frame, [case] if case else _CASE_NAMES)),
    )
    if table.empty:
        raise BayesIssaError("The step table has no rows.")
    case = str(find_column(table, "case", case, _CASE_NAMES))
    stratum = str(find_column(table, "stratum", stratum, _STRATUM_NAMES))
    one_animal = id is False
    id = None if id is False else find_column(table, "id", id, _ID_NAMES, required=False)
    if len({id, stratum, case}) < 3:
        raise BayesIssaError(
            f"id={id!r}, stratum={stratum!r} and case={case!r} must be three different columns."
        )
    if crs is None and about(table).points is None:
        crs = about(table).crs
    table, zones = _with_zones(table, tz)
    table = _with_usual_spelling(About().attached_to(table), roles=(id, stratum, case))
    for name in filter(None, (id, stratum, case)):
        if (missing := table[name].isna().to_numpy()).any():
            raise BayesIssaError(
                f"Every row needs a value in '{name}', but {describe_cells(table[name], missing)}. "
                "Fill it in, or remove the row."
            )
    if id is None and not one_animal:
        _refuse_unused_id(table, stratum)
    ids = as_labels(table[id]) if id else pd.Series(ONLY_ANIMAL, table.index)
    warn_of_look_alikes(ids.unique(), "animals")
    order, sizes = _arrange(ids, table[stratum], as_flags(table[case], missing=False))

    first_rows = order[np.cumsum(sizes) - sizes]
    shared = {"id": ids.array.take(first_rows), "step_id_": table[stratum].array.take(first_rows)}
    steps = {}
    for name in [name for name in table if name not in (id, stratum, case)]:
        column = table.pop(name)
        column = pd.Series(as_numbers(column)) if name in _NUMERIC else column
        # The three roles take amt's names, so another column of such a name has to give way.
        label = f"{name}_table" if name in ("id", "step_id_", "case_") else name
        if name not in STEP_TAGS and _is_shared(column, order, sizes):
            shared[label] = column.array.take(first_rows)
        else:
            steps[label] = column.array.take(order)
    starts = pd.DataFrame(shared)
    zone_assumed = "t1_" in starts and is_assumed(starts["t1_"], zones["t1_"])
    lost = np.zeros(len(starts), dtype=bool)
    for name in sorted({"t1_", "t2_"} & set(starts)):
        written, animals = starts[name], pd.factorize(starts["id"])[0]
        starts[name], unclear = read_times(
            written,
            tz=zones[name],
            date_order=date_order,
            animals=animals,
            clock_change=clock_change,
        )
        lost |= unclear
    strata = StepTable(
        starts,
        pd.DataFrame(steps, index=pd.RangeIndex(len(order)), copy=False),
        sizes,
        None,
        _interval(starts, interval),
        join_dropped(),
        Landscape({}),
        None if crs is None else parse_crs(crs),
        Roles(animal=(id or "id", "id"), stratum=(stratum, "step_id_"), case=(case, "case_")),
        zone_assumed=zone_assumed,
    )
    strata = strata.without(np.repeat(lost, sizes), "time in a clock change")
    strata = strata.without(np.repeat(strata.sizes == 1, strata.sizes), "stratum has no control")
    check_turn_unit(strata)
    strata = with_tentative(strata, step_length, turning, filtered=bool(filtered))
    check_movement_columns(strata)
    return Strata(strata)


def _with_zones(table: pd.DataFrame, tz: str | None) -> tuple[pd.DataFrame, dict[str, str | None]]:
    """Find the zone of each column of times, and take it out of a name such as ``t1_ (UTC)``."""
    zones = {}
    for usual in ("t1_", "t2_"):
        found = [name for name in table if re.fullmatch(rf"(?i){usual}( ?[(\[].*[)\]])?", name)]
        name = found[0] if len(found) == 1 else usual
        zones[usual] = zone_of(table, [name], table[name], tz) if name in table else tz
        table = table.rename(columns={name: usual})
    return table, zones


def _with_usual_spelling(table: pd.DataFrame, roles: tuple[str | None, ...]) -> pd.DataFrame:
    """Recognise amt's names as other programs leave them, such as ``SL_`` or ``sl_ (km)``."""
    for usual in (*_NUMERIC, "t1_", "t2_"):
        # A name that a formula can use as it is, such as "ta" or "sl_km", stays the user's own.
        found = [
            name
            for name in columns_named(table, [usual])
            if name not in roles and (name.lower() == usual or name.endswith((")", "]")))
        ]
        if usual in table or len(found) != 1:
            continue
        factor = _TO_OUR_UNITS.get(column_unit(found[0]) or "")
        if factor is None or usual in ("sl_", "ta_"):
            table = table.rename(columns={found[0]: usual})
            if factor is not None:
                table[usual] = as_numbers(table[usual]) * factor
    return table


def _arrange(ids: pd.Series, names: pd.Series, used: Bools) -> tuple[Ints, Ints]:
    """Order rows by animal and stratum with the used step first, and give the strata's sizes."""
    animal, stratum = (pd.factorize(column, sort=True)[0] for column in (ids, names))
    key = animal.astype(np.int64) * (stratum.max() + 1) + stratum
    order = np.argsort(2 * key + ~used, kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    counts = np.add.reduceat(used[order], starts, dtype=int)
    if len(wrong := np.flatnonzero(counts != 1)):
        row = order[starts[wrong[0]]]
        raise BayesIssaError(
            f"Stratum '{names.iloc[row]}' of animal '{ids.iloc[row]}' has {counts[wrong[0]]} used "
            f"rows, but each needs exactly 1 ({len(wrong):,} of {len(starts):,} strata do not). "
            "Check that id= and stratum= name the columns that together identify a stratum."
        )
    return order, np.diff(starts, append=len(order))


def _is_shared(column: pd.Series, order: Ints, sizes: Ints) -> bool:
    is_float = column.dtype == np.float64
    values = (column.to_numpy() if is_float else pd.factorize(column)[0])[order]
    firsts = np.repeat(values[np.cumsum(sizes) - sizes], sizes)
    return bool(((values == firsts) | (np.isnan(values) & np.isnan(firsts))).all())


def _interval(starts: pd.DataFrame, given: Duration | None) -> pd.Timedelta | None:
    if given is not None:
        return parse_duration("interval", given)
    if not {"t1_", "t2_"} <= set(starts):
        return None
    intervals = np.exp(starts[LOG_DURATION]) if set(DURATION_COLUMNS) <= set(starts) else 1
    median = ((starts["t2_"] - starts["t1_"]) / intervals).median()
    if pd.isna(median):
        return None
    return median.round("min" if median > pd.Timedelta(minutes=5) else "s")


def _refuse_unused_id(table: pd.DataFrame, stratum: str) -> None:
    like_id = re.compile(r"animal|indiv|name|collar|(?<!s)tag|(^|[\W_])id($|[\W_])", re.IGNORECASE)
    # An animal has many strata, and is the same on all rows of each.
    names = [
        name
        for name in filter(like_id.search, table)
        if 1 < table[name].nunique() <= table[stratum].nunique()
        and name != stratum
        and table.groupby([name, stratum]).size().min() > 1
    ]
    if names:
        raise BayesIssaError(
            "No id column was recognised. Are all strata one animal's? If so, give id=False. If "
            f"one of {quoted(names)} names the animals, give it as id='...'."
        )
