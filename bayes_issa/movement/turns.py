"""Von Mises turns."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import require_number

# A tentative fit only has to be a usable proposal, also for a straight track.
_LARGEST_TENTATIVE_KAPPA = 1000.0


@dataclass(frozen=True)
class VonMises:
    """Turns with density proportional to ``exp(kappa * cos(turn))``.

    Parameters
    ----------
    kappa
        Positive for an animal that keeps its heading, 0 for uniform turns, and negative for
        one that turns back.

    Examples
    --------
    >>> VonMises(kappa=0.5).coefficients
    {'cos_ta_': 0.5}
    """

    kappa: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "kappa", require_number("kappa", self.kappa))

    @property
    def coefficients(self) -> dict[str, float]:
        """The same density, as coefficients of step attributes."""
        return {"cos_ta_": self.kappa}


def von_mises_log_density(turning: VonMises, cosines: Floats) -> Floats:
    """The log density of turns, given their cosines."""
    kappa = turning.kappa
    return kappa * cosines - abs(kappa) - np.log(2 * np.pi * special.i0e(kappa))


def draw_von_mises(turning: VonMises, rng: np.random.Generator, size: int) -> Floats:
    """Draw turns, in radians between -pi and pi."""
    return rng.vonmises(0.0 if turning.kappa >= 0 else np.pi, abs(turning.kappa), size)


def fit_von_mises(cosines: Floats) -> VonMises:
    """Fit kappa about 0, with its sign, to the cosines of turns by maximum likelihood."""
    mean_cosine = float(cosines.mean()) if len(cosines) else 0.0

    def score(kappa: float) -> float:
        return abs(mean_cosine) - special.i1e(kappa) / special.i0e(kappa)

    largest = _LARGEST_TENTATIVE_KAPPA
    size = largest if score(largest) > 0 else optimize.brentq(score, 0, largest)
    return VonMises(float(np.copysign(size, mean_cosine)))
