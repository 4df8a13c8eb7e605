"""The map to explore, as the pictures and lines that ``web/explorer.js`` hands to Leaflet.

All of it is placed in metres from a corner of the map. The page holds that corner's coordinates
only if it is asked to show them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array
from PIL import Image

from bayes_issa.checks.parts.misfit import plain_number
from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.units import with_unit
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.products.home_ranges import HomeRanges
from bayes_issa.geo.grid import Bounds, Grid, cell_positions
from bayes_issa.geo.projection import crs_label, transform_points
from bayes_issa.report.discretion import discreet, hidden
from bayes_issa.report.effect_sizes import significant
from bayes_issa.report.parts import Part, attempt, encoded, png
from bayes_issa.report.plots.home_ranges import range_map
from bayes_issa.report.plots.tracks import (
    layer_picture,
    located_steps,
    shown_layers,
    step_lines,
    tracks,
)
from bayes_issa.report.plots.ud import ISOPLETHS, band_values, map_figure
from bayes_issa.report.plots.view import View
from bayes_issa.report.style import BLUE, PALETTE
from bayes_issa.report.verdict import few_animals
from bayes_issa.space_use.scene.map_format import grid_of
from bayes_issa.space_use.scene.regions import united

type Data = dict[str, Any]

_SHADES = 32
_NO_DATA = "#f0c8d8"  # since layers are grey
_TRACK_PLACES = 8000  # along the longer side, to which the tracks are rounded
_FAINT, _WIDEST_RATIO = 0.01, 1e3  # the colours start at cells that together hold this much use
_BANDS = {"mean": "Mean use", "lower": "Lower limit of use", "upper": "Upper limit of use"}
_LEVELS = {
    "new": "A new animal",
    "typical": "The typical animal",
    "population": "The population",
    "tracked": "The tracked animals",
}


def track_part(
    fit: Fit,
    land: Landscape | None,
    maps: Sequence[xr.Dataset] = (),
    ranges: HomeRanges | None = None,
) -> Part:
    """The map to explore, with a picture that stands for it in print and without JavaScript."""
    has_ranges = ranges is not None and any(own.outlines.any() for own in ranges.maps.values())
    ranges, study = ranges if has_ranges else None, fit.posterior.study
    ranges_lead = bool(ranges and (few_animals(fit.posterior) or not maps))

    def make() -> Part:
        if ranges and ranges_lead:
            figure, caption = range_map(ranges), "Home ranges, with their cores darker."
        elif maps:
            figure = map_figure(maps[0], study, ["mean"])
            caption = f"{_subject(maps[0])}: mean use. Grey is no data."
        else:
            figure, caption = tracks(fit, land or None), "The steps that were fitted."
        data = _explorer(fit, land, maps, ranges, ranges_lead) if maps or study.crs else None
        return Part(picture=encoded(figure), caption=caption, explorer=data)

    return attempt("The map", make)


@dataclass(frozen=True)
class _Plane:
    """Metres east and north of the south-west corner of a view in `crs`."""

    view: View
    crs: pyproj.CRS

    @property
    def metres(self) -> Floats:
        """In a unit of x, and of y."""
        return self.view.scale * self.view.metres * np.array([1, self.view.aspect])

    @property
    def corner(self) -> Floats:
        """Its coordinates."""
        return np.array(self.view.bounds[:2]) / self.view.scale

    def box(self, bounds: Bounds) -> list[list[float]]:
        """Two corners as Leaflet takes them, with y first."""
        return ((np.reshape(bounds, (2, 2)) - self.corner) * self.metres)[:, ::-1].round(1).tolist()

    def picture(self, grid: Grid, shades: Floats, colours: Any, key: Data) -> Data:
        """Cells with indices into `colours`. A grid in another CRS is resampled."""
        west, south, east, north = bounds = _bounds(grid, self.crs)
        x, y = np.meshgrid(
            np.linspace(west, east, 2 * grid.shape[1] + 1)[1::2],
            np.linspace(north, south, 2 * grid.shape[0] + 1)[1::2],
        )
        places = np.floor(cell_positions(grid, x.ravel(), y.ravel(), self.crs)).astype(int) + 1
        framed = np.pad(shades.astype(float), 1, constant_values=np.nan)
        shades = framed.take(np.ravel_multi_index(places, framed.shape, "clip")).reshape(x.shape)
        return {"image": _image(shades, colours), "box": self.box(bounds), **key}

    def track(self, line: Floats, unit: float) -> list[list[int]]:
        """Each run of joined steps, as its start and its moves, in whole units north and east."""
        ends = (line.T.reshape(-1, 3, 2)[:, :2] - self.corner) * self.metres / unit
        ends = ends[np.isfinite(ends).all(axis=(1, 2))].round().astype(int)[..., ::-1]
        breaks = 1 + np.flatnonzero((ends[1:, 0] != ends[:-1, 1]).any(axis=1))
        return [
            np.vstack([run[0, 0], run[:, 1] - run[:, 0]]).ravel().tolist()
            for run in np.split(ends, breaks)
            if len(run)
        ]


def _explorer(
    fit: Fit,
    land: Landscape | None,
    maps: Sequence[xr.Dataset],
    ranges: HomeRanges | None,
    ranges_lead: bool,
) -> Data:
    study, own_maps = fit.posterior.study, ranges.maps if ranges else {}
    grids = [*map(grid_of, maps), *(own.grid for own in own_maps.values())]
    crs = grids[0].crs if grids else study.crs
    assert crs is not None
    lines = step_lines(study.steps, study.crs, crs) if study.crs else {}
    boxes = {name: (*np.nanmin(xy, axis=1), *np.nanmax(xy, axis=1)) for name, xy in lines.items()}
    whole = united([*(_bounds(grid, crs) for grid in grids), *boxes.values()])
    plane = _Plane(View.of(whole, crs), crs)
    unit = float(f"{np.max(plane.box(whole)) / _TRACK_PLACES:.1g}")

    views: list[Data] = []
    for ud, suffix in zip(maps, ("", ", in the scenario"), strict=False):
        level, box = str(ud.attrs.get("level")), plane.box(_bounds(grid_of(ud), crs))
        view = {
            "name": discreet(_subject(ud)) + suffix,
            "box": box,
            "shows": _shows(plane, ud, maps),
        }
        views.append(view | {"animals": [k for k, n in enumerate(lines) if n == level] or None})
    animals = []
    for (name, line), colour in zip(lines.items(), cycle(PALETTE)):
        shows: Data = {}
        if ranges and (own := own_maps.get(name)):
            shows = _use(plane, own.grid, own.bands, own.bands["mean"], own.grid, ranges.prob)
            if own.outlines.any():
                shows["Isopleths"] = _isopleths(
                    plane, own.grid, own.outlines, ranges.levels, colour
                )
                rows, columns = (slice(n.min(), n.max() + 1) for n in own.outlines.nonzero()[1:])
                boxes[name] = united([boxes[name], _bounds(own.grid.window(rows, columns), crs)])
        box = plane.box(boxes[name])
        animal = {"name": discreet(name), "box": box, "shows": shows, "colour": colour}
        animals.append(animal | {"track": plane.track(line, unit)})
    if animals[1:] and (ranges or not maps):
        box, name = plane.box(united([*boxes.values()])), "All ranges" if ranges else "All tracks"
        views.append({"name": name, "box": box, "shows": {}, "animals": None, "together": True})
    start = len(views) - bool(animals[1:]) if ranges_lead else 0
    data = {"views": views, "animals": animals, "unit": unit, "start": start}
    if lines:
        steps, _, fitted_on = located_steps(fit)
        layers = shown_layers(steps, land or fitted_on, None, None).items()
        data["layers"] = [found for each in layers if (found := _layer(plane, *each))]
    if not hidden():
        place = {"corner": plane.corner.tolist(), "metres": plane.metres.tolist()}
        data["place"] = place | {"crs": crs_label(crs), "digits": 5 * crs.is_geographic}
    return data


def _subject(ud: xr.Dataset) -> str:
    level = str(ud.attrs.get("level", "The map"))
    return _LEVELS.get(level, f"The map of {level}" if "level" in ud.attrs else level)


def _bounds(grid: Grid, crs: pyproj.CRS) -> Bounds:
    west, south, east, north = grid.bounds
    x, y = np.array([west, west, east, east]), np.array([south, north] * 2)
    x, y = transform_points(x, y, grid.crs, crs)
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _shows(plane: _Plane, ud: xr.Dataset, maps: Sequence[xr.Dataset]) -> Data:
    """A scenario has the first map's colour scale."""
    grid, cells = grid_of(ud), int(ud["mean"].count())
    bands = {n: band_values(ud, n) / cells for n in _BANDS if n in ud and ud[n].count()}
    prob = ud.attrs.get("prob", 0.95)
    shows = _use(plane, grid, bands, maps[0]["mean"].to_numpy(), grid_of(maps[0]), prob)
    within = band_values(ud, "isopleths") * len(ISOPLETHS)
    outlines = np.array([within > k + 0.5 for k in reversed(range(len(ISOPLETHS)))])
    shows["Isopleths"] = _isopleths(plane, grid, outlines, ISOPLETHS, BLUE)
    if "extrapolated" in ud and (beyond := ud["extrapolated"].to_numpy() > 0.5).any():
        key = {"classes": [["most of the cell is beyond the fitted data", PALETTE[1]]]}
        shades = np.where(beyond, 0, np.nan)
        shows["Beyond the data"] = plane.picture(grid, shades, PALETTE[1:2], key)
    return shows


def _use(
    plane: _Plane, grid: Grid, bands: Mapping[str, Floats], mean: Floats, on: Grid, prob: float
) -> Data:
    """The mean and its limits, all on the log scale that suits a `mean` `on` some grid."""
    shares = np.sort(mean[np.isfinite(mean)])
    ends = shares[np.searchsorted(shares.cumsum(), shares.sum() * np.array([_FAINT, 0.98]))]
    low, high = ends * [1 / 1.5, 1.5] * 1e8 / on.cell_size**2
    low = max(low, high / _WIDEST_RATIO)
    ramp = colormaps["viridis"](np.linspace(0, 1, _SHADES))
    ticks = [significant(value) for value in np.geomspace(low, high, 3)]
    colours, shows = [(0, 0, 0, 0), *ramp, _NO_DATA], {}
    for name, band in bands.items():
        limit = f", at the {name} limit of each cell's {100 * prob:g}% interval" * (name != "mean")
        key = _ramp(f"% of use per km²{limit}. Clear is less, and pink is no data.", ramp, ticks)
        density = np.maximum(band * 1e8 / grid.cell_size**2, 1e-30)
        shades = np.ceil(_SHADES * np.log(density / low) / np.log(high / low)).clip(0, _SHADES)
        shows[_BANDS[name]] = plane.picture(
            grid, np.nan_to_num(shades, nan=_SHADES + 1), colours, key
        )
    return shows


def _isopleths(plane: _Plane, grid: Grid, within: Any, levels: Sequence[float], tint: str) -> Data:
    """`within` is ``[level, y, x]``. They are filled, and the smallest is the darkest."""
    drawn = sorted(
        (level for level, own in zip(levels, within, strict=True) if own.any()), reverse=True
    )
    colours = to_rgba_array([tint] * len(drawn), np.linspace(1, 0.45, len(drawn))[::-1])
    classes = [
        [f"{100 * n:g}% of use", to_hex(c, True)] for n, c in zip(drawn, colours, strict=True)
    ]
    shades = np.where(within.any(axis=0), within.sum(axis=0) - 1, np.nan)
    return plane.picture(grid, shades, colours, {"classes": classes[::-1]})


def _layer(plane: _Plane, title: str, layer: Layer) -> Data | None:
    try:
        values, colours, (low, high), levels = layer_picture(title, layer, plane.view, plane.crs)
    except BayesIssaError:  # it has no data here
        return None
    count = len(levels) or _SHADES
    shades = np.floor((values[::-1] - low) / ((high - low) or 1) * count).clip(0, count - 1)
    palette = colours((np.arange(count) + 0.5) / count)
    key: Data = {
        "classes": [[discreet(n), to_hex(c)] for n, c in zip(levels, palette, strict=False)]
    }
    if not levels:
        ticks = [discreet(plain_number(value)) for value in np.linspace(low, high, 3)]
        key = _ramp(with_unit("", layer.unit).strip(), palette, ticks)
    box = plane.box(tuple(np.array(plane.view.bounds) / plane.view.scale))
    return {"name": discreet(title), "image": _image(shades, palette), "box": box, **key}


def _ramp(label: str, colours: Floats, ticks: list[str]) -> Data:
    return {"label": label, "ramp": [to_hex(colour) for colour in colours[::3]], "ticks": ticks}


def _image(shades: Floats, colours: Any) -> str:
    """Indices into the colours, where NaN is clear."""
    palette = np.vstack([to_rgba_array(colours), [0, 0, 0, 0]])
    indices = np.nan_to_num(shades, nan=len(palette) - 1).astype(int)
    cells = (255 * palette).round().astype(np.uint8)
    if len(palette) > 256:  # more classes than a palette holds
        return png(Image.fromarray(cells[indices]))
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(cells.tobytes(), "RGBA")
    return png(image)
