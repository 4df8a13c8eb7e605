"""What each method cannot take into account, and so refuses."""

from collections.abc import Collection

from bayes_issa.core.errors import quoted
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.priors import GivenPriors


def method_obstacle(
    method: str, hierarchy: Hierarchy, priors: GivenPriors, added: Collection[str]
) -> str | None:
    """Why a method cannot fit a model, or None. `added` are a user's changes to its PyMC model."""
    if method == "nuts":
        return None
    if method in CLASSICAL_METHODS and hierarchy.animals.heavy.any():
        return f"method='{method}' cannot fit slopes='student'. Use 'nuts'."
    if method in CLASSICAL_METHODS and priors:
        return f"method='{method}' uses no priors. Remove them, or use 'nuts'."
    if added:
        return (
            f"model.pymc has been given {quoted(sorted(added))}, which method='{method}' would "
            "ignore. Use method='nuts'."
        )
    if method == "ml" and hierarchy.has_spread:
        return (
            "method='ml' has no hierarchy. Give the model pooling='complete' for one set of "
            "coefficients or pooling='none' for each animal's, or use method='two-stage'."
        )
    return _two_stage_obstacle(hierarchy) if method == "two-stage" else None


def _two_stage_obstacle(hierarchy: Hierarchy) -> str | None:
    design = hierarchy.design
    if not hierarchy.has_spread:
        return (
            "method='two-stage' averages several animals' fits, but this model has one animal or "
            f"pooling='{hierarchy.pooling}'. Use method='ml', or the default pooling."
        )
    if design.at_interval:
        return (
            "method='two-stage' fits each animal on its own, but all share the effects of a step's "
            "duration. Use method='laplace' or 'nuts', or make the steps without longest=."
        )
    # A trait's term has no slope by animal even without a bar. It is refused for lack of estimates.
    shared = any(not c.varies and "animal" not in c.depends for c in design.columns)
    tied = any(column.block is not None or column.left_out for column in design.columns)
    if design.grouping or shared or tied:
        return (
            "method='two-stage' fits every term to each animal on its own. Remove the bar term "
            f"from '{design.formula}'."
        )
    # A learnt centre leaves the score unbiased, but not one animal's maximum (Dickey and Fuller).
    if learnt := [variable.name for variable in design.variables if variable.learnt]:
        return (
            f"The centre of {quoted(learnt)} is learnt from each track, so an animal's own "
            "estimate overstates the pull, and method='two-stage' would find a home range where "
            "there is none. Use method='nuts' or 'laplace', or give centres that are known apart "
            "from the track, such as dens, in the columns centre_lon and centre_lat."
        )
    return None
