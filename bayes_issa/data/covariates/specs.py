"""TEMPORARY"""

from types import SimpleNamespace
from typing import Any

from bayes_issa.data.covariates.centre import Centre
from bayes_issa.data.covariates.sweep import share_name as share_name
from bayes_issa.expressions.parse import read_call

CENTRE_TERMS = Centre.names


def spec_of(variable: Any) -> Any:
    if variable.source not in ("sweep", "bias", "neighbour"):
        return None
    call = read_call(variable.name)
    kind = call.function if call else variable.name
    return SimpleNamespace(
        kind=kind, inner=call and call.inner, point=getattr(variable, "point", 0)
    )
