"""The interpreter of a tape: one compiled loop that serves every model.

All numbers lie in one array, `memory`. An instruction is (code, target, count, links): it writes
`count` numbers from `target` on, and `links` is where its operands are listed in the array of that
name. Elementwise operands are lists of `count` places. A kernel's are (start, three sizes) each.
"""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.fit.samplers import geometry_kernel
from bayes_issa.model.likelihood import kernels
from bayes_issa.model.likelihood.jit import inner_kernel, kernel

COPY, NEG, ABS, SIGN, SQR, SQRT, EXP, LOG, SINH, COSH, ARCSINH, LOG1P = range(12)
ADD, SUB, MUL, DIV, POW, LESS, SWITCH, SUM, SUM_RUN = range(12, 21)
UNWHITEN, UNWHITEN_PULLBACK, ELIMINATE, ELIMINATE_PULLBACK, LIKELIHOOD = range(21, 26)


@kernel
def play(
    instructions: Ints, links: Ints, memory: Floats, choices: Ints, values: Floats, table: Ints
) -> None:
    """Carry out the instructions. The last three arguments are the likelihood's data."""
    for i in range(len(instructions)):
        code, target, count = instructions[i, 0], instructions[i, 1], instructions[i, 2]
        at = instructions[i, 3]
        if code <= SWITCH:
            _elementwise(code, memory[target : target + count], memory, links[at:])
        elif code <= SUM_RUN:
            _sums(code, memory[target : target + count], memory, links[at:])
        elif code == LIKELIHOOD:
            beta, gradient = _matrix(memory, links, at), _matrix(memory, links, at + 8)
            for place in range(gradient.size):
                memory[links[at + 8] + place] = 0
            pointwise = _vector(memory, links, at + 4)
            kernels.sweep(beta, choices, memory[:0], values, table, pointwise, gradient)
        else:
            _geometry(code, memory, links, at)


@inner_kernel
def _elementwise(code: int, out: Floats, memory: Floats, links: Ints) -> None:
    n = len(out)
    if code == MUL:
        for i in range(n):
            out[i] = memory[np.uint64(links[i])] * memory[np.uint64(links[n + i])]
    elif code == ADD:
        for i in range(n):
            out[i] = memory[np.uint64(links[i])] + memory[np.uint64(links[n + i])]
    elif code < ADD:
        for i in range(n):
            out[i] = _unary(code, memory[links[i]])
    else:
        for i in range(n):
            a, b = memory[links[i]], memory[links[n + i]]
            if code == SUB:
                out[i] = a - b
            elif code == DIV:
                out[i] = a / b
            elif code == POW:
                out[i] = a**b
            elif code == LESS:
                out[i] = a < b
            else:
                out[i] = b if a != 0 else memory[links[2 * n + i]]


@inner_kernel
def _unary(code: int, x: float) -> float:
    if code == COPY:
        return x
    if code == NEG:
        return -x
    if code == ABS:
        return abs(x)
    if code == SIGN:
        return np.sign(x)
    if code == SQR:
        return x * x
    if code == SQRT:
        return np.sqrt(x)
    if code == EXP:
        return np.exp(x)
    if code == LOG:
        return np.log(x)
    if code == LOG1P:
        return np.log1p(x)
    if code == ARCSINH:
        return np.arcsinh(x)
    return np.sinh(x) if code == SINH else np.cosh(x)


@inner_kernel
def _sums(code: int, out: Floats, memory: Floats, links: Ints) -> None:
    """`links` has the length of each sum, and then all places, or only the first of a run."""
    length = links[0]
    for i in range(len(out)):
        total = 0.0
        if code == SUM_RUN:
            for value in memory[links[1] + i * length : links[1] + (i + 1) * length]:
                total += value
        else:
            for place in links[1 + i * length : 1 + (i + 1) * length]:
                total += memory[np.uint64(place)]
        out[i] = total


@inner_kernel
def _geometry(code: int, memory: Floats, links: Ints, at: int) -> None:
    m, k = memory, links
    if code == UNWHITEN:
        x, log_jacobian, roots = geometry_kernel.unwhiten(
            _stack(m, k, at), _matrix(m, k, at + 4), _matrix(m, k, at + 8)
        )
        _put(m, k[at + 12], x.reshape(x.size))
        _put(m, k[at + 16], log_jacobian)
        _put(m, k[at + 20], roots.reshape(roots.size))
    elif code == UNWHITEN_PULLBACK:
        precision, linear, z = geometry_kernel.unwhiten_pullback(
            _matrix(m, k, at),
            _vector(m, k, at + 4),
            _stack(m, k, at + 8),
            _matrix(m, k, at + 12),
            _matrix(m, k, at + 16),
        )
        _put(m, k[at + 20], precision.reshape(precision.size))
        _put(m, k[at + 24], linear.reshape(linear.size))
        _put(m, k[at + 28], z.reshape(z.size))
    elif code == ELIMINATE:
        remaining, vector, solved = geometry_kernel.eliminate(
            _stack(m, k, at), _stack(m, k, at + 4), _matrix(m, k, at + 8)
        )
        _put(m, k[at + 12], remaining.reshape(remaining.size))
        _put(m, k[at + 16], vector)
        _put(m, k[at + 20], solved.reshape(solved.size))
    else:
        precision = geometry_kernel.eliminate_pullback(
            _matrix(m, k, at), _vector(m, k, at + 4), _stack(m, k, at + 8)
        )
        _put(m, k[at + 12], precision.reshape(precision.size))


@inner_kernel
def _vector(memory: Floats, links: Ints, at: int) -> Floats:
    return memory[links[at] : links[at] + links[at + 1] * links[at + 2] * links[at + 3]]


@inner_kernel
def _matrix(memory: Floats, links: Ints, at: int) -> Floats:
    return _vector(memory, links, at).reshape(links[at + 1], links[at + 2])


@inner_kernel
def _stack(memory: Floats, links: Ints, at: int) -> Floats:
    return _vector(memory, links, at).reshape(links[at + 1], links[at + 2], links[at + 3])


@inner_kernel
def _put(memory: Floats, start: int, values: Floats) -> None:
    target = memory[start : start + len(values)]
    for i in range(len(values)):
        target[i] = values[i]
