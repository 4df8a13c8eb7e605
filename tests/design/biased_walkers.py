"""Walkers that choose steps exactly by rejection. They share no code with the package."""

import numpy as np
import pandas as pd

SHAPE, SCALE = 2.0, 50.0


def walk_together(starts, steps, log_weight, *, shape=lambda previous: SHAPE, seed=1):
    """Positions as complex [time, walker]. All move at once, in uniform directions.

    `log_weight(everyone, walkers, ends)` is at most 0, and `everyone` holds the old positions.
    """
    rng = np.random.default_rng(seed)
    places, previous = [np.asarray(starts, complex)], np.full(len(starts), SHAPE * SCALE)
    for _ in range(steps):
        old, new, pending = places[-1], places[-1].copy(), np.arange(len(starts))
        while len(pending):
            lengths = rng.gamma(shape(previous[pending]), SCALE, len(pending))
            new[pending] = old[pending] + lengths * np.exp(2j * np.pi * rng.random(len(pending)))
            chance = np.exp(log_weight(old, pending, new[pending]))
            assert (chance <= 1 + 1e-9).all()
            pending = pending[rng.random(len(pending)) > chance]
        places.append(new)
        previous = abs(new - old)
    return np.array(places)


def pulled(strength, distance):
    """The weight exp(-strength * distance), bounded by a factor that only adds to the rate."""

    def log_weight(old, walkers, ends):
        nearer = distance(old, walkers, old[walkers]) - distance(old, walkers, ends)
        return strength * (nearer - abs(ends - old[walkers]))

    return log_weight


def as_fixes(places):
    times = pd.date_range("2024-03-20", periods=len(places), freq="h", tz="UTC")
    ids = np.tile([f"w{walker:03}" for walker in range(places.shape[1])], len(places))
    flat = places.ravel()
    return pd.DataFrame(
        {"id": ids, "t_": times.repeat(places.shape[1]), "x_": flat.real, "y_": flat.imag}
    )
