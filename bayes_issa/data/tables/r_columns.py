"""R's classes of column: times, durations, factors and long integers."""

import datetime as dt
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats

type Attributes = Mapping[str, Any]

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def floats(values: Any) -> Floats:
    """R's NA is a signalling NaN, on which arithmetic would warn."""
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _duration(values: Any, seconds: float) -> pd.TimedeltaIndex:
    microseconds = np.round(floats(values) * seconds * 1e6)
    return pd.TimedeltaIndex(microseconds.astype("timedelta64[us]"))


def _zone(attributes: Attributes) -> dt.tzinfo | None:
    """None stands for the zone of the machine that ran R, which the file does not name."""
    name = str(np.ravel(attributes.get("tzone", ""))[0])
    try:
        return dt.UTC if name in ("UTC", "GMT") else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def _date(values: Any, attributes: Attributes) -> Any:
    return (pd.Timestamp("1970-01-01") + _duration(values, _SECONDS["days"])).array


def _posixct(values: Any, attributes: Attributes) -> Any:
    # The number is an instant. Its zone matters only to a date that is held as local midnight.
    instants = pd.Timestamp("1970-01-01", tz="UTC") + _duration(values, 1)
    return instants.tz_convert(_zone(attributes) or dt.UTC).array


def _posixlt(fields: Mapping[str, Any], attributes: Attributes) -> Any:
    """The fields are a clock's. Their offset from UTC is optional, and R does not keep it true."""
    names = ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    year, month, day, hour, minute, second, is_summer = np.broadcast_arrays(
        *(floats(fields[name]) for name in names)
    )
    months = pd.DatetimeIndex((12 * (year - 70) + month).astype("M8[M]").astype("M8[us]"))
    clock = months + _duration(((24 * (day - 1) + hour) * 60 + minute) * 60 + second, 1)
    return clock.tz_localize(_zone(attributes), ambiguous=is_summer > 0, nonexistent="NaT").array


def _difftime(values: Any, attributes: Attributes) -> Any:
    return _duration(values, _SECONDS[attributes["units"][0]]).array


def _itime(values: Any, attributes: Attributes) -> Any:
    return _duration(values, 1).array


def _factor(values: Any, attributes: Attributes) -> pd.Categorical:
    codes = np.nan_to_num(floats(values), nan=0).astype(int) - 1
    levels = pd.Index(list(attributes["levels"]), dtype="str")
    return pd.Categorical(levels.array.take(codes, allow_fill=True), levels.dropna())


def _integer64(values: Any, attributes: Attributes) -> Any:
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


COLUMN_CLASSES: dict[str | bytes, Any] = {
    "factor": _factor,
    "ordered": _factor,
    "Date": _date,
    "POSIXct": _posixct,
    "POSIXlt": _posixlt,
    "difftime": _difftime,
    "ITime": _itime,
    "integer64": _integer64,
}
