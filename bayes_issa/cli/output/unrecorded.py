"""Tell our own files in a folder that has no record of them, such as a copy of the results."""

import json
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.cli.output.fit_files import draws_mark, fit_tables
from bayes_issa.data.habitat.sources.opening import open_raster, require_plain_raster
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.fit import load_fit

_OPENINGS = {
    "rsa.csv": b"level,id,term,mean,sd,lower,upper,log_likelihood,aic",
    "step_lengths.csv": b"id,step_length,parameters,log_likelihood,aic,delta_aic,proper",
    "ud_isopleths.csv": b"map,level,",
    "ud_shares.csv": b"zone,area_km2,area_share,",
    "ud_isopleths.gpkg": b"SQLite format 3",
    "report.html": b"<!DOCTYPE html>",
    "report_parts.json": b"{fit: ",
}
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)
_SECONDS_TO_COPY = 60


def run_recogniser(folder: Path) -> Callable[[Path], bool]:
    """A test of whether a file is as ``run`` left it, beside the fit that its report is of.

    The fit and its tables can be checked in full. The others must be of our kind, and have been
    written with those.
    """

    @cache
    def tables() -> dict[str, pd.DataFrame]:
        mark = json.loads((folder / "report_parts.json").read_bytes())["fit"]
        fit = load_fit(folder / "fit.nc")
        return fit_tables(fit) if draws_mark(fit) == mark else {}

    def is_ours(path: Path) -> bool:
        try:
            if path.name in tables():
                return _holds(path, tables()[path.name])
            return bool(tables()) and _is_of_that_time(path) and _is_of_our_kind(path)
        except _UNREADABLE:
            return False

    return is_ours


def is_our_map(path: Path) -> bool:
    """Whether a raster has our description, and its use still adds up."""
    try:
        if path.suffix.lower() == ".nc":
            with path.open("rb") as file, xr.open_dataset(file, engine="h5netcdf") as data:
                name = "mean" if "mean" in data else "difference"
                tags, cells = data.attrs, data[name].to_numpy()
        else:
            require_plain_raster(path)
            with open_raster(path) as raster:
                tags, name, cells = raster.tags(), raster.descriptions[0], raster.read(1)
        if not {"description", "draws", "prob"} <= tags.keys():
            return False
        if name == "decile":
            return bool(np.isin(cells[~np.isnan(cells)], range(1, 11)).all())
        return bool(abs(np.nansum(cells, dtype=float) - {"mean": 1, "difference": 0}[name]) < 1e-5)
    except _UNREADABLE:
        return False


def _holds(path: Path, table: pd.DataFrame) -> bool:
    """Another machine may round the last digits otherwise."""
    with tempfile.TemporaryDirectory() as scratch:
        write_csv(table, Path(scratch, path.name))
        found, right = (pd.read_csv(Path(each, path.name)) for each in (path.parent, scratch))
    numbers = right.select_dtypes("number").columns
    same_text = found.drop(columns=numbers).equals(right.drop(columns=numbers))
    return same_text and np.allclose(found[numbers], right[numbers], 1e-11, 0, equal_nan=True)


def _is_of_that_time(path: Path) -> bool:
    """``run`` writes the fit, after a pause its tables, and last the parts. A copy does not."""
    names = "fit.nc", "summary.csv", "movement.csv", "report_parts.json"
    times = [each.stat().st_mtime for each in map(path.with_name, names) if each.exists()]
    first, then, last = times[0], times[1], times[-1]
    slack = 0 if first + 0.2 < then <= last else _SECONDS_TO_COPY
    return min(first, last) - slack <= path.stat().st_mtime <= last + slack


def _is_of_our_kind(path: Path) -> bool:
    if path.name not in _OPENINGS:
        return path.name == "fit.nc" or is_our_map(path)
    content = path.read_bytes().strip()
    is_whole = path.suffix != ".html" or content.endswith(b"</html>")
    return is_whole and content[:200].replace(b'"', b"").startswith(_OPENINGS[path.name])
