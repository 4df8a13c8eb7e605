"""The many small fits that a check needs, without a user's summaries and warnings."""

import xarray as xr

from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.convergence import MOST_PARETO_K
from bayes_issa.fit.samplers.settings import fit_settings


def quick_posterior(model: Model, draws: int, seed: int) -> xr.DataTree | None:
    """By Laplace's method, or None if that cannot fit the model or its correction fails."""
    if model._obstacle("laplace"):
        return None
    tree = model._sample("laplace", draws=draws, seed=seed, progress=False)
    return tree if tree["sample_stats"]["pareto_k"].item() <= MOST_PARETO_K else None


def nuts_posterior(model: Model, draws: int, seed: int) -> xr.DataTree:
    """By two chains of NUTS, with `draws` between them."""
    settings = fit_settings("nuts", {"draws": draws // 2, "chains": 2}, seed)
    return model._sample("nuts", progress=False, **settings)
