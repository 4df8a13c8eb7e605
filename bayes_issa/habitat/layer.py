"""One band of one raster file, read by window."""

import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_count, require_number
from bayes_issa.habitat.grid import Grid
from bayes_issa.telemetry.projection import parse_crs, transform_points

OTHER_CLASS = "other"

_TILE = 1024  # cells a side: points cost only the tiles that they touch
_GDAL_CACHE_BYTES = 64 * 2**20
_HUGE = 1e37
_USUAL_NODATA = (-9999, -99999, -32767, -32768, 1 - 2**31, -(2**31), 2**31 - 1, 2**32 - 1)


@dataclass(frozen=True, eq=False)
class Layer:
    """A raster covariate. Its value at a point is that of the cell which holds the point.

    Parameters
    ----------
    path
        Any raster file that GDAL reads.
    band
        The band, counted from 1. Needed if the file has several.
    nodata
        A stored value that means no data, besides any that the file flags.
    classes
        Makes the layer a factor: class names, each with its codes. The first is the reference,
        and codes that are not listed form the class ``"other"``.
    fill
        The value (for a class raster, the code) to use on no-data cells within the raster.
    crs
        The raster's CRS, if the file states none or a wrong one.

    Examples
    --------
    >>> cover = Layer(example_data("elk/landcover.tif"), nodata=0, classes={"forest": [1, 2, 3]})
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    band: int | None = None
    nodata: float | None = None
    classes: Mapping[str, Iterable[int] | int] | None = None
    fill: float | None = None
    crs: Any = None
    grid: Grid = field(init=False, repr=False)
    _class_of_code: dict[int, str] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise BayesIssaError(
                f"A layer must be the path of a raster file, not a {type(self.path).__name__}."
            )
        path = Path(self.path).expanduser().absolute()
        if not path.exists():
            raise BayesIssaError(f"The raster '{self.path}' does not exist. Check the path.")
        if self.fill is not None:
            require_number("fill", self.fill)
        if self.nodata is not None and not isinstance(self.nodata, numbers.Real):
            raise BayesIssaError(f"nodata={self.nodata!r} must be a number.")
        object.__setattr__(self, "path", path)
        object.__setattr__(self, "_class_of_code", _index_classes(self.classes))
        with self._open() as raster:
            self._check_band(raster.count)
            object.__setattr__(self, "grid", self._grid_of(raster))

    @property
    def levels(self) -> tuple[str, ...] | None:
        """Class names, in the order that values index them. None for a continuous layer."""
        if self.classes is None:
            return None
        return tuple(dict.fromkeys([*self._class_of_code.values(), OTHER_CLASS]))

    @property
    def _codes(self) -> tuple[tuple[int, str], ...] | None:
        return tuple(sorted(self._class_of_code.items())) or None

    def read(self, rows: slice, columns: slice) -> Floats:
        """Values (or indices into `levels`) of a block of cells, with NaN on no data."""
        with self._open() as raster:
            return self._decode(raster, self._read_stored(raster, rows, columns))

    def sample(self, x: Floats, y: Floats, crs: pyproj.CRS) -> Floats:
        """Values (or indices into `levels`) at points, with NaN on no data and off the raster."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        inside, rows, columns = self.grid.locate(
            *transform_points(x.ravel(), y.ravel(), crs, self.grid.crs)
        )
        tiles = rows // _TILE * (self.grid.shape[1] // _TILE + 1) + columns // _TILE
        order = np.argsort(tiles, kind="stable")
        found = np.empty(len(rows))
        with self._open() as raster:
            for points in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
                if len(points):
                    r, c = rows[points], columns[points]
                    top, left = r.min(), c.min()
                    block = self._read_stored(
                        raster, slice(top, r.max() + 1), slice(left, c.max() + 1)
                    )
                    found[points] = self._decode(raster, block[r - top, c - left])
        values = np.full(x.size, np.nan)
        values[inside] = found
        return values.reshape(x.shape)

    @contextmanager
    def _open(self) -> Iterator[rasterio.DatasetReader]:
        try:
            with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", NotGeoreferencedWarning)  # refused below
                    raster = rasterio.open(self.path)
                with raster:
                    yield raster
        except RasterioError as error:
            raise BayesIssaError(
                f"'{self.path}' could not be read as a raster ({error}). Save it as a GeoTIFF."
            ) from error

    def _check_band(self, count: int) -> None:
        if self.band is None and count != 1:
            raise BayesIssaError(f"'{self.path}' has {count} bands. Say which to use, with band=.")
        if self.band is not None and require_count("band", self.band) > count:
            raise BayesIssaError(f"band={self.band}, but '{self.path}' has only {count}.")

    def _grid_of(self, raster: rasterio.DatasetReader) -> Grid:
        if raster.transform.is_identity:
            raise BayesIssaError(
                f"'{self.path}' is not georeferenced: it does not say where its cells lie. "
                "Export it again as a GeoTIFF."
            )
        if self.crs is None and not raster.crs:
            raise BayesIssaError(
                f"'{self.path}' has no CRS. Give the layer one, such as crs='EPSG:32611'."
            )
        crs = parse_crs(raster.crs.to_wkt() if self.crs is None else self.crs)
        return Grid(raster.transform, raster.shape, crs)

    def _read_stored(
        self, raster: rasterio.DatasetReader, rows: slice, columns: slice
    ) -> np.ma.MaskedArray:
        return raster.read(self.band or 1, window=Window.from_slices(rows, columns), masked=True)

    def _decode(self, raster: rasterio.DatasetReader, stored: np.ma.MaskedArray) -> Floats:
        values = stored.data.astype(float)
        missing = np.ma.getmaskarray(stored) | ~np.isfinite(values)
        if self.nodata is not None:
            # A float32 cell, or a huge one, matches a typed value only to its printed digits.
            tolerance = 1e-6 if stored.dtype == np.float32 or abs(self.nodata) > _HUGE else 0
            missing |= np.isclose(values, self.nodata, rtol=tolerance, atol=0)
        values[missing] = np.nan
        self._refuse_unflagged_nodata(values)
        band = (self.band or 1) - 1
        values = values * raster.scales[band] + raster.offsets[band]
        if self.fill is not None:
            values[missing] = self.fill
        return values if self.levels is None else self._classify(values, self.levels)

    def _refuse_unflagged_nodata(self, values: Floats) -> None:
        suspect = np.isin(values, _USUAL_NODATA) | (np.abs(values) > _HUGE)
        if suspect.any():
            value = format(values[suspect][0], ".17g")
            raise BayesIssaError(
                f"'{self.path}' has cells of {value}, which usually means no data but is not "
                f"flagged so. Give the layer nodata={value}."
            )

    def _classify(self, codes: Floats, levels: tuple[str, ...]) -> Floats:
        fractional = np.abs(codes - np.round(codes)) > 0
        if fractional.any():
            raise BayesIssaError(
                f"'{self.path}' has the value {codes[fractional][0]:g}, which is no class code. "
                "Leave out classes=, or resample the raster by nearest neighbour."
            )
        indices = np.where(np.isnan(codes), np.nan, levels.index(OTHER_CLASS))
        for index, level in enumerate(levels):
            members = [code for code, name in self._class_of_code.items() if name == level]
            indices[np.isin(codes, members)] = index
        return indices


def _index_classes(classes: Mapping[str, Iterable[int] | int] | None) -> dict[int, str]:
    if classes is None:
        return {}
    example = "such as {'forest': [1, 2, 3], 'open': [7, 8]}"
    if not isinstance(classes, Mapping) or not classes:
        raise BayesIssaError(f"classes={classes!r} must map names to codes, {example}.")
    class_of_code: dict[int, str] = {}
    for name, given in classes.items():
        codes = list(given) if isinstance(given, Iterable) else [given]
        if not codes or not all(isinstance(code, numbers.Integral) for code in codes):
            raise BayesIssaError(
                f"The class '{name}' has the codes {given!r}. Give whole numbers, {example}."
            )
        for code in codes:
            if class_of_code.setdefault(int(code), str(name)) != str(name):
                both = quoted([class_of_code[code], name])
                raise BayesIssaError(f"The code {code} is in two classes, {both}. Keep it in one.")
    return class_of_code
