import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.strata.offset import log_proposal
from bayes_issa.model.design.builder import build_design
from bayes_issa.movement.kernel import Kernel
from tests.design.herd import fixes_at, log_likelihood, reasons, steps_of, walk
from tests.findings import finds
from tests.habitat.rasters import UTM

TABLE = pd.DataFrame(
    {
        "id": ["1", "1", "11", "11"],
        "step_id_": [11, 11, 1, 1],
        "case_": [0, 1, 1, 0],
        "sl_": [10.0, 20, 30, 40],
        "ta_": [0.1, -2, 3, 1],
    }
)
PROPOSAL = {"step_length": bi.Gamma(2, 12), "turning": bi.VonMises(0)}


def matrix_of(formula, strata, kernel=None):
    design, strata = build_design(formula, strata.table, kernel)
    values = {v.name: v.values(strata) for v in design.variables}
    return pd.DataFrame(design.matrix(values), columns=design.labels)


def test_amts_deer_table_has_clogits_likelihood(example):
    strata = bi.read_strata(example("deer/amt_strata.csv.gz"))
    assert (len(strata), strata.table.interval, len(strata.dropped)) == (756, pd.Timedelta("6h"), 0)
    x = matrix_of("case_ ~ forest + sl_ + log(sl_) + cos(ta_) + strata(step_id_)", strata)
    predictor = x @ [0.5506540356, -5.673243963e-05, 0.01725851644, -0.3745284525]
    assert log_likelihood(predictor, strata.to_frame()) == pytest.approx(-2058.21268012, abs=1e-7)


def test_amts_adjustments_and_our_offset_describe_one_kernel(example):
    proposal = {"step_length": bi.Gamma(0.7719486967, 472.5267846632)}
    proposal["turning"] = bi.VonMises(0.183128845)
    strata = bi.read_strata(example("deer/amt_strata.csv.gz"), crs=3035, **proposal)
    beta = [0.5506540356, -1 / 460.1901913386, 0.7892072131 - 1, -0.1913996075]
    predictor = matrix_of("forest", strata, Kernel()) @ beta - log_proposal(strata.table, Kernel())
    assert log_likelihood(predictor, strata.to_frame()) == pytest.approx(-2058.21268012, abs=1e-7)


def test_the_otters_give_clogits_maximum(example):
    path = example("otter/d_otter.csv")
    strata = bi.read_strata(path, id="NA_ANIMAL", stratum="NA_ID", case="Loc")
    assert repr(strata) == "Strata: 4,167 strata of 9 animals, 41,670 rows"
    x = (
        matrix_of(
            "Loc ~ -1 + STAU1 + REST1 + scale(Sohlenbrei) + scale(Breaks_Dis) + (1 | NA_ID)"
            " + (0 + STAU1 | NA_ANIMAL)",
            strata,
        )
        .to_numpy()
        .reshape(4167, 10, 4)
    )
    beta = np.zeros(4)
    for _ in range(6):
        p = np.exp(x @ beta)
        p /= p.sum(axis=1, keepdims=True)
        d = x - np.einsum("sj,sjk->sk", p, x)[:, None]
        beta += np.linalg.solve(np.einsum("sj,sjk,sjl->kl", p, d, d), d[:, 0].sum(axis=0))
    assert beta == pytest.approx([-0.07328577, -0.38498046, 0.15680599, -0.02051501], abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"min_length": 20}, {"drop_shorter": 20}])
def test_strata_come_back_from_a_csv_file(tmp_path, land, options):
    steps = steps_of(walk("007", 60), walk("7", 60, scale=90, kappa=-1))
    ours = bi.make_strata(steps, land, controls=4, seed=1, **options)
    ours.to_frame().to_csv(tmp_path / "s.csv")
    back = bi.read_strata(tmp_path / "s.csv", crs=UTM)
    assert back.table.interval == ours.table.interval
    assert back.table.tentative.by_animal == ours.table.tentative.by_animal
    assert back.table.tentative.shortest == options.get("drop_shorter", 0)
    np.testing.assert_allclose(
        log_proposal(back.table, Kernel()), log_proposal(ours.table, Kernel())
    )
    formula = "elev_end + I(cover == 'bog') + log_sl_:night + sl_:elev_start + cos_ta_:hour"
    pd.testing.assert_frame_equal(*(matrix_of(formula, s, Kernel()) for s in (ours, back)))
    variables = [build_design(formula, s.table, Kernel())[0].variables for s in (ours, back)]
    assert [(v.source, v.depends, v.layer) for v in variables[0]] == [
        (v.source, v.depends, v.layer) for v in variables[1]
    ]


def test_strata_without_a_turn_come_back_without_a_false_alarm():
    places = np.repeat(np.arange(100) * 50, np.tile([1, 1, 1, 2], 25))
    with finds("many-steps-raised", count=25, steps=124):
        ours = bi.make_strata(steps_of(fixes_at(places)), min_length=1, seed=1)
    assert len(bi.read_strata(ours.to_frame(), crs=UTM)) == len(ours)


def test_given_distributions_keep_the_tables_truncation():
    strata = bi.read_strata(TABLE.assign(tentative_shortest_=5), **PROPOSAL)
    assert strata.table.tentative.shortest == 5


@pytest.mark.parametrize("names", [[11, 11, 1, 1], [3, 3, 3, 3]])
def test_animals_may_reuse_a_stratums_name_and_rows_come_in_any_order(names):
    strata = bi.read_strata(TABLE.assign(step_id_=names).iloc[[3, 0, 2, 1]])
    assert strata.to_frame()[["id", "case_", "sl_"]].to_numpy().tolist() == [
        ["1", True, 20],
        ["1", False, 10],
        ["11", True, 30],
        ["11", False, 40],
    ]


def test_a_table_without_ids_names_its_animal_as_tracks_do():
    tracks = bi.read_tracks(walk(steps=3).drop(columns="id"), crs=UTM)
    assert bi.read_strata(TABLE.drop(columns="id")).table.animals == [tracks.to_frame()["id"][0]]
    named = TABLE.rename(columns={"id": "deer_name"})
    with pytest.raises(bi.BayesIssaError, match="If one of 'deer_name' names the animals"):
        bi.read_strata(named)
    assert bi.read_strata(named, id=False).table.animals == ["animal"]


def test_times_take_a_zone_and_an_order_and_names_any_case():
    table = TABLE.assign(t1_=["01/02/2024 10:00"] * 2 + ["02/02/2024 10:00"] * 2)
    table = table.rename(columns=str.upper)
    with pytest.raises(bi.BayesIssaError, match="date_order"):
        bi.read_strata(table)
    strata = bi.read_strata(table, tz="-07:00", date_order="dmy", **PROPOSAL)
    assert strata.to_frame()["t1_"][0] == pd.Timestamp("2024-02-01 17:00Z")


def test_a_tables_own_hour_is_not_taken_for_utc():
    design, _ = build_design(
        "sl_:hour", bi.read_strata(TABLE.assign(hour=[3, 3, 9, 9])).table, None
    )
    assert (design.variables[1].source, design.variables[1].limits) == ("column", (3, 9))


def test_rows_that_cannot_be_used_are_counted(strata):
    table = strata.to_frame().drop(index=range(1, 6))
    table.loc[[6, 13], "sl_"] = 0
    table.loc[[18, 25], "cos_ta_"] = np.nan
    back = bi.read_strata(table.drop(columns="log_sl_"))
    assert back.dropped[["reason", "unit", "count"]].to_numpy().tolist() == [
        ["stratum has no control", "step", 1],
        ["zero or missing length", "step", 1],
        ["zero or missing length", "control", 1],
        ["no turn", "step", 1],
        ["no turn", "control", 1],
    ]
    assert (len(back), sum(reasons(back).values())) == (len(strata) - 3, 5)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"case_": [0, 0, 1, 0]}, {}, "Stratum '11' of animal '1' has 0 used rows"),
        ({"case_": [0, 1, 1, 1]}, {}, "Stratum '1' of animal '11' has 2 used rows"),
        ({"case_": [0, 1, 1, 2]}, {}, "true or false"),
        ({"case_": [0, 1, 1, None]}, {}, "Every row needs a value in 'case_'"),
        ({"sl_": ["1", "2", "3", "4 m"]}, {}, "data row 4 has '4 m'"),
        ({"ta_": [10, -170, 30, 0]}, {}, "not in radians"),
        ({"log_sl_": [1, 1.3, 1.5, 1.6]}, PROPOSAL, r"'log_sl_' is not log\(sl_\)"),
        ({"tentative_shape_": 2, "tentative_scale_": 9}, {}, "'tentative_kappa_' is absent"),
        ({"tentative_shortest_": [1, 1, 2, 2]}, PROPOSAL, "can have only one"),
        ({}, {"stratum": "step"}, "Did you mean 'step_id_'"),
        ({}, {"stratum": "id"}, "three different columns"),
        ({}, {"step_length": bi.Gamma(2, 12)}, "Give both"),
        ({}, PROPOSAL | {"turning": {1: bi.VonMises(0)}}, "no distribution for '11'"),
    ],
)
def test_bad_tables_are_refused(columns, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.read_strata(TABLE.assign(**columns), **options)


def test_a_wrong_proposal_or_unit_is_noticed(strata):
    table = strata.to_frame().drop(columns="log_sl_")
    with finds("unlike-controls", name="sl_"):
        bi.read_strata(table.assign(tentative_scale_=table["tentative_scale_"] * 2))
    with finds("unlike-controls", name="cos_ta_"):
        bi.read_strata(table.assign(tentative_kappa_=table["tentative_kappa_"].abs()))
    table[["sl_", "tentative_scale_"]] /= 1000
    with pytest.raises(bi.BayesIssaError, match="times as many metres"):
        bi.read_strata(table, crs=UTM)


def test_controls_unlike_the_given_distribution_are_a_question():
    given = {"step_length": bi.Gamma(2, 100), "turning": bi.VonMises(0.5)}
    strata = bi.make_strata(steps_of(walk(steps=100)), seed=1, **given)
    whole, short = (some.to_frame() for some in (strata, strata.filter("sl_ < 150")))
    with pytest.raises(bi.BayesIssaError, match="a scale, not a rate"):
        bi.read_strata(whole, **given | {"step_length": bi.Gamma(2, 1 / 100)})
    bi.read_strata(whole, **given)
    with pytest.raises(bi.BayesIssaError, match="filtered=True"):
        bi.read_strata(short, **given)
    assert len(bi.read_strata(short, **given, filtered=True)) == short["case_"].sum()


def test_a_stated_distribution_is_asked_about_unless_a_filter_could_explain_it():
    strata = bi.make_strata(steps_of(walk(steps=300)), seed=1)
    whole = strata.to_frame()
    scale, mean = whole["tentative_scale_"], whole["sl_"].mean()
    for wrong in 1 / scale, scale / 2, scale * 1000:
        table = whole.assign(tentative_scale_=wrong)
        with pytest.raises(bi.BayesIssaError, match=r"a scale, not a rate.*filtered=True"):
            bi.read_strata(table)
        assert len(bi.read_strata(table, filtered=True)) == len(strata)
    for condition in f"sl_ < {mean / 2}", f"sl_ > {mean * 1.5}":
        some = strata.filter(condition)
        with finds("unlike-controls", name="sl_"):
            assert len(bi.read_strata(some.to_frame())) == len(some)


def test_a_tables_own_log_sl_serves_under_its_name_but_not_as_the_log(strata):
    table = strata.to_frame()[["id", "step_id_", "case_", "sl_"]]
    own = bi.read_strata(table.assign(log_sl_=np.log10(table["sl_"])))
    assert matrix_of("log_sl_", own)["log_sl_"].max() == np.log10(table["sl_"].max())
    with pytest.raises(bi.BayesIssaError, match="Remove or rename it"):
        matrix_of("log( sl_ )", own)
    assert matrix_of("log(sl_)", bi.read_strata(table))["log_sl_"].max() == np.log(
        table["sl_"].max()
    )


def test_a_misspelt_column_is_not_mistaken_for_its_start():
    table = TABLE.assign(forest_end=[0, 1, 1, 0], forest_start=[0, 0, 1, 1])
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'forest_end'"):
        build_design("forest", bi.read_strata(table).table, None)


def test_a_gap_does_not_turn_a_trait_into_a_layer(strata):
    table = strata.to_frame()
    table.loc[1, ["sex", "temp", "elev"]] = None
    design, kept = build_design("elev + elev:sex + elev:temp", bi.read_strata(table).table, None)
    assert [variable.depends for variable in design.variables] == ["end", "animal", "time"]
    assert reasons(kept) == {"'elev' is missing or infinite": 1}


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_the_log_of_a_zero_length_as_r_writes_it(tmp_path, strata, options):
    table = strata.to_frame()
    table.loc[0, ["sl_", "log_sl_"]] = 0, -np.inf
    (tmp_path / "s.csv").write_text(table.to_csv(**options).replace("-inf", "-Inf"))
    assert reasons(bi.read_strata(tmp_path / "s.csv")) == {"zero or missing length": 1}


def test_a_covariates_range_leaves_out_stray_controls_but_no_used_step():
    x = np.tile(np.linspace(0, 1, 10), 2000)
    x[[1, 11]], x[0] = 50, -7
    table = pd.DataFrame({"step_id_": np.arange(20_000) // 10, "x": x})
    table["case_"] = table.index % 10 == 0
    assert build_design("x", bi.read_strata(table).table, None)[0].variables[0].limits == (-7, 1)
    table.loc[21, "x"] = 50
    assert build_design("x", bi.read_strata(table).table, None)[0].variables[0].limits == (-7, 50)
