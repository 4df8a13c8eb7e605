"""A map as an xarray Dataset that GDAL and rioxarray can place, and the cells that it is on."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.netcdf_record import require_format
from bayes_issa.geo.globe import geocentric
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import crs_label

FORMAT_KEY, FORMAT_VERSION = "bayes_issa_format", 1

_AREA_NODES, _NODE_METRES = 257, 2000
_PLACED = {"grid_mapping": "spatial_ref"}


def labelled_map(
    bands: Mapping[str, tuple[Floats, str]],
    coords: Mapping[str, object],
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """Make a map from each band's values, [y, x] or [draw, y, x], and its long name."""
    variables = {
        name: (("draw", "y", "x")[-band.ndim :], band, {"long_name": meaning} | _PLACED)
        for name, (band, meaning) in bands.items()
    }
    return xr.Dataset(variables, coords, dict(attrs))


def grid_coords(grid: Grid) -> dict[str, tuple[object, ...]]:
    """The cell centres and CRS of a north-up grid, following the CF conventions."""
    x = grid.transform.c + grid.transform.a * (np.arange(grid.shape[1]) + 0.5)
    y = grid.transform.f + grid.transform.e * (np.arange(grid.shape[0]) + 0.5)
    axes = {axis.get("axis"): axis for axis in grid.crs.cs_to_cf()}
    wkt = grid.crs.to_wkt()
    transform = " ".join(str(float(value)) for value in grid.transform.to_gdal())
    return {
        "y": ("y", y, axes.get("Y", {})),
        "x": ("x", x, axes.get("X", {})),
        "spatial_ref": ((), 0, {"crs_wkt": wkt, "spatial_ref": wkt, "GeoTransform": transform}),
    }


def open_netcdf(path: Path) -> xr.Dataset:
    """Open a map's file, whose values are read when they are asked for."""
    import h5netcdf

    # Given the path, xarray would reuse an open handle on a file that has been replaced.
    file = h5netcdf.File(path, "r", decode_vlen_strings=True)
    return xr.open_dataset(xr.backends.H5NetCDFStore(file), cache=False)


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


def cell_areas(grid: Grid, cells: Bools) -> Floats:
    """Square kilometres on the WGS 84 ellipsoid, of the chosen cells."""
    # Area changes slowly, so a large map's is measured on a lattice and interpolated.
    enough = np.fmin(
        3 + np.hypot(*grid.ground_steps()).max() * max(grid.shape) // _NODE_METRES, _AREA_NODES
    )
    rows, columns = (np.linspace(0, size - 1, min(size, int(enough))) for size in grid.shape)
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
