from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyproj
import pytest
from affine import Affine

import bayes_issa as bi
from bayes_issa.geo.grid import Grid
from bayes_issa.report.plots.coefficients import coefficient_figure
from bayes_issa.report.plots.ud import isopleth_table, map_figure
from bayes_issa.report.plots.view import View
from bayes_issa.space_use.scene.map_format import grid_coords, labelled_map

UTM, LONLAT = pyproj.CRS("EPSG:32631"), pyproj.CRS("EPSG:4326")
NORTH_UP = Affine(100, 0, 500_000, 0, -100, 3_000)
# 3 degrees east on the equator is (500,000, 0) in UTM.
STEPS = pd.DataFrame({"id": ["a", "b"], "x1_": 3.0, "y1_": 0.0, "x2_": 3.01, "y2_": 0.01})
STUDY = SimpleNamespace(steps=STEPS, crs=LONLAT)
PANELS = "mean", "tracks", "isopleths", "lower", "upper", "sd"


def made_up_map(shape, transform=NORTH_UP, crs=UTM, **attrs):
    mean = np.exp(np.random.default_rng(0).normal(size=shape))
    mean[0, 0], mean[0, -1] = np.nan, 100
    mean /= np.nansum(mean)
    bands = {"mean": mean, "sd": mean / 3, "lower": 0 * mean, "upper": 2 * mean}
    named = {name: (band, name) for name, band in (bands | {"extrapolated": 0 * mean}).items()}
    grid = Grid(transform, shape, crs)
    placing = {"description": "", "bounds": list(grid.bounds), "resolution": grid.cell_size}
    return labelled_map(named, grid_coords(grid), {"prob": 0.9} | placing | attrs)


def made_up_summary(animals):
    ids = [None, *(f"${index}$" for index in range(animals))]
    mean = np.random.default_rng(0).normal(size=len(ids))
    levels = ["population"] + ["animal"] * animals
    table = pd.DataFrame({"level": levels, "id": ids, "term": "elev", "mean": mean})
    return table.assign(lower=mean - 1, upper=mean + 2)


def test_each_interval_is_on_the_row_of_its_label():
    summary = made_up_summary(3)
    (axes,) = coefficient_figure(summary).axes
    labels = {tick.get_position()[1]: tick.get_text() for tick in axes.get_yticklabels()}
    drawn = {
        labels[segment[0, 1]]: segment[:, 0].tolist()
        for lines in axes.collections
        for segment in lines.get_segments()
    }
    names = ["population", r"\$0\$", r"\$1\$", r"\$2\$"]
    assert drawn == dict(zip(names, summary[["lower", "upper"]].to_numpy().tolist(), strict=True))


def test_long_ids_keep_their_numbers_among_groups():
    first, second = "a" * 30, "b" * 30
    rows = [("group", "f", None), ("group", "m", None)]
    rows += [("animal", first, "m"), ("animal", second, "f")]
    summary = pd.DataFrame(rows, columns=["level", "id", "within"])
    (axes,) = coefficient_figure(summary.assign(term="elev", mean=0, lower=-1, upper=1)).axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["f", "[animal 2]", "m", "[animal 1]"]


def test_hundreds_of_animals_are_ranked_in_a_small_figure():
    summary = made_up_summary(400)
    figure = coefficient_figure(summary)
    figure.draw_without_rendering()
    assert figure.get_figheight() < 4
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_xdata(), np.sort(summary["mean"][1:]))


def test_the_mean_and_limits_share_a_scale_on_which_zero_is_not_no_data():
    panels = {
        axes.get_title(): axes.images[0]
        for axes in map_figure(made_up_map((9, 12)), STUDY, PANELS).axes
    }
    lower, upper = (panels[f"{side} limit of the 90% band"] for side in ("Lower", "Upper"))
    assert lower.get_clim() == upper.get_clim() == panels["Mean"].get_clim()
    assert lower.norm(lower.get_array()).mask.sum() == 1
    assert panels["Mean"].get_array().mean() == pytest.approx(1)


def test_bands_without_values_get_no_panel():
    ud = made_up_map((9, 12))
    ud = ud.assign({name: ud[name] * np.nan for name in ("sd", "lower", "upper")})
    figure = bi.plot.ud(ud)
    figure.draw_without_rendering()
    assert len(figure.axes) == 3


def test_the_isopleths_drawn_hold_their_use_and_have_the_areas_in_the_table():
    ud = made_up_map((40, 50))
    drawn = map_figure(ud, STUDY, PANELS).axes[2].images[0].get_array().filled(np.nan)
    rows = isopleth_table(ud).rows
    for row, level, cells in zip(rows, (0.5, 0.95), (drawn == 1, drawn > 0), strict=True):
        assert ud["mean"].to_numpy()[cells].sum() == pytest.approx(level, abs=2e-3)
        assert float(row[2]) == pytest.approx(cells.sum() / 100, rel=5e-3)


@pytest.mark.parametrize(("level", "tracks"), [("new", 2), ("b", 1)])
def test_tracks_are_moved_to_the_maps_crs(level, tracks):
    axes = map_figure(made_up_map((9, 12), level=level), STUDY, PANELS).axes[1]
    assert len(axes.lines) == tracks
    np.testing.assert_allclose(
        axes.lines[0].get_xydata()[:2], [[500, 0], [501.113, 1.105]], atol=1e-3
    )
    assert (axes.get_xlabel(), axes.get_xlim()) == ("x (km)", pytest.approx((500, 501.2)))


@pytest.mark.parametrize("transform", [NORTH_UP, Affine(100, 0, 500_000, 0, 100, 3_000)])
def test_cells_are_drawn_at_their_coordinates(transform):
    ud = made_up_map((9, 12), transform)
    axes = map_figure(ud, STUDY, PANELS).axes[0]
    x, y = axes.transData.transform((float(ud["x"][-1]) / 1000, float(ud["y"][0]) / 1000))
    value = axes.images[0].get_cursor_data(SimpleNamespace(x=x, y=y))
    assert value == pytest.approx(107 * float(ud["mean"].max()))
    assert not axes.yaxis_inverted()


@pytest.mark.parametrize("shape", [(1, 300), (300, 2)])
def test_a_strip_of_a_map_gives_readable_panels(shape):
    figure = map_figure(made_up_map(shape), STUDY, PANELS)
    figure.draw_without_rendering()
    assert figure.get_figheight() < 16 / 6 * len(figure.axes)
    assert min(min(axes.bbox.size) for axes in figure.axes) / figure.dpi > 1


def test_a_map_alone_gives_chosen_panels_a_scale_bar_and_its_areas():
    ud = made_up_map((40, 50))
    figure = bi.plot.ud(ud, panels=["mean", "isopleths"])
    assert [bar.txt_label.get_text() for axes in figure.axes for bar in axes.artists] == ["1 km"]
    core = figure.axes[1].images[0].get_array().filled(np.nan) == 1
    assert bi.plot.numbers(figure)["area_km2"][0] == pytest.approx(core.sum() / 100, rel=5e-3)
    with pytest.raises(bi.BayesIssaError, match="panels='tracks' cannot be plotted"):
        bi.plot.ud(ud, panels="tracks")


def test_a_map_with_no_band_is_drawn():
    ud = made_up_map((40, 50))[["mean"]]  # as a Process gives it
    titles = [axes.get_title() for axes in bi.plot.ud(ud).axes]
    assert titles == ["Mean", "The mean's 50% and 95% isopleths"]


def test_degrees_and_feet_keep_their_units_and_shape():
    view = View.of((10, 59.5, 12, 60.5), LONLAT)
    assert (view.labels[0], view.shape) == ("longitude (°)", pytest.approx(1))
    assert View.of((0, 0, 9, 9), pyproj.CRS("EPSG:2263")).labels[0] == "x (US survey foot)"
