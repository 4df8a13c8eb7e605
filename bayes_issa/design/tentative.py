"""The tentative distributions that controls are drawn from, and the offset that they imply."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.movement.gamma import Gamma, fit_gamma
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.von_mises import VonMises, fit_von_mises

# With fewer steps an animal's own fit follows its data so closely that it biases the estimates.
FEWEST_STEPS_FOR_OWN_FIT = 50

TENTATIVE_COLUMNS = ("tentative_shape_", "tentative_scale_", "tentative_kappa_")
SHORTEST_COLUMN = "tentative_shortest_"


@dataclass(frozen=True)
class Proposal:
    """One distribution of lengths and one of turns."""

    lengths: Gamma
    turns: VonMises

    @classmethod
    def fit(cls, lengths: Floats, cosines: Floats, shortest: float, floor: float = 0.0) -> Self:
        """Fit steps, of which those without a turn have a NaN cosine."""
        turns = fit_von_mises(cosines[~np.isnan(cosines)])
        return cls(fit_gamma(lengths, shortest, floor), turns)

    @property
    def parameters(self) -> tuple[float, float, float]:
        """Shape, scale and kappa."""
        return self.lengths.shape, self.lengths.scale, self.turns.kappa

    def fill(self, kernel: Kernel) -> Kernel:
        """Make this proposal the kernel wherever no family is modelled."""
        return replace(
            kernel,
            fixed_length=None if kernel.step_length else self.lengths,
            fixed_turning=None if kernel.turning else self.turns,
        )


@dataclass(frozen=True)
class Tentative:
    """Each animal's proposal and the pooled one, on lengths of at least `shortest`."""

    by_animal: Mapping[str, Proposal]
    pooled: Proposal
    shortest: float = 0.0


def fit_tentative(steps: pd.DataFrame, shortest: float, floor: float = 0.0) -> Tentative:
    """Fit the columns id, sl_ and ta_ by animal, or pooled for an animal with few steps."""

    def fit(some: pd.DataFrame) -> Proposal:
        lengths, turns = some["sl_"].to_numpy(), some["ta_"].to_numpy()
        return Proposal.fit(lengths, np.cos(turns), shortest, floor)

    pooled = fit(steps)
    by_animal = {
        str(animal): fit(own) if own["ta_"].count() >= FEWEST_STEPS_FOR_OWN_FIT else pooled
        for animal, own in steps.groupby("id")
    }
    return Tentative(by_animal, pooled, shortest)
