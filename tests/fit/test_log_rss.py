import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_issa as bi
from tests.findings import finds
from tests.fit.choices import choices, model_of, quietly


def ml(strata, formula, **options):
    return quietly(lambda: bi.Model(strata, formula, pooling="complete", **options).fit(**ML))


ML = {"method": "ml", "seed": 1, "draws": 500}
RICH = "elev + I(elev^2) + cover + elev:cover + cover:night + log_sl_:elev_start + elev:sl_"


@pytest.fixture(scope="module")
def rich(walkers):
    return ml(walkers, RICH)


def estimates(fit):
    return fit.summary().set_index("term")["mean"]


def test_forest_by_day_and_by_night():
    rng = np.random.default_rng(1)
    forest, night = rng.random((3000, 6)) < 0.5, np.arange(3000)[:, None] % 2
    used = (forest * (-1.5 + 2 * night) + rng.gumbel(size=forest.shape)).argmax(axis=1)
    table = pd.DataFrame({"id": "a", "step_id_": np.arange(18000) // 6, "forest": forest.ravel()})
    table = table.assign(night=night.repeat(6), case_=(np.arange(6) == used[:, None]).ravel())
    fit = ml(bi.read_strata(table), "forest + forest:night")
    found = fit.log_rss({"forest": 1, "night": [0, 1]}, {"forest": 0})
    assert (abs(found["mean"] - [-1.5, 0.5]) < 3 * found["sd"]).all()
    np.testing.assert_allclose(found["mean"], estimates(fit).cumsum())
    figures = ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(found[figures].iloc[0], fit.summary()[figures].iloc[0])
    assert list(found) == [
        "level",
        "id",
        "forest_x1",
        "forest_x2",
        "night",
        *figures,
        "extrapolated",
    ]
    pd.testing.assert_frame_equal(fit.log_rss({"forest": True}), found[:1])


def test_single_rows_give_the_likelihood_that_a_spline_fit_had():
    table = choices([60])
    model = model_of(table, "s(forage, k=5) + slope")
    fit = quietly(model.fit, **ML)
    rows = table[["forage", "slope"]]
    together = fit.log_rss(rows, rows[:1])["mean"]
    assert fit.log_rss(rows[17:18], rows[:1])["mean"].item() == pytest.approx(together[17])
    shares = np.exp(together) / np.exp(together).groupby(table["step_id_"]).transform("sum")
    beta = fit.idata["posterior"]["beta_population"].mean(["chain", "draw"]).to_series()
    expected = model.log_likelihood(beta.to_dict())
    assert np.log(shares[table["case_"]]).sum() == pytest.approx(expected, rel=1e-5)


def test_interactions_and_lengths_against_the_sum_written_out(rich):
    b = estimates(rich)
    x1 = {"elev_end": 1700, "cover": "bog", "sl_": 150, "night": 1, "elev_start": 1400}
    x2 = {"elev": 1500, "cover": "wood", "log_sl_": np.log(50)}
    expected = (
        200 * b["elev"]
        + (1700**2 - 1500**2) * b["I(elev^2)"]
        + b["cover[bog]"]
        + b["cover[bog]:night"]
        + 1700 * b["elev:cover[bog]"]
        + 100 * b["sl_"]
        + np.log(3) * (b["log_sl_"] + 1400 * b["log_sl_:elev_start"])
        + (1700 * 150 - 1500 * 50) * b["elev:sl_"]
    )
    assert rich.log_rss(x1, x2)["mean"].item() == pytest.approx(expected)


def test_what_is_left_out_cancels_or_is_shown(rich, walkers, tmp_path):
    frame = walkers.to_frame()
    found = rich.log_rss({"elev": [1400, 1600]})
    assert found["elev_x2"][0] == pytest.approx(frame["elev"].mean())
    assert found["sl_"][0] == frame.loc[frame["case_"], "sl_"].median()
    assert found["cover"][0] == "wood"
    assert not {"night", "elev_start", "cos_ta_"} & set(found)
    rich.save(tmp_path / "fit.nc")
    loaded = bi.load_fit(tmp_path / "fit.nc").log_rss({"elev": [1400, 1600]})
    pd.testing.assert_frame_equal(loaded, found)
    with finds("beyond-data", count=1, total=2):
        assert rich.log_rss({"elev": [1500, 9000]})["extrapolated"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("x1", "x2", "message"),
    [
        ({"elev": 1, "night": 1}, {"elev": 2, "night": 0}, "'night' differs"),
        ({"elev": 1, "elev_start": 1}, {"elev": 2, "elev_start": 2}, "'elev_start' differs"),
        ({"night": 1}, None, "compares two steps"),
        ({"elev": 1, "cover": "bog"}, {"elev": 2}, "'cover' is only in x1"),
        ({"elve": 1}, None, "Did you mean 'elev'"),
        ({"elev": 1, "cover_start": "bog"}, None, "start of a step is not its end"),
        ({"cover": "bug"}, None, "Did you mean 'bog'"),
        ({"elev": 1, "elev_end": 2}, None, "disagree"),
        ({"sl_": 100, "log_sl_": 2}, None, "disagree"),
        ({"sl_": 0}, None, "infinite or undefined"),
        ({"cos_ta_": 2}, None, "from -1 to 1"),
        ({"elev": [1, np.nan]}, None, "finite number"),
        ({"elev": [1, 2], "night": [0, 1, 1]}, None, "sequences of the lengths"),
        ({"elev": [1, 2]}, {"elev": [1, 2, 3]}, "x1 has 2 conditions"),
        ("elev", None, "values by name"),
    ],
)
def test_conditions_without_meaning_are_refused(rich, x1, x2, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        rich.log_rss(x1, x2)


def test_a_factor_takes_only_its_classes_and_a_cycle_has_no_typical_value(walkers):
    strata = walkers.assign(part=lambda rows: rows["t1_"].dt.hour // 8 * 2)
    fit = ml(strata, "elev + elev:factor(part) + cover + cover:harmonics(hour)")
    assert fit.log_rss({"elev": 1600})["part"].item() == 0
    with pytest.raises(bi.BayesIssaError, match="one of its classes"):
        fit.log_rss({"elev": 1600, "part": 1})
    with pytest.raises(bi.BayesIssaError, match="cyclic"):
        fit.log_rss({"cover": "bog"})


@pytest.fixture(scope="module")
def sexes():
    table = choices([150] * 9)
    table["sex"] = np.where(table["id"] < "a3", "F", "M")
    model = model_of(table, "forage + forage:sex + wet + (forage + wet || id)")
    return quietly(model.fit, method="laplace", draws=2000, seed=1, progress=False)


def test_levels_and_traits(sexes):
    posterior = sexes.idata["posterior"].to_dataset()
    main, extra = (posterior["beta_population"].sel(term=t) for t in ("forage", "forage:sex[M]"))
    own = posterior["beta"].sel(term="forage")
    found = sexes.log_rss({"forage": 1}, {"forage": 0}, level=["population", "a0", "a8"])
    expected = [main + extra * 6 / 9, own.sel(id="a0"), own.sel(id="a8") + extra]
    np.testing.assert_allclose(found["mean"], [draws.mean() for draws in expected])
    np.testing.assert_allclose(found["upper"], [draws.quantile(0.975) for draws in expected])
    assert found["sex"].fillna("").tolist() == ["", "F", "M"]

    females = sexes.log_rss({"forage": 1, "sex": "F"}, {"forage": 0}, level=["new", "animal"])
    assert females["id"].tolist()[1:] == ["a0", "a1", "a2"]
    variance = main.var() + (posterior["beta_sd"].sel(sd_term="forage") ** 2).mean()
    assert females["sd"][0] == pytest.approx(np.sqrt(variance.item()), rel=0.05)
    with pytest.raises(bi.BayesIssaError, match="has the traits"):
        sexes.log_rss({"forage": 1, "sex": "F"}, level="a8")


def test_two_stage_intervals_are_students_of_the_animals_own_contrasts():
    table = choices([120] * 8)
    fit = model_of(table, "forage + slope").fit(method="two-stage", seed=1, draws=20_000)
    x1, x2 = {"forage": 1, "slope": 900}, {"forage": 0, "slope": 800}
    own = fit.log_rss(x1, x2, level="animal")["mean"]
    found = fit.log_rss(x1, x2, level=["population", "new"])
    reach = stats.t.ppf(0.975, 7) * own.std() * np.sqrt([1 / 8, 1 + 1 / 8])
    assert found["upper"][0] == pytest.approx(own.mean() + reach[0])
    assert found["upper"][1] - found["lower"][1] == pytest.approx(2 * reach[1], rel=0.03)


def test_unrelated_animals_have_no_population():
    fit = model_of(choices([80, 80]), "forage", pooling="none").fit(**ML)
    assert fit.log_rss({"forage": 1})["id"].tolist() == ["a0", "a1"]
    with pytest.raises(bi.BayesIssaError, match="needs a population"):
        fit.log_rss({"forage": 1}, level="population")


def test_a_tables_own_log_length_is_neither_derived_nor_held_still(walkers):
    table = walkers.to_frame()[["id", "step_id_", "case_", "sl_"]]
    strata = quietly(bi.read_strata, table.assign(log_sl_=np.log(table["sl_"] + 1)))
    fit = ml(strata, "sl_ + log_sl_")
    with pytest.raises(bi.BayesIssaError, match="Give both"):
        fit.log_rss({"sl_": 100}, {"sl_": 50})
    found = fit.log_rss({"sl_": 100, "log_sl_": np.log(101)}, {"sl_": 50, "log_sl_": np.log(51)})
    assert found["mean"].item() == pytest.approx(estimates(fit) @ [50, np.log(101 / 51)])
