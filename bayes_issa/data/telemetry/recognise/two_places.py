"""One animal is not in two places at once, whatever its ids say."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.data.telemetry.recognise.animals import BY_FILE
from bayes_issa.data.telemetry.recognise.hidden_ids import hidden_id

_APART_METRES = 100.0  # More than a fix's own error.
_MOMENT, _SPELL = 600, 6 * 3600  # seconds
_LEAST_MOMENTS, _STRETCH = 10, 20
_FASTEST = 30.0  # metres a second
_MOST_CONFLICTS = 0.1


def refuse_two_places(fixes: pd.DataFrame, others: pd.DataFrame, files: pd.Series | None) -> None:
    """Refuse an id whose fixes jump to and fro between paths that each go their own way.

    The rows are in `track_order`, in metres, and `files` has the number of each one's table.
    """
    seconds = fixes["t_"].astype("int64").to_numpy() // 10**6
    places = fixes["x_"].to_numpy() + 1j * fixes["y_"].to_numpy()
    for animal, rows in fixes.groupby("id").indices.items():
        times, path = seconds[rows], places[rows]
        jumps = np.abs(np.diff(path))
        is_plain = _has_two_paths(times, path, jumps)
        if not is_plain and not _many((np.diff(times) == 0) & (jumps > _APART_METRES)):
            continue
        # Animals that keep together look like times cut to the hour, unless a column parts them.
        own = fixes.iloc[rows].sort_index()
        columns = others.loc[own.index]
        if files is not None:
            columns = pd.concat([files[own.index].rename(BY_FILE), columns], axis="columns")
        name = hidden_id(own, columns.loc[:, ~columns.columns.duplicated()])
        if name and (is_plain or not _many(own.assign(id=columns[name]).duplicated(["id", "t_"]))):
            advice = f"Its fixes differ in '{name}': give id='{name}' if that names the animals."
        elif is_plain:
            advice = "Name the column of animals with id='...'."
        else:
            continue
        raise BayesIssaError(
            f"'{animal}' is in two places at once, again and again, so it must be several "
            f"animals. {advice} Otherwise give each its own id, or remove the fixes of a collar "
            "that was not worn."
        )


def report_conflicts(fixes: pd.DataFrame, elsewhere: Bools, time_column: str | None) -> None:
    """Warn of many repeated times. Ask if they are bare dates from an unconfirmed `time_column`."""
    share = pd.Series(elsewhere, index=fixes.index).groupby(fixes["id"]).mean()
    if (many := share[share > _MOST_CONFLICTS]).empty:
        return
    found = f"Up to {many.max():.0%} of the fixes of {quoted(many.index)}"
    times = fixes["t_"][fixes["id"].isin(many.index)]
    # Local midnight is two times of day in UTC.
    if time_column and (times - times.dt.normalize()).nunique() <= 2:
        raise BayesIssaError(
            f"{found} repeat a date, for '{time_column}' has no time of day. Name the column "
            f"that does, as in time=['{time_column}', '...'], or give time=['{time_column}'] to "
            "keep one fix a day."
        )
    warn(
        f"{found} repeat a time at another place, and are left out. Check that id= tells the "
        "animals apart, and that time= includes the time of day."
    )


def _many(flags: Bools | pd.Series) -> bool:
    return bool(flags.sum() > _MOST_CONFLICTS * len(flags))


def _has_two_paths(times: Ints, path: np.ndarray, jumps: Floats) -> bool:
    ratios, moments = _jumps_over_drift(times, path, jumps, _MOMENT)
    if (ratios > 3).sum() >= max(len(ratios) / 2, min(_LEAST_MOMENTS, moments / 2), 2):
        return True
    # Herd mates part only now and then. A stretch of that shows, if no animal could be so fast.
    too_fast = jumps * (jumps > _FASTEST * np.diff(times))
    ratios, _ = _jumps_over_drift(times, path, too_fast, _MOMENT)
    if pd.Series(ratios > 3).rolling(_STRETCH).mean().max() >= 0.75:
        return True
    # Collars on different schedules. An animal can commute in hours, but not all day and night.
    ratios, spells = _jumps_over_drift(times, path, jumps, _SPELL)
    return bool((ratios > 5).sum() >= max(0.75 * (spells - 1), 3))


def _jumps_over_drift(
    times: Ints, path: np.ndarray, jumps: Floats, width: int
) -> tuple[Floats, int]:
    """Compare the longest jump in each period with how far its outermost fixes go by the next.

    One animal gets about as far from period to period as within one. Periods without a jump have
    no ratio, but are counted.
    """
    is_first = np.append(True, np.diff((times + width // 2) // width) != 0)
    starts, periods = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    longest = np.maximum.reduceat(np.append(0, jumps) * ~is_first, starts)
    has_jump = longest > _APART_METRES
    if has_jump.sum() < 2:
        return np.empty(0), len(starts)
    # Any slanting line will do, so that paths due north of each other keep their sides.
    along, drift = path.real + 0.7 * path.imag, np.zeros(has_jump.sum() - 1)
    for extreme in (np.minimum, np.maximum):
        rows = np.flatnonzero(along == extreme.reduceat(along, starts)[periods])
        outermost = path[rows[np.searchsorted(rows, starts)]]
        drift = np.maximum(drift, np.abs(np.diff(outermost[has_jump])))
    longest = longest[has_jump]
    return np.minimum(longest[1:], longest[:-1]) / np.maximum(drift, 1), len(starts)
