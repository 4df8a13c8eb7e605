"""A table's column of datums or of EPSG codes, as the source of its CRS or a check on it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyproj
from pyproj.crs import ProjectedCRS

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.tables.columns import as_labels, columns_named
from bayes_issa.data.telemetry.recognise.positions import is_located
from bayes_issa.geo.projection import ELLIPSOID, crs_label, to_lonlat

_DATUM_COLUMNS = ("datum", "geodetic_datum", "map_datum", "horizontal_datum", "gps_datum")
_CODE_COLUMNS = ("epsg", "epsg_code", "srid", "crs")
_CODE = re.compile(r"(?i)(?:EPSG:? ?)?(\d{4,5})")
_UNSTATED = re.compile(r"(?i)unknown|not ?recorded|none|-")
_DATUMS = (
    {"WGS84": 4326, "WGS72": 4322, "NAD83": 4269, "NAD27": 4267, "ETRS89": 4258, "ED50": 4230}
    | {"GDA94": 4283, "GDA2020": 7844, "AGD66": 4202, "AGD84": 4203, "OSGB36": 4277}
    | {"NZGD2000": 4167, "NZGD49": 4272, "SAD69": 4618, "SIRGAS2000": 4674, "ARC60": 4210}
)
_SAME_METRES = 5.0  # Less than a fix's own error.


def stated_crs(frame: pd.DataFrame, *, of_degrees: bool) -> pyproj.CRS | None:
    """The system in a column of EPSG codes. A projection is not that `of_degrees`."""
    for name in columns_named(frame, _CODE_COLUMNS):
        labels = as_labels(frame[name]).dropna().unique()
        if len(labels) and all(map(_CODE.fullmatch, labels)):
            systems = [_named(label) for label in labels]
            if of_degrees and not all(system and system.is_geographic for system in systems):
                continue
            if any(system != systems[0] for system in systems):
                raise _mixed(name, labels)
            return systems[0]
    return None


def on_stated_datum(
    frame: pd.DataFrame, x: Floats, y: Floats, crs: pyproj.CRS, *, is_assumed: bool
) -> pyproj.CRS | None:
    """Check `crs` against a column of datums, if any, and move it to that datum if `is_assumed`."""
    if not (crs.is_geographic or crs.utm_zone):  # A national grid has only one datum.
        return None
    for name in columns_named(frame, _DATUM_COLUMNS):
        rows = np.flatnonzero(is_located(x, y))
        labels = as_labels(frame[name]).iloc[rows].dropna().unique()
        labels = [label for label in labels if not _UNSTATED.fullmatch(label)]
        # In several languages, "Datum" is the date.
        if not labels or not all(re.match(r"[A-Za-z]{2}|\d{4,5}$", label) for label in labels):
            continue
        systems = {label: found for label in labels if (found := _named(label)) is not None}
        if unknown := [label for label in labels if label not in systems]:
            if is_assumed and not labels[0].isdigit():
                raise BayesIssaError(
                    f"Column '{name}' names the datum {quoted(unknown, most=4)}, which is not "
                    "known here. Give the EPSG code of the coordinates with crs=."
                )
            continue
        lon, lat = to_lonlat(np.median(x[rows]), np.median(y[rows]), crs)
        datums = [system.geodetic_crs or system for system in systems.values()]
        if any(_metres_apart(lon, lat, datums[0], other) > _SAME_METRES for other in datums):
            raise _mixed(name, labels)
        if (apart := _metres_apart(lon, lat, datums[0], crs.geodetic_crs)) <= _SAME_METRES:
            return crs
        if not is_assumed:
            raise BayesIssaError(
                f"Column '{name}' gives the datum as '{labels[0]}', which lies {apart:,.0f} m from "
                f"that of {crs_label(crs)}. Give a crs= on that datum. If the column is out of "
                "date, remove it."
            )
        if crs.is_geographic:
            return datums[0]
        return ProjectedCRS(crs.coordinate_operation, labels[0], geodetic_crs=datums[0])
    return None


def _named(label: str) -> pyproj.CRS | None:
    short = re.sub(r"\(.*\)|[\W_]|19(?=\d\d)|CONUS", "", label.upper().removeprefix("D_"))
    code = found[1] if (found := _CODE.fullmatch(label)) else _DATUMS.get(short)
    try:
        system = pyproj.CRS.from_epsg(code) if code else None
    except pyproj.exceptions.CRSError:
        return None
    return system if system is not None and system.geodetic_crs else None


def _metres_apart(lon: Floats, lat: Floats, one: object, other: object) -> float:
    ends = [to_lonlat(lon, lat, datum) for datum in (one, other)]
    return float(ELLIPSOID.inv(*ends[0], *ends[1])[2])


def _mixed(name: str, labels: Iterable[str]) -> BayesIssaError:
    return BayesIssaError(
        f"Column '{name}' puts the fixes in different systems, {quoted(labels, most=4)}. Save the "
        "rows of each in a file of its own, and give the list of files."
    )
