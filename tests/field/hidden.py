"""Animals that select a known and a hidden covariate. Shares no code with the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

import bayes_issa as bi
from tests.space_use.scenes import CRS, NORTH, WEST, landscape

CELL, CELLS = 25.0, 480
SHAPE, SCALE, KAPPA, FOOD = 2.0, 75.0, 0.5, 0.5
TRUTH = {"food": FOOD, "sl_": -1 / SCALE, "log_sl_": SHAPE - 1, "cos_ta_": KAPPA}


def smooth(rng, metres):
    """With an sd of 1: white noise, blurred by a Gaussian of this sd."""
    noise = np.fft.fft2(rng.normal(size=(CELLS, CELLS)))
    values = np.fft.ifft2(ndimage.fourier_gaussian(noise, metres / CELL)).real
    return (values - values.mean()) / values.std()


@dataclass(frozen=True)
class World:
    """The log weight of a step's end is a slope times `food`, plus ``hidden[animal]``."""

    food: np.ndarray
    hidden: np.ndarray
    fixes: pd.DataFrame
    seed: int

    def land(self, folder):
        return landscape(folder, cell=CELL, food=self.food)

    def hidden_at(self, x, y, animal=0):
        return self.hidden[
            animal, ((NORTH - y) // CELL).astype(int), ((x - WEST) // CELL).astype(int)
        ]

    def strata(self, land):
        steps = bi.make_steps(bi.read_tracks(self.fixes, crs=CRS), "1h", "1min")
        return bi.make_strata(steps, land, controls=10, seed=self.seed)


def world(seed, animals=1, steps=1000, *, sd=1.0, shared=True, spread=0.0):
    """All start in the middle. `spread` is the sd of their slopes on food."""
    rng, each = np.random.default_rng(seed), np.arange(animals)
    food = smooth(rng, 150)
    hidden = sd * np.array([smooth(rng, 250) for _ in range(1 if shared else animals)])
    hidden = np.broadcast_to(hidden, (animals, CELLS, CELLS))
    logs = (FOOD + spread * rng.normal(size=animals))[:, None, None] * food + hidden
    weights = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
    place, heading = np.full(animals, CELLS * CELL / 2 * (1 - 1j)), rng.uniform(0, 7, animals)
    places = [place.copy()]
    for _ in range(steps):
        waiting = each
        while len(waiting):  # by rejection, which is exact
            size = 200, len(waiting)
            turn = rng.vonmises(0, KAPPA, size)
            end = place[waiting] + rng.gamma(SHAPE, SCALE, size) * np.exp(
                1j * (heading[waiting] + turn)
            )
            row, column = (-end.imag // CELL).astype(int), (end.real // CELL).astype(int)
            inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < CELLS)
            taken = inside & (rng.random(size) < weights[waiting, row % CELLS, column % CELLS])
            done = taken.any(axis=0)
            first = taken.argmax(axis=0)[done], np.flatnonzero(done)
            place[waiting[done]] = end[first]
            heading[waiting[done]] += turn[first]
            waiting = waiting[~done]
        places.append(place.copy())
    hours = pd.date_range("2024-01-01", periods=steps + 1, freq="h", tz="UTC")
    fixes = pd.DataFrame(
        {"id": np.tile([f"a{k}" for k in each], steps + 1), "t_": hours.repeat(animals)}
    )
    ends = np.ravel(places)
    return World(food, hidden, fixes.assign(x_=WEST + ends.real, y_=NORTH + ends.imag), seed)
