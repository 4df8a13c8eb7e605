"""What a set of tracks holds, animal by animal."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.data.tables.columns import columns_named
from bayes_issa.data.telemetry.cleaning import DOP_NAMES
from bayes_issa.data.telemetry.tracks import Tracks

_MOST_ANIMALS = 0.8


def fix_intervals(tracks: Tracks) -> pd.DataFrame:
    """Summarise each animal's schedule.

    Parameters
    ----------
    tracks : Tracks

    Returns
    -------
    pandas.DataFrame
        One row an animal: ``id``, the number of ``fixes``, the ``first`` and ``last`` time, and
        ``q25``, ``median`` and ``q75`` of the time between fixes (NaT with one fix).
    """
    fixes = tracks.fixes
    times = fixes.groupby("id")["t_"]
    table = times.agg(fixes="size", first="min", last="max")
    gaps = times.diff().groupby(fixes["id"])
    for name, share in (("q25", 0.25), ("median", 0.5), ("q75", 0.75)):
        table[name] = gaps.quantile(share)
    return table.reset_index()


def suggested_interval(tracks: Tracks) -> tuple[pd.Timedelta, list[str]] | None:
    """The shortest interval that suits most animals' schedules, and the animals that it does not.

    It suits an animal if it is within a tenth of a multiple of the median time between its fixes.
    """
    medians = fix_intervals(tracks).set_index("id")["median"].dropna().dt.total_seconds()
    if medians.empty:
        return None
    usual = np.array([_rounded_seconds(gap) for gap in medians])
    candidates = np.unique(np.outer(usual, np.arange(1, 7)))
    nearest = np.round(candidates[:, None] / usual) * usual
    suits = np.abs(nearest - candidates[:, None]) <= candidates[:, None] / 10
    shares = suits.mean(axis=1)
    best = int(np.argmax(shares >= min(_MOST_ANIMALS, shares.max())))
    return pd.Timedelta(seconds=candidates[best]), list(medians.index[~suits[best]])


def trial_rules(tracks: Tracks) -> dict[str, Any]:
    """Options of `Tracks.clean` with which to try each rule, scaled to these animals' moves."""
    fixes = tracks.fixes
    moves = fixes.groupby("id")[["x_", "y_", "t_"]].diff().dropna()
    lengths = np.hypot(moves["x_"], moves["y_"])
    rules: dict[str, Any] = {"after_capture": "1 day"}
    if any(fixes[name].dtype.kind in "iuf" for name in columns_named(fixes, DOP_NAMES)[:1]):
        rules["max_dop"] = 10
    if len(moves) and lengths.quantile(0.99) > 0:
        speeds = 3.6 * lengths / moves["t_"].dt.total_seconds()
        speed = np.format_float_positional(_rounded_up(2 * speeds.quantile(0.99)), trim="-")
        rules["max_speed"] = f"{speed} km/h"
        rules["max_spike"] = _rounded_up(lengths.quantile(0.99))
    return rules | {"stopped": "1 day"}


def _rounded_seconds(gap: float) -> float:
    """The schedule behind a median such as 1 h 59 min 57 s."""
    for unit in (3600, 1800, 300, 60, 1):
        if abs(round(gap / unit) * unit - gap) <= gap / 20:
            return round(gap / unit) * unit
    return gap


def _rounded_up(value: float) -> float:
    power = 10.0 ** np.floor(np.log10(value))
    return float(f"{np.ceil(value / power) * power:.1g}")
