"""The Gaussian approximation's conditional posteriors, as graphs.

Given the spread between animals, the approximation makes the population means normal, and given
those, each animal. `guided` samples in the coordinates that make these normals standard.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType

from bayes_issa.core.arrays import Bools
from bayes_issa.inference import geometry_kernel
from bayes_issa.inference.approximation import Quadratic
from bayes_issa.inference.kernel_op import KernelOp, as_input, or_zeros

# A batch of Gaussians: precision[batch, n, n], and linear[batch, n] = precision @ mean.
type Gaussians = tuple[Any, Any]


class Unwhiten(KernelOp):
    """See `geometry_kernel.unwhiten`. The last output serves only the gradient."""

    kernel = geometry_kernel.unwhiten
    output_ranks = (2, 1, 3)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[2], shapes[2][:1], shapes[0]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        bars = map(or_zeros, cotangents[:2], outputs)
        return list(_UnwhitenPullback()(*bars, outputs[2], *inputs[1:]))


class _UnwhitenPullback(KernelOp):
    kernel = geometry_kernel.unwhiten_pullback
    output_ranks = (3, 2, 2)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return list(shapes[2:])


class Eliminate(KernelOp):
    """See `geometry_kernel.eliminate`. The coupling is data; the last output serves the gradient."""

    kernel = geometry_kernel.eliminate
    output_ranks = (2, 3)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [(shapes[1][2], shapes[1][2]), shapes[1]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [_EliminatePullback()(cotangents[0], outputs[1]), DisconnectedType()()]


class _EliminatePullback(KernelOp):
    kernel = geometry_kernel.eliminate_pullback
    output_ranks = (3,)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [(shapes[1][0], shapes[1][1], shapes[1][1])]


def animal_gaussians(quadratic: Quadratic, varying: Bools, mean: Any, sd: Any, mu: Any) -> Gaussians:
    """Each animal's approximate posterior, given its prior and the terms that do not vary."""
    rows = quadratic.information[:, varying]
    with_fixed = as_input(rows * ~varying, "information_with_fixed_terms")
    linear = as_input(quadratic.linear[:, varying], "animal_linear") - (with_fixed * mu).sum(axis=-1)
    information = as_input(rows[:, :, varying], "animal_information")
    return _with_prior(information, linear, mean, sd, varying.sum())


def population_gaussian(
    quadratic: Quadratic, varying: Bools, mean: Any, sd: Any, sigma: Any | None
) -> Gaussians:
    """The population means' approximate posterior, with the animals integrated out."""
    # With the linear part as a last column, one elimination gives both natural parameters.
    joint = np.concatenate([quadratic.information, quadratic.linear[..., None]], axis=-1)
    pooled = as_input(joint.sum(axis=0, keepdims=True), "pooled_information")
    if sigma is not None:
        information = as_input(joint[:, varying, :-1][:, :, varying], "varying_information")
        precision, _ = _with_prior(information, 0.0, 0.0, sigma, varying.sum())
        removed = Eliminate()(precision, as_input(joint[:, varying], "animal_coupling"))[0]
        pooled = pooled - removed[:-1]
    return _with_prior(pooled[..., :-1], pooled[..., -1], mean, sd, len(varying))


def _with_prior(information: Any, linear: Any, mean: Any, sd: Any, terms: int) -> Gaussians:
    identity = as_input(np.eye(terms), "identity")
    return information + identity / sd**2, linear + mean / sd**2
