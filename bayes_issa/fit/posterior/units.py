"""The coefficients with which a fit predicts the steps of its own animals."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.seeds import stream
from bayes_issa.fit.posterior.coefficients import vanishing_terms
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.fit.samplers.own_estimates import LACKING_ADVICE
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.hierarchy.link import user_coefficients
from bayes_issa.model.likelihood.maximum import maximum_likelihood


class Units(NamedTuple):
    """A unit is what has coefficients in the likelihood: an animal, or its part in a year.

    Attributes
    ----------
    betas
        ``[draw, unit, term]`` in the user's units. All are finite, and right on the unit's strata.
    filled
        Whose had gaps that their traits do not explain, and so are no regular estimate.
    estimated
        Whose also hold on ground that their strata did not offer, as a walk needs.
    """

    members: list[str]
    betas: Floats
    filled: Bools
    estimated: Bools


def unit_coefficients(posterior: xr.Dataset, study: Study) -> Units:
    """The draws, with the gaps of maximum likelihood filled from the top of each likelihood.

    A coefficient with no single maximum still has predictions: a class that was never used has
    no chance, and one that was never available does not come up.
    """
    design, finest = study.design, study.hierarchy.finest
    draws = (
        posterior[finest.variable("beta")].transpose("chain", "draw", finest.dim, "term").to_numpy()
    )
    betas, members = draws.reshape(-1, *draws.shape[2:]), posterior[finest.dim].to_numpy().tolist()
    estimated = np.ones(len(members), bool)
    if design.has_states and study.method in CLASSICAL_METHODS:
        # On the log scale, every draw has a distribution of lengths.
        own = user_coefficients(design, posterior["mu"].to_numpy()[0])
        return Units(members, np.broadcast_to(own[:, None], betas.shape), ~estimated, estimated)
    if not np.isnan(betas).any():
        return Units(members, betas, ~estimated, estimated)

    vanishing = vanishing_terms(study)
    betas = np.where(np.isnan(betas) & vanishing_terms(study, design.at_interval), 0, betas)
    filled = np.isnan(betas).any(axis=(0, 2))
    strata = study.require_strata("Predicting with coefficients that have no estimate")
    problem = Problem.of(study.hierarchy, strata, study.priors)
    blocks, starts = problem.blocks, problem.link(problem.start)
    for unit in np.flatnonzero(filled).tolist():
        limit = maximum_likelihood(blocks.of_unit(unit), starts[unit], design.labels).limit
        if np.isnan(limit.log_likelihood):
            raise BayesIssaError(
                f"Maximum likelihood found no coefficients that predict the steps of "
                f"'{members[unit]}'. {LACKING_ADVICE}"
            )
        packed = stream(study.seed, "limit", unit).multivariate_normal(
            limit.point, limit.covariance, len(betas), method="eigh"
        )
        betas[:, unit] = packed @ design.to_user.T
        estimated[unit] = not (limit.lacks(design.to_user)[1] & ~vanishing[unit]).any()
    return Units(members, betas, filled, estimated)
