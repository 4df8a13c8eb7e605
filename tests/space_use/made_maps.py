"""Maps whose every draw is known, for the tests of what is computed from a map."""

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from bayes_issa.geo.grid import Grid

# Equal in area everywhere, and true to shape near 10 E, 52 N.
EQUAL_AREA = pyproj.CRS("EPSG:3035")
EAST, NORTH = 4_321_000.0, 3_210_000.0
LONLAT = pyproj.CRS("EPSG:4326")


def square(cell=100.0, side=120, shift=0.0):
    """A grid around the projection's centre."""
    half = cell * side / 2
    transform = Affine(cell, 0, EAST - half + shift, 0, -cell, NORTH + half + shift)
    return Grid(transform, (side, side), EQUAL_AREA)


def degrees(south_up=False):
    """About the same ground as `square`, in longitude and latitude."""
    if south_up:
        return Grid(Affine(0.001, 0, 9.9, 0, 0.0008, 51.94), (150, 200), LONLAT)
    return Grid(Affine(0.001, 0, 9.9, 0, -0.0008, 52.06), (150, 200), LONLAT)


def gaussian(grid, sd, east=0.0, north=0.0):
    """Each cell's share of a round normal distribution, in metres from the centre."""
    to_plane = pyproj.Transformer.from_crs(grid.crs, EQUAL_AREA, always_xy=True)
    x, y = to_plane.transform(*grid.centres())
    use = np.exp(-((x - EAST - east) ** 2 + (y - NORTH - north) ** 2) / (2 * sd**2))
    if grid.crs.is_geographic:
        use *= np.cos(np.radians(grid.centres()[1]))
    return use / use.sum()


def as_map(grid, use, draws_id="a"):
    """A map like `Process.ud`'s, or like `Fit.ud`'s if `use` has draws."""
    use = np.array(use, dtype=float)
    use /= np.nansum(use, axis=(-2, -1), keepdims=True)
    x, y = grid.centres()
    transform = " ".join(map(str, grid.transform.to_gdal()))
    placing = {"crs_wkt": grid.crs.to_wkt(), "GeoTransform": transform}
    coords = {"y": y[:, 0], "x": x[0], "spatial_ref": ((), 0, placing)}
    attrs = {"resolution": grid.cell_size}
    if use.ndim == 2:
        return xr.Dataset({"mean": (("y", "x"), use)}, coords, attrs)
    bands = {
        "mean": (("y", "x"), use.mean(axis=0)),
        "sd": (("y", "x"), use.std(axis=0)),
        "use": (("draw", "y", "x"), use.astype(np.float32)),
    }
    attrs |= {"draws_id": draws_id, "prob": 0.9}
    return xr.Dataset(bands, coords | {"draw": np.arange(len(use))}, attrs)


def rough(grid, draws=39, seed=0):
    """Draws without ties, which share a pattern and a lake."""
    rng = np.random.default_rng(seed)
    use = np.exp(rng.normal(size=grid.shape) + 0.5 * rng.normal(size=(draws, *grid.shape)))
    use[:, 2:4, 3:6] = np.nan
    return use / np.nansum(use, axis=(1, 2), keepdims=True)


def summary(values):
    """Mean, sd and the 90% limits of 39 draws: the second from each end."""
    assert len(values) == 39
    ordered = np.sort(values, axis=0)
    return np.array([np.mean(values, axis=0), np.std(values, axis=0, ddof=1), *ordered[[1, -2]]])
