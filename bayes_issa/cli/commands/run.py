"""The ``run`` command: from a model file to a folder of results."""

from functools import partial
from pathlib import Path

import pandas as pd

from bayes_issa.cli.commands.ud import checked_requests, draw_maps
from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.check_keys import asked_checks
from bayes_issa.cli.model_file.inputs import input_paths, load_strata
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.map_request import map_inputs
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.fit_files import fit_tables
from bayes_issa.cli.output.kept_fit import discard, kept_fit, place_fit, stopped_seed
from bayes_issa.cli.output.map_files import map_files, map_names
from bayes_issa.cli.output.other_analyses import rival_files
from bayes_issa.cli.output.results import FIT_NAMES, REPORT_NAMES, RESULT_NAMES, require_writable
from bayes_issa.cli.output.unrecorded import run_recogniser
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.executors import connected
from bayes_issa.core.folder import Folder, Writer
from bayes_issa.core.seeds import resolve_seed
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.whereabouts import Whereabouts
from bayes_issa.fit.samplers.settings import fit_settings


def run(path: Path, out: Path, warnings: list[str], scheduler: str | None = None) -> Fit:
    """Check all input, fit, map, and write the results. `warnings` go into the report."""
    file = read_model_file(path)
    if file.model is None:
        raise BayesIssaError(f"'{path}' has no [model]. Add one, with a formula.")
    inputs = [*input_paths(file, path), *map_inputs(file, path)]
    require_writable([out / name for name in FIT_NAMES], inputs)
    folder = Folder(out, RESULT_NAMES)
    seed = resolve_seed(stopped_seed(folder) if file.seed is None else file.seed)
    settings = fit_settings(file.fit.method or "nuts", file.fit.given(without=("method",)), seed)
    asked_checks(file.checks)
    land = load_landscape(file, path)
    strata = load_strata(file, path, land, seed)
    model = Model(strata, **file.model.given())
    requests = checked_requests(model, land, file, path)
    rivals = rival_files(file, strata, land)
    names = [*FIT_NAMES, *map_names(len(requests), file.ud), *rivals, *REPORT_NAMES]
    require_writable([out / name for name in names], inputs)
    say(repr(model))
    _say_dropped(model.dropped)
    if file.seed is None:
        say(f"To repeat this run, put seed = {seed} at the top of the model file.")

    from bayes_issa.cli.commands.report import (
        report_files,  # bad input should not wait for matplotlib
    )

    with (
        folder.claimed(names, run_recogniser(out)),
        connected(scheduler) as executor,
        kept_fit(model, file, settings, folder, warnings) as (fit, saved),
    ):
        write = partial(_write, folder, fit, saved, file, inputs, warnings)
        try:
            maps = draw_maps(fit, requests, seed, executor) if requests else []
            files = map_files(maps, file.ud, path, land) if maps else {}
        except (Exception, KeyboardInterrupt) as error:
            # Results without a map must not take the place of whole ones.
            if is_first := not any((out / name).exists() for name in names):
                why = f"There is no map. {str(error) or 'It was stopped.'}"
                page = report_files(fit, [], file, path, land, [*warnings, why], checked=False)
                write(rivals | page)
            if not isinstance(error, BayesIssaError):
                raise
            raise BayesIssaError(
                f"The fit is in '{out if is_first else saved}', but it has no map. {error} "
                "Then use 'bayes-issa ud'."
            ) from error
        write(files | rivals | report_files(fit, maps, file, path, land, warnings, executor))
    return fit


def _write(
    folder: Folder,
    fit: Fit,
    saved: Path,
    file: ModelFile,
    inputs: list[Path],
    warnings: list[str],
    others: dict[str, Writer],
) -> None:
    out, tables, read = folder.path, fit_tables(fit), {path.resolve() for path in inputs}
    files: dict[str, Writer] = {name: partial(write_csv, table) for name, table in tables.items()}
    files |= {"fit.nc": partial(place_fit, fit, saved), **others}
    removed = folder.replace(files, (n for n in RESULT_NAMES if (out / n).resolve() not in read))
    discard(saved)

    _print_headline(tables["summary.csv"])
    if warnings:
        print(f"Read the {len(warnings)} warning(s) above or in the report before using these.")
    print(f"Wrote {', '.join(name for name in RESULT_NAMES if name in files)} in {out}")
    if removed:
        print(f"Removed, as results of an earlier run: {', '.join(removed)}")
    if left := [name for name in RESULT_NAMES if name not in files and (out / name).exists()]:
        print(f"Left alone, and not of this run: {', '.join(left)}")
    if telling := [name for name in files if _holds_positions(name, fit, file)]:
        print(f"These hold positions, so share them with care: {', '.join(telling)}")


def _holds_positions(name: str, fit: Fit, file: ModelFile) -> bool:
    study, terms = fit.posterior.study, " ".join(fit.posterior.study.design.labels)
    names_a_point = Whereabouts.of(study).without_places(terms) != terms
    if name == "summary.csv":
        return names_a_point
    if name == "fit.nc":
        return names_a_point or not {"x1_", "x2_"}.isdisjoint(study.steps)
    if name in REPORT_NAMES:
        return file.report.coordinates
    return not name.endswith(".csv")


def _print_headline(summary: pd.DataFrame) -> None:
    headline = summary[summary["level"].isin(["population", "correlation"])]
    headline = headline.assign(
        term=headline["term"].where(
            headline["level"] == "population", "cor(" + headline["term"] + ")"
        )
    ).drop(columns=["level", "id"])
    headline = headline.dropna(axis=1, how="all")  # without chains there is no R-hat
    if len(headline):
        print("Population coefficients, with 95% intervals:")
        formats = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
        print(headline.to_string(index=False, float_format="{:.3g}".format, formatters=formats))


def _say_dropped(dropped: pd.DataFrame) -> None:
    plurals = {"fix": "Fixes", "step": "Steps", "control": "Controls"}
    for unit, rows in dropped.groupby("unit", sort=False):
        counts = rows.groupby("reason", sort=False)["count"].sum()
        say(f"{plurals[unit]} left out: {'; '.join(f'{n:,} {why}' for why, n in counts.items())}")
