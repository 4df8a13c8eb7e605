"""Animals' own maximum-likelihood estimates, of which some may be lacking, and their average."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.model.hierarchy.link import Link
from bayes_issa.model.likelihood.maximum import Limit

POOLED = ""  # the name of a fit to all animals
LACKING_ADVICE = "Merge classes or remove the term, or use method='nuts'."

_NO_MAXIMUM = "For {animals} the likelihood has no single maximum in {terms}, as when"
_UNUSED = "a class is never used"
_UNSEEN = "a class is never available, or terms are collinear within an animal's steps"
_EMPTY = "Those rows are empty, and the other terms are estimated."
_ADVICE = (
    "Merge classes or remove the term. In a step-selection fit, [fit]method='nuts' serves too."
)

ENDLESS_LIKELIHOOD = FindingKind(
    "endless-likelihood", "caution", "coefficients", f"{_NO_MAXIMUM} {_UNUSED}. {_EMPTY}", _ADVICE
)
NO_AVERAGE = FindingKind(
    "no-average",
    "caution",
    "coefficients",
    f"{ENDLESS_LIKELIHOOD.says} The other animals would give a biased average of that, so there is "
    "none.",
    _ADVICE,
)
LEVEL_LIKELIHOOD = FindingKind(
    "level-likelihood",
    "caution",
    "coefficients",
    f"{_NO_MAXIMUM} {_UNSEEN}. {_EMPTY} Any average of that is of the other animals, and "
    "needs two.",
)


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

    def findings(
        self,
        units: Sequence[str],
        labels: Sequence[str],
        *,
        averaging: bool,
        advice: str = LACKING_ADVICE,
    ) -> list[Finding]:
        """Say what is lacking, and why. Refuse a term that is lacking in all."""
        lacking = np.isnan(self.values)

        def where(gaps: Bools) -> dict[str, str]:
            terms = quoted(np.array(labels)[gaps.any(axis=0)], 5)
            return {"animals": named(np.array(units)[gaps.any(axis=1)]), "terms": terms}

        if (in_all := lacking & lacking.all(axis=0)).any():
            cause = _NO_MAXIMUM.format(**where(in_all))
            raise BayesIssaError(f"{cause} {_UNUSED}, {_UNSEEN}. {advice}")
        endless = NO_AVERAGE if averaging else ENDLESS_LIKELIHOOD
        kinds = (endless, lacking & ~self.blind), (LEVEL_LIKELIHOOD, self.blind)
        return [kind(**where(gaps)) for kind, gaps in kinds if gaps.any()]


def named(units: Collection[str]) -> str:
    """Some fits' animals, for a sentence."""
    return "these strata" if POOLED in units else quoted(units, 5)
