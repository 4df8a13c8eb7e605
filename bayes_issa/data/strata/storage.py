"""Strata in a file, whole but for their rasters."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayes_issa.core.dropped import join_dropped
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.data.habitat.without_cells import LayerWithoutCells, layer_to_data
from bayes_issa.data.tables.frames import dataset_to_frame, frame_to_dataset
from bayes_issa.data.tables.netcdf_record import Format, require_sound
from bayes_issa.data.tables.values import column_values
from bayes_issa.expressions.operands import Roles
from bayes_issa.expressions.parse import stored_expression
from bayes_issa.expressions.values import Classes
from bayes_issa.movement.tentative import Tentative

STRATA_GROUP, ROWS_GROUP = "strata", "strata_rows"

_FORMAT = Format(
    "strata", 1, "strata that bayes_issa saved", "Copy the file again, or use Strata.save."
)
_OTHER_FRAMES = {"fixes": "fixes", "steps_before_filters": "used_before"}
_STRATA_COMPARED = 2000


def write_strata(path: str | os.PathLike[str], strata: StepTable) -> None:
    """See `Strata.save`."""
    groups = strata_groups(strata.shared, strata.steps, strata.sizes)
    for group, field in _OTHER_FRAMES.items():
        if (frame := getattr(strata, field)) is not None:
            groups[group] = frame_to_dataset(frame, "row")
    roles = strata.table_roles
    record = {
        "columns": {group: len(dataset.data_vars) for group, dataset in groups.items()},
        "tentative": strata.tentative and strata.tentative.to_data(),
        "interval_seconds": None if strata.interval is None else strata.interval.total_seconds(),
        "dropped": strata.dropped.to_dict("list"),
        "crs": strata.crs and strata.crs.to_wkt(),
        "layers": {name: layer_to_data(layer) for name, layer in strata.landscape.items()},
        "table_roles": roles and {role: list(names) for role, names in asdict(roles).items()},
        "definitions": dict(strata.definitions),
        "zone_assumed": strata.zone_assumed,
    }
    _FORMAT.write(path, xr.DataTree.from_dict(groups), record)


def read_saved_strata(path: str | os.PathLike[str], land: Any = None, **options: Any) -> StepTable:
    """Read what `write_strata` wrote. `options` are those of `read_strata` that suit a table."""
    if given := [name for name, value in options.items() if value is not None]:
        raise BayesIssaError(
            f"'{path}' holds saved strata, which are complete, so {quoted(given)} cannot be set. "
            "Leave that out."
        )
    with _FORMAT.read(path) as (tree, record):
        for group, count in record["columns"].items():
            whole = group in tree.children and len(tree[group].data_vars) == count
            require_sound(whole, f"all or part of the group '{group}' is missing")
        seconds, roles = record["interval_seconds"], record["table_roles"]
        others = {
            field: dataset_to_frame(tree[group].to_dataset())
            for group, field in _OTHER_FRAMES.items()
            if group in record["columns"]
        }
        strata = StepTable(
            *strata_frames(tree),
            record["tentative"] and Tentative.from_data(record["tentative"]),
            None if seconds is None else pd.Timedelta(seconds=seconds),
            join_dropped(pd.DataFrame(record["dropped"])),
            Landscape(
                {name: LayerWithoutCells(name, data) for name, data in record["layers"].items()}
            ),
            pyproj.CRS.from_wkt(record["crs"]) if record["crs"] else None,
            Roles(**{role: tuple(names) for role, names in roles.items()}) if roles else None,
            {name: stored_expression(tree) for name, tree in record["definitions"].items()},
            zone_assumed=bool(record.get("zone_assumed")),
            **others,
        )
        if strata.tentative is not None:
            strata.tentative.of_strata(strata.shared)
    return strata if land is None else with_rasters(strata, require_landscape(land), path)


def strata_groups(
    shared: pd.DataFrame, rows: pd.DataFrame, sizes: np.ndarray
) -> dict[str, xr.Dataset]:
    """The two groups that hold strata, here and in a fit."""
    return {
        STRATA_GROUP: frame_to_dataset(shared, "stratum").assign(sizes=("stratum", sizes)),
        ROWS_GROUP: frame_to_dataset(rows, "row"),
    }


def strata_frames(tree: xr.DataTree) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The inverse of `strata_groups`. Compiled code trusts the sizes, so they are checked."""
    stored = tree[STRATA_GROUP].to_dataset()
    sizes = stored["sizes"].to_numpy()
    shared = dataset_to_frame(stored.drop_vars("sizes"))
    rows = dataset_to_frame(tree[ROWS_GROUP].to_dataset())
    counted = sizes.dtype.kind == "i" and sizes.shape == (len(shared),) and len(sizes)
    require_sound(counted and 1 <= sizes.min() <= sizes.max() < 2**31, "a stratum has no size")
    require_sound(
        sizes.sum() == len(rows) or (rows.columns.empty and sizes.sum() < 2**31),
        "its strata and their rows do not match",
    )
    animal = pd.factorize(shared["id"])[0]
    require_sound(animal[0] == 0 and (np.diff(animal) >= 0).all(), "its animals are out of order")
    return shared, rows.reindex(range(sizes.sum())), sizes


def with_rasters(strata: StepTable, land: Landscape, path: object) -> StepTable:
    """Take the layers that the strata were made with, and no look-alikes."""
    if strata.crs is None or not strata.landscape:
        raise BayesIssaError(f"The strata of '{path}' were made without layers. Leave out land=.")
    if lacking := [name for name in strata.landscape if name not in land]:
        raise BayesIssaError(f"The strata of '{path}' also have {quoted(lacking)}. Add it to land.")
    some = np.unique(np.linspace(0, len(strata) - 1, _STRATA_COMPARED).astype(int))
    ends = strata.steps.iloc[strata.first_rows[some]]
    x, y = ends["x2_"].to_numpy(), ends["y2_"].to_numpy()
    for name, old in strata.landscape.items():
        saved = column_values(ends[name])
        now = land[name].sample_steps(x, y, strata.crs, strata.shared, some, "t2_")
        same = np.allclose(saved.codes if isinstance(saved, Classes) else saved, now, rtol=1e-6)
        if not same or land[name].levels != old.levels:
            raise BayesIssaError(
                f"The layer '{name}' has other values or classes than when the strata of '{path}' "
                "were made. Give the same layer, or make the strata again."
            )
    return replace(strata, landscape=Landscape({name: land[name] for name in strata.landscape}))
