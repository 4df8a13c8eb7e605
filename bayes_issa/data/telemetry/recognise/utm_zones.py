"""A table's column of UTM zones, as the source of its coordinate system or a check on it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.columns import as_labels, columns_named, describe_cells
from bayes_issa.data.telemetry.recognise.datums import on_stated_datum
from bayes_issa.data.telemetry.recognise.positions import check_positions, is_located
from bayes_issa.geo.projection import LONLAT, crs_label, to_lonlat, utm_zone_at

_ZONE = re.compile(r"(?i)(0?[1-9]|[1-5][0-9]|60) ?(north|south|[C-HJ-NP-X])?")
# "S" is the south, but also the band from 32 to 40 degrees north, which has these northings.
_BAND_S = (3.5e6, 4.5e6)

DATUM_ASSUMED = FindingKind(
    "datum-assumed",
    "caution",
    "data",
    "The coordinates were placed by column '{column}', and taken to be on WGS 84.",
    "An older datum can differ by 200 m: give [tracks]crs= to confirm or change it.",
)


def zone_column(frame: pd.DataFrame) -> pd.Series | None:
    """The column of zones, as text. One called just "zone" must have their letters, as in 11U."""
    for name in columns_named(frame, ["utm_zone", "gps_utm_zone", "zone_utm", "zone"]):
        labels = as_labels(frame[name])
        found = [_ZONE.fullmatch(label) for label in labels.dropna().unique()]
        if found and all(each and (each[2] or "utm" in name.lower()) for each in found):
            return labels
    return None


def placed_by_zones(
    x: Floats, y: Floats, zones: pd.Series, frame: pd.DataFrame, names: Sequence[str]
) -> tuple[Floats, Floats, pyproj.CRS]:
    """Place each row by its own zone. Several zones meet in longitude and latitude."""
    located = is_located(x, y)
    if (unknown := located & zones.isna().to_numpy()).any():
        raise BayesIssaError(
            f"Every fix needs a zone in '{zones.name}', but {describe_cells(zones, unknown)}. "
            "Fill it in, or give the one system of all rows with crs=."
        )
    codes = np.zeros(len(x), int)
    for label in zones[located].unique():
        rows = located & (zones == label).to_numpy()
        number, is_north = _read(label, y[rows])
        if is_north is None:
            raise BayesIssaError(
                f"Zone '{label}' in column '{zones.name}' does not settle the hemisphere. Write it "
                f"as '{number} north' or '{number} south'. If it is the only zone, you can give "
                f"crs='EPSG:{32600 + number}' for the north or crs='EPSG:{32700 + number}' for "
                "the south."
            )
        codes[rows] = (32600 if is_north else 32700) + number
    systems = {code: pyproj.CRS(int(code)) for code in np.unique(codes[located])}
    stated = {}
    for code, crs in systems.items():
        own = np.where(codes == code, x, np.nan)
        check_positions(own, y, crs, names)
        stated[code] = on_stated_datum(frame, own, y, crs, is_assumed=True)
    if not all(stated.values()):
        warn(DATUM_ASSUMED(column=zones.name))
    systems = {code: stated[code] or crs for code, crs in systems.items()}
    if len(systems) == 1:
        return x, y, next(iter(systems.values()))
    x, y = x.copy(), y.copy()
    for code, crs in systems.items():
        x[codes == code], y[codes == code] = to_lonlat(x[codes == code], y[codes == code], crs)
    return x, y, LONLAT


def check_against_zones(
    x: Floats, y: Floats, crs: pyproj.CRS, zones: pd.Series, names: Sequence[str]
) -> None:
    """Refuse a UTM zone that the table contradicts, and degrees that fit it only if swapped."""
    rows = is_located(x, y) & zones.notna().to_numpy()
    if not rows.any():
        return
    x, y, zones = x[rows], y[rows], zones[rows]
    codes, labels = pd.factorize(zones)
    stated = [_read(label, y[codes == code]) for code, label in enumerate(labels)]
    if crs.is_geographic:
        numbers = np.array([number for number, _ in stated])[codes]

        def fits(lon: Floats) -> bool:
            return bool(np.mean((utm_zone_at(lon) - numbers + 1) % 60 <= 2) > 0.5)

        if not fits(x) and (fits(y) or fits(-x)):
            slip = "are swapped" if fits(y) else "have lost the longitude's sign"
            raise BayesIssaError(
                f"'{names[0]}' is about {np.median(x):.2f}, which is no longitude in zone "
                f"{quoted(labels)} of column '{zones.name}'. It seems that {quoted(names)} {slip}. "
                "Mend them, or remove the column of zones."
            )
    elif crs.utm_zone:
        given = int(crs.utm_zone[:-1]), crs.utm_zone[-1] == "N"
        if any(number != given[0] or north not in (None, given[1]) for number, north in stated):
            raise BayesIssaError(
                f"crs= says {crs_label(crs)}, but column '{zones.name}' has zone {quoted(labels)}. "
                "Give that zone's code, or leave crs= out to place each row by the column. If "
                "the column is out of date, remove it."
            )


def _read(label: str, northings: Floats) -> tuple[int, bool | None]:
    """A zone's number, and whether it is in the north, if that can be known."""
    number, letter = re.findall(_ZONE.pattern + "$", label)[0]
    letter = letter.upper()
    if letter == "S":
        return int(number), None if _BAND_S[0] < np.median(northings) < _BAND_S[1] else False
    return int(number), (letter != "SOUTH" and letter >= "N") if letter else None
