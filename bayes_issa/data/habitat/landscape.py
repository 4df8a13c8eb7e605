"""Named layers, each on its own grid."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from bayes_issa.core.display import counted, notebook_html
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.layer import Layer, described
from bayes_issa.data.habitat.sources.cube import map_names


class Landscape(Mapping[str, Layer]):
    """A read-only mapping from the names that formulas use to layers.

    Layers may differ in grid, extent and CRS. None is resampled: points are moved to each.

    Parameters
    ----------
    layers
        For each name, a `Layer`, or a continuous raster as a path or an xarray object. Or a
        Dataset, whose maps each become a layer.

    Examples
    --------
    >>> land = Landscape({"elev": example_data("elk/elevation.tif")})
    """

    def __init__(self, layers: Mapping[str, Any]) -> None:
        if isinstance(layers, xr.Dataset):
            layers = {str(name): Layer(layers, variable=name) for name in map_names(layers)}
        if not isinstance(layers, Mapping) or not all(isinstance(name, str) for name in layers):
            raise BayesIssaError(
                f"A landscape takes rasters by name, such as {{'elev': 'dem.tif'}}, not {layers!r}."
            )
        self._layers = {
            name: layer if isinstance(layer, Layer) else Layer(layer)
            for name, layer in layers.items()
        }

    def __getitem__(self, name: str) -> Layer:
        return self._layers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._layers)

    def __len__(self) -> int:
        return len(self._layers)

    def __repr__(self) -> str:
        lines = [
            f"  {name}: {'; '.join(described(layer).values())}" for name, layer in self.items()
        ]
        return "\n".join([self._heading(), *lines])

    def _repr_html_(self) -> str:
        rows = [{"layer": name} | described(layer) for name, layer in self.items()]
        return notebook_html(self._heading(), pd.DataFrame(rows))

    def _heading(self) -> str:
        return f"Landscape of {counted(len(self), 'layer')}"


def finest_layer(land: Landscape) -> Layer:
    """The layer with the smallest cells on the ground; of equals, the first."""
    if not land:
        raise BayesIssaError("The landscape has no layers, and a map needs the grid of one.")
    smallest = min(layer.grid.cell_size for layer in land.values())
    return next(layer for layer in land.values() if layer.grid.cell_size <= smallest * 1.01)


def require_landscape(land: object) -> Landscape:
    """Accept a `Landscape`, or the mapping that makes one."""
    return land if isinstance(land, Landscape) else Landscape(land)  # type: ignore[arg-type]
