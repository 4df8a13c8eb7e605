"""What a set of tracks holds, animal by animal."""

import pandas as pd

from bayes_issa.telemetry.tracks import Tracks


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
    fixes = tracks.to_frame()
    times = fixes.groupby("id")["t_"]
    table = times.agg(fixes="size", first="min", last="max")
    gaps = times.diff().groupby(fixes["id"])
    for name, share in (("q25", 0.25), ("median", 0.5), ("q75", 0.75)):
        table[name] = gaps.quantile(share)
    return table.reset_index()
