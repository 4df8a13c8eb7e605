"""Calls that stand for a variable, such as ``bridge(elev, 100)``, and their arguments."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.geo.durations import format_duration, parse_duration

type Tree = tuple[Any, ...]

_XY = (
    "a point, as (x, y) in the steps' CRS or as (lon=..., lat=...)",
    "(lon=-115.6, lat=51.7)",
)
_GAP = (
    "the largest age of the other animal's fix, the column of their groups, or both",
    "('2h', within=pack)",
)
MEMORY_CALLS = {
    "familiar": ("radius", "lag", "half_life", "window"),
    "time_since_visit": ("radius", "lag", "window"),
}
# For each function: the kinds of its arguments, what they are, and an example.
_SIGNATURES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "availability": (("expr",), "one expression of layers", "(cover == 'forest')"),
    "along": (("expr",), "one expression of a layer", "(cover == 'forest')"),
    "crossings": (("expr",), "a class, or a layer of distance to lines", "(cover == 'road')"),
    "ellipse": (
        ("expr", "ratio"),
        "an expression of a layer and, if not 0.5, a ratio of width to length from 0.01 to 1",
        "(elev, 0.3)",
    ),
    "bridge": (
        ("expr", "sd"),
        "an expression of a layer and the bridge's sd at mid-step, in metres and above 0",
        "(elev, 100)",
    ),
    "cos_bearing": (("degrees",), "a bearing, in degrees clockwise from true north", "(45)"),
    "cos_towards": (("x", "y"), *_XY),
    "distance_to": (("x", "y"), *_XY),
    "start_distance_to": (("x", "y"), *_XY),
    "dist_neighbour": (("max_gap",), *_GAP),
    "dist_neighbour_start": (("max_gap",), *_GAP),
    "familiar": (
        MEMORY_CALLS["familiar"],
        "a radius in metres and, if you like, durations, with a window that is longer than the lag",
        "(200, lag='12h', half_life='7d', window='21d')",
    ),
    "time_since_visit": (
        MEMORY_CALLS["time_since_visit"],
        "a radius in metres and, if you like, a lag and a longer window",
        "(200, lag='12h', window='21d')",
    ),
}
VARIABLE_CALLS = tuple(_SIGNATURES)
_DEFAULTS: dict[str, Tree] = {"ratio": ("constant", 0.5), "lag": ("constant", "12h")}
_DEFAULTS |= {"half_life": ("constant", "7d"), "window": ("constant", "21d")}
_HALF_LIVES_A_WINDOW = 3
_DURATIONS = ("max_gap", "lag", "half_life", "window")
_RANGES = {"ratio": (0.01, 1), "sd": (1e-9, math.inf), "lon": (-180, 360), "lat": (-90, 90)}
_RANGES |= {"radius": (1e-9, 1e7), "half_life": (1, 1e9)}


class Call(NamedTuple):
    """A function with its checked arguments. A duration is a number of seconds."""

    function: str
    inner: Tree | None
    numbers: tuple[float, ...]
    lonlat: bool = False
    within: str | None = None


def read_arguments(
    text: str, function: str, positional: Sequence[Tree], named: Mapping[str, Tree]
) -> Call:
    """Match the arguments of a call in `text` to what its function takes."""
    kinds, meaning, example = _SIGNATURES[function]
    refusal = BayesIssaError(
        f"In '{text}', {function}() needs {meaning}, as in {function}{example}."
    )
    within = None
    match named.get("within"):
        case ("variable" | "constant", str() as column) if kinds == ("max_gap",):
            within = str(column)
            named = {name: value for name, value in named.items() if name != "within"}
            kinds = kinds if positional or named else ()
    lonlat = kinds == ("x", "y") and "lon" in named
    kinds = ("lon", "lat") if lonlat else kinds
    if len(positional) > len(kinds) or not set(named) <= set(kinds[len(positional) :]):
        raise refusal
    given = {**_DEFAULTS, **dict(zip(kinds, positional, strict=False)), **named}
    if not set(kinds) <= set(given):
        raise refusal
    numbers = []
    for kind in (kind for kind in kinds if kind != "expr"):
        match given[kind]:
            case ("constant", str(duration)) if kind in _DURATIONS:
                number = parse_duration(kind, duration) / pd.Timedelta(seconds=1)
            case ("constant", float(number)) if kind not in _DURATIONS:
                pass
            case ("-", ("constant", 0.0), ("constant", float(size))) if kind not in _DURATIONS:
                number = 0.0 - size
            case _:
                raise refusal
        least, most = _RANGES.get(kind, (-math.inf, math.inf))
        if not (least <= number <= most and math.isfinite(number)):
            raise refusal
        numbers.append(number)
    if "half_life" in kinds and "window" not in (*kinds[: len(positional)], *named):
        numbers[-1] = _HALF_LIVES_A_WINDOW * numbers[-2]
    if function in MEMORY_CALLS and numbers[-1] <= numbers[1]:
        raise refusal
    return Call(function, given.get("expr"), tuple(numbers), lonlat, within)


def written_numbers(call: Call) -> list[str]:
    """The arguments after the expression, as `read_arguments` takes them back."""
    texts = [repr(number).removesuffix(".0") for number in call.numbers]
    if call.lonlat:
        return [f"lon={texts[0]}", f"lat={texts[1]}"]
    if kinds := MEMORY_CALLS.get(call.function):
        durations = zip(kinds[1:], map(written_duration, call.numbers[1:]), strict=True)
        return [texts[0], *(f"{kind}='{text}'" for kind, text in durations)]
    is_gap = _SIGNATURES[call.function][0] == ("max_gap",)
    return [f"'{text}s'" for text in texts] if is_gap else texts


def written_duration(seconds: float) -> str:
    """In days, if they are whole."""
    days, rest = divmod(seconds, 86_400)
    return f"{days:.0f}d" if days and not rest else format_duration(pd.Timedelta(seconds=seconds))
