"""Where vector features lie, and how far away."""

from typing import Any

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.habitat.features import Features
from bayes_issa.geo.globe import geocentric, over_ground, search_tree
from bayes_issa.geo.grid import Grid, turns_towards
from bayes_issa.geo.projection import metres_in_unit, transform_points

_SPACING = 10.0  # metres between the vertices that are searched
_MOST_VERTICES = 5_000_000
_BEYOND_ANY_STUDY = 1_000_000.0  # metres
_CHUNK = 2**18

FLAT_POLYGONS = FindingKind(
    "flat-polygons",
    "caution",
    "data",
    "{count} of the polygons of {features} have no area, and are left out.",
    "Repair them, or draw them as lines.",
)
FAR_FEATURES = FindingKind(
    "far-features",
    "caution",
    "data",
    "The nearest feature of {features} is {km:,.0f} km from the raster's centre.",
    "Check the CRS of each, and that x and y are not swapped.",
    when="Over 100 km, and over twice the raster's diagonal. From 1,000 km it is an error.",
)


class InPolygons:
    """1 at points in a polygon or on its outline, and 0 elsewhere."""

    def __init__(self, features: Features, grid: Grid) -> None:
        import shapely

        self.features, self._grid = features, grid
        shapes = features.shapes
        # Merged, so that a border between neighbours is no edge.
        polygons = shapes[shapely.get_dimensions(shapes) == 2]
        repaired = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
        self._area: Any = shapely.union_all(repaired)
        if flat := int(shapely.is_empty(repaired).sum()):
            if flat == len(shapes):
                raise BayesIssaError(
                    f"{flat} of the polygons of {features.label} have no area, and there is "
                    "nothing else. Repair them."
                )
            warn(FLAT_POLYGONS(count=flat, features=features.label))

    def read(self, rows: slice, columns: slice) -> Floats:
        """Values at the centres of a block of cells."""
        x, y = self._grid.window(rows, columns).centres()
        return self.at(x.ravel(), y.ravel()).reshape(x.shape)

    def at(self, x: Floats, y: Floats) -> Floats:
        """Values at points, in the grid's CRS."""
        return self._covers(x, y).astype(float)

    def _covers(self, x: Floats, y: Floats) -> Bools:
        import shapely

        if self._area.is_empty:
            return np.zeros(len(x), bool)
        x, y = transform_points(x, y, self._grid.crs, self.features.crs)
        if self.features.crs.is_geographic:  # either side's longitudes may run past 180
            x = x + turns_towards(self._area.bounds, x)
        shapely.prepare(self._area)
        return shapely.intersects_xy(self._area, x, y)


class FeatureDistance(InPolygons):
    """Metres from a point to the nearest feature."""

    def __init__(self, features: Features, grid: Grid, *, signed: bool) -> None:
        import shapely

        super().__init__(features, grid)
        self._signed = signed
        lines, crs = self.outlines(), features.crs
        spacing = max(_SPACING / metres_in_unit(crs), shapely.length(lines).sum() / _MOST_VERTICES)
        long = shapely.length(lines) > spacing
        lines[long] = shapely.segmentize(lines[long], spacing)
        vertices, line = shapely.get_coordinates(lines, return_index=True)
        # A repeated vertex would hide the segment beyond its copy.
        new = np.append(True, np.diff(vertices, axis=0).any(axis=1) | (np.diff(line) != 0))
        vertices, self._line = vertices[new], line[new]
        self._tree = search_tree(geocentric(vertices[:, 0], vertices[:, 1], crs))
        # A ring's first vertex is also its last, and the search finds only one of the two.
        self._twin = np.arange(len(vertices))
        first = np.flatnonzero(np.diff(self._line, prepend=-1))
        last = np.append(first[1:], len(vertices)) - 1
        closed = (vertices[first] == vertices[last]).all(axis=1)
        self._twin[first[closed]], self._twin[last[closed]] = last[closed], first[closed]
        self._check_nearness()

    def at(self, x: Floats, y: Floats) -> Floats:
        """Values at points, in the grid's CRS."""
        covered, metres = self._covers(x, y), np.zeros(len(x))
        wanted = np.flatnonzero(~covered | self._signed)
        for start in range(0, len(wanted), _CHUNK):
            part = wanted[start : start + _CHUNK]
            metres[part] = self._to_outlines(geocentric(x[part], y[part], self._grid.crs))
        return np.where(covered, 0 - metres, metres)

    def outlines(self) -> np.ndarray:
        """The points, the lines, and the rings of the merged polygons."""
        import shapely

        shapes, rings = self.features.shapes, shapely.get_rings(shapely.get_parts(self._area))
        return np.concatenate([shapes[shapely.get_dimensions(shapes) < 2], rings])

    def _to_outlines(self, points: Floats) -> Floats:
        """Find the nearest vertex, then measure to the segments that meet there."""
        placed = ~np.isnan(points[:, 0])
        points, vertices = points[placed], self._tree.data
        chord, found = self._tree.query(points)
        offset = points - vertices[found]
        twin = self._twin[found]
        for neighbour in np.maximum(found, twin) - 1, np.minimum(found, twin) + 1:
            neighbour = np.clip(neighbour, 0, len(vertices) - 1)
            neighbour = np.where(self._line[neighbour] == self._line[found], neighbour, found)
            along = vertices[neighbour] - vertices[found]
            share = np.vecdot(offset, along) / np.maximum(np.vecdot(along, along), 1e-12)
            rest = offset - np.clip(share, 0, 1)[:, None] * along
            chord = np.minimum(chord, np.sqrt(np.vecdot(rest, rest)))
        metres = np.full(len(placed), np.nan)
        metres[placed] = over_ground(chord)
        return metres

    def _check_nearness(self) -> None:
        height, width = self._grid.shape
        centre = self._grid.position(np.array([height / 2]), np.array([width / 2]))
        metres = self.at(*centre)[0]
        if metres > max(2 * np.hypot(height, width) * self._grid.cell_size, 100_000):
            finding = FAR_FEATURES(features=self.features.label, km=float(metres / 1000))
            if metres > _BEYOND_ANY_STUDY:
                raise BayesIssaError(str(finding))
            warn(finding)


def require_polygons(features: Features, use: str) -> None:
    """Refuse points and lines, which have no inside."""
    import shapely

    if count := int((shapely.get_dimensions(features.shapes) < 2).sum()):
        raise BayesIssaError(
            f"{use} needs polygons, but {count} of the features of {features.label} are points "
            "or lines, which have no inside. Select the polygons, or use a plain distance_to."
        )
