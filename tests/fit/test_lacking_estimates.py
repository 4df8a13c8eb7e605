"""Classes that an animal never uses or never meets, and the new animals of a two-stage fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_issa as bi
from bayes_issa.checks.parts.truth import Truth
from tests.design.herd import log_likelihood, steps_of, walk
from tests.findings import finds
from tests.fit.choices import TERMS, choices, model_of, quietly, rows

OTHERS = TERMS[:3]
AREA = {"resolution": 200, "bounds": (509e3, 4989e3, 511e3, 4991e3), "progress": False, "seed": 1}


def by_scipy(table, terms):
    table = table.reset_index(drop=True)
    x = table[terms].to_numpy(float)
    x, units = x - x.mean(axis=0), x.std(axis=0)
    best = optimize.minimize(
        lambda b: -log_likelihood(x @ (b / units), table), np.zeros(len(terms))
    )
    return best.x / units, -best.fun


def two_stage(table, formula, code, **values):
    with finds(code, **values):
        return model_of(table, formula).fit(method="two-stage", draws=200, seed=1)


def test_animals_that_never_use_a_rare_class_keep_their_other_terms():
    betas = np.random.default_rng(1).normal([0.5, -0.003, 0.2, -2], [0.3, 0, 0.1, 0.7], (20, 4))
    table = choices([35] * 20, betas=betas)
    avoiders = table[table["case_"]].groupby("id")["wet"].sum().loc[lambda n: n == 0].index
    assert 6 <= len(avoiders) <= 12
    fit = two_stage(table, " + ".join(TERMS), "no-average", terms="'wet'")
    animals, population = rows(fit, "animal")["mean"].unstack(), rows(fit, "population")
    assert list(animals.index[animals["wet"].isna()]) == list(avoiders)
    for animal in avoiders[:3]:  # the limit is the fit to the steps outside the class
        expected, top = by_scipy(table.query("id == @animal and wet == 0"), OTHERS)
        assert list(animals.loc[animal, OTHERS]) == pytest.approx(expected, rel=1e-3)
        assert fit.aic().set_index("id").loc[animal, "log_likelihood"] == pytest.approx(top)
    limits = stats.ttest_1samp(animals[OTHERS], 0).confidence_interval()
    assert population.loc[OTHERS, ["lower", "upper"]].T.to_numpy() == pytest.approx(
        np.array(limits)
    )
    assert population.loc["wet", "mean":"upper"].isna().all()
    assert np.isnan(rows(fit, "sd").loc["wet", "mean"])

    effect = fit.log_rss({"forage": 1}, {"forage": 0}, level=["population", "new", "animal"])
    assert effect["mean"][0] == pytest.approx(animals["forage"].mean())
    assert effect["upper"].notna().all()
    for level in "population", "new", avoiders[0]:
        with pytest.raises(bi.BayesIssaError, match="could not estimate"):
            fit.log_rss({"wet": 1}, {"wet": 0}, level=level)
    with finds("empty-rows"):
        assert fit.log_rss({"wet": 1}, {"wet": 0}, level="animal")["mean"].count() == 20 - len(
            avoiders
        )


def test_an_animal_that_never_meets_a_class_is_left_out_of_that_average_alone():
    table = choices([150] * 5)
    table.loc[table["id"] == "a1", "wet"] = 0
    fit = two_stage(table, " + ".join(TERMS), "level-likelihood", animals="'a1'", terms="'wet'")
    animals, population = rows(fit, "animal")["mean"].unstack(), rows(fit, "population")
    assert list(animals.count()[TERMS]) == [5, 5, 5, 4]
    for term in "forage", "wet":
        limits = stats.ttest_1samp(animals[term].dropna(), 0).confidence_interval()
        assert list(population.loc[term, ["lower", "upper"]]) == pytest.approx(limits)
        effect = fit.log_rss({term: 1}, {term: 0})
        assert list(effect.loc[0, ["lower", "upper"]]) == pytest.approx(limits)


@pytest.mark.parametrize(
    ("unused", "empty"),
    [
        ("wet", {"cover[wet]", "cover[wet]:forage"}),
        ("dry", {"cover[wet]", "cover[wet]:forage", "forage"}),  # the reference
    ],
)
def test_an_unused_class_empties_just_the_terms_that_rest_on_it(unused, empty):
    table = choices([300] * 2, never_wet=[1])
    other = "dry" if unused == "wet" else "wet"
    table["cover"] = np.where(table["wet"] == 1, unused, other)
    with finds("endless-likelihood", animals="'a1'"):
        fit = model_of(table, "cover * forage + road", pooling="none").fit(method="ml", seed=1)
    own = rows(fit, "animal").loc["a1"]
    assert set(own.index[own["mean"].isna()]) == empty
    without = model_of(table.query("id == 'a1' and wet == 0"), "forage + road").fit(method="ml")
    expected = rows(without, "population").loc["road", ["mean", "sd"]]
    assert list(own.loc["road", ["mean", "sd"]]) == pytest.approx(list(expected), rel=1e-5)


def test_every_animal_predicts_its_own_steps_as_well_as_at_its_maximum():
    table = choices([200] * 4, never_wet=[1])
    table.loc[table["id"] == "a2", "wet"] = 0
    fit = quietly(quietly(model_of, table, pooling="none").fit, method="ml", draws=400, seed=1)
    members, betas, filled, estimated = fit.posterior.units
    assert list(filled) == [False, True, True, False]
    assert list(estimated) == [True, True, False, True]  # 'a2' says nothing of wet ground
    for unit, strata in (1, "id == 'a1' and wet == 0"), (2, "id == 'a2'"):
        own = table[table["id"] == members[unit]].reset_index(drop=True)
        utility = own[TERMS].to_numpy(float) @ betas[:, unit].mean(axis=0)
        top = by_scipy(table.query(strata), OTHERS)[1]
        assert log_likelihood(utility, own) == pytest.approx(top, abs=0.05)
        errors = rows(fit, "animal").loc[members[unit]].loc[OTHERS, "sd"]
        assert list(betas[:, unit, :3].std(axis=0)) == pytest.approx(list(errors), rel=0.12)


def test_a_column_that_an_animals_trait_makes_zero_needs_no_estimate(walkers):
    sexes = pd.DataFrame({"id": list("abcd"), "sex": list("fmfm")})
    strata, land = walkers.join(sexes, id="id"), walkers.landscape
    fit = quietly(bi.Model(strata, "elev:sex").fit, method="two-stage", draws=200, seed=1)
    assert fit.posterior.units.estimated.all()
    other = fit.posterior.design.labels.index("elev:sex[m]")
    assert not fit.posterior.coefficients("a").betas[..., other].any()
    assert float(quietly(fit.ud, land, level="a", draws=2, **AREA)["mean"].sum()) == pytest.approx(
        1
    )
    with pytest.raises(bi.BayesIssaError, match=r"left 'elev:sex\[m\]' empty"):
        fit.simulate(land, steps=2, level="a", at={"sex": "m"})


def test_a_class_that_is_always_used_has_no_average_either():
    table = choices([60] * 3)
    table["wet"] = table["wet"].mask(table["id"] == "a1", 1.0 * table.eval("case_ & step_id_ < 5"))
    means = rows(two_stage(table, "forage + wet", "no-average"), "population")["mean"]
    assert list(means.isna()) == [False, True]


@pytest.mark.parametrize("formula", ["forage + wet", "forage + forage:sex"])
def test_a_term_that_no_animal_can_estimate_is_refused(formula):
    table = choices([100] * 3, never_wet=range(3))
    table["sex"] = np.where(table["id"] == "a0", "f", "m")
    with pytest.raises(bi.BayesIssaError, match=r"no single maximum in '(wet|forage:sex.m.)', as"):
        quietly(model_of, table, formula).fit(method="two-stage")


@pytest.fixture(scope="module")
def shy(walkers):
    """Strata in which the animal 'b' never uses the bog."""
    kept = ~(
        walkers.table.used & (walkers.to_frame().eval("id == 'b' and cover == 'bog'")).to_numpy()
    )
    return bi.Strata(quietly(walkers.table.without, ~kept, "in the bog", intended=True))


def test_a_saved_fit_that_lacks_a_term_gives_the_rest_and_refuses_walks(shy, tmp_path):
    model = quietly(bi.Model, shy, "elev + cover")
    quietly(model.fit, method="two-stage", draws=200, seed=1).save(tmp_path / "fit.nc")
    fit = bi.load_fit(tmp_path / "fit.nc")
    assert fit.movement()["upper"].notna().all()
    assert fit.movement(at={}, level=["population", "new", "b"])["upper"].notna().all()
    assert fit.log_rss({"cover": "open"}, {"cover": "wood"})["upper"].notna().all()
    for level in "new", "population", "typical", "b":
        with pytest.raises(bi.BayesIssaError, match=r"left 'cover\[bog\]' empty"):
            fit.ud(shy.landscape, level=level, **AREA)
        with pytest.raises(bi.BayesIssaError, match=r"left 'cover\[bog\]' empty"):
            fit.simulate(shy.landscape, steps=2, level=level)
    assert len(fit.simulate(shy.landscape, steps=2, level="a", seed=1)) == 3
    merged = bi.Model(shy, "elev + I(cover == 'wood')").fit(method="two-stage", draws=200, seed=1)
    assert len(merged.simulate(shy.landscape, steps=2, paths=1, seed=1)) == 3


def test_families_are_ranked_on_all_animals(shy):
    ranks = quietly(bi.rank_step_lengths, shy, "cover").query("step_length == 'gamma'")
    assert list(ranks["id"].dropna()) == list("abcd")
    assert ranks["proper"].all()


def test_a_two_stage_new_animal_is_students_t_in_every_sum_of_terms(walkers):
    """Shapes and rates differ, but mean lengths hardly do, which independent draws would miss."""
    shapes = dict(zip("abcde", [1, 1.5, 2.5, 4, 6], strict=True))
    steps = steps_of(*(walk(name, 200, shape, 100 / shape) for name, shape in shapes.items()))
    strata = bi.make_strata(steps, walkers.landscape, controls=10, seed=1)
    fit = bi.Model(strata, "elev").fit(method="two-stage", draws=20_000, seed=1)

    def log_length(beta):
        return np.log((1 + beta["log_sl_"]) / -beta["sl_"])

    own = log_length(rows(fit, "animal")["mean"].unstack())
    expected = stats.t(4, own.mean(), own.std() * np.sqrt(1 + 1 / 5)).interval(0.95)
    betas = fit.posterior.coefficients("new", seed=1).betas
    of_maps = log_length(pd.DataFrame(betas[:, 0], columns=fit.posterior.study.design.labels))
    table = fit.movement(at={}, level="new").set_index("parameter")
    of_effects = np.log(table.loc["mean_length", ["lower", "upper"]].astype(float))
    truth = Truth.of_fit(
        fit.posterior, walkers.landscape, None, None
    )  # at the estimates, so not Student's
    _, simulated = truth.walk(200, 1, np.random.default_rng(1))
    of_studies = log_length(pd.DataFrame(simulated, columns=fit.posterior.study.design.labels))
    assert of_studies.std() == pytest.approx(own.std(), rel=0.15)  # 3 Monte Carlo errors
    # The Monte Carlo error of such a quantile is 0.05 sds.
    for found in of_maps.quantile([0.025, 0.975]), of_effects:
        assert list(found) == pytest.approx(expected, abs=0.15 * own.std())


def test_two_unlike_animals_give_no_walk_of_a_fresh_one(walkers):
    steps = steps_of(walk("a", 70, scale=30), walk("b", 70, scale=90))
    strata = bi.make_strata(steps, walkers.landscape, controls=7, seed=1)
    fit = bi.Model(strata, "elev").fit(method="two-stage", draws=200, seed=1)
    with pytest.raises(bi.BayesIssaError, match="leave their spread so open"):
        fit.ud(walkers.landscape, **AREA)
    assert len(fit.simulate(walkers.landscape, steps=2, paths=1, level="typical", seed=1)) == 3
