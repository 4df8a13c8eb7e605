"""The times of day, and the other conditions, under which a map is computed."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_number, suggestion
from bayes_issa.data.covariates.base import GIVEN_TAGS, Covariate
from bayes_issa.expressions.parse import usual_spelling
from bayes_issa.geo.clock import DATE_NAMES, clock_value
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import to_lonlat
from bayes_issa.model.design.design import Design

type Moment = dict[str, float | str]

EQUINOX = pd.Timestamp("2000-03-20", tz="UTC")
# Each different moment of a walk has kernels of its own, in memory together.
_MOST_MOMENTS = 64


@dataclass(frozen=True)
class Schedule:
    """The values of time variables at each step of a cycle, and a sentence that says so.

    `time` is the one at which layers that change in time are held.
    """

    moments: tuple[Moment, ...]
    sentence: str
    time: pd.Timestamp


def make_schedule(
    design: Design,
    at: object,
    day: object,
    grid: Grid,
    *,
    steps: int | None = None,
    time: object = None,
    fix: pd.Timestamp = EQUINOX,
) -> Schedule:
    """Follow the clock, except for what `at` fixes.

    A steady state has the daily cycle of `day`, in step with a `fix` of any day. A walk of `steps`
    sets out at `time`, or else at local noon on `day`.
    """
    fixed = fixed_values(design, at) if isinstance(at, Mapping) else {}
    clocks = [name for name in design.needing("clock") if name not in fixed]
    lon, lat = to_lonlat(*grid.position(*(np.array([size / 2]) for size in grid.shape)), grid.crs)
    seasonal = bool(set(DATE_NAMES).intersection(design.needing("clock")))
    stopped = at is not None and not isinstance(at, Mapping)
    first = require_time(*(("at", at) if stopped else ("time", time) if time else ("day", day)))
    first = _on_day(pd.DatetimeIndex([first]), fixed.get("day_of_year", first.day_of_year))[0]

    def moments_at(times: pd.DatetimeIndex) -> tuple[Moment, ...]:
        values = clock_values(clocks, fixed, times, lon.repeat(len(times)), lat.repeat(len(times)))
        held = fixed | design.at_interval
        return tuple(held | {n: float(values[n][k]) for n in clocks} for k in range(len(times)))

    def one_day(start: pd.Timestamp) -> tuple[Moment, ...]:
        interval = require_interval(design, clocks)
        cycle = pd.date_range(start, periods=_steps_in_cycle(interval), freq=interval)
        # A cycle may take several days to close, but the season must stand still.
        return moments_at(_on_day(cycle, start.day_of_year) if seasonal else cycle)

    sentences = [f"It holds {describe_values(fixed)}."] if fixed else []
    if stopped or not clocks or (set(clocks) <= set(DATE_NAMES) and not steps):
        moments = moments_at(pd.DatetimeIndex([first]))
        sentences += [f"It holds the time at {first:%Y-%m-%d %H:%M} UTC."] * bool(
            stopped and clocks
        )
    elif steps:
        noon = first.normalize() + pd.Timedelta(minutes=round(720 - 4 * lon[0]))
        first, hint = (first, "") if time else (noon, ", which is local noon (see time=)")
        sentences.append(f"The clock starts at {first:%Y-%m-%d %H:%M} UTC{hint}.")
        interval = require_interval(design, clocks)
        moments, daily = (
            moments_at(pd.date_range(first, periods=steps, freq=interval)),
            one_day(first),
        )
        if len({tuple(m.values()) for m in moments}) > max(len(daily), _MOST_MOMENTS):
            moments = daily
            sentences.append("The first day's cycle repeats, so the season stands still.")
    else:
        # With few fixes a day, the fit knows nothing of the hours between them.
        phase = (fix - fix.normalize()) % require_interval(design, clocks)
        moments = one_day(first.normalize() + phase)
        sentences.append(
            f"It is the average over a daily cycle of {len(moments)} steps, "
            f"on {first:%Y-%m-%d} at the map's centre."
        )
    if "day_of_year" in clocks and not steps:
        sentences.append(
            f"It is for day {first.day_of_year} of the year, and not an average over the seasons: "
            "choose another with at={'day_of_year': ...}."
        )
    elif "month" in clocks and not steps:
        sentences.append(
            f"It is for month {first.month}, and not an average over the seasons: choose another "
            "with at={'month': ...}."
        )
    sentence = " ".join(sentences) + _describe_unseen(design, moments[0], [*fixed, *DATE_NAMES])
    alike = all(moment == moments[0] for moment in moments)
    return Schedule(moments[:1] if alike else moments, sentence.strip(), first)


def clock_values(
    names: list[str], fixed: Moment, times: pd.DatetimeIndex, lon: Floats, lat: Floats
) -> dict[str, Floats]:
    """Compute time variables. If the day of the year is held, the sun keeps to that day."""
    if not isinstance(day := fixed.get("day_of_year", ""), str):
        times = _on_day(times, day)
    return {name: clock_value(name, times, lon, lat) for name in names}


def fixed_values(design: Design, at: Mapping[str, object]) -> Moment:
    """Check values that the user gives to variables of time or of the animal."""
    variables = {v.name: v for v in design.variables if v.depends in GIVEN_TAGS}
    at = {usual_spelling(str(name)): value for name, value in at.items()}
    for name in at:
        design.refuse_duration("at=", name)
        if name not in variables:
            raise BayesIssaError(
                f"at= gives '{name}', which is not a time, column or trait that the model uses. "
                + suggestion(name, variables)
            )
    daily = [name for name in design.needing("clock") if name not in DATE_NAMES]
    if (held := [n for n in daily if n in at]) and (free := [n for n in daily if n not in at]):
        raise BayesIssaError(
            f"at= holds {quoted(held)} but lets {quoted(free)} run on, though all follow the same "
            "time of day. Give each a value or, for a map, a time such as at='2020-06-21 03:00'."
        )
    fixed = {name: _require_value(variables[name], value) for name, value in at.items()}
    if "month" in fixed and "month" in design.needing("clock"):
        if fixed["month"] not in range(1, 13):
            raise BayesIssaError(f"at['month']={at['month']!r} must be a whole number.")
        # The sun and dated layers keep to the middle of that month.
        fixed.setdefault(
            "day_of_year", float(EQUINOX.replace(month=int(fixed["month"]), day=15).day_of_year)
        )
    return fixed


def require_conditions(design: Design, given: Mapping[str, object]) -> None:
    """Refuse to go on if a column of the tracks or a trait has no value."""
    for variable in design.variables:
        needed = variable.depends in GIVEN_TAGS and "clock" not in variable.needs
        if needed and variable.name not in given:
            middle = float(f"{np.mean(variable.limits or 0):.3g}") or 0
            example = variable.levels[0] if variable.levels else middle
            raise BayesIssaError(
                f"The model uses '{variable.name}', which needs a value. "
                f"Give one, as in at={ {variable.name: example} }."
            )


def require_interval(design: Design, clocks: list[str]) -> pd.Timedelta:
    """Give the duration of a step, which a model with time variables needs."""
    if design.interval is None:
        raise BayesIssaError(
            f"The terms with {quoted(clocks)} need the duration of a step. Give the walk an "
            f"interval, such as interval='2h', or fix the value with at={ {clocks[0]: 1} }."
        )
    return design.interval


def require_time(name: str, value: object) -> pd.Timestamp:
    """Read a date and time, which is UTC unless it says otherwise."""
    # pandas would read a number as 1970, and a bare time of day as today.
    dated = isinstance(value, datetime.date | np.datetime64) or (
        isinstance(value, str) and value.strip()[:4].isdigit()
    )
    try:
        time = pd.Timestamp(value) if dated else pd.NaT
    except ValueError:
        time = pd.NaT
    if time is pd.NaT:
        values = ", or values such as {'night': 1}" if name == "at" else ""
        raise BayesIssaError(
            f"{name}={value!r} is not a date and time. Give one such as '2020-06-21 03:00'{values}."
        )
    return time.tz_localize("UTC") if time.tz is None else time.tz_convert("UTC")


def describe_values(values: Moment) -> str:
    """List values for a sentence."""
    return ", ".join(f"{name} at {value!r}" for name, value in values.items())


def _describe_unseen(design: Design, moment: Moment, held: list[str]) -> str:
    """Held values are not clamped as layers are, so say if they lie beyond the data."""
    sentences = ""
    for variable in design.variables:
        value = moment.get(variable.name)
        if variable.name in held and variable.limits and isinstance(value, float):
            least, most = variable.limits
            if not least <= value <= most:
                sentences += (
                    f" The map extrapolates: {variable.name} is {value:g}, and was fitted from "
                    f"{least:.4g} to {most:.4g}."
                )
    return sentences


def _on_day(times: pd.DatetimeIndex, day: float | str) -> pd.DatetimeIndex:
    """The same times of day, on this day of the year in which they begin."""
    midnight = times[0].normalize() + pd.Timedelta(days=int(day) - times[0].day_of_year)
    return midnight + (times - times.normalize())


def _steps_in_cycle(interval: pd.Timedelta) -> int:
    """Count the steps after which the clock is back, or all but back, at the same time."""
    days = interval / pd.Timedelta(days=1)
    return Fraction(days).limit_denominator(max(48, round(1 / days))).denominator


def _require_value(variable: Covariate, value: object) -> float | str:
    if variable.levels is not None:
        if str(value) not in variable.levels:
            raise BayesIssaError(
                f"at= gives '{variable.name}' the class {value!r}, which the model does not "
                f"know. {suggestion(value, variable.levels)}"
            )
        return str(value)
    if isinstance(value, str) and "clock" not in variable.needs and variable.limits is None:
        return value
    value = float(value) if isinstance(value, bool | np.bool_) else value
    number = require_number(f"at['{variable.name}']", value)
    least, most = variable.domain
    if not least <= number <= most:
        raise BayesIssaError(f"at['{variable.name}']={value!r} must be between {least} and {most}.")
    return number
