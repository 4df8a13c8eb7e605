"""The names that users' programs rely on, by where they are found.

Release 0.1.0 wrote its own to ``released/names.json``, by ``python -m tests.files.released_names``.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import rasterio
import xarray as xr

import bayes_issa as bi
from bayes_issa.cli.main import main
from bayes_issa.cli.model_file.schema import ModelFile
from tests.files.released_fits import BOUNDS, CRS, FOLDER, fixes, landscape, small_map

NAMES = FOLDER / "names.json"
_MODEL_FILE = f"""
seed = 1
tracks = {{ path = "fixes.csv", crs = "{CRS}", interval = "2h" }}
layers.elev = "elev.tif"
layers.cover = {{ path = "cover.tif", classes = {{ wood = [1], open = [2] }} }}
scenario.elev = "elev.tif"
strata.controls = 4
model = {{ formula = "elev + cover", pooling = "complete" }}
fit = {{ method = "ml", draws = 100 }}
checks.quick = false
ranking = {{}}
rsa.formula = "elev"
ud = {{ draws = 4, prob = 0.5, resolution = 400, zones = "cover", keep_draws = true }}
"""


def python_names():
    """The members of each module and class, and the arguments of each call."""

    def visit(path, thing):
        if inspect.isfunction(thing) or inspect.ismethod(thing):
            yield f"{path}()", _arguments(thing)
        elif inspect.ismodule(thing) or inspect.isclass(thing):
            if inspect.isclass(thing) and issubclass(thing, Exception | str):
                return
            bases = getattr(thing, "__mro__", [thing])
            fields = [name for base in bases for name in inspect.get_annotations(base)]
            own = getattr(thing, "__all__", None) or [*dir(thing), *fields]
            yield path, (public := sorted({name for name in own if name[0] != "_"}))
            if inspect.isclass(thing) and thing not in (bi.Fit, bi.Steps, bi.Strata, bi.Tracks):
                yield f"{path}()", _arguments(thing)  # users make the others only through functions
            for name in public:
                yield from visit(f"{path}.{name}", getattr(thing, name, None))

    return dict(visit("bi", bi))


def _arguments(call):
    """Each by its name, and by its position, as far as it can be given so."""
    given = [p for p in inspect.signature(call).parameters.values() if p.name != "self"]
    named = [p.name for p in given if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return named + [f"{k}: {p.name}" for k, p in enumerate(given) if p.kind < p.VAR_POSITIONAL]


def command_names(*command):
    """The flags and subcommands that each command's help shows."""
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    usage = shown.getvalue().split("\n\n")[0]
    below = "".join(re.findall(r"\{([\w,]+)\}\s+\.\.\.", usage)).replace(",", " ").split()
    names = {" ".join(["bayes-issa", *command]): below + re.findall(r"--[\w-]+", usage)}
    for word in below:
        names |= command_names(*command, word)
    return names


def key_names():
    """The keys of each table of a model file."""
    whole, names = ModelFile.model_json_schema(), {}

    def visit(path, schema, above):
        if (table := schema.get("$ref", "").rpartition("/")[2]) and table not in above:
            visit(path, whole["$defs"][table], (*above, table))
        for key, inner in schema.get("properties", {}).items():
            names.setdefault(path, []).append(key)
            visit(f"{path}.{key}", inner, above)
        others = schema.get("additionalProperties"), schema.get("items")
        for inner in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *others):
            if isinstance(inner, dict):
                visit(path, inner, above)

    visit("model file", whole, ())
    return names


def result_names():
    """The columns of each table, and the variables of each map, that Python gives."""
    land, fit = landscape(), bi.load_fit(FOLDER / "default.nc")
    tracks = bi.read_tracks(fixes(), crs=CRS)
    strata = bi.make_strata(steps := bi.make_steps(tracks, "2h"), land, controls=4, seed=1)
    pooled = bi.Model(strata, "elev", pooling="complete").fit(method="ml", draws=100, seed=1)
    drawn = {
        f: bi.Model(strata, f).fit(method="laplace", draws=400, seed=1, progress=False)
        for f in ("elev", "cover")
    }
    ud = small_map(fit, land, bounds=BOUNDS)
    with ThreadPoolExecutor(1) as executor:
        slow = {"executor": executor, "seed": 1}
        results = {
            "Tracks.to_frame": tracks.to_frame(),
            "Steps.to_frame": steps.to_frame(),
            "Strata.to_frame": strata.to_frame(),
            "Fit.idata.posterior": fit.idata["posterior"].to_dataset(),
            "Fit.dropped": fit.dropped,
            "Fit.summary": fit.summary(form="adjustment"),
            "Fit.movement": fit.movement(at={}),
            "Fit.log_rss": fit.log_rss({"elev": 1600}),
            "Fit.aic": pooled.aic(),
            "Fit.simulate": fit.simulate(land, steps=2, seed=1),
            "Fit.ud": ud,
            "ud_change": bi.ud_change(ud, ud),
            "ud_distance": bi.ud_distance(ud, ud),
            "deciles": bi.deciles(ud),
            "isopleths": bi.isopleths(ud),
            "use_within": bi.use_within(ud, "cover"),
            "rank_step_lengths": bi.rank_step_lengths(strata, "elev"),
            "fit_rsa": bi.fit_rsa(tracks, land, "elev"),
            "loo": bi.loo(drawn["elev"]),
            "compare": bi.compare(drawn),
            "serial_dependence": bi.serial_dependence(fit),
            "prior_sensitivity": bi.prior_sensitivity(drawn["elev"]),
            "habitat_calibration": bi.habitat_calibration(drawn["elev"], land, draws=50, seed=1),
            "predictive_check": bi.predictive_check(
                drawn["elev"], land, draws=50, steps=20, seed=1
            ),
            "lineup": bi.lineup(fit, land, panels=4, fixes=20, seed=1),
            "cross_validate": bi.cross_validate(pooled, folds=2, progress=False, **slow),
            "control_sensitivity": bi.control_sensitivity(pooled, **slow),
            "estimability": bi.estimability(pooled, land, animals=1, steps=50, studies=2, **slow),
        }
    return {name: _columns(result) for name, result in results.items()}


def file_names():
    """The files of a run, with their columns, bands or variables."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, layer in landscape().items():
            grid = layer.grid
            placing = {"crs": CRS, "transform": grid.transform, "dtype": "float32"}
            with rasterio.open(f"{name}.tif", "w", "GTiff", *grid.shape, 1, **placing) as raster:
                raster.write(layer.read(slice(0, 80), slice(0, 80)) + (name == "cover"), 1)
        fixes().to_csv("fixes.csv", index=False)
        Path("model.toml").write_text(_MODEL_FILE)
        assert main(["run", "model.toml", "--out", "results"]) == 0
        paths = sorted(Path("results").iterdir())
        return {"run": [p.name for p in paths]} | {p.name: _contents(p) for p in paths}


def _contents(path):
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            return [f"{band}: {name}" for band, name in enumerate(raster.descriptions, 1)]
    if path.suffix == ".nc":
        tree = xr.load_datatree(path)
        return [*tree.children, *tree.variables]
    return _columns(pd.read_csv(path)) if path.suffix == ".csv" else []


def _columns(result):
    if isinstance(result, pd.DataFrame):
        names = result.columns
    else:
        names = result.variables if isinstance(result, xr.Dataset) else vars(result)
    return [*map(str, names), *(f"attrs: {name}" for name in result.attrs)]


KINDS = {
    "python": python_names,
    "commands": command_names,
    "keys": key_names,
    "results": result_names,
    "files": file_names,
}

if __name__ == "__main__" and not NAMES.exists():
    with warnings.catch_warnings(action="ignore", category=bi.BayesIssaWarning):
        found = {
            kind: {k: ", ".join(v) for k, v in get().items() if v} for kind, get in KINDS.items()
        }
    NAMES.write_text(json.dumps(found, indent=1) + "\n")
