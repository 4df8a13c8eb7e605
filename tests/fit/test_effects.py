"""The members of a hierarchy, and the new animals that it draws."""

import numpy as np
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.geo.projection import to_lonlat
from bayes_issa.model.hierarchy.new_animals import Population
from tests.fit.choices import choices, model_of


@pytest.fixture(scope="module")
def table():
    table = choices([20] * 4)
    herd = np.array(list("pqpq"))[table["id"].factorize()[0]]
    return table.assign(herd=herd, season=np.where(table["step_id_"] % 2, "wet", "dry"))


@pytest.mark.parametrize(("levels", "column"), [("herd/id", "herd"), ("id/season", "season")])
def test_each_stratum_has_its_own_member_of_every_effect(table, levels, column):
    inference = model_of(table, f"forage + (forage || {levels})").inference
    unit, shared = inference.problem.blocks.unit_of_stratum, inference.strata.shared
    animal, group = (np.array(e.members)[e.of_unit[unit]] for e in inference.hierarchy.random)
    assert list(animal) == list(shared["id"])
    assert [set(label.split(":")) - {id} for label, id in zip(group, animal, strict=True)] == [
        {label} for label in shared[column]
    ]


def test_an_animal_of_a_known_herd_differs_by_the_animals_spread_alone(table):
    hierarchy = model_of(table, "forage + (forage || herd/id)").inference.hierarchy
    values = {"mu": 2.0, "sigma": 0.3, "sigma_group": 0.4}
    draws = xr.Dataset({k: (("chain", "draw", "term"), [[[v]]]) for k, v in values.items()})
    draws["theta_group"] = draws["mu"].expand_dims(group=["p", "q"], axis=2) + 3
    given, rng = (hierarchy, draws, np.zeros(1, int)), np.random.default_rng(1)
    anywhere = Population.of(*given).study(40_000, rng) * hierarchy.design.scales
    in_herd = Population.under(*given, {"herd": "p"}).study(40_000, rng) * hierarchy.design.scales
    assert [anywhere.mean(), anywhere.std()] == pytest.approx([2, 0.5], abs=0.01)
    assert [in_herd.mean(), in_herd.std()] == pytest.approx([5, 0.3], abs=0.01)


def test_a_learnt_centre_has_no_two_stage_average_but_a_given_one_has(walkers):
    with pytest.raises(bi.BayesIssaError, match=r"'dist_centre_' is learnt.*centre_lon"):
        bi.Model(walkers, "dist_centre_").fit(method="two-stage", seed=1)
    starts = walkers.to_frame().groupby("id", as_index=False)[["x1_", "y1_"]].first()
    lon, lat = to_lonlat(starts.pop("x1_"), starts.pop("y1_"), walkers.crs)
    given = walkers.join(starts.assign(centre_lon=lon, centre_lat=lat), id="id")
    summary = bi.Model(given, "dist_centre_").fit(method="two-stage", seed=1).summary()
    pull = summary[summary["term"] == "dist_centre_"].groupby("level")["mean"].mean()
    assert pull["population"] == pytest.approx(pull["animal"])
