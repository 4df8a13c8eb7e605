"""Used steps with their controls."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.display import by_animal, notebook_html
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.data.covariates.specs import CENTRE_TERMS, COMPUTED_NAMES, SWEEPS
from bayes_issa.data.covariates.variables import STEP_TAGS, Classes, Variable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.tables.reader import TableSource
from bayes_issa.data.telemetry.editing import Condition, NewColumn, Rows, require_new_name, times_in
from bayes_issa.data.telemetry.joining import joined_columns
from bayes_issa.data.telemetry.tracks import count_animals
from bayes_issa.expressions.parse import call_name, read_call
from bayes_issa.expressions.tree import Expression, require_small, rewrite, variable_names
from bayes_issa.expressions.values import column_values
from bayes_issa.geo.clock import CLOCK_NAMES
from bayes_issa.geo.durations import Duration
from bayes_issa.model.design.formula import Roles, read_factor
from bayes_issa.movement.tentative import PROPOSAL_COLUMNS, Tentative

_LEADING_COLUMNS = ("id", "step_id_", "case_", "burst_", "x1_", "y1_", "x2_", "y2_", "t1_", "t2_")
_USED_COLUMNS = ("id", "x1_", "y1_", "x2_", "y2_", "t1_", "t2_", "sl_")
_SHARE_LOST_TO_WARN = 0.2
_TELLS_USED = (
    "which tells used steps from controls. Treating them differently biases the fit. Use only "
    "what both have, such as 'sl_ < 5000'."
)


@dataclass(frozen=True, eq=False, repr=False)
class Strata:
    """Used steps, each with the steps that were available instead.

    Made by `make_strata` or `read_strata`.

    Attributes
    ----------
    dropped
        All that was left out since the data were read, counted by animal and reason.
    landscape
        The layers that the covariates come from. Empty for an imported table. Those of saved
        strata have no cells, unless `read_strata` is given them.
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
    # Assigned columns that depend on a place or the step, as expressions that a map can compute.
    _definitions: Mapping[str, Expression] = field(default_factory=dict)
    # id, t_, x_ and y_ of all fixes of all animals. None for an imported table.
    _fixes: pd.DataFrame | None = None
    # `_used_at_first`, once a row has been left out.
    _used_before: pd.DataFrame | None = None
    # Whether the times stated no zone, and were taken as UTC.
    _zone_assumed: bool = False

    def __len__(self) -> int:
        return len(self._sizes)

    def __repr__(self) -> str:
        return (
            f"Strata: {len(self):,} strata of {count_animals(self._shared)}, "
            f"{len(self._steps):,} rows"
        )

    def _repr_html_(self) -> str:
        table = by_animal(self._shared["id"], "strata", self._shared.get("t1_"))
        layers = [f"Layers: {', '.join(self.landscape)}"] if self.landscape else []
        return notebook_html(repr(self), table, layers, self.dropped)

    def to_frame(self) -> pd.DataFrame:
        """Return a used/available table with amt's column names.

        It holds each layer at the end (``NAME``) and the start (``NAME_start``) of every step,
        and the tentative distributions, which `read_strata` takes back.
        """
        shared = self._shared
        if self._tentative is not None:
            shared = pd.concat([shared, self._tentative.table(shared)], axis=1)
        frame = pd.concat([self._steps, shared.iloc[self._stratum].reset_index(drop=True)], axis=1)
        frame["case_"] = self._used
        leading = [name for name in _LEADING_COLUMNS if name in frame]
        return frame[leading + [name for name in frame if name not in leading]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, such as ``strata.nc``, from which `read_strata` gives these again.

        It holds each layer's values at the starts and ends of steps, but no raster.
        """
        from bayes_issa.data.strata.storage import write_strata  # it needs this class

        if str(path).lower().endswith((".csv", ".csv.gz", ".txt", ".xlsx", ".parquet", ".rds")):
            raise BayesIssaError(
                f"Strata are saved as netCDF, so '{path}' would mislead. End the name in .nc, or "
                "write a table from to_frame()."
            )
        write_strata(path, self)

    def filter(self, condition: Condition) -> Self:
        """Keep the rows that meet a condition, and count the others in `dropped`.

        Used steps and controls are tested alike, and a stratum goes with its used step or its
        last control. What remains is a choice among the steps that pass, so a condition on the
        end, length or turn does not bias the coefficients.

        Parameters
        ----------
        condition
            Text such as ``"sl_ < 5000 & cover != 'water'"``, with the names of a formula, or a
            function that takes `to_frame` without ``case_`` and gives true or false for each row.

        Examples
        --------
        >>> strata = strata.filter("sl_ < 5000")
        """
        failures = self._rows().failures(condition)
        strata, left = self, np.ones(len(self._steps), bool)
        for reason, failed in failures.items():
            unusable = failed[left]
            left[left] = ~(unusable | strata._lost(unusable)[strata._stratum])
            strata = strata._without(unusable, reason, intended=True)
        return strata

    def assign(self, /, **columns: NewColumn) -> Self:
        """Add columns, each of which may use those before it.

        Parameters
        ----------
        **columns
            Text such as ``"elev > 1500"``, a function of `to_frame` without ``case_``, or a value
            for each of its rows. A column that depends on the step or on a place can be mapped
            only if it is given as text.

        Examples
        --------
        >>> strata = strata.assign(alpine="elev > 2200")
        """
        strata = self
        for name, source in columns.items():
            require_new_name(name, strata._taken())
            column = strata._rows().column(f"The new column '{name}'", source).rename(name)
            codes = pd.factorize(column)[0]
            is_shared = bool((codes == np.repeat(codes[self._first_rows], self._sizes)).all())
            definitions = dict(strata._definitions)
            if isinstance(source, str) and strata._is_definition(source, is_shared=is_shared):
                definitions[name] = strata._spelt_out(read_factor(source).expression)
            if is_shared:
                column = column.iloc[self._first_rows].reset_index(drop=True)
            table = "_shared" if is_shared else "_steps"
            extended = pd.concat([getattr(strata, table), column], axis=1)
            strata = strata._changed(slice(None), _definitions=definitions, **{table: extended})
        return strata

    def join(
        self,
        table: TableSource,
        *,
        id: str | None = None,
        time: str | None = None,
        match: str | None = None,
        max_gap: Duration | None = None,
        tz: str | None = None,
        date_order: str | None = None,
        clock_change: str | None = None,
    ) -> Self:
        """Add the columns of a table of animals, of times, or of both, as `Steps.join` does."""
        options = (id, time, match, max_gap, tz, date_order, clock_change)
        columns = joined_columns(self._shared, self._zone_assumed, self._taken(), table, *options)
        return self._changed(_shared=pd.concat([self._shared, columns], axis=1))

    def _taken(self) -> set[str]:
        ends = (f"{name}_{place}" for name in self._steps for place in ("end", "along"))
        ours = ("case_", *STEP_TAGS, *CLOCK_NAMES, *PROPOSAL_COLUMNS)
        return {*self._shared, *self._steps, *ends, *ours, *COMPUTED_NAMES}

    def _is_definition(self, source: str, *, is_shared: bool) -> bool:
        """Whether a formula should read an assigned column as its text, which a map can compute."""
        from bayes_issa.data.covariates.lookup import find_variable  # it needs this class

        names = variable_names(self._spelt_out(read_factor(source).expression))
        if any(times_in(self._shared, name) is not None for name in names):
            return False  # formulas cannot compare times
        if not is_shared:
            return True
        roles = self._table_roles or Roles()
        found = [find_variable(self, n, "The expression") for n in names if n not in roles.animal]
        return any(v.tag in ("start", "previous") and v.source != "column" for v in found)

    def _has(self, column: str) -> bool:
        return column in self._steps or column in self._shared

    def _once(self, variable: Variable, compute: Callable[[Self, Variable], Floats]) -> Floats:
        """A variable that is costly to compute, on every row."""
        key = variable.name, variable.places, variable.learnt
        if key not in self._computed:
            self._computed[key] = compute(self, variable)
        return self._computed[key]

    @cached_property
    def _computed(self) -> dict[tuple[str, Any, Any], Floats]:
        """No field, so that `replace` cannot hand it on to other rows."""
        return {}

    def _changed(self, kept: Bools | slice = slice(None), **fields: Any) -> Self:
        """`replace`, which keeps what has been computed for the rows that are `kept`."""
        strata = replace(self, **fields)
        # Centres can come from columns, so a new column may change a bias.
        strata._computed.update(
            (key, values[kept])
            for key, values in self._computed.items()
            if key[0] not in CENTRE_TERMS
        )
        return strata

    @cached_property
    def _used_at_first(self) -> pd.DataFrame:
        """The used steps before any was left out, so that no filter changes a covariate."""
        if self._used_before is not None:
            return self._used_before
        ends = self._steps.filter(_USED_COLUMNS).iloc[self._first_rows].reset_index(drop=True)
        return pd.concat([self._shared.filter(_USED_COLUMNS), ends], axis=1)

    def _rows(self) -> Rows:
        # That module needs this class.
        from bayes_issa.data.covariates.lookup import find_variable, variable_values

        roles = self._table_roles or Roles()

        def look_up(name: str) -> Floats | Classes:
            if name in roles.animal:
                return column_values(self._shared["id"].astype("category").repeat(self._sizes))
            return variable_values(self, find_variable(self, name, "The expression"))

        def times(name: str) -> pd.Series | None:
            column = times_in(self._shared, name)
            return None if column is None else column.repeat(self._sizes)

        barred = dict.fromkeys(roles.case, _TELLS_USED)
        return Rows(len(self._steps), self.to_frame, look_up, times, barred, self._zone_assumed)

    def _spelt_out(self, expression: Expression) -> Expression:
        """Put the definitions of assigned columns in place of their names."""
        defined = {("variable", name): meaning for name, meaning in self._definitions.items()}

        def spell(part: Expression) -> Expression:
            is_new = defined and part[0] == "variable" and not self._has(part[1])
            call = read_call(part[1]) if is_new else None
            if call and call.inner and call.function in SWEEPS:
                return ("variable", call_name(call._replace(inner=self._spelt_out(call.inner))))
            return defined.get(part, part)

        return require_small(rewrite(expression, spell))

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
    def _used_steps(self) -> pd.DataFrame:
        """The rows of `_steps` that were taken, one for each row of `_shared`."""
        return self._steps.iloc[self._first_rows].reset_index(drop=True)

    @property
    def _used(self) -> Bools:
        used = np.zeros(len(self._steps), bool)
        used[self._first_rows] = True
        return used

    def _rows_of(self, strata: Ints) -> Ints:
        """The rows of the strata at these positions, in that order."""
        sizes = self._sizes[strata]
        shifts = self._first_rows[strata] - np.cumsum(sizes) + sizes
        return np.arange(sizes.sum()) + np.repeat(shifts, sizes)

    def _lost(self, unusable: Bools) -> Bools:
        """A stratum goes with its used step or its last control."""
        sizes = np.bincount(self._stratum[~unusable], minlength=len(self))
        return np.asarray(unusable[self._first_rows] | (sizes < 2))

    def _without(self, unusable: Bools, reason: str, *, intended: bool = False) -> Self:
        """Leave out rows and count them. Losses that are `intended` draw no warning."""
        if not unusable.any():
            return self
        stratum, ids = self._stratum, self._shared["id"].to_numpy()
        sizes = np.bincount(stratum[~unusable], minlength=len(self))
        lost = self._lost(unusable)
        controls = unusable & ~lost[stratum]
        if lost.all() or not intended:
            report_losses(self._shared["id"], lost, reason)
        kept = ~unusable & ~lost[stratum]
        return self._changed(
            kept,
            _used_before=self._used_at_first,
            _shared=self._shared[~lost].reset_index(drop=True),
            _steps=self._steps[kept].reset_index(drop=True),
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
