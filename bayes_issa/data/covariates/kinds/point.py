"""The distance to a point, and the heading relative to it."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.base import Covariate, Need, Tag
from bayes_issa.data.covariates.instructions import Instructions, Op
from bayes_issa.data.covariates.kinds.plane import (
    ENDS,
    STARTS,
    cosines_with,
    lacks_crs,
    on_plane,
    plane_crs,
    require_columns,
)
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.expressions.parse import read_call
from bayes_issa.geo.globe import geocentric, over_ground
from bayes_issa.geo.grid import Grid, cell_positions
from bayes_issa.geo.projection import LONLAT, crs_label, parse_crs, transform_points

POINT_FUNCTIONS: dict[str, Tag] = {
    "cos_towards": "path",
    "distance_to": "end",
    "start_distance_to": "start",
}
CENTRE_XY, CENTRE_LONLAT = ("centre_x", "centre_y"), ("centre_lon", "centre_lat")

_OPS = {"path": Op.COS_TOWARDS, "end": Op.DISTANCE, "start": Op.START_DISTANCE}
_FAR, _TOO_FAR = 100_000.0, 1_000_000.0  # metres from every step

FAR_POINT = FindingKind(
    "far-point",
    "caution",
    "coefficients",
    "{point}, which puts it over {km:,.0f} km from every step.",
    "{fix}",
    when=f"A point or a centre lies over {_FAR / 1000:.0f} km away. Write it as lon= and lat=, "
    "and check their order and signs.",
)


class Point(Covariate):
    """One of `POINT_FUNCTIONS`, of a point that the formula gives."""

    source, is_derived = "bias", True
    needs: ClassVar[tuple[Need, ...]] = ("place",)

    @classmethod
    def named(cls, name: str) -> Self | None:
        call = read_call(name)
        if call is None or call.function not in POINT_FUNCTIONS:
            return None
        (x, y), crs = call.numbers, LONLAT.srs if call.lonlat else None
        return cls(name, POINT_FUNCTIONS[call.function], places=(("", x, y),), crs=crs)

    @classmethod
    def may_be_stored_as(cls, name: str) -> bool:
        return True  # a fit that was saved without places has none in its names either

    def found_in(self, table: StepTable) -> Self:
        require_columns(table, self.name, STARTS, () if self.depends == "start" else ENDS)
        return self._placed(table)

    def known_from(self, part: StepTable) -> Self:
        return Covariate.known_from(self._placed(part) if self.learnt else self, part)

    def _placed(self, table: StepTable) -> Self:
        points, crs = self._given_points(table), plane_crs(table)
        if points["id"].duplicated().any():  # a centre that moves can be fitted, but not mapped
            return self
        places = tuple((str(id), float(x), float(y)) for id, x, y in points.to_numpy())
        return replace(self, places=places, crs=crs.to_wkt() if crs else None)

    @property
    def domain(self) -> tuple[float, float]:
        return (-1.0, 1.0) if self.depends == "path" else (0.0, np.inf)

    @property
    def value_unit(self) -> str:
        return "cosine" if self.depends == "path" else "m"

    def compute(self, table: StepTable) -> Floats:
        return table.once((self.name, self.places), lambda: self._measured(table))

    @property
    def grid_obstacle(self) -> str | None:
        return super().grid_obstacle if self.depends == "path" else None

    def on_grid(self, grid: Grid, land: Landscape, animal: str | None = None) -> Floats:
        if self.grid_obstacle:
            return super().on_grid(grid, land, animal)
        return self.distances(*grid.centres(), grid.crs, animal)

    def emit(self, program: Instructions) -> int:
        position = [program.given(("variable", name)) for name in self._position_names]
        return program.emit(_OPS[self.depends], *position)

    def givens(self, grid: Grid, animal: str | None) -> dict[str, float]:
        return dict(zip(self._position_names, self._position(grid, animal), strict=True))

    @property
    def steady_power(self) -> int | None:
        return 2 if self.depends == "end" else None

    def heads_for(self, grid: Grid, animal: str | None) -> tuple[float, float] | None:
        return self._position(grid, animal) if self.depends == "path" else None

    def point(self, crs: pyproj.CRS, animal: str | None = None) -> tuple[float, float]:
        """The point, or the centre of `animal`, in `crs`."""
        points = {name: (x, y) for name, x, y in self.places or ()}
        key = str(animal) if "id" in self.needs else ""
        if key not in points:
            raise BayesIssaError(
                f"'{self.name}' cannot be predicted, because the fit does not hold one fixed "
                "centre for each animal. Give each a single centre, and fit again."
            )
        x, y = transform_points(*points[key], self.crs or crs, crs)
        return float(x), float(y)

    def distances(self, x: Floats, y: Floats, crs: pyproj.CRS, animal: str | None = None) -> Floats:
        """Metres from positions in `crs` to `point`: as in the fit, or else over the ground."""
        own = parse_crs(self.crs or crs)
        east, north = self.point(own, animal)
        if self.crs and own.is_projected:
            x, y = transform_points(x, y, crs, own)
            return np.hypot(x - east, y - north)
        chord = geocentric(x, y, crs) - geocentric(np.array(east), np.array(north), own)
        return over_ground(np.linalg.norm(chord, axis=-1))

    @property
    def _position_names(self) -> tuple[str, str]:
        return f"`column of {self.name}`", f"`row of {self.name}`"

    def _position(self, grid: Grid, animal: str | None) -> tuple[float, float]:
        x, y = np.array(self.point(grid.crs, animal))[:, None]
        (row,), (column,) = cell_positions(grid, x, y, grid.crs)
        return column, row

    def _given_points(self, table: StepTable) -> pd.DataFrame:
        """``id x y`` of what becomes `places`, on the plane."""
        if self.crs and table.crs is None:
            raise lacks_crs(self.name)
        point = pd.DataFrame(list(self.places or ()), columns=["id", "x", "y"])
        return placed_on_plane(table, f"The point of '{self.name}'", point, lonlat=bool(self.crs))

    def _targets(self, table: StepTable) -> tuple[Floats, Floats, Floats]:
        """Each stratum's point, and its mean squared error."""
        places = pd.DataFrame(list(self.places or ()), columns=["id", "x", "y"]).set_index("id")
        keys = table.shared["id"] if "id" in self.needs else [""] * len(table)
        x, y = places.reindex(keys).to_numpy(float).T
        if self.crs:
            x, y = transform_points(x, y, self.crs, plane_crs(table))
        return x, y, np.zeros(len(table))

    def _measured(self, table: StepTable) -> Floats:
        """To an uncertain point, distances are root mean squares."""
        (x, y, error), sizes = self._targets(table), table.sizes
        if self.depends == "end":
            x2, y2 = on_plane(table, table.steps, ENDS)
            east, north = np.repeat(x, sizes) - x2, np.repeat(y, sizes) - y2
            return np.sqrt(east**2 + north**2 + np.repeat(error, sizes))
        x1, y1 = on_plane(table, table.shared, STARTS)
        exact = np.hypot(x - x1, y - y1)
        distances = np.sqrt(exact**2 + error)
        if self.depends == "start":
            return np.repeat(distances, sizes)
        certainty = np.divide(exact, distances, out=np.ones(len(exact)), where=distances > 0)
        return cosines_with(table, x - x1, y - y1) * np.repeat(certainty, sizes)


def placed_on_plane(
    table: StepTable, label: str, points: pd.DataFrame, *, lonlat: bool
) -> pd.DataFrame:
    """Move the user's points to the plane, unless they seem to be in another CRS."""
    given = points.dropna().drop_duplicates()
    if lonlat:
        x, y = transform_points(points["x"], points["y"], LONLAT, plane_crs(table))
    else:
        x, y = on_plane(table, points, ("x", "y"))
    moved = points.assign(x=x, y=y)
    starts = np.array(on_plane(table, table.used_at_first, STARTS))
    found = moved.loc[given.index, ["x", "y"]].to_numpy(float)
    beyond = found - found.clip(np.nanmin(starts, axis=1), np.nanmax(starts, axis=1))
    metres = np.nan_to_num(np.hypot(*beyond.T), nan=np.inf)
    if not (metres > _FAR).any():
        return moved
    (_, east, north), farthest = given.iloc[metres.argmax()], metres.max()
    system = "longitude and latitude" if lonlat else table.crs and crs_label(table.crs)
    reading = f"{label}, ({east:.10g}, {north:.10g}), is read in {system or 'the units of x1_'}"
    fix = (
        "Check that they are not swapped."
        if lonlat
        else (
            "For longitude and latitude, write (lon=..., lat=...), or name a centre's columns "
            f"{quoted(CENTRE_LONLAT)}."
        )
    )
    if np.isinf(farthest):
        raise BayesIssaError(f"{reading}, where it is no place on the steps' map. {fix}")
    far = f"{reading}, which puts it over {farthest / 1000:,.0f} km from every step. {fix}"
    in_degrees = lonlat or (table.crs is not None and table.crs.is_geographic)
    if not in_degrees and abs(east) <= 360 and abs(north) <= 180:
        raise BayesIssaError(far)
    if farthest > _TOO_FAR:
        raise BayesIssaError(f"{far} For a goal that really is so far, use cos_bearing.")
    warn(FAR_POINT(point=reading, km=farthest / 1000, fix=fix))
    return moved
