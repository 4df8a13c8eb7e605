"""Set what was observed against its replicates, and judge the gap by its size and its chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import NOT_SMALL, Finding, FindingKind, sized
from bayes_issa.expressions.values import Classes

BINS = 20
FEWEST_DRAWS = 50  # with fewer, no p could be as low as RARE
RARE = 0.02
# A misfit counts only from this factor: in a distance, or in the odds of a share. Those odds are
# what a coefficient would have to make up. A share must also misplace so many of the steps.
LEAST_FACTOR, LEAST_SHARE = 1.2, 0.03
_SLIGHT = 1.5
_DEGREES = ((_SLIGHT, "a little "), (2.5, ""), (np.inf, "far "))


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


@dataclass(frozen=True)
class Gap:
    """The class, or the run of bins, in which one variable's shares differ most."""

    observed: float
    predicted: float
    where: str
    is_class: bool

    @classmethod
    def of(cls, rows: pd.DataFrame) -> Self:
        """From the rows of one distribution."""
        shares, is_class = rows[["observed", "predicted"]].to_numpy(), rows["label"].notna()
        excess, classes = (np.r_[0, np.cumsum(v)] for v in (shares @ [1, -1], is_class))
        runs = combinations(range(len(rows) + 1), 2)
        gaps = {
            (a, b): excess[b] - excess[a] for a, b in runs if b == a + 1 or classes[a] == classes[b]
        }
        widest = max(map(abs, gaps.values()))

        def rank(run: tuple[int, int]) -> tuple[bool, float, bool]:
            # A common class that is a little off must not hide a rare one that is far off.
            size = abs(gaps[run])
            is_grave = size >= widest / 2 and _factor(shares[slice(*run)].sum(axis=0)) > _SLIGHT
            # Of a run and its complement, the one that holds too many steps is easier to picture.
            return bool(is_grave), round(size, 9), gaps[run] > 0

        first, stop = max(gaps, key=rank)
        part = rows.iloc[first:stop]
        left, right = (plain_number(edge) for edge in (part["left"].min(), part["right"].max()))
        where = f"from {left} to {right}"
        if is_class.iloc[first]:
            where = f"in '{part['label'].iloc[0]}'"
        elif first == 0:
            where = f"below {right}"
        elif part["right"].max() == rows["right"].max():
            where = f"above {left}"
        observed, predicted = shares[first:stop].sum(axis=0)
        return cls(observed, predicted, where, is_class.iloc[first])

    @property
    def factor(self) -> float:
        """The larger of the two shares' odds, over the smaller."""
        return _factor(np.array([self.observed, self.predicted]))

    def finding(self, kind: FindingKind, unit: str, **values: object) -> Finding:
        """One of a kind that quotes a ``gap`` and its ``degree``."""
        where = self.where + unit * (not self.is_class)
        gap = f"{self.observed:.0%} lie {where}, where the model expects {self.predicted:.0%}"
        finding = kind(gap=gap, degree=degree(self.factor), **values)
        # Few steps may be misplaced, but a coefficient would have to change by this factor.
        least = NOT_SMALL * (self.factor > _SLIGHT)
        return sized(finding, max(abs(self.observed - self.predicted), least))


def _factor(shares: Floats) -> float:
    return float(np.exp(np.ptp(special.logit(shares.clip(1e-6, 1 - 1e-6)))))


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
        predicted = median if comparison.are_distances else draws.mean(axis=0)
        if comparison.are_distances:
            is_large = np.abs(np.log1p(misfit)) >= np.log(LEAST_FACTOR)
        else:
            gap = Gap.of(comparison.rows.assign(observed=comparison.observed, predicted=predicted))
            is_large = (misfit >= LEAST_SHARE) & (gap.factor >= LEAST_FACTOR)
        columns = {
            "observed": comparison.observed,
            "predicted": predicted,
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


def degree(factor: float) -> str:
    """What goes before a word such as "off", for an error of this factor."""
    return next(words for most, words in _DEGREES if max(factor, 1 / factor) <= most)


def plain_number(value: float) -> str:
    """Three digits, or the whole number, and no exponent for the usual sizes."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def with_verdict(
    table: pd.DataFrame, description: str, findings: Sequence[Finding]
) -> pd.DataFrame:
    """Note what was done, and what is amiss, for the report."""
    table.attrs |= {"description": description, "findings": list(findings)}
    return table
