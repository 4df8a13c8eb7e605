"""The one place where animals that were never tracked are drawn."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import special, stats
from scipy.stats import qmc

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.seeds import stream
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import FREEDOM, T_SCALE, user_coefficients

# A quantile. Beyond it the spread of a few animals overflows, and hardly moves a 95% interval.
WIDEST_SPREAD = 0.99


@dataclass(frozen=True, eq=False)
class Population:
    """Animals with ``theta = mu[..., term] + factor[..., term, normal] @ normals``.

    Each effect has a normal for each term, so a new animal is in a new group too. The methods that
    draw give the user's coefficients, ``[..., animal, term]``.
    """

    hierarchy: Hierarchy
    mu: Floats
    factor: Floats

    @classmethod
    def of(cls, hierarchy: Hierarchy, draws: xr.Dataset, picks: Ints) -> Self:
        """That of each picked draw of a posterior, counted through its chains."""
        mu = _picked(draws["mu"].to_numpy(), picks)
        factors = [_picked(effect.factor(draws), picks) for effect in hierarchy.random]
        return cls(hierarchy, mu, np.concatenate(factors or [np.zeros((mu.shape[1],) * 2)], -1))

    @classmethod
    def of_two_stage(cls, hierarchy: Hierarchy, draws: xr.Dataset, picks: Ints, seed: int) -> Self:
        """Each draw has its own spread, so a new animal is Student's t. `seed` is the fit's."""
        counts = draws["theta"].isel(chain=0, draw=0).count("id").to_numpy().clip(2)
        shares = qmc.LatinHypercube(1, rng=stream(seed, "spreads")).random(draws.sizes["draw"])
        widths = spread_ratios(counts, shares[picks].clip(max=WIDEST_SPREAD))
        mean = draws["mu"].mean(["chain", "draw"]).to_numpy()
        errors = (_picked(draws["mu"].to_numpy(), picks) - mean) / student_widening(counts)
        return cls(hierarchy, mean + widths * errors, widths[..., None] * two_stage_factor(draws))

    def within(self, beta: Floats) -> Self:
        """The part that is under one member of the top effect, whose coefficients are `beta`."""
        top, terms = self.hierarchy.effects[0], self.mu.shape[-1]
        below = np.repeat([effect is not top for effect in self.hierarchy.random], terms)
        return replace(self, mu=self.hierarchy.theta(beta), factor=self.factor * below)

    def one_each(self, rng: np.random.Generator) -> Floats:
        """One animal for each draw. Each is fair, and together they cover the tails evenly."""
        shares = qmc.LatinHypercube(self.factor.shape[-1], rng=rng).random(len(self.mu))
        return self._at(special.ndtri(shares.clip(1e-9))[:, None])

    def herd(self, count: int, rng: np.random.Generator) -> Floats:
        """The same evenly spread animals in every draw, so that only the posterior moves them."""
        return self._at(even_normals(self.factor.shape[-1], count, rng))

    def study(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent animals, as a study would catch them. A lone one is typical."""
        return self._at((count > 1) * rng.normal(size=(count, self.factor.shape[-1])))

    def _at(self, normals: Floats) -> Floats:
        if any(effect.heavy.any() for effect in self.hierarchy.random):
            heavy = np.concatenate([effect.heavy for effect in self.hierarchy.random])
            student = T_SCALE * special.stdtrit(FREEDOM, special.ndtr(normals))
            normals = np.where(heavy, student, normals)
        theta = self.mu[..., None, :] + normals @ self.factor.mT
        return user_coefficients(self.hierarchy.design, theta)


def even_normals(width: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normals ``[count, width]``, evenly spread, with a mean of exactly 0 and sd 1."""
    shares = qmc.Sobol(width, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    normals = special.ndtri(shares.clip(1e-6))
    return (normals - normals.mean(axis=0)) / normals.std(axis=0)


def two_stage_factor(draws: xr.Dataset) -> Floats:
    """The square root of the covariance of the animals' own estimates.

    They are correlated, above all a shape with its rate and a main term with its interaction.
    """
    own = draws["theta"].mean(["chain", "draw"]).transpose("id", ...).to_numpy()
    _, sizes, axes = np.linalg.svd(scatter(own)[1], full_matrices=False)
    return axes.T * sizes @ axes


def scatter(values: Floats) -> tuple[Floats, Floats, Ints]:
    """The mean, a square root of the covariance and the count of ``values[animal, term]``.

    NaNs are passed over. The root is ``[animal, term]``, and 0 for a term that has no values.
    """
    counts = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
    return mean, np.nan_to_num(values - mean) / np.sqrt((counts - 1).clip(1)), counts


def student_widening(counts: Ints) -> Floats:
    """What makes a normal 95% interval Student's, for the mean of so many."""
    return stats.t.ppf(0.975, counts - 1) / stats.norm.ppf(0.975)


def spread_ratios(counts: Ints | int, shares: Floats | float) -> Floats:
    """Quantiles of a population's sd, over that of a sample of `counts` animals."""
    return np.sqrt((counts - 1) / special.chdtri(counts - 1, shares))


def _picked(draws: Floats, picks: Ints) -> Floats:
    return draws.reshape(-1, *draws.shape[2:])[picks]
