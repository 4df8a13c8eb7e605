"""Bias, coverage and power over simulated studies, with their Monte Carlo errors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_issa.checks.parts.truth import Truth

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


def study_findings(table: pd.DataFrame, failures: Counter[str], prob: float) -> Iterator[str]:
    """Sentences on failed studies, low power, bias and low coverage."""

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
        yield (
            f"With {size(worst)}, {worst['failed']} of {worst['studies']} studies failed. The "
            f"usual cause: {failures.most_common(1)[0][0]}"
        )
    for term, own in rows.groupby("term", sort=False):
        best = own.loc[own["power"].idxmax()]
        if best["truth"] and best["power"] < ENOUGH_POWER:
            yield (
                f"'{term}' is hard to detect: at best {best['power']:.0%} of studies find it, "
                f"with {size(best)}."
            )
        for _, row in own[own["is_biased"]].tail(1).iterrows():
            yield (
                f"With {size(row)}, estimates of '{term}' average "
                f"{row['truth'] + row['bias']:.3g}, where the truth is {row['truth']:.3g}."
            )
    for level, (whose, among) in _COVERED.items():
        narrow = _too_narrow(table[table["level"] == level], prob)
        for _, row in narrow.groupby("term", sort=False).tail(1).iterrows():
            yield (
                f"With {size(row)}, the {prob:.0%} interval of {whose}'{row['term']}' holds the "
                f"truth in only {row['coverage']:.0%} of {among}."
            )


def _too_narrow(rows: pd.DataFrame, prob: float) -> pd.DataFrame:
    """A study's animals may miss together, so they count as one trial."""
    fitted = rows["studies"] - rows["failed"]
    held = np.ceil((rows["coverage"] * fitted).round(6))
    is_rare = stats.binom.cdf(held, fitted, prob) < _RARE / max(len(rows), 1)
    return rows[is_rare & (rows["coverage"] < prob - 0.05)]
