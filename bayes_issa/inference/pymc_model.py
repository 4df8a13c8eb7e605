"""The one place where the PyMC model is built."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.design.design import Design
from bayes_issa.inference.approximation import Approximation, spread_knee
from bayes_issa.inference.correlation import Correlation
from bayes_issa.inference.draws import DIMS, model_coords
from bayes_issa.inference.geometry import animal_linear, animal_precision, inverse, population_guide
from bayes_issa.inference.guided import (
    GuidedHalfNormal,
    GuidedMvNormal,
    GuidedNormal,
    GuidedStudent,
    unfold,
)
from bayes_issa.inference.hierarchy import apply_link
from bayes_issa.inference.kernel_op import as_constant
from bayes_issa.inference.likelihood import observe_choices
from bayes_issa.inference.problem import Problem


def build_pymc_model(
    problem: Problem, approximation: Approximation, design: Design, animals: Sequence[str]
) -> pm.Model:
    """Build ``mu``, ``sigma``, ``theta``, the user's ``beta`` and the observed ``choice``."""
    coords = {**model_coords(design, problem, animals), "stratum": range(problem.blocks.strata)}
    with pm.Model(coords=coords, check_bounds=False) as model:
        theta = _parameters(problem, approximation)
        link = {
            name: as_constant(part, f"link_{name}") for name, part in vars(problem.link).items()
        }
        packed = apply_link(theta, **link, library=pt) if problem.link.gain.any() else theta
        beta = (packed * as_constant(design.to_user[:, None], "to_user")).sum(axis=-1)
        pm.Deterministic("beta", beta, dims=DIMS["beta"])
        observe_choices("choice", packed, problem.blocks)
    return model


def _parameters(problem: Problem, approximation: Approximation) -> Any:
    """Add the priors, and return ``theta[animal, term]``."""
    varying, quadratic, priors = problem.varying, approximation.quadratic, problem.priors
    mean, sd = as_constant(priors.mean, "prior_mean"), as_constant(priors.sd, "prior_sd")
    if problem.pooling == "complete":
        guide = population_guide(quadratic, varying, priors, None)
        mu = GuidedNormal("mu", mean, sd, *guide, dims=DIMS["mu"])
        return mu * as_constant(np.ones_like(approximation.theta), "every_animal")

    if problem.pooling == "none":
        sigma = sd
    else:
        spread = as_constant(priors.spread[varying], "prior_spread")
        knee = as_constant(spread_knee(problem, approximation), "spread_knee")
        sigma = GuidedHalfNormal("sigma", spread, knee, dims=DIMS["sigma"])
    if problem.correlation:
        lower = problem.correlation.cholesky(_dependence(problem.correlation), pt)
        correlation = (lower[:, None, :] * lower).sum(axis=-1)
        weight = inverse(correlation, problem.correlation.size) / (sigma[:, None] * sigma)
    else:
        weight = as_constant(np.eye(varying.sum()), "identity") * sigma**-2
    precision = animal_precision(quadratic, varying, weight)
    if problem.pooling == "none":
        mu = mean
    else:
        guide = population_guide(quadratic, varying, priors, precision)
        mu = GuidedNormal("mu", mean, sd, *guide, dims=DIMS["mu"])

    select = as_constant(np.eye(len(varying))[varying], "select_varying")
    centre = mu if varying.all() else (select * mu).sum(axis=1)
    guide = precision, animal_linear(quadratic, varying, (weight * centre).sum(axis=1), mu)
    if problem.correlation:
        factor = sigma[:, None] * lower
        theta = GuidedMvNormal("theta", centre, factor, weight, *guide, dims=DIMS["theta"])
    elif problem.heavy.any():
        heavy = as_constant(problem.heavy[varying].astype(float), "is_heavy")
        theta = GuidedStudent("theta", centre, sigma, heavy, *guide, dims=DIMS["theta"])
    else:
        theta = GuidedNormal("theta", centre, sigma, *guide, dims=DIMS["theta"])
    if varying.all():
        return theta
    return (theta[:, :, None] * select).sum(axis=1) + mu * as_constant(1.0 - varying, "is_fixed")


def _dependence(correlation: Correlation) -> Any:
    def draw(shapes: Any, size: Any) -> Any:
        share = pm.Beta.dist(shapes, shapes, size=size)
        return pt.arctanh(2 * share - 1)

    def log_density(value: Any, shapes: Any) -> Any:
        return -2 * shapes * pt.log(pt.cosh(value)) - special.betaln(correlation.shapes, 0.5)

    return pm.CustomDist(
        "dependence",
        as_constant(correlation.shapes, "lkj_shapes"),
        dist=draw,
        logp=log_density,
        support_point=lambda rv, size, shapes: pt.zeros_like(shapes),
        dims=DIMS["dependence"],
    )


def sampler_start(problem: Problem, approximation: Approximation) -> dict[str, Floats]:
    """The centre of the approximate posterior, in the sampler's coordinates."""
    start = {}
    if problem.pooling == "partial":
        prior, knee = problem.priors.spread[problem.varying], spread_knee(problem, approximation)
        start["sigma_folded__"] = unfold(approximation.sigma, prior, knee, np)
    if problem.correlation:
        start["dependence"] = np.zeros_like(problem.correlation.shapes)
    if problem.pooling != "none":
        start["mu_white__"] = np.zeros_like(approximation.mu)
    if problem.pooling != "complete":
        start["theta_white__"] = np.zeros_like(approximation.theta[:, problem.varying])
    return start


def starting_values(model: pm.Model, start: Mapping[str, Floats], seed: int) -> list[Floats]:
    """A value for each of the sampler's variables, those that a user has added too."""
    if model.discrete_value_vars:
        raise BayesIssaError(
            f"NUTS cannot sample the discrete {quoted(model.discrete_value_vars)}. Sum it out of "
            "the model, or call pm.sample on model.pymc."
        )
    names = [variable.name for variable in model.continuous_value_vars]
    start = start if set(names) <= set(start) else model.initial_point(seed) | dict(start)
    return [np.asarray(start[name], float) for name in names]
