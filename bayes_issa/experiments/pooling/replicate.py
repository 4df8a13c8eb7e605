"""One simulated study, analysed in every way."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayes_issa.checks.parts.refit import nuts_draws, quick_draws
from bayes_issa.core.arrays import Floats
from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.errors import BayesIssaWarning
from bayes_issa.experiments.pooling import methods
from bayes_issa.experiments.pooling.averages import LEVELS, Estimates
from bayes_issa.experiments.pooling.world import FORMULA, MEAN, SPREADS, world
from bayes_issa.experiments.runner import Replicate
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.model import Model
from bayes_issa.space_use.products.divergence import kld

DRAWS = 1000
MAPPED_ANIMALS = 3
_REFERENCE_DRAWS = 4000


def compare_methods(replicate: Replicate) -> dict[str, Any]:
    """The truth, and each level's triples and each map's KLD with the methods on the first axis."""
    with _study(replicate) as (animals, model, seed):
        quick = quick_draws(model, DRAWS, seed)
        tree = nuts_draws(model, DRAWS, seed) if quick is None else quick
        alone = methods.fit_alone(model)
        found = [
            methods.complete_pooling(model),
            methods.two_stage(alone),
            methods.weighted(alone),
            methods.hierarchy(model, tree),
        ]
        return {
            "truth": animals,
            **_by_level(found),
            **_divergences(animals[:MAPPED_ANIMALS], replicate.case[2], found),
            "own_errors": alone.errors,
            "fitted": ~np.isnan(alone.own.values).any(axis=1),
            "strata": len(model.strata),
            "by_nuts": quick is None,
            "diverged": quick is None and bool(tree["sample_stats"]["diverging"].any()),
        }


def compare_samplers(replicate: Replicate) -> dict[str, Any]:
    """Each level's triples by Laplace's method, or NaN if it fails, and by a long run of NUTS."""
    with _study(replicate) as (animals, model, seed):
        exact = methods.hierarchy(model, nuts_draws(model, _REFERENCE_DRAWS, seed))
        quick = Estimates(*(level * np.nan for level in exact))
        if (tree := quick_draws(model, DRAWS, seed)) is not None:
            quick = methods.hierarchy(model, tree)
        return {"truth": animals, **_by_level([quick, exact])}


@contextmanager
def _study(replicate: Replicate) -> Iterator[tuple[Floats, Inference, int]]:
    """The animals' true parameters, the model of their tracks, and a seed for its sampler."""
    (count, steps, spread), rng = replicate.case, replicate.rng
    animals = rng.normal(MEAN, SPREADS[spread], (count, len(MEAN)))
    # Holding BLAS once spares each small fit a search for it. The tables show what is warned of.
    with ready_for_threads(), warnings.catch_warnings(action="ignore", category=BayesIssaWarning):
        model = Model(world().track(animals, steps, rng), FORMULA, turning="uniform")
        yield animals, model.inference, int(rng.integers(2**31))


def _by_level(found: list[Estimates]) -> dict[str, Floats]:
    return dict(zip(LEVELS, map(np.array, zip(*found, strict=True)), strict=True))


def _divergences(animals: Floats, spread: str, found: list[Estimates]) -> dict[str, Floats]:
    """Of maps at the point estimates, and last of the uniform map."""
    use, population_use = world().use, world().population_use
    truth = _true_population_use(spread)
    uniform = np.full(truth.shape, 1 / truth.size)
    # Complete pooling has no spread, so its one animal is its population.
    herds = [population_use(one.mean[0], np.nan_to_num(one.spread[0])) for one in found]
    own = []
    for index, true_use in enumerate(map(use, animals)):
        maps = [herds[0], *(use(one.animal[0, index]) for one in found[1:]), uniform]
        own.append([kld(true_use, model) for model in maps])
    return {
        "kld_population": np.array([kld(truth, model) for model in (*herds, uniform)]),
        "kld_animal": np.transpose(own),
    }


@cache
def _true_population_use(spread: str) -> Floats:
    return world().population_use(MEAN, SPREADS[spread])
