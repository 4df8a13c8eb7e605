"""The report of ``run``, and the ``report`` command, which makes it again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from pydantic import TypeAdapter, ValidationError

from bayes_issa.cli.commands.ud import draw_maps
from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.check_keys import ChecksSection, asked_checks
from bayes_issa.cli.model_file.inputs import input_paths
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_request import map_inputs, map_requests
from bayes_issa.cli.model_file.reading import read_model_file, require_same_formula
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.fit_files import draws_mark
from bayes_issa.cli.output.results import require_writable
from bayes_issa.cli.output.unrecorded import run_recogniser
from bayes_issa.core.errors import BayesIssaError, warn
from bayes_issa.core.executors import Executor, connected
from bayes_issa.core.folder import Folder, Writer
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit, load_fit
from bayes_issa.report.check_parts import check_part
from bayes_issa.report.discretion import discreet, discretion
from bayes_issa.report.map_parts import map_parts
from bayes_issa.report.page import render, track_part, write_page
from bayes_issa.report.parts import Part

_KEPT_NAME = "report_parts.json"


@dataclass(frozen=True)
class _Kept:
    """What a report holds that a saved fit does not.

    `fit` marks the draws, `land` the layers, and `map_keys` what was asked of the map.
    `coordinates` is whether the parts show any, or None if that is not known.
    """

    fit: str
    title: str
    land: str = ""
    map_keys: str = ""
    warnings: tuple[str, ...] = ()
    tracks: Part | None = None
    maps: tuple[Part, ...] = ()
    checks: dict[str, Part] = field(default_factory=dict)
    options: dict[str, dict[str, Any]] = field(default_factory=dict)
    coordinates: bool | None = None


def report_files(
    fit: Fit,
    maps: Sequence[xr.Dataset],
    file: ModelFile,
    path: Path,
    land: Landscape,
    warnings: Sequence[str],
    executor: Executor = None,
    *,
    checked: bool = True,
) -> dict[str, Writer]:
    """Run the model file's checks, and give writers for the page and for what it keeps."""
    with discretion(fit, coordinates=(shown := file.report.coordinates)):
        kept = _Kept(draws_mark(fit), path.stem, *_marks(file, path), coordinates=shown)
        kept = replace(kept, warnings=tuple(map(discreet, warnings)), tracks=track_part(fit, land))
        kept = replace(kept, maps=tuple(map_parts(fit, maps)))
        kept = _checked(kept, fit, asked_checks(file.checks) if checked else {}, land, executor)
        page = _page(fit, kept, ())
    texts = {"report.html": page, _KEPT_NAME: json.dumps(TypeAdapter(_Kept).dump_python(kept))}
    return {name: partial(write_page, page=text) for name, text in texts.items()}


def report_saved_fit(
    fit_path: Path, path: Path | None, out: Path | None, scheduler: str | None, warnings: list[str]
) -> None:
    """Write the report of a saved fit, with what ``run`` kept and what a model file asks."""
    out = out or fit_path.with_name("report.html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise BayesIssaError(
            f"The report is a web page, so --out must end in .html, unlike '{out}'."
        )
    file = read_model_file(path) if path else None
    asked = asked_checks(file.checks if file else ChecksSection())
    require_writable([out], [fit_path, *([path] if path else [])])
    folder, fit = Folder(out.parent, [out.name]), load_fit(fit_path)
    if file and path:
        require_same_formula(file, path, fit.posterior.study.design.formula)
    found = _read(fit_path.with_name(_KEPT_NAME), fit)
    kept, land = found or _Kept(draws_mark(fit), (path or fit_path).stem), None
    shown = file.report.coordinates if file else bool(kept.coordinates)
    if found and kept.coordinates != shown:
        say("Its pictures differ in whether they show coordinates, so they are not used.")
        kept = replace(kept, land="", tracks=None, maps=(), checks={})
    with (
        folder.claimed([out.name], run_recogniser(out.parent)),
        connected(scheduler) as executor,
        discretion(fit, coordinates=shown),
    ):
        if file and path:
            land = load_landscape(file, path)
            kept = _mapped(kept, fit, file, path, land, executor)
        elif found:
            asked = found.options
        kept = _checked(kept, fit, asked, land, executor)
        folder.replace({out.name: partial(write_page, page=_page(fit, kept, warnings))})
    print(f"Wrote {out}")


def _page(fit: Fit, kept: _Kept, warnings: Sequence[str]) -> str:
    tracks = kept.tracks or track_part(fit, None)
    title = f"Step-selection analysis: {kept.title}"
    return render(fit, title, tracks, kept.checks, kept.maps, [*kept.warnings, *warnings])


def _checked(
    kept: _Kept,
    fit: Fit,
    asked: Mapping[str, dict[str, Any]],
    land: Landscape | None,
    executor: Executor,
) -> _Kept:
    checks, seed = {}, fit.posterior.study.settings.get("seed")
    for name, options in asked.items():
        part = kept.checks.get(name)
        if part is None or part.broken or kept.options.get(name) != options:
            say(f"Checking: {name}")
            part = check_part(fit, name, options, land, seed, executor)
        checks[name] = part
    if fired := [name for name, part in checks.items() if part.findings]:
        say(f"These checks found something, which the report explains: {', '.join(fired)}")
    return replace(kept, checks=checks, options=dict(asked))


def _mapped(
    kept: _Kept, fit: Fit, file: ModelFile, path: Path, land: Landscape, executor: Executor
) -> _Kept:
    """Keep only what was made from this file's layers and [ud], and map again if need be."""
    land_mark, map_keys = _marks(file, path)
    if land_mark != kept.land:
        kept = replace(kept, tracks=track_part(fit, land), checks={})
    elif map_keys == kept.map_keys and kept.maps:
        return kept
    old = " ".join(sentence for part in kept.maps for sentence in part.sentences)
    current = (s for s in kept.warnings if s not in old and not s.startswith("There is no map"))
    kept = replace(kept, warnings=tuple(current), maps=())
    if not land:
        return kept
    requests = map_requests(file, path, land)
    try:
        maps = draw_maps(fit, requests, fit.posterior.study.settings.get("seed"), executor)
    except BayesIssaError as error:
        warn(f"There is no map. {error}")
        return kept
    return replace(kept, maps=tuple(map_parts(fit, maps)))


def _read(path: Path, fit: Fit) -> _Kept | None:
    if not path.is_file():
        return None
    try:
        kept = TypeAdapter(_Kept).validate_python(json.loads(path.read_bytes()))
    except (OSError, ValueError, ValidationError):
        say(f"'{path}' cannot be read, so its map and checks are not used.")
        return None
    if kept.fit != draws_mark(fit):
        say(f"'{path}' is of another fit, so its map and checks are not used.")
        return None
    say(f"Using the map and the checks in '{path}', where they are still what is asked for.")
    return kept


def _marks(file: ModelFile, path: Path) -> tuple[str, str]:
    """Of the layers, and of the map's keys. A file that is written again counts as changed."""

    def mark(keys: set[str], inputs: Sequence[Path]) -> str:
        stamps = [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in inputs if p.exists()]
        text = repr((file.model_dump(include=keys, warnings=False), stamps))
        return hashlib.sha256(text.encode()).hexdigest()

    inputs = [each for each in input_paths(file, path) if each != path]
    return mark({"layers"}, inputs), mark({"ud", "scenario"}, list(map_inputs(file, path)))
