"""Every name of PyMC, PyTensor and nutpie that they do not export, and so may move.

pyproject.toml caps the three at the versions that are tested. The first names define our Ops and
distributions. The last serve only the tape: without one of them, nutpie compiles the model.
"""

# ruff: noqa: F401

from typing import Any

from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.tensor.random.utils import normalize_size_param

try:
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
except ImportError:  # a compiled model then calls our kernels through Python

    def register_funcify_default_op_cache_key(op_type: Any) -> Any:
        return lambda function: function


try:
    from nutpie.compiled_pyfunc import from_pyfunc
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
    from pytensor.tensor.elemwise import DimShuffle, Elemwise
    from pytensor.tensor.math import Sum
    from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
    from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor, Subtensor
except ImportError:
    HAS_TAPE_NAMES = False
else:
    HAS_TAPE_NAMES = True


def jax_names() -> tuple[Any, Any]:
    """`get_jaxified_graph` and `jax_funcify`, which import JAX."""
    from pymc.sampling.jax import get_jaxified_graph
    from pytensor.link.jax.dispatch import jax_funcify

    return get_jaxified_graph, jax_funcify
