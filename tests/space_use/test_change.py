import numpy as np
import pytest

import bayes_issa as bi
from bayes_issa.space_use.products import change
from tests.findings import finds
from tests.space_use.made_maps import as_map, rough, square, summary

GRID = square(side=12)
PARTS = ("", "_sd", "_lower", "_upper")


def scenarios(draws=39):
    old = rough(GRID, draws)
    new = old * np.random.default_rng(5).uniform(0.7, 1.3, old.shape)
    new[:, 8], new[:, 2, 3] = np.nan, 0.01  # a fence, and a piece of the lake drained
    return as_map(GRID, old), as_map(GRID, new)


def test_a_change_is_summarised_within_draws(monkeypatch):
    monkeypatch.setattr(change, "_BLOCK_VALUES", 39 * 12 * 5)
    before, after = scenarios()
    found = bi.ud_change(before, after)
    old, new = (ud["use"].to_numpy().astype(float) for ud in (before, after))
    new[:, 8] = 0
    np.testing.assert_allclose([found[f"ratio{part}"] for part in PARTS], summary(new / old))
    old[:, 2, 3] = 0
    np.testing.assert_allclose([found[f"difference{part}"] for part in PARTS], summary(new - old))
    np.testing.assert_allclose(found["decline"], (new < old).mean(axis=0) + 0 * old[0])
    assert float(found["difference"].sum()) == pytest.approx(0, abs=1e-7)
    assert (found["access"][8] == -1).all()
    assert found["access"][2, 3] == 1
    assert "12 cells were closed and 1 opened" in found.attrs["description"]


def test_draws_are_matched_by_label():
    before = scenarios(41)[0]
    with finds("unshared-draws", shared=39):
        found = bi.ud_change(before.drop_sel(draw=3), before.drop_sel(draw=20))
    assert float(found["difference_sd"].max()) == float(found["decline"].max()) == 0


def test_the_simulators_noise_is_not_taken_for_a_certain_change():
    rng, use = np.random.default_rng(3), rough(GRID)

    def simulated():
        ud = as_map(GRID, use * rng.normal(1, 0.05, GRID.shape))
        return ud.assign(noise=0.05 * ud["mean"]).assign_attrs(simulator_error=0.02)

    with finds("change-within-noise", noise=pytest.approx(0.028, abs=5e-4)):
        found = bi.ud_change(simulated(), simulated())
    assert float((abs(found["decline"] - 0.5) > 0.475).mean()) < 0.1
    assert float((found["difference"] / found["noise"]).std()) == pytest.approx(1, abs=0.15)


def test_maps_without_draws_give_estimates_alone():
    before, after = (ud["mean"] for ud in scenarios())
    found = bi.ud_change(before, after)
    np.testing.assert_allclose(found["ratio"][:8], (after / before)[:8])
    assert found[["ratio_lower", "difference_sd", "decline"]].to_dataarray().isnull().all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ud: ud.assign_attrs(draws_id="b"), "different draws.*like=before"),
        (lambda ud: ud["mean"], "do not both have draws"),
        (lambda ud: ud.assign_coords(draw=ud["draw"] + 100), "0 draws in common"),
        (lambda ud: ud.assign_coords(x=ud["x"] + 30), "not on one grid.*like=before"),
        (lambda ud: ud.isel(x=slice(1, None)), "not on one grid"),
    ],
)
def test_maps_that_do_not_match_are_refused(spoil, message):
    before, after = scenarios()
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.ud_change(before, spoil(after))
