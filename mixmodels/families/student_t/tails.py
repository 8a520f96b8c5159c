"""A standard t on an interval."""

import math

from mixmodels.kernels.compiler import leaf


@leaf
def _beta_share(x: float, a: float, b: float) -> float:
    """The regularised incomplete beta function, by Lentz's continued fraction. It converges
    quickly for x under (a + 1) / (a + b + 2)."""
    front = math.lgamma(a + b) - math.lgamma(a + 1.0) - math.lgamma(b)
    front += a * math.log(x) + b * math.log1p(-x)
    c, d = 1.0, 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    value = d
    for step in range(2, 2000):
        m = step // 2
        term = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term *= x / ((a + step - 1.0) * (a + step))
        c, d = 1.0 + term / c, 1.0 / (1.0 + term * d)
        value *= c * d
        if step % 2 and not abs(c * d - 1.0) > 1e-13:
            break
    return math.exp(front) * value


@leaf
def _cdf(t: float, nu: float) -> float:
    if math.isinf(t):
        return 1.0 * (t > 0.0)
    x = nu / (nu + t * t)
    if x < (nu + 2.0) / (nu + 5.0):
        tail = 0.5 * _beta_share(x, 0.5 * nu, 0.5)
    else:
        tail = 0.5 - 0.5 * _beta_share(t * t / (nu + t * t), 0.5, 0.5 * nu)
    return tail if t < 0.0 else 1.0 - tail


@leaf
def bounded_t(mean: float, sd: float, nu: float, lower: float, upper: float) -> tuple[float, float]:
    """The mass inside the interval, kept above zero, and the mean there. `sd` is the scale."""
    near, far, sign = (upper - mean) / sd, (lower - mean) / sd, 1.0
    if near + far > 0.0:  # reflect, so that the interval lies in the accurate lower tail
        near, far, sign = -far, -near, -1.0
    mass, power = _cdf(near, nu) - _cdf(far, nu), 0.5 * (1.0 - nu)
    if not mass > 1e-250:
        return 1e-250, min(max(mean, lower), upper)
    peak = math.exp(math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu)) / math.sqrt(nu * math.pi)
    moment = (1.0 + far * far / nu) ** power - (1.0 + near * near / nu) ** power
    return mass, min(max(mean + sign * sd * moment * peak * nu / ((nu - 1.0) * mass), lower), upper)
