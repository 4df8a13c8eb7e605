"""Maps as xarray objects that GDAL and rioxarray can place."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.scene.frame import Frame

_LONG_NAMES = {
    "mean": "expected share of use",
    "sd": "posterior standard deviation of the share of use",
    "lower": "lower limit of the share of use",
    "upper": "upper limit of the share of use",
    "noise": "standard error of the mean that is due to the simulator",
    "use": "share of use in each posterior draw",
    "extrapolated": "share of the cell that lies beyond the fitted data",
}


def map_dataset(
    bands: Mapping[str, Floats], frame: Frame, sentences: list[str], attrs: Mapping[str, object]
) -> xr.Dataset:
    """Label bands with their cell centres and CRS, following the CF conventions."""
    grid = frame.grid
    x = grid.transform.c + grid.transform.a * (np.arange(grid.shape[1]) + 0.5)
    y = grid.transform.f + grid.transform.e * (np.arange(grid.shape[0]) + 0.5)
    axes = {axis.get("axis"): axis for axis in grid.crs.cs_to_cf()}
    wkt = grid.crs.to_wkt()
    transform = " ".join(str(float(value)) for value in grid.transform.to_gdal())
    placing = {"crs_wkt": wkt, "spatial_ref": wkt, "GeoTransform": transform}
    return xr.Dataset(
        {
            name: (
                ("draw", "y", "x")[-band.ndim :],
                band,
                {"long_name": _LONG_NAMES[name], "grid_mapping": "spatial_ref"},
            )
            for name, band in bands.items()
        },
        coords={
            "y": ("y", y, axes.get("Y", {})),
            "x": ("x", x, axes.get("X", {})),
            "spatial_ref": ((), 0, placing),
        },
        attrs={
            "description": " ".join(filter(None, sentences)),
            "bounds": list(grid.bounds),
            "resolution": frame.resolution,
            **attrs,
        },
    )


def describe_frame(frame: Frame) -> str:
    """Give the size of the map and of its cells, for a sentence."""
    height, width = frame.grid.shape
    return f"{height} x {width} cells of {frame.resolution:.4g} m"
