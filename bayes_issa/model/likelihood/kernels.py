"""The compiled loops behind `conditional`, on the `values` and `table` of `Blocks`.

A stratum's choice is 0 for its used step and j for its j-th control.
"""

from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood import simd
from bayes_issa.model.likelihood.blocks import PADDING
from bayes_issa.model.likelihood.jit import inlined, inner_kernel, kernel
from bayes_issa.model.likelihood.simd import LANES


@kernel
def sweep(
    beta: Floats,
    choices: Ints,
    weights: Floats,
    values: Floats,
    table: Ints,
    pointwise: Floats,
    gradient: Floats,
) -> None:
    """Fill in the log-likelihood of the strata in `table`, and add to their units' gradient.

    The gradient is that of the sum weighted by `weights`, or of the plain sum if they are empty.
    """
    terms, most_controls = beta.shape[1], 0
    for block in range(len(table)):
        most_controls = max(most_controls, table[block, 2])
    slopes = np.empty(terms, np.float32)
    scratch = np.empty((most_controls + 2) * LANES, np.float32)
    tops, shares = most_controls * LANES, (most_controls + 1) * LANES
    logs = np.empty(LANES)
    zero: Any = simd.splat(0.0)

    for block in range(len(table)):
        unit, start, controls = table[block, 0], table[block, 1], table[block, 2]
        stride, first, count = table[block, 3] * LANES, table[block, 4], table[block, 5]
        for k in range(terms):
            slopes[k] = beta[unit, k]

        top = _predictors(slopes, values, start, controls, stride, scratch, True)
        simd.store(scratch, tops, top)

        for lane in range(LANES):
            scratch[shares + lane] = 0
        for lane in range(count):
            weight = weights[first + lane] if len(weights) else 1.0
            choice, chosen = choices[first + lane], 0.0
            if choice < 0 or choice > controls:
                chosen = -np.inf
            elif choice > 0:
                chosen = scratch[(choice - 1) * LANES + lane]
                chosen = -np.inf if chosen < PADDING / 2 else chosen
                for k in range(terms):
                    place = start + (choice - 1) * stride + k * LANES + lane
                    gradient[unit, k] += weight * values[place]
            pointwise[first + lane] = chosen - scratch[tops + lane]
            scratch[shares + lane] = weight

        odds_sum = _odds(top, controls, scratch)
        simd.store_log(logs, 0, odds_sum)
        for lane in range(count):
            pointwise[first + lane] -= logs[lane]

        share = simd.load(scratch, shares) / odds_sum
        ahead = start + (controls + controls // 2) * stride
        for k in range(0, terms, 2):
            other = min(k + 1, terms - 1)
            moment, other_moment = zero, zero
            for j in range(controls):
                simd.prefetch(values, ahead + (k // 2 * controls + j) * LANES)
                odds, row = simd.load(scratch, j * LANES), start + j * stride
                moment = moment + odds * simd.load(values, row + k * LANES)
                other_moment = other_moment + odds * simd.load(values, row + other * LANES)
            gradient[unit, k] -= simd.total(moment * share)
            if other > k:
                gradient[unit, other] -= simd.total(other_moment * share)


@inlined
def _predictors(
    slopes: Floats,
    values: Floats,
    start: int,
    controls: int,
    stride: int,
    scratch: Floats,
    fetch: bool,
) -> Any:
    """Write a block's linear predictors to `scratch`, and return each stratum's largest."""
    terms, top = len(slopes), simd.splat(0.0)
    # Two controls at a time, since one alone leaves the CPU waiting on its own sum.
    for j in range(0, controls, 2):
        other = min(j + 1, controls - 1)
        row, other_row = start + j * stride, start + other * stride
        eta, other_eta = simd.splat(0.0), simd.splat(0.0)
        if stride > terms * LANES:
            eta = simd.load(values, row + terms * LANES)
            other_eta = simd.load(values, other_row + terms * LANES)
        for k in range(terms):
            if fetch:  # memory sets the pace: half of the next block comes now, and half later
                simd.prefetch(values, start + (controls + j // 2) * stride + k * LANES)
            slope = simd.splat(slopes[k])
            eta = eta + slope * simd.load(values, row + k * LANES)
            other_eta = other_eta + slope * simd.load(values, other_row + k * LANES)
        simd.store(scratch, j * LANES, eta)
        simd.store(scratch, other * LANES, other_eta)
        top = simd.maximum(simd.maximum(top, eta), other_eta)
    return top


@inlined
def _odds(top: Any, controls: int, scratch: Floats) -> Any:
    """Turn predictors into odds against the largest, and return their sum with the used step's."""
    total = simd.exp(simd.splat(0.0) - top)
    for j in range(controls):
        odds = simd.exp(simd.load(scratch, j * LANES) - top)
        simd.store(scratch, j * LANES, odds)
        total = total + odds
    return total


@kernel
def sweep_draws(betas: Floats, values: Floats, table: Ints) -> Floats:
    """The log-likelihood at each ``betas[unit, draw]``, which are float32.

    A block is read from memory once for all draws.
    """
    totals, most_controls = np.zeros((betas.shape[0], betas.shape[1])), 0
    for block in range(len(table)):
        most_controls = max(most_controls, table[block, 2])
    scratch, logs = np.empty((most_controls + 1) * LANES, np.float32), np.empty(LANES)
    for block in range(len(table)):
        unit, start, controls = table[block, 0], table[block, 1], table[block, 2]
        stride = table[block, 3] * LANES
        for draw in range(betas.shape[1]):
            top = _predictors(betas[unit, draw], values, start, controls, stride, scratch, False)
            simd.store_log(logs, 0, _odds(top, controls, scratch))
            simd.store(scratch, 0, top)
            total = 0.0
            for lane in range(table[block, 5]):
                total += logs[lane] + scratch[lane]
            totals[unit, draw] -= total
    return totals


@kernel
def log_likelihood(
    beta: Floats, choices: Ints, values: Floats, table: Ints
) -> tuple[Floats, Floats]:
    """Each stratum's log-likelihood, and the gradient of their sum."""
    pointwise, gradient = np.empty(len(choices)), np.zeros(beta.shape)
    sweep(beta, choices, np.empty(0), values, table, pointwise, gradient)
    return pointwise, gradient


@kernel
def weighted_gradient(
    weights: Floats, gradient: Floats, beta: Floats, choices: Ints, values: Floats, table: Ints
) -> Floats:
    """The gradient of a weighted sum. For equal weights, the usual case, it reads no data."""
    unequal = False
    for weight in weights:
        unequal |= weight != weights[0]
    result = np.zeros(gradient.shape)
    if unequal:
        sweep(beta, choices, weights, values, table, np.empty(len(choices)), result)
        return result
    for unit in range(result.shape[0]):
        for k in range(result.shape[1]):
            result[unit, k] = weights[0] * gradient[unit, k]
    return result


@inner_kernel
def _probabilities(beta: Floats, values: Floats, block: Ints) -> tuple[Floats, Floats, Floats]:
    """A block's data [control, slot, lane], its probabilities [choice, lane], and log p[0]."""
    start, controls, slots, terms = block[1], block[2], block[3], beta.shape[1]
    x = values[start : start + controls * slots * LANES].reshape(controls, slots, LANES)
    p, log_used = np.zeros((controls + 1, LANES)), np.zeros(LANES)
    for j in range(controls):
        for k in range(slots):
            slope = beta[block[0], k] if k < terms else 1.0
            for lane in range(LANES):
                p[j + 1, lane] += slope * x[j, k, lane]
    for lane in range(LANES):
        top, total = 0.0, 0.0
        for j in range(controls + 1):
            top = max(top, p[j, lane])
        for j in range(controls + 1):
            p[j, lane] = np.exp(p[j, lane] - top)
            total += p[j, lane]
        for j in range(controls + 1):
            p[j, lane] /= total
        log_used[lane] = -top - np.log(total)
    return x, p, log_used


@kernel
def information(beta: Floats, values: Floats, table: Ints) -> Floats:
    """Minus the Hessian of each unit's log-likelihood, in float64."""
    terms = beta.shape[1]
    result = np.zeros((len(beta), terms, terms))
    for block in table:
        x, p, _ = _probabilities(beta, values, block)
        centred, sums = np.zeros((terms, len(p), LANES)), np.zeros(LANES)
        for k in range(terms):
            mean = np.zeros(LANES)
            for j in range(len(x)):
                for lane in range(LANES):
                    mean[lane] += p[j + 1, lane] * x[j, k, lane]
            for lane in range(LANES):
                centred[k, 0, lane] = -mean[lane]
            for j in range(len(x)):
                for lane in range(LANES):
                    centred[k, j + 1, lane] = x[j, k, lane] - mean[lane]
        for k in range(terms):
            for m in range(k + 1):
                for j in range(len(p)):
                    for lane in range(LANES):
                        sums[lane] += p[j, lane] * centred[k, j, lane] * centred[m, j, lane]
                total = 0.0
                for lane in range(LANES):  # a sum for each, so that no addition waits for the last
                    total, sums[lane] = total + sums[lane], 0.0
                result[block[0], k, m] += total
                result[block[0], m, k] = result[block[0], k, m]
    return result


@kernel
def draw_choices(beta: Floats, uniforms: Floats, values: Floats, table: Ints) -> Ints:
    """Draw each stratum's choice, from one uniform number for each."""
    choices, left = np.zeros(len(uniforms), np.int64), np.zeros(LANES, np.float32)
    for block in table:
        controls, stride, first = block[2], block[3] * LANES, block[4]
        slopes, odds = beta[block[0]], np.empty(controls * LANES, np.float32)
        top = _predictors(slopes, values, block[1], controls, stride, odds, True)
        chosen, total = choices[first : first + block[5]], _odds(top, controls, odds)
        for lane in range(len(chosen)):
            left[lane] = uniforms[first + lane]
        simd.store(left, 0, simd.load(left, 0) * total - simd.exp(simd.splat(0.0) - top))
        for j in range(controls):
            own = odds[j * LANES :]
            for lane in range(len(chosen)):
                # Round-off must not pick a row that only pads, whose odds are the least of `exp`.
                chosen[lane] = j + 1 if (left[lane] >= 0) & (own[lane] > 1e-17) else chosen[lane]
                left[lane] -= own[lane]
    return choices


@kernel
def exact_log_likelihood(beta: Floats, values: Floats, table: Ints) -> tuple[float, Floats]:
    """The total for the used steps and its gradient, with all arithmetic in float64."""
    total, gradient = 0.0, np.zeros(beta.shape)
    for block in table:
        x, p, log_used = _probabilities(beta, values, block)
        for lane in range(block[5]):
            total += log_used[lane]
        for j in range(len(x)):
            for k in range(beta.shape[1]):
                for lane in range(block[5]):
                    gradient[block[0], k] -= p[j + 1, lane] * x[j, k, lane]
    return total, gradient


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
