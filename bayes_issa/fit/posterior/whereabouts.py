"""What tells where a study's animals were, and how to take it out of text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.tables.columns import column_key
from bayes_issa.data.telemetry.recognise.coordinates import names_a_coordinate
from bayes_issa.expressions.parse import usual_spelling
from bayes_issa.fit.posterior.study import Study
from bayes_issa.geo.projection import crs_label, to_lonlat

WITHHELD = "[withheld]"

type Span = tuple[float, float]

_AXIS = re.compile(r"[xy][12]_|centre_[xy]|(centre_)?(lon|lat)|easting|northing")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)"
_WRITTEN = r"-?\d+(?:,\d{3}\b)*(?:\.\d+)?(?:e[-+]?\d+)?"
_SETTING = r"[a-z_]{4,}=|\w+ = (?=\S+ under \[)|seed (?:of the fit was )?"
# The words around a number say what it is: a ratio, share or area, a length, or a setting.
_ANY_NUMBER = re.compile(
    rf"(?<![\w.])(?:(?P<amount>{_WRITTEN}(?: \({_WRITTEN} to {_WRITTEN}\)| to {_WRITTEN})?"
    rf"(?:%| times| km²| steps))|(?P<setting>{_SETTING})?"
    rf"(?P<number>{_WRITTEN})(?!\w)(?P<compass>(?=°| [NSEW]\b))?(?P<length>(?= k?m\b))?)"
)
_LEAST_DIGITS = 5  # estimates are written with fewer, and counts with commas
_NEAR_DEGREES = 5  # a corner of the bounds, or a start, lies beyond the tracks
_ROW = rf"{_NUMBER}(?:, {_NUMBER})+"
_POINT_OR_BOUNDS = re.compile(rf"(?<!\w)(?:\({_ROW}\)|\[{_ROW}\])")
_POINT_CALL = re.compile(rf"(cos_towards|distance_to)\s*{_BRACKETS}")
_STATED = re.compile(
    rf"\b(?:EPSG|ESRI|IGNF|OGC):\w+(?: {_BRACKETS})?"
    r"|\+proj=\w+(?: \+\S*\w)*"
    r"|(?i:UTM[ _]zone[ _])\d+(?: ?(?:north|south|[A-Z]\b))?"
    rf"|\b(?:{_AXIS.pattern}|longitude|latitude)[ =<>]+{_NUMBER}(?: to {_NUMBER})?"
    r"|\d\d:\d\d UTC(?=, which is local noon)"  # it gives the longitude
)


@dataclass(frozen=True)
class Whereabouts:
    """The signs of a study's place.

    Attributes
    ----------
    spans
        The ranges of x, y, longitude and latitude in and around the tracks.
    animals
        Their names, which may be numbers.
    systems
        The names of their CRS.
    points
        A number for each point that the formula names, by its arguments.
    coordinates
        The formula's variables that are themselves coordinates, with their ranges.
    """

    spans: list[Span]
    animals: list[str]
    systems: list[str]
    points: dict[str, int]
    coordinates: dict[str, Span]

    @classmethod
    def of(cls, study: Study) -> Self:
        """Find them in a study."""
        spans, variables = _spans(study), study.design.variables
        systems = (crs_label(study.crs), study.crs.name) if study.crs else ()
        named = (v.name for v in variables if v.places and "id" not in v.needs)
        points = dict.fromkeys(name.partition("(")[2] for name in named)
        columns = {v.name: v.limits for v in variables if v.is_supplied and v.limits}
        return cls(
            spans,
            list(study.animals),
            [name for name in systems if name != "unknown"],
            {point: number for number, point in enumerate(points, 1)},
            {
                name: (2 * least - most, 2 * most - least)  # wide enough for rounded values
                for name, (least, most) in columns.items()
                if is_coordinate(name, least, most) or _within(spans, least, most)
            },
        )

    def without_points(self, text: str) -> str:
        """Write ``distance_to(lon=..., lat=...)`` as ``distance_to_point_1``, and so on."""

        def renamed(call: re.Match[str]) -> str:
            try:
                number = self.points.get(usual_spelling(call[0]).partition("(")[2])
            except BayesIssaError:  # as of a layer's own distance_to
                return call[0]
            return f"{call[1]}_point_{number}" if number else call[0]

        return _POINT_CALL.sub(renamed, text)

    def without_places(self, text: str) -> str:
        """Take out points, bounds, names of a CRS, and numbers that read as coordinates."""

        def row(found: re.Match[str]) -> str:
            numbers = re.findall(_NUMBER, found[0])
            is_place = any(map(_is_precise, numbers)) or self._holds(*map(float, numbers[:2]))
            return WITHHELD if is_place else found[0]

        def number(found: re.Match[str]) -> str:
            written, setting = found["number"], found["setting"] or ""
            name = setting.strip("= ")
            is_setting = name and name not in self.coordinates and not names_a_coordinate(name)
            if found["amount"] or is_setting or written in self.animals:
                return found[0]
            value, spans = float(written.replace(",", "")), [*self.coordinates.values()]
            if found["compass"] is not None or (_is_precise(written) and found["length"] is None):
                spans += self.spans
            return setting + WITHHELD if _within(spans, value) else found[0]

        text = self.without_points(text)
        for name in self.systems:
            text = text.replace(name, WITHHELD)
        return _ANY_NUMBER.sub(number, _POINT_OR_BOUNDS.sub(row, _STATED.sub(WITHHELD, text)))

    def _holds(self, *pair: float) -> bool:
        """Whether two numbers, in either order, are a point near the tracks."""

        def near(span: Span, value: float) -> bool:
            margin = min(abs(value) / 10, _NEAR_DEGREES)
            return span[0] - margin <= value <= span[1] + margin

        return any(
            near(x, one) and near(y, other) and (x[0] * x[1] > 0 or y[0] * y[1] > 0)
            for x, y in zip(self.spans[::2], self.spans[1::2], strict=False)
            for one, other in (pair, pair[::-1])
        )


def is_coordinate(name: str, least: float, most: float) -> bool:
    """By its name. Anything may be called x or y, so those must also lie far from 0."""
    stem = re.sub(r"_(start|end)$", "", name)
    if column_key(stem) in ("x", "y"):
        return (2 * least - most) * (2 * most - least) > 0
    return names_a_coordinate(stem) or bool(_AXIS.fullmatch(name))


def coordinate_columns(strata: StepTable) -> dict[str, Span]:
    """The range of each of a table's columns that holds coordinates."""
    numbers = (frame.select_dtypes("number") for frame in (strata.shared, strata.steps))
    ranges = {
        str(name): (float(column.min()), float(column.max()))
        for frame in numbers
        for name, column in frame.items()
    }
    return {name: span for name, span in ranges.items() if is_coordinate(name, *span)}


def _spans(study: Study) -> list[Span]:
    places = study.steps.reindex(columns=["x1_", "y1_"]).dropna().to_numpy(float).T
    if not places.size:  # an imported table may have coordinates by other names
        found = coordinate_columns(study.strata).values() if study.strata is not None else ()
        return [(low - (high - low) / 4, high + (high - low) / 4) for low, high in found]
    spans, (x, y) = [], places
    for pair in [places, *([np.array(to_lonlat(x, y, study.crs))] if study.crs else [])]:
        margin = np.ptp(pair, axis=1).max() / 4
        spans += [(float(axis.min() - margin), float(axis.max() + margin)) for axis in pair]
    return spans


def _is_precise(number: str) -> bool:
    digits = number.partition("e")[0].lstrip("-0.").replace(".", "")
    return "," not in number and (len(digits) >= _LEAST_DIGITS or abs(float(number)) >= 1e4)


def _within(spans: Iterable[Span], *values: float) -> bool:
    """Numbers around 0, as in a local CRS, tell nothing and are like any others."""
    return any(low * high > 0 and low <= min(values) <= max(values) <= high for low, high in spans)
