"""A Markov chain on the spreads, correlations and t scales of a quadratic likelihood's posterior.

Each sweep draws the levels from the top down, with those below integrated out. A level's factor is
then moved twice: with its departures held, which mixes where the data are strong, and with their
standard normals held, which mixes where they are weak (Yu & Meng 2011). A sigma that serves one
term alone does better still with that term's departures integrated out. No move reads the data.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.fit.samplers.gaussian.factor_kernel import (
    Panels,
    factorise,
    inverse_of_lower,
    substitute,
)
from bayes_issa.model.likelihood.jit import inner_kernel, kernel

SHARE, BLOCK, TAIL, MATES, LATER, ALONE = np.arange(6)


class Laws(NamedTuple):
    """The priors of each level's variables, and the likelihood's ties within a level.

    Attributes
    ----------
    kinds
        ``[level, variable, what]``: the number of its sigma, or -1 if that is known; of its block;
        of its t, or -1; how many its block has in all, and from it on; and whether its sigma is
        its own, in a level whose members are not tied.
    precisions
        ``[level, variable]``: its part of the precision of its sigma's half-normal prior.
    starts, others, places
        A sparse row for each variable, of places among the panels' values.
    """

    kinds: Ints
    precisions: Floats
    starts: Ints
    others: Ints
    places: Ints
    eta: float
    freedom: float


@kernel
def advance(
    panels: Panels,
    laws: Laws,
    likelihood: Floats,
    factors: Floats,
    weights: Floats,
    sweeps: int,
    mirrored: int,
    normals: Floats,
    kept: Ints,
    rng: Any,
    entries: Floats,
    sides: Floats,
) -> None:
    """Move `factors` and `weights` on, by so many `sweeps` for each row of `normals`.

    Fills in the `kept` entries of the factors, and ``x[side, draw]`` given them, which must end in
    -1. The sides have opposite normals for the first `mirrored` members.
    """
    count, size = normals.shape
    x, z, members = np.zeros(size + 1), np.zeros(size), len(panels.members) - 1
    x[size], factor, partial = -1, np.zeros(len(likelihood)), np.zeros(len(likelihood))
    for draw in range(count):
        for sweep in range(sweeps):
            for k in range(len(factor)):
                factor[k] = likelihood[k]
            factorise(panels, factor, factors, weights, partial)
            if not sweep:
                for k in range(len(kept)):
                    entries[draw, k] = factors.reshape(factors.size)[kept[k]]
                for side in range(2):
                    own, given = sides[side, draw], normals[draw]
                    substitute(panels, factor, mirrored, members, own, given, 1.0)
                    substitute(panels, factor, 0, mirrored, own, given, 1.0 - 2 * side)
            for k in range(size):
                z[k] = rng.standard_normal()
            for level in range(len(panels.levels) - 1, -1, -1):
                first, many, n = panels.levels[level]
                substitute(panels, factor, first, first + many, x, z, 1.0)
                start = panels.columns[panels.members[first, 3]]
                ours = x[start : start + many * n].reshape(many, n)
                if _most(laws.kinds[level], SHARE) >= 0:
                    their = weights[start : start + many * n].reshape(many, n)
                    _with_departures_held(laws, level, factors[level], ours, their, rng)
                    slope = _slope(panels, laws, level, partial, x)
                    _with_normals_held(
                        laws, level, factors[level], ours, partial, slope, start, rng
                    )
                    for i in range(n):
                        if laws.kinds[level, i, ALONE] > 0:
                            given_rest = ours, their, partial, slope, start
                            _with_departures_out(laws, level, i, factors[level], given_rest, rng)


@inner_kernel
def _most(kinds: Ints, what: int) -> int:
    """NumPy's takes a second to compile."""
    most = -1
    for i in range(len(kinds)):
        most = max(most, kinds[i, what])
    return most


@inner_kernel
def _log_prior(laws: Laws, level: int, lower: Floats, n: int) -> float:
    """The density of a factor's entries, under half-normal sigmas and LKJ correlations."""
    total = 0.0
    for i in range(n):
        squares = _product(lower, i, i)
        total -= squares * laws.precisions[level, i] / 2
        mates, later = laws.kinds[level, i, MATES], laws.kinds[level, i, LATER]
        if later < mates:
            total += (later + 2 * laws.eta - 2) * np.log(lower[i, i])
            total -= (mates / 2 + laws.eta - 1) * np.log(squares)
    return total


@inner_kernel
def _product(lower: Floats, i: int, k: int) -> float:
    total = 0.0
    for j in range(k + 1):
        total += lower[i, j] * lower[k, j]
    return total


@inner_kernel
def _with_departures_held(
    laws: Laws, level: int, lower: Floats, x: Floats, weights: Floats, rng: Any
) -> None:
    """Scale each column of the factor, and add to it each later one of its block."""
    (many, n), kinds = x.shape, laws.kinds[level]
    root, t = inverse_of_lower(lower, n), np.zeros((n, many))
    for i in range(n):
        for k in range(i + 1):
            for m in range(many if root[i, k] else 0):
                t[i, m] += root[i, k] * x[m, k]
    for tail in range(_most(kinds, TAIL) + 1):
        for m in range(many):
            squares, freedom = laws.freedom - 2, laws.freedom
            for i in range(n):
                if kinds[i, TAIL] == tail:
                    squares, freedom = squares + t[i, m] ** 2, freedom + 1
            weight = 2 * rng.standard_gamma(freedom / 2) / squares
            for i in range(n):
                if kinds[i, TAIL] == tail:
                    weights[m, i] = weight

    before = _log_prior(laws, level, lower, n)
    for share in range(_most(kinds, SHARE) + 1):
        squares, count, entries, trial = 0.0, 0, 0, lower.copy()
        for k in range(n):
            if kinds[k, SHARE] == share and not kinds[k, ALONE]:
                count, entries = count + many, kinds[k, LATER]
                for m in range(many):
                    squares += weights[m, k] * t[k, m] ** 2
        if not count:
            continue
        freedom = max(count - 1.0, 1.0)
        times = np.sqrt(squares / (2 * rng.standard_gamma(freedom / 2)))
        for k in range(n):
            for i in range(k, n if kinds[k, SHARE] == share else k):
                trial[i, k] *= times
        after = _log_prior(laws, level, trial, n)
        if -rng.standard_exponential() < after - before + (entries - count + freedom) * np.log(
            times
        ):
            before = after
            for k in range(n):
                if kinds[k, SHARE] == share:
                    for i in range(k, n):
                        lower[i, k] *= times
                    for m in range(many):
                        t[k, m] /= times
    for i in range(n):
        for k in range(i):
            if kinds[k, BLOCK] != kinds[i, BLOCK]:
                continue
            squares, both, trial = 0.0, 0.0, lower.copy()
            for m in range(many):
                squares += weights[m, i] * t[k, m] ** 2
                both += weights[m, i] * t[k, m] * t[i, m]
            step = both / squares + rng.standard_normal() / np.sqrt(squares)
            for j in range(i, n):
                trial[j, k] += step * lower[j, i]
            after = _log_prior(laws, level, trial, n)
            if -rng.standard_exponential() < after - before:
                before = after
                for j in range(i, n):
                    lower[j, k] = trial[j, k]
                for m in range(many):
                    t[i, m] -= step * t[k, m]


@inner_kernel
def _slope(panels: Panels, laws: Laws, level: int, partial: Floats, x: Floats) -> Floats:
    """The gradient of a level's likelihood."""
    first, many, n = panels.levels[level]
    start, slope = panels.columns[panels.members[first, 3]], np.zeros(many * n)
    for m in range(many):
        _, width, place, column, _ = panels.members[first + m]
        later = n  # columns are in order, so those of other levels come last
        while panels.columns[column + later] < start + many * n:
            later += 1
        for i in range(n):
            own, total = m * n + i, 0.0
            for j in range(later, width):
                other = np.uint64(panels.columns[np.uint64(column + j)])
                total += partial[np.uint64(place + i * width + j)] * x[other]
            for p in range(laws.starts[start + own], laws.starts[start + own + 1]):
                at, tied = laws.places[np.uint64(p)], start + laws.others[np.uint64(p)]
                total += partial[np.uint64(at)] * x[np.uint64(tied)]
            slope[own] = -total
    return slope


@inner_kernel
def _with_normals_held(
    laws: Laws,
    level: int,
    lower: Floats,
    x: Floats,
    partial: Floats,
    slope: Floats,
    start: int,
    rng: Any,
) -> None:
    """Scale each row of the factor, and add to it each earlier one of its block. `x` follows."""
    (many, n), kinds, flat = x.shape, laws.kinds[level], x.reshape(x.size)
    for i in range(n):
        share = kinds[i, SHARE]
        is_first = share >= 0 and (i == 0 or kinds[i - 1, SHARE] != share)
        for k in range(i + 1 if is_first and not kinds[i, ALONE] else 0):
            if kinds[k, BLOCK] != kinds[i, BLOCK]:
                continue
            last = i + 1
            while last < n and kinds[last, SHARE] == share:  # the functions of a smooth
                last += 1
            bent, curvature, rise = np.zeros(x.size), 0.0, 0.0
            for m in range(many):
                for j in range(i, last):
                    own, size = start + m * n + j, x[m, j + k - i]
                    for p in range(laws.starts[own], laws.starts[own + 1]):
                        place, other = laws.places[np.uint64(p)], laws.others[np.uint64(p)]
                        bent[np.uint64(other)] += partial[np.uint64(place)] * size
            for m in range(many):
                for j in range(i, last):
                    curvature += bent[m * n + j] * x[m, j + k - i]
                    rise += slope[m * n + j] * x[m, j + k - i]

            # A normal stands in for the prior along this line. For a scale it is the prior.
            squares = _product(lower, k, k)
            centre = -_product(lower, i, k) / squares
            pull = squares * laws.precisions[level, i] * (last - i)
            if k < i:
                pull = kinds[i, MATES] / 2 / (_product(lower, i, i) / squares - centre**2)
            step = (rise + pull * centre) / (curvature + pull)
            step += rng.standard_normal() / np.sqrt(curvature + pull)
            if k < i:
                trial = lower.copy()
                for j in range(k + 1):
                    trial[i, j] += step * lower[k, j]
                gain = _log_prior(laws, level, trial, n) - _log_prior(laws, level, lower, n)
                if not -rng.standard_exponential() < gain + pull * step * (step / 2 - centre):
                    continue
            for j in range(i, last):
                for column in range(j + 1):
                    lower[j, column] += step * lower[j + k - i, column]
                for row in range(j, n if lower[j, j] < 0 else j):
                    lower[row, j] = -lower[row, j]
                for m in range(many):
                    flat[m * n + j] += step * x[m, j + k - i]
            for own in range(x.size):
                slope[own] -= step * bent[own]


@inner_kernel
def _with_departures_out(
    laws: Laws, level: int, i: int, lower: Floats, given: tuple[Any, ...], rng: Any
) -> None:
    """Draw one term's sigma by slice sampling, and then its departures."""
    x, weights, partial, slope, start = given
    (many, n), prior = x.shape, laws.precisions[level, i]
    curvature, linear = np.zeros(many), np.zeros(many)
    for m in range(many):
        curvature[m] = max(partial[laws.places[laws.starts[start + m * n + i] + i]], 0.0)
        linear[m] = slope[m * n + i] + curvature[m] * x[m, i]
    now = sigma = lower[i, i]
    left = now - 6 * rng.random() / np.sqrt(prior)
    right, height = left + 6 / np.sqrt(prior), 0.0
    for attempt in range(100):
        total, product = -prior * sigma**2, 1.0
        for m in range(many):
            variance = sigma**2 / weights[m, i]
            widening = 1 + curvature[m] * variance
            total, product = total + linear[m] ** 2 * variance / widening, product * widening
            if product > 1e200:
                total, product = total - np.log(product), 1.0
        total = (total - np.log(product)) / 2
        if not attempt:
            height = total - rng.standard_exponential()
        elif total >= height:
            lower[i, i] = abs(sigma)
            break
        else:
            left, right = (sigma, right) if sigma < now else (left, sigma)
        sigma = left + (right - left) * rng.random()
    for m in range(many):
        precision = curvature[m] + weights[m, i] / lower[i, i] ** 2
        step = linear[m] / precision + rng.standard_normal() / np.sqrt(precision) - x[m, i]
        x[m, i] += step
        row = laws.starts[start + m * n + i]
        for j in range(n):
            place = np.uint64(laws.places[np.uint64(row + j)])
            slope[np.uint64(m * n + j)] -= step * partial[place]
