"""Used steps with their controls, as the table that covariates and fits read."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, sized, warn
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.expressions.operands import Roles
from bayes_issa.expressions.parse import averaged_expression, call_name, read_call
from bayes_issa.expressions.tree import Expression, require_small, rewrite
from bayes_issa.movement.durations import (
    DURATION_COLUMNS,
    LOG_DURATION,
    LOG_PREVIOUS,
    STRETCH_COLUMN,
)
from bayes_issa.movement.tentative import Tentative

_LEADING_COLUMNS = ("id", "step_id_", "case_", "burst_", "x1_", "y1_", "x2_", "y2_", "t1_", "t2_")
_USED_COLUMNS = ("id", "x1_", "y1_", "x2_", "y2_", "t1_", "t2_", "sl_")
_SHARE_LOST_TO_WARN = 0.2

MANY_STEPS_LEFT_OUT = FindingKind(
    "many-steps-left-out",
    "caution",
    "data",
    "Many steps are left out ({reason}) for {animals}. Results for these animals rest on their "
    "remaining steps, if any.",
    "If they left a layer, give a larger one.",
    when=f"An animal lost over {_SHARE_LOST_TO_WARN:.0%} of its steps, often because a raster is "
    "too small. If the loss depends on habitat, it biases selection.",
)


@dataclass(frozen=True, eq=False, repr=False)
class StepTable:
    """What a `Strata` holds.

    Attributes
    ----------
    shared
        A row for each stratum, sorted by animal: id, step_id_ and all that its steps share.
    steps
        A row for each step, stratum by stratum, the used step first.
    sizes
        The rows of each stratum.
    table_roles
        The user's own names for id, step_id_ and case_. Only an imported table has them.
    definitions
        Assigned columns that depend on a place or the step, as expressions that a map can compute.
    fixes
        id, t_, x_ and y_ of all fixes of all animals. None for an imported table.
    used_before
        `used_at_first`, once a row has been left out.
    zone_assumed
        Whether the times stated no zone, and were taken as UTC.
    """

    shared: pd.DataFrame
    steps: pd.DataFrame
    sizes: Ints
    tentative: Tentative | None
    interval: pd.Timedelta | None
    dropped: pd.DataFrame
    landscape: Landscape
    crs: pyproj.CRS | None
    table_roles: Roles | None = None
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    fixes: pd.DataFrame | None = None
    used_before: pd.DataFrame | None = None
    zone_assumed: bool = False

    def __len__(self) -> int:
        return len(self.sizes)

    def to_frame(self) -> pd.DataFrame:
        """See `Strata.to_frame`."""
        shared = self.shared
        if self.tentative is not None:
            shared = pd.concat([shared, self.tentative.table(shared)], axis=1)
        frame = pd.concat([self.steps, shared.iloc[self.stratum].reset_index(drop=True)], axis=1)
        frame["case_"] = self.used
        leading = [name for name in _LEADING_COLUMNS if name in frame]
        return frame[leading + [name for name in frame if name not in leading]]

    def has(self, column: str) -> bool:
        return column in self.steps or column in self.shared

    def column_name(self, name: str) -> str:
        """``NAME_end`` is stored as ``NAME``, unless a table has a column of its own for it."""
        return name if self.has(name) else name.removesuffix("_end")

    @property
    def start(self) -> tuple[Floats, Floats]:
        """x and y of each stratum's start."""
        return self.shared["x1_"].to_numpy(float), self.shared["y1_"].to_numpy(float)

    @property
    def end(self) -> tuple[Floats, Floats]:
        """x and y of each row's end."""
        return self.steps["x2_"].to_numpy(float), self.steps["y2_"].to_numpy(float)

    @property
    def length(self) -> Floats:
        """Of each row, in metres."""
        return self.steps["sl_"].to_numpy(float)

    @property
    def has_durations(self) -> bool:
        """Whether the steps were made so that some last longer than the `interval`."""
        return all(name in self.shared for name in DURATION_COLUMNS)

    @property
    def intervals(self) -> Floats:
        """How many each stratum's step lasts."""
        if not self.has_durations:
            return np.ones(len(self))
        return np.exp(self.shared[LOG_DURATION].to_numpy(float))

    def regular_rows(self, tags: Collection[str]) -> Bools | slice:
        """Those on which what depends on these `tags` is as it is at the interval."""
        names = [
            n for tag, n in (("path", LOG_DURATION), ("previous", LOG_PREVIOUS)) if tag in tags
        ]
        if not (names and self.has_durations):
            return slice(None)
        is_regular = (self.shared[names] == 0).all(axis=1).to_numpy()
        return np.repeat(is_regular, self.sizes) if is_regular.any() else slice(None)

    @property
    def scaled_length(self) -> Floats:
        """Each row's `length` as a formula has it, which differs only beyond the interval."""
        if not self.has_durations:
            return self.length
        return self.length / np.repeat(self.shared[STRETCH_COLUMN].to_numpy(float), self.sizes)

    @property
    def turn(self) -> Floats:
        """Of each row, in radians."""
        return self.steps["ta_"].to_numpy(float)

    @property
    def cos_turn(self) -> Floats:
        """Of each row. Strata with tentative distributions have it, even without `turn`."""
        return self.steps["cos_ta_"].to_numpy(float)

    @property
    def time(self) -> pd.Series | None:
        """When each stratum starts, if the table says."""
        return self.shared.get("t1_")

    @property
    def track_order(self) -> Ints | None:
        """The strata by animal and time, if all have a time."""
        if self.time is None or self.time.hasnans:
            return None
        return np.lexsort([self.time.rank(), self.animal])

    def once(self, key: Hashable, compute: Callable[[], Floats]) -> Floats:
        """Values on every row that are costly to compute. `key` holds all that they depend on."""
        if key not in self.computed:
            self.computed[key] = compute()
        return self.computed[key]

    @cached_property
    def computed(self) -> dict[Hashable, Floats]:
        """No field, so that `replace` cannot hand it on to other rows."""
        return {}

    def changed(self, rows: Bools | slice = slice(None), **fields: Any) -> Self:
        """`replace`, which keeps what has been computed for the `rows` that remain."""
        table = replace(self, **fields)
        table.computed.update((key, values[rows]) for key, values in self.computed.items())
        return table

    @cached_property
    def used_at_first(self) -> pd.DataFrame:
        """The used steps before any was left out, so that no filter changes a covariate."""
        if self.used_before is not None:
            return self.used_before
        ends = self.steps.filter(_USED_COLUMNS).iloc[self.first_rows].reset_index(drop=True)
        return pd.concat([self.shared.filter(_USED_COLUMNS), ends], axis=1)

    def spelt_out(self, expression: Expression) -> Expression:
        """Put the definitions of assigned columns in place of their names."""
        defined = {("variable", name): meaning for name, meaning in self.definitions.items()}

        def spell(part: Expression) -> Expression:
            is_new = defined and part[0] == "variable" and not self.has(part[1])
            call = read_call(part[1]) if is_new else None
            if call and call.inner and not averaged_expression(part[1]):
                return ("variable", call_name(call._replace(inner=self.spelt_out(call.inner))))
            return defined.get(part, part)

        return require_small(rewrite(expression, spell))

    @cached_property
    def animals(self) -> list[str]:
        return list(self.shared["id"].unique())

    @cached_property
    def animal(self) -> Ints:
        """The index of each stratum's animal."""
        return pd.factorize(self.shared["id"])[0]

    @property
    def stratum(self) -> Ints:
        """The index of each row's stratum."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def first_rows(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def used_steps(self) -> pd.DataFrame:
        """The rows of `steps` that were taken, one for each row of `shared`."""
        return self.steps.iloc[self.first_rows].reset_index(drop=True)

    @property
    def used(self) -> Bools:
        used = np.zeros(len(self.steps), bool)
        used[self.first_rows] = True
        return used

    def rows_of(self, strata: Ints) -> Ints:
        """The rows of the strata at these positions, in that order."""
        sizes = self.sizes[strata]
        shifts = self.first_rows[strata] - np.cumsum(sizes) + sizes
        return np.arange(sizes.sum()) + np.repeat(shifts, sizes)

    def lost(self, unusable: Bools) -> Bools:
        """A stratum goes with its used step or its last control."""
        sizes = np.bincount(self.stratum[~unusable], minlength=len(self))
        return np.asarray(unusable[self.first_rows] | (sizes < 2))

    def without(self, unusable: Bools, reason: str, *, intended: bool = False) -> Self:
        """Leave out rows and count them. Losses that are `intended` draw no warning."""
        if not unusable.any():
            return self
        stratum, ids = self.stratum, self.shared["id"].to_numpy()
        sizes = np.bincount(stratum[~unusable], minlength=len(self))
        lost = self.lost(unusable)
        controls = unusable & ~lost[stratum]
        if lost.all() or not intended:
            report_losses(self.shared["id"], lost, reason)
        remaining = ~unusable & ~lost[stratum]
        return self.changed(
            remaining,
            used_before=self.used_at_first,
            shared=self.shared[~lost].reset_index(drop=True),
            steps=self.steps[remaining].reset_index(drop=True),
            sizes=sizes[~lost],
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
        warn(sized(MANY_STEPS_LEFT_OUT(reason=reason, animals=animals), lost.mean()))
