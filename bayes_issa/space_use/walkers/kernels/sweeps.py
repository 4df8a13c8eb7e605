"""What a step meets on its way over a layer or a barrier.

Most walks need none of it, and it would be a third of the walkers' time to compile. So it is
compiled apart, and called by its address.
"""

from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayes_issa.data.habitat.sweeps.along import class_crossings, line_crossings, mean_along
from bayes_issa.data.habitat.sweeps.around import mean_in_ellipse, mean_under_bridge
from bayes_issa.space_use.walkers.kernels.jit import addressed
from bayes_issa.space_use.walkers.kernels.pointers import Pointer
from bayes_issa.space_use.walkers.layout import Sweep, Sweeps

_STEP = (types.int64, *[types.float64] * 4)


def sweep_address(sweeps: Sweeps) -> int:
    """For `swept`, in this process alone."""
    made = _sweep.get_compile_result(types.float64(Pointer(numba.typeof(sweeps)), *_STEP))
    return made.library.get_pointer_to_function(made.fndesc.llvm_func_name)


@addressed
def _sweep(sweeps: Sweeps, k: int, r1: float, c1: float, r2: float, c2: float) -> float:
    layout, numbers = sweeps.layout, sweeps.numbers
    kind, offset, height, width = layout[k, 0], layout[k, 2], layout[k, 3], layout[k, 4]
    if kind == Sweep.LINES:
        spans = sweeps.spans[offset : offset + height * width].reshape(height, width, 2)
        lines = (sweeps.segments, spans, sweeps.members, numbers[k, 2:])
        return line_crossings(lines, r1, c1, r2, c2)
    cells = sweeps.cells[offset : offset + height * width].reshape(height, width)
    if kind == Sweep.ALONG:
        return mean_along(cells, r1, c1, r2, c2)[0]
    if kind == Sweep.CROSSINGS:
        return class_crossings(cells, r1, c1, r2, c2)[0]
    metric = (numbers[k, 2], numbers[k, 3], numbers[k, 4])
    if kind == Sweep.ELLIPSE:
        return mean_in_ellipse(cells, r1, c1, r2, c2, metric, numbers[k, 1])[0]
    return mean_under_bridge(cells, r1, c1, r2, c2, metric, numbers[k, 1])[0]


def _swept(_: Any, address: Any, sweeps: Any, k: Any, r1: Any, c1: Any, r2: Any, c2: Any) -> Any:
    """Sweep `k`'s value, for a step from one row and column to another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # numba's own convention passes errors on. Through C's, an error would read as 0.
        (address, *given), calls = arguments, context.call_conv
        kinds = signature.return_type, signature.args[1:]
        function = builder.inttoptr(address, calls.get_function_type(*kinds).as_pointer())
        status, value = calls.call_function(builder, function, *kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            calls.return_status_propagate(builder, status)
        return value

    return types.float64(types.int64, sweeps, *_STEP), generate


swept: Any = intrinsic(_swept)
