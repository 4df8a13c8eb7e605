"""Solve for the potentials on a grid of conductances."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bayes_issa.core.arrays import Floats

# On a grid with no more rows or columns than this, a banded factor is quicker than a sparse one.
_WIDEST_BAND = 64


def factorise(down: Floats, across: Floats, grounded: Floats) -> Callable[[Floats], Floats]:
    """Give a function from the current into each node to its potential, both flat.

    Parameters
    ----------
    down, across
        The conductance from each node to that in the next row, and in the next column. Those of
        the last lead to the first.
    grounded
        The conductance from each node to a potential of 0.
    """
    height, width = grounded.shape
    degree = down + across + np.roll(down, 1, axis=0) + np.roll(across, 1, axis=1)
    diagonal = (1 + 1e-13) * degree + grounded
    if min(height, width) <= _WIDEST_BAND and not (down[-1].any() or across[:, -1].any()):
        if width <= height:
            return _banded(down, across, diagonal)
        solve = _banded(across.T, down.T, diagonal.T)
        return lambda flat: (
            solve(flat.reshape(height, width).T.ravel()).reshape(width, height).T.ravel()
        )
    index = np.arange(grounded.size).reshape(height, width)
    ends = np.ravel([np.roll(index, -1, axis) for axis in (0, 1)])
    links = sparse.coo_array(
        (np.ravel([down, across]), (np.tile(index.ravel(), 2), ends)), (index.size,) * 2
    )
    matrix = sparse.csc_array(sparse.diags_array(diagonal.ravel()) - links - links.T)
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _banded(down: Floats, across: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
    bands = np.zeros((diagonal.shape[1] + 1, diagonal.size), order="F")
    bands[0] = diagonal.ravel()
    bands[1] -= across.ravel()
    bands[-1] -= down.ravel()
    factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    return lambda flat: linalg.cho_solve_banded((factor, True), flat, check_finite=False)
