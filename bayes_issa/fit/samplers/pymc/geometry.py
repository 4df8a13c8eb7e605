"""The Gaussian approximation's conditional posteriors, as graphs.

Given the spread between animals, the approximation makes the population means normal, and given
those, each animal. `guided` samples in the coordinates that make these normals standard.
A normal is given by its precision and its linear part, precision @ mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.fit.samplers import geometry_kernel
from bayes_issa.fit.samplers.approximation import Quadratic
from bayes_issa.fit.samplers.pymc import tape_kernel
from bayes_issa.fit.samplers.pymc.compat import DisconnectedType
from bayes_issa.fit.samplers.pymc.ops import KernelOp, as_constant, or_zeros


class Unwhiten(KernelOp):
    """See `geometry_kernel.unwhiten`. The last output serves only the gradient."""

    kernel = geometry_kernel.unwhiten
    instruction = tape_kernel.UNWHITEN
    output_ranks = (2, 1, 3)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[2], shapes[2][:1], shapes[0]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        bars = map(or_zeros, cotangents[:2], outputs)
        return list(_UnwhitenPullback()(*bars, outputs[2], *inputs[1:]))


class _UnwhitenPullback(KernelOp):
    kernel = geometry_kernel.unwhiten_pullback
    instruction = tape_kernel.UNWHITEN_PULLBACK
    output_ranks = (3, 2, 2)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return list(shapes[2:])


class Eliminate(KernelOp):
    """See `geometry_kernel.eliminate`. Only the first input is differentiated."""

    kernel = geometry_kernel.eliminate
    instruction = tape_kernel.ELIMINATE
    output_ranks = (2, 1, 3)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[2][:1] * 2, shapes[2][:1], shapes[1]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, True, False], [False] * 3, [False] * 3]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        slope = _EliminatePullback()(*map(or_zeros, cotangents[:2], outputs), outputs[2])
        return [slope, DisconnectedType()(), DisconnectedType()()]


class _EliminatePullback(KernelOp):
    kernel = geometry_kernel.eliminate_pullback
    instruction = tape_kernel.ELIMINATE_PULLBACK
    output_ranks = (3,)

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [(*shapes[2][:2], shapes[2][1])]


def inverse(matrix: Any, size: int) -> Any:
    """Of a positive definite matrix, by a kernel that the tape has."""
    identity = as_constant(np.eye(size, size + 1)[None], "identity_coupling")
    return -Eliminate()(matrix[None], identity, as_constant(np.zeros((size, size + 1)), "zeros"))[0]


def animal_precision(quadratic: Quadratic, varying: Bools, prior_precision: Any) -> Any:
    """Each animal's approximate posterior precision, given that of its prior as a matrix."""
    information = quadratic.information[:, varying][:, :, varying]
    return as_constant(information, "animal_information") + prior_precision


def animal_linear(quadratic: Quadratic, varying: Bools, prior_linear: Any, parent: Any) -> Any:
    """The matching linear part, given its prior's and the parents' terms that do not vary."""
    linear = as_constant(quadratic.linear[:, varying], "animal_linear") + prior_linear
    if varying.all():
        return linear
    with_fixed = as_constant(quadratic.information[:, varying] * ~varying, "with_fixed_terms")
    return linear - (with_fixed * parent[..., None, :]).sum(axis=-1)


def population_guide(
    quadratic: Quadratic, varying: Bools, mean: Floats, sd: Any, precision: Any | None
) -> tuple[Any, Any]:
    """The population means' precision and linear part, with the animals integrated out.

    `mean` and `sd` are those of their prior.
    """
    joint = np.concatenate([quadratic.information, quadratic.linear[..., None]], axis=-1)
    pooled = as_constant(joint.sum(axis=0), "pooled_information")
    data = pooled[:, :-1], pooled[:, -1]
    if precision is not None:
        data = Eliminate()(precision, as_constant(joint[:, varying], "animal_coupling"), pooled)[:2]
    return data[0] + np.eye(len(mean)) * sd**-2, data[1] + mean * sd**-2
