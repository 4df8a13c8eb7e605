"""Find out before the fit whether a model file's maps can be made."""

from pathlib import Path

from bayes_issa.cli.model_file.map_request import (
    MapRequest,
    map_requests,
    place_named,
    require_draws_to_map,
)
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.levels import require_level, word_of
from bayes_issa.fit.posterior.tracking import describe_tracking
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import check_map

UNMAPPABLE = FindingKind(
    "unmappable",
    "note",
    "run",
    "There will be no map. {why}",
    when="A model file has layers, but its model cannot be mapped. With `[ud]` this is an error.",
)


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
            warn(UNMAPPABLE(why=str(error)))
            return []
    return requests


def _check(model: Model, request: MapRequest) -> None:
    study, options = model.inference.study(), MapOptions(**request.options)
    level = require_level(options.level, study, "map")
    traits = [] if word_of(level, study) == "typical" else [*study.traits, "id"]
    check_map(study.design, request.land, options, describe_tracking(study, level), traits)
