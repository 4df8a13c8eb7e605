"""The Gaussian approximation's conditional posteriors, as graphs.

Given the spreads, the approximation makes the population means normal, and given those, each
level in turn. `guided` samples in the coordinates that make these normals standard.
A normal is given by its precision and its linear part, precision @ mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.samplers import geometry_kernel
from bayes_issa.fit.samplers.approximation import Approximation
from bayes_issa.fit.samplers.pymc import tape_kernel
from bayes_issa.fit.samplers.pymc.compat import DisconnectedType
from bayes_issa.fit.samplers.pymc.ops import KernelOp, as_constant, or_zeros

_ROUNDING = 1e-10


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


def level_precision(approximation: Approximation, depth: int, weight: Any) -> Any:
    """A level's precisions, as in `Approximation.information`, given one member's prior's."""
    level = approximation.layout.levels[depth]
    information = approximation.information(level)
    if (count := information.shape[-1] // len(level.terms)) > 1:
        apart = as_constant(np.eye(count)[:, None, :, None], "own_member")
        weight = (apart * weight[:, None, :]).reshape(information.shape[1:])
    return as_constant(information, "level_information") + weight


def level_linear(
    approximation: Approximation, depth: int, earlier: Sequence[Any], above: Any
) -> Any:
    """The likelihood's linear part in a level's ``theta[member, term]``.

    `earlier` has the departures of the levels before it. `above` has, for each that it is nested
    in, the member that holds each of its own.
    """
    layout = approximation.layout
    level = layout.levels[depth]
    rows = approximation.likelihoods[level.places.ravel()]
    own = rows[:, level.places.ravel()]
    fixed = rows[:, [-1]].toarray()[:, 0] + own @ np.resize(layout.mean[level.terms], own.shape[0])
    linear = as_constant(fixed.reshape(level.places.shape), "level_linear")
    for number, (other, departures) in enumerate(zip(layout.levels, earlier, strict=False)):
        ties = rows[:, other.places.ravel()]
        if number in above:  # theta has these already, so only terms that it lacks are left
            holds = sparse.eye_array(len(other.places), format="csr")[above[number]]
            ties = ties - own @ sparse.kron(holds, level.terms[:, None] == other.terms)
            ties = ties.multiply(abs(ties) > _ROUNDING * abs(own).max())
        if (ties := sparse.csr_array(ties)).count_nonzero():
            linear -= _sparse_product(ties, departures.flatten()).reshape(level.places.shape)
    return linear


def _sparse_product(matrix: sparse.csr_array, vector: Any) -> Any:
    """By picking entries and adding them up, which the tape can do."""
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    present = np.arange(counts.max()) < counts[:, None]
    columns = np.resize(np.arange(matrix.shape[1]), present.shape)
    entries = np.zeros(present.shape)
    columns[present], entries[present] = matrix.indices, matrix.data
    return (vector[columns.ravel()].reshape(present.shape) * as_constant(entries, "ties")).sum(1)


def population_guide(
    approximation: Approximation, sd: Any, precision: Any | None
) -> tuple[Any, Any]:
    """The population means' precision and linear part, with all effects integrated out.

    `sd` is that of their prior. The first effect has this `precision`, and the rest their estimate.
    """
    layout, mean = approximation.layout, approximation.layout.mean
    columns = np.r_[layout.levels[0].places[0], -1]

    def joint(places: Any) -> Floats:
        rows = approximation.likelihoods[places][:, columns].toarray()
        rows[:, -1] += rows[:, :-1] @ mean
        return rows

    pooled = joint(columns[:-1])
    data = as_constant(pooled[:, :-1], "information"), as_constant(pooled[:, -1], "linear")
    if precision is not None:
        blocks = approximation.information(layout.levels[1])
        coupling = joint(layout.levels[1].places.ravel()).reshape(*blocks.shape[:2], -1)
        held = blocks + np.diag(np.resize(approximation.spreads[1], blocks.shape[1]) ** -2)
        pooled += (coupling[..., :-1].mT @ np.linalg.solve(held, coupling)).sum(axis=0)
        data = Eliminate()(precision, as_constant(coupling, "ties"), as_constant(pooled, "pooled"))
    return data[0] + np.eye(len(mean)) * sd**-2, data[1] + mean * sd**-2
