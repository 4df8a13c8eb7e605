"""From one table, whatever its column names, to animals, times and positions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.tables.columns import as_labels, as_numbers, column_key, find_column
from bayes_issa.tables.reader import TableSource, read_table
from bayes_issa.tables.times import parse_times
from bayes_issa.telemetry.animals import check_one_animal, could_be_id, find_id_column
from bayes_issa.telemetry.positions import check_positions
from bayes_issa.telemetry.projection import LONLAT, crs_label

_TIME = (
    *("timestamp", "timestamp_utc", "datetime_utc", "utc_datetime", "datetime_gmt", "gmt_datetime"),
    *("datetime", "acquisition_time", "time_utc", "utc_time", "time_gmt", "gmt_time"),
    *("fix_time", "gps_time", "t_", "time", "date"),
)
_LONLAT = (
    ("location-long", "location-lat"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("gps_longitude", "gps_latitude"),
    ("decimalLongitude", "decimalLatitude"),
)
_PLANAR = (
    ("x_", "y_"),
    ("easting", "northing"),
    ("utm-easting", "utm-northing"),
    ("utm_x", "utm_y"),
    ("x_utm", "y_utm"),
    ("utm_e", "utm_n"),
    ("coords.x1", "coords.x2"),
)


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said about the tables; see `read_tracks`."""

    id: str | Literal[False] | None
    time: str | Sequence[str] | None
    x: str | None
    y: str | None
    crs: pyproj.CRS | None
    tz: str | None
    date_order: str | None


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of a table: ``id t_ x_ y_`` in `fixes`, gaps included, and the other columns."""

    fixes: pd.DataFrame
    others: pd.DataFrame
    crs: pyproj.CRS


def recognise(source: TableSource, hints: Hints, default_id: str) -> Rows:
    """Read a table and find its fixes. Without an id column, the animal is `default_id`."""

    def is_id(name: str) -> bool:
        return column_key(name) == column_key(hints.id) if hints.id else could_be_id(name)

    frame = read_table(source, text_columns=is_id)
    if frame.empty:
        raise BayesIssaError("The table has no rows. Export it again, with its fixes.")

    geometry = _geometry_of(source)
    if geometry is not None and hints.x is None and hints.y is None:
        x, y, crs = _read_points(geometry, hints.crs)
        used = []
    else:
        used = _find_coordinates(frame, hints)
        x, y, crs = as_numbers(frame[used[0]]), as_numbers(frame[used[1]]), _crs_of(used, hints)
    check_positions(x, y, crs, used or ["x", "y"])
    if geometry is not None:
        used.append(str(geometry.name))

    time_columns = _find_time(frame, hints.time)
    times = parse_times(_joined(frame, time_columns), tz=hints.tz, date_order=hints.date_order)

    id_column = None
    if hints.id is None:
        id_column = find_id_column(frame)
    elif hints.id is not False:
        id_column = find_column(frame, "id", hints.id, [])
    ids = as_labels(frame[id_column]) if id_column else default_id

    fixes = pd.DataFrame({"id": ids, "t_": times, "x_": x, "y_": y}, copy=False)
    others = frame.drop(columns=[*used, *time_columns, *([id_column] if id_column else [])])
    if hints.id is None and id_column is None:
        check_one_animal(fixes, others)
    return Rows(fixes, others, crs)


def _geometry_of(source: object) -> Any:
    """Return a GeoDataFrame's active geometry, without importing geopandas."""
    return getattr(source, "geometry", None) if hasattr(type(source), "set_geometry") else None


def _read_points(geometry: Any, given: pyproj.CRS | None) -> tuple[Floats, Floats, pyproj.CRS]:
    if shapes := set(geometry[~geometry.is_empty].geom_type.dropna()) - {"Point"}:
        raise BayesIssaError(
            f"The geometry holds {quoted(sorted(shapes))} shapes, but a fix is one point. "
            "Give a layer of points, or name columns of coordinates with x= and y=."
        )
    crs = geometry.crs or given
    if crs is None:
        raise BayesIssaError("The GeoDataFrame has no CRS. Give it with crs=, like 'EPSG:4326'.")
    if given is not None and not crs.equals(given, ignore_axis_order=True):
        raise BayesIssaError(
            f"crs= says {crs_label(given)}, but the GeoDataFrame is in {crs_label(crs)}. "
            "Leave crs= out, or convert the GeoDataFrame with .to_crs()."
        )
    corners = geometry.bounds.to_numpy()
    return corners[:, 0], corners[:, 1], crs


def _find_coordinates(frame: pd.DataFrame, hints: Hints) -> list[str]:
    """Find x and y as a pair, so that R's column of row numbers, "X", is never taken for one."""
    planar_first = hints.crs is not None and hints.crs.is_projected
    pairs: Sequence[tuple[str, str]] = (
        (*_PLANAR, *_LONLAT) if planar_first else (*_LONLAT, *_PLANAR)
    )
    keys = {column_key(name) for name in frame.columns}
    if hints.x is not None or hints.y is not None:
        # Half a pair is completed only by its own other half.
        pairs = tuple(
            (x, y)
            for x, y in pairs
            if column_key(x) == column_key(hints.x) or column_key(y) == column_key(hints.y)
        )
    elif whole := [pair for pair in pairs if {*map(column_key, pair)} <= keys]:
        pairs = tuple(whole[:1])
    else:
        raise BayesIssaError(
            f"No pair of coordinate columns was recognised among {quoted(frame.columns, most=40)}. "
            "Name them with x='...' (longitude or easting) and y='...' (latitude or northing)."
        )
    names = []
    for axis, (role, given) in enumerate((("x", hints.x), ("y", hints.y))):
        spellings = [name for pair in pairs for name in (pair[axis], pair[axis].rstrip("_"))]
        names.append(str(find_column(frame, role, given, spellings)))
    if names[0] == names[1]:
        raise BayesIssaError(f"x= and y= both name column '{names[0]}'. Give two columns.")
    return names


def _crs_of(names: list[str], hints: Hints) -> pyproj.CRS:
    keys = tuple(map(column_key, names))
    known = [tuple(map(column_key, pair)) for pair in _LONLAT]
    if keys[::-1] in known and hints.crs is None:
        raise BayesIssaError(
            f"x='{names[0]}' and y='{names[1]}' seem to be swapped: x is the longitude. "
            "Swap them or, if the columns are misnamed, confirm with crs='EPSG:4326'."
        )
    if hints.crs is not None:
        return hints.crs
    if keys in known:
        return LONLAT
    raise BayesIssaError(
        f"The coordinate system of columns {quoted(names)} is unknown. Give it with crs=: "
        "'EPSG:4326' for longitude and latitude, or the EPSG code of their projection."
    )


def _find_time(frame: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    """Find the column of times, or a column of dates and its column of clock times."""
    if isinstance(given, list | tuple):
        if len(given) not in (1, 2):
            raise BayesIssaError(f"time={given!r} must name one column, or a date and a time.")
        return [str(find_column(frame, "time", name, [])) for name in given]
    name = str(find_column(frame, "time", given, _TIME))  # type: ignore[arg-type]
    sample = frame[name].dropna()[:100].astype("str")
    is_clock = len(sample) and sample.str.match(r"\d{1,2}:\d\d").all()
    if is_clock and "time" in (key := column_key(name)):
        date = find_column(frame, "time", None, [key.replace("time", "date")], required=False)
        if date is not None:
            return [date, name]
    if is_clock:
        raise BayesIssaError(
            f"Column '{name}' has times of day, such as '{sample.iloc[0]}', but no dates. "
            f"Name both columns, the date first: time=['...', '{name}']."
        )
    return [name]


def _joined(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    if len(names) == 1:
        return frame[names[0]]
    date, clock = (frame[name] for name in names)
    if clock.dtype.kind == "m":
        clock = (pd.Timestamp(0) + clock).dt.strftime("%H:%M:%S.%f")
    return (date.astype("str") + " " + clock.astype("str")).rename(" and ".join(names))
