"""The ``demo`` command: a simulated herd, analysed as a real one would be."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy import ndimage

from bayes_issa.cli.aide import aide
from bayes_issa.cli.commands.run import run
from bayes_issa.cli.messages import Findings, say, tell
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.cli.output.results import Result, require_writable
from bayes_issa.core.atomic import writing_to
from bayes_issa.core.cores import core_count
from bayes_issa.core.findings import heard
from bayes_issa.core.folder import Folder
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.strata.imported import read_strata
from bayes_issa.fit.model import Model
from bayes_issa.geo.projection import parse_crs, to_lonlat
from bayes_issa.movement.lengths import Gamma
from bayes_issa.movement.turns import VonMises
from bayes_issa.space_use.maps.process import Process

_MODEL_FILE = """# The simulated herd of `bayes-issa demo`. To analyse your own data, edit a copy.
seed = 1

[tracks]
path = "tracks.csv"
interval = "2h"
tolerance = "10min"

[layers]
elev = { path = "elevation.tif", unit = "m" }
cover = { path = "cover.tif", classes = { open = [1], forest = [2] } }

[strata]
controls = 20

[model]
formula = "elev + cover"

[ud]
draws = 100
resolution = 100
"""
_INPUT_NAMES = ("model.toml", "tracks.csv", "elevation.tif", "cover.tif")

# The mean and the sd between animals.
_TRUTH = {"elev": (-0.004, 0.001), "cover[forest]": (0.8, 0.25)}
# For each metre from an animal's own centre, which the formula leaves to the map's home ranges.
_PULL = -0.0012
_ANIMALS, _STEPS = 8, 400
_CELLS, _CELL = 100, 100.0
_WEST, _NORTH, _CRS = 500_000.0, 5_710_000.0, "EPSG:32611"


def demo(out: Path, findings: Findings, may_spawn: bool = False) -> None:
    """Write rasters, tracks and a model file to `out`, and run that file there."""
    require_writable([out / name for name in _INPUT_NAMES], [])
    folder = Folder(out, _INPUT_NAMES)
    say(f"Simulating {_ANIMALS} animals and their landscape")
    with aide(__name__, apart=may_spawn and core_count() > 1) as second:
        second.prepare(_fit_anything)
        inputs = {
            name: partial(Path.write_bytes, data=data)
            for name, data in _inputs().items()
            if not (out / name).is_file() or (out / name).read_bytes() != data
        }
    with folder.claimed(list(inputs)):
        folder.replace(inputs)
        run(out / "model.toml", out, findings, may_spawn=may_spawn)
    truth = " and ".join(f"{term} = {mean}" for term, (mean, _) in _TRUTH.items())
    tell(f"The herd was drawn from a population with {truth}. Open {out / Result.REPORT}")


def _fit_anything() -> None:
    """After installing, the fit's kernels can compile while the walkers do."""
    rows = np.arange(1200)
    table = pd.DataFrame({"id": rows // 400, "step_id_": rows // 4, "case_": rows % 4 == 0})
    with heard():
        strata = read_strata(table.assign(a=np.random.default_rng(0).normal(size=len(rows))))
        Model(strata, "a").fit(method="laplace", seed=0, progress=False)


def _inputs() -> dict[str, bytes]:
    rng = np.random.default_rng(1)
    with writing_to(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        model, tracks, elevation, cover = paths = [Path(scratch, name) for name in _INPUT_NAMES]
        model.write_text(_MODEL_FILE, encoding="utf-8")
        # Hills as wide as a range would be confounded with its pull.
        _write_raster(elevation, (1500 + 100 * _hills(rng, 3)).astype(np.float32))
        _write_raster(cover, (1 + (_hills(rng, 2.5) > 0.2)).astype(np.uint8))
        _herd(load_landscape(read_model_file(model), model), rng).to_csv(tracks, index=False)
        return {path.name: path.read_bytes() for path in paths}


def _hills(rng: np.random.Generator, cells_wide: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal((_CELLS, _CELLS)), cells_wide, mode="wrap")
    return (field - field.mean()) / field.std()


def _write_raster(path: Path, cells: np.ndarray) -> None:
    placing = {"crs": _CRS, "transform": Affine(_CELL, 0, _WEST, 0, -_CELL, _NORTH)}
    with rasterio.open(path, "w", "GTiff", _CELLS, _CELLS, 1, dtype=cells.dtype, **placing) as file:
        file.write(cells, 1)


def _herd(land: Landscape, rng: np.random.Generator) -> pd.DataFrame:
    """Tracks as Movebank exports them, with one fix in twenty failed."""
    tracks = []
    for number in range(1, _ANIMALS + 1):
        east, south = rng.uniform(0.25, 0.75, 2) * _CELLS * _CELL
        home = (round(_WEST + east), round(_NORTH - south))
        pull = {f"distance_to{home}": _PULL * rng.lognormal(0, 0.15)}
        walk = Process(
            {term: rng.normal(mean, sd) for term, (mean, sd) in _TRUTH.items()} | pull,
            step_length=Gamma(1.2 * rng.lognormal(0, 0.1), 220 * rng.lognormal(0, 0.2)),
            turning=VonMises(rng.normal(0.5, 0.15)),
            interval="2h",
        )
        path = walk.simulate(land, start=home, steps=_STEPS, time="2024-06-01", seed=number)
        lon, lat = to_lonlat(path["x_"], path["y_"], parse_crs(_CRS))
        failed = np.where(rng.random(len(path)) < 0.05, np.nan, 0)
        columns = {
            "individual-local-identifier": f"A{number}",
            "timestamp": path["t_"].dt.strftime("%Y-%m-%d %H:%M:%S"),
            "location-long": (lon + failed).round(7),
            "location-lat": (lat + failed).round(7),
        }
        tracks.append(pd.DataFrame(columns))
    return pd.concat(tracks)
