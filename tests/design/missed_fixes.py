"""Animals that step every hour, and collars that miss fixes. No code is shared with the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy import ndimage

CELLS, CELL, WEST, NORTH, CRS = 1200, 50.0, 470_000.0, 5_730_000.0, "EPSG:32611"


@dataclass(frozen=True)
class Truth:
    """The typical animal, and the sds between animals of its slope and of its log scale."""

    food: float = 0.6
    shape: float = 1.5
    scale: float = 100.0
    kappa: float = 0.8
    food_sd: float = 0.1
    scale_sd: float = 0.2


def food_map(path, metres, seed=0):
    """Write patches of about that width, within -2 and 2, and return the cells."""
    noise = np.random.default_rng(seed).normal(size=(CELLS, CELLS))
    food = ndimage.gaussian_filter(noise, metres / CELL, mode="wrap")
    food = (food / food.std()).clip(-2, 2).astype("float32")
    frame = {"crs": CRS, "transform": Affine(CELL, 0, WEST, 0, -CELL, NORTH), "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", CELLS, CELLS, 1, **frame) as raster:
        raster.write(food, 1)
    return food


def walk(food, truth, animals, steps, seed):
    """Hourly fixes, each step drawn exactly by rejection, and the animals' slopes and scales."""
    rng = np.random.default_rng(seed)
    slopes = truth.food + truth.food_sd * rng.normal(size=animals)
    scales = truth.scale * np.exp(truth.scale_sd * rng.normal(size=animals))
    places = np.zeros((steps + 1, animals), complex)
    places[0] = rng.uniform(0.4, 0.6, (animals, 2)) @ [CELLS * CELL, -1j * CELLS * CELL]
    heading = rng.uniform(-np.pi, np.pi, animals)
    for step in range(steps):
        waiting = np.arange(animals)
        while len(waiting):
            size, own = (16, len(waiting)), slopes[waiting]
            ahead = heading[waiting] + rng.vonmises(0, truth.kappa, size)
            lengths = rng.gamma(truth.shape, scales[waiting], size)
            ends = places[step, waiting] + lengths * np.exp(1j * ahead)
            cells = food[(-ends.imag // CELL).astype(int), (ends.real // CELL).astype(int)]
            taken = rng.random(size) < np.exp(own * cells - 2 * np.abs(own))
            done = taken.any(axis=0)
            first = taken.argmax(axis=0)[done], np.flatnonzero(done)
            places[step + 1, waiting[done]], heading[waiting[done]] = ends[first], ahead[first]
            waiting = waiting[~done]
    hours = np.tile(np.arange(steps + 1), animals)
    fixes = {
        "id": np.repeat([f"a{k:02d}" for k in range(animals)], steps + 1),
        "time": pd.Timestamp("2024-06-01", tz="UTC") + pd.to_timedelta(hours, unit="h"),
        "x": WEST + places.real.T.ravel(),
        "y": NORTH + places.imag.T.ravel(),
    }
    return pd.DataFrame(fixes), slopes, scales


def missing(fixes, share, seed):
    """Without that share of the fixes, at random."""
    return fixes[np.random.default_rng(seed).random(len(fixes)) >= share]


def on_two_schedules(fixes):
    """Every second animal has a fix only every two hours."""
    return fixes[(pd.factorize(fixes["id"])[0] % 2 == 0) | (fixes["time"].dt.hour % 2 == 0)]
