"""Lay a map out for the compiled walkers."""

import math

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.instructions import Lattice, Swept
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sweeps.around import BRIDGE_REACH
from bayes_issa.data.habitat.sweeps.lines import Lines
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.scene.frame import ground_metres
from bayes_issa.space_use.scene.range_weight import Hold, Past
from bayes_issa.space_use.scene.sites import Sites
from bayes_issa.space_use.walkers.kernels.bounds import tile_ranges
from bayes_issa.space_use.walkers.layout import NO_HOME, Ground, Home, Sweep, Sweeps
from bayes_issa.space_use.walkers.tape import Tape, evaluate_all

_LATTICE = 65
_MOST_TILES = 2**16
_LEVELS = 24


def diagonal(grid: Grid) -> float:
    """A length in metres that no step on the grid exceeds."""
    corners = ground_metres(grid) @ (np.array([[1, 1], [1, -1]]) * np.c_[list(grid.shape[::-1])])
    return float(np.hypot(*corners).max())


def make_ground(
    tape: Tape, sites: Sites, land: Landscape, grid: Grid, track_crs: pyproj.CRS | None
) -> Ground:
    """Read and tabulate all that the tape's instructions ask for."""
    table = evaluate_all(tape.columns, sites.values, len(sites))
    index = np.ascontiguousarray(sites.index, np.int32)
    shift, shape = _tiling(grid.shape)
    tiles = np.tile([np.inf, -np.inf], (*shape, table.shape[1], 1))
    tile_ranges(index, table, shift, tiles)
    levels, ranges = _pyramid(tiles, shift)

    to_metres = ground_metres(grid)
    to_cells = np.linalg.inv(to_metres)
    rows, columns = np.meshgrid(*(np.linspace(0, n, _LATTICE) for n in grid.shape), indexing="ij")
    lattice = Lattice(*grid.position(rows, columns), grid, land, track_crs or grid.crs, to_metres)
    fields = np.zeros((len(tape.fields), _LATTICE, _LATTICE, 2))
    for number, field in enumerate(tape.fields.values()):
        fields[number] = field(lattice)
    sweeps = _Sweeps(to_metres @ np.diag(grid.shape[::-1]) / (_LATTICE - 1), diagonal(grid))
    for swept in tape.sweeps:
        sweeps.add(swept, land[swept.layer], fields[swept.field])
    walls = _Sweeps(to_metres, 0.0)
    given = [w for w in sites.barriers.walls if not w.variable] if sites.barriers else []
    for wall in given:
        walls.add_lines(wall.lines, 0)
    return Ground(
        index,
        table,
        index,
        table,
        np.array(sites.beyond),
        levels,
        ranges,
        tuple(to_cells.ravel().tolist()),
        tuple(to_metres.ravel().tolist()),
        float(np.hypot(*to_cells.T).max()),
        fields,
        sweeps.joined(),
        are_shares := sweeps.are_shares(),
        sweeps.classes() if are_shares else np.zeros(0, np.int8),
        walls.joined(),
        np.array([(wall.weight, wall.is_area) for wall in given], float).reshape(-1, 2),
    )


def make_home(weight: Hold, grid: Grid) -> Home:
    """Place a range on the map. A tile of its own pyramid lies between four of its cells."""
    if weight is None:
        return NO_HOME
    if isinstance(weight, Past):
        return make_home(weight.weight, grid)._replace(past=weight.positions(grid))
    logs, placing = np.ascontiguousarray(weight.logs, float), weight.placing(grid)
    corners = logs[:-1, :-1], logs[:-1, 1:], logs[1:, :-1], logs[1:, 1:]
    across, down = np.diff(logs) ** 2, np.diff(logs, axis=0) ** 2
    slopes = np.sqrt(np.maximum(across[:-1], across[1:]) + np.maximum(down[:, :-1], down[:, 1:]))
    levels, ranges = _pyramid(np.dstack([np.max(corners, axis=0), slopes]), 0, signs=(1, 1))
    per_metre = float(np.linalg.norm(placing[:, :2] @ np.linalg.inv(ground_metres(grid)), 2))
    return Home(logs, placing.copy(), float(weight.fall), per_metre, levels, ranges)


class _Sweeps:
    """Collects the swept layers. `spacing` takes a step in the lattice to metres."""

    def __init__(self, spacing: Floats, longest: float) -> None:
        self._spacing, self._longest = spacing, longest
        self._parts: dict[str, list[np.ndarray]] = {
            "layout": [np.zeros((0, 5), np.int64)],
            "numbers": [np.zeros((0, 5))],
            "cells": [np.zeros(0, np.float32)],
            "levels": [np.zeros((0, _LEVELS, 4), np.int64)],
            "ranges": [np.zeros((0, 2))],
            "segments": [np.zeros((0, 4))],
            "spans": [np.zeros((0, 2), np.int64)],
            "members": [np.zeros(0, np.int64)],
        }

    def add(self, swept: Swept, layer: Layer, positions: Floats) -> None:
        """Read the part of a layer that steps can reach, and move its field's origin there."""
        if (lines := swept.lines(layer)) is not None:
            self.add_lines(lines, swept.field)
            return
        middle = _LATTICE // 2
        steps = np.stack([np.gradient(positions, axis=axis) for axis in (1, 0)], axis=-1)
        jacobians = steps @ np.linalg.inv(self._spacing)
        metric = jacobians[middle, middle] @ jacobians[middle, middle].T
        per_metre = 1.01 * float(np.linalg.norm(jacobians, axis=-1).max())
        kind, size = Sweep[swept.function.upper()], swept.size
        reach = BRIDGE_REACH if kind == Sweep.BRIDGE else self._longest / 2
        margin = 2 + per_metre * size * reach
        first = np.clip(positions.min(axis=(0, 1)) - margin, 0, layer.grid.shape).astype(int)
        last = np.clip(positions.max(axis=(0, 1)) + margin, 0, layer.grid.shape).astype(int)
        positions -= first
        cells = swept.cells(layer, *map(slice, first, last)).astype(np.float32)
        if np.isinf(cells).any():
            raise BayesIssaError(
                f"'{swept.name}' is not finite on some cells of the map, as the log of 0 would not "
                "be. Change the term, or make those cells no data."
            )
        shift, shape = _tiling(cells.shape)
        tiles = np.empty((*shape, 2))
        for end, extreme in enumerate((np.fmin, np.fmax)):
            down, across = (np.arange(0, length, 1 << shift) for length in cells.shape)
            found = extreme.reduceat(extreme.reduceat(cells, across, axis=1), down, axis=0)
            tiles[..., end] = np.nan_to_num(found, nan=-np.inf if end else np.inf)
        levels, ranges = _pyramid(tiles, shift)
        levels[:, 0] += self._length("ranges")
        self._append(
            layout=[[kind, swept.field, self._length("cells"), *cells.shape]],
            numbers=[[per_metre, size, *metric[[0, 0, 1], [0, 1, 1]]]],
            cells=cells.ravel(),
            levels=levels[None],
            ranges=ranges,
        )

    def are_shares(self) -> bool:
        """See `Ground`."""
        cells = self._parts["cells"][1:]
        is_alike = len({len(own) for own in cells}) == 1
        return is_alike and not (any((own < 0).any() for own in cells) or np.any(sum(cells) > 1))

    def classes(self) -> np.ndarray:
        """See `Ground`. The sweeps must be shares."""
        cells = self._parts["cells"][1:]
        if len(cells) > 127 or any(((own > 0) & (own < 1)).any() for own in cells):
            return np.zeros(0, np.int8)
        numbers = np.asarray(sum(number * own for number, own in enumerate(cells, 1)))
        return np.nan_to_num(numbers, nan=-1).astype(np.int8)

    def joined(self) -> Sweeps:
        """All that was added."""
        return Sweeps(**{name: np.concatenate(parts) for name, parts in self._parts.items()})

    def add_lines(self, lines: Lines, field: int) -> None:
        """Add lines to be crossed."""
        self._append(
            layout=[[Sweep.LINES, field, self._length("spans"), *lines.spans.shape[:2]]],
            numbers=[[0.0, 0.0, *lines.frame]],
            levels=np.zeros((1, _LEVELS, 4)),
            spans=lines.spans.reshape(-1, 2) + self._length("members"),
            members=lines.members + self._length("segments"),
            segments=lines.segments,
        )

    def _length(self, name: str) -> int:
        return sum(map(len, self._parts[name]))

    def _append(self, **arrays: object) -> None:
        for name, array in arrays.items():
            self._parts[name].append(np.asarray(array, self._parts[name][0].dtype))


def _tiling(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The log2 of the smallest tiles' side, and their rows and columns."""
    shift = max(math.ceil(math.log2(math.prod(shape) / _MOST_TILES) / 2), 0)
    return shift, tuple(-(-length >> shift) for length in shape)


def _pyramid(tiles: Floats, shift: int, signs: tuple[int, int] = (-1, 1)) -> tuple[Ints, Floats]:
    """The levels and the nodes' ranges, from the tiles' [row, column, ..., (least, most)].

    With `signs` of 1, both are a most.
    """
    tiles = tiles * signs
    levels, nodes, count = [], [], 0
    while True:
        height, width = tiles.shape[:2]
        levels.append((count, width, height, shift))
        windows = tiles.copy()
        for view in (windows, windows.swapaxes(0, 1)) * 2:  # twice with the next gives three
            view[:-1] = np.maximum(view[:-1], view[1:])
        nodes.append(windows.reshape(height * width, *tiles.shape[2:]))
        if max(height, width) <= 3:
            break
        count, shift = count + height * width, shift + 1
        for axis, length in enumerate((height, width)):
            evens = np.arange(0, length, 2)
            tiles = np.maximum(tiles.take(evens, axis), tiles.take(evens + 1, axis, mode="clip"))
    whole = (count + height * width, 1, 1, 60)
    nodes.append(tiles.max(axis=(0, 1))[None])
    return np.array(levels + [whole] * (_LEVELS - len(levels))), np.concatenate(nodes) * signs
