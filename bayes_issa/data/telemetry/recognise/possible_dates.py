"""Dates that a GPS cannot have recorded: fillers, rolled-over weeks, and the future."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.columns import describe_cells

# Where Excel, Access, Unix and GPS count from, which is the date that they write for none.
_DAYS_ZERO = pd.to_datetime(["1899-12-31", "1904-01-01", "1970-01-01", "1980-01-06"], utc=True)
_FIRST_TRACKING = pd.Timestamp("1950", tz="UTC")
_ROLLOVER = pd.Timedelta(weeks=1024)
_DAY, _MONTH, _YEAR = (pd.Timedelta(days=days) for days in (1, 31, 366))

WEEK_ROLLOVER = FindingKind(
    "week-rollover",
    "caution",
    "data",
    "In column '{column}', {cells}, which was moved by 1,024 weeks to join the animal's other "
    "fixes, since the GPS's count of weeks had rolled over.",
    "If the collar was not out at the dates that result, mend those rows.",
)


def with_possible_dates(
    times: pd.Series, written: pd.Series, animals: Ints, *, as_written: bool
) -> pd.Series:
    """Empty stray fillers, undo a rollover and, unless `as_written`, refuse what is still wrong."""
    future = pd.Timestamp.now("UTC") + _YEAR
    if times.min() < _DAYS_ZERO[-1] + _MONTH:
        times = _without_fillers(times)
    if times.max() - times.min() > _ROLLOVER / 2:
        times = _unrolled(times, written, animals, future)
    wrong = (times < _FIRST_TRACKING) | (times > future)
    # Clocks with a filler date, or seconds read as a smaller unit. A simulation mostly runs longer.
    if times.max() - times.min() < _DAY and (abs(_DAYS_ZERO - times.min()) < _MONTH).any():
        wrong = times.notna()
    if wrong.any() and not as_written:
        raise BayesIssaError(
            f"In column '{written.name}', {describe_cells(written, wrong.to_numpy())}, read as "
            f"{times[wrong].iloc[0].date()}, which is no likely date of a fix. Mend or empty "
            "those dates, or name the right columns with time=. If the dates are meant, as in a "
            "simulation, name their column or pair of columns in a list: time=['...']."
        )
    return times


def _without_fillers(times: pd.Series) -> pd.Series:
    """A day zero is a missing time, unless the real dates start near it too."""
    for zero in _DAYS_ZERO:
        distance = (times - zero).abs()
        if distance[distance >= 2 * _DAY].min() > _YEAR:
            times = times.mask(distance < 2 * _DAY)
    return times


def _unrolled(
    times: pd.Series, written: pd.Series, animals: Ints, future: pd.Timestamp
) -> pd.Series:
    """Receivers count weeks only to 1,024, and then start again."""
    weeks = np.zeros(len(times), int)
    for rows in times.groupby(animals).indices.values():
        own = times.iloc[rows]
        is_early = own < own.max() - _ROLLOVER / 2
        if is_early.any() and _is_one_track(own.dropna(), is_early[own.notna()]):
            weeks[rows] = (is_early - int(own[~is_early].min() > future)) * own.notna()
    if not (moved := weeks != 0).any():
        return times
    cells = describe_cells(written, moved)
    alike = ~moved & times.between(times[moved].min() - _YEAR, times[moved].max() + _YEAR)
    if alike.any():
        raise BayesIssaError(
            f"In column '{written.name}', {cells}, 1,024 weeks from the animal's other fixes, as "
            "when a GPS's count of weeks rolls over. Other animals have such dates too, as "
            f"'{written[alike].iloc[0]}'. Move those that are wrong by 7,168 days."
        )
    warn(WEEK_ROLLOVER(column=written.name, cells=cells))
    return times + weeks * _ROLLOVER.to_timedelta64()


def _is_one_track(times: pd.Series, is_early: pd.Series) -> bool:
    """Say whether early fixes go with the late ones. A name may be reused after 20 years."""
    moved, late = times[is_early] + _ROLLOVER, times[~is_early]
    gap = max(moved.min() - late.max(), late.min() - moved.max())
    if gap > _MONTH or late.min() - times[is_early].max() < _ROLLOVER / 2:
        return False

    def out_of_order(column: pd.Series) -> int:
        steps = column.diff().dt.total_seconds()
        return min((steps < 0).sum(), (steps > 0).sum())

    is_tidier = out_of_order(times.mask(is_early, moved)) < out_of_order(times)
    return is_tidier or pd.Timedelta(0) < gap < 2 * _DAY
