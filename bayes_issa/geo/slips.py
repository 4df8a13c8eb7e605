"""Name the slip that misplaced coordinates, given something that is in the right place."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import ArrayLike

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.geo.projection import (
    ELLIPSOID,
    LONLAT,
    crs_label,
    to_lonlat,
    transform_points,
    utm_zone_at,
)

_PROBES = 2000
_AGREE_METRES = 1000.0  # More than any two datums differ.

POSITIONS_DISAGREE = FindingKind(
    "positions-disagree",
    "caution",
    "data",
    "In {crs}, {share:.1%} of the positions are about {km:,.0f} km from those in columns '{lon}', "
    "'{lat}'.",
    "Check [tracks]crs= and both pairs of columns, or read the degrees with [tracks]x='{lon}' and "
    "[tracks]y='{lat}', and no crs.",
    when="Some are over 1 km apart. The degrees may be those of a fixed site.",
)


def likely_slip(
    x: ArrayLike,
    y: ArrayLike,
    crs: pyproj.CRS,
    bounds: tuple[float, float, float, float],
    bounds_crs: pyproj.CRS,
) -> str | None:
    """A sentence on the slip whose repair puts most of the points within a layer's bounds.

    It is None if they are there already, or if no usual slip fits.
    """
    west, south, east, north = bounds
    stride = max(1, np.size(x) // _PROBES)
    xs, ys = np.asarray(x, float)[::stride], np.asarray(y, float)[::stride]

    def fits(lon: Floats, lat: Floats) -> bool:
        across, up = transform_points(lon, lat, LONLAT, bounds_crs)
        return bool(
            np.mean((west <= across) & (across <= east) & (south <= up) & (up <= north)) > 0.5
        )

    if fits(*to_lonlat(xs, ys, crs)):
        return None
    centre = float(to_lonlat((west + east) / 2, (south + north) / 2, bounds_crs)[0])
    slips = [slip for slip, *place in _repairs(xs, ys, crs, centre, bounds_crs) if fits(*place)]
    return f"The tracks would lie on the layer if {slips[0]}." if slips else None


def check_against_lonlat(
    x: Floats, y: Floats, crs: pyproj.CRS, degrees: pd.DataFrame, guessed: list[str] | None
) -> bool:
    """Compare positions with the table's own longitudes and latitudes, and say if they agree.

    `guessed` has the columns of the positions, unless the user chose them.
    """
    lon, lat = degrees.to_numpy(float).T
    rows = np.flatnonzero((np.abs(lon) <= 360) & (np.abs(lat) <= 90) & (lon != 0) & (x != 0))
    rows = rows[~np.isnan(x[rows] + y[rows])]
    if not len(rows):
        return False
    # Evenly through the sorted places, so that the order of rows does not matter.
    rows = rows[np.argsort(lon[rows])][np.linspace(0, len(rows) - 1, _PROBES).astype(int)]
    x, y, lon, lat = x[rows], y[rows], lon[rows], lat[rows]

    def misses(other_lon: Floats, other_lat: Floats) -> Floats:
        metres = ELLIPSOID.inv(lon, lat, other_lon, other_lat)[2]
        return np.nan_to_num(metres, nan=np.inf)

    apart = misses(*to_lonlat(x, y, crs))
    wrong = apart > _AGREE_METRES
    if not wrong.any():
        return True
    values = {"crs": crs_label(crs), "share": wrong.mean(), "km": np.median(apart[wrong]) / 1000}
    values |= {"lon": degrees.columns[0], "lat": degrees.columns[1]}
    found = POSITIONS_DISAGREE.says.format(**values)
    use_degrees = f"x='{degrees.columns[0]}' and y='{degrees.columns[1]}', and no crs="
    for slip, *place in _repairs(x, y, crs, float(np.median(lon[wrong])), None):
        if np.mean(misses(*place)[wrong] <= _AGREE_METRES) > 0.5:
            raise BayesIssaError(
                f"{found} Those would agree if {slip}. Or read the degrees, with {use_degrees}."
            )
    # Degrees that hardly vary are those of a nest or a capture site.
    if wrong.mean() > 0.5 and 2 * len({*lon}) > len({*x}):
        question = f"{found} Correct crs=, or read the degrees with {use_degrees}."
        if _is_same_track(x, y, lon, lat, float(np.median(apart))):
            raise BayesIssaError(
                f"{question} Both pairs draw the same track, so if the degrees are the misplaced "
                "pair, remove their columns."
            )
        if guessed:
            raise BayesIssaError(
                f"{question} If the degrees are of something else, give x='{guessed[0]}' and "
                f"y='{guessed[1]}'."
            )
    warn(POSITIONS_DISAGREE(**values))
    return False


def _is_same_track(x: Floats, y: Floats, lon: Floats, lat: Floats, apart: float) -> bool:
    """Say whether a linear map takes the positions to the degrees, which are `apart` metres off."""
    bearings, _, metres = ELLIPSOID.inv(
        np.full_like(lon, lon[0]), np.full_like(lat, lat[0]), lon, lat
    )
    places = metres * np.exp(1j * np.radians(bearings))
    places, design = places - places.mean(), np.c_[x - x.mean(), y - y.mean()]
    left = places - design @ np.linalg.lstsq(design, places, rcond=None)[0]
    is_close = np.median(np.abs(left)) < min(apart, np.median(np.abs(places))) / 10
    return bool(is_close and len({*lon}) > 3)  # Any three places fit.


def _repairs(
    x: Floats, y: Floats, crs: pyproj.CRS, true_lon: float, other_crs: pyproj.CRS | None
) -> Iterator[tuple[str, Floats, Floats]]:
    """Each usual slip, with the longitudes and latitudes that the points have without it."""
    lon, lat = to_lonlat(x, y, crs)
    yield "longitude and latitude were swapped back: check x= and y=", lat, lon
    # Before the signs, since a zone's mirror image is a zone too.
    if crs.utm_zone and np.isfinite(true_lon):
        for shift in (0, -1, 1):
            zone = (int(utm_zone_at(true_lon)) + shift - 1) % 60 + 1
            for base, half in ((32600, "north"), (32700, "south")):
                slip = f"they were in UTM zone {zone} {half}: give crs='EPSG:{base + zone}'"
                yield slip, *to_lonlat(x, y, base + zone)
    yield "the longitudes had the other sign: west is negative", -lon, lat
    yield "the latitudes had the other sign: south is negative", lon, -lat
    yield "longitudes and latitudes had the other sign: west and south are negative", -lon, -lat
    if crs.is_projected:
        yield "easting and northing were swapped back: check x= and y=", *to_lonlat(y, x, crs)
        if other_crs is not None and other_crs.is_projected:
            slip = f"they were in its system, {crs_label(other_crs)}: give that as crs="
            yield slip, *to_lonlat(x, y, other_crs)
