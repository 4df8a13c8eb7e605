"""Small rasters for the tests of space use."""

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

import bayes_issa as bi
from tests.findings import ignoring

CELL = 100.0
# On the equator and the zone's central meridian, where day and night last 12 hours.
WEST, NORTH, CRS = 500_000.0, 3_000.0, "EPSG:32631"
# These scenes are small and steep, which a map rightly warns of.
SMALL_SCENE = ignoring("piled-on-edge", "extrapolated-use", "slow-spread", "reaches-edge")
# For a Dask cluster, which otherwise serves pages on every interface.
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "scheduler_port": 0,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "silence_logs": 50,
}


def write_raster(path, values, *, cell=CELL, transform=None, crs=CRS):
    transform = transform or Affine(cell, 0, WEST, 0, -cell, NORTH)
    height, width = values.shape
    profile = {"height": height, "width": width, "count": 1, "dtype": "float64", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **profile) as file:
        file.write(values.astype(float), 1)
    return path


def landscape(folder, *, classes=None, unit=None, cell=CELL, transform=None, crs=CRS, **layers):
    paths = {
        name: write_raster(folder / f"{name}.tif", values, cell=cell, transform=transform, crs=crs)
        for name, values in layers.items()
    }
    return bi.Landscape(
        {
            name: bi.Layer(path, classes=(classes or {}).get(name), unit=unit)
            for name, path in paths.items()
        }
    )


def hills(shape=(18, 30), seed=0, smooth=2.5, lake=True):
    """A smooth field with sd 1, on an oblong map with a lake."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), smooth)
    field = (field - field.mean()) / field.std()
    if lake:
        field[5:11, 12:17] = np.nan
    return field


def distance(first, second):
    """Total variation."""
    return np.abs(np.nan_to_num(np.asarray(first)) - np.nan_to_num(np.asarray(second))).sum() / 2
