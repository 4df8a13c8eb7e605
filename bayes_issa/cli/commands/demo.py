"""The ``demo`` command: a simulated herd, analysed as a real one would be."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy import ndimage

from bayes_issa.cli.commands.run import run
from bayes_issa.cli.messages import Findings, say, tell
from bayes_issa.cli.output.results import Result, require_writable
from bayes_issa.core.atomic import writing_to
from bayes_issa.core.folder import Folder
from bayes_issa.geo.projection import to_lonlat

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
_ANIMALS, _STEPS, _OFFERS = 8, 400, 500
_CELLS, _CELL = 100, 100.0
_WEST, _NORTH, _CRS = 500_000.0, 5_710_000.0, "EPSG:32611"


def demo(out: Path, findings: Findings, may_spawn: bool = False) -> None:
    """Write rasters, tracks and a model file to `out`, and run that file there."""
    require_writable([out / name for name in _INPUT_NAMES], [])
    folder = Folder(out, _INPUT_NAMES)
    say(f"Simulating {_ANIMALS} animals and their landscape")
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


def _inputs() -> dict[str, bytes]:
    rng = np.random.default_rng(1)
    with writing_to(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        model, tracks, elevation, cover = paths = [Path(scratch, name) for name in _INPUT_NAMES]
        model.write_text(_MODEL_FILE, encoding="utf-8")
        # Hills as wide as a range would be confounded with its pull.
        heights, is_forest = 1500 + 100 * _hills(rng, 3), _hills(rng, 2.5) > 0.2
        _write_raster(elevation, heights.astype(np.float32))
        _write_raster(cover, (1 + is_forest).astype(np.uint8))
        _herd(np.dstack([heights, is_forest]), rng).to_csv(tracks, index=False)
        return {path.name: path.read_bytes() for path in paths}


def _hills(rng: np.random.Generator, cells_wide: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal((_CELLS, _CELLS)), cells_wide, mode="wrap")
    return (field - field.mean()) / field.std()


def _write_raster(path: Path, cells: np.ndarray) -> None:
    placing = {"crs": _CRS, "transform": Affine(_CELL, 0, _WEST, 0, -_CELL, _NORTH)}
    with rasterio.open(path, "w", "GTiff", _CELLS, _CELLS, 1, dtype=cells.dtype, **placing) as file:
        file.write(cells, 1)


def _herd(habitat: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Tracks as Movebank exports them, with one fix in twenty failed."""
    tracks, times = [], pd.date_range("2024-06-01", periods=_STEPS + 1, freq="2h")
    for number in range(1, _ANIMALS + 1):
        places = _walk(habitat, rng)
        lon, lat = to_lonlat(_WEST + places.real, _NORTH - places.imag, _CRS)
        failed = np.where(rng.random(len(places)) < 0.05, np.nan, 0)
        columns = {
            "individual-local-identifier": f"A{number}",
            "timestamp": times.strftime("%Y-%m-%d %H:%M:%S"),
            "location-long": (lon + failed).round(7),
            "location-lat": (lat + failed).round(7),
        }
        tracks.append(pd.DataFrame(columns))
    return pd.concat(tracks)


def _walk(habitat: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Metres east + south i of an animal that picks each step among many.

    `Process` draws exact steps, but the first run would wait half a minute for it to compile.
    """
    home = rng.uniform(0.25, 0.75, 2) @ [1, 1j] * _CELLS * _CELL
    slopes, pull = rng.normal(*np.transpose(list(_TRUTH.values()))), _PULL * rng.lognormal(0, 0.15)
    shape, scale = 1.2 * rng.lognormal(0, 0.1), 220 * rng.lognormal(0, 0.2)
    kappa = abs(rng.normal(0.5, 0.15))
    liking = np.pad(habitat @ slopes, 1, constant_values=-np.inf)
    places, heading = [home], 0.0
    for _ in range(_STEPS):
        angles = heading + rng.vonmises(0, kappa, _OFFERS)
        ends = places[-1] + rng.gamma(shape, scale, _OFFERS) * np.exp(1j * angles)
        cells = (np.array([ends.imag, ends.real]) // _CELL).clip(-1, _CELLS).astype(int) + 1
        chosen = np.argmax(liking[*cells] + pull * abs(ends - home) + rng.gumbel(size=_OFFERS))
        places.append(ends[chosen])
        heading = angles[chosen]
    return np.array(places)
