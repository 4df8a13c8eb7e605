"""How the state holds the heading: in sectors, or by a few angular harmonics."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.master_equation.length_table import TurnLaw

MOST_HEADINGS = 64
# The largest concentration whose turns are still resolved by that many headings.
MOST_KAPPA = (MOST_HEADINGS / 5) ** 2
# The largest kappa for 1, 2, ... harmonics. Each keeps the density of turns positive.
_HARMONIC_KAPPAS = (0.4, 1.1, 1.8, 2.5)
_FINE_SECTORS = 24


@dataclass(frozen=True)
class Headings:
    """`count` evenly spaced headings, of which the first is along the x axis.

    Without `smooth`, each stands for its sector. With it, their values interpolate a sum of
    ``count // 2`` harmonics, and single ones may be negative. A broad turn wipes out the higher
    harmonics, so this needs a third as many headings for the same accuracy.
    """

    count: int
    smooth: bool = False

    @classmethod
    def choose(cls, kappa: float, *, von_mises: bool, precise: bool) -> "Headings":
        """Take the fewest that resolve turns of this concentration. `precise` takes a few more."""
        if von_mises and kappa == 0:
            return cls(1)
        if von_mises and kappa <= _HARMONIC_KAPPAS[-1]:
            harmonics = int(np.searchsorted(_HARMONIC_KAPPAS, kappa)) + 1 + precise
            return cls(2 * harmonics + 1, smooth=True)
        # A sector is then not much wider than a typical turn.
        eighths = max(2, math.ceil(5 * math.sqrt(kappa) / 8))
        return cls(min((12 if precise else 8) * eighths, MOST_HEADINGS))

    @property
    def blend(self) -> Floats:
        """``[heading, sector]``: how each heading's kernel is made from those of equal sectors."""
        if not self.smooth:
            return np.eye(self.count)
        # The sinc undoes the blur of a sector's width.
        waves = self._waves(self._angles(self.count)) / np.sinc(self._orders / _FINE_SECTORS)
        return (waves @ self._waves(-self._angles(_FINE_SECTORS)).T).real / _FINE_SECTORS

    def turns(self, law: TurnLaw, kappa: float) -> Floats:
        """Give the chances ``[previous heading, next heading]``."""
        if self.smooth:
            harmonics = law.mean(np.asarray(kappa), self._orders)
            chances = (self._waves(-self._angles(self.count)) @ harmonics).real / self.count
        else:
            chances = law.by_sector(kappa, self.count)
        return chances[(np.arange(self.count) - np.arange(self.count)[:, None]) % self.count]

    def facing(self, heading: float | None) -> Floats:
        """Give each heading's share of an animal that faces this way, or any way."""
        if heading is None or self.count == 1:
            return np.full(self.count, 1 / self.count)
        away = (heading - self._angles(self.count) + np.pi) % (2 * np.pi) - np.pi
        if self.smooth:
            return self._waves(away).real.mean(axis=1)
        return np.maximum(1 - np.abs(away) * self.count / (2 * np.pi), 0)

    @property
    def _orders(self) -> np.ndarray:
        return np.arange(self.count) - self.count // 2

    def _waves(self, angles: Floats) -> np.ndarray:
        return np.exp(1j * np.outer(angles, self._orders))

    @staticmethod
    def _angles(count: int) -> Floats:
        return 2 * np.pi * np.arange(count) / count
