"""Each method's estimates from one study, in the order and units of `PARAMETERS`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.experiments.pooling.averages import (
    TAILS,
    Estimates,
    plain_average,
    wald,
    weighted_average,
)
from bayes_issa.experiments.pooling.world import TERMS
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.samplers.own_estimates import OwnEstimates
from bayes_issa.model.likelihood.maximum import Limit, maximum_likelihood

METHODS = ("complete", "two-stage", "weighted", "hierarchy")


class Alone(NamedTuple):
    """Animals' own estimates ``[animal, parameter]``, and their standard errors."""

    own: OwnEstimates
    errors: Floats


def complete_pooling(model: Inference) -> Estimates:
    """One maximum-likelihood fit, which stands for every animal and has no spread."""
    problem = model.problem
    start = problem.link(problem.start).mean(axis=0)
    maximum = maximum_likelihood(problem.blocks, start, model.design.labels)
    own, errors = _parameters(model, [maximum.limit])
    # A pooled fit that lacks a term is refused whole.
    mean = wald(own.values[0], errors[0]) * (np.nan if maximum.lacking else 1)
    animals = np.repeat(mean[:, None], len(model.strata.animals), axis=1)
    return Estimates(mean, np.full_like(mean, np.nan), animals)


def fit_alone(model: Inference) -> Alone:
    """Fit each animal by maximum likelihood. If marsh has no maximum, still fit the rest."""
    problem, limits = model.problem, []
    for animal in _animal_order(model):
        blocks = problem.blocks.of_unit(animal)
        start = problem.link(problem.start[animal])
        limits.append(maximum_likelihood(blocks, start, model.design.labels).limit)
    return _parameters(model, limits)


def two_stage(alone: Alone) -> Estimates:
    """The paper's advice, as ``method="two-stage"`` follows it."""
    return _side_by_side(
        map(plain_average, alone.own.values.T, alone.errors.T, alone.own.averaged.T)
    )


def weighted(alone: Alone) -> Estimates:
    """The same fits, with a second stage that knows their errors."""
    return _side_by_side(map(weighted_average, alone.own.values.T, alone.errors.T))


def hierarchy(model: Inference, tree: xr.DataTree) -> Estimates:
    """Posterior means, with equal-tailed intervals."""

    def triples(name: str) -> Floats:
        draws = _ordered(model, tree["posterior"][name].to_numpy())
        return np.array([draws.mean(axis=(0, 1)), *np.quantile(draws, TAILS, axis=(0, 1))])

    return Estimates(triples("mu"), triples("sigma"), triples("theta")[:, _animal_order(model)])


def _parameters(model: Inference, limits: Sequence[Limit]) -> Alone:
    """Estimates and their errors, by the delta method. An improper kernel has neither."""
    link = model.problem.link
    theta, blind = OwnEstimates.of_theta(limits, link)
    errors = np.sqrt([np.diag(limit.covariance) for limit in limits]) / abs(link.derivative(theta))
    own = OwnEstimates(_ordered(model, theta), _ordered(model, 1.0 * blind) > 0)
    return Alone(own, _ordered(model, errors))


def _ordered(model: Inference, theta: Floats) -> Floats:
    units = np.where(model.problem.link.gain == 0, model.design.scales, 1)
    return (theta / units)[..., [model.design.labels.index(term) for term in TERMS]]


def _animal_order(model: Inference) -> Ints:
    """Ids are text to the model, in which 10 comes before 2."""
    return np.argsort([int(name) for name in model.strata.animals])


def _side_by_side(parameters: Iterable[Estimates]) -> Estimates:
    return Estimates(*(np.stack(level, axis=-1) for level in zip(*parameters, strict=True)))
