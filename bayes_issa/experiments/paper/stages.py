"""The pieces of work that go to the workers. Each gives arrays by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.seeds import stream
from bayes_issa.experiments.landscapes import RHOS, landscape, validation_landscape
from bayes_issa.experiments.paper import stepping_stones
from bayes_issa.experiments.paper.maps import REACH, TRANSIENT_STEPS, Coefficients, Maps
from bayes_issa.experiments.paper.models import MODELS, RSA, TERMS, draw_controls, fit_all
from bayes_issa.experiments.runner import Replicate
from bayes_issa.movement.lengths import Gamma
from bayes_issa.space_use.products.divergence import total_variation

FITTED = (RSA, *MODELS)
ESTIMATED = (*TERMS, "aic")


@dataclass(frozen=True)
class Sizes:
    """The study's sizes, apart from its replicates. `walkers` check the closed form."""

    rhos: tuple[int, ...] = RHOS
    transient_steps: int = TRANSIENT_STEPS
    reach: float = REACH
    walkers: int = 400


def track_of(seed: int, rho: int, index: int) -> stepping_stones.Track:
    """A replicate's track. Making it again is cheaper than storing its landscape."""
    rng = stream(seed, "track", rho, index)
    return stepping_stones.observed_track(landscape(rho, rng), rng)


def observe(seed: int, replicate: Replicate) -> dict[str, Any]:
    """Give the ``offsets`` of a track's steps."""
    return {"offsets": track_of(seed, replicate.case, replicate.index).offsets.astype(np.int8)}


def estimate(seed: int, tentative: Mapping[int, Gamma], replicate: Replicate) -> dict[str, Any]:
    """Give ``estimates``, as `FITTED` by `ESTIMATED`, with NaN for a term that a model lacks."""
    track, gamma = track_of(seed, replicate.case, replicate.index), tentative[replicate.case]
    fits = fit_all(track, draw_controls(gamma, track.starts.shape[1], replicate.rng), gamma)
    return {"estimates": np.array([[fits[m].get(k, np.nan) for k in ESTIMATED] for m in FITTED])}


def find_truth(seed: int, sizes: Sizes, replicate: Replicate) -> dict[str, Any]:
    """Give the true UDs, and how well walkers agree with the steady one."""
    habitat = validation_landscape(replicate.case, seed)
    steady = stepping_stones.true_steady_state(habitat)
    walkers = stepping_stones.walkers_use(habitat, sizes.walkers, replicate.rng)
    means = walkers @ habitat.ravel()
    return {
        "habitat": habitat,
        "steady": steady,
        "transient": Maps(habitat, sizes.transient_steps).true_transient(),
        "total_variation": total_variation(steady.ravel(), walkers.mean(axis=0)),
        # Each half has twice the variance of the whole, and their difference four times.
        "noise": total_variation(walkers[::2].mean(axis=0), walkers[1::2].mean(axis=0)) / 2,
        "mean_habitat": np.vdot(steady, habitat),
        "walkers_mean_habitat": means.mean(),
        "walkers_standard_error": means.std(ddof=1) / np.sqrt(len(means)),
    }


def predict(
    seed: int,
    sizes: Sizes,
    coefficients: Mapping[int, Mapping[str, Coefficients]],
    replicate: Replicate,
) -> dict[str, Floats]:
    """Give the maps ``steady_NAME`` of the models fitted at one rho, on the landscape of another.

    If the two are the same, also give ``transient_NAME``.
    """
    fitted, mapped = replicate.case
    maps = Maps(validation_landscape(mapped, seed), sizes.transient_steps, sizes.reach)
    found = {}
    for name, beta in coefficients[fitted].items():
        if name.startswith(RSA):
            found[f"steady_{name}"] = found[f"transient_{name}"] = maps.resource_map(beta["h_end"])
            continue
        found[f"steady_{name}"] = maps.steady(beta)
        if fitted == mapped and name in MODELS:
            found[f"transient_{name}"] = maps.transient(beta)
    return found
