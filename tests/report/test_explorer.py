"""The report's map, panned, zoomed and switched in a real browser."""

import base64
import hashlib
import io
import json
import re
from importlib import resources

import numpy as np
import pytest
from PIL import Image

import bayes_issa as bi
from bayes_issa.fit.posterior.products.home_ranges import HomeRanges
from bayes_issa.fit.posterior.products.range_maps import RangeMap
from bayes_issa.report import page
from bayes_issa.report.discretion import discretion
from bayes_issa.report.explorer import track_part
from bayes_issa.report.parts import Part
from bayes_issa.space_use.scene.map_format import grid_of
from tests.files.released_fits import EAST, NORTH, fixes, landscape, strata_of
from tests.files.test_withheld import pooled, told

pytestmark = pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")

NAME = "</script><b onclick=x>&"
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def study():
    """The first animal's range is the first rows of the map, and its core their western half."""
    land, table = landscape(), fixes()
    table["id"] = table["id"].astype(str).replace({str(table["id"].iloc[0]): NAME})
    fit = pooled(strata_of(table, land), "elev")
    ud = fit.ud(land, draws=4, resolution=200, home_range=False, seed=1, progress=False)
    outlines = np.zeros((2, *ud["mean"].shape), bool)
    outlines[1, :3], outlines[0, :3, : ud.sizes["x"] // 2] = True, True
    bands = {name: ud[name].to_numpy()[::-1] for name in ("mean", "lower", "upper")}
    own = RangeMap(grid_of(ud), np.ones((4, 2)), outlines, np.ones(2), False, [], bands)
    rows = table.iloc[:2].assign(level=[0.5, 0.95])
    return fit, land, ud, HomeRanges(rows, rows, (), {NAME: own}, rows, 0.95, 1)


@pytest.fixture(scope="module")
def pages(study, tmp_path_factory):
    fit, land, ud, ranges = study
    paths = {shown: tmp_path_factory.mktemp("map") / "report.html" for shown in (False, True)}
    for shown, path in paths.items():
        with discretion(fit, coordinates=shown), pytest.MonkeyPatch.context() as patch:
            patch.setattr(page, "pictured", lambda title, *_: Part(title))
            part = track_part(fit, land, [ud], ranges)
            page.write_page(path, page.render(fit, "Herd", part, {}, [], []))
    return paths


def opened(browser, path, **options):
    tab = browser.new_page(offline=True, **options)
    tab.faults = []
    tab.on("pageerror", lambda error: tab.faults.append(error))
    tab.on("console", lambda message: tab.faults.append(message.text))
    tab.goto(path.as_uri())
    return tab


def data_of(path):
    return json.loads(re.search(r'id="explorer-data">(.*?)</script>', path.read_text("utf-8"))[1])


def pixels(picture):
    return np.array(Image.open(io.BytesIO(base64.b64decode(picture["image"]))).convert("RGBA"))


def test_leaflet_is_as_its_makers_published_it():
    folder = resources.files("xstatic.pkg.leaflet") / "data"
    digests = [hashlib.sha256((folder / n).read_bytes()) for n in ("leaflet.js", "leaflet.css")]
    assert [each.hexdigest()[:24] for each in digests] == [
        "5819285cec137b229c94e1ee",
        "90b693d86392a4779c861b28",
    ]


def test_pictures_and_tracks_lie_where_the_data_do(study, pages):
    (fit, _, ud, _), data = study, data_of(pages[True])
    corner, metres = (np.array(data["place"][name]) for name in ("corner", "metres"))
    mean = data["views"][0]["shows"]["Mean use"]
    edges = corner + np.array(mean["box"])[:, ::-1] / metres
    np.testing.assert_allclose(edges.ravel(), ud.attrs["bounds"], atol=0.1)
    # Viridis gets greener all the way up.
    known = ud["mean"].notnull().to_numpy()
    green = pixels(mean)[..., 1][known][np.argsort(ud["mean"].to_numpy()[known])].astype(int)
    assert np.corrcoef(green, np.log(np.sort(ud["mean"].to_numpy()[known])))[0, 1] > 0.9
    (own,) = (animal for animal in data["animals"] if animal["name"] == NAME)
    opacity = pixels(own["shows"]["Isopleths"])[..., 3]
    assert opacity[0, 0] > opacity[0, -1] > opacity[3, 0] == 0
    ends = np.vstack([np.reshape(run, (-1, 2)).cumsum(axis=0)[1:] for run in own["track"]])
    steps = fit.posterior.study.steps.query("id == @NAME")[["x2_", "y2_"]]
    np.testing.assert_allclose(corner + ends[:, ::-1] * data["unit"] / metres, steps, atol=1)


def test_the_source_has_no_coordinates_unless_asked(pages, browser):
    source = re.sub(r"[A-Za-z0-9+/]{200,}", "", pages[False].read_text("utf-8"))
    assert told(source.replace(page.leaflet("leaflet.js"), ""), [(EAST, 9e3), (NORTH, 9e3)]) == []
    assert "place" not in data_of(pages[False])
    tab = opened(browser, pages[True])
    tab.locator("select").first.select_option(index=0)
    tab.hover(".ground")
    x, y = map(float, re.search(r"(\d+), (\d+) in EPSG", tab.inner_text("#explorer")).groups())
    data = data_of(pages[True])
    middle = np.mean(data["views"][0]["box"], axis=0)[::-1] / data["place"]["metres"]
    np.testing.assert_allclose([x, y], data["place"]["corner"] + middle, atol=30)


@pytest.mark.parametrize("device", [{}, PHONE], ids=["desktop", "phone"])
def test_a_reader_pans_zooms_and_switches(pages, browser, device):
    tab = opened(browser, pages[False], **device)
    ground, who, show = tab.locator(".ground"), *tab.locator("select").all()[:2]
    assert ground.bounding_box()["y"] < tab.viewport_size["height"] - 200
    assert tab.evaluate("document.documentElement.scrollWidth") <= tab.viewport_size["width"]
    who.select_option(label="All ranges")
    assert NAME in ground.inner_text()
    who.select_option(label=NAME)
    views = {ground.screenshot()}
    for name in "Mean use", "Lower limit of use", "Upper limit of use", "Layer only":
        show.select_option(label=name)
        views.add(ground.screenshot())
    tab.locator("select").nth(2).select_option(index=1)
    views.add(ground.screenshot())
    tab.check("#explorer input")
    assert len(views | {ground.screenshot()}) == 7

    picture, frame = ground.locator("img").first, ground.bounding_box()
    x, y, before = frame["x"] + 200, frame["y"] + 150, picture.bounding_box()
    touches = tab.context.new_cdp_session(tab)

    def gesture(fingers):
        for step in range(12):  # it rests at the end, or the map would glide on
            points = [{"x": x + across, "y": y} for across in fingers(min(step, 8) / 8)]
            kind = "touchMove" if step else "touchStart"
            touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            tab.wait_for_timeout(30)
        touches.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    if device:
        gesture(lambda done: [-80 * done])
    else:
        tab.mouse.move(x, y)
        tab.mouse.down()
        tab.mouse.move(x - 80, y, steps=4)
        tab.wait_for_timeout(100)
        tab.mouse.up()
    assert picture.bounding_box()["x"] == pytest.approx(before["x"] - 80, abs=20)
    if device:
        gesture(lambda done: [-30 - 40 * done, 30 + 40 * done])
    else:
        tab.mouse.wheel(0, -300)
    tab.wait_for_function(
        "([image, width]) => image.getBoundingClientRect().width > 1.3 * width",
        arg=[picture.element_handle(), before["width"]],
    )
    assert not tab.locator("b").count()
    assert tab.faults == []


def test_without_javascript_the_map_is_a_picture(pages, browser):
    tab = opened(browser, pages[False], java_script_enabled=False)
    assert tab.is_visible("#explore figure img")
    assert not tab.is_visible("#explorer")
    assert not opened(browser, pages[False]).is_visible("#explore figure img")


def test_a_fit_without_places_still_has_its_map(study, tmp_path):
    fit, land, ud, _ = study
    fit.save(tmp_path / "fit.nc", strata=False)
    shown = track_part(bi.load_fit(tmp_path / "fit.nc"), land, [ud]).explorer
    assert (len(shown["views"]), shown["animals"]) == (1, [])
