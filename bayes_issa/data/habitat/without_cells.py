"""What saved strata remember of a layer: its grid and meaning, but no cells and no path."""

from collections.abc import Mapping
from typing import Any, NoReturn

import pyproj
from affine import Affine

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.raster import Raster
from bayes_issa.geo.grid import Grid


class LayerWithoutCells(Layer):
    """Serves wherever the strata's own values do, and says what to do where cells are needed."""

    def __init__(self, name: str, data: Mapping[str, Any]) -> None:
        height, width = map(int, data["shape"])
        grid = Grid(Affine(*data["transform"]), (height, width), pyproj.CRS.from_wkt(data["crs"]))
        Raster.__init__(
            self,
            label=f"<Layer '{name}' of saved strata, without its cells>",
            path=name,
            grid=grid,
            unit=None if data.get("unit") is None else str(data["unit"]),
            cells=_NoCells(name, {int(code): str(own) for code, own in data["class_signs"]}),
            levels=data["levels"] and tuple(map(str, data["levels"])),
            codes=data["codes"] and tuple((int(code), str(own)) for code, own in data["codes"]),
            recipe=data["recipe"] and str(data["recipe"]),
            varies_with=tuple(map(str, data["varies_with"])),
        )


def layer_to_data(layer: Layer) -> dict[str, Any]:
    """What `LayerWithoutCells` takes, as JSON can store it."""
    return {
        "transform": [float(getattr(layer.grid.transform, name)) for name in "abcdef"],
        "shape": list(map(int, layer.grid.shape)),
        "crs": layer.grid.crs.to_wkt(),
        "unit": layer.unit,
        "levels": layer.levels,
        "codes": layer.codes,
        "recipe": layer.recipe,
        "class_signs": list(_likely_codes(layer).items()),
        "varies_with": layer.varies_with,
    }


def _likely_codes(layer: Layer) -> dict[int, str]:
    try:
        return layer.likely_codes()
    except BayesIssaError:  # the raster has gone, which must not keep strata from being saved
        return {}


class _NoCells:
    def __init__(self, name: str, likely_codes: dict[int, str]) -> None:
        self._name, self.likely_codes = name, likely_codes

    def read(self, *where: object) -> NoReturn:
        raise BayesIssaError(
            f"This needs the raster of '{self._name}', but saved strata hold only its values at "
            "the starts and ends of steps. Give the layers again, as in read_strata(path, "
            "land=land), or pass the landscape itself to a map or a check."
        )

    at = read
