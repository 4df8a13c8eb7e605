"""The one place where the PyMC model is built."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.fit.samplers.approximation import Approximation
from bayes_issa.fit.samplers.draws import DIMS, model_coords, model_dims
from bayes_issa.fit.samplers.field.problem import FieldProblem
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.pymc.geometry import (
    inverse,
    level_linear,
    level_precision,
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
from bayes_issa.fit.samplers.pymc.states import observe_sequences
from bayes_issa.fit.samplers.states.problem import StatesProblem
from bayes_issa.model.hierarchy.correlation import Correlation
from bayes_issa.model.hierarchy.effects import Effect, Hierarchy
from bayes_issa.model.hierarchy.link import apply_link

PymcModel = pm.Model  # for annotations outside this folder, which may not import PyMC
type Dims = Mapping[str, tuple[str, ...]]


def build_pymc_model(problem: Problem, approximation: Approximation) -> pm.Model:
    """Build ``mu``, ``sigma``, ``theta``, the user's ``beta`` and the observed ``choice``."""
    coords = {**model_coords(problem.hierarchy), "stratum": range(problem.blocks.strata)}
    dims = model_dims(problem.hierarchy)
    with pm.Model(coords=coords, check_bounds=False) as model:
        link = {
            name: as_constant(part, f"link_{name}") for name, part in vars(problem.link).items()
        }
        for effect, theta in zip(
            problem.hierarchy.recorded, _parameters(problem, approximation), strict=True
        ):
            packed = apply_link(theta, **link, library=pt) if problem.link.gain.any() else theta
            beta = (packed * as_constant(problem.design.to_user[:, None], "to_user")).sum(axis=-1)
            pm.Deterministic(effect.variable("beta"), beta, dims=dims[effect.variable("beta")])
        if isinstance(problem, FieldProblem):
            anchor, top, matrix = (as_constant(v, k) for k, v in vars(problem.narrowing).items())
            packed = top + (matrix * (packed - anchor)).sum(axis=(2, 3))
        if isinstance(problem, StatesProblem):
            observe_sequences("choice", packed, problem.likelihood)
        else:
            observe_choices("choice", packed, problem.blocks, problem.adjustment)
    return model


def add_likelihood(name: str, beta: Any, problem: Problem) -> Any:
    """Observe the choices in the model in context, given the user's ``beta[term, id]``."""
    beta, animals = pt.as_tensor_variable(beta), problem.hierarchy.animals
    shape = len(animals.terms), len(animals.members)
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise BayesIssaError("add_likelihood needs a model. Call it inside `with pm.Model():`.")
    if (found := tuple(beta.shape.eval(mode="FAST_COMPILE").tolist())) != shape:
        raise BayesIssaError(
            f"beta has the shape {found}, but needs {shape}: a row for each of model.terms and a "
            "column for each of model.animals."
        )
    packed = beta.T @ np.linalg.inv(problem.design.to_user).T
    model.add_coord("stratum", range(problem.blocks.strata))
    by_unit = packed if animals is problem.hierarchy.finest else packed[animals.of_unit]
    return observe_choices(name, by_unit, problem.blocks)


class _Scatter(NamedTuple):
    """An effect's sds, its covariance's inverse and, if slopes are correlated, its lower factor."""

    sigma: Any
    weight: Any
    factor: Any = None


def _parameters(problem: Problem, approximation: Approximation) -> list[Any]:
    """Add the priors, and return ``theta[member, term]`` of each effect that is recorded.

    The guides hold the sigmas of later effects at an estimate, which costs little speed.
    """
    hierarchy, dims = problem.hierarchy, model_dims(problem.hierarchy)
    mu = mean = as_constant(problem.priors.mean, "prior_mean")
    sd = _prior_sd(problem, approximation)
    if hierarchy.is_pooled:
        mu = GuidedNormal(
            "mu", mean, sd, *population_guide(approximation, sd, None), dims=DIMS["mu"]
        )
        return [mu * as_constant(np.ones_like(problem.start), "every_animal")]
    scatters = [
        _scatter(
            effect, _sigma(problem, approximation, depth) if hierarchy.has_spread else sd, dims
        )
        for depth, effect in enumerate(hierarchy.effects, 1)
    ]
    precisions = [
        level_precision(approximation, k, own.weight) for k, own in enumerate(scatters, 1)
    ]
    if hierarchy.has_population:
        guide = population_guide(approximation, sd, precisions[0])
        mu = GuidedNormal("mu", mean, sd, *guide, dims=DIMS["mu"])

    thetas, earlier, departures = [], [mu - mean], dict[str, Any]()
    for depth, (effect, scatter) in enumerate(zip(hierarchy.effects, scatters, strict=True), 1):
        parent, varying = hierarchy.inherited(effect, mu, departures), np.flatnonzero(effect.terms)
        centre = parent if effect.terms.all() else parent.T[varying].T
        linear = level_linear(approximation, depth, earlier, _holders(hierarchy, effect))
        linear += (scatter.weight * centre[..., None, :]).sum(axis=-1)
        is_tied = len(approximation.information(approximation.layout.levels[depth])) == 1
        precision = precisions[depth - 1][0] if is_tied else precisions[depth - 1]
        theta = _members(effect, centre, scatter, (precision, linear), dims)
        earlier.append(theta - centre)
        departures[effect.by] = _in_all_terms(effect, earlier[-1])
        thetas.append(theta if effect.terms.all() else parent + departures[effect.by])
    if hierarchy.finest not in hierarchy.effects:
        thetas.append(hierarchy.inherited(hierarchy.finest, mu, departures))
    return thetas


def _holders(hierarchy: Hierarchy, effect: Effect) -> dict[int, Ints]:
    """For the depth of each level that an effect is nested in, its member for each of these."""
    above = {hierarchy.effects.index(e) + 1: e.holding(effect) for e in hierarchy.above(effect)}
    return {0: np.zeros(len(effect.members), int), **above}


def _in_all_terms(effect: Effect, own: Any) -> Any:
    if effect.terms.all():
        return own
    return own.T[(effect.terms.cumsum() - 1).clip(0)].T * as_constant(1.0 * effect.terms, "varies")


def _members(effect: Effect, centre: Any, scatter: _Scatter, guide: Any, dims: Dims) -> Any:
    """Add an effect's slopes. `centre` is ``[term]`` if all share one, or ``[member, term]``."""
    name, tails = effect.variable("theta"), effect.tails[effect.terms]
    if effect.heavy.any():
        mates = as_constant(1.0 * ((tails[:, None] == tails) & (tails >= 0)), "mates")
        law = scatter.factor, scatter.weight
        law = law if effect.correlation else (np.eye(len(tails)) * scatter.sigma, scatter.sigma**-2)
        return GuidedStudent(name, centre, *law, mates, *guide, dims=dims[name])
    if effect.correlation:
        return GuidedMvNormal(name, centre, scatter.factor, scatter.weight, *guide, dims=dims[name])
    return GuidedNormal(name, centre, scatter.sigma, *guide, dims=dims[name])


def _scatter(effect: Effect, sigma: Any, dims: Dims) -> _Scatter:
    if not effect.correlation:
        return _Scatter(sigma, as_constant(np.eye(effect.terms.sum()), "identity") * sigma**-2)
    lower = effect.correlation.cholesky(
        _dependence(effect.correlation, effect.variable("dependence"), dims), pt
    )
    correlation = (lower[:, None, :] * lower).sum(axis=-1)
    weight = inverse(correlation, effect.correlation.size) / (sigma[:, None] * sigma)
    return _Scatter(sigma, weight, sigma[:, None] * lower)


class _HalfNormals(NamedTuple):
    """Sds under half-normal priors, each of which serves the terms that `serves` marks."""

    name: str
    dims: tuple[str, ...]
    scale: Floats
    knee: Floats
    estimate: Floats
    serves: Floats
    is_shared: bool

    def add(self) -> Any:
        """Add them to the model, and return each term's."""
        scale, knee = as_constant(self.scale, "prior_spread"), as_constant(self.knee, "spread_knee")
        values = GuidedHalfNormal(self.name, scale, knee, dims=self.dims)
        if not self.is_shared:
            return values
        return (as_constant(self.serves, "serves") * values).sum(axis=1)


def _half_normals(problem: Problem, approximation: Approximation, depth: int) -> _HalfNormals:
    """The sigma of the effect at `depth` or, at 0, the sds of the smooths."""
    name, shared = "smooth_sd", True
    if depth:
        effect = problem.hierarchy.effects[depth - 1]
        shared = bool((problem.smooths[effect.terms] >= 0).any())
        name = effect.variable("sigma") + "_shared" * shared
    depth = max(depth, not problem.hierarchy.has_population)
    level, dims = approximation.layout.levels[depth], model_dims(problem.hierarchy)[name]
    serves = level.shares[:, None] == np.arange(level.shares.max() + 1)
    parts = level.scale, approximation.knee(level), approximation.spreads[depth]
    scale, knee, estimate = (np.where(serves.T, part, np.inf).min(axis=1) for part in parts)
    return _HalfNormals(name, dims, scale, knee, estimate, serves.astype(float), shared)


def _prior_sd(problem: Problem, approximation: Approximation) -> Any:
    """Of the population's means. For a smooth's functions it is estimated."""
    known = as_constant(problem.priors.sd * (problem.smooths < 0), "prior_sd")
    smooth = (problem.smooths >= 0).any()
    return known + _half_normals(problem, approximation, 0).add() if smooth else known


def _sigma(problem: Problem, approximation: Approximation, depth: int) -> Any:
    spreads = _half_normals(problem, approximation, depth)
    sigma, name = spreads.add(), spreads.name.removesuffix("_shared")
    dims = model_dims(problem.hierarchy)[name]
    return sigma if spreads.name == name else pm.Deterministic(name, sigma, dims=dims)


def _dependence(correlation: Correlation, name: str, dims: Dims) -> Any:
    def draw(shapes: Any, size: Any) -> Any:
        share = pm.Beta.dist(shapes, shapes, size=size)
        return pt.arctanh(2 * share - 1)

    def log_density(value: Any, shapes: Any) -> Any:
        return -2 * shapes * pt.log(pt.cosh(value)) - special.betaln(correlation.shapes, 0.5)

    return pm.CustomDist(
        name,
        as_constant(correlation.shapes, "lkj_shapes"),
        dist=draw,
        logp=log_density,
        support_point=lambda rv, size, shapes: pt.zeros_like(shapes),
        dims=dims[name],
    )


def sampler_start(problem: Problem, approximation: Approximation) -> dict[str, Floats]:
    """The centre of the approximate posterior, in the sampler's coordinates."""
    start: dict[str, Floats] = {}
    depths = [0] if (problem.smooths >= 0).any() else []
    depths += range(1, len(problem.hierarchy.random) + 1)
    for depth in depths:
        name, _, scale, knee, estimate, *_ = _half_normals(problem, approximation, depth)
        start[f"{name}_folded__"] = unfold(estimate, scale, knee, np)
    if problem.hierarchy.has_population:
        start["mu_white__"] = np.zeros_like(problem.priors.mean)
    for effect in () if problem.hierarchy.is_pooled else problem.hierarchy.effects:
        shape = len(effect.members), effect.terms.sum()
        start[f"{effect.variable('theta')}_white__"] = np.zeros(shape)
        if effect.correlation:
            start[effect.variable("dependence")] = np.zeros_like(effect.correlation.shapes)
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
