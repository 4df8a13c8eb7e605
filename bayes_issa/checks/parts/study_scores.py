"""Bias, coverage and power over simulated studies, with their Monte Carlo errors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_issa.checks.parts.truth import Truth
from bayes_issa.core.findings import Finding, FindingKind

# A study's animals, the steps of each, and its number among the studies of that size.
type StudyKey = tuple[int, int, int]

ENOUGH_POWER = 0.8
_MANY_FAILURES = 0.05
_RARE = 0.01
_SIZE = ["animals", "steps"]
_COVERED = {
    "population": ("", "studies"),
    "sd": ("the sd between animals of ", "studies"),
    "animal": ("an animal's own ", "animals"),
}

STUDIES_FAILED = FindingKind(
    "studies-failed",
    "caution",
    "checks",
    "With {size}, {failed} of {studies} studies failed.",
    "The usual cause: {cause}",
    when=f"Over {_MANY_FAILURES:.0%} of the simulated studies of one size.",
)
LOW_POWER = FindingKind(
    "low-power",
    "note",
    "checks",
    "'{term}' is hard to detect: at best {power:.0%} of studies find it, with {size}.",
    when=f"No size of study reaches a power of {ENOUGH_POWER}.",
)
BIASED = FindingKind(
    "biased-in-studies",
    "caution",
    "checks",
    "With {size}, estimates of '{term}' average {mean:.3g}, where the truth is {truth:.3g}.",
    when="The bias in simulated studies is beyond chance, and over half of their whole error.",
)
LOW_COVERAGE = FindingKind(
    "low-coverage",
    "caution",
    "checks",
    "With {size}, the {prob:.0%} interval of {whose}'{term}' holds the truth in only "
    "{coverage:.0%} of {among}.",
    when="The shortfall in simulated studies is beyond chance, and over 5 points.",
)


def summarise_studies(
    plans: Sequence[StudyKey], scores: Sequence[pd.DataFrame | None], truth: Truth, studies: int
) -> pd.DataFrame:
    """The table of `estimability`, from each study's `scores`, which are None if it failed.

    Studies are the independent units, also for the mean over each one's animals.
    """
    rows = pd.concat(
        own.assign(animals=animals, steps=steps)
        for (animals, steps, _), own in zip(plans, scores, strict=True)
        if own is not None
    )
    groups = rows.groupby([*_SIZE, "level", "term"], sort=False)
    table = groups.mean().join(groups.sem().add_suffix("_mcse")).assign(fitted=groups.size())
    table, labels = table.reset_index(), truth.study.design.labels
    done = set(zip(table["animals"], table["steps"], strict=True))
    lost = [
        (*size, "population", term, 0)
        for size in sorted({p[:2] for p in plans} - done)
        for term in labels
    ]
    if lost:
        lost_rows = pd.DataFrame(lost, columns=[*_SIZE, "level", "term", "fitted"])
        table = pd.concat([table, lost_rows.assign(power=0.0)]).sort_values(_SIZE, kind="stable")
    fitted, is_share = table["fitted"], table["level"] != "animal"
    # A study that fails finds nothing.
    power, variance = table["power"] * fitted / studies, table["power_mcse"] ** 2 * fitted
    variance = variance * fitted / studies + power * (table["power"] - power)
    table = table.assign(power=power, power_mcse=np.sqrt(variance / studies))
    for name, count in ("coverage", fitted), ("power", studies):
        errors = share_error(table[name], count)
        table[f"{name}_mcse"] = errors.where(is_share, table[f"{name}_mcse"])
    shared = truth.shared | {"animal": np.full(len(labels), np.nan)}
    true = [shared[row.level][labels.index(row.term)] for row in table.itertuples()]
    table = table.assign(truth=true, rmse=table["square"] ** 0.5, studies=studies)
    columns = ["truth", "bias", "bias_mcse", "rmse", "width", "coverage", "coverage_mcse"]
    columns = [*_SIZE, "level", "term", *columns, "power", "power_mcse", "studies"]
    return table[columns].assign(failed=studies - fitted).reset_index(drop=True)


def share_error(share: Any, count: Any) -> Any:
    """With two more of each outcome (Agresti & Coull 1998), a share of 1 still has an error."""
    adjusted = (share * count + 2) / (count + 4)
    return np.sqrt(adjusted * (1 - adjusted) / (count + 4))


def study_findings(table: pd.DataFrame, failures: Counter[str], prob: float) -> Iterator[Finding]:
    """Failed studies, low power, bias and low coverage."""

    def size(row: pd.Series) -> str:
        animals = f"{row['animals']} animals" if row["animals"] > 1 else "one animal"
        return f"{animals} of {row['steps']:,} steps"

    rows = table[table["level"] == "population"]
    fitted, rare = rows["studies"] - rows["failed"], _RARE / len(rows)
    rows = rows.assign(
        is_biased=(2 * stats.t.sf((rows["bias"] / rows["bias_mcse"]).abs(), fitted - 1) < rare)
        & (rows["bias"].abs() > rows["rmse"] / 2),
    )
    if (worst := rows.loc[rows["failed"].idxmax()])["failed"] > _MANY_FAILURES * worst["studies"]:
        cause = failures.most_common(1)[0][0]
        yield STUDIES_FAILED(
            size=size(worst), failed=worst["failed"], studies=worst["studies"], cause=cause
        )
    for term, own in rows.groupby("term", sort=False):
        best = own.loc[own["power"].idxmax()]
        if best["truth"] and best["power"] < ENOUGH_POWER:
            yield LOW_POWER(term=term, power=best["power"], size=size(best))
        for _, row in own[own["is_biased"]].tail(1).iterrows():
            truth = row["truth"]
            yield BIASED(size=size(row), term=term, mean=truth + row["bias"], truth=truth)
    for level, (whose, among) in _COVERED.items():
        narrow = _too_narrow(table[table["level"] == level], prob)
        for _, row in narrow.groupby("term", sort=False).tail(1).iterrows():
            values = {"term": row["term"], "coverage": row["coverage"], "prob": prob}
            yield LOW_COVERAGE(size=size(row), whose=whose, among=among, **values)


def _too_narrow(rows: pd.DataFrame, prob: float) -> pd.DataFrame:
    """A study's animals may miss together, so they count as one trial."""
    fitted = rows["studies"] - rows["failed"]
    held = np.ceil((rows["coverage"] * fitted).round(6))
    is_rare = stats.binom.cdf(held, fitted, prob) < _RARE / max(len(rows), 1)
    return rows[is_rare & (rows["coverage"] < prob - 0.05)]
