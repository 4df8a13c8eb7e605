"""Each unit's likelihood, flattened by as much as its steps repeat each other.

With information H and a score of variance J, the curvature becomes H J^-1 H (Chandler & Bate 2007;
Ribatet et al. 2012). They stretch the likelihood about its maximum, which a class that is never
used lacks, and whose bias in short tracks adds up over animals. Here it is stretched about a point
in the posterior, and tilted so that its slope there is H J^-1 times the score, whose mean is 0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.blocks import Blocks
from bayes_issa.model.likelihood.long_run import Series, long_run, power

# Information that is added to each packed column's. A term with less is left nearly as it is.
RIDGE = 1.0
_NUDGE = 0.003


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The log-likelihood at ``anchor + stretch @ d``, plus ``tilt . d``, for d = beta - anchor.

    Each has a row for each unit, and is of the packed columns.
    """

    anchor: Floats
    stretch: Floats
    tilt: Floats

    @classmethod
    def at(cls, beta: Floats, blocks: Blocks, ratio: Floats) -> Self:
        """About ``beta[unit, term]``, given the `score_ratio`."""
        root, known = _whitening(conditional.information_on_all_cores(beta, blocks))
        identity = np.eye(blocks.terms)
        ratio = identity + power(known, 0.5) @ (ratio - identity) @ power(known, 0.5)
        stretch = np.linalg.solve(root.mT, power(ratio, -0.5) @ root.mT)
        score = conditional.by_unit(beta, blocks)[1]
        return cls(beta, stretch, np.vecmat(score, stretch @ stretch - stretch))

    @property
    def weight(self) -> Floats:
        """H J^-1, by which a unit's score is multiplied."""
        return (self.stretch @ self.stretch).mT

    def score_variance(self, information: Floats) -> Floats:
        """J, given H."""
        identity = np.eye(information.shape[-1])
        return np.linalg.solve(self.weight, information + RIDGE * identity) - RIDGE * identity

    def __call__(self, beta: Floats) -> tuple[Floats, Floats]:
        """Where to take the likelihood for ``beta[..., unit, term]``, and what to add to it."""
        away = beta - self.anchor
        stretched = np.einsum("ujk,...uk->...uj", self.stretch, away, optimize=away.ndim > 2)
        return self.anchor + stretched, np.vecdot(self.tilt, away)


def score_ratio(beta: Floats, blocks: Blocks, order: Ints, animal: Ints) -> Floats | None:
    """Each unit's J over H, in whitened terms. None unless steps clearly depend on each other.

    `order` is by animal and time. A unit has the ratio of its `animal`'s whole track, since a bout
    runs on through short units, such as weeks, and through those that take turns, as day and night.
    """
    information = np.zeros((animal.max() + 1, blocks.terms, blocks.terms))
    np.add.at(information, animal, conditional.information_on_all_cores(beta, blocks))
    root, known = _whitening(information)
    sizes, none = np.bincount(animal[blocks.unit_of_stratum]), np.empty(0)
    # The kernel gives only sums of scores, but is so fast that differences cost less than a loop.
    slopes = [
        conditional.weighted(beta + nudge, none, blocks)[0]
        - conditional.weighted(beta - nudge, none, blocks)[0]
        for nudge in _NUDGE * np.eye(blocks.terms)
    ]
    scores = np.split(np.array(slopes).T[order] / (2 * _NUDGE), np.cumsum(sizes)[:-1])
    white = np.linalg.inv(root).mT * np.sqrt(sizes)[:, None, None]
    ratio = long_run(Series(np.vstack(list(map(np.matmul, scores, white))), sizes), known)
    return None if ratio is None else ratio[animal]


def _whitening(information: Floats) -> tuple[Floats, Floats]:
    """A root of the ridged information, and the share of that which is the data's.

    Of all roots, this one keeps each whitened term nearest to its own, so that it means the same
    for all units.
    """
    ridged = information + RIDGE * np.eye(information.shape[-1])
    scale = np.sqrt(np.diagonal(ridged, axis1=1, axis2=2))[..., None]
    root = scale * power(ridged / scale / scale.mT, 0.5)
    inverse = np.linalg.inv(root)
    return root, inverse @ information @ inverse.mT
