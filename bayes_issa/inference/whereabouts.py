"""What tells where a study's animals were, and how to take it out of text."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.design.specs import CENTRE_TERMS
from bayes_issa.design.variables import Variable
from bayes_issa.inference.study import Study
from bayes_issa.telemetry.projection import crs_label, to_lonlat
from bayes_issa.telemetry.syntax import usual_spelling

WITHHELD = "[withheld]"

type Span = tuple[float, float]

_AXES = ("x1_", "x2_", "y1_", "y2_")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_ANY_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3}\b)*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)")
# Counts have commas and estimates have few digits, so this is how coordinates are written.
_PRECISE = re.compile(r"-?(?:\d{5,}|\d+\.\d{4,}).*")
_POINT_CALL = re.compile(r"(cos_towards|distance_to)\s*\((?:[^()]|\([^()]*\))*\)")
_PLACES = re.compile(
    "|".join(
        [
            r"\b(?:EPSG|ESRI|IGNF|OGC):\w+(?: \((?:[^()]|\([^()]*\))*\))?",
            r"\+proj=\S+(?: \+\S*\w)*",
            r"\bUTM zone \d+ ?(?:north|south|[A-Z]\b)?",
            rf"(?<![\w)\]])[(\[]{_NUMBER}(?:, {_NUMBER})+[)\]]",  # a point, or bounds
            rf"\b(?:lon|lat|longitude|latitude|easting|northing)\b[ =<>]+{_NUMBER}(?: to {_NUMBER})?",
            r"\d\d:\d\d UTC(?=, which is local noon)",  # it gives the longitude
        ]
    )
)


@dataclass(frozen=True)
class Whereabouts:
    """The signs of a study's place.

    Attributes
    ----------
    spans
        The ranges of x, y, longitude and latitude in and around the tracks.
    systems
        The names of their CRS.
    points
        A number for each point that the formula names, by its arguments.
    coordinates
        The formula's variables that are themselves coordinates.
    """

    spans: tuple[Span, ...]
    systems: tuple[str, ...]
    points: dict[str, int]
    coordinates: tuple[str, ...]

    @classmethod
    def of(cls, study: Study) -> Self:
        """Find them in a study."""
        spans, variables = _spans(study), study.design.variables
        systems = (crs_label(study.crs), study.crs.name) if study.crs else ()
        named = (v.name for v in variables if v.places and v.name not in CENTRE_TERMS)
        points = dict.fromkeys(name.partition("(")[2] for name in named)
        return cls(
            spans,
            tuple(name for name in systems if name != "unknown"),
            {point: number for number, point in enumerate(points, 1)},
            tuple(variable.name for variable in variables if _is_coordinate(variable, spans)),
        )

    def holds(self, value: float) -> bool:
        """Whether a number could be one of the tracks' coordinates."""
        return any(low <= value <= high for low, high in self.spans)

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

        def screened(number: re.Match[str]) -> str:
            suspect = self.coordinates or _PRECISE.fullmatch(number[0])
            hidden = suspect and self.holds(float(number[0].replace(",", "")))
            return WITHHELD if hidden else number[0]

        text = self.without_points(text)
        for name in self.systems:
            text = text.replace(name, WITHHELD)
        return _ANY_NUMBER.sub(screened, _PLACES.sub(WITHHELD, text))


def _spans(study: Study) -> tuple[Span, ...]:
    """With a margin of the tracks' own extent, in which controls, dens and bounds lie."""
    places = study.steps.reindex(columns=["x1_", "y1_"]).dropna().to_numpy(float).T
    if not places.size:
        return ()
    pairs = [places, *([np.array(to_lonlat(*places, study.crs))] if study.crs else [])]
    spans = []
    for pair in pairs:
        margin = np.ptp(pair, axis=1).max()
        spans += [(float(axis.min() - margin), float(axis.max() + margin)) for axis in pair]
    # Numbers near the origin of a local CRS tell nothing, and are like any others.
    return tuple((low, high) for low, high in spans if not low < 0 < high)


def _is_coordinate(variable: Variable, spans: tuple[Span, ...]) -> bool:
    if variable.source != "column" or not variable.limits:
        return False
    least, most = variable.limits
    return variable.name in _AXES or any(low <= least and most <= high for low, high in spans)
