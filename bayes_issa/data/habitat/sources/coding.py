"""From a raster's stored numbers to a layer's values: no data, scale, fill and classes."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_number, suggestion
from bayes_issa.data.habitat.sources.no_data import Series
from bayes_issa.data.habitat.sources.outliers import HUGE

type ClassCodes = Mapping[str, Iterable[int | str] | int | str] | bool
type NoData = float | Iterable[float]

OTHER_CLASS = "other"


class Coding:
    """The options of a layer that say what its stored numbers mean."""

    def __init__(
        self,
        nodata: NoData | None = None,
        classes: ClassCodes | None = None,
        fill: float | None = None,
    ) -> None:
        if fill is not None:
            require_number("fill", fill)
        self._nodata, self._fill = _numbers(nodata), fill
        self._classes = _listed(classes)
        self.flags = [value for value in self._nodata if not math.isnan(value)]
        self.takes_all = len(self.flags) < len(self._nodata)
        self.is_amount = classes is False
        self.series = Series()
        class_of_code = {} if self._needs_legend else _index_classes(self._classes)
        self.codes = tuple(sorted(class_of_code.items())) or None
        names = tuple(dict.fromkeys([*class_of_code.values(), OTHER_CLASS]))
        self.levels = names if class_of_code else None

    @property
    def _needs_legend(self) -> bool:
        given = self._classes.values() if isinstance(self._classes, dict) else ()
        return self._classes is True or any(isinstance(c, str) for codes in given for c in codes)

    def with_legend(self, legend: Callable[[], Mapping[int, str]], name: str) -> "Coding":
        """Look up the classes that are given by the raster's own names for its codes."""
        if not self._needs_legend:
            return self
        named: dict[str, list[int | str]] = {}
        for code, label in sorted(legend().items()):
            if code not in self.flags:
                named.setdefault(label, []).append(code)
        if not named:
            raise BayesIssaError(
                f"'{name}' has no table of class names. Give each class's name and then all its "
                "codes, as in classes={'forest': [1, 2, 3]}, or keep the raster's .aux.xml or "
                ".vat.dbf beside it."
            )

        def codes(given: int | str) -> list[int | str]:
            if isinstance(given, str) and given not in named:
                raise BayesIssaError(f"'{name}' has no class '{given}'. {suggestion(given, named)}")
            return named[given] if isinstance(given, str) else [given]

        wanted = self._classes if isinstance(self._classes, dict) else named
        classes = {key: [c for one in own for c in codes(one)] for key, own in wanted.items()}
        return Coding(self._nodata, classes, self._fill)

    def unmasked(self, stored: np.ma.MaskedArray) -> Floats:
        """Stored numbers, with NaN where the file or the user says that there is no data."""
        values = stored.data.astype(float)
        missing = np.ma.getmaskarray(stored) | ~np.isfinite(values)
        for flag in self.flags:
            # A float32 cell, or a huge one, matches a typed value only to its printed digits.
            tolerance = 1e-6 if stored.dtype == np.float32 or abs(flag) > HUGE else 0
            if stored.dtype == np.float64 and not tolerance:  # It may once have been a float32.
                missing |= values == float(np.float32(flag))
            missing |= np.isclose(values, flag, rtol=tolerance, atol=0)
        values[missing] = np.nan
        return values

    def decode(self, unmasked: Floats, scale: float, offset: float, name: str) -> Floats:
        """Values, or indices into `levels`, with NaN on no data. `name` is for messages."""
        values = unmasked * scale + offset
        if self._fill is not None:
            values[np.isnan(unmasked)] = self._fill
        return values if self.levels is None else self._classify(values, self.levels, name)

    def _classify(self, codes: Floats, levels: tuple[str, ...], name: str) -> Floats:
        fractional = np.abs(codes - np.round(codes)) > 0
        if fractional.any():
            raise BayesIssaError(
                f"'{name}' has the value {codes[fractional][0]:g}, which is no class code. "
                "Leave out classes=, or resample the raster by nearest neighbour."
            )
        indices = np.where(np.isnan(codes), np.nan, levels.index(OTHER_CLASS))
        for index, level in enumerate(levels):
            members = [code for code, own in self.codes or () if own == level]
            indices[np.isin(codes, members)] = index
        return indices


def _numbers(nodata: NoData | None) -> list[float]:
    given = [] if nodata is None else list(nodata) if isinstance(nodata, Iterable) else [nodata]
    if not all(isinstance(value, numbers.Real) for value in given):
        raise BayesIssaError(f"nodata={nodata!r} must be a number, or a list of numbers.")
    return [float(value) for value in given]


def _listed(classes: ClassCodes | None) -> dict[str, list[Any]] | bool:
    if classes is None or isinstance(classes, bool):
        return bool(classes)
    example = "such as {'forest': [1, 2, 3], 'open': [7, 8]}"
    if not isinstance(classes, Mapping) or not classes:
        raise BayesIssaError(f"classes={classes!r} must map names to codes, {example}.")
    listed = {}
    for name, given in classes.items():
        many = isinstance(given, Iterable) and not isinstance(given, str)
        codes = listed[name] = list(given) if many else [given]  # type: ignore[arg-type]
        if not codes or not all(isinstance(code, numbers.Integral | str) for code in codes):
            raise BayesIssaError(
                f"The class '{name}' has the codes {given!r}. Give whole numbers, {example}."
            )
    return listed


def _index_classes(classes: dict[str, list[Any]] | bool) -> dict[int, str]:
    class_of_code: dict[int, str] = {}
    for name, codes in classes.items() if isinstance(classes, dict) else ():
        for code in codes:
            if class_of_code.setdefault(int(code), str(name)) != str(name):
                both = quoted([class_of_code[code], name])
                raise BayesIssaError(f"The code {code} is in two classes, {both}. Keep it in one.")
    return class_of_code
