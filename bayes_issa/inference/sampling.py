"""Run nutpie's NUTS on a PyMC model.

nutpie's own bridge to PyMC compiles wrappers for each run and each shape of data, and copies the
data. Here the model's graph runs as it is, on kernels that come from the disk cache.
"""

from collections.abc import Mapping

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
from bayes_issa.inference.numpy_graph import numpy_function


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
) -> xr.DataTree:
    """Sample, from points scattered around `start`, which is on the sampler's scale."""
    variables = model.continuous_value_vars
    start = start if len(start) == len(variables) else model.initial_point(seed) | dict(start)
    parts = [np.asarray(start[variable.name], float) for variable in variables]
    centre = np.concatenate([part.ravel() for part in parts])
    ends = np.cumsum([part.size for part in parts])
    layout = [(slice(end - p.size, end), p.shape) for p, end in zip(parts, ends, strict=True)]

    def split(point: Floats) -> list[Floats]:
        point = np.array(point)  # a writeable copy, so that numba sees one type
        return [point[where].reshape(shape) for where, shape in layout]

    logp = rewrite_graph(model.logp(), include=("canonicalize", "stabilize"))
    density = numpy_function(variables, [logp, *pt.grad(logp, variables)], parts)
    recorded = [*model.free_RVs, *model.deterministics]
    names = [variable.name for variable in recorded]
    expand = numpy_function(variables, model.replace_rvs_by_values(recorded), parts)

    def log_density(point: Floats) -> tuple[float, Floats]:
        value, *gradients = density(split(point))
        return float(value), np.concatenate([gradient.ravel() for gradient in gradients])

    def record(point: Floats) -> dict[str, Floats]:
        return dict(zip(names, map(np.ascontiguousarray, expand(split(point))), strict=True))

    example = record(centre)
    compiled = from_pyfunc(
        len(centre),
        lambda: log_density,
        lambda *_: record,
        [value.dtype for value in example.values()],
        [value.shape for value in example.values()],
        names,
        make_initial_point_fn=lambda s: centre + np.random.default_rng(s).uniform(-1, 1, ends[-1]),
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
    return _labelled(trace, model)


def _labelled(trace: xr.DataTree, model: pm.Model) -> xr.DataTree:
    posterior = {}
    for name, draws in trace["posterior"].data_vars.items():
        dims = model.named_vars_to_dims.get(name) or draws.dims[2:]
        coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
        renamed = draws.rename(dict(zip(draws.dims[2:], dims, strict=True)))
        posterior[name] = renamed.drop_vars(dims, errors="ignore").assign_coords(coords)
    stats = trace["sample_stats"].to_dataset()
    numeric = [name for name, stat in stats.items() if stat.ndim == 2 and stat.dtype != object]
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(posterior), "sample_stats": stats[numeric].drop_attrs()}
    )
