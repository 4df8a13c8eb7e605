"""A fit's data and draws, in the form that the likelihood's kernels take."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.assembly import pose_problem
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.stored_columns import settled_values


@dataclass(frozen=True)
class Posed:
    """A unit is what has coefficients in the likelihood: an animal, or a group within one.

    Attributes
    ----------
    betas
        ``[unit, draw, term]``, of the packed columns.
    """

    strata: StepTable
    problem: Problem
    betas: Floats

    @classmethod
    def of(cls, fit: Fit, purpose: str) -> Self:
        """Refuse, in the name of `purpose`, a fit that lacks strata or estimates."""
        strata, study = fitted_strata(fit, purpose), fit.posterior.study
        design, problem = study.design, fitted_problem(study, strata)
        last = problem.tiers[-1]
        betas = packed(design, member_draws(fit.posterior.draws, last.suffix))
        if (lacking := np.isnan(betas).any(axis=(1, 2))).any():
            raise BayesIssaError(
                f"{purpose} needs every animal's coefficients, but maximum likelihood found none "
                f"for {quoted(np.array(last.members)[lacking], 5)}. Use method='nuts', or leave "
                "those animals out of the strata."
            )
        return cls(strata, problem, betas)

    @property
    def unit(self) -> Ints:
        """The index of each stratum's unit."""
        table = self.problem.blocks.table
        return np.repeat(table[:, 0], table[:, 5])

    @property
    def animal_of_unit(self) -> Ints:
        """The index of each unit's animal."""
        return self.strata.animal[np.unique(self.unit, return_index=True)[1]]


def time_order(strata: StepTable, purpose: str) -> tuple[Ints, str]:
    """The strata, animal by animal and in the order of time, and a sentence if that is a guess."""
    shared = strata.shared
    if "t1_" in shared and shared["t1_"].notna().all():
        return np.lexsort([shared["t1_"].rank(), strata.animal]), ""
    numbers = pd.to_numeric(shared["step_id_"], errors="coerce")
    if numbers.isna().any():
        raise BayesIssaError(
            f"{purpose} needs the order of the steps, but they have no times, and the strata are "
            f"not numbered ({quoted(shared['step_id_'][numbers.isna()], 2)}). Give the table a "
            "column t1_, with the start of every step."
        )
    guess = " Not all steps have times, so their order was taken from the numbers of the strata."
    return np.lexsort([numbers, strata.animal]), guess


def fitted_strata(fit: Fit, purpose: str) -> StepTable:
    """The strata with the choice that was fitted first, even if `pm.set_data` changed it."""
    if not isinstance(fit, Fit):
        raise BayesIssaError(
            f"{purpose} needs the result of Model.fit or load_fit, not a {type(fit).__name__}."
        )
    strata = fit.posterior.study.require_strata(purpose)
    choices = fit.idata["observed_data"]["choice"].to_numpy()
    if not choices.any():
        return strata
    rows, first = np.arange(len(strata.steps)), strata.first_rows
    rows[first], rows[first + choices] = first + choices, first
    return replace(strata, steps=strata.steps.iloc[rows].reset_index(drop=True))


def fitted_problem(study: Study, strata: StepTable) -> Problem:
    """A fit's model on its settled strata, packed for the likelihood's kernels."""
    values = settled_values(study.design, strata)
    return pose_problem(study.design, strata, values, study.pooling, study.slopes, study.priors)


def layer_units(fit: Fit, land: Landscape | None) -> dict[str, str | None]:
    """The layers' units. A loaded fit knows only those of its formula."""
    study = fit.posterior.study
    fitted = {
        variable.layer: variable.unit for variable in study.design.variables if variable.layer
    }
    layers = {**require_landscape(land or {}), **(study.strata.landscape if study.strata else {})}
    return {name: layer.unit for name, layer in layers.items()} | fitted


def member_draws(posterior: xr.Dataset, suffix: str = "") -> Floats:
    """``beta[member, draw, term]`` of the animals or the groups, in the user's units."""
    beta = posterior[f"beta{suffix}"].transpose("group" if suffix else "id", ..., "term").to_numpy()
    return beta.reshape(len(beta), -1, beta.shape[-1])


def packed(design: Design, betas: Floats) -> Floats:
    """From the user's coefficients, on the last axis, to those of the packed columns."""
    return betas @ np.linalg.inv(design.uncentre).T * design.scales


def clustered_se(values: Floats, cluster: Ints) -> float:
    """The standard error of a sum, if only whole clusters are independent. NaN for one."""
    totals = np.bincount(np.unique(cluster, return_inverse=True)[1], values - values.mean())
    if len(totals) < 2:
        return np.nan
    return float(np.sqrt(np.square(totals).sum() * len(totals) / (len(totals) - 1)))
