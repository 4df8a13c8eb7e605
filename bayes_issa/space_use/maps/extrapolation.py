"""How much of a map, and of its use, lies beyond the fitted data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import quoted
from bayes_issa.space_use.maps.description import Findings
from bayes_issa.space_use.maps.doubts import extrapolation_doubts
from bayes_issa.space_use.master_equation.diffusion_limit import block_sums
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.sites import Sites


class Extrapolation:
    """Gathers that over the grounds of a map. `mode` is the user's ``extrapolate``."""

    def __init__(self, mode: str) -> None:
        self._mode, self._cells = mode, np.zeros(())
        self._causes: list[str] = []
        self._areas: list[float] = []

    def add(self, sites: Sites, frame: Frame, inside: Bools | None) -> None:
        """Count one ground, within the study area if there is one."""
        beyond, has_data = sites.beyond_points, sites.beyond_points | (sites.index >= 0)
        if inside is not None:
            beyond, has_data = beyond & inside, has_data & inside
        points = block_sums(beyond.astype(np.float32), *frame.block)
        cells: Floats = np.minimum(points / (math.prod(frame.block) * frame.covered), 1)
        self._cells = np.maximum(self._cells, cells)
        self._causes += sites.causes if beyond.any() else ()
        self._areas.append(int(beyond.sum()) / max(int(has_data.sum()), 1))

    def report(self, found: Findings, notes: Sequence[Any], *, whole: bool) -> None:
        """Add the band and the words. The engines' `notes` are of the `whole` map."""
        mean, area = found.bands["mean"], float(np.mean(self._areas))
        found.bands["extrapolated"] = np.where(
            np.isnan(mean) & (self._cells == 0), np.nan, self._cells
        )
        if whole or self._mode == "mask":
            share = float(np.mean([note.extrapolated for note in notes]))
        else:
            share = float(np.nansum(mean * self._cells))
        found.attrs |= {"extrapolate": self._mode, "extrapolated_share": share}
        found.sentences.append(self._describe(area, share))
        found.doubts += extrapolation_doubts(share, area)

    def _describe(self, area: float, share: float) -> str:
        if not self._causes:
            return "No cell lies beyond the range of the fitted data."
        found = f"Of the area, {area:.1%} lies beyond the fitted data in {quoted(self._causes)}"
        if self._mode == "mask":
            return f"{found}, and is masked like no data."
        numbers = "are held to the fitted range" if self._mode == "clamp" else "keep their values"
        unseen = any(cause.endswith("]") for cause in self._causes)
        classes = ", and classes that the fit never saw count as the reference" if unseen else ""
        return f"{found}, and holds {share:.1%} of use. There, covariates {numbers}{classes}."
