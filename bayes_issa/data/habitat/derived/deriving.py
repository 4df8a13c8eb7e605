"""Make a raster from another, or from each of those that a varying one has."""

from collections.abc import Callable

import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.cache import Cache
from bayes_issa.data.habitat.raster import Cells, Raster, Varying, some_key
from bayes_issa.data.habitat.recipes import extended

type Maker = Callable[[Raster], Cells]

_MOST_CACHED_BYTES = 2**30


def derive(
    source: Raster, make: Maker, call: str, unit: str | None, *, costly: bool = False
) -> Raster:
    """The raster whose cells `make` computes from a single one. `costly` ones may wait."""
    if not isinstance(source.cells, Varying):
        return computed(source, make(source), call, unit)
    each = _EachDerived(source, make, call, unit)
    if not costly:  # so that bad arguments are refused now
        each.raster_of(each.some_key())
    return computed(source, each, call, unit, source.varies_with)


def computed(
    source: Raster,
    cells: Cells | Varying,
    call: str,
    unit: str | None,
    varies_with: tuple[str, ...] = (),
) -> Raster:
    """The numbers that `call` makes of `source`, on its grid."""
    return Raster(
        label=f"{source!r}.{call}",
        path=source.path,
        grid=source.grid,
        cells=cells,
        unit=unit,
        recipe=extended(source.recipe, call),
        varies_with=varies_with,
    )


class _EachDerived(Varying):
    """Each raster of a varying layer, derived when it is first needed."""

    def __init__(self, source: Raster, make: Maker, call: str, unit: str | None) -> None:
        self._source, self._make, self._call, self._unit = source, make, call, unit
        self._cache = Cache(_MOST_CACHED_BYTES)

    def keys(self, steps: pd.DataFrame, time: str) -> Ints:
        return self._source.raster_keys(steps, time)

    def raster_of(self, key: int) -> Raster:
        def make() -> Raster:
            source = self._source.raster_of(key)
            try:
                return derive(source, self._make, self._call, self._unit)
            except BayesIssaError as error:
                raise BayesIssaError(f"In {source!r}: {error}") from error

        return self._cache.get(key, make, lambda raster: getattr(raster.cells, "nbytes", 0))

    def some_key(self) -> int:
        return some_key(self._source)
