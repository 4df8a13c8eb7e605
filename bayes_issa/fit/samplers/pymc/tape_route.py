"""A PyMC model as tapes, in the form that nutpie samples."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import rewrite_graph

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.samplers.pymc.compat import (
    from_pyfunc,
    in2out,
    local_check_parameter_to_ninf_switch,
)
from bayes_issa.fit.samplers.pymc.tape import Tape, record
from bayes_issa.model.likelihood.threads import Sweeper


def taped_model(
    model: pm.Model, reported: Sequence[Any], start: Sequence[Floats], sweeper: Sweeper | None
) -> tuple[Any, Callable[[Any], list[Floats]]]:
    """What nutpie samples, and a function from its posterior to the draws of each of `reported`."""
    variables = model.continuous_value_vars
    checks_reject = in2out(local_check_parameter_to_ninf_switch)  # rather than raise
    logp: Any = rewrite_graph(model.logp(), include=(), custom_rewrite=checks_reject)
    logp = rewrite_graph(logp, include=("canonicalize", "stabilize"))
    gradients: Any = pt.grad(logp, variables)
    density, _ = record(variables, [logp, *gradients], start, sweeper)
    expansion, shapes = record(variables, model.replace_rvs_by_values(reported), start)
    sizes = [math.prod(shape) for shape in shapes]

    def unpack(posterior: xr.DataTree) -> list[Floats]:
        joined = posterior["reported"].to_numpy()
        pieces = np.split(joined, np.cumsum(sizes)[:-1], axis=-1)
        return [
            piece.reshape(*joined.shape[:2], *shape)
            for piece, shape in zip(pieces, shapes, strict=True)
        ]

    return _for_nutpie(density, expansion, np.concatenate(start, axis=None), sum(sizes)), unpack


def _for_nutpie(density: Tape, expansion: Tape, centre: Floats, reported: int) -> Any:
    def make_log_density() -> Callable[[Floats], tuple[float, Floats]]:
        play = density.player()

        def log_density(point: Floats) -> tuple[float, Floats]:
            result = play(point)
            return result[0], result[1:]

        return log_density

    def make_expansion(*_: int) -> Callable[[Floats], dict[str, Floats]]:
        play = expansion.player()
        return lambda point: {"reported": play(point)}

    return from_pyfunc(
        len(centre),
        make_log_density,
        make_expansion,
        [np.dtype(float)],
        [(reported,)],
        ["reported"],
        make_initial_point_fn=lambda s: np.random.default_rng(s).uniform(centre - 1, centre + 1),
    )
