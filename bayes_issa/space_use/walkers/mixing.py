"""Signs that walkers have not reached their steady state."""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.scene.frame import Frame

_BLOCKS_A_SIDE = 5
_STRIDE = 8  # successive positions are alike, so a few stand for all


class Mixing:
    """Collects how the counted positions go with the walkers' starts."""

    def __init__(self, frame: Frame) -> None:
        self._shape = frame.grid.shape
        self._count, self._sums = 0, np.zeros((5, 2))

    def add(self, origins: Floats, trail: Floats) -> None:
        """Take starts [herd, member, 2] and positions [herd, member, step, 2]."""
        now = trail[:, :, ::_STRIDE]
        then = np.broadcast_to(origins[:, :, None], now.shape)
        parts = (then, now, then * then, now * now, then * now)
        self._sums += [[part[..., axis].sum() for axis in (0, 1)] for part in parts]
        self._count += now[..., 0].size

    @property
    def memory(self) -> float:
        """The correlation on the axis with more: the share of an error at the start that stays."""
        then, now, then_then, now_now, then_now = self._sums / self._count
        spread = np.sqrt(np.maximum((then_then - then**2) * (now_now - now**2), 1e-12))
        return float(np.clip(((then_now - then * now) / spread).max(), 0, 1))

    def drift(self, changes: Floats) -> float:
        """The total variation of the groups' changes of use [group, y, x], beyond their noise."""
        for axis, size in enumerate(self._shape, start=1):
            edges = np.unique(np.arange(_BLOCKS_A_SIDE) * size // _BLOCKS_A_SIDE)
            changes = np.add.reduceat(changes, edges, axis)
        error = changes.std(axis=0, ddof=1) / np.sqrt(len(changes))
        return float(np.maximum(np.abs(changes.mean(axis=0)) - 2 * error, 0).sum() / 2)
