"""All that defines a posterior, as bare arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.parallel import parallel_map
from bayes_issa.model.hierarchy.correlation import Correlation
from bayes_issa.model.hierarchy.link import Link
from bayes_issa.model.hierarchy.priors import Priors
from bayes_issa.model.likelihood.blocks import Blocks
from bayes_issa.model.likelihood.conditional import information, log_likelihood, sweep_draws

# Not the number of cores, so that sums are the same on every machine.
_PARTS = 16


@dataclass(frozen=True)
class Tier:
    """A level of the hierarchy: the animals, or the groups above or within them.

    Attributes
    ----------
    suffix
        Of its variables' names: ``""`` for the animals, or ``"_group"``.
    members, parent
        Their labels, and the index of each one's parent in the tier above, or 0 in the first.
    varying
        Marks the terms in which a member departs from its parent.
    shares
        Numbers each of those terms' sigma. The functions of a smooth have one between them.
    correlation
        None if the slopes are independent.
    heavy
        Marks the terms whose slopes are Student's t.
    """

    suffix: str
    members: list[str]
    parent: Ints
    varying: Bools
    shares: Ints
    correlation: Correlation | None
    heavy: Bools


@dataclass(frozen=True)
class Problem:
    """Data, link and priors.

    Attributes
    ----------
    link
        From `theta` to the coefficients of the packed columns.
    start
        ``theta[animal, term]`` with no selection, and movement as in the tentative fits.
    tiers
        From the top down. The members of the last are the `blocks`' animals.
    smooths
        For each term, the number of the smooth whose penalty is its prior, or -1.
    """

    blocks: Blocks
    link: Link
    priors: Priors
    pooling: str
    start: Floats
    tiers: tuple[Tier, ...]
    smooths: Ints

    @property
    def animals(self) -> Tier:
        """The tier of the animals."""
        return next(tier for tier in self.tiers if not tier.suffix)

    @property
    def varying(self) -> Bools:
        """Marks the terms that have a slope for each animal."""
        return self.animals.varying

    def log_likelihood(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each animal's log-likelihood at ``theta[animal, term]``, and its gradient."""
        blocks = self.blocks
        used = np.zeros(blocks.strata, np.int64)
        pointwise, gradient = log_likelihood(self.link(theta), used, blocks.values, blocks.table)
        by_block = np.add.reduceat(pointwise, blocks.table[:, 4])
        return np.bincount(blocks.table[:, 0], by_block), gradient * self.link.derivative(theta)

    def log_likelihood_of_draws(self, theta: Floats) -> Floats:
        """Each animal's log-likelihood at ``theta[..., animal, term]``, on all cores."""
        with np.errstate(over="ignore"):  # such a draw gets no weight
            betas = self.link(theta.reshape(-1, *theta.shape[-2:])).swapaxes(0, 1)
            betas = np.ascontiguousarray(betas, np.float32)

        totals = self._sum_over_parts(sweep_draws, betas)
        return np.where(np.isnan(totals), -np.inf, totals).T.reshape(theta.shape[:-1])

    def information(self, theta: Floats) -> Floats:
        """Each animal's Fisher information about theta."""
        slopes = self.link.derivative(theta)
        matrices = self._sum_over_parts(information, self.link(theta))
        return matrices * slopes[:, :, None] * slopes[:, None, :]

    def _sum_over_parts(self, kernel: Callable[..., Floats], beta: Floats) -> Floats:
        of_part = partial(kernel, beta, self.blocks.values)
        return np.sum(list(parallel_map(of_part, self.blocks.parts(_PARTS))), axis=0)
