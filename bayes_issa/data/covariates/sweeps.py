"""Layers over the whole step: along it, in an ellipse, or under a Brownian bridge."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion, warn
from bayes_issa.data.covariates.specs import Spec, computed_variable, share_name, spec_of
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Variable
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.coding import OTHER_CLASS
from bayes_issa.data.habitat.sweeps.lines import index_lines
from bayes_issa.data.habitat.sweeps.sweeping import cell_metric, count_lines, sweep
from bayes_issa.expressions.operands import Term, WrittenFactor
from bayes_issa.geo.grid import cell_positions

_POORLY_COVERED = 0.8
_SHARE_POOR_TO_WARN = 0.05


def with_layer(strata: StepTable, variable: Variable) -> Variable:
    """Refuse a sweep whose layer the strata lack, and note how a variable's layer was made."""
    name = str(variable.layer)
    if strata.table_roles:
        raise BayesIssaError(
            f"'{variable.name}' needs the raster of '{name}', but a table holds values only at the "
            f"ends of steps. Give the table a column of its own, such as '{name}_along', or start "
            "from the tracks, with make_strata."
        )
    if name not in strata.landscape:
        raise BayesIssaError(
            f"'{variable.name}' reads the cells under a step, but '{name}' is no layer. "
            + suggestion(name, strata.landscape)
        )
    layer = strata.landscape[name]
    return replace(variable, codes=layer._codes, recipe=layer._recipe, unit=layer.unit)


def sweep_values(strata: StepTable, variable: Variable) -> Floats:
    """A sweep on every row. It reads the raster that holds at the step's end."""
    spec, layer = spec_of(variable), strata.landscape[str(variable.layer)]
    assert spec is not None
    result = np.tile([np.nan, 1.0], (len(strata.steps), 1))
    for piece, served in layer._pieces(strata.shared, "t2_"):
        rows = strata.rows_of(served)
        result[rows] = _on_raster(spec, piece, strata, served, rows)
    values, covered = result.T
    if count := int(np.isinf(values).sum()):
        raise BayesIssaError(
            f"'{spec.name}' is infinite or undefined on cells under {count:,} of {len(values):,} "
            "steps, as the log of 0 or of a negative number is. Shift the layer, as in log(x + 1)."
        )
    if (poor := np.mean(covered < _POORLY_COVERED)) > _SHARE_POOR_TO_WARN:
        warn(
            f"For {poor:.0%} of the used and available steps, over {1 - _POORLY_COVERED:.0%} of "
            f"what {spec.kind}() covers has no data in '{spec.layer}', so it describes only the "
            "rest. If those cells have a meaning, such as water, give the layer a fill=. If they "
            "are beyond its edge, use a larger raster."
        )
    return values.copy()


def _on_raster(spec: Spec, layer: Layer, strata: StepTable, served: Ints, rows: Ints) -> Floats:
    grid, crs, sizes = layer.grid, strata.crs, strata.sizes[served]
    assert crs is not None
    x1, y1 = (strata.shared[name].to_numpy()[served] for name in ("x1_", "y1_"))
    x2, y2 = (strata.steps[name].to_numpy()[rows] for name in ("x2_", "y2_"))
    starts = np.repeat(np.column_stack(cell_positions(grid, x1, y1, crs)), sizes, axis=0)
    steps = np.column_stack([starts, *cell_positions(grid, x2, y2, crs)])
    is_bare = spec.kind == "crossings" and spec.inner == ("variable", spec.layer)
    if is_bare and (lines := index_lines(layer)):
        return np.column_stack([count_lines(lines, steps), np.ones(len(steps))])

    def read(rows: slice, columns: slice) -> Floats:
        return spec.cells(layer, layer.read(rows, columns))

    metric = np.repeat(cell_metric(grid, x1, y1, crs), sizes, axis=0)
    return sweep(spec.kind, (*spec.numbers, 0.0)[0], read, grid.shape, steps, metric)


def with_class_shares(terms: Iterable[Term], strata: StepTable) -> list[Term]:
    """Put, for ``NAME_along`` of a class layer, the share of each class but the reference."""
    return [
        shares for term in terms for shares in product(*(_shares(part, strata) for part in term))
    ]


def _shares(operand: WrittenFactor, strata: StepTable) -> list[WrittenFactor]:
    kind, name, *_ = operand.expression
    if kind != "variable" or not name.endswith("_along") or strata.has(name):
        return [operand]
    layer = strata.landscape.get(name.removesuffix("_along"))
    if layer is None or layer.levels is None:
        return [operand]

    def is_crossed(level: str) -> bool:
        variable = computed_variable(share_name(name, level))
        assert variable is not None
        return bool((strata.once(variable, sweep_values) > 0).any())

    levels = list(filter(is_crossed, layer.levels))
    if len(levels) < 2:
        raise BayesIssaError(
            f"'{operand.label}' needs at least 2 classes, but all steps lie in {quoted(levels)}. "
            "Regroup the classes, or remove the term."
        )
    if absent := [level for level in layer.levels if level not in (*levels, OTHER_CLASS)]:
        warn(
            f"No used or available step crosses the class {quoted(absent)} of '{name}', so it "
            f"gets no coefficient. The reference class is '{levels[0]}'."
        )
    return [
        WrittenFactor(f"{operand.label}[{level}]", ("variable", share_name(name, level)))
        for level in levels[1:]
    ]
