"""The selection-free density of a step's length and turn, for any kernel and terms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.length_law import LengthLaw, length_value
from bayes_issa.space_use.master_equation.headings import Headings
from bayes_issa.space_use.master_equation.length_table import TAIL, LengthTable, TurnLaw
from bayes_issa.space_use.scene.terms import Slope, Tilt

# Metres. A proper density falls from the first to the second of each pair.
_FAR, _NEAR = np.array([1e7, 1e8]), np.array([1e-20, 1e-30])
# Bins for the integral over lengths: 2% wide, and coarser where the density is a power law.
_EDGES = np.exp(np.r_[np.arange(-90, -9, 0.25), np.arange(-9, 19, 0.02)])
_TURNS = np.pi * (np.arange(-360, 360) + 0.5) / 360


@dataclass(frozen=True, eq=False)
class Motion:
    """A kernel's whole coefficients, as numbers or as arrays. Indexing picks among the arrays."""

    kernel: Kernel
    slopes: Mapping[Slope, Floats]
    shape: tuple[int, ...] = ()

    def __getitem__(self, index: Any) -> "Motion":
        slopes = {slope: values[index] for slope, values in self.slopes.items()}
        return Motion(self.kernel, slopes, np.empty(self.shape)[index].shape)

    @property
    def key(self) -> tuple[float, ...]:
        """What tells one single kernel from another."""
        return tuple(map(float, self.slopes.values()))

    @property
    def law(self) -> LengthLaw | None:
        """The lengths, if they follow a family and turns are von Mises, with no other term."""
        listed = self.kernel.rate_term is None or "cos_ta_" not in self.slopes
        return None if listed or self._tilts else self.kernel.law(self.slopes)  # type: ignore[arg-type]

    @property
    def is_proper(self) -> bool:
        """Whether every density can be normalised."""
        if self.kernel.rate_term is None:
            return True
        if not any(tilt.lengths for tilt in self._tilts):
            return bool(np.all(self.kernel.law(self.slopes).is_proper))  # type: ignore[arg-type]
        for probes in [_FAR] if self.kernel.shortest else [_FAR, _NEAR]:
            logs, kappas = self._along(probes)
            change = np.diff(np.log(probes) + logs + np.abs(kappas), axis=-1)
            if not np.all(change < 0):
                return False
        return True

    @property
    def closed_log_mass(self) -> Floats | float:
        """The log of the density's integral where that has a closed form, and otherwise 0."""
        if (law := self.law) is None:
            return 0.0
        return law.log_mass + TurnLaw().log_mass(self.slopes["cos_ta_"])

    @cached_property
    def mean_length(self) -> float:
        """In metres, averaged over the kernels."""
        if (law := self.law) is not None:
            return float(np.mean(law.mean))
        return float(np.mean([table.masses @ table.lengths for table in self._tables]))

    @cached_property
    def mean_square(self) -> float:
        """Of the length, averaged over the kernels."""
        if (law := self.law) is not None:
            return float(np.mean(law.moment(2)))
        return float(np.mean([table.masses @ table.lengths**2 for table in self._tables]))

    @cached_property
    def reaches(self) -> Floats:
        """The longest step that each kernel keeps."""
        if (law := self.law) is not None:
            law = law.weighted(2)
            return np.ravel(law.exceeded_by(TAIL * law.above(law.shortest)))
        return np.array([table.lengths[-1] for table in self._tables])

    @cached_property
    def concentration(self) -> float:
        """The largest size of kappa, or of what stands for it where turns are not von Mises."""
        if self.law is not None:
            return float(np.abs(self.slopes["cos_ta_"]).max())
        return max(table.concentration for table in self._tables)

    @cached_property
    def bands(self) -> float:
        """The mean number of convolutions that a kernel needs for each heading."""
        if not any(tilt.lengths and tilt.turns for tilt in self._tilts):
            return 1.0
        return float(np.mean([len(table.bands()[0]) for table in self._tables]))

    def headings(self, *, precise: bool) -> Headings:
        """Those that resolve every kernel's turns."""
        von_mises = "cos_ta_" in self.slopes and not any(tilt.turns for tilt in self._tilts)
        return Headings.choose(self.concentration, von_mises=von_mises, precise=precise)

    def each(self) -> Iterator["Motion"]:
        """Yield the single kernels."""
        return (self[index] for index in np.ndindex(self.shape))

    def table(self, longest: float = _FAR[0], spacing: float = math.inf) -> LengthTable:
        """Tabulate a single kernel up to `longest` metres, in bins no wider than `spacing`."""
        lengths, logs = self._bins(longest, spacing)
        tilted, kappas = self._along(lengths)
        turns = self._turn_law()
        logs = logs + tilted + turns.log_mass(kappas)
        if np.isnan(logs).any() or np.isposinf(logs).any():
            raise BayesIssaError(
                "A term of length or turn is not finite for some steps. Change the term."
            )
        whole = logs.max()
        masses = np.exp(logs - whole)
        fits = lengths <= longest
        if not masses[fits].sum() > 1e-9 * masses.sum():
            raise BayesIssaError(
                f"Steps have a mean length of {masses @ lengths / masses.sum():.4g} m, and hardly "
                f"any fit on a map that is {longest:.4g} m across. Map a larger area, and check "
                "that lengths are in metres."
            )
        # Long steps are cut by their share of the spread, which a log-normal has far out.
        spread = np.cumsum(masses * fits * lengths**2)
        included = np.r_[0, spread[:-1]] < (1 - TAIL) * spread[-1]
        included &= masses > 1e-12 * masses[included].max()
        total = masses[included].sum()
        kappas = kappas if len(kappas) == 1 else kappas[included]
        return LengthTable(
            lengths[included], masses[included] / total, kappas, turns, whole + np.log(total)
        )

    @property
    def _tilts(self) -> list[Tilt]:
        return [slope for slope in self.slopes if isinstance(slope, Tilt)]

    @cached_property
    def _tables(self) -> list[LengthTable]:
        return [motion.table() for motion in self.each()]

    def _bins(self, longest: float, spacing: float) -> tuple[Floats, Floats]:
        """Give each bin's length, and the log of its width or of its share of listed lengths."""
        if (listed := self.kernel.listed_lengths) is not None:
            return listed, np.full(len(listed), -np.log(len(listed)))
        shortest = self.kernel.shortest
        edges = np.r_[shortest, longest, _EDGES]
        if spacing < longest:
            edges = np.r_[edges, np.arange(40 * spacing, longest, spacing)]
        edges = np.unique(edges[(edges >= shortest) & (edges > 0)])
        lengths = np.sqrt(edges[1:] * edges[:-1])
        with np.errstate(divide="ignore"):
            return lengths, np.log(lengths * np.log(edges[1:] / edges[:-1]))

    def _along(self, lengths: Floats) -> tuple[Floats, Floats]:
        """Give the log density and kappa at each length, on a last axis. That of kappa may be 1."""
        logs, kappas = np.zeros(len(lengths)), np.zeros(1)
        for slope, values in self.slopes.items():
            coefficient = np.asarray(values)[..., None]
            if slope == "cos_ta_":
                kappas = kappas + coefficient
            elif isinstance(slope, str):
                logs = logs + coefficient * length_value(slope, lengths)
            elif slope.lengths and slope.turns:
                kappas = kappas + coefficient * slope.of_lengths(lengths)
            elif slope.lengths:
                logs = logs + coefficient * slope.of_lengths(lengths)
        return logs, kappas

    def _turn_law(self) -> TurnLaw:
        tilts, turns = [tilt for tilt in self._tilts if not tilt.lengths], self.kernel.listed_turns
        if turns is None and not tilts:
            return TurnLaw()
        turns = _TURNS if turns is None else turns
        logs = sum((self.slopes[tilt] * tilt.of_turns(turns) for tilt in tilts), 0 * turns)
        return TurnLaw(turns, logs)
