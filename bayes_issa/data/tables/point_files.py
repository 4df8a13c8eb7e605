"""Points in GeoJSON and GPX files."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_issa.core import limits
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.about import About
from bayes_issa.data.tables.archives import File, read_bytes
from bayes_issa.data.tables.text.cells import typed

_POINTS = ("geometry_x", "geometry_y")


def read_geojson(file: File) -> pd.DataFrame:
    """Read one row for each feature. One that is not a point has no position."""
    content = json.loads(read_bytes(file, limits.MOST_BYTES_IN_MEMORY))
    if not isinstance(content, dict) or content.get("type") != "FeatureCollection":
        raise BayesIssaError(
            f"'{file}' is JSON, but not a GeoJSON FeatureCollection. Export it as a CSV file."
        )
    features = content["features"]
    table = pd.DataFrame([feature.get("properties") or {} for feature in features])
    places = np.full((len(features), 2), np.nan)
    for row, feature in enumerate(features):
        shape = feature.get("geometry") or {}
        if shape.get("type") == "Point" and shape["coordinates"]:
            places[row] = shape["coordinates"][:2]
    if np.isnan(places).all():
        return table
    table[list(_POINTS)] = places
    # The standard allows only WGS 84, but sf and QGIS write other systems, and name them.
    crs = (content.get("crs") or {}).get("properties", {}).get("name")
    if crs is None and np.nanmedian(np.abs(places)) <= 360:
        crs = "EPSG:4326"
    return About(crs=crs, points=_POINTS).attached_to(table)


def read_gpx(file: File) -> dict[str, pd.DataFrame]:
    """Read the ``tracks``, each of which is the animal that it is named for, and ``waypoints``."""
    root = ElementTree.fromstring(read_bytes(file, limits.MOST_BYTES_IN_MEMORY))
    tracks = [
        _cells(point) | {"track": track.findtext("{*}name") or None, "track_number": str(number)}
        for number, track in enumerate(root.iterfind("{*}trk"), start=1)
        for point in track.iterfind("{*}trkseg/{*}trkpt")
    ]
    parts = {"tracks": tracks, "waypoints": [*map(_cells, root.iterfind("{*}wpt"))]}
    return {name: _gpx_table(rows) for name, rows in parts.items() if rows}


def _cells(point: ElementTree.Element) -> dict[str, str | None]:
    leaves = {each.tag.rpartition("}")[2]: each.text for each in point.iter() if not len(each)}
    return leaves | {"lon": point.get("lon"), "lat": point.get("lat")}


def _gpx_table(rows: list[dict[str, str | None]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, dtype="str").dropna(axis="columns", how="all")
    for name in table.columns.difference(["track", "name"]):
        if (values := typed(pa.array(table[name]))) is not None:
            table[name] = values.to_pandas()
    id_column = "track" if "track" in table else None
    return About(notes=("GPX times are in UTC.",), id_column=id_column).attached_to(table)
