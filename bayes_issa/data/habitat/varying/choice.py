"""Layers that are one of several rasters, chosen by a step's time or columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.raster import Raster, Varying, by_key, some_key
from bayes_issa.data.habitat.recipes import either
from bayes_issa.data.habitat.sources.stored import RasterOptions, stored_raster
from bayes_issa.data.habitat.units import shared_unit
from bayes_issa.geo.grid import covering_grid

# From steps and the name of their column of times, to each one's position in a list, or -1.
type Chooser = Callable[[pd.DataFrame, str], Ints]


def one_of(rasters: Sequence[Raster], choose: Chooser, by: str, label: str) -> Raster:
    """One of a list of rasters, which may themselves vary. `by` is time, or a column."""
    first = rasters[0]
    for odd in (own for own in rasters if own.levels != first.levels):
        raise BayesIssaError(
            f"The rasters of one layer need the same classes, in the same order, but "
            f"'{first.path}' has {quoted(first.levels or ()) or 'none'} and '{odd.path}' has "
            f"{quoted(odd.levels or ()) or 'none'}. Give them the same classes=."
        )
    inner = [name for own in rasters for name in own.varies_with]
    return Raster(
        label=label,
        path=first.path,
        grid=covering_grid([own.grid for own in rasters]),
        cells=_Choice(tuple(rasters), choose, is_nested=bool(inner)),
        unit=shared_unit((own.unit for own in rasters), label),
        levels=first.levels,
        codes=tuple(sorted({code for own in rasters for code in own.codes or ()})) or None,
        recipe=either(own.recipe for own in rasters),
        varies_with=tuple(dict.fromkeys([by, *inner])),
    )


def as_rasters(entries: Sequence[Any], options: RasterOptions) -> list[Raster]:
    """Open the paths among `entries`."""
    if options.given() and any(isinstance(entry, Raster) for entry in entries):
        raise BayesIssaError(
            f"{quoted(options.given())} can only apply to paths, but some of the entries are "
            "layers already. Give each of them its own options."
        )
    return [own if isinstance(own, Raster) else stored_raster(own, options) for own in entries]


@dataclass(frozen=True, eq=False)
class _Choice(Varying):
    rasters: tuple[Raster, ...]
    choose: Chooser
    is_nested: bool

    @property
    def likely_codes(self) -> dict[int, str]:
        # One raster of an amount, such as the first snow, may have only a few values.
        some = (self.rasters[index] for index in sorted({0, len(self.rasters) // 2}))
        codes = [raster.likely_codes() for raster in some]
        return codes[0] if all(codes) else {}

    def keys(self, steps: pd.DataFrame, time: str) -> Ints:
        keys = self.choose(steps, time)
        for index, rows in by_key(keys) if self.is_nested else ():
            inner = self.rasters[index].raster_keys(steps.iloc[rows], time)
            keys[rows] = np.where(inner < 0, -1, inner * len(self.rasters) + index)
        return keys

    def raster_of(self, key: int) -> Raster:
        inner, index = divmod(key, len(self.rasters))
        return self.rasters[index].raster_of(inner)

    def some_key(self) -> int:
        return some_key(self.rasters[0]) * len(self.rasters)
