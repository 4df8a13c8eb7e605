"""The map of a model file: the ``ud`` command, and the last stage of ``run``."""

from pathlib import Path

import xarray as xr

from bayes_issa.cli.inputs import input_paths
from bayes_issa.cli.layers import load_landscape
from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file import read_model_file
from bayes_issa.cli.results import require_writable
from bayes_issa.cli.schema import ModelFile
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.habitat.landscape import Landscape
from bayes_issa.inference.fit import Fit, load_fit
from bayes_issa.inference.levels import require_level
from bayes_issa.inference.model import Model
from bayes_issa.space_use.ensemble import check_map_options
from bayes_issa.space_use.geotiff import write_geotiff
from bayes_issa.space_use.schedule import require_conditions


def map_saved_fit(fit_path: Path, model_path: Path, out: Path) -> None:
    """Write the map of a saved fit, on the layers and with the [ud] of a model file."""
    file = read_model_file(model_path)
    require_writable([out], [fit_path, *input_paths(file, model_path)])
    if out.suffix.lower() not in (".tif", ".tiff"):
        raise BayesIssaError(f"The map is a GeoTIFF, so --out must end in .tif, unlike '{out}'.")
    land = load_landscape(file, model_path)
    if not land:
        raise BayesIssaError(f"'{model_path}' has no [layers] to map on. Add the fit's rasters.")
    fit = load_fit(fit_path)
    fitted = fit._study.design.formula
    if file.model and "".join(file.model.formula.split()) != "".join(fitted.split()):
        warn(
            f"The map is of the saved fit, whose formula is '{fitted}', and not of the formula "
            f"in '{model_path}'. To fit that one, use 'bayes-issa run'."
        )
    write_geotiff(draw_map(fit, land, file, file.seed), out)
    print(f"Wrote {out}")


def draw_map(fit: Fit, land: Landscape, file: ModelFile, seed: int | None) -> xr.Dataset:
    """Compute the map, and say what was chosen."""
    ud = fit.ud(land, seed=seed, **file.ud.given())
    say(ud.attrs["description"])
    return ud


def can_be_mapped(model: Model, land: Landscape, file: ModelFile) -> bool:
    """Find out before sampling. If it cannot, that is an error only where [ud] asks for a map."""
    asked = "ud" in file.model_fields_set
    if not land:
        if asked and file.ud.given():
            raise BayesIssaError("[ud] asks for a map, but there are no [layers]. Add a raster.")
        return False
    design, pooling, level = model._design, model._problem.pooling, file.ud.level
    try:
        check_map_options(design, land, **file.ud.given(without=("level",)))
        require_level("new" if level is None else level, model._strata._animals, pooling)
        traits = [v.name for v in design.variables if v.tag == "animal" and level != "typical"]
        held = file.ud.at if isinstance(file.ud.at, dict) else {}
        require_conditions(design, dict.fromkeys(traits) | held)
    except BayesIssaError as error:
        if asked:
            raise BayesIssaError(f"[ud]: {error}") from error
        warn(f"There will be no map. {error}")
        return False
    return True
