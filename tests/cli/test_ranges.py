"""[home_ranges] and [selection_map]."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio

import bayes_issa as bi
from bayes_issa.cli.main import main
from bayes_issa.report.check_parts import CHECKS
from tests.cli.small_study import forbid_sampling, write_study

OF_RANGES = {"home_ranges.csv", "home_range_means.csv", "home_range_overlap.csv"}


def run(model):
    return main(["run", str(model), "--out", str(model.parent / "out")])


def test_a_run_writes_the_ranges_by_default_and_reports_them(demo):
    geopandas = pytest.importorskip("geopandas")
    assert {path.name for path in demo.iterdir()} >= OF_RANGES
    table, shapes = (
        pd.read_csv(demo / "home_ranges.csv"),
        geopandas.read_file(demo / "home_ranges.gpkg"),
    )
    np.testing.assert_allclose(shapes.area / 1e6, table["area_km2"].dropna(), rtol=0.05)
    assert "The mean 95% range is" in (demo / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("empty_reports")
def test_ranges_can_be_switched_off_and_selection_on(tmp_path):
    tables = "[home_ranges]\nenabled = false\n[selection_map]\nreference = { elev = 0 }\n"
    assert run(write_study(tmp_path, tables + 'extrapolate = "extend"\n', mapped=True)) == 0
    assert not list((tmp_path / "out").glob("home_range*"))
    beta = pd.read_csv(tmp_path / "out/summary.csv").set_index("term")["mean"]["elev"]
    elev = rasterio.open(tmp_path / "elev.tif")
    with elev, rasterio.open(tmp_path / "out/selection.tif") as found:
        np.testing.assert_allclose(found.read(1), np.exp(beta * elev.read(1)), rtol=1e-5)


@pytest.mark.usefixtures("empty_reports")
def test_ranges_that_fail_cost_no_other_result(tmp_path, monkeypatch):
    monkeypatch.setattr(bi.Fit, "home_ranges", lambda *_, **__: np.empty(2**60, bool))
    assert run(write_study(tmp_path, mapped=True)) == 0
    assert {"fit.nc", "summary.csv", "ud.tif"} <= {p.name for p in (tmp_path / "out").iterdir()}
    assert "failed with MemoryError" in (tmp_path / "out/report_parts.json").read_text("utf-8")


@pytest.mark.usefixtures("empty_reports")
def test_a_check_that_broke_is_not_stored_as_a_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("bayes_issa.cli.output.report_files.asked_checks", lambda _: {"loo": {}})
    monkeypatch.setitem(CHECKS, "loo", replace(CHECKS["loo"], run=lambda _: 1 / 0))
    assert run(write_study(tmp_path)) == 0
    assert "report-part-failed" in capsys.readouterr().err
    assert "report-part-failed" not in (tmp_path / "out/report_parts.json").read_text("utf-8")


@pytest.mark.usefixtures("empty_reports")
def test_a_ready_table_gets_a_map_of_selection_and_no_ranges(tmp_path, capsys):
    model = write_study(tmp_path, mapped=True)
    steps = bi.make_steps(bi.read_tracks(tmp_path / "tracks.csv", crs=32611, tz="UTC"), "2h")
    table = bi.make_strata(steps, {"elev": tmp_path / "elev.tif"}, seed=1).to_frame()
    table[["step_id_", "case_", "id", "elev"]].to_csv(tmp_path / "table.csv", index=False)
    text = '[strata]\npath = "table.csv"\n[layers]\nelev = "elev.tif"\n[model]\nformula = "elev"\n'
    text += '[fit]\nmethod = "ml"\n[checks]\nquick = false\n[selection_map]\n'
    model.write_text(text)
    assert run(model) == 0
    assert (tmp_path / "out/selection.tif").exists()
    assert not list((tmp_path / "out").glob("home_range*"))
    model.write_text(text + "[home_ranges]\nlevels = [0.9]\n")
    assert run(model) != 0
    assert "[home_ranges]: Ranges need" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ('[home_ranges]\nby = "sex"\n', "[home_ranges]: by='sex' is no column"),
        ("[home_ranges]\nlevels = [50]\n", "between 0 and 1"),
        ("[selection_map]\nat = { elv = 1 }\n", "[selection_map]: at gives 'elv'"),
    ],
)
def test_bad_keys_stop_the_run_before_the_fit(tables, words, tmp_path, monkeypatch, capsys):
    forbid_sampling(monkeypatch)
    assert run(write_study(tmp_path, tables, mapped=True)) != 0
    assert words in capsys.readouterr().err
