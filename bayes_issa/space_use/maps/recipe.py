"""What a map remembers of how it was made, so that a scenario can be made alike."""

import base64
import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.geo.grid import Grid
from bayes_issa.space_use.maps.cost import Size
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Plan
from bayes_issa.space_use.maps.starts import start_area, start_weights
from bayes_issa.space_use.scene.barriers import Barriers, Wall
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.map_format import open_netcdf, require_map_format
from bayes_issa.space_use.scene.regions import Picture
from bayes_issa.space_use.scene.sampling import Scattered

_PLACES = ("start", "barriers", "study_area")
_DATES = ("day", "time")
_RUNNING = ("like", "executor", "progress")
_IN_ATTRS = ("level", "seed", "bounds")
# The rest decide which draws and cells there are, or what they mean.
_CHANGEABLE = ("barriers", "state", "start", "heading", "at", *_DATES)

AT_REPLACED = FindingKind(
    "at-replaced",
    "caution",
    "map",
    "at={new!r} replaces the first map's at={old!r}, since a time and values cannot be held "
    "together. The change holds that too.",
    "Give both maps the same kind.",
)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The choices behind a fit's map, with every default filled in."""

    options: MapOptions
    size: Size
    draws_id: str
    readings: dict[str, np.ndarray]

    def changed(self, given: MapOptions) -> MapOptions:
        """The first map's options, with those that a scenario may change taken from `given`."""
        own, defaults = vars(self.options), vars(MapOptions())
        changes = {name: getattr(given, name) for name in _RUNNING}
        for name, value in (vars(given) | {"level": str(given.level)}).items():
            is_default = value is None or (defaults[name] is not None and value == defaults[name])
            if is_default or name in _RUNNING:
                continue
            if name in _CHANGEABLE:
                changes[name] = value
            elif name in ("study_area", "bounds") or value != own[name]:
                raise BayesIssaError(
                    f"like= takes {name}= from the first map, so that the two can be compared. "
                    "Leave it out here, and give it to the first."
                )
        old, new = self.options.at, changes.get("at")
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            changes["at"] = {**old, **new}
        elif old and new is not None and isinstance(old, Mapping) != isinstance(new, Mapping):
            warn(AT_REPLACED(new=new, old=old))
        if changes.keys() & _DATES or not isinstance(changes.get("at"), Mapping | None):
            held = self.options.at if isinstance(self.options.at, Mapping) else None
            changes = {"at": held, **dict.fromkeys(_DATES), **changes}
        options = replace(self.options, **changes)
        options.check_kind()
        return options


def follow_like(options: MapOptions) -> tuple[MapOptions, Recipe | None]:
    """Take the options, level and seed included, from the earlier map if `like` gives one."""
    recipe = None if options.like is None else read_recipe(options.like)
    return recipe.changed(options) if recipe else options, recipe


def with_recipe(
    ud: xr.Dataset, plan: Plan, size: Size, readings: Mapping[str, np.ndarray] | None = None
) -> xr.Dataset:
    """Keep the recipe in a coordinate, where it survives slicing and NetCDF.

    A map with home ranges has the `readings` of the landscape that they were learnt on.
    """
    apart = (*_PLACES, *_RUNNING, *_IN_ATTRS, "home_range")
    plain = {name: value for name, value in vars(plan.options).items() if name not in apart}
    plain |= {"draws": size.draws, "engine": ud.attrs["engine"]}
    arrays: dict[str, np.ndarray | None] = {"study_area": plan.inside}
    walls = plan.barriers.walls if plan.barriers else ()
    if plan.barriers:
        arrays["barriers"] = plan.barriers.closed
    frame, origin = size.frame, plan.origin
    if isinstance(origin, np.ndarray):
        plain["start"] = origin.tolist()
    elif origin is not None and (area := start_area(origin, frame)) is not None:
        arrays["start_area"] = area  # whole, since a scenario's fence may part a cell
    elif origin is not None:
        arrays["start"] = start_weights(origin, frame)[0]
    recipe = {
        "options": plain,
        "places": {name: _packed(array) for name, array in arrays.items() if array is not None},
        "walls": [(_packed(wall.segments), wall.permeability, wall.is_area) for wall in walls],
        "transform": frame.points.transform[:6],
        "shape": frame.points.shape,
        "block": frame.block,
        "effort": size.effort,
        "sampled": isinstance(frame.points, Scattered),
    }
    if readings is not None:
        recipe["readings"] = {k: (_packed(v), v.dtype.str, v.shape) for k, v in readings.items()}
    about = {
        "long_name": "how the map was made, for like=",
        "json": json.dumps(recipe, default=_plain),
    }
    return ud.assign_coords(recipe=((), 0, about))


def read_recipe(like: object) -> Recipe:
    """Read that of a map, or of the NetCDF file of one."""
    if isinstance(like, str | os.PathLike):
        try:
            with open_netcdf(Path(like).expanduser()) as opened:
                return read_recipe(opened)
        except OSError as error:
            raise BayesIssaError(
                f"like='{like}' is no NetCDF file that can be read. Save the first map with "
                "write_netcdf: a GeoTIFF lacks the draws."
            ) from error
    require_map_format(like)
    if not (isinstance(like, xr.Dataset) and "recipe" in like.variables and "seed" in like.attrs):
        raise BayesIssaError(
            "like= takes the whole result of this fit's ud(), with its coordinates and "
            f"attributes, which this {type(like).__name__} is not."
        )
    recipe = json.loads(like["recipe"].attrs["json"])
    crs = pyproj.CRS.from_wkt(like["spatial_ref"].attrs["crs_wkt"])
    points = Grid(Affine(*recipe["transform"]), tuple(recipe["shape"]), crs)
    read = Scattered(**vars(points)) if recipe.get("sampled") else points
    frame, options = Frame(read, tuple(recipe["block"])), recipe["options"]
    for name, text in recipe["places"].items():
        grid, kind = (frame.grid, "<f8") if name == "start" else (points, "?")
        values = _unpacked(text, kind).reshape(grid.shape)
        options[name.replace("start_area", "start")] = Picture(values, grid)
    if "barriers" in options:
        # A map without walls was made with steps passing over its closed ground.
        walls = (
            Wall(_unpacked(text, "<f8").reshape(-1, 4), *rest)
            for text, *rest in recipe.get("walls", ())
        )
        options["barriers"] = Barriers(points, options["barriers"].values, tuple(walls))
    size, attrs = Size(frame, options["draws"], recipe["effort"]), like.attrs
    options |= {"level": attrs["level"], "seed": int(attrs["seed"])}
    readings = {
        key: _unpacked(text, kind).reshape(shape)
        for key, (text, kind, shape) in recipe.get("readings", {}).items()
    }
    options["home_range"] = "readings" in recipe
    return Recipe(MapOptions(**options), size, attrs["draws_id"], readings)


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def _unpacked(text: str, kind: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind).copy()


def _plain(value: Any) -> object:
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        return value.item()
    return dict(value) if isinstance(value, Mapping) else str(value)
