"""Headings and distances relative to a bearing, a point or each animal's centre."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.data.covariates.learnt_centres import centres_so_far
from bayes_issa.data.covariates.plane import ENDS, STARTS, on_plane, plane_crs, require_columns
from bayes_issa.data.covariates.specs import CENTRE_TERMS, Spec, spec_of
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Variable
from bayes_issa.data.tables.columns import as_numbers
from bayes_issa.geo.projection import (
    ELLIPSOID,
    LONLAT,
    crs_label,
    to_lonlat,
    transform_points,
)

_CENTRE_XY, _CENTRE_LONLAT = ("centre_x", "centre_y"), ("centre_lon", "centre_lat")
_FAR, _TOO_FAR = 100_000.0, 1_000_000.0  # metres from every step


def bearing_vectors(x: Floats, y: Floats, crs: pyproj.CRS, degrees: float) -> tuple[Floats, Floats]:
    """The change of x and y over one metre on a true compass bearing, at each point."""
    lon, lat = to_lonlat(x, y, crs)
    azimuths, metres = np.full(lon.shape, degrees), np.ones(lon.shape)
    next_lon, next_lat, _ = ELLIPSOID.fwd(lon, lat, azimuths, metres)
    x0, y0 = transform_points(lon, lat, LONLAT, crs)
    x1, y1 = transform_points(next_lon, next_lat, LONLAT, crs)
    return x1 - x0, y1 - y0


def with_places(strata: StepTable, variable: Variable) -> Variable:
    """Note the point, or each animal's centre, in the CRS that the strata are measured in."""
    name = variable.name
    require_columns(strata, name, STARTS, () if variable.tag == "start" else ENDS)
    crs = plane_crs(strata)
    if crs is None and (variable.crs or name.startswith("cos_bearing")):
        raise _needs_crs(name)
    if variable.places:
        _, x, y = variable.places[0]
        point = pd.DataFrame({"id": [""], "x": x, "y": y})
        points = _projected(strata, f"The point of '{name}'", point, lonlat=bool(variable.crs))
    elif name in CENTRE_TERMS:
        points = _centres(strata, name).dropna().drop_duplicates()
        if points["id"].duplicated().any():  # a centre that moves can be fitted, but not mapped
            return variable
    else:
        return variable
    places = tuple((str(id), float(x), float(y)) for id, x, y in points.to_numpy())
    return replace(variable, places=places, crs=crs.to_wkt() if crs else None)


def as_fitted(strata: StepTable, variable: Variable) -> Variable:
    """In a model, a centre that comes from the track itself is learnt from its past alone."""
    if variable.name not in CENTRE_TERMS or _centre_columns(strata):
        return variable
    require_columns(strata, variable.name, (*STARTS, "t1_"), ())
    return replace(variable, learnt=True)


def bias_values(strata: StepTable, variable: Variable) -> Floats:
    """A bias on every row. To an uncertain centre, distances are root mean squares."""
    spec, sizes = spec_of(variable), strata.sizes
    assert spec is not None
    x1, y1 = on_plane(strata, strata.shared, STARTS)
    if spec.kind == "cos_bearing":
        crs = plane_crs(strata)
        assert crs is not None
        return _cosines(strata, *bearing_vectors(x1, y1, crs, spec.numbers[0]))
    x, y, error = _learnt(strata) if variable.learnt else (*_targets(strata, spec), 0 * x1)
    if spec.kind == "distance_to":
        x2, y2 = on_plane(strata, strata.steps, ENDS)
        east, north = np.repeat(x, sizes) - x2, np.repeat(y, sizes) - y2
        return np.sqrt(east**2 + north**2 + np.repeat(error, sizes))
    exact = np.hypot(x - x1, y - y1)
    distances = np.sqrt(exact**2 + error)
    if spec.kind == "start_distance_to":
        return np.repeat(distances, sizes)
    certainty = np.divide(exact, distances, out=np.ones(len(exact)), where=distances > 0)
    return _cosines(strata, x - x1, y - y1) * np.repeat(certainty, sizes)


def _learnt(strata: StepTable) -> tuple[Floats, Floats, Floats]:
    """The centre as known at the start of each stratum, and its mean squared error."""
    used, keys = strata.used_at_first, ["id", "t1_"]
    x, y = on_plane(strata, used, STARTS)
    starts = used[keys].assign(place=x + 1j * y).dropna().drop_duplicates(keys).sort_values(keys)
    found = centres_so_far([own.to_numpy() for _, own in starts.groupby("id", sort=False)["place"]])
    mean, error = map(np.concatenate, zip(*found, strict=True))
    known = starts[keys].assign(x=mean.real, y=mean.imag, error=error)
    x, y, error = strata.shared[keys].merge(known, how="left")[["x", "y", "error"]].to_numpy().T
    return x, y, error


def _cosines(strata: StepTable, east: Floats, north: Floats) -> Floats:
    """Between each step and its stratum's direction. 0 where either has no length."""
    sizes = strata.sizes
    if strata.table_roles:
        starts, ends = (
            on_plane(strata, strata.shared, STARTS),
            on_plane(strata, strata.steps, ENDS),
        )
        dx, dy = (end - np.repeat(start, sizes) for start, end in zip(starts, ends, strict=True))
    else:  # a control can be too short to change a coordinate
        heading = strata.steps["direction_p"].to_numpy()
        dx, dy = np.nan_to_num(np.cos(heading)), np.nan_to_num(np.sin(heading))
    # A used step without a heading says nothing about direction, so nor may its controls.
    moved = np.hypot(dx, dy)
    lengths = moved * np.repeat(np.hypot(east, north) * (moved[strata.first_rows] != 0), sizes)
    dots = dx * np.repeat(east, sizes) + dy * np.repeat(north, sizes)
    return np.divide(dots, lengths, out=np.zeros(len(dots)), where=lengths != 0)


def _targets(strata: StepTable, spec: Spec) -> tuple[Floats, Floats]:
    """Each stratum's point."""
    if spec.by_animal and (spec.places is None or _centre_columns(strata)):
        x, y = _centres(strata, spec.name)[["x", "y"]].to_numpy(float).T
        return x, y
    places = pd.DataFrame(list(spec.places or ()), columns=["id", "x", "y"]).set_index("id")
    keys = strata.shared["id"] if spec.by_animal else [""] * len(strata)
    x, y = places.reindex(keys).to_numpy(float).T
    return transform_points(x, y, spec.crs, plane_crs(strata)) if spec.crs else (x, y)


def _centres(strata: StepTable, name: str) -> pd.DataFrame:
    """``id x y`` for each stratum: from the user's columns, or the mean of the animal's starts."""
    ids = strata.shared["id"]
    if columns := _centre_columns(strata):
        if columns == _CENTRE_LONLAT and strata.crs is None:
            raise _needs_crs(name)
        x, y = (as_numbers(strata.shared[column]) for column in columns)
        points = pd.DataFrame({"id": ids, "x": x, "y": y})
        label = f"The centre in {quoted(columns)}"
        return _projected(strata, label, points, lonlat=columns == _CENTRE_LONLAT)
    used = strata.used_at_first
    x, y = on_plane(strata, used, STARTS)
    means = pd.DataFrame({"x": x, "y": y}).groupby(used["id"].to_numpy()).mean()
    return means.reindex(ids.to_numpy()).reset_index(names="id")


def _centre_columns(strata: StepTable) -> tuple[str, str] | None:
    names = (*_CENTRE_XY, *_CENTRE_LONLAT)
    given = tuple(name for name in names if strata.has(name))
    if not given:
        return None
    if given not in (_CENTRE_XY, _CENTRE_LONLAT) or not set(given) <= set(strata.shared):
        raise BayesIssaError(
            f"The animals' centres need either {quoted(_CENTRE_XY)} or {quoted(_CENTRE_LONLAT)}, "
            f"with one value for each stratum, but the data have {quoted(given)}. Give one pair."
        )
    return given[0], given[1]


def _projected(
    strata: StepTable, label: str, points: pd.DataFrame, *, lonlat: bool
) -> pd.DataFrame:
    """Move the user's points to the plane, unless they seem to be in another CRS."""
    given = points.dropna().drop_duplicates()
    if lonlat:
        x, y = transform_points(points["x"], points["y"], LONLAT, plane_crs(strata))
    else:
        x, y = on_plane(strata, points, ("x", "y"))
    moved = points.assign(x=x, y=y)
    starts = np.array(on_plane(strata, strata.used_at_first, STARTS))
    found = moved.loc[given.index, ["x", "y"]].to_numpy(float)
    beyond = found - found.clip(np.nanmin(starts, axis=1), np.nanmax(starts, axis=1))
    metres = np.nan_to_num(np.hypot(*beyond.T), nan=np.inf)
    if not (metres > _FAR).any():
        return moved
    (_, east, north), farthest = given.iloc[metres.argmax()], metres.max()
    system = "longitude and latitude" if lonlat else strata.crs and crs_label(strata.crs)
    reading = f"{label}, ({east:.10g}, {north:.10g}), is read in {system or 'the units of x1_'}"
    fix = (
        "Check that they are not swapped."
        if lonlat
        else (
            "For longitude and latitude, write (lon=..., lat=...), or name a centre's columns "
            f"{quoted(_CENTRE_LONLAT)}."
        )
    )
    if np.isinf(farthest):
        raise BayesIssaError(f"{reading}, where it is no place on the steps' map. {fix}")
    far = f"{reading}, which puts it over {farthest / 1000:,.0f} km from every step. {fix}"
    in_degrees = lonlat or (strata.crs is not None and strata.crs.is_geographic)
    if not in_degrees and abs(east) <= 360 and abs(north) <= 180:
        raise BayesIssaError(far)
    if farthest > _TOO_FAR:
        raise BayesIssaError(f"{far} For a goal that really is so far, use cos_bearing.")
    warn(far)
    return moved


def _needs_crs(name: str) -> BayesIssaError:
    return BayesIssaError(
        f"'{name}' needs to know where on Earth the table's coordinates are. Give read_strata crs=."
    )
