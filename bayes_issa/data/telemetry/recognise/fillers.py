"""Programs with one type for all times give a clock a filler date, and a date a filler clock."""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.times.dates import DATE_ORDERS, read_date
from bayes_issa.data.tables.times.reader import parse_times, sampled_parts, states_offset
from bayes_issa.data.tables.times.zones import parse_zone

_CLOCK_IN_STAMP = r"(?i)(?:^|[T ])(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)"


def days_if_at_odds(dates: pd.Series, stamps: pd.Series) -> tuple[int, int] | None:
    """Count the days in each column, if those of `stamps` are not those of `dates` in any zone."""
    if stamps.dtype.kind == "m" or (stamps.dtype.kind in "iuf" and not (stamps % 1).any()):
        return None
    both = dates.notna() & stamps.notna()
    parts = _parts(stamps[both])
    # A clock such as 10.11.12 looks like a date, and one such as 10:11:12 like a date and a time.
    parts = parts[(parts["hour"] != "") & (parts["date"].str.len() > 2)]
    if parts.empty:
        return None
    pairs = parts[["date"]].assign(own=_parts(dates[both])["date"]).dropna().drop_duplicates()

    def days(text: str) -> list[int]:
        return [day.toordinal() for order in DATE_ORDERS if (day := read_date(text, order))]

    gaps = [[abs(a - b) for a in days(one) for b in days(other)] for one, other in pairs.to_numpy()]
    far = sum(min(gap) > 1 for gap in gaps if gap)
    counts = pairs["own"].nunique(), pairs["date"].nunique()
    return counts if 2 * far > len(gaps) or (far and counts[1] == 1) else None


def without_date(stamps: pd.Series) -> pd.Series:
    """The times of day of a column whose dates are fillers."""
    if stamps.dtype.kind in "iuf":
        return stamps % 1.0
    if states_offset(stamps) and _parts(stamps)["date"].nunique() > 1:
        raise BayesIssaError(
            f"Column '{stamps.name}' has times such as '{stamps.dropna().iloc[0]}' on several days "
            "that are not those of the fixes, so a change of zone may have moved them. Write the "
            "times of day alone, like 13:30."
        )
    text = stamps.astype("str")
    # Access leaves out a time of midnight.
    bare = text.mask(text.str.fullmatch(r"\d+[-/.]\w+[-/.]\d+"), "00:00")
    return text.str.extract(_CLOCK_IN_STAMP)[0].fillna(bare)


def has_filler_clock(dates: pd.Series, clock: pd.Series) -> bool:
    """Say whether dates keep to one hour that is not midnight, or two, while a clock moves on."""
    if dates.dtype.kind in "iuf":
        return False
    own = _hours(dates).unique()
    if not own.any() or len(own) > 2 or _spread(own) > 1:
        return False
    return _spread(_hours("2000-01-01 " + clock.astype("str")).unique()) > 2


def without_clock(
    dates: pd.Series, clock: pd.Series, tz: str | None, date_order: str | None
) -> pd.Series:
    """The days of dates that are held as the instants of local midnight."""
    advice = "If they are local midnights written in UTC, give the zone, like tz='Europe/Berlin'."
    if tz is not None:
        local = parse_times(dates, date_order=date_order).dt.tz_convert(parse_zone(tz))
        if ((local := local.dt.tz_localize(None)) == local.dt.normalize())[local.notna()].all():
            return local
        advice = f"Nor are they the midnights of tz={tz!r} written in UTC."
    raise BayesIssaError(
        f"The dates in column '{dates.name}', such as '{dates.dropna().iloc[0]}', do not have the "
        f"times of day in '{clock.name}'. {advice} Otherwise write them with no time of day."
    )


def _hours(stamps: pd.Series) -> pd.Series:
    parts = sampled_parts(stamps.dropna()).replace("", np.nan).dropna(subset="hour")
    hours, is_late = parts["hour"].astype(float), parts["half"].str.contains("[pP]")
    hours = hours.where(parts["half"].isna(), hours % 12 + 12 * is_late)
    return hours + parts["minute"].astype(float) / 60


def _spread(hours: Floats) -> float:
    """The hours between the first and the last, also across midnight."""
    return float(np.ptp((hours - hours[0] + 12) % 24)) if len(hours) else 0


def _parts(column: pd.Series) -> pd.DataFrame:
    if column.dtype.kind in "iuf":
        with suppress(BayesIssaError):
            column = parse_times(column)
    return sampled_parts(column)
