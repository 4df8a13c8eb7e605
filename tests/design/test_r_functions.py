"""R's functions in formulas and filters, against NumPy and pandas."""

import numpy as np
import pytest

import bayes_issa as bi
from tests.design.herd import CENTRE, fixes_at, steps_of, values_of, walk
from tests.findings import finds, ignoring

BOX = (CENTRE.real - 1500, CENTRE.imag - 1500, CENTRE.real + 1500, CENTRE.imag + 1500)
START = (CENTRE.real, CENTRE.imag)
MEANINGS = {
    "cover %in% c('wood', 'bog')": lambda r: r.cover != "open",
    "!cover %in% 'wood'": lambda r: r.cover != "wood",
    "elev * hour %in% c(1, 3:5)": lambda r: r.elev * r.t1_.dt.hour.isin([1, 3, 4, 5]),
    "(2 * hour) %in% -1:4": lambda r: r.t1_.dt.hour <= 2,
    "ifelse(elev > 1500, log(elev - 1500), -sl_)": lambda r: np.log(
        (r.elev - 1500).where(r.elev > 1500)
    ).fillna(-r.sl_),
    "ifelse(sex == 'f', no=1, yes=elev)": lambda r: r.elev.where(r.sex == "f", 1),
    "ifelse(sl_ > 99, 'bog', cover) == 'bog'": lambda r: (r.sl_ > 99) | (r.cover == "bog"),
    "pmin(elev, elev_start, 1600)": lambda r: (
        r[["elev", "elev_start"]].min(axis=1).clip(upper=1600)
    ),
    "pmax(elev - 1500, 0)": lambda r: (r.elev - 1500).clip(0),
    "month": lambda r: r.t1_.dt.month,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_an_expression_has_rs_meaning(strata, text):
    expected = MEANINGS[text](strata.to_frame()).astype(float)
    np.testing.assert_allclose(values_of(strata, text), expected)


def test_a_missing_value_stays_missing_unless_its_branch_is_not_taken():
    steps = steps_of(walk(steps=5, snow=[0, 1, np.nan, 1, 0, 1]))
    texts = "snow %in% 1", "ifelse(snow, 1, 2)", "pmin(snow, 0)", "ifelse(hour == 2, 7, snow)"
    assert [str(values_of(steps, text)[2]) for text in texts] == ["nan", "nan", "nan", "7.0"]


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("cover %in% c('wood')", r"inside I\(\)"),
        ("I(cover %in% c('wood', 'bogg'))", "No step has the class 'bogg'"),
        ("I(elev %in% elev_start)", "needs a list"),
        ("I(elev %in% 1:99999)", "numbers"),
        ("elev:I(month %in% 11:2)", "not wrap around"),
        ("ifelse(elev > 1, 'a', 2)", "two of a kind"),
        ("ifelse(elev > 1, 2)", "must be written as"),
        ("pmin(elev, 3, na.rm=1)", "must be written as"),
        ("pmax(cover, 1)", "holds classes"),
        ("relevel(cover, ref=2)", "must be written as"),
        ("relevel(cover, ref='opn')", "'opn'"),
        ("relevel(elev, ref='1')", "needs classes"),
        ("elev:month(t1_)", "Write month"),
        ("dist_neighbour(within=pack)", "needs a column 'pack'"),
    ],
)
def test_misuse_is_refused(strata, formula, said):
    with pytest.raises(bi.BayesIssaError, match=said):
        bi.Model(strata, formula)


def test_classes_are_coded_as_in_r(strata):
    def terms(formula):
        return bi.Model(strata, formula).terms[:-3]

    assert terms("elev %in% sex") == terms("elev:sex")
    text = "ifelse(elev > 1500, 'up', 'down')"
    assert terms(text) == [f"{text}[up]"]
    text = "relevel(factor(1 + (elev > 1500)), '2')"
    assert terms(text) == [f"{text}[1]"]
    renamed = strata.assign(habitat="relevel(cover, ref='bog')")
    assert bi.Model(renamed, "habitat").terms[:2] == ["habitat[wood]", "habitat[open]"]


def test_a_new_reference_changes_no_result_and_is_stored(strata, land, tmp_path):
    rest = " + pmin(elev, 1600) + ifelse(month %in% 3:4 & night, elev, 0)"
    plain, other = (
        bi.Model(strata, term + rest, pooling="complete").fit(method="ml", draws=100, seed=1)
        for term in ("cover", "relevel(cover, 'bog')")
    )
    other.save(tmp_path / "fit.nc")
    other = bi.load_fit(tmp_path / "fit.nc")
    expected = plain.log_rss({"cover": "open"}, {"cover": "bog"})["mean"].item()
    assert other.summary()["mean"][1] == pytest.approx(expected, abs=1e-5)
    assert other.log_rss({"cover": "open"})["mean"].item() == pytest.approx(expected, abs=1e-5)
    assert len(other.simulate(land, steps=3, paths=1, bounds=BOX, seed=1)) == 4


def walkers(coefficients):
    return bi.Process(
        coefficients, step_length=bi.Gamma(2, 50), turning=bi.VonMises(0), interval="1h"
    )


def test_walkers_draw_the_steps_that_the_formula_describes(land):
    truth = {
        "pmin(elev_along, 1500)": 0.01,
        "pmax(elev - elev_start, 0)": -0.004,
        "ifelse(elev_along > 1500, sqrt(elev_along - 1500), 0)": -0.06,
        "I(ifelse(night, cover, 'wood') %in% c('open', 'bog'))": 0.8,
    }
    paths = walkers(truth).simulate(land, start=START, steps=1500, paths=2, seed=1)
    assert paths.attrs["approximate_steps"] == 0
    strata = bi.make_strata(steps_of(paths), land, seed=1)
    model = bi.Model(strata, " + ".join(truth), pooling="complete")
    found = model.fit(method="ml", draws=500, seed=1).summary().set_index("term")
    for term, value in truth.items():
        assert abs(found["mean"][term] - value) < 3 * found["sd"][term] < 0.6 * abs(value)


def test_a_map_follows_the_month(land):
    options = {"bounds": BOX, "resolution": 100}
    seasonal = walkers({"ifelse(month %in% 6:8, elev, 0)": 0.003})
    summer = walkers({"elev": 0.003}).ud(land, **options)["mean"]
    for when in {"at": {"month": 7}}, {"day": "2021-08-30"}:
        np.testing.assert_allclose(seasonal.ud(land, **options, **when)["mean"], summer, rtol=1e-4)
    winter = seasonal.ud(land, day="2021-01-05", **options)
    assert "for month 1," in winter.attrs["description"]
    assert winter["mean"].std() < summer.std() / 2


def test_a_column_named_month_keeps_its_name(land):
    steps = steps_of(walk(steps=40)).assign(month="hour + 100")
    assert values_of(bi.make_strata(steps, land, seed=1), "month").min() == 100
    assert len(steps.filter("month > 110").table) == 18


def test_only_the_pack_of_the_time_counts():
    east = 100 * np.arange(6)
    packs = {"a": "x", "b": ["x"] * 3 + ["y"] * 3, "c": "x", "d": "y", "e": None}
    norths = dict(zip(packs, [0, 200, 900, 150, 10], strict=True))
    tracks = [fixes_at(east + 1j * norths[a] + [0, 1, 0, 2, 0, 1], a, pack=packs[a]) for a in packs]
    strata = bi.make_strata(steps_of(*tracks), controls=1, step_length="uniform", seed=1)
    with finds("in-no-group", animals="'e'"):
        frame = strata.assign(near="dist_neighbour_start(within=pack)").to_frame()
    near = frame.query("case_").groupby("id")["near"].agg(list)
    assert near["a"] == pytest.approx([200, 200, 900, 900], rel=1e-3)
    assert near["d"] == pytest.approx([np.nan, np.nan, 50, 50], rel=1e-3, nan_ok=True)


@ignoring("swamped-spread")
def test_attraction_within_packs_is_recovered_and_walked(land, tmp_path):
    rng, packs, pull = np.random.default_rng(1), np.array([*"xxxyyy"]), -0.004
    mates, places = np.equal.outer(packs, packs) & ~np.eye(6, dtype=bool), [np.arange(6) * 50 + 0j]
    for _ in range(300):
        moves = rng.gamma(2, 50, (6, 500)) * np.exp(2j * np.pi * rng.random((6, 500)))
        ends = places[-1][:, None] + moves
        near = np.where(mates[:, None], np.abs(ends[..., None] - places[-1]), np.inf).min(axis=2)
        places.append(ends[range(6), (pull * near + rng.gumbel(size=near.shape)).argmax(axis=1)])
    tracks = [fixes_at(own, f"w{k}", pack=packs[k]) for k, own in enumerate(np.transpose(places))]
    model = bi.Model(
        bi.make_strata(steps_of(*tracks), seed=1), "dist_neighbour(within=pack)", pooling="complete"
    )
    model.fit(method="ml", draws=200, seed=1).save(tmp_path / "fit.nc")
    fit = bi.load_fit(tmp_path / "fit.nc")
    found = fit.summary().iloc[0]
    assert abs(found["mean"] - pull) < 3 * found["sd"] < 0.3 * abs(pull)

    paths = fit.simulate(land, steps=600, start=START, seed=1)
    last = paths.groupby("like").last()
    apart = np.abs(np.subtract.outer(*[(last["x_"] + 1j * last["y_"]).to_numpy()] * 2))
    assert np.median(apart[mates]) < np.median(apart[np.not_equal.outer(packs, packs)])
    with pytest.raises(bi.BayesIssaError, match="has only one"):
        fit.simulate(land, steps=2, paths=1, seed=1)
    options = {"draws": 4, "prob": 0.5, "steps": 2, "walker_steps": 2000, "progress": False}
    ud = fit.ud(land, start=START, bounds=BOX, resolution=500, seed=1, **options)
    assert "3 such animals share the map" in ud.attrs["description"]
