"""Clean walks of many kinds, as x, y and t in metres and seconds. The mean step is 240 m."""

import numpy as np
import pandas as pd


def _two_state(travelling, stay):
    """Rests of 10 m steps, and bouts of travel that take up a share of the time."""

    def draw(rng, n):
        leave = 1 - stay
        bouts = rng.geometric([leave * travelling / (1 - travelling), leave], (n // 2 + 20, 2))
        bouts = bouts[: np.searchsorted(bouts.sum(axis=1).cumsum(), 2 * n) + 1]
        states = np.repeat(np.resize([0, 1], bouts.size), bouts.ravel())[n : 2 * n]
        travel = (240 - 10 * (1 - travelling)) / travelling
        return np.where(states, rng.gamma(2, travel / 2, n), rng.exponential(10, n))

    return draw


LENGTHS = {
    "gamma 0.5": lambda rng, n: rng.gamma(0.5, 480, n),
    "exponential": lambda rng, n: rng.exponential(240, n),
    "gamma 3": lambda rng, n: rng.gamma(3, 80, n),
    "log-normal 1": lambda rng, n: 240 * rng.lognormal(-0.5, 1, n),
    "log-normal 1.5": lambda rng, n: 240 * rng.lognormal(-1.125, 1.5, n),
    "log-normal 2": lambda rng, n: 240 * rng.lognormal(-2, 2, n),
    "half resting": _two_state(0.5, 0.9),
    "mostly resting": _two_state(0.1, 0.7),
    "rarely travelling": _two_state(0.02, 0.5),
}


def walk(rng, n, lengths="exponential", kappa=0.5, gaps=False):
    """Fixes every 2 h. A negative `kappa` reverses. `gaps` loses a tenth, and some whole days."""
    turns = rng.vonmises(0 if kappa > 0 else np.pi, abs(kappa), n)
    places = np.cumsum(LENGTHS[lengths](rng, n) * np.exp(1j * turns.cumsum()))
    kept = np.ones(n, bool)
    if gaps:
        kept = (rng.random(n) > 0.1) & np.repeat(rng.random(n // 12 + 1) > 0.1, 12)[:n]
    return places.real[kept], places.imag[kept], 7200.0 * np.flatnonzero(kept)


def as_table(x, y, t, id="A"):
    """For `read_tracks` with ``crs=32611``."""
    times = pd.Timestamp("2024-03-20", tz="UTC") + pd.to_timedelta(t, unit="s")
    return pd.DataFrame({"id": id, "time": times, "x": 5e5 + x, "y": 5.7e6 + y})
