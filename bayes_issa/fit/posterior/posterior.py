"""A fit's draws, with all that is needed to read them."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.display import listed_factors
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.core.findings import Finding, FindingKind, warn
from bayes_issa.fit.posterior import coefficients, summaries
from bayes_issa.fit.posterior.coefficients import Coefficients
from bayes_issa.fit.posterior.convergence import added_rows, convergence_findings, mixing
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import DRAWS, FREEDOM
from bayes_issa.fit.posterior.units import Units, unit_coefficients
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import refuse_states
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.likelihood.adjustment import Adjustment

AIC_OF_STATES = FindingKind(
    "aic-of-states",
    "note",
    "checks",
    "With states the likelihood is a density of steps, and not a chance among controls.",
    "Compare this AIC only with those of models that have as many states.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What a `Fit` holds: ArviZ's tree, and the study that it is of."""

    idata: xr.DataTree
    study: Study
    keeps_draws: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, idata: xr.DataTree, study: Study, choices: Ints | None = None) -> Self:
        """Add the population's coefficients to a sampler's draws, and the choices: the used."""
        tree, strata = idata.copy(), np.arange(len(study.steps))
        tree["posterior"] = summaries.with_population(idata["posterior"].to_dataset(), study)
        choices = np.zeros_like(strata) if choices is None else choices
        tree["observed_data"] = xr.Dataset({"choice": ("stratum", choices)}, {"stratum": strata})
        return cls(tree, study)

    @cached_property
    def draws(self) -> xr.Dataset:
        """The posterior group, with chain, draw and animal first."""
        draws = self._group("posterior")
        if not self.study.own_hierarchy:
            return draws
        theta = summaries.to_theta(draws["beta"], self.study)
        return draws[["beta"]].assign(theta=(("chain", "draw", "id", "varying_term"), theta))

    @property
    def estimates(self) -> xr.Dataset:
        """A classical fit's estimates, as one draw."""
        return self._group("estimates")

    @property
    def stats(self) -> xr.Dataset:
        """The sampler's statistics."""
        return self.idata["sample_stats"].to_dataset()

    @property
    def choices(self) -> Ints:
        """The row that was chosen in each stratum: 0, unless `pm.set_data` gave others."""
        return self.idata["observed_data"]["choice"].to_numpy()

    @property
    def adjustment(self) -> Adjustment | None:
        """That of the likelihood which was sampled, if it allows for serial dependence."""
        if (kept := self.idata.children.get("serial")) is None:
            return None
        return Adjustment(*(kept[name].to_numpy() for name in ("anchor", "stretch", "tilt")))

    @property
    def widening(self) -> pd.Series:
        """See `Fit.widening`."""
        factors = self.idata["serial"]["widening"].to_numpy() if self.adjustment else 1.0
        return pd.Series(factors, pd.Index(self.design.labels, name="term"), name="widening")

    @property
    def widening_note(self) -> str:
        """A sentence on the `widening`, if there is any."""
        if not self.adjustment:
            return ""
        factors = self.widening[self.widening >= min(1.05, self.widening.max())]
        return (
            "Nearby steps are alike, and the intervals allow for that: an animal's own errors were "
            f"multiplied by {listed_factors(factors)}."
        )

    @property
    def field_note(self) -> str:
        """A sentence on how the spatial field was fitted, if there is one."""
        if not (term := self.design.field):
            return ""
        return (
            f"The spatial field {term.label}, on knots {term.spacing:g} m apart with a Matern "
            "prior, was integrated out with its sd and range by a nested Laplace approximation."
        )

    @property
    def design(self) -> Design:
        """The study's."""
        return self.study.design

    @property
    def hierarchy(self) -> Hierarchy:
        """The study's."""
        return self.study.hierarchy

    @property
    def animals(self) -> list[str]:
        """Their ids."""
        return self.study.animals

    @property
    def size(self) -> int:
        """The number of draws, in all chains."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @property
    def seed(self) -> int:
        """The study's."""
        return self.study.seed

    @property
    def method(self) -> str:
        """The study's."""
        return self.study.method

    @property
    def is_classical(self) -> bool:
        """Whether the fit is by maximum likelihood."""
        return self.method in CLASSICAL_METHODS

    @property
    def levels(self) -> list[str]:
        """Those whose effects differ from each other. The first is the default."""
        if self.hierarchy.has_spread:
            return ["population", "new", *(e.name for e in self.hierarchy.groups), "animal"]
        return ["population"] if self.hierarchy.is_pooled else ["animal"]

    def coefficients(
        self, level: str, draws: Ints | int | None = None, seed: int | None = None
    ) -> Coefficients:
        """Of ``"population"``, ``"typical"``, ``"new"`` or an id, and its groups, if any."""
        refuse_states(self.design, "This")
        picks, seed = self.picks(draws), self.seed if seed is None else seed
        return coefficients.level_coefficients(self.draws, self.study, level, picks, seed)

    def picks(self, draws: Ints | int | None) -> Ints:
        """From indices of draws, or how many to take at even distances. By default, all."""
        draws = self.size if draws is None else draws
        return draws if isinstance(draws, np.ndarray) else np.arange(draws) * self.size // draws

    def require_estimate(self, level: str, held: Collection[str] = ()) -> None:
        """Refuse a level that cannot walk, if the variables in `held` are set by the user."""
        if self.is_classical:
            coefficients.require_estimate(self.draws, self.study, level, held)

    @cached_property
    def units(self) -> Units:
        """The coefficients with which the fit predicts its own strata. With states, a stack."""
        return unit_coefficients(self.draws, self.study)

    def interval(
        self,
        values: Floats,
        prob: float,
        estimate: Floats | None = None,
        counts: Floats | Ints | None = None,
    ) -> pd.DataFrame:
        """``mean``, ``sd``, ``lower`` and ``upper`` of ``values[draw, row]``.

        A classical fit has Wald's interval around its ``estimate[row]``, or Student's for an
        average of ``counts[row]`` animals. Without an estimate, the interval is equal-tailed.
        """
        table = summaries.describe(pd.DataFrame(index=range(values.shape[-1])), values, prob)
        table = self.with_draws(table, values)
        if estimate is None or not self.is_classical:
            return table
        freedom = np.inf if counts is None else counts - 1
        reach = special.stdtrit(freedom, (1 + prob) / 2) * table["sd"]
        table = table.assign(**{FREEDOM: freedom}) if self.keeps_draws else table
        return table.assign(mean=estimate, lower=estimate - reach, upper=estimate + reach)

    def with_draws(self, table: pd.DataFrame, values: Floats) -> pd.DataFrame:
        """If it `keeps_draws`, give each row of a table its own ``values[..., row]``."""
        if not self.keeps_draws:
            return table
        return table.assign(**{DRAWS: list(values.reshape(-1, len(table)).T)})

    def averaged(self, sums: Bools) -> Floats:
        """How many animals' fits the population's ``sums[sum, term]`` of terms are averaged over.

        A sum is of as few as its rarest term. Only a two-stage fit has a finite number.
        """
        if self.method != "two-stage":
            return np.full(len(sums), np.inf)
        counts = self.estimates["beta"].count("id").to_numpy().ravel()
        return np.where(sums, counts, counts.max()).min(axis=1)

    def summary(self, prob: float = 0.95, form: str = "kernel") -> pd.DataFrame:
        """See `Fit.summary`."""
        require_choice("form", form, ["kernel", "adjustment"])
        if form == "adjustment":
            refuse_states(self.design, "form='adjustment'")
        rows, draws = summaries.coefficient_draws(self.draws, self.study)
        if self.is_classical:
            estimates = summaries.coefficient_draws(self.estimates, self.study)[1].ravel()
            counts = self.averaged(np.equal.outer(rows["term"].to_numpy(), self.design.labels))
            counts = np.where(rows["level"] == "population", counts, np.inf)
            table = rows.join(self.interval(draws, prob, estimates, counts))
            table.loc[table["level"] == "sd", ["sd", "lower", "upper"]] = np.nan
            table = table.assign(ess_bulk=np.nan, r_hat=np.nan)
        else:
            table = rows.join(self.interval(draws, prob)).join(self.mixing[["ess_bulk", "r_hat"]])
        return table if form == "kernel" else summaries.as_adjustments(table, self.study)

    def aic(self) -> pd.DataFrame:
        """See `Fit.aic`."""
        if not self.is_classical:
            raise BayesIssaError(
                f"AIC is for maximum likelihood, but this fit is by method='{self.method}'. Fit a "
                "model with pooling='complete' or 'none' by method='ml'."
            )
        if self.design.has_states:
            warn(AIC_OF_STATES())
        table = self.stats.to_dataframe().reset_index(drop=True)
        ids = [None] if self.hierarchy.is_pooled else self.animals
        table.insert(0, "id", pd.array(ids, dtype="str"))
        terms = table.pop("parameters") if "parameters" in table else len(self.design.columns)
        return table.assign(parameters=terms, aic=2 * (terms - table["log_likelihood"]))

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """The rows of the summary, with only their ESS and R-hat."""
        rows, draws = summaries.coefficient_draws(self.draws, self.study)
        return rows.assign(**mixing(draws, self.stats))

    @property
    def findings(self) -> list[Finding]:
        """All reasons not to trust the fit."""
        return [*self.sampler_findings, *self.study.findings]

    @property
    def sampler_findings(self) -> list[Finding]:
        """Those on convergence, which are not stored but judged from the draws."""
        if self.is_classical:
            return []
        ours = summaries.our_variables(self.study)
        added = added_rows(self._group("posterior"), self.stats, ours)
        rows = pd.concat([self.mixing, *added], ignore_index=True)
        rows["term"] = self.design.named(rows["term"])
        return convergence_findings(rows, self.stats, *self.draws["beta"].shape[:2])

    def _group(self, name: str) -> xr.Dataset:
        return self.idata[name].to_dataset().transpose("chain", "draw", "id", ...)
