"""Any sampler's draws as the tree that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.design.design import Design
from bayes_issa.inference.problem import Problem

# az.summary (ArviZ 1.3) mislabels a variable whose dimensions are not in the order in which they
# first occur among the variables. So `beta` comes first, and starts with the one that it shares.
DIMS = {
    "mu": ("term",),
    "sigma": ("varying_term",),
    "dependence": ("pair",),
    "theta": ("id", "varying_term"),
    "beta": ("term", "id"),
}
_RANKS = {"beta": 0, "theta": 1}


def model_coords(design: Design, problem: Problem, animals: Sequence[str]) -> dict[str, list[str]]:
    """The labels along each of `DIMS`."""
    varying = np.array(design.labels)[problem.varying].tolist()
    coords = {"id": list(animals), "term": design.labels, "varying_term": varying}
    return coords | ({"pair": problem.correlation.labels} if problem.correlation else {})


def draws_tree(
    posterior: Mapping[str, Floats],
    dims: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Sequence[Any] | None],
    stats: xr.Dataset,
) -> xr.DataTree:
    """Label arrays whose first two axes are the chain and the draw."""
    variables = {}
    for name, draws in sorted(posterior.items(), key=lambda item: _RANKS.get(item[0], 2)):
        own = dims.get(name) or [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        variables[name] = (("chain", "draw", *own), draws)
    dataset = xr.Dataset(variables)
    labels = {dim: list(coords.get(str(dim)) or range(size)) for dim, size in dataset.sizes.items()}
    return xr.DataTree.from_dict(
        {"posterior": dataset.assign_coords(labels), "sample_stats": stats}
    )
