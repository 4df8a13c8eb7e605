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
from bayes_issa.fit.model import Model
from bayes_issa.fit.samplers.own_estimates import OwnEstimates
from bayes_issa.model.likelihood.maximum import Limit, maximise

METHODS = ("complete", "two-stage", "weighted", "hierarchy")


class Alone(NamedTuple):
    """Animals' own estimates ``[animal, parameter]``, and their standard errors."""

    own: OwnEstimates
    errors: Floats


def complete_pooling(model: Model) -> Estimates:
    """One maximum-likelihood fit, which stands for every animal and has no spread."""
    problem = model._problem
    start = problem.link(problem.start).mean(axis=0)
    maximum = maximise(problem.blocks.values, problem.blocks.table, start, model.terms)
    own, errors = _parameters(model, [maximum.limit])
    # A pooled fit that lacks a term is refused whole.
    mean = wald(own.values[0], errors[0]) * (np.nan if maximum.lacking else 1)
    animals = np.repeat(mean[:, None], len(model.animals), axis=1)
    return Estimates(mean, np.full_like(mean, np.nan), animals)


def fit_alone(model: Model) -> Alone:
    """Fit each animal by maximum likelihood. If marsh has no maximum, still fit the rest."""
    problem, limits = model._problem, []
    for animal in _animal_order(model):
        table = problem.blocks.table[problem.blocks.table[:, 0] == animal]
        start = problem.link(problem.start[animal])
        limits.append(maximise(problem.blocks.values, table, start, model.terms).limit)
    return _parameters(model, limits)


def two_stage(alone: Alone) -> Estimates:
    """The paper's advice, as ``method="two-stage"`` follows it."""
    return _side_by_side(
        map(plain_average, alone.own.values.T, alone.errors.T, alone.own.averaged.T)
    )


def weighted(alone: Alone) -> Estimates:
    """The same fits, with a second stage that knows their errors."""
    return _side_by_side(map(weighted_average, alone.own.values.T, alone.errors.T))


def hierarchy(model: Model, tree: xr.DataTree) -> Estimates:
    """Posterior means, with equal-tailed intervals."""

    def triples(name: str) -> Floats:
        draws = _ordered(model, tree["posterior"][name].to_numpy())
        return np.array([draws.mean(axis=(0, 1)), *np.quantile(draws, TAILS, axis=(0, 1))])

    return Estimates(triples("mu"), triples("sigma"), triples("theta")[:, _animal_order(model)])


def _parameters(model: Model, limits: Sequence[Limit]) -> Alone:
    """Estimates and their errors, by the delta method. An improper kernel has neither."""
    link = model._problem.link
    theta, blind = OwnEstimates.of_theta(limits, link)
    errors = np.sqrt([np.diag(limit.covariance) for limit in limits]) / abs(link.derivative(theta))
    own = OwnEstimates(_ordered(model, theta), _ordered(model, 1.0 * blind) > 0)
    return Alone(own, _ordered(model, errors))


def _ordered(model: Model, theta: Floats) -> Floats:
    units = np.where(model._problem.link.gain == 0, model._design.scales, 1)
    return (theta / units)[..., [model.terms.index(term) for term in TERMS]]


def _animal_order(model: Model) -> Ints:
    """Ids are text to the model, in which 10 comes before 2."""
    return np.argsort([int(name) for name in model.animals])


def _side_by_side(parameters: Iterable[Estimates]) -> Estimates:
    return Estimates(*(np.stack(level, axis=-1) for level in zip(*parameters, strict=True)))
