"""A finished map, wherever it comes from, as arrays on a grid."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_probability
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.band import existing_path
from bayes_issa.data.habitat.sources.opening import open_raster, require_plain_raster
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import crs_label
from bayes_issa.space_use.maps.bands import release
from bayes_issa.space_use.scene.map_format import (
    FORMAT_KEY,
    FORMAT_VERSION,
    cell_areas,
    grid_coords,
    grid_of,
    labelled_map,
    open_netcdf,
    require_cells,
    require_map_format,
)

type Map = xr.Dataset | xr.DataArray | Layer | str | os.PathLike[str]

_LOST_USE = 0.01

LESS_NOISE = "Map with more [ud]walker_steps=, or a coarser [ud]resolution=."
HIDDEN_SPREAD = FindingKind(
    "hidden-spread",
    "caution",
    "map",
    "The simulator's noise hides the spread between this map's draws, so {caller} does not use "
    "them.",
    LESS_NOISE,
    when="What is made from the map then has no intervals.",
)
CUT_MAP = FindingKind(
    "cut-map",
    "caution",
    "map",
    "The map's cells hold {share:.1%} of its use, so part of it was cut off. {caller} takes the "
    "rest as all of the use.",
    "Pass the whole map, if that is not meant.",
)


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
        release(use[:0].to_numpy())  # a view of the same memory, which reads nothing from NetCDF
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
        coords = {name: self.data[name].variable for name in ("y", "x", "spatial_ref")}
        return labelled_map(bands, coords, attrs)


def read_surface(source: Map, caller: str, *, whole: bool = True) -> Surface:
    """Read any map. With `whole`, warn if it is a result of ``ud()`` that has lost cells."""
    data = _as_dataset(source, caller)
    require_cells(data, ["mean"])
    if "use" in data and "draw" not in data["use"].dims:  # one draw was selected
        data = data.assign(mean=data["use"]).drop_vars("use")
    if "use" in data and not has_spread(data):
        warn(HIDDEN_SPREAD(caller=caller))
        data = data.drop_vars("use")
    surface = Surface(data, grid_of(data))
    total = surface.stored_mean[surface.on_data].sum()
    surface.mean  # noqa: B018  refuses what is no map of use
    if whole and "resolution" in data.attrs and total < 1 - _LOST_USE:
        warn(CUT_MAP(share=float(total), caller=caller))
    return surface


def has_spread(data: xr.Dataset) -> bool:
    """Whether a map has draws that show its uncertainty. If they do not, ``ud()`` blanks the sd."""
    return "use" in data and ("sd" not in data or bool(data["sd"].notnull().any()))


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


def _shares(use: Floats, label: str) -> Floats:
    total = use.sum()
    if not (np.isfinite(total) and total > 0 and use.min() >= 0):
        found = f"values from {use.min():.4g} to {use.max():.4g}" if use.size else "no data"
        raise BayesIssaError(
            f"{label} has {found}, but use must be finite, nowhere negative, and somewhere "
            "above 0. Pass a map of use, with NaN or a flagged value on no data."
        )
    return use / total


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
            data = open_netcdf(path)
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
    return xr.Dataset(
        {"mean": (("y", "x"), layer.read(slice(0, height), slice(0, width)))},
        coords=grid_coords(grid),
    )
