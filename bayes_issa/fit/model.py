"""A formula on strata, ready to be fitted."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.display import notebook_html
from bayes_issa.core.errors import (
    BayesIssaError,
    quoted,
    require_choice,
    require_number,
    suggestion,
    warn,
)
from bayes_issa.core.parallel import core_count
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Values
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.telemetry.tracks import count_animals
from bayes_issa.fit.cautions import (
    few_strata_cautions,
    improper_kernel_cautions,
    pooling_cautions,
    prior_cautions,
    unidentified_cautions,
    unpenalised_collinear,
)
from bayes_issa.fit.fit import Fit, finish_fit
from bayes_issa.fit.kernel_choice import choose_kernel
from bayes_issa.fit.posterior.convergence import failed_correction
from bayes_issa.fit.posterior.study import Study, describe_study
from bayes_issa.fit.samplers.approximation import Approximation, approximate
from bayes_issa.fit.samplers.assembly import pose_problem
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS, fit_classical
from bayes_issa.fit.samplers.method_limits import method_obstacle
from bayes_issa.fit.samplers.settings import fit_settings, require_room_to_fit, versions_used
from bayes_issa.model.design.builder import build_design
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.refusals import refuse_collinear
from bayes_issa.model.design.stored_columns import settle, settled_values
from bayes_issa.model.hierarchy.effects import POOLINGS, SLOPES
from bayes_issa.model.hierarchy.priors import GivenPriors
from bayes_issa.model.likelihood.conditional import exact_log_likelihood
from bayes_issa.model.likelihood.threads import sweeper_for
from bayes_issa.movement.kernel import LENGTH_TERMS, TURN_TERMS

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


class Model:
    """Each animal's conditional multinomial likelihood, with a hierarchy on its coefficients.

    In a stratum of animal i, step j is taken with probability proportional to
    ``exp(x[j] . beta[i] - log q[j])``, where q is the density that the controls were drawn from
    (Avgar et al. 2016, Eq. 3).

    Parameters
    ----------
    strata
        From `make_strata` or `read_strata`.
    formula
        Such as ``"elev + cover + log_sl_:night + (elev || id)"``. Without a bar term, every
        coefficient varies between animals.
    step_length, turning
        The families of the movement kernel, which add their own main terms: ``"gamma"``,
        ``"exponential"``, ``"halfnormal"`` or ``"lognormal"``; ``"vonmises"`` or ``"uniform"``.
        With None, the tentative distribution is the kernel, as in a classic step-selection
        analysis. ``"auto"`` is None for empirical controls, and otherwise their own family of
        lengths (the gamma, if they are uniform) and von Mises turns. Neither applies to a table
        without tentative distributions.
    pooling
        ``"partial"`` for the hierarchy, ``"complete"`` for one set of coefficients, or
        ``"none"`` for unrelated animals. One animal has no hierarchy.
    slopes
        How animals' slopes are spread: ``"normal"``, or ``"student"`` for a t with 4 degrees of
        freedom, so that an odd animal neither drags the population nor is dragged by it.
    priors
        By term, in the units of the data: ``mean`` and ``sd`` of the population mean's normal
        prior, and ``spread``, the scale of the half-normal prior on the sd between animals, as in
        ``{"elev": {"mean": 0, "sd": 0.01}}``. A family's ``"shape"``, ``"scale"``, ``"rate"``
        and ``"sigma"`` take ``median``, ``log_sd`` and ``spread``.
        What is not given keeps its default.

    Examples
    --------
    >>> otters = example_data("otter/d_otter.csv")
    >>> strata = read_strata(otters, id="NA_ANIMAL", stratum="NA_ID", case="Loc")
    >>> Model(strata, "STAU1 + REST1 + (STAU1 || id)").terms
    ['STAU1', 'REST1']
    """

    def __init__(
        self,
        strata: Strata,
        formula: str,
        *,
        step_length: str | None = "auto",
        turning: str | None = "auto",
        pooling: str = "partial",
        slopes: str = "normal",
        priors: GivenPriors | None = None,
    ) -> None:
        if not isinstance(strata, Strata):
            raise BayesIssaError(
                "Model needs the result of make_strata or read_strata, not a "
                f"{type(strata).__name__}."
            )
        require_choice("step_length", step_length, ["auto", *LENGTH_TERMS, None])
        require_choice("turning", turning, ["auto", *TURN_TERMS, None])
        require_choice("pooling", pooling, POOLINGS)
        require_choice("slopes", slopes, SLOPES)
        kernel = choose_kernel(strata.table, step_length, turning)
        design, table = build_design(formula, strata.table, kernel)
        if pooling == "partial" and len(table.animals) == 1:
            pooling = "complete"
        self._pose(design, settle(design, table), pooling, slopes, priors or {})
        for caution in self._cautions:
            warn(caution)

    @classmethod
    def _of(cls, study: Study, strata: StepTable) -> Self:
        """A fit's model, with its design as it is, on its settled strata or a part of them."""
        model = cls.__new__(cls)
        model._pose(study.design, strata, study.pooling, study.slopes, study.priors)
        return model

    def _pose(
        self, design: Design, strata: StepTable, pooling: str, slopes: str, priors: GivenPriors
    ) -> None:
        self._design, self._strata = design, strata
        self._pymc: pm.Model | None = None
        values = self._values()
        self._problem = pose_problem(design, strata, values, pooling, slopes, priors)
        self._slopes = slopes
        self._priors = {
            term: {key: float(value) for key, value in prior.items()}
            for term, prior in priors.items()
        }
        information = self._problem.information(self._problem.start)
        refuse_collinear(unpenalised_collinear(design, information.sum(axis=0)))
        self._pooling_cautions = pooling_cautions(design, strata, pooling)
        left_to_prior = unidentified_cautions(design, strata, values, pooling, information)
        self._cautions = [*left_to_prior, *self._pooling_cautions]

    def __repr__(self) -> str:
        return (
            f"Model of {len(self._strata):,} strata and {count_animals(self._strata.shared)}, "
            f"{self._problem.pooling} pooling: {' + '.join(self.terms)}"
        )

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), notes=self._cautions, dropped=self.dropped)

    @property
    def terms(self) -> list[str]:
        """The labels of the coefficients."""
        return self._design.labels

    @property
    def dropped(self) -> pd.DataFrame:
        """The strata's `dropped`, and the steps on which a variable of the formula is missing."""
        return self._strata.dropped.copy()

    @property
    def pymc(self) -> "pm.Model":
        """The PyMC model that `fit` samples. It can be added to, but not replaced."""
        from bayes_issa.fit.samplers.pymc.graph import build_pymc_model  # PyMC is slow to import

        if self._pymc is None:
            self._pymc = build_pymc_model(self._problem, self._approximation, self._design)
            self._own_names = set(self._pymc.named_vars)
        return self._pymc

    @property
    def animals(self) -> list[str]:
        """The ids of the animals, in the order of the posterior's."""
        return list(self._strata.animals)

    def add_likelihood(self, beta: Any, name: str = "choice") -> Any:
        """Add the strata, as an observed variable, to a PyMC model of your own.

        Parameters
        ----------
        beta
            Coefficients in the units of the data, with a row for each of `terms` and a column
            for each of `animals`. All priors are yours, and so is keeping the kernel proper.
        name
            Of the observed variable.
        """
        from bayes_issa.fit.samplers.pymc.graph import add_likelihood

        return add_likelihood(name, beta, self._problem, self._design)

    def log_likelihood(self, coefficients: Mapping[str, float]) -> float:
        """The log-likelihood if all animals had these coefficients, in the user's units.

        It includes the offset, if the model has one, and no prior.

        Parameters
        ----------
        coefficients
            A value for each of `terms`.
        """
        for label in set(coefficients) - set(self.terms):
            raise BayesIssaError(
                f"The model has no term '{label}'. {suggestion(label, self.terms)}"
            )
        if absent := [label for label in self.terms if label not in coefficients]:
            raise BayesIssaError(f"There is no coefficient for {quoted(absent)}. Give them all.")
        beta = [require_number(label, coefficients[label]) for label in self.terms]
        packed = np.linalg.solve(self._design.uncentre, beta) * self._design.scales
        blocks = self._problem.blocks
        every_animal = np.tile(packed, (blocks.animals, 1))
        return exact_log_likelihood(every_animal, blocks.values, blocks.table)[0]

    def fit(
        self,
        *,
        method: str = "nuts",
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        backend: str | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Fit:
        """Sample the posterior, and warn if the result cannot be trusted.

        Parameters
        ----------
        method
            ``"nuts"``, which is exact, or ``"laplace"``: a Gaussian approximation that is
            corrected against the exact likelihood, and takes only `draws` and `seed`. If its
            correction fails, NUTS takes over. ``"ml"`` is maximum likelihood for a model with no
            hierarchy, and ``"two-stage"`` the average of the animals' own maximum-likelihood fits.
            They take the same two options.
        draws, tune
            Draws kept and warm-up steps, for each chain: 1,000 and 150.
            With the other methods, 4,000 draws in all.
        chains
            4 by default.
        target_accept
            Give a value near 1 if there are divergences. Without one, a quick run comes first,
            and a careful one follows only if that diverges or mixes slowly.
        backend
            ``"numba"``, the default, or ``"jax"``, which runs numpyro on a GPU if there is one.
        seed
            Makes the fit repeatable. Without one, the seed that was used is recorded.
        progress
            Whether to show a progress bar.

        Returns
        -------
        Fit
            The draws, with their summaries, paths and maps.

        Examples
        --------
        >>> fit = Model(strata, "elev + cover").fit(seed=1)
        """
        given = {"draws": draws, "tune": tune, "chains": chains}
        options = {**given, "target_accept": target_accept, "backend": backend}
        settings = fit_settings(method, options, seed)
        require_room_to_fit(self._problem, settings)
        self._require_enough_strata()
        if obstacle := self._obstacle(method):
            raise BayesIssaError(obstacle)
        values = self._values()
        if method in CLASSICAL_METHODS:
            idata, found = fit_classical(method, self._problem, self._design, **settings)
            found = [*self._pooling_cautions, *found]
        else:
            idata = self._sample(method, progress=progress, **settings)
            if method == "laplace" and (why := failed_correction(idata, settings["draws"])):
                warn(why)
                return self.fit(seed=settings["seed"], progress=progress)
            found = [
                *self._cautions,
                *few_strata_cautions(self._design, self._strata),
                *prior_cautions(self._design, self._problem.priors, idata),
            ]
        study = describe_study(self._design, self._strata, values, self._problem.pooling)
        cautions = (*found, *improper_kernel_cautions(self._design, self._strata, values, idata))
        record = {"method": method, "slopes": self._slopes, "priors": self._priors, **settings}
        record |= {"added": self._added(), "versions": versions_used(settings.get("backend"))}
        study = replace(study, settings=record, cautions=cautions)
        fit = finish_fit(idata, study, self._choices())
        for problem in fit.diagnose():
            if problem not in self._cautions:
                warn(problem)
        return fit

    def _sample(self, method: str, backend: str = "numba", **settings: Any) -> "xr.DataTree":
        # Each route is imported on use, since PyMC and JAX take seconds.
        problem, approximation = self._problem, self._approximation
        if method == "laplace":
            from bayes_issa.fit.samplers.laplace import sample_laplace

            return sample_laplace(problem, approximation, self._design, **settings)
        from bayes_issa.fit.samplers.pymc.graph import sampler_start

        start = sampler_start(problem, approximation)
        if backend == "jax":
            from bayes_issa.fit.samplers.pymc.jax import sample_numpyro

            return sample_numpyro(self.pymc, start, **settings)
        from bayes_issa.fit.samplers.pymc.nuts import sample_nuts

        with sweeper_for(problem.blocks, settings["chains"], core_count()) as sweeper:
            far = any(tier.correlation or tier.heavy.any() for tier in problem.tiers)
            return sample_nuts(self.pymc, start, far=far, sweeper=sweeper, **settings)

    def _require_enough_strata(self) -> None:
        if len(self._strata) <= len(self.terms):
            raise BayesIssaError(
                f"Too few steps: {len(self._strata)} strata cannot estimate {len(self.terms)} "
                "coefficients. Check the interval and the tolerance, and see `.dropped`."
            )

    def _obstacle(self, method: str) -> str | None:
        """Why `method` cannot fit this model, or None if it can."""
        added = self._added() + ["choice_observed"] * bool(self._choices().any())
        return method_obstacle(method, self._design, self._problem, self._priors, added)

    def _added(self) -> list[str]:
        """The variables that a user has added to the PyMC model."""
        return [] if self._pymc is None else sorted(set(self._pymc.named_vars) - self._own_names)

    def _choices(self) -> Ints:
        """0 for the used step of each stratum, unless `pm.set_data` has given others."""
        if self._pymc is None:
            return np.zeros(len(self._strata), np.int64)
        return self._pymc["choice_observed"].get_value()

    @cached_property
    def _approximation(self) -> Approximation:
        return approximate(self._problem)

    def _values(self) -> Values:
        return settled_values(self._design, self._strata)
