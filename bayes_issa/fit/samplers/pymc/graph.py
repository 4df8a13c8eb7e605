"""The one place where the PyMC model is built."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic, spread_knee
from bayes_issa.fit.samplers.draws import DIMS, model_coords
from bayes_issa.fit.samplers.problem import Problem, Tier
from bayes_issa.fit.samplers.pymc.geometry import (
    animal_linear,
    animal_precision,
    inverse,
    population_guide,
)
from bayes_issa.fit.samplers.pymc.guided_priors import (
    GuidedHalfNormal,
    GuidedMvNormal,
    GuidedNormal,
    GuidedStudent,
    unfold,
)
from bayes_issa.fit.samplers.pymc.likelihood import observe_choices
from bayes_issa.fit.samplers.pymc.ops import as_constant
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.correlation import Correlation
from bayes_issa.model.hierarchy.link import GROUP, apply_link


def build_pymc_model(problem: Problem, approximation: Approximation, design: Design) -> pm.Model:
    """Build ``mu``, ``sigma``, ``theta``, the user's ``beta`` and the observed ``choice``."""
    coords = {**model_coords(design, problem), "stratum": range(problem.blocks.strata)}
    with pm.Model(coords=coords, check_bounds=False) as model:
        link = {
            name: as_constant(part, f"link_{name}") for name, part in vars(problem.link).items()
        }
        for tier, theta in zip(problem.tiers, _parameters(problem, approximation), strict=True):
            packed = apply_link(theta, **link, library=pt) if problem.link.gain.any() else theta
            beta = (packed * as_constant(design.to_user[:, None], "to_user")).sum(axis=-1)
            pm.Deterministic(f"beta{tier.suffix}", beta, dims=DIMS[f"beta{tier.suffix}"])
        observe_choices("choice", packed, problem.blocks)
    return model


def add_likelihood(name: str, beta: Any, problem: Problem, design: Design) -> Any:
    """Observe the choices in the model in context, given the user's ``beta[term, id]``."""
    beta, shape = pt.as_tensor_variable(beta), (len(design.columns), len(problem.animals.members))
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise BayesIssaError("add_likelihood needs a model. Call it inside `with pm.Model():`.")
    if (found := tuple(beta.shape.eval(mode="FAST_COMPILE").tolist())) != shape:
        raise BayesIssaError(
            f"beta has the shape {found}, but needs {shape}: a row for each of model.terms and a "
            "column for each of model.animals."
        )
    packed = beta.T @ np.linalg.inv(design.to_user).T
    model.add_coord("stratum", range(problem.blocks.strata))
    last = problem.tiers[-1]
    return observe_choices(name, packed[last.parent] if last.suffix else packed, problem.blocks)


class _Scatter(NamedTuple):
    """A tier's sds, its covariance's inverse and, if slopes are correlated, its lower factor."""

    sigma: Any
    weight: Any
    factor: Any = None


def _parameters(problem: Problem, approximation: Approximation) -> list[Any]:
    """Add the priors, and return each tier's ``theta[member, term]``.

    The guides above the last tier hold its sigma at an estimate, which costs little speed.
    """
    top, priors = problem.tiers[0], problem.priors
    quadratics = approximation.posterior.quadratics[1:]
    mean, sd = as_constant(priors.mean, "prior_mean"), _prior_sd(problem, approximation)
    if problem.pooling == "complete":
        guide = population_guide(quadratics[0], top.varying, priors.mean, sd, None)
        mu = GuidedNormal("mu", mean, sd, *guide, dims=DIMS["mu"])
        return [mu * as_constant(np.ones_like(problem.start), "every_animal")]
    if problem.pooling == "none":
        return [_members(top, quadratics[0], mean, _scatter(top, sd))]

    scatters = [
        _scatter(tier, _sigma(problem, approximation, depth))
        for depth, tier in enumerate(problem.tiers, 1)
    ]
    precision = animal_precision(quadratics[0], top.varying, scatters[0].weight)
    guide = population_guide(quadratics[0], top.varying, priors.mean, sd, precision)
    mu = GuidedNormal("mu", mean, sd, *guide, dims=DIMS["mu"])
    thetas = [_members(top, quadratics[0], mu, scatters[0])]
    for tier, quadratic, scatter in zip(
        problem.tiers[1:], quadratics[1:], scatters[1:], strict=True
    ):
        thetas.append(_members(tier, quadratic, thetas[-1][tier.parent], scatter))
    return thetas


def _members(tier: Tier, quadratic: Quadratic, parent: Any, scatter: _Scatter) -> Any:
    """Add a tier's slopes. `parent` is ``[term]`` if all share one, or ``[member, term]``."""
    varying, name = tier.varying, f"theta{tier.suffix}"
    select = as_constant(np.eye(len(varying))[varying], "select_varying")
    centre = parent if varying.all() else (select * parent[..., None, :]).sum(axis=-1)
    pull = (scatter.weight * centre[..., None, :]).sum(axis=-1)
    precision = animal_precision(quadratic, varying, scatter.weight)
    guide = precision, animal_linear(quadratic, varying, pull, parent)
    if tier.correlation:
        theta = GuidedMvNormal(
            name, centre, scatter.factor, scatter.weight, *guide, dims=DIMS[name]
        )
    elif tier.heavy.any():
        heavy = as_constant(tier.heavy[varying].astype(float), "is_heavy")
        theta = GuidedStudent(name, centre, scatter.sigma, heavy, *guide, dims=DIMS[name])
    else:
        theta = GuidedNormal(name, centre, scatter.sigma, *guide, dims=DIMS[name])
    if varying.all():
        return theta
    inherited = parent * as_constant(1.0 - varying, "is_fixed")
    return (theta[:, :, None] * select).sum(axis=1) + inherited


def _scatter(tier: Tier, sigma: Any) -> _Scatter:
    if not tier.correlation:
        return _Scatter(sigma, as_constant(np.eye(tier.varying.sum()), "identity") * sigma**-2)
    lower = tier.correlation.cholesky(_dependence(tier.correlation, tier.suffix), pt)
    correlation = (lower[:, None, :] * lower).sum(axis=-1)
    weight = inverse(correlation, tier.correlation.size) / (sigma[:, None] * sigma)
    return _Scatter(sigma, weight, sigma[:, None] * lower)


class _HalfNormals(NamedTuple):
    """Sds under half-normal priors, each of which serves the terms that `serves` marks."""

    name: str
    scale: Floats
    knee: Floats
    estimate: Floats
    serves: Floats

    def add(self) -> Any:
        """Add them to the model, and return each term's."""
        scale, knee = as_constant(self.scale, "prior_spread"), as_constant(self.knee, "spread_knee")
        values = GuidedHalfNormal(self.name, scale, knee, dims=DIMS[self.name])
        if self.name in ("sigma", f"sigma{GROUP}"):
            return values
        return (as_constant(self.serves, "serves") * values).sum(axis=1)


def _half_normals(problem: Problem, approximation: Approximation, depth: int) -> _HalfNormals:
    """The sigma of the tier at `depth` or, at 0, the sds of the smooths."""
    name, shares, scale = "smooth_sd", problem.smooths, problem.priors.sd
    if depth:
        tier = problem.tiers[depth - 1]
        shared = (problem.smooths[tier.varying] >= 0).any()
        name, shares = f"sigma{tier.suffix}{'_shared' * bool(shared)}", tier.shares
        scale = problem.priors.spread[tier.varying]
    serves = shares[:, None] == np.arange(shares.max() + 1)
    parts = scale, spread_knee(problem, approximation, depth), approximation.spreads[depth]
    scale, knee, estimate = (np.where(serves.T, part, np.inf).min(axis=1) for part in parts)
    return _HalfNormals(name, scale, knee, estimate, serves.astype(float))


def _prior_sd(problem: Problem, approximation: Approximation) -> Any:
    """Of the population's means. For a smooth's functions it is estimated."""
    known = as_constant(problem.priors.sd * (problem.smooths < 0), "prior_sd")
    smooth = (problem.smooths >= 0).any()
    return known + _half_normals(problem, approximation, 0).add() if smooth else known


def _sigma(problem: Problem, approximation: Approximation, depth: int) -> Any:
    spreads = _half_normals(problem, approximation, depth)
    sigma, name = spreads.add(), spreads.name.removesuffix("_shared")
    return sigma if spreads.name == name else pm.Deterministic(name, sigma, dims=DIMS[name])


def _dependence(correlation: Correlation, suffix: str) -> Any:
    def draw(shapes: Any, size: Any) -> Any:
        share = pm.Beta.dist(shapes, shapes, size=size)
        return pt.arctanh(2 * share - 1)

    def log_density(value: Any, shapes: Any) -> Any:
        return -2 * shapes * pt.log(pt.cosh(value)) - special.betaln(correlation.shapes, 0.5)

    return pm.CustomDist(
        f"dependence{suffix}",
        as_constant(correlation.shapes, "lkj_shapes"),
        dist=draw,
        logp=log_density,
        support_point=lambda rv, size, shapes: pt.zeros_like(shapes),
        dims=DIMS[f"dependence{suffix}"],
    )


def sampler_start(problem: Problem, approximation: Approximation) -> dict[str, Floats]:
    """The centre of the approximate posterior, in the sampler's coordinates."""
    start: dict[str, Floats] = {}
    depths = [0] if (problem.smooths >= 0).any() else []
    depths += range(1, len(problem.tiers) + 1) if problem.pooling == "partial" else ()
    for depth in depths:
        name, scale, knee, estimate, _ = _half_normals(problem, approximation, depth)
        start[f"{name}_folded__"] = unfold(estimate, scale, knee, np)
    if problem.pooling != "none":
        start["mu_white__"] = np.zeros_like(problem.priors.mean)
    for tier in problem.tiers if problem.pooling != "complete" else ():
        start[f"theta{tier.suffix}_white__"] = np.zeros((len(tier.members), tier.varying.sum()))
        if tier.correlation:
            start[f"dependence{tier.suffix}"] = np.zeros_like(tier.correlation.shapes)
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
