"""A design's linear predictor on a map's sites."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.cache import Cache
from bayes_issa.model.design.columns import Factor
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import States
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.scene.nodes import Node
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.sites import Sites
from bayes_issa.space_use.scene.terms import (
    Slope,
    Term,
    check_mappable,
    crossed_by,
    kernel_of,
    mapped_terms,
    nodes_at,
)

# Keeps every cell with data above 0, also after weights are squared.
_LEAST_LOG_WEIGHT, _LEAST_ROUGH_LOG = -200.0, -60.0
# Keeps the weight of very many crossings within single precision.
_MOST_LOG_GAIN = 50.0
_KEPT_WEIGHTS, _KEPT_COLUMNS = 2**25, 2**27  # bytes


def distinct_moments(moments: Sequence[Moment]) -> tuple[list[Moment], list[int]]:
    """Give each different moment once, and the cycle as indices of those."""
    seen: dict[tuple[float | str, ...], int] = {}
    order = [seen.setdefault(tuple(moment.values()), len(seen)) for moment in moments]
    return [moments[first] for first in np.unique(order, return_index=True)[1]], order


class Predictor:
    """A design's linear predictor on a map's sites, split into movement and selection.

    With `states`, `motions` takes the whole stack of coefficients, and the rest one of its `betas`.
    """

    def __init__(self, design: Design, sites: Sites) -> None:
        check_mappable(design, sites.factors, sites.counted)
        self.states = States(design) if design.has_states else None
        design = self.states.steps if self.states else design
        self._crossed = [
            (index, column, name)
            for index, column in enumerate(design.columns)
            if (name := crossed_by(column, design, sites.counted))
        ]
        self.sites, self.kernel, self.terms = sites, kernel_of(design), mapped_terms(design)
        self.starts = nodes_at("start", self.terms, sites.factors)
        self.ends = nodes_at("end", self.terms, sites.factors)
        self._fixed: dict[Slope, float] = {t.slope: 0.0 for t in self.terms if t.slope}
        self._fixed.update(self.kernel.fixed_coefficients.items())
        self._of_time: dict[tuple[Factor, tuple[object, ...]], Floats] = {}
        selecting = [t for t in self.terms if t.slope is None or self.ends[0].factors]
        self._selects_by = {name for t in selecting for f in t.factors for name in f.variables}
        self._selecting = [term.index for term in self.terms if term.slope is None]
        self._known, self._columns = Cache(_KEPT_WEIGHTS), Cache(_KEPT_COLUMNS)

    def selecting(self, moment: Moment) -> tuple[object, ...]:
        """What the `weights` depend on, of a moment."""
        return tuple(item for item in moment.items() if item[0] in self._selects_by)

    def betas(self, beta: Floats) -> list[Floats]:
        """The coefficients of each state's steps. A design without states has one."""
        return list(beta[self.states.terms]) if self.states else [beta]

    def motions(self, beta: Floats, cycle: Sequence[Moment]) -> Motion | None:
        """The kernel at each (distinct moment, start node, end node). None if any is improper.

        Each state has its own start nodes, which follow those of the state before.
        """
        found, moments, betas = [], distinct_moments(cycle)[0], self.betas(beta)
        varies = self.starts[0].factors or self.ends[0].factors
        for moment, own in product(moments, betas):
            for start in self.starts:
                found += [self.motion(own, moment, start.factors | e.factors) for e in self.ends]
            # A curved response can dip between nodes, so look at the sites themselves too.
            for node in (*self.starts, *self.ends) if varies else ():
                if not self.motion(own, moment, node.factors).is_proper:
                    return None
        shape = (len(moments), len(betas) * len(self.starts), len(self.ends))
        slopes = {name: np.reshape([m.slopes[name] for m in found], shape) for name in self._fixed}
        motions = Motion(self.kernel, slopes, shape)
        return motions if motions.is_proper else None

    def motion(self, beta: Floats, moment: Moment, held: Mapping[Factor, float]) -> Motion:
        """The kernel at each site, with some factors held."""
        slopes = {n: fixed + self._slope(n, beta, moment, held) for n, fixed in self._fixed.items()}
        return Motion(self.kernel, slopes)

    def weights(
        self, beta: Floats, moment: Moment, start: Node, unclosed: Sequence[Floats | float]
    ) -> Floats:
        """The selection weight of each site, relative to the best.

        `unclosed` is the part of each end node's log mass that has no closed form.
        """
        rest = tuple(unclosed) if self.ends[0].factors else ()
        key = beta.tobytes(), self.selecting(moment), start, rest
        weigh = partial(self._weights, beta, moment, start, unclosed)
        return self._known.get(key, weigh, lambda weights: weights.nbytes + 1000)

    def _weights(
        self, beta: Floats, moment: Moment, start: Node, unclosed: Sequence[Floats | float]
    ) -> Floats:
        logs = self._slope(None, beta, moment, start.factors)
        if self.ends[0].factors:
            # The kernels that the end selects among are normalised, so their constants go here.
            logs = logs + self.motion(beta, moment, start.factors).closed_log_mass
            for end, rest in zip(self.ends, unclosed, strict=True):
                logs = logs + end.share * np.float64(rest - unclosed[0])
        logs = np.broadcast_to(logs, len(self.sites))
        return np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))

    def rough_weights(self, beta: Floats, moment: Moment) -> Floats:
        """The same in single precision, where there is one kernel."""
        make = partial(self._centred_columns, moment)
        logs = beta[self._selecting].astype(np.float32) @ self._columns.get(
            self.selecting(moment), make, lambda columns: columns.nbytes
        )
        logs -= logs.max()
        return np.exp(np.maximum(logs, _LEAST_ROUGH_LOG, out=logs), out=logs)

    def _centred_columns(self, moment: Moment) -> Floats:
        """``[term, site]`` for selection. Centred, single precision is enough for any covariate."""
        terms = [term for term in self.terms if term.slope is None]
        columns = np.empty((len(terms), len(self.sites)), np.float32)
        for column, term in zip(columns, terms, strict=True):
            values = self._times(1.0, term, moment, {})
            column[:] = values - np.mean(values)
        return columns

    def crossing_weights(self, beta: Floats, moment: Moment) -> dict[str, Floats]:
        """The weight of a step at each number of crossings of each variable's lines."""
        counted = self.sites.counted
        logs = {name: np.zeros(len(counts)) for name, counts in counted.items()}
        for index, column, name in self._crossed:
            values = {**moment, name: np.nan_to_num(counted[name])}
            value = math.prod(factor.evaluate(values) for factor in column.factors)
            if not np.isfinite(value).all():
                raise BayesIssaError(
                    f"The term '{column.label}' is not finite for some steps, as the log of 0 "
                    "would not be. Change the term, or the values in at=."
                )
            logs[name] += beta[index] * value
        return {
            name: np.exp(np.minimum(own - own[0], _MOST_LOG_GAIN)) * ~np.isnan(counted[name])
            for name, own in logs.items()
        }

    def _slope(
        self, name: Slope | None, beta: Floats, moment: Moment, held: Mapping[Factor, float]
    ) -> Floats:
        total: Floats = np.zeros(())
        for term in self.terms:
            if term.slope == name:
                total = total + self._times(beta[term.index], term, moment, held)
        return total

    def _times(self, part: Any, term: Term, moment: Moment, held: Mapping[Factor, float]) -> Floats:
        for factor in term.factors:
            value = held.get(factor, self.sites.factors.get(factor))
            part = part * (self._at_moment(factor, moment, term.label) if value is None else value)
        return part

    def _at_moment(self, factor: Factor, moment: Moment, label: str) -> Floats:
        """A factor of the time alone is kept, since each node of each draw asks for it again."""
        key = factor, tuple(moment.items())
        if (value := self._of_time.get(key)) is not None:
            return value
        value = factor.evaluate({**self.sites.values, **moment})
        if not np.isfinite(value).all():
            raise BayesIssaError(
                f"The term '{label}' is not finite at {moment}. Give other values with at=."
            )
        if not np.ndim(value):
            self._of_time[key] = value
        return value
