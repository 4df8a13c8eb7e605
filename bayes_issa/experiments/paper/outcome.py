"""All that a run has found, from which its tables and figures are made."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_issa.experiments.batches import Results
from bayes_issa.movement.lengths import Gamma


@dataclass(frozen=True, eq=False)
class Outcome:
    """Keyed by rho.

    Attributes
    ----------
    estimates
        A row for each rho, replicate and model.
    tentative
        The gamma fitted to all observed lengths, whose mean is theirs.
    truth
        From `stages.find_truth`.
    predicted
        From `stages.predict`, by the rho of the fit and that of the map.
    """

    estimates: pd.DataFrame
    tentative: dict[int, Gamma]
    truth: dict[int, Results]
    predicted: dict[tuple[int, int], Results]

    @property
    def rhos(self) -> list[int]:
        """In rising order."""
        return sorted(self.truth)

    def ud_line(self, rho: int) -> tuple[float, float]:
        """The slope and intercept of the log of the true steady state on habitat (Appendix S10)."""
        truth = self.truth[rho]
        slope, intercept = np.polyfit(truth["habitat"].ravel(), np.log(truth["steady"]).ravel(), 1)
        return float(slope), float(intercept)
