"""How the tracked animals spent their time: counts in sequences of states drawn given the steps."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, require_probability
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes
from bayes_issa.fit.posterior.conditions import column_name
from bayes_issa.fit.posterior.levels import require_level
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.states.decoding import Decoder
from bayes_issa.fit.posterior.subjects import Levels
from bayes_issa.fit.posterior.summaries import describe
from bayes_issa.geo.clock import PERIODS

_DRAWS = 400
_MOST_VALUES, _BINS = 24, 10
_FULL_WEIGHT = 100  # steps. A few say little of how an animal spends its time


class Chances(NamedTuple):
    """The ``draws[draw, row, ...]`` of some probabilities, with each row's label and best value."""

    rows: pd.DataFrame
    draws: Floats
    centre: Floats


def time_budget(posterior: Posterior, by: str | None, level: Levels, prob: float) -> pd.DataFrame:
    """See `Fit.time_budget`."""
    require_probability("prob", prob)
    decoder = Decoder.of(posterior, "time_budget()")
    strata, likelihood = decoder.strata, decoder.problem.likelihood
    group, labels = step_groups(strata, by)
    shape = len(strata.animals), len(labels), likelihood.states.count
    slots, cell = likelihood.sequences.slot[group >= 0], (strata.animal * shape[1] + group)
    cell = cell[group >= 0] * shape[2]
    counts = _counts(decoder, shape, lambda path: cell + path[slots])
    return by_state(posterior, *_chances(decoder, counts, labels, level), prob)


def observed_switches(posterior: Posterior, level: Levels, purpose: str) -> Chances:
    """``[draw, row, from, to]``: the share of a state's steps that each state followed."""
    decoder = Decoder.of(posterior, purpose)
    runs, count = decoder.problem.likelihood.sequences, decoder.problem.likelihood.states.count
    slots = np.setdiff1d(np.arange(len(runs.stratum)), runs.bounds)
    cell = decoder.strata.animal[runs.nearest[slots]] * count**2
    shape = len(decoder.strata.animals), count, count
    counts = _counts(decoder, shape, lambda path: cell + path[slots - 1] * count + path[slots])
    origins = pd.DataFrame(index=range(count))
    rows, draws, centre = _chances(decoder, counts, origins, level, every=True)
    matrices = -1, count, count
    return Chances(rows[::count], draws.reshape(len(draws), *matrices), centre.reshape(matrices))


def by_state(
    posterior: Posterior, rows: pd.DataFrame, draws: Floats, centre: Floats, prob: float
) -> pd.DataFrame:
    """Summarise ``draws[draw, row, state]``."""
    count = draws.shape[-1]
    table = rows.iloc[np.repeat(np.arange(len(rows)), count)].reset_index(drop=True)
    table.insert(2, "state", np.tile(np.arange(1, count + 1), len(rows)))
    flat = draws.reshape(len(draws), -1)
    return posterior.with_draws(describe(table, flat, prob).assign(mean=centre.ravel()), flat)


def _counts(decoder: Decoder, shape: tuple[int, ...], cells: Callable[[Ints], Ints]) -> Floats:
    rng, size = stream(decoder.posterior.seed, "sequences of states"), int(np.prod(shape))
    paths = (chain.draw(rng) for chain in decoder.chains(_DRAWS))
    return np.array([np.bincount(cells(path), None, size).reshape(shape) for path in paths], float)


def _chances(
    decoder: Decoder, counts: Floats, labels: pd.DataFrame, level: Levels, *, every: bool = False
) -> Chances:
    """From ``counts[draw, animal, row, outcome]``. Empty rows are left out, unless `every`."""
    posterior, rng = decoder.posterior, stream(decoder.posterior.seed, "shares of states")
    asked = np.atleast_1d(np.array("population" if level is None else level, object))
    animals, parts = posterior.animals, []
    for name in dict.fromkeys(require_level(name, posterior.study, "effects") for name in asked):
        if name not in ("population", "animal", *animals):
            raise BayesIssaError(
                f"level='{name}' has no steps of its own to count. Give 'population', 'animal' or "
                "an animal's id."
            )
        members: dict[str, Sequence[str | None]] = {"population": [None], "animal": animals}
        for animal in members.get(name, [name]):
            own = counts if animal is None else counts[:, [animals.index(animal)]]
            rows = labels.copy()
            rows.insert(0, "level", "population" if animal is None else "animal")
            rows.insert(1, "id", pd.array([animal] * len(rows), dtype="str"))
            kept = own.any(axis=(0, 1, 3)) | every
            draws, centre = _pooled(own[:, :, kept], rng, smooth=every)
            parts.append(Chances(rows[kept], draws, centre))
    return stacked(parts)


def stacked(parts: Sequence[Chances]) -> Chances:
    """The rows of all."""
    tables, draws, centres = zip(*parts, strict=True)
    return Chances(pd.concat(tables), np.concatenate(draws, axis=1), np.concatenate(centres))


def _pooled(counts: Floats, rng: np.random.Generator, *, smooth: bool) -> tuple[Floats, Floats]:
    """``[draw, row, outcome]``, with the animals as a sample. Long tracks have equal weight."""
    sizes = counts.sum(axis=(2, 3), keepdims=True)
    weighted = counts / sizes.clip(_FULL_WEIGHT)
    weighted *= counts[0].sum() / weighted[0].sum().clip(1e-9)
    sums, totals = weighted.sum(axis=1), weighted.sum(axis=3, keepdims=True)
    total = totals.sum(axis=1).clip(1e-9)
    shares = sums / total
    if smooth:  # the chance behind the counts, under Jeffreys' prior
        shares = special.softmax(np.log(rng.gamma(sums + 0.5)), axis=2)
    # The error of a ratio in a sample of animals, as Student's t on the log odds.
    seen = (totals > 0).sum(axis=1)
    residuals = weighted - totals * (weighted.sum(axis=1) / total)[:, None]
    error = np.sqrt(np.square(residuals).sum(axis=1) * seen / (seen - 1).clip(1)) / total
    # Its quantiles are ordered as the errors of a wild bootstrap, so that rows can be contrasted.
    wild = np.einsum("da,daro->dro", rng.standard_normal(counts.shape[:2]), residuals)
    wild /= np.sqrt(rng.chisquare(max(counts.shape[1] - 1, 1), (len(counts), 1, 1)))
    evenly = (wild.argsort(axis=0).argsort(axis=0) + 0.5) / len(counts)
    errors = (
        special.stdtrit((seen - 1).clip(1), evenly) * error / (shares * (1 - shares)).clip(1e-9)
    )
    return special.expit(special.logit(shares) + errors), shares.mean(axis=0)


def daily_clock(strata: StepTable) -> str | None:
    """The best name for the time of day that these strata have."""
    for name in "solar_hour", "hour":
        with suppress(BayesIssaError):
            return find_covariate(strata, name).name
    return None


def step_groups(strata: StepTable, by: str | None) -> tuple[Ints, pd.DataFrame]:
    """Each stratum's row, or -1 if `by` is missing, and the rows' labels."""
    if by is None:
        return np.zeros(len(strata), int), pd.DataFrame(index=[0])
    if not isinstance(by, str):
        raise BayesIssaError(f"by={by!r} must be one name, such as 'solar_hour' or 'night'.")
    if (variable := find_covariate(strata, by, "by=")).depends not in STRATUM_TAGS:
        raise BayesIssaError(
            f"by='{by}' belongs to the step, and not to where or when it starts. Give a time, a "
            "trait or a layer at the start, such as 'solar_hour' or 'cover_start'."
        )
    values = variable.values(strata)
    if isinstance(values, Classes):
        column = pd.Series(values.to_categorical()[strata.first_rows])
    elif (column := pd.Series(values[strata.first_rows])).nunique() > _MOST_VALUES:
        bins = pd.qcut(column, _BINS, labels=False, duplicates="drop")
        if by in PERIODS:
            interval = strata.interval or pd.Timedelta(0)
            width = max(interval / pd.Timedelta(hours=1), 1) if PERIODS[by] == 24 else 30.5
            bins = column // min(width, PERIODS[by] / 4)
        column = column.groupby(bins).transform("mean")
    codes, seen = pd.factorize(column, sort=True)
    return codes, pd.DataFrame({column_name(by): np.asarray(seen)})
