"""All that defines a posterior, as bare arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.parallel import parallel_map
from bayes_issa.inference.blocks import Blocks
from bayes_issa.inference.correlation import Correlation
from bayes_issa.inference.hierarchy import Link
from bayes_issa.inference.likelihood_kernel import information, log_likelihood, sweep_draws
from bayes_issa.inference.priors import Priors

# Not the number of cores, so that sums are the same on every machine.
_PARTS = 16


@dataclass(frozen=True)
class Problem:
    """Data, link and priors.

    Attributes
    ----------
    link
        From `theta` to the coefficients of the packed columns.
    start
        ``theta[animal, term]`` with no selection, and movement as in the tentative fits.
    correlation
        None if the slopes are independent.
    heavy
        Marks the terms whose slopes are Student's t.
    """

    blocks: Blocks
    link: Link
    priors: Priors
    pooling: str
    varying: Bools
    start: Floats
    correlation: Correlation | None
    heavy: Bools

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
