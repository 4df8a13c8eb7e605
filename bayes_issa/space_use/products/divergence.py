"""Distances between two distributions over the same cells, of any shape or layout.

Each argument holds shares that sum to 1.
"""

import math
import os
import sys
from types import ModuleType

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError

_BACKENDS = {"jax": "JAX", "torch": "PYTORCH", "tensorflow": "TENSORFLOW", "cupy": "CUPY"}


def kld(truth: Floats, model: Floats) -> float:
    """``sum(truth * ln(truth / model))``: infinite if the model rules out a place that is used."""
    return max(float(special.rel_entr(truth, model).sum()), 0.0)


def g_kld(truth: Floats, model: Floats, null: Floats | None = None) -> float:
    """Avgar et al. (2016), Eq. 5.3: 1 for a perfect model, and 1/e for one as good as `null`.

    The null is uniform by default. The result is NaN if the truth is the null itself.
    """
    worst = kld(truth, np.full(truth.shape, 1 / truth.size) if null is None else null)
    return math.exp(-kld(truth, model) / worst) if worst > 1e-12 else math.nan


def bhattacharyya(first: Floats, second: Floats) -> float:
    """Bhattacharyya's affinity, from 0 for no overlap to 1 for equal distributions."""
    return float(np.sqrt(first * second).sum())


def intersection(first: Floats, second: Floats) -> float:
    """The volume of intersection, which is 1 minus the total variation."""
    return float(np.minimum(first, second).sum())


def total_variation(first: Floats, second: Floats) -> float:
    """The share of use that would have to move to turn one into the other."""
    return float(np.abs(first - second).sum() / 2)


def udoi(first: Floats, second: Floats, areas: Floats | float, shared_area: float) -> float:
    """The overlap index: the area that two ranges share, times the integral of the product."""
    return float(shared_area * (first * second / areas).sum())


def earth_movers(first: Floats, second: Floats, distances: Floats) -> float:
    """The least mean distance that turns one into the other, given ``distances[from, to]``."""
    cost, log = _transport().emd2(first, second, distances, numItermax=10**8, log=True)
    if log["warning"]:
        raise BayesIssaError(f"The earth mover's distance was not found: {log['warning']}")
    return float(cost)


def _transport() -> ModuleType:
    """Import POT without the array libraries that it would load: JAX alone takes seconds."""
    keys = [f"POT_BACKEND_DISABLE_{k}" for name, k in _BACKENDS.items() if name not in sys.modules]
    added = [key for key in keys if key not in os.environ and "ot" not in sys.modules]
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        import ot
    finally:
        for key in added:
            os.environ.pop(key, None)
    return ot
