"""From a formula and strata to a design."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.base import STRATUM_TAGS, Covariate
from bayes_issa.data.covariates.kinds.sweep import with_class_shares
from bayes_issa.data.covariates.lookup import find_covariate, without_missing
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.sources.coding import OTHER_CLASS
from bayes_issa.data.strata.imported_movement import check_movement_columns
from bayes_issa.expressions.operands import Roles, Term, WrittenFactor, read_factor
from bayes_issa.expressions.tree import (
    Expression,
    evaluate,
    multiplicands,
    refuse_unknown_classes,
    relevelled,
    require_numbers,
    rewrite,
    variable_names,
    without_relevel,
)
from bayes_issa.expressions.values import Classes, Values, refuse_not_finite
from bayes_issa.model.design.coded_numbers import refuse_class_codes
from bayes_issa.model.design.coding import Choice, Operand
from bayes_issa.model.design.columns import Column, Factor
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.durations import duration_twins
from bayes_issa.model.design.field_term import read_field, split_field
from bayes_issa.model.design.formula import parse_formula
from bayes_issa.model.design.grouping import find_grouping
from bayes_issa.model.design.refusals import (
    refuse_constant,
    refuse_foreign_movement_terms,
    refuse_repeated_labels,
    require_few_columns,
)
from bayes_issa.model.design.scaling import (
    References,
    centre_columns,
    within_stratum_sd,
    without_trait_slopes,
)
from bayes_issa.model.design.slopes import coded_columns, distinct, smooths_of, with_slopes
from bayes_issa.model.design.smooths import basis_curves
from bayes_issa.model.design.table_numbers import refuse_false_numbers
from bayes_issa.movement.durations import DURATION_NAMES
from bayes_issa.movement.kernel import Kernel

_MOST_CLASSES = 100
_ROWS_A_STRAY = 10_000
_SQUARES = {f"{name}sq_": ("^", ("variable", name), ("constant", 2)) for name in ("sl_", "log_sl_")}

UNSEEN_CLASS = FindingKind(
    "unseen-class",
    "note",
    "coefficients",
    "No used or available step has the class {classes} of '{name}', so it gets no coefficient. "
    "The reference class is '{reference}'.",
    when="Check its codes, and that the reference is the one that you want.",
)


def build_design(
    formula: str, strata: StepTable, kernel: Kernel | None
) -> tuple[Design, StepTable]:
    """Return the design, and the strata that have all its variables."""
    rest, field = split_field(formula)
    written, bars = parse_formula(rest, strata.table_roles or Roles())
    check_movement_columns(strata, formula)

    def spelt_out(terms: Iterable[Term]) -> tuple[Term, ...]:
        plain = with_class_shares((_spelt_out(term, strata, kernel) for term in terms), strata)
        return tuple(part for term in plain for part in _with_unpenalised(term, strata))

    bars = [replace(bar, terms=spelt_out(bar.terms)) for bar in bars]
    main_terms = spelt_out((read_factor(name),) for name in (kernel.main_terms if kernel else ()))
    fixed = spelt_out(written)
    terms = distinct([*fixed, *(t for bar in bars for t in bar.terms), *main_terms])
    if not terms:
        raise BayesIssaError(f"The formula '{formula}' has no term to estimate. Name a covariate.")
    operands = list(dict.fromkeys(operand for term in terms for operand in term))
    names = dict.fromkeys(name for item in operands for name in variable_names(item.expression))
    found = [find_covariate(strata, name) for name in names]
    grouping, group_bars, strata = find_grouping(bars, without_missing(strata, found))
    values = {variable.name: variable.values(strata) for variable in found}
    variables = {v.name: _observed(v, values[v.name], strata.first_rows) for v in found}

    coded = {operand: _code_operand(operand, variables, values) for operand in operands}
    for operand in operands:
        match operand.expression:  # tables and plots then compare with the same class
            case ("relevel", ("variable", name), (_, level)):
                levels = tuple(relevelled(variables[name].levels or (), level))
                variables[name] = replace(variables[name], levels=levels)
    require_few_columns(([coded[operand] for operand in term] for term in terms), len(strata.steps))
    refuse_class_codes([operand.expression for operand in operands], variables, strata)
    refuse_false_numbers(operands, variables, values, strata)
    references = {
        operand.choices[0].factors[0]: [choice.factors[0] for choice in operand.choices[1:]]
        for operand in coded.values()
        if operand.categorical
    }
    by_key = coded_columns(terms, [*fixed, *main_terms], coded)
    if bars:
        columns = with_slopes(by_key, bars, group_bars, main_terms, coded)
    else:
        columns = without_trait_slopes(list(by_key.values()), references)
    refuse_repeated_labels(columns)
    if kernel:
        refuse_foreign_movement_terms(columns, kernel)
    columns += (twins := duration_twins(columns, kernel, values, strata))
    for name in dict.fromkeys(twin.factors[-1].variables[0] for twin in twins):
        values[name] = (variable := find_covariate(strata, name)).values(strata)
        variables[name] = _observed(variable, values[name], strata.first_rows)
    columns, uncentre = _fit_basis(columns, references, values, strata)
    matrix = tuple(map(tuple, uncentre.tolist()))
    known = tuple(variables.values())
    design = Design(formula, tuple(columns), known, kernel, strata.interval, matrix, grouping)
    return replace(design, field=read_field(field, strata) if field else None), strata


def _with_unpenalised(term: Term, strata: StepTable) -> list[Term]:
    """Put before a smooth the terms that its basis leaves out: its level, and its straight line."""
    if not (smooths := smooths_of(term)):
        return [term]
    if len(smooths) > 1:
        raise BayesIssaError(
            f"'{':'.join(part.label for part in term)}' multiplies two smooths, but a term can "
            "have only one. Let the other enter as it is, or as classes."
        )
    _, operand, (_, (_, period)) = (smooth := smooths[0]).expression
    level = tuple(part for part in term if part != smooth)
    names = [name for part in level for name in variable_names(part.expression)]
    cancels = all(find_covariate(strata, name).depends in STRATUM_TAGS for name in names)
    straight = WrittenFactor(smooth.label[2:-1], operand)
    line = tuple(straight if part == smooth else part for part in term)
    return [*[level] * (not cancels), *[line] * (not period), term]


def _spelt_out(term: Term, strata: StepTable, kernel: Kernel | None) -> Term:
    """Put in the definitions of assigned columns, and give a family's square one spelling."""
    parts = [replace(part, expression=strata.spelt_out(part.expression)) for part in term]
    for name in set(_SQUARES).intersection(kernel.main_terms if kernel else ()):
        spellings = (("variable", name), _SQUARES[name])
        # A log-normal's is centred, like any power, so that the unit of length does not matter.
        usual = WrittenFactor(name, spellings[name == "log_sl_sq_"])
        parts = [usual if part.expression in spellings else part for part in parts]
    return tuple(parts)


def _observed(variable: Covariate, values: Floats | Classes, used: Ints) -> Covariate:
    if not isinstance(values, Classes):
        # A few stray controls would otherwise set how far a map follows a slope.
        strays = len(values) // _ROWS_A_STRAY
        ends = np.partition(values, [strays, -1 - strays])[[strays, -1 - strays]]
        seen = np.r_[values[used], ends]
        return replace(variable, limits=(float(seen.min()), float(seen.max())))
    counts = np.bincount(values.codes.astype(int), minlength=len(values.levels))
    levels = tuple(level for level, count in zip(values.levels, counts, strict=True) if count)
    if unseen := [level for level in values.levels if level not in (*levels, OTHER_CLASS)]:
        warn(UNSEEN_CLASS(classes=quoted(unseen), name=variable.name, reference=levels[0]))
    return replace(variable, levels=levels)


def _code_operand(
    operand: WrittenFactor, variables: dict[str, Covariate], values: Values
) -> Operand:
    def factor(expression: Expression) -> Factor:
        tags = frozenset(variables[name].depends for name in variable_names(expression))
        return Factor(expression, tags)

    def standardise(part: Expression) -> Expression:
        if part[0] != "scale":
            return part
        numbers = require_numbers(evaluate(part[1], values), part[1])
        refuse_not_finite(operand.label, numbers)
        mean, sd = float(numbers.mean()), float(numbers.std(ddof=1)) or 1.0
        return ("/", ("-", part[1], ("constant", mean)), ("constant", sd))

    if not variable_names(operand.expression):
        raise BayesIssaError(f"'{operand.label}' uses no variable. Remove it from the formula.")
    refuse_unknown_classes(operand.expression, {name: v.levels for name, v in variables.items()})
    expression = rewrite(operand.expression, standardise)
    if expression[0] == "smooth":
        numbers = factor(expression[1]).evaluate(values)
        refuse_not_finite(operand.label, numbers)
        curves = enumerate(basis_curves(operand.label, expression, numbers), 1)
        basis = tuple(Choice(f"{operand.label}[{n}]", (factor(curve),)) for n, curve in curves)
        return Operand(basis, categorical=False)
    reference = expression[2][1] if expression[0] == "relevel" else None
    expression = without_relevel(expression)
    as_factor = expression[0] == "factor"
    expression = expression[1] if as_factor else expression
    levels: Sequence[str | float] | None = None
    if expression[0] == "variable":
        levels = variables[expression[1]].levels
    elif expression[0] == "ifelse" and isinstance(found := evaluate(expression, values), Classes):
        levels = [found.levels[int(code)] for code in np.unique(found.codes) if code >= 0]
    if as_factor and levels is None:
        numbers = factor(expression).evaluate(values)
        refuse_not_finite(operand.label, numbers)
        levels = np.unique(numbers).tolist()
    if levels is None and reference is not None:
        evaluate(("relevel", expression, ("constant", reference)), values)  # which refuses numbers
    if levels is None:
        factors = tuple(map(factor, multiplicands(expression)))
        return Operand((Choice(operand.label, factors),), categorical=False)
    if not 2 <= len(levels) <= _MOST_CLASSES:
        raise BayesIssaError(
            f"A factor needs 2 to {_MOST_CLASSES} classes, but in the strata '{operand.label}' "
            f"has {len(levels):,} ({quoted(levels, most=3)}). Regroup them, or remove the term."
        )
    named = {level if isinstance(level, str) else format(level, ".15g"): level for level in levels}
    order = list(named) if reference is None else relevelled(list(named), reference)
    choices = tuple(
        Choice(f"{operand.label}[{name}]", (factor(("==", expression, ("constant", named[name]))),))
        for name in order
    )
    return Operand(choices, categorical=True)


def _fit_basis(
    columns: Sequence[Column], references: References, values: Values, strata: StepTable
) -> tuple[list[Column], Floats]:
    means: dict[Factor, float] = {}
    for column in columns:
        for factor in set(column.factors) - means.keys():
            if factor.expression[0] == "curve":  # its mean is 0
                continue
            numbers = factor.evaluate(values)
            refuse_not_finite(column.label, numbers)
            if strata.has_durations and set(factor.variables) <= set(DURATION_NAMES):
                continue  # so that the main terms, and their priors, are those of the interval
            if not ((numbers == 0) | (numbers == 1)).all():
                # Uniform controls lie far from where the kernel does.
                moves = factor.depends & {"length", "turn"}
                rows = strata.first_rows if moves else strata.regular_rows(factor.depends)
                means[factor] = float(numbers[rows].mean())
    centred, uncentre = centre_columns(columns, means, references)
    scales, of_smooths = [], dict.fromkeys((column.smooth for column in columns), 0.0)
    for column in centred:
        numbers = column.evaluate(values, centred=True)
        sd = within_stratum_sd(numbers, strata.first_rows, strata.sizes)
        if sd <= 1e-12 * np.abs(numbers).max():
            refuse_constant(column, columns, all_zero=not numbers.any())
        is_indicator = not any(factor in means for factor in column.factors)
        scales.append(1.0 if is_indicator else sd)
        of_smooths[column.smooth] += sd**2
    # A smooth is scaled as a whole, or the penalty would change.
    return [
        replace(column, scale=of_smooths[column.smooth] ** 0.5 if column.smooth else scale)
        for column, scale in zip(centred, scales, strict=True)
    ], uncentre
