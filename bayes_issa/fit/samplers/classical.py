"""Maximum likelihood and the two-stage average, as fits like any other.

Their draws come from the estimates' normal sampling distribution, so that movement and maps carry
its uncertainty. The estimates themselves are the one draw of the group ``estimates``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.parallel import parallel_map
from bayes_issa.core.seeds import stream
from bayes_issa.fit.samplers.draws import DIMS, draws_tree, model_coords
from bayes_issa.fit.samplers.own_estimates import (
    POOLED,
    OwnEstimates,
    named,
    scatter,
    student_widening,
)
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.design.design import Design
from bayes_issa.model.likelihood.maximum import Limit, maximise

CLASSICAL_METHODS = ("ml", "two-stage")
_FIX = "Merge classes or remove the term, or use method='nuts'."


def fit_classical(
    method: str, problem: Problem, design: Design, *, draws: int, seed: int
) -> tuple[xr.DataTree, list[str]]:
    """Return the tree, and cautions on the estimates that are lacking."""
    _require_suitable(method, problem, design)
    blocks, starts = problem.blocks, problem.link(problem.start)
    pooled, animals = problem.pooling == "complete", problem.animals.members
    units = [POOLED] if pooled else list(animals)
    tables = [blocks.table[pooled | (blocks.table[:, 0] == i)] for i in range(len(units))]

    def solve(unit: int) -> Limit:
        start = starts.mean(axis=0) if pooled else starts[unit]
        return maximise(blocks.values, tables[unit], start, design.labels).limit

    limits = list(parallel_map(solve, range(len(units))))
    user, theta = (
        OwnEstimates.of(limits, design.to_user),
        OwnEstimates.of_theta(limits, problem.link),
    )
    cautions = user.cautions(units, design.labels, _FIX, averaging=method == "two-stage")
    cautions += _improper(units, limits, theta.values, problem.link.gain != 0)
    rng = stream(seed, "sampling distribution")
    errors = np.stack([_errors(limit.covariance, draws, rng) for limit in limits], axis=1)
    # Each variable as its estimate, and draws of its error.
    estimates: dict[str, tuple[Floats, Floats]] = {}
    estimates["theta"] = (
        theta.values,
        errors / problem.link.derivative(theta.values),
    )  # by the delta method
    own, own_errors = user.values, errors @ design.to_user.T
    estimates["beta"] = own, own_errors
    if method == "two-stage":
        estimates["beta_population"], estimates["beta_sd"] = _average(user, draws, rng)
        estimates["mu"], estimates["sigma"] = _average(theta, draws, rng, as_t=True)
    elif pooled:
        for name, population in (("beta", "beta_population"), ("theta", "mu")):
            estimate, error = estimates.pop(name)
            estimates[population] = estimate[0], error[:, 0]
        estimates["beta"] = np.tile(own, (len(animals), 1)), own_errors

    figures = {
        "strata": [table[:, 5].sum() for table in tables],
        "log_likelihood": [limit.log_likelihood for limit in limits],
        "parameters": [blocks.terms - limit.blind.shape[1] for limit in limits],
    }
    sample_stats = xr.Dataset({name: ("unit", values) for name, values in figures.items()})
    dims = DIMS | {"beta_population": ("term",), "beta_sd": ("sd_term",)}
    coords = model_coords(design, problem) | {"sd_term": design.labels}

    def tree(variables: dict[str, Floats]) -> xr.DataTree:
        variables["beta"] = variables["beta"].swapaxes(1, 2)
        return draws_tree({k: v[None] for k, v in variables.items()}, dims, coords, sample_stats)

    result = tree({name: estimate + error for name, (estimate, error) in estimates.items()})
    points = tree({name: estimate[None] for name, (estimate, _) in estimates.items()})
    result["estimates"] = points["posterior"]
    return result, cautions


def with_wald_intervals(
    table: pd.DataFrame, prob: float, averaged: int | Ints | None
) -> pd.DataFrame:
    """Set limits from ``mean`` and ``sd``: by Student's t for the mean of `averaged` animals.

    In a table of terms, animals whose row is empty do not count.
    """
    counts = np.inf if averaged is None else averaged
    if averaged is not None and "term" in table:
        known = (table["level"] == "animal") & table["mean"].notna()
        counts = known.groupby(table["term"]).transform("sum").to_numpy()
    freedom = np.where(table["level"] == "population", counts - 1, np.inf)
    sd = table["sd"].mask(table["level"] == "sd")
    reach = stats.t.ppf((1 + prob) / 2, freedom) * sd
    return table.assign(sd=sd, lower=table["mean"] - reach, upper=table["mean"] + reach)


def _average(
    own: OwnEstimates, draws: int, rng: np.random.Generator, *, as_t: bool = False
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """The animals' mean and sd, each with its errors. The sd is given none.

    `as_t` widens the errors so that their 95% interval is Student's.
    """
    mean, root, counts = scatter(own.averaged)
    of_mean = root / np.sqrt(counts.clip(1))
    errors = _errors(of_mean.T @ of_mean, draws, rng) * (student_widening(counts) if as_t else 1)
    sd = np.where(counts, np.linalg.norm(root, axis=0), np.nan)
    return (mean, errors), (sd, np.zeros_like(errors))


def _errors(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Normal draws whose mean is exactly 0, and whose covariance is exactly that given."""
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
    # A trait's term has no slope by animal even without a bar. It is refused for lack of estimates.
    shared = any(not c.varies and "animal" not in c.depends for c in design.columns)
    tied = any(column.block is not None or column.left_out for column in design.columns)
    if method == "two-stage" and (design.grouping or shared or tied):
        raise BayesIssaError(
            "method='two-stage' fits every term to each animal on its own. Remove the bar term "
            f"from '{design.formula}'."
        )


def _improper(
    units: Sequence[str], limits: Sequence[Limit], theta: Floats, logged: Bools
) -> list[str]:
    estimated = np.isfinite(OwnEstimates.of(limits, np.eye(len(logged))[logged]).values).all(axis=1)
    if not (improper := estimated & np.isnan(theta[:, logged]).any(axis=1)).any():
        return []
    return [
        f"For {named(np.array(units)[improper])} the estimated shape or rate is not positive, "
        "so there is no step-length distribution, and those rows of movement() are empty, as is "
        "any average of them. method='nuts' keeps them positive."
    ]
