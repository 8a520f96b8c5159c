"""The standard normal on many intervals at once: their masses, and quantiles within them.

A buffer holds up to `SLOTS` vectors of each quantity. Each loop is short, so that the processor
overlaps its rounds. An interval is reflected to lie mostly below zero, where probabilities keep
their relative accuracy: about 1e-12, down to 36 standard deviations. Further out they would
underflow, and the tail at 36 is rescaled in their place, which is right to 1e-3.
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
LOWER, UPPER, SHARE, POINT, LOG_MASS = range(0, 5 * SLOTS, SLOTS)
_SIGN, _NEAR, _FAR, _TAIL, _BOTTOM, _MASS, _STRETCH, _WORK = range(5 * SLOTS, 13 * SLOTS, SLOTS)
BUFFER_SIZE = 13 * SLOTS
_DEEP, _END = -36.0, 37.3

# Least-squares fits in 120 digits. cdf(-x) exp(x**2 / 2) on [0, 40], to a relative 2e-13:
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
# and t + quantile(exp(-t**2 / 2)) on [1.17, 38.6], to an absolute 7e-12:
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
    """Replace each x by cdf(-|x|)."""
    for i in range(at, at + count):
        x = minimum(maximum(load(buffer, i), 0.0 - load(buffer, i)), _END)
        store(buffer, i, deep_exp(-0.5 * x * x) * _scaled_tail(x))


@leaf
def measure(buffer: Array, count: int, two_sided: bool) -> None:
    """Prepare the intervals from LOWER to UPPER. Unless `two_sided`, each has an infinite end."""
    for i in range(count):
        lower, upper = load(buffer, LOWER + i), load(buffer, UPPER + i)
        # With the constants first, a NaN goes on into `stretch`, and so into every result.
        near = maximum(-1e8, minimum(_END, minimum(upper, 0.0 - lower)))
        far = minimum(lower, 0.0 - upper)
        stretch = minimum(_DEEP, near) * (1.0 / _DEEP)
        store(buffer, _SIGN + i, if_negative(lower + upper, 1.0, -1.0))
        store(buffer, _NEAR + i, near)
        store(buffer, _FAR + i, far)
        store(buffer, _STRETCH + i, stretch)
        store(buffer, _TAIL + i, maximum(near, _DEEP))
        far = maximum(near, _DEEP) + (far - near) * stretch
        store(buffer, _BOTTOM + i, far if two_sided else splat(0.0))
    _to_tails(buffer, signed(_TAIL), count)
    _to_tails(buffer, signed(_BOTTOM), count * two_sided)
    for i in range(count):
        tail = load(buffer, _TAIL + i)
        top = if_negative(load(buffer, _NEAR + i), tail, 1.0 - tail)
        store(buffer, _MASS + i, maximum(top - load(buffer, _BOTTOM + i), 1e-15 * top))


@leaf
def set_log_masses(buffer: Array, count: int) -> None:
    for i in range(count):
        stretch = load(buffer, _STRETCH + i)
        beyond = 0.5 * _DEEP**2 * (stretch * stretch - 1.0)
        store(buffer, LOG_MASS + i, log(load(buffer, _MASS + i) / stretch) - beyond)


@leaf
def set_points(buffer: Array, count: int) -> None:
    """Set POINT to the quantile at SHARE of each interval's mass."""
    for i in range(count):
        share, tail = load(buffer, SHARE + i), load(buffer, _TAIL + i)
        sign, mass = load(buffer, _SIGN + i), load(buffer, _MASS + i)
        below = load(buffer, _BOTTOM + i) + if_negative(sign, 1.0 - share, share) * mass
        above = if_negative(load(buffer, _NEAR + i), 1.0 - tail, tail)
        above += if_negative(sign, share, 1.0 - share) * mass
        store(buffer, _WORK + i, below - above)
        store(buffer, POINT + i, log(maximum(minimum(below, above), 1e-305)))
    for i in range(count):
        store(buffer, POINT + i, sqrt(-2.0 * load(buffer, POINT + i)))
    for i in range(count):
        root, near = load(buffer, POINT + i), load(buffer, _NEAR + i)
        x = _quantile_excess(root) - root
        x = if_negative(load(buffer, _WORK + i), x, 0.0 - x)
        x = near + (x - maximum(near, _DEEP)) / load(buffer, _STRETCH + i)
        x = minimum(maximum(x, load(buffer, _FAR + i)), near)
        store(buffer, POINT + i, load(buffer, _SIGN + i) * x)


@leaf
def set_shares(buffer: Array, count: int) -> None:
    """The inverse of `set_points`."""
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
        share = minimum(maximum(below / load(buffer, _MASS + i), 2e-16), 1.0 - 2e-16)
        store(buffer, SHARE + i, if_negative(load(buffer, _SIGN + i), 1.0 - share, share))


@leaf
def set_moments(buffer: Array, count: int) -> None:
    """Set POINT to each interval's mean, and SHARE to its variance."""
    for i in range(count):
        stretch, near = load(buffer, _STRETCH + i), load(buffer, _NEAR + i)
        top, scale = maximum(near, _DEEP), PEAK / load(buffer, _MASS + i)
        width = minimum((near - load(buffer, _FAR + i)) * stretch, 2.0 * _END)
        bottom = top - width
        high, low = deep_exp(-0.5 * top * top) * scale, deep_exp(-0.5 * bottom * bottom) * scale
        mean = minimum(maximum(low - high, bottom), top)
        variance = 1.0 + (bottom - mean) * low - (top - mean) * high
        variance = minimum(maximum(variance, 0.0), minimum(width * width * (1 / 12), 1.0))
        store(buffer, POINT + i, load(buffer, _SIGN + i) * (near + (mean - top) / stretch))
        store(buffer, SHARE + i, variance / (stretch * stretch))
