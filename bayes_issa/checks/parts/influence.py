"""What each step adds to the gradient of the log-likelihood, and how far that moves an estimate.

If a small ``score . beta[unit]`` is added to the log-likelihood, a posterior mean moves by the
score times its posterior covariance with ``beta[unit]`` (Giordano & Broderick 2023). That holds
in any hierarchy, so none has to be linearised by hand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_issa.checks.parts.fitted import Posed, member_draws
from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.summaries import differing_terms
from bayes_issa.model.likelihood.pointwise import rows_and_probabilities

_RUN = 50


class Responses(NamedTuple):
    """The change in some estimates for a unit of score, as ``[unit, estimate, term]``.

    `first` and `second` come from different draws where there are many units, so that their
    product is free of the Monte Carlo error that a square would add up.
    """

    first: Floats
    second: Floats
    variance: Floats


def choices_by_block(posed: Posed) -> Iterator[tuple[slice, int, Floats, Floats]]:
    """Strata, unit, p ``[choice, stratum]`` and x less its expectation ``[choice, stratum, term]``.

    The used step's is the stratum's score. All is at the posterior mean.
    """
    blocks, mean = posed.problem.blocks, posed.betas.mean(axis=1)
    for block in blocks.table:
        controls, p = rows_and_probabilities(mean, blocks.values, block)
        unit, *_, first, count = block
        p, x = p[:, :count], np.zeros((len(p), count, blocks.terms))
        x[1:] = controls[:, : blocks.terms, :count].mT
        yield slice(first, first + count), unit, p, x - np.einsum("js,jsk->sk", p, x)


def population_responses(fit: Fit, posed: Posed) -> Responses:
    """Of the population's coefficients, in the user's units."""
    target = fit.posterior.draws["beta_population"].to_numpy().reshape(-1, posed.betas.shape[-1])
    if fit.posterior.study.pooling == "complete":
        whole = _covariance(target, posed.betas)
        return Responses(whole, whole, target.var(axis=0))
    # Neighbours in a chain stay together, and so do the repeats of a resampled draw.
    half: Bools = pd.factorize(target[:, 0])[0] // min(_RUN, len(target) // 4) % 2 == 0
    first, second = (_covariance(target[own], posed.betas[:, own]) for own in (half, ~half))
    return Responses(first, second, target.var(axis=0))


def animal_responses(fit: Fit, posed: Posed) -> tuple[Floats, Floats]:
    """Of the coefficients of each unit's own animal, and their ``variance[animal, term]``.

    The variance is NaN for the terms that all animals share.
    """
    targets, animal = member_draws(fit.posterior.draws), posed.animal_of_unit
    own = differing_terms(fit.posterior.study, inherited=True)
    return _covariance(targets[animal], posed.betas), np.where(own, targets.var(axis=1), np.nan)


def _covariance(targets: Floats, betas: Floats) -> Floats:
    centred = targets - targets.mean(axis=-2, keepdims=True)
    return centred.mT @ betas / betas.shape[1]
