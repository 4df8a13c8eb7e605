"""A model file's [home_ranges] and [selection_map]: what is asked, checked, and then written."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.map_request import MapRequest
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.map_files import write_polygons
from bayes_issa.cli.output.results import Result
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.extras import has_extra
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.core.folder import Writer
from bayes_issa.core.parallel import Executor
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.products.home_ranges import HomeRanges
from bayes_issa.fit.posterior.products.options import RangeOptions, SelectionOptions
from bayes_issa.fit.posterior.products.range_table import plan_ranges
from bayes_issa.fit.posterior.products.selection_map import plan_selection
from bayes_issa.fit.posterior.study import Study
from bayes_issa.model.design.states import States
from bayes_issa.space_use.products.geotiff import write_geotiff

NO_TABLE = FindingKind(
    "no-range-table",
    "note",
    "map",
    "There is no table of home ranges. {why}",
    when="Their maps failed. The other results stand.",
)

_AS_FOR_THE_MAP = ("at", "barriers", "draws", "extrapolate", "prob", "walker_steps")


def range_request(study: Study, file: ModelFile, maps: list[MapRequest]) -> MapRequest | None:
    """That there can be no ranges, as for a ready table, is an error only if they are asked for."""
    if not file.home_ranges.enabled:
        return None
    try:
        with _naming("home_ranges"):
            if not maps:
                raise BayesIssaError("Ranges need [layers], and a model that can be mapped.")
            land, own = maps[0].land, file.home_ranges.given(without=("enabled",))
            options = {key: v for key, v in maps[0].options.items() if key in _AS_FOR_THE_MAP}
            if isinstance(at := options.get("at"), dict):  # each animal has its own traits
                options["at"] = {n: v for n, v in at.items() if n not in (*study.traits, "id")}
            plan_ranges(study, RangeOptions(**options | own))
    except BayesIssaError:
        if "home_ranges" in file.model_fields_set:
            raise
        return None
    return MapRequest(land, options | own)


def draw_ranges(
    fit: Fit, file: ModelFile, maps: list[MapRequest], executor: Executor, progress: bool = True
) -> HomeRanges | None:
    """Compute the ranges, if there are to be any. If they fail, the run goes on without them."""
    try:
        if (request := range_request(fit.posterior.study, file, maps)) is None:
            return None
        return fit.home_ranges(
            request.land, executor=executor, progress=progress, **request.options
        )
    except BayesIssaError as error:
        warn(NO_TABLE(why=str(error)))
        return None


def range_files(ranges: HomeRanges | None) -> dict[str, Writer]:
    """Say what the ranges come to, and give a writer for each file that has something to hold."""
    if ranges is None:
        return {}
    from bayes_issa.report.range_parts import other_intervals, range_sentences  # slow to import

    say(" ".join(range_sentences(ranges)) + other_intervals(ranges))
    tables: dict[str, Any] = {
        Result.RANGES: ranges.table,
        Result.RANGE_MEANS: ranges.means() if ranges.maps else (),
        Result.RANGE_RATIOS: ranges.compare() if ranges.maps and "group" in ranges.table else (),
        Result.RANGE_OVERLAP: ranges.overlap,
    }
    files: dict[str, Writer] = {n: partial(write_csv, t) for n, t in tables.items() if len(t)}
    if has_extra("vector") and len(ranges.polygons):
        files[Result.RANGE_POLYGONS] = partial(write_polygons, ranges.polygons)
    return files


def check_selection(study: Study, file: ModelFile, land: Landscape) -> None:
    """Refuse before the fit what its map of selection would refuse."""
    if file.selection_map is not None:
        with _naming("selection_map"):
            options = SelectionOptions(**file.selection_map.given())
            layout = States(study.design) if study.design.has_states else None
            if options.state not in (range(1, layout.count + 1) if layout else [None]):
                advice = f"Give state = 1 to {layout.count}." if layout else "Leave 'state' out."
                raise BayesIssaError(
                    f"The map is of one of the model's states, if it has any. {advice}"
                )
            plan_selection(replace(study, design=layout.steps) if layout else study, land, options)


def selection_files(fit: Fit, file: ModelFile, land: Landscape) -> dict[str, Writer]:
    """Compute the map of selection, if it is asked for."""
    if file.selection_map is None:
        return {}
    with _naming("selection_map"):
        selection = fit.selection_map(land, **file.selection_map.given())
    say(selection.attrs["description"])
    return {Result.SELECTION: partial(write_geotiff, selection)}


@contextmanager
def _naming(table: str) -> Iterator[None]:
    try:
        yield
    except BayesIssaError as error:
        raise BayesIssaError(f"[{table}]: {error}") from error
