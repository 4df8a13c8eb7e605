"""The times of a table's fixes, in UTC."""

from dataclasses import dataclass

import pandas as pd

from bayes_issa.core.arrays import Bools, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.columns import column_key, columns_named
from bayes_issa.data.tables.times.reader import read_times, states_offset
from bayes_issa.data.tables.times.zones import offset_seconds
from bayes_issa.data.telemetry.recognise.possible_dates import with_possible_dates
from bayes_issa.data.telemetry.recognise.stated_zones import is_assumed, zone_of
from bayes_issa.data.telemetry.recognise.time_parts import (
    joined_times,
    stray_clocks,
    with_half_of_day,
)

# Any one of these, beside a column `timestamp`, marks an export that may have lost other columns.
_MOVEBANK_NAMES = (
    *("location-long", "individual-local-identifier", "tag-local-identifier"),
    *("individual-taxon-canonical-name", "location_l", "ind_ident"),
)


@dataclass(frozen=True, eq=False)
class FixTimes:
    """Each row's time, the rows lost to a clock change, and whether UTC was only assumed."""

    times: pd.Series
    unclear: Bools
    zone_assumed: bool


def read_fix_times(
    frame: pd.DataFrame,
    columns: list[str],
    *,
    animals: Ints,
    tz: str | None,
    date_order: str | None,
    clock_change: str | None,
    as_written: bool = False,
) -> FixTimes:
    """Read the times in `columns`. `animals` numbers each row's animal.

    `as_written` lets dates pass on which no animal can have been tracked.
    """
    if len(columns) > 1 and (stray := stray_clocks(frame[columns[-1]])).any():
        frame = frame.assign(**{columns[-1]: frame[columns[-1]].mask(stray)})
    written = with_half_of_day(frame, joined_times(frame, columns, tz, date_order))
    tz = zone_of(frame, columns, written, tz)
    if [*map(column_key, columns)] == ["timestamp"] and columns_named(frame, _MOVEBANK_NAMES):
        tz = _movebank_zone(written, tz)
    times, unclear = read_times(
        written, tz=tz, date_order=date_order, animals=animals, clock_change=clock_change
    )
    times = with_possible_dates(times, written, animals, as_written=as_written)
    return FixTimes(times, unclear, is_assumed(written, tz))


def _movebank_zone(written: pd.Series, tz: str | None) -> str:
    if tz is None or states_offset(written) or offset_seconds(str(tz)) == 0:
        return tz or "UTC"
    raise BayesIssaError(
        f"Movebank writes its timestamps in UTC, but tz={tz!r} says that they are not. Give "
        f"tz='UTC'. If they have been converted, rename '{written.name}' to 'timestamp_local'; if "
        "tz is meant for other files, to 'timestamp_utc'."
    )
