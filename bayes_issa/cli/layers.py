"""From a model file to the landscape that it names."""

from pathlib import Path

from bayes_issa.cli.layer_keys import FeaturesSection, LayerSection
from bayes_issa.cli.model_file import located
from bayes_issa.cli.schema import ModelFile
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.habitat.features import Features
from bayes_issa.habitat.landscape import Landscape
from bayes_issa.habitat.layer import Layer

_RASTER_KEYS = ("band", "nodata", "classes", "fill", "crs")
# Each key that calls a method of Layer, with its options, in the order that they apply.
_METHODS = {
    "terrain": ("height_unit",),
    "indicator": (),
    "distance_to": ("signed", "strict"),
    "mean_within": ("min_cover",),
}


def load_landscape(file: ModelFile, path: Path) -> Landscape:
    """Open the layers of the file at `path`."""
    layers: dict[str, Layer] = {}
    for name, keys in file.layers.items():
        try:
            layers[name] = _derived(_starting_layer(keys, layers, path), keys, path)
        except BayesIssaError as error:
            raise BayesIssaError(f"Layer '{name}': {error}") from error
    return Landscape(layers)


def layer_files(file: ModelFile) -> list[str]:
    """The files that the layers are read from, as written."""
    tables = [
        table for keys in file.layers.values() for table in (keys, keys.indicator, keys.distance_to)
    ]
    return [t.path for t in tables if isinstance(t, LayerSection | FeaturesSection) and t.path]


def _starting_layer(keys: LayerSection, earlier: dict[str, Layer], path: Path) -> Layer:
    if keys.path is not None and keys.source is None:
        return Layer(located(path, keys.path), **keys.given(*_RASTER_KEYS))
    if keys.path is not None or keys.source is None:
        raise BayesIssaError(
            f"It has {'both' if keys.source else 'neither of'} 'path' and 'source'. Give the path "
            "of a raster, or as source the name of a layer above it. Features also need one, for "
            "the extent and the cells of maps."
        )
    if misplaced := sorted(keys.given(*_RASTER_KEYS)):
        raise BayesIssaError(
            f"{quoted(misplaced)} can only go with a path. Move that to the layer '{keys.source}'."
        )
    if keys.source not in earlier:
        raise BayesIssaError(
            f"source='{keys.source}' must name a layer above it. {suggestion(keys.source, earlier)}"
        )
    return earlier[keys.source]


def _derived(layer: Layer, keys: LayerSection, path: Path) -> Layer:
    if len(rivals := sorted(keys.given("terrain", "indicator", "distance_to"))) > 1:
        raise BayesIssaError(f"{quoted(rivals)} cannot be combined. Make a layer for each.")
    for method, names in _METHODS.items():
        argument = getattr(keys, method)
        options = keys.given(*names) if names else {}
        if isinstance(argument, FeaturesSection):
            argument = Features(located(path, argument.path), **argument.given(without=("path",)))
        if argument is not None:
            layer = getattr(layer, method)(argument, **options)
        elif options:
            raise BayesIssaError(
                f"{quoted(sorted(options))} can only go with '{method}'. Add that, or remove it."
            )
    return layer
