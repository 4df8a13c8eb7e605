"""The smallest areas that hold given shares of a map's use."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rasterio import features

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, require_choice, require_probability
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.products.intervals import interval, tail_count, warn_if_few
from bayes_issa.space_use.products.ranking import Ranking
from bayes_issa.space_use.products.surface import Map, Surface, read_surface
from bayes_issa.space_use.products.zones import load_geopandas

_OUTLINES = ("mean", "inner", "outer")
_NOTABLE_EXCESS = 0.02

TIED_CELLS = FindingKind(
    "isopleth-too-large",
    "caution",
    "map",
    "The polygon of the {percent:g}% isopleth holds {use:.1%} of use, because the cells on its "
    "border are large or of equal use, and all are kept. Of its {km2:.4g} km², {needed:.4g} would "
    "do.",
    "Unless the map is flat there, use a finer [ud]resolution=.",
    when="It holds over 2% of all use more than it should.",
)


def isopleths(
    ud: Map,
    levels: float | Iterable[float] = (0.5, 0.95),
    *,
    outline: str = "mean",
    geometry: bool = True,
    prob: float | None = None,
) -> pd.DataFrame:
    """The smallest areas that hold given shares of use, as polygons with their areas.

    Each draw has its own isopleth. The mean map blurs draws that favour different places, so
    its isopleth is usually larger than theirs are on average, and may lie above their interval.

    Parameters
    ----------
    ud
        The result of `Fit.ud` or `Process.ud`, or a file of one.
    levels
        The shares of use.
    outline
        Which polygon to give. ``"mean"``: the mean map's isopleth. ``"inner"``: the cells that
        are in nearly every draw's, with probability ``(1 + prob) / 2`` or more. ``"outer"``: all
        but the cells that are in hardly any, with probability under ``(1 - prob) / 2``.
    geometry
        With False, give only the table, which does not need the extra ``vector``.
    prob
        The probability of the intervals. By default, the map's.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each ``level``, in the map's CRS. ``area_km2`` is the polygon's ground area and
        ``use`` the mean map's use within it. ``mean_km2``, ``sd_km2``, ``lower_km2`` and
        ``upper_km2`` summarise the areas of the draws' own isopleths, whatever the outline.

    Notes
    -----
    Inner and outer hold cell by cell, so a draw's whole isopleth need not lie between them. The
    inner outline may be empty. A polygon keeps all the cells of equal use on its border.

    Examples
    --------
    >>> isopleths(ud).to_file("isopleths.gpkg")
    """
    levels = require_levels(levels)
    require_choice("outline", outline, _OUTLINES)
    require_choice("geometry", geometry, (True, False))
    geopandas = load_geopandas("pass geometry=False for the areas alone") if geometry else None
    surface = read_surface(ud, "isopleths")
    prob, count = surface.prob(prob), surface.count
    if outline != "mean":
        _require_draws(surface, f"outline={outline!r}", "Use outline='mean'")
    warn_if_few(surface, count, prob)
    own = _inside(surface, surface.mean, levels)
    areas, times = _over_draws(surface, levels)
    tail = tail_count(count, prob)
    cells = {"mean": own > 1e-6, "inner": count - times < tail, "outer": times >= tail}[outline]
    summary = interval(areas, own @ surface.areas, prob)
    table = pd.DataFrame(
        {"level": levels, "outline": outline}
        | {"area_km2": cells @ surface.areas, "use": cells @ surface.mean}
        | {f"{name}_km2": values for name, values in summary.items()}
    )
    if outline == "mean":
        _warn_of_ties(table, own @ surface.areas)
    if geopandas is None:
        return table
    shapes = [cell_polygons(surface.grid, surface.spread(chosen) == 1) for chosen in cells]
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=surface.grid.crs)


def core_probability(ud: Map, level: float = 0.5) -> xr.DataArray:
    """Each cell's probability of lying in the smallest area that holds `level` of the use.

    It is the share of draws whose isopleth holds the cell. With ``level="new"`` in `Fit.ud`,
    that is the chance of being in an untracked animal's core. Equal cells on an isopleth's
    border count in part, so every cell of a flat map has the probability `level`.

    Parameters
    ----------
    ud
        The result of `Fit.ud`, or a file of one. A map without draws gives 1 in its core.
    level
        The share of use that the core holds.

    Examples
    --------
    >>> write_geotiff(core_probability(ud), "core.tif")
    """
    levels = [require_probability("level", level)]
    surface = read_surface(ud, "core_probability")
    if surface.count:
        chance = _over_draws(surface, levels)[1][0] / surface.count
    else:
        if "sd" in surface.data:
            _require_draws(surface, "core_probability", "Pass ud['mean'] for the mean map's core")
        chance = _inside(surface, surface.mean, levels)[0]
    meaning = f"probability of lying in the {100 * level:g}% isopleth"
    core = surface.labelled({"core_probability": (surface.spread(chance), meaning)}, {})
    return core["core_probability"].assign_attrs(level=levels[0], draws=surface.count)


def _inside(surface: Surface, use: Floats, levels: list[float]) -> Floats:
    ranking = Ranking(use, surface.areas)
    return np.array([ranking.inside(level) for level in levels])


def _over_draws(surface: Surface, levels: list[float]) -> tuple[Floats, Floats]:
    """Each draw's areas, and the number of draws that have each cell inside."""
    areas = np.zeros((surface.count, len(levels)))
    times = np.zeros((len(levels), len(surface.mean)))
    for index, use in enumerate(surface.draws()):
        inside = _inside(surface, use, levels)
        areas[index] = inside @ surface.areas
        times += inside
    return areas, times


def cell_polygons(grid: Grid, chosen: Bools) -> Any:
    """The outline of some cells, as one MultiPolygon."""
    import shapely

    found = features.shapes(chosen.astype(np.uint8), chosen, transform=grid.transform)
    return shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in found])


def require_levels(levels: float | Iterable[float]) -> list[float]:
    """Take one share of use, or several."""
    many = isinstance(levels, Iterable) and not isinstance(levels, str)
    given = list(levels) if many else [levels]  # type: ignore[arg-type]
    if not given:
        raise BayesIssaError("levels is empty. Give shares of use, such as levels=(0.5, 0.95).")
    return [require_probability("levels", level) for level in given]


def _require_draws(surface: Surface, what: str, otherwise: str) -> None:
    if surface.count < 2:
        raise BayesIssaError(
            f"{what} needs the map's draws, 'use', which a Process's map and a GeoTIFF lack, and "
            "the simulator's noise can hide. "
            f"{otherwise}, or pass the whole result of Fit.ud, or its file from write_netcdf."
        )


def _warn_of_ties(table: pd.DataFrame, needed: Floats) -> None:
    for row, area in zip(table.itertuples(), needed, strict=True):
        if row.use > row.level + _NOTABLE_EXCESS:
            warn(TIED_CELLS(percent=100 * row.level, use=row.use, km2=row.area_km2, needed=area))
