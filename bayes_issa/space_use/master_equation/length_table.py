"""One selection-free kernel as a table of lengths, each with its turns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats

# The share of the mean square length, that of the longest steps, which a table leaves out.
TAIL = 1e-3
# Bands are at most this far apart in their mean cosine.
_BAND_WIDTH = 0.4


class Moments[T: (float, Floats)](NamedTuple):
    """What sets a walk's large-scale spread and drift, for successive steps d0, d1, ...

    Attributes
    ----------
    square, carried
        ``E[d0 d0']`` and ``sum_{k>0} E[d0 dk']``.
    foreseen
        The part of their sum that the heading before d0 already decides. Selection acts among the
        steps that are open at a given heading, so it has no hold on this part.
    """

    square: T
    carried: T
    foreseen: T

    @property
    def diffusion(self) -> T:
        """Half the growth in a step of the variance of position."""
        return self.square / 2 + self.carried

    @property
    def drift(self) -> T:
        """The mean step, for a unit gradient in the log weights."""
        return self.square + self.carried - self.foreseen


@dataclass(frozen=True, eq=False)
class TurnLaw:
    """Turns with the weights ``exp(logs + kappa * cos(turn))``. Without `turns`, von Mises."""

    turns: Floats | None = None
    logs: Floats | float = 0.0

    def log_mass(self, kappas: Floats) -> Floats:
        """The log of the mean weight, at each kappa."""
        if self.turns is None:
            return np.log(special.i0e(kappas)) + np.abs(kappas)
        return special.logsumexp(self._logs(kappas), axis=-1) - np.log(len(self.turns))

    def mean(self, kappas: Floats, order: int | np.ndarray = 1) -> np.ndarray:
        """The mean of ``exp(1j * order * turn)``, at each kappa. A von Mises takes many orders."""
        if self.turns is None:
            return special.ive(order, kappas) / special.i0e(kappas)
        return special.softmax(self._logs(kappas), axis=-1) @ np.exp(1j * order * self.turns)

    def by_sector(self, kappa: float, headings: int) -> Floats:
        """The chance of a turn to the left by each whole number of sectors."""
        if self.turns is None:
            # Sampling the density at the sectors' centres keeps its mean cosine.
            logs = kappa * np.cos(2 * np.pi * np.arange(headings) / headings)
            weights = np.exp(logs - logs.max())
            return weights / weights.sum()
        chances = special.softmax(self._logs(np.array(kappa)))
        sectors, beyond = np.divmod(self.turns * headings / (2 * np.pi), 1)
        return sum(
            np.bincount((sectors.astype(int) + side) % headings, chances * share, headings)
            for side, share in enumerate((1 - beyond, beyond))
        )  # type: ignore[return-value]

    def _logs(self, kappas: Floats) -> Floats:
        assert self.turns is not None
        return self.logs + kappas[..., None] * np.cos(self.turns)


@dataclass(frozen=True, eq=False)
class LengthTable:
    """A quadrature rule for one kernel.

    Attributes
    ----------
    lengths, masses
        In metres and rising, with their chances.
    kappas
        That of each length's turns, or one for all.
    log_mass
        The log of the integral that the masses were divided by.
    """

    lengths: Floats
    masses: Floats
    kappas: Floats
    turns: TurnLaw
    log_mass: float

    @property
    def moments(self) -> Moments[float]:
        """Summed over both axes, in square metres."""
        turned = self.masses * self.turns.mean(self.kappas)
        following = turned @ self.lengths
        later = following / (1 - turned.sum() + 1e-12)
        return Moments(
            float(self.masses @ self.lengths**2),
            float((self.masses @ self.lengths * later).real),
            float((following.conjugate() * later).real),
        )

    @property
    def concentration(self) -> float:
        """The size of kappa that a von Mises as narrow as these turns has."""
        # Long steps count for more, since they carry the animal.
        weights = self.masses * self.lengths / (self.masses @ self.lengths)
        if self.turns.turns is None:
            return math.sqrt(float((weights * self.kappas**2).sum()))
        size = max(float((weights * abs(self.turns.mean(self.kappas, n))).sum()) for n in (1, 2))
        # Banerjee et al.'s (2005) inverse of the mean cosine.
        return size * (2 - size**2) / max(1 - size**2, 1e-6)

    def bands(self) -> tuple[Floats, Floats]:
        """Split the steps into a few bands, in each of which turns do not depend on length.

        Each length is shared between two bands so that it keeps its own mean cosine. This keeps
        the walk's drift and diffusion. Gives each band's kappa, and masses ``[band, length]``.
        """
        cosines = self.turns.mean(self.kappas).real
        if np.ptp(cosines) < 1e-6:
            return self.kappas[:1], self.masses[None]
        count = math.ceil(np.ptp(cosines) / _BAND_WIDTH) + 1
        wanted = np.linspace(cosines.min(), cosines.max(), count)
        knots, first = np.unique(cosines, return_index=True)
        chosen = np.unique(np.abs(knots - wanted[:, None]).argmin(axis=1))
        hats = [np.interp(cosines, knots[chosen], row) for row in np.eye(len(chosen))]
        return self.kappas[first[chosen]], self.masses * np.array(hats)
