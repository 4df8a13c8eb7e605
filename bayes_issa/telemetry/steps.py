"""Steps of a regular duration, with their lengths, headings and turns."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.telemetry.durations import Duration, format_duration, parse_duration
from bayes_issa.telemetry.projection import crs_label
from bayes_issa.telemetry.resample import resample
from bayes_issa.telemetry.tracks import TRACK_COLUMNS, Tracks, beside, count_animals

_MICROSECOND = pd.Timedelta(1, "us")


@dataclass(frozen=True, eq=False, repr=False)
class Steps:
    """The steps of one or more animals. `make_steps` makes them.

    Attributes
    ----------
    crs : pyproj.CRS
        The coordinate system of the steps, in metres.
    interval, tolerance : pandas.Timedelta
        Every step lasts `interval`, give or take `tolerance`.
    dropped : pandas.DataFrame
        All input rows that are in no step, counted by animal and reason.
    """

    _frame: pd.DataFrame
    crs: pyproj.CRS
    interval: pd.Timedelta
    tolerance: pd.Timedelta
    dropped: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return one row a step, sorted by animal and time.

        The columns are ``id burst_ x1_ y1_ x2_ y2_ t1_ t2_ dt_ sl_ direction_p ta_``, then the
        tracks' other columns at the step's start. Bursts are numbered from 1 in each animal.
        """
        return self._frame.copy(deep=False)

    def __repr__(self) -> str:
        steps = self._frame
        return (
            f"<Steps: {len(steps):,} steps of {count_animals(steps)}, "
            f"{_window(self.interval, self.tolerance)}, {steps['ta_'].count():,} with a turn, "
            f"in {crs_label(self.crs)}; {self.dropped['count'].sum():,} rows in .dropped>"
        )


def make_steps(tracks: Tracks, interval: Duration, tolerance: Duration | None = None) -> Steps:
    """Resample each animal's fixes to a regular interval, and join them into steps.

    A step ends at the fix closest to its start plus `interval`. Where no fix is within
    `tolerance` of that time, the burst ends. Bursts are placed to keep the most turns.

    Parameters
    ----------
    tracks : Tracks
    interval : str or timedelta
        The duration of a step, such as ``"2h"`` or ``"10 min"``.
    tolerance : str or timedelta, optional
        How much longer or shorter a step may be. By default a tenth of `interval`.

    Returns
    -------
    Steps
        Angles are radians in (-pi, pi]: a heading of 0 is east, and left turns are positive.
        The first step of a burst has no turn. A step of length 0 has no heading and no turn,
        and the step after it has no turn.

    Examples
    --------
    >>> import bayes_issa as bi, pandas as pd
    >>> times = pd.date_range("2024-06-01", periods=3, freq="2h")
    >>> fixes = pd.DataFrame({"time": times, "x": [5e5, 500030, 500030], "y": [6e6, 6e6, 6000040]})
    >>> steps = bi.make_steps(bi.read_tracks(fixes, crs="EPSG:32611"), "2h")
    >>> steps.to_frame()["sl_"].tolist()
    [30.0, 40.0]
    """
    if not isinstance(tracks, Tracks):
        raise BayesIssaError(
            f"make_steps needs Tracks, not a {type(tracks).__name__}. Call read_tracks on it first."
        )
    duration = parse_duration("interval", interval)
    if duration < _MICROSECOND:
        raise BayesIssaError(f"interval={interval!r} must be longer than 0.")
    slack = duration / 10 if tolerance is None else parse_duration("tolerance", tolerance)
    if slack >= duration:
        raise BayesIssaError(
            f"tolerance={tolerance!r} must be shorter than interval={interval!r}. "
            "A tenth of the interval is usual."
        )

    fixes = tracks.to_frame()
    animals = pd.factorize(fixes["id"])[0]
    starts, ends = _pair_fixes(fixes, animals, duration, slack)
    stepless = ~np.isin(animals, animals[starts])
    if stepless.all():
        raise BayesIssaError(
            f"No two fixes of an animal are {_window(duration, slack)} apart, so there are no "
            f"steps. {_schedule_advice(fixes)}"
        )
    if stepless.any():
        warn(
            f"Left out, with no step of {_window(duration, slack)}: "
            f"{quoted(fixes['id'][stepless].unique())}. {_schedule_advice(fixes[stepless])}"
        )

    used = np.zeros(len(fixes), dtype=bool)
    used[starts] = used[ends] = True
    rows = len(fixes)
    spanned = np.cumsum(np.bincount(starts, minlength=rows) - np.bincount(ends, minlength=rows)) > 0
    reasons = {
        "thinned to the interval": spanned & ~used,
        "in no step": ~spanned & ~used & ~stepless,
        "animal has no step": stepless,
    }
    counts = [
        count_dropped(fixes["id"][lost], why, "fix") for why, lost in reasons.items() if lost.any()
    ]
    dropped = join_dropped(tracks.dropped, *counts)
    return Steps(_step_table(fixes, animals, starts, ends), tracks.crs, duration, slack, dropped)


def _pair_fixes(
    fixes: pd.DataFrame, animals: Ints, interval: pd.Timedelta, tolerance: pd.Timedelta
) -> tuple[Ints, Ints]:
    times = np.array(fixes["t_"].dt.as_unit("us").astype("int64"))
    window = interval // _MICROSECOND, tolerance // _MICROSECOND
    bounds = np.searchsorted(animals, np.arange(animals[-1] + 2))
    pairs = [
        first + np.array(resample(times[first:stop], *window)) for first, stop in pairwise(bounds)
    ]
    starts, ends = np.concatenate(pairs, axis=1)
    return starts, ends


def _step_table(fixes: pd.DataFrame, animals: Ints, starts: Ints, ends: Ints) -> pd.DataFrame:
    x, y, times = fixes["x_"].to_numpy(), fixes["y_"].to_numpy(), fixes["t_"].array
    east, north = x[ends] - x[starts], y[ends] - y[starts]
    length = np.hypot(east, north)
    heading = np.where(length > 0, _wrap(np.arctan2(north, east)), np.nan)
    opens_burst = np.append(True, starts[1:] != ends[:-1])
    table = {
        "id": fixes["id"].array[starts],
        "burst_": pd.Series(opens_burst).groupby(animals[starts]).cumsum(),
        "x1_": x[starts],
        "y1_": y[starts],
        "x2_": x[ends],
        "y2_": y[ends],
        "t1_": times[starts],
        "t2_": times[ends],
        "dt_": times[ends] - times[starts],
        "sl_": length,
        "direction_p": heading,
        "ta_": np.where(opens_burst, np.nan, _wrap(np.diff(heading, prepend=np.nan))),
    }
    others = fixes.drop(columns=list(TRACK_COLUMNS)).iloc[starts]
    return beside(pd.DataFrame(table, copy=False), others)


def _wrap(angle: Floats) -> Floats:
    """Bring angles in [-2 pi, 2 pi] into (-pi, pi], leaving those already there untouched."""
    return angle - 2 * np.pi * (angle > np.pi) + 2 * np.pi * (angle <= -np.pi)


def _window(interval: pd.Timedelta, tolerance: pd.Timedelta) -> str:
    return f"{format_duration(interval)} +/- {format_duration(tolerance)}"


def _schedule_advice(fixes: pd.DataFrame) -> str:
    gaps = fixes.groupby("id")["t_"].diff().dropna()
    if gaps.empty:
        return "Each has only one fix. Check that id= names the column of animals."
    low, usual, high = (
        format_duration(gap.round("s") if gap > pd.Timedelta(seconds=10) else gap)
        for gap in gaps.quantile([0.25, 0.5, 0.75], interpolation="nearest")
    )
    return (
        f"Their fixes are usually {usual} apart (quartiles {low} and {high}). "
        "Choose that interval or a multiple of it, or a wider tolerance."
    )
