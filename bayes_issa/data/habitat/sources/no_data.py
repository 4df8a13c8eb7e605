"""Values that mean no data, though the file does not flag them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.habitat.sources.outliers import Sample, Verdict, usual_flags

UNFLAGGED_NO_DATA = FindingKind(
    "unflagged-no-data",
    "caution",
    "data",
    "'{raster}' has cells {cells}. They are taken as no data, though the file does not flag them.",
    "To confirm that, give the layer nodata={gaps}. If it is real, give nodata={if_real} (nan is "
    "math.nan in Python).",
    file_advice="To confirm that, give the layer nodata = {gaps}. If it is real, give "
    "nodata = {if_real}.",
    when="A usual flag, such as -9999, lies [far from all other values](reading.md#no-data).",
)


@dataclass
class Series:
    """What the rasters of one layer share: one warning for a value, and one unprompted survey."""

    said: set[float] = field(default_factory=set)
    is_surveyed: bool = False


class Gaps:
    """Judges the values of one raster, and acts on each when a cell of it is read.

    `flags` are those that the user gave as no data, and `codes` those of their classes.
    """

    def __init__(
        self,
        name: str,
        flags: Sequence[float],
        codes: Collection[int],
        scale: float,
        series: Series,
    ) -> None:
        self._name, self._flags, self._scale, self._series = name, flags, scale, series
        self._has_classes = bool(codes)
        self._verdicts: dict[float, Verdict | None] = dict.fromkeys(codes)

    def verdicts(self, values: Floats, survey: Callable[[], Floats]) -> dict[float, Verdict]:
        """All that are known not to pass for data, with `values` seen. `survey` gives a sample."""
        if not self._series.is_surveyed or set(usual_flags(values)) - self._verdicts.keys():
            sample = Sample(survey(), values, self._scale, self._has_classes)
            new = [value for value in sample.suspects if value not in self._verdicts]
            self._verdicts = self._verdicts | {value: sample.judge(value) for value in new}
            self._series.is_surveyed = True
        return {value: own for value, own in self._verdicts.items() if own}

    def find(self, values: Floats, survey: Callable[[], Floats]) -> Bools:
        """Mark the `values` that are no data, and ask about those that may be."""
        found = self.verdicts(values, survey)
        sure = {value for value, own in found.items() if own.is_sure}
        sure |= self._series.said & {255}  # alone, a raster of 0 and 255 passes for a mask
        missing = np.isin(values, [*sure, *found])
        met = set(np.unique(values[missing]).tolist())
        if met - sure:
            unsure = sorted(found.keys() - sure)
            raise BayesIssaError(
                f"'{self._name}' has cells {signs_of(unsure, found)}. If that means no data, give "
                f"the layer nodata={self._listed([*sure, *unsure])}, and check that resampling has "
                "not blended it into other cells. If it is real, give "
                f"nodata={self._listed(sure, 'nan')} (nan is math.nan in Python)."
            )
        if new := sorted(met - self._series.said):
            gaps, if_real = self._listed(sure), self._listed(sure.difference(new), "nan")
            cells = signs_of(new, found)
            warn(UNFLAGGED_NO_DATA(raster=self._name, cells=cells, gaps=gaps, if_real=if_real))
            self._series.said.update(new)
        return missing

    def _listed(self, values: Collection[float], *more: str) -> str:
        return nodata_text([*self._flags, *values], *more)


def signs_of(values: Sequence[float], verdicts: dict[float, Verdict]) -> str:
    """Why each value may be no data, to follow "has cells"."""
    return ", and ".join(f"of {_shown(value)}, {verdicts[value].sign}" for value in values)


def nodata_text(values: Collection[float], *more: str) -> str:
    """The value of the option nodata, as Python and a model file both write it."""
    shown = [*map(_shown, sorted(set(values))), *more]
    return shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"


def _shown(value: float) -> str:
    """The fewest digits that still match the cells."""
    is_rounded = (value % 1 or abs(value) > 2**32) and abs(value) < 1e38
    if is_rounded and float(np.float32(value)) == value:
        return str(np.float32(value))
    return repr(value).removesuffix(".0")
