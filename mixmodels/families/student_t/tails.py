"""The mass and the mean of a t distribution on an interval."""

import math

from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import LEAST_MASS

# The continued fraction ends once a term changes it by less than this share, or at this many terms.
# A tighter tolerance takes more terms.
_TOLERANCE = 1e-13
_MAX_TERMS = 2000


@leaf
def _beta_share(x: float, a: float, b: float) -> float:
    """The regularised incomplete beta function, as a continued fraction by Lentz's method.

    It converges quickly for x below (a + 1) / (a + b + 2).
    """
    log_factor = math.lgamma(a + b) - math.lgamma(a + 1.0) - math.lgamma(b)
    log_factor += a * math.log(x) + b * math.log1p(-x)
    # The ratios of successive numerators, and of successive denominators, of the convergents.
    numerator_ratio = 1.0
    denominator_ratio = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    fraction = denominator_ratio
    for step in range(2, _MAX_TERMS):
        m = step // 2
        is_odd = step % 2 == 1
        term = -(a + m) * (a + b + m) if is_odd else m * (b - m)
        term *= x / ((a + step - 1.0) * (a + step))
        numerator_ratio = 1.0 + term / numerator_ratio
        denominator_ratio = 1.0 / (1.0 + term * denominator_ratio)
        change = numerator_ratio * denominator_ratio
        fraction *= change
        if is_odd and not abs(change - 1.0) > _TOLERANCE:  # NaN ends the loop too
            break
    return math.exp(log_factor) * fraction


@leaf
def _cdf(t: float, nu: float) -> float:
    """The distribution function of a standard t with `nu` degrees of freedom."""
    if math.isinf(t):
        return 1.0 if t > 0.0 else 0.0
    x = nu / (nu + t * t)
    # Of two equal forms, take the one whose continued fraction converges quickly.
    if x < (nu + 2.0) / (nu + 5.0):
        tail = 0.5 * _beta_share(x, 0.5 * nu, 0.5)
    else:
        tail = 0.5 - 0.5 * _beta_share(t * t / (nu + t * t), 0.5, 0.5 * nu)
    return tail if t < 0.0 else 1.0 - tail


@leaf
def bounded_t(mean: float, sd: float, nu: float, lower: float, upper: float) -> tuple[float, float]:
    """A t's mass between the limits, which is at least `LEAST_MASS`, and its mean there.

    `sd` is the t's scale, which is smaller than its standard deviation.
    """
    high = (upper - mean) / sd
    low = (lower - mean) / sd
    sign = 1.0
    if high + low > 0.0:  # reflect, so that the interval lies in the accurate lower tail
        low, high = -high, -low
        sign = -1.0
    mass = _cdf(high, nu) - _cdf(low, nu)
    power = 0.5 * (1.0 - nu)
    if not mass > LEAST_MASS:
        return LEAST_MASS, min(max(mean, lower), upper)
    peak = math.exp(math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu)) / math.sqrt(nu * math.pi)
    moment = (1.0 + low * low / nu) ** power - (1.0 + high * high / nu) ** power
    truncated_mean = mean + sign * sd * moment * peak * nu / ((nu - 1.0) * mass)
    return mass, min(max(truncated_mean, lower), upper)
