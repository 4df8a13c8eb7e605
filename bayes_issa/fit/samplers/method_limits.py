"""What only NUTS can take into account, and so the other methods refuse."""

from collections.abc import Collection

from bayes_issa.core.errors import quoted
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.priors import GivenPriors


def method_obstacle(
    method: str, design: Design, problem: Problem, priors: GivenPriors, added: Collection[str]
) -> str | None:
    """Why a method cannot fit a model, or None. `added` are a user's changes to its PyMC model."""
    if method == "nuts":
        return None
    beyond_laplace = {
        "correlated slopes": (problem.animals.correlation, "|| in place of |"),
        "a second level of slopes": (design.grouping, "slopes by id alone"),
        "a penalised spline": (design.smooths, "powers or harmonics()"),
    }
    for feature, (present, instead) in beyond_laplace.items():
        if present and method == "laplace":
            return (
                f"method='laplace' cannot fit {feature}. Use method='nuts', or {instead} "
                "while you try out formulas."
            )
    if problem.animals.heavy.any():
        return f"method='{method}' cannot fit slopes='student'. Use 'nuts'."
    if method in CLASSICAL_METHODS and priors:
        return f"method='{method}' uses no priors. Remove them, or use 'nuts'."
    if added:
        return (
            f"model.pymc has been given {quoted(sorted(added))}, which method='{method}' would "
            "ignore. Use method='nuts'."
        )
    return None
