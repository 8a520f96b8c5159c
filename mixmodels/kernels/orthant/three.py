"""The mass and moments of a standardised trivariate normal on the positive octant.

The mass is a sum of shadows (Steck 1958; see `wedges`), each divided by the density at the octant's
most likely point. The same nodes give the densities on the faces and edges, and those give the
moments (Tallis 1961). Where rounding would spoil either, they come from bivariate `slices`.

Face i is where coordinate i is zero, and edge i is where the other two are. The two coordinates
after i, taken cyclically, are called its left (j) and its right (k). A sum's `size` is the sum of
its terms' magnitudes, which bounds its rounding error.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf, signed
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

# The functions share a `table` with a column for each i, and these rows. The first four depend on
# the covariance alone.
_CORR = 0  # the correlation of left and right
_SPREAD = 1  # sqrt(1 - r²) of that correlation
_PARTIAL = 2  # the partial correlation of left and right, given coordinate i
_PARTIAL_SPREAD = 3  # sqrt(1 - r²) of that partial correlation
_LIMIT = 4  # the standardised mean
_LEFT = 5  # the left's limit on face i
_RIGHT = 6  # the right's limit on face i
_PAST_LEFT = 7  # the right's limit on the edge where both coordinate i and the left are zero
_PAST_RIGHT = 8  # the left's limit on the edge where both coordinate i and the right are zero
_DISTANCE = 9  # the squared distance from the mean to the line of edge i
_FOOT = 10  # the relative density at the foot of the perpendicular to that line
_EDGE = 11  # the relative density, integrated over edge i
_FACE = 12  # the relative density, integrated over face i
_ROWS = 13

# The left and the right of each coordinate.
_NEXT = (1, 2, 0)
_LAST = (2, 0, 1)

# Slices in panels get a tolerance this many times looser. The thinnest of them would fail the
# strict one, but they weigh little, and their rounding errors average out. Slicing each of them
# again would take milliseconds a row.
_PANEL_SLACK = 1e3


@leaf
def _prepare(cov: Array, table: Array) -> None:
    """Fill the rows that depend on the covariance alone."""
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        corr = cov[j, k] / (math.sqrt(cov[j, j]) * math.sqrt(cov[k, k]))
        table[_CORR, i], table[_SPREAD, i] = split_correlation(corr)
    # Each face gives a formula for `volume`, the root of the correlation matrix's determinant. The
    # faces must agree on it, so all use the most accurate one, which has the smallest spreads.
    least_area = math.inf
    volume = math.nan
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        area = table[_SPREAD, j] * table[_SPREAD, k]
        partial = (table[_CORR, i] - table[_CORR, j] * table[_CORR, k]) / area
        table[_PARTIAL, i], spread = split_correlation(partial)
        if area < least_area:
            least_area = area
            volume = area * spread
    for i in range(3):
        table[_PARTIAL_SPREAD, i] = volume / (table[_SPREAD, _NEXT[i]] * table[_SPREAD, _LAST[i]])


@leaf
def _locate(table: Array) -> tuple[bool, float, float]:
    """Fill the rows from _LEFT to _DISTANCE, given _LIMIT.

    Returns whether the mean is in the octant, and its squared distances to the vertex and to the
    octant's nearest point.
    """
    inside = True
    nearest = math.inf
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        limit = table[_LIMIT, i]
        partial = table[_PARTIAL, i]
        left = (table[_LIMIT, j] - table[_CORR, k] * limit) / table[_SPREAD, k]
        right = (table[_LIMIT, k] - table[_CORR, j] * limit) / table[_SPREAD, j]
        left = off_zero(left, LEAST_LIMIT**2)
        right = off_zero(right, LEAST_LIMIT**2)
        table[_LEFT, i] = left
        table[_RIGHT, i] = right
        # Each face derives its own limits, so that its angles agree with each other even when
        # they are no larger than their rounding errors.
        table[_PAST_LEFT, i] = (right - partial * left) / table[_PARTIAL_SPREAD, i]
        table[_PAST_RIGHT, i] = (left - partial * right) / table[_PARTIAL_SPREAD, i]
        table[_DISTANCE, k] = limit * limit + left * left
        inside = inside and limit > 0.0
        if left > 0.0 and right > 0.0:  # the perpendicular meets face i
            nearest = min(nearest, limit * limit)
        if table[_PAST_LEFT, i] > 0.0:  # the perpendicular meets edge k
            nearest = min(nearest, table[_DISTANCE, k])
    vertex = table[_DISTANCE, 2] + table[_PAST_LEFT, 0] ** 2
    nearest = 0.0 if inside else min(nearest, vertex)
    return inside, vertex, nearest


@leaf
def _side(
    height: float, limit: float, past: float, foot: float, corner: float, radial: Array
) -> tuple[float, float, float]:
    """For one edge of a face: its signed shadows in space and in the face, and the terms' size.

    `limit` is that of the coordinate which is zero on the edge, and `past` that of the remaining
    one. `foot` and `corner` are the relative densities at the edge's foot and at the vertex.
    """
    across = abs(limit)
    along = abs(past)
    solid = flat = size = whole = 0.0
    contains_foot = past > 0.0 and foot > 0.0
    if contains_foot or (corner > 0.0 and along < FAR):
        whole = wedge(height, across)
    if corner > 0.0:
        if along >= FAR:
            solid, flat = far_cone(height, across, along, radial)
            size = corner * solid
        else:
            solid = near_cone(height, across, along, whole)
            flat = wedge(across, along)
            size = 4.0 * corner / ((1.0 + height) * (1.0 + across))
        solid = corner * solid
        flat = corner * flat
    if contains_foot:
        # Take the whole line, less the part beyond the vertex.
        solid = foot * whole - solid
        flat = foot * mills(across) - flat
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
        for side in range(2):  # the edge where the left is zero, and then the right
            edge = _LAST[i] if side == 0 else _NEXT[i]
            foot = table[_FOOT, edge]
            limit = table[_LEFT + side, i]
            past = table[_PAST_LEFT + side, i]
            solid, flat, side_size = _side(height, limit, past, foot, corner, radial)
            shadow -= solid
            density -= flat
            size += side_size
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
    """Fill `mean` (3,) and `cov` (3, 3) by Tallis's formulas, and say whether they can be trusted.

    They can if the terms are within `allowed` times the smallest variance, and `cov` is positive
    semidefinite apart from rounding.
    """
    # Put the Hessian H of the log mass in `cov`. The rates are its gradient.
    scale = 1.0 / mass
    terms = 1.0
    rates = 0.0
    for i in range(3):
        rate = table[_FACE, i] * scale
        rates += abs(rate)
        terms += abs(table[_LIMIT, i] * rate) + 4.0 * table[_EDGE, i] * scale
        j, k = _NEXT[i], _LAST[i]
        cov[i, i] = -_slope_times_face(table, i) * scale - rate * rate
        cross = (table[_EDGE, i] - table[_FACE, j] * table[_FACE, k] * scale) * scale
        cov[j, k] = cov[k, j] = cross
        other_faces = table[_CORR, k] * table[_FACE, j] + table[_CORR, j] * table[_FACE, k]
        mean[i] = table[_LIMIT, i] + rate + other_faces * scale

    # With correlations R, the covariance is R (I + H R).
    r12, r02, r01 = table[_CORR, 0], table[_CORR, 1], table[_CORR, 2]
    for i in range(3):
        x, y, z = cov[i, 0], cov[i, 1], cov[i, 2]
        cov[i, 0] = x + r01 * y + r02 * z
        cov[i, 1] = r01 * x + y + r12 * z
        cov[i, 2] = r02 * x + r12 * y + z
        cov[i, i] += 1.0
    for i in range(3):
        x, y, z = cov[0, i], cov[1, i], cov[2, i]
        cov[0, i] = x + r01 * y + r02 * z
        cov[1, i] = r01 * x + y + r12 * z
        cov[2, i] = r02 * x + r12 * y + z

    if not terms + rates * rates < allowed * min(cov[0, 0], cov[1, 1], cov[2, 2]):
        return False
    # Check the covariance that is left after a regression on coordinate 0.
    left_slope = cov[1, 0] / cov[0, 0]
    right_slope = cov[2, 0] / cov[0, 0]
    left_rest = (1.0 + ROUNDING) * cov[1, 1] - left_slope * cov[1, 0]
    right_rest = (1.0 + ROUNDING) * cov[2, 2] - right_slope * cov[2, 0]
    return left_rest > 0.0 and (cov[2, 1] - left_slope * cov[2, 0]) ** 2 <= left_rest * right_rest


@leaf
def _without(table: Array, i: int, tolerance: float, work: Array, mean: Array, cov: Array) -> float:
    """Fill the moments and return the log mass, when limit i does not matter.

    Coordinate i is then a regression on the other two, which are a bivariate problem.
    """
    j, k = _NEXT[i], _LAST[i]
    corr = table[_CORR, i]
    spread = table[_SPREAD, i]
    pair = bivariate(table[_LIMIT, j], table[_LIMIT, k], corr, spread, tolerance, work)
    log_mass, mean[j], mean[k], cov[j, j], cross, cov[k, k] = pair
    left_slope = table[_PARTIAL, k] * table[_SPREAD, j] / spread
    right_slope = table[_PARTIAL, j] * table[_SPREAD, k] / spread
    residual_sd = table[_SPREAD, k] * table[_PARTIAL_SPREAD, j]
    mean[i] = residual_sd * table[_PAST_LEFT, j] + left_slope * mean[j] + right_slope * mean[k]
    cov[j, k] = cov[k, j] = cross
    cov[i, j] = cov[j, i] = left_slope * cov[j, j] + right_slope * cross
    cov[i, k] = cov[k, i] = left_slope * cross + right_slope * cov[k, k]
    explained = left_slope * cov[i, j] + right_slope * cov[i, k]
    cov[i, i] = residual_sd * residual_sd + max(explained, 0.0)
    return log_mass


@leaf
def _without_cancelling(
    table: Array, tolerance: float, work: Array, inner_work: Array, mean: Array, cov: Array
) -> float:
    """Fill the moments and return the log mass, by slices.

    It slices the steepest coordinate or, if none is steep, the one that is densest at zero.
    """
    chosen = signed(0)
    best_merit = -math.inf
    chosen_slope = 0.0
    chosen_spread = 1.0
    for i in range(3):
        j, k = _NEXT[i], _LAST[i]
        if table[_FACE, i] == 0.0 and table[_EDGE, j] == 0.0 and table[_EDGE, k] == 0.0:
            return _without(table, i, tolerance, work, mean, cov)
        if table[_FACE, i] > 0.0:
            slope = _slope_times_face(table, i) / table[_FACE, i]
            spread = table[_SPREAD, k] * table[_PARTIAL_SPREAD, j]
            steepness = -slope * spread
            # The merit is negative unless the coordinate is steep, and then rises with the density.
            merit = steepness if steepness >= STEEP else -1.0 / table[_FACE, i]
            if merit > best_merit:
                chosen = i
                best_merit = merit
                chosen_slope = slope
                chosen_spread = spread

    i = chosen
    j, k = _NEXT[i], _LAST[i]
    # The other two limits rise at these rates with the sliced coordinate.
    left_slope = table[_CORR, k] / table[_SPREAD, k]
    right_slope = table[_CORR, j] / table[_SPREAD, j]
    partial = table[_PARTIAL, i]
    partial_spread = table[_PARTIAL_SPREAD, i]
    if best_merit < STEEP:
        tolerance *= _PANEL_SLACK
    count = begin(work, chosen_slope, chosen_spread)
    while count:
        for node in range(count):
            left = table[_LEFT, i] + left_slope * work[node, POSITION]
            right = table[_RIGHT, i] + right_slope * work[node, POSITION]
            others = bivariate(left, right, partial, partial_spread, tolerance, inner_work)
            record(work, node, table[_LIMIT, i], others)
        count = advance(work)

    # The slices have coordinate i first, and the others in conditional standard deviations.
    order = (i, j, k)
    units = (1.0, table[_SPREAD, k], table[_SPREAD, j])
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
    """`probabilities.integrate_rows` in three dimensions."""
    table = np.empty((_ROWS, 3))
    radial = np.empty(FAR_NODES)
    work = np.empty(WORK_SHAPE)
    inner_work = np.empty(WORK_SHAPE)
    # One row's truncated moments, in standard deviations.
    row_mean = np.empty(3)
    row_cov = np.empty((3, 3))
    sds = (math.sqrt(cov[0, 0]), math.sqrt(cov[1, 1]), math.sqrt(cov[2, 2]))
    wants_moments = tolerance < math.inf
    _prepare(cov, table)
    for row in range(len(means)):
        for i in range(3):
            table[_LIMIT, i] = off_zero(means[row, i] / sds[i], LEAST_LIMIT)
        inside, vertex, nearest = _locate(table)
        shadows, size = _shadows(table, vertex, nearest, radial)
        unshadowed = 1.0 if inside else 0.0
        mass = unshadowed - shadows
        size = unshadowed + size
        log_mass[row] = closed_log_mass(inside, shadows, size, nearest)
        if math.isnan(vertex):
            # Comparisons with NaN are false, so a NaN limit would be taken not to matter.
            log_mass[row] = math.nan
            row_mean.fill(math.nan)
            row_cov.fill(math.nan)
        elif math.isnan(log_mass[row]):
            log_mass[row] = _without_cancelling(
                table, tolerance, work, inner_work, row_mean, row_cov
            )
        elif wants_moments:
            allowed = tolerance * mass / (EPSILON * size)
            if not _tallis(table, mass, allowed, row_mean, row_cov):
                _without_cancelling(table, tolerance, work, inner_work, row_mean, row_cov)
        if wants_moments:
            for i in range(3):
                first[row, i] = sds[i] * row_mean[i]
                for j in range(i + 1):
                    second[row, i, j] = second[row, j, i] = sds[i] * sds[j] * row_cov[i, j]
