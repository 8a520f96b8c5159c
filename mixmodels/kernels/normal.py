"""The standard normal distribution, accurate in relative terms over the whole real line.

Every tail quantity comes from Laplace's continued fraction for Mills' ratio,

    cdf(-x) / pdf(x) = 1 / (x + 1 / (x + rest)),    rest = 2 / (x + 3 / (x + ...)),

with `rest` replaced by a rational function. Approximating the third level instead of the first
gives the truncated mean and variance without a subtraction that cancels. The coefficients are a
70-digit least-squares fit of the relative error on [0, inf), which is below 2e-16.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel, leaf

LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
PEAK = 1.0 / math.sqrt(2.0 * math.pi)

_NUMERATOR = (
    2.0,
    64.63870346170222,
    1059.376197004651,
    11370.06880377444,
    87660.31073005848,
    504987.70390025846,
    2199319.0922600566,
    7167201.596738992,
    16828249.26239512,
    26003378.746265396,
    20536094.393983044,
)
_DENOMINATOR = (
    1.0,
    32.31935173085126,
    532.6880985022163,
    5781.992457107258,
    45407.21965705592,
    269161.12319763756,
    1224901.7419903518,
    4276352.887998551,
    11243003.940105185,
    21293731.632444408,
    26358967.51320492,
    16385432.656149345,
)
# Past this, the fraction's first term is exact in double precision, and powers could overflow.
_HUGE = 1e9


@leaf
def _rest(x: float) -> tuple[float, float]:
    """Numerator and denominator of the continued fraction's third level, for x >= 0."""
    if x > _HUGE:
        return 2.0 / x, 1.0
    numerator, denominator = 0.0, _DENOMINATOR[0]
    for power in range(len(_NUMERATOR)):
        numerator = numerator * x + _NUMERATOR[power]
        denominator = denominator * x + _DENOMINATOR[power + 1]
    return numerator, denominator


@leaf
def mills(x: float) -> float:
    """Mills' ratio cdf(-x) / pdf(x), for x >= 0."""
    if x > _HUGE:
        return 1.0 / x
    numerator, denominator = _rest(x)
    level = x * denominator + numerator
    return level / (x * level + denominator)


@leaf
def pdf(x: float) -> float:
    return PEAK * math.exp(-0.5 * x * x)


@leaf
def cdf(x: float) -> float:
    tail = pdf(x) * mills(abs(x))
    return tail if x < 0.0 else 1.0 - tail


@leaf
def log_cdf(x: float) -> float:
    if x < 0.0:
        return math.log(PEAK * mills(-x)) - 0.5 * x * x
    return math.log1p(-pdf(x) * mills(x))


@leaf
def inverse_mills(x: float) -> float:
    """pdf(x) / cdf(x)."""
    if x < 0.0:
        return 1.0 / mills(-x)
    density = pdf(x)
    return density / (1.0 - density * mills(x))


@leaf
def positive_part(mean: float) -> tuple[float, float, float]:
    """For u ~ N(mean, 1): log P(u > 0), and the mean and variance of u given u > 0."""
    if mean < 0.0:
        numerator, denominator = _rest(-mean)
        rest = numerator / denominator
        excess = 1.0 / (rest - mean)
        log_mass = -math.log(excess - mean) - 0.5 * mean * mean - LOG_ROOT_TWO_PI
        return log_mass, excess, excess * (rest - excess)
    density = pdf(mean)
    tail = density * mills(mean)
    shift = density / (1.0 - tail)
    return math.log1p(-tail), mean + shift, 1.0 - shift * (mean + shift)


@leaf
def bounded_moments(mean: float, sd: float, lower: float, upper: float) -> tuple[float, float]:
    """A normal's mass inside the interval, kept above zero, and the mean there."""
    near, far, sign = (upper - mean) / sd, (lower - mean) / sd, 1.0
    if near > 8.0 and far < -8.0:
        return 1.0, mean
    if near + far > 0.0:  # reflect, so that the interval lies in the accurate lower tail
        near, far, sign = -far, -near, -1.0
    log_near = log_cdf(near)
    shift, share = -inverse_mills(near), 1.0
    if far > -math.inf:
        beyond = math.exp(log_cdf(far) - log_near)
        share = max(1.0 - beyond, 1e-16)
        shift = (shift + beyond * inverse_mills(far)) / share
    inside = mean + sign * sd * shift
    return max(math.exp(log_near) * share, 1e-250), min(max(inside, lower), upper)


@kernel
def bounded_masses(means: Array, sds: Array, limits: Array) -> tuple[Array, Array]:
    """`bounded_moments` of each normal, within its `limits` (n, 2)."""
    masses, inside = np.zeros(len(means)), np.zeros(len(means))
    for i in range(len(means)):
        masses[i], inside[i] = bounded_moments(means[i], sds[i], limits[i, 0], limits[i, 1])
    return masses, inside


@leaf
def draw_above(lower: float, rng: np.random.Generator) -> float:
    """An exact draw of a standard normal truncated to (lower, inf).

    Plain rejection when most of the mass is kept, and otherwise Robert's (1995) shifted
    exponential proposal at its best rate. Either accepts more than 60% of its proposals.
    """
    if lower < -0.4:
        while True:
            draw = rng.standard_normal()
            if draw > lower:
                return draw
    if not lower < math.inf:
        return lower  # NaN or infinity, on which the loop below would never end
    rate = lower if lower > _HUGE else 0.5 * (lower + math.sqrt(lower * lower + 4.0))
    while True:
        # The best rate satisfies rate - lower = 1 / rate, which spares a cancellation.
        step = rng.standard_exponential()
        miss = (step - 1.0) / rate
        if miss * miss <= 2.0 * rng.standard_exponential():
            return lower + step / rate
