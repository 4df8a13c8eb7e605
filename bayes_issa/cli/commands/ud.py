"""The ``ud`` command: the map of a saved fit."""

from functools import partial
from pathlib import Path

from bayes_issa.cli.messages import tell
from bayes_issa.cli.model_file.inputs import input_paths
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_request import map_inputs, map_requests
from bayes_issa.cli.model_file.reading import read_model_file, require_same_formula
from bayes_issa.cli.output.map_files import described_change, draw_maps, with_core
from bayes_issa.cli.output.results import require_writable
from bayes_issa.cli.output.unrecorded import form_test
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.folder import Folder
from bayes_issa.core.parallel import connected
from bayes_issa.fit.fit import load_fit
from bayes_issa.space_use.products.geotiff import write_geotiff
from bayes_issa.space_use.products.netcdf import write_netcdf

_WRITERS = {".tif": write_geotiff, ".tiff": write_geotiff, ".nc": write_netcdf}


def map_saved_fit(fit_path: Path, model_path: Path, out: Path, scheduler: str | None) -> None:
    """Write the map of a saved fit, on the layers and with the [ud] of a model file."""
    file = read_model_file(model_path)
    endings = ["", "_scenario", "_change"] if file.scenario else [""]
    targets = [out.parent / f"{out.stem}{ending}{out.suffix}" for ending in endings]
    inputs = [fit_path, *input_paths(file, model_path), *map_inputs(file, model_path)]
    require_writable(targets, inputs)
    if out.suffix.lower() not in _WRITERS:
        raise BayesIssaError(
            f"The map is a GeoTIFF or NetCDF, so --out must end in .tif or .nc, unlike '{out}'."
        )
    names = [target.name for target in targets]
    folder, land = Folder(out.parent, names), load_landscape(file, model_path)
    if not land:
        raise BayesIssaError(f"'{model_path}' has no [layers] to map on. Add the fit's rasters.")
    requests, fit = map_requests(file, model_path, land), load_fit(fit_path)
    require_same_formula(file, model_path, fit.posterior.design.formula)
    with folder.claimed(names, form_test(out.parent)), connected(scheduler) as executor:
        maps = draw_maps(fit, requests, file.seed, executor, in_full=True)
        results = [*map(with_core, maps), *([described_change(*maps)] if maps[1:] else [])]
        writers = (partial(_WRITERS[out.suffix.lower()], result) for result in results)
        folder.replace(dict(zip(names, writers, strict=True)))
    tell(f"Wrote {', '.join(map(str, targets))}")
