"""Set what was observed against its replicates, and judge the gap by its size and its chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import Finding
from bayes_issa.expressions.values import Classes

BINS = 20
FEWEST_DRAWS = 50  # with fewer, no p could be as low as RARE
RARE = 0.02
# A misfit counts if it misplaces this share of the steps, or is this share of a distance.
LARGE_SHARE, LARGE_RATIO = 0.03, 0.2


@dataclass(frozen=True, eq=False)
class Bins:
    """Classes, or the ranges between `edges`. One more bin holds the missing values."""

    labels: tuple[str, ...] = ()
    edges: Floats | None = None
    numbers: Floats | None = None  # the value of each class, where a number has only a few

    @classmethod
    def of(cls, values: Floats | Classes) -> Self:
        """Bins that hold about equal shares of the values, or one for each of a few."""
        if isinstance(values, Classes):
            return cls(values.levels)
        known = values[np.isfinite(values)]
        if len(distinct := pd.unique(known)) <= BINS:
            distinct = np.sort(distinct)
            return cls(tuple(f"{value:.15g}" for value in distinct), numbers=distinct)
        edges = np.unique(np.quantile(known, np.linspace(0, 1, BINS + 1), method="nearest"))
        if (known == edges[0]).mean() > 1 / BINS:  # such as the zeros of a sparse layer
            edges = np.union1d(edges, known[known > edges[0]].min())
        return cls(edges=edges)

    def __len__(self) -> int:
        return len(self.labels) + 1 if self.edges is None else len(self.edges)

    def index(self, values: Floats | Classes) -> Ints:
        """Each value's bin. The outer ranges take all that lies beyond them."""
        values = values.codes if isinstance(values, Classes) else values
        found: Floats | Ints = values
        if self.edges is not None:
            found = np.searchsorted(self.edges[1:-1], values, side="right")
        elif self.numbers is not None:
            found = np.searchsorted((self.numbers[1:] + self.numbers[:-1]) / 2, values)
        return np.where(np.isfinite(values), found, len(self) - 1).astype(np.int32)

    def shares(self, index: Ints) -> Floats:
        """The share of the indices in each bin."""
        return np.bincount(index, minlength=len(self)) / len(index)

    def rows(self) -> pd.DataFrame:
        """``label``, ``left`` and ``right``."""
        labels: list[str | None] = [*self.labels, "missing"]
        left = right = np.full(len(self), np.nan)
        if self.edges is not None:
            labels = [*[None] * (len(self) - 1), "missing"]
            left, right = (np.append(part, np.nan) for part in (self.edges[:-1], self.edges[1:]))
        return pd.DataFrame({"label": pd.array(labels, dtype="str"), "left": left, "right": right})


@dataclass(frozen=True, eq=False)
class Comparison:
    """``observed[row]`` and ``replicated[draw, row]``.

    The rows are the shares of one distribution or, if `are_distances`, each a matter of its own.
    """

    rows: pd.DataFrame
    observed: Floats
    replicated: Floats
    are_distances: bool = False

    @classmethod
    def of_shares(
        cls, bins: Bins, observed: Floats, replicated: Floats, /, **columns: object
    ) -> Self:
        """Compare the shares of bins. Those that are always empty get no row."""
        shown = (observed > 0) | replicated.any(axis=0) | (columns.get("available", 0) != 0)
        return cls(bins.rows().assign(**columns)[shown], observed[shown], replicated[:, shown])

    def gaps(self) -> tuple[Floats, Floats]:
        """``[1 + draw, test]``: how far each lies from the others. And each test's misfit."""
        every = np.vstack([self.observed, self.replicated])
        if self.are_distances:
            logs = np.log(every.clip(1e-9))
            ratios = np.exp(logs[0] - np.median(logs[1:], axis=0))
            return np.abs(logs - logs.mean(axis=0)), ratios - 1
        # Each is measured from the mean of the others, so that all are treated alike.
        others = (every.sum(axis=0) - every) / (len(every) - 1)
        distances = np.abs(every - others).sum(axis=1, keepdims=True) / 2
        return distances, (distances[0] - distances[1:].mean()).clip(0)


def judge(comparisons: Sequence[Comparison], prob: float) -> pd.DataFrame:
    """One table of all rows, with ``misfit``, ``p`` and ``flagged``.

    ``p`` is the share of replicates whose worst gap, among all of the table's, is as unusual as
    this one (Westfall & Young 1993). So more comparisons bring no more false alarms.
    """
    if not all(len(c.rows) and np.isfinite(c.observed).all() for c in comparisons):
        raise BayesIssaError(
            "The check has no steps to compare. See fit.diagnose() and fit.dropped."
        )
    gaps, misfits = zip(*(comparison.gaps() for comparison in comparisons), strict=True)
    scores = [(gap - gap.mean(axis=0)) / gap.std(axis=0).clip(1e-12) for gap in gaps]
    worst, tables = np.hstack(scores).max(axis=1), []
    for comparison, score, misfit in zip(comparisons, scores, misfits, strict=True):
        draws, p = comparison.replicated, (worst[:, None] >= score[0]).mean(axis=0)
        lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        is_large = misfit >= LARGE_SHARE
        if comparison.are_distances:
            is_large = np.abs(np.log1p(misfit)) >= np.log1p(LARGE_RATIO)
        columns = {
            "observed": comparison.observed,
            "predicted": median if comparison.are_distances else draws.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "misfit": misfit,
            "p": p,
            "flagged": is_large & (p <= RARE),
        }
        count = len(comparison.rows)
        tables.append(
            comparison.rows.assign(**{k: np.resize(v, count) for k, v in columns.items()})
        )
    return pd.concat(tables, ignore_index=True)


def worst_range(rows: pd.DataFrame, unit: str = "") -> str:
    """Word the class, or the run of bins, in which one variable's shares differ most."""
    excess = (rows["observed"] - rows["predicted"]).to_numpy()
    count, is_class = len(rows), rows["label"].notna().to_numpy()
    runs = [(a, b) for a in range(count) for b in range(a + 1, count + 1)]
    runs = [(a, b) for a, b in runs if b == a + 1 or not is_class[a:b].any()]
    # Of a run and its complement, the one that holds too many steps is easier to picture.
    first, stop = max(runs, key=lambda run: round(excess[slice(*run)].sum(), 9))
    part = rows.iloc[first:stop]
    left, right = (plain_number(edge) for edge in (part["left"].min(), part["right"].max()))
    where = f"from {left} to {right}{unit}"
    if is_class[first]:
        where = f"in '{part['label'].iloc[0]}'"
    elif first == 0:
        where = f"below {right}{unit}"
    elif part["right"].max() == rows["right"].max():
        where = f"above {left}{unit}"
    observed, predicted = part[["observed", "predicted"]].sum()
    return f"{observed:.0%} lie {where}, where the model expects {predicted:.0%}"


def plain_number(value: float) -> str:
    """Three digits, or the whole number, and no exponent for the usual sizes."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def with_verdict(
    table: pd.DataFrame, description: str, findings: Sequence[Finding]
) -> pd.DataFrame:
    """Note what was done, and what is amiss, for the report."""
    table.attrs |= {"description": description, "findings": list(findings)}
    return table
