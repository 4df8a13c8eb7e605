"""Layers that are one of several rasters, chosen by a step's time or columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.cache import Kept
from bayes_issa.data.habitat.derived.recipes import either, extended
from bayes_issa.data.habitat.layer import Cells, Layer
from bayes_issa.data.habitat.units import shared_unit
from bayes_issa.geo.grid import covering_grid

TIME = "time"

_MOST_KEPT_BYTES = 2**30


class Varying(Layer, ABC):
    """A subclass gives each step a key, and each key a single raster."""

    _label: str
    _choosers: tuple[str, ...]

    def __repr__(self) -> str:
        return self._label

    @abstractmethod
    def raster_keys(self, steps: pd.DataFrame, time: str) -> Ints: ...

    @abstractmethod
    def raster_of(self, key: int) -> Layer: ...

    @abstractmethod
    def _some_key(self) -> int:
        """Any key that has a raster."""

    @property
    def varies_with(self) -> tuple[str, ...]:
        return self._choosers

    def read(self, rows: slice, columns: slice) -> NoReturn:
        """Refuse: there is no one raster to read."""
        self._refuse_reading()

    def sample(self, x: Floats, y: Floats, crs: pyproj.CRS) -> NoReturn:
        """Refuse: there is no one raster to read."""
        self._refuse_reading()

    def likely_codes(self) -> dict[int, str]:
        return {}

    def _refuse_reading(self) -> NoReturn:
        raise BayesIssaError(
            f"{self!r} varies with {quoted(self._choosers)}, so a place alone has no value. Use "
            "it in make_strata, or read one of the rasters that it was made from."
        )

    def raster_at(self, time: pd.Timestamp | None, columns: Mapping[str, object]) -> Layer:
        given = {name: time if name == TIME else columns.get(name) for name in self._choosers}
        if absent := [name for name, value in given.items() if value is None]:
            raise BayesIssaError(
                f"{self!r} varies with {quoted(self._choosers)}, so a map or a path needs a value "
                f"of {quoted(absent)}. Give that, or put a single raster in the layer's place."
            )
        key = int(self.raster_keys_at(pd.DatetimeIndex([time]), columns)[0])
        if key < 0:
            wanted = " and ".join(f"{name} {value}" for name, value in given.items())
            raise BayesIssaError(
                f"{self!r} has no raster for {wanted}. Choose a time that it covers, or give it "
                "a larger max_gap."
            )
        return self.raster_of(key)

    def raster_keys_at(self, times: pd.DatetimeIndex, columns: Mapping[str, object]) -> Ints:
        own = {name: columns[name] for name in self._choosers if name in columns}
        return self.raster_keys(pd.DataFrame({**own, TIME: times}), TIME)

    def rasters_for(self, steps: pd.DataFrame, time: str) -> Iterator[tuple[Layer, Ints]]:
        for key, rows in by_key(self.raster_keys(steps, time)):
            yield self.raster_of(key), rows

    def sample_steps(
        self, x: Floats, y: Floats, crs: pyproj.CRS, steps: pd.DataFrame, rows: Ints, time: str
    ) -> Floats:
        x, y, rows = np.broadcast_arrays(x, y, rows)
        east, north, rows = x.ravel(), y.ravel(), rows.ravel()
        if len(rows) < len(steps):
            keys = self.raster_keys(steps.iloc[rows], time)
        else:
            keys = self.raster_keys(steps, time)[rows]
        values = np.full(len(rows), np.nan)
        for key, points in by_key(keys):
            values[points] = self.raster_of(key).sample(east[points], north[points], crs)
        return values.reshape(x.shape)

    def _derive(
        self, make: Callable[[Layer], Cells], call: str, unit: str | None, *, costly: bool = False
    ) -> Layer:
        derived = _EachDerived(self, make, call, unit)
        if not costly:  # so that bad arguments are refused now
            derived.raster_of(self._some_key())
        return derived


class Choice(Varying):
    """One of a list of layers, which may themselves vary."""

    def __init__(self, layers: Sequence[Layer], chooser: str, label: str) -> None:
        first = layers[0]
        if odd := next((layer for layer in layers if layer.levels != first.levels), None):
            raise BayesIssaError(
                f"The rasters of one layer need the same classes, in the same order, but "
                f"'{first.path}' has {quoted(first.levels or ()) or 'none'} and '{odd.path}' has "
                f"{quoted(odd.levels or ()) or 'none'}. Give them the same classes=."
            )
        vars(self).update(
            path=first.path,
            grid=covering_grid([layer.grid for layer in layers]),
            unit=shared_unit((layer.unit for layer in layers), label),
            _levels=first.levels,
            codes=tuple(sorted({code for layer in layers for code in layer.codes or ()})) or None,
            recipe=either(layer.recipe for layer in layers),
        )
        inner = [name for layer in layers for name in layer.varies_with]
        self._layers, self._label, self._is_nested = tuple(layers), label, bool(inner)
        self._choosers = tuple(dict.fromkeys([chooser, *inner]))

    def likely_codes(self) -> dict[int, str]:
        # One raster of an amount, such as the first snow, may have only a few values.
        some = (self._layers[index] for index in sorted({0, len(self._layers) // 2}))
        signs = [layer.likely_codes() for layer in some]
        return signs[0] if all(signs) else {}

    @abstractmethod
    def _choose(self, steps: pd.DataFrame, time: str) -> Ints:
        """Each step's position in the list, or -1."""

    def raster_keys(self, steps: pd.DataFrame, time: str) -> Ints:
        keys = self._choose(steps, time)
        for index, rows in by_key(keys) if self._is_nested else ():
            inner = self._layers[index].raster_keys(steps.iloc[rows], time)
            keys[rows] = np.where(inner < 0, -1, inner * len(self._layers) + index)
        return keys

    def raster_of(self, key: int) -> Layer:
        inner, index = divmod(key, len(self._layers))
        return self._layers[index].raster_of(inner)

    def _some_key(self) -> int:
        return some_key(self._layers[0]) * len(self._layers)


class _EachDerived(Varying):
    """Each raster of a varying layer, derived when it is first needed."""

    def __init__(
        self, source: Varying, make: Callable[[Layer], Cells], call: str, unit: str | None
    ) -> None:
        recipe = extended(source.recipe, call)
        vars(self).update(path=source.path, grid=source.grid, unit=unit, recipe=recipe)
        self._source, self._make, self._call = source, make, call
        self._label, self._choosers = f"{source!r}.{call}", source.varies_with
        self._kept = Kept(_MOST_KEPT_BYTES)

    def raster_keys(self, steps: pd.DataFrame, time: str) -> Ints:
        return self._source.raster_keys(steps, time)

    def raster_of(self, key: int) -> Layer:
        def derive() -> Layer:
            source = self._source.raster_of(key)
            try:
                return source._derive(self._make, self._call, self.unit)
            except BayesIssaError as error:
                raise BayesIssaError(f"In {source!r}: {error}") from error

        return self._kept.get(key, derive, lambda piece: getattr(piece._cells, "nbytes", 0))

    def _some_key(self) -> int:
        return self._source._some_key()


def some_key(layer: Layer) -> int:
    """Any key for which a layer has a raster."""
    return layer._some_key() if isinstance(layer, Varying) else 0


def by_key(keys: Ints) -> list[tuple[int, Ints]]:
    """Each key but -1, with its positions."""
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[rows[0]]), rows) for rows in groups if len(rows) and keys[rows[0]] >= 0]


def step_times(steps: pd.DataFrame, time: str, layer: Layer) -> pd.DatetimeIndex:
    """A column of times, in UTC and without a zone."""
    if time not in steps:
        raise BayesIssaError(f"{layer!r} varies with time, but the steps have no column {time}.")
    times = pd.DatetimeIndex(steps[time]).as_unit("us")
    return times if times.tz is None else times.tz_convert(None)


def as_layers(entries: Sequence[Any], options: Mapping[str, Any]) -> list[Layer]:
    """Open the paths among `entries`, with the options of `Layer`."""
    given = [name for name, value in options.items() if value is not None]
    if given and any(isinstance(entry, Layer) for entry in entries):
        raise BayesIssaError(
            f"{quoted(given)} can only apply to paths, but some of the entries are layers "
            "already. Give each of them its own options."
        )
    return [entry if isinstance(entry, Layer) else Layer(entry, **options) for entry in entries]
