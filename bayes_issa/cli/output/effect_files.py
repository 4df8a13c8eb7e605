"""What a model file's [effects] ask of the fit: draws, and contrasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from bayes_issa.cli.model_file.effect_keys import ARGUMENTS, CONTRAST_KEYS, STATE_TABLES
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.results import Result
from bayes_issa.core.atomic import atomic_file
from bayes_issa.core.errors import BayesIssaError, quoted, require_choice
from bayes_issa.core.folder import Writer
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.companions.contrasts import budget_grouping, contrast, draws_of
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.conditions import Inputs


def check_effects(file: ModelFile, model: Model) -> None:
    """Refuse what can be seen to be wrong before any sampling."""
    for name, keys in file.effects.items():
        with _naming(name):
            if not name.isidentifier():
                raise BayesIssaError("Its name may hold only letters, digits and _. Rename it.")
            require_choice("of", keys.of, ARGUMENTS)
            allowed = ("of", *ARGUMENTS[keys.of], *(CONTRAST_KEYS if keys.by else ()))
            if strays := sorted(keys.given(without=allowed)):
                raise BayesIssaError(
                    f"{quoted(strays)} cannot go with of = '{keys.of}'"
                    f"{' and no by' * (not keys.by)}, which takes {quoted(allowed)}. Remove it."
                )
            if keys.of in STATE_TABLES and not model.inference.design.has_states:
                raise BayesIssaError(f"of = '{keys.of}' needs states. Give [model] states = 2.")
            if keys.of == "log_rss" and keys.x1 is None:
                raise BayesIssaError("of = 'log_rss' needs x1, as in x1 = { elev = 1600 }.")
            for argument, conditions in keys.given("x1", "x2", "at").items():
                Inputs(model.inference.study()).read(argument, conditions)


def effect_files(fit: Fit, file: ModelFile) -> dict[str, Writer]:
    """Compute them, and give each file's writer by its name."""
    draws, tables = {}, []
    for name, keys in file.effects.items():
        with _naming(name):
            table = getattr(fit, keys.of)
            options = keys.given(without=("of", *CONTRAST_KEYS)) | budget_grouping(table, keys.by)
            own = draws_of(table, **options)
            draws[name] = own.to_dataset()
            if keys.by:
                found = contrast(table, **keys.given(without=("of",)))
                kind = "ratio" if keys.ratio else "difference"
                tables.append(pd.DataFrame({"effect": name, "contrast": kind, **found}))
    files: dict[str, Writer] = {Result.EFFECTS: partial(_write, draws)} if draws else {}
    if tables:
        joined = pd.concat(tables, ignore_index=True)
        figures = [name for table in tables for name in table.loc[:, "mean":]]
        order = sorted(joined, key=lambda name: name in (*figures, "improper", "extrapolated"))
        files[Result.CONTRASTS] = partial(write_csv, joined[order])
    return files


def _write(draws: dict[str, xr.Dataset], path: Path) -> None:
    tree = xr.DataTree.from_dict(draws)
    tree.attrs["effects"] = ", ".join(draws)
    with atomic_file(path) as file:
        tree.to_netcdf(file, engine="h5netcdf")


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except BayesIssaError as error:
        raise BayesIssaError(f"[effects.{name}]: {error}") from error
