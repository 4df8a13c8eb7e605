"""GMRES for the master equation, which stops on the error and not on the residual."""

from collections.abc import Callable

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.master_equation.diffusion_limit import DiffusionLimit

BASIS = 25
# The singular values say little until this many products, so the margin is wider before then.
_TELLING_PRODUCTS = 8
_ROUNDING = 1e-7


def gmres(
    advance: Callable[[Floats], Floats],
    residual: Floats,
    limit: DiffusionLimit,
    guide: Floats,
    tolerance: float,
) -> tuple[Floats, float, int]:
    """Solve ``x - advance(x) = residual``. Give x, its estimated error and the products used.

    x takes the place of `residual` in memory.

    SciPy's stops on the residual, which on a slowly mixing map can be a thousandth of the error.
    Here the diffusion turns the residual into an error, and the smallest singular value seen so
    far allows for how much the diffusion may understate it.
    """
    # In this scale the length of an error bounds twice its total variation (Cauchy-Schwarz).
    scale = np.sqrt(guide.mean(axis=0) + 0.01 / guide.size)
    # Single precision does for the basis: it is rounded after the diffusion has magnified it.
    basis = np.empty((BASIS + 1, guide.size), np.float32)
    direction = residual

    def precondition(surplus: Floats, out: Floats) -> float:
        settled = limit.settle(surplus.sum(axis=0))
        _add_and_scale(surplus, guide, settled, scale, out.reshape(guide.shape))
        return float(np.linalg.norm(out))

    hessenberg, target = np.zeros((BASIS + 1, BASIS)), np.zeros(BASIS + 1)
    norm = target[0] = precondition(residual, basis[0])
    if not norm > 1e-3 * tolerance:
        return np.zeros_like(guide), norm, 0
    for size in range(1, BASIS + 1):
        basis[size - 1] /= norm
        np.multiply(basis[size - 1].reshape(guide.shape), scale, out=direction)
        direction -= advance(direction)
        vector = basis[size]
        before = precondition(direction, vector)
        hessenberg[:size, size - 1] = overlap = basis[:size] @ vector
        vector -= overlap @ basis[:size]
        hessenberg[size, size - 1] = norm = float(np.linalg.norm(vector))
        small = hessenberg[: size + 1, :size]
        steps, _, _, singular = np.linalg.lstsq(small, target[: size + 1])
        # Rounding the basis leaves a residual that the small system does not show.
        left = np.linalg.norm(small @ steps - target[: size + 1])
        left += _ROUNDING * np.linalg.norm(np.abs(small) @ np.abs(steps))
        error = float(left / 2 / min(singular[-1], 1.0))
        wanted = tolerance * min(size / _TELLING_PRODUCTS, 1)
        if (error <= wanted and size > 1) or norm <= _ROUNDING * before:
            break
    np.multiply(
        (steps.astype(np.float32) @ basis[:size]).reshape(guide.shape), scale, out=direction
    )
    return direction, error, size


@compiled
def _add_and_scale(
    surplus: Floats, guide: Floats, settled: Floats, scale: Floats, out: Floats
) -> None:
    count, height, width = surplus.shape
    for row in range(height):
        inverse = 1 / scale[row]
        for heading in range(count):
            own, share, target = surplus[heading, row], guide[heading, row], out[heading, row]
            for column in range(width):
                target[column] = (own[column] + share[column] * settled[row, column]) * inverse[
                    column
                ]
