"""The times of a table's fixes, in UTC."""

from dataclasses import dataclass

import pandas as pd

from bayes_issa.core.arrays import Bools, Ints
from bayes_issa.core.errors import warn
from bayes_issa.tables.columns import column_key, columns_named
from bayes_issa.tables.times import read_times, require_clear
from bayes_issa.tables.zones import offset_seconds
from bayes_issa.telemetry.stated_zones import is_assumed, zone_of
from bayes_issa.telemetry.time_parts import joined_times, with_half_of_day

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
    is_movebank: bool,
    tz: str | None,
    date_order: str | None,
    clock_change: str | None,
) -> FixTimes:
    """Read the times in `columns`. `animals` numbers each row's animal."""
    written = with_half_of_day(frame, joined_times(frame, columns))
    is_movebank = is_movebank or (
        [*map(column_key, columns)] == ["timestamp"] and bool(columns_named(frame, _MOVEBANK_NAMES))
    )
    tz = zone_of(frame, columns, written, tz)
    times, unclear = read_times(
        written, tz=tz, date_order=date_order, animals=animals, clock_change=clock_change
    )
    if clock_change is None:
        require_clear(written, unclear, tz)
    if is_movebank and tz is not None and offset_seconds(str(tz)) != 0:
        warn(
            f"Movebank writes its timestamps in UTC, but these were read in tz={tz!r}. "
            "Leave tz= out, unless they have been converted."
        )
    return FixTimes(times, unclear, is_assumed(written, tz) and not is_movebank)
