"""Steady and transient UDs on a validation landscape, with no Monte Carlo error."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.paper.lines import means_from_every_cell
from bayes_issa.experiments.paper.pair_kernel import PairKernel, half_offsets
from bayes_issa.experiments.paper.stepping_stones import MU, OMEGA, THINNING, step_lengths
from bayes_issa.space_use.master_equation.equation import MasterEquation, Move, Part, Step
from bayes_issa.space_use.master_equation.steady_state import steady_state
from bayes_issa.space_use.master_equation.transient import follow

# The longest step of a fitted model.
REACH = 30
TRANSIENT_STEPS = 100
_TOLERANCE = 1e-5

# By term. Those of length describe the whole kernel, and any that is absent is 0.
type Coefficients = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Maps:
    """Makes the UDs of one landscape.

    A transient UD is the mean over `steps` observed steps from the best cell.
    """

    habitat: Floats
    steps: int = TRANSIENT_STEPS
    reach: float = REACH

    def true_transient(self) -> Floats:
        """Of the stepping-stone walk, whose first 99 moves are left out."""
        offsets = half_offsets(1)
        links = np.exp(-MU * hex_torus.distances(*offsets))[:, None, None]
        walk = PairKernel(links * np.ones_like(self.habitat), offsets, np.exp(OMEGA * self.habitat))
        return self._mean_use(walk, THINNING, THINNING * self.steps)

    def resource_map(self, slope: float) -> Floats:
        """The RSA's one map."""
        use = np.exp(slope * self.habitat)
        return use / use.sum()

    def steady(self, beta: Coefficients) -> Floats:
        """Of a step model."""
        if _has_along(beta):
            return self.pair_kernel(beta).steady_state()
        return steady_state([self._step(beta)], torus=True, tolerance=_TOLERANCE).use

    def transient(self, beta: Coefficients) -> Floats:
        """Of a step model."""
        if _has_along(beta):
            return self._mean_use(self.pair_kernel(beta), 1, self.steps)
        equation = MasterEquation(self._step(beta), torus=True)
        return np.mean(list(follow(self._start()[None], repeat(equation, self.steps))), axis=0)

    def pair_kernel(self, beta: Coefficients) -> PairKernel:
        """Any step model, as a link for each pair of cells."""
        offsets = half_offsets(self.reach)
        lengths = step_lengths(*offsets)[:, None, None].astype(np.float32)
        slopes = beta.get("h_along", 0.0) + _length_terms(beta, lengths, "h_along:")
        links = self._along * slopes
        links += _log_kernel(beta, lengths)
        return PairKernel(np.exp(links, out=links), offsets, self._weights(beta))

    @cached_property
    def _along(self) -> Floats:
        return means_from_every_cell(self.habitat, half_offsets(self.reach))

    def _step(self, beta: Coefficients) -> Step:
        lengths = step_lengths(*hex_torus.offsets(self.reach))
        cells = np.exp(_log_kernel(beta, lengths)) * (lengths <= self.reach)
        return (Move((Part(self._weights(beta), cells[None] / cells.sum(), np.ones((1, 1))),)),)

    def _weights(self, beta: Coefficients) -> Floats:
        return np.exp(beta.get("h_end", 0.0) * self.habitat)

    def _start(self) -> Floats:
        return (self.habitat == self.habitat.max()).astype(float)

    def _mean_use(self, advance: Callable[[Floats], Floats], first: int, last: int) -> Floats:
        use, total = self._start(), np.zeros(self.habitat.shape)
        for time in range(1, last + 1):
            use = advance(use)
            if time >= first:
                total += use
        return total / total.sum()


def _has_along(beta: Coefficients) -> bool:
    return any(term.startswith("h_along") for term in beta)


def _length_terms(beta: Coefficients, lengths: Floats, prefix: str = "") -> Floats:
    linear, log = (beta.get(prefix + term, 0.0) for term in ("sl_", "log_sl_"))
    return linear * lengths + log * np.log(lengths)


def _log_kernel(beta: Coefficients, lengths: Floats) -> Floats:
    """A density of length is spread over a ring of 2 pi l cells (Appendix S4, section 9)."""
    return _length_terms(beta, lengths) - np.log(lengths)
