"""How much, and how lately, an animal has used the ground where a step ends.

Only fixes within a window before the step count, and a step needs a whole window of track before
it. So the value means the same at any time of a track, and a walker has little to remember.
"""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.jit import compiled
from bayes_issa.core.limits import require_within
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.kinds.plane import (
    ENDS,
    SAME_TIME,
    STARTS,
    all_fixes,
    on_plane,
    require_columns,
)
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.calls import MEMORY_CALLS, written_duration
from bayes_issa.expressions.parse import read_call, require_call

# A fix stands for the time since the one before, up to this many steps.
MOST_STOOD_FOR = 4
# A gap of over this share of the window is time unseen, of which a window may have half.
_LONG_GAP, _LEAST_SEEN = 0.25, 0.5
_MOST_REMEMBERED = 20_000
_DAY = 86_400.0


class Memory(Covariate):
    """``familiar`` is log(1 + faded visits), and ``time_since_visit`` is in days."""

    source, needs, is_derived, steady_power = "memory", ("past",), True, None
    grid_obstacle = "depends on where the animal has been"

    @classmethod
    def named(cls, name: str) -> Self | None:
        call = read_call(name)
        return cls(name, "path") if call and call.function in MEMORY_CALLS else None

    def found_in(self, table: StepTable) -> Self:
        require_columns(table, self.name, (*STARTS, "t1_"), ENDS)
        if table.interval is None:
            raise BayesIssaError(f"'{self.name}' needs the duration of a step. Add 't2_'.")
        return self

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, np.inf if self._counts else self.on_new_ground

    @property
    def value_unit(self) -> str:
        return "" if self._counts else "days"

    @property
    def on_new_ground(self) -> float:
        """Its value where the animal remembers no visit."""
        return 0.0 if self._counts else self._numbers["window"] / _DAY

    @property
    def why_missing(self) -> str:
        return f"'{self.name}' needs {written_duration(self._numbers['window'])} of earlier fixes"

    def compute(self, table: StepTable) -> Floats:
        return table.once(self.name, lambda: self._recalled(table))

    def emit(self, program: Instructions) -> int:
        def arithmetic(op: Op, a: int, b: int) -> int:
            return program.emit(op, a, b, reads=[a, b])

        program.memories.append(self.marks)
        memory, radius = len(program.memories) - 1, program.constant(self._numbers["radius"])
        found = program.emit(Op.VISITS if self._counts else Op.LAST_VISIT, memory, radius)
        if not self._counts:
            return arithmetic(Op.SUBTRACT, program.constant(self.on_new_ground), found)
        more = arithmetic(Op.ADD, found, program.constant(1.0))
        return arithmetic(Op.LOG, more, more)

    def marks(self, interval: pd.Timedelta | None) -> Floats:
        """What a walker's fix of 0, 1, 2 ... steps ago adds to the visits or takes off the days."""
        if interval is None:
            raise BayesIssaError(
                f"'{self.name}' needs the duration of a step. Give the walk one, as interval='2h'."
            )
        step = interval.total_seconds()
        youngest, oldest = self._ages(step)
        count, advice = int(np.ceil(oldest / step)), "Shorten its window, or take longer steps."
        require_within(f"'{self.name}'", count, _MOST_REMEMBERED, "steps to remember", advice)
        ages = np.arange(count) * step
        if self._counts:
            return (ages >= youngest) * 0.5 ** (ages / self._numbers["half_life"])
        return (ages >= youngest) * (self.on_new_ground - ages / _DAY)

    @cached_property
    def _numbers(self) -> dict[str, float]:
        call = require_call(self.name)
        return dict(zip(MEMORY_CALLS[call.function], call.numbers, strict=True))

    @property
    def _counts(self) -> bool:
        return "half_life" in self._numbers

    def _ages(self, step: float) -> tuple[float, float]:
        """The seconds from which a fix counts, and no longer does. A late fix is not lost."""
        lag, slack = self._numbers["lag"], SAME_TIME * step
        return lag - min(slack, lag / 2), self._numbers["window"] - slack

    def _recalled(self, table: StepTable) -> Floats:
        fixes, ends = all_fixes(table, self.name), np.array(on_plane(table, table.steps, ENDS))
        assert table.interval is not None
        assert table.time is not None
        step, origin = table.interval.total_seconds(), fixes["t_"].min()
        (youngest, oldest), starts = self._ages(step), (table.time - origin).dt.total_seconds()
        fading = np.log(2) / self._numbers.get("half_life", np.inf)
        limits = self._numbers["radius"], youngest, oldest, fading
        found, tracks = np.full((2, len(table.steps)), np.nan), fixes.groupby("id")
        for index, animal in enumerate(table.animals):
            if animal not in tracks.groups:
                continue
            track, own = tracks.get_group(animal), np.flatnonzero(table.animal == index)
            times = (track["t_"] - origin).dt.total_seconds().to_numpy()
            own = own[_has_history(times, starts.to_numpy()[own], oldest, step)]
            stands_for = np.minimum(np.r_[1, np.diff(times) / step], MOST_STOOD_FOR)
            past = np.array([times, *on_plane(table, track, ("x_", "y_")), stands_for])
            rows = np.column_stack([table.first_rows[own], table.sizes[own]])
            _recall(past, starts.to_numpy()[own], rows, ends, limits, found)
        if np.isnan(found).all():
            longest = (tracks["t_"].max() - tracks["t_"].min()).max().total_seconds() / _DAY
            raise BayesIssaError(
                f"{self.why_missing} with few gaps, which no step has: the longest track lasts "
                f"{longest:.3g} days. Give it a shorter window="
                f"{' or half_life=' * self._counts}."
            )
        values = np.log1p(found[0]) if self._counts else found[1] / _DAY
        return np.minimum(values, self.domain[1]) + 0 * ends[0]


def _has_history(times: Floats, starts: Floats, window: float, step: float) -> Bools:
    """Whether the track spans the window before each start, and saw enough of it."""
    gaps = np.diff(times)
    seen = np.r_[0, np.cumsum(gaps * (gaps <= max(_LONG_GAP * window, MOST_STOOD_FOR * step)))]
    within = np.interp(starts, times, seen) - np.interp(starts - window, times, seen)
    return (starts - window >= times[0]) & (within >= _LEAST_SEEN * window)


@compiled
def _recall(
    past: Floats, starts: Floats, rows: Ints, ends: Floats, limits: tuple[float, ...], found: Floats
) -> None:
    """Write the faded visits to each end, and the age of the last. `past` is in order of time."""
    (radius, youngest, oldest, fading), times = limits, past[0]
    for stratum, now in enumerate(starts):
        own = slice(rows[stratum, 0], rows[stratum, 0] + rows[stratum, 1])
        x, y, visits, ages = ends[0, own], ends[1, own], found[0, own], found[1, own]
        visits[:], ages[:] = 0.0, np.inf
        west, east = np.nanmin(x) - radius, np.nanmax(x) + radius
        south, north = np.nanmin(y) - radius, np.nanmax(y) + radius
        first = np.searchsorted(times, now - oldest, "right")
        for fix in range(first, np.searchsorted(times, now - youngest, "right")):
            across, up, age = past[1, fix], past[2, fix], now - times[fix]
            if west <= across <= east and south <= up <= north:
                weight = past[3, fix] * np.exp(-fading * age)
                for row in range(len(x)):
                    if (x[row] - across) ** 2 + (y[row] - up) ** 2 <= radius**2:
                        visits[row], ages[row] = visits[row] + weight, age
