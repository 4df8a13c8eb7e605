"""A layer that changes in time."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.data.habitat.raster import TIME, Raster, step_times
from bayes_issa.data.habitat.sources.band import Band, existing_path, file_bands
from bayes_issa.data.habitat.sources.cube import Cube, cube_slices, is_cube
from bayes_issa.data.habitat.sources.no_data import Series
from bayes_issa.data.habitat.sources.stored import RasterOptions, band_raster
from bayes_issa.data.habitat.varying.choice import as_rasters, one_of
from bayes_issa.data.habitat.varying.dates import Dates, given_dates, has_date, named_dates
from bayes_issa.geo.durations import Duration, format_duration, parse_duration

type _Stated = Iterable[Any] | None
type _Found = tuple[list[Raster], _Stated, list[str]]

_MATCHES = ("before", "after", "nearest")
_SIDECARS = (".xml", ".ovr", ".tfw", ".prj", ".hdr", ".aux", ".dbf", ".cpg", ".json", ".gri")
_CALENDAR_SLACK = 31 / 28


def dated_layer(
    source: Any,
    match: str | None,
    max_gap: Duration | None,
    times: Iterable[Any] | None,
    tz: str | None,
    date_order: str | None,
    options: RasterOptions,
) -> Raster:
    """See `Layer.dated`."""
    if match is not None:
        require_choice("match", match, _MATCHES)
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset) and times is not None:
        raise BayesIssaError("The mapping's keys are the times already. Leave out times=.")
    layers, stated, names = _rasters(source, options, are_timed=times is not None)
    stated = stated if times is None else times
    ends = None
    if times is None and isinstance(stated, np.ndarray):
        stated, ends = stated[:, 0], given_dates(stated[:, 1], tz, date_order).times
    if stated is None:
        dates = named_dates(names, tz, date_order)
    else:
        dates = given_dates(stated, tz, date_order)
    _check_dates(dates, layers, is_matched=match is not None or ends is not None)
    series = Series()
    for layer in layers:
        if isinstance(layer.cells, Band):
            layer.cells.coding.series = series
    order = dates.times.argsort()
    first, last = (
        own[order].tz_convert(None).as_unit("us")
        for own in (dates.times, dates.times if ends is None else ends)
    )
    if max_gap is not None:
        gap = parse_duration("max_gap", max_gap)
    else:
        gap = _usual_gap(first) if ends is None else pd.Timedelta(0)
    layers, match = [layers[index] for index in order], match or "nearest"
    label = _label(layers[0], first, last[-1], match, gap)
    calendar = _Calendar(first.to_numpy(), last.to_numpy(), match, gap, label)
    return one_of(layers, calendar.positions, TIME, label)


def matching_files(pattern: str | os.PathLike[str]) -> list[Path]:
    """The file of this name, or else the rasters that match it as a pattern."""
    text = os.path.expanduser(pattern)
    if os.path.exists(text) or not glob.has_magic(text):
        return [existing_path(pattern)]
    # A folder that exists is meant as it is written, even with brackets in its name.
    root = next(folder for folder in Path(text).absolute().parents if folder.is_dir())
    rest = str(Path(text).absolute().relative_to(root))
    found = [root / name for name in sorted(glob.glob(rest, root_dir=root, recursive=True))]
    if not (rasters := [path for path in found if path.suffix.lower() not in _SIDECARS]):
        raise BayesIssaError(f"No raster matches '{pattern}'. Check the folder and the pattern.")
    return rasters


@dataclass(frozen=True, eq=False)
class _Calendar:
    """Each raster holds from its start until its end. For an instant, these are the same."""

    starts: np.ndarray
    ends: np.ndarray
    match: str
    gap: pd.Timedelta
    label: str

    def positions(self, steps: pd.DataFrame, time: str) -> Ints:
        wanted, own = step_times(steps, time, self.label).to_numpy(), self.starts
        before, after = np.searchsorted(own, wanted, "right") - 1, np.searchsorted(own, wanted)
        earlier, later = np.maximum(before, 0), np.minimum(after, len(own) - 1)
        since, until = wanted - self.ends[earlier], own[later] - wanted
        gap = self.gap.as_unit("us").to_timedelta64()
        has_earlier = (before >= 0) & (since <= gap) & (self.match != "after")
        has_later = (after < len(own)) & (until <= gap) & (self.match != "before")
        is_within = (before >= 0) & (wanted < self.ends[earlier])
        # Of two as near, the earlier.
        takes_earlier = is_within | (has_earlier & ~(has_later & (until < since)))
        return np.where(takes_earlier, earlier, np.where(has_later, later, -1))


def _label(
    some: Raster, starts: pd.DatetimeIndex, end: pd.Timestamp, match: str, gap: pd.Timedelta
) -> str:
    first, last = (str(time).removesuffix(" 00:00:00") for time in (starts[0], end))
    whole_days = gap.days and gap == pd.Timedelta(days=gap.days)
    span = f"{gap.days}d" if whole_days else format_duration(gap)
    about = f"{len(starts)} from {first} to {last}, such as '{Path(some.path).name}'"
    return f"Layer.dated(<{about}>, match={match!r}, max_gap={span!r})"


def _numbered(bands: Sequence[Band], path: str | Path, unit: str | None) -> list[Raster]:
    """The many bands or slices of one source."""
    named = [replace(band, name=f"{band.name}, band {n}") for n, band in enumerate(bands, 1)]
    return [band_raster(band, f"Layer(<{band.name}>)", path, unit) for band in named]


def _rasters(source: Any, options: RasterOptions, *, are_timed: bool) -> _Found:
    """The single rasters, with the times that the source states, or else names to read them in."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _from_cubes({"the cube": source}, options, are_timed)
    if isinstance(source, Mapping):
        entries = list(source.values())
    elif isinstance(source, str | os.PathLike):
        entries = list(matching_files(source))
    elif isinstance(source, Iterable) and not isinstance(source, np.ndarray):
        entries = list(source)
    else:
        raise BayesIssaError(
            "Layer.dated takes files, a pattern such as 'ndvi/*.tif', a mapping from times to "
            f"files, or an xarray cube, not a {type(source).__name__}."
        )
    if not entries:
        raise BayesIssaError("Layer.dated was given no rasters. Check the list.")
    if isinstance(source, Mapping) and all(hasattr(entry, "dims") for entry in entries):
        return as_rasters(entries, options), list(source), []
    paths = [Path(e.path) if isinstance(e, Raster) else existing_path(e) for e in entries]
    plain = not isinstance(source, Mapping) and not any(isinstance(e, Raster) for e in entries)
    if plain and all(map(is_cube, paths)):
        return _from_cubes({str(path): path for path in paths}, options, are_timed)
    if options.variable is not None:
        raise BayesIssaError(
            f"variable={options.variable!r} applies to a list of NetCDF files or a Dataset. "
            "Leave it out."
        )
    if plain and len(paths) == 1 and paths[0].is_dir() and not paths[0].suffix:
        raise BayesIssaError(f"'{source}' is a folder. Give a pattern, as in '{paths[0]}/*.tif'.")
    if plain and len(paths) == 1 and options.band is None:
        bands = file_bands(paths[0], options.coding(), options.crs)
        if len(bands) > 1:
            names = [band.description or "" for band in bands]
            if not are_timed and not all(map(has_date, names)):
                raise BayesIssaError(
                    f"The {len(bands)} bands of '{paths[0]}' have no dates in their names. Give "
                    "times=, with one for each."
                )
            return _numbered(bands, paths[0], options.unit), None, names
    stated = list(source) if isinstance(source, Mapping) else None
    return as_rasters(entries, options), stated, _telling_names(paths)


def _from_cubes(
    cubes: Mapping[str, Cube | Path], options: RasterOptions, are_timed: bool
) -> _Found:
    if options.band is not None:
        raise BayesIssaError("A cube has variables and no bands. Give variable= in place of band=.")
    layers: list[Raster] = []
    stated = []
    for name, cube in cubes.items():
        slices, times = cube_slices(cube, name, options.variable, options.coding(), options.crs)
        if times is None and not are_timed and (len(slices) > 1 or not has_date(name)):
            raise BayesIssaError(
                f"'{name}' has no coordinate of dates in the usual calendar. Give times=, with "
                f"one for each of its {len(slices)} slices."
            )
        layers += _numbered(slices, name, options.unit)
        stated.append(times)
    if any(times is None for times in stated):
        return layers, None, _telling_names([Path(name) for name in cubes])
    known = [times for times in stated if times is not None]
    if all(times.ndim == 2 for times in known):  # only periods are given as an array
        return layers, np.concatenate(known), []
    if any(times.ndim == 2 for times in known) and not are_timed:
        raise BayesIssaError(
            "Some of these files have time bounds and some have none, so their times do not mean "
            "the same. Give times=, with the start of each slice, and match='before'."
        )
    return layers, [time for times in known for time in times], []


def _telling_names(paths: Sequence[Path]) -> list[str]:
    """The files' names, with the folders that differ if the names alone cannot be the dates."""
    names = [path.name for path in paths]
    if len({path.parent for path in paths}) == 1 or (
        len(set(names)) == len(names) and all(map(has_date, names))
    ):
        return names
    root = os.path.commonpath([path.absolute() for path in paths])
    return [path.absolute().relative_to(root).as_posix() for path in paths]


def _check_dates(dates: Dates, layers: Sequence[Raster], *, is_matched: bool) -> None:
    times = dates.times
    if len(times) != len(layers):
        raise BayesIssaError(
            f"There are {len(layers)} rasters but {len(times)} times. Give times=, one for each."
        )
    if times.has_duplicates:
        time = times[times.duplicated()][0]
        first, second = (layers[index] for index in np.flatnonzero(times == time)[:2])
        raise BayesIssaError(
            f"'{first.path}' and '{second.path}' both have the time {time}. Keep one raster for "
            "each time, and merge tiles first, for example with gdalbuildvrt."
        )
    on_the_first = len(times) > 2 and (times.day == 1).all()
    if (dates.are_periods or on_the_first) and not is_matched:
        raise BayesIssaError(
            "These rasters are dated by month or year, and so at its first moment, such as "
            f"{times[0]}. Give match='before' to use each through its own period, or "
            "match='nearest' if each shows that moment alone."
        )


def _usual_gap(times: pd.DatetimeIndex) -> pd.Timedelta:
    if len(times) == 1:
        raise BayesIssaError(
            "There is only one raster, so nothing shows how long it holds. Give that, as in "
            "max_gap='30 days'."
        )
    gaps = pd.Series(times).diff().dropna()
    median = pd.Timedelta(gaps.quantile(0.5, interpolation="lower"))
    # A longer month, or a leap year, is no hole in the series.
    return pd.Timedelta(gaps[gaps <= median * _CALENDAR_SLACK + pd.Timedelta(seconds=1)].max())
