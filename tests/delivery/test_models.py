"""Every file in models/, on the real data, with few draws and a coarse map."""

import pickle
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import bayes_issa as bi
from bayes_issa.cli.commands import run

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("brief_reports")]


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_each_ready_model_file_is_fitted(path, example, command, tmp_path, monkeypatch):
    for name in re.findall(r'"example:(.*?)"', path.read_text()):
        example(name)
    fit, brief = bi.Model.fit, {"chains": 2, "draws": 50, "tune": 50, "target_accept": 0.8}
    monkeypatch.setattr(bi.Model, "fit", lambda m, **o: fit(m, **o if "method" in o else o | brief))
    ud, small = bi.Fit.ud, {"draws": 4, "prob": 0.5}
    monkeypatch.setattr("bayes_issa.space_use.maps.cost.BUDGET_SECONDS", 0.0)  # the fewest cells
    monkeypatch.setattr(
        bi.Fit, "ud", lambda f, land, **o: ud(f, land, **o if "like" in o else o | small)
    )
    if path.stem != "fishers":  # a range for each of thirty elk takes a minute
        monkeypatch.setattr("bayes_issa.cli.commands.run.range_request", lambda *_: None)
    draw = run.draw_maps  # from copies, such as a second process gets
    monkeypatch.setattr(run, "draw_maps", lambda *given: draw(*pickle.loads(pickle.dumps(given))))
    status, _, said = command("run", path, "--out", tmp_path)
    assert status == 0
    assert "There will be no map" not in said
    assert "no-range-table" not in said
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert np.isfinite(summary.query("level == 'population'")[["mean", "sd"]]).all(axis=None)
    if "[layers" in path.read_text():
        with rasterio.open(tmp_path / "ud.tif") as raster:
            assert np.nansum(raster.read(1)) == pytest.approx(1, abs=1e-5)


def test_the_hand_extended_model_links_migration_to_selection(example):
    for name in ("elk_gps.rda", "elevation.tif"):
        example(f"elk/{name}")
    with warnings.catch_warnings(action="ignore", category=bi.BayesIssaWarning):
        model = runpy.run_path(ROOT / "models" / "extended.py")["build"]()
        fit = model.fit(chains=2, draws=100, tune=100, target_accept=0.8, seed=1, progress=False)
        land = {"elev": example("elk/elevation.tif")}
        ud = fit.ud(land, draws=4, prob=0.5, resolution=1200, seed=1, progress=False)
    assert float(ud["mean"].sum()) == pytest.approx(1)
    assert float(fit.idata["posterior"]["effect"].std()) < 0.8 * 1.5
