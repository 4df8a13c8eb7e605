"""What interactions mean beside bars, and which slopes vary. Labels are those of R 4.6."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_issa as bi
from tests.design.herd import log_likelihood
from tests.design.test_formulas import MAIN, built, own_labels, prior_basis, within_strata
from tests.fit.choices import choices, model_of, quietly, rows

NIGHT = "factor(night)"


@pytest.mark.parametrize(
    ("fixed", "bar", "labels"),
    [
        ("sex:elev", "(0 + elev | id)", "sex[f]:elev sex[m]:elev"),
        ("-1 + sex:elev", "(elev - 1 | id)", "sex[f]:elev sex[m]:elev"),
        ("sex:elev", "(-1 + elev || id)", "sex[f]:elev sex[m]:elev"),
        ("elev + sex:elev", "(0 + elev | id)", "elev sex[m]:elev"),
        ("cover:elev", "(elev || id)", "cover[wood]:elev cover[open]:elev cover[bog]:elev"),
        ("cover:elev", "(cover:elev | id)", "cover[wood]:elev cover[open]:elev cover[bog]:elev"),
        ("elev:temp:sex", "(elev:temp || id)", "elev:temp:sex[f] elev:temp:sex[m]"),
        (
            f"elev:sex:{NIGHT}",
            f"(elev + elev:{NIGHT} | id)",
            " ".join(f"elev:sex[{s}]:{NIGHT}[{n}]" for s in "fm" for n in "01"),
        ),
        (f"elev:sex + elev:{NIGHT}", "(elev || id)", f"elev:sex[f] elev:sex[m] elev:{NIGHT}[1]"),
        (
            "cover:sex",  # R has all three classes, of which one is redundant
            "(0 + cover | id)",
            "cover[open]:sex[f] cover[open]:sex[m] cover[bog]:sex[f] cover[bog]:sex[m]",
        ),
    ],
)
def test_a_bar_does_not_change_the_terms_outside_it(strata, fixed, bar, labels):
    formula = f"{fixed} + {bar}"
    assert own_labels(fixed, strata) == own_labels(formula, strata) == labels.split()
    design, values = built(formula, strata)
    user = within_strata(design.matrix(values))
    np.testing.assert_allclose(user @ design.to_user, prior_basis(design, values), atol=1e-8)
    assert np.linalg.matrix_rank(design.to_user) == len(design.labels)


@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        ("sex:elev + (0 + elev | id)", ["elev"]),
        ("cover + (0 + elev | id)", ["elev"]),
        (f"elev:{NIGHT} + (0 + elev:{NIGHT} || id)", ["elev * (1 - night)", "elev * night"]),
        (f"elev:{NIGHT} + (elev + elev:{NIGHT} || id)", ["elev", "elev * night"]),
        ("elev + I(cover == 'wood'):elev + cover + (elev || id)", ["elev"]),
        ("elev + elev:sex", ["elev"]),
        ("elev + I(elev * (sex == 'm')) + log_sl_:sex", ["elev"]),
        ("elev + elev:availability(elev)", ["elev"]),
        ("elev + elev:night + elev:night:sex", ["elev", "elev * night"]),
        ("elev:sex", ["elev * (sex == 'f')", "elev * (sex == 'm')"]),  # an animal's only slope
    ],
)
def test_the_columns_that_vary_are_those_made_by_hand(strata, formula, slopes):
    design, values = built(formula, strata)
    varying = [c for c in design.columns if c.varies and c.label not in MAIN]
    found = np.column_stack([c.evaluate(values, centred=True) for c in varying])
    columns = [strata.assign(x=slope).to_frame()["x"] for slope in slopes]
    np.testing.assert_allclose(*map(within_strata, (found, np.column_stack(columns))), atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "message", "advised"),
    [
        ("elev + (0 + elev:cover | id)", "two ways", "elev:cover + (elev:cover || id)"),
        ("(0 + elev | id) + (0 + elev:cover | id)", "two ways", "(elev + elev:cover || id)"),
        ("(0 + cover || id)", "every class of 'cover'", "(cover | id)"),
        ("(elev + cover - 1 || id)", "every class of 'cover'", "(cover || id)"),
    ],
)
def test_slopes_that_r_would_code_otherwise_are_asked_about(strata, formula, message, advised):
    with pytest.raises(bi.BayesIssaError, match=message) as caught:
        built(formula, strata)
    assert advised in str(caught.value)
    built(advised, strata)


@pytest.fixture(scope="module")
def sexes():
    """24 animals whose slopes have an sd of 0.4, around 0.3 for females and 1 for males."""
    males = np.arange(24) % 4 > 0
    noise = np.random.default_rng(1).normal(size=24)
    noise -= pd.Series(noise).groupby(males).transform("mean")
    slopes = np.where(males, 1, 0.3) + 0.4 * noise / np.sqrt(noise @ noise / 22)
    table = choices([250] * 24, betas=np.outer(slopes, [1, 0, 0, 0]))
    return table.assign(sex=np.where(males, "m", "f")[pd.factorize(table["id"])[0]])


def test_each_class_has_the_slope_of_a_column_made_by_hand(sexes):
    x = sexes[["forage"]].to_numpy() * (sexes[["sex"]].to_numpy() == ["f", "m"])
    best = optimize.minimize(lambda b: -log_likelihood(x @ b, sexes), [0.3, 1], tol=1e-3)
    model = model_of(sexes, "sex:forage + (0 + forage | id)", pooling="complete")
    assert list(rows(model.fit(method="ml"), "population")["mean"]) == pytest.approx(best.x, 1e-4)


def test_classes_share_one_spread_also_in_a_saved_fit(sexes, tmp_path):
    model = model_of(sexes, "sex:forage + (0 + forage | id)")
    quietly(model.fit, method="laplace", draws=400, seed=1).save(tmp_path / "fit.nc")
    fit = bi.load_fit(tmp_path / "fit.nc")
    assert fit.posterior.study.design == model.inference.design
    assert list(rows(fit, "population")["mean"]) == pytest.approx([0.3, 1], abs=0.07)
    assert list(rows(fit, "sd")["mean"]) == pytest.approx([0.4, 0.4], abs=0.06)


def test_a_trait_takes_none_of_its_main_terms_spread(sexes):
    fit = quietly(model_of(sexes, "forage + forage:sex").fit, method="laplace", draws=400, seed=1)
    assert rows(fit, "sd")["mean"].to_dict() == {"forage": pytest.approx(0.4, abs=0.06)}
    assert list(rows(fit, "population")["mean"]) == pytest.approx([0.3, 0.7], abs=0.07)


def test_a_prior_is_not_put_on_a_difference_under_the_name_of_a_slope(sexes):
    priors = {"sex[m]:forage": {"mean": 1, "sd": 0.1}}
    with pytest.raises(bi.BayesIssaError, match="write the bar's term outside the bar too"):
        model_of(sexes, "sex:forage + (0 + forage | id)", priors=priors)
    model_of(sexes, "forage + sex:forage + (0 + forage | id)", priors=priors)


def test_the_shared_slope_can_be_correlated_with_others(sexes):
    model = model_of(sexes, "sex:forage + (0 + forage + road | id)")
    assert model.inference.hierarchy.animals.correlation.labels == ["road, sex[f]:forage"]
