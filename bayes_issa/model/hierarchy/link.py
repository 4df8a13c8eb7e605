"""The scale of the priors, and the way from it to coefficients in the user's units.

An animal's parameters are `theta`. For most terms that is the coefficient of the centred column
per within-stratum sd. For the terms that keep a kernel proper it is the log of the rate, and of a
gamma's shape.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.model.design.design import Design
from bayes_issa.movement.length_law import LengthLaw
from bayes_issa.movement.lengths import Gamma, LogNormal

FREEDOM = 4  # of Student's t, which is scaled so that `sigma` is still its sd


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
        names = np.array([column.name for column in design.columns])  # each state has a kernel
        if family := design.kernel and design.kernel.family:
            rate = names == family.rate_term
            slope[rate], gain[rate] = 0, -1
        if family is Gamma:
            shape = names == "log_sl_"
            slope[shape], gain[shape], shift[shape] = 0, 1, -1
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
    return weighted_sums(Link.of(design)(theta), np.array(design.uncentre).T)


def weighted_sums(coefficients: Floats, weights: Floats) -> Floats:
    """Their matrix product, in which a lacking estimate spoils only the sums that it is part of."""
    if not (lacking := np.isnan(coefficients)).any():
        return coefficients @ weights
    return np.where(lacking @ (weights != 0), np.nan, np.where(lacking, 0, coefficients) @ weights)


def baseline_lengths(design: Design, theta: Floats) -> LengthLaw:
    """The modelled lengths at centred covariates, for parameters with terms on the last axis."""
    kernel, centred = design.kernel, Link.of(design)(theta)
    assert kernel is not None
    slopes: dict[str, Floats] = {"log_sl_": np.zeros(theta.shape[:-1])}
    slopes |= {name: centred[..., design.main_term(name)] for name in kernel.main_terms}
    if kernel.family is LogNormal:
        slopes["log_sl_"] = slopes["log_sl_"] - 2 * _log_centre(design) * slopes["log_sl_sq_"]
    return kernel.law(slopes)


def baseline_parameters(design: Design, coefficients: Mapping[str, float]) -> Floats:
    """Theta for a kernel that has these coefficients of its main terms, and no others."""
    assert design.kernel is not None
    centred = np.zeros(len(design.columns))
    for name in design.kernel.main_terms:
        centred[design.main_term(name)] = coefficients[name]
    if design.kernel.family is LogNormal:
        centred[design.main_term("log_sl_")] += 2 * _log_centre(design) * coefficients["log_sl_sq_"]
    return Link.of(design).inverse(centred)


def _log_centre(design: Design) -> float:
    return design.columns[design.main_term("log_sl_sq_")].centres[0]


def user_covariance(design: Design, mean: Floats, factor: Floats) -> Floats:
    """Between animals and in the user's units, if theta is ``mean + factor @ normals``."""
    uncentre = np.array(design.uncentre)
    return uncentre @ Link.of(design).covariance(mean, factor @ factor.mT) @ uncentre.T
