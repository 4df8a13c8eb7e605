"""The options of `Fit.selection_map` and `Fit.home_ranges`, which are their model-file keys too."""

# ruff: noqa: RUF009  `option` gives a field, and no shared default

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from bayes_issa.core.errors import require_choice, require_count
from bayes_issa.geo.grid import Bounds
from bayes_issa.space_use.maps.options import MapOptions, Time
from bayes_issa.space_use.maps.signature import check_options, option

type Groups = str | Mapping[Any, Any]

_VALUES = dict[str, float | bool | str]
_OF_MAPS = {one.name: one for one in fields(MapOptions)}


def _as_for_maps(name: str, text: str | None = None, **changes: Any) -> Any:
    texts = {"text": text, "file_text": text} if text else {}
    return option(_OF_MAPS[name].default, **{**_OF_MAPS[name].metadata, **texts, **changes})


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionOptions:
    """Those of a map of selection."""

    level: str = option(
        "population",
        """``"population"``, ``"typical"``, ``"new"`` or an id, in any groups, as for log-RSS.""",
        file_type=str | int,
    )
    at: Mapping[str, Any] | None = option(
        None,
        "Values to hold by name, such as ``night``, ``sex``, ``sl_`` or a covariate that has no "
        "raster. By default, what changes selection is averaged over the fitted steps.",
        file_type=_VALUES,
    )
    reference: Mapping[str, Any] | None = option(
        None,
        "The layers' values, by name, where the map is 1. By default, each number's mean in the "
        "strata and each reference class.",
        file_type=_VALUES,
    )
    state: int | None = option(
        None, "For a fit with states, the one to map, from 1.", require_count
    )
    bounds: Bounds | None = _as_for_maps("bounds")
    day: Time | None = _as_for_maps(
        "day", "The date of layers that change. By default, the tracked day of median length."
    )
    extrapolate: str = _as_for_maps("extrapolate")
    prob: float = _as_for_maps("prob")

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class RangeOptions:
    """Those of the table of home ranges."""

    levels: float | Sequence[float] = option(
        (0.5, 0.95),
        "The shares of use that the ranges hold. By default, 0.5 and 0.95.",
        file_type=float | list[float] | tuple[float, ...],
    )
    by: Groups | None = option(
        None,
        "The groups to compare: a column with one value for each animal, or a group for each id.",
        file_type=str | dict[str, str],
    )
    animals: Sequence[str] | None = option(
        None, "The ids to include. By default, all.", file_type=list[str | int]
    )
    overlap: bool = option(
        True,
        "Whether to measure the overlap of each pair.",
        partial(require_choice, choices=(False, True)),
    )
    resolution: float | None = _as_for_maps(
        "resolution", "The side of a cell, in metres. By default, it suits each animal's range."
    )
    draws: int | None = _as_for_maps("draws", "How many posterior draws to map for each animal.")
    prob: float = _as_for_maps("prob", "The probability of the intervals.")
    at: Time | Mapping[str, Any] | None = _as_for_maps("at")
    barriers: Any = _as_for_maps("barriers", in_file=False)
    extrapolate: str = _as_for_maps("extrapolate")
    walker_steps: int | None = _as_for_maps("walker_steps")
    seed: int | None = _as_for_maps("seed", "Makes the result repeatable. By default, the fit's.")
    executor: Any = _as_for_maps("executor")
    progress: bool = _as_for_maps("progress")

    def __post_init__(self) -> None:
        check_options(self)
