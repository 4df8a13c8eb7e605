"""A fit's data and draws, in the form that the likelihood's kernels take."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.field.choices import blocks_at_mean
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.subjects import subjects
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.states.problem import StatesProblem
from bayes_issa.model.likelihood.long_run import Series, long_run


def posterior_of(fit: object, purpose: str) -> Posterior:
    """Unwrap the argument of a public check, plot or report."""
    if not isinstance(fit, Fit):
        raise BayesIssaError(
            f"{purpose} needs a fit, the result of Model.fit or load_fit, not a "
            f"{type(fit).__name__}."
        )
    return fit.posterior


@dataclass(frozen=True)
class Fitted:
    """A posterior beside its packed strata.

    Attributes
    ----------
    betas
        ``[unit, draw, term]``, of the packed columns. With a spatial field, they and the problem
        are given its mean.
    """

    posterior: Posterior
    strata: StepTable
    problem: Problem
    betas: Floats

    @classmethod
    def of(cls, posterior: Posterior, purpose: str) -> Self:
        """Refuse, in the name of `purpose`, a fit that lacks strata or estimates."""
        strata, units = fitted_strata(posterior, purpose), posterior.units
        if units.filled.any():  # those would predict their own strata too well, at worst perfectly
            raise BayesIssaError(
                f"{purpose} needs every animal's coefficients, but maximum likelihood found none "
                f"for {quoted(np.array(units.members)[units.filled], 5)}. Use method='nuts', or "
                "leave those animals out of the strata."
            )
        problem = replace(fitted_problem(posterior, strata), adjustment=posterior.adjustment)
        betas = problem.packed(units.betas)
        if field := FieldDraws.of(posterior, purpose):
            problem = replace(problem, blocks=blocks_at_mean(field, posterior.hierarchy, strata))
            betas = field.narrowing(betas)
        return cls(posterior, strata, problem, betas.swapaxes(0, 1))

    @property
    def score_weight(self) -> Floats:
        """The matrix by which the fit multiplied each unit's score, for serial dependence."""
        adjustment = self.problem.adjustment
        return adjustment.weight if adjustment else np.eye(self.betas.shape[-1])

    @property
    def animal_of_unit(self) -> Ints:
        """The index of each unit's animal."""
        return self.problem.hierarchy.animals.of_unit


def fitted_strata(posterior: Posterior, purpose: str) -> StepTable:
    """The strata with the choice that was fitted first, even if `pm.set_data` changed it."""
    strata, choices = posterior.study.require_strata(purpose), posterior.choices
    if not choices.any():
        return strata
    rows, first = np.arange(len(strata.steps)), strata.first_rows
    rows[first], rows[first + choices] = first + choices, first
    return replace(strata, steps=strata.steps.iloc[rows].reset_index(drop=True))


def fitted_problem(posterior: Posterior, strata: StepTable) -> Problem:
    """A fit's model on its strata, packed for the likelihood."""
    kind = StatesProblem if posterior.design.has_states else Problem
    return kind.of(posterior.hierarchy, strata, posterior.study.priors)


def layer_units(study: Study, land: Landscape | None) -> dict[str, str | None]:
    """The layers' units. A loaded fit knows only those of its formula."""
    fitted = {v.layer: v.unit for v in study.design.variables if v.layer}
    layers = {**require_landscape(land or {}), **(study.strata.landscape if study.strata else {})}
    return {name: layer.unit for name, layer in layers.items()} | fitted


def level_betas(posterior: Posterior, level: str) -> Floats:
    """The user's ``beta[member, draw, term]`` of the population, or of each animal."""
    return np.array([subject.draws for subject in subjects(posterior, level)])


def serial_se(values: Floats, animal: Ints, order: Ints | None) -> float:
    """That of a sum over strata, with any clear dependence between neighbours in `order`."""
    variance = len(values) * values.var()
    if order is not None and variance:
        sizes, each = np.bincount(animal), pd.Series(values[order]).groupby(animal)
        sds = each.std(ddof=0).to_numpy().clip(1e-12)
        series = Series((values[order] / sds[animal])[:, None], sizes)
        if (ratios := long_run(series, np.ones((len(sizes), 1, 1)))) is not None:
            variance += (sizes * sds**2) @ (ratios.ravel() - 1)
    return float(np.sqrt(variance))


def clustered_se(values: Floats, cluster: Ints) -> float:
    """The standard error of a sum, if only whole clusters are independent. NaN for one."""
    totals = np.bincount(np.unique(cluster, return_inverse=True)[1], values - values.mean())
    if len(totals) < 2:
        return np.nan
    return float(np.sqrt(np.square(totals).sum() * len(totals) / (len(totals) - 1)))
