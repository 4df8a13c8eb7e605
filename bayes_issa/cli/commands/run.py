"""The ``run`` command: from a model file to a folder of results."""

from functools import partial
from pathlib import Path

from bayes_issa.cli.aide import Aide, aide
from bayes_issa.cli.messages import Findings, say
from bayes_issa.cli.model_file.advice import naming_keys
from bayes_issa.cli.model_file.check_keys import ChecksSection, asked_checks
from bayes_issa.cli.model_file.inputs import input_paths, load_strata
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_checks import checked_requests
from bayes_issa.cli.model_file.map_request import map_inputs
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.cli.model_file.schema import ModelFile, RangesSection
from bayes_issa.cli.output.aided import UNAIDED, hand_over, ready_walkers
from bayes_issa.cli.output.connectivity_files import check_links, draw_links
from bayes_issa.cli.output.console import say_dropped, tell_coefficients, tell_files
from bayes_issa.cli.output.effect_files import check_effects, effect_files
from bayes_issa.cli.output.fit_files import field_files, fit_tables
from bayes_issa.cli.output.map_files import NO_MAP, draw_maps, map_files
from bayes_issa.cli.output.other_analyses import other_analyses
from bayes_issa.cli.output.range_files import check_selection, range_request, selection_files
from bayes_issa.cli.output.results import Result, asked_results, require_writable
from bayes_issa.cli.output.resuming import discard, resumable_fit, stopped_seed
from bayes_issa.cli.output.state_files import check_budget, state_files
from bayes_issa.cli.output.unrecorded import form_test
from bayes_issa.core.cores import core_count
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.folder import Folder, Writer, link_or_copy
from bayes_issa.core.parallel import connected
from bayes_issa.core.seeds import resolve_seed
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.model import Model
from bayes_issa.space_use.connectivity.files import connectivity_files


def run(
    path: Path,
    out: Path,
    findings: Findings,
    scheduler: str | None = None,
    *,
    mapped: bool = True,
    checked: bool = True,
    may_spawn: bool = False,
) -> None:
    """Check all input, fit, map, and write the results. `findings` go into the report."""
    file = read_model_file(path)
    if file.model is None:
        raise BayesIssaError(f"'{path}' has no [model]. Add one, with a formula.")
    inputs = [*input_paths(file, path), *map_inputs(file, path)]
    file = file if checked else file.model_copy(update={"checks": ChecksSection(quick=False)})
    file = file if mapped else _without_maps(file)
    may_range = bool(file.layers and file.home_ranges.enabled)
    apart = may_spawn and may_range and not scheduler and core_count() > 1
    with aide(hand_over.__module__, apart=apart) as second:
        _run(file, path, inputs, out, findings, scheduler, second, mapped=mapped)


def _run(
    file: ModelFile,
    path: Path,
    inputs: list[Path],
    out: Path,
    findings: Findings,
    scheduler: str | None,
    second: Aide,
    *,
    mapped: bool,
) -> None:
    assert file.model
    folder, keys = Folder(out, list(Result)), file.model.given()
    seed = resolve_seed(stopped_seed(folder) if file.seed is None else file.seed)
    with naming_keys("fit"):
        settings = file.fit_settings(seed)
    asked_checks(file.checks)
    ready_walkers(second, file)
    with findings.held():
        land = load_landscape(file, path)
        strata = load_strata(file, path, land, seed)
        with naming_keys("model"):
            model = Model(strata, **keys)
        check_effects(file, model)
        requests = checked_requests(model, land, file, path) if mapped else []
        check_selection(study := model.inference.study(), file, land)
        check_budget(study, file)
        check_links(study, file, path, land)
        has_ranges = bool(range_request(study, file, requests))
        if not has_ranges:  # it then has nothing to do
            second.dismiss()
        names = asked_results(file, len(requests), ranges=has_ranges)
        require_writable([out / name for name in names], inputs)
        others = other_analyses(file, path, strata, land)
        say(repr(model))
        say_dropped(model.dropped)
    if file.seed is None:
        say(f"To repeat this run, put seed = {seed} at the top of the model file.")

    # Bad input should not wait for matplotlib.
    from bayes_issa.cli.output.report_files import report_files

    with (
        findings.held(),
        folder.claimed(names, form_test(out)),
        connected(scheduler) as executor,
        resumable_fit(model, file, settings, folder, findings) as (fit, saved),
    ):
        others |= effect_files(fit, file) | state_files(fit, file) | field_files(fit)
        write = partial(_write, folder, fit, saved, file, inputs)
        try:
            aided = hand_over(second, fit, file, requests, executor) if has_ranges else UNAIDED
            maps = draw_maps(fit, requests, seed, executor) if requests else []
            files = map_files(maps, file, path, land) if maps else {}
            files |= selection_files(fit, file, land)
            links = draw_links(fit, file, path, land, executor)
            files |= connectivity_files(links) if links else {}
        except (Exception, KeyboardInterrupt) as error:
            # Results without a map must not take the place of whole ones.
            if is_first := not any((out / name).exists() for name in names):
                why = NO_MAP(why=str(error) or "It was stopped.")
                page = report_files(fit, [], file, path, land, [*findings, why], checked=False)
                write(others | page)
            if not isinstance(error, BayesIssaError):
                raise
            raise BayesIssaError(
                f"The fit is in '{out if is_first else saved}', but it has no map. {error} "
                "Then use 'bayes-issa ud'."
            ) from error
        page = report_files(fit, maps, file, path, land, findings, executor, aided, links)
        write(files | others | page)


def _write(
    folder: Folder,
    fit: Fit,
    saved: Path,
    file: ModelFile,
    inputs: list[Path],
    others: dict[str, Writer],
) -> None:
    out, tables, read = folder.path, fit_tables(fit), {path.resolve() for path in inputs}
    files: dict[str, Writer] = {name: partial(write_csv, table) for name, table in tables.items()}
    files |= {Result.FIT: partial(link_or_copy, saved) if saved.exists() else fit.save, **others}
    removed = folder.replace(files, (n for n in Result if (out / n).resolve() not in read))
    discard(saved)
    tell_coefficients(fit.posterior, tables[Result.SUMMARY])
    tell_files(out, files, removed, fit.posterior, coordinates=file.report.coordinates)


def _without_maps(file: ModelFile) -> ModelFile:
    """Nor anything else that needs one."""
    no_ranges = RangesSection(enabled=False)
    checks = file.checks.model_copy(update={"validate_map": False})
    others = dict[str, object](connectivity=None, selection_map=None, scenario={})
    return file.model_copy(update={"home_ranges": no_ranges, "checks": checks, **others})
