"""Years since an event, from rasters of the years of events."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, require_choice, require_number
from bayes_issa.data.habitat.derived.deriving import computed
from bayes_issa.data.habitat.derived.layers import require_numbers
from bayes_issa.data.habitat.raster import TIME, Raster, Varying, some_key, step_times
from bayes_issa.data.habitat.recipes import written
from bayes_issa.data.habitat.windows import blocks

_FIRST_YEAR, _LAST_YEAR = 1000, 2500
_PERIODS = 20_000  # two in each year of the calendar: before events count, and after
_BLOCK = 1024


def time_since_layer(
    source: Raster,
    others: Sequence[Raster],
    never: float | None,
    counts_from: str | None,
    nodata_is_never: bool | None,
) -> Raster:
    """See `Layer.time_since`."""
    if never is None:
        raise BayesIssaError(
            "time_since needs never=, the value of cells that had no event before the step. "
            "Choose an age at which the effect has worn off, such as never=100."
        )
    never, first_day = require_number("never", never), _month_and_day(counts_from)
    require_choice("nodata_is_never", nodata_is_never, (None, True, False))
    for layer in source, *others:
        require_numbers(layer, "time_since", "Use a raster of years, without classes=.")
    for layer in others:
        if layer.varies_with:
            raise BayesIssaError(
                f"The further rasters of time_since must be single ones, but {layer!r} "
                "varies. List the rasters that it was made from."
            )
        _check_years(layer, nodata_is_never)
    call = written("time_since", f"never={never:.10g}", counts_from=counts_from)
    cells = _TimeSince(source, tuple(others), call, first_day, never, nodata_is_never)
    if not source.varies_with:
        cells.years(0)
    return computed(source, cells, call, "years", tuple(dict.fromkeys([*source.varies_with, TIME])))


@dataclass(frozen=True, eq=False)
class _TimeSince(Varying):
    source: Raster
    others: tuple[Raster, ...]
    call: str
    first_day: int
    never: float
    nodata_is_never: bool | None
    checked: set[int] = field(default_factory=set)

    def keys(self, steps: pd.DataFrame, time: str) -> Ints:
        times = step_times(steps, time, f"{self.source!r}.{self.call}")
        inner = self.source.raster_keys(steps, time)
        counts = np.asarray(times.month * 100 + times.day >= self.first_day)
        period = np.nan_to_num(np.asarray(times.year, float)).astype(np.int64) * 2 + counts
        return np.where(times.isna() | (inner < 0), -1, inner * _PERIODS + period)

    def raster_of(self, key: int) -> Raster:
        inner, period = divmod(key, _PERIODS)
        (year, counts), source = divmod(period, 2), self.years(inner)
        latest = year if counts else year - 1
        cells = _Ages(source, self.others, year, latest, self.never, bool(self.nodata_is_never))
        ages = computed(source, cells, self.call, "years")
        return replace(ages, label=f"{ages!r} in {year}")

    def some_key(self) -> int:
        return some_key(self.source) * _PERIODS + 2 * _LAST_YEAR

    def years(self, key: int) -> Raster:
        raster = self.source.raster_of(key)
        if key not in self.checked:
            _check_years(raster, self.nodata_is_never)
            self.checked.add(key)
        return raster


@dataclass(frozen=True, eq=False)
class _Ages:
    """Years from the last event up to the year `latest`, to `year`."""

    source: Raster
    others: tuple[Raster, ...]
    year: int
    latest: int
    never: float
    nodata_is_never: bool

    def read(self, rows: slice, columns: slice) -> Floats:
        grid = self.source.grid
        more = [
            layer.read(rows, columns)
            if layer.grid == grid
            else layer.sample(*grid.window(rows, columns).centres(), grid.crs)
            for layer in self.others
        ]
        return self._ages(np.array([self.source.read(rows, columns), *more]))

    def at(self, x: Floats, y: Floats) -> Floats:
        layers, crs = (self.source, *self.others), self.source.grid.crs
        return self._ages(np.array([layer.sample(x, y, crs) for layer in layers]))

    def _ages(self, events: Floats) -> Floats:
        last = np.where(events <= self.latest, events, 0).max(axis=0)
        ages = np.where(last > 0, self.year - last, self.never)
        return ages if self.nodata_is_never else np.where(np.isnan(events).any(0), np.nan, ages)


def _month_and_day(text: str | None) -> int:
    """As the number MMDD. Without one, a day that never comes."""
    if text is None:
        return 1300
    try:
        if not isinstance(text, str) or not re.fullmatch(r"\d\d-\d\d", text):
            raise ValueError(text)
        day = dt.date.fromisoformat(f"2000-{text}")
    except ValueError as error:
        raise BayesIssaError(
            f"counts_from={text!r} must be a month and a day, such as '09-01' for 1 September."
        ) from error
    return day.month * 100 + day.day


def _check_years(layer: Raster, nodata_is_never: bool | None) -> None:
    has_gaps = has_zeros = False
    height, width = layer.grid.shape
    for rows, columns in blocks(slice(0, height), slice(0, width), _BLOCK):
        cells = layer.read(rows, columns)
        gaps, zeros = np.isnan(cells), cells == 0
        has_gaps, has_zeros = has_gaps or bool(gaps.any()), has_zeros or bool(zeros.any())
        years = cells[~gaps & ~zeros]
        wrong = (years < _FIRST_YEAR) | (years > _LAST_YEAR) | (years != years.round())
        if wrong.any():
            raise BayesIssaError(
                f"'{layer.path}' has the value {years[wrong][0]:g}, but time_since needs whole "
                "years such as 2003, and 0 for no event. If that value means no event, give the "
                f"layer nodata={years[wrong][0]:g}, and time_since nodata_is_never=True."
            )
    if has_gaps and not has_zeros and nodata_is_never is None:
        raise BayesIssaError(
            f"'{layer.path}' has cells without data and no cell of 0, so it is unclear where "
            "there was no event. Give nodata_is_never=True if those cells had none, or False if "
            "they are unknown, and so closed to steps."
        )
