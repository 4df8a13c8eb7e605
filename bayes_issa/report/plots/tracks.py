"""The plot of tracks, over the layers."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
import pyproj
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.without_cells import LayerWithoutCells
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.telemetry.steps import Steps
from bayes_issa.data.telemetry.tracks import Tracks
from bayes_issa.fit.fit import Fit
from bayes_issa.geo.projection import transform_points
from bayes_issa.report.plots.canvas import Names, chosen, new_plot, set_title
from bayes_issa.report.plots.view import View
from bayes_issa.report.style import PALETTE, SMALL, WIDTH, axis_label, id_labels, literal

_ENDS = ["x1_", "x2_", "y1_", "y2_"]
_PIXELS = 900
_MOST_LAYERS = 4
_NO_DATA = "#ffffff"
# The ground is faint, so that the tracks stand out.
_GREYS = LinearSegmentedColormap.from_list("ground", ["#ececec", "#8a8a8a"])
# Pale enough for tracks to show, and unlike in lightness as well as in hue.
_CLASS_COLOURS = ["#a3cbb7", "#f6f0c4", "#d9a98c", "#cfe3f7", "#a6a6b8", "#f3d5e6"]

type Located = Tracks | Steps | Strata | Fit


def tracks(
    source: Located, land: Landscape | None = None, layers: Names = None, *, animals: Names = None
) -> Figure:
    """Plot tracks, with a panel for each layer under them.

    Parameters
    ----------
    source
        Tracks, whose fixes are all joined, or steps, strata or a fit, whose used steps are drawn.
    land
        The default is that of the strata or the fit. A loaded fit has none.
    layers
        Their names. The default is the first four. One that changes is shown at the middle time.
    animals
        Ids. The default is all.
    """
    steps, crs, own = located_steps(source)
    steps = steps[steps["id"].isin(chosen("animals", animals, steps["id"]))]
    if not len(steps):
        raise BayesIssaError(
            "These steps have no coordinates. Give the table x1_, y1_, x2_ and y2_, or plot tracks."
        )
    land = own if land is None else require_landscape(land)
    if land and crs is None:
        raise BayesIssaError("Steps cannot lie over layers without a CRS. Give read_strata crs=.")
    return _figure(step_lines(steps), crs, shown_layers(steps, land, layers), steps)


def shown_layers(
    steps: pd.DataFrame, land: Landscape, layers: Names, most: int | None = _MOST_LAYERS
) -> dict[str, Layer]:
    """The raster of each layer that lies under the steps, by its title."""
    names, shown = chosen("layers", layers, land) if land or layers else [], {}
    time = steps["t1_"].median() if "t1_" in steps else None
    for name in names[:most] if layers is None else names:
        varies = land[name].varies_with
        if layers is None and set(varies) - {"time"} and steps["id"].nunique() > 1:
            continue  # no one raster lies under them all
        columns = {"id": steps["id"].iloc[0]} if steps["id"].nunique() == 1 else {}
        title = f"{name} on {time:%Y-%m-%d}" if "time" in varies and time else name
        shown[title] = land[name].raster_at(time, columns)
    return shown


def located_steps(source: Located) -> tuple[pd.DataFrame, pyproj.CRS | None, Landscape]:
    """The ``id``, ends and time of the steps that have coordinates, their CRS and their layers."""
    land = Landscape({})
    if isinstance(source, Fit):
        study = posterior_of(source, "This plot").study
        if study.withheld:
            raise BayesIssaError("This fit was saved with strata=False, so it holds no tracks.")
        steps, crs = study.steps, study.crs
        land = land if study.strata is None else study.strata.landscape
    elif isinstance(source, Strata):
        steps = pd.concat([source.table.shared, source.table.used_steps], axis=1)
        crs, land = source.crs, source.landscape
    elif isinstance(source, Steps):
        steps, crs = source.table, source.crs
    elif isinstance(source, Tracks):
        fixes, crs = source.fixes, source.crs
        after = fixes.groupby("id")[["x_", "y_"]].shift(-1)
        starts = {"id": fixes["id"], "t1_": fixes["t_"], "x1_": fixes["x_"], "y1_": fixes["y_"]}
        steps = pd.DataFrame(starts).assign(x2_=after["x_"], y2_=after["y_"])
    else:
        raise BayesIssaError(
            f"Tracks are drawn from tracks, steps, strata or a fit, not a {type(source).__name__}."
        )
    steps = steps.reindex(columns=["id", *["t1_"] * ("t1_" in steps), *_ENDS])
    drawable = {name: own for name, own in land.items() if not isinstance(own, LayerWithoutCells)}
    return steps.dropna(subset=_ENDS), crs, Landscape(drawable)


def step_lines(
    steps: pd.DataFrame, source: pyproj.CRS | None = None, target: pyproj.CRS | None = None
) -> dict[str, Floats]:
    """Each animal's x and y, with NaN between steps. Empty if the steps have no coordinates."""
    lines = {}
    located = steps.reindex(columns=["id", *_ENDS]).dropna()
    for animal, own in located.groupby("id", sort=False):
        x, y = own[_ENDS[:2]].to_numpy(float), own[_ENDS[2:]].to_numpy(float)
        if target is not None:
            x, y = transform_points(x, y, source, target)
        gapped = np.pad([x, y], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        lines[str(animal)] = gapped.reshape(2, -1)
    return lines


def view_of(lines: Mapping[str, Floats], crs: pyproj.CRS | None) -> View:
    """That which holds `step_lines`, with a margin."""
    low = np.min([np.nanmin(line, axis=1) for line in lines.values()], axis=0)
    high = np.max([np.nanmax(line, axis=1) for line in lines.values()], axis=0)
    margin = 0.03 * (high - low).max()
    return View.of((*(low - margin), *(high + margin)), crs)


def _figure(
    lines: dict[str, Floats],
    crs: pyproj.CRS | None,
    layers: Mapping[str, Layer],
    steps: pd.DataFrame,
) -> Figure:
    """Draw `step_lines`, with a legend if each animal can have a colour of its own."""
    view = view_of(lines, crs)
    panels = list(layers.items()) if layers else [("", None)]
    columns = min(len(panels), 1 if view.shape < 0.6 else 2)
    rows = -(-len(panels) // columns)
    height = min((0.8 * WIDTH if columns == 1 else 0.37 * WIDTH) * view.shape + 0.8, 6.5)
    figure = new_plot(steps, rows * height + 0.3)
    for index, (title, layer) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        if layer is not None and crs is not None:
            _draw_layer(axes, title, layer, view, crs)
        for line, colour in zip(lines.values(), cycle(PALETTE)):
            axes.plot(*line * view.scale, color=colour, linewidth=0.8 if layers else 0.5, alpha=0.9)
        view.apply(axes)
        view.add_scale_bar(axes)
    if len(lines) <= len(PALETTE):
        labels = id_labels(lines).values()
        legend = figure.legend(
            axes.lines, labels, loc="outside lower center", ncols=len(lines), fontsize=SMALL
        )
        legend.set_frame_on(False)
        for line_key in legend.get_lines():
            line_key.set(linewidth=3, alpha=1)
    else:
        figure.supxlabel(f"{len(lines)} animals, whose colours repeat.", fontsize=SMALL)
    return figure


def layer_picture(
    title: str, layer: Layer, view: View, crs: pyproj.CRS
) -> tuple[Floats, Colormap, tuple[float, float], tuple[str, ...]]:
    """A layer's values over a view from south to north, their colours and limits, and classes."""
    west, south, east, north = view.bounds
    cells = (east - west) * view.metres / layer.grid.cell_size
    across = round(min(_PIXELS / max(view.shape, 1), max(2 * cells, 100)))
    x, y = (
        (low + (np.arange(count) + 0.5) * (high - low) / count) / view.scale
        for low, high, count in ((west, east, across), (south, north, round(across * view.shape)))
    )
    values = layer.sample(x, y[:, None], crs)
    if np.isnan(values).all():
        raise BayesIssaError(f"'{title}' has no data near these tracks. Check the CRS of both.")
    if levels := layer.levels:
        # A class that no cell shows, as "other" often is, gets no colour.
        present = np.unique(values[~np.isnan(values)])
        levels = tuple(levels[int(index)] for index in present)
        values = np.where(np.isnan(values), np.nan, np.searchsorted(present, values))
        few = len(levels) <= len(_CLASS_COLOURS)
        many = 0.65 + 0.35 * colormaps["cividis"](np.linspace(0, 1, len(levels)))
        colours = ListedColormap(_CLASS_COLOURS[: len(levels)] if few else many)
        limits = (-0.5, len(levels) - 0.5)
    else:
        colours, limits = _GREYS, tuple(np.nanquantile(values, [0.01, 0.99]))  # type: ignore[assignment]
    return values, colours, limits, levels or ()


def _draw_layer(axes: Axes, title: str, layer: Layer, view: View, crs: pyproj.CRS) -> None:
    west, south, east, north = view.bounds
    values, colours, limits, levels = layer_picture(title, layer, view, crs)
    image = axes.imshow(
        values,
        colours.with_extremes(bad=_NO_DATA),
        clim=limits,
        extent=(west, east, south, north),
        origin="lower",
        interpolation="nearest",
    )
    width = 0.03 * view.shape
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1 + width / 2, 0, width, 1)))
    bar.ax.tick_params(labelsize=SMALL)
    if levels:
        bar.set_ticks(range(len(levels)), labels=[literal(level, 20) for level in levels])
    else:
        bar.set_label(axis_label(title.split(" on ")[0], layer.unit), fontsize=SMALL)
    set_title(axes, title + " (white is no data)" * bool(np.isnan(values).any()), 60)
