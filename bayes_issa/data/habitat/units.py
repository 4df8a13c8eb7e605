"""The unit of a layer's values. None is an unknown unit, and "" none at all, as of an index."""

from collections.abc import Iterable

from bayes_issa.core.errors import BayesIssaError, quoted

_SPELLINGS = {
    "m": ("m", "metre", "metres", "meter", "meters"),
    "km": ("km", "kilometre", "kilometres", "kilometer", "kilometers"),
    "ft": ("ft", "foot", "feet", "us survey foot"),
    "°": ("deg", "degree", "degrees"),
    "°C": ("degc", "deg_c", "degree_celsius", "degrees_celsius", "celsius"),
    "%": ("percent",),
    "": ("1", "none", "unitless", "dimensionless"),
}
_USUAL = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}
STEP_SHARE = "share of the step"
# These say what kind of number it is, and do not follow one in a sentence.
_KINDS = ("share", STEP_SHARE, "cosine", "sine", "count")


def stated_unit(text: object) -> str | None:
    """What a file's header says, in its usual spelling."""
    if not isinstance(text, str) or text.strip().lower() in ("", "unknown", "unspecified", "n/a"):
        return None
    return _usual(text)


def layer_unit(given: object, stated: str | None, *, has_classes: bool) -> str | None:
    """The user's unit, or else the file's."""
    if given is None:
        return None if has_classes else stated
    if not isinstance(given, str):
        raise BayesIssaError(f"unit={given!r} must be text, such as 'm', or '' for an index.")
    if has_classes:
        raise BayesIssaError(f"unit={given!r} is for numbers, but this layer has classes. Omit it.")
    return _usual(given)


def shared_unit(units: Iterable[str | None], label: str) -> str | None:
    """The unit of a layer whose rasters have these. One that states none is taken to agree."""
    known = list(dict.fromkeys(unit for unit in units if unit is not None))
    if len(known) > 1:
        raise BayesIssaError(
            f"The rasters of {label} have the units {quoted(known)}, and are not converted. "
            "Convert them to one or, if these mean the same, give them all one unit=."
        )
    return known[0] if known else None


def require_fitted_unit(name: str, fitted: str | None, now: str | None) -> None:
    """Refuse a layer that has another unit than it had in the fit."""
    if fitted is not None and now is not None and fitted != now:
        raise BayesIssaError(
            f"The layer '{name}' has the unit '{now}' here, but had '{fitted}' in the fit, and is "
            f"not converted. Convert it or, if they mean the same, give it unit='{fitted}'."
        )


def with_unit(number: str, unit: str | None) -> str:
    """A number as a sentence gives it."""
    if not unit or unit in _KINDS:
        return number
    return f"{number}{unit}" if unit in ("°", "%") else f"{number} {unit}"


def per(unit: str | None) -> str:
    """What follows "per" in the unit of a slope."""
    if not unit or unit in _KINDS:
        return "unit"
    return {"°": "degree", "years": "year"}.get(
        unit, unit if unit.isalpha() else with_unit("1", unit)
    )


def _usual(text: str) -> str:
    # Case matters in a symbol: M is no metre.
    text = " ".join(text.split())
    return _USUAL.get(text.lower() if len(text) > 2 else text, text)
