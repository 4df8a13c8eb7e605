"""[connectivity], with a scenario's new road."""

import geopandas
import pandas as pd
import pytest
import shapely

from tests.cli.small_study import forbid_sampling, write_study

WEST, NORTH = 503_000, 5_705_000
TABLES = """[connectivity]
patches = "patches.gpkg"
by = "name"
sources = "west"
steps = 30
draws = 6
prob = 0.7
resolution = 100
bounds = [502500, 5703000, 505000, 5705500]
lines = "road.gpkg"
"""
SCENARIO = """candidates = "sites.gpkg"
[scenario]
barriers = [{ source = "road.gpkg", permeability = 0.1 }]
"""


def study(folder, tables):
    def box(left, top, right, bottom):
        return shapely.box(WEST + left, NORTH - bottom, WEST + right, NORTH - top)

    files = {
        "patches": {"west": box(0, 500, 400, 900), "east": box(1100, 500, 1500, 900)},
        "road": {"road": shapely.LineString([(WEST + 730, 5_700_000), (WEST + 730, 5_708_000)])},
        "sites": {"near": box(700, 600, 800, 800), "far": box(700, 1700, 800, 1900)},
    }
    for name, shapes in files.items():
        table = geopandas.GeoDataFrame(
            {"name": list(shapes)}, geometry=[*shapes.values()], crs=32611
        )
        table.to_file(folder / f"{name}.gpkg")
    return write_study(folder, tables, mapped=True)


@pytest.mark.slow
def test_run_writes_what_a_road_cuts_and_a_crossing_gives_back(tmp_path, command, brief_reports):
    status, printed, said = command("run", study(tmp_path, TABLES + SCENARIO), "--out", tmp_path)
    assert status == 0, said
    assert "under [connectivity]" in said
    assert "connectivity_crossings.csv" in printed.split("hold positions")[1]
    arrival, change, gain = (
        pd.read_csv(tmp_path / f"connectivity_{name}.csv") for name in ("arrival", "change", "gain")
    )
    assert change["difference"].item() == pytest.approx(arrival["arrival"].diff()[1])
    assert change["difference_upper"].item() < 0
    assert -change["difference"].item() > gain["gain"][0] > gain["gain"][1]
    assert 'id="connectivity"' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("steps = 30\n", "", "steps=500"), ('"west"', '"wets"', "Did you mean 'west'")],
)
def test_bad_keys_are_refused_before_the_fit(tmp_path, command, monkeypatch, old, new, message):
    forbid_sampling(monkeypatch)
    status, _, said = command("run", study(tmp_path, TABLES.replace(old, new)), "--out", tmp_path)
    assert status
    assert "[connectivity]: " in said
    assert message in said
