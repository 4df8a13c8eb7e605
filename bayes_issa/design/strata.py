"""Used steps with their controls."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Ints
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.design.formula import Roles
from bayes_issa.design.tentative import SHORTEST_COLUMN, TENTATIVE_COLUMNS, Tentative
from bayes_issa.habitat.landscape import Landscape
from bayes_issa.telemetry.tracks import count_animals

_LEADING_COLUMNS = ("id", "step_id_", "case_", "burst_", "x1_", "y1_", "x2_", "y2_", "t1_", "t2_")
_SHARE_LOST_TO_WARN = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Strata:
    """Used steps, each with the steps that were available instead.

    Made by `make_strata` or `read_strata`.

    Attributes
    ----------
    dropped
        All that was left out since the data were read, counted by animal and reason.
    landscape
        The layers that the covariates come from. Empty for an imported table.
    crs
        Of the coordinates, if it is known.
    """

    # A row for each stratum, sorted by animal: id, step_id_ and all that its steps share.
    _shared: pd.DataFrame
    # A row for each step, stratum by stratum, the used step first.
    _steps: pd.DataFrame
    _sizes: Ints
    _tentative: Tentative | None
    _interval: pd.Timedelta | None
    dropped: pd.DataFrame
    landscape: Landscape
    crs: pyproj.CRS | None
    # Only an imported table has the user's own names for id, step_id_ and case_.
    _table_roles: Roles | None = None

    def __len__(self) -> int:
        return len(self._sizes)

    def __repr__(self) -> str:
        return (
            f"Strata: {len(self):,} strata of {count_animals(self._shared)}, "
            f"{len(self._steps):,} rows"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a used/available table with amt's column names.

        It holds each layer at the end (``NAME``) and the start (``NAME_start``) of every step,
        and the tentative distributions, which `read_strata` takes back.
        """
        shared = self._shared
        if self._tentative is not None:
            parameters = {a: p.parameters for a, p in self._tentative.by_animal.items()}
            table = pd.DataFrame.from_dict(parameters, "index", columns=list(TENTATIVE_COLUMNS))
            shared = shared.join(table.assign(**{SHORTEST_COLUMN: self._tentative.shortest}), "id")
        frame = pd.concat([self._steps, shared.iloc[self._stratum].reset_index(drop=True)], axis=1)
        frame["case_"] = self._used
        leading = [name for name in _LEADING_COLUMNS if name in frame]
        return frame[leading + [name for name in frame if name not in leading]]

    @cached_property
    def _animals(self) -> list[str]:
        return list(self._shared["id"].unique())

    @cached_property
    def _animal(self) -> Ints:
        """The index of each stratum's animal."""
        return pd.factorize(self._shared["id"])[0]

    @property
    def _stratum(self) -> Ints:
        """The index of each row's stratum."""
        return np.repeat(np.arange(len(self)), self._sizes)

    @cached_property
    def _first_rows(self) -> Ints:
        return np.cumsum(self._sizes) - self._sizes

    @property
    def _used(self) -> Bools:
        used = np.zeros(len(self._steps), bool)
        used[self._first_rows] = True
        return used

    def _without(self, unusable: Bools, reason: str) -> Self:
        """Leave out rows and count them. A stratum goes with its used step or its last control."""
        if not unusable.any():
            return self
        stratum, ids = self._stratum, self._shared["id"].to_numpy()
        sizes = np.bincount(stratum[~unusable], minlength=len(self))
        lost = unusable[self._first_rows] | (sizes < 2)
        controls = unusable & ~lost[stratum]
        report_losses(self._shared["id"], lost, reason)
        return replace(
            self,
            _shared=self._shared[~lost].reset_index(drop=True),
            _steps=self._steps[~unusable & ~lost[stratum]].reset_index(drop=True),
            _sizes=sizes[~lost],
            dropped=join_dropped(
                self.dropped,
                count_dropped(ids[lost], reason, "step"),
                count_dropped(ids[stratum[controls]], reason, "control"),
            ),
        )


def report_losses(ids: pd.Series, lost: Bools, reason: str) -> None:
    """Warn of animals that lose much, and refuse to lose everything."""
    if lost.all():
        raise BayesIssaError(
            f"All {len(lost):,} steps are left out ({reason}), so there is nothing to fit. "
            "Mend the data, or do without what is missing."
        )
    shares = pd.Series(lost, index=ids.to_numpy()).groupby(level=0).mean()
    much = shares[shares > _SHARE_LOST_TO_WARN]
    if len(much):
        animals = ", ".join(f"'{animal}' ({share:.0%})" for animal, share in much.items())
        warn(
            f"Many steps are left out ({reason}) for {animals}. Results for these animals rest "
            "on their remaining steps, if any."
        )
