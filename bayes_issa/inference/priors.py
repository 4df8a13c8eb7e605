"""Default priors, which are weakly informative whatever the units of the data."""

from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.design.design import Design


@dataclass(frozen=True)
class Priors:
    """By term: the population mean is Normal(mean, sd), and the spread is HalfNormal(spread)."""

    mean: Floats
    sd: Floats
    spread: Floats


def default_priors(design: Design, mean_length: float) -> Priors:
    """Priors on the scale of `theta`. Only the log rate has a unit, set by the mean step."""
    count = len(design.columns)
    mean, sd, spread = np.zeros(count), np.full(count, 2.5), np.ones(count)
    if design.kernel and design.kernel.step_length:
        shape, rate = design.main_term("log_sl_"), design.main_term("sl_")
        mean[rate] = -np.log(mean_length)
        sd[shape], sd[rate] = 1.5, 2.0
        # A wider prior would give the spread of the shape and rate themselves no finite mean.
        spread[[shape, rate]] = 0.5
    return Priors(mean, sd, spread)
