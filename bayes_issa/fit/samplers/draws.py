"""Any sampler's draws as the tree that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.model.hierarchy.effects import Hierarchy

# az.summary (ArviZ 1.3) mislabels a variable whose dimensions are not in the order in which they
# first occur among the variables. So `beta` comes first, and starts with the one that it shares.
DIMS = {
    "mu": ("term",),
    "sigma": ("varying_term",),
    "dependence": ("pair",),
    "theta": ("id", "varying_term"),
    "beta": ("term", "id"),
    "sigma_group": ("group_term",),
    "dependence_group": ("group_pair",),
    "theta_group": ("group", "group_term"),
    "beta_group": ("term", "group"),
    "smooth_sd": ("smooth",),
    # The distinct values of a sigma, if the functions of a smooth share one.
    "sigma_shared": ("shared_term",),
    "sigma_group_shared": ("group_shared_term",),
}
_RANKS = {"beta": 0, "beta_group": 1, "theta": 2, "theta_group": 3}


def model_coords(hierarchy: Hierarchy) -> dict[str, list[str]]:
    """The labels along each of `DIMS`."""
    design = hierarchy.design
    coords = {"term": design.labels} | ({"smooth": design.smooths} if design.smooths else {})
    for effect in hierarchy.effects:
        members, terms = DIMS[effect.variable("theta")]
        varying = [c for c, varies in zip(design.columns, effect.terms, strict=True) if varies]
        coords |= {members: effect.members, terms: [column.label for column in varying]}
        if effect.correlation:
            coords[DIMS[effect.variable("dependence")][0]] = effect.correlation.labels
        if any(column.smooth for column in varying):
            owners = dict.fromkeys(column.smooth or column.label for column in varying)
            coords[DIMS[effect.variable("sigma") + "_shared"][0]] = list(owners)
    return coords


def draws_tree(
    posterior: Mapping[str, Floats],
    dims: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Sequence[Any] | None],
    stats: xr.Dataset,
) -> xr.DataTree:
    """Label arrays whose first two axes are the chain and the draw."""
    variables = {}
    for name, draws in sorted(posterior.items(), key=lambda item: _RANKS.get(item[0], 4)):
        own = dims.get(name) or [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        variables[name] = (("chain", "draw", *own), draws)
    dataset = xr.Dataset(variables)
    labels = {dim: list(coords.get(str(dim)) or range(size)) for dim, size in dataset.sizes.items()}
    return xr.DataTree.from_dict(
        {"posterior": dataset.assign_coords(labels), "sample_stats": stats}
    )
