"""From a range's factor on use to the weight on a step's end that gives it in the long run."""

from collections.abc import Sequence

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
    around = Convolution(kernel, grid.shape, torus=False)
    on_grid = around.gather(np.ones(grid.shape))[0]

    def weight(factor: Floats) -> RangeWeight:
        inside = _inside(factor := factor / factor.mean())
        wanted = np.log(np.where(inside, factor, _OUTSIDE))
        logs = wanted / power
        for _ in range(_ROUNDS):
            nearby = around.gather(np.exp(logs - logs.max()))[0] / on_grid
            found = logs + (power - 1) * (np.log(np.maximum(nearby, _ROUND_OFF)) + logs.max())
            logs += 2 / (1 + power) * (wanted - found)
        # Outside, the factor is flat or too steep to walk on, so an even slope leads home.
        logs -= slope * ndimage.distance_transform_edt(~inside, sides[::-1])
        # A range ends with its grid. Only a roamer's factor is even.
        return RangeWeight(grid, logs - logs.max(), slope * sides.min() * bool(np.ptp(factor)))

    return [weight(factor) for factor in factors]


def _inside(factor: Floats) -> Bools:
    """The range, without specks that would hold an animal on its way home."""
    patches, _ = ndimage.label(factor > _OUTSIDE, np.ones((3, 3)))
    held = np.bincount(patches.ravel(), factor.ravel()) > _OUTSIDE * factor.size
    return held[patches] & (patches > 0)
