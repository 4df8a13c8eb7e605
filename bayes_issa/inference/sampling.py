"""Run nutpie's NUTS on a PyMC model.

nutpie's own bridge to PyMC compiles wrappers for each run and each shape of data, and copies the
data. Here the model's graph runs from a tape, on kernels that come from the disk cache.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph import rewrite_graph

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import core_count
from bayes_issa.core.progress import progress_bar
from bayes_issa.inference.draws import draws_tree
from bayes_issa.inference.tape import record
from bayes_issa.inference.threads import Sweeper


def sample_nuts(
    model: pm.Model,
    start: Mapping[str, Floats],
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    seed: int,
    progress: bool,
    sweeper: Sweeper | None = None,
) -> xr.DataTree:
    """Sample, from points scattered around `start`, which is on the sampler's scale."""
    variables = model.continuous_value_vars
    start = start if len(start) == len(variables) else model.initial_point(seed) | dict(start)
    parts = [np.asarray(start[variable.name], float) for variable in variables]
    centre = np.concatenate([part.ravel() for part in parts])
    logp: Any = rewrite_graph(model.logp(), include=("canonicalize", "stabilize"))
    gradients: Any = pt.grad(logp, variables)
    density, _ = record(variables, [logp, *gradients], parts, sweeper)
    kept = [*model.free_RVs, *model.deterministics]
    expansion, shapes = record(variables, model.replace_rvs_by_values(kept), parts)

    def make_log_density() -> Callable[[Floats], tuple[float, Floats]]:
        play = density.player()

        def log_density(point: Floats) -> tuple[float, Floats]:
            result = play(point)
            return result[0], result[1:]

        return log_density

    def make_expansion(*_: int) -> Callable[[Floats], dict[str, Floats]]:
        play = expansion.player()
        return lambda point: {"kept": play(point)}

    sizes = [math.prod(shape) for shape in shapes]
    compiled = from_pyfunc(
        len(centre),
        make_log_density,
        make_expansion,
        [np.dtype(float)],
        [(sum(sizes),)],
        ["kept"],
        make_initial_point_fn=lambda s: np.random.default_rng(s).uniform(centre - 1, centre + 1),
    )
    with progress_bar("Sampling", chains * (tune + draws), show=progress) as advance:
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=min(chains, core_count()),
            seed=seed,
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            progress_callback=lambda states: advance(sum(s.finished_draws for s in states)),
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except BaseException:  # on Ctrl-C nutpie would hand back half a posterior
            sampler.cancel()
            raise
        advance(chains * (tune + draws))
    pieces = np.split(trace["posterior"]["kept"].to_numpy(), np.cumsum(sizes)[:-1], axis=-1)
    posterior = {
        variable.name: piece.reshape(chains, draws, *shape)
        for variable, piece, shape in zip(kept, pieces, shapes, strict=True)
    }
    stats = trace["sample_stats"].to_dataset()
    numeric = [name for name, stat in stats.items() if stat.ndim == 2 and stat.dtype != object]
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels}
    return draws_tree(posterior, model.named_vars_to_dims, coords, stats[numeric].drop_attrs())
