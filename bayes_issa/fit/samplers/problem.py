"""All that defines a posterior, as bare arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.strata.offset import log_proposal, own_kernels
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import refuse_states
from bayes_issa.model.design.stored_columns import covariate_values
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import Link, baseline_parameters
from bayes_issa.model.hierarchy.priors import GivenPriors, Priors, make_priors
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.adjustment import Adjustment
from bayes_issa.model.likelihood.blocks import Blocks, pack


def packed_rows(design: Design, strata: StepTable) -> tuple[Iterator[Floats], Floats | None]:
    """Each centred and scaled column in turn, and the offset if there is one."""
    values, log_q = covariate_values(design, strata), log_proposal(strata, design.kernel)
    columns = (c.evaluate(values, centred=True) / c.scale for c in design.columns)
    return columns, None if log_q is None else -log_q


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, hierarchy and priors. The `blocks`' units are the hierarchy's.

    Attributes
    ----------
    start
        ``theta[unit, term]`` with no selection, and movement as in the tentative fits.
    adjustment
        For serial dependence. The methods here apply it, but the `blocks` are the plain data.
    """

    blocks: Blocks
    hierarchy: Hierarchy
    priors: Priors
    start: Floats
    adjustment: Adjustment | None = None

    @classmethod
    def of(cls, hierarchy: Hierarchy, strata: StepTable, given: GivenPriors) -> Self:
        """Pack strata that hold the design's variables, and lay out the priors."""
        (hierarchy, unit), design = hierarchy.on(strata), hierarchy.design
        refuse_states(design, "This")
        columns, offset = packed_rows(design, strata)
        blocks = pack(columns, len(design.columns), offset, strata.sizes, unit)

        start, mean_length = np.zeros((blocks.units, blocks.terms)), np.nan
        if design.kernel and strata.tentative:
            mean_length = strata.steps["sl_"].to_numpy()[strata.first_rows].mean()
            own = [baseline_parameters(design, each) for each in own_kernels(strata, design.kernel)]
            start[unit] = np.array(own)[strata.animal]
        return cls(blocks, hierarchy, make_priors(hierarchy, mean_length, given), start)

    @property
    def design(self) -> Design:
        """That of the hierarchy."""
        return self.hierarchy.design

    @cached_property
    def link(self) -> Link:
        """From `theta` to the coefficients of the packed columns."""
        return self.hierarchy.link.times(self.design.scales)

    @cached_property
    def smooths(self) -> Ints:
        """For each term, the number of the smooth whose penalty is its prior, or -1."""
        return pd.factorize(pd.Series([column.smooth for column in self.design.columns]))[0]

    def packed(self, beta: Floats) -> Floats:
        """From the user's coefficients, on the last axis, to those of the packed columns."""
        return beta @ np.linalg.inv(self.design.uncentre).T * self.design.scales

    def log_likelihood(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each unit's log-likelihood at ``theta[unit, term]``, and its gradient."""
        beta, added = self._adjusted(self.link(theta))
        totals, gradient = conditional.by_unit(beta, self.blocks)
        if self.adjustment:
            gradient = np.vecmat(gradient, self.adjustment.stretch) + self.adjustment.tilt
        return totals + added, gradient * self.link.derivative(theta)

    def log_likelihood_of_draws(self, theta: Floats) -> Floats:
        """Each unit's log-likelihood at ``theta[..., unit, term]``, on all cores."""
        with np.errstate(over="ignore", invalid="ignore"):  # such a draw gets no weight
            totals = self.log_likelihood_of_betas(self.link(theta.reshape(-1, *theta.shape[-2:])))
        return np.where(np.isnan(totals), -np.inf, totals).reshape(theta.shape[:-1])

    def log_likelihood_of_betas(self, betas: Floats) -> Floats:
        """``[draw, unit]``, at the packed ``betas[draw, unit, term]``."""
        betas, added = self._adjusted(betas)
        return conditional.by_unit_of_draws(betas.swapaxes(0, 1), self.blocks).T + added

    def information(self, theta: Floats) -> Floats:
        """Each unit's Fisher information about theta."""
        slopes = self.link.derivative(theta)
        beta = self._adjusted(self.link(theta))[0]
        matrices = conditional.information_on_all_cores(beta, self.blocks)
        if self.adjustment:
            matrices = self.adjustment.stretch.mT @ matrices @ self.adjustment.stretch
        return matrices * slopes[:, :, None] * slopes[:, None, :]

    def _adjusted(self, beta: Floats) -> tuple[Floats, Floats | float]:
        return self.adjustment(beta) if self.adjustment else (beta, 0.0)
