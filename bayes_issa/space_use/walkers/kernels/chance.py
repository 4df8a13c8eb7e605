"""The walkers' random numbers."""

import numpy as np

from bayes_issa.space_use.walkers.kernels.jit import inlined
from bayes_issa.space_use.walkers.layout import Work


@inlined
def uniform(work: Work) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014), whose whole state is one number."""
    work.random[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = work.random[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
