"""The standard normal on many intervals at once: their masses, quantiles and moments.

A caller makes a buffer of `BUFFER_SIZE` vectors, with one interval in each lane. It writes the
limits at LOWER and UPPER, calls `measure`, and then calls any of the `set_` functions. Each
quantity has `SLOTS` vectors, so that the i-th vector of lower limits is at LOWER + i. The `count`
that the functions take is the number of vectors in use.

An interval is reflected to lie mostly below zero, where probabilities keep their relative accuracy:
about 1e-12, down to 36 standard deviations. Further out they would underflow. Such an interval is
moved so that it ends at -36, and is stretched so that the density falls by as much across it. The
results are then right to 1e-3.

The work is split into short loops, so that the processor can work on several vectors at once.
"""

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf, signed
from mixmodels.kernels.lanes import (
    deep_exp,
    if_negative,
    load,
    log,
    maximum,
    minimum,
    rational,
    splat,
    sqrt,
    store,
)
from mixmodels.kernels.normal import PEAK

SLOTS = 16
# Where each quantity starts in a buffer. Callers read and write the first five.
LOWER = 0 * SLOTS
UPPER = 1 * SLOTS
SHARE = 2 * SLOTS  # the share of the interval's mass that lies below POINT
POINT = 3 * SLOTS  # a point inside the interval
LOG_MASS = 4 * SLOTS
_SIGN = 5 * SLOTS  # -1 if the interval was reflected, and otherwise 1
_NEAR = 6 * SLOTS  # the upper limit after reflection, which is the one nearer to zero
_FAR = 7 * SLOTS  # the lower limit after reflection
_TAIL = 8 * SLOTS  # cdf(-|x|) at the near limit, after any move to _DEEP
_BOTTOM = 9 * SLOTS  # the cdf at the far limit, after that move and stretch
_MASS = 10 * SLOTS  # the mass between the two
_STRETCH = 11 * SLOTS  # near / _DEEP for an interval that was moved, and otherwise 1
_WORK = 12 * SLOTS  # for temporary use
BUFFER_SIZE = 13 * SLOTS

# An interval that ends below this is moved up to it, before its mass would underflow.
_DEEP = -36.0
# Tail probabilities are taken no further out than this, so that they do not turn subnormal.
_END = 37.3
# A near limit is held above this, so that the stretch and its square stay finite.
_LOWEST_LIMIT = -1e8
# Despite rounding, an interval keeps at least this share of the mass below its near limit.
_LEAST_RELATIVE_MASS = 1e-15
# A probability is raised to this before its logarithm is taken.
_LEAST_PROBABILITY = 1e-305
# A computed share stays this far from 0 and 1, where its quantile could be infinite.
_SHARE_MARGIN = 2e-16
# For the same reason, callers raise a uniform draw to this before they use it as a share.
LEAST_SHARE = 1e-16

# Both rational functions are least-squares fits, made with 120 digits.
# This is cdf(-x) exp(x**2 / 2) on [0, 40], to a relative error of 2e-13.
_scaled_tail = rational(
    (
        0.499999999999934,
        0.660982706486167,
        0.42902470934985865,
        0.17209657149319368,
        0.045632878745981764,
        0.007994107039212005,
        0.0008632641387056149,
        4.524698355839282e-05,
    ),
    (
        1.0,
        2.1198499737563594,
        2.0494449844084794,
        1.1854501838427518,
        0.4511942040169452,
        0.1165485219324271,
        0.020151672705058802,
        0.0021638822899778527,
        0.00011341736838234736,
    ),
)
# This is t + quantile(exp(-t**2 / 2)) on [1.17, 38.6], to an absolute error of 7e-12.
_quantile_excess = rational(
    (
        3.573334413800751,
        27.855247100210416,
        43.75348616347087,
        24.584012154799353,
        5.754403175306845,
        0.4923110998508183,
        0.013337119320901454,
        8.400796719026525e-05,
        1.8875406528483092e-08,
    ),
    (
        1.0,
        12.337598314557404,
        30.49313445488769,
        27.023527868283495,
        10.673925454398937,
        1.8181582118576338,
        0.11747221253510028,
        0.0024519199817844024,
        1.148647500318278e-05,
    ),
)


@leaf
def _to_tails(buffer: Array, at: int, count: int) -> None:
    """Replace each x by cdf(-|x|), in the `count` vectors from `at` on."""
    for i in range(at, at + count):
        x = load(buffer, i)
        distance = minimum(maximum(x, 0.0 - x), _END)
        store(buffer, i, deep_exp(-0.5 * distance * distance) * _scaled_tail(distance))


@leaf
def measure(buffer: Array, count: int, two_sided: bool) -> None:
    """Reflect the intervals from LOWER to UPPER, and find their masses.

    Pass `two_sided` as false only if every interval has an infinite end. That saves one cdf each.
    """
    for i in range(count):
        lower, upper = load(buffer, LOWER + i), load(buffer, UPPER + i)
        # With the constants first, a NaN goes on into `stretch`, and so into every result.
        near = maximum(_LOWEST_LIMIT, minimum(_END, minimum(upper, 0.0 - lower)))
        far = minimum(lower, 0.0 - upper)
        stretch = minimum(_DEEP, near) * (1.0 / _DEEP)
        store(buffer, _SIGN + i, if_negative(lower + upper, 1.0, -1.0))
        store(buffer, _NEAR + i, near)
        store(buffer, _FAR + i, far)
        store(buffer, _STRETCH + i, stretch)
        moved_near = maximum(near, _DEEP)
        moved_far = moved_near + (far - near) * stretch
        store(buffer, _TAIL + i, moved_near)
        store(buffer, _BOTTOM + i, moved_far if two_sided else splat(0.0))
    _to_tails(buffer, signed(_TAIL), count)
    if two_sided:
        _to_tails(buffer, signed(_BOTTOM), count)
    for i in range(count):
        tail = load(buffer, _TAIL + i)
        below_near = if_negative(load(buffer, _NEAR + i), tail, 1.0 - tail)
        mass = below_near - load(buffer, _BOTTOM + i)
        store(buffer, _MASS + i, maximum(mass, _LEAST_RELATIVE_MASS * below_near))


@leaf
def set_log_masses(buffer: Array, count: int) -> None:
    """Set LOG_MASS to the logarithm of each interval's mass."""
    for i in range(count):
        stretch = load(buffer, _STRETCH + i)
        # The log density rose by this much when the interval was moved to _DEEP.
        rise = 0.5 * _DEEP**2 * (stretch * stretch - 1.0)
        store(buffer, LOG_MASS + i, log(load(buffer, _MASS + i) / stretch) - rise)


@leaf
def set_points(buffer: Array, count: int) -> None:
    """Set POINT to the quantile at SHARE of each interval's mass."""
    # Find the normal's mass below and above the point. The smaller is the more accurate.
    for i in range(count):
        share = load(buffer, SHARE + i)
        tail = load(buffer, _TAIL + i)
        sign = load(buffer, _SIGN + i)
        mass = load(buffer, _MASS + i)
        below = load(buffer, _BOTTOM + i) + if_negative(sign, 1.0 - share, share) * mass
        above = if_negative(load(buffer, _NEAR + i), 1.0 - tail, tail)
        above += if_negative(sign, share, 1.0 - share) * mass
        store(buffer, _WORK + i, below - above)  # this has the sign of the point
        store(buffer, POINT + i, log(maximum(minimum(below, above), _LEAST_PROBABILITY)))
    for i in range(count):
        store(buffer, POINT + i, sqrt(-2.0 * load(buffer, POINT + i)))
    # Take the quantile, and undo the move, the stretch and the reflection.
    for i in range(count):
        root = load(buffer, POINT + i)
        near = load(buffer, _NEAR + i)
        x = _quantile_excess(root) - root
        x = if_negative(load(buffer, _WORK + i), x, 0.0 - x)
        x = near + (x - maximum(near, _DEEP)) / load(buffer, _STRETCH + i)
        x = minimum(maximum(x, load(buffer, _FAR + i)), near)
        store(buffer, POINT + i, load(buffer, _SIGN + i) * x)


@leaf
def set_shares(buffer: Array, count: int) -> None:
    """Set SHARE to the share of each interval's mass below POINT. This inverts `set_points`."""
    for i in range(count):
        near = load(buffer, _NEAR + i)
        x = minimum(load(buffer, _SIGN + i) * load(buffer, POINT + i), near)
        x = maximum(near, _DEEP) + (x - near) * load(buffer, _STRETCH + i)
        store(buffer, _WORK + i, x)
        store(buffer, SHARE + i, x)
    _to_tails(buffer, signed(SHARE), count)
    for i in range(count):
        tail = load(buffer, SHARE + i)
        below = if_negative(load(buffer, _WORK + i), tail, 1.0 - tail) - load(buffer, _BOTTOM + i)
        share = below / load(buffer, _MASS + i)
        share = minimum(maximum(share, _SHARE_MARGIN), 1.0 - _SHARE_MARGIN)
        store(buffer, SHARE + i, if_negative(load(buffer, _SIGN + i), 1.0 - share, share))


@leaf
def set_moments(buffer: Array, count: int) -> None:
    """Set POINT to each interval's mean, and SHARE to its variance."""
    for i in range(count):
        stretch = load(buffer, _STRETCH + i)
        near = load(buffer, _NEAR + i)
        # The interval runs from `bottom` to `top`, once it is reflected, moved and stretched.
        top = maximum(near, _DEEP)
        scale = PEAK / load(buffer, _MASS + i)
        width = minimum((near - load(buffer, _FAR + i)) * stretch, 2.0 * _END)
        bottom = top - width
        top_density = deep_exp(-0.5 * top * top) * scale
        bottom_density = deep_exp(-0.5 * bottom * bottom) * scale
        mean = minimum(maximum(bottom_density - top_density, bottom), top)
        variance = 1.0 + (bottom - mean) * bottom_density - (top - mean) * top_density
        # These terms cancel on a narrow interval. The variance cannot exceed a uniform's, or one.
        variance = minimum(maximum(variance, 0.0), minimum(width * width * (1 / 12), 1.0))
        store(buffer, POINT + i, load(buffer, _SIGN + i) * (near + (mean - top) / stretch))
        store(buffer, SHARE + i, variance / (stretch * stretch))
