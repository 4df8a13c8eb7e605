"""The coordinates of strata in metres, whichever CRS a table came in."""

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.geo.projection import metric_crs, transform_points

STARTS, ENDS = ("x1_", "y1_"), ("x2_", "y2_")


def require_columns(
    strata: StepTable, name: str, shared: tuple[str, ...], own: tuple[str, ...]
) -> None:
    """Refuse a table without the columns, of strata and of their steps, that a term needs."""
    lacking = [c for c in shared if c not in strata.shared]
    if lacking := lacking + [c for c in own if c not in strata.steps]:
        raise BayesIssaError(
            f"'{name}' is computed from the columns {quoted([*shared, *own])}, but the table lacks "
            f"{quoted(lacking)}. Add them, with one start for each stratum, or give the table the "
            "term's values as a column."
        )


def plane_crs(strata: StepTable) -> pyproj.CRS | None:
    """The CRS in which to measure. None for a table without one, whose units are kept."""
    if strata.crs is None or not strata.table_roles:
        return strata.crs
    starts = strata.used_at_first[list(STARTS)].dropna().to_numpy(float)
    return metric_crs(starts[:, 0], starts[:, 1], strata.crs) if len(starts) else strata.crs


def on_plane(
    strata: StepTable, table: pd.DataFrame, names: tuple[str, str]
) -> tuple[Floats, Floats]:
    """Two columns of coordinates in `plane_crs`, with NaN where either is missing."""
    x, y = (table[name].to_numpy(float, na_value=np.nan) for name in names)
    if strata.crs is not None:
        x, y = transform_points(x, y, strata.crs, plane_crs(strata))
    known = np.isfinite(x + y)
    return np.where(known, x, np.nan), np.where(known, y, np.nan)
