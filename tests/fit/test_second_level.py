"""Animals within herds, and years within animals."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import bayes_issa as bi
from bayes_issa.fit.inference.states import inference_of
from tests.fit.choices import FORMULA, MEAN, TERMS, choices, model_of, quietly, rows

OUTER_SD, INNER_SD = np.array([0.5, 0, 0.3, 0]), np.array([0.15, 0.001, 0, 0.3])
HERDS = f"{FORMULA} + (forage + road || herd) + (forage + slope + wet || id)"
YEARS = f"{FORMULA} + (forage + road || id) + (forage + slope + wet || id:year)"


def nested(outer, inner, strata, within):
    """A table of `outer` times `inner` units, with the true slopes of both levels."""
    rng = np.random.default_rng(3)
    above = rng.normal(MEAN, OUTER_SD, (outer, 4))
    below = rng.normal(above.repeat(inner, axis=0), INNER_SD)
    table = choices([strata] * len(below), betas=below)
    unit = table["id"].str[1:].astype(int)
    if within:  # the years take turns, so that no year's strata are together
        step = table["step_id_"] * inner + unit % inner
        columns = {"id": (unit // inner).map("a{:02}".format), "year": 2001 + unit % inner}
        return table.assign(**columns, step_id_=step), above, below
    columns = {"id": unit.map("a{:02}".format), "herd": (unit // inner).map("h{:02}".format)}
    return table.assign(**columns), above, below


@pytest.fixture(scope="module", params=[False, True], ids=["herds", "years"])
def case(request):
    table, above, below = nested(14, 4, 150, request.param)
    fit = model_of(table, YEARS if request.param else HERDS).fit(seed=1, progress=False)
    return request.param, fit, above, below


@pytest.mark.slow
def test_both_levels_are_recovered(case):
    within, fit, above, below = case
    summary = fit.summary()
    outer, inner = ("sd", "group_sd") if within else ("group_sd", "sd")
    for level, truth in (("population", MEAN), (outer, OUTER_SD), (inner, INNER_SD)):
        found, truth = rows(fit, level), pd.Series(truth, TERMS)
        assert set(found.index) == set(truth.index[truth != 0])
        assert ((found["mean"] - truth[found.index]).abs() < 3 * found["sd"]).all()
    covered = []
    for level, truth in zip(
        ("animal", "group")[:: 1 if within else -1], (above, below), strict=True
    ):
        own = summary[summary["level"] == level].sort_values("id", kind="stable")
        true = truth[pd.factorize(own["id"])[0], own["term"].map(TERMS.index)]
        covered += list((own["lower"] < true) & (true < own["upper"]))
    assert len(covered) == 14 * 2 + 56 * 4
    assert np.mean(covered) > 0.88
    assert summary["ess_bulk"].min() > 800


def test_a_new_animal_differs_by_both_levels(case):
    _, fit, *_ = case
    betas = fit.posterior.coefficients("new", np.arange(4000), 1).betas
    forage = fit.idata["posterior"].to_dataset().sel(term="forage", sd_term="forage")
    squares = forage["beta_sd"] ** 2 + forage["beta_group_sd"].sel(group_sd_term="forage") ** 2
    expected = float(squares.mean() + forage["beta_population"].var())
    assert betas[:, 0, 0].var() == pytest.approx(expected, rel=0.06)


def test_it_survives_saving_and_arviz_labels_it_rightly(case, tmp_path):
    _, fit, *_ = case
    fit.save(tmp_path / "fit.nc")
    loaded = bi.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    before, after = (
        inference_of(f.posterior.study, f.posterior.study.strata).problem for f in (fit, loaded)
    )
    assert np.array_equal(before.blocks.values, after.blocks.values)
    assert before.hierarchy.finest.members == after.hierarchy.finest.members
    posterior = fit.idata["posterior"].to_dataset().isel(draw=slice(20))
    table, group = (
        az.summary(posterior, kind="stats", round_to="none"),
        posterior["group"][3].item(),
    )
    for name, label in (("beta_group", f"forage, {group}"), ("theta_group", f"{group}, forage")):
        assert table.loc[f"{name}[{label}]", "mean"] == pytest.approx(
            posterior[name].sel(group=group)[..., 0].mean().item()
        )


@pytest.mark.parametrize("within", [False, True])
def test_the_density_is_that_of_the_stated_model(within):
    table, *_ = nested(3, 2, 20, within)
    model = model_of(table, (YEARS if within else HERDS).replace("wet ||", "wet |"))
    rng, pymc = np.random.default_rng(1), model.pymc
    outer, inner = ("", "_group") if within else ("_group", "")
    point = {"mu": rng.normal(size=4), f"dependence{inner}": rng.normal(0, 0.5, 3)}
    point |= {f"sigma{outer}": rng.random(2) + 0.2, f"sigma{inner}": rng.random(3) + 0.2}
    point |= {f"theta{outer}": rng.normal(size=(3, 2)), f"theta{inner}": rng.normal(size=(6, 3))}

    above = np.tile(point["mu"], (3, 1))
    above[:, [0, 2]] = point[f"theta{outer}"]
    below = above.repeat(2, axis=0)
    ab, ac, bc_given_a = np.tanh(point[f"dependence{inner}"])
    bc = ab * ac + bc_given_a * np.sqrt((1 - ab**2) * (1 - ac**2))
    sds = point[f"sigma{inner}"]
    covariance = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]) * np.outer(sds, sds)
    departures = point[f"theta{inner}"] - below[:, [0, 1, 3]]
    below[:, [0, 1, 3]] = point[f"theta{inner}"]
    unit = table.groupby(["id", "year"] if within else "id").ngroup()
    eta = (table[TERMS] * below[unit] / model.inference.design.scales).sum(axis=1)
    totals = eta.groupby([table["id"], table["step_id_"]]).agg(special.logsumexp)
    expected = {
        f"theta{outer}": stats.norm.logpdf(
            point[f"theta{outer}"], point["mu"][[0, 2]], point[f"sigma{outer}"]
        ),
        f"theta{inner}": stats.multivariate_normal.logpdf(departures, cov=covariance),
        "choice": eta[table["case_"]].sum() - totals.sum(),
    }
    plain = remove_value_transforms(pymc)
    parts = plain.logp([plain[name] for name in expected], sum=False)
    found = plain.compile_fn(
        parts, inputs=plain.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )(point)
    for value, truth in zip(found, expected.values(), strict=True):
        assert value.sum() == pytest.approx(np.sum(truth), rel=1e-5)


def test_a_slash_gives_both_levels_and_year_comes_from_the_time(walkers):
    later = walkers.table.shared["t1_"] + pd.to_timedelta(
        366 * (walkers.table.shared.index % 2), "D"
    )
    table = walkers.to_frame().assign(t1_=later.repeat(walkers.table.sizes).to_numpy())
    model = model_of(table, "elev + (elev + sl_ || id/year)", step_length="gamma")
    fit = quietly(model.fit, chains=2, draws=50, tune=50, target_accept=0.8, seed=1, progress=False)
    assert list(rows(fit, "group_sd").index) == ["elev", "sl_"]
    kernels = fit.movement().set_index(["level", "id", "parameter"])["mean"]
    assert kernels["group", "b:2025", "shape"] == pytest.approx(kernels["animal", "b", "shape"])
    assert kernels["group", "b:2025", "scale"] != kernels["group", "b:2024", "scale"]


@pytest.mark.parametrize(
    ("bars", "options", "message"),
    [
        ("(wet || herd/id) + (wet || valley)", {}, "just one group of 'herd'"),
        ("(wet || id) + (wet || tag)", {}, "just one whole animal"),
        ("(wet || id) + (wet || park)", {}, "all animals are in one group"),
        ("(wet || herd)", {}, "none by animal"),
        ("(wet || id/road)", {}, "differs among the steps"),
        ("(wet || hred/id)", {}, "Did you mean 'herd'"),
        ("wet:factor(herd) + (wet || herd/id)", {}, "cannot be told apart"),
        ("(wet + wet:herd | id)", {}, "has a trait"),
        ("(wet || herd/id)", {"pooling": "none"}, "turns off"),
    ],
)
def test_levels_that_make_no_sense_are_refused(bars, options, message):
    table = nested(4, 2, 10, True)[0]
    table = table.assign(herd=table["id"] < "a02", tag="t" + table["id"], park="p")
    table["valley"] = ~table["herd"]
    with pytest.raises(bi.BayesIssaError, match=message):
        model_of(table, f"forage + {bars}", **options)


def test_no_two_stage_average_fits_a_second_level():
    with pytest.raises(bi.BayesIssaError, match="two-stage"):
        model_of(nested(3, 2, 20, False)[0], "(forage || herd/id)").fit(method="two-stage")
