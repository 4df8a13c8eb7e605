"""The plot of a map and its uncertainty."""

from collections.abc import Sequence

import numpy as np
import pyproj
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from bayes_issa.core.arrays import Floats
from bayes_issa.inference.study import Study
from bayes_issa.report.style import NO_DATA, SMALL, WIDTH
from bayes_issa.report.tracks import step_lines
from bayes_issa.report.view import View

PANELS = ("mean", "tracks", "lower", "upper", "sd", "extrapolated")

_COLOURS = {"sd": "magma", "extrapolated": "Oranges"}
_RELATIVE = "relative to an average cell"
_LEGENDS = {"sd": f"sd, {_RELATIVE}", "extrapolated": "share of the cell"}
# The colour scale ignores this share of cells at each end, so that a few cannot wash it out.
_OUTLIERS = 0.005


def map_figure(ud: xr.Dataset, study: Study) -> Figure:
    """Size a figure for all of the map's panels, and draw it."""
    lines = lines_on_map(ud, study)
    panels = [name for name in PANELS if name in ud or (name == "tracks" and lines)]
    shape = _view(ud).shape
    columns = 1 if shape < 0.33 else 2 if shape < 1.3 else 3
    rows = -(-len(panels) // columns)
    height = rows * ((WIDTH / columns - 1.5) * shape + 0.8)
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    draw_map(figure, ud, lines, panels, columns)
    return figure


def lines_on_map(ud: xr.Dataset, study: Study) -> list[Floats]:
    """The used steps in the map's CRS: one animal's, if the map is of that animal."""
    if study.crs is None:
        return []
    lines = step_lines(study.steps, study.crs, _crs(ud))
    level = ud.attrs.get("level")
    return [lines[level]] if level in lines else list(lines.values())


def draw_map(
    figure: FigureBase,
    ud: xr.Dataset,
    lines: Sequence[Floats],
    panels: Sequence[str],
    columns: int,
    *,
    one_bar: bool = False,
) -> None:
    """Draw some of `PANELS`. The mean and the limits share one colour scale."""
    view, cells = _view(ud), int(ud["mean"].count())
    use = _use_scale(ud, cells)
    grid = figure.add_gridspec(-(-len(panels) // columns), columns)
    drawn = []
    for index, name in enumerate(panels):
        axes = figure.add_subplot(grid[index])
        values = ud["mean" if name == "tracks" else name].to_numpy()
        if name == "extrapolated":
            norm = Normalize(0, 1)
        elif name == "sd":
            values = values * cells
            norm = Normalize(0, np.nanquantile(values, 1 - _OUTLIERS) or 1.0)
        else:
            # On a log scale a share of 0 would be drawn as no data.
            values, norm = np.maximum(values * cells, np.finfo(np.float32).tiny), use
        colours = colormaps[_COLOURS.get(name, "viridis")].with_extremes(bad=NO_DATA)
        extent = tuple(edge * view.scale for edge in _edges(ud))
        image = axes.imshow(values, colours, norm, extent=extent, origin="upper")  # type: ignore[arg-type]
        for line in lines if name == "tracks" else ():
            # Black under white shows on both ends of the colour scale.
            axes.plot(*line * view.scale, color="black", linewidth=0.9, zorder=2)
            axes.plot(*line * view.scale, color="white", linewidth=0.3, zorder=3)
        view.apply(axes)
        axes.set_title(_title(name, ud), fontsize=SMALL + 2)
        drawn.append(axes)
        if not one_bar:
            _colour_bar(figure, image, [axes], name)
        elif index % columns:
            axes.tick_params(labelleft=False)
            axes.set_ylabel("")
    if one_bar:
        _colour_bar(figure, image, drawn, name)


def _use_scale(ud: xr.Dataset, cells: int) -> Normalize:
    bands = cells * np.stack([ud[name] for name in ("mean", "lower", "upper") if name in ud])
    low, high = np.nanquantile(bands, [_OUTLIERS, 1 - _OUTLIERS])
    high = max(high, 1.25)
    return LogNorm(np.clip(low, high / 1000, 0.8), high)


def _colour_bar(figure: FigureBase, image: AxesImage, beside: list[Axes], name: str) -> None:
    extend = {"sd": "max", "extrapolated": "neither"}.get(name, "both")
    bar = figure.colorbar(image, cax=beside[-1].inset_axes((1.03, 0, 0.035, 1)), extend=extend)
    bar.set_label(_LEGENDS.get(name, f"use, {_RELATIVE}").replace(", ", ",\n"), fontsize=SMALL)
    bar.ax.tick_params(labelsize=SMALL)
    if isinstance(image.norm, LogNorm):
        low, high = image.get_clim()
        marks = (
            (1,) if high > 200 * low else (1, 2, 5) if high > 5 * low else (1, 1.2, 1.5, 2, 5, 8)
        )
        bar.set_ticks(LogLocator(subs=marks, numticks=20))
        bar.formatter, bar.minorlocator = StrMethodFormatter("{x:g}"), NullLocator()


def _title(name: str, ud: xr.Dataset) -> str:
    band = f"limit of the {100 * ud.attrs.get('prob', 0.95):g}% band"
    return {
        "mean": "Mean",
        "tracks": "Mean, with the tracks",
        "lower": f"Lower {band}",
        "upper": f"Upper {band}",
        "sd": "Standard deviation",
        "extrapolated": "Beyond the fitted data",
    }[name]


def _crs(ud: xr.Dataset) -> pyproj.CRS:
    return pyproj.CRS.from_wkt(ud["spatial_ref"].attrs["crs_wkt"])


def _edges(ud: xr.Dataset) -> tuple[float, float, float, float]:
    """The outer edges of the first column, last column, last row and first row."""
    transform = ud["spatial_ref"].attrs["GeoTransform"].split()
    x, y = ud["x"].to_numpy(), ud["y"].to_numpy()
    across, down = float(transform[1]) / 2, float(transform[5]) / 2
    return x[0] - across, x[-1] + across, y[-1] + down, y[0] - down


def _view(ud: xr.Dataset) -> View:
    edges = _edges(ud)
    (west, east), (south, north) = sorted(edges[:2]), sorted(edges[2:])
    return View.of((west, south, east, north), _crs(ud))
