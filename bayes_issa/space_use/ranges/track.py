"""An animal's fixes, and how much they tell of its range."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
from affine import Affine
from scipy import fft, spatial

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.geo.grid import Grid

_LAGS = (1, 2, 4, 8, 16, 32)
_PAIRS_PER_LAG = 20
_PAIRED_FIXES, _NEARER = 200, 0.25
# Of the whole's sd. Many fixes in one den must not pass for the core.
_LEAST_CORE = 0.25
# A separate range has this share of the fixes, and the middle third of the way to it far fewer.
_MOST_PARTS, _LEAST_SHARE, _FEWEST_FIXES, _MOST_IN_GAP = 4, 0.1, 8, 0.1
_LATTICE_CELLS = 80**2
# Metres. No collar tells places apart that are closer.
_LEAST_SPREAD = 1.0


@dataclass(frozen=True, eq=False)
class Track:
    """Places ``[fix, 2]`` in the order of time, in any unit."""

    places: Floats

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def spread(self) -> float:
        """The sd of the places along an axis."""
        return math.sqrt(self.places.var(axis=0).mean()) or _LEAST_SPREAD

    @cached_property
    def core_spread(self) -> float:
        """The same without trips and migrations, as the nearer pairs of places tell it."""
        distances = spatial.distance.pdist(self.places[:: max(len(self) // _PAIRED_FIXES, 1)])
        own = np.quantile(distances, _NEARER) / math.sqrt(-4 * math.log(1 - _NEARER))
        return float(np.clip(own, _LEAST_CORE * self.spread, self.spread))

    @cached_property
    def rate(self) -> float:
        """The mean square distance gained in a step, after turns and before the range slow it."""
        lags = [lag for lag in _LAGS if lag == 1 or len(self) >= _PAIRS_PER_LAG * lag]
        moves = (self.places[lag:] - self.places[:-lag] for lag in lags)
        rates = (
            np.square(move).sum() / len(move) / lag for move, lag in zip(moves, lags, strict=True)
        )
        return max(*rates, self.spread**2 / len(self))

    @property
    def memory(self) -> float:
        """The correlation of successive places, at the scale of the range."""
        return max(1 - self.rate / (4 * self.spread**2), 0.0)

    @property
    def crossings(self) -> float:
        """The number of independent places that would tell the range's size as well."""
        return len(self) * (1 - self.memory**2) / (1 + self.memory**2)

    @property
    def returns(self) -> float:
        """`crossings`, or fewer if the places' own autocorrelation shows slower changes."""
        centred = (self.places - self.places.mean(axis=0)) @ [1, 1j]
        products = fft.ifft(abs(fft.fft(centred, 2 * len(self))) ** 2).real[: len(self)]
        positive = products[: max(int(np.argmax(products <= 0)), 1)]
        return min(self.crossings, len(self) * products[0] / positive.sum()) if products[0] else 1

    @cached_property
    def parts(self) -> tuple[list["Track"], int]:
        """Its separate ranges, the most used first, and how often it moved between them."""
        labels = np.zeros(len(self), int)
        for label in range(_MOST_PARTS):
            while labels.max() + 1 < _MOST_PARTS and len(own := np.flatnonzero(labels == label)):
                far = _far_side(self.places[own], max(_LEAST_SHARE * len(self), _FEWEST_FIXES))
                if not far.any():
                    break
                labels[own[far]] = labels.max() + 1
        order = np.argsort(-np.bincount(labels), kind="stable")
        return [Track(self.places[labels == k]) for k in order], int(
            np.count_nonzero(np.diff(labels))
        )

    def lattice(self, crs: pyproj.CRS) -> Grid:
        """Cells on which to learn the range. The fewer the crossings, the further it may reach."""
        margin = self.spread * (1 + 6 / math.sqrt(self.crossings))
        return grid_around(self.places, margin, _LATTICE_CELLS, crs)

    def on(self, lattice: Grid) -> "Track":
        """The same in rows and columns."""
        return Track(np.column_stack(lattice.indices(*self.places.T)))


def _far_side(places: Floats, fewest: float) -> Bools:
    """One of two clusters along the long axis, if hardly any place lies between them."""
    centred = places - places.mean(axis=0)
    along, none = (
        centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1],
        np.zeros(len(places), bool),
    )
    counts = np.arange(1, len(along))
    allowed = np.minimum(counts, len(along) - counts) >= fewest
    if not allowed.any():
        return none
    # The cut that leaves the least variance within its two sides.
    rising = np.sort(along)
    between = np.cumsum(rising)[:-1] ** 2 / (counts * (len(along) - counts))
    cut = int(np.argmax(between * allowed)) + 1
    first, second = np.median(rising[:cut]), np.median(rising[cut:])
    in_gap = np.count_nonzero(abs(along - (first + second) / 2) <= (second - first) / 6)
    return (
        along > (first + second) / 2 if in_gap < _MOST_IN_GAP * min(cut, len(along) - cut) else none
    )


def grid_around(places: Floats, margin: float, cells: int, crs: pyproj.CRS) -> Grid:
    """About that many square cells, north up, that hold the places and a margin."""
    low, high = places.min(axis=0) - margin, places.max(axis=0) + margin
    side = math.sqrt((high - low).prod() / cells)
    width, height = np.ceil((high - low) / side).astype(int).tolist()
    return Grid(Affine(side, 0, low[0], 0, -side, high[1]), (height, width), crs)
