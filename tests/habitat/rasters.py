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
