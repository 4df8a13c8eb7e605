"""Sample the same PyMC model with numpyro, on a GPU if JAX finds one.

The kernels are restated in float64 array operations, which JAX differentiates itself.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import xarray as xr
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import logsumexp
from numpyro.infer import MCMC, NUTS

from bayes_issa.core.arrays import Floats
from bayes_issa.fit.samplers.draws import draws_tree
from bayes_issa.fit.samplers.pymc.compat import jax_names
from bayes_issa.fit.samplers.pymc.geometry import Eliminate, Unwhiten
from bayes_issa.fit.samplers.pymc.graph import starting_values
from bayes_issa.fit.samplers.pymc.likelihood import LogLikelihood
from bayes_issa.model.likelihood.blocks import Blocks

get_jaxified_graph, jax_funcify = jax_names()


def sample_numpyro(
    model: pm.Model,
    start: Mapping[str, Floats],
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float | None,
    seed: int,
    progress: bool,
) -> xr.DataTree:
    """Run all chains at once, from points scattered around `start`."""
    variables, reported = model.continuous_value_vars, [*model.free_RVs, *model.deterministics]
    rng = np.random.default_rng(seed)
    points = [
        part + rng.uniform(-1, 1, (chains, *part.shape))
        for part in starting_values(model, start, seed)
    ]
    with jax.enable_x64(True):
        log_density = get_jaxified_graph(variables, [model.logp()])
        nuts = NUTS(
            potential_fn=lambda point: -log_density(*point)[0],
            target_accept_prob=target_accept or 0.9,
        )
        sampler = MCMC(
            nuts,
            num_warmup=tune,
            num_samples=draws,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=progress,
        )
        sampler.run(
            jax.random.PRNGKey(rng.integers(2**31)),
            init_params=points if chains > 1 else [point[0] for point in points],
            extra_fields=("diverging", "energy", "num_steps"),
        )
        expand = get_jaxified_graph(variables, model.replace_rvs_by_values(reported))
        one_chain = jax.vmap(expand)
        values = jax.lax.map(lambda c: one_chain(*c), sampler.get_samples(group_by_chain=True))
    extra = {name: np.asarray(v) for name, v in sampler.get_extra_fields(True).items()}
    extra["n_steps"] = extra.pop("num_steps")
    stats = xr.Dataset({name: (("chain", "draw"), stat) for name, stat in extra.items()})
    posterior = {v.name: np.array(value) for v, value in zip(reported, values, strict=True)}
    return draws_tree(posterior, model.named_vars_to_dims, model.coords, stats)


@jax_funcify.register(Unwhiten)
def _unwhiten(op: Unwhiten, **_: Any) -> Callable[..., Any]:
    def unwhiten(precision: Any, linear: Any, z: Any) -> Any:
        low = jnp.linalg.cholesky(precision)
        roots = solve_triangular(low, jnp.broadcast_to(jnp.eye(z.shape[1]), low.shape), lower=True)
        x = jnp.einsum("bij,bi->bj", roots, jnp.einsum("bij,bj->bi", roots, linear) + z)
        return x, jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1), roots

    return unwhiten


@jax_funcify.register(Eliminate)
def _eliminate(op: Eliminate, **_: Any) -> Callable[..., Any]:
    def eliminate(precision: Any, coupling: Any, pooled: Any) -> Any:
        solved = cho_solve((jnp.linalg.cholesky(precision), True), coupling)
        joint = pooled - jnp.einsum("bip,biq->pq", coupling[..., :-1], solved)
        return joint[:, :-1], joint[:, -1], solved

    return eliminate


@jax_funcify.register(LogLikelihood)
def _log_likelihood(op: LogLikelihood, node: Any, **_: Any) -> Callable[..., Any]:
    """Blocks of one size are stacked. The gradient output is not needed, and is 0."""
    choices, values, table = (variable.data for variable in node.inputs[1:])
    alike, groups, places = defaultdict(list), [], []
    for block in Blocks(values, table, terms=0):
        alike[block.rows.shape].append(block)
    for shape, blocks in alike.items():
        strata = np.full((len(blocks), shape[-1]), -1)
        for own, block in zip(strata, blocks, strict=True):
            own[: block.count] = np.r_[block.strata]
        chosen = np.where(strata < 0, 0, choices[strata])
        units, x = np.array([b.unit for b in blocks]), np.stack([b.rows for b in blocks])
        groups.append((units, x, chosen[:, None]))
        places.append(strata.ravel())
    order = np.argsort(np.concatenate(places))[-len(choices) :]

    def log_likelihood(beta: Any, *_: Any) -> Any:
        slopes, pointwise = jnp.pad(beta, ((0, 0), (0, 1)), constant_values=1), []
        for units, x, chosen in groups:
            eta = jnp.einsum("bjkl,bk->bjl", x, slopes[units, : x.shape[2]])
            eta = jnp.pad(eta, ((0, 0), (1, 0), (0, 0)))
            taken = jnp.take_along_axis(eta, chosen, axis=1)[:, 0]
            pointwise.append((taken - logsumexp(eta, axis=1)).ravel())
        return jnp.concatenate(pointwise)[order], jnp.zeros_like(beta)

    return log_likelihood
