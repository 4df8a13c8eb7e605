"""Knots where there are steps, and a Matern prior on them (Lindgren et al. 2011)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft, sparse, special
from scipy.sparse.linalg import splu

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.geo.knots import bumps, corners

# A knot's key counts along rows of this width, from the origin in the middle of its field's square.
_WIDTH = 2**24
_ORIGIN = (_WIDTH + 1) * (_WIDTH // 2)
_BESIDE = np.array([-_WIDTH, -1, 1, _WIDTH])
_AROUND = np.add.outer(_WIDTH * np.arange(-1, 2), np.arange(-1, 2)).ravel()
# Robin's condition, by which an edge has about the variance of the inside (Roininen et al. 2014).
_LEAK = 0.7
FURTHEST = _WIDTH // 2 - 2  # from the origin, in spacings


@dataclass(frozen=True, eq=False)
class Lattice:
    """The knots of one field or of several, which are independent. Lengths are in spacings."""

    keys: Ints

    @classmethod
    def under(cls, places: Floats, field: Ints) -> Self:
        """The knots around ``places[x or y, place]``, and those that close gaps between them."""
        touched = np.unique(_corners(places, field)[0])
        grown = np.unique(touched[:, None] + _AROUND)
        return cls(grown[np.isin(grown[:, None] + _AROUND, grown).all(axis=1)])

    @classmethod
    def at(cls, field: Ints | int, rows: Ints, columns: Ints) -> Self:
        """From `positions`, in their order."""
        return cls(_ORIGIN + (np.int64(field) * _WIDTH + rows) * _WIDTH + columns)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def positions(self) -> Ints:
        """``[field, row or column, knot]``. Rows count northwards."""
        field, rest = np.divmod(self.keys, _WIDTH**2)
        return np.array([field, *(np.array(np.divmod(rest, _WIDTH)) - _WIDTH // 2)])

    def basis(self, places: Floats, field: Ints) -> tuple[sparse.csr_array, Bools]:
        """``[place, knot]``, and the places for which it holds, since they lie among the knots."""
        keys, weights = _corners(places, field)
        index, found = self._find(keys)
        return bumps(index, weights, len(self)), found.all(axis=1)

    def root(self, reach: float) -> sparse.csc_array:
        """The symmetric root of the precision, at an sd of 1.

        The correlation falls to 0.14 at the range `reach`.
        """
        decay, links = math.sqrt(8) / reach, self._links
        inside = links.sum(axis=1)
        diagonal = decay**2 + inside + _LEAK * decay * (len(_BESIDE) - inside)
        return ((sparse.diags_array(diagonal) - links) * _plain_sd(decay)).tocsc()

    @cached_property
    def _links(self) -> sparse.csr_array:
        index, found = self._find(self.keys[:, None] + _BESIDE)
        pairs = np.nonzero(found)[0], index[found]
        return sparse.csr_array((np.ones(found.sum()), pairs), (len(self),) * 2)

    def _find(self, keys: Ints) -> tuple[Ints, Bools]:
        index = np.searchsorted(self.keys, keys).clip(max=len(self) - 1)
        return index, self.keys[index] == keys


def prior_draw(shape: tuple[int, int], reach: float, rng: np.random.Generator) -> Floats:
    """A field with an sd of 1 on a whole rectangle, whose opposite edges are alike."""
    decay, (height, width) = math.sqrt(8) / reach, (fft.next_fast_len(n, True) for n in shape)
    waves = np.add.outer(
        *(np.cos(2 * np.pi * f) for f in (fft.fftfreq(height), fft.rfftfreq(width)))
    )
    noise = fft.rfft2(rng.standard_normal((height, width), np.float32))
    field = fft.irfft2(noise / (decay**2 + 4 - 2 * waves).astype(np.float32), (height, width))
    return field[: shape[0], : shape[1]] / _plain_sd(decay)


def factorised(matrix: sparse.sparray, *, ordered: bool = False) -> Any:
    """SuperLU's factors of a positive definite matrix. Without pivots they are Cholesky's."""
    order, options = "NATURAL" if ordered else "MMD_AT_PLUS_A", {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), order, diag_pivot_thresh=0, options=options)


def _plain_sd(decay: float) -> float:
    """That of the unscaled field on an endless lattice."""
    centre = decay**2 + 4
    return math.sqrt(2 / math.pi * special.ellipe(16 / centre**2) / (centre**2 - 16))


def _corners(places: Floats, field: Ints) -> tuple[Ints, Floats]:
    keys, weights = corners(places[1], places[0], _WIDTH)
    return keys + (_ORIGIN + field.astype(np.int64) * _WIDTH**2)[:, None], weights
