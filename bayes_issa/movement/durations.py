"""Steps that last longer than the interval: their columns, and their tentative distributions."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.movement.lengths import Gamma
from bayes_issa.movement.tentative import FEWEST_STEPS_FOR_OWN_FIT, Fitter, Proposal, Tentative
from bayes_issa.movement.tentative_fit import fit_lengths

# The log of a step's duration in intervals, and that of the step before: 0 at the interval.
LOG_DURATION, LOG_PREVIOUS = DURATION_NAMES = "log_dt_", "log_dt_prev_"
# What a formula divides a stratum's lengths by: see `stretches`.
STRETCH_COLUMN = "dt_stretch_"
DURATION_COLUMNS = (*DURATION_NAMES, STRETCH_COLUMN)
IN_INTERVALS = "about {} intervals"  # in the labels of `duration_groups`

_FEWEST_IN_CELL = 10
# Of the log of a scale: the sd that one step leaves, and the sd between animals.
_STEP_SD, _ANIMAL_SD = 1.5, 0.5
_POWER_IF_UNSEEN = 0.5


def stretches(fitter: Fitter, steps: pd.DataFrame, log_durations: pd.Series) -> Floats:
    """The factor by which each duration multiplies the scale of any animal's `steps`.

    An interaction could only add the same to every animal's rate, however far that animal goes.
    The fit's own terms of duration correct this estimate, and carry its uncertainty.
    """

    def scale(lengths: Floats) -> float:
        if not (fitter.step_length == "gamma" or isinstance(fitter.step_length, Gamma)):
            return float(lengths.mean())
        return 1 / float(fit_lengths(Gamma, lengths, fitter.shortest, fitter.floor).law().rate)

    return np.exp(_power(steps, scale) * log_durations.to_numpy())


def duration_groups(groups: pd.Series, log_durations: pd.Series) -> pd.Series:
    """Split the labels of `groups` by duration."""
    about = (2 ** (_classes(log_durations) / 2)).map("{:.2g}".format).map(IN_INTERVALS.format)
    return (groups + "; " + about).str.removeprefix("; ")


def tentative_by_duration(fitter: Fitter, steps: pd.DataFrame, groups: pd.Series) -> Tentative:
    """Fit each of the `duration_groups`. Those of the animals and of all are at the interval."""
    power = _power(steps, np.mean)
    steps = steps.filter(["id", "sl_", "ta_", *DURATION_NAMES])
    steps = steps.assign(kind=_classes(steps[LOG_DURATION]))

    def is_enough(some: pd.DataFrame) -> bool:
        count = len(some) if fitter.turning == "uniform" else some["ta_"].count()
        return bool(count >= FEWEST_STEPS_FOR_OWN_FIT)

    def fit(among: pd.DataFrame, everyone: pd.DataFrame, kind: int) -> Proposal:
        """With too few steps of the kind, the others' lengths are brought to its duration."""
        among = among if is_enough(among) else everyone
        if is_enough(own := among[among["kind"] == kind]):
            return fitter.fit(own)
        alike = everyone[everyone["kind"] == kind]
        gaps = (alike[LOG_DURATION].mean() if kind else 0) - among[LOG_DURATION]
        lengths = among["sl_"] * np.exp(power * gaps.where(among["kind"] != kind, 0))
        lengths = lengths.clip(lower=max(fitter.shortest, fitter.floor))
        turns = fitter.fit(alike if is_enough(alike) else among).turns
        return Proposal(fitter.fit(among.assign(sl_=lengths)).lengths, turns)

    labels = duration_groups(groups, steps[LOG_DURATION])
    by_group = {
        str(label): fit(own, steps, own["kind"][cell].iloc[0])
        for _, own in steps.groupby(groups)
        for label, cell in own.groupby(labels).groups.items()
    }
    steps = steps.assign(ta_=steps["ta_"].mask((steps["kind"] == 0) & (steps[LOG_PREVIOUS] > 0)))
    # As without durations, an animal has the fit of its group if it is in only one.
    homes = groups.groupby(steps["id"]).unique()
    by_animal = {
        str(animal): fit(
            steps[groups == own[0] if len(own) == 1 else steps["id"] == animal], steps, 0
        )
        for animal, own in homes.items()
    }
    return Tentative(by_animal, fit(steps, steps, 0), fitter.shortest, by_group, fitter.floor)


def _classes(log_durations: pd.Series) -> pd.Series:
    """0 at the interval, and two more for each doubling."""
    halves = (2 * log_durations / np.log(2)).round().clip(lower=1)
    return halves.where(log_durations > 0, 0).astype(int)


def _power(steps: pd.DataFrame, size: Callable[[Floats], float]) -> float:
    """The power of the duration by which the `size` of lengths grows, with a level by animal.

    Animals that have several durations tell it. Only failing those are animals compared.
    """
    cells = steps.groupby([steps["id"], _classes(steps[LOG_DURATION])])
    rows = [
        (animal, len(own) / _STEP_SD**2, 1, own[LOG_DURATION].mean(), np.log(size(lengths)))
        for (animal, _), own in cells
        if len(lengths := own["sl_"].to_numpy()) >= _FEWEST_IN_CELL
    ]
    table = pd.DataFrame(rows, columns=["id", "weight", "one", "x", "y"]).set_index("id")
    weight = table.pop("weight")
    total = weight.groupby("id").transform("sum")
    means = table.mul(weight / total, axis=0).groupby("id").transform("sum")
    apart = table - means.mul(1 - (1 + _ANIMAL_SD**2 * total) ** -0.5, axis=0)
    system = np.vstack([apart.mul(weight**0.5, axis=0).to_numpy(float), [0, 1, _POWER_IF_UNSEEN]])
    return float(np.linalg.lstsq(system[:, :2], system[:, 2])[0][1])
