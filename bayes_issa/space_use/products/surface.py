"""A finished map, wherever it comes from, as arrays on a grid."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5netcdf
import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_probability, warn
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.opening import open_raster, require_plain_raster
from bayes_issa.data.habitat.sources.raster import existing_path
from bayes_issa.data.tables.netcdf_record import require_format
from bayes_issa.geo.globe import geocentric
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import crs_label
from bayes_issa.space_use.maps.bands import release

type Map = xr.Dataset | xr.DataArray | Layer | str | os.PathLike[str]

FORMAT_KEY, FORMAT_VERSION = "bayes_issa_format", 1

_AREA_NODES = 257
_LOST_USE = 0.01


@dataclass(frozen=True, eq=False)
class Surface:
    """A map whose cells hold shares of use. `data` has ``mean``, and ``use`` if there are draws."""

    data: xr.Dataset
    grid: Grid

    @property
    def count(self) -> int:
        """The number of draws, which may be 0."""
        return self.data["use"].sizes["draw"] if "use" in self.data else 0

    @cached_property
    def stored_mean(self) -> Floats:
        """The mean map as it was given, with NaN on no data."""
        return self.data["mean"].transpose("y", "x").to_numpy().astype(float)

    @cached_property
    def on_data(self) -> Bools:
        """The cells that have data."""
        return ~np.isnan(self.stored_mean)

    @cached_property
    def mean(self) -> Floats:
        """The mean map on the cells with data, scaled to sum to 1."""
        return _shares(self.stored_mean[self.on_data], "The map")

    @cached_property
    def areas(self) -> Floats:
        """The ground area of each cell with data, in square kilometres."""
        return cell_areas(self.grid, self.on_data)

    def stored_draws(self, rows: slice, which: int | np.ndarray) -> Floats:
        """Some rows of one draw's map or of several, as they were given."""
        use = self.data["use"].variable
        block = np.array(use.isel(draw=which, y=rows).transpose(..., "y", "x"), dtype=float)
        held: object = use._data  # `data` would load all of a NetCDF variable
        while isinstance(held, np.ndarray):  # a slice's base is the array that it was cut from
            release(held)
            held = held.base
        return block

    def draw(self, index: int) -> Floats:
        """One draw's map, in the form of `mean`."""
        use = self.stored_draws(slice(None), index)[self.on_data]
        return _shares(use, f"Draw {index} of the map")

    def draws(self) -> Iterator[Floats]:
        """Each draw's map in turn."""
        return map(self.draw, range(self.count))

    def prob(self, given: float | None) -> float:
        """The probability of intervals: the map's own, unless one is given."""
        own = self.data.attrs.get("prob", 0.95)
        return require_probability("prob", own if given is None else given)

    def spread(self, values: np.ndarray) -> Floats:
        """Put values of the cells with data on the grid, with NaN elsewhere."""
        cells = np.full(self.grid.shape, np.nan)
        cells[self.on_data] = values
        return cells

    def labelled(
        self, bands: Mapping[str, tuple[Floats, str]], attrs: Mapping[str, object]
    ) -> xr.Dataset:
        """Make a map on these cells, from each band's values and long name."""
        return xr.Dataset(
            {
                name: (("y", "x"), band, {"long_name": meaning, "grid_mapping": "spatial_ref"})
                for name, (band, meaning) in bands.items()
            },
            coords={name: self.data[name].variable for name in ("y", "x", "spatial_ref")},
            attrs=dict(attrs),
        )


def read_surface(source: Map, caller: str, *, whole: bool = True) -> Surface:
    """Read any map. With `whole`, warn if it is a result of ``ud()`` that has lost cells."""
    data = _as_dataset(source, caller)
    require_cells(data, ["mean"])
    if "use" in data and "draw" not in data["use"].dims:  # one draw was selected
        data = data.assign(mean=data["use"]).drop_vars("use")
    if "use" in data and not has_spread(data):
        warn(
            f"The simulator's noise hides the spread between this map's draws, so {caller} does "
            "not use them. Map with more walker_steps=, or a coarser resolution=."
        )
        data = data.drop_vars("use")
    surface = Surface(data, grid_of(data))
    total = surface.stored_mean[surface.on_data].sum()
    surface.mean  # noqa: B018  refuses what is no map of use
    if whole and "resolution" in data.attrs and total < 1 - _LOST_USE:
        warn(
            f"The map's cells hold {total:.1%} of its use, so part of it was cut off. {caller} "
            "takes the rest as all of the use. Pass the whole map, if that is not meant."
        )
    return surface


def has_spread(data: xr.Dataset) -> bool:
    """Whether a map has draws that show its uncertainty. If they do not, ``ud()`` blanks the sd."""
    return "use" in data and ("sd" not in data or bool(data["sd"].notnull().any()))


def require_map_format(data: object) -> None:
    """Refuse a map from the file of a later release. One without a number is of format 1."""
    if isinstance(data, xr.Dataset):
        require_format("This stored map", data.attrs.get(FORMAT_KEY, 1), FORMAT_VERSION)


def require_cells(data: xr.Dataset, bands: list[str]) -> None:
    """Refuse a map that cannot be placed, or whose bands are not on y and x."""
    require_map_format(data)
    placing = data["spatial_ref"].attrs if "spatial_ref" in data.variables else {}
    if "crs_wkt" not in placing or not {"x", "y"} <= set(data.coords):
        raise BayesIssaError(
            "The map has lost its x, y or spatial_ref coordinate, so it cannot be placed. "
            "Copy them from the result of ud(), with assign_coords."
        )
    for name in bands:
        if set(data[name].dims) != {"y", "x"}:
            raise BayesIssaError(
                f"'{name}' has the dimensions {data[name].dims}, but a band needs just y and x. "
                "Drop the variable, or select with slices, which keep both."
            )
    if not bands or not data.sizes["x"] * data.sizes["y"]:
        raise BayesIssaError(
            "The map has no cells. If you selected by coordinates, note that y runs from north "
            "to south: use y=slice(north, south)."
        )


def grid_of(data: xr.Dataset) -> Grid:
    """The cells of a map, in the order that it holds them."""
    width, height = _spacing(data, "x", 1), _spacing(data, "y", 5)
    left, top = float(data["x"][0]) - width / 2, float(data["y"][0]) - height / 2
    crs = pyproj.CRS.from_wkt(data["spatial_ref"].attrs["crs_wkt"])
    return Grid(Affine(width, 0, left, 0, height, top), (data.sizes["y"], data.sizes["x"]), crs)


def same_grid(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same cells, in the same order."""
    if first.shape != second.shape or not first.crs.equals(second.crs, ignore_axis_order=True):
        return False
    corners = np.array([[0.0, first.shape[1]], [0.0, first.shape[0]]])
    moved = ~first.transform @ second.transform @ (corners[0], corners[1])
    return bool(np.allclose(moved, corners, rtol=0, atol=1e-4))


def describe_grid(grid: Grid) -> str:
    """A grid's size, cells and CRS, for a sentence."""
    height, width = grid.shape
    return f"{height} x {width} cells of {grid.cell_size:.4g} m in {crs_label(grid.crs)}"


def cell_areas(grid: Grid, cells: Bools) -> Floats:
    """Square kilometres on the WGS 84 ellipsoid, of the chosen cells."""
    # Area changes slowly, so a large map's is measured on a lattice and interpolated.
    rows, columns = (np.linspace(0, size - 1, min(size, _AREA_NODES)) for size in grid.shape)
    areas = _measured(grid, *np.meshgrid(rows, columns, indexing="ij"))
    if np.isnan(areas).any():  # the grid's corners are off the globe
        areas = _measured(grid, *np.nonzero(cells))
    else:
        areas = np.array([np.interp(np.arange(grid.shape[1]), columns, row) for row in areas])
        areas = np.array([np.interp(np.arange(grid.shape[0]), rows, line) for line in areas.T])
        areas = areas.T[cells]
    if np.isnan(areas).any():
        raise BayesIssaError(
            f"Some cells of the map are no place on Earth in {crs_label(grid.crs)}. Check its CRS."
        )
    return areas


def _measured(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> Floats:
    def point(down: float, across: float) -> Floats:
        return geocentric(*grid.position(rows + down, columns + across), grid.crs)

    # The middle tenth of a cell is flat, even if the cell is degrees wide.
    sides = point(0.55, 0.5) - point(0.45, 0.5), point(0.5, 0.55) - point(0.5, 0.45)
    return 100 * np.linalg.norm(np.cross(*sides), axis=-1) / 1e6


def _shares(use: Floats, label: str) -> Floats:
    total = use.sum()
    if not (np.isfinite(total) and total > 0 and use.min() >= 0):
        found = f"values from {use.min():.4g} to {use.max():.4g}" if use.size else "no data"
        raise BayesIssaError(
            f"{label} has {found}, but use must be finite, nowhere negative, and somewhere "
            "above 0. Pass a map of use, with NaN or a flagged value on no data."
        )
    return use / total


def _spacing(data: xr.Dataset, axis: str, stored_at: int) -> float:
    """Take the cell size from the coordinates, since slicing leaves the stored one stale."""
    centres = data[axis].to_numpy().astype(float)
    stored = data["spatial_ref"].attrs.get("GeoTransform", "nan " * 6).split()[stored_at]
    original = float(stored)
    size = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else original
    if not (abs(size) > 0 and np.allclose(np.diff(centres), size, rtol=1e-6, atol=0)):
        raise BayesIssaError(
            f"The map's {axis} coordinates are not evenly spaced, as a raster's must be. "
            "Select with slices, or blank cells with where()."
        )
    exact = np.isclose(abs(size), abs(original), rtol=1e-8, atol=0)
    return float(np.copysign(original, size) if exact else size)


def _as_dataset(source: Map, caller: str) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        source = _open(Path(source).expanduser())
    if isinstance(source, Layer):
        return _read_layer(source)
    if isinstance(source, xr.DataArray):
        if source.sizes.get("band") == 1:  # as rioxarray reads a raster
            source = source.squeeze("band", drop=True)
        if "draw" in source.dims:
            return xr.Dataset({"mean": source.mean("draw", skipna=False), "use": source})
        return source.to_dataset(name="mean")
    if not isinstance(source, xr.Dataset):
        raise BayesIssaError(
            f"{caller} takes the result of ud(), a variable of it or a raster file, not a "
            f"{type(source).__name__}."
        )
    require_map_format(source)
    if "mean" not in source or "decile" in source:
        raise BayesIssaError(
            f"{caller} needs a map of use, but this one holds {quoted(source.data_vars)}. Pass "
            "the result of ud(), or the one variable that holds use."
        )
    return source


def _open(path: Path) -> xr.Dataset | Layer:
    if path.suffix.lower() == ".nc" and path.is_file():
        try:
            # Given the path, xarray would reuse an open handle on a file that has been replaced.
            file = h5netcdf.File(path, "r", decode_vlen_strings=True)
            data = xr.open_dataset(xr.backends.H5NetCDFStore(file), cache=False)
        except (OSError, ValueError):  # an older form of NetCDF, which GDAL may read
            return Layer(path)
        if "mean" in data and data.attrs.get(FORMAT_KEY, 1) == FORMAT_VERSION:
            return data
        data.close()
        require_map_format(data)
    try:
        require_plain_raster(local := existing_path(path))
        with open_raster(local) as raster:
            names = raster.descriptions
    except BayesIssaError:
        return Layer(path)  # says what is wrong
    if "decile" in names or (len(names) > 1 and "mean" not in names):
        raise BayesIssaError(
            f"'{path}' has {len(names)} bands, and none is a map's mean. Say which holds use, "
            "with Layer(path, band=...)."
        )
    return Layer(path, band=names.index("mean") + 1 if "mean" in names else None)


def _read_layer(layer: Layer) -> xr.Dataset:
    grid = layer.grid
    if layer.levels or grid.transform.b or grid.transform.d:
        raise BayesIssaError(
            f"'{layer.path}' has classes or is rotated. A map of use holds numbers on a "
            "north-up grid: leave out classes=, or warp it with gdalwarp -r sum."
        )
    height, width = grid.shape
    x = grid.transform.c + grid.transform.a * (np.arange(width) + 0.5)
    y = grid.transform.f + grid.transform.e * (np.arange(height) + 0.5)
    transform = " ".join(str(float(value)) for value in grid.transform.to_gdal())
    placing = {"crs_wkt": grid.crs.to_wkt(), "GeoTransform": transform}
    return xr.Dataset(
        {"mean": (("y", "x"), layer.read(slice(0, height), slice(0, width)))},
        coords={"y": y, "x": x, "spatial_ref": ((), 0, placing)},
    )
