"""Small rasters for tests."""

import numpy as np
import pyproj
import rasterio
from affine import Affine

UTM = pyproj.CRS(32633)
WEST, NORTH = 500_000, 5_000_000


def write_raster(path, cells, *, size=30, transform=None, crs=UTM, nodata=None):
    bands = np.asarray(cells).reshape(-1, *np.shape(cells)[-2:])
    count, height, width = bands.shape
    transform = transform or Affine(size, 0, WEST, 0, -size, NORTH)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, nodata
    ) as raster:
        raster.write(bands)
    return path


GEOD = pyproj.Geod(ellps="WGS84")
# Cells of roughly 30 m, on maps that get metres, shape or north wrong in different ways.
GRIDS = {
    "utm": {"crs": UTM, "transform": Affine(30, 0, 720_000, 0, -30, 6_500_000)},
    "lonlat": {"crs": pyproj.CRS(4326), "transform": Affine(4e-4, 0, 179.995, 0, -3e-4, 61)},
    "feet": {"crs": pyproj.CRS(2263), "transform": Affine(100, 0, 1e6, 0, -100, 2e5)},
    "mercator": {"crs": pyproj.CRS(3857), "transform": Affine(60, 0, 1e6, 0, -60, 8.4e6)},
    "sheared": {"crs": UTM, "transform": Affine(28, 9, WEST, 4, 31, NORTH)},
}


def whole(layer):
    return layer.read(*(slice(0, size) for size in layer.grid.shape))


def lonlat(x, y, crs):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


def bearing_and_metres(start, end):
    """Along geodesics between (lon, lat) pairs, which are broadcast."""
    bearing, _, metres = GEOD.inv(*map(np.array, np.broadcast_arrays(*start, *end)))
    return np.radians(bearing), metres
