"""The ``report`` command: the report of a saved fit, again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_issa.cli.messages import Findings, say, tell
from bayes_issa.cli.model_file.check_keys import ChecksSection, asked_checks
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_request import map_options, map_requests
from bayes_issa.cli.model_file.reading import read_model_file, require_same_formula
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.connectivity_files import draw_links
from bayes_issa.cli.output.fit_files import draws_mark
from bayes_issa.cli.output.map_files import NO_MAP, draw_maps
from bayes_issa.cli.output.range_files import draw_ranges
from bayes_issa.cli.output.report_files import ReportParts, input_marks, read_parts
from bayes_issa.cli.output.results import Result, require_writable
from bayes_issa.cli.output.unrecorded import form_test
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import warn
from bayes_issa.core.folder import Folder
from bayes_issa.core.parallel import Executor, connected
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit, load_fit
from bayes_issa.report.discretion import discretion
from bayes_issa.report.explorer import track_part
from bayes_issa.report.page import fit_parts, space_parts
from bayes_issa.report.parts import drawing


def report_saved_fit(
    fit_path: Path,
    path: Path | None,
    out: Path | None,
    scheduler: str | None,
    findings: Findings,
) -> None:
    """Write the report of a saved fit, with what ``run`` stored and what a model file asks."""
    out = out or fit_path.with_name(Result.REPORT)
    if out.suffix.lower() not in (".html", ".htm"):
        raise BayesIssaError(
            f"The report is a web page, so --out must end in .html, unlike '{out}'."
        )
    file = read_model_file(path) if path else None
    asked = asked_checks(file.checks if file else ChecksSection())
    require_writable([out], [fit_path, *([path] if path else [])])
    folder, fit = Folder(out.parent, [out.name]), load_fit(fit_path)
    if file and path:
        require_same_formula(file, path, fit.posterior.design.formula)
    stored = _usable_parts(fit_path.with_name(Result.REPORT_PARTS), fit, file)
    parts, land = stored or ReportParts(draws_mark(fit), (path or fit_path).stem), None
    shown = file.report.coordinates if file else bool(parts.coordinates)
    walk: dict[str, Any] = {}
    with (
        findings.held(),
        folder.claimed([out.name], form_test(out.parent)),
        connected(scheduler) as executor,
        discretion(fit, coordinates=shown, model_file=True),
    ):
        if file and path:
            land = load_landscape(file, path)
            parts = _mapped(parts, fit, file, path, land, executor)
            walk = map_options(file, path, land) if land else {}
        elif stored:
            asked = stored.options
        with drawing() as easel:
            own = easel.later(fit_parts, fit)
            parts = parts.checked(fit, asked, land, executor, walk, easel)
            folder.replace({out.name: parts.page(fit, own(), [*findings, *easel.findings])})
    tell(f"Wrote {out}")


def _usable_parts(path: Path, fit: Fit, file: ModelFile | None) -> ReportParts | None:
    """Pictures with coordinates do not serve for a page without, nor the reverse."""
    if (parts := read_parts(path, fit)) is None:
        return None
    if parts.coordinates == (file.report.coordinates if file else bool(parts.coordinates)):
        say(f"Using the map and the checks in '{path}', where they are still what is asked for.")
        return parts
    say(
        f"The pictures in '{path}' {'lack' if parts.coordinates is False else 'show'} coordinates, "
        "so its map and checks are not used."
        + (" To make them again, give the model file after the fit." if file is None else "")
    )
    return replace(parts.without_maps(), land="", checks={})


def _mapped(
    parts: ReportParts, fit: Fit, file: ModelFile, path: Path, land: Landscape, executor: Executor
) -> ReportParts:
    """Keep only what was made from this file's layers and [ud], and map again if need be."""
    land_mark, map_keys = input_marks(file, path)
    if land_mark != parts.land:
        parts = replace(parts, checks={})
    elif map_keys == parts.map_keys and parts.maps:
        return parts
    maps, ranges, links = [], None, []
    if land:
        requests = map_requests(file, path, land)
        try:
            maps = draw_maps(fit, requests, fit.posterior.seed, executor)
            ranges = draw_ranges(fit, file, requests, executor)
            links = draw_links(fit, file, path, land, executor)
        except BayesIssaError as error:
            warn(NO_MAP(why=str(error)))
    shown = space_parts(fit, maps, ranges, links)
    return replace(parts.without_maps(), maps=shown, tracks=track_part(fit, land, maps, ranges))
