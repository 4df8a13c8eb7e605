"""A raster as a file or an xarray object stores it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayes_issa.core.errors import BayesIssaError, require_count
from bayes_issa.data.habitat.raster import Raster
from bayes_issa.data.habitat.sources.band import Band, existing_path, file_bands
from bayes_issa.data.habitat.sources.coding import ClassCodes, Coding, NoData
from bayes_issa.data.habitat.sources.cube import cube_slices, is_cube
from bayes_issa.data.habitat.units import layer_unit


@dataclass(frozen=True)
class RasterOptions:
    """Those of `Layer`."""

    variable: str | None = None
    band: int | None = None
    nodata: NoData | None = None
    classes: ClassCodes | None = None
    fill: float | None = None
    crs: Any = None
    unit: str | None = None

    def given(self) -> dict[str, Any]:
        """Those that the user gave."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def coding(self) -> Coding:
        """What they say that stored numbers mean."""
        return Coding(self.nodata, self.classes, self.fill)


def stored_raster(given: Any, options: RasterOptions) -> Raster:
    """See `Layer`."""
    coding, in_memory = options.coding(), hasattr(given, "dims")
    source = given if in_memory else existing_path(given)
    path = f"the {type(source).__name__}" if in_memory else source
    bands: Sequence[Band]
    if is_cube(source):
        bands = cube_slices(source, str(path), options.variable, coding, options.crs)[0]
    elif options.variable is None:
        bands = file_bands(existing_path(source), coding, options.crs)
    else:
        raise BayesIssaError(
            f"variable={options.variable!r} applies to a NetCDF file or a Dataset. For a band of "
            f"'{path}', give band=."
        )
    shown = "".join(f", {name}={value!r}" for name, value in options.given().items())
    label = f"Layer({os.path.basename(path)!r}{shown})"
    return band_raster(_chosen_band(bands, options.band, path), label, path, options.unit)


def band_raster(band: Band, label: str, path: object, unit: str | None) -> Raster:
    """The raster of one band. `unit` is the user's."""
    levels, codes = band.coding.levels, band.coding.codes
    unit = layer_unit(unit, band.unit, has_classes=levels is not None)
    return Raster(
        label=label, path=path, grid=band.grid, cells=band, unit=unit, levels=levels, codes=codes
    )


def _chosen_band(bands: Sequence[Band], band: int | None, path: object) -> Band:
    if band is None and len(bands) != 1:
        raise BayesIssaError(
            f"'{path}' has {len(bands)} bands. Say which to use, with band=. If they are times, "
            "use Layer.dated."
        )
    if band is not None and require_count("band", band) > len(bands):
        raise BayesIssaError(f"band={band}, but '{path}' has only {len(bands)}.")
    return bands[(band or 1) - 1]
