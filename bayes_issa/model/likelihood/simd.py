"""A short vector of float32 for numba, which LLVM maps to the CPU's vector instructions.

numba's own vectoriser leaves `exp` and `log` scalar, and keeps running sums in memory.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 32

intrinsic: Any = extending.intrinsic  # its stubs do not know that callers omit the first argument

_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)

# Interpolating 2**f at Chebyshev nodes leaves an error below float32's, and with no bias.
_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 6, domain=(-0.5, 0.5))
_EXP2_COEFFICIENTS = _EXP2.convert(kind=np.polynomial.Polynomial).coef.tolist()
_ROUNDER = 1.5 * 2**23  # adding it leaves a float32's nearest integer in the low bits
_LEAST_EXPONENT = -60.0  # far below round-off, yet products stay clear of slow subnormals


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _SINGLES)


def _all(value: float, kind: ir.VectorType = _SINGLES) -> ir.Constant:
    return ir.Constant(kind, [value] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Sequence[Any], kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """The maximum, which is NaN if `b` is."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = _all(coefficients[-1], x.type)
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(total, x, flags=_FUSE)
        total = builder.fadd(product, _all(coefficient, x.type), flags=_FUSE)
    return total


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index : index + LANES]`` of a contiguous float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _SINGLES), align=4)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _SINGLES), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for what `load` would read to be brought near. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [start.type, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, 4 * LANES, 64):
            builder.call(hint, [builder.gep(start, [_INT(line)]), _INT(0), _INT(2), _INT(1)])

    return types.void(array, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_all(0.0), args[0], _INT(0))
        return builder.shuffle_vector(first, first, _all(0, _INTS))

    return _lanes(types.float32), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair."""
    return _lanes(_lanes, _lanes), lambda context, builder, signature, args: _larger(builder, *args)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over lanes, in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while (half := sums.type.count // 2) >= 1:
            picks = (ir.VectorType(_INT, half)(list(range(s, s + half))) for s in (0, half))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, pick) for pick in picks))
        return builder.fpext(builder.extract_element(sums, _INT(0)), ir.DoubleType())

    return types.float64(_lanes), emit


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """The exponential of numbers that are not positive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power = builder.fmul(args[0], _all(1 / math.log(2)))
        power = _larger(builder, _all(_LEAST_EXPONENT), power)
        rounded = builder.fadd(power, _all(_ROUNDER))
        fraction = builder.fsub(power, builder.fsub(rounded, _all(_ROUNDER)))
        exponent = builder.shl(builder.bitcast(rounded, _INTS), _all(23, _INTS))
        scale = builder.bitcast(builder.add(exponent, _all(127 << 23, _INTS)), _SINGLES)
        return builder.fmul(_polynomial(builder, fraction, _EXP2_COEFFICIENTS), scale)

    return _lanes(_lanes), emit


@intrinsic
def store_log(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the logs of positive numbers to a contiguous float64 array, good to 1e-10."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        bits = builder.bitcast(args[2], _INTS)
        root_half = int(np.float32(math.sqrt(0.5)).view(np.int32))
        exponent = builder.ashr(builder.sub(bits, _all(root_half, _INTS)), _all(23, _INTS))
        near_one = builder.sub(bits, builder.shl(exponent, _all(23, _INTS)))
        m, one = builder.fpext(builder.bitcast(near_one, _SINGLES), _DOUBLES), _all(1.0, _DOUBLES)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))  # log m = 2 atanh s
        series = _polynomial(builder, builder.fmul(s, s), [2 / n for n in (1, 3, 5, 7, 9, 11)])
        whole = builder.fmul(builder.sitofp(exponent, _DOUBLES), _all(math.log(2), _DOUBLES))
        valid = builder.fcmp_ordered(">", args[2], _all(0.0))
        logs = builder.fadd(whole, builder.fmul(s, series))
        logs = builder.select(valid, logs, _all(math.nan, _DOUBLES))
        builder.store(logs, _address(context, builder, signature, args, _DOUBLES), align=8)

    return types.void(array, types.intp, _lanes), emit


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda a, b: _lanes if a == b == _lanes else None

    @lower_builtin(function, _Lanes, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_FUSE)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
