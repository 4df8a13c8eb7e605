"""The field as maps and walkers take it: one more weight on a step's end.

A home range describes the same returns, so the two never act on the same ground. In a steady map
a range stands in for the field. On a walk the field acts, and a range only fences it in.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from affine import Affine
from scipy import ndimage

from bayes_issa.core.arrays import Ints
from bayes_issa.core.room import require_room
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.levels import OF_POPULATION, word_of
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.geo.grid import Grid
from bayes_issa.geo.projection import transform_points
from bayes_issa.space_use.maps.engines import Animal
from bayes_issa.space_use.maps.herds import Subject
from bayes_issa.space_use.scene.range_weight import Hold, Past, RangeWeight
from bayes_issa.space_use.walkers.ground import make_home
from bayes_issa.space_use.walkers.layout import Home

_FREE_SHARE = 0.95  # of a range's use, within which it leaves a walker to the field
_BYTES_A_KNOT = 32  # with a walker's bounds


def subject_in_field(subject: Subject, posterior: Posterior, level: str) -> Subject:
    """Put the animals of a map in the fit's field, if it has one and no range stands in for it."""
    if not (term := posterior.design.field):
        return subject
    if subject.holder:
        remark = f"Ranges stand for {term.label}, which home_range=False maps in their place."
        return replace(subject, remark=f"{subject.remark} {remark}".strip())
    level = word_of(level, posterior.study)

    def holds(grid: Grid, animals: Sequence[Animal], draws: int) -> list[Hold]:
        picks = posterior.picks(draws)[[animal.draw for animal in animals]]
        whose = [str(animal.traits.get("id", level)) for animal in animals]
        own = [animal.home for animal in animals], [animal.number for animal in animals]
        return in_field(posterior, level, grid, whose, picks, *own)

    remark = f"Steps are weighted by {term.label}, which is drawn from its prior where none were."
    if term.by_animal and level in OF_POPULATION:
        remark = "A new animal's own field is unknown, and is drawn from its prior."
        remark = "The typical animal has no field of its own." if level == "typical" else remark
    if subject.homes:
        remark += f" {subject.remark}"
    return replace(subject, in_field=holds, remark=remark)


def in_field(
    posterior: Posterior,
    level: str,
    grid: Grid,
    animals: Sequence[str],
    picks: Ints,
    holds: Sequence[Hold],
    numbers: Sequence[int],
) -> list[Hold]:
    """Add to what `holds` each walker on a grid the field of its animal and its posterior draw.

    New animals of one draw have fields of their own if their `numbers` differ.
    """
    field, level = FieldDraws.of(posterior, "A map or a path"), word_of(level, posterior.study)
    if not field or (field.term.by_animal and level == "typical"):
        return list(holds)
    is_new, keys = field.term.by_animal and level in OF_POPULATION, []
    for animal, pick, number in zip(animals, picks.tolist(), numbers, strict=True):
        keys.append(
            (animal if field.term.by_animal and not is_new else None, pick, number * is_new)
        )
    weights = _weights(field, grid, list(dict.fromkeys(keys)))
    return list(map(cache(_together), map(weights.get, keys), holds))


def homes_in_field(
    posterior: Posterior,
    level: str,
    grid: Grid,
    animals: Sequence[str],
    picks: Ints,
    holds: Sequence[Hold],
) -> list[Home]:
    """The same for paths, as walkers take it."""
    found = in_field(posterior, level, grid, animals, picks, holds, range(len(holds)))
    return list(map(cache(partial(make_home, grid=grid)), found))


def _weights[Key: tuple[str | None, int, int]](
    field: FieldDraws, grid: Grid, keys: list[Key]
) -> dict[Key, RangeWeight]:
    crs, spacing = field.posterior.study.crs or grid.crs, field.term.spacing
    along = np.linspace(0, 1, 21)
    x, y = grid.position(along[:, None] * grid.shape[0], along * grid.shape[1])
    corner, shape = field.covering(*transform_points(x.ravel(), y.ravel(), grid.crs, crs))
    own, places = field.grid(corner, shape, crs), None
    if crs != grid.crs:  # a weight is placed by a plane, which errs far from its centre
        side = spacing / 2 / grid.cell_size
        height, width = (math.ceil(cells / side) + 1 for cells in grid.shape)
        knots, own = own, Grid(grid.transform @ Affine.scale(side), (height, width), grid.crs)
        places = np.array(knots.indices(*transform_points(*own.centres(), grid.crs, crs))) - 0.5
    each = _BYTES_A_KNOT * math.prod(own.shape)
    require_room(lambda draws: (each * draws, 0.0), draws=(len(keys), 10))
    found, between = {}, partial(ndimage.map_coordinates, order=1, mode="nearest")
    for animal in dict.fromkeys(key[0] for key in keys):
        some = [key for key in keys if key[0] == animal]
        picks, numbers = np.array([key[1] for key in some]), [key[2] for key in some]
        for key, logs in zip(some, field.on(corner, shape, animal, picks, numbers), strict=True):
            found[key] = RangeWeight(own, logs if places is None else between(logs, places))
    return found


def _together(field: RangeWeight, hold: Hold) -> Hold:
    if isinstance(hold, Past):
        return replace(hold, weight=_fenced(field, hold.weight))
    return _fenced(field, hold)


def _fenced(field: RangeWeight, hold: RangeWeight | None) -> RangeWeight:
    if hold is None:
        return field
    weights = hold.on(field.grid)
    edge = np.quantile(weights, 1 - _FREE_SHARE, weights=weights**2, method="inverted_cdf")
    return replace(field, logs=field.logs + np.minimum(np.log(weights / edge), 0))
