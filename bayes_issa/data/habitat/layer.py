"""A raster covariate."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.display import notebook_html
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.derived.recipes import extended
from bayes_issa.data.habitat.features import Features
from bayes_issa.data.habitat.sources.coding import ClassCodes, Coding, NoData
from bayes_issa.data.habitat.sources.cube import cube_slices, is_cube
from bayes_issa.data.habitat.sources.raster import Band, chosen_band, existing_path, file_bands
from bayes_issa.data.habitat.units import layer_unit
from bayes_issa.geo.durations import Duration
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import transform_points

type Target = Features | str | int | Iterable[str] | Iterable[int]

_OPTIONS = ("variable", "band", "nodata", "classes", "fill", "crs", "unit")


class Cells(Protocol):
    """Values on a grid, by block and at points in the grid's CRS."""

    def read(self, rows: slice, columns: slice) -> Floats: ...

    def at(self, x: Floats, y: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False, repr=False)
class Layer:
    """A raster covariate. Its value at a point is that of the cell which holds the point.

    Parameters
    ----------
    path
        A raster file, such as a GeoTIFF, an ASCII grid or NetCDF, or an xarray object.
    variable
        The variable of a NetCDF file or a Dataset. Needed if there are several.
    band
        The band, counted from 1. Needed if the file has several.
    nodata
        A stored value that means no data, or a list of them, besides any that the file flags.
        NaN says that all other values are real: -9999 is then a value like any other.
    classes
        Makes the layer a factor: class names, each with its codes. The first is the reference,
        and codes that are not listed form the class ``"other"``. Names in the file's class table
        serve as codes, and True takes that table as it is. False says that values are amounts.
    fill
        The value (for a class raster, the code) to use on no-data cells within the raster.
    crs
        The raster's CRS, if the file states none or a wrong one.
    unit
        Of the values, such as ``"m"``, for plots and the report, or ``""`` for an index. The
        default is the one that the file states. Values are never converted.

    Examples
    --------
    >>> cover = Layer(example_data("elk/landcover.tif"), nodata=0, classes={"forest": [1, 2, 3]})
    """

    path: Any
    _: KW_ONLY
    variable: str | None = None
    band: int | None = None
    nodata: NoData | None = None
    classes: ClassCodes | None = None
    fill: float | None = None
    crs: Any = None
    unit: str | None = None
    grid: Grid = field(init=False)
    _cells: Cells = field(init=False)
    _levels: tuple[str, ...] | None = field(init=False, default=None)
    codes: tuple[tuple[int, str], ...] | None = field(init=False, default=None)
    # How the values were derived, without any path. None for a raster as it is stored.
    recipe: str | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        coding, in_memory = Coding(self.nodata, self.classes, self.fill), hasattr(self.path, "dims")
        source = self.path if in_memory else existing_path(self.path)
        path = f"the {type(source).__name__}" if in_memory else source
        bands: Sequence[Band]
        if is_cube(source):
            bands = cube_slices(source, str(path), self.variable, coding, self.crs)[0]
        elif self.variable is None:
            bands = file_bands(existing_path(source), coding, self.crs)
        else:
            raise BayesIssaError(
                f"variable={self.variable!r} applies to a NetCDF file or a Dataset. For a band of "
                f"'{path}', give band=."
            )
        band = chosen_band(bands, self.band, path)
        self._take(band, path, self.unit)

    def __repr__(self) -> str:
        options = {name: getattr(self, name) for name in _OPTIONS}
        given = "".join(f", {k}={value!r}" for k, value in options.items() if value is not None)
        return f"Layer({os.path.basename(self.path)!r}{given})"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), pd.DataFrame([self._about()]))

    def _about(self) -> dict[str, str]:
        kind = "continuous" if self.levels is None else f"classes {', '.join(self.levels)}"
        size = float(f"{self.grid.cell_size:.3g}")
        about = {
            "values": kind + (f" ({self.unit})" if self.unit else ""),
            "grid": f"{self.grid.shape[0]} x {self.grid.shape[1]} cells of {size:g} m",
            "crs": self.grid.crs.name,
        }
        varies = ", ".join(self.varies_with)
        return about | ({"rasters": f"varies with {varies}"} if varies else {})

    def _take(self, band: Band, path: object, unit: str | None) -> None:
        levels, codes = band.coding.levels, band.coding.codes
        unit = layer_unit(unit, band.unit, has_classes=levels is not None)
        vars(self).update(
            path=path, grid=band.grid, unit=unit, _cells=band, _levels=levels, codes=codes
        )

    @staticmethod
    def dated(
        source: Any,
        *,
        match: str | None = None,
        max_gap: Duration | None = None,
        times: Iterable[Any] | None = None,
        variable: str | None = None,
        tz: str | None = None,
        date_order: str | None = None,
        band: int | None = None,
        nodata: NoData | None = None,
        classes: ClassCodes | None = None,
        fill: float | None = None,
        crs: Any = None,
        unit: str | None = None,
    ) -> "Layer":
        """A layer that changes in time. A step that has no raster is dropped, and counted.

        A step's end and its controls are read at its end time, and its start at its start time.

        Parameters
        ----------
        source
            Files with dates in their names, as a list or a pattern such as ``"ndvi/*.tif"``; a
            mapping from times to paths or layers; a file with a band for each time; NetCDF
            files; or an xarray cube of time, y and x.
        match
            Take the last raster at or ``"before"`` the step, the first at or ``"after"`` it, or
            the ``"nearest"``. That is the default, but whole years or months have none. A raster
            whose CF time bounds hold the step comes first.
        max_gap
            The longest time from a step to its raster. By default, the rasters' usual spacing,
            or 0 if they have time bounds.
        times
            One for each file, band or slice, in place of those that the source states.
        variable
            The variable of a NetCDF file or a Dataset. Needed if there are several.
        tz, date_order
            As for `read_tracks`: the zone of times that state none, and ``"dmy"`` or ``"mdy"``.
        band, nodata, classes, fill, crs, unit
            As for `Layer`, for every raster.

        Examples
        --------
        >>> ndvi = Layer.dated("ndvi/*.tif", match="before", max_gap="16 days")
        """
        from bayes_issa.data.habitat.varying.dated import dated_layer

        options = {"band": band, "nodata": nodata, "classes": classes, "fill": fill, "crs": crs}
        options["unit"] = unit
        return dated_layer(source, match, max_gap, times, variable, tz, date_order, options)

    @staticmethod
    def by(
        column: str,
        layers: Mapping[Any, "Layer | str | os.PathLike[str]"],
        *,
        band: int | None = None,
        nodata: NoData | None = None,
        classes: ClassCodes | None = None,
        fill: float | None = None,
        crs: Any = None,
        unit: str | None = None,
    ) -> "Layer":
        """A different layer for each animal or group.

        Parameters
        ----------
        column
            ``"id"``, or another column of the steps.
        layers
            A layer or a path for every value of the column. They may differ in grid, extent and
            CRS, and may be dated or derived.
        band, nodata, classes, fill, crs, unit
            As for `Layer`, if all are paths.

        Examples
        --------
        >>> risk = Layer.by("pack", {"north": "north.tif", "south": "south.tif"})
        """
        from bayes_issa.data.habitat.varying.grouped import grouped_layer

        options = {"band": band, "nodata": nodata, "classes": classes, "fill": fill, "crs": crs}
        return grouped_layer(column, layers, options | {"unit": unit})

    @property
    def levels(self) -> tuple[str, ...] | None:
        """Class names, in the order that values index them. None for a continuous layer."""
        return self._levels

    def read(self, rows: slice, columns: slice) -> Floats:
        """Values (or indices into `levels`) of a block of cells, with NaN on no data."""
        return self._cells.read(rows, columns)

    def sample(self, x: Floats, y: Floats, crs: pyproj.CRS) -> Floats:
        """Values (or indices into `levels`) at points, with NaN on no data and off the raster."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        east, north = transform_points(x.ravel(), y.ravel(), crs, self.grid.crs)
        inside = self.grid.locate(east, north)[0]
        values = np.full(x.size, np.nan)
        values[inside] = self._cells.at(east[inside], north[inside])
        return values.reshape(x.shape)

    @property
    def varies_with(self) -> tuple[str, ...]:
        """What picks the raster: ``"time"``, or columns of the steps. Empty for a single one."""
        return ()

    def likely_codes(self) -> dict[int, str]:
        """The values, with any names, if they seem to be class codes but are taken as numbers."""
        return self._cells.class_signs if isinstance(self._cells, Band) else {}

    def raster_at(self, time: pd.Timestamp | None, columns: Mapping[str, object]) -> "Layer":
        """The single raster that holds at a time, and for these values of the steps' columns."""
        return self

    def raster_keys_at(self, times: pd.DatetimeIndex, columns: Mapping[str, object]) -> Ints:
        """At each time, a number that `raster_of` turns into the raster that holds. -1 for none."""
        return np.zeros(len(times), np.int64)

    def raster_keys(self, steps: pd.DataFrame, time: str) -> Ints:
        """`raster_keys_at`, for each of `steps` at its `time`."""
        return np.zeros(len(steps), np.int64)

    def raster_of(self, key: int) -> "Layer":
        """The single raster that has this key."""
        return self

    def rasters_for(self, steps: pd.DataFrame, time: str) -> Iterator[tuple["Layer", Ints]]:
        """Yield single rasters, each with the rows of `steps` that it serves at their `time`."""
        yield self, np.arange(len(steps))

    def sample_steps(
        self, x: Floats, y: Floats, crs: pyproj.CRS, steps: pd.DataFrame, rows: Ints, time: str
    ) -> Floats:
        """`sample`, for points that each belong to the step at one of `rows`."""
        return self.sample(x, y, crs)

    def terrain(self, measure: str, *, height_unit: str | None = None) -> "Layer":
        """Slope or aspect of this elevation layer, from the 3 x 3 cells around each cell.

        The result has no data where any of the nine has none, and so on the raster's rim.

        Parameters
        ----------
        measure
            ``"slope"`` in degrees, or ``"northness"`` or ``"eastness"``: the cosine and the sine
            of the true bearing that the ground faces. Both are 0 on flat ground.
        height_unit
            ``"m"`` or ``"ft"``. The default is the layer's `unit` if it is one of these. Otherwise
            it is metres, but a slope needs it if the CRS is in feet.

        Examples
        --------
        >>> slope = Layer(example_data("elk/elevation.tif")).terrain("slope")
        """
        from bayes_issa.data.habitat.derived.layers import terrain_layer

        return terrain_layer(self, measure, height_unit)

    def indicator(self, target: Target) -> "Layer":
        """1 in a class or in polygons, and 0 elsewhere. Its `mean_within` is their share.

        Parameters
        ----------
        target
            One or more names of classes; codes, if the layer has no classes; or `Features`, for
            which this layer gives only the extent and the cells of maps.

        Examples
        --------
        >>> forest = Layer(example_data("elk/landcover.tif"), nodata=0).indicator([1, 2, 3])
        """
        from bayes_issa.data.habitat.derived.layers import indicator_layer

        return indicator_layer(self, target)

    def distance_to(self, target: Target, *, signed: bool = False, strict: bool = False) -> "Layer":
        """Metres over the ground to the nearest cell of a class, or to the nearest feature.

        Parameters
        ----------
        target
            As for `indicator`, but features may also be points and lines.
        signed
            Within the class or a polygon, give minus the distance to the outside, and not 0.
        strict
            Give no data where a no-data cell or the raster's edge is nearer than the class,
            which could lie there unseen. Otherwise, measure to the nearest known cell.

        Examples
        --------
        >>> to_forest = Layer(example_data("fisher/landuse.tif")).distance_to([41, 42, 43])
        """
        from bayes_issa.data.habitat.derived.layers import distance_layer

        return distance_layer(self, target, signed, strict)

    def mean_within(self, radius: float, *, min_cover: float = 1.0) -> "Layer":
        """The mean over a circle around each cell's centre, with cells weighted by area in it.

        Parameters
        ----------
        radius
            In metres on the ground.
        min_cover
            The share of the circle that must have data, or the result has none. The mean is
            over that part. A cell that itself has no data never gets a value.

        Examples
        --------
        >>> smooth = Layer(example_data("elk/elevation.tif")).mean_within(500)
        """
        from bayes_issa.data.habitat.derived.layers import mean_layer

        return mean_layer(self, radius, min_cover)

    def time_since(
        self,
        *others: "Layer | str | os.PathLike[str]",
        never: float | None = None,
        counts_from: str | None = None,
        nodata_is_never: bool | None = None,
    ) -> "Layer":
        """The step's year less that of the last event before it, from this raster of years.

        Cells hold the year of an event, such as a fire or a harvest, or 0 for none. An event that
        is later than the step is ignored.

        Parameters
        ----------
        others
            More rasters of years, in any order, for cells that had several events.
        never
            Required: the value where no event came before the step.
        counts_from
            The month and day, such as ``"09-01"``, from which an event counts in its own year,
            with the value 0. By default it counts only from the next year, with the value 1.
        nodata_is_never
            Whether cells without data had no event. Needed if a raster has such cells and no 0.

        Examples
        --------
        >>> since_fire = Layer("fire_year.tif").time_since(never=100)
        """
        from bayes_issa.data.habitat.varying.events import TimeSince

        layers = [other if isinstance(other, Layer) else Layer(other) for other in others]
        return TimeSince(self, layers, never, counts_from, nodata_is_never)

    def _derive(
        self, make: Callable[["Layer"], Cells], call: str, unit: str | None, *, costly: bool = False
    ) -> "Layer":
        """The layer whose cells `make` computes from a single raster. `costly` ones may wait."""
        from bayes_issa.data.habitat.derived.layers import Computed

        return Computed(self, make(self), f"{self!r}.{call}", extended(self.recipe, call), unit)

    # TEMPORARY
    def __getattr__(self, name: str) -> Any:
        old = {"_varies_with": "varies_with", "_sample_steps": "sample_steps", "_codes": "codes"}
        old |= {"_recipe": "recipe", "_held": "raster_at", "_class_signs": "likely_codes"}
        old |= {"_keys": "raster_keys", "_keys_at": "raster_keys_at", "_piece": "raster_of"}
        old |= {"_pieces": "rasters_for"}
        if name not in old:
            raise AttributeError(name)
        return getattr(self, old[name])
