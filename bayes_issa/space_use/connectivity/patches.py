"""The patches that animals set out from and arrive in, and the risk on the way."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from scipy import ndimage, sparse

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.data.habitat.derived.feature_distance import require_polygons
from bayes_issa.data.habitat.features import VECTOR_SUFFIXES, Features
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.geo.grid import Bounds, Grid
from bayes_issa.geo.projection import crs_label
from bayes_issa.space_use.connectivity.segments import on_grid, shapes_in
from bayes_issa.space_use.maps.starts import start_weights
from bayes_issa.space_use.products.zones import named_features, polygon_cover
from bayes_issa.space_use.scene.barriers import Wall
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.outlines import outline
from bayes_issa.space_use.scene.regions import Picture, Place, all_cells, extent, read_place, united
from bayes_issa.space_use.scene.sites import Sites

# Those that are solved, and those that they are chosen from.
MOST_PATCHES, _MOST_CODES = 100, 10_000
# Neighbours that were drawn by hand share slivers, of up to this part of the smaller one.
_SLIVER = 1e-3
_NOTABLE_LOSS = 0.05
# Along each side of a point's cell.
_MOST_SAMPLES = 10

PATCH_OFF_MAP = FindingKind(
    "patch-off-map",
    "caution",
    "map",
    "{share:.0%} of the patch {patch!r} lies off the map, on no data or on barriers. Animals set "
    "out from the rest, and arrive only there.",
    "Widen [connectivity]bounds= and the layers if that is not meant.",
    when=f"Over {_NOTABLE_LOSS:.0%} does.",
)


@dataclass(frozen=True, eq=False)
class Patches:
    """Named ground, with the indices of the sources and of the targets."""

    places: dict[Any, Place]
    sources: list[int]
    targets: list[int]

    @property
    def names(self) -> list[Any]:
        """Of all."""
        return list(self.places)

    @property
    def pairs(self) -> np.ndarray:
        """``[source, target]``: whether they are two patches, and not one."""
        return np.not_equal.outer(self.sources, self.targets)

    def cover(self, grid: Grid) -> sparse.csr_array:
        """The share of each cell (a column) that lies in each patch (a row)."""
        rows = [
            polygon_cover(place, None, grid)[1]
            if isinstance(place, Features)
            else sparse.csr_array(start_weights(place, Frame(grid))[0].round(6).reshape(1, -1))
            for place in self.places.values()
        ]
        return sparse.vstack(rows, format="csr")

    def outlines(self, points: Grid) -> list[Wall]:
        """The rings around each, on a map's points."""
        return [Wall(outline(place, points)[1]) for place in self.places.values()]

    def bounds(self, crs: pyproj.CRS) -> Bounds:
        """The box around all."""
        return united([extent("patches", [place], crs) for place in self.places.values()])

    def off_map(self, grid: Grid, is_open: Bools | None = None) -> list[Finding]:
        """Refuse a patch that lies off a map, and tell of one that is partly off its open cells."""
        found, cover = [], self.cover(grid)
        whole = cover.sum(axis=1)
        kept = whole if is_open is None else cover @ is_open.ravel()
        for (name, place), cells, usable in zip(self.places.items(), whole, kept, strict=True):
            if not cells > 0:
                edges = ", ".join(f"{edge:.8g}" for edge in grid.bounds)
                raise BayesIssaError(
                    f"The patch {name!r} lies off the map, which covers ({edges}) in "
                    f"{crs_label(grid.crs)}. Check its CRS, or widen bounds= and the layers."
                )
            if (share := 1 - usable / _area_in_cells(place, grid)) > _NOTABLE_LOSS:
                found.append(PATCH_OFF_MAP(share=share, patch=name))
        return found


def read_patches(
    given: Any, by: str | None, sources: Any, targets: Any, crs: pyproj.CRS
) -> Patches:
    """Open polygons or a raster of codes, and keep the patches that are sources or targets."""
    places = read_named("patches", given, by, crs)
    if len(places) < 2:
        raise BayesIssaError(
            f"Connectivity needs two patches or more, but patches= holds {len(places)}. Give each "
            "its own polygon, or its own code above 0 in a raster."
        )
    starts, ends = _chosen("sources", sources, places), _chosen("targets", targets, places)
    names = [name for name in places if name in starts or name in ends]
    if len(names) < 2:
        raise BayesIssaError(f"{names[0]!r} is the only source and target. Name another patch.")
    # A patch that is the only source is no target, and the reverse.
    starts, ends = (
        [n for n in own if [n] != other] for own, other in [(starts, ends), (ends, starts)]
    )
    require_few("patches", len(names), advice=", as with sources= and targets=")
    kept = {name: places[name] for name in names}
    _require_apart(kept, crs)
    return Patches(kept, *([names.index(name) for name in own] for own in (starts, ends)))


def read_named(option: str, given: Any, by: str | None, crs: pyproj.CRS) -> dict[Any, Place]:
    """Give each polygon or code of a raster under its name."""
    is_file = isinstance(given, str | PathLike) and Path(given).suffix.lower() in VECTOR_SUFFIXES
    places: Mapping[Any, Place]
    if is_file or (hasattr(given, "geometry") and hasattr(given, "index")):
        places = named_features(given, by, option)
    elif by is not None:
        raise BayesIssaError(
            f"{by!r} names an attribute, which only a vector file or a GeoDataFrame has. Give "
            f"one as {option}=, or a dict of names and their polygons."
        )
    elif isinstance(given, Mapping | list | tuple):
        named = given.items() if isinstance(given, Mapping) else enumerate(given)
        places = {name: _place(f"{option}[{name!r}]", one, crs) for name, one in named}
    elif isinstance(place := read_place(option, given, crs), Features):
        places = {k: read_place(option, shape, place.crs) for k, shape in enumerate(place.shapes)}
    else:
        places = _coded(option, place)
    for name, one in places.items():
        if isinstance(one, Features):
            require_polygons(one, f"{option}=")
            if not any(shape.area for shape in one.shapes):
                raise BayesIssaError(f"{name!r} of {option}= has no area. Repair its polygon.")
    return dict(places)


def refined(grid: Grid, split: int) -> Grid:
    """The grid with each side of its cells cut into `split`."""
    shape = (grid.shape[0] * split, grid.shape[1] * split)
    return Grid(grid.transform @ Affine.scale(1 / split), shape, grid.crs)


def open_cover(patches: Patches, points: Grid, sites: Sites, split: int) -> sparse.coo_array:
    """`Patches.cover` of the points cut into `split`, but for those where a step cannot end."""
    cover = patches.cover(grid := refined(points, split)).tocoo()
    cover.data *= sites.index[*(np.array(np.divmod(cover.col, grid.shape[1])) // split)] >= 0
    cover.eliminate_zeros()
    require_ground(patches.names, cover.sum(axis=1))
    return cover


def require_ground(names: list[Any], areas: Iterable[Any]) -> None:
    """Refuse patches whose open `areas` are nothing."""
    if empty := [name for name, area in zip(names, areas, strict=True) if not area]:
        raise BayesIssaError(
            f"No step can end in the patch {quoted(empty)}: it lies on no data or on "
            "a barrier. Check its place, or leave it out with sources= and targets=."
        )


def holds(rings: Wall, positions: Floats) -> Bools:
    """Whether each position lies within one of `Patches.outlines`."""
    vertices = rings.segments.reshape(-1, 2)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    inside = ((positions >= low) & (positions <= high)).all(axis=1)
    rays = np.tile(positions[inside], 2)
    rays[:, 1] = low[1] - 0.5
    inside[inside] = rings.crossings(rays) % 2 == 1
    return inside


def read_survival(given: Any, land: Landscape, points: Grid, sites: Ints) -> Floats | float:
    """The chance to survive a step that ends at each point."""
    if given is None or (isinstance(given, numbers.Real) and not isinstance(given, bool)):
        risk = np.array([0.0 if given is None else float(given)])
    else:
        is_layer = isinstance(given, str) and given in land
        if isinstance(given, str) and not is_layer and not Path(given).suffix:
            raise BayesIssaError(f"mortality={given!r} is no layer. {suggestion(given, land)}")
        raster = read_place("mortality", land[given] if is_layer else given, points.crs)
        if isinstance(raster, Features):
            raise BayesIssaError("mortality= takes a number or a raster of chances, not features.")
        risk = np.where(sites >= 0, _averaged(raster, points), 0.0)
        if lacking := int(np.isnan(risk).sum()):
            raise BayesIssaError(
                f"mortality= has no data on {lacking:,} cells where a step can end. Fill them "
                "in, or add the raster to the landscape, which closes them."
            )
    if not (risk.min() >= 0 and risk.max() <= 1):
        worst = risk.min() if risk.min() < 0 else risk.max()
        raise BayesIssaError(
            f"mortality= is {worst:.4g}, but is the chance of dying in one step, from 0 to 1."
        )
    return 1 - (risk if risk.ndim == 2 else float(risk[0]))


def _averaged(raster: Layer | Picture, points: Grid) -> Floats:
    """Over each point's cell, since a road's risk may lie between their centres."""
    split = min(math.ceil(points.cell_size / raster.grid.cell_size - 0.01), _MOST_SAMPLES) or 1
    sums, counts = np.zeros((2, *points.shape))
    for shift in (np.indices((split, split)).reshape(2, -1).T + 0.5) / split:
        places = np.indices(points.shape) + shift[:, None, None]
        values = raster.sample(*points.position(*places), points.crs)
        sums += np.nan_to_num(values)
        counts += ~np.isnan(values)
    return sums / np.where(counts, counts, np.nan)


def _place(label: str, given: Any, crs: pyproj.CRS) -> Place:
    if getattr(given, "is_empty", False) is True:
        raise BayesIssaError(f"{label} is empty. Give it a polygon, or leave it out.")
    place = read_place(label, given, crs)
    if isinstance(place, Features):
        return place
    if not (marked := all_cells(place) > 0).any():
        raise BayesIssaError(f"{label} is empty: its raster is nowhere above 0.")
    return Picture(marked, place.grid)


def _coded(option: str, raster: Layer | Picture) -> dict[Any, Place]:
    cells = np.maximum(all_cells(raster), 0)
    codes = np.union1d(0, cells)
    if (codes != codes.round()).any():
        raise BayesIssaError(
            f"The raster of {option}= has fractions, such as "
            f"{codes[codes != codes.round()][0]:.4g}. Give each its own whole number above 0."
        )
    require_few(option, len(codes) - 1, _MOST_CODES)
    boxes = ndimage.find_objects(np.searchsorted(codes, cells))
    return {
        int(code): Picture(cells[box] == code, raster.grid.window(*box))
        for code, box in zip(codes[1:], boxes, strict=True)
    }


def require_few(option: str, count: int, most: int = MOST_PATCHES, advice: str = "") -> None:
    """Refuse more patches or candidates than can be solved."""
    if count > most:
        raise BayesIssaError(
            f"{option}= holds {count:,}, and each is solved on its own. Merge them, or keep "
            f"{MOST_PATCHES} or fewer{advice}."
        )


def _chosen(option: str, given: Any, places: Mapping[Any, Place]) -> list[Any]:
    if given is None:
        return list(places)
    known, asked = {str(name): name for name in places}, np.ravel(np.array(given, object))
    for name in map(str, asked if len(asked) else [given]):
        if name not in known:
            raise BayesIssaError(f"{option}= has {name}, no patch. {suggestion(name, known)}")
    return list(dict.fromkeys(known[str(name)] for name in asked))


def _area_in_cells(place: Place, grid: Grid) -> float:
    if not isinstance(place, Features):
        return start_weights(place, Frame(grid))[1]
    return on_grid(shapes_in(place, grid.crs), grid, grid.crs).area


def _require_apart(places: Mapping[Any, Place], crs: pyproj.CRS) -> None:
    """Refuse patches that overlap, on a fine grid over the box that each two share."""
    boxes = {name: extent("patches", [place], crs) for name, place in places.items()}
    for index, (name, box) in enumerate(boxes.items()):
        for other, second in list(boxes.items())[:index]:
            (west, south), (east, north) = np.maximum(box, second)[:2], np.minimum(box, second)[2:]
            if west >= east or south >= north:
                continue
            # Neighbours share a box as thin as round-off, so the grid is a square of some size.
            least = _SLIVER * min(math.dist(own[:2], own[2:]) for own in (box, second))
            side, two = max(east - west, north - south, least) / 256, [places[name], places[other]]
            grid = Grid(Affine(side, 0, west, 0, -side, north), (256, 256), crs)
            cover = Patches(dict(enumerate(two)), [], []).cover(grid)
            shared = np.maximum(cover.sum(axis=0) - 1, 0).sum()
            if shared and shared > _SLIVER * min(_area_in_cells(own, grid) for own in two):
                raise BayesIssaError(
                    f"The patches {other!r} and {name!r} overlap, so an animal could start where "
                    "it is to arrive. Cut one out of the other, or merge them."
                )
