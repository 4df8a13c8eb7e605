"""Fits of real models whose posteriors are made up, so that tests know them and need no sampler."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import bayes_issa as bi
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.model.hierarchy.link import user_coefficients
from tests.space_use.scenes import CRS, NORTH, WEST


def wandering_strata(land, ids, fixes=60, **traits):
    """Strata of animals that walk about the middle of a scene. The nth takes longer steps."""
    rng, tables = np.random.default_rng(1), []
    for index, animal in enumerate(ids):
        spread = 100 + 50 * (index % 3)
        table = {
            "id": animal,
            "t_": pd.date_range("2020-03-20", periods=fixes, freq="6h", tz="UTC"),
            "x_": WEST + 800 + rng.uniform(-2, 2, fixes) * spread,
            "y_": NORTH - 600 + rng.uniform(-1.5, 1.5, fixes) * spread,
        }
        tables.append(pd.DataFrame(table | {name: v[index] for name, v in traits.items()}))
    tracks = bi.read_tracks(pd.concat(tables, ignore_index=True), crs=CRS)
    return bi.make_strata(bi.make_steps(tracks, "6h", "5min"), land, controls=5, seed=1)


def made_up_fit(strata, formula, *, mean=None, spread=None, noise=0.0, draws=200, **options):
    """A fit with four chains.

    `mean` and `spread` give the population's by term, for centred covariates in their own units.
    For ``sl_`` and ``log_sl_`` they are of the log rate and the log shape. `noise` is the posterior
    sd on the priors' scale.
    """
    with warnings.catch_warnings(action="ignore", category=bi.BayesIssaWarning):
        model = bi.Model(strata, formula, **options)
    design, hierarchy, ids = model.inference.design, model.inference.hierarchy, list(model.animals)
    pooling = hierarchy.pooling
    logged = ("sl_", "log_sl_") if design.kernel else ()
    scales = [1 if column.label in logged else column.scale for column in design.columns]

    def by_term(values):
        return np.array([values.get(label, 0.0) for label in design.labels]) * scales

    rng, varying = np.random.default_rng(2), hierarchy.animals.terms
    size = (4, draws, len(design.labels))
    mu = by_term({"sl_": -np.log(100), "log_sl_": np.log(2), **(mean or {})})
    mu = mu + noise * rng.normal(size=size)
    sigma = by_term(spread or {}) + noise * rng.random(size)
    departures = by_term(spread or {}) * rng.normal(size=(len(ids), size[2]))
    theta = mu[:, :, None] + varying * departures
    posterior = {"beta": (("chain", "draw", "id", "term"), user_coefficients(design, theta))}
    if pooling != "none":
        posterior["mu"] = (("chain", "draw", "term"), mu)
    if pooling != "complete":
        posterior["theta"] = (("chain", "draw", "id", "varying_term"), theta[..., varying])
    if pooling == "partial":
        posterior["sigma"] = (("chain", "draw", "varying_term"), sigma[..., varying])
    never = (("chain", "draw"), np.zeros(size[:2], dtype=bool))
    steps = (("chain", "draw"), np.full(size[:2], 3))
    energy = (("chain", "draw"), rng.normal(size=size[:2]))
    groups = {
        "posterior": xr.Dataset(posterior, {"id": ids, "term": design.labels}),
        "sample_stats": xr.Dataset({"diverging": never, "n_steps": steps, "energy": energy}),
    }
    study = replace(model.inference.study(), settings={"tune": 100, "seed": 8675309})
    return bi.Fit(Posterior.of(xr.DataTree.from_dict(groups), study))
