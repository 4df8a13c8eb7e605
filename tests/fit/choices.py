"""Used/available tables whose used step is drawn from the conditional multinomial itself."""

import warnings

import numpy as np
import pandas as pd

import bayes_issa as bi

TERMS = ["forage", "slope", "road", "wet"]
FORMULA = " + ".join(TERMS)
MEAN, SD = [0.5, -0.003, 0.2, -0.6], [0.3, 0.002, 0.1, 0.4]


def choices(strata, *, sd=SD, seed=1, ragged=False, never_wet=(), outliers=False, betas=None):
    """`strata` has a count for each animal. The used step is the first row of its stratum."""
    rng, tables = np.random.default_rng(seed), []
    for number, count in enumerate(strata):
        size = (count, 8)
        forage = rng.normal(size=size)
        slope = 100 * (0.5 * forage + rng.normal(size=size)) + 800
        x = np.stack([forage, slope, rng.exponential(size=size), rng.random(size) < 0.15], axis=-1)
        if outliers:
            x[..., 0] += 1000 * rng.normal(size=(count, 1))
            x[0, 0, 0] -= 900 * (number == 1)
        beta = rng.normal(MEAN, sd) if betas is None else betas[number]
        utility = x @ beta + rng.gumbel(size=size)
        if number in never_wet:
            x[:, 0, 3] = 0
            utility[x[..., 3] == 1] = -np.inf
        present = np.arange(8) < rng.integers(2 if ragged else 8, 9, (count, 1))
        order = np.argsort(np.where(present, -utility, np.inf), axis=1, kind="stable")
        stratum, rank = np.nonzero(present)
        table = pd.DataFrame(np.take_along_axis(x, order[..., None], 1)[present], columns=TERMS)
        tables.append(table.assign(id=f"a{number}", step_id_=stratum, case_=rank == 0))
    return pd.concat(tables, ignore_index=True)


def model_of(table, formula=FORMULA, **options):
    return bi.Model(bi.read_strata(table), formula, **options)


def quietly(function, *arguments, **options):
    """For runs that are too short, or on too few data, to pass their own checks."""
    with warnings.catch_warnings(action="ignore", category=bi.BayesIssaWarning):
        return function(*arguments, **options)


def rows(fit, level, column="term", table="summary"):
    found = getattr(fit, table)()
    found = found[found["level"] == level]
    return found.set_index(["id", column] if level == "animal" else column)
