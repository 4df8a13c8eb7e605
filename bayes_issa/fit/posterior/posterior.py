"""A fit's draws, with all that is needed to read them."""

from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.posterior import summaries
from bayes_issa.fit.posterior.convergence import mixing
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What a `Fit` holds: ArviZ's tree, and the study that it is of."""

    idata: xr.DataTree
    study: Study

    @property
    def draws(self) -> xr.Dataset:
        """The posterior group, with chain, draw and animal first."""
        return self.idata["posterior"].to_dataset().transpose("chain", "draw", "id", ...)

    @property
    def estimates(self) -> xr.Dataset:
        """A classical fit's estimates, as one draw."""
        return self.idata["estimates"].to_dataset().transpose("chain", "draw", "id", ...)

    @property
    def stats(self) -> xr.Dataset:
        """The sampler's statistics."""
        return self.idata["sample_stats"].to_dataset()

    @property
    def method(self) -> str:
        """That of `Model.fit`."""
        return self.study.method

    @property
    def is_classical(self) -> bool:
        """Whether the fit is by maximum likelihood."""
        return self.method in CLASSICAL_METHODS

    @property
    def averaged(self) -> int | None:
        """How many animals' fits a two-stage average is of."""
        return int(self.stats["log_likelihood"].count()) if self.method == "two-stage" else None

    @cached_property
    def mixing(self) -> dict[str, Floats]:
        """ESS and R-hat of each row of the summary."""
        return mixing(summaries.coefficient_draws(self.draws, self.study)[1], self.stats)
