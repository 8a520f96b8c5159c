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
PEAK = 1.0 / math.sqrt(2.0 * math.pi)  # the density at zero
# The mass of an interval is reported as at least this, so that callers can divide by it.
LEAST_MASS = 1e-250

# The rational function for `rest`, with coefficients from the highest power down.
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
# A limit this many standard deviations from the mean cuts off less than 1e-15, and is ignored.
_SLACK_LIMIT = 8.0
# A narrow interval keeps at least this share of the mass below its upper limit, despite rounding.
_LEAST_SHARE = 1e-16
# Below this limit, `draw_above` uses plain rejection. Its proposals are cheaper than exponential
# ones, but fewer of them are accepted as the limit rises.
_PLAIN_REJECTION_LIMIT = -0.4


@leaf
def _rest(x: float) -> tuple[float, float]:
    """Numerator and denominator of the continued fraction's third level, for x >= 0."""
    if x > _HUGE:
        return 2.0 / x, 1.0
    numerator = 0.0
    denominator = _DENOMINATOR[0]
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
    """A normal's mass between the limits, which is at least `LEAST_MASS`, and its mean there."""
    high = (upper - mean) / sd
    low = (lower - mean) / sd
    if high > _SLACK_LIMIT and low < -_SLACK_LIMIT:
        return 1.0, mean
    sign = 1.0
    if high + low > 0.0:  # reflect, so that the interval lies in the accurate lower tail
        low, high = -high, -low
        sign = -1.0
    # Start with everything below `high`, and then take out the part below `low`.
    log_below_high = log_cdf(high)
    shift = -inverse_mills(high)
    share_inside = 1.0
    if low > -math.inf:
        share_below = math.exp(log_cdf(low) - log_below_high)
        share_inside = max(1.0 - share_below, _LEAST_SHARE)
        shift = (shift + share_below * inverse_mills(low)) / share_inside
    truncated_mean = mean + sign * sd * shift
    mass = max(math.exp(log_below_high) * share_inside, LEAST_MASS)
    return mass, min(max(truncated_mean, lower), upper)


@kernel
def bounded_masses(means: Array, sds: Array, limits: Array) -> tuple[Array, Array]:
    """The masses (n,) and truncated means (n,) of n normals, each within its `limits` (n, 2)."""
    masses = np.zeros(len(means))
    truncated_means = np.zeros(len(means))
    for i in range(len(means)):
        lower, upper = limits[i, 0], limits[i, 1]
        masses[i], truncated_means[i] = bounded_moments(means[i], sds[i], lower, upper)
    return masses, truncated_means


@leaf
def draw_above(lower: float, rng: np.random.Generator) -> float:
    """An exact draw of a standard normal truncated to (lower, inf).

    Plain rejection when most of the mass is kept, and otherwise Robert's (1995) shifted
    exponential proposal at its best rate. Either accepts more than 60% of its proposals.
    """
    if lower < _PLAIN_REJECTION_LIMIT:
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
        deviation = (step - 1.0) / rate  # the proposal minus the rate
        if deviation * deviation <= 2.0 * rng.standard_exponential():
            return lower + step / rate
