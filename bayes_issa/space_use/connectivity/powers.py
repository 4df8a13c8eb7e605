"""Many powers of a linear map from few products, in a Krylov space.

A walk spreads like the root of its steps, and so does the degree of a polynomial that follows it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.maps.bands import release

_BLOCK, _COLUMNS, _HELD_COLUMNS = 6, 2**12, 2**18
# A vector with less than this share of its length outside the others' span is cleared of them.
_LEAST_NEW, _EXHAUSTED = 0.15, 1e-5
# Inner products are taken between sketches of this length (Balabanov and Grigori 2022).
_SKETCH = 2**15
_SIGNS = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), _SKETCH + 65_537)


class Powers(NamedTuple):
    """Power k is ``weights[:, k]`` on orthonormal axes, which are ``axes @ basis``.

    `probed` has its products ``[probe, k]``.
    """

    basis: Floats
    axes: Floats
    weights: Floats
    probed: Floats

    def vectors(self, rows: Floats) -> Floats:
        """Those that have these weights."""
        rows, basis = (rows @ self.axes).astype(self.basis.dtype), self.basis
        out = np.empty((len(rows), basis.shape[1]), basis.dtype)
        for first in range(0, basis.shape[1], _HELD_COLUMNS):
            own = slice(first, first + _HELD_COLUMNS)
            out[:, own] = rows @ basis[:, own]
            release(basis)
        return out


def most_products(count: int) -> int:
    """Those after which `powers` gives up."""
    return min(count, 20 + round(5.5 * math.sqrt(count)))


def powers(
    apply: Callable[[Floats], Floats],
    first: Floats,
    probes: Floats,
    count: int,
    basis: Floats,
    is_done: Callable[[Floats, float, int], bool],
) -> Powers | None:
    """Follow `first` through powers 0 to ``count - 1``, or give None if they do not converge.

    `basis` is room for `most_products` flat vectors. Now and then, `is_done` is given the running
    sums of each probe's products, a rough bound on the error of any entry of a sum of powers, and
    the vectors so far.
    """
    (hessenberg, gram), seen = (
        np.zeros((2, *(len(basis),) * 2)),
        np.zeros((len(probes), len(basis))),
    )
    sketches, unclean = np.zeros((len(basis), _SKETCH), basis.dtype), 0
    vector, sizes = first.flatten(), np.zeros(len(basis))
    for used, new in enumerate(sketches):
        # To read the whole basis for each vector would take longer than the steps. So each is
        # made orthogonal to the last two, and two in a row to all when too little of one is new.
        _sketch(vector, _SIGNS, new)
        products, own = (
            np.dot(sketches[: used + 1], new).astype(float),
            slice(max(used - 2, 0), used),
        )
        near, whole = (np.linalg.solve(gram[s, s], products[s]) for s in (own, slice(used)))
        left = products[used] - near @ products[own], products[used] - whole @ products[:used]
        if unclean := max(unclean - 1, 0) or 2 * (left[1] < _LEAST_NEW**2 * left[0]):
            near, own = whole, slice(used)
        new -= np.dot(near.astype(new.dtype), sketches[own])
        if not (size := float(np.linalg.norm(new))) > _EXHAUSTED * math.sqrt(products[used]):
            empty = basis[:0], np.eye(0), np.zeros((0, count)), np.zeros((len(probes), count))
            return None if used else Powers(*empty)
        new /= size
        for start in range(0, len(vector), _HELD_COLUMNS):
            _reduce(
                vector, near.astype(new.dtype), new.dtype.type(1 / size), basis[: used + 1], start
            )
            release(basis)
        gram[used, : used + 1] = gram[: used + 1, used] = np.dot(sketches[: used + 1], new)
        # Unlike `@`, `dot` lets other threads run also when its result is small.
        seen[:, used], sizes[used] = np.dot(probes, basis[used]), size
        if used:
            hessenberg[own, used - 1], hessenberg[used, used - 1] = near, size
        if used and used % _BLOCK == 0:
            try:
                factor = np.linalg.cholesky(gram[: used + 1, : used + 1], upper=True)
            except np.linalg.LinAlgError:
                return None
            axes = np.linalg.inv(factor[:-1, :-1])
            with np.errstate(all="ignore"):  # early on, the powers may overflow
                matrix = factor[:-1] @ hessenberg[: used + 1, :used] @ axes
                weights = sizes[0] * _first_columns(matrix, count)
                rest = np.abs(weights[-1]).sum() * np.abs(basis[used - 1]).max()
                if is_done(np.cumsum(probed := seen[:, :used] @ axes @ weights, 1), rest, used):
                    return Powers(basis[:used], axes.T, weights, probed)
        vector = apply(basis[used].reshape(first.shape)).ravel()
    return None


@compiled
def _sketch(vector: Floats, signs: Floats, out: Floats) -> None:
    """Add the vector to `out` piece by piece with random signs, which keeps its inner products."""
    for first in range(0, len(vector), len(out)):
        piece, own = vector[first : first + len(out)], signs[first % (len(signs) - len(out)) :]
        for k in range(len(piece)):
            out[k] += own[k] * piece[k]


@compiled
def _reduce(vector: Floats, overlaps: Floats, scale: float, basis: Floats, start: int) -> None:
    """Make some columns of the last row ``(vector - overlaps @ the rows before) * scale``."""
    for first in range(start, min(start + _HELD_COLUMNS, len(vector)), _COLUMNS):
        out, source = basis[-1, first : first + _COLUMNS], vector[first : first + _COLUMNS]
        for row, overlap in enumerate(overlaps):
            other = basis[row - len(overlaps) - 1, first : first + _COLUMNS]
            for k in range(len(out)):
                source[k] -= overlap * other[k]
        for k in range(len(out)):
            out[k] = source[k] * scale


def _first_columns(matrix: Floats, count: int) -> Floats:
    """Those of the powers 0 to ``count - 1``, by doubling."""
    columns = np.eye(len(matrix), 1)
    while columns.shape[1] < count:
        columns, matrix = np.hstack([columns, matrix @ columns]), matrix @ matrix
    return columns[:, :count]
