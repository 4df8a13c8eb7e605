"""Run a PyTensor graph as a list of NumPy and kernel calls, without compiling it.

Nearly all of a model's work is in a few kernels, which are on disk. Compiling the hundred small
operations around them takes minutes, and saves a fraction of a millisecond a gradient.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Second
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, Shape_i

from bayes_issa.core.arrays import Floats
from bayes_issa.inference.kernel_op import KernelOp


def numpy_function(
    inputs: Sequence[Any], outputs: Sequence[Any], example: Sequence[Floats]
) -> Callable[[Sequence[Floats]], list[Any]]:
    """Return a thread-safe function of arrays with the shapes of `example`.

    Shapes, and all that depends only on data, are computed once.
    """
    data = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    graph = FunctionGraph([*inputs, *data], outputs, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    slots = {variable: slot for slot, variable in enumerate(graph.inputs)}
    known: list[Any] = [*example, *(variable.get_value(borrow=True) for variable in data)]
    changing, program = set(inputs), []

    def slot_of(variable: Any) -> int:
        if isinstance(variable, Constant) and variable not in slots:
            slots[variable] = len(known)
            known.append(variable.data)
        return slots[variable]

    for node in graph.toposort():
        places = [slot_of(variable) for variable in node.inputs]
        arguments = [known[place] for place in places]
        call = _numpy_call(node, arguments)
        first, several = len(known), len(node.outputs) > 1
        known.extend(call(*arguments) if several else [call(*arguments)])
        slots.update((variable, first + i) for i, variable in enumerate(node.outputs))
        if changing.intersection(_value_inputs(node)):
            changing.update(node.outputs)
            # A slice gives a list also for one argument.
            fetch = (
                itemgetter(*places) if places[1:] else itemgetter(slice(places[0], places[0] + 1))
            )
            program.append((call, fetch, slice(first, len(known)) if several else first))
    results = [slot_of(variable) for variable in graph.outputs]

    def run(values: Sequence[Floats]) -> list[Any]:
        state = [*values, *known[len(values) :]]
        with np.errstate(all="ignore"):  # the sampler rejects a point that is not finite
            for call, fetch, target in program:
                state[target] = call(*fetch(state))
        return [state[slot] for slot in results]

    return run


def _value_inputs(node: Apply) -> Sequence[Any]:
    """The inputs whose values matter, and not just their shapes."""
    if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Second):
        return node.inputs[1:]
    return [] if isinstance(node.op, Shape | Shape_i) else node.inputs


def _numpy_call(node: Apply, example: Sequence[Any]) -> Callable[..., Any]:
    """A quick equivalent of the node for the commonest Ops, and else the Op's own `perform`."""
    op = node.op
    if isinstance(op, KernelOp):
        return op.call

    def perform(*arguments: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        # NumPy gives scalars where `perform` expects arrays with no dimension.
        arrays = [
            np.asarray(argument) if isinstance(variable.type, TensorType) else argument
            for argument, variable in zip(arguments, node.inputs, strict=True)
        ]
        op.perform(node, arrays, storage)
        return [cell[0] for cell in storage] if len(storage) > 1 else storage[0][0]

    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        return methodcaller("reshape", perform(*example).shape)
    if isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, Second):
        shape = np.broadcast_shapes(*map(np.shape, example))
        return lambda _, value: np.full(shape, value)
    if isinstance(op, Elemwise):
        name, arity, _ = getattr(op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
        if function := getattr(np, name, None):
            call = function if len(example) == arity else lambda *terms: reduce(function, terms)
            if call(*example).dtype == node.outputs[0].dtype:
                return call
    return perform
