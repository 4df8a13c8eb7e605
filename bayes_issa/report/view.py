"""Axes for a piece of ground: true to shape, with the units of its CRS."""

import math
from dataclasses import dataclass
from typing import Self

import pyproj
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayes_issa.habitat.grid import Bounds
from bayes_issa.report.style import SMALL

# Height over width. A thinner strip is padded, or its axes would have no room for labels.
_SHAPES = (0.2, 2.5)
_ROUND = (1, 2, 5, 10)


@dataclass(frozen=True)
class View:
    """Coordinates times `scale` are drawn within `bounds`, with y stretched by `aspect`."""

    bounds: Bounds
    scale: float
    aspect: float
    labels: tuple[str, str]

    @classmethod
    def of(cls, bounds: Bounds, crs: pyproj.CRS | None) -> Self:
        """The view that holds `bounds`, which are in the units of `crs`."""
        scale, aspect, labels = 1.0, 1.0, ("x", "y")
        if crs is not None and crs.is_geographic:
            aspect = 1 / math.cos(math.radians((bounds[1] + bounds[3]) / 2))
            labels = ("longitude (°)", "latitude (°)")
        elif crs is not None:
            unit = crs.axis_info[0].unit_name
            scale, unit = (1e-3, "km") if unit == "metre" else (1.0, unit)
            labels = (f"x ({unit})", f"y ({unit})")
        west, south, east, north = (edge * scale for edge in bounds)
        width, height = east - west, (north - south) * aspect
        across = (max(width, height / _SHAPES[1]) or 1.0) / 2
        up = (max(height, width * _SHAPES[0]) or 1.0) / 2 / aspect
        x, y = (west + east) / 2, (south + north) / 2
        return cls((x - across, y - up, x + across, y + up), scale, aspect, labels)

    @property
    def shape(self) -> float:
        """Height over width, on the page."""
        west, south, east, north = self.bounds
        return (north - south) * self.aspect / (east - west)

    def apply(self, axes: Axes) -> None:
        """Set the limits, shape and labels of `axes`."""
        axes.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], aspect=self.aspect)
        axes.set_xlabel(self.labels[0], fontsize=SMALL)
        axes.set_ylabel(self.labels[1], fontsize=SMALL)
        axes.xaxis.set_major_locator(MaxNLocator(3 if self.shape > 1.3 else 6, steps=_ROUND))
        axes.yaxis.set_major_locator(MaxNLocator(4 if self.shape < 0.5 else 6, steps=_ROUND))
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.tick_params(labelsize=SMALL)
