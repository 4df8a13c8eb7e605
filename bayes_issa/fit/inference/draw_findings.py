"""Ways in which draws can mislead although the sampler is fine."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import quoted
from bayes_issa.core.findings import Finding, FindingKind, sized
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes, Values
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.priors import Priors

_MOST_PULL = 0.5

PRIOR_HOLDS_BACK = FindingKind(
    "prior-holds-back",
    "caution",
    "coefficients",
    "The default prior holds back the estimate of {terms}, by about {pull:.1f} posterior sds, so "
    "the true effect may be larger.",
    "If a few extreme values dominate the covariate's spread, take its log; or widen the prior "
    "with [model]priors=.",
    when="A flat prior would move the mean by over half a posterior sd.",
)
IMPROPER_INTERACTION = FindingKind(
    "improper-interaction",
    "caution",
    "coefficients",
    "In {count:,} of {total:,} draws of an animal ({animals}), an interaction makes the shape or "
    "rate negative at one of its steps, so that there is no step-length distribution. Maps leave "
    "such draws out.",
    "If they are many, simplify the interactions with {terms}.",
)


def prior_findings(design: Design, priors: Priors, idata: xr.DataTree) -> list[Finding]:
    """Name the population means that their priors hold back."""
    if "mu" not in idata["posterior"]:
        return []
    mu = idata["posterior"]["mu"].to_numpy().reshape(-1, len(design.labels))
    # For a normal likelihood, this is how far a flat prior would move the mean, in posterior sds.
    pull = np.abs(mu.mean(axis=0) - priors.mean) * mu.std(axis=0) / priors.sd**2
    penalised = np.array([bool(column.smooth) for column in design.columns])
    if not (held := (pull > _MOST_PULL) & ~priors.given & ~penalised).any():
        return []
    finding = PRIOR_HOLDS_BACK(terms=quoted(np.array(design.labels)[held]), pull=pull[held].max())
    # The share in which two normal posteriors differ, if they are that far apart.
    return [sized(finding, math.erf(pull[held].max() / math.sqrt(8)))]


def improper_kernel_findings(
    hierarchy: Hierarchy, strata: StepTable, values: Values, idata: xr.DataTree
) -> list[Finding]:
    """Count the draws in which an interaction takes the shape or the rate to 0 or below."""
    design, kernel = hierarchy.design, hierarchy.design.kernel
    if kernel is None or kernel.rate_term is None:
        return []
    variable, unit = hierarchy.finest.variable("beta"), hierarchy.on(strata)[1]
    owners = strata.shared["id"].groupby(unit).first().to_numpy()
    beta = idata["posterior"][variable].transpose(..., "term").to_numpy()
    beta = beta.reshape(-1, *beta.shape[2:])
    rows = strata.first_rows
    at_used = {
        name: Classes(value.codes[rows], value.levels)
        if isinstance(value, Classes)
        else np.asarray(value)[rows]
        for name, value in values.items()
    }
    at_used |= {name: np.array(value) for name, value in design.at_interval.items()}
    improper = np.zeros(beta.shape[:2], bool)
    # A length is proper only if it is so for every turn.
    at_used["cos_ta_"] = np.array([[-1.0], [1.0]])
    signs = {kernel.rate_term: -1} | ({} if kernel.rate_term == "log_sl_sq_" else {"log_sl_": 1})
    for name, sign in signs.items():
        multipliers = sign * design.multipliers(name, at_used)
        if not multipliers.any() or (multipliers.ndim == 1 and kernel.step_length):
            continue  # no interactions, and a modelled baseline is always proper
        multipliers = np.broadcast_to(multipliers, (2, len(rows), beta.shape[2]))
        for animal, name_of_animal in enumerate(owners):
            own = pd.DataFrame(np.concatenate(multipliers[:, unit == animal])).drop_duplicates()
            assert strata.tentative is not None
            fixed = strata.tentative.by_animal[name_of_animal].fill(kernel).fixed_coefficients
            base = sign * fixed[name] + (name == "log_sl_")
            improper[:, animal] |= _reaches(-base, own.to_numpy(), beta[:, animal])
    if not improper.any():
        return []
    animals, terms = quoted(owners[improper.any(axis=0)], 5), " and ".join(signs)
    count, total = int(improper.sum()), improper.size
    return [IMPROPER_INTERACTION(count=count, total=total, animals=animals, terms=terms)]


def _reaches(limit: float, multipliers: Floats, beta: Floats) -> Bools:
    """For each draw, whether any row's product with it is at most `limit`."""
    beta = np.where(multipliers.any(axis=0), beta, 0)  # other terms may lack an estimate
    corners = np.minimum(beta * multipliers.min(axis=0), beta * multipliers.max(axis=0))
    reached = corners.sum(axis=1) <= limit  # a bound that clears most draws at once
    for draw in np.flatnonzero(reached):
        reached[draw] = (multipliers @ beta[draw]).min() <= limit
    return reached
