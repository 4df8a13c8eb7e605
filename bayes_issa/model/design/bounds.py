"""How large a design may be. It is counted before anything is made."""

import math
from collections.abc import Iterable, Sequence

from bayes_issa.core.limits import require_within
from bayes_issa.model.design.coding import Operand
from bayes_issa.model.design.formula import MOST_TERMS

_MOST_DESIGN_CELLS = 20_000_000_000
_MOST_FACTORS = 12


def require_few_columns(terms: Iterable[Sequence[Operand]], rows: int) -> None:
    """Refuse a design that classes, splines or powers make too large."""
    columns = 0
    for term in terms:
        subject = f"The term '{':'.join(part.choices[0].label for part in term)[:80]}'"
        factors = sum(len(part.choices[0].factors) for part in term)
        require_within(subject, factors, _MOST_FACTORS, "factors", "Use a lower power or order.")
        columns += math.prod(len(part.choices) for part in term)
    advice = "Use fewer classes or interactions."
    require_within("The formula", columns, MOST_TERMS, "columns", advice)
    require_within("The design", columns * rows, _MOST_DESIGN_CELLS, "cells", advice)
