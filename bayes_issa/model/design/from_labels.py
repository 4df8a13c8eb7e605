"""A design from coefficient labels alone, for a walk that was not fitted."""

import re
from collections.abc import Iterable

import pandas as pd

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.kinds.sweep import share_name
from bayes_issa.data.covariates.registry import covariate_named
from bayes_issa.expressions.operands import read_factor
from bayes_issa.expressions.tree import multiplicands, variable_names, without_relevel
from bayes_issa.model.design.columns import Column, Factor
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.formula import split_outside_brackets
from bayes_issa.movement.kernel import Kernel


def design_from_labels(
    labels: Iterable[str], kernel: Kernel, interval: pd.Timedelta | None = None
) -> Design:
    """Make one column for each label, such as ``"elev"`` or ``"cover[forest]:night"``.

    Names that are neither step attributes nor times are taken to be layers. The columns are in
    the order given, followed by those main terms of the kernel's families that were not given.
    """
    variables: dict[str, Covariate] = {}
    columns = [_column(label, variables) for label in labels]
    given = [column.name for column in columns]
    columns += [_column(term, variables) for term in kernel.main_terms if term not in given]
    formula = " + ".join(column.label for column in columns)
    return Design(formula, tuple(columns), tuple(variables.values()), kernel, interval)


def _column(label: str, variables: dict[str, Covariate]) -> Column:
    factors = []
    for text in split_outside_brackets(str(label), ":"):
        with_level = re.fullmatch(r"(.+?)\[(.+)\]", text.strip())
        expression = without_relevel(read_factor(with_level[1] if with_level else text).expression)
        if "scale(" in text:
            raise BayesIssaError(
                f"'{label}' needs the mean and sd of fitted data. Write them out, as in "
                "'I((elev - 1500) / 200)'."
            )
        if with_level and expression[0] == "factor":
            expression = ("==", expression[1], read_factor(f"I({with_level[2]})").expression)
        elif with_level and expression[0] == "variable" and expression[1].endswith("_along"):
            expression = ("variable", share_name(expression[1], with_level[2]))
        elif with_level:
            expression = ("==", expression, ("constant", with_level[2]))
        for part in multiplicands(expression):
            names = variable_names(part)
            for name in names:
                variables.setdefault(name, covariate_named(name).without_data())
            factors.append(Factor(part, frozenset(variables[name].depends for name in names)))
    return Column(label, tuple(factors), (0.0,) * len(factors))
