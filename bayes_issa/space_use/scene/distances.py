"""Distances to a point, which would otherwise make a site of every point under a map.

A linear term of one changes evenly across a cell, so it is taken in the middle of the cell, or of
its parts. The layers are then read once for all animals' centres.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from affine import Affine

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.expressions.values import Classes
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.sites import Sites, placed_variables

_FEWEST_PARTS = 128**2


def even_distances(design: Design, frame: Frame, length: float) -> list[Covariate]:
    """Those that enter only linearly, if the frame has several points in each part of a cell.

    A part is no longer than about a mean step. If that `length` is 0, for unknown, there are none.
    """
    if not length or _parts(frame, length) >= min(frame.block):
        return []
    factors = (factor for column in design.columns for factor in column.factors)
    curved = {name for f in factors if f.expression[0] != "variable" for name in f.variables}
    distances = (v for v in placed_variables(design) if not v.layer and v.value_unit == "m")
    return [v for v in distances if v.name not in curved]


def with_distances(
    layers: Sites, design: Design, land: Landscape, frame: Frame, length: float, animal: str | None
) -> Sites:
    """Add the `even_distances` to sites that were read without them."""
    side = _parts(frame, length)
    sites, parts, places = layers.once((frame.block, side), lambda: _in_parts(layers, frame, side))
    values = {
        variable.name: variable.on_grid(parts, land, animal).ravel()[places]
        for variable in even_distances(design, frame, length)
    }
    factors = (factor for column in design.columns for factor in column.factors)
    own = {f: f.evaluate(values) for f in factors if values.keys() & set(f.variables)}
    return sites.with_values(values, own, animal)


def _taken(values: Floats | Classes, index: Ints) -> Floats | Classes:
    if isinstance(values, Classes):
        return Classes(values.codes[index], values.levels)
    return values[index]


def _parts(frame: Frame, length: float) -> int:
    """Along a cell's side."""
    fewest = math.ceil(math.sqrt(_FEWEST_PARTS / math.prod(frame.grid.shape)))
    return max(fewest, round(frame.resolution / length))


def _in_parts(sites: Sites, frame: Frame, side: int) -> tuple[Sites, Grid, Ints]:
    """Split the sites so that each lies in one part of a cell. Give the parts, and each one's."""
    grid = frame.grid
    shape = grid.shape[0] * side, grid.shape[1] * side
    rows, columns = (
        ((np.arange(size) + 0.5) * side / block).astype(np.int64)
        for size, block in zip(frame.points.shape, frame.block, strict=True)
    )
    index, on_data = sites.index.copy(), sites.index >= 0
    pairs = (rows[:, None] * shape[1] + columns) * len(sites) + sites.index
    index[on_data], distinct = pd.factorize(pairs[on_data])
    places, former = np.divmod(distinct, len(sites))
    split = replace(
        sites,
        index=index,
        values={name: _taken(values, former) for name, values in sites.values.items()},
        factors={factor: values[former] for factor, values in sites.factors.items()},
        beyond=sites.beyond[former],
    )
    return split, Grid(grid.transform @ Affine.scale(1 / side), shape, grid.crs), places
