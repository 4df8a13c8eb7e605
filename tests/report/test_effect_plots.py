import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib.figure import Figure
from scipy import integrate

import bayes_issa as bi
from bayes_issa.report.plots.view import View
from tests.design.herd import fixes_at, landscape, steps_of, walk
from tests.fit.choices import choices, model_of, quietly
from tests.habitat.rasters import UTM

LAPLACE = {"method": "laplace", "seed": 1, "draws": 400, "progress": False}
ML = {"method": "ml", "seed": 1, "draws": 200}
# Read as mathematics, this name would fail to draw.
ODD = r"$\nope$"


def drawn(plot, *arguments, **options):
    figure = plot(*arguments, **options)
    figure.draw_without_rendering()
    return figure, bi.plot.numbers(figure)


@pytest.fixture(scope="module")
def strata(tmp_path_factory):
    steps = steps_of(*(walk(name, 150) for name in ("a", "b", "c", ODD)))
    return bi.make_strata(steps, landscape(tmp_path_factory.mktemp("land")), controls=5, seed=1)


@pytest.fixture(scope="module")
def fit(strata):
    formula = "elev + cover + elev:night + cover:harmonics(solar_hour) + log_sl_:night"
    return quietly(bi.Model(strata, f"{formula} + (elev + cover || id)").fit, **LAPLACE)


def test_coefficients_are_the_summarys_without_a_splines_basis(fit):
    _, table = drawn(bi.plot.coefficients, fit, ["elev", "sl_"], prob=0.5)
    summary = fit.summary(prob=0.5).query("level != 'sd' & term in ['elev', 'sl_']")
    assert sorted(table["upper"]) == sorted(summary["upper"])
    spline = model_of(choices([80]), "s(forage, k=5) + wet").fit(**ML)
    assert set(drawn(bi.plot.coefficients, spline)[1]["term"]) == {"forage", "wet"}
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'elev'"):
        bi.plot.coefficients(fit, "elve")


def test_shrinkage_is_against_each_animals_own_maximum():
    table = choices([40, 300, 60, 100], never_wet=[2])
    fit = quietly(model_of(table).fit, **LAPLACE)
    found = drawn(bi.plot.shrinkage, fit)[1].set_index(["id", "term"])
    alone = quietly(quietly(model_of, table, pooling="none").fit, **ML)
    own = alone.summary().set_index(["id", "term"]).drop("a2")  # whose wet is held, in the plot
    np.testing.assert_allclose(found["unpooled"][own.index], own["mean"], rtol=1e-5)
    np.testing.assert_allclose(found["unpooled_upper"][own.index], own["upper"], rtol=1e-5)
    assert found.index[found["unpooled"].isna()].tolist() == [("a2", "wet")]
    with pytest.raises(bi.BayesIssaError, match="Only a hierarchy shrinks"):
        bi.plot.shrinkage(alone)


def test_a_correlation_that_was_not_modelled_shows():
    rng = np.random.default_rng(1)
    first, other = rng.normal(0, 0.6, (2, 20))
    betas = np.c_[first, 0 * first, 0.3 * other, -first]
    model = model_of(choices([250] * 20, betas=betas), "forage + road + wet")
    table = drawn(bi.plot.correlations, quietly(model.fit, **LAPLACE))[1]
    found = table.set_index(["first", "second"])
    assert not found["modelled"].any()
    assert found.loc[("forage", "wet"), "upper"] < 0
    weak = found.loc[("forage", "road")]
    assert weak["lower"] < np.corrcoef(first, other)[0, 1] < weak["upper"]
    # Twenty animals are only a sample, however well each is known.
    assert np.arctanh(weak["upper"]) - np.arctanh(weak["lower"]) > 2 * 1.96 / np.sqrt(17)


def test_the_ticks_of_many_correlations_do_not_overlap(fit):
    figure = drawn(bi.plot.correlations, fit)[0]
    figure.set_figwidth(7)  # as narrow as the panels of seven terms
    figure.draw_without_rendering()
    boxes = [
        label.get_window_extent()
        for axes in figure.axes
        for label in axes.get_xticklabels()
        if axes.get_xlim()[0] <= label.get_position()[0] <= axes.get_xlim()[1]
    ]
    assert len(boxes) > 8
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_response_curves_are_the_log_rss(fit, strata):
    figure, table = drawn(bi.plot.response, fit)
    assert [axes.get_title() for axes in figure.axes] == [
        "elev, by day",
        "elev, by night",
        "cover, solar_hour = 12",
        "cover = open",
        "cover = bog",
    ]
    night = table.query("panel == 2 & level == 'population'")
    expected = fit.log_rss({"elev": night["x"], "night": 1})
    np.testing.assert_allclose(night["upper"], expected["upper"])
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_ydata(), expected["mean"])
    dawn = table.query("panel == 5 & level == 'new' & x == 6")
    expected = fit.log_rss({"cover": "bog", "solar_hour": 6}, level="new")
    assert dawn["lower"].item() == pytest.approx(expected["lower"].item())
    own = strata.to_frame().query("id == 'a'")["elev"]
    assert table.query("panel == 1 & id == 'a'")["x"].between(own.min(), own.max()).all()


def test_movement_densities_have_the_tables_mean_and_the_steps_of_their_condition(fit, strata):
    _, table = drawn(bi.plot.movement, fit)
    night = table[table["at"] == "by night"]
    used = strata.assign(dark="night").to_frame().query("case_ & dark == 1")
    bins = night.query("variable == 'ta_' & level == 'observed'")
    expected = np.histogram(used["ta_"], 24, (-np.pi, np.pi), density=True)[0]
    np.testing.assert_allclose(bins["mean"], expected)
    turns, lengths = (
        night.query(f"variable == '{n}' & level == 'population'") for n in ("ta_", "sl_")
    )
    assert integrate.trapezoid(turns["mean"], turns["x"]) == pytest.approx(1)
    mean = integrate.trapezoid(lengths["mean"] * lengths["x"], np.log10(lengths["x"]))
    stated = fit.movement(at={"night": 1}, level="population").set_index("parameter")["mean"]
    assert mean == pytest.approx(stated["mean_length"], rel=0.03)  # the far tail is not drawn


def test_each_stratums_controls_count_once():
    table = choices([200], ragged=True)
    found = drawn(bi.plot.used_available, bi.read_strata(table), ["wet", "forage"])[1]
    wet, controls = found.query("label == '1'"), table[~table["case_"]]
    assert wet["used"].item() == pytest.approx(table.loc[table["case_"], "wet"].mean())
    assert wet["available"].item() == pytest.approx(
        controls.groupby("step_id_")["wet"].mean().mean()
    )


def test_tracks_lie_on_the_values_of_their_layer(fit, strata):
    figure, table = drawn(bi.plot.tracks, fit, layers="elev", animals=["a", ODD])
    (axes,), used = figure.axes, strata.to_frame().query("case_ & id in ['a', @ODD]")
    np.testing.assert_array_equal(table["x2_"], used["x2_"])
    west, east, south, north = axes.images[0].get_extent()
    pixels = axes.images[0].get_array()
    rows = ((used["y2_"] / 1000 - south) / (north - south) * pixels.shape[0]).astype(int)
    columns = ((used["x2_"] / 1000 - west) / (east - west) * pixels.shape[1]).astype(int)
    assert (pixels[rows, columns] == used["elev"]).mean() > 0.9  # pixels straddle cells' edges


def test_the_scale_bar_measures_the_ground():
    y = 8_399_738  # 60 degrees north, where Web Mercator doubles lengths
    view, axes = (
        View.of((0, y - 5e4, 1e5, y + 5e4), pyproj.CRS("EPSG:3857")),
        Figure().add_subplot(),
    )
    view.add_scale_bar(axes)
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == "10 km"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(20, rel=0.005)


def test_fix_intervals_go_to_the_nearest_usual_one():
    fixes = fixes_at(np.arange(6) * 10.0, ODD)
    fixes["t_"] = fixes["t_"][0] + pd.to_timedelta(np.cumsum([0, 119, 121, 120, 242, 120]), "min")
    table = drawn(bi.plot.fix_intervals, bi.read_tracks(fixes, crs=UTM))[1].query("count > 0")
    hours = table["interval"] / pd.Timedelta("1h")
    assert dict(zip(hours, table["share"], strict=True)) == {2: 0.8, 4: 0.2}


def test_a_loaded_fit_gives_the_same_numbers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bi.load_fit(tmp_path / "fit.nc")
    for plot in bi.plot.response, bi.plot.used_available, bi.plot.shrinkage:
        pd.testing.assert_frame_equal(*(bi.plot.numbers(plot(one)) for one in (fit, loaded)))
    with pytest.raises(bi.BayesIssaError, match="does not hold the fixes"):
        bi.plot.fix_intervals(loaded)
