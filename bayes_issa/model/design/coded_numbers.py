"""Catch a raster of class codes that a formula uses as a number."""

from collections.abc import Iterable, Mapping

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.tree import Expression, amount_names


def refuse_class_codes(
    expressions: Iterable[Expression], covariates: Mapping[str, Covariate], strata: StepTable
) -> None:
    """Comparing codes, or making a factor of them, is sound."""
    amounts = (covariates[name] for part in expressions for name in amount_names(part))
    names = [layer for covariate in amounts for layer in covariate.layers_as_numbers()]
    questions = [
        _question(name, found)
        for name in dict.fromkeys(names)
        if name in strata.landscape and (found := strata.landscape[name].likely_codes())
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
