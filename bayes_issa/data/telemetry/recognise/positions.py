"""Checks that coordinates can be what their coordinate system says they are."""

from collections.abc import Sequence

import numpy as np
import pyproj

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.columns import column_unit
from bayes_issa.geo.projection import (
    ELLIPSOID,
    LONLAT,
    crs_label,
    metres_in_unit,
    to_lonlat,
    transform_points,
)

# Distinct coordinates lie closer than this in degrees, but not on a toy grid of whole metres.
_LEAST_GAP = 0.5
# Metres beyond a system's own area. People stretch one UTM zone over its neighbours.
_ROUNDING, _NEAR, _FAR = 1.0, 5e5, 15e5
_LONG_MOVE_KM = 20


def is_located(x: Floats, y: Floats) -> Bools:
    """Mark the rows that have both coordinates, and not the (0, 0) of a failed fix."""
    return ~np.isnan(x) & ~np.isnan(y) & ((x != 0) | (y != 0))


def check_positions(x: Floats, y: Floats, crs: pyproj.CRS, names: Sequence[str]) -> None:
    """Refuse impossible coordinates, and degrees given as metres. Missing ones pass."""
    if not (crs.is_geographic or crs.is_projected):
        raise BayesIssaError(
            f"crs= is {crs_label(crs)}, which is not a map of the Earth's surface. "
            "Give a projected system, or 'EPSG:4326' for longitude and latitude."
        )
    rows = np.flatnonzero(is_located(x, y))
    x, y = x[rows], y[rows]
    not_degrees = (x < -180) | (x > 360) | (np.abs(y) > 90)

    def example(wrong: np.ndarray) -> str:
        first = wrong.argmax()
        return (
            f"Data row {rows[first] + 1} has {names[0]} = {x[first]:.10g} and {names[1]} = "
            f"{y[first]:.10g} ({wrong.sum()} of {len(rows)} rows are like it)"
        )

    if crs.is_geographic:
        if not not_degrees.any():
            return
        if (np.abs(x) <= 90).all() and (np.abs(y) <= 180).all() and not_degrees.mean() > 0.5:
            advice = (
                f"The columns seem swapped: give x='{names[1]}' and y='{names[0]}' with crs=4326."
            )
        elif not_degrees.mean() > 0.5:
            advice = "If these are projected coordinates, give their EPSG code with crs=."
        else:
            advice = "Mend those rows, or empty their coordinates."
        raise BayesIssaError(
            f"{example(not_degrees)}, which cannot be a longitude and a latitude. {advice}"
        )

    if len(rows) and not_degrees.mean() < 0.5 and _spaced_like_degrees(x, y):
        raise BayesIssaError(
            f"{example(~not_degrees)}. These look like degrees, but crs= is {crs_label(crs)}, a "
            "projection. crs= describes the table as it is: give 'EPSG:4326' for longitude and "
            "latitude, and they will be projected for you."
        )
    if crs.utm_zone and (crossed := (x > 2.5e6) & (y > 1e5) & (y < 9e5)).sum() > len(x) / 2:
        raise BayesIssaError(
            f"{example(crossed)}, but a UTM easting has six digits. The columns seem swapped: "
            f"give x='{names[1]}' and y='{names[0]}'."
        )
    if (off_earth := _off_earth(x, y, crs)).any():
        raise BayesIssaError(
            f"{example(off_earth)}, which is nowhere on Earth in {crs_label(crs)}. "
            "Check crs= and those rows."
        )


def check_ground(x: Floats, y: Floats, crs: pyproj.CRS, names: Sequence[str]) -> None:
    """Refuse projected coordinates that are kilometres, or far from where `crs` is meant for."""
    zone, rows = crs.utm_zone, is_located(x, y)
    own = pyproj.CRS((32600 if zone[-1] == "N" else 32700) + int(zone[:-1])) if zone else crs
    if not (crs.is_projected and own.area_of_use and rows.any()):
        return
    west, south, east, north = own.area_of_use.bounds
    half_width = ((east - west) % 360 or 360) / 2

    def beyond(x: Floats, y: Floats) -> float:
        lon, lat = to_lonlat(x, y, crs)
        across = (lon - west - half_width + 180) % 360 - 180
        nearest = west + half_width + np.clip(across, -half_width, half_width)
        return float(ELLIPSOID.inv(lon, lat, nearest, np.clip(lat, south, north))[2].max())

    x, y = x[rows], y[rows]
    middle = np.median(x), np.median(y)
    outside = beyond(*np.tile(middle, (2, 1)).T)
    found = f"{names[0]} is about {middle[0]:,.0f} and {names[1]} about {middle[1]:,.0f}"
    corners = np.quantile([x, y], [0.05, 0.95], axis=1).T * 1000 / metres_in_unit(crs)
    is_open = not column_unit(names[0]) and not _off_earth(corners[0], corners[1], crs).any()
    if is_open and beyond(*corners) < _NEAR:
        moves = np.hypot(np.diff(x), np.diff(y))
        if outside > _ROUNDING or (len(moves) and np.median(moves) < _LONG_MOVE_KM):
            raise BayesIssaError(
                f"{found}, which in {crs_label(crs)} look like kilometres. Put the unit in both "
                f"headers: '{names[0]} (km)' and '{names[1]} (km)' if they are, or else (m)."
            )
    if outside > _FAR:
        raise BayesIssaError(
            f"{found}, which is {outside / 1000:,.0f} km outside the area of {crs_label(crs)}. "
            "Correct crs=. If the animals do live there, give their longitudes and latitudes."
        )


def _spaced_like_degrees(x: Floats, y: Floats) -> bool:
    gaps = np.concatenate(
        [np.diff(np.unique(x[np.isfinite(x)])), np.diff(np.unique(y[np.isfinite(y)]))]
    )
    fractional = (x != np.round(x)) | (y != np.round(y))
    return bool(fractional.any() and (not len(gaps) or np.median(gaps) < _LEAST_GAP))


def _off_earth(x: Floats, y: Floats, crs: pyproj.CRS) -> np.ndarray:
    """Mark points that do not come back from a round trip through longitude and latitude."""

    def lost(x: Floats, y: Floats) -> np.ndarray:
        back_x, back_y = transform_points(*to_lonlat(x, y, crs), LONLAT, crs)
        with np.errstate(invalid="ignore"):
            return ~(np.hypot(back_x - x, back_y - y) < 1000)

    # If the corners of the bounding box are on the map, so is all that is inside it.
    if len(x) and not lost(*np.meshgrid([x.min(), x.max()], [y.min(), y.max()])).any():
        return np.zeros(len(x), dtype=bool)
    return lost(x, y)
