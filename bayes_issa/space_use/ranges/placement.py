"""Where an untracked animal lives: in habitat like the tracked ranges', and perhaps near them.

How much each counts is learnt by leaving out one animal at a time. A herd shares its ground, and
territorial animals do not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import transform_points
from bayes_issa.space_use.ranges.kernels import Kernels
from bayes_issa.space_use.ranges.stacking import dirichlet, stacked
from bayes_issa.space_use.scene.frame import cell_sides

# In the sd of a usual range.
_WIDTHS = (0.1, 0.3, 1.0, 3.0)
# The independent choices of habitat that one range counts as, and the prior's weight for each map.
_CHOICES, _PRIOR_WORTH = 3, 0.1
_GROUPS, _SCORED_FIXES = 8, 200
_NEWTON_STEPS = 50
_LEAST_DENSITY, _LEAST_TASTE, _ROUND_OFF = 1e-3, 1e-9, 1e-16


@dataclass(frozen=True, eq=False)
class Resident:
    """A tracked animal's fixes ``[fix, 2]``, their habitat ``[fix, feature]``, and their sd."""

    places: Floats
    features: Floats
    spread: float


class Selection:
    """A resource-selection function for whole ranges, among the `available[place, feature]`."""

    def __init__(self, available: Floats) -> None:
        self._centre = available.mean(axis=0)
        scaled = (available - self._centre) / (scales := np.ptp(available, axis=0) + 1e-300)
        _, sizes, axes = np.linalg.svd(scaled / math.sqrt(len(scaled)), full_matrices=False)
        varies = sizes > 1e-6
        # Uncorrelated features with an sd of 1 can share one standard normal prior.
        self._whitening = axes[varies].T / sizes[varies] / scales[:, None]
        self.available = self.whitened(available)

    def whitened(self, features: Floats) -> Floats:
        """In the terms that the slopes are of."""
        return (features - self._centre) @ self._whitening

    def slopes(self, used: Floats) -> tuple[Floats, Floats]:
        """The mode for each animal's whitened means ``[animal, feature]``, and its curvature."""
        worth, slopes = _CHOICES * len(used), np.zeros(used.shape[1])
        for _ in range(_NEWTON_STEPS):
            use = special.softmax(self.available @ slopes)
            centred = self.available - (mean := use @ self.available)
            curvature = worth * (centred.T * use) @ centred + np.eye(len(slopes))
            step = np.linalg.solve(curvature, worth * (used.mean(axis=0) - mean) - slopes)
            slopes += step / max(1, size := math.sqrt(step @ curvature @ step / worth))
            if size < 1e-6:
                break
        return slopes, curvature

    def use(self, whitened: Floats, slopes: Floats) -> Floats:
        """Relative to the mean available place. No place is better than the best of those."""
        best = (logs := self.available @ slopes).max()
        return np.exp(np.minimum(whitened @ slopes - best, 0)) / np.exp(logs - best).mean()


class Placement:
    """What the `residents` tell of a study's region.

    `habitat` is the usual animal's use of the region's cells, and `features` are theirs.
    """

    def __init__(
        self, residents: Sequence[Resident], region: Grid, habitat: Floats, features: Floats
    ) -> None:
        self.residents, self.region = residents, region
        self.spread = float(np.median([one.spread for one in residents]))
        self.widths = [self.spread * width for width in _WIDTHS]
        self._on_data = (habitat > 0) & ~np.isnan(features).any(axis=-1)
        self.area = self._on_data.sum() * region.transform.a**2
        self.selection = Selection(features[self._on_data])
        self.used = np.array(
            [self.selection.whitened(one.features.mean(axis=0)) for one in residents]
        )
        left_out = range(len(residents)) if len(residents) > 1 else ()
        scores = list(map_on(lambda index: self._left_out(index, habitat), left_out))
        # The maps: selection anywhere, selection around the study, and near ranges at each width.
        self.counts = stacked(scores, [1] * len(scores), np.full(2 + len(_WIDTHS), _PRIOR_WORTH))

    def around(self, members: Sequence[int], slopes: Floats, places: Floats) -> Floats:
        """A bell over some ranges, at ``places[..., 2]``. Times selection, its mean is 1."""
        centres = np.array([self.residents[k].places.mean(axis=0) for k in members])
        variance = 2 * (centres.var(axis=0).mean() + self.spread**2)

        def bell(at: Floats) -> Floats:
            return np.exp(-np.square(at - centres.mean(axis=0)).sum(axis=-1) / variance / 2)

        available = bell(np.stack(self.region.centres(), axis=-1)[self._on_data])
        return bell(places) / np.mean(
            available * self.selection.use(self.selection.available, slopes)
        )

    def kernels(self, members: Sequence[int], width: float) -> Kernels:
        """Around the fixes of some residents, who count equally."""
        tracks = [self.residents[k].places for k in members]
        shares = np.concatenate([np.full(len(one), 1 / len(one) / len(tracks)) for one in tracks])
        return Kernels.around(np.concatenate(tracks), width, self.region.crs, shares)

    def _left_out(self, index: int, habitat: Floats) -> Floats:
        """``[fix, map]``: the density of the others' maps at one animal's fixes."""
        own, others = self.residents[index], np.delete(np.arange(len(self.residents)), index)
        some = slice(None, None, max(len(own.places) // _SCORED_FIXES, 1))
        places, slopes = own.places[some], self.selection.slopes(self.used[others])[0]
        selected = self.selection.use(self.selection.whitened(own.features[some]), slopes)
        # A fix is on data, even where none of its cell's few points is.
        here = habitat[self.region.locate(*places.T)[1:]]
        here = np.where(here > 0, here, habitat[self._on_data].mean())
        near = [
            here * self.kernels(others.tolist(), width).factor_at(places, self.region, habitat)
            for width in self.widths
        ]
        anywhere = selected / self._on_data.sum()
        around = anywhere * self.around(others.tolist(), slopes, places)
        return np.column_stack([anywhere, around, *near]) + _LEAST_DENSITY / habitat.size


class PlacementFactor:
    """Draws of where a new animal lives, on a map's grid.

    Parameters
    ----------
    areas, features
        The share of each cell that each site takes, and the sites' features.
    typical, usual, at_home
        The usual animal's use: under the map's conditions and barriers, without them, and on the
        landscape of the tracks, if that lies here.
    roaming
        The share of animals that no range holds.
    """

    def __init__(
        self,
        placement: Placement,
        grid: Grid,
        areas: sparse.csr_array,
        features: Floats,
        typical: Floats,
        usual: Floats,
        at_home: Floats | None,
        roaming: float,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        count, selection = len(placement.residents), placement.selection
        self._selection, self._usual, self._roaming = selection, usual, roaming
        self._typical = typical
        self._areas = areas * (cell_sides(grid).prod() / placement.area)
        self._features = selection.whitened(features)
        self._weights = dirichlet(placement.counts, draws, rng)
        # The Bayesian bootstrap over animals, which go in a few groups to save memory.
        groups = np.array_split(rng.permutation(count), min(count, _GROUPS))
        sizes = np.array([len(group) for group in groups], float)
        self._shares = dirichlet(sizes, draws, rng)
        slopes, curvature = selection.slopes(placement.used)
        means = np.array([placement.used[group].mean(axis=0) for group in groups])
        moved = _CHOICES * (count * self._shares - sizes) @ means
        self._slopes = slopes + np.linalg.solve(curvature, moved.T).T
        cells = np.stack(transform_points(*grid.centres(), grid.crs, placement.region.crs), axis=-1)
        self._around = np.nan_to_num(placement.around(range(count), slopes, cells))

        self._near = np.zeros((len(placement.widths), len(groups), *grid.shape), np.float32)
        if at_home is not None:
            for width, group in np.ndindex(self._near.shape[:2]):
                kernels = placement.kernels(groups[group].tolist(), placement.widths[width])
                self._near[width, group] = usual * kernels.factor(grid, at_home)
        widths = placement.spread / cell_sides(grid)
        self._smoothers = list(map(_smoother, grid.shape, widths))

    def __call__(self, use: Floats, draw: int) -> Floats:
        """The factor on one animal's `use` of habitat alone."""
        selected = self._areas @ self._selection.use(self._features, self._slopes[draw])
        anywhere, around, *near = self._weights[draw]
        expected = (anywhere + around * self._around) * selected.reshape(use.shape)
        expected += np.tensordot(np.outer(near, self._shares[draw]).astype(np.float32), self._near)
        expected /= expected.sum()
        # Neither the map's conditions nor an animal's own taste move use beyond a range's reach.
        here = self._within_reach(expected * _ratio(self._typical, self._usual), expected)
        taste = np.log(np.maximum(_ratio(use / use.sum(), self._typical), _LEAST_TASTE))
        taste -= _ratio(self._smoothed(here * taste), self._smoothed(here))
        # `expected` is an average over tastes already. So they average to 1, and are bounded.
        own = self._within_reach(here * (1 + np.tanh(taste)), here)
        return (1 - self._roaming) * _ratio(own / own.sum(), use) + self._roaming / use.sum()

    def _within_reach(self, use: Floats, wanted: Floats) -> Floats:
        """Rescale use so that, at the scale of a range, it is as `wanted`."""
        return use * _ratio(self._smoothed(wanted), self._smoothed(use / use.sum()))

    def _smoothed(self, values: Floats) -> Floats:
        down, across = self._smoothers
        return (down @ values.astype(np.float32) @ across).astype(float)


def _smoother(cells: int, width: float) -> Floats:
    """The mass in each cell of one axis, of a normal around each."""
    masses = -np.diff(special.ndtr((0.5 - np.arange(cells + 1)) / width))
    return linalg.toeplitz(np.where(masses > _ROUND_OFF, masses, 0).astype(np.float32))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(below.shape), where=below > 1e-30)
