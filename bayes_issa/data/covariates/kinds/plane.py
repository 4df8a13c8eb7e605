"""The coordinates of strata in metres, whichever CRS a table came in."""

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.geo.projection import metric_crs, transform_points

STARTS, ENDS = ("x1_", "y1_"), ("x2_", "y2_")
# Fixes on one schedule differ by seconds or minutes, so one this much of a step late is on time.
SAME_TIME = 0.1


def require_columns(
    table: StepTable, name: str, shared: tuple[str, ...], own: tuple[str, ...]
) -> None:
    """Refuse a table without the columns, of strata and of their steps, that a term needs."""
    lacking = [c for c in shared if c not in table.shared]
    if lacking := lacking + [c for c in own if c not in table.steps]:
        raise BayesIssaError(
            f"'{name}' is computed from the columns {quoted([*shared, *own])}, but the table lacks "
            f"{quoted(lacking)}. Add them, with one start for each stratum, or give the table the "
            "term's values as a column."
        )


def plane_crs(table: StepTable) -> pyproj.CRS | None:
    """The CRS in which to measure. None for a table without one, whose units are kept."""
    if table.crs is None or not table.table_roles:
        return table.crs
    starts = table.used_at_first[list(STARTS)].dropna().to_numpy(float)
    return metric_crs(starts[:, 0], starts[:, 1], table.crs) if len(starts) else table.crs


def on_plane(
    table: StepTable, frame: pd.DataFrame, names: tuple[str, str]
) -> tuple[Floats, Floats]:
    """Two columns of coordinates in `plane_crs`, with NaN where either is missing."""
    x, y = (frame[name].to_numpy(float, na_value=np.nan) for name in names)
    if table.crs is not None:
        x, y = transform_points(x, y, table.crs, plane_crs(table))
    known = np.isfinite(x + y)
    return np.where(known, x, np.nan), np.where(known, y, np.nan)


def all_fixes(table: StepTable, name: str) -> pd.DataFrame:
    """id, t_, x_ and y_ in the table's CRS, by animal and time. A ready table has its steps'."""
    if table.fixes is not None:
        return table.fixes
    require_columns(table, name, (*STARTS, "t1_", "t2_"), ENDS)
    parts = (
        table.used_at_first[["id", *names]].set_axis(["id", "t_", "x_", "y_"], axis=1)
        for names in (("t1_", *STARTS), ("t2_", *ENDS))
    )
    return pd.concat(parts).dropna().drop_duplicates(["id", "t_"]).sort_values(["id", "t_"])


def cosines_with(table: StepTable, east: Floats, north: Floats) -> Floats:
    """Between each step and its stratum's direction. 0 where either has no length."""
    sizes = table.sizes
    if table.table_roles:
        starts, ends = (
            on_plane(table, table.shared, STARTS),
            on_plane(table, table.steps, ENDS),
        )
        dx, dy = (end - np.repeat(start, sizes) for start, end in zip(starts, ends, strict=True))
    else:  # a control can be too short to change a coordinate
        heading = table.steps["direction_p"].to_numpy()
        dx, dy = np.nan_to_num(np.cos(heading)), np.nan_to_num(np.sin(heading))
    # A used step without a heading says nothing about direction, so nor may its controls.
    moved = np.hypot(dx, dy)
    lengths = moved * np.repeat(np.hypot(east, north) * (moved[table.first_rows] != 0), sizes)
    dots = dx * np.repeat(east, sizes) + dy * np.repeat(north, sizes)
    return np.divide(dots, lengths, out=np.zeros(len(dots)), where=lengths != 0)


def lacks_crs(name: str) -> BayesIssaError:
    """The refusal of a term that has to know where north is, or a longitude."""
    return BayesIssaError(
        f"'{name}' needs to know where on Earth the table's coordinates are. Give read_strata crs=."
    )
