"""Lengths of time, read from and written as text such as "2h"."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from bayes_issa.core.errors import BayesIssaError

type Duration = str | dt.timedelta | np.timedelta64

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 604800),
}
_PART = r"(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*"
_CLOCK = r"(\d+ days? )?\d+:\d\d:\d\d(\.\d+)?"


def parse_duration(name: str, value: object) -> pd.Timedelta:
    """Read the option `name` as a length of time that is not negative."""
    try:
        duration = _read(value)
    except (KeyError, ValueError, OverflowError):
        duration = None
    if duration is not None and duration >= pd.Timedelta(0):
        return duration
    bare = re.fullmatch(r"[\d.]+", str(value).strip())
    raise BayesIssaError(
        f"{name}={value!r} {'has no unit' if bare else 'is not a length of time'}. "
        "Write it like '30s', '10min', '2h' or '1 day', or give a timedelta."
    )


def format_duration(duration: pd.Timedelta) -> str:
    """Write a length of time as `parse_duration` reads it: ``1h 30min``."""
    hours, rest = divmod(duration.total_seconds(), 3600)
    amounts = (hours, *divmod(rest, 60))
    parts = [f"{n:g}{unit}" for n, unit in zip(amounts, ("h", "min", "s"), strict=True) if n]
    return " ".join(parts) or "0s"


def describe_duration(count: float, interval: pd.Timedelta) -> str:
    """The time that `count` intervals take, in the unit that suits it."""
    days = count * (interval / pd.Timedelta(days=1))
    sizes = {"years": days / 365.25, "days": days, "hours": 24 * days, "minutes": 1440 * days}
    unit = next((unit for unit, size in sizes.items() if size >= 2), "minutes")
    return f"{float(f'{sizes[unit]:.3g}'):,g} {unit}"


def _read(value: object) -> pd.Timedelta | None:
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] == "generic":
        return None
    if isinstance(value, dt.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if not isinstance(value, str):
        return None
    text = value.strip().lower()
    if re.fullmatch(_CLOCK, text):
        return pd.Timedelta(text)
    if not re.fullmatch(f"(?:{_PART})+", text):
        return None
    seconds = sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, text))
    return pd.Timedelta(dt.timedelta(seconds=seconds))
