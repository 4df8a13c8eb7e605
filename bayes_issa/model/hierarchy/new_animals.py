"""The one place where animals, herds and years that were never tracked are drawn."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # which loads its slow `stats` only when that is used
import xarray as xr
from scipy import special

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.seeds import stream
from bayes_issa.model.hierarchy.effects import Effect, Hierarchy
from bayes_issa.model.hierarchy.link import FREEDOM, user_coefficients

# A quantile. Beyond it the spread of a few animals overflows, and hardly moves a 95% interval.
WIDEST_SPREAD = 0.99


@dataclass(frozen=True, eq=False)
class Population:
    """Animals with ``theta = mu[..., term] + factor[..., term, normal] @ normals``.

    Each effect has a normal for each term, so a new animal is in new groups too. The methods that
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
        shares = scipy.stats.qmc.LatinHypercube(1, rng=stream(seed, "spreads")).random(
            draws.sizes["draw"]
        )
        widths = spread_ratios(counts, shares[picks].clip(max=WIDEST_SPREAD))
        mean = draws["mu"].mean(["chain", "draw"]).to_numpy()
        errors = (_picked(draws["mu"].to_numpy(), picks) - mean) / student_widening(counts)
        return cls(hierarchy, mean + widths * errors, widths[..., None] * two_stage_factor(draws))

    @classmethod
    def under(
        cls, hierarchy: Hierarchy, draws: xr.Dataset, picks: Ints, members: Mapping[str, str | None]
    ) -> Self:
        """The part that is in these `members`, by `Effect.by`. Those that the fit lacks are new."""
        whole = cls.of(hierarchy, draws, picks)

        def departure(effect: Effect, member: str) -> Floats:
            above = (departure(e, e.holder(effect, member)) for e in hierarchy.above(effect))
            own = np.zeros_like(whole.mu)
            theta = draws[effect.variable("theta")].sel({effect.dim: member}).to_numpy()
            own[:, effect.terms] = _picked(theta, picks) - sum(above, whole.mu)[:, effect.terms]
            return own

        known = {e.by: e for e in hierarchy.effects if members.get(e.by) in e.members}
        moved = sum(departure(effect, str(members[by])) for by, effect in known.items())
        return cls._settled(whole, known, moved)

    def in_new(self, names: Collection[str], rng: np.random.Generator) -> Self:
        """With one new member of each of these effects in each draw, which its animals share."""
        if not names:
            return self
        drawn = self._departures(self._one_each(rng) * self._normals_of(names))[:, 0]
        return self._settled(names, drawn)

    def one_each(self, rng: np.random.Generator) -> Floats:
        """One animal for each draw. Each is fair, and together they cover the tails evenly."""
        return self._at(self._one_each(rng))

    def herd(self, count: int, rng: np.random.Generator) -> Floats:
        """The same evenly spread animals in every draw, so that only the posterior moves them."""
        return self._at(even_normals(self.factor.shape[-1], count, rng))

    def study(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent animals, as a study would catch them. A lone one is typical."""
        return self._at((count > 1) * rng.normal(size=(count, self.factor.shape[-1])))

    def _settled(self, names: Collection[str], departure: Floats | int) -> Self:
        return replace(self, mu=self.mu + departure, factor=self.factor * ~self._normals_of(names))

    def _normals_of(self, names: Collection[str]) -> Bools:
        return np.repeat(
            [effect.by in names for effect in self.hierarchy.random], self.mu.shape[-1]
        )

    def _one_each(self, rng: np.random.Generator) -> Floats:
        shares = scipy.stats.qmc.LatinHypercube(self.factor.shape[-1], rng=rng).random(len(self.mu))
        return special.ndtri(shares.clip(1e-9))[:, None]

    def _departures(self, normals: Floats) -> Floats:
        tails, normals = self.hierarchy.animals.tails, normals.copy()
        for number in range(tails.max() + 1):  # the animals' normals come first
            own = np.flatnonzero(tails == number)
            # A t has the direction of the normals, and a length of the same quantile.
            squares = np.square(normals[..., own]).sum(axis=-1, keepdims=True).clip(1e-12)
            share = special.betaincinv(FREEDOM / 2, len(own) / 2, special.chdtrc(len(own), squares))
            normals[..., own] *= np.sqrt((FREEDOM - 2) * (1 / share - 1) / squares)
        return normals @ self.factor.mT

    def _at(self, normals: Floats) -> Floats:
        theta = self.mu[..., None, :] + self._departures(normals)
        return user_coefficients(self.hierarchy.design, theta)


def even_normals(width: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normals ``[count, width]``, evenly spread, with a mean of exactly 0 and sd 1."""
    shares = scipy.stats.qmc.Sobol(width, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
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
    return special.stdtrit(counts - 1, 0.975) / special.ndtri(0.975)


def spread_ratios(counts: Ints | int, shares: Floats | float) -> Floats:
    """Quantiles of a population's sd, over that of a sample of `counts` animals."""
    return np.sqrt((counts - 1) / special.chdtri(counts - 1, shares))


def _picked(draws: Floats, picks: Ints) -> Floats:
    return draws.reshape(-1, *draws.shape[2:])[picks]
