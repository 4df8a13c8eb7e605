"""The commands, on good input."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio

import bayes_issa as bi

ROOT = Path(__file__).parents[2]


def population(folder):
    return pd.read_csv(folder / "summary.csv").query("level == 'population'").set_index("term")


def test_the_demo_finds_the_population_that_it_simulated(demo):
    found = population(demo)
    for term, true in {"elev": -0.004, "cover[forest]": 0.8}.items():
        assert found.loc[term, "lower"] < true < found.loc[term, "upper"]
        assert found.loc[term, "lower"] * found.loc[term, "upper"] > 0


def test_the_five_results(demo):
    summary, movement = (pd.read_csv(demo / name) for name in ("summary.csv", "movement.csv"))
    assert " ".join(summary) == "level id term mean sd lower upper ess_bulk r_hat"
    assert " ".join(movement) == "level id parameter mean sd lower upper"
    assert set(movement["parameter"]) == {"shape", "scale", "kappa", "mean_length"}
    saved = bi.load_fit(demo / "fit.nc").summary()
    assert saved["mean"].to_numpy() == pytest.approx(summary["mean"].to_numpy())
    with rasterio.open(demo / "ud.tif") as raster:
        assert raster.descriptions[:4] == ("mean", "sd", "lower", "upper")
        mean, _, lower, upper = raster.read((1, 2, 3, 4))
    assert np.nansum(mean) == pytest.approx(1, abs=1e-5)
    assert not (lower >= upper).any()
    page = (demo / "report.html").read_text()
    assert "The sampler converged" in page
    assert re.search(r"Reference classes.*?cover: open", page, re.DOTALL)


def test_ud_maps_a_saved_fit_as_run_did(demo, command, tmp_path):
    status, _, said = command(
        "ud", demo / "fit.nc", demo / "model.toml", "--out", tmp_path / "a.tif"
    )
    assert status == 0
    assert re.search(r"100 (posterior )?draws", said)
    with rasterio.open(demo / "ud.tif") as first, rasterio.open(tmp_path / "a.tif") as second:
        np.testing.assert_array_equal(first.read(), second.read())


def test_a_table_is_fitted_by_laplaces_method_and_leaves_no_stale_map(study, command):
    land = bi.Landscape({"elev": study / "elevation.tif"})
    steps = bi.make_steps(bi.read_tracks(study / "tracks.csv"), "2h", "10min")
    bi.make_strata(steps, land, seed=1).to_frame().to_csv(study / "table.csv", index=False)
    text = '[strata]\npath = "table.csv"\n[model]\nformula = "elev"\n[fit]\nmethod = "laplace"'
    (study / "table.toml").write_text(f"seed = 1\n{text}")
    status, printed, _ = command("run", study / "table.toml", "--out", study)
    assert status == 0
    assert "nan" not in printed.lower()
    assert not (study / "ud.tif").exists()
    page = (study / "report.html").read_text()
    assert "Pareto k" in page
    assert "FAILED" not in page


def test_a_model_file_chooses_controls_ranks_the_families_and_fits_an_rsa(study, command):
    text = (study / "model.toml").read_text().split("[strata]")[0]
    text += """
        [strata]
        step_length = { longest = 3000 }
        turning = "uniform"
        tentative_by = "none"
        [model]
        formula = "elev"
        step_length = "lognormal"
        pooling = "none"
        [fit]
        method = "ml"
        [ranking]
        [rsa]
        formula = "elev + cover"
        weight = 1000
    """
    (study / "model.toml").write_text(text)
    assert command("run", study / "model.toml", "--out", study)[0] == 0
    assert set(pd.read_csv(study / "movement.csv")["parameter"]) >= {"mu", "sigma"}
    assert pd.read_csv(study / "step_lengths.csv")["step_length"][0] == "gamma"  # the demo's
    slopes = pd.read_csv(study / "rsa.csv").query("level == 'population'").set_index("term")
    assert slopes.loc["elev", "upper"] < 0 < slopes.loc["cover[forest]", "lower"]


def test_inspect(example, command):
    status, printed, _ = command("inspect", example("fisher/fishers.csv.gz"), "--json")
    found = json.loads(printed)
    assert (status, found["animals"], found["fixes"]) == (0, 8, 32_904)
    assert sum(row["count"] for row in found["dropped"]) == 47_347 - 32_904
    assert re.fullmatch(r"2009-\d\d-\d\dT[\d:.]+\+00:00", found["first"])
    assert re.search(r"M1 .*15min", command("inspect", example("fisher/fishers.csv.gz"))[1])


def test_inspect_names_its_options_and_takes_a_western_offset(command, tmp_path):
    path = tmp_path / "tracks.csv"
    path.write_text("x,y,time\n500000,5700000,2024-06-01 00:00\n500100,5700000,2024-06-01 02:00\n")
    assert "--crs" in command("inspect", path)[2]
    printed = command("inspect", path, "--crs", 32611, "--tz", "-07:00", "--json")[1]
    assert json.loads(printed)["first"] == "2024-06-01T07:00:00+00:00"


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "bayes_issa", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "{demo,init,run,compare,inspect,ud,report,experiment}" in done.stdout
    assert "argparse" in done.stderr
    assert not re.search(r"\| +(pymc|pandas|numba)$", done.stderr, re.MULTILINE)


@pytest.mark.slow
def test_the_fishers_from_the_untouched_export(example, command, tmp_path):
    for name in ("fishers.csv.gz", "landuse.tif", "popden.tif"):
        example(f"fisher/{name}")
    model = tmp_path / "fishers.toml"
    model.write_text(
        (ROOT / "models" / "fishers.toml").read_text() + "[ud]\ndraws = 48\nresolution = 150\n"
    )
    status, _, said = command("run", model, "--out", tmp_path)
    assert status == 0
    assert "'M1'" in said
    assert pd.read_csv(tmp_path / "summary.csv")["r_hat"].max() <= 1.01
    assert population(tmp_path).loc["cover[forest]", "lower"] > 0

    # The fishers were on better ground than lay 1 km from them.
    study, rng = bi.load_fit(tmp_path / "fit.nc").posterior.study, np.random.default_rng(1)
    used = study.steps["x2_"].to_numpy() + 1j * study.steps["y2_"].to_numpy()
    nearby = used + 1000 * np.exp(2j * np.pi * rng.random(len(used)))
    with rasterio.open(tmp_path / "ud.tif") as raster:
        to_map = pyproj.Transformer.from_crs(study.crs, raster.crs.to_wkt(), always_xy=True)
        cells = [
            rasterio.transform.rowcol(raster.transform, *to_map.transform(z.real, z.imag))
            for z in (used, nearby)
        ]
        at_used, at_nearby = (np.nanmean(raster.read(1)[tuple(cell)]) for cell in cells)
    assert at_used > 1.2 * at_nearby


@pytest.mark.parametrize("arguments", [["report"], ["ud", "model.toml", "--out", "ud.tif"]])
def test_a_damaged_fit_is_refused_before_the_slow_imports(arguments, tmp_path):
    whole = (Path(__file__).parents[1] / "files/fit_2.nc").read_bytes()
    (tmp_path / "fit.nc").write_bytes(whole[: len(whole) // 2])
    line = [sys.executable, "-Ximporttime", "-m", "bayes_issa", arguments[0], "fit.nc"]
    done = subprocess.run([*line, *arguments[1:]], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, "or it is damaged" in done.stderr) == (1, True)
    assert {"h5py", "pandas"} & {*done.stderr.split()} == {"h5py"}
