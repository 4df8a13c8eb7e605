"""The landscape as one animal meets it, where layers or a centre differ by time or by animal."""

from collections.abc import Mapping

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.model.design.design import Design


def ground_keys(design: Design, land: Landscape) -> list[str]:
    """The columns, such as ``id``, whose values pick a raster or a centre."""
    names = [name for layer in land.values() for name in layer.varies_with if name != "time"]
    names += ["id"] * bool(design.needing("id"))
    return list(dict.fromkeys(names))


def dated_layers(land: Landscape) -> list[str]:
    """The names of the layers that change in time."""
    return [name for name, layer in land.items() if "time" in layer.varies_with]


def require_keys(keys: list[str], given: Mapping[str, object]) -> None:
    """Refuse to go on if nothing says whose rasters or centre to use."""
    if lacking := [key for key in keys if key not in given]:
        raise BayesIssaError(
            f"The layers or the centre differ by {quoted(lacking)}, which needs a value here. "
            f"Give one, as in at={{'{lacking[0]}': ...}}."
        )


def held_landscape(
    land: Landscape, time: pd.Timestamp | None, columns: Mapping[str, object]
) -> Landscape:
    """Each layer's single raster, for a time and for the values of `ground_keys`."""
    return Landscape({name: layer.raster_at(time, columns) for name, layer in land.items()})
