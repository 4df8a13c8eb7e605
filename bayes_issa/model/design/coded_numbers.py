"""Catch a raster of class codes that a formula uses as a number."""

from collections.abc import Iterable, Iterator

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import layer_variable
from bayes_issa.expressions.parse import read_call
from bayes_issa.expressions.tree import Expression

_MEANS = ("along", "ellipse", "bridge", "availability")


def refuse_class_codes(expressions: Iterable[Expression], strata: StepTable) -> None:
    """Comparing codes, or making a factor of them, is sound."""
    names = [name for expression in expressions for name in _numbers(expression)]
    questions = [
        _question(name, found)
        for name in dict.fromkeys(str(layer_variable(name).layer) for name in names)
        if name in strata.landscape and (found := strata.landscape[name]._class_signs())
    ]
    if questions:
        raise BayesIssaError("\n".join(questions))


def _question(name: str, found: dict[int, str]) -> str:
    if any(found.values()):
        sign = f"names its values ({quoted(found.values(), most=4)})"
        in_python, in_file = "True", "true"
    else:
        codes = list(found)
        sign = f"looks like class codes ({', '.join(map(str, codes[:12]))})"
        in_python = str({"a": codes[:1], "b": codes[1:2]})
        in_file = f"{{ a = {codes[:1]}, b = {codes[1:2]} }}"
    return (
        f"The formula uses '{name}' as a number, but its raster {sign}, and a slope on codes has "
        f"no meaning. Write factor({name}), or give the layer its classes, as in "
        f"classes={in_python} (in a model file, classes = {in_file}). If the values are amounts, "
        "give it classes=False (in a model file, classes = false)."
    )


def _numbers(expression: Expression) -> Iterator[str]:
    """The variables whose size matters."""
    match expression:
        case ("variable", name):
            if not (call := read_call(name)):
                yield name
            elif call.inner and call.function in _MEANS:
                yield from _numbers(call.inner)
        case ("constant" | "factor" | "==" | "!=" | "<" | "<=" | ">" | ">=", *_):
            pass
        case (_, *operands):
            for operand in operands:
                yield from _numbers(operand)
