"""A range as habitat times a pull times a spatial field, by Laplace's method on a lattice.

Each fix is compared with the places one step away. That allows for autocorrelation: a pattern that
takes many steps to cross changes little over one, and so gets little information.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg, ndimage, sparse, special

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.knots import bumps, corners
from bayes_issa.space_use.ranges.sizes import EFFICIENCY, Size
from bayes_issa.space_use.ranges.stacking import dirichlet, even_quantiles
from bayes_issa.space_use.ranges.track import Track

# Between the knots of each level of the field, in the track's sd.
SPACINGS = (1.2, 0.5, 0.2)
_MOST_KNOTS = 140
# The pull is Gaussian, but for a slope of its own between these rings, in sds from the centre.
_RINGS = np.array([0, 0.7, 1.4, 2.1, 4.1])
# Of the pull's strength, its slopes on the rings, and the shifts of its centre.
_PULL_PRECISIONS = np.array([4, 1, 1, 1, 1, 0.25, 0.25])
_RADIAL, _PULL = 5, 7
# A short track is oblong by chance, so a round range counts as this many crossings.
_ROUNDNESS = 20
# Steps do not see ground beyond a dip. So this share of the information is taken from comparing
# the fixes with the whole lattice.
_FAR_SHARE = 0.25
# The prior guess at a level's sd, and the knots that the study's sd counts as for one animal's.
_USUAL_SD, _POOLED_KNOTS = 0.5, 3
_LEAST_GAIN = 1e-9
_NEGLIGIBLE = 1e-5


class Field:
    """The posterior of one track's log use. `habitat` is its use without a range, 0 on no data."""

    def __init__(self, track: Track, habitat: Floats) -> None:
        self._shape, self._open = habitat.shape, (habitat > 0).ravel()
        cells = np.ravel_multi_index(track.places.astype(int).T, habitat.shape, mode="clip")
        counts: Floats = np.bincount(cells, minlength=habitat.size).astype(float) * self._open
        self._radii, self._shifts = _polar(track, habitat.shape)
        self._habitat = np.log(np.where(self._open, habitat.ravel(), 1))
        self._offset = self._habitat - self._radii**2 / 2
        blocks = [sparse.csr_array(np.column_stack([_radial(self._radii), self._shifts]))]
        blocks += [_knots(counts.reshape(habitat.shape), s * track.spread) for s in SPACINGS]
        self._basis = sparse.hstack(blocks, format="csr")
        self._levels = np.repeat(np.arange(len(SPACINGS)), [b.shape[1] for b in blocks[1:]])

        here, there, square = _neighbours(counts, habitat, math.sqrt(track.rate))
        self._basis.sort_indices()  # sorted rows are quicker to subtract
        self._changes = self._basis[there] - self._basis[here]
        self._changes.sort_indices()
        self._offset_changes = self._offset[there] - self._offset[here]
        pace = track.rate / square / (1 + track.memory) / 4
        self._weights = EFFICIENCY * (1 - _FAR_SHARE) * pace * counts[here]
        self._far_weight = EFFICIENCY * _FAR_SHARE * track.returns
        self._used = self._basis.T @ counts / max(counts.sum(), 1)
        self._mode = np.zeros(self._basis.shape[1])
        self._root = np.zeros((len(self._mode),) * 2)

    def improve(self, variances: Floats) -> Floats:
        """Take a Newton step. Give each level's sum of squares and its effective knots."""
        precisions = np.r_[_PULL_PRECISIONS, 1 / variances[self._levels]]
        changes, mode = self._changes, self._mode
        away = special.expit(self._offset_changes + changes @ mode)
        use = self._normalised(self._offset + self._basis @ mode)
        gradient = (self._weights * away) @ changes + precisions * mode
        gradient += self._far_weight * (use @ self._basis - self._used)

        use[use <= _NEGLIGIBLE * use.max()] = 0
        mean = use @ self._basis
        curvature = np.outer(-self._far_weight * mean, mean)
        curvature[np.diag_indices(len(mode))] += precisions
        weights = self._weights * away * (1 - away), self._far_weight * use
        for rows, own in zip((changes, self._basis), weights, strict=True):
            _add_products(rows.indptr, rows.indices, rows.data, own, curvature)
        factor = linalg.cholesky(curvature.T, overwrite_a=True, check_finite=False)
        self._root = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]

        step, before = self._root @ (gradient @ self._root), self._loss(mode, precisions)
        while self._loss(mode - step, precisions) > before + _LEAST_GAIN:
            step /= 2
        self._mode = mode - step
        learnt = 1 - precisions * np.einsum("ij,ij->i", self._root, self._root)
        sums = (self._mode**2, learnt)
        return np.array([np.bincount(self._levels, one[_PULL:], len(SPACINGS)) for one in sums])

    def draws(self, shares: Floats, rng: np.random.Generator) -> Floats:
        """Draw use ``[draw, row, column]``, if the track has these `shares` of its variance."""
        count = len(shares)
        normal = rng.standard_normal((-(-count // 2), len(self._mode)))
        normal = np.concatenate([normal, -normal])[:count]
        # How large the range is comes from `shares`, which know the other animals and the skew.
        use = self._normalised(self._offset + self._basis @ self._mode)
        pull = _pull(self._radii, self._mode)
        tightening = self._basis.T @ (use * (pull - use @ pull)) @ self._root
        tightening /= np.linalg.norm(tightening)
        normal -= np.outer(normal @ tightening, tightening)
        drawn = self._mode + normal @ self._root.T

        logs = self._basis[:, _PULL:].astype(np.float32) @ drawn[:, _PULL:].T.astype(np.float32)
        logs, shrinkage = np.ascontiguousarray(logs.T), np.sqrt(shares)[:, None]
        logs += self._habitat + (shrinkage * drawn[:, _RADIAL:_PULL]) @ self._shifts.T
        logs += _pull(np.multiply(shrinkage, self._radii, dtype=np.float32), drawn)
        return self._normalised(logs).reshape(count, *self._shape)

    def _normalised(self, logs: Floats) -> Floats:
        logs = np.where(self._open, logs, -np.inf)
        logs -= logs.max(axis=-1, keepdims=True)
        use = np.exp(logs, dtype=np.float32).astype(float)
        use /= use.sum(axis=-1, keepdims=True)
        return use

    def _loss(self, mode: Floats, precisions: Floats) -> float:
        near = self._weights @ np.logaddexp(0, self._offset_changes + self._changes @ mode)
        logs = (self._offset + self._basis @ mode)[self._open]
        far = logs.max() + np.log(np.exp(logs - logs.max()).sum()) - self._used @ mode
        return float(near + self._far_weight * far + precisions @ mode**2 / 2)


class Fields:
    """A `Field` for each separate range of a track, which is in metres."""

    def __init__(self, track: Track, lattice: Grid, habitat: Floats) -> None:
        self._parts, self._moves = track.parts
        self.each = [Field(part.on(lattice), habitat) for part in self._parts]

    def draws(self, count: int, size: Size, rng: np.random.Generator) -> Floats:
        """Use ``[draw, row, column]``. Only moves between the ranges tell how it is shared."""
        fixes = np.array([len(part) for part in self._parts])
        weights = dirichlet((self._moves + 2) * fixes / fixes.sum(), count, rng).T[..., None, None]
        shares = [size.shares(part, even_quantiles(count, rng)) for part in self._parts]
        parts = zip(weights, self.each, shares, strict=True)
        return reduce(np.add, (weight * field.draws(own, rng) for weight, field, own in parts))


def fit_fields(animals: Sequence[Fields], rounds: int, pooled: Floats | None = None) -> Floats:
    """Find the modes, and each level's variance by its evidence (MacKay 1992).

    Each field's variances are drawn towards the study's, which are learnt unless they are `pooled`
    already, and returned.
    """
    fields = [field for animal in animals for field in animal.each]
    study = np.ones(len(SPACINGS)) if pooled is None else pooled
    own = np.tile(study, (len(fields), 1))
    for _ in range(rounds):
        found = [field.improve(one) for field, one in zip(fields, own, strict=True)]
        squares, knots = np.swapaxes(found, 0, 1)
        if pooled is None:
            study = (squares.sum(axis=0) + _USUAL_SD**2) / (knots.sum(axis=0) + 1)
        own = (squares + _POOLED_KNOTS * study) / (knots + _POOLED_KNOTS)
    return study


@compiled
def _add_products(
    starts: Ints, columns: Ints, values: Floats, weights: Floats, out: Floats
) -> None:
    """Add the lower triangle of ``X.T @ diag(weights) @ X``, for X in CSR with sorted columns."""
    for row in range(len(weights)):
        if not weights[row]:
            continue
        own, entries = columns[starts[row] : starts[row + 1]], values[starts[row] :]
        for first in range(len(own)):
            target, weighted = out[own[first]], weights[row] * entries[first]
            for second in range(first + 1):
                target[np.uint32(own[second])] += weighted * entries[second]


def _polar(track: Track, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Each cell's distance and displacement from the track's centre, in its sds."""
    own, round_one = np.cov(track.places.T, ddof=0), track.spread**2 * np.eye(2)
    covariance = np.average([own, round_one], axis=0, weights=[track.crossings, _ROUNDNESS])
    shifts = np.indices(shape).reshape(2, -1).T + 0.5 - track.places.mean(axis=0)
    shifts = shifts @ linalg.inv(linalg.cholesky(covariance + np.eye(2) / 12))
    return np.hypot(*shifts.T), shifts


def _radial(radii: Floats) -> Floats:
    return -np.vstack([radii**2 / 2, np.diff(np.minimum(radii, _RINGS[:, None]), axis=0)]).T


def _pull(radii: Floats, coefficients: Floats) -> Floats:
    """The Gaussian plus the `_radial` columns times their coefficients, without forming those."""
    own = np.moveaxis(coefficients[..., None], -2, 0).astype(radii.dtype)
    pull = -(1 + own[0]) / 2 * radii**2
    for ring, bend in zip(
        _RINGS[1:].tolist(), np.diff(own[1:_RADIAL], axis=0, append=0), strict=True
    ):
        pull += bend.astype(radii.dtype) * np.minimum(radii, ring)
    return pull


def _knots(counts: Floats, spacing: float) -> sparse.csr_array:
    """Bilinear bumps ``[cell, knot]``. Only those near fixes, so that no far hot spot is drawn."""
    spacing = max(spacing, 1)
    rows, columns = (np.indices(counts.shape) + 0.5) / spacing
    height, width = int(rows[-1, -1]) + 2, int(columns[-1, -1]) + 2
    basis = bumps(*corners(rows, columns, width), height * width)
    nearby = basis.T @ ndimage.gaussian_filter(counts, spacing).ravel()
    nearest = np.argsort(-nearby, kind="stable")[:_MOST_KNOTS]
    return basis[:, nearest[nearby[nearest] > 0]].tocsr()


def _neighbours(counts: Floats, habitat: Floats, step: float) -> tuple[Ints, Ints, float]:
    """Pair each used cell with those on data in eight directions. Give their mean square too."""
    angles = np.arange(8) * np.pi / 4
    offsets = np.round(max(step, 1) * np.column_stack([np.cos(angles), np.sin(angles)])).astype(int)
    here = np.flatnonzero(counts)
    there = (np.column_stack(np.unravel_index(here, habitat.shape))[:, None] + offsets).reshape(
        -1, 2
    )
    inside = ((there >= 0) & (there < habitat.shape)).all(axis=1)
    here, there = here.repeat(8)[inside], np.ravel_multi_index(there[inside].T, habitat.shape)
    on_data = habitat.ravel()[there] > 0
    return here[on_data], there[on_data], float(np.square(offsets).sum(axis=1).mean())
