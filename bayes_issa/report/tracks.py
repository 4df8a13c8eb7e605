"""The plot of the steps that were fitted."""

from itertools import cycle

import numpy as np
import pandas as pd
import pyproj
from matplotlib.figure import Figure

from bayes_issa.core.arrays import Floats
from bayes_issa.report.style import PALETTE, SMALL, WIDTH, plot_labels
from bayes_issa.report.view import View
from bayes_issa.telemetry.projection import transform_points

_ENDS = ["x1_", "x2_", "y1_", "y2_"]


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


def track_figure(lines: dict[str, Floats], crs: pyproj.CRS | None) -> Figure:
    """Draw `step_lines`, with a legend if each animal can have a colour of its own."""
    low = np.min([np.nanmin(line, axis=1) for line in lines.values()], axis=0)
    high = np.max([np.nanmax(line, axis=1) for line in lines.values()], axis=0)
    margin = 0.03 * (high - low).max()
    view = View.of((*(low - margin), *(high + margin)), crs)
    height = min(0.8 * WIDTH * view.shape + 0.7, 6.5)
    figure = Figure(figsize=(WIDTH, height), layout="compressed")
    axes = figure.add_subplot()
    for line, colour in zip(lines.values(), cycle(PALETTE)):
        axes.plot(*line * view.scale, color=colour, linewidth=0.5, alpha=0.8)
    view.apply(axes)
    if len(lines) <= len(PALETTE):
        labels = plot_labels(lines, "animal").values()
        legend = axes.legend(
            axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), fontsize=SMALL
        )
        legend.set_frame_on(False)
        for line_key in legend.get_lines():
            line_key.set(linewidth=3, alpha=1)
    return figure
