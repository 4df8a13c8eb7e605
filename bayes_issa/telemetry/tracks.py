"""Fixes that are ready to be made into steps."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd
import pyproj

from bayes_issa.telemetry.projection import crs_label

TRACK_COLUMNS = ("id", "t_", "x_", "y_")


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """The fixes of one or more animals, one for each animal and time. `read_tracks` makes them.

    Attributes
    ----------
    crs : pyproj.CRS
        The coordinate system of ``x_`` and ``y_``, in metres.
    dropped : pandas.DataFrame
        The input rows that were left out, counted by animal and reason.
    """

    _frame: pd.DataFrame
    crs: pyproj.CRS
    dropped: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return ``id t_ x_ y_`` and the input's other columns, sorted by animal and time."""
        return self._frame.copy(deep=False)

    def __repr__(self) -> str:
        fixes = self._frame
        return (
            f"<Tracks: {len(fixes):,} fixes of {count_animals(fixes)}, "
            f"{fixes['t_'].min():%Y-%m-%d} to {fixes['t_'].max():%Y-%m-%d}, "
            f"in {crs_label(self.crs)}; {self.dropped['count'].sum():,} rows in .dropped>"
        )


def count_animals(frame: pd.DataFrame) -> str:
    """Word the number of animals in a table."""
    count = frame["id"].nunique()
    return f"{count:,} animal{'' if count == 1 else 's'}"


def beside(ours: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Put the input's columns after ours, row for row, adding "input" to a name that we use."""
    taken = {*ours.columns, *others.columns}
    names = {name: _free_name(name, taken) for name in others.columns if name in ours.columns}
    return pd.concat([ours, others.rename(columns=names).set_axis(ours.index)], axis="columns")


def _free_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name = f"{name.rstrip('_')}_input"
    return name
