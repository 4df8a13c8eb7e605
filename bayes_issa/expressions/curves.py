"""A piecewise cubic, as plain data."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PPoly

from bayes_issa.core.arrays import Floats


def curve_value(
    x: Floats, breaks: Sequence[float], pieces: Sequence[Sequence[float]], cyclic: bool
) -> Floats:
    """Evaluate cubics in ``x - breaks[i]``, with ``pieces[i]`` from the highest power down.

    A cyclic curve repeats beyond its breaks. Any other carries its first and last piece on.
    """
    return PPoly(np.transpose(pieces), breaks, "periodic" if cyclic else True)(x)
