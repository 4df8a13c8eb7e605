"""Points, lines and polygons, from a vector file or a GeoDataFrame."""

import os
import warnings
from typing import Any

import numpy as np
import pyproj

from bayes_issa.core.display import counted
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.extras import require_extra
from bayes_issa.core.gdal_guard import local_vector, require_plain_condition
from bayes_issa.geo.globe import geocentric
from bayes_issa.geo.projection import crs_label, parse_crs

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".kml", ".fgb", ".gml", ".gdb", ".zip")


class Features:
    """Points, lines or polygons, for `Layer.distance_to` and `Layer.indicator`.

    Needs the extra ``vector``.

    Parameters
    ----------
    path
        A vector file, such as a GeoPackage or a shapefile, or a GeoDataFrame or GeoSeries.
    layer
        The table within the file. Needed if it has several.
    where
        A plain SQL condition on the file's attributes, such as ``"surface = 'paved'"``.
    crs
        The features' CRS, if they state none or a wrong one.

    Examples
    --------
    >>> roads = Features("roads.gpkg", where="surface = 'paved'")
    """

    def __init__(
        self, path: Any, *, layer: str | None = None, where: str | None = None, crs: Any = None
    ) -> None:
        require_extra("vector", "Features")
        import shapely

        self.recipe = f"features where {' '.join(str(where).split())}" if where else "features"
        if isinstance(path, str | os.PathLike):
            self.label = f"'{path}'"
            shapes, stated = _read(path, layer, where)
        elif hasattr(path, "crs") and hasattr(path, "geometry"):
            if layer is not None or where is not None:
                raise BayesIssaError(
                    "layer= and where= apply to files. Select the GeoDataFrame's rows instead."
                )
            self.label = f"the {type(path).__name__}"
            shapes, stated = np.asarray(path.geometry), path.crs
        else:
            raise BayesIssaError(
                "Features need the path of a vector file or a GeoDataFrame, not a "
                f"{type(path).__name__}."
            )
        while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            shapes = shapely.get_parts(shapes)
        self.shapes = shapes[~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)]
        if not len(self.shapes):
            cause = f" where {where}. Check the condition" if where else ". Check the source"
            raise BayesIssaError(f"There are no points, lines or polygons in {self.label}{cause}.")
        if crs is None and not stated:
            raise BayesIssaError(
                f"The features of {self.label} have no CRS. Give one, such as crs='EPSG:32611'."
            )
        self._crs = parse_crs(stated if crs is None else crs)
        corners = shapely.bounds(self.shapes).reshape(-1, 2)
        if (off := np.isnan(geocentric(corners[:, 0], corners[:, 1], self._crs)[:, 0])).any():
            x, y = corners[off][0]
            raise BayesIssaError(
                f"The features of {self.label} reach ({x:.8g}, {y:.8g}), which is no place in "
                f"{crs_label(self._crs)}. Give their real CRS, with crs=."
            )

    @property
    def crs(self) -> pyproj.CRS:
        """The features' coordinate system."""
        return self._crs

    def __repr__(self) -> str:
        shapes = counted(len(self.shapes), "shape")
        return f"<Features of {self.label}: {shapes}; {self._crs.name}>"


def _read(name: str | os.PathLike[str], layer: str | None, where: str | None) -> tuple[Any, Any]:
    import pyogrio
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    path = local_vector(name)
    if where is not None:
        require_plain_condition(where)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Measured")  # only x and y are used
            tables = [table for table, kind in pyogrio.list_layers(path) if kind]
            layer = _chosen_table(name, tables, layer)
            try:
                about, _, shapes, _ = pyogrio.raw.read(
                    path, layer=layer, where=where, columns=None if where else [], force_2d=True
                )
            except (ValueError, TypeError, DataLayerError) as error:
                if where is None:
                    raise
                fields = pyogrio.read_info(path, layer=layer)["fields"]
                raise BayesIssaError(
                    f"where={where!r} is no valid condition on '{name}'. Write SQL, with text in "
                    f"single quotes, on its attributes: {quoted(fields) or 'it has none'}."
                ) from error
        return shapely.from_wkb(shapes, on_invalid="fix"), about["crs"]
    except (DataSourceError, DataLayerError) as error:
        raise BayesIssaError(
            f"'{name}' could not be read as a vector file ({error}). Save it as a GeoPackage."
        ) from error


def _chosen_table(name: object, tables: list[str], layer: str | None) -> str:
    if not tables:
        raise BayesIssaError(f"'{name}' holds no geometry. Save the features as a GeoPackage.")
    if layer is None and len(tables) > 1:
        raise BayesIssaError(f"'{name}' holds {quoted(tables)}. Say which to use, with layer=.")
    if layer is not None and layer not in tables:
        raise BayesIssaError(f"'{name}' has no layer {layer!r}. {suggestion(layer, tables)}")
    return layer or tables[0]
