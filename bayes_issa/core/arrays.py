"""Short names for array types, and quick quantiles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating]
type Ints = NDArray[np.integer]
type Bools = NDArray[np.bool_]


def quantiles(draws: Floats, shares: Sequence[float], *, weibull: bool = False) -> Floats:
    """NumPy's over the first axis, but quicker, since it sorts faster than it selects."""
    ranked = np.array(np.moveaxis(draws, 0, -1), order="C")
    ranked.sort()
    last = len(draws) - 1
    places = np.clip(np.multiply(shares, last + 2 * weibull) - weibull, 0, last)
    below, above = (ranked[..., edge(places).astype(int)] for edge in (np.floor, np.ceil))
    found = below + places % 1 * (above - below)
    return np.moveaxis(np.where(np.isnan(ranked[..., -1:]), np.nan, found), -1, 0)
