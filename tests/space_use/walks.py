"""Walks that both engines are held to, each with the reference walker's map of it."""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cache, wraps
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_issa as bi
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.lengths import Exponential, HalfNormal, LogNormal
from bayes_issa.movement.proposals import Empirical, Uniform
from tests.reference_walker import batches, releases
from tests.space_use.scenes import CELL, distance, hills, landscape

GROUPS = 16
# An oblong map with a lake.
FIELD = hills()
FOREST = np.where(np.isnan(FIELD), np.nan, hills(seed=3) > 0)
WEIGHTS = np.exp(0.6 * FIELD)

_FIELD, _FOREST = np.nan_to_num(FIELD), np.nan_to_num(FOREST)
# From midnight at the equinox. The sun rises just after 05:50 UTC and sets just before 18:00.
_NIGHT = np.array([1, 1, 0, 0, 0, 0, 1, 1.0])[:, None, None]
_RNG = np.random.default_rng(1)
_LENGTHS = np.sort(np.r_[_RNG.gamma(1, 30, 100), _RNG.gamma(6, 70, 100)])
_LEFT_TURNS = np.sort(_RNG.vonmises(0.9, 2, 200))


@dataclass(frozen=True, eq=False)
class Walk:
    """A walk in the package's terms, with ``elev`` at 0.6, and in the reference walker's."""

    lengths: object
    turns: object
    reference: tuple
    terms: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    interval: str | None = None

    @property
    def design(self):
        shortest = self.options.get("shortest", 0.0)
        kernel = Kernel(None, None, self.lengths, self.turns, shortest)
        interval = self.interval and pd.Timedelta(self.interval)
        return design_from_labels(["elev", *self.terms], kernel, interval)

    @property
    def beta(self):
        return np.array([0.6, *self.terms.values()])


def _gamma(shape, scale, kappa, terms=None, **options):
    reference = (WEIGHTS, CELL, shape, scale, kappa)
    return Walk(bi.Gamma(shape, scale), bi.VonMises(kappa), reference, terms or {}, options)


WALKS = {
    "kappa 0": _gamma(0.8, 250, 0),
    "kappa 1.5": _gamma(0.8, 250, 1.5),
    "kappa -0.8": _gamma(0.8, 250, -0.8),
    "start": Walk(
        bi.Gamma(2, 120),
        bi.VonMises(0.5),
        (WEIGHTS, CELL, 2 - 0.8 * _FOREST, 120, 0.5 + 0.4 * _FIELD),
        {"log_sl_:forest_start": -0.8, "cos_ta_:elev_start": 0.4},
    ),
    "end": _gamma(2, 120, 0.5, {"sl_:forest": -0.005}, end_rate=0.005 * _FOREST),
    "daily cycle": Walk(
        bi.Gamma(2, 120),
        bi.VonMises(0.8),
        (np.exp((0.6 - _NIGHT) * FIELD), CELL, 2 - _NIGHT, 120, 0.8),
        {"elev:night": -1, "log_sl_:night": -1},
        interval="3h",
    ),
    "exponential": Walk(
        Exponential(1 / 200), None, (WEIGHTS, CELL, 1, 200, 0), {}, {"shortest": 60}
    ),
    "half-normal": Walk(
        HalfNormal(280), bi.VonMises(1), (WEIGHTS, CELL, 1, 280, 1), {}, {"family": "halfnormal"}
    ),
    "log-normal": Walk(
        LogNormal(4.8, 1.3),
        bi.VonMises(0.6),
        (WEIGHTS, CELL, 4.8, 1.3, 0.6),
        {"sl_:forest": -0.002},
        {"family": "lognormal", "end_rate": 0.002 * _FOREST},
    ),
    "empirical": Walk(
        Empirical(tuple(_LENGTHS)),
        Empirical(tuple(_LEFT_TURNS)),
        (WEIGHTS, CELL, 1, 1, 0),
        options={"lengths": _LENGTHS, "turns": _LEFT_TURNS},
    ),
    "uniform": Walk(
        Uniform(500), None, (WEIGHTS, CELL, 1, 1, 0), {}, {"lengths": np.arange(0.05, 500, 0.1)}
    ),
    "length x turn": _gamma(2, 110, -0.4, {"sl_:cos_ta_": 0.004}, joint=0.004),
    "square of length": _gamma(1.5, 400, 0.5, {"sl_sq_": -5e-6}, square_rate=5e-6),
}


def _remembered(function):
    """Keep results on disk too, for as long as the walker and its scenes stay as they are."""
    here = Path(__file__)
    sources = [here, here.with_name("scenes.py"), here.parents[1] / "reference_walker.py"]

    @cache
    @wraps(function)
    def remembering(*arguments, **options):
        call = repr((function.__name__, arguments, options, np.__version__)).encode()
        key = hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + call).hexdigest()[:16]
        path = here.parents[2] / ".pytest_cache" / "walkers" / f"{key}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(own := path.with_suffix(f".{os.getpid()}.npy"), function(*arguments, **options))
            own.replace(path)
        return np.load(path)

    return remembering


def make_land(folder):
    return landscape(folder, elev=FIELD, forest=FOREST)


@_remembered
def steady_groups(name, steps=1_000_000):
    """The reference walker's use of each cell, in `GROUPS` parts that are all but independent."""
    walk = WALKS[name]
    return batches(*walk.reference, steps=steps, seed=1, count=GROUPS, **walk.options)


@_remembered
def transient_groups(name, start, steps, walkers, heading=None):
    """Its position after `steps` and its use over them, from (row, column) in fractional cells."""
    walk, starts = WALKS[name], np.tile(CELL * np.array(start[::-1]), (walkers, 1))
    options = {"starts": starts, "steps": steps, "heading": heading} | walk.options
    return releases(*walk.reference, seed=1, count=GROUPS, **options)


def noise(groups):
    """The total variation that chance alone puts between the groups' mean and the truth.

    It is the expected value plus three standard deviations, over random splits into two halves,
    whose half-difference has the same law as the mean's error.
    """
    rng, half = np.random.default_rng(0), len(groups) // 2
    splits = (rng.permutation(groups) for _ in range(100))
    found = [distance(split[:half].mean(axis=0), split[half:].mean(axis=0)) / 2 for split in splits]
    return float(np.mean(found) + 3 * np.std(found))
