"""Walkers with a home range."""

import numpy as np

from tests.design.biased_walkers import pulled, walk_together

HOME = 500_000 + 5_000_000j


def homing_walkers(strength, walkers, steps, seed, away=0):
    """Walkers that set out `away` metres from home, and are pulled to it by `strength` a metre."""
    weight = pulled(strength, lambda old, who, to: abs(to - HOME))
    return walk_together(np.full(walkers, HOME + away), steps, weight, seed=seed)
