"""Layers over the whole step: along it, in an ellipse, or under a Brownian bridge."""

from collections.abc import Iterable
from functools import cached_property, partial
from itertools import product
from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.instructions import Instructions, Lattice, Op, Swept
from bayes_issa.data.covariates.kinds.layer import layer_values, with_layer
from bayes_issa.data.covariates.kinds.step import STEP_TAGS
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.coding import OTHER_CLASS
from bayes_issa.data.habitat.sweeps.lines import Lines, index_lines
from bayes_issa.data.habitat.sweeps.sweeping import cell_metric, count_lines, sweep
from bayes_issa.data.habitat.units import STEP_SHARE
from bayes_issa.expressions.calls import Call
from bayes_issa.expressions.operands import Term, WrittenFactor
from bayes_issa.expressions.parse import call_name, read_call, require_call
from bayes_issa.expressions.tree import (
    CONDITIONS,
    Expression,
    amount_names,
    evaluate_checked,
    variable_names,
)
from bayes_issa.expressions.values import Classes
from bayes_issa.geo.clock import CLOCK_NAMES
from bayes_issa.geo.grid import cell_positions

_FUNCTIONS = ("along", "crossings", "ellipse", "bridge")
_POORLY_COVERED = 0.8
_SHARE_POOR_TO_WARN = 0.05

SWEEP_ON_NO_DATA = FindingKind(
    "sweep-on-no-data",
    "caution",
    "coefficients",
    f"For {{share:.0%}} of the used and available steps, over {1 - _POORLY_COVERED:.0%} of what "
    "{function}() covers has no data in '{layer}', so it describes only the rest.",
    "If those cells have a meaning, such as water, give the layer a fill=. If they are beyond "
    "its edge, use a larger raster.",
    when=f"That is so for over {_SHARE_POOR_TO_WARN:.0%} of the steps.",
)
UNCROSSED_CLASS = FindingKind(
    "uncrossed-class",
    "note",
    "coefficients",
    "No used or available step crosses the class {classes} of '{name}', so it gets no "
    "coefficient. The reference class is '{reference}'.",
    when="Check its codes, and that the reference is the one that you want.",
)


class Sweep(Covariate):
    """One of `_FUNCTIONS`, of an expression that is taken on each cell of one layer."""

    source, is_derived = "sweep", True

    @classmethod
    def named(cls, name: str) -> Self | None:
        call = read_call(name)
        if call is None or call.inner is None or call.function not in _FUNCTIONS:
            return None
        names = variable_names(call.inner)
        if len(names) != 1 or any(
            n in (*STEP_TAGS, *CLOCK_NAMES) or n.endswith(("_start", "_end")) or read_call(n)
            for n in names
        ):
            raise BayesIssaError(
                f"'{name}' reads the cells under a step, so it takes the plain name of one layer, "
                f"but it has {quoted(names) or 'none'}. Put the rest outside, as in "
                "along(cover == 'forest'):night."
            )
        return cls(name, "path", names[0])

    def found_in(self, table: StepTable) -> Self:
        layer = str(self.layer)
        if table.table_roles:
            raise BayesIssaError(
                f"'{self.name}' needs the raster of '{layer}', but a table holds values only at "
                f"the ends of steps. Give the table a column of its own, such as '{layer}_along', "
                "or start from the tracks, with make_strata."
            )
        if layer not in table.landscape:
            raise BayesIssaError(
                f"'{self.name}' reads the cells under a step, but '{layer}' is no layer. "
                + suggestion(layer, table.landscape)
            )
        return with_layer(self, table.landscape[layer])

    @property
    def domain(self) -> tuple[float, float]:
        if self._counts:
            return 0.0, np.inf
        return (0.0, 1.0) if self._inner[0] in CONDITIONS else super().domain

    @property
    def value_unit(self) -> str | None:
        if self._counts:
            return "count"
        if self._inner[0] in CONDITIONS:
            return STEP_SHARE if self._call.function == "along" else "share"
        return self.unit if self._inner[0] == "variable" else None

    def layers_as_numbers(self) -> list[str]:
        return [] if self._counts else amount_names(self._inner)

    def compute(self, table: StepTable) -> Floats:
        return table.once(self.name, lambda: self._swept(table))

    def emit(self, program: Instructions) -> int:
        layer = str(self.layer)

        def positions(lattice: Lattice) -> Floats:
            grid = lattice.land[layer].grid
            return np.dstack(cell_positions(grid, lattice.x, lattice.y, lattice.grid.crs))

        field, function = program.field(self.name, positions), self._call.function
        program.sweeps.append(
            Swept(self.name, function, self._size, layer, field, self._cells, self.lines)
        )
        value = program.emit(Op.SWEEP, len(program.sweeps) - 1)
        return program.limited(value, self.limits, program.extrapolate)

    @property
    def steady_power(self) -> int | None:
        return None if self._counts else 1

    @cached_property
    def _call(self) -> Call:
        return require_call(self.name)

    @property
    def _inner(self) -> Expression:
        assert self._call.inner is not None
        return self._call.inner

    @property
    def _counts(self) -> bool:
        """Whether it is a count of crossings, and not a mean."""
        return self._call.function == "crossings"

    @property
    def _size(self) -> float:
        """The ellipse's ratio, or the bridge's sd."""
        return (*self._call.numbers, 0.0)[0]

    def lines(self, layer: Layer) -> Lines | None:
        return index_lines(layer) if self._counts and self._inner[0] == "variable" else None

    def _cells(self, layer: Layer, rows: slice, columns: slice) -> Floats:
        """The expression on a block of cells: NaN on no data, and infinite where undefined."""
        values = layer.read(rows, columns)
        result = evaluate_checked(self._inner, {str(self.layer): layer_values(layer, values)})
        if isinstance(result, Classes):
            extra = f", or write {self.layer}_along as a term" * (self._call.function == "along")
            one = self._call._replace(inner=("==", self._inner, ("constant", result.levels[0])))
            raise BayesIssaError(
                f"'{self.name}' needs a number on each cell, but '{self.layer}' has classes. "
                f"Name one, as in {call_name(one)}{extra}."
            )
        cells = np.where(np.isnan(values), np.nan, np.where(np.isfinite(result), result, np.inf))
        if self._counts and len(odd := cells[(np.abs(cells) > 0) & (cells != 1)]):
            raise BayesIssaError(
                f"'{self.name}' needs 0 or 1 on each cell, but one has {odd[0]:g}. Name a class, "
                f"as in crossings({self.layer} == {odd[0]:g}), or give the plain name of a layer "
                "of distance to Features, whose lines are then counted."
            )
        return cells

    def _swept(self, table: StepTable) -> Floats:
        """Each step reads the raster that holds at its end."""
        result = np.tile([np.nan, 1.0], (len(table.steps), 1))
        for raster, served in table.landscape[str(self.layer)].rasters_for(table.shared, "t2_"):
            rows = table.rows_of(served)
            result[rows] = self._on_raster(raster, table, served, rows)
        values, covered = result.T
        if count := int(np.isinf(values).sum()):
            raise BayesIssaError(
                f"'{self.name}' is infinite or undefined on cells under {count:,} of "
                f"{len(values):,} steps, as the log of 0 or of a negative number is. Shift the "
                "layer, as in log(x + 1)."
            )
        if (poor := float(np.mean(covered < _POORLY_COVERED))) > _SHARE_POOR_TO_WARN:
            warn(SWEEP_ON_NO_DATA(share=poor, function=self._call.function, layer=self.layer))
        return values.copy()

    def _on_raster(self, layer: Layer, table: StepTable, served: Ints, rows: Ints) -> Floats:
        grid, crs, sizes = layer.grid, table.crs, table.sizes[served]
        assert crs is not None
        x1, y1 = (axis[served] for axis in table.start)
        x2, y2 = (axis[rows] for axis in table.end)
        starts = np.repeat(np.column_stack(cell_positions(grid, x1, y1, crs)), sizes, axis=0)
        steps = np.column_stack([starts, *cell_positions(grid, x2, y2, crs)])
        if lines := self.lines(layer):
            return np.column_stack([count_lines(lines, steps), np.ones(len(steps))])
        metric = np.repeat(cell_metric(grid, x1, y1, crs), sizes, axis=0)
        read = partial(self._cells, layer)
        return sweep(self._call.function, self._size, read, grid.shape, steps, metric)


def share_name(name: str, level: str) -> str:
    """The variable for one class's share of ``NAME_along``."""
    layer = ("variable", name.removesuffix("_along"))
    return call_name(Call("along", ("==", layer, ("constant", level)), ()))


def with_class_shares(terms: Iterable[Term], table: StepTable) -> list[Term]:
    """Put, for ``NAME_along`` of a class layer, the share of each class but the reference."""
    return [
        shares for term in terms for shares in product(*(_shares(part, table) for part in term))
    ]


def _shares(operand: WrittenFactor, table: StepTable) -> list[WrittenFactor]:
    kind, name, *_ = operand.expression
    if kind != "variable" or not name.endswith("_along") or table.has(name):
        return [operand]
    layer = table.landscape.get(name.removesuffix("_along"))
    if layer is None or layer.levels is None:
        return [operand]

    def is_crossed(level: str) -> bool:
        share = Sweep(share_name(name, level), "path", name.removesuffix("_along"))
        return bool((share.compute(table) > 0).any())

    levels = list(filter(is_crossed, layer.levels))
    if len(levels) < 2:
        raise BayesIssaError(
            f"'{operand.label}' needs at least 2 classes, but all steps lie in {quoted(levels)}. "
            "Regroup the classes, or remove the term."
        )
    if uncrossed := [level for level in layer.levels if level not in (*levels, OTHER_CLASS)]:
        warn(UNCROSSED_CLASS(classes=quoted(uncrossed), name=name, reference=levels[0]))
    return [
        WrittenFactor(f"{operand.label}[{level}]", ("variable", share_name(name, level)))
        for level in levels[1:]
    ]
