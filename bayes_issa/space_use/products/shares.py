"""The share of a map's use within polygons or classes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.space_use.maps.class_use import checksum, fingerprint
from bayes_issa.space_use.products.change import require_one_grid
from bayes_issa.space_use.products.intervals import (
    changes,
    interval,
    shared_draws,
    warn_if_few,
    warn_of_noise,
)
from bayes_issa.space_use.products.surface import Map, Surface, read_surface
from bayes_issa.space_use.products.zones import NO_DATA, class_cover, polygon_cover

_RASTER_SUFFIXES = (".tif", ".tiff", ".img", ".asc", ".vrt", ".nc", ".grd")
_NOTABLE_MIXING = 0.1

NOISY_ZONES = FindingKind(
    "noisy-zone-change",
    "caution",
    "map",
    "These maps were simulated, and pairing does not cancel the noise left in their draws. So a "
    "small change has too wide an interval here.",
    "Judge it by ud_change, or map with more [ud]walker_steps=.",
    "Judge it by the map of the change, or map with more [ud]walker_steps=.",
)
ZONES_OFF_MAP = FindingKind(
    "zones-off-map",
    "caution",
    "map",
    "The zones {zones} lie off the map's data, so they get no use.",
    "Check their CRS, and the map's [ud]bounds=.",
)
MIXED_CELLS = FindingKind(
    "zones-share-cells",
    "caution",
    "map",
    "Much of the zones {zones} shares its cells with other ground, and those cells' use is split "
    "by area. If the zones follow habitat, that understates selection, and the intervals do not "
    "show it.",
    "Add {layer} to the landscape that is mapped and pass its name with the whole map, or use a "
    "finer [ud]resolution=.",
    "Make the zones a layer of classes, and give its name as [ud]zones=. Or use a finer "
    "[ud]resolution=.",
    when="A zone's `mixed` is over 0.1.",
)


@dataclass(frozen=True, eq=False)
class _Shares:
    """Each zone's area, and its share of use in the mean map and in each draw (a row)."""

    names: list[Any]
    km2: Floats
    total_km2: float
    estimate: Floats
    draws: Floats
    mixed: Floats


def use_within(
    ud: Map,
    zones: Any,
    *,
    by: str | None = None,
    before: Map | None = None,
    prob: float | None = None,
) -> pd.DataFrame:
    """The share of use within polygons or classes, beside their share of the area.

    The layers of the mapped landscape that have classes, or hold 0 and 1, were tallied while the
    map was solved, so their shares count selection within cells. For other zones a cell's use is
    split by area, with a warning if that may hide selection.

    Parameters
    ----------
    ud
        The result of `Fit.ud` or `Process.ud`, or a file of one.
    zones
        Polygons in any CRS, which may overlap: a vector file, a GeoDataFrame, `Features`, or a
        dict of `Features` by name. Or classes: the name of a layer of the mapped landscape, or
        any `Layer` or raster file of classes or codes.
    by
        The attribute that names the zones of a vector file or GeoDataFrame. Polygons with the
        same value form one zone. By default, each row is a zone.
    before
        A paired map, as for `ud_change`, to compare `ud` with.
    prob
        The probability of the intervals. By default, the map's.

    Returns
    -------
    pandas.DataFrame
        For each ``zone``: ``area_km2`` and ``area_share`` on the map's data; the ``mean``,
        ``sd``, ``lower`` and ``upper`` of its share of use; and ``mixed``, from 0 if the zone
        consists of whole cells or was tallied, to 1 if it is spread thinly over cells. `before`
        adds the earlier share, ``before``, and `ud_change`'s difference, ratio and decline.

    Notes
    -----
    Polygons get their exact part of each cell. A cell that is partly no data counts as whole, so a
    zone over a lake or a barrier gets a little use from the cells on its rim.

    Examples
    --------
    >>> shares = use_within(ud, "cover")
    >>> changes = use_within(fit.ud(burnt, like=ud), "parks.gpkg", by="name", before=ud)
    """
    surfaces = [read_surface(one, "use_within") for one in (ud, before) if one is not None]
    prob, pairs = surfaces[0].prob(prob), None
    if before is not None:
        require_one_grid(surfaces[1], surfaces[0])
        pairs = shared_draws(surfaces[1], surfaces[0])
    warn_if_few(surfaces[0], len(pairs[0]) if pairs else surfaces[0].count, prob)
    now, *earlier = _shares(surfaces, zones, by)
    draws = now.draws[pairs[1]] if pairs else now.draws
    table: dict[str, Any] = {
        "zone": now.names,
        "area_km2": now.km2,
        "area_share": now.km2 / now.total_km2,
    }
    table |= interval(draws, now.estimate, prob) | {"mixed": now.mixed}
    if pairs:
        old = earlier[0].draws[pairs[0]] if len(draws) else earlier[0].estimate[None]
        new = draws if len(draws) else now.estimate[None]
        table |= {"before": old.mean(axis=0)} | changes(old, new, prob)
        if len(draws) and any(surface.data.attrs.get("simulator_error") for surface in surfaces):
            warn(NOISY_ZONES())
        warn_of_noise(surfaces[0], surfaces[1], np.abs(table["difference"]).max())
    return pd.DataFrame(table)


def _shares(surfaces: list[Surface], zones: Any, by: str | None) -> list[_Shares]:
    tallied = [_tallied(surface, zones) for surface in surfaces]
    if isinstance(zones, str | Path) and str(zones).lower().endswith(_RASTER_SUFFIXES):
        zones = Layer(zones)
    if by is not None and (any(tallied) or isinstance(zones, Layer)):
        raise BayesIssaError(f"by={by!r} names an attribute of polygons. Leave it out for classes.")
    if all(tallied):
        found = [shares for shares in tallied if shares]
        if found[0].names != found[-1].names:
            raise BayesIssaError(
                f"The maps' classes differ: {quoted(found[-1].names)} before, and "
                f"{quoted(found[0].names)} after. Give both layers the same classes=."
            )
        return found
    if isinstance(zones, str) and not Path(zones).expanduser().exists():
        known = [_tally_names(surface) for surface in surfaces]
        names = quoted(name for name in known[0] if name in known[-1]) or "none"
        raise BayesIssaError(
            f"'{zones}' is neither a file nor a layer whose classes were tallied with the map, "
            f"which has {names}. A map has no tally if it was simulated, cut, read from a GeoTIFF, "
            "or made with states or a layer for each animal: pass the Layer itself."
        )
    # If only one map has a tally, using it would pass off a change of method as one of use.
    grid, is_layer = surfaces[0].grid, isinstance(zones, Layer)
    labels, cover = class_cover(zones, grid) if is_layer else polygon_cover(zones, by, grid)
    reached = cover @ (surfaces[0].on_data | surfaces[-1].on_data).ravel().astype(float) > 0
    if not any(hit and label != NO_DATA for label, hit in zip(labels, reached, strict=True)):
        raise BayesIssaError(
            "None of the zones lies on the map's data. Check their CRS, and the map's bounds."
        )
    if is_layer:
        listed = [i for i, name in enumerate(labels) if reached[i] or name in (zones.levels or ())]
        labels, cover = [labels[index] for index in listed], cover[listed]
    elif not reached.all():
        missed = quoted(label for label, hit in zip(labels, reached, strict=True) if not hit)
        warn(ZONES_OFF_MAP(zones=missed))
    found = [_by_area(surface, labels, cover) for surface in surfaces]
    if mixed := [labels[index] for index in np.flatnonzero(found[0].mixed > _NOTABLE_MIXING)]:
        layer = "this layer" if is_layer else "layer.indicator(Features(...))"
        warn(MIXED_CELLS(zones=quoted(mixed), layer=layer))
    return found


def _tally_names(surface: Surface) -> list[str]:
    data = surface.data
    if "class_use" not in data.coords or ("draw" in data["class_use"].dims) != bool(surface.count):
        return []
    current = abs(data["class_use"].attrs.get("map", np.inf) - checksum(data)) < 1e-5
    return [str(name) for name in data["class_layer"].to_numpy()] if current else []


def _tallied(surface: Surface, zones: Any) -> _Shares | None:
    if not (names := _tally_names(surface)) or not isinstance(zones, str | Layer):
        return None
    data = surface.data
    if isinstance(zones, Layer):
        matches = np.flatnonzero(data["class_source"].to_numpy() == fingerprint(zones))
        zones = names[matches[0]] if len(matches) else None
    if zones not in names:
        return None
    own = np.array(names) == zones
    labels: list[Any] = [str(name) for name in data["class_name"].to_numpy()[own]]
    shares, km2 = data["class_use"].transpose(..., "class").to_numpy(), data["class_km2"].to_numpy()
    shares = np.atleast_2d(shares)[:, own]
    return _Shares(
        [0, 1] if labels == ["0", "1"] else labels,
        km2[own],
        km2[own].sum(),
        shares.mean(axis=0),
        shares[: surface.count],
        np.zeros(own.sum()),
    )


def _by_area(surface: Surface, names: list[Any], cover: sparse.csr_array) -> _Shares:
    cover = cover[:, np.flatnonzero(surface.on_data)]
    draws = np.array([cover @ use for use in surface.draws()]).reshape(-1, len(names))
    km2 = cover @ surface.areas
    # The chance that a second point in the cell of a point in the zone lies outside the zone.
    apart = km2 - cover.power(2) @ surface.areas
    mixed = np.divide(apart, km2, out=np.zeros(len(km2)), where=km2 > 0).round(9)
    return _Shares(names, km2, float(surface.areas.sum()), cover @ surface.mean, draws, mixed)
