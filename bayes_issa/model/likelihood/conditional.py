"""The conditional multinomial likelihood (Avgar et al. 2016, Eq. 3).

In a stratum, step j is taken with probability proportional to ``exp(x[j] . beta - log q[j])``.
A stratum's choice is 0 for its used step and j for its j-th control. Coefficients are those of the
packed columns: ``beta[unit, term]``, or ``betas[draw, term]`` for one block.
"""

from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.model.likelihood import kernels
from bayes_issa.model.likelihood.blocks import Block, Blocks

# Not the number of cores, so that sums are the same on every machine.
_PARTS = 16


def total(beta: Floats, blocks: Blocks) -> tuple[float, Floats]:
    """The log-likelihood of the used steps and its gradient, with all arithmetic in float64."""
    return kernels.exact_log_likelihood(beta, blocks.values, blocks.table)


def by_unit(beta: Floats, blocks: Blocks) -> tuple[Floats, Floats]:
    """Each unit's log-likelihood, and the gradient."""
    each, gradient = weighted(beta, np.empty(0), blocks)
    return blocks.sum_by_unit(each), gradient


def weighted(beta: Floats, weights: Floats, blocks: Blocks) -> tuple[Floats, Floats]:
    """Each stratum's log-likelihood, and the gradient of their sum with `weights`, if any."""
    used, each = np.zeros(blocks.strata, np.int64), np.empty(blocks.strata)
    gradient = np.zeros(beta.shape)
    kernels.sweep(beta, used, weights, blocks.values, blocks.table, each, gradient)
    return each, gradient


def by_unit_of_draws(betas: Floats, blocks: Blocks) -> Floats:
    """The log-likelihood ``[unit, draw]`` at ``betas[unit, draw, term]``, on all cores."""
    return _sum_over_parts(kernels.sweep_draws, _single(betas), blocks)


def pointwise(betas: Floats, block: Block) -> Floats:
    """The log-likelihood ``[stratum, draw]``."""
    return kernels.log_likelihoods(_single(betas), block.values, block.entry)


def information(beta: Floats, blocks: Blocks) -> Floats:
    """Minus the Hessian of each unit's log-likelihood, in float64."""
    return kernels.information(beta, blocks.values, blocks.table)


def information_on_all_cores(beta: Floats, blocks: Blocks) -> Floats:
    """`information`, for a caller that does not share out work itself."""
    return _sum_over_parts(kernels.information, beta, blocks)


def choose(beta: Floats, uniforms: Floats, blocks: Blocks) -> Ints:
    """Draw each stratum's choice, from one uniform number for each."""
    return kernels.draw_choices(beta, uniforms, blocks.values, blocks.table)


def summed_probabilities(betas: Floats, block: Block) -> Floats:
    """The probabilities ``[choice, stratum]``, summed over the draws."""
    return kernels.summed_probabilities(_single(betas), block.values, block.entry)


def rows_and_probabilities(beta: Floats, block: Block) -> tuple[Floats, Floats]:
    """Each step less the used one, ``[choice, stratum, term]``, and its probability."""
    controls, chances = kernels.rows_and_probabilities(beta, block.values, block.entry)
    rows = np.zeros((len(chances), block.count, beta.shape[1]))
    rows[1:] = controls[:, : beta.shape[1], : block.count].mT
    return rows, chances[:, : block.count]


def _sum_over_parts(kernel: Any, beta: Floats, blocks: Blocks) -> Floats:
    parts = map_on(lambda part: kernel(beta, part.values, part.table), blocks.parts(_PARTS))
    return np.sum(list(parts), axis=0)


def _single(betas: Floats) -> Floats:
    return np.ascontiguousarray(betas, np.float32)
