"""A centre from the animal's own track neither invents a pull nor overstates one."""

import numpy as np
import pytest

import bayes_issa as bi
from bayes_issa.data.covariates.kinds.learnt_centres import centres_so_far
from tests.design.biased_walkers import as_fixes
from tests.design.herd import steps_of
from tests.design.homing import homing_walkers


def strata_of(places):
    return bi.make_strata(steps_of(as_fixes(places)), controls=10, seed=1)


def estimate(strata, term):
    fit = bi.Model(strata, term, pooling="complete").fit(method="ml", draws=100, seed=1)
    return fit.summary().set_index("term").loc[term]


@pytest.mark.parametrize(("animals", "steps"), [(200, 30), (60, 100), (10, 1000)])
@pytest.mark.parametrize("strength", [0, 0.002, 0.006])
def test_the_pull_is_recovered_where_the_tracks_mean_overstates_it(strength, animals, steps):
    places = homing_walkers(strength, animals, 200 + steps, seed=1)[200:]
    found = estimate(strata_of(places), "dist_centre_")
    assert abs(found["mean"] + strength) < 3 * found["sd"]
    if strength == 0:
        fixes, means = as_fixes(places), np.tile(places.mean(axis=0), len(places))
        given = steps_of(fixes.assign(centre_x=means.real, centre_y=means.imag))
        naive = estimate(bi.make_strata(given, controls=10, seed=1), "dist_centre_")
        assert naive["mean"] < -3 * naive["sd"]
    else:
        assert found["upper"] < 0


@pytest.mark.parametrize("away", [0, 1500, 3000])
def test_tracks_may_begin_at_the_centre_or_far_from_it(away):
    places = homing_walkers(0.004, 30, 150, seed=1, away=away)
    found = estimate(strata_of(places), "dist_centre_")
    assert abs(found["mean"] + 0.004) < 3 * found["sd"] < 0.004


@pytest.mark.parametrize("term", ["cos_centre_", "I(dist_centre_^2)"])
def test_no_other_term_finds_a_pull_in_a_random_walk(term):
    found = estimate(strata_of(homing_walkers(0, 60, 100, seed=2)), term)
    assert abs(found["mean"]) < 3 * found["sd"]


def test_the_stated_error_is_that_of_the_centre():
    """Autoregressive walks about 0, which relax in 10 steps, with a variance of 1 on each axis."""
    rng, keep = np.random.default_rng(1), np.exp(-1 / 10)
    places = rng.normal(size=(200, 400)) + 1j * rng.normal(size=(200, 400))
    for step in range(1, len(places)):
        places[step] = keep * places[step - 1] + np.sqrt(1 - keep**2) * places[step]
    mean, error = np.array(centres_so_far(list(100 * places.T))).transpose(1, 2, 0)
    steps = np.array([0, 20, 199])
    best = 2 * 100**2 / (1 + steps * (1 - keep) / (1 + keep))
    assert (abs(mean[steps]) ** 2).mean(axis=1) == pytest.approx(best, rel=0.2)
    assert error[steps].real.mean(axis=1) == pytest.approx(best, rel=0.2)


def test_a_table_gives_the_same_in_any_order_but_needs_its_times():
    strata = strata_of(homing_walkers(0.004, 3, 150, seed=1))
    table = strata.to_frame().sample(frac=1, random_state=1)
    table["step_id_"] = -table["step_id_"]
    expected = estimate(strata, "dist_centre_")["mean"]
    found = estimate(bi.read_strata(table, crs=strata.crs), "dist_centre_")["mean"]
    assert found == pytest.approx(expected, rel=1e-4)
    untimed = table.drop(columns=["t1_", "t2_"])
    with pytest.raises(bi.BayesIssaError, match="lacks 't1_'"):
        bi.Model(bi.read_strata(untimed), "dist_centre_")


def test_an_animal_that_never_moves_or_has_one_place_spoils_nothing():
    moving = homing_walkers(0.004, 1, 50, seed=1)[:, 0]
    found = centres_so_far([moving, np.full(20, 5 + 5j), np.array([3j])])
    assert all(np.isfinite(part).all() for centres in found for part in centres)
    assert found[1].mean == pytest.approx(5 + 5j)
