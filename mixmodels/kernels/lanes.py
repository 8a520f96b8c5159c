"""A Numba type for eight doubles in one SIMD register, with a vectorised exp and log.

The row kernel gives each component a lane. Every step is then a vector operation whatever the
missing pattern, and nothing rests on the compiler's loop vectoriser. LLVM splits the vectors
on processors with narrower registers.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    """The Numba type of a vector of `WIDTH` doubles."""


_lanes = LanesType("Lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _as_vector(builder: Any, value: Any) -> Any:
    if isinstance(value, float):
        return ir.Constant(_DOUBLES, [value] * WIDTH)
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _emit(builder: Any, name: str, left: Any, right: Any) -> Any:
    left, right = _as_vector(builder, left), _as_vector(builder, right)
    if name in ("<", ">"):  # the smaller or the larger
        return builder.select(builder.fcmp_ordered(name, left, right), left, right)
    return getattr(builder, name)(left, right, flags=("contract",))


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """Even and odd terms by Horner's rule apart, which halves the chain of dependent steps."""
    square = _emit(builder, "fmul", x, x)
    halves = []
    for terms in (coefficients[0::2], coefficients[1::2]):
        value: Any = terms[-1]
        for term in terms[-2::-1]:
            value = _emit(builder, "fadd", _emit(builder, "fmul", value, square), term)
        halves.append(value)
    return _emit(builder, "fadd", halves[0], _emit(builder, "fmul", halves[1], x))


def _define_operator(symbol: Any, name: str) -> None:
    @type_callable(symbol)
    def _infer(context: Any) -> Any:
        def result_type(left: Any, right: Any) -> Any:
            kinds = {left, right}
            return _lanes if _lanes in kinds and kinds <= {_lanes, types.float64} else None

        return result_type

    for kinds in ((LanesType, LanesType), (LanesType, types.Float), (types.Float, LanesType)):
        lower_builtin(symbol, *kinds)(lambda _, builder, __, pair: _emit(builder, name, *pair))


for _name, _symbols in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _symbol in _symbols:
        _define_operator(_symbol, _name)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [arguments[1]])


def _load(typing: Any, buffer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(buffer, types.intp), generate


def _store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(buffer, types.intp, _lanes), generate


def _unary(takes: Any, gives: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def define(typing: Any, value: Any) -> Any:
        return gives(takes), lambda _, builder, __, arguments: emit(builder, arguments[0])

    return intrinsic(define)


def _extreme(name: str) -> Any:
    def define(typing: Any, left: Any, right: Any) -> Any:
        return _lanes(left, right), lambda _, builder, __, pair: _emit(builder, name, *pair)

    return intrinsic(define)


def _if_negative(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, then, otherwise = (_as_vector(builder, each) for each in arguments)
        negative = builder.fcmp_ordered("<", test, _as_vector(builder, 0.0))
        return builder.select(negative, then, otherwise)

    return _lanes(test, then, otherwise), generate


def _across(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for distance in (4, 2, 1):
            partner = _shuffle(builder, vector, [lane ^ distance for lane in range(WIDTH)])
            vector = _emit(builder, name, vector, partner)
        return builder.extract_element(vector, _INDEX(0))

    return emit


def _sqrt(builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(function, [vector])


# Adding this to a double leaves the nearest integer in its low bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Smaller results become zero, so that their products never turn subnormal and slow.
_SMALLEST_LOG = -300.0
_LEAST_NORMAL_BITS = 0x0010000000000000
_INFINITY_BITS = 0x7FF0000000000000


def _exp(builder: Any, x: Any, smallest: float = _SMALLEST_LOG) -> Any:
    """exp(x) for x <= 0, as 2**n times a Taylor series in the remainder."""
    shifted = _emit(builder, "fadd", _emit(builder, "fmul", x, 1 / math.log(2)), _ROUNDER)
    n = _emit(builder, "fsub", shifted, _ROUNDER)
    rest = x
    for part in (_LN2_HIGH, _LN2_LOW):
        rest = _emit(builder, "fsub", rest, _emit(builder, "fmul", n, part))
    series = _polynomial(builder, rest, [1 / math.factorial(order) for order in range(13)])
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52))
    result = builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _DOUBLES)
    negligible = builder.fcmp_ordered("<", x, _as_vector(builder, smallest))
    return builder.select(negligible, _as_vector(builder, 0.0), result)


def _log(builder: Any, x: Any) -> Any:
    """log(x) as n log 2 plus a series for 2 artanh((m - 1) / (m + 1)).

    It is NaN unless x is positive, finite and not subnormal. The bits of any other x would give a
    finite number, which would hide a failure.
    """
    bits = builder.bitcast(x, _INTEGERS)
    root_of_half = _integers(0x3FE6A09E667F3BCD)
    n = builder.ashr(builder.sub(bits, root_of_half), _integers(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(n, _integers(52))), _DOUBLES)
    below, above = _emit(builder, "fsub", mantissa, 1.0), _emit(builder, "fadd", mantissa, 1.0)
    ratio = _emit(builder, "fdiv", below, above)
    square = _emit(builder, "fmul", ratio, ratio)
    series = _polynomial(builder, square, [2 / (2 * order + 1) for order in range(11)])
    whole = _emit(builder, "fmul", builder.sitofp(n, _DOUBLES), math.log(2))
    # Unsigned, bits under the least normal number wrap around, so one comparison tests both ends.
    above_least = builder.sub(bits, _integers(_LEAST_NORMAL_BITS))
    in_range = builder.icmp_unsigned(
        "<", above_least, _integers(_INFINITY_BITS - _LEAST_NORMAL_BITS)
    )
    whole = builder.select(in_range, whole, _as_vector(builder, math.nan))
    return _emit(builder, "fadd", whole, _emit(builder, "fmul", ratio, series))


def rational(numerator: Sequence[float], denominator: Sequence[float]) -> Any:
    """The ratio of two polynomials, with coefficients from the constant up."""

    def emit(builder: Any, x: Any) -> Any:
        pair = (_polynomial(builder, x, terms) for terms in (numerator, denominator))
        return _emit(builder, "fdiv", *pair)

    return _unary(_lanes, _lanes, emit)


# `load` and `store` count in whole vectors from the start of a C-contiguous float64 array.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
# If either argument is NaN, these give the second.
minimum, maximum = _extreme("<"), _extreme(">")
if_negative: Any = intrinsic(_if_negative)
splat = _unary(types.float64, _lanes, _as_vector)
sqrt = _unary(_lanes, _lanes, _sqrt)
exp = _unary(_lanes, _lanes, _exp)
deep_exp = _unary(_lanes, _lanes, partial(_exp, smallest=-705.0))
log = _unary(_lanes, _lanes, _log)
largest_lane = _unary(_lanes, types.float64, _across(">"))
sum_of_lanes = _unary(_lanes, types.float64, _across("fadd"))
