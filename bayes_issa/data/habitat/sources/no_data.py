"""Values that mean no data, though the file does not flag them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.data.habitat.sources.outliers import Finding, Sample, usual_flags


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
        self._findings: dict[float, Finding | None] = dict.fromkeys(codes)

    def judged(self, values: Floats, survey: Callable[[], Floats]) -> dict[float, Finding]:
        """All that are known not to pass for data, with `values` seen. `survey` gives a sample."""
        if not self._series.is_surveyed or set(usual_flags(values)) - self._findings.keys():
            sample = Sample(survey(), values, self._scale, self._has_classes)
            new = [value for value in sample.suspects if value not in self._findings]
            self._findings = self._findings | {value: sample.judge(value) for value in new}
            self._series.is_surveyed = True
        return {value: own for value, own in self._findings.items() if own}

    def find(self, values: Floats, survey: Callable[[], Floats]) -> Bools:
        """Mark the `values` that are no data, and ask about those that may be."""
        found = self.judged(values, survey)
        sure = {value for value, own in found.items() if own.is_sure}
        sure |= self._series.said & {255}  # alone, a raster of 0 and 255 passes for a mask
        missing = np.isin(values, [*sure, *found])
        met = set(np.unique(values[missing]).tolist())
        if met - sure:
            doubted = sorted(found.keys() - sure)
            raise BayesIssaError(
                f"{self._about(doubted, found)}. If that means no data, give the layer "
                f"{self._option([*sure, *doubted])}, and check that resampling has not blended it "
                f"into other cells. {self._to_keep(sure)}"
            )
        if new := sorted(met - self._series.said):
            warn(
                f"{self._about(new, found)}. They are taken as no data, though the file does not "
                f"flag them. To confirm that, give the layer {self._option(sure)}. "
                + self._to_keep(sure.difference(new))
            )
            self._series.said.update(new)
        return missing

    def _about(self, values: Sequence[float], found: dict[float, Finding]) -> str:
        parts = [f"of {_shown(value)}, {found[value].sign}" for value in values]
        return f"'{self._name}' has cells {', and '.join(parts)}"

    def _option(self, values: Collection[float], *more: str) -> str:
        shown = [*map(_shown, sorted({*self._flags, *values})), *more]
        return f"nodata={shown[0]}" if len(shown) == 1 else f"nodata=[{', '.join(shown)}]"

    def _to_keep(self, gaps: Collection[float]) -> str:
        return f"If it is real, give {self._option(gaps, 'nan')} (nan is math.nan in Python)."


def _shown(value: float) -> str:
    """The fewest digits that still match the cells."""
    is_rounded = (value % 1 or abs(value) > 2**32) and abs(value) < 1e38
    if is_rounded and float(np.float32(value)) == value:
        return str(np.float32(value))
    return repr(value).removesuffix(".0")
