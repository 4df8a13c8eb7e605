import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_issa as bi
from bayes_issa.data.strata.offset import log_proposal
from bayes_issa.movement.kernel import Kernel
from tests.design.herd import fixes_at, reasons, steps_of, walk
from tests.findings import finds
from tests.habitat.rasters import UTM, write_raster

TENTATIVE = ["tentative_shape_", "tentative_scale_", "tentative_kappa_"]
FIRST = "no turn: first step of a burst"
PAUSE = [0, 1, 1, 1 + 1j, 2 + 1j]


def half_plane(path):
    """Data only to the west of a line 100 m east of the centre."""
    return write_raster(
        path, np.tile(np.where(np.arange(200) < 101, 1, np.nan), (200, 1)), size=100
    )


def test_the_deer(example):
    steps = bi.make_steps(bi.read_tracks(example("deer/tracks.csv"), crs=3035), "6h", "15min")
    strata = bi.make_strata(steps, {"forest": example("deer/forest.tif")}, controls=2, seed=1)
    assert (len(strata), reasons(strata)[FIRST]) == (759, 791 - 759)
    ours = strata.to_frame().query("case_")
    shape, _, scale = stats.gamma.fit(steps.to_frame()["sl_"], floc=0)
    assert ours[TENTATIVE[:2]].iloc[0].tolist() == pytest.approx([shape, scale])
    # amt's optimiser stops early, and its kappa is about the mean turn, without a sign.
    assert (shape, scale) == pytest.approx((0.7719486967, 472.5267846632), rel=0.005)
    assert ours["tentative_kappa_"].iloc[0] == pytest.approx(-0.18, abs=0.005)
    amt = bi.read_strata(example("deer/amt_strata.csv.gz")).to_frame().query("case_")
    both = amt.merge(ours, on=["id", "t1_"])
    assert len(both) == 756
    np.testing.assert_array_equal(both["forest_x"], both["forest_y"])


@pytest.mark.parametrize(("fixes", "count"), [(5, 3), (11, 9)])
def test_regular_fixes_lose_one_step(fixes, count):
    strata = bi.make_strata(steps_of(walk(steps=fixes - 1)), controls=10, seed=1)
    assert (len(strata), len(strata.to_frame()), reasons(strata)) == (count, 11 * count, {FIRST: 1})


def test_a_step_of_length_zero_is_counted_with_the_next():
    strata = bi.make_strata(steps_of(fixes_at(PAUSE)), seed=1)
    assert reasons(strata) == {
        "zero length": 1,
        FIRST: 1,
        "no turn: follows a step of zero length": 1,
    }
    frame = strata.to_frame()
    assert frame.query("case_")["ta_"].tolist() == [-np.pi / 2]
    assert np.isfinite(frame[["log_sl_", "cos_ta_"]]).all(axis=None)


def test_min_length_floors_all_rows_and_a_stratum_without_a_turn_says_nothing_of_turns():
    strata = bi.make_strata(steps_of(fixes_at(PAUSE)), controls=500, min_length=0.5, seed=1)
    frame = strata.to_frame()
    assert reasons(strata) == {FIRST: 1}
    assert frame.query("case_")["sl_"].tolist() == [0.5, 1, 1]
    assert frame.query("not case_")["sl_"].min() == 0.5
    assert (frame.query("step_id_ < 3")["cos_ta_"] == 0).all()
    headings = frame.query("step_id_ < 3 and not case_")["direction_p"]
    assert stats.kstest(headings, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


def test_controls_start_with_the_used_step_and_turn_from_the_one_before(strata, land):
    frame = strata.to_frame()
    start, end = (frame[f"x{i}_"] + 1j * frame[f"y{i}_"] for i in (1, 2))
    np.testing.assert_allclose(end - start, frame["sl_"] * np.exp(1j * frame["direction_p"]))
    fixes = walk("a", 100)
    before = np.repeat(np.diff(fixes["x_"] + 1j * fixes["y_"])[:-1], 6)
    own = frame["id"] == "a"
    np.testing.assert_allclose(np.angle((end - start)[own] / before), frame["ta_"][own], atol=1e-8)
    for name, place in (("elev", end), ("elev_start", start)):
        expected = land["elev"].sample(np.real(place), np.imag(place), UTM)
        np.testing.assert_array_equal(frame[name], expected)
    assert frame["cover"].cat.categories.tolist() == ["wood", "open", "bog", "other"]


@pytest.mark.parametrize("shortest", [None, 30])
def test_controls_and_the_offset_follow_each_animals_proposal(shortest):
    steps = steps_of(walk("a"), walk("b", scale=200, kappa=-2))
    strata = bi.make_strata(steps, seed=1, drop_shorter=shortest)
    frame = strata.to_frame()
    shape, scale, kappa = frame[TENTATIVE].to_numpy().T
    lengths = stats.gamma(shape, scale=scale)
    kept = lengths.sf(shortest or 0)
    about_mode = np.angle(np.exp(1j * frame["ta_"]) * np.sign(kappa))
    for share in (lengths.sf(frame["sl_"]) / kept, stats.vonmises.cdf(about_mode, abs(kappa))):
        assert stats.kstest(share[~frame["case_"]], "uniform").pvalue > 0.001
    assert frame["sl_"].min() >= (shortest or 0)
    assert kappa[-1] == pytest.approx(-2, abs=0.5)

    of_length = lengths.logpdf(frame["sl_"]) - np.log(kept)
    of_turn = stats.vonmises.logpdf(about_mode, abs(kappa))
    np.testing.assert_allclose(log_proposal(strata.table, Kernel()), of_length + of_turn)
    np.testing.assert_allclose(log_proposal(strata.table, Kernel(turning=None)), of_length)
    np.testing.assert_allclose(log_proposal(strata.table, Kernel(step_length=None)), of_turn)
    assert log_proposal(strata.table, Kernel(None, None)) is None


@pytest.mark.parametrize("scale", [70, 200])
def test_with_the_offset_the_estimated_kernel_does_not_depend_on_the_proposal(scale):
    rng, size = np.random.default_rng(1), (2000, 30)
    lengths, turns = rng.gamma(1.5, scale, size), rng.uniform(-np.pi, np.pi, size)
    lengths[:, 0], turns[:, 0] = rng.gamma(2, 50, size[0]), rng.vonmises(np.pi, 2, size[0])
    stratum, row = np.indices(size).reshape(2, -1)
    table = {"step_id_": stratum, "case_": row == 0, "sl_": lengths.ravel(), "ta_": turns.ravel()}
    strata = bi.read_strata(
        pd.DataFrame(table), step_length=bi.Gamma(1.5, scale), turning=bi.VonMises(0)
    )
    log_q = log_proposal(strata.table, Kernel()).reshape(size)
    x = np.stack([np.log(lengths), -lengths / 50, np.cos(turns)], axis=-1)

    def cost(beta):
        return -special.log_softmax(x @ beta - log_q, axis=1)[:, 0].sum()

    best = optimize.minimize(cost, np.zeros(3))
    # Shape 2, scale 50 and kappa -2, each with a standard error under 0.07.
    assert best.x == pytest.approx([1, 1, -2], abs=0.21)


def test_an_animal_with_under_fifty_turns_gets_the_pooled_proposal():
    steps = steps_of(walk("a", 51), walk("b", 50, scale=300))
    proposals = bi.make_strata(steps, seed=1).to_frame().groupby("id")[TENTATIVE[:2]].first()
    frame = steps.to_frame()
    for animal, lengths in (("a", frame["sl_"][:51]), ("b", frame["sl_"])):
        assert proposals.loc[animal].tolist() == pytest.approx(
            stats.gamma.fit(lengths, floc=0)[::2]
        )


def test_a_seed_fixes_an_animals_controls_whoever_else_is_there():
    def lengths(seed, *others):
        strata = bi.make_strata(steps_of(*others, walk("b")), seed=seed)
        return strata.to_frame().query("id == 'b'")["sl_"].tolist()

    assert lengths(1) == lengths(1, walk("a")) != lengths(2)


def test_a_control_on_no_data_is_redrawn_in_length_and_turn_together(tmp_path):
    # The last step starts 100 m from the edge, after a step that headed for it.
    fixes = walk(steps=60)
    fixes["x_"] -= 5000
    fixes = pd.concat([fixes, fixes_at([-100, 0, -50], "b")])
    strata = bi.make_strata(
        steps_of(fixes), {"v": half_plane(tmp_path / "v.tif")}, controls=2000, seed=1
    )
    controls = strata.to_frame().query("id == 'b' and not case_")
    assert (len(controls), controls["v"].count(), reasons(strata)) == (2000, 2000, {FIRST: 2})
    shape, scale, kappa = controls[TENTATIVE].iloc[0]
    rng = np.random.default_rng(1)
    lengths, turns = rng.gamma(shape, scale, 20000), rng.vonmises(0, kappa, 20000)
    on_data = lengths * np.cos(turns) < 100
    assert on_data.mean() < 0.9
    for name, expected in (("sl_", lengths), ("cos_ta_", np.cos(turns))):
        assert stats.ks_2samp(controls[name], expected[on_data]).pvalue > 0.001


def test_every_step_is_a_stratum_or_is_counted(tmp_path):
    places = np.array([-500, -400, -400, -300, -200, -199, -100, 300, 120, -100, -300, -700])
    steps = steps_of(fixes_at(places), fixes_at([-100, -200], "b"))
    with finds("no-usable-step", animals="'b'"), finds("many-steps-left-out", animals="'a' (29%)"):
        strata = bi.make_strata(
            steps, {"v": half_plane(tmp_path / "v.tif")}, drop_shorter=5, seed=1
        )
    assert reasons(strata) == {
        "zero length": 1,
        "shorter than 5 m": 1,
        FIRST: 2,
        "no turn: follows a step of zero length": 1,
        "ends off layer 'v' or on its no data": 2,
    }
    assert len(strata) + strata.dropped["count"].sum() == len(steps.to_frame())


def test_controls_that_find_no_place_are_counted(tmp_path):
    cells = np.full((200, 200), np.nan)
    cells[99, [100, 110, 130, 160]] = 1
    steps = steps_of(fixes_at(50 + 50j + np.array([0, 1000, 3000, 6000, 3000, 1000])))
    land = {"v": write_raster(tmp_path / "v.tif", cells, size=100)}
    strata = bi.make_strata(steps, land, controls=100, seed=1)
    frame, lost = strata.to_frame(), strata.dropped.query("unit == 'control'")["count"].sum()
    assert lost > 0
    assert (len(frame) + lost, frame["v"].count()) == (4 * 101, len(frame))


def test_a_track_column_gives_way_to_a_layer_or_a_built_in_name(land):
    with finds("track-columns-renamed", columns="'elev', 'hour'"):
        strata = bi.make_strata(steps_of(walk(steps=5, elev=-1, hour=-2)), land, seed=1)
    row = strata.to_frame().iloc[0]
    assert (row["elev_tracks"], row["hour_tracks"], row["elev"] > 0) == (-1, -2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": 0}, "1 or more"),
        ({"seed": -1}, "0 or more"),
        ({"min_length": 1, "drop_shorter": 1}, "Give only one"),
        ({"min_length": 0}, "greater than 0"),
        ({"drop_shorter": 1e6}, "Too few steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.make_strata(steps_of(walk(steps=5)), **options)


def test_unusable_layers_are_refused(land):
    with pytest.raises(bi.BayesIssaError, match="cannot be named 'night'"):
        bi.make_strata(steps_of(walk(steps=5)), {"night": land["elev"]})
    with pytest.raises(bi.BayesIssaError, match=r"layer spans longitude 15\.000 to 15\.254"):
        bi.make_strata(steps_of(fixes_at(5e4 + np.array([0, 10, 30]))), land)
