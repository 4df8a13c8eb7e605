"""The files that ``run`` writes, and whether a command may write at all."""

import os
import secrets
from collections.abc import Collection, Iterable
from enum import StrEnum
from pathlib import Path

from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.core.atomic import writing_to
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.extras import has_extra
from bayes_issa.model.design.field_term import split_field


class Result(StrEnum):
    """The name of each file of ``run``."""

    SUMMARY = "summary.csv"
    MOVEMENT = "movement.csv"
    STATES = "states.csv"
    BUDGET = "time_budget.csv"
    TRANSITIONS = "transitions.csv"
    BOUTS = "bouts.csv"
    FIT = "fit.nc"
    MAP = "ud.tif"
    REPORT = "report.html"
    REPORT_PARTS = "report_parts.json"
    RANKING = "step_lengths.csv"
    CONTRASTS = "contrasts.csv"
    EFFECTS = "effects.nc"
    RADIUS = "radius.csv"
    RSA = "rsa.csv"
    DECILES = "ud_deciles.tif"
    AREAS = "ud_isopleths.csv"
    POLYGONS = "ud_isopleths.gpkg"
    SHARES = "ud_shares.csv"
    SCENARIO = "ud_scenario.tif"
    CHANGE = "ud_change.tif"
    DRAWS = "ud.nc"
    SCENARIO_DRAWS = "ud_scenario.nc"
    RANGES = "home_ranges.csv"
    RANGE_POLYGONS = "home_ranges.gpkg"
    RANGE_MEANS = "home_range_means.csv"
    RANGE_RATIOS = "home_range_ratios.csv"
    RANGE_OVERLAP = "home_range_overlap.csv"
    SELECTION = "selection.tif"
    FIELD = "spatial_field.tif"
    CORRIDOR = "connectivity.tif"
    CORRIDOR_SHAPES = "connectivity.gpkg"
    ARRIVAL = "connectivity_arrival.csv"
    CROSSINGS = "connectivity_crossings.csv"
    GAIN = "connectivity_gain.csv"
    CORRIDOR_SCENARIO = "connectivity_scenario.tif"
    CORRIDOR_CHANGE = "connectivity_change.tif"
    ARRIVAL_CHANGE = "connectivity_change.csv"


def asked_results(file: ModelFile, maps: int, *, ranges: bool = False) -> list[Result]:
    """The files that a run with this many maps, and perhaps home ranges, may write."""
    ud, has_scenario = file.ud, maps > 1
    of_states = Result.STATES, Result.BUDGET, Result.TRANSITIONS, Result.BOUTS
    links = file.connectivity.given() if file.connectivity else {}
    is_asked = {
        **dict.fromkeys(of_states, file.model and (file.model.states or 1) > 1),
        Result.RANKING: file.ranking,
        Result.CONTRASTS: any(keys.by for keys in file.effects.values()),
        Result.EFFECTS: file.effects,
        Result.RADIUS: file.radius,
        Result.RSA: file.rsa,
        Result.MAP: maps,
        Result.DECILES: maps,
        Result.AREAS: maps and ud.isopleths,
        Result.POLYGONS: maps and ud.isopleths and has_extra("vector"),
        Result.SHARES: maps and ud.zones,
        Result.DRAWS: maps and ud.keep_draws,
        Result.SCENARIO: has_scenario,
        Result.CHANGE: has_scenario,
        Result.SCENARIO_DRAWS: has_scenario and ud.keep_draws,
        Result.RANGES: ranges,
        Result.RANGE_POLYGONS: ranges and has_extra("vector"),
        Result.RANGE_MEANS: ranges,
        Result.RANGE_RATIOS: ranges and file.home_ranges.given("by"),
        Result.RANGE_OVERLAP: ranges and file.home_ranges.given().get("overlap", True),
        Result.CORRIDOR: links,
        Result.CORRIDOR_SHAPES: links and has_extra("vector"),
        Result.ARRIVAL: links,
        Result.CROSSINGS: "lines" in links,
        Result.GAIN: "candidates" in links,
        Result.CORRIDOR_SCENARIO: links and file.scenario,
        Result.CORRIDOR_CHANGE: links and file.scenario,
        Result.ARRIVAL_CHANGE: links and file.scenario,
        Result.SELECTION: file.selection_map,
        Result.FIELD: file.model and split_field(file.model.formula)[1],
    }
    return [result for result in Result if is_asked.get(result, True)]


def require_writable(targets: Collection[Path], inputs: Iterable[Path]) -> None:
    """Find out before the work that its results can be saved. Nothing is left behind."""
    read = {path.resolve() for path in inputs}
    for target in targets:
        if target.resolve() in read:
            raise BayesIssaError(f"Writing '{target}' would replace an input. Give another --out.")
        if os.path.isdir(target):
            raise BayesIssaError(f"'{target}' is a folder, but must be a file. Give another --out.")
    for folder in {target.parent for target in targets}:
        nearest = next(filter(os.path.exists, [folder, *folder.absolute().parents]), folder)
        with writing_to(folder):
            # On Windows, tempfile takes a refusal for a name in use, and tries others without end.
            (probe := nearest / f".probe-{secrets.token_hex(4)}").mkdir()
            probe.rmdir()


def require_new(target: Path) -> None:
    """Refuse to replace a file that is there to be edited."""
    if os.path.lexists(target):
        raise BayesIssaError(
            f"'{target}' exists already. Remove it, or give --out another file name."
        )
