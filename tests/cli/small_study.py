"""One animal on one raster, fitted in a moment. As a script, a run that kills itself."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine

MAP = "[ud]\ndraws = 4\nprob = 0.5\nresolution = 1000\n"
_MODEL = """seed = 1
[tracks]
path = "tracks.csv"
crs = 32611
tz = "UTC"
interval = "2h"
[strata]
controls = 5
[model]
formula = "{formula}"
[fit]
method = "ml"
draws = 100
[checks]
quick = false
"""


def write_study(folder, tables="", *, mapped=False):
    """Give the model file. Without a map the model is of movement alone."""
    rng = np.random.default_rng(1)
    moves = rng.gamma(2, 60, 80) * np.exp(2j * np.pi * rng.random(80))
    places = 504_000 + 5_704_000j + moves.cumsum()
    times = pd.date_range("2024-06-01", periods=80, freq="2h")
    tracks = pd.DataFrame({"id": "a", "time": times, "x": places.real, "y": places.imag})
    tracks.to_csv(folder / "tracks.csv", index=False)
    placing = {"crs": 32611, "transform": Affine(100, 0, 500_000, 0, -100, 5_708_000)}
    with rasterio.open(
        folder / "elev.tif", "w", "GTiff", 80, 80, 1, dtype="float32", **placing
    ) as file:
        file.write(rng.normal(size=(80, 80)), 1)
    text = _MODEL.format(formula="elev" if mapped else "sl_") + tables
    (folder / "model.toml").write_text(text + f'[layers]\nelev = "elev.tif"\n{MAP}' * mapped)
    return folder / "model.toml"


def forbid_sampling(monkeypatch):
    def fail(*_, **__):
        raise AssertionError("It began to sample.")

    monkeypatch.setattr("bayes_issa.fit.inference.inference.Inference._run", fail)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


if __name__ == "__main__":
    from bayes_issa.cli.main import main
    from bayes_issa.cli.output import report_files as reporting

    model, out = map(Path, sys.argv[1:])
    reporting.report_files = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    main(["run", str(model), "--out", str(out)])
