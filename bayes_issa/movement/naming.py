"""Distributions from their parameters' names, as files and tables hold them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.movement.lengths import FAMILIES
from bayes_issa.movement.proposals import Empirical, Uniform
from bayes_issa.movement.turns import VonMises

_PARAMETERS: dict[Any, tuple[str, ...]] = {
    kind: tuple(field.name for field in fields(kind)) for kind in (*FAMILIES.values(), Uniform)
}
LENGTH_PARAMETERS = tuple(dict.fromkeys(name for some in _PARAMETERS.values() for name in some))


def lengths_from(parameters: Mapping[str, Any]) -> Any:
    """The distribution of lengths that has just these parameters."""
    if set(parameters) == {"values"}:
        return Empirical(tuple(parameters["values"]))
    for kind, names in _PARAMETERS.items():
        if set(parameters) == set(names):
            return kind(**parameters)
    known = "; ".join(f"{quoted(names)} for {kind.name}" for kind, names in _PARAMETERS.items())
    raise BayesIssaError(
        f"No distribution of step lengths has the parameters {quoted(parameters) or 'given'}. "
        f"Give {known}."
    )


def turns_from(parameters: Mapping[str, Any]) -> VonMises | Empirical:
    """The distribution of turns that has these parameters."""
    if "values" in parameters:
        return Empirical(tuple(parameters["values"]))
    return VonMises(**parameters)
