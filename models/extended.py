"""A model that no formula can state: does an elk's selection for high ground predict migration?

Each animal's slope, with its uncertainty, is the covariate of a second likelihood. The data are
those of Hebblewhite & Merrill, doi:10.5441/001/1.k8s2g5v7.
"""

import arviz as az
import pymc as pm

import bayes_issa as bi


def build() -> bi.Model:
    """Add a logistic regression to the step-selection model."""
    tracks = bi.read_tracks(bi.example_data("elk/elk_gps.rda"))
    tracks = tracks.clean(stopped="2 days", stopped_radius=100)
    land = bi.Landscape({"elev": bi.example_data("elk/elevation.tif")})
    strata = bi.make_strata(bi.make_steps(tracks, "2h", "15min"), land, controls=10, seed=1)
    model = bi.Model(strata, "elev")

    stage = tracks.to_frame().groupby("id")["migration.stage"].first()
    migrates = stage[list(model.pymc.coords["id"])].to_numpy(float)
    known = (migrates >= 0).nonzero()[0]
    with model.pymc as pymc_model:
        per_km = 1000 * pymc_model["beta"][model.terms.index("elev")]
        baseline, effect = pm.Normal("baseline", 0, 1.5), pm.Normal("effect", 0, 1.5)
        odds = baseline + effect * (per_km - per_km.mean())
        pm.Bernoulli("migrates", logit_p=odds[known], observed=migrates[known])
    return model


if __name__ == "__main__":
    print(az.summary(build().fit(seed=1).idata, var_names=["baseline", "effect"]))
