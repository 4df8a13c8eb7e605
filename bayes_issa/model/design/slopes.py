"""Terms as columns, and which of them have random slopes.

As in R, the terms outside the bars are coded on their own, and so are those of each bar. The first
give the coefficients their meaning, and the second say what varies.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.expressions.operands import Term, WrittenFactor
from bayes_issa.model.design.coding import Choice, Key, Operand, code_terms
from bayes_issa.model.design.columns import Column
from bayes_issa.model.design.formula import Bar

type Operands = Mapping[WrittenFactor, Operand]


def distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once, as first written, in order of degree."""
    first: dict[frozenset[WrittenFactor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return sorted(first.values(), key=len)


def smooths_of(term: Term) -> list[WrittenFactor]:
    """The operands that are splines."""
    return [part for part in term if part.expression[0] == "smooth"]


def coded_columns(
    terms: Sequence[Term], fixed: Iterable[Term], operands: Operands
) -> dict[Key, Column]:
    """The columns of all terms. One that is only in a bar adds what the `fixed` do not span."""
    outside, columns = set(map(frozenset, fixed)), {}
    choices = _coded(sorted(terms, key=lambda term: frozenset(term) not in outside), operands)
    for term in terms:
        smooth = ":".join(part.label for part in term) if smooths_of(term) else None
        for key, c in choices[frozenset(term)].items():
            columns[key] = Column(c.label, c.factors, (0.0,) * len(c.factors), smooth=smooth)
    return columns


def with_slopes(
    columns: Mapping[Key, Column],
    bars: Sequence[Bar],
    group_bars: Mapping[Bar, str],
    main_terms: Sequence[Term],
    operands: Operands,
) -> list[Column]:
    """Let the columns of the bars vary, and by animal those of the families' main terms."""
    main = {key for some in _coded(main_terms, operands).values() for key in some}
    result = {key: replace(column, varies=key in main) for key, column in columns.items()}
    for tier in dict.fromkeys(["id", *group_bars.values()]):
        peers = [bar for bar in bars if group_bars.get(bar, "id") == tier]
        for number, bar in enumerate(peers):
            _refuse_independent_classes(bar, operands)
            coded = _coded(distinct([*bar.terms, *main_terms]), operands)
            slopes = {k: c for term in bar.terms for k, c in coded[frozenset(term)].items()}
            block = number if bar.correlated and len(slopes) > 1 else None
            if block is not None:
                _require_own_block(bar, [*peers[:number], *peers[number + 1 :]])
            for key, slope in slopes.items():
                column = _on_basis(result[key], slope, bar)
                groups = tuple((dict(column.groups) | {tier: block}).items())
                result[key] = (
                    replace(column, varies=True, block=block)
                    if tier == "id"
                    else replace(column, groups=groups)
                )
    return list(result.values())


def _coded(
    terms: Sequence[Term], operands: Operands
) -> dict[frozenset[WrittenFactor], dict[Key, Choice]]:
    choices = code_terms([[operands[operand] for operand in term] for term in terms])
    return dict(zip(map(frozenset, terms), choices, strict=True))


def _on_basis(column: Column, slope: Choice, bar: Bar) -> Column:
    """The column with a bar's `slope` as its basis, which may lack its reference classes."""
    left_out = tuple(k for k, factor in enumerate(column.factors) if factor not in slope.factors)
    is_taken = bool(column.blocks) and left_out != column.left_out
    if is_taken or set(slope.factors) - set(column.factors):
        raise BayesIssaError(
            f"'{bar.text}' and the rest of the formula code the classes of "
            f"'{max(column.label, slope.label, key=len)}' in two ways: with a slope for each, and "
            "as differences from the first. Which should vary? For a slope in each class, write "
            "the interaction without its main term, as in elev:cover + (elev:cover || id). For "
            "differences, put both in one bar, as in (elev + elev:cover || id)."
        )
    return replace(column, left_out=left_out)


def _refuse_independent_classes(bar: Bar, operands: Operands) -> None:
    """With two classes, or with correlations, R's slopes come to the same model as ours."""
    factors = [term[0] for term in bar.terms if len(term) == 1 and operands[term[0]].categorical]
    if factors and len(operands[factors[0]].choices) > 2 and not (bar.intercept or bar.correlated):
        name = factors[0].label
        raise BayesIssaError(
            f"'{bar.text}' gives every class of '{name}' an independent slope, but a stratum shows "
            f"only their differences from the first class, which are then correlated. Write "
            f"({name} | id) for that, or ({name} || id) for independent differences."
        )


def _require_own_block(bar: Bar, others: Iterable[Bar]) -> None:
    if any(map(smooths_of, bar.terms)):
        raise BayesIssaError(
            f"'{bar.text}' would correlate the functions of a spline's basis, which have no "
            "meaning alone. Write || for the smooth."
        )
    for other in others:
        if set(map(frozenset, bar.terms)).intersection(map(frozenset, other.terms)):
            raise BayesIssaError(
                f"'{bar.text}' and '{other.text}' share a term, but an animal has only one "
                "slope on it. Keep it in one of them."
            )
