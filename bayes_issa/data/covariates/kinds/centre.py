"""The distance to each animal's own centre, and the heading relative to it."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.kinds.learnt_centres import centres_so_far
from bayes_issa.data.covariates.kinds.plane import STARTS, lacks_crs, on_plane
from bayes_issa.data.covariates.kinds.point import (
    CENTRE_LONLAT,
    CENTRE_XY,
    POINT_FUNCTIONS,
    Point,
    placed_on_plane,
)
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.tables.columns import as_numbers
from bayes_issa.geo.projection import to_lonlat

_FUNCTIONS = {
    "cos_centre_": "cos_towards",
    "dist_centre_": "distance_to",
    "dist_centre_start": "start_distance_to",
}
_NAMES = {name: POINT_FUNCTIONS[function] for name, function in _FUNCTIONS.items()}


class Centre(Point):
    """A function of a point, where the point is the user's for each animal, or the track's own."""

    needs = ("place", "id")
    names = _NAMES

    @classmethod
    def named(cls, name: str) -> Self | None:
        return cls(name, _NAMES[name]) if name in _NAMES else None

    @classmethod
    def may_be_stored_as(cls, name: str) -> bool:
        return name in _NAMES

    def as_fitted(self, table: StepTable) -> Self:
        """A centre that comes from the track itself is learnt from its past alone."""
        if _centre_columns(table):
            return self
        if table.time is None:
            raise BayesIssaError(
                f"'{self.name}' learns each animal's centre from its earlier steps, but the table "
                "lacks 't1_', which gives their order. Add 't1_', with one time for each stratum, "
                f"or give centres that you know from elsewhere, such as dens, as "
                f"{quoted(CENTRE_XY)}. A track's own mean will not do: it shows a pull even where "
                "there is none."
            )
        return replace(self, learnt=True)

    def without_data(self) -> Self:
        raise BayesIssaError(
            f"'{self.name}' needs the centre of a tracked animal, and a walk that was not fitted "
            f"has none. Give the point, as in '{_FUNCTIONS[self.name]}(lon=-115.6, lat=51.7)'."
        )

    def compute(self, table: StepTable) -> Floats:
        # New columns may give other centres.
        key = self.name, self.places, self.learnt, _centre_columns(table)
        return table.once(key, lambda: self._measured(table))

    def track_columns(self, crs: pyproj.CRS, animal: str) -> dict[str, float]:
        place = to_lonlat(*self.point(crs, animal), crs)
        return dict(zip(CENTRE_LONLAT, map(float, place), strict=True))

    def _given_points(self, table: StepTable) -> pd.DataFrame:
        return _centres(table, self.name).dropna().drop_duplicates()

    def _targets(self, table: StepTable) -> tuple[Floats, Floats, Floats]:
        if self.learnt:
            return _learnt(table)
        if self.places is not None and not _centre_columns(table):
            return super()._targets(table)
        x, y = _centres(table, self.name)[["x", "y"]].to_numpy(float).T
        return x, y, np.zeros(len(table))


def _learnt(table: StepTable) -> tuple[Floats, Floats, Floats]:
    """The centre as known at the start of each stratum, and its mean squared error."""
    used, keys = table.used_at_first, ["id", "t1_"]
    x, y = on_plane(table, used, STARTS)
    starts = used[keys].assign(place=x + 1j * y).dropna().drop_duplicates(keys).sort_values(keys)
    found = centres_so_far([own.to_numpy() for _, own in starts.groupby("id", sort=False)["place"]])
    mean, error = map(np.concatenate, zip(*found, strict=True))
    known = starts[keys].assign(x=mean.real, y=mean.imag, error=error)
    x, y, error = table.shared[keys].merge(known, how="left")[["x", "y", "error"]].to_numpy().T
    return x, y, error


def _centres(table: StepTable, name: str) -> pd.DataFrame:
    """``id x y`` for each stratum: from the user's columns, or the mean of the animal's starts."""
    ids = table.shared["id"]
    if columns := _centre_columns(table):
        if columns == CENTRE_LONLAT and table.crs is None:
            raise lacks_crs(name)
        x, y = (as_numbers(table.shared[column]) for column in columns)
        points = pd.DataFrame({"id": ids, "x": x, "y": y})
        label = f"The centre in {quoted(columns)}"
        return placed_on_plane(table, label, points, lonlat=columns == CENTRE_LONLAT)
    used = table.used_at_first
    x, y = on_plane(table, used, STARTS)
    means = pd.DataFrame({"x": x, "y": y}).groupby(used["id"].to_numpy()).mean()
    return means.reindex(ids.to_numpy()).reset_index(names="id")


def _centre_columns(table: StepTable) -> tuple[str, str] | None:
    names = (*CENTRE_XY, *CENTRE_LONLAT)
    given = tuple(name for name in names if table.has(name))
    if not given:
        return None
    if given not in (CENTRE_XY, CENTRE_LONLAT) or not set(given) <= set(table.shared):
        raise BayesIssaError(
            f"The animals' centres need either {quoted(CENTRE_XY)} or {quoted(CENTRE_LONLAT)}, "
            f"with one value for each stratum, but the data have {quoted(given)}. Give one pair."
        )
    return given[0], given[1]
