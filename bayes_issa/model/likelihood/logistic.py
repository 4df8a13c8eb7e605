"""Weighted logistic regression by Newton's method, on bare arrays."""

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.model.likelihood.maximum import Maximum, newton


def used_against_available(
    used: Floats, available: Floats, weight: float, labels: list[str]
) -> Maximum:
    """Fit rows of `used` as 1, and of `available` as 0 with `weight`. The intercept comes first."""
    rows = np.concatenate([used, available])
    rows = np.column_stack([np.ones(len(rows)), rows])
    outcomes = np.arange(len(rows)) < len(used)
    weights = np.where(outcomes, 1.0, weight)

    def evaluate(beta: Floats) -> tuple[float, Floats]:
        odds = rows @ beta
        total = weights @ special.log_expit(np.where(outcomes, odds, -odds))
        return float(total), (weights * (outcomes - special.expit(odds))) @ rows

    def curvature(beta: Floats) -> Floats:
        chance = special.expit(rows @ beta)
        return (rows.T * (weights * chance * (1 - chance))) @ rows

    start = np.r_[np.log(len(used) / len(available) / weight), np.zeros(len(labels))]
    return newton(evaluate, curvature, start, ["the intercept", *labels])
