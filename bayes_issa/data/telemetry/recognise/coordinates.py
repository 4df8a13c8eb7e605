"""Which columns hold a table's positions, and in what coordinate system."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.about import about
from bayes_issa.data.tables.columns import (
    column_key,
    column_unit,
    columns_named,
    find_column,
    name_words,
)
from bayes_issa.data.telemetry.recognise.datums import on_stated_datum, stated_crs
from bayes_issa.data.telemetry.recognise.degrees import as_coordinates, is_wkt, read_wkt, signed
from bayes_issa.data.telemetry.recognise.positions import check_ground, check_positions, is_located
from bayes_issa.data.telemetry.recognise.unusable import with_projected_origin
from bayes_issa.data.telemetry.recognise.utm_zones import (
    check_against_zones,
    placed_by_zones,
    zone_column,
)
from bayes_issa.geo.projection import LONLAT, crs_label, parse_crs
from bayes_issa.geo.slips import check_against_lonlat

# Movebank's two names are alike when cut to a dBase file's ten letters.
_CUT_SHORT = (("location_l", "location_1"), ("location_l", "location_l_1"))
_LONLAT = (
    ("location-long", "location-lat"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("longitude", "lat"),
    ("longdd", "latdd"),
    ("londd", "latdd"),
    ("gps_longitude", "gps_latitude"),
    ("gps_lon", "gps_lat"),
    ("gps_long", "gps_lat"),
    ("decimalLongitude", "decimalLatitude"),
    ("gps_longit", "gps_latitu"),
    ("location_lo", "location_la"),
    ("lctn_ln", "lctn_lt"),
    ("longitud", "latitude"),
    *_CUT_SHORT,
)
_PLANAR = (
    ("x_", "y_"),
    ("easting", "northing"),
    ("utm-easting", "utm-northing"),
    ("gps_utm_easting", "gps_utm_northing"),
    ("utm_x", "utm_y"),
    ("x_utm", "y_utm"),
    ("utm_e", "utm_n"),
    ("utm_east", "utm_north"),
    ("utm_eastin", "utm_northi"),
    ("point_x", "point_y"),
    ("x_coord", "y_coord"),
    ("coords.x1", "coords.x2"),
)
_METRES = {"m": 1, "meters": 1, "metres": 1, "km": 1000, "ft": 0.3048, "feet": 0.3048}
_NO_FIX = (-9999, -999, 999, 9999, np.inf)  # PROJ gives infinity for what it cannot place.

COORDINATES_CUT_SHORT = FindingKind(
    "coordinate-names-cut-short",
    "caution",
    "data",
    "The names {columns} are cut short, and were read as longitude and latitude, which is "
    "Movebank's order.",
    "Confirm or change that with [tracks]x= and [tracks]y=.",
)


@dataclass(frozen=True, eq=False)
class Positions:
    """Coordinates for every row, NaN where missing or `set_aside`, and their columns."""

    x: Floats
    y: Floats
    crs: pyproj.CRS
    columns: list[str]
    set_aside: Bools


def has_positions(frame: pd.DataFrame, x: str | None, y: str | None) -> bool:
    """Say whether a table could be one of fixes."""
    if x is not None or y is not None:
        return bool(columns_named(frame, [name for name in (x, y) if name]))
    if (geometry := _geometry(frame, None)) is not None:
        return bool((geometry[:100].geom_type == "Point").any())
    return bool(about(frame).points or _first_pair(frame, (*_LONLAT, *_PLANAR)))


def names_a_coordinate(name: str) -> bool:
    """Say whether a column has one of the names under which positions are recognised."""
    return column_key(name) in {column_key(own) for pair in (*_LONLAT, *_PLANAR) for own in pair}


def read_positions(
    frame: pd.DataFrame,
    source: object,
    x: str | None,
    y: str | None,
    crs: pyproj.CRS | None,
    flagged: Bools,
) -> Positions:
    """Read the coordinates, and check those not `flagged` against the rest of the table."""
    geometry, zones, points = _geometry(frame, source), zone_column(frame), about(frame).points
    shapes = [*(points or _written_points(frame))] if geometry is None else [str(geometry.name)]
    is_shape, is_assumed, own = bool(shapes) and x is None and y is None, False, None
    if is_shape:
        names, columns = ["x", "y"], shapes
        if geometry is None:
            east, north = frame[shapes].to_numpy(float).T if points else read_wkt(frame[shapes[0]])
        else:
            east, north = _read_points(geometry)
        own = about(frame).crs if geometry is None else geometry.crs
        crs = _own_crs(own, crs)
    else:
        names = _find_coordinates(frame, x, y, crs)
        columns = [*names, *shapes]
        east, north = (as_coordinates(frame[name], axis) for axis, name in enumerate(names))
        no_fix = (east == north) & np.isin(east, _NO_FIX)
        east, north = np.where(no_fix, np.nan, east), np.where(no_fix, np.nan, north)
    aside = flagged & is_located(east, north)
    is_ours, simulated = names == ["x_", "y_"], getattr(source, "attrs", {}).get("crs")
    if is_ours and simulated and crs in (None, parse_crs(simulated)):
        return Positions(east, north, parse_crs(simulated), columns, aside)
    east, north = np.where(aside, np.nan, east), np.where(aside, np.nan, north)
    if not is_shape:
        if is_ours and about(frame).crs and not points:  # amt's tracks
            crs = _own_crs(own := about(frame).crs, crs)
        if crs is None and zones is None:
            crs = stated_crs(frame, of_degrees=_are_degrees(names))
        if crs is None and zones is not None and not _are_degrees(names) and (north > 360).any():
            east, north = _in_units(east, north, names, pyproj.CRS(32601))
            east, north = with_projected_origin(east, north, None)
            return Positions(*placed_by_zones(east, north, zones, frame, names), columns, aside)
        crs, is_assumed = _crs_of(names, crs), crs is None
        east, north = _in_units(east, north, names, crs)
        if crs.is_geographic:
            east, north = signed(east, north, frame, names)
        if x is None and _is_pair(names, _CUT_SHORT) and not (np.abs(east) > 90).any():
            warn(COORDINATES_CUT_SHORT(columns=quoted(names)))
    assert crs is not None
    east, north = with_projected_origin(east, north, crs)
    with _advising_columns(shapes if is_shape else []):
        check_positions(east, north, crs, names)
    if not is_shape:  # A geometry may have been moved to another datum since.
        stated = on_stated_datum(frame, east, north, crs, is_assumed=is_assumed) or crs
        if stated != crs and crs.is_geographic and (planar := _first_pair(frame, _PLANAR)):
            raise BayesIssaError(
                f"The column of datums may describe {quoted(names)}, or only {quoted(planar)}. "
                f"Give crs='{stated.to_string()}' if the degrees are on that datum. Otherwise "
                f"read '{planar[0]}' and '{planar[1]}', by giving their EPSG code with crs=."
            )
        crs = stated

    lonlat, agreed = _first_pair(frame, _LONLAT[: -len(_CUT_SHORT)]), False
    if lonlat and not {*lonlat} & {*names} and all(frame[n].dtype.kind == "f" for n in lonlat):
        confirming = None if is_shape or x or y else names
        agreed = check_against_lonlat(east, north, crs, frame[lonlat], confirming)
    if zones is not None and not agreed:
        check_against_zones(east, north, crs, zones, names)
    if not (agreed or own or is_ours):  # A toy landscape may lie anywhere.
        with _advising_columns(shapes if is_shape else []):
            check_ground(east, north, crs, names)
    return Positions(east, north, crs, columns, aside)


@contextmanager
def _advising_columns(shapes: list[str]) -> Iterator[None]:
    """Advice to swap or rename columns cannot be followed while they are points."""
    try:
        yield
    except BayesIssaError as error:
        if not shapes or not re.search("x=|headers", str(error)):
            raise
        raise BayesIssaError(
            f"{error} First replace {quoted(shapes)} with two columns, named x and y."
        ) from error


def _written_points(frame: pd.DataFrame) -> list[str]:
    """A column of points as text, if the table has no pair of coordinates."""
    if _first_pair(frame, (*_LONLAT, *_PLANAR)):
        return []
    return [name for name in frame if is_wkt(frame[name])][:1]


def _geometry(frame: pd.DataFrame, source: Any) -> Any:
    """Return a table's active geometry. Only a table that has one imports geopandas."""
    names = [name for name, kind in frame.dtypes.items() if kind.name == "geometry"]
    if not names:
        return None
    import geopandas

    active = getattr(source, "active_geometry_name", None)
    return geopandas.GeoSeries(frame[active if active in names else names[0]])


def _read_points(geometry: Any) -> tuple[Floats, Floats]:
    present = geometry[~geometry.is_empty & ~geometry.isna()]
    single = (present.geom_type == "MultiPoint") & (present.count_geometries() == 1)
    if shapes := set(present[~single].geom_type) - {"Point"}:
        raise BayesIssaError(
            f"The geometry holds {quoted(sorted(shapes))} shapes, but a fix is one point. "
            "Give a layer of points, or name columns of coordinates with x= and y=."
        )
    corners = geometry.bounds.to_numpy()
    return corners[:, 0], corners[:, 1]


def _own_crs(own: object, given: pyproj.CRS | None) -> pyproj.CRS:
    crs = parse_crs(own) if own else given
    if crs is None:
        raise BayesIssaError("The points have no CRS. Give it with crs=, like 'EPSG:4326'.")
    if given is not None and not crs.equals(given, ignore_axis_order=True):
        raise BayesIssaError(
            f"crs= says {crs_label(given)}, but the points are in {crs_label(crs)}. Leave crs= "
            "out or, if the layer is wrong about itself, mend it with set_crs() or R's st_crs()."
        )
    return crs


def _first_pair(frame: pd.DataFrame, pairs: Sequence[tuple[str, str]]) -> list[str] | None:
    """Find a whole pair, so that R's column of row numbers, "X", is never taken for half of one."""
    named = {column_key(name): name for name in frame.columns}
    found = [
        [named[column_key(name)] for name in pair]
        for pair in pairs
        if all(column_key(name) in named for name in pair)
    ]
    filled = (pair for pair in found if frame[pair[0]].notna().any())
    return next(filled, found[0] if found else None)


def _is_pair(names: list[str], pairs: Sequence[tuple[str, str]]) -> bool:
    return [*map(column_key, names)] in ([*map(column_key, pair)] for pair in pairs)


def _are_degrees(names: list[str]) -> bool:
    """Say whether columns are named as longitude and latitude, and with no datum like NAD27."""
    words = ({"longitude", "lon", "long", "lng"}, {"latitude", "lat"})
    return _is_pair(names, _LONLAT) or all(
        known & {*name_words(name)} and not re.search(r"\d\d", column_key(name))
        for name, known in zip(names, words, strict=True)
    )


def _find_coordinates(
    frame: pd.DataFrame, x: str | None, y: str | None, crs: pyproj.CRS | None
) -> list[str]:
    pairs = [*_PLANAR, *_LONLAT] if crs is not None and crs.is_projected else [*_LONLAT, *_PLANAR]
    if x is not None or y is not None:
        # Half a pair is completed only by its own other half.
        keys = column_key(x), column_key(y)
        pairs = [(a, b) for a, b in pairs if column_key(a) == keys[0] or column_key(b) == keys[1]]
    elif whole := _first_pair(frame, pairs):
        pairs = [pair for pair in pairs if _is_pair(whole, [pair])]
    else:
        raise BayesIssaError(
            f"No pair of coordinate columns was recognised among {quoted(frame.columns, most=40)}. "
            "Name them with x='...' (longitude or easting) and y='...' (latitude or northing)."
            + ("" if crs else " Unless they are named as degrees, give their system with crs=.")
        )
    names = []
    for axis, (role, given) in enumerate((("x", x), ("y", y))):
        spellings = [name for pair in pairs for name in (pair[axis], pair[axis].rstrip("_"))]
        names.append(str(find_column(frame, role, given, spellings)))
    if names[0] == names[1]:
        raise BayesIssaError(f"x= and y= both name column '{names[0]}'. Give two columns.")
    return names


def _crs_of(names: list[str], given: pyproj.CRS | None) -> pyproj.CRS:
    if given is not None:
        return given
    if _are_degrees(names) or _is_pair(names[::-1], _CUT_SHORT):
        return LONLAT
    if _are_degrees(names[::-1]):
        raise BayesIssaError(
            f"x='{names[0]}' and y='{names[1]}' seem to be swapped: x is the longitude. "
            "Swap them or, if the columns are misnamed, confirm with crs='EPSG:4326'."
        )
    raise BayesIssaError(
        f"The coordinate system of columns {quoted(names)} is unknown. Give it with crs=: "
        "'EPSG:4326' for longitude and latitude, or the EPSG code of their projection."
    )


def _in_units(x: Floats, y: Floats, names: list[str], crs: pyproj.CRS) -> tuple[Floats, Floats]:
    """Convert from the unit that a header states to that of the coordinate system."""

    def converted(values: Floats, name: str) -> Floats:
        unit = column_unit(name) or ""
        if crs.is_geographic:
            return np.degrees(values) if unit.startswith("rad") else values
        if unit not in _METRES or not crs.is_projected:
            return values
        factor = _METRES[unit] / crs.axis_info[0].unit_conversion_factor
        return values if abs(factor - 1) < 1e-4 else values * factor  # A foot is the CRS's own.

    return converted(x, names[0]), converted(y, names[1])
