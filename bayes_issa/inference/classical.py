"""Maximum likelihood and the two-stage average, as fits like any other.

Their draws come from the estimates' normal sampling distribution, so that movement and maps carry
its uncertainty. The estimates themselves are the one draw of the group ``estimates``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.parallel import parallel_map
from bayes_issa.core.seeds import stream
from bayes_issa.design.design import Design
from bayes_issa.inference.draws import DIMS, draws_tree, model_coords
from bayes_issa.inference.hierarchy import Link
from bayes_issa.inference.maximum import Maximum, maximise
from bayes_issa.inference.problem import Problem

CLASSICAL_METHODS = ("ml", "two-stage")


def fit_classical(
    method: str, problem: Problem, design: Design, animals: Sequence[str], *, draws: int, seed: int
) -> tuple[xr.DataTree, list[str]]:
    """Return the tree, and a caution for each animal that has no estimate."""
    _require_suitable(method, problem, design)
    blocks, starts = problem.blocks, problem.link(problem.start)
    pooled = problem.pooling == "complete"
    units = ["all animals"] if pooled else list(animals)
    tables = [blocks.table[pooled | (blocks.table[:, 0] == i)] for i in range(len(units))]

    def solve(unit: int) -> Maximum:
        start = starts.mean(axis=0) if pooled else starts[unit]
        return maximise(blocks.values, tables[unit], start, design.labels)

    maxima = list(parallel_map(solve, range(len(units))))
    cautions = _failures(method, units, maxima)
    beta = np.array([maximum.beta for maximum in maxima])
    rng = stream(seed, "sampling distribution")
    errors = np.stack([_errors(maximum.covariance, draws, rng) for maximum in maxima], axis=1)
    cautions += _improper(problem.link, units, beta)
    population = None
    if method == "two-stage":
        fitted = beta[np.isfinite(beta).all(axis=1)]
        covariance = np.atleast_2d(np.cov(fitted.T)) / len(fitted)
        population = fitted.mean(axis=0), _errors(covariance, draws, rng)
    elif pooled:
        population = beta[0], errors[:, 0]

    figures = {
        "strata": [table[:, 5].sum() for table in tables],
        "log_likelihood": [maximum.log_likelihood for maximum in maxima],
    }
    sample_stats = xr.Dataset({name: ("unit", values) for name, values in figures.items()})
    dims = DIMS | {"beta_population": ("term",), "beta_sd": ("sd_term",)}
    coords = model_coords(design, problem, animals) | {"sd_term": design.labels}

    def tree(rows: slice, spread: float) -> xr.DataTree:
        mean = population and (population[0], spread * population[1][rows])
        variables = _variables(problem, design, beta, spread * errors[rows], mean)
        return draws_tree({k: v[None] for k, v in variables.items()}, dims, coords, sample_stats)

    result = tree(slice(None), 1)
    result["estimates"] = tree(slice(1), 0)["posterior"]
    return result, cautions


def with_wald_intervals(table: pd.DataFrame, prob: float, averaged: int | None) -> pd.DataFrame:
    """Set limits from ``mean`` and ``sd``: by Student's t for the mean of `averaged` animals."""
    freedom = np.where(table["level"] == "population", averaged - 1 if averaged else np.inf, np.inf)
    sd = table["sd"].mask(table["level"] == "sd")
    reach = stats.t.ppf((1 + prob) / 2, freedom) * sd
    return table.assign(sd=sd, lower=table["mean"] - reach, upper=table["mean"] + reach)


def _variables(
    problem: Problem,
    design: Design,
    beta: Floats,
    errors: Floats,
    population: tuple[Floats, Floats] | None,
) -> dict[str, Floats]:
    """A posterior's variables, from packed coefficients and ``errors[draw]`` about them."""
    link, animals = problem.link, problem.blocks.animals
    to_user = (np.array(design.uncentre) / [column.scale for column in design.columns]).T

    def parameters(packed: Floats, error: Floats) -> Floats:
        theta = link.inverse(packed)
        return theta + error / link.derivative(theta)  # the delta method

    own = np.broadcast_to((beta + errors) @ to_user, (len(errors), animals, len(to_user)))
    variables = {"beta": own.swapaxes(1, 2)}
    if problem.pooling != "complete":
        variables["theta"] = parameters(beta, errors)
    if population:
        variables["mu"] = parameters(*population)
        variables["beta_population"] = (population[0] + population[1]) @ to_user
    if problem.pooling == "partial":
        for name, values in (("sigma", link.inverse(beta)), ("beta_sd", beta @ to_user)):
            variables[name] = np.tile(pd.DataFrame(values).std(), (len(errors), 1))
    return variables


def _errors(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Normal draws whose mean is exactly 0, and whose covariance is exactly that given."""
    if np.isnan(covariance).any():
        return np.full((draws, len(covariance)), np.nan)
    normals = rng.standard_normal((draws, len(covariance)))
    normals -= normals.mean(axis=0)
    whitened = np.linalg.solve(np.linalg.cholesky(normals.T @ normals / (draws - 1)), normals.T)
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0)) @ whitened).T


def _require_suitable(method: str, problem: Problem, design: Design) -> None:
    if method == "ml" and problem.pooling == "partial":
        raise BayesIssaError(
            "method='ml' has no hierarchy. Give the model pooling='complete' for one set of "
            "coefficients or pooling='none' for each animal's, or use method='two-stage'."
        )
    if method == "two-stage" and problem.pooling != "partial":
        raise BayesIssaError(
            "method='two-stage' averages several animals' fits, but this model has one animal or "
            f"pooling='{problem.pooling}'. Use method='ml', or the default pooling."
        )
    if method == "two-stage" and (
        not problem.varying.all() or any(column.block is not None for column in design.columns)
    ):
        raise BayesIssaError(
            "method='two-stage' fits every term to each animal on its own. Remove the bar term "
            f"from '{design.formula}'."
        )


def _failures(method: str, units: Sequence[str], maxima: Sequence[Maximum]) -> list[str]:
    failed = {unit: m.lacking for unit, m in zip(units, maxima, strict=True) if m.lacking}
    if not failed:
        return []
    terms = quoted((term for lacking in failed.values() for term in lacking), 5)
    cause = (
        f"For {quoted(failed, 5)} the likelihood has no single maximum in {terms}, as when a class "
        "is never used or never available, or a term is the same on all of an animal's steps."
    )
    fix = "Merge classes or remove the term, or use method='nuts'."
    if len(units) - len(failed) < (2 if method == "two-stage" else 1):
        raise BayesIssaError(f"{cause} {fix}")
    left_out = ", and the average, which leaves them out, may be biased" * (method == "two-stage")
    return [f"{cause} Their rows are empty{left_out}. {fix}"]


def _improper(link: Link, units: Sequence[str], beta: Floats) -> list[str]:
    improper = (np.isnan(link.inverse(beta)) & ~np.isnan(beta)).any(axis=1)
    if not improper.any():
        return []
    return [
        f"For {quoted(np.array(units)[improper], 5)} the estimated shape or rate is not positive, "
        "so there is no step-length distribution, and those rows of movement() are empty. "
        "method='nuts' keeps them positive."
    ]
