"""From files and tables of GPS fixes to tracks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import BayesIssaError, quoted, warn
from bayes_issa.tables.columns import as_labels, warn_of_look_alikes
from bayes_issa.tables.reader import TableSource
from bayes_issa.telemetry.animals import ONLY_ANIMAL
from bayes_issa.telemetry.projection import LONLAT, metric_crs, parse_crs, transform_points
from bayes_issa.telemetry.recognise import Hints, Rows, recognise, tables_of_fixes
from bayes_issa.telemetry.tracks import TRACK_COLUMNS, Tracks, beside
from bayes_issa.telemetry.unusable import repeated_rows, track_order, unusable_rows

_NO_ID = "(no id)"
_MOST_CONFLICTS = 0.1


def read_tracks(
    source: TableSource | Sequence[TableSource],
    *,
    id: str | Literal[False] | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: object = None,
    tz: str | None = None,
    date_order: str | None = None,
    clock_change: str | None = None,
) -> Tracks:
    """Read GPS fixes, and put them in metres and UTC with one fix for each animal and time.

    Parameters
    ----------
    source : path, DataFrame or GeoDataFrame, or a list of these
        A path is of a text, Excel, Parquet or R file, a GeoPackage, a shapefile or a zip archive.
        It may go on to one table in the file, as in ``"book.xlsx/Sheet2"``.
    id : str or False, optional
        The column of animals, if it is not recognised. False says that all rows are of one
        animal. In a list, each file without such a column is one animal, named after the file.
    time : str or list of str, optional
        The column of times, or the columns of the date and of the time of day.
    x, y : str, optional
        The columns of longitude or easting, and of latitude or northing.
    crs : int, str or CRS, optional
        The coordinate system that `x` and `y` are in. Columns named as longitude and latitude
        are WGS 84 without it.
    tz : str, optional
        The zone of times that state none, such as ``"America/Edmonton"`` or ``"-07:00"``.
        Without it they are UTC.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed only if every date can be read in more than one order.
    clock_change : {"drop", "earlier", "later"}, optional
        What to do with a time in the hour that `tz` repeats or skips, if the order of an
        animal's rows does not settle it.

    Returns
    -------
    Tracks
        Every input row is either in it or counted in its ``dropped``. The coordinates stay as
        they are if they are true metres to within 0.5%, and are projected otherwise.

    Examples
    --------
    >>> import bayes_issa as bi, pandas as pd
    >>> times = ["2024-06-01 12:00", "2024-06-01 14:00"]
    >>> fixes = pd.DataFrame({"id": "F1", "time": times, "lon": [-73.9, -73.8], "lat": 42.8})
    >>> bi.read_tracks(fixes).crs.name
    'WGS 84 / UTM zone 18N'
    """
    given_crs = None if crs is None else parse_crs(crs)
    hints = Hints(
        id=id,
        time=time,
        x=x,
        y=y,
        crs=given_crs,
        tz=tz,
        date_order=date_order,
        clock_change=clock_change,
    )
    rows = _read_all(list(source) if isinstance(source, list | tuple) else [source], hints)

    ids = rows.fixes["id"].fillna(_NO_ID)
    kept = np.ones(len(ids), dtype=bool)
    counts = []
    for reason, unusable in unusable_rows(rows.fixes, rows.others, rows.crs):
        if unusable.any():
            counts.append(count_dropped(ids[kept & unusable], reason, "fix"))
            kept &= ~unusable
    if counts:
        _report_losses(join_dropped(*counts), ids[kept])

    order = np.flatnonzero(kept)[track_order(rows.fixes[kept])]
    fixes, others = rows.fixes[list(TRACK_COLUMNS)].iloc[order], rows.others.iloc[order]
    source_crs, zone_assumed = rows.crs, rows.zone_assumed
    del rows, ids
    east, north = fixes["x_"].to_numpy(), fixes["y_"].to_numpy()
    target = metric_crs(east, north, source_crs)
    east, north = transform_points(east, north, source_crs, target)
    if not (np.isfinite(east).all() and np.isfinite(north).all()):
        raise BayesIssaError(
            "The fixes lie on opposite sides of the globe, and no flat map holds them all. "
            "Remove stray fixes, or read distant regions separately."
        )
    fixes = fixes.assign(x_=east, y_=north)

    repeated, elsewhere = repeated_rows(fixes, others)
    if repeated.any():
        counts.append(count_dropped(fixes["id"][repeated], "repeated time", "fix"))
        _report_conflicts(fixes["id"], elsewhere)
    frame = beside(fixes, others)[~repeated].reset_index(drop=True)
    warn_of_look_alikes(frame["id"].unique(), "animals", zeros=isinstance(source, list | tuple))
    return Tracks(frame, target, join_dropped(*counts), zone_assumed)


def _read_all(sources: list, hints: Hints) -> Rows:
    if not sources:
        raise BayesIssaError("The list of track files is empty. Give at least one file.")
    found = []
    for place, source in enumerate(sources, start=1):
        for name, frame in tables_of_fixes(source, hints).items():
            found.append(
                (f"table {place}" if isinstance(source, pd.DataFrame) else name, frame, place)
            )
    if len(found) == 1:
        return recognise(found[0][1], sources[0], hints, ONLY_ANIMAL)

    tables, names = [], [name for name, _, _ in found]
    for (name, frame, place), animal in zip(found, _animal_names(names), strict=True):
        source = sources[place - 1]
        try:
            tables.append(
                recognise(frame, source, hints, ONLY_ANIMAL if hints.id is False else animal)
            )
        except BayesIssaError as error:
            where = name if isinstance(source, pd.DataFrame) else f"'{name}'"
            raise BayesIssaError(f"In {where}: {error}") from error
    for place in range(1, len(sources) + 1):
        parts = {
            name: rows for (name, _, at), rows in zip(found, tables, strict=True) if at == place
        }
        _refuse_copies(parts)

    # Mixed systems meet in longitude and latitude, which holds every place.
    crs = tables[0].crs if all(table.crs == tables[0].crs for table in tables) else LONLAT
    fixes = []
    for table in tables:
        x, y = table.fixes["x_"].to_numpy(), table.fixes["y_"].to_numpy()
        unset = np.isnan(x) | np.isnan(y) | ((x == 0) & (y == 0))
        x, y = np.where(unset, (x, y), transform_points(x, y, table.crs, crs))
        fixes.append(table.fixes.assign(x_=x, y_=y))
    others = pd.concat([table.others for table in tables], ignore_index=True).infer_objects()
    # A column can be numbers in one file and text in another.
    for name in others.columns[others.dtypes == "object"]:
        if pd.api.types.infer_dtype(others[name]).startswith("mixed"):
            others[name] = as_labels(others[name].map(str, na_action="ignore"))
    zone_assumed = any(table.zone_assumed for table in tables)
    return Rows(pd.concat(fixes, ignore_index=True), others, crs, zone_assumed)


def _refuse_copies(parts: dict[str, Rows]) -> None:
    """Two sheets with the same fixes may be the raw and the cleaned data: the user must choose."""
    if len(parts) < 2:
        return
    fixes = pd.concat(
        {
            name: rows.fixes[["t_", "x_", "y_"]].dropna().drop_duplicates()
            for name, rows in parts.items()
        }
    )
    shared = fixes.duplicated(keep=False).groupby(level=0).mean()
    if shared.max() > 0.5:
        raise BayesIssaError(
            f"The tables {quoted(shared.index[shared > 0])} hold many of the same fixes. Give the "
            "path of the one to read, or a list of those to join."
        )


def _animal_names(names: list[str]) -> list[str]:
    """Name each table after its file or, where that would join two, after its whole path."""
    paths = [Path(name) for name in names]
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    return stems if len(set(stems)) == len(set(paths)) else [str(path) for path in paths]


def _report_losses(dropped: pd.DataFrame, kept_ids: pd.Series) -> None:
    totals = dropped.groupby("reason", sort=False)["count"].sum()
    if kept_ids.empty:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in totals.items())
        raise BayesIssaError(
            f"No row is a usable fix ({reasons}). Check that id=, time=, x= and y= name the "
            "right columns."
        )
    if "no animal id" in totals:
        warn(
            f"Left out {totals['no animal id']} of the fixes, because they name no animal. "
            "Fill in their ids, or name another column with id=."
        )
    if lost := sorted(set(dropped["id"]) - set(kept_ids.unique()) - {_NO_ID}):
        warn(f"Left out, with no usable fix: {quoted(lost)}. The reasons are in .dropped.")


def _report_conflicts(ids: pd.Series, elsewhere: Bools) -> None:
    share = pd.Series(elsewhere, index=ids.index).groupby(ids).mean()
    if len(many := share[share > _MOST_CONFLICTS]):
        warn(
            f"Up to {many.max():.0%} of the fixes of {quoted(many.index)} repeat a time at another "
            "place, and are left out. Check that id= tells the animals apart, and that time= "
            "includes the time of day."
        )
