"""Small dense algebra for the change of variables, with derivatives by hand.

In the graph, batched Cholesky factors take minutes to compile.
"""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.model.likelihood.jit import inner_kernel, kernel


@inner_kernel
def inverse_roots(precision: Floats) -> Floats:
    """For each P = L L', the lower-triangular W = inverse of L."""
    count, n, _ = precision.shape
    roots, low = np.zeros((count, n, n)), np.empty((n, n))
    for b in range(count):
        for i in range(n):
            for j in range(i + 1):
                rest = precision[b, i, j]
                for k in range(j):
                    rest -= low[i, k] * low[j, k]
                if j < i:
                    low[i, j] = rest * roots[b, j, j]
                else:
                    roots[b, i, i] = 1 / np.sqrt(rest)
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total += low[i, k] * roots[b, k, j]
                roots[b, i, j] = -total * roots[b, i, i]
    return roots


@kernel
def unwhiten(precision: Floats, linear: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Map standard normals to Gaussians with log density linear . x - x' precision x / 2.

    Returns x = W' (W linear + z), the log Jacobian of each, and W.
    """
    count, n = z.shape
    roots = inverse_roots(precision)
    x, log_jacobian = np.zeros((count, n)), np.zeros(count)
    for b in range(count):
        for i in range(n):
            white = z[b, i]
            for j in range(i + 1):
                white += roots[b, i, j] * linear[b, j]
            for j in range(i + 1):
                x[b, j] += roots[b, i, j] * white
            log_jacobian[b] += np.log(roots[b, i, i])
    return x, log_jacobian, roots


@kernel
def unwhiten_pullback(
    x_bar: Floats, log_jacobian_bar: Floats, roots: Floats, linear: Floats, z: Floats
) -> tuple[Floats, Floats, Floats]:
    """Cotangents of precision (symmetric), linear and z."""
    count, n = z.shape
    precision_bar, linear_bar, z_bar = (
        np.zeros((count, n, n)),
        np.zeros((count, n)),
        np.zeros((count, n)),
    )
    white_mean, inner = np.empty(n), np.empty((n, n))
    for b in range(count):
        for i in range(n):
            white_mean[i] = 0.0
            for j in range(i + 1):
                white_mean[i] += roots[b, i, j] * linear[b, j]
                z_bar[b, i] += roots[b, i, j] * x_bar[b, j]
            for j in range(i + 1):
                linear_bar[b, j] += roots[b, i, j] * z_bar[b, i]
        # precision_bar = W' M W, where M has a part from the mean, the spread and the Jacobian.
        for i in range(n):
            for j in range(n):
                inner[i, j] = 0.0
            for k in range(n):
                m = z_bar[b, i] * white_mean[k] + z_bar[b, k] * white_mean[i]
                m += z[b, max(i, k)] * z_bar[b, min(i, k)]
                m += log_jacobian_bar[b] if i == k else 0.0
                for j in range(k + 1):
                    inner[i, j] -= 0.5 * m * roots[b, k, j]
        for i in range(n):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, n):
                    total += roots[b, k, i] * inner[k, j]
                precision_bar[b, i, j] = precision_bar[b, j, i] = total
    return precision_bar, linear_bar, z_bar


@kernel
def eliminate(precision: Floats, coupling: Floats, pooled: Floats) -> tuple[Floats, Floats, Floats]:
    """Integrate a batch of variables out of a Gaussian, leaving `pooled` - sum of C' inv(P) C.

    `coupling` (C) and `pooled` have the linear part as a last column. Returns the remaining
    precision and linear part, and each inv(P) C.
    """
    count, n, width = coupling.shape
    m, roots = width - 1, inverse_roots(precision)
    joint, solved, white = pooled.copy(), np.zeros((count, n, width)), np.empty((width, n))
    for b in range(count):
        for p in range(width):
            for i in range(n):
                entry = 0.0
                for j in range(i + 1):
                    entry += roots[b, i, j] * coupling[b, j, p]
                white[p, i] = entry
            for j in range(n):
                entry = 0.0
                for i in range(j, n):
                    entry += roots[b, i, j] * white[p, i]
                solved[b, j, p] = entry
            for q in range(min(p + 1, m)):
                entry = 0.0
                for i in range(n):
                    entry += white[p, i] * white[q, i]
                joint[q, p] -= entry
    remaining, linear = np.empty((m, m)), np.empty(m)
    for q in range(m):
        linear[q] = joint[q, m]
        for p in range(m):
            remaining[q, p] = joint[min(p, q), max(p, q)]
    return remaining, linear, solved


@kernel
def eliminate_pullback(remaining_bar: Floats, linear_bar: Floats, solved: Floats) -> Floats:
    """The cotangent of precision (symmetric)."""
    count, n, width = solved.shape
    m, symmetric = width - 1, np.zeros((width, width))
    for p in range(m):
        symmetric[p, m] = symmetric[m, p] = linear_bar[p] / 2
        for q in range(m):
            symmetric[p, q] = (remaining_bar[p, q] + remaining_bar[q, p]) / 2
    precision_bar, row = np.empty((count, n, n)), np.empty(width)
    for b in range(count):
        for i in range(n):
            for p in range(width):
                entry = 0.0
                for q in range(width):
                    entry += symmetric[p, q] * solved[b, i, q]
                row[p] = entry
            for j in range(i + 1):
                entry = 0.0
                for p in range(width):
                    entry += row[p] * solved[b, j, p]
                precision_bar[b, i, j] = precision_bar[b, j, i] = entry
    return precision_bar
