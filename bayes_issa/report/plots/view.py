"""Axes for a piece of ground: true to shape, with the units of its CRS."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyproj
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from bayes_issa.geo.grid import Bounds
from bayes_issa.geo.projection import to_lonlat
from bayes_issa.report.discretion import hidden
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
    # In one unit of the x axis, at the middle. NaN without a CRS.
    metres: float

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
        step = across / scale / 100
        metres = _metres_east(x / scale, y / scale, step, crs) / scale if crs else math.nan
        return cls((x - across, y - up, x + across, y + up), scale, aspect, labels, metres)

    @property
    def shape(self) -> float:
        """Height over width, on the page."""
        west, south, east, north = self.bounds
        return (north - south) * self.aspect / (east - west)

    def apply(self, axes: Axes) -> None:
        """Set the limits, shape and labels of `axes`."""
        axes.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], aspect=self.aspect)
        if hidden():
            axes.set(xticks=[], yticks=[])
            return
        axes.set_xlabel(self.labels[0], fontsize=SMALL)
        axes.set_ylabel(self.labels[1], fontsize=SMALL)
        axes.xaxis.set_major_locator(MaxNLocator(3 if self.shape > 1.3 else 6, steps=_ROUND))
        axes.yaxis.set_major_locator(MaxNLocator(4 if self.shape < 0.5 else 6, steps=_ROUND))
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.tick_params(labelsize=SMALL)

    def add_scale_bar(self, axes: Axes) -> None:
        """Show a round distance on the ground, of up to a quarter of the width."""
        known = 0 < self.metres < math.inf
        per_unit = self.metres if known else 1.0
        most = (self.bounds[2] - self.bounds[0]) * per_unit / 4
        decade = 10 ** math.floor(math.log10(most))
        length = max(step * decade for step in _ROUND if step * decade <= most)
        label = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        thickness = (self.bounds[3] - self.bounds[1]) / 200 / self.shape
        bar = AnchoredSizeBar(
            axes.transData,
            length / per_unit,
            label if known else f"{length:g} units",
            "lower left",
            pad=0.3,
            borderpad=0.4,
            size_vertical=thickness,
            fontproperties={"size": SMALL},
        )
        bar.patch.set(alpha=0.8, linewidth=0)
        axes.add_artist(bar)


def _metres_east(x: float, y: float, step: float, crs: pyproj.CRS) -> float:
    """On the ground, for one unit of x. A metre of Web Mercator is half of one at 60 degrees."""
    lon, lat = to_lonlat(np.array([x, x + step]), np.array([y, y]), crs)
    return float(pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2]) / step
