"""An upper bound on the log selection weight, where the slopes change at every step.

The sun's place differs for each walker and step, so the exact greatest weight would take a pass
over the map each time. Slopes are rounded instead, and what rounding can hide is added back.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.design.columns import Column
from bayes_issa.design.variables import Values
from bayes_issa.space_use.sites import Sites

# What rounding one slope may add to the bound, in log weight.
_SLACK = 0.1


class Ceiling:
    """For columns whose factors each depend either on the step's end or on the moment."""

    def __init__(self, terms: Sequence[tuple[float, Column]], sites: Sites) -> None:
        # Columns with the same factors of place, as harmonics have, share one slope.
        places = [tuple(f for f in column.factors if "end" in f.depends) for _, column in terms]
        distinct = list(dict.fromkeys(places))
        self._terms = [(distinct.index(p), *term) for p, term in zip(places, terms, strict=True)]
        self._cells = np.array([np.prod([sites.factors[f] for f in p], axis=0) for p in distinct])
        self._least, self._most = self._cells.min(axis=1), self._cells.max(axis=1)
        self._grain = 2 * _SLACK / np.maximum(self._most - self._least, 1e-12)
        self._known: dict[bytes, float] = {}

    @classmethod
    def of(cls, terms: Sequence[tuple[float, Column]], sites: Sites) -> Self | None:
        """None if a function mixes place and time."""
        ends = [f for _, column in terms for f in column.factors if "end" in f.depends]
        return cls(terms, sites) if all(len(f.depends) == 1 for f in ends) else None

    def at(self, moment: Values, count: int) -> Floats:
        """The bound for each of `count` walkers."""
        slopes = np.zeros((count, len(self._cells)))
        for place, coefficient, column in self._terms:
            part = np.full(count, coefficient)
            for factor in column.factors:
                if "end" not in factor.depends:
                    part = part * factor.evaluate(moment)
            slopes[:, place] += part
        rounded = np.round(slopes / self._grain) * self._grain
        for row in rounded:
            if row.tobytes() not in self._known:
                self._known[row.tobytes()] = float((row @ self._cells).max())
        rest = slopes - rounded
        hidden = np.maximum(rest * self._least, rest * self._most).sum(axis=1)
        return np.array([self._known[row.tobytes()] for row in rounded]) + hidden
