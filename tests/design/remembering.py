"""Animals with a memory, drawn exactly by rejection. It shares no code with the package.

Steps are hourly, gamma(2, 75 m) long and in any direction, on a chessboard of good and poor ground.
"""

# ruff: noqa: NPY002

import numba
import numpy as np
import pandas as pd

import bayes_issa as bi
from tests.design.herd import CENTRE, fixes_at, steps_of
from tests.habitat.rasters import write_raster

RADIUS, LAG, HALF_LIFE, WINDOW, SQUARE = 100, 4, 24, 72, 400
FAMILIAR = f"familiar({RADIUS}, lag='{LAG}h', half_life='{HALF_LIFE}h')"
SINCE = f"time_since_visit({RADIUS}, lag='{LAG}h', window='{WINDOW}h')"


def chessboard(folder):
    squares = np.add.outer(np.arange(200) * 100 // SQUARE + 1, np.arange(200) * 100 // SQUARE) % 2
    return bi.Landscape(
        {"good": write_raster(folder / "good.tif", squares.astype(float), size=100)}
    )


def walks(animals, steps, seed, *, good=0.0, familiar=0.0, since=0.0, home=np.inf, hidden=0.0):
    """``[animal, fix]``, as metres east (real) and north of the board's centre, where all begin.

    `home` is the sd of a Gaussian weight around that, and `hidden` the effect of an unmapped board.
    """
    return _walks(animals, steps, seed, *map(float, (good, familiar, since, home, hidden)))


def strata_of(places, land, seed=1):
    animals = (fixes_at(own, f"a{k}") for k, own in enumerate(places))
    return bi.make_strata(steps_of(*animals), land, seed=seed)


def places_of(paths: pd.DataFrame):
    """The same as `walks`, from the package's paths."""
    return (paths["x_"] + 1j * paths["y_"] - CENTRE).to_numpy().reshape(paths["id"].nunique(), -1)


@numba.njit
def _is_good(place, square):
    return (np.floor(place.real / square) + np.floor(place.imag / square)) % 2


@numba.njit
def _walks(animals, steps, seed, good, familiar, since, home, hidden):
    np.random.seed(seed)
    places = np.zeros((animals, steps + 1), np.complex128)
    fading = 0.5 ** (np.arange(WINDOW) / HALF_LIFE)
    most = good + hidden + familiar * np.log1p(fading[LAG:].sum())  # for a `since` of at most 0
    for track in places:
        for now in range(steps):
            while True:
                move = np.random.gamma(2, 75) * np.exp(2j * np.pi * np.random.random())
                end, visits, hours = track[now] + move, 0.0, WINDOW
                for age in range(LAG, min(WINDOW, now + 1)):
                    if abs(track[now - age] - end) <= RADIUS:
                        visits, hours = visits + fading[age], min(hours, age)
                log = good * _is_good(end, SQUARE) + hidden * _is_good(end + 70 + 130j, 270)
                log += familiar * np.log1p(visits) + since * hours / 24
                nearer = max(abs(track[now]) - 1500, 0)  # no step is that long
                log -= (abs(end) ** 2 - nearer**2) / (2 * home**2)
                if np.log(np.random.random()) < log - most:
                    break
            track[now + 1] = end
    return places
