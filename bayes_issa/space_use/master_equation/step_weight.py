"""From a range's factor on use to the weight on a step's end that gives it in the long run."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.geo.grid import Grid
from bayes_issa.model.likelihood.states.chain import long_run_shares
from bayes_issa.space_use.master_equation.cell_kernel import SPACING, cell_kernel
from bayes_issa.space_use.master_equation.convolution import Convolution
from bayes_issa.space_use.master_equation.headings import Headings
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.scene.frame import ground_metres
from bayes_issa.space_use.scene.range_weight import RangeWeight

# Ground that holds under this share of the factor is outside the range.
_OUTSIDE = 1e-3
# Without persistence, an animal outside heads home by this share of a mean step.
_HOMING = 0.25
# With kappa under 3, each round leaves a third of the error, or less.
_ROUNDS = 6
_ROUND_OFF = 1e-14
_DRAWS_AT_ONCE = 8


def switching_power(motions: Sequence[Motion], chances: Floats) -> float:
    """The drift over the diffusion of a walk that switches between kernels by `chances`."""
    tables = [motion.table() for motion in motions]
    mean = np.array([table.masses @ table.lengths for table in tables])
    square, carried, _ = np.transpose([table.moments for table in tables])
    cosine = carried / (carried + mean**2)
    # How far the steps after one in each state will go along it.
    later = np.linalg.solve(np.eye(len(mean)) - chances * cosine, chances @ (cosine * mean))
    drift = square - (cosine * mean) ** 2 + mean * later * (1 - cosine**2)
    shares = long_run_shares(chances)
    return float(shares @ drift / (shares @ (square / 2 + mean * later)))


def step_weights(
    grid: Grid, factors: Floats, motion: Motion, power: float | None = None
) -> list[RangeWeight]:
    """Give a weight g for each of ``factors[draw, y, x]``, for a walk with this single kernel K.

    It solves ``G = g (K * g) ** (p - 1)``. Without persistence p is 2, and on even habitat that is
    the exact steady state. Otherwise p is the walk's drift over its diffusion, which is exact
    where G varies slowly. A walk with states gives its own `power`.
    """
    metres = ground_metres(grid)
    sides = np.hypot(*metres)
    table = motion.table()
    power = power or table.moments.drift / table.moments.diffusion
    slope = 2 * _HOMING * (table.masses @ table.lengths) / table.moments.square
    near = motion.table(float(np.hypot(*sides * grid.shape[::-1])), SPACING * sides.min())
    kernel = cell_kernel(near, metres, Headings(1)).cells[0]
    on_grid = Convolution(kernel, grid.shape, torus=False).gather(np.ones(grid.shape))

    def weights(factors: Floats) -> Iterator[RangeWeight]:
        around = Convolution(kernel.repeat(len(factors), axis=0), grid.shape, torus=False)
        factors = factors / factors.mean(axis=(1, 2), keepdims=True)
        insides = list(map(_inside, factors))
        wanted = np.log(np.where(insides, factors, _OUTSIDE))
        found = wanted / power
        for _ in range(_ROUNDS):
            most = found.max(axis=(1, 2), keepdims=True)
            nearby = np.maximum(around.gather(np.exp(found - most)) / on_grid, _ROUND_OFF)
            found += 2 / (1 + power) * (wanted - found - (power - 1) * (np.log(nearby) + most))
        for logs, inside, factor in zip(found, insides, factors, strict=True):
            # Outside, the factor is flat or too steep to walk on, so an even slope leads home.
            logs -= slope * ndimage.distance_transform_edt(~inside, sides[::-1])
            # A range ends with its grid. Only a roamer's factor is even.
            yield RangeWeight(grid, logs - logs.max(), slope * sides.min() * bool(np.ptp(factor)))

    parts = (
        factors[first : first + _DRAWS_AT_ONCE] for first in range(0, len(factors), _DRAWS_AT_ONCE)
    )
    return [weight for part in parts for weight in weights(part)]


def _inside(factor: Floats) -> Bools:
    """The range, without specks that would hold an animal on its way home."""
    patches, _ = ndimage.label(factor > _OUTSIDE, np.ones((3, 3)))
    held = np.bincount(patches.ravel(), factor.ravel()) > _OUTSIDE * factor.size
    return held[patches] & (patches > 0)
