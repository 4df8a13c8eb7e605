"""Animals' own maximum-likelihood estimates, of which some may be lacking, and their average."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.model.hierarchy.link import Link
from bayes_issa.model.hierarchy.new_animals import scatter, student_widening  # noqa: F401  # TEMPORARY
from bayes_issa.model.likelihood.maximum import Limit

POOLED = ""  # the name of a fit to all animals


class OwnEstimates(NamedTuple):
    """``values[animal, term]``, which are NaN where there is no estimate.

    `blind` marks the gaps that owe nothing to what the animal chose. Only those can be left out of
    an average: any other is of an animal at an extreme.
    """

    values: Floats
    blind: Bools

    @classmethod
    def of(cls, limits: Sequence[Limit], sums: Floats) -> Self:
        """Of ``sums[term, coefficient]`` of the packed coefficients."""
        lacking, blind = np.swapaxes([limit.lacks(sums) for limit in limits], 0, 1)
        points = np.array([limit.point for limit in limits])
        return cls(np.where(lacking, np.nan, points @ sums.T), blind)

    @classmethod
    def of_theta(cls, limits: Sequence[Limit], link: Link) -> Self:
        """On the scale of the priors, where shape and rate are there together or not at all."""
        beta, blind = cls.of(limits, np.eye(len(link.gain)))
        logged = link.gain != 0
        return cls(link.inverse(beta), blind | logged & (blind & logged).any(axis=1, keepdims=True))

    @property
    def averaged(self) -> Floats:
        """The values of the terms that have an unbiased average, and NaN for the others."""
        known = ~np.isnan(self.values)
        return np.where((known | self.blind).all(0) & (known.sum(0) > 1), self.values, np.nan)

    def cautions(
        self, units: Sequence[str], labels: Sequence[str], fix: str, *, averaging: bool
    ) -> list[str]:
        """Say what is lacking, and why. Refuse a term that is lacking in all."""
        lacking, terms = np.isnan(self.values), np.array(labels)

        def cause(gaps: Bools, example: str) -> str:
            return (
                f"For {named(np.array(units)[gaps.any(axis=1)])} the likelihood has no single "
                f"maximum in {quoted(terms[gaps.any(axis=0)], 5)}, as when {example}."
            )

        unused = "a class is never used"
        unseen = "a class is never available, or terms are collinear within an animal's steps"
        if (in_all := lacking & lacking.all(axis=0)).any():
            raise BayesIssaError(f"{cause(in_all, f'{unused}, {unseen}')} {fix}")
        found, kept = [], "Those rows are empty, and the other terms are estimated."
        if (endless := lacking & ~self.blind).any():
            none = " The other animals would give a biased average of that, so there is none."
            found.append(f"{cause(endless, unused)} {kept}{none * averaging} {fix}")
        if self.blind.any():
            rest = " An average of that is of the other animals, and needs two."
            found.append(f"{cause(self.blind, unseen)} {kept}{rest * averaging}")
        return found


def named(units: Collection[str]) -> str:
    """Some fits' animals, for a sentence."""
    return "these strata" if POOLED in units else quoted(units, 5)
