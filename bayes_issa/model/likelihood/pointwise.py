"""Each stratum's own part of the likelihood, on packed blocks."""

from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood import simd
from bayes_issa.model.likelihood.conditional import _odds, _predictors, _probabilities
from bayes_issa.model.likelihood.jit import kernel
from bayes_issa.model.likelihood.simd import LANES


@kernel
def log_likelihoods(betas: Floats, values: Floats, block: Ints) -> Floats:
    """The log-likelihood ``[stratum, draw]`` of one block, at float32 ``betas[draw, term]``."""
    start, controls, stride = block[1], block[2], block[3] * LANES
    result = np.empty((block[5], len(betas)))
    scratch, logs = np.empty((controls + 1) * LANES, np.float32), np.empty(LANES)
    for draw in range(len(betas)):
        top = _predictors(betas[draw], values, start, controls, stride, scratch, False)
        simd.store_log(logs, 0, _odds(top, controls, scratch))
        simd.store(scratch, 0, top)
        for lane in range(block[5]):
            result[lane, draw] = -logs[lane] - scratch[lane]
    return result


@kernel
def summed_probabilities(betas: Floats, values: Floats, block: Ints) -> Floats:
    """The probabilities ``[choice, stratum]`` of one block, summed over ``betas[draw]``."""
    start, controls, stride = block[1], block[2], block[3] * LANES
    sums = np.zeros((controls + 1) * LANES, np.float32)
    scratch = np.empty((controls + 1) * LANES, np.float32)
    zero: Any = simd.splat(0.0)
    for draw in range(len(betas)):
        top = _predictors(betas[draw], values, start, controls, stride, scratch, False)
        total = _odds(top, controls, scratch)
        simd.store(sums, 0, simd.load(sums, 0) + simd.exp(zero - top) / total)
        for place in range(LANES, len(sums), LANES):
            share = simd.load(scratch, place - LANES) / total
            simd.store(sums, place, simd.load(sums, place) + share)
    return sums.reshape(controls + 1, LANES)[:, : block[5]]


@kernel
def rows_and_probabilities(beta: Floats, values: Floats, block: Ints) -> tuple[Floats, Floats]:
    """A block's data ``[control, slot, lane]`` and its probabilities ``[choice, lane]``."""
    return _probabilities(beta, values, block)[:2]
