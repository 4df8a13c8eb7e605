"""The map of a model file: the ``ud`` command, and the last stage of ``run``."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.inputs import input_paths
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_request import (
    MapRequest,
    map_inputs,
    map_requests,
    place_named,
    require_draws_to_map,
)
from bayes_issa.cli.model_file.reading import read_model_file, require_same_formula
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.map_files import described_change, with_core
from bayes_issa.cli.output.results import require_writable
from bayes_issa.cli.output.unrecorded import is_our_map
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.core.executors import Executor, connected
from bayes_issa.core.folder import Folder
from bayes_issa.data.habitat.landscape import Landscape, finest_layer
from bayes_issa.fit.fit import Fit, load_fit
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.levels import require_level
from bayes_issa.fit.posterior.space_use import describe_tracking
from bayes_issa.fit.posterior.study import describe_study
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.planning import make_plan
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
    require_same_formula(file, model_path, fit.posterior.study.design.formula)
    with folder.claimed(names, is_our_map), connected(scheduler) as executor:
        maps = draw_maps(fit, requests, file.seed, executor)
        results = [*map(with_core, maps), *([described_change(*maps)] if maps[1:] else [])]
        writers = (partial(_WRITERS[out.suffix.lower()], result) for result in results)
        folder.replace(dict(zip(names, writers, strict=True)))
    print(f"Wrote {', '.join(map(str, targets))}")


def draw_maps(
    fit: Fit, requests: list[MapRequest], seed: int | None, executor: Executor
) -> list[xr.Dataset]:
    """Compute the map and then the scenario's, and say what was chosen."""
    first, *scenarios = requests
    maps = [fit.ud(first.land, seed=seed, executor=executor, **first.options)]
    say(maps[0].attrs["description"])
    for scenario in scenarios:
        barriers = scenario.options.get("barriers")
        maps.append(fit.ud(scenario.land, like=maps[0], barriers=barriers, executor=executor))
    return maps


def checked_requests(
    model: Model, land: Landscape, file: ModelFile, path: Path
) -> list[MapRequest]:
    """Find out before sampling which maps there will be.

    That there can be none is an error only where the file asks for one.
    """
    if not land:
        if file.ud.given() or file.scenario:
            raise BayesIssaError("[ud] asks for a map, but there are no [layers]. Add a raster.")
        return []
    require_draws_to_map(file)
    requests = map_requests(file, path, land)
    if file.ud.zones:
        place_named(file.ud.zones, path, land)
    for table, request in zip(("[ud]", "[scenario]"), requests, strict=False):
        try:
            _check(model, request)
        except BayesIssaError as error:
            if "ud" in file.model_fields_set or file.scenario:
                raise BayesIssaError(f"{table}: {error}") from error
            warn(f"There will be no map. {error}")
            return []
    return requests


def _check(model: Model, request: MapRequest) -> None:
    design, pooling = model._design, model._problem.pooling
    study = describe_study(design, model._strata, model._values(), pooling)
    level = require_level(request.options.get("level", "new"), model._strata.animals, pooling)
    options = MapOptions.among(request.options)
    # The default bounds depend on the fit, and lie within these.
    options = replace(options, bounds=options.bounds or finest_layer(request.land).grid.bounds)
    plan = make_plan(design, request.land, options, describe_tracking(study, level))
    plan.require_values({} if level == "typical" else dict.fromkeys([*study.traits, "id"]))
