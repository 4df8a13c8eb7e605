"""What the terms that are computed from a step's coordinates mean, as plain data."""

from dataclasses import dataclass

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.variables import (
    PREVIOUS_NAMES,
    STEP_TAGS,
    Source,
    Tag,
    Variable,
    layer_values,
)
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.expressions.calls import Call
from bayes_issa.expressions.parse import call_name, read_call
from bayes_issa.expressions.tree import Expression, evaluate_checked, variable_names
from bayes_issa.expressions.values import Classes
from bayes_issa.geo.clock import CLOCK_NAMES
from bayes_issa.geo.globe import geocentric, over_ground
from bayes_issa.geo.projection import LONLAT, parse_crs, transform_points

SWEEPS = ("along", "crossings", "ellipse", "bridge")
# Each is a function of a point, with the animal's own centre as the point.
CENTRE_TERMS = {
    "cos_centre_": "cos_towards",
    "dist_centre_": "distance_to",
    "dist_centre_start": "start_distance_to",
}
NEIGHBOUR_TERMS = {
    "dist_neighbour_": "dist_neighbour",
    "dist_neighbour_start": "dist_neighbour_start",
}
# No layer and no new column may have one of these names.
COMPUTED_NAMES = (*PREVIOUS_NAMES, *CENTRE_TERMS, *NEIGHBOUR_TERMS)

_KINDS: dict[str, tuple[Source, Tag]] = {
    **dict.fromkeys(SWEEPS, ("sweep", "path")),
    "cos_bearing": ("bias", "path"),
    "cos_towards": ("bias", "path"),
    "distance_to": ("bias", "end"),
    "start_distance_to": ("bias", "start"),
    "dist_neighbour": ("neighbour", "path"),
    # To a map this is one more condition that changes in time, which `at` can fix.
    "dist_neighbour_start": ("neighbour", "time"),
}


@dataclass(frozen=True)
class Spec:
    """How to compute a variable.

    Attributes
    ----------
    kind
        The function: one of `SWEEPS`, ``cos_bearing``, ``cos_towards``, ``distance_to``,
        ``start_distance_to``, ``dist_neighbour`` or ``dist_neighbour_start``.
    layer, inner
        For a sweep, the layer and the expression of it that is taken on each cell.
    numbers
        The ellipse's ratio, the bridge's sd, the bearing in degrees, or the gap in seconds.
    places, crs
        As in `Variable`. Without a CRS, places are in that of the map.
    """

    name: str
    kind: str
    layer: str | None = None
    inner: Expression | None = None
    numbers: tuple[float, ...] = ()
    places: tuple[tuple[str, float, float], ...] | None = None
    crs: str | None = None

    @property
    def by_animal(self) -> bool:
        """Whether the point is each animal's own centre."""
        return self.name in CENTRE_TERMS

    def cells(self, layer: Layer, values: Floats) -> Floats:
        """`inner` on what the layer's `read` gave: NaN on no data, infinite where undefined."""
        assert self.inner is not None
        labelled = dict.fromkeys(variable_names(self.inner), layer_values(layer, values))
        result = evaluate_checked(self.inner, labelled)
        if isinstance(result, Classes):
            extra = f", or write {self.layer}_along as a term" if self.kind == "along" else ""
            one = Call(self.kind, ("==", self.inner, ("constant", result.levels[0])), self.numbers)
            raise BayesIssaError(
                f"'{self.name}' needs a number on each cell, but '{self.layer}' has classes. "
                f"Name one, as in {call_name(one)}{extra}."
            )
        cells = np.where(np.isnan(values), np.nan, np.where(np.isfinite(result), result, np.inf))
        if self.kind == "crossings" and len(odd := cells[(np.abs(cells) > 0) & (cells != 1)]):
            raise BayesIssaError(
                f"'{self.name}' needs 0 or 1 on each cell, but one has {odd[0]:g}. Name a class, "
                f"as in crossings({self.layer} == {odd[0]:g}), or give the plain name of a layer "
                "of distance to Features, whose lines are then counted."
            )
        return cells

    def point(self, crs: pyproj.CRS, animal: str | None = None) -> tuple[float, float]:
        """The point, or the centre of `animal`, in `crs`."""
        points = {name: (x, y) for name, x, y in self.places or ()}
        key = str(animal) if self.by_animal else ""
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


def spec_of(variable: Variable) -> Spec | None:
    """How to compute a sweep, a bias or a neighbour's distance. None for any other variable."""
    call = _call(variable.name) if variable.source in ("sweep", "bias", "neighbour") else None
    if call is None:
        return None
    numbers = () if variable.places else call.numbers
    return Spec(
        variable.name,
        call.function,
        variable.layer,
        call.inner,
        numbers,
        variable.places,
        variable.crs,
    )


def computed_variable(name: str) -> Variable | None:
    """The sweep, bias or neighbour's distance of this name, as far as the name alone tells."""
    call = _call(name)
    if call is None or call.function not in _KINDS:
        return None
    source, tag = _KINDS[call.function]
    if call.inner:
        return Variable(name, source, tag, _swept_layer(name, call.inner))
    if len(call.numbers) == 2:
        x, y = call.numbers
        crs = LONLAT.srs if call.lonlat else None
        return Variable(name, source, tag, places=(("", x, y),), crs=crs)
    return Variable(name, source, tag)


def share_name(name: str, level: str) -> str:
    """The variable for one class's share of ``NAME_along``."""
    layer = ("variable", name.removesuffix("_along"))
    return call_name(Call("along", ("==", layer, ("constant", level)), ()))


def _call(name: str) -> Call | None:
    function = (CENTRE_TERMS | NEIGHBOUR_TERMS).get(name)
    return Call(function, None, ()) if function else read_call(name)


def _swept_layer(name: str, inner: Expression) -> str:
    names = variable_names(inner)
    others = (*STEP_TAGS, *CLOCK_NAMES, *COMPUTED_NAMES)
    if len(names) != 1 or any(
        n in others or n.endswith(("_start", "_end")) or read_call(n) for n in names
    ):
        raise BayesIssaError(
            f"'{name}' reads the cells under a step, so it takes the plain name of one layer, "
            f"but it has {quoted(names) or 'none'}. Put the rest outside, as in "
            "along(cover == 'forest'):night."
        )
    return names[0]
