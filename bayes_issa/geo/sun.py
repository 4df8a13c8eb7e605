"""The sun's height in the sky, and night."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError

# The sun's radius (16') and refraction at the horizon (34'), as almanacs define sunset.
SUNSET_ELEVATION = -0.833
_J2000 = pd.Timestamp("2000-01-01 12:00", tz="UTC").as_unit("s")


def sun_elevation(lon: ArrayLike, lat: ArrayLike, times: pd.Series | pd.DatetimeIndex) -> Floats:
    """Return the angle of the sun's centre above the horizon, without refraction.

    Uses the Astronomical Almanac's low-precision formulae, good to about 0.01 degrees
    from 1950 to 2050.

    Parameters
    ----------
    lon, lat : float or array
        Degrees east and north.
    times : pandas.Series or pandas.DatetimeIndex
        Times without a zone are taken as UTC.

    Returns
    -------
    numpy.ndarray
        Degrees, NaN where a position or time is missing.
    """
    declination, hour_angle = _sun_position(lon, times)
    latitude = np.radians(np.asarray(lat, dtype=float))
    height = np.sin(latitude) * np.sin(declination) + (
        np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    )
    return np.degrees(np.arcsin(np.clip(height, -1, 1)))


def is_night(lon: ArrayLike, lat: ArrayLike, times: pd.Series | pd.DatetimeIndex) -> Bools:
    """Say whether the sun's upper edge is below the horizon.

    Parameters
    ----------
    lon, lat : float or array
        Degrees east and north.
    times : pandas.Series or pandas.DatetimeIndex
        Times without a zone are taken as UTC.

    Returns
    -------
    numpy.ndarray of bool
        True from sunset to sunrise. Never true in the polar day.
    """
    with np.errstate(invalid="ignore"):
        elevation = sun_elevation(lon, lat, times)
    if unknown := int(np.isnan(elevation).sum()):
        raise BayesIssaError(
            f"Night cannot be told from day for {unknown} of {elevation.size} points, because "
            "their position or time is missing. Leave those points out."
        )
    return elevation < SUNSET_ELEVATION


def solar_hour(lon: ArrayLike, times: pd.Series | pd.DatetimeIndex) -> Floats:
    """Return the time that a sundial shows, from 0 to 24. The sun is highest at 12."""
    return (12 + _sun_position(lon, times)[1] * 12 / np.pi) % 24


def _sun_position(lon: ArrayLike, times: pd.Series | pd.DatetimeIndex) -> tuple[Floats, Floats]:
    """The declination and the local hour angle, in radians."""
    index = pd.DatetimeIndex(times)
    index = index.tz_localize("UTC") if index.tz is None else index
    days = np.asarray((index - _J2000) / pd.Timedelta(days=1), dtype=float)

    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic_longitude = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    obliquity = np.radians(23.439 - 4e-7 * days)
    sine = np.sin(ecliptic_longitude)
    right_ascension = np.arctan2(np.cos(obliquity) * sine, np.cos(ecliptic_longitude))
    declination = np.arcsin(np.sin(obliquity) * sine)

    sidereal = np.radians(280.46061837 + 360.98564736629 * days + np.asarray(lon, dtype=float))
    return declination, sidereal - right_ascension
