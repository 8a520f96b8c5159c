"""The mass and moments of a standardised bivariate normal on the positive quadrant.

The mass is a sum of shadows (Owen 1956; see `wedges`), each divided by the density at the
quadrant's most likely point. The moments follow from the densities on the boundary (Tallis 1961).
Both come with a bound on their rounding error. Where that is too large, they come from `slices`.

The two coordinates are called left and right. A coordinate's side of the quadrant is where that
coordinate is zero. A sum's `size` is the sum of its terms' magnitudes, which bounds its rounding.
"""

import math

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import PEAK, inverse_mills, mills, positive_part
from mixmodels.kernels.orthant.slices import (
    COV,
    EPSILON,
    MEAN,
    POSITION,
    STEEP,
    Moments,
    advance,
    begin,
    log_total,
    record,
)
from mixmodels.kernels.orthant.wedges import FAR, off_zero, relative_weight, wedge

# A limit nearer to zero than this is moved to it, far too little to change a result.
LEAST_LIMIT = 1e-30
# A covariance may miss being positive semidefinite by this much, in units of its diagonal.
ROUNDING = 16.0 * EPSILON
# A closed form is used while its terms exceed the mass by less than this factor, times one plus the
# squared distance to the orthant. A larger factor needs the slow slices less, and loses digits.
_CANCELLATION = 2e3
# At no distance may they exceed it by more than this.
_MAX_CANCELLATION = 1e12


@leaf
def closed_log_mass(inside: bool, shadows: float, size: float, nearest: float) -> float:
    """The log mass from the sum of signed shadows, or NaN if its terms cancel too much.

    `inside` says whether the mean is in the orthant, and `nearest` is its squared distance from it.
    """
    mass = (1.0 if inside else 0.0) - shadows
    if not size < _CANCELLATION * (1.0 + nearest) * mass or size > _MAX_CANCELLATION * mass:
        return math.nan
    return math.log1p(-shadows) if inside else math.log(-shadows) - 0.5 * nearest


@leaf
def _side(limit: float, other: float, foot: float, corner: float) -> tuple[float, float, float]:
    """A side's signed shadow, the size of the terms in it, and the density along the side.

    `other` is the other coordinate's standardised limit on this side. `foot` and `corner` are
    the relative densities at the foot of the perpendicular and at the vertex.
    """
    height = abs(limit)
    along = abs(other)
    shadow = density = size = 0.0
    if corner > 0.0:
        shadow = corner * wedge(height, along)
        density = corner * mills(along)
        size = shadow if along >= FAR else 4.0 * corner / (1.0 + height)
    if other > 0.0 and foot > 0.0:
        # The side contains the foot. Take the whole line, less the part beyond the vertex.
        whole = foot * mills(height)
        shadow = whole - shadow
        density = foot - density
        size += whole
    return math.copysign(1.0, limit) * shadow, size, density


@leaf
def _sliced(limit: float, other: float, corr: float, spread: float, work: Array) -> Moments:
    """Moments by slices of the first coordinate, at whose zero the other's limit is `other`."""
    slope = corr / spread  # of the other's limit, as the first coordinate rises
    count = begin(work, limit + slope * inverse_mills(other), spread)
    while count:
        for node in range(count):
            log_mass, mean, variance = positive_part(other + slope * work[node, POSITION])
            others = (log_mass, spread * mean, 0.0, spread * spread * variance, 0.0, 0.0)
            record(work, node, limit, others)
        count = advance(work)
    return (
        log_total(work, limit),
        work[MEAN, 0],
        work[MEAN, 1],
        work[COV, 0],
        work[COV + 1, 0],
        work[COV + 1, 1],
    )


@leaf
def _one_sided(limit: float, other: float, corr: float, spread: float) -> Moments:
    """Moments when only the first limit matters. The other coordinate is a regression on it."""
    log_mass, mean, variance = positive_part(limit)
    other_variance = spread * spread + corr * corr * variance
    other_mean = spread * other + corr * mean
    return log_mass, mean, other_mean, variance, corr * variance, other_variance


@leaf
def bivariate(
    left: float, right: float, corr: float, spread: float, tolerance: float, work: Array
) -> Moments:
    """For u with means `left` and `right` and unit variances: log P(u > 0) and moments given it.

    `spread` is sqrt(1 - corr²). `tolerance` is the relative error allowed in the moments;
    infinity asks for the mass alone. `work` has the slices' WORK_SHAPE.
    """
    left = off_zero(left, LEAST_LIMIT)
    right = off_zero(right, LEAST_LIMIT)
    # On each side, the conditional limit of the other coordinate.
    on_left = (right - corr * left) / spread
    on_right = (left - corr * right) / spread

    # Squared distances from the mean: to the vertex, and to the nearest point of the quadrant.
    inside = left > 0.0 and right > 0.0
    vertex = left * left + on_left * on_left
    nearest = 0.0 if inside else vertex
    if on_left > 0.0:
        nearest = min(nearest, left * left)
    if on_right > 0.0:
        nearest = min(nearest, right * right)

    # Relative densities at the vertex, and at the foot of the perpendicular to each side.
    corner = PEAK * PEAK * relative_weight(vertex, nearest)
    left_foot = PEAK * relative_weight(left * left, nearest) if on_left > 0.0 else 0.0
    right_foot = PEAK * relative_weight(right * right, nearest) if on_right > 0.0 else 0.0

    if corner == 0.0 and (left_foot == 0.0 or right_foot == 0.0):  # at most one side matters
        swap = right_foot > 0.0
        limit, other = (right, on_right) if swap else (left, on_left)
        moments = _one_sided(limit, other, corr, spread)
        log_mass = moments[0]
    else:
        left_shadow, left_size, left_density = _side(left, on_left, left_foot, corner)
        right_shadow, right_size, right_density = _side(right, on_right, right_foot, corner)
        unshadowed = 1.0 if inside else 0.0
        shadows = left_shadow + right_shadow
        size = left_size + right_size + unshadowed
        log_mass = closed_log_mass(inside, shadows, size, nearest)

        # Tallis's formulas. The rates are the gradient of the log mass in the two means, and the
        # bends and `cross` are its Hessian H. With correlations R, the covariance is R + R H R.
        scale = 1.0 / (unshadowed - shadows)
        left_rate = left_density * scale
        right_rate = right_density * scale
        joint = corner * scale / spread
        left_bend = -left_rate * (left + left_rate) - corr * joint
        right_bend = -right_rate * (right + right_rate) - corr * joint
        cross = joint - left_rate * right_rate
        left_variance = 1.0 + left_bend + corr * (2.0 * cross + corr * right_bend)
        right_variance = 1.0 + right_bend + corr * (2.0 * cross + corr * left_bend)
        cov = corr * (1.0 + left_bend + right_bend + corr * cross) + cross
        terms = 1.0 + abs(left) * left_rate + abs(right) * right_rate + 4.0 * joint
        error = EPSILON * size * scale * (terms + (left_rate + right_rate) ** 2)
        accurate = (
            error < tolerance * min(left_variance, right_variance)
            and cov * cov <= (1.0 + ROUNDING) * left_variance * right_variance
        )
        if not math.isnan(log_mass) and (accurate or tolerance == math.inf):
            left_mean = left + left_rate + corr * right_rate
            right_mean = right + right_rate + corr * left_rate
            return log_mass, left_mean, right_mean, left_variance, cov, right_variance

        # Slice the steeper coordinate or, if neither is steep, the one denser at zero.
        left_steepness = -left * spread - corr * inverse_mills(on_left)
        right_steepness = -right * spread - corr * inverse_mills(on_right)
        if max(left_steepness, right_steepness) >= STEEP:
            swap = right_steepness > left_steepness
        else:
            swap = right_density > left_density
        limit, other = (right, on_right) if swap else (left, on_left)
        moments = _sliced(limit, other, corr, spread, work)
        if math.isnan(log_mass):
            log_mass = moments[0]

    _, mean, other_mean, variance, covariance, other_variance = moments
    if swap:
        return log_mass, other_mean, mean, other_variance, covariance, variance
    return log_mass, mean, other_mean, variance, covariance, other_variance


@leaf
def split_correlation(corr: float) -> tuple[float, float]:
    """A correlation held inside (-1, 1) against rounding, and sqrt(1 - corr²)."""
    if abs(corr) > 1.0 - EPSILON:
        corr = math.copysign(1.0 - EPSILON, corr)
    return corr, math.sqrt((1.0 - corr) * (1.0 + corr))
