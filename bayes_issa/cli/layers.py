"""From a model file to the landscape that it names."""

from pathlib import Path

from bayes_issa.cli.model_file import located
from bayes_issa.cli.schema import ModelFile
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.habitat.landscape import Landscape
from bayes_issa.habitat.layer import Layer


def load_landscape(file: ModelFile, path: Path) -> Landscape:
    """Open the layers of the file at `path`."""
    layers = {}
    for name, layer in file.layers.items():
        try:
            layers[name] = Layer(located(path, layer.path), **layer.given(without=("path",)))
        except BayesIssaError as error:
            raise BayesIssaError(f"Layer '{name}': {error}") from error
    return Landscape(layers)


def layer_files(file: ModelFile) -> list[str]:
    """The files that the layers are read from, as written."""
    return [layer.path for layer in file.layers.values()]
