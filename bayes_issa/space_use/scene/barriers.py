"""Barriers, as the user gives them and as walls of straight segments on a map's points.

A position is a fractional (row, column) of the points, and a ray or a segment is two of them.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, require_number
from bayes_issa.data.habitat.derived.feature_distance import FeatureDistance
from bayes_issa.data.habitat.features import Features
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sweeps.lines import Lines, binned
from bayes_issa.data.habitat.sweeps.sweeping import count_lines
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.outlines import cut_out, moved, outline, shapes_on
from bayes_issa.space_use.scene.regions import Picture, covered, read_place, read_region

# The master equation takes a step over more lines than this as one over so many.
MOST_CROSSINGS = 63
# Lines are often drawn through the centres of cells, which must lie to one side of them.
NUDGE = np.array([1.3e-6, 0.7e-6 * math.sqrt(2)])


@dataclass(frozen=True, eq=False)
class Barrier:
    """A barrier that lets some steps through, or that has gaps, for ``barriers=``.

    Parameters
    ----------
    source
        Lines, polygons or a raster, as ``barriers=`` takes them. No step ends in an area.
    permeability
        From 0 to 1: the weight of a step that crosses it, against a like step that does not.
    gaps
        Polygons that are cut out of it, such as overpasses.

    Examples
    --------
    >>> road = Barrier("roads.gpkg", permeability=0.2, gaps="overpasses.gpkg")
    """

    source: Any
    _: KW_ONLY
    permeability: float = 0.0
    gaps: Any = None

    def __post_init__(self) -> None:
        if not 0 <= require_number("permeability", self.permeability) <= 1:
            raise BayesIssaError(
                f"permeability={self.permeability!r} must be from 0, for a barrier that no step "
                "crosses, to 1. From the coefficient of a crossings term, take exp()."
            )


@dataclass(frozen=True, eq=False)
class Wall:
    """Segments that weigh a step by `permeability`, or whose crossings are a design's `variable`.

    Those of an area are closed rings, of which a step over it crosses two. `counts` is the
    variable's value at each number of crossings, or NaN where such steps are masked.
    """

    segments: Floats
    permeability: float = 0.0
    is_area: bool = False
    variable: str | None = None
    counts: Floats | None = None

    @cached_property
    def lines(self) -> Lines:
        """The segments, ready to be searched."""
        return binned(self.segments)

    @property
    def weight(self) -> float:
        """That of crossing one segment."""
        return math.sqrt(self.permeability) if self.is_area else self.permeability

    def crossings(self, rays: Floats) -> Ints:
        """Count the segments that each ray meets."""
        return np.nan_to_num(count_lines(self.lines, rays), copy=False).astype(int)


@dataclass(frozen=True, eq=False)
class Barriers:
    """All the barriers on a grid of `points`. `closed` marks those on which no step ends."""

    points: Grid
    closed: Bools
    walls: tuple[Wall, ...] = ()

    @property
    def counted(self) -> dict[str, Floats]:
        """The `Wall.counts` of each variable that has lines here."""
        return {str(w.variable): w.counts for w in self.walls if w.counts is not None}

    @property
    def metres(self) -> float:
        """The length of all walls."""
        sides = (wall.segments[:, 2:] - wall.segments[:, :2] for wall in self.walls)
        return self.points.cell_size * sum(float(np.hypot(*side.T).sum()) for side in sides)

    def opened(self, gaps: Any) -> Self:
        """Cut polygons out of the walls and the closed ground."""
        region = read_region("gaps", gaps, self.points.crs)
        if not all(isinstance(place, Features) for place in region):
            raise BayesIssaError("gaps= takes polygons, such as buffered points, not a raster.")
        shapes = np.concatenate([shapes_on(place, self.points) for place in region])  # type: ignore[arg-type]
        cuts = [cut_out(wall.segments, shapes, is_area=wall.is_area) for wall in self.walls]
        if cuts and all(new is wall.segments for new, wall in zip(cuts, self.walls, strict=True)):
            raise BayesIssaError(
                "gaps= touches the edge of no barrier on this map. Check its CRS and the bounds, "
                "and draw each gap right across its barrier."
            )
        walls = (replace(w, segments=c) for c, w in zip(cuts, self.walls, strict=True) if len(c))
        return replace(self, closed=self.closed & ~covered(region, self.points), walls=(*walls,))

    def between(self, starts: Floats, ends: Floats) -> Bools:
        """Whether a wall lies between each two positions."""
        found = np.zeros(len(starts), bool)
        for wall in self.walls:
            found |= wall.crossings(np.hstack([starts, ends])) > 0
        return found

    def is_free(self, positions: Floats) -> Bools:
        """Whether positions lie on the map and in no area, however thin."""
        free = ((positions >= 0) & (positions < self.points.shape)).all(axis=1)
        free[free] = ~self.closed[*positions[free].astype(int).T]
        for wall in (wall for wall in self.walls if wall.is_area):
            rays = np.hstack([np.floor(positions[free]) + 0.5 + NUDGE, positions[free]])
            free[free] = wall.crossings(rays) % 2 == 0
        return free

    def anchors(self, frame: Frame, on_data: Bools, split: int = 1) -> Floats:
        """The position [row, column, 2] that stands for each cell, whose side is cut in `split`.

        That is its centre, or else its nearest point `on_data`. NaN if the cell is all closed.
        """
        size, shape = np.divide(frame.block, split), np.multiply(frame.grid.shape, split)
        centres = (np.indices(shape.tolist()).reshape(2, -1).T + 0.5) * size + NUDGE
        padded = np.pad(on_data, [(0, 2 * block) for block in frame.block])
        free = self.is_free(centres)
        waiting = np.flatnonzero(~(free & padded[*centres.astype(int).T]))
        anchors, reach = np.where(free[:, None], centres, np.nan), math.ceil(size.max() / 2)
        shifts = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
        for shift in shifts[np.argsort(np.hypot(*shifts.T), kind="stable")]:
            trial = np.floor(centres[waiting]) + shift + 0.5 + NUDGE
            good = (np.abs(trial - centres[waiting]) <= size / 2).all(axis=1)
            good[good] = padded[*trial[good].astype(int).T]
            anchors[waiting[good]], waiting = trial[good], waiting[~good]
        return anchors.reshape(*shape, 2)

    def with_own_cell(self, frame: Frame, on_data: Bools, among: Bools | bool = True) -> Bools:
        """Find the points `on_data`, `among` these, that no wall parts from their cell's anchor."""
        points = np.argwhere(found := on_data & among)
        anchors = self.anchors(frame, on_data)[*(points // frame.block).T]
        found[*points.T] = ~self.between(anchors, points + 0.5 + NUDGE)
        return found

    def own_cells(self, positions: Floats, anchors: Floats, size: Floats, allowed: Bools) -> Ints:
        """The nearest `allowed` cell, of this `size`, on each position's side of every wall.

        Gives its row and column, or -1 if there is none nearby.
        """
        found, places = np.full(positions.shape, -1), positions[:, None] / size
        shifts = np.indices((5, 5)).reshape(2, -1).T - 2
        cells = np.clip(places.astype(int) + shifts, 0, np.add(allowed.shape, -1))
        for nearest in np.argsort(np.hypot(*(cells + 0.5 - places).T), axis=0, kind="stable"):
            trial = cells[np.arange(len(cells)), nearest]
            good = (found[:, 0] < 0) & allowed[*trial.T]
            good[good] = ~self.between(positions[good], anchors[*trial[good].T])
            found[good] = trial[good]
        return found


def lay_barriers(given: Any, points: Grid) -> Barriers | None:
    """Read ``barriers=`` onto a map's points. None if there are none."""
    # `is_free` needs `closed` at the points' very centres, also where layers are read elsewhere.
    points = Grid(points.transform, points.shape, points.crs)
    parts = [_laid(part, points) for part in _listed(given)]
    if not parts:
        return None
    closed = np.any([part.closed for part in parts], axis=0)
    alike: dict[tuple[float, bool], list[Floats]] = {}
    for wall in (wall for part in parts for wall in part.walls):
        alike.setdefault((wall.permeability, wall.is_area), []).append(wall.segments)
    if not (alike or closed.any() or isinstance(given, Barriers)):
        raise BayesIssaError(
            "barriers= has no line or area on the map. Check its CRS and the bounds. If none "
            "lies here, give barriers=[]."
        )
    walls = (Wall(np.vstack(segments), *key) for key, segments in alike.items() if key[0] < 1)
    return Barriers(points, closed, tuple(walls))


def with_counted_lines(
    barriers: Barriers | None, design: Design, land: Landscape, points: Grid, extrapolate: str
) -> Barriers | None:
    """Add the lines whose crossings the design counts."""
    for variable in design.variables:
        if variable.layer and (lines := variable.lines(layer := land[variable.layer])):
            counts = np.arange(MOST_CROSSINGS + 1.0)
            if variable.limits and extrapolate != "extend":
                most = variable.limits[1]
                counts[counts > most] = most if extrapolate == "clamp" else np.nan
            ends = moved(lines.segments, layer.grid, points).reshape(-1, 2, 2)
            near = ((ends.max(axis=1) >= 0) & (ends.min(axis=1) <= points.shape)).all(axis=1)
            segments = (ends[near] if near.any() else ends[:1]).reshape(-1, 4)
            barriers = barriers or Barriers(points, np.zeros(points.shape, bool))
            wall = Wall(segments, variable=variable.name, counts=counts)
            barriers = replace(barriers, walls=(*barriers.walls, wall))
    return barriers


def _listed(given: Any) -> list[Barrier]:
    if isinstance(given, list | tuple):
        return [barrier for part in given for barrier in _listed(part)]
    return [] if given is None else [given if isinstance(given, Barrier) else Barrier(given)]


def _laid(barrier: Barrier, points: Grid) -> Barriers:
    closed, walls = np.zeros(points.shape, bool), []
    sources = barrier.source if isinstance(barrier.source, list | tuple) else [barrier.source]
    for source in sources:
        if isinstance(source, Barriers):  # those of an earlier map
            closed |= covered([Picture(source.closed, source.points)], points)
            walls += [
                replace(wall, segments=moved(wall.segments, source.points, points))
                for wall in source.walls
            ]
            continue
        place = read_place("barriers", source, points.crs)
        if isinstance(place, Layer) and isinstance(place.cells, FeatureDistance):
            place = place.cells.features
        lines, rings = outline(place, points)
        if len(rings) or not isinstance(place, Features):
            closed |= covered([place], points)
        for segments, is_area in (lines, False), (rings, True):
            walls += [Wall(segments, barrier.permeability, is_area)] * bool(len(segments))
    laid = Barriers(points, closed, tuple(walls))
    return laid if barrier.gaps is None else laid.opened(barrier.gaps)
