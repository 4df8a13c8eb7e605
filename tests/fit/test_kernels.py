"""Each family, and each kind of control, against a walker that shares no code with the package."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_issa as bi
from tests.design.herd import fixes_at, log_likelihood, steps_of, walk
from tests.findings import finds
from tests.fit.choices import quietly, rows
from tests.habitat.rasters import write_raster
from tests.movement.test_families import STATISTICS

FOOD = np.random.default_rng(1).random((400, 400))
SLOPE, KAPPA = 1.2, 0.6
TRUTHS = {
    "exponential": (stats.expon(scale=60), {"rate": 1 / 60}),
    "halfnormal": (stats.halfnorm(scale=70), {"sigma": 70}),
    "gamma": (stats.gamma(2, scale=30), {"shape": 2, "scale": 30}),
    "lognormal": (stats.lognorm(0.8, scale=np.exp(3.8)), {"mu": 3.8, "sigma": 0.8}),
}


def selecting(animal, lengths, steps=1500, kappa=KAPPA, joint=0.0):
    """By rejection. The density has the further factor exp(joint * log(l) * cos(turn))."""
    rng = np.random.default_rng(list(animal.encode()))
    offers = lengths.rvs((steps, 400), rng)
    places, heading = [0j], 0.0
    for length in offers:
        turn = rng.vonmises(0, kappa, 400)
        end = places[-1] + length * np.exp(1j * (heading + turn))
        logs = SLOPE * (
            FOOD[(200 - end.imag / 50).astype(int), (200 + end.real / 50).astype(int)] - 1
        )
        logs += joint * (np.log(length / 50).clip(-5, 5) * np.cos(turn) - 5)
        taken = np.flatnonzero(np.log(rng.random(400)) < logs)[0]
        places.append(end[taken])
        heading += turn[taken]
    return fixes_at(places, animal)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return bi.Landscape(
        {"food": write_raster(tmp_path_factory.mktemp("food") / "f.tif", FOOD, size=50)}
    )


@pytest.fixture(scope="module")
def tracked():
    return {name: steps_of(selecting("a", lengths)) for name, (lengths, _) in TRUTHS.items()}


def assert_recovers(fit, truth):
    found = pd.concat([rows(fit, "population"), rows(fit, "population", "parameter", "movement")])
    errors = (found["mean"] - pd.Series(truth)) / found["sd"]
    assert errors.count() == len(truth)
    assert errors.abs().max() < 3.3


@pytest.mark.parametrize("family", TRUTHS)
@pytest.mark.parametrize("controls", ["own", "uniform", "other"])
def test_each_family_is_recovered_from_any_controls(tracked, land, family, controls):
    other = "gamma" if family == "lognormal" else "lognormal"
    drawn = {"own": family, "other": other}.get(controls, controls)
    turning = "uniform" if controls == "uniform" else "vonmises"
    strata = bi.make_strata(tracked[family], land, step_length=drawn, turning=turning, seed=1)
    model = bi.Model(strata, "food", step_length="auto" if controls == "own" else family)
    fit = model.fit(method="laplace" if controls == "own" else "ml", seed=1, progress=False)
    lengths, truth = TRUTHS[family]
    assert_recovers(fit, truth | {"food": SLOPE, "kappa": KAPPA, "mean_length": lengths.mean()})


@pytest.mark.parametrize("family", TRUTHS)
@pytest.mark.parametrize("shortest", [None, 15])
def test_natural_parameters_are_those_of_the_coefficients(tracked, land, family, shortest):
    strata = bi.make_strata(
        tracked[family], land, step_length=family, drop_shorter=shortest, seed=1
    )
    fit = bi.Model(strata, "food").fit(method="ml", seed=1)
    slopes = rows(fit, "population")["mean"].drop(["food", "cos_ta_"])
    found = rows(fit, "population", "parameter", "movement")["mean"]

    def mean_of(function, least=0):
        def weighted(log_length, function):
            length = np.exp(log_length)
            logs = sum(slope * STATISTICS[term](length) for term, slope in slopes.items())
            return function(length) * np.exp(logs + log_length)

        span = (np.log(least) if least else -25, 12)
        total, mass = (
            integrate.quad(weighted, *span, (f,), points=[3, 5])[0] for f in (function, np.sign)
        )
        return total / mass

    mean, square, log, log_square = map(
        mean_of, map(STATISTICS.get, ("sl_", "sl_sq_", "log_sl_", "log_sl_sq_"))
    )
    expected = {
        "exponential": {"rate": 1 / mean},
        "halfnormal": {"sigma": square**0.5},
        "gamma": {"shape": mean**2 / (square - mean**2), "scale": square / mean - mean},
        "lognormal": {"mu": log, "sigma": (log_square - log**2) ** 0.5},
    }[family] | {"mean_length": mean_of(np.abs, shortest)}
    assert found.drop("kappa").to_dict() == pytest.approx(expected, rel=1e-6)


def test_an_animal_that_cannot_be_ranked_is_named_once():
    herd = [selecting(name, TRUTHS["gamma"][0], steps=n) for name, n in (("a", 150), ("b", 3))]
    strata = bi.make_strata(steps_of(*herd), controls=2, seed=1)
    with finds("not-ranked", animals="'b'"):
        ranks = bi.rank_step_lengths(strata)
    assert set(ranks["id"].dropna()) == {"a"}


@pytest.mark.parametrize("family", TRUTHS)
def test_the_true_family_ranks_first(tracked, land, family):
    strata = bi.make_strata(tracked[family], land, step_length="uniform", controls=40, seed=1)
    ranks = bi.rank_step_lengths(strata, "food").set_index("step_length")
    totals, own = ranks[:4], ranks[4:]
    assert totals["id"].isna().all()
    # The gamma holds the exponential, and so may beat it by chance.
    assert totals.loc[family, "delta_aic"] < (4 if family == "exponential" else 1e-9)
    assert totals["delta_aic"].iloc[2] > 10
    # On uniform controls this is the paper's likelihood, which has no offset for the length.
    frame, fit = strata.to_frame(), bi.Model(strata, "food", step_length=family).fit(method="ml")
    frame = frame.assign(**{term: value(frame["sl_"]) for term, value in STATISTICS.items()})
    slopes = rows(fit, "population")["mean"]
    predictor = frame[slopes.index] @ slopes - frame["tentative_kappa_"] * frame["cos_ta_"]
    expected = 2 * (len(slopes) - log_likelihood(predictor, frame))
    assert own.loc[family, "aic"] == pytest.approx(expected, abs=1e-3)


def test_length_and_turn_interact(land):
    steps = steps_of(selecting("a", TRUTHS["gamma"][0], 2500, joint=0.4))
    fit = bi.Model(bi.make_strata(steps, land, seed=1), "food + log_sl_:cos_ta_").fit(method="ml")
    truth = {"log_sl_:cos_ta_": 0.4, "cos_ta_": KAPPA - 0.4 * np.log(50), "log_sl_": 1}
    assert_recovers(fit, truth | {"sl_": -1 / 30, "food": SLOPE})
    anywhere = bi.make_strata(steps, land, turning="uniform", seed=1)
    lengths, turns = np.linspace(0.01, 900, 9000)[:, None], np.linspace(-np.pi, np.pi, 201)[1:]
    density = lengths * np.exp(-lengths / 30 + (KAPPA + 0.4 * np.log(lengths / 50)) * np.cos(turns))
    for some in (fit, bi.Model(anywhere, "food + log_sl_:cos_ta_").fit(method="ml")):
        assert_recovers(some, {"mean_length": (lengths * density).sum() / density.sum()})


def test_uniform_turns_keep_the_first_step_and_take_out_the_proposals_persistence(land):
    steps = steps_of(selecting("a", TRUTHS["gamma"][0], kappa=0))
    anywhere = bi.make_strata(steps, land, turning="uniform", seed=1)
    assert (len(anywhere), len(anywhere.dropped)) == (1500, 0)
    assert bi.Model(anywhere, "food").dropped["count"].tolist() == [1]
    assert len(bi.read_strata(anywhere.to_frame())) == 1500
    two = bi.make_strata(steps_of(walk("a"), walk("b")), turning="uniform", controls=2, seed=1)
    assert bi.read_strata(two.to_frame()).table.tentative.pooled.turns == bi.VonMises(0)
    for strata in (anywhere, bi.make_strata(steps, land, turning=bi.VonMises(1), seed=1)):
        fit = bi.Model(strata, "food", turning="uniform").fit(method="ml")
        assert_recovers(fit, {"food": SLOPE, "shape": 2, "scale": 30})
        assert "kappa" not in set(fit.movement()["parameter"])
    frame, slopes = strata.to_frame(), rows(fit, "population")["mean"]
    log_q = stats.gamma.logpdf(
        frame["sl_"], frame["tentative_shape_"], scale=frame["tentative_scale_"]
    )
    predictor = frame[slopes.index] @ slopes - log_q - frame["cos_ta_"]
    assert fit.aic()["log_likelihood"][0] == pytest.approx(log_likelihood(predictor, frame))


def test_a_classic_analysis_resamples_the_observed_steps(land, tmp_path):
    steps = steps_of(selecting("a", TRUTHS["lognormal"][0], 900))
    strata = bi.make_strata(steps, land, step_length="empirical", turning="empirical", seed=1)
    controls, observed = strata.to_frame().query("~case_"), steps.to_frame()
    for name in ("sl_", "ta_"):
        assert controls[name].isin(observed[name]).all()
        assert stats.ks_2samp(controls[name], observed[name].dropna()).statistic < 0.015
    for some in (strata, bi.read_strata(strata.to_frame())):
        fit = bi.Model(some, "food").fit(method="ml")
        ((term, mean, sd),) = fit.summary()[["term", "mean", "sd"]].to_numpy()
        assert (term, abs(mean - SLOPE) < 3 * sd) == ("food", True)
    fit.save(tmp_path / "fit.nc")
    assert bi.load_fit(tmp_path / "fit.nc").posterior.study.design == fit.posterior.study.design


@pytest.fixture(scope="module")
def mixed():
    """Two females with short steps, and a male whose steps are short only when he is wet."""
    male = walk("c", 300, sex="m", wet=np.arange(301) % 2)
    moves = np.diff(male["x_"] + 1j * male["y_"]) * np.where(male["wet"][:-1], 1, 4)
    male = fixes_at(np.cumsum([0, *moves]), "c", sex="m", wet=male["wet"])
    return steps_of(walk("a", sex="f", wet=1), walk("b", sex="f", wet=1), male)


@pytest.mark.parametrize(("by", "count"), [("id", 3), (None, 1), ("sex", 2), (["id", "wet"], 4)])
def test_tentative_fits_by_group(mixed, by, count):
    strata = bi.make_strata(mixed, tentative_by=by, seed=1)
    frame, steps = strata.to_frame(), mixed.to_frame().assign(all=0)
    assert frame["tentative_scale_"].nunique() == count
    for key, own in frame.assign(all=0).groupby(by or "all"):
        shape, _, scale = stats.gamma.fit(steps.groupby(by or "all").get_group(key)["sl_"], floc=0)
        assert own["tentative_scale_"].to_numpy() == pytest.approx(scale)
        assert own.query("~case_")["sl_"].mean() == pytest.approx(shape * scale, rel=0.04)
    male = bi.read_strata(frame.query("id == 'c'"))
    fit = bi.Model(male, "sl_:wet").fit(method="ml")
    assert_recovers(fit, {"sl_": -1 / 200, "sl_:wet": 1 / 200 - 1 / 50, "log_sl_": 1})


@pytest.mark.parametrize("drawn", [*TRUTHS, "uniform"])
def test_a_table_and_a_fit_keep_their_tentative_distributions(mixed, drawn, tmp_path):
    strata = bi.make_strata(
        mixed, step_length=drawn, tentative_by=["id", "wet"], controls=5, seed=1
    )
    strata.to_frame().to_csv(tmp_path / "table.csv", index=False)
    fits = [
        quietly(bi.Model(some, "", pooling="none").fit, method="ml", seed=1)
        for some in (strata, bi.read_strata(tmp_path / "table.csv"))
    ]
    pd.testing.assert_frame_equal(*(fit.movement() for fit in fits), rtol=1e-5)
    fits[0].save(tmp_path / "fit.nc")
    assert bi.load_fit(tmp_path / "fit.nc").posterior.study.tentative == strata.table.tentative


@pytest.mark.parametrize("family", ["halfnormal", "lognormal"])
def test_the_unit_of_length_changes_no_inference(mixed, family):
    table = bi.make_strata(mixed, step_length="uniform", controls=10, seed=1).to_frame()
    longer = table.assign(
        sl_=1e4 * table["sl_"], tentative_longest_=1e4 * table["tentative_longest_"]
    )
    formula = "I(sl_^2):wet" if family == "halfnormal" else "(log_sl_ + I(log(sl_)^2)):wet"
    first, second = (
        bi.Model(
            bi.read_strata(some.drop(columns="log_sl_")), formula, step_length=family
        ).inference.problem
        for some in (table, longer)
    )
    theta = first.priors.mean + 0.1 * first.priors.sd * np.arange(3)[:, None]
    moved = theta - first.priors.mean + second.priors.mean
    assert first.log_likelihood(theta)[0] == pytest.approx(
        second.log_likelihood(moved)[0], rel=1e-5
    )


@pytest.mark.parametrize(
    ("family", "name", "median"),
    [("exponential", "rate", 0.03), ("halfnormal", "sigma", 40), ("lognormal", "sigma", 2)],
)
def test_a_tight_prior_holds_a_natural_parameter(tracked, family, name, median):
    strata = bi.make_strata(tracked[family], step_length=family, controls=5, seed=1)
    model = bi.Model(strata, "", priors={name: {"median": median, "log_sd": 1e-4}})
    fit = model.fit(method="laplace", seed=1, progress=False)
    found = rows(fit, "population", "parameter", "movement").loc[name]
    assert (found["mean"], found["sd"] / median) == pytest.approx((median, 1e-4), rel=0.06)


def test_a_rate_that_is_negative_for_some_turn_is_counted(tracked):
    strata = bi.make_strata(tracked["gamma"], controls=5, seed=1)
    tight = {"sl_:cos_ta_": {"mean": -0.06, "sd": 1e-5}, "scale": {"median": 30, "log_sd": 1e-3}}
    model = bi.Model(strata, "sl_:cos_ta_", priors=tight)
    assert "4,000 of 4,000 draws" in " ".join(
        quietly(model.fit, method="laplace", seed=1, progress=False).diagnose()
    )


@pytest.mark.parametrize(
    ("drawn", "formula", "options", "message"),
    [
        (
            {"step_length": "empirical"},
            "food",
            {"step_length": "gamma"},
            "empirical ones have none",
        ),
        ({"turning": "empirical"}, "food", {"turning": "uniform"}, "empirical ones have none"),
        ({}, "log_sl_:food", {"step_length": "exponential"}, "no term of the exponential"),
        ({}, "sl_:food", {"step_length": "lognormal"}, "'log_sl_', 'log_sl_sq_'"),
        ({}, "I(log_sl_^3)", {"step_length": "lognormal"}, "no term of the lognormal"),
        ({}, "cos_ta_:food", {"turning": "uniform"}, "turning='vonmises'"),
        ({}, "food", {"step_length": "halfnormal", "priors": {"sl_sq_": {"sd": 1}}}, "'sigma'"),
        ({"step_length": "log-normal"}, "", {}, "Did you mean 'lognormal'"),
        ({"tentative_by": "sl_"}, "", {}, "known at a step's start"),
        ({"step_length": bi.Uniform(5), "drop_shorter": 10}, "", {}, "ends before the shortest"),
    ],
)
def test_senseless_combinations_are_refused(tracked, land, drawn, formula, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.Model(bi.make_strata(tracked["gamma"], land, controls=2, **drawn), formula, **options)


def test_steps_beyond_uniform_controls_are_counted_and_a_false_limit_is_refused(tracked):
    strata = bi.make_strata(tracked["gamma"], step_length=bi.Uniform(200), controls=3, seed=1)
    counts = strata.dropped.set_index("reason")["count"]
    assert counts["longer than 200 m"] == (tracked["gamma"].to_frame()["sl_"] > 200).sum() > 0
    with pytest.raises(bi.BayesIssaError, match="longer than the uniform"):
        bi.read_strata(
            strata.to_frame(),
            step_length=bi.Uniform(190),
            turning=strata.table.tentative.pooled.turns,
        )
    with pytest.raises(bi.BayesIssaError, match="terms of the length"):
        bi.rank_step_lengths(strata, "sl_:night")


@pytest.mark.parametrize("drawn", ["exponential", "lognormal", "uniform"])
def test_raised_lengths_do_not_bias_a_family_other_than_the_controls(drawn):
    steps = steps_of(walk("a", 6000, shape=0.5, scale=200))
    strata = bi.make_strata(steps, step_length=drawn, min_length=1, seed=1)
    for some in (strata, bi.read_strata(strata.to_frame())):
        fit = bi.Model(some, "", step_length="gamma").fit(method="ml", seed=1)
        assert_recovers(fit, {"shape": 0.5, "scale": 200})


@pytest.mark.parametrize(
    ("formula", "other"), [("log_sl_:I(temp^2)", "temp"), ("sl_:temp:wind", "wind")]
)
def test_the_kernel_is_at_mean_covariates_where_a_factor_cannot_be_centred(formula, other):
    temp, wind = np.random.default_rng(1).normal([[280], [30]], 5, (2, 1001))
    strata = bi.make_strata(steps_of(walk("a", 1000, temp=temp, wind=wind)), seed=1)
    fit, frame = bi.Model(strata, formula).fit(method="ml", seed=1), strata.to_frame()
    slopes, means = rows(fit, "population")["mean"], frame[["temp", "wind", "cos_ta_"]].mean()
    rest = means["temp"] * means[other]
    main = formula.split(":")[0]
    slopes[main] += slopes[formula] * rest
    found = rows(fit, "population", "parameter", "movement")["mean"]
    assert (found["shape"], found["scale"]) == pytest.approx(
        (1 + slopes["log_sl_"], -1 / slopes["sl_"])
    )
    predictor = fit.posterior.study.design.matrix(
        {n: frame[n].to_numpy() for n in ("sl_", "log_sl_", *means.index)}
    )
    log_q = stats.gamma.logpdf(
        frame["sl_"], frame["tentative_shape_"], scale=frame["tentative_scale_"]
    )
    predictor = (
        predictor @ rows(fit, "population")["mean"]
        - log_q
        - frame["tentative_kappa_"] * frame["cos_ta_"]
    )
    assert fit.aic()["log_likelihood"][0] == pytest.approx(log_likelihood(predictor, frame))


def test_the_two_stage_kernel_is_no_average_of_just_the_proper_ones(mixed):
    table = bi.make_strata(mixed, controls=5, seed=1).to_frame()
    table.loc[table["id"] == "a", "tentative_scale_"] = 1e4  # which makes its rate negative
    fit = quietly(
        bi.Model(quietly(bi.read_strata, table, filtered=True), "").fit, method="two-stage", seed=1
    )
    found = rows(fit, "population", "parameter", "movement")
    assert found.loc[["shape", "scale", "mean_length"], "mean"].isna().all()
    assert found.loc["kappa", "mean"] == pytest.approx(
        rows(fit, "population").loc["cos_ta_", "mean"]
    )
