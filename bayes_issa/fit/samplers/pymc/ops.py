"""PyTensor Ops that are one numba kernel each."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayes_issa.fit.samplers.pymc.compat import (
    DisconnectedType,
    register_funcify_default_op_cache_key,
)
from bayes_issa.model.likelihood.jit import KERNEL_HASH


class KernelOp(Op):
    """Calls `kernel`. Data come in as inputs, so one compiled graph serves every data set."""

    __props__ = ()
    kernel: ClassVar[Any]
    output_ranks: ClassVar[tuple[int, ...]]
    output_dtype: ClassVar[str] = "float64"
    instruction: ClassVar[int | None] = None  # of `tape_kernel`

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        return super().__call__(*inputs, **options)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype=self.output_dtype, shape=(None,) * n) for n in self.output_ranks]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        # One layout of array, so that the kernel is compiled only once.
        results = type(self).kernel(*map(np.ascontiguousarray, inputs))
        results = results if len(output_storage) > 1 else (results,)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


@register_funcify_default_op_cache_key(KernelOp)
def _as_numba(op: KernelOp, **_: Any) -> tuple[Any, int]:
    # PyTensor's disk cache does not look at the code, only at this number.
    return type(op).kernel, int(KERNEL_HASH, 16)


def or_zeros(cotangent: Any, output: Any) -> Any:
    """A cotangent, or zeros for an output that nothing uses."""
    return pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent


def as_constant(array: Any, name: str) -> Any:
    """For a prior's inputs. PyMC's predictive sampling takes a shared one for changed data."""
    return pt.constant(np.ascontiguousarray(array), name=name)


def as_input(array: Any, name: str) -> Any:
    """Hand an array to a graph without copying it, and without compiling it in."""
    return pytensor.shared(np.ascontiguousarray(array), name=name, borrow=True)
