"""A design and its hierarchy on some strata: the logic of fitting, below the handle `Model`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Ints
from bayes_issa.core.cores import core_count
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import Finding, warn
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Values
from bayes_issa.fit.inference.data_findings import (
    few_strata_findings,
    pooling_findings,
    unidentified_findings,
    unpenalised_collinear,
)
from bayes_issa.fit.inference.draw_findings import improper_kernel_findings, prior_findings
from bayes_issa.fit.inference.method_limits import method_obstacle
from bayes_issa.fit.inference.serial import allowing_for_dependence, serial_group, serial_order
from bayes_issa.fit.posterior.convergence import LEAST_ESS, failed_correction
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.study import Study, describe_study
from bayes_issa.fit.samplers.approximation import Approximation, approximate
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS, sample_classical
from bayes_issa.fit.samplers.laplace import sample_laplace
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.resampling import reaches
from bayes_issa.fit.samplers.settings import fit_settings, require_room_to_fit, versions_used
from bayes_issa.model.design.refusals import refuse_collinear
from bayes_issa.model.design.stored_columns import covariate_values
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.priors import GivenPriors
from bayes_issa.model.likelihood.threads import sweeper_for

if TYPE_CHECKING:
    from bayes_issa.fit.samplers.pymc.graph import PymcModel

_ESS_A_DRAW = 0.25


class Inference:
    """A model that has passed its refusals. The strata must hold each variable of the design.

    Attributes
    ----------
    priors
        The user's own.
    problem
        With the plain likelihood, whatever `serial` is. Samplers take that of `target`.
    findings
        What can be said of it before any fit.
    """

    def __init__(
        self, hierarchy: Hierarchy, strata: StepTable, priors: GivenPriors, serial: str = "ignore"
    ) -> None:
        self.design, self.strata, self.serial = hierarchy.design, strata, serial
        self._order = serial_order(serial, strata)
        self.problem = self._pose(hierarchy, priors)
        self.hierarchy = self.problem.hierarchy
        self.priors = {
            term: {key: float(value) for key, value in prior.items()}
            for term, prior in priors.items()
        }
        left_to_prior, self._of_pooling = self.examine()
        self.findings = [*left_to_prior, *self._of_pooling]
        self._pymc: PymcModel | None = None

    def _pose(self, hierarchy: Hierarchy, priors: GivenPriors) -> Problem:
        return Problem.of(hierarchy, self.strata, priors)

    def examine(self) -> tuple[list[Finding], list[Finding]]:
        """Refuse collinear terms. Find what is left to the prior, and what is wrongly pooled."""
        information = self.problem.information(self.problem.start)
        refuse_collinear(unpenalised_collinear(self.design, information.sum(axis=0)))
        left_to_prior = unidentified_findings(self.hierarchy, self.strata, self.values, information)
        return left_to_prior, pooling_findings(self.hierarchy, self.strata)

    @property
    def values(self) -> Values:
        """Each variable on every row."""
        return covariate_values(self.design, self.strata)

    @cached_property
    def target(self) -> tuple[Problem, Approximation]:
        """What is sampled, and the Gaussian that guides NUTS and that Laplace's method corrects."""
        plain = self.problem, approximate(self.problem)
        return plain if self._order is None else allowing_for_dependence(*plain, self._order)

    def with_adjustment(self, idata: xr.DataTree) -> xr.DataTree:
        """Record, beside draws of the `target`, how it allows for serial dependence."""
        if adjustment := self.target[0].adjustment:
            idata["serial"] = serial_group(self.problem, adjustment)
        return idata

    @property
    def pymc(self) -> "PymcModel":
        """The model that NUTS samples, built on first use, since PyMC is slow to import."""
        from bayes_issa.fit.samplers.pymc.graph import build_pymc_model

        if self._pymc is None:
            self._pymc = build_pymc_model(*self.target)
            self._own_names = set(self._pymc.named_vars)
        return self._pymc

    def study(self) -> Study:
        """What a fit would remember of the model, before it has a method."""
        study = describe_study(self.design, self.strata, self.hierarchy.pooling)
        record = {"slopes": self.hierarchy.slopes, "priors": self.priors, "added": self._added()}
        record["serial"] = self.serial
        return replace(study, settings=record, findings=tuple(self.findings))

    def findings_under_priors(self, idata: xr.DataTree) -> list[Finding]:
        """Its own findings, and those on how far draws with our priors lean on them."""
        return [
            *self.findings,
            *few_strata_findings(self.design, self.strata),
            *prior_findings(self.design, self.problem.priors, idata),
        ]

    def findings_of_draws(self, idata: xr.DataTree) -> list[Finding]:
        """Those that hold for the draws of any method."""
        return improper_kernel_findings(self.hierarchy, self.strata, self.values, idata)

    def require_enough_strata(self) -> None:
        """Refuse more coefficients than strata."""
        if len(self.strata) <= (terms := len(self.design.columns)):
            raise BayesIssaError(
                f"Too few steps: {len(self.strata)} strata cannot estimate {terms} "
                "coefficients. Check the interval and the tolerance, and see `.dropped`."
            )

    def obstacle(self, method: str) -> str | None:
        """Why `method` cannot fit this model, or None if it can."""
        added = self._added() + ["choice_observed"] * bool(self._choices().any())
        return method_obstacle(method, self.hierarchy, self.priors, added)

    def fit(
        self, method: str, options: Mapping[str, Any], seed: int | None, *, progress: bool
    ) -> Posterior:
        """See `Model.fit`. The only warning is that NUTS takes over from Laplace's method."""
        settings = fit_settings(method, options, seed)
        require_room_to_fit(self.problem, method, settings)
        self.require_enough_strata()
        if method == "auto":
            tuned = any(value is not None for name, value in options.items() if name != "draws")
            quick = None if tuned else self._if_as_good_as_nuts(settings, progress)
            return quick or self.fit("nuts", options, settings["seed"], progress=progress)
        aim = {"least_ess": _ESS_A_DRAW * settings["draws"]} if method == "laplace" else {}
        idata, found = self._run(method, progress, **settings, **aim)
        if method == "laplace" and (why := failed_correction(idata, settings["draws"])):
            warn(why)
            return self.fit("nuts", {}, settings["seed"], progress=progress)
        return self._posterior(method, settings, idata, found)

    def _if_as_good_as_nuts(self, nuts: Mapping[str, Any], progress: bool) -> Posterior | None:
        """As many draws by Laplace's method, unless anything about them falls short."""
        settings = {"draws": nuts["draws"] * nuts["chains"], "seed": nuts["seed"]}
        least = _ESS_A_DRAW * settings["draws"]
        if self.obstacle("laplace") or settings["draws"] < 2 * LEAST_ESS:  # too few to judge by
            return None
        try:
            require_room_to_fit(self.problem, "laplace", settings)
        except BayesIssaError:  # NUTS needs less
            return None
        idata, found = self._run("laplace", progress, least_ess=least, **settings)
        if not reaches(idata["sample_stats"].to_dataset(), least):
            return None
        posterior = self._posterior("laplace", settings, idata, found)
        is_short = posterior.mixing["ess_bulk"].min() < least
        return None if is_short or posterior.sampler_findings else posterior

    def _posterior(
        self, method: str, settings: Mapping[str, Any], idata: xr.DataTree, found: list[Finding]
    ) -> Posterior:
        if method in CLASSICAL_METHODS:
            found = [*self._of_pooling, *found]
        else:
            found = self.findings_under_priors(idata)
        found += self.findings_of_draws(idata)
        study, versions = self.study(), versions_used(settings.get("backend"))
        record = {"method": method, **study.settings, **settings, "versions": versions}
        study = replace(study, settings=record, findings=tuple(found))
        return Posterior.of(idata, study, self._choices())

    def sample(self, method: str, *, progress: bool = False, **settings: Any) -> xr.DataTree:
        """A method's bare draws, given all its `fit_settings`."""
        return self._run(method, progress, **settings)[0]

    def _run(
        self, method: str, progress: bool, backend: str = "numba", **settings: Any
    ) -> tuple[xr.DataTree, list[Finding]]:
        if obstacle := self.obstacle(method):
            raise BayesIssaError(obstacle)
        if method in CLASSICAL_METHODS:
            return sample_classical(method, self.problem, **settings)
        settings["progress"] = progress
        if method == "laplace":
            return self.with_adjustment(sample_laplace(*self.target, **settings)), []
        idata = self._nuts(backend, settings)
        return idata if self._choices().any() else self.with_adjustment(idata), []

    def _nuts(self, backend: str, settings: Mapping[str, Any]) -> xr.DataTree:
        # Each route is imported on use, since PyMC and JAX take seconds.
        from bayes_issa.fit.samplers.pymc.graph import sampler_start

        start = sampler_start(*self.target)
        if backend == "jax":
            from bayes_issa.fit.samplers.pymc.jax import sample_numpyro

            return sample_numpyro(self.pymc, start, **settings)
        from bayes_issa.fit.samplers.pymc.nuts import sample_nuts

        far = self.hierarchy.has_heavy_tails or any(e.correlation for e in self.hierarchy.effects)
        with sweeper_for(self.problem.blocks, settings["chains"], core_count()) as sweeper:
            return sample_nuts(self.pymc, start, far=far, sweeper=sweeper, **settings)

    def _added(self) -> list[str]:
        """The variables that a user has added to the PyMC model."""
        return [] if self._pymc is None else sorted(set(self._pymc.named_vars) - self._own_names)

    def _choices(self) -> Ints:
        """0 for the used step of each stratum, unless `pm.set_data` has given others."""
        if self._pymc is None or "choice_observed" not in self._pymc:
            return np.zeros(len(self.strata), np.int64)
        return self._pymc["choice_observed"].get_value()
