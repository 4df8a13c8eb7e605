import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.model.design.builder import build_design
from bayes_issa.model.design.design import design_from_data, design_to_data
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.model.design.refusals import collinear_labels, refuse_collinear
from bayes_issa.movement.kernel import Kernel
from tests.design.herd import reasons
from tests.findings import finds

MAIN = ["sl_", "log_sl_", "cos_ta_"]
GAMMA = Kernel()
RICH = [
    "elev + I(elev^2) + I(elev^3)",
    "elev * cover + log_sl_:night + sl_:temp + cos_ta_:elev_start",
    "elev:cover + cover + log_sl_:cover_start + elev:sex",
    "elev:cover",
    "I(elev^2) + log_sl_:elev",
    "elev + elev:temp + elev:night + elev:temp:night + sl_:cos_ta_",
    "cover + cover:sex + cover:temp + scale(elev) + I(scale(elev)^2)",
    "cover:cover_start + log(elev):sin(2 * pi * hour / 24) + log(elev):factor(night)",
]


def built(formula, strata, kernel=GAMMA):
    design, strata = build_design(formula, strata.table, kernel)
    return design, {v.name: v.values(strata) for v in design.variables}


def own_labels(formula, strata):
    return [label for label in built(formula, strata)[0].labels if label not in MAIN]


def within_strata(matrix):
    blocks = matrix.reshape(-1, 6, matrix.shape[-1])
    return (blocks[:, 1:] - blocks[:, :1]).reshape(-1, matrix.shape[-1])


def prior_basis(design, values):
    columns = [column.evaluate(values, centred=True) / column.scale for column in design.columns]
    return within_strata(np.column_stack(columns))


@pytest.mark.parametrize(
    "formula",
    [
        "case_ ~ elev + strata(step_id_)",
        "case_ ~ -1 + elev + (1 | step_id_)",
        "~ 0 + elev + log(sl_) + cos(ta_) + sl_",
        "case_~elev+(0+elev|id)-1",
        "case_ ~ `elev` +\n  strata(id, step_id_) - 1",
        "(elev || id)",
        "elev + elev + I(elev)",
        "elev * night - night - elev:night",
    ],
)
def test_pasted_r_forms(strata, formula):
    assert sorted(built(formula, strata)[0].labels) == sorted(["elev", *MAIN])


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("", ""),
        ("cover", "cover[open] cover[bog]"),
        ("cover*elev", "cover[open] cover[bog] elev cover[open]:elev cover[bog]:elev"),
        ("cover:elev", "cover[wood]:elev cover[open]:elev cover[bog]:elev"),
        ("cover:night", "cover[open]:night cover[bog]:night"),
        ("log(sl_):cover_start", "log_sl_:cover_start[open] log_sl_:cover_start[bog]"),
        ("elev + elev:sex", "elev elev:sex[m]"),
        ("elev:factor(night)", "elev:factor(night)[0] elev:factor(night)[1]"),
        ("(elev + sl_)^2", "elev elev:sl_"),
        ("(sl_ + log_sl_):night", "sl_:night log_sl_:night"),
    ],
)
def test_labels_and_reference_classes(strata, formula, labels):
    assert own_labels(formula, strata) == labels.split()


def test_columns_hold_what_their_labels_say(strata):
    f = strata.to_frame()
    hour = f["t1_"].dt.hour
    expected = {
        "scale(elev)": (f["elev"] - f["elev"].mean()) / f["elev"].std(),
        "I(-elev^2 / 1e3)": -(f["elev"] ** 2) / 1000,
        "I(elev_end > 1500)": f["elev"] > 1500,
        "I(cover != cover_start)": f["cover"] != f["cover_start"],
        "cover[bog]": f["cover"] == "bog",
        "log_sl_:sex[m]": np.log(f["sl_"]) * (f["id"] == "b"),
        "cos_ta_:sin(2*pi*hour/24)": np.cos(f["ta_"]) * np.sin(np.pi * hour / 12),
        # At the equinox, 15 degrees east, the sun is up from about 05:00 to 17:10 UTC.
        "sl_:night": f["sl_"] * ~hour.between(6, 17),
    }
    formula = " + ".join(label.split("[")[0] for label in expected)
    design, values = built(formula, strata)
    matrix = pd.DataFrame(design.matrix(values), columns=design.labels)
    for label, column in expected.items():
        clear = hour != 5
        np.testing.assert_allclose(matrix[label][clear], column[clear], atol=1e-12, err_msg=label)


def test_dotted_quoted_and_reserved_names_are_ordinary():
    table = pd.DataFrame({"step_id_": 1, "case_": [1, 0, 0]})
    table[["dist.road", "a b", "class", "x0"]] = np.arange(12).reshape(3, 4)
    design, values = built("x0 + log1p(dist.road) + `a b`:class", bi.read_strata(table), None)
    assert design.labels == ["x0", "log1p(dist.road)", "a b:class"]
    assert design.matrix(values)[1].tolist() == [7, np.log1p(4), 30]


@pytest.mark.parametrize(
    ("formula", "varying"),
    [
        ("elev + cover", ["elev", "cover[open]", "cover[bog]"]),
        ("elev + cover + (elev | id)", ["elev"]),
        ("elev + (1 + cover || id)", ["cover[open]", "cover[bog]"]),
    ],
)
def test_which_slopes_vary(strata, formula, varying):
    design, _ = built(formula, strata)
    assert [column.label for column in design.columns if column.varies] == [*varying, *MAIN]


@pytest.mark.parametrize("formula", RICH)
def test_centring_leaves_the_linear_predictor_unchanged(strata, formula):
    design, values = built(formula, strata)
    basis = prior_basis(design, values)
    to_user = np.array(design.uncentre) / [column.scale for column in design.columns]
    np.testing.assert_allclose(within_strata(design.matrix(values)) @ to_user, basis, atol=1e-8)
    assert np.linalg.matrix_rank(basis) == len(design.labels)


@pytest.mark.parametrize("formula", [RICH[0], RICH[1], RICH[2], RICH[5], RICH[6]])
def test_units_and_origins_do_not_change_the_basis_of_the_priors(strata, formula):
    shared = strata.table.shared.assign(temp=strata.table.shared["temp"] - 273)
    shared["elev_start"] = shared["elev_start"] / 1000 + 7
    steps = strata.table.steps.assign(elev=strata.table.steps["elev"] / 1000 + 7)
    steps["sl_"] *= 10_000
    steps["log_sl_"] += np.log(10_000)
    changed = bi.Strata(replace(strata.table, shared=shared, steps=steps))
    bases = [prior_basis(*built(formula, some)) for some in (strata, changed)]
    np.testing.assert_allclose(*bases, atol=1e-8)


def test_a_terms_scale_is_its_sd_within_strata_and_an_indicator_has_none(strata):
    design, _ = built("elev + cover", strata)
    variance = strata.to_frame().groupby("step_id_")["elev"].var().mean()
    assert [c.scale for c in design.columns[:3]] == pytest.approx([np.sqrt(variance), 1, 1])


@pytest.mark.parametrize("formula", RICH)
def test_a_design_comes_back_from_json_and_predicts_one_row_alone(strata, formula):
    kernel = Kernel(turning=None, fixed_turning=bi.VonMises(-1), shortest=2)
    design, values = built(formula, strata, kernel)
    back = design_from_data(json.loads(json.dumps(design_to_data(design), allow_nan=False)))
    assert back == design
    row = {
        name: value[7] if isinstance(value, np.ndarray) else value.levels[int(value.codes[7])]
        for name, value in values.items()
    }
    np.testing.assert_allclose(back.matrix(row), design.matrix(values)[7])
    with pytest.raises(bi.BayesIssaError, match="Upgrade"):
        design_from_data(design_to_data(design) | {"version": 99})


@pytest.mark.parametrize(("night", "log_rss"), [(0, -1.5), (1, 0.5)])
def test_labels_alone_make_a_design(night, log_rss):
    design = design_from_labels(["cover[forest]", "cover[forest]:night", "log_sl_:night"], GAMMA)
    values = {"night": night, "sl_": 1, "log_sl_": 0, "cos_ta_": 0}
    forest, other = (design.matrix(values | {"cover": name}) for name in ("forest", "open"))
    assert (forest - other) @ [-1.5, 2, 9, 9, 9, 9] == log_rss
    slopes = design.multipliers("log_sl_", values | {"cover": "open"})
    assert slopes.tolist() == [0, 0, night, 0, 1, 0]


def test_a_missing_value_drops_rows_only_if_the_formula_uses_it(strata):
    gaps = bi.Strata(replace(strata.table, shared=strata.table.shared.copy()))
    gaps.table.shared.loc[:2, "temp"] = np.nan
    assert len(build_design("elev", gaps.table, GAMMA)[1]) == len(strata)
    kept = build_design("elev:I(temp > 280)", gaps.table, GAMMA)[1]
    assert (len(kept), reasons(kept)["'temp' is missing or infinite"]) == (len(strata) - 3, 3)


def test_a_class_that_no_step_has_is_named(strata):
    steps = strata.table.steps.assign(cover=strata.table.steps["cover"].replace("wood", "bog"))
    with finds("unseen-class", classes="wood", reference="open"):
        assert own_labels("cover", bi.Strata(replace(strata.table, steps=steps))) == ["cover[bog]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("elv", "Did you mean 'elev'"),
        ("elev * night", "'night' is the same for all steps.*'log_sl_:night'"),
        ("sex", "'log_sl_:sex'"),
        ("elev_start", "'elev_start' is the same for all steps"),
        ("I(elev > 1e6)", "0 on every row"),
        ("I((cover == 'bog') + (cover == 'opn'))", "Did you mean 'open'"),
        ("I(cover + 1)", "'cover' holds classes"),
        ("I(cover == 1)", "'cover' holds classes"),
        ("log(elev - 1500)", "infinite or undefined"),
        ("elev:factor(1 / night)", "infinite or undefined"),
        ("log(sl_ + 1)", "no term of the gamma family.*'log_sl_'"),
        ("sl_sq_", "no term of the gamma family"),
        ("sl_:log_sl_", "no term of the gamma family"),
        ("sin(ta_)", "no term of the vonmises family"),
        ("(elev + cover | id) + (elev || id)", "share a term"),
        ("elev + (1 | id)", "random intercept"),
        ("(elev || sex)", "just one whole animal"),
        ("elev^2", r"I\(elev\^2\)"),
        ("poly(elev, 2)", "write its powers"),
        ("factor(elev)", "2 to 100 classes"),
        ("elev:dt_", "holds times"),
        ("used ~ elev", "response is 'used'"),
        ("elev + strata(burst_)", "does not name the stratum"),
        ("elev:strata(step_id_)", "cannot be part of an interaction"),
        ("elev + cover - cos_ta_", "turning=None"),
        ("elev +", "no term beside it"),
        ("log(elev", "do not match"),
        ("elev cover", "cannot be read"),
        ("elev / 1000", "cannot be read"),
        ("2 * elev", "cannot be read"),
        ("elev:2", "cannot be read"),
        ("elev | id", "cannot be read"),
        ("elev - cvoer", "takes away 'cvoer'"),
    ],
)
def test_refusals(strata, formula, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        build_design(formula, strata.table, GAMMA)


def test_collinear_terms_are_named(strata):
    design, values = built("elev + cover + I(elev / 1000 + temp)", strata)
    basis = prior_basis(design, values)
    with pytest.raises(bi.BayesIssaError, match=r"^'elev', 'I\(elev / 1000 \+ temp\)' are coll"):
        refuse_collinear(collinear_labels(basis.T @ basis, design.labels))


@pytest.mark.parametrize(
    "formula",
    ["open('{}', 'w')", "I(open('{}', 'w'))", "{{open('{}', 'w')}}", "I(elev.tofile('{}'))"],
)
def test_a_formula_is_never_run_as_python(strata, tmp_path, formula):
    with pytest.raises(bi.BayesIssaError):
        build_design(formula.format(tmp_path / "made"), strata.table, GAMMA)
    assert not list(tmp_path.iterdir())
