"""Layers that are computed from another: terrain, indicators, distances and focal means."""

from functools import partial

from bayes_issa.core.errors import BayesIssaError, quoted, require_choice, require_number
from bayes_issa.data.habitat.derived.class_distance import (
    ClassDistance,
    InClass,
    class_values,
    coded_target,
)
from bayes_issa.data.habitat.derived.feature_distance import (
    FeatureDistance,
    InPolygons,
    require_polygons,
)
from bayes_issa.data.habitat.derived.focal import focal_mean
from bayes_issa.data.habitat.derived.recipes import written
from bayes_issa.data.habitat.derived.terrain import terrain
from bayes_issa.data.habitat.features import Features
from bayes_issa.data.habitat.layer import Cells, Layer, Target

_TERRAIN_UNITS = {"slope": "°", "northness": "cosine", "eastness": "sine"}


class Computed(Layer):
    """A number computed on request, on the grid of the layer that it comes from."""

    def __init__(
        self, source: Layer, cells: Cells, label: str, recipe: str | None, unit: str | None
    ) -> None:
        vars(self).update(
            path=source.path, grid=source.grid, unit=unit, _cells=cells, recipe=recipe
        )
        self._label = label

    def __repr__(self) -> str:
        return self._label


def terrain_layer(source: Layer, measure: str, height_unit: str | None) -> Layer:
    """See `Layer.terrain`."""
    require_numbers(source, "terrain", "Use a layer of elevation.")
    if height_unit is None and source.unit in ("m", "ft"):
        height_unit = source.unit
    in_feet = measure == "slope" and height_unit == "ft"
    call = written("terrain", repr(measure), height_unit="ft" if in_feet else None)
    make = partial(_terrain, measure, height_unit)
    return source._derive(make, call, _TERRAIN_UNITS.get(measure))


def indicator_layer(source: Layer, target: Target) -> Layer:
    """See `Layer.indicator`."""
    if isinstance(target, Features):
        require_polygons(target, "indicator")
        call = written("indicator", target.recipe)
        return _on_grid(source, InPolygons(target, source.grid), call, "share")
    values = class_values(target, source.levels)
    call = written("indicator", coded_target(values, source.levels, source.codes))
    return source._derive(partial(_members, values), call, "share")


def distance_layer(source: Layer, target: Target, signed: bool, strict: bool) -> Layer:
    """See `Layer.distance_to`."""
    for name, flag in ("signed", signed), ("strict", strict):
        require_choice(name, flag, (True, False))
    if not isinstance(target, Features):
        values = class_values(target, source.levels)
        coded = coded_target(values, source.levels, source.codes)
        call = written("distance_to", coded, signed=signed or None, strict=strict or None)
        make = partial(_class_distance, values, repr(target), signed, strict)
        return source._derive(make, call, "m", costly=True)
    if strict:
        raise BayesIssaError(
            "strict applies to a raster's classes: features have no gaps or edge. Leave it out."
        )
    if signed:
        require_polygons(target, "A signed distance")
    call = written("distance_to", target.recipe, signed=signed or None)
    return _on_grid(source, FeatureDistance(target, source.grid, signed=signed), call, "m")


def mean_layer(source: Layer, radius: float, min_cover: float) -> Layer:
    """See `Layer.mean_within`."""
    fix = "For a class's share, take its indicator first."
    require_numbers(source, "mean_within", fix)
    radius = require_number("mean_within", radius, positive=True)
    share = require_number("min_cover", min_cover)
    if codes := source.likely_codes():
        raise BayesIssaError(
            f"'{source.path}' looks like class codes ({quoted(codes)}), whose mean has no "
            f"meaning. {fix} If they are amounts, give the layer classes=False (in a model file, "
            "classes = false)."
        )
    call = written("mean_within", f"{radius:.10g}", min_cover=None if share == 1 else share)
    return source._derive(partial(_focal_mean, radius, min_cover), call, source.unit)


def require_numbers(layer: Layer, method: str, fix: str) -> None:
    """Refuse a layer that has classes."""
    if layer.levels is not None:
        raise BayesIssaError(
            f"{method} needs numbers, but '{layer.path}' has the classes "
            f"{quoted(layer.levels)}. {fix}"
        )


def _on_grid(source: Layer, cells: Cells, call: str, unit: str) -> Layer:
    """A layer that takes nothing from its source but the grid."""
    return Computed(source, cells, f"{source!r}.{call}", call, unit)


def _terrain(measure: str, height_unit: str | None, source: Layer) -> Cells:
    return terrain(source.read, source.grid, measure, height_unit)


def _members(values: list[int], source: Layer) -> InClass:
    return InClass(source.read, source.sample, source.grid, values)


def _class_distance(
    values: list[int], label: str, signed: bool, strict: bool, source: Layer
) -> Cells:
    return ClassDistance(_members(values, source), label, signed=signed, strict=strict)


def _focal_mean(radius: float, min_cover: float, source: Layer) -> Cells:
    return focal_mean(source.read, source.grid, radius, min_cover)
