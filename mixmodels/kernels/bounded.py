"""The mean of a normal that is truncated to an interval."""

import math

from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import inverse_mills, log_cdf


@leaf
def bounded_moments(mean: float, sd: float, lower: float, upper: float) -> tuple[float, float]:
    """The mass inside the interval, kept above zero, and the mean there."""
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
