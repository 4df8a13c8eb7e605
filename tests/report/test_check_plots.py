import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from tests.fit.choices import choices, model_of


@pytest.fixture(scope="module")
def fit():
    model = model_of(choices([150, 150]), "forage + wet", pooling="complete")
    return model.fit(method="ml", draws=200, seed=1)


def test_a_band_of_shares_is_drawn_as_a_density():
    bins = {"check": "turn", "variable": "ta_", "left": [-3.0, -1], "right": [-1.0, 3]}
    shares = {"observed": [0.5, 0.5], "lower": [0.2, 0.4], "upper": [0.6, 0.8], "flagged": True}
    (axes,) = bi.plot.predictive_check(pd.DataFrame(bins | shares)).axes
    band, data = (patch.get_data() for patch in axes.patches)
    np.testing.assert_allclose([band.baseline, band.values], [[0.1, 0.1], [0.3, 0.2]])
    np.testing.assert_allclose(data.values, [0.25, 0.125])
    assert axes.get_title() == "turn: misfit"


def test_a_fit_alone_is_checked_and_drawn(fit):
    figure = bi.plot.serial_dependence(fit, "wet")
    table = bi.plot.numbers(figure)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), table["autocorrelation"])
    figure = bi.plot.habitat_calibration(fit)
    figure.draw_without_rendering()
    assert len(figure.axes) == bi.plot.numbers(figure)["variable"].nunique()
    with pytest.raises(bi.BayesIssaError, match=r"result of bi\.lineup"):
        bi.plot.lineup(table)


def test_a_plot_hands_the_layers_to_its_check(fit):
    with pytest.raises(bi.BayesIssaError, match=r"nowhere\.tif"):
        bi.plot.habitat_calibration(fit, land={"elev": "nowhere.tif"})
    with pytest.raises(bi.BayesIssaError, match=r"Give it to bi\.lineup"):
        bi.plot.lineup(pd.DataFrame(), land={})


def test_a_lineup_breaks_at_gaps_and_keeps_its_answer_off_the_page():
    table = pd.DataFrame({"panel": np.repeat([1, 2], 4), "burst_": [1, 1, 2, 2] * 2})
    table = table.assign(x_=5e5 + 100 * np.arange(8.0), y_=100 * np.arange(8.0) ** 2)

    def picture(answer):
        table.attrs = {"real_panel": answer, "crs": "EPSG:32631", "animal": "a"}
        figure = bi.plot.lineup(table)
        assert bi.plot.numbers(figure).attrs["real_panel"] == answer
        assert len({(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes}) == 1
        assert np.isnan(figure.axes[0].lines[0].get_xdata()).tolist() == [0, 0, 1, 0, 0]
        return figure._repr_png_()

    assert picture(1) == picture(2)


def test_ranks_by_chance_lie_on_the_diagonal():
    measures, controls = ["over_movement", "auc"], [2] * 3 + [4] * 5
    auc = np.r_[np.arange(3) / 2, np.arange(5) / 4]
    result = xr.Dataset(
        {
            "estimate": ("measure", [0.0, 0.5]),
            "se": ("measure", [0.1, 0.1]),
            "by_animal": (("id", "measure"), [[0.1, 0.5], [-0.1, 0.5]]),
            "by_stratum": (("stratum", "measure"), np.c_[0 * auc, auc]),
        },
        {"measure": measures, "id": ["a", "b"], "controls": ("stratum", controls)},
    )
    x, y = bi.plot.cross_validate(result).axes[1].lines[1].get_data()
    np.testing.assert_allclose(y, 100 - x, atol=1e-9)


def test_power_is_drawn_for_each_number_of_animals():
    table = pd.DataFrame({"animals": [5, 5, 20, 20], "steps": [200, 50] * 2})
    table = table.assign(level="population", term="elev", power=[0.4, 0.2, 0.9, 0.6])
    table = table.assign(coverage=0.95, bias=0.0, power_mcse=0, coverage_mcse=0, bias_mcse=0)
    axes = bi.plot.estimability(table).axes[0]
    drawn = {bars.get_label(): list(bars.lines[0].get_ydata()) for bars in axes.containers}
    assert drawn == {"5 animals": [20, 40], "20 animals": [60, 90]}


def test_a_comparison_has_the_intervals_of_its_verdict():
    table = pd.DataFrame({"elpd_diff": [0, -10], "dse": [0, 2], "dse_animal": [0, 5]}, ["a", "b"])
    table.attrs["animals"] = 4
    (axes,) = bi.plot.compare(table).axes
    ends = [lines.get_segments()[1][:, 0] for lines in axes.collections]
    np.testing.assert_allclose(ends, [[-25.91, 5.91], [-13.92, -6.08]], atol=0.01)
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b"]


def test_sensitivities_are_drawn_against_the_limit_of_their_level():
    table = pd.DataFrame({"level": ["population", "population", "sd"], "term": list("aba")})
    figure = bi.plot.prior_sensitivity(table.assign(prior=[0.01, 0.2, 0.07], likelihood=0.3))
    drawn = [[list(line.get_xdata()) for line in axes.lines[1:]] for axes in figure.axes]
    assert drawn == [[[0.01, 0.2], [0.05, 0.05]], [[0.07], [0.1, 0.1]]]


def test_the_drift_is_drawn_by_the_number_of_controls(fit):
    result = bi.control_sensitivity(fit, seed=1, progress=False)
    (axes,) = bi.plot.control_sensitivity(result, "wet").axes
    (line,) = (line for line in axes.lines if line.get_label() == "population")
    rows = result.query("term == 'wet' & level == 'population'")
    np.testing.assert_array_equal(line.get_xydata(), rows[["controls", "shift"]][::-1])
