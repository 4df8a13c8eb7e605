"""The sparse Cholesky factor of the effects' precision, member by member.

A member's panel has a row for each of its variables, and a column for each of those and of the
later ones that it is tied to. The last column is the linear part, as a variable that is held at -1.
"""

from typing import NamedTuple

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood.jit import inlined, inner_kernel, kernel


class Panels(NamedTuple):
    """Where all lies, in the order of elimination, which ends with the population.

    Attributes
    ----------
    levels
        For each: its first member, its members, and the variables of each.
    members
        For each: its variables and columns, and its start in the values, `columns` and `targets`.
    columns
        The variable of each column.
    targets
        For each pair of a member's later columns, its place among the values.
    """

    levels: Ints
    members: Ints
    columns: Ints
    targets: Ints


@kernel
def factorise(
    panels: Panels, values: Floats, factors: Floats, weights: Floats, partial: Floats
) -> None:
    """Add the priors to the likelihood's `values`, and turn them into the Cholesky factor.

    A member's departure is ``factors[level] @ t``, where t are normals whose precisions are
    `weights`. `partial` gets each level's likelihood, with those before it integrated out.
    """
    work = np.zeros(len(weights) + 1)
    for level in range(len(panels.levels)):
        first, count, n = panels.levels[level]
        for place in range(panels.members[first, 2], panels.members[first + count, 2]):
            partial[place] = values[place]
        root = inverse_of_lower(factors[level], n)
        for k in range(n):
            for i in range(k + 1):
                for j in range(i, k + 1 if root[k, i] else i):
                    for member in range(first, first + count):
                        _, width, start, column, _ = panels.members[member]
                        weight = weights[panels.columns[column + k]]
                        values[start + i * width + j] += weight * root[k, i] * root[k, j]
        for member in range(first, first + count):
            _eliminate(values, panels.members[member], panels.targets, work)


@inlined
def _eliminate(values: Floats, member: Ints, targets: Ints, work: Floats) -> None:
    n, width, start, _, at = member
    # Unsigned indices need no test for wrapping, so these loops run on vector instructions.
    for i in range(width):
        rest = width - i
        for j in range(rest):
            work[j] = 0
        # Rows are short, so each pass over `work` takes four of them.
        fours = min(i, n) // 4
        for k in range(fours):
            a = start + 4 * k * width + i
            b, c, d = a + width, a + 2 * width, a + 3 * width
            at_a, at_b, at_c, at_d = values[a], values[b], values[c], values[d]
            for j in range(rest):
                work[j] += (
                    at_a * values[np.uint64(a + j)]
                    + at_b * values[np.uint64(b + j)]
                    + at_c * values[np.uint64(c + j)]
                    + at_d * values[np.uint64(d + j)]
                )
        for k in range(4 * fours, min(i, n)):
            row = start + k * width + i
            entry = values[np.uint64(row)]
            for j in range(rest):
                work[j] += entry * values[np.uint64(row + j)]
        if i < n:
            row = start + i * width + i
            scale = 1 / np.sqrt(values[row] - work[0])
            for j in range(rest):
                values[np.uint64(row + j)] = (values[np.uint64(row + j)] - work[j]) * scale
        else:
            for j in range(rest):
                values[np.uint64(targets[np.uint64(at + j)])] -= work[j]
            at += rest


@inner_kernel
def inverse_of_lower(lower: Floats, n: int) -> Floats:
    """Of the first `n` rows and columns."""
    root = np.zeros((n, n))
    for i in range(n):
        root[i, i] = 1 / lower[i, i]
        for k in range(i):
            for j in range(k + 1 if lower[i, k] else 0):
                root[i, j] -= lower[i, k] * root[k, j] * root[i, i]
    return root


@kernel
def substitute(
    panels: Panels, factor: Floats, first: int, last: int, x: Floats, z: Floats, sign: float
) -> None:
    """Draw these members' `x`, given the later ones', from the standard normals ``sign * z``."""
    for member in range(last - 1, first - 1, -1):
        n, width, start, column, _ = panels.members[member]
        for i in range(n - 1, -1, -1):
            own, row = panels.columns[column + i], start + i * width
            rest = sign * z[own]
            for j in range(i + 1, width):
                other = np.uint64(panels.columns[np.uint64(column + j)])
                rest -= factor[np.uint64(row + j)] * x[other]
            x[own] = rest / factor[row + i]


@kernel
def moments(panels: Panels, factor: Floats, size: int) -> tuple[Floats, Floats]:
    """Each variable's mean and, by the recursion of Takahashi, its variance."""
    mean, variance, shared = np.zeros(size + 1), np.zeros(size), np.zeros(len(factor))
    mean[size], count = -1, len(panels.members) - 1
    substitute(panels, factor, 0, count, mean, variance, 0.0)
    for member in range(count - 1, -1, -1):
        n, width, start, column, at = panels.members[member]
        front = np.zeros((width, width))
        for i in range(n, width):
            for j in range(i, width):
                front[i, j] = front[j, i] = shared[panels.targets[at]]
                at += 1
        for i in range(n - 1, -1, -1):
            row = start + i * width
            for j in range(width - 2, i - 1, -1):
                rest = (i == j) / factor[row + i]
                for k in range(i + 1, width - 1):
                    rest -= factor[row + k] * front[j, k]
                front[i, j] = front[j, i] = shared[row + j] = rest / factor[row + i]
            variance[panels.columns[column + i]] = front[i, i]
    return mean[:size], variance
