"""Whether long steps follow long ones and short ones short, as when animals rest and travel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.model.design.design import Design
from bayes_issa.model.likelihood.long_run import Series, long_run

_LEAST_CORRELATION = 0.1

BOUTS = FindingKind(
    "bouts",
    "note",
    "checks",
    "Steps come in bouts: successive lengths have a rank correlation of {correlation:.2f}.",
    "If the animals rest and travel, and may select differently in each, try [model]states=2.",
    when=f"It is clear, and at least {_LEAST_CORRELATION}. `init` and the report say so of a "
    "model without [states](../how_to/states.md).",
)


class Bouts(NamedTuple):
    """The rank `correlation` of successive lengths, and how many `steps` count as one."""

    correlation: float
    steps: float


def find_bouts(strata: StepTable) -> Bouts | None:
    """None unless the used steps have lengths and times, and clearly show bouts."""
    if (order := strata.track_order) is None or "sl_" not in strata.steps:
        return None
    animal, lengths = strata.animal, pd.Series(strata.length[strata.first_rows][order])
    peers = [animal, strata.intervals[order].round()]
    ranks = lengths.groupby(peers).rank(pct=True)
    ranks = (ranks - ranks.groupby(peers).transform("mean")).fillna(0).to_numpy()
    if not ranks.any():
        return None
    series = Series(ranks[:, None] / ranks.std(), np.bincount(animal))
    correlation = series.bartlett(2).item() / len(ranks) - 1
    ratio = long_run(series, np.ones((len(series.sizes), 1, 1)))
    if ratio is None or correlation < _LEAST_CORRELATION:
        return None
    return Bouts(correlation, float(np.median(ratio)))


def bout_findings(design: Design, strata: StepTable | None) -> list[Finding]:
    """The advice to try states, for a model that could have them and whose steps show bouts."""
    kernel = design.kernel
    if (
        design.has_states
        or strata is None
        or not (kernel and kernel.step_length and kernel.turning)
    ):
        return []
    return [BOUTS(correlation=found.correlation)] if (found := find_bouts(strata)) else []
