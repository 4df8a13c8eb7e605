"""By default, a report does not tell where the animals were."""

import json
import re
from collections import defaultdict

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayes_issa as bi
from bayes_issa.report.discretion import discreet, discretion
from bayes_issa.report.page import leaflet
from bayes_issa.report.parts import Part, attempt
from bayes_issa.report.tables import Table
from tests.files.released_fits import (
    BOUNDS,
    CRS,
    EAST,
    FOLDER,
    NORTH,
    fixes,
    landscape,
    small_map,
    strata_of,
)
from tests.files.test_withheld import LAT, LON, PLACES, POINT, pooled, told

pytestmark = pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")

IN_KM = [(NORTH / 1000, 3), (EAST / 1000, 1)]


@pytest.fixture(scope="module")
def land():
    return landscape()


@pytest.fixture(scope="module")
def strata(land):
    return strata_of(fixes(), land).filter(f"y1_ < {NORTH + 700}")


@pytest.fixture
def drawn(monkeypatch):
    """All the words and numbers on the pictures that are saved."""
    texts, save = [], Figure.draw

    def noting(figure, renderer):
        save(figure, renderer)
        hidden = [t for a in figure.axes for t in (*a.xaxis.majorTicks, *a.yaxis.majorTicks)]
        ticks = {label for tick in hidden for label in (tick.label1, tick.label2)}
        shown = [t for a in figure.axes for t in (*a.get_xticklabels(), *a.get_yticklabels())]
        texts.extend(t.get_text() for t in (*set(figure.findobj(Text)) - ticks, *shown))

    monkeypatch.setattr(Figure, "draw", noting)
    return texts


def words(path):
    """Without the pictures and Leaflet, and with numbers whole."""
    text = path.read_text(encoding="utf-8").replace(leaflet("leaflet.js"), "")
    text = re.sub(r"[A-Za-z0-9+/]{200,}", "", text)
    return re.sub(r"(?<=\d),(?=\d{3})", "", text)


def test_a_page_has_scale_bars_and_no_coordinates(strata, land, drawn, tmp_path):
    fit = pooled(strata, f"elev + {POINT} + elev:night")
    ud = small_map(fit, land, start=(EAST, NORTH), steps=2, bounds=BOUNDS)
    bi.write_report(fit, path := tmp_path / "a.html", ud=ud, scenario=ud, checks=False)
    assert told(words(path)) == told(" ".join(drawn), PLACES + IN_KM) == []
    assert drawn.count("500 m") == 4  # the first screen's, both maps, and their change
    assert "distance_to_point_1" in words(path)
    assert "[withheld], which is local noon" in words(path)
    assert "Not shown" not in words(path)
    assert bi.plot.tracks(fit).axes[0].get_xlabel() == "x (km)"


@pytest.mark.slow
def test_coordinates_are_shown_if_asked_for(strata, drawn, tmp_path):
    bi.write_report(
        pooled(strata, POINT), path := tmp_path / "a.html", checks=False, coordinates=True
    )
    assert CRS in words(path)
    assert POINT in words(path)
    assert told(" ".join(drawn), IN_KM)


@pytest.mark.slow
def test_a_coordinate_that_is_a_term_has_no_values(strata, drawn, tmp_path):
    bi.write_report(pooled(strata, "y2_ + elev:y2_"), path := tmp_path / "a.html", checks=False)
    rounded = [(NORTH, 10_000), (NORTH / 1e6, 0.003)]
    assert told(words(path), rounded) == told(re.sub(",", "", " ".join(drawn)), rounded) == []
    assert "the coefficients of y2_ can give the place away" in words(path)


def test_places_in_messages_are_withheld_and_other_numbers_are_not():
    messages = [
        f"The start ({EAST:.8g}, {NORTH:.8g}) lies off the map.",
        f"The point ({LON:.2f}, {LAT:.2f}) is read in EPSG:32611 (WGS 84 / UTM zone 11N), which",
        "Give points within (-1234500, 987600, -1230000, 990000) in ESRI:102001 (Canada (Albers)).",
        f"The steps span longitude {LON:.3f} to {LON:.3f}, latitude {LAT:.3f} to {LAT:.3f};",
        f"Data row 3 has E = {EAST} and N = {NORTH}. It lay at {LAT:.5f} N.",
        f"Over 99% of bounds=({LON - 1:.1f}, {LAT - 1:.1f}, {LON + 1:.1f}, {LAT:.1f}) lies off.",
        "fails the filter x1_ > 6e5 and y2_ <= 5700000",
        "In +proj=lcc +lat_1=51.65 +lon_0=-115.38 +datum=WGS84, if they were in UTM zone 12 north",
    ]
    harmless = (
        "Of 612,345 steps, 51.7% had Normal(0, 2.5) in the class (1000, 2000] and (0, 1), with "
        "distance_to([1, 2]), R-hat 1.0123, and a mean of 51.65 m. Use walker_steps=200000."
    )
    with discretion(bi.load_fit(FOLDER / "default.nc"), coordinates=False):
        assert discreet(harmless) == harmless
        left = " ".join(map(discreet, messages))
    assert re.findall(r"\d+", left) == ["3", "99"]


@pytest.mark.parametrize(("lon", "lat"), [(36.9, 0.35), (0.3, 51.5), (0.6, 0.4), (0.01, 51.5)])
def test_small_numbers_are_no_places_near_the_equator_or_greenwich(lon, lat):
    track = fixes()
    track = track.assign(
        lon=lon + (track["x_"] - EAST) / 2e4, lat=lat + (track["y_"] - NORTH) / 2e4
    )
    steps = bi.make_steps(bi.read_tracks(track[["id", "t_", "lon", "lat"]]), "2h")
    fit = pooled(bi.make_strata(steps, controls=3, seed=1), "")
    small, start = min(lon, lat), fit.posterior.study.steps.iloc[0]
    east, north = round(start["x1_"]), round(start["y1_"])
    harmless = (
        f"A slope of {small:.4f} ({small - 0.01:.2f}, {small + 0.01:.2f}) is {small:.6f} times "
        f"that. Use walker_steps={north}, or draws = {east} under [ud]. It was {north} m long."
    )
    places = [
        f"({lon:.2f}, {lat:.2f})",
        f"{lat:.2f} N",
        f"lon = {lon:.2f}",
        f"{north}",
        f"x={east}",
    ]
    with discretion(fit, coordinates=False):
        assert discreet(harmless) == harmless
        assert re.findall(r"\d", " ".join(map(discreet, places))) == []
        figures = Table(["term", "mean"], [["x", f"{lat:.6f}"]], 1)
        assert attempt("", lambda: Part(table=figures)).table == figures


def test_a_run_keeps_no_coordinates_and_shows_none_that_were_kept(
    command, drawn, monkeypatch, tmp_path
):
    monkeypatch.setattr("bayes_issa.report.page._plots", lambda *_: defaultdict(lambda: [Part()]))
    fixes().to_csv(tmp_path / "fixes.csv", index=False)
    far = f"distance_to(lon={LON + 2:.4f}, lat={LAT:.4f})"  # which a warning quotes
    keys = f"""
        seed = 1
        tracks = {{ path = "fixes.csv", crs = "{CRS}", interval = "2h" }}
        model = {{ formula = "{far}", pooling = "complete" }}
        fit = {{ method = "ml", draws = 100 }}
        checks.quick = false
    """
    (model := tmp_path / "model.toml").write_text(keys)
    out, again = tmp_path / "out", tmp_path / "again.html"
    assert command("run", model, "--out", out)[0] == 0
    page, parts = out / "report.html", out / "report_parts.json"
    assert "km from every step" in words(page)
    assert told(words(page) + words(parts) + " ".join(drawn), PLACES + IN_KM) == []

    model.write_text(keys + "report.coordinates = true")
    assert command("run", model, "--out", out)[0] == 0
    assert CRS in words(page)
    kept = json.loads(parts.read_text())
    del kept["coordinates"]  # as the first release wrote it
    parts.write_text(json.dumps(kept))
    assert command("report", out / "fit.nc", "--out", again)[0] == 0
    assert kept["tracks"]["picture"] not in again.read_text(encoding="utf-8")
    assert told(words(again)) == []
