"""The slices of an xarray cube or a NetCDF file, placed by the CF conventions."""

import numbers
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.data.habitat.sources.band import (
    Band,
    StoredReader,
    file_version,
    no_crs,
    replaced,
)
from bayes_issa.data.habitat.sources.coding import Coding
from bayes_issa.data.habitat.units import stated_unit
from bayes_issa.data.tables.netcdf_record import HDF5_MARK
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import parse_crs

_DEGREES = {"x": ("lon", "longitude", "degrees_east"), "y": ("lat", "latitude", "degrees_north")}
_AXES = {
    "x": ("x", "easting", "projection_x_coordinate", *_DEGREES["x"]),
    "y": ("y", "northing", "projection_y_coordinate", *_DEGREES["y"]),
}
_NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


type Cube = xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class Slice(Band):
    """One time of a cube of (time, y, x). `flips` are the steps that turn it north up."""

    # A file is opened for each reading, so that it is never held open and never stale.
    source: xr.Variable | Path
    variable: Hashable
    sizes: dict[Hashable, int]
    position: dict[Hashable, int]
    axes: tuple[Hashable, Hashable]
    flips: tuple[int, int]
    attrs: dict[str, Any]

    def _version(self) -> object:
        return file_version(self.source) if isinstance(self.source, Path) else None

    def legend(self) -> dict[int, str]:
        """From CF's flag_values and flag_meanings."""
        codes = np.ravel(self.attrs.get("flag_values", []))
        names = str(self.attrs.get("flag_meanings", "")).split()
        is_whole = codes.dtype.kind in "iuf" and len(codes) == len(names)
        return dict(zip(map(int, codes), names, strict=True)) if is_whole else {}

    @contextmanager
    def _opened(self) -> Iterator[StoredReader]:
        if not isinstance(self.source, Path):
            yield partial(self._stored, self.source)
            return
        with _open_cube(self.source) as dataset:
            cube = dataset.variables.get(self.variable)
            if cube is None or dict(cube.sizes) != self.sizes:
                raise replaced(self.source)
            yield partial(self._stored, cube)

    def _stored(self, cube: xr.Variable, rows: slice, columns: slice) -> np.ma.MaskedArray:
        spans = [
            span if step > 0 else slice(size - span.stop, size - span.start)
            for span, step, size in zip((rows, columns), self.flips, self.grid.shape, strict=True)
        ]
        plane = cube.isel({**self.position, **dict(zip(self.axes, spans, strict=True))}).compute()
        cells = np.array(plane.transpose(*self.axes).to_numpy()[:: self.flips[0], :: self.flips[1]])
        attrs, missing = self.attrs, np.zeros(cells.shape, bool)
        for flag in (flag for key in _NODATA_KEYS for flag in np.ravel(attrs.get(key, []))):
            if isinstance(flag, np.number):
                missing |= cells == flag.item()
        if _is_unsigned(attrs) and cells.dtype.kind == "i":
            cells = cells.astype(f"u{cells.itemsize}")
        low, high = attrs["valid_range"]
        return np.ma.MaskedArray(cells, missing | (cells < low) | (cells > high))


def is_cube(source: object) -> bool:
    """Whether this is an xarray object, or the path of a NetCDF file."""
    if isinstance(source, Path):
        return source.suffix.lower() in _NETCDF
    return isinstance(source, xr.Dataset | xr.DataArray)


@contextmanager
def _open_cube(path: Path) -> Iterator[xr.Dataset]:
    """Open a NetCDF file without reading its cells, which stay as they are stored."""
    options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
    try:
        with path.open("rb") as file:
            is_hdf5 = file.read(len(HDF5_MARK)) == HDF5_MARK
            file.seek(0)
            # By handle, since xarray would remember an earlier file of the same name.
            source, engine = (file, "h5netcdf") if is_hdf5 else (path, "scipy")
            with xr.open_dataset(source, engine=engine, **options) as cube:
                yield cube
    except BayesIssaError:
        raise
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise BayesIssaError(
            f"'{path}' could not be read as NetCDF. Check that the file is whole, or open it "
            "with xarray and give the cube."
        ) from error


def cube_slices(
    source: Cube | Path, name: str, variable: str | None, coding: Coding, crs: Any
) -> tuple[list[Slice], np.ndarray | None]:
    """The slices, and if the cube states them, their times or their periods' starts and ends."""
    if not isinstance(source, Path):
        return _slices(source, None, name, variable, coding, crs)
    with _open_cube(source) as dataset:
        return _slices(dataset, source, name, variable, coding, crs)


def _slices(
    source: Cube, path: Path | None, name: str, variable: str | None, coding: Coding, crs: Any
) -> tuple[list[Slice], np.ndarray | None]:
    cube = whole = _chosen(source, name, variable)
    y, x = (_axis(cube, axis, name) for axis in "yx")
    rest = [dim for dim in cube.dims if dim not in (y, x)]
    stacked = [dim for dim in rest if cube.sizes[dim] != 1]
    if len(stacked) > 1 or not cube.size or cube.dtype.kind not in "biuf":
        raise BayesIssaError(
            f"'{name}' has {cube.dtype} in the dimensions {dict(cube.sizes)}, but a layer needs "
            "numbers in y, x and at most time. Select one value of any other, with xarray's sel."
        )
    cube = cube.squeeze([dim for dim in rest if dim not in stacked]).transpose(*stacked, y, x)
    system = _stated_crs(source, cube, x, name) if crs is None else parse_crs(crs)
    (south, height, down), (west, width, across) = (_edges(cube[d], system, name) for d in (y, x))
    shape = cube.sizes[y], cube.sizes[x]
    grid = Grid(Affine(width, 0, west, 0, -height, south + height * shape[0]), shape, system)
    scale, offset = _packing(cube)
    attrs = _attributes(cube)
    attrs["valid_range"] = _valid_range(whole)
    stored = path or whole.variable, whole.name, dict(whole.sizes)
    make = partial(
        Slice, name, grid, coding, scale, offset, stated_unit(attrs.get("units")), *stored
    )
    slices = [
        make({dim: index * (dim in stacked) for dim in rest}, (y, x), (-down, across), attrs)
        for index in range(cube.shape[0] if stacked else 1)
    ]
    return slices, _stated_times(source, cube, tuple(stacked))


def map_names(source: xr.Dataset) -> list[Any]:
    """The variables that have a value for each cell."""
    return [
        key
        for key, values in source.data_vars.items()
        if all(any(_is_axis(values[dim], axis) for dim in values.dims) for axis in "xy")
    ] or [key for key, values in source.data_vars.items() if values.ndim > 1]


def stored_map_names(path: Path) -> list[str]:
    """The `map_names` of a NetCDF file."""
    with _open_cube(path) as dataset:
        return list(map(str, map_names(dataset)))


def _chosen(source: xr.Dataset | xr.DataArray, name: str, variable: str | None) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        if variable not in (None, source.name):
            raise BayesIssaError(f"variable={variable!r} needs a Dataset. Leave it out.")
        return source
    maps = map_names(source)
    if variable is None and len(maps) != 1:
        raise BayesIssaError(
            f"'{name}' holds {quoted(maps) or 'no map'}. Say which to use, with variable=."
        )
    if variable is not None and variable not in maps:
        raise BayesIssaError(
            f"'{name}' has no map named {variable!r}. {suggestion(variable, maps)}"
        )
    return source[maps[0] if variable is None else variable]


def _attributes(holder: Cube | xr.Variable) -> dict[str, Any]:
    """NetCDF's text is UTF-8, but h5netcdf reads it as ASCII and escapes the other bytes."""
    return {
        str(key): value.encode(errors="surrogateescape").decode(errors="replace")
        if isinstance(value, str)
        else value
        for key, value in holder.attrs.items()
    }


def _words(coordinate: xr.DataArray) -> set[str]:
    marks = (coordinate.attrs.get(key) for key in ("axis", "standard_name", "units"))
    return {str(word).lower() for word in (coordinate.name, *marks)}


def _is_axis(coordinate: xr.DataArray, axis: str) -> bool:
    return not _words(coordinate).isdisjoint(_AXES[axis])


def _axis(cube: xr.DataArray, axis: str, name: str) -> Hashable:
    found = [dim for dim in cube.dims if dim in cube.coords and _is_axis(cube[dim], axis)]
    if len(found) != 1:
        raise BayesIssaError(
            f"'{name}' has the dimensions {quoted(cube.dims)}, and none is a coordinate along "
            f"{axis}. Give it coordinates x and y, or lon and lat, at the centres of its cells."
        )
    return found[0]


def _packing(values: xr.DataArray) -> tuple[float, float]:
    return float(values.attrs.get("scale_factor", 1)), float(values.attrs.get("add_offset", 0))


def _is_unsigned(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true"


def _valid_range(cube: xr.DataArray) -> tuple[float, float]:
    """The limits of data, in the units that the cube's cells are in."""
    attrs, encoding = cube.attrs, cube.encoding
    stated = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    ends = [end for end in np.ravel(np.array(stated, object)) if isinstance(end, numbers.Real)]
    if not ends or np.size(stated) != 2:
        return -np.inf, np.inf
    given = np.asarray(stated if isinstance(stated, np.ndarray) else ends)
    if given.dtype.kind == "i" and _is_unsigned({**encoding, **attrs}):
        given = given.astype(f"u{np.dtype(encoding.get('dtype', cube.dtype)).itemsize}")
    limits = given.astype(float)
    if len(ends) == 1:
        limits = np.r_[limits, np.inf] if stated[1] is None else np.r_[-np.inf, limits]
    # CF states the range as stored, but a range of fractions on packed integers is unpacked.
    is_unpacked = (
        given.dtype.kind == "f" and np.dtype(encoding.get("dtype", cube.dtype)).kind != "f"
    )
    scale, offset = _packing(cube)
    if is_unpacked and cube.dtype.kind != "f":
        limits = np.sort((limits - offset) / scale).round()
    elif not is_unpacked and {"scale_factor", "add_offset"} & encoding.keys():  # xarray unpacked it
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        limits = np.sort(limits * scale + offset)
    if cube.dtype.kind == "f":  # a cell on the limit must survive rounding
        limits += np.abs(limits) * [-1e-6, 1e-6]
    return float(limits[0]), float(limits[1])


def _edges(coordinate: xr.DataArray, crs: pyproj.CRS, name: str) -> tuple[float, float, int]:
    """The lowest edge, the size of a cell, and 1 if the coordinate rises or else -1."""
    stored, (scale, offset) = coordinate.to_numpy(), _packing(coordinate)
    centres = stored.astype(float) * scale + offset
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    rounding = 2 * float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0
    error = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    if not step or not error <= max(0.01 * abs(step), rounding):
        raise BayesIssaError(
            f"The coordinate '{coordinate.name}' of '{name}' is not a row of two or more evenly "
            "spaced cells. Resample the cube to a regular grid."
        )
    in_km = crs.is_projected and not _words(coordinate).isdisjoint(_KILOMETRES)
    unit = 1000 / crs.axis_info[0].unit_conversion_factor if in_km else 1
    return float(centres.min() - abs(step) / 2) * unit, float(abs(step)) * unit, int(np.sign(step))


def _stated_crs(
    source: xr.Dataset | xr.DataArray, cube: xr.DataArray, x: Hashable, name: str
) -> pyproj.CRS:
    holders = source.variables if isinstance(source, xr.Dataset) else source.coords
    mapping = cube.attrs.get("grid_mapping", cube.encoding.get("grid_mapping"))
    for key in mapping, "spatial_ref", "crs":
        if key in holders:
            try:
                return pyproj.CRS.from_cf(_attributes(holders[key]))
            except (pyproj.exceptions.CRSError, KeyError):
                if written := holders[key].attrs.get("proj4"):  # by R
                    return parse_crs(written)
    if stated := (_attributes(source) | _attributes(cube)).get("crs"):
        return parse_crs(stated)
    if not _words(cube[x]).isdisjoint(_DEGREES["x"]):
        return pyproj.CRS(4326)
    raise no_crs(name)


def _stated_times(
    source: Cube, cube: xr.DataArray, dims: tuple[Hashable, ...]
) -> np.ndarray | None:
    found = {}
    for key, coordinate in cube.coords.items():
        if coordinate.dims != dims:
            continue
        values = _decoded(coordinate.variable, coordinate.attrs)
        if values.dtype.kind in "MOUT" or str(key).lower() == "year":
            found[key] = np.atleast_1d(values)
    named = [key for key in (*dims, "time", "valid_time") if key in found]
    if not named and len(found) != 1:
        return None
    key = named[0] if named else next(iter(found))
    bounds = cube[key].attrs.get("bounds", cube[key].encoding.get("bounds"))
    if isinstance(source, xr.Dataset) and bounds in source.variables:
        ends = _decoded(source.variables[bounds], cube[key].attrs)
        if ends.dtype.kind == "M" and ends.size == 2 * len(found[key]):
            ends = np.sort(ends.reshape(-1, 2))
            # Instants are no periods, nor are totals that all run from one start.
            if (ends[:, 0] < ends[:, 1]).all() and len(set(ends[:, 0])) == len(ends):
                return ends
    return found[key]


def _decoded(times: xr.Variable, inherited: Mapping[Any, Any]) -> np.ndarray:
    """Dates, if the numbers count from one in our calendar. Bounds inherit their units."""
    values = xr.Variable(times.dims, times.to_numpy(), {**inherited, **times.attrs})
    if " since " in str(values.attrs.get("units")):
        with suppress(ValueError, OverflowError):
            return xr.coders.CFDatetimeCoder(use_cftime=False).decode(values).to_numpy()
    return values.to_numpy()
