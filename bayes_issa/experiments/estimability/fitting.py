"""The iSSA of Appendix S6, on bare arrays: `Model.fit(method="ml")` without its tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.seeds import stream
from bayes_issa.experiments.estimability.walk import Walk
from bayes_issa.model.likelihood import conditional
from bayes_issa.model.likelihood.blocks import Blocks, pack
from bayes_issa.model.likelihood.maximum import Maximum, maximum_likelihood, newton
from bayes_issa.movement.lengths import Gamma, LengthFamily
from bayes_issa.movement.tentative_fit import fit_lengths

CONTROLS = 10
# A track is cut into stretches of this many positions, each of which gives a segment of each size.
STRETCH = 1000
# In the order of Table 6.1, and of `Walk.truth`.
TERMS = ["h", "sl_", "log_sl_", "sl_:h_start", "log_sl_:h_start"]
_SAMPLED_BLOCKS = 2000


@dataclass(frozen=True, eq=False)
class Track:
    """Simulated positions, and the seed of their controls."""

    walk: Walk
    positions: Floats
    seed: int

    @cached_property
    def tentative(self) -> LengthFamily:
        """The gamma of all observed lengths, from which the controls are drawn."""
        return fit_lengths(Gamma, self.walk.measure(self.positions[:-1], self.positions[1:])[0])

    def strata(self, stretch: int) -> Floats:
        """Give ``[column, stratum, step]``: the terms and the offset, with the used step first."""
        positions = self.positions[stretch * STRETCH : (stretch + 1) * STRETCH + 1]
        starts, law = positions[:-1, None], self.tentative.law()
        rng = stream(self.seed, "controls", stretch)
        reach = law.draw(rng, (len(starts), CONTROLS))
        heading = rng.uniform(-np.pi, np.pi, reach.shape)
        controls = starts + np.stack([reach * np.cos(heading), reach * np.sin(heading)], axis=-1)
        lengths, at_end = self.walk.measure(starts, np.hstack([positions[1:, None], controls]))
        at_start, logs = self.walk.measure(starts, starts)[1], np.log(lengths)
        offset = -law.log_density(lengths)
        return np.stack([at_end, lengths, logs, lengths * at_start, logs * at_start, offset])

    def packed_whole(self) -> Blocks:
        """Pack a stretch at a time, so that the rows never all exist in float64."""
        stretches = range(len(self.positions) // STRETCH)
        return Blocks.join([packed(self.strata(stretch)) for stretch in stretches])

    def fit(self, blocks: Blocks) -> Maximum:
        """Maximise, from the tentative gamma with no effect of habitat."""
        return maximum_likelihood(blocks, self._start, TERMS)

    def refit(self, blocks: Blocks, shift: Floats) -> Floats:
        """Find the maximum from another start.

        The gradient alone decides where that is, so the curvature can be from a sample of strata.
        """
        sample = blocks.take(slice(None, None, max(len(blocks) // _SAMPLED_BLOCKS, 1)))
        scale = blocks.strata / sample.strata

        def evaluate(beta: Floats) -> tuple[float, Floats]:
            total, gradient = conditional.total(beta[None], blocks)
            return total, gradient[0]

        def curvature(beta: Floats) -> Floats:
            return scale * conditional.information(beta[None], sample)[0]

        return newton(evaluate, curvature, self._start + shift, TERMS).beta

    @property
    def _start(self) -> Floats:
        return np.array([self.tentative.coefficients.get(term, 0.0) for term in TERMS])


def packed(strata: Floats) -> Blocks:
    """Lay out `Track.strata`, or some of them, for the likelihood kernel."""
    *columns, offset = strata.reshape(len(strata), -1)
    sizes = np.full(strata.shape[1], CONTROLS + 1)
    return pack(columns, len(TERMS), offset, sizes, np.zeros_like(sizes))


def as_parameters(beta: Floats) -> Floats:
    """From coefficients, on the last axis, to the parameters of `Walk.truth`."""
    return beta * [1, -1, 1, -1, 1] + [0, 0, 1, 0, 0]
