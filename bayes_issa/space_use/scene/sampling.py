"""Read fine layers at only as many places as a map's cells need.

Cells are sampled and never averaged, since the mean of exp(beta x) is not exp(beta mean x).
"""

import math
from dataclasses import dataclass

import numpy as np
from affine import Affine

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.scene.frame import MOST_POINTS, Frame, cell_sides

_USUAL_POINTS = 2**23
# Along the side of a map's cell. Fewer would not show their own error.
FEWEST_POINTS, _AMPLE = 4, 64
_IRRATIONAL = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


@dataclass(frozen=True)
class Scattered(Grid):
    """A grid whose cells are each read at one place, which follows no pattern of the ground."""

    def centres(self) -> tuple[Floats, Floats]:
        """Those places. A window of the grid has the same."""
        t, (x, y) = self.transform, super().centres()
        across, down = (y[:, :1] / t.e * _IRRATIONAL[0]) % 1, (x[:1] / t.a * _IRRATIONAL[1]) % 1
        return x + t.a * (across - 0.5), y + t.e * (down - 0.5)


def sampled(frame: Frame, most: int | None, *, final: bool, widest: float = math.inf) -> Frame:
    """The frame with about `most` points, no more than `widest` metres apart, if it has far more.

    Unless its cells are `final`, they are just its points, and will be joined later.
    """
    points, block = frame.points, np.array(frame.block)
    count, cells = math.prod(points.shape), math.prod(frame.grid.shape)
    if count <= (most or 2 * _USUAL_POINTS):
        return frame
    if final:
        wanted = math.sqrt(most / cells) if most else min(math.sqrt(_USUAL_POINTS / cells), _AMPLE)
        least = np.ceil(block * cell_sides(points) / widest)
        block = np.minimum(block, np.maximum(max(int(wanted), FEWEST_POINTS), least)).astype(int)
        spacing = frame.block / block
    else:
        wanted = math.ceil(math.sqrt(count / (most or _USUAL_POINTS)))
        spacing = np.clip(np.floor(widest / cell_sides(points)), 1, wanted)
    if spacing.prod() < 2:
        return frame
    height, width = np.ceil(points.shape / spacing - 1e-6).astype(int).tolist()
    grid = Scattered(points.transform @ Affine.scale(*spacing[::-1]), (height, width), points.crs)
    return Frame(grid, (int(block[0]), int(block[1])))


def require_few_points(points: Grid) -> None:
    """Refuse to read more than memory holds."""
    if (count := math.prod(points.shape)) > MOST_POINTS:
        raise BayesIssaError(
            f"The layers would be read every {points.cell_size:.3g} m, at {count:.3g} places, and "
            f"the most is {MOST_POINTS:.3g}. Give smaller bounds=, or a coarser resolution=. "
            "Walkers need several places within a step, whatever the resolution."
        )
