"""What ``run`` makes of a map: its rasters, isopleths and shares, and a scenario's change."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.map_request import place_named
from bayes_issa.cli.model_file.ud_keys import UdSection
from bayes_issa.core.atomic import atomic_path
from bayes_issa.core.errors import warn
from bayes_issa.core.extras import has_extra, install_advice
from bayes_issa.core.folder import Writer
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.space_use.products.change import ud_change
from bayes_issa.space_use.products.deciles import deciles
from bayes_issa.space_use.products.geotiff import write_geotiff
from bayes_issa.space_use.products.isopleths import core_probability, isopleths
from bayes_issa.space_use.products.netcdf import write_netcdf
from bayes_issa.space_use.products.shares import use_within
from bayes_issa.space_use.products.surface import has_spread

_MAP_NAMES = ("baseline", "scenario")


def map_names(count: int, keys: UdSection) -> list[str]:
    """The files that `map_files` will give for this many maps."""
    wanted = {
        "ud.tif": True,
        "ud_deciles.tif": True,
        "ud.nc": keys.keep_draws,
        "ud_scenario.tif": count > 1,
        "ud_change.tif": count > 1,
        "ud_scenario.nc": count > 1 and keys.keep_draws,
        "ud_isopleths.csv": keys.isopleths,
        "ud_isopleths.gpkg": keys.isopleths and has_extra("vector"),
        "ud_shares.csv": keys.zones,
    }
    return [name for name, is_wanted in wanted.items() if count and is_wanted]


def map_files(
    maps: list[xr.Dataset], keys: UdSection, path: Path, land: Landscape
) -> dict[str, Writer]:
    """Compute the products of a map and of its scenario's, and give a writer for each file."""
    files: dict[str, Writer] = {"ud_deciles.tif": partial(write_geotiff, deciles(maps[0]))}
    for stem, ud in zip(("ud", "ud_scenario"), maps, strict=False):
        files[f"{stem}.tif"] = partial(write_geotiff, with_core(ud))
        if keys.keep_draws:
            files[f"{stem}.nc"] = partial(write_netcdf, ud)
    if maps[1:]:
        files["ud_change.tif"] = partial(write_geotiff, described_change(*maps))
    if keys.isopleths:
        has_polygons = has_extra("vector")
        table = _stacked([isopleths(ud, keys.isopleths, geometry=has_polygons) for ud in maps])
        areas = pd.DataFrame(table.drop(columns="geometry", errors="ignore"))
        files["ud_isopleths.csv"] = partial(write_csv, areas)
        if has_polygons:
            files["ud_isopleths.gpkg"] = partial(_write_polygons, table)
        else:
            say(
                "The isopleths' polygons need the extra 'vector', so only their areas are written. "
                + install_advice("vector")
            )
    if keys.zones:
        tallied = all("class_layer" in ud.coords and keys.zones in ud["class_layer"] for ud in maps)
        zones = keys.zones if tallied else place_named(keys.zones, path, land)
        *earlier, last = _comparable(maps)
        shares = use_within(last, zones, by=keys.zones_by, before=earlier[0] if earlier else None)
        files["ud_shares.csv"] = partial(write_csv, shares)
    return files


def with_core(ud: xr.Dataset) -> xr.Dataset:
    """Add each cell's probability of lying in the 50% isopleth, as the last band."""
    return ud.assign(core=core_probability(ud).variable) if has_spread(ud) else ud


def described_change(before: xr.Dataset, after: xr.Dataset) -> xr.Dataset:
    """Compare a scenario with its baseline, and say how much changes."""
    change = ud_change(*_comparable([before, after]))
    say(change.attrs["description"])
    return change


def _write_polygons(table: Any, path: Path) -> None:
    """In memory first, since GDAL does not plainly report a full disk."""
    table.to_file(memory := io.BytesIO(), driver="GPKG", layer=path.stem)
    with atomic_path(path) as temporary:
        temporary.write_bytes(memory.getvalue())


def _comparable(maps: list[xr.Dataset]) -> list[Any]:
    """Where noise hides the spread of either's draws, only the means can be compared."""
    if len(maps) < 2 or all(map(has_spread, maps)):
        return maps
    warn("The scenario's change has no intervals, because of the simulator's noise.")
    return [ud.drop_vars(["use", "sd", "lower", "upper"]) for ud in maps]


def _stacked(tables: list[pd.DataFrame]) -> Any:
    for name, table in zip(_MAP_NAMES, tables, strict=False):
        table.insert(0, "map", name)
    return pd.concat(tables, ignore_index=True)
