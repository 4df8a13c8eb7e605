"""Draws from the Gaussian approximation, given the spread between animals.

`information` and `linear` are those of a `Quadratic`, and `varying` indexes the terms that differ
between animals. An animal's theta is mu plus a Normal(0, sigma) deviation in those terms.
"""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.fit.samplers.geometry_kernel import inverse_roots
from bayes_issa.model.likelihood.jit import kernel


@kernel
def draw_given_spread(
    information: Floats,
    linear: Floats,
    varying: Ints,
    prior: Floats,
    sigma: Floats,
    mu: Floats,
    centres: Floats,
    offsets: Floats,
) -> Floats:
    """Return the log evidence of each ``sigma[draw]``, and draw the rest if `mu` has rows.

    `prior` is the mean and sd of mu. ``mu[draw]`` and ``offsets[draw, animal]`` come in as
    standard normals. An animal's deviation is `centres` plus or minus `offsets`.
    """
    animals, terms = linear.shape
    n, evidence = len(varying), np.zeros(len(sigma))
    precision, pooled = np.empty((animals, n, n)), np.empty((1, terms, terms))
    white, pull = np.empty((animals, n, terms + 1)), np.empty(terms + 1)
    joint, normals = np.empty((terms + 1, terms + 1)), np.empty(n)
    for draw in range(len(sigma)):
        for a in range(animals):
            for i in range(n):
                for j in range(n):
                    precision[a, i, j] = information[a, varying[i], varying[j]]
                precision[a, i, i] += 1 / sigma[draw, i] ** 2
        roots = inverse_roots(precision)

        # The last row and column of `joint` are mu's linear part, with the animals integrated out.
        for p in range(terms + 1):
            for q in range(terms + 1):
                joint[p, q] = 0
        for a in range(animals):
            for i in range(n):
                for p in range(terms + 1):
                    white[a, i, p] = 0
                for j in range(i + 1):
                    for p in range(terms):
                        white[a, i, p] += roots[a, i, j] * information[a, varying[j], p]
                    white[a, i, terms] += roots[a, i, j] * linear[a, varying[j]]
                for p in range(terms + 1):
                    for q in range(p + 1):
                        joint[p, q] -= white[a, i, p] * white[a, i, q]
                evidence[draw] += np.log(roots[a, i, i] / sigma[draw, i])
            for p in range(terms):
                joint[terms, p] += linear[a, p]
                for q in range(p + 1):
                    joint[p, q] += information[a, p, q]
        for p in range(terms):
            joint[p, p] += 1 / prior[1, p] ** 2
            joint[terms, p] += prior[0, p] / prior[1, p] ** 2
            for q in range(p + 1):
                pooled[0, p, q] = joint[p, q]
        root = inverse_roots(pooled)[0]
        evidence[draw] -= joint[terms, terms] / 2
        for p in range(terms):
            pull[p] = 0
            for q in range(p + 1):
                pull[p] += root[p, q] * joint[terms, q]
            evidence[draw] += pull[p] ** 2 / 2 + np.log(root[p, p])
        if not len(mu):
            continue

        for p in range(terms):
            pull[p] += mu[draw, p]
            mu[draw, p] = 0
            for q in range(p + 1):
                mu[draw, q] += root[p, q] * pull[p]
        for a in range(animals):
            for i in range(n):
                normals[i] = offsets[draw, a, i]
                offsets[draw, a, i] = centres[draw, a, i] = 0
                rest = white[a, i, terms]
                for p in range(terms):
                    rest -= white[a, i, p] * mu[draw, p]
                for j in range(i + 1):
                    centres[draw, a, j] += roots[a, i, j] * rest
                    offsets[draw, a, j] += roots[a, i, j] * normals[i]
    return evidence
