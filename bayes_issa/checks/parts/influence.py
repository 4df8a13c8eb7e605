"""What each step adds to the gradient of the log-likelihood, and how far that moves an estimate.

If a small ``score . beta[unit]`` is added to the log-likelihood, a posterior mean moves by the
score times its posterior covariance with ``beta[unit]`` (Giordano & Broderick 2023). That holds
in any hierarchy, so none has to be linearised by hand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_issa.checks.parts.fitted import Fitted, level_betas
from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.blocks import Block

_RUN = 50


class Responses(NamedTuple):
    """The change in some estimates for a unit of score, as ``[unit, estimate, term]``.

    `first` and `second` come from different draws where there are many units, so that their
    product is free of the Monte Carlo error that a square would add up.
    """

    first: Floats
    second: Floats
    variance: Floats


def choices_by_block(fitted: Fitted) -> Iterator[tuple[Block, Floats, Floats]]:
    """With p ``[choice, stratum]``, and x less its expectation ``[choice, stratum, term]``.

    The used step's is the stratum's score. All is at the posterior mean.
    """
    mean = fitted.betas.mean(axis=1)
    for block in fitted.problem.blocks:
        x, p = conditional.rows_and_probabilities(mean, block)
        yield block, p, x - np.einsum("js,jsk->sk", p, x)


def population_responses(fitted: Fitted) -> Responses:
    """Of the population's coefficients, in the user's units."""
    (target,) = level_betas(fitted.posterior, "population")
    if fitted.posterior.hierarchy.is_pooled:
        whole = _covariance(target, fitted.betas)
        return Responses(whole, whole, target.var(axis=0))
    # Neighbours in a chain stay together, and so do the repeats of a resampled draw.
    half: Bools = pd.factorize(target[:, 0])[0] // min(_RUN, len(target) // 4) % 2 == 0
    first, second = (_covariance(target[own], fitted.betas[:, own]) for own in (half, ~half))
    return Responses(first, second, target.var(axis=0))


def animal_responses(fitted: Fitted) -> tuple[Floats, Floats]:
    """Of the coefficients of each unit's own animal, and their ``variance[animal, term]``.

    The variance is NaN for the terms that all animals share, or that an animal's traits make 0.
    """
    targets, animal = level_betas(fitted.posterior, "animal"), fitted.animal_of_unit
    hierarchy = fitted.posterior.hierarchy
    own = hierarchy.differing(hierarchy.animals, inherited=True)
    return _covariance(targets[animal], fitted.betas), np.where(own, targets.var(axis=1), np.nan)


def _covariance(targets: Floats, betas: Floats) -> Floats:
    centred = targets - targets.mean(axis=-2, keepdims=True)
    return centred.mT @ betas / betas.shape[1]
