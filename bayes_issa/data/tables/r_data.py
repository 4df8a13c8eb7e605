"""Tables in R's own files: data frames, and the points and tracks of R's packages."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.about import About, about
from bayes_issa.data.tables.archives import File
from bayes_issa.data.tables.r_columns import COLUMN_CLASSES, Attributes, floats
from bayes_issa.data.tables.r_parser import parse_r_file


@dataclass(frozen=True, eq=False)
class _Points:
    x: Floats
    y: Floats
    crs: str | None


@dataclass(frozen=True)
class RTable:
    """An object that is converted only when asked for, so that it cannot spoil the others."""

    read: Callable[[], pd.DataFrame]
    is_data_frame: bool


def r_tables(file: File) -> dict[str, RTable]:
    """Find the tables in an ``.rda``, ``.RData`` or ``.rds`` file, by name."""

    def convert(each: RObject) -> Any:
        encoding = parsed.extra.encoding or "utf_8"
        return rdata.conversion.convert(each, _CONSTRUCTORS, default_encoding=encoding)

    def attribute(each: RObject, name: str) -> list[str]:
        found = _tagged(each.attributes, convert).get(name)
        return [] if found is None else [*map(str, convert(found))]

    def read(name: str) -> pd.DataFrame:
        with _reading(f"{file}/{name}" if len(objects) > 1 else file):
            return convert(objects[name])

    with _reading(file):
        parsed = parse_r_file(file)
        top = parsed.object
        objects = _tagged(top, convert) or {"table": top}
        if top.info.type is RObjectType.VEC and not _TABLES.keys() & attribute(top, "class"):
            objects = dict(zip(attribute(top, "names"), top.value, strict=False))
        classes = {name: attribute(each, "class") for name, each in objects.items()}
    tables = {
        name: RTable(partial(read, name), "data.frame" in own)
        for name, own in classes.items()
        if _TABLES.keys() & own
    }
    if not tables:
        raise BayesIssaError(
            f"'{file}' holds no data frame. In R, save the table with "
            "saveRDS(as.data.frame(table), 'table.rds') and give that file."
        )
    return tables


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # Tibbles and amt's tracks are data frames too, which rdata falls back on.
            warnings.filterwarnings("ignore", "Missing constructor for R class")
            warnings.filterwarnings("ignore", "(Unknown|Wrong) (file type|extension)")
            yield
    except BayesIssaError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        cause = str(error) or "it holds an object of a kind that is not known here"
        raise BayesIssaError(
            f"'{name}' could not be read as an R data file ({cause}). "
            "In R, save the table with write.csv() and give that file."
        ) from error


def _tagged(pairs: RObject | None, convert: Callable[[RObject], Any]) -> dict[str, RObject]:
    """The items of a pairlist, which is how R keeps a workspace, and any object's attributes."""
    items = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST and pairs.tag is not None:
        items[str(convert(pairs.tag))] = pairs.value[0]
        pairs = pairs.value[1]
    return items


def _data_frame(columns: Mapping[str, Any], attributes: Attributes) -> pd.DataFrame:
    if len(columns) != len(attributes["names"]):
        raise ValueError("two of its columns have the same name")
    plain: dict[str, Any] = {}
    stated, nested = About(crs=_crs(attributes.get("crs_"))), []
    for name, column in columns.items():
        if isinstance(column, _Points):
            plain |= {f"{name}_x": column.x, f"{name}_y": column.y}
            if name == np.ravel(attributes.get("sf_column", name))[0]:
                stated = About(crs=column.crs, points=(f"{name}_x", f"{name}_y"))
            continue
        items = list(column.values()) if isinstance(column, Mapping) else column
        if isinstance(items, list) and items and all(isinstance(c, pd.DataFrame) for c in items):
            nested.append(items)
            continue
        if isinstance(column, Mapping):
            raise ValueError(f"column '{name}' is a named list")
        if isinstance(column, list):
            column = pd.Series(column, dtype=object).to_numpy()
        elif hasattr(column, "dims"):  # A vector with names arrives as a DataArray.
            column = column.to_numpy()
        if isinstance(column, np.ndarray):
            if column.ndim == 2 and column.shape[1] == 1:  # As scale() leaves it.
                column = column[:, 0]
            if column.dtype.kind == "f":
                column = floats(column)
        plain[name] = column
    frame = rdata.conversion.dataframe_constructor(plain, attributes)
    if len(nested) > 1:
        raise ValueError("it has several columns of nested tables")
    if nested:
        return _unnested(frame, nested[0])
    if {"id", "burst"} <= attributes.keys():  # A burst of an ltraj.
        frame = frame.assign(id=attributes["id"][0], burst=attributes["burst"][0])
        frame = _beside(frame, attributes.get("infolocs"))
    roles = (attributes.get(key, [None])[0] for key in ("track_id_column", "time_column"))  # move2
    id_column, time_column = (str(name) if name in frame else None for name in roles)
    return replace(stated, id_column=id_column, time_column=time_column).attached_to(frame)


def _beside(frame: pd.DataFrame, more: Any) -> pd.DataFrame:
    """Add the columns of another table, if there is one. Those that would clash get a suffix."""
    if not isinstance(more, pd.DataFrame) or more.empty:
        return frame
    more = more.rename(columns={name: f"{name}_data" for name in frame})
    return pd.concat([frame, more.set_axis(frame.index)], axis=1)


def _ltraj(bursts: Any, attributes: Attributes) -> pd.DataFrame:
    """The tracks of adehabitatLT."""
    frame = pd.concat(bursts.values() if isinstance(bursts, Mapping) else bursts, ignore_index=True)
    crs = _crs(attributes.get("proj4string"))
    return About(crs=crs, points=("x", "y"), id_column="id", time_column="date").attached_to(frame)


def _sp_points(points: Any, slots: Attributes) -> pd.DataFrame:
    """The points of sp, to which the package move adds times and, in a stack, animals."""
    x, y = floats(slots["coords"]).T[:2]
    own = {name: slots[name] for name in ("trackId", "timestamps") if name in slots}
    frame = _beside(pd.DataFrame({"coords_x": x, "coords_y": y} | own), slots["data"])
    return About(
        crs=_crs(slots["proj4string"]),
        points=("coords_x", "coords_y"),
        id_column="trackId" if "trackId" in own else None,
        time_column="timestamps" if "timestamps" in own else None,
    ).attached_to(frame)


def _unnested(outer: pd.DataFrame, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One table for each animal, as amt's users keep their tracks."""
    if len({about(table) for table in tables}) > 1:
        raise ValueError("its nested tables are in different coordinate systems")
    inner = pd.concat(tables, ignore_index=True)
    outer = outer.iloc[np.repeat(np.arange(len(tables)), [len(table) for table in tables])]
    outer = outer.drop(columns=inner.columns, errors="ignore").reset_index(drop=True)
    return about(tables[0]).attached_to(pd.concat([outer, inner], axis=1))


def _crs(stated: Any) -> str | None:
    """Read sf's record of a CRS, old or new, or sp's."""
    parts = stated if isinstance(stated, Mapping) else getattr(stated, "__dict__", {})
    for key in ("wkt", "proj4string", "projargs"):
        if isinstance(text := np.ravel(parts.get(key, ""))[0], str) and text:
            return str(text)
    return None


def _points(shapes: Any, attributes: Attributes) -> _Points:
    if isinstance(shapes, list | Mapping):
        shapes = shapes.values() if isinstance(shapes, Mapping) else shapes
        shapes = [complex(*np.ravel(shape)[:2]) for shape in shapes]
    points = np.asarray(shapes, complex)
    return _Points(floats(points.real), floats(points.imag), _crs(attributes.get("crs")))


def _shapes(shapes: Any, attributes: Attributes) -> Any:
    """Lines and polygons are no fixes, but their table may have columns of coordinates too."""
    return np.full(len(shapes), np.nan)


_TABLES: dict[str | bytes, Any] = {
    "data.frame": _data_frame,
    "ltraj": _ltraj,
    **dict.fromkeys(("SpatialPointsDataFrame", "Move", "MoveStack"), _sp_points),
}
_CONSTRUCTORS = _TABLES | COLUMN_CLASSES | {"sfc_POINT": _points, "sfc": _shapes}
