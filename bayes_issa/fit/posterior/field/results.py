"""What users ask of the field itself: its map, and its part in a log-RSS."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted, require_probability
from bayes_issa.core.room import require_room
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.registry import covariate_named
from bayes_issa.fit.posterior.conditions import Inputs
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.levels import word_of
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.subjects import Subject
from bayes_issa.space_use.scene.map_format import grid_coords, labelled_map

PLACE = ["x2_", "y2_"]


@dataclass(frozen=True, eq=False)
class InputsWithPlace(Inputs):
    """Those of a fit with a field, in which a step's end can be given too."""

    @cached_property
    def variables(self) -> dict[str, Covariate]:
        """The design's, and the end's coordinates."""
        return {name: covariate_named(name) for name in PLACE} | Inputs(self.study).variables

    def typical(self, name: str) -> object:
        """See `Inputs`."""
        if name in PLACE:
            raise BayesIssaError(f"No place is typical. Give {quoted(PLACE)} in both x1 and x2.")
        return super().typical(name)


def field_difference(
    posterior: Posterior, subject: Subject, first: pd.DataFrame, second: pd.DataFrame
) -> tuple[Floats | None, Bools]:
    """The field's ``[draw, row]`` at the first ends less the second, and the rows beyond its knots.

    None if it cancels, as do the animals' own fields in the population.
    """
    given, nowhere = first.columns.intersection(PLACE), np.zeros(len(first), bool)
    if given.empty or not (field := FieldDraws.of(posterior, "A log-RSS between places")):
        return None, nowhere
    if len(given) < len(PLACE):
        raise BayesIssaError(f"x1 gives only '{given[0]}' of a place. Give {quoted(PLACE)}.")
    if field.term.by_animal and subject.level not in ("animal", "new"):
        return None, nowhere
    x, y = pd.concat([first, second])[PLACE].to_numpy(float).T
    animal = word_of(str(subject.id), posterior.study) if subject.level == "animal" else None
    ends = np.array(list(field.at(x, y, animal, posterior.picks(None))))
    owners = np.full(len(x), field.owner(animal))
    is_known = field.lattice.basis(np.array([x, y]) / field.term.spacing, owners)[1]
    return np.subtract(*np.split(ends, 2, axis=1)), ~is_known.reshape(2, -1).all(axis=0)


def field_map(
    posterior: Posterior, level: str | None, prob: float, *, whole: bool = False
) -> xr.Dataset:
    """See `Fit.spatial_field`. An animal's is on the `whole` study's rectangle, or its own."""
    require_probability("prob", prob)
    if not (field := FieldDraws.of(posterior, "spatial_field")):
        raise BayesIssaError("This fit has no spatial field. Add s(x2_, y2_) to its formula.")
    term, crs, ids = field.term, posterior.study.crs, posterior.animals
    level = ids[0] if level is None and len(ids) == 1 else level
    if level not in (ids if term.by_animal else [None, *ids]):
        whose = f"the id of an animal ({quoted(ids, 3)})" if term.by_animal else "None"
        raise BayesIssaError(f"level={level!r} must be {whose}, since the field is {term.label}.")
    if crs is None:
        raise BayesIssaError("A map of the field needs the table's CRS. Give read_strata crs=.")
    owners, *places = field.lattice.positions
    rows, columns = np.array(places)[:, owners == field.owner(level)]
    corner, shape = field.covering(
        *np.array(places if whole else [rows, columns])[::-1] * term.spacing
    )
    picks = field.distinct_picks
    require_room(lambda knots: (16 * len(picks) * knots, 0.0), knots=(shape[0] * shape[1], 10_000))
    draws, known = np.array(list(field.on(corner, shape, level, picks))), np.zeros(shape, bool)
    known[rows - corner[0], columns - corner[1]] = True
    draws -= draws[:, known].mean(axis=1)[:, None, None]
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    bands = {
        "mean": (draws.mean(axis=0), "the field: log-RSS against its average where steps were"),
        "sd": (draws.std(axis=0, ddof=1), "standard deviation of the field"),
        "lower": (lower, "lower limit of the field"),
        "upper": (upper, "upper limit of the field"),
        "extrapolated": (~known, "1 where no step was available, and the prior takes over"),
    }
    grid = field.grid(corner, shape, crs)
    grid = replace(grid, transform=grid.transform @ Affine(1, 0, 0, 0, -1, shape[0]))
    description = (
        f"This is {term.label}{f' of {level!r}' * term.by_animal}, with a {100 * prob:g}% band: "
        "the log of how much likelier a step is to end in a place than its other terms say."
    )
    named = {name: (own[::-1].astype(np.float32), text) for name, (own, text) in bands.items()}
    attrs = {"description": description, "kind": "field", "prob": prob, "draws": len(picks)}
    return labelled_map(named, grid_coords(grid), attrs)
