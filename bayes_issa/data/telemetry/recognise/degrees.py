"""Coordinates as numbers, also where they have a hemisphere, minutes and seconds, or words."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.columns import (
    as_labels,
    as_numbers,
    column_key,
    columns_named,
    describe_cells,
)
from bayes_issa.data.tables.text.cells import clean_text, number_text
from bayes_issa.data.telemetry.recognise.unusable import FAILED

_SIDES = (("EAST", "WEST"), ("NORTH", "SOUTH"))
_SIDE_COLUMNS = (
    ("E/W", "W/E", "east_west", "lon_hemisphere", "longitude_hemisphere", "lon_dir"),
    ("N/S", "S/N", "north_south", "lat_hemisphere", "latitude_hemisphere", "lat_dir"),
)
# The last letter of "degs" and of "DEGREES" is a plural, but that of "degS" is the south.
_SIDE_IN_NAME = re.compile(
    r"(?i)(?:(?:°|[\W_]deg(?:rees?)?(?!(?-i:s|(?<=[GE])S)\b))[ _]?|[(\[])"
    r"(W|west|S|south|sud|sur)[.)\]\s]*$"
)
_FAR_FROM_DIVIDE = 10.0  # degrees from the equator, or from the meridians 0 and 180
_PART = r"\d\d?(?:[.,]\d+)?"
_ANGLE = (
    r"^(?P<before>[NSEW]?) ?(?P<sign>[-+]?)(?P<degrees>\d{1,3}(?:[.,]\d+)?)"
    rf"(?:(?: ?[°º˚D:] ?| )(?:(?P<minutes>{_PART})"
    rf"(?:(?: ?['\x{{2032}}\x{{2019}}:] ?| )(?:(?P<seconds>{_PART})"
    r""" ?(?:["\x{2033}\x{201D}]|'')?)?)?)?)? ?(?P<after>[NSEW]?)$"""
)

HEMISPHERE_NOT_APPLIED = FindingKind(
    "hemisphere-not-applied",
    "caution",
    "data",
    "Column '{column}' may be the hemisphere of '{degrees}', or name herds or sites. It was not "
    "applied.",
    "If it is the hemisphere, sign the degrees.",
)


def as_coordinates(column: pd.Series, axis: int) -> Floats:
    """Read x (`axis` 0) or y. A word such as "No Fix" is a missing position."""
    if column.dtype.kind not in "iuf":
        text = column.astype("str")
        column = text.mask(text.str.contains(FAILED))
        if column.str.contains(
            r"(?i)^\s*[NSEW]\s?\d|\d[\s'\"]*[NSEW]\s*$|[°º˚]|\d[ :]\d\d?\b"
        ).any():
            return _angles(column, axis)
    return as_numbers(column)


def is_wkt(column: pd.Series) -> bool:
    """Say whether a column holds points as GIS programs write them: ``POINT (-115.5 51.6)``."""
    first = column.dropna()[:1]
    return column.dtype == "str" and bool(first.str.match(r"(?i)point\b").any())


def read_wkt(column: pd.Series) -> tuple[Floats, Floats]:
    """The x and y of such points."""
    pairs = column.str.extract(r"(?i)^point ?[zm]* ?\( ?(\S+) ([^\s)]+)")
    if (wrong := pairs[0].isna() & column.notna() & ~column.str.contains("(?i)empty$")).any():
        raise BayesIssaError(
            f"Column '{column.name}' must hold points such as POINT (-115.5 51.6), but "
            f"{describe_cells(column, wrong.to_numpy())}. Mend or empty those cells."
        )
    return as_numbers(pairs[0].rename(column.name)), as_numbers(pairs[1].rename(column.name))


def signed(x: Floats, y: Floats, frame: pd.DataFrame, names: list[str]) -> tuple[Floats, Floats]:
    """Apply the hemispheres that are in the headers, or in columns of their own."""
    has_signs = bool((x < 0).any() or (y < 0).any())
    return _signed(x, frame, names[0], 0, has_signs), _signed(y, frame, names[1], 1, has_signs)


def _signed(degrees: Floats, frame: pd.DataFrame, name: str, axis: int, has_signs: bool) -> Floats:
    plus, minus = _SIDES[axis]
    found = _SIDE_IN_NAME.search(name)
    if found and found[1][0].upper() == minus[0] and not (degrees < 0).any():
        return -degrees
    for other in columns_named(frame, _SIDE_COLUMNS[axis]):
        letters = as_labels(frame[other]).str.upper()
        is_plus, is_minus = (letters.isin([word, word[0]]).to_numpy() for word in (plus, minus))
        if not (is_plus | is_minus).any():
            continue
        turned = is_minus & (degrees > 0)
        crosses = np.abs(np.abs(degrees[degrees != 0]) - 90) > 90 - _FAR_FROM_DIVIDE
        scatters = turned.any() and (is_plus & (degrees > 0)).any() and not crosses.any()
        # Herds and sites are called north and south too, so a name alone settles nothing.
        key, is_short = column_key(other), letters.str.len().max() == 1
        is_paired = not has_signs and columns_named(frame, _SIDE_COLUMNS[1 - axis])
        is_clear = key.startswith(("lon", "lat")) or is_paired or (is_short and len(key) == 2)
        if not is_clear and not is_short:
            if turned.any() and not (has_signs or scatters):
                warn(HEMISPHERE_NOT_APPLIED(column=other, degrees=name))
            continue
        if scatters or (turned.any() and not is_clear):
            raise BayesIssaError(
                f"Column '{other}' may be the hemisphere of '{name}', or name herds or sites. Sign "
                "the degrees if it is, and rename it either way."
            )
        unsettled = (degrees > 0) & ~is_plus & ~is_minus
        wrong = unsettled | (is_plus & (degrees < 0)) | (is_minus & (degrees > 180))
        if wrong.any():
            raise BayesIssaError(
                f"Column '{other}' must hold {plus[0]} or {minus[0]}, in agreement with the "
                f"degrees, but {describe_cells(frame[other], wrong)}. Mend it, or sign the degrees "
                "and remove the column."
            )
        degrees = np.where(is_minus, -np.abs(degrees), degrees)
    return degrees


def _angles(column: pd.Series, axis: int) -> Floats:
    cells = pc.ascii_upper(number_text(clean_text(pa.array(column))))
    parts = pc.extract_regex(cells, _ANGLE)

    def text(part: str) -> pd.Series:
        return pd.Series(pd.array(pc.struct_field(parts, part), dtype="str")).fillna("")

    degrees, minutes, seconds = (
        as_numbers(text(part).str.replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    plus, minus = (side[0] for side in _SIDES[axis])
    side, is_negative = (
        (text("before") + text("after")).to_numpy(str),
        (text("sign") == "-").to_numpy(),
    )
    wrong = np.isnan(degrees) & np.asarray(cells.is_valid())
    wrong |= (minutes >= 60) | (seconds > 60) | ~np.isin(side, ["", plus, minus])
    wrong |= ((degrees % 1 > 0) & (minutes >= 0)) | ((minutes % 1 > 0) & (seconds >= 0))
    wrong |= is_negative & (side == plus)
    if (side == minus).any():  # Then a bare number may have lost its letter.
        wrong |= (side == "") & ~is_negative & (degrees > 0)
    if wrong.any():
        raise BayesIssaError(
            f"Column '{column.name}' must hold degrees, with a sign or {plus} or {minus}, but "
            f"{describe_cells(column, wrong)}. Check x= and y=, or write plain numbers such as "
            "-115.25."
        )
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    return np.where(is_negative | (side == minus), -size, size)
