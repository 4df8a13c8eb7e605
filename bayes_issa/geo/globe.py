"""Nearest neighbours over the ground, found in three dimensions so that no map distorts them."""

import numpy as np
import pyproj
from scipy.spatial import KDTree

from bayes_issa.core.arrays import Floats
from bayes_issa.geo.projection import ELLIPSOID, to_lonlat

_DIAMETER = 2 * 6_371_009.0


def geocentric(x: Floats, y: Floats, crs: pyproj.CRS) -> Floats:
    """Metres from the Earth's centre, as [point, axis]. NaN for a point that is off the globe."""
    lon, lat = to_lonlat(x, y, crs)
    on_globe = np.isfinite(lon) & (np.abs(lat) <= 90)
    lon, lat = np.radians(np.where(on_globe, [lon, lat], np.nan))
    sine = np.sin(lat)
    normal = ELLIPSOID.a / np.sqrt(1 - ELLIPSOID.es * sine**2)
    from_axis = normal * np.cos(lat)
    return np.stack(
        [from_axis * np.cos(lon), from_axis * np.sin(lon), normal * (1 - ELLIPSOID.es) * sine], -1
    )


def search_tree(points: Floats) -> KDTree:
    """Index geocentric points."""
    # Compact nodes made the search from far points 3 to 9 times slower.
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def over_ground(chord: Floats) -> Floats:
    """The length of the arc over a straight line through the Earth."""
    return _DIAMETER * np.arcsin(np.minimum(chord / _DIAMETER, 1))


def nearest(tree: KDTree, points: Floats) -> Floats:
    """Metres from each point to the tree's nearest."""
    metres = np.full(len(points), np.nan)
    placed = ~np.isnan(points[:, 0])
    metres[placed] = over_ground(tree.query(points[placed])[0])
    return metres
