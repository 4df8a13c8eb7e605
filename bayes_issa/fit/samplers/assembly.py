"""TEMPORARY: use `Problem.of`."""  # TEMPORARY

from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.hierarchy.effects import Hierarchy


def pose_problem(design, strata, values, pooling, slopes, given):  # type: ignore  # noqa
    return Problem.of(Hierarchy.of(design, pooling, slopes), strata, given)
