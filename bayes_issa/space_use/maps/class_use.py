"""The use of each class, tallied while a map is solved.

A finished map no longer knows where in a cell the animal is. The selection weights do.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.data.covariates.kinds.layer import layer_on_grid
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.windows import blocks
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.master_equation.length_table import LengthTable
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.scene.counting import count_points
from bayes_issa.space_use.scene.frame import Frame, cell_sides
from bayes_issa.space_use.scene.map_format import cell_areas
from bayes_issa.space_use.scene.sampling import Scattered
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.sites import Sites

_TILE = 1024
_PAIRS = 2**16
_LAGS = np.append(0, np.geomspace(2, 2**15, 29))  # metres
_PROBES = 64


@dataclass(frozen=True, eq=False)
class _Classes:
    """One layer's classes under a map.

    Attributes
    ----------
    points
        For each class, its number of points in each cell (a row) and site (a column).
    likeness
        At each of `_LAGS`: how much of a point's difference from its cell is shared by ground
        that far away, from 1 down to about 0.
    """

    name: str
    levels: tuple[str, ...]
    source: str
    points: list[sparse.csr_array]
    likeness: Floats


class ClassTally:
    """Splits each cell's use among its classes, for every layer that has classes or is 0/1.

    With `inside`, the points of a study area, the shares are of the use there.
    """

    def __init__(
        self, predictor: Predictor, frame: Frame, land: Landscape, inside: Bools | None = None
    ) -> None:
        self._predictor, self._frame = predictor, frame
        self._points = np.prod(frame.block) * frame.covered.ravel()
        sites = predictor.sites
        count = partial(_count_classes, sites, frame, land, inside)
        self._layers = (
            count() if inside is not None else sites.once(("classes", frame.block), count)
        )
        self._all = None if inside is None else sites.areas(frame)

    def shares(self, beta: Floats, cycle: Sequence[Moment], use: Floats) -> Floats:
        """The share of `use`, an animal's map of the whole frame, that lies in each class."""
        if not self._layers:
            return np.zeros(0)
        counts = Counter(tuple(moment.items()) for moment in cycle)
        moments, times = [dict(items) for items in counts], np.array([*counts.values()])
        motions = self._predictor.motions(beta, moments)
        assert motions is not None
        # What patches do builds up over many steps, in which the longest count for most.
        reach = times * [motions[now].mean_square for now in range(len(moments))]
        spread: Floats | float = 0.0
        powers, alike = np.zeros((len(self._layers), 2)), defaultdict(list)
        for now, moment in enumerate(moments):
            alike[self._predictor.selecting(moment)].append(now)
            for index, start in enumerate(self._predictor.starts):
                spread += times[now] * start.share * motions[now, index].mean_square
            tables = [kernel.table() for kernel in motions[now].each()]
            found = [[_exponents(t, layer.likeness) for t in tables] for layer in self._layers]
            powers += times[now] / times.sum() * np.mean(found, axis=1)

        def weights() -> Iterator[tuple[list[int], Floats]]:
            for same in alike.values():
                yield same, self._weights(beta, moments[same[0]], motions[same[0]])

        logs = sum(reach[same].sum() / reach.sum() * np.log(own) for same, own in weights())
        patches = [np.exp((near + far) * logs) / spread**near for near, far in powers]
        use, shares = np.nan_to_num(use).ravel(), [np.zeros(len(c.levels)) for c in self._layers]
        for same, own in weights():
            for layer, patch, total in zip(self._layers, patches, shares, strict=True):
                bent = own * patch
                within = np.array([points @ bent for points in layer.points])
                whole = within.sum(axis=0) if self._all is None else self._all @ bent * self._points
                total += times[same].sum() * (within / np.where(whole > 0, whole, 1)) @ use
        # A short walk may not reach the study area at all.
        return np.concatenate([total / (total.sum() or 1.0) for total in shares])

    def added_to(self, ud: xr.Dataset, shares: Floats) -> xr.Dataset:
        """Keep the shares, one row for each draw if there are draws, as coordinates of the map."""
        if not self._layers:
            return ud
        labels = [(one.name, level, one.source) for one in self._layers for level in one.levels]
        layers, names, sources = (np.array(column) for column in zip(*labels, strict=True))
        counts = np.array([points.sum(axis=1) for one in self._layers for points in one.points])
        on_data, grid = counts.any(axis=0), self._frame.grid
        areas = cell_areas(grid, on_data.reshape(grid.shape)) / np.prod(self._frame.block)
        about = {"long_name": "share of use in each class", "map": checksum(ud)}
        return ud.assign_coords(
            class_use=(("draw", "class")[-shares.ndim :], shares, about),
            class_km2=("class", counts[:, on_data] @ areas),
            class_layer=("class", layers),
            class_name=("class", names),
            class_source=("class", sources),
        )

    def _weights(self, beta: Floats, moment: Moment, motions: Motion) -> Floats:
        """Each site's selection weight, averaged over where the step may start."""
        weights = np.zeros(len(self._predictor.sites))
        for index, start in enumerate(self._predictor.starts):
            unclosed = [0.0 if one.law else one.table().log_mass for one in motions[index].each()]
            weights += np.mean(start.share) * self._predictor.weights(beta, moment, start, unclosed)
        return weights


def fingerprint(layer: Layer) -> str:
    """What tells a layer from another, or from itself before its file was changed."""
    path = Path(layer.path)
    status = path.stat() if path.exists() else None
    about = (repr(layer), str(path), status and (status.st_size, status.st_mtime_ns))
    return hashlib.sha256(repr(about).encode()).hexdigest()[:16]


def checksum(ud: xr.Dataset) -> float:
    """A number that changes when a map is cut or masked, which outdates its tally."""
    return float(ud["mean"].count()) + float(ud["mean"].sum())


def _exponents(table: LengthTable, likeness: Floats) -> tuple[float, float]:
    """What to add to the power 1 of the weights w, for the size of patches and for persistence.

    Without persistence, use is w times the mean of w a step away. That is w on patches much smaller
    than a step, and w squared on large ones. Persistence turns the 2 into drift over diffusion,
    but only on patches that hold the long steps, of which those two are made.
    """
    alike, moments = np.interp(table.lengths, _LAGS, likeness).clip(0, 1), table.moments
    far = np.average(alike, weights=table.masses * table.lengths)
    return float(table.masses @ alike), float(far * (moments.drift / moments.diffusion - 2))


def _count_classes(
    sites: Sites, frame: Frame, land: Landscape, inside: Bools | None
) -> list[_Classes]:
    found = []
    for name, layer in land.items():
        if (codes := _read_codes(layer, sites.index >= 0, frame.points)) is not None:
            levels = layer.levels or ("0", "1")
            points = _count_points(codes, len(levels), sites, frame)
            likeness = _likeness(layer, codes, points, frame)
            if inside is not None:
                codes[~inside] = -1
                points = _count_points(codes, len(levels), sites, frame)
            found.append(_Classes(name, levels, fingerprint(layer), points, likeness))
    return found


def _read_codes(layer: Layer, on_data: Bools, points: Grid) -> Ints | None:
    """Each point's class, or -1. None for a layer of other numbers than 0 and 1."""
    if layer.varies_with or not (layer.levels or _may_be_indicator(layer, points)):
        return None
    codes = np.full(points.shape, -1, np.int16)
    for rows, columns in blocks(slice(0, points.shape[0]), slice(0, points.shape[1]), _TILE):
        here = on_data[rows, columns]
        values = np.where(here, layer_on_grid(layer, points.window(rows, columns)), -1)
        if not (layer.levels or np.isin(values[here], (0, 1)).all()):
            return None
        codes[rows, columns] = values
    return codes


def _count_points(codes: Ints, classes: int, sites: Sites, frame: Frame) -> list[sparse.csr_array]:
    each = (np.where(codes == code, sites.index, np.int32(-1)) for code in range(classes))
    return [count_points(index, len(sites), frame, np.ones(frame.grid.shape)) for index in each]


def _likeness(layer: Layer, codes: Ints, points: list[sparse.csr_array], frame: Frame) -> Floats:
    shares = np.array([own.sum(axis=1) for own in points])
    shares /= np.maximum(shares.sum(axis=0), 1)
    rng = np.random.default_rng(0)
    start = rng.random((2, _PAIRS)) * np.array(codes.shape)[:, None]
    start = start[:, codes[tuple(start.astype(int))] >= 0]
    rows, columns = start.astype(int)
    cell = rows // frame.block[0] * frame.grid.shape[1] + columns // frame.block[1]
    angle = rng.uniform(0, 2 * np.pi, len(rows))
    metre = np.array([np.sin(angle), np.cos(angle)]) / cell_sides(frame.points)[:, None]
    framed, found = np.pad(codes, 1, constant_values=-1), np.zeros(len(_LAGS))

    def class_at(ends: Floats) -> Ints:
        there = framed.take(
            np.ravel_multi_index(tuple((ends + 1).astype(int)), framed.shape, "clip")
        )
        if isinstance(grid := frame.points, Scattered):
            # In a sample, no patch would seem smaller than the spacing of its points.
            true = layer.sample(*grid.position(*ends[:, there >= 0]), grid.crs)
            there[there >= 0] = np.where(np.isin(true, range(len(points))), true, -1)
        return there

    here, across = class_at(start), np.hypot(*cell_sides(frame.points) * codes.shape)
    for k, lag in enumerate(_LAGS[across > _LAGS]):
        there = class_at(start + lag * metre)
        found[k] = ((there == here) - shares[there, cell]) @ ((there >= 0) & (here >= 0))
    return found / found[0] if found[0] > 1e-6 else np.zeros(len(_LAGS))


def _may_be_indicator(layer: Layer, points: Grid) -> bool:
    rows, columns = (np.linspace(0.5, size - 0.5, _PROBES) for size in points.shape)
    values = layer.sample(*points.position(rows, columns), points.crs)
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())
