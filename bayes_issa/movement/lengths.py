"""The four families of step length, by their natural parameters (Appendix S2)."""

from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from bayes_issa.core.errors import require_number
from bayes_issa.movement.length_law import LengthLaw, Numbers


@dataclass(frozen=True)
class LengthFamily:
    """What the families share.

    Attributes
    ----------
    terms
        The step attributes that the log density is linear in.
    rate_term
        The one whose coefficient must be negative.
    """

    name: ClassVar[str]
    terms: ClassVar[tuple[str, ...]]
    rate_term: ClassVar[str]

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = require_number(name, getattr(self, name), positive=name != "mu")
            object.__setattr__(self, name, value)

    @property
    def mean(self) -> float:
        """The mean length, in metres."""
        return float(f"{self.law().mean:.14g}")  # so that 2 times 100 is 200

    @property
    def coefficients(self) -> dict[str, float]:
        """The same density, as coefficients of step attributes."""
        shape, rate = self._shape_and_rate()
        return {term: -rate if term == self.rate_term else shape - 1 for term in self.terms}

    def law(self, shortest: float = 0.0) -> LengthLaw:
        """The distribution on lengths of at least `shortest`.

        :meta private:
        """
        return LengthLaw(self.rate_term, *self._shape_and_rate(), shortest)

    @classmethod
    def natural(cls, shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        """The family's own parameters, from those of a `law`, for arrays too.

        :meta private:
        """
        return cls._natural(shape, rate)

    def _shape_and_rate(self) -> tuple[float, float]:
        raise NotImplementedError

    @staticmethod
    def _natural(shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        raise NotImplementedError


@dataclass(frozen=True)
class Gamma(LengthFamily):
    """Step lengths with density proportional to ``l**(shape - 1) * exp(-l / scale)``.

    Parameters
    ----------
    shape
        Below 1, the shortest steps are the commonest.
    scale
        In metres. The mean length is ``shape * scale``.

    Examples
    --------
    >>> Gamma(shape=2, scale=100).mean
    200.0
    """

    shape: float
    scale: float
    name, terms, rate_term = "gamma", ("sl_", "log_sl_"), "sl_"

    def _shape_and_rate(self) -> tuple[float, float]:
        return self.shape, 1 / self.scale

    @staticmethod
    def _natural(shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        return {"shape": shape, "scale": 1 / rate}


@dataclass(frozen=True)
class Exponential(LengthFamily):
    """Step lengths with density proportional to ``exp(-rate * l)``.

    Parameters
    ----------
    rate
        For a metre. The mean length is ``1 / rate``.

    Examples
    --------
    >>> Exponential(rate=0.01).coefficients
    {'sl_': -0.01}
    """

    rate: float
    name, terms, rate_term = "exponential", ("sl_",), "sl_"

    def _shape_and_rate(self) -> tuple[float, float]:
        return 1.0, self.rate

    @staticmethod
    def _natural(shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        return {"rate": rate}


@dataclass(frozen=True)
class HalfNormal(LengthFamily):
    """Step lengths with density proportional to ``exp(-l**2 / (2 * sigma**2))``.

    Parameters
    ----------
    sigma
        In metres. The mean length is ``sigma * sqrt(2 / pi)``.

    Examples
    --------
    >>> HalfNormal(sigma=100).coefficients
    {'sl_sq_': -5e-05}
    """

    sigma: float
    name, terms, rate_term = "halfnormal", ("sl_sq_",), "sl_sq_"

    def _shape_and_rate(self) -> tuple[float, float]:
        return 1.0, 0.5 / self.sigma**2

    @staticmethod
    def _natural(shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        return {"sigma": np.sqrt(0.5 / rate)}


@dataclass(frozen=True)
class LogNormal(LengthFamily):
    """Step lengths whose log is normal.

    Parameters
    ----------
    mu, sigma
        The mean and the sd of the natural log of the length in metres.

    Examples
    --------
    >>> LogNormal(mu=4, sigma=1).coefficients
    {'log_sl_': 3.0, 'log_sl_sq_': -0.5}
    """

    mu: float
    sigma: float
    name, terms, rate_term = "lognormal", ("log_sl_", "log_sl_sq_"), "log_sl_sq_"

    # The paper's Eq. 2.4 misprints the coefficient of ln l, which is mu / sigma^2 - 1.
    def _shape_and_rate(self) -> tuple[float, float]:
        return self.mu / self.sigma**2, 0.5 / self.sigma**2

    @staticmethod
    def _natural(shape: Numbers, rate: Numbers) -> dict[str, Numbers]:
        return {"mu": shape / (2 * rate), "sigma": np.sqrt(0.5 / rate)}


FAMILIES: dict[str, type[LengthFamily]] = {
    family.name: family for family in (Exponential, HalfNormal, Gamma, LogNormal)
}
