"""The scale of the priors, and the way from it to coefficients in the user's units.

An animal's parameters are `theta`. For most terms that is the coefficient of the centred column
per within-stratum sd. For a gamma's main terms it is the log shape and the log rate.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.design.design import Design

POOLINGS = ("partial", "complete", "none")
SLOPES = ("normal", "student")
FREEDOM = 4  # of Student's t, which is scaled so that `sigma` is still its sd
T_SCALE = ((FREEDOM - 2) / FREEDOM) ** 0.5


@dataclass(frozen=True)
class Link:
    """Coefficients of the centred columns, as ``slope * theta + gain * exp(theta) + shift``."""

    slope: Floats
    gain: Floats
    shift: Floats

    @classmethod
    def of(cls, design: Design) -> Self:
        """The link that keeps the baseline kernel proper."""
        slope = 1 / design.scales
        gain, shift = np.zeros_like(slope), np.zeros_like(slope)
        if design.kernel and design.kernel.step_length:
            shape, rate = design.main_term("log_sl_"), design.main_term("sl_")
            slope[[shape, rate]] = 0
            gain[shape], shift[shape], gain[rate] = 1, -1, -1
        return cls(slope, gain, shift)

    def times(self, factor: Floats) -> Self:
        """The link to coefficients that are `factor` times as large."""
        return type(self)(self.slope * factor, self.gain * factor, self.shift * factor)

    def __call__(self, theta: Floats) -> Floats:
        return apply_link(theta, self.slope, self.gain, self.shift, np)

    def derivative(self, theta: Floats) -> Floats:
        """Of each coefficient by its own parameter."""
        return self.slope + self.gain * np.exp(theta * (self.gain != 0))

    def inverse(self, coefficients: Floats) -> Floats:
        """Theta, with NaN for both shape and rate if either is not positive."""
        ratio, logged = (coefficients - self.shift) / (self.slope + self.gain), self.gain != 0
        proper = (ratio[..., logged] > 0).all(axis=-1, keepdims=True)
        return np.where(logged, np.log(np.where(proper & logged, ratio, np.nan)), ratio)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        """Of the coefficients, when theta is normal."""
        both_logged = np.outer(self.gain, self.gain) != 0
        slopes = self.derivative(mean + np.diagonal(covariance, axis1=-2, axis2=-1) / 2)
        inner = np.where(both_logged, np.expm1(covariance * both_logged), covariance)
        return slopes[..., :, None] * inner * slopes[..., None, :]


def apply_link(theta: Any, slope: Any, gain: Any, shift: Any, library: Any) -> Any:
    """The link, in NumPy or PyTensor. Terms that are not logged never reach `exp`."""
    return slope * theta + gain * library.exp(theta * library.abs(library.sign(gain))) + shift


def user_coefficients(design: Design, theta: Floats) -> Floats:
    """Coefficients in the user's units, with terms on the last axis."""
    return Link.of(design)(theta) @ np.array(design.uncentre).T


def user_covariance(design: Design, mean: Floats, factor: Floats) -> Floats:
    """Between animals and in the user's units, if theta is ``mean + factor @ normals``."""
    uncentre = np.array(design.uncentre)
    return uncentre @ Link.of(design).covariance(mean, factor @ factor.mT) @ uncentre.T


def heavy_tailed(design: Design, slopes: str) -> Bools:
    """Which parameters are Student's t. Were the logs, shape and rate would have no mean."""
    return (Link.of(design).gain == 0) & (slopes == "student")


def varying_terms(design: Design, pooling: str) -> Bools:
    """Which of the parameters differ between animals."""
    by_formula = np.array([column.varies for column in design.columns])
    return by_formula if pooling == "partial" else np.full(len(by_formula), pooling == "none")
