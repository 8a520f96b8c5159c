"""The mass and moments of a standardised trivariate normal on the positive octant.

The mass is a sum of shadows (Steck 1958), each scaled by the density at the octant's most likely
point. The same nodes give the densities on faces and edges, and those the moments (Tallis 1961).
Where rounding would spoil either, they are taken from bivariate slices instead.

Face i is where coordinate i is zero, and edge i is where the other two are. The coordinates after
i, cyclically, are called its left and right.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf
from mixmodels.kernels.normal import PEAK, mills
from mixmodels.kernels.orthant.slices import (
    COV,
    EPSILON,
    MEAN,
    POSITION,
    STEEP,
    WORK_SHAPE,
    advance,
    begin,
    log_total,
    record,
)
from mixmodels.kernels.orthant.two import (
    LEAST_LIMIT,
    ROUNDING,
    bivariate,
    closed_log_mass,
    split_correlation,
)
from mixmodels.kernels.orthant.wedges import (
    FAR,
    FAR_NODES,
    far_cone,
    fill_radial,
    near_cone,
    off_zero,
    relative_weight,
    wedge,
)

# Rows of a table with a column for each i. These depend on the covariance alone: the correlation
# of left and right, the same given coordinate i, and sqrt(1 - r²) of each.
_CORR, _SPREAD, _PARTIAL, _PARTIAL_SPREAD = range(4)
# The standardised mean, the limits of left and right on face i, and the limit that remains on
# the edge where the left, or the right, is zero too.
_LIMIT, _LEFT, _RIGHT, _PAST_LEFT, _PAST_RIGHT = range(4, 9)
# The squared distance to edge i, the relative density at its foot, and the densities integrated
# over edge i and face i.
_DISTANCE, _FOOT, _EDGE, _FACE = range(9, 13)
_ROWS = 13
_NEXT = (1, 2, 0)
_LAST = (2, 0, 1)
# A march's thinnest slices fail the tolerance but weigh little, and their rounding errors average
# out. Slicing each of them again would take milliseconds a row.
_MARCH_SLACK = 1e3


@leaf
def _prepare(cov: Array, table: Array) -> None:
    """Fill the rows that depend on the covariance alone."""
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        corr = cov[j, k] / (math.sqrt(cov[j, j]) * math.sqrt(cov[k, k]))
        table[_CORR, i], table[_SPREAD, i] = split_correlation(corr)
    # The faces must agree on the determinant. Its most accurate form has the smallest spreads.
    least, volume = math.inf, math.nan
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        area = table[_SPREAD, j] * table[_SPREAD, k]
        partial = (table[_CORR, i] - table[_CORR, j] * table[_CORR, k]) / area
        table[_PARTIAL, i], spread = split_correlation(partial)
        if area < least:
            least, volume = area, area * spread
    for i in range(3):
        table[_PARTIAL_SPREAD, i] = volume / (table[_SPREAD, _NEXT[i]] * table[_SPREAD, _LAST[i]])


@leaf
def _locate(table: Array) -> tuple[bool, float, float]:
    """Whether the mean is inside, and squared distances to the vertex and the nearest point."""
    inside, nearest = True, math.inf
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        limit, partial = table[_LIMIT, i], table[_PARTIAL, i]
        left = (table[_LIMIT, j] - table[_CORR, k] * limit) / table[_SPREAD, k]
        right = (table[_LIMIT, k] - table[_CORR, j] * limit) / table[_SPREAD, j]
        left, right = off_zero(left, LEAST_LIMIT**2), off_zero(right, LEAST_LIMIT**2)
        table[_LEFT, i], table[_RIGHT, i] = left, right
        # Each face derives its own limits, so that its angles agree even when they are all noise.
        table[_PAST_LEFT, i] = (right - partial * left) / table[_PARTIAL_SPREAD, i]
        table[_PAST_RIGHT, i] = (left - partial * right) / table[_PARTIAL_SPREAD, i]
        table[_DISTANCE, k] = limit * limit + left * left
        inside = inside and limit > 0.0
        if left > 0.0 and right > 0.0:
            nearest = min(nearest, limit * limit)
        if table[_PAST_LEFT, i] > 0.0:
            nearest = min(nearest, table[_DISTANCE, k])
    vertex = table[_DISTANCE, 2] + table[_PAST_LEFT, 0] ** 2
    return inside, vertex, 0.0 if inside else min(nearest, vertex)


@leaf
def _side(
    height: float, limit: float, past: float, foot: float, corner: float, radial: Array
) -> tuple[float, float, float]:
    """For one side of a face: its signed shadows in space and in the face, and the terms' size."""
    across, along = abs(limit), abs(past)
    solid = flat = size = whole = 0.0
    reached = past > 0.0 and foot > 0.0
    if reached or (corner > 0.0 and along < FAR):
        whole = wedge(height, across)
    if corner > 0.0:
        if along >= FAR:
            solid, flat = far_cone(height, across, along, radial)
            size = corner * solid
        else:
            solid, flat = near_cone(height, across, along, whole), wedge(across, along)
            size = 4.0 * corner / ((1.0 + height) * (1.0 + across))
        solid, flat = corner * solid, corner * flat
    if reached:
        solid, flat = foot * whole - solid, foot * mills(across) - flat
        size += foot * (whole if across >= FAR else 4.0 / (1.0 + height))
    sign = math.copysign(1.0, limit)
    return sign * solid, sign * flat, size


@leaf
def _shadows(table: Array, vertex: float, nearest: float, radial: Array) -> tuple[float, float]:
    """The sum of the faces' signed shadows and the size of its terms. Fills _EDGE and _FACE."""
    corner = PEAK**3 * relative_weight(vertex, nearest)
    if corner > 0.0:
        fill_radial(vertex, radial)
    for i in range(3):
        past = table[_PAST_LEFT, _NEXT[i]]
        foot = PEAK**2 * relative_weight(table[_DISTANCE, i], nearest)
        beyond = corner * mills(abs(past)) if corner > 0.0 else 0.0
        table[_FOOT, i] = foot
        table[_EDGE, i] = (foot - beyond if past > 0.0 else beyond) / table[_SPREAD, i]
    shadows = size = 0.0
    for i in range(3):
        height = abs(table[_LIMIT, i])
        shadow = density = 0.0
        if table[_LEFT, i] > 0.0 and table[_RIGHT, i] > 0.0:
            density = PEAK * relative_weight(height * height, nearest)
            shadow = density * mills(height)
            size += shadow
        for side in range(2):
            foot = table[_FOOT, _NEXT[i] if side else _LAST[i]]
            limit, past = table[_LEFT + side, i], table[_PAST_LEFT + side, i]
            solid, flat, terms = _side(height, limit, past, foot, corner, radial)
            shadow, density, size = shadow - solid, density - flat, size + terms
        table[_FACE, i] = density
        shadows += math.copysign(1.0, table[_LIMIT, i]) * shadow
    return shadows, size


@leaf
def _slope_times_face(table: Array, i: int) -> float:
    """The derivative at zero of coordinate i's density."""
    j, k = _NEXT[i], _LAST[i]
    edges = table[_CORR, k] * table[_EDGE, k] + table[_CORR, j] * table[_EDGE, j]
    return table[_LIMIT, i] * table[_FACE, i] + edges


@leaf
def _tallis(table: Array, mass: float, allowed: float, mean: Array, cov: Array) -> bool:
    """Fill the moments; say if the terms are within `allowed` times the smallest variance."""
    scale = 1.0 / mass
    terms, rates = 1.0, 0.0
    for i in range(3):
        rate = table[_FACE, i] * scale
        rates += abs(rate)
        terms += abs(table[_LIMIT, i] * rate) + 4.0 * table[_EDGE, i] * scale
        # The Hessian of the log mass, H. The covariance is R + R H R.
        j, k = _NEXT[i], _LAST[i]
        cov[i, i] = -_slope_times_face(table, i) * scale - rate * rate
        cov[j, k] = cov[k, j] = (
            table[_EDGE, i] - table[_FACE, j] * table[_FACE, k] * scale
        ) * scale
        pulls = table[_CORR, k] * table[_FACE, j] + table[_CORR, j] * table[_FACE, k]
        mean[i] = table[_LIMIT, i] + rate + pulls * scale
    r12, r02, r01 = table[_CORR, 0], table[_CORR, 1], table[_CORR, 2]
    for i in range(3):
        x, y, z = cov[i, 0], cov[i, 1], cov[i, 2]
        cov[i, 0], cov[i, 1], cov[i, 2] = (
            x + r01 * y + r02 * z,
            r01 * x + y + r12 * z,
            r02 * x + r12 * y + z,
        )
        cov[i, i] += 1.0
    for i in range(3):
        x, y, z = cov[0, i], cov[1, i], cov[2, i]
        cov[0, i], cov[1, i], cov[2, i] = (
            x + r01 * y + r02 * z,
            r01 * x + y + r12 * z,
            r02 * x + r12 * y + z,
        )
    if not terms + rates * rates < allowed * min(cov[0, 0], cov[1, 1], cov[2, 2]):
        return False
    left, right = cov[1, 0] / cov[0, 0], cov[2, 0] / cov[0, 0]
    left_rest = (1.0 + ROUNDING) * cov[1, 1] - left * cov[1, 0]
    right_rest = (1.0 + ROUNDING) * cov[2, 2] - right * cov[2, 0]
    return left_rest > 0.0 and (cov[2, 1] - left * cov[2, 0]) ** 2 <= left_rest * right_rest


@leaf
def _without(table: Array, i: int, tolerance: float, work: Array, mean: Array, cov: Array) -> float:
    """Moments when limit i does not bind, so that coordinate i is a regression on the others."""
    j, k = _NEXT[i], _LAST[i]
    corr, spread = table[_CORR, i], table[_SPREAD, i]
    pair = bivariate(table[_LIMIT, j], table[_LIMIT, k], corr, spread, tolerance, work)
    log_mass, mean[j], mean[k], cov[j, j], cross, cov[k, k] = pair
    on_left = table[_PARTIAL, k] * table[_SPREAD, j] / spread
    on_right = table[_PARTIAL, j] * table[_SPREAD, k] / spread
    residual = table[_SPREAD, k] * table[_PARTIAL_SPREAD, j]
    mean[i] = residual * table[_PAST_LEFT, j] + on_left * mean[j] + on_right * mean[k]
    cov[j, k] = cov[k, j] = cross
    cov[i, j] = cov[j, i] = on_left * cov[j, j] + on_right * cross
    cov[i, k] = cov[k, i] = on_left * cross + on_right * cov[k, k]
    cov[i, i] = residual * residual + max(on_left * cov[i, j] + on_right * cov[i, k], 0.0)
    return log_mass


@leaf
def _without_cancelling(
    table: Array, tolerance: float, work: Array, inner_work: Array, mean: Array, cov: Array
) -> float:
    """Moments by slices of the steepest coordinate or, if none is steep, the densest at zero."""
    chosen, best, slope, spread = 0, -math.inf, 0.0, 1.0
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        if table[_FACE, i] == 0.0 and table[_EDGE, j] == 0.0 and table[_EDGE, k] == 0.0:
            return _without(table, i, tolerance, work, mean, cov)
        if table[_FACE, i] > 0.0:
            own_slope = _slope_times_face(table, i) / table[_FACE, i]
            own_spread = table[_SPREAD, k] * table[_PARTIAL_SPREAD, j]
            steepness = -own_slope * own_spread
            merit = steepness if steepness >= STEEP else -1.0 / table[_FACE, i]
            if merit > best:
                chosen, best, slope, spread = i, merit, own_slope, own_spread

    i, j, k = chosen, _NEXT[chosen], _LAST[chosen]
    left_pull = table[_CORR, k] / table[_SPREAD, k]
    right_pull = table[_CORR, j] / table[_SPREAD, j]
    partial, partial_spread = table[_PARTIAL, i], table[_PARTIAL_SPREAD, i]
    if best < STEEP:
        tolerance *= _MARCH_SLACK
    count = begin(work, slope, spread)
    while count:
        for node in range(count):
            left = table[_LEFT, i] + left_pull * work[node, POSITION]
            right = table[_RIGHT, i] + right_pull * work[node, POSITION]
            others = bivariate(left, right, partial, partial_spread, tolerance, inner_work)
            record(work, node, table[_LIMIT, i], others)
        count = advance(work)
    order, units = (i, j, k), (1.0, table[_SPREAD, k], table[_SPREAD, j])
    for row in range(3):
        mean[order[row]] = units[row] * work[MEAN, row]
        for column in range(row + 1):
            value = units[row] * units[column] * work[COV + row, column]
            cov[order[row], order[column]] = cov[order[column], order[row]] = value
    return log_total(work, table[_LIMIT, i])


@inner
def trivariate_rows(
    means: Array, cov: Array, tolerance: float, log_mass: Array, first: Array, second: Array
) -> None:
    """As `integrate_rows` of the orthant module, in three dimensions."""
    table, radial = np.empty((_ROWS, 3)), np.empty(FAR_NODES)
    work, inner_work = np.empty(WORK_SHAPE), np.empty(WORK_SHAPE)
    mean, moments = np.empty(3), np.empty((3, 3))
    units = (math.sqrt(cov[0, 0]), math.sqrt(cov[1, 1]), math.sqrt(cov[2, 2]))
    _prepare(cov, table)
    for row in range(len(means)):
        for i in range(3):
            table[_LIMIT, i] = off_zero(means[row, i] / units[i], LEAST_LIMIT)
        inside, vertex, nearest = _locate(table)
        shadows, size = _shadows(table, vertex, nearest, radial)
        mass, size = inside - shadows, inside + size
        log_mass[row] = closed_log_mass(inside, shadows, size, nearest)
        if math.isnan(vertex):
            # Comparisons with NaN are false, which would make its limit look slack.
            log_mass[row] = math.nan
            mean.fill(math.nan)
            moments.fill(math.nan)
        elif math.isnan(log_mass[row]):
            log_mass[row] = _without_cancelling(table, tolerance, work, inner_work, mean, moments)
        elif tolerance < math.inf and not _tallis(
            table, mass, tolerance * mass / (EPSILON * size), mean, moments
        ):
            _without_cancelling(table, tolerance, work, inner_work, mean, moments)
        if tolerance < math.inf:
            for i in range(3):
                first[row, i] = units[i] * mean[i]
                for j in range(i + 1):
                    second[row, i, j] = second[row, j, i] = units[i] * units[j] * moments[i, j]
