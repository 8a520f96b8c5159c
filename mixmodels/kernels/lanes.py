"""A Numba type for a vector of eight doubles, with arithmetic, exp and log.

The processor works on all eight numbers of a vector in one instruction (SIMD: single instruction,
multiple data). Each of the eight places is called a lane. The row kernels give each component a
lane. Every step is then a vector operation whatever the missing pattern, and nothing depends on
the compiler's loop vectoriser. LLVM splits the vectors on processors with narrower registers.

Vectors are kept in a buffer, which is a C-contiguous float64 array of shape (vectors, WIDTH):

    load(buffer, i)            the vector buffer[i]
    store(buffer, i, vector)   buffer[i] = vector
    add_to(buffer, i, vector)  buffer[i] += vector
    splat(x)                   a vector with the number x in every lane

The operators +, -, * and / work lane by lane, and take a plain number on either side. There is no
unary minus, so kernels write `0.0 - x`.

When items fill the lanes in order, item k is the single number `buffer[k >> 3, k & 7]`. These
indices equal `k // WIDTH` and `k % WIDTH`, and each takes one instruction. Likewise
`(count + 7) >> 3` is the number of vectors that `count` items need.

The private functions below do not compute. They run during compilation, and write LLVM's
instructions through its `builder`.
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
    """The vector whose lane i is lane `order[i]` of `vector`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _as_vector(builder: Any, value: Any) -> Any:
    """Copy a Python float or a compiled double into every lane. A vector stays as it is."""
    if isinstance(value, float):
        return ir.Constant(_DOUBLES, [value] * WIDTH)
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _emit(builder: Any, name: str, left: Any, right: Any) -> Any:
    """Write one operation. `name` is LLVM's, or "<" for the minimum, or ">" for the maximum."""
    left = _as_vector(builder, left)
    right = _as_vector(builder, right)
    if name in ("<", ">"):
        return builder.select(builder.fcmp_ordered(name, left, right), left, right)
    return getattr(builder, name)(left, right, flags=("contract",))


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """A polynomial in x, with coefficients from the constant up.

    Horner's rule runs separately on the even and the odd terms, so that the processor can work on
    both at once.
    """
    square = _emit(builder, "fmul", x, x)
    halves = []
    for terms in (coefficients[0::2], coefficients[1::2]):
        value: Any = terms[-1]
        for term in terms[-2::-1]:
            value = _emit(builder, "fadd", _emit(builder, "fmul", value, square), term)
        halves.append(value)
    return _emit(builder, "fadd", halves[0], _emit(builder, "fmul", halves[1], x))


def _define_operator(symbol: Any, name: str) -> None:
    """Let Python's operator `symbol` work on vectors, by LLVM's instruction `name`."""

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
    """A pointer to a vector, where the first two arguments are a buffer and an index."""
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


def _add_to(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        total = _emit(builder, "fadd", builder.load(address, align=8), arguments[2])
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.none(buffer, types.intp, _lanes), generate


def _unary(takes: Any, gives: Any, emit: Callable[[Any, Any], Any]) -> Any:
    """A function of one argument for kernels, from its two types and the writer of its code."""

    def define(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, arguments[0])

        return gives(takes), generate

    return intrinsic(define)


def _extreme(name: str) -> Any:
    """The minimum ("<") or the maximum (">") of two vectors, lane by lane."""

    def define(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _emit(builder, name, *arguments)

        return _lanes(left, right), generate

    return intrinsic(define)


def _if_negative(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, then, otherwise = (_as_vector(builder, argument) for argument in arguments)
        negative = builder.fcmp_ordered("<", test, _as_vector(builder, 0.0))
        return builder.select(negative, then, otherwise)

    return _lanes(test, then, otherwise), generate


def _across(name: str) -> Callable[[Any, Any], Any]:
    """Combine the lanes into one number by the operation `name`, in three rounds of pairs."""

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
# These sum to log 2. The first ends in zero bits, so that its product with an integer is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Below this, `exp` gives zero, so that products of its results never turn subnormal and slow.
_SMALLEST_LOG = -300.0
# The same limit for `deep_exp`, whose results go down almost to the least normal number.
_SMALLEST_DEEP_LOG = -705.0
# The lengths of the series. Fewer terms would be faster, and less accurate than a double.
_EXP_TERMS = 13
_LOG_TERMS = 11

# The layout of a double, and three doubles read as integers.
_MANTISSA_BITS = 52
_ROOT_OF_HALF_BITS = 0x3FE6A09E667F3BCD
_LEAST_NORMAL_BITS = 0x0010000000000000
_INFINITY_BITS = 0x7FF0000000000000


def _exp(builder: Any, x: Any, smallest: float = _SMALLEST_LOG) -> Any:
    """exp(x) for x <= 0, or zero where x is below `smallest`.

    With x = n log 2 + remainder for an integer n, it is 2**n times a Taylor series.
    """
    shifted = _emit(builder, "fadd", _emit(builder, "fmul", x, 1 / math.log(2)), _ROUNDER)
    n = _emit(builder, "fsub", shifted, _ROUNDER)
    remainder = x
    for part in (_LN2_HIGH, _LN2_LOW):
        remainder = _emit(builder, "fsub", remainder, _emit(builder, "fmul", n, part))
    coefficients = [1 / math.factorial(order) for order in range(_EXP_TERMS)]
    series = _polynomial(builder, remainder, coefficients)
    # Adding n to the bits of a double's exponent multiplies it by 2**n.
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(_MANTISSA_BITS))
    result = builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _DOUBLES)
    negligible = builder.fcmp_ordered("<", x, _as_vector(builder, smallest))
    return builder.select(negligible, _as_vector(builder, 0.0), result)


def _log(builder: Any, x: Any) -> Any:
    """log(x), which is NaN unless x is positive, finite and not subnormal.

    With x = 2**n m and m between sqrt(1/2) and sqrt(2), it is n log 2 plus a series for
    2 artanh((m - 1) / (m + 1)). The bits of an invalid x would give a finite number, which would
    hide a failure.
    """
    bits = builder.bitcast(x, _INTEGERS)
    n = builder.ashr(builder.sub(bits, _integers(_ROOT_OF_HALF_BITS)), _integers(_MANTISSA_BITS))
    exponent = builder.shl(n, _integers(_MANTISSA_BITS))
    mantissa = builder.bitcast(builder.sub(bits, exponent), _DOUBLES)
    numerator = _emit(builder, "fsub", mantissa, 1.0)
    denominator = _emit(builder, "fadd", mantissa, 1.0)
    ratio = _emit(builder, "fdiv", numerator, denominator)
    square = _emit(builder, "fmul", ratio, ratio)
    series = _polynomial(builder, square, [2 / (2 * order + 1) for order in range(_LOG_TERMS)])
    log_power = _emit(builder, "fmul", builder.sitofp(n, _DOUBLES), math.log(2))
    # As unsigned integers, bits below those of the least normal number wrap around to a huge
    # difference. So one comparison tests both ends of the range.
    above_least = builder.sub(bits, _integers(_LEAST_NORMAL_BITS))
    range_size = _integers(_INFINITY_BITS - _LEAST_NORMAL_BITS)
    in_range = builder.icmp_unsigned("<", above_least, range_size)
    log_power = builder.select(in_range, log_power, _as_vector(builder, math.nan))
    return _emit(builder, "fadd", log_power, _emit(builder, "fmul", ratio, series))


def rational(numerator: Sequence[float], denominator: Sequence[float]) -> Any:
    """A function of a vector: the ratio of two polynomials, with coefficients from x**0 up."""

    def emit(builder: Any, x: Any) -> Any:
        pair = (_polynomial(builder, x, terms) for terms in (numerator, denominator))
        return _emit(builder, "fdiv", *pair)

    return _unary(_lanes, _lanes, emit)


# These three count in whole vectors from the start of the array, whatever its shape.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
add_to: Any = intrinsic(_add_to)
# If either argument is NaN, these two give the second.
minimum = _extreme("<")
maximum = _extreme(">")
# if_negative(test, then, otherwise) is np.where(test < 0, then, otherwise).
if_negative: Any = intrinsic(_if_negative)
splat = _unary(types.float64, _lanes, _as_vector)
sqrt = _unary(_lanes, _lanes, _sqrt)
exp = _unary(_lanes, _lanes, _exp)
deep_exp = _unary(_lanes, _lanes, partial(_exp, smallest=_SMALLEST_DEEP_LOG))
log = _unary(_lanes, _lanes, _log)
largest_lane = _unary(_lanes, types.float64, _across(">"))
sum_of_lanes = _unary(_lanes, types.float64, _across("fadd"))
