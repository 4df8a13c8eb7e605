"""Check a request for a map, and settle its defaults in a `Plan`."""

import math
from collections.abc import Mapping

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.landscape import Landscape, finest_layer
from bayes_issa.geo.grid import Bounds
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.cost import fewest_draws
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Plan, Tracked
from bayes_issa.space_use.maps.starts import (
    Origin,
    origin_extent,
    read_origin,
    require_on_grid,
)
from bayes_issa.space_use.scene.frame import Frame, bounds_around, bounds_doubts, make_frame
from bayes_issa.space_use.scene.grounds import dated_layers, ground_keys
from bayes_issa.space_use.scene.regions import Region, covered, extent, read_region, united
from bayes_issa.space_use.scene.schedule import (
    EQUINOX,
    Moment,
    Schedule,
    make_schedule,
)
from bayes_issa.space_use.scene.sites import check_layers, regrouping_doubts
from bayes_issa.space_use.scene.terms import has_neighbours, kernel_of

_MARGIN_STEPS = 5
# Over three sds of a persistent walk's spread, in mean steps for each root of a step.
_REACH = 4.5


def make_plan(
    design: Design,
    land: Landscape,
    options: MapOptions,
    tracked: Tracked | None = None,
    *,
    length: float = 0.0,
    frame: Frame | None = None,
) -> Plan:
    """Check a request and settle its defaults.

    Without `tracked`, the default area is the whole of the finest layer. `length` is a mean step,
    for the margin, and `frame` that of an earlier map.
    """
    kernel_of(design)
    options.require_room(fewest_draws(options.prob) if tracked else 1)
    check_layers(design, land)
    _check_herd(design, options.herd, tracked.animals if tracked else None)
    crs = (frame.points if frame else finest_layer(land).grid).crs
    origin = None if options.start is None else read_origin(options.start, crs)
    barriers, study = (
        [] if (given := getattr(options, name)) is None else read_region(name, given, crs)
        for name in ("barriers", "study_area")
    )
    doubts = [*regrouping_doubts(design, land), *bounds_doubts(land, options.bounds)]
    if frame is None:
        bounds, area = _area(land, options, tracked, origin, study, length)
        frame = make_frame(land, bounds, options.resolution)
    else:
        area = "the area of the first map"
        doubts += _finer_layer_doubts(land, frame)
    if origin is not None:
        require_on_grid(origin, frame.points)

    closed, inside = (covered(part, frame.points) if part else None for part in (barriers, study))
    if inside is not None and not inside.any():
        raise BayesIssaError(_covers_nothing("study_area", frame))
    if closed is not None and not closed.any():
        raise BayesIssaError(
            f"{_covers_nothing('barriers', frame)} If none lies here, give barriers=[]."
        )
    keys, tracked = ground_keys(design, land), tracked or Tracked()
    held, schedule = _timing(design, land, options, keys, tracked.day, frame)
    masks = origin, closed, inside
    plan = Plan(design, land, options, frame, schedule, area, keys, held, *masks, doubts, tracked)
    plan.engine()
    return plan


def _area(
    land: Landscape,
    options: MapOptions,
    tracked: Tracked | None,
    origin: Origin | None,
    study: Region,
    length: float,
) -> tuple[Bounds | None, str]:
    """The bounds, and words for them."""
    if options.bounds is not None:
        return options.bounds, "the given bounds"
    grid = finest_layer(land).grid
    margin = max(_MARGIN_STEPS * length, grid.cell_size)
    boxes = [extent("study_area", study, grid.crs)] if study and tracked else []
    if tracked and origin is not None:
        require_on_grid(origin, grid)
        box = united([origin_extent(origin, grid.crs), *boxes])
        margin += _REACH * math.sqrt(options.steps or 0) * length
        bounds = bounds_around(land, "The start", box, grid.crs, margin)
        return bounds, "the ground within the walk's reach"
    if boxes:
        bounds = bounds_around(land, "The study area", boxes[0], grid.crs, margin)
        return bounds, "the study area and a margin"
    if tracked and tracked.bounds:
        bounds = bounds_around(land, "The tracked area", tracked.bounds, tracked.crs, margin)
        return bounds, "the tracks and a margin"
    return None, "the whole of the finest layer"


def _finer_layer_doubts(land: Landscape, frame: Frame) -> list[str]:
    size, spacing = finest_layer(land).grid.cell_size, frame.points.cell_size
    message = (
        f"A layer has cells of {size:.3g} m, but is read every {spacing:.3g} m as for the first "
        "map, which can miss thin features. Give the first map a layer on that grid too."
    )
    return [message] if size < 0.9 * spacing else []


def _covers_nothing(name: str, frame: Frame) -> str:
    return (
        f"{name}= covers the centre of no cell of the map. Check its CRS and the bounds. Polygons "
        f"must be wider than the finest layer's {frame.points.cell_size:.3g} m."
    )


def _check_herd(design: Design, herd: int | None, tracked: int | None) -> None:
    if herd and not has_neighbours(design):
        raise BayesIssaError(
            "herd= is for a model with dist_neighbour_. Without it, animals do not affect each "
            "other: leave it out."
        )
    if has_neighbours(design) and (herd or tracked or 0) < 2:
        raise BayesIssaError(
            "The distance to a neighbour needs other animals on the map. Say how many walk "
            "together, as in herd=5."
        )


def _timing(
    design: Design,
    land: Landscape,
    options: MapOptions,
    keys: list[str],
    usual_day: pd.Timestamp | None,
    frame: Frame,
) -> tuple[Moment, Schedule]:
    """Split `at` into what picks the ground and what sets the clock and the traits."""
    at, held, day = options.at, {}, options.day or usual_day
    if isinstance(at, Mapping):
        held = {key: at[key] for key in keys if key in at}
        used = {variable.name for variable in design.variables}
        at = {name: value for name, value in at.items() if name in used or name not in held}
    undated = day is None and options.time is None and isinstance(at, Mapping | None)
    if undated and (dated := dated_layers(land)):
        raise BayesIssaError(
            f"The layers {quoted(dated)} change in time, so the map needs a date. Give one, as in "
            "day='2020-06-21'."
        )
    day, fix = day or EQUINOX, usual_day or EQUINOX
    schedule = make_schedule(
        design, at, day, frame.points, steps=options.steps, time=options.time, fix=fix
    )
    return held, schedule
