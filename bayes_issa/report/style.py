"""Colours and labels that all plots share."""

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping

from matplotlib import font_manager

from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.habitat.units import with_unit
from bayes_issa.report.discretion import discreet

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too pale.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION, GREEN = PALETTE[:3]
GREY = "#666666"
PALE = "#cfcfcf"
NO_DATA = "#bdbdbd"
TRACKS = "#ffffff"

WIDTH = 10.0  # inches
SMALL = 8  # points
MOST_NAMED = 40  # animals, on one axis

_LONGEST_ID = 24
_UNITS = {
    "sl_": "step length (m)",
    "ta_": "turn (radians, left positive)",
    "cos_ta_": "cosine of the turn",
    "sl_prev_": "previous step length (m)",
    "log_sl_prev_": "log of the previous step length in m",
    "hour": "hour (UTC)",
    "solar_hour": "solar time (h)",
    "sun_elevation": "elevation of the sun (°)",
    "day_of_year": "day of the year",
}


def short_ids(ids: Iterable[str]) -> dict[str, str]:
    """Give each id as it is, or its number if it is too long or the font lacks its letters."""
    letters = _letters()
    return {
        name: name
        if len(name) <= _LONGEST_ID and all(ord(letter) in letters for letter in name)
        else f"[animal {number}]"
        for number, name in enumerate(dict.fromkeys(ids), start=1)
    }


def id_labels(ids: Iterable[str]) -> dict[str, str]:
    """`short_ids`, kept from Matplotlib's reading of ``$`` as mathematics."""
    return {name: text.replace("$", r"\$") for name, text in short_ids(ids).items()}


def literal(text: object, width: int = 44) -> str:
    """A user's text, wrapped, never read as mathematics, with codes for letters the font lacks."""
    letters = _letters()
    shown = "".join(c if ord(c) in letters else f"[U+{ord(c):04X}]" for c in discreet(str(text)))
    # Terms have no spaces, so let them break after a colon.
    lines = [shown] if len(shown) <= width else textwrap.wrap(re.sub(":(?! )", ": ", shown), width)
    return "\n".join(lines).replace("$", r"\$")


def units_of(variables: Iterable[Covariate]) -> dict[str, str | None]:
    """The unit of each variable's values, by each name that a user may give it."""
    units = {variable.name: variable.value_unit for variable in variables}
    return {name.removesuffix("_end"): unit for name, unit in units.items()} | units | {"sl_": "m"}


def axis_label(name: str, unit: str | None = None) -> str:
    """A variable with its unit."""
    if name in _UNITS:
        return _UNITS[name]
    unit = "in the data's units" if unit is None else unit
    return literal(f"{name} ({unit})" if unit else name, 36)


def stated(conditions: Mapping[str, object], units: Mapping[str, str | None] | None = None) -> str:
    """Conditions as a title gives them."""
    words: dict[tuple[str, object], str] = {("night", 0): "by day", ("night", 1): "by night"}
    if isinstance(previous := conditions.get("log_sl_prev_"), float):
        words["log_sl_prev_", previous] = (
            f"after a step of {amount(round(math.exp(previous)), 'm')}"
        )
    return ", ".join(
        words.get((name, value)) or f"{name} = {amount(value, (units or {}).get(name))}"
        for name, value in conditions.items()
    )


def amount(value: object, unit: str | None) -> str:
    """A class as it is, or a number to four digits."""
    if isinstance(value, str):
        return value
    rounded = float(f"{value:.4g}")
    return with_unit(f"{rounded:,.0f}" if 1e4 <= abs(rounded) < 1e9 else f"{rounded:g}", unit)


def _letters() -> Collection[int]:
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return font.get_charmap()
