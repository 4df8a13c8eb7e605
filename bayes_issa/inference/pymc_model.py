"""The one place where the PyMC model is built."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_issa.core.arrays import Floats
from bayes_issa.design.design import Design
from bayes_issa.inference.approximation import Approximation
from bayes_issa.inference.geometry import animal_gaussians, population_gaussian
from bayes_issa.inference.guided import GuidedHalfNormal, GuidedNormal
from bayes_issa.inference.hierarchy import apply_link
from bayes_issa.inference.kernel_op import as_input
from bayes_issa.inference.likelihood import observe_choices
from bayes_issa.inference.problem import Problem


def build_pymc_model(
    problem: Problem, approximation: Approximation, design: Design, animals: Sequence[str]
) -> pm.Model:
    """Build ``mu``, ``sigma``, ``theta``, the user's ``beta`` and the observed ``choice``.

    Every number is an input of the graph, so all formulas and data share one compiled function.
    """
    coords = {
        "id": list(animals),
        "term": design.labels,
        "varying_term": np.array(design.labels)[problem.varying].tolist(),
        "stratum": np.arange(problem.blocks.strata),
    }
    with pm.Model(coords=coords, check_bounds=False) as model:
        theta = _parameters(problem, approximation)
        link = {name: as_input(part, f"link_{name}") for name, part in vars(problem.link).items()}
        packed = apply_link(theta, **link, library=pt)
        to_user = np.array(design.uncentre) / [column.scale for column in design.columns]
        beta = (packed[:, None, :] * as_input(to_user, "to_user")).sum(axis=-1)
        pm.Deterministic("beta", beta, dims=("id", "term"))
        observe_choices("choice", packed, problem.blocks)
    return model


def _parameters(problem: Problem, approximation: Approximation) -> Any:
    """Add the priors, and return ``theta[animal, term]``."""
    varying, quadratic = problem.varying, approximation.quadratic
    mean, sd = as_input(problem.priors.mean, "prior_mean"), as_input(problem.priors.sd, "prior_sd")

    def animals(mean: Any, sd: Any, mu: Any) -> Any:
        guide = animal_gaussians(quadratic, varying, mean, sd, mu)
        return GuidedNormal("theta", mean, sd, *guide, dims=("id", "varying_term"))

    def population(sigma: Any | None) -> Any:
        precision, linear = population_gaussian(quadratic, varying, mean, sd, sigma)
        return GuidedNormal("mu", mean, sd, precision[0], linear[0], dims="term")

    if problem.pooling == "none":
        return animals(mean, sd, mean)
    if problem.pooling == "complete":
        return population(None) * as_input(np.ones_like(approximation.theta), "every_animal")
    spread = as_input(problem.priors.spread[varying], "prior_spread")
    knee = as_input(spread_knee(problem, approximation), "spread_knee")
    sigma = GuidedHalfNormal("sigma", spread, knee, dims="varying_term")
    mu = population(sigma)
    # Sums over a 0/1 matrix compile much faster than indexing does.
    select = as_input(np.eye(len(varying))[varying], "select_varying")
    theta = animals((select * mu).sum(axis=1), sigma, mu)
    return (theta[:, :, None] * select).sum(axis=1) + mu * as_input(1.0 - varying, "is_fixed")


def sampler_start(problem: Problem, approximation: Approximation) -> dict[str, Floats]:
    """The centre of the approximate posterior, in the sampler's coordinates."""
    start = {}
    if problem.pooling == "partial":
        knee = spread_knee(problem, approximation)
        start["sigma_folded__"] = np.arcsinh(approximation.sigma / knee)
    if problem.pooling != "none":
        start["mu_white__"] = np.zeros_like(approximation.mu)
    if problem.pooling != "complete":
        start["theta_white__"] = np.zeros_like(approximation.theta[:, problem.varying])
    return start


def spread_knee(problem: Problem, approximation: Approximation) -> Floats:
    """The spread below which animals' own estimates stop mattering: their typical error."""
    varying = problem.varying
    information = approximation.quadratic.information[:, varying][:, :, varying]
    variances = np.linalg.inv(information + np.diag(problem.priors.spread[varying] ** -2))
    return np.mean(np.diagonal(variances, axis1=1, axis2=2) ** -2, axis=0) ** -0.25
