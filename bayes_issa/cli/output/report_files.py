"""What commands make of a report: its page, and the parts from which it can be made again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import xarray as xr
from pydantic import TypeAdapter

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.check_keys import asked_checks
from bayes_issa.cli.model_file.inputs import input_paths
from bayes_issa.cli.model_file.map_request import map_inputs, map_options
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.aided import UNAIDED, Aided
from bayes_issa.cli.output.fit_files import draws_mark
from bayes_issa.cli.output.range_files import range_files
from bayes_issa.cli.output.results import Result
from bayes_issa.core.findings import Finding, warn
from bayes_issa.core.folder import Writer
from bayes_issa.core.parallel import Executor
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.study import STORED
from bayes_issa.report.check_parts import check_parts
from bayes_issa.report.discretion import discretion, screened
from bayes_issa.report.explorer import track_part
from bayes_issa.report.page import FitParts, fit_parts, render, space_parts, write_page
from bayes_issa.report.parts import PART_FAILED, Easel, Part, drawing
from bayes_issa.report.verdict import findings_of


@dataclass(frozen=True)
class ReportParts:
    """What a report holds that a saved fit does not.

    `fit` marks the draws, `land` the layers, and `map_keys` what was asked of the map.
    `coordinates` is whether the parts show any, or None if that is not known.
    """

    fit: str
    title: str
    land: str = ""
    map_keys: str = ""
    warnings: tuple[dict[str, str] | str, ...] = ()
    tracks: Part | None = None
    maps: tuple[Part, ...] = ()
    checks: dict[str, Part] = field(default_factory=dict)
    options: dict[str, dict[str, Any]] = field(default_factory=dict)
    coordinates: bool | None = None

    def checked(
        self,
        fit: Fit,
        asked: Mapping[str, dict[str, Any]],
        land: Landscape | None,
        executor: Executor,
        walk: Mapping[str, Any],
        easel: Easel,
    ) -> Self:
        """With just these checks, of which those that it lacks are run. See `check_parts`."""
        checks = {
            name: part
            for name, part in self.checks.items()
            if name in asked and not part.broken and self.options.get(name) == asked[name]
        }
        if lacking := {name: asked[name] for name in asked if name not in checks}:
            say(f"Checking: {', '.join(lacking)}")
        checks |= check_parts(fit, lacking, land, fit.posterior.seed, executor, walk, easel)
        return replace(self, checks={name: checks[name] for name in asked}, options=dict(asked))

    def without_maps(self) -> Self:
        """And without what was found in them."""
        said = " ".join(sentence for part in self.maps for sentence in part.sentences)
        others = (f for f in self._findings() if f.affects != "map" and f not in said)
        checks = {name: part for name, part in self.checks.items() if name != "validate_map"}
        warnings = tuple(finding.to_data() for finding in others)
        return replace(self, tracks=None, maps=(), warnings=warnings, checks=checks)

    def page(self, fit: Fit, own: FitParts, findings: Sequence[Finding] = ()) -> Writer:
        """Make the page, with further findings."""
        title, shown = f"Step-selection analysis: {self.title}", [*self._findings(), *findings]
        tracks = self.tracks or track_part(fit, None)
        page = render(fit, title, tracks, self.checks, self.maps, shown, own)
        for finding in findings_of(self.checks.values()):
            warn(finding)
        return partial(write_page, page=page)

    def _findings(self) -> list[Finding]:
        return [
            STORED(sentence=stored) if isinstance(stored, str) else Finding.from_data(stored)
            for stored in self.warnings
        ]


def report_files(
    fit: Fit,
    maps: Sequence[xr.Dataset],
    file: ModelFile,
    path: Path,
    land: Landscape,
    findings: Sequence[Finding],
    executor: Executor = None,
    aided: Aided = UNAIDED,
    links: Sequence[xr.Dataset] = (),
    *,
    checked: bool = True,
) -> dict[str, Writer]:
    """Run the model file's checks, and give writers for the ranges, the page and its parts."""
    walk = map_options(file, path, land) if maps else {}
    asked, seed = asked_checks(file.checks) if checked else {}, fit.posterior.seed
    awaited = {name: result for name, result in aided.checks.items() if name in asked}
    with discretion(fit, coordinates=file.report.coordinates, model_file=True), drawing() as easel:
        own = easel.later(fit_parts, fit)
        if asked:
            say(f"Checking: {', '.join(asked)}")
        ours = {name: options for name, options in asked.items() if name not in awaited}
        checks = check_parts(fit, ours, land, seed, executor, walk, easel)
        files = range_files(ranges := aided.ranges())
        # A part that failed says so itself, and is tried again by `report`.
        lasting = (f for f in [*findings, *easel.findings] if f.code != PART_FAILED.code)
        warnings = tuple(screened(finding).to_data() for finding in dict.fromkeys(lasting))
        tracks = easel.later(track_part, fit, land, maps, ranges)
        shown = easel.later(space_parts, fit, maps, ranges, links)
        checks |= check_parts(fit, awaited, land, seed, executor, walk, easel)
        parts = ReportParts(
            draws_mark(fit),
            path.stem,
            *input_marks(file, path),
            warnings=warnings,
            tracks=tracks(),
            maps=shown(),
            checks={name: checks[name] for name in asked},
            options=asked,
            coordinates=file.report.coordinates,
        )
        stored = partial(write_page, page=json.dumps(TypeAdapter(ReportParts).dump_python(parts)))
        return files | {Result.REPORT: parts.page(fit, own()), Result.REPORT_PARTS: stored}


def read_parts(path: Path, fit: Fit) -> ReportParts | None:
    """Those that a run left, if they are of this fit."""
    if not path.is_file():
        return None
    try:
        parts = TypeAdapter(ReportParts).validate_python(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        say(f"'{path}' cannot be read, so its map and checks are not used.")
        return None
    if parts.fit != draws_mark(fit):
        say(f"'{path}' is of another fit, so its map and checks are not used.")
        return None
    return parts


def input_marks(file: ModelFile, path: Path) -> tuple[str, str]:
    """Of the layers, and of the map's keys. A file that is written again counts as changed."""

    def mark(keys: set[str], inputs: Sequence[Path]) -> str:
        stamps = [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in inputs if p.exists()]
        text = repr((file.model_dump(include=keys, warnings=False), stamps))
        return hashlib.sha256(text.encode()).hexdigest()

    inputs = [each for each in input_paths(file, path) if each != path]
    return mark({"layers"}, inputs), mark(
        {"ud", "home_ranges", "connectivity", "scenario"}, map_inputs(file, path)
    )
