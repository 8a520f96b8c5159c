"""The mass and moments of a normal on the positive orthant, in four dimensions or more.

Genz's (1992) separation of variables turns the mass into an integral over the unit cube: each
coordinate of a point gives one variable's quantile, given the earlier variables. `tilting` makes
that integrand nearly flat. A fixed rank-1 lattice of points integrates all but the last two
variables, and those two are integrated exactly. A nearly singular covariance then leaves only a
kink in the integrand, instead of a jump.

The moments are averages over the same points, so the covariance is positive semidefinite.
"""

import math

import numpy as np
from scipy.special import ndtri_exp

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf
from mixmodels.kernels.normal import PEAK, cdf, mills
from mixmodels.kernels.orthant.slices import WORK_SHAPE
from mixmodels.kernels.orthant.tilting import TILT_ROWS, minimax_tilt, order_variables
from mixmodels.kernels.orthant.two import bivariate

# The count of points and the generating vector, from four dimensions up. The vectors were built
# component by component (Sloan and Reztsov 2002), for smoothness 2 and weights 0.6 * 0.8 ** i.
_LATTICES = np.array(
    [
        [233, 1, 89, 0, 0, 0, 0],
        [499, 1, 209, 181, 0, 0, 0],
        [701, 1, 271, 60, 84, 0, 0],
        [701, 1, 271, 60, 84, 315, 0],
        [1021, 1, 374, 428, 453, 502, 106],
    ]
)
_FIRST_DIMENSION = 4
LAST_DIMENSION = _FIRST_DIMENSION + len(_LATTICES) - 1
# Sidi's (1993) sine map makes the integrand periodic. Past this its Jacobian varies too much, and
# the milder cubic map does better.
_LAST_SINE_DIMENSION = 6
# The rule is far less accurate than this, so the last pair need be no better.
_PAIR_TOLERANCE = 1e-6
# Below this limit, `_excess` works in logarithms. That is slower, but cannot underflow.
_DEEP = -6.0


def _quantile_polynomial() -> Array:
    """Coefficients in y = (-2 log p) ** -0.25 of -ndtri(p) y², to 1e-10 for 1e-30 < p <= 0.5."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda y: -ndtri_exp(-0.5 / y**4) * y**2, 14, domain=(0.29, 0.93)
    )
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].copy()


_QUANTILE = _quantile_polynomial()


def _rules() -> tuple[Array, Array]:
    """All lattices end to end: points (d - 2, n) in the unit cube, and weights summing to one."""
    points = []
    weights = []
    for size, (count, *vector) in enumerate(_LATTICES, _FIRST_DIMENSION):
        x = (np.outer(vector, np.arange(count)) % count + 0.5) / count
        # `slope` is the map's derivative, up to a constant factor.
        if size <= _LAST_SINE_DIMENSION:
            mapped = x - np.sin(2 * np.pi * x) / (2 * np.pi)
            slope = np.sin(np.pi * x) ** 2
        else:
            mapped = x * x * (3 - 2 * x)
            slope = x * (1 - x)
        jacobian = slope[: size - 2].prod(axis=0)
        points.append(mapped)
        weights.append(jacobian / jacobian.sum())
    return np.hstack(points), np.hstack(weights)


_POINTS, _WEIGHTS = _rules()
_STARTS = np.cumsum(_LATTICES[:, 0]) - _LATTICES[:, 0]


@leaf
def _excess(limit: float, survival: float) -> tuple[float, float, float]:
    """For u ~ N(limit, 1) given u > 0: the value that is exceeded with probability `survival`.

    Also returns `mass` and `log_mass` such that P(u > 0) = mass * exp(log_mass). That form cannot
    underflow in the tail, and needs no logarithm elsewhere.
    """
    if limit < _DEEP:
        # Approximate the log survival function by a quadratic, solve that, and take a Newton step.
        ratio = mills(-limit)
        fall = -math.log(survival)
        excess = 2.0 * fall * ratio / (1.0 + math.sqrt(1.0 + 2.0 * fall * ratio * ratio))
        new_ratio = mills(excess - limit)
        miss = fall + math.log(new_ratio / ratio) + excess * (limit - 0.5 * excess)
        excess += new_ratio * miss
        return excess, PEAK * ratio, -0.5 * limit * limit
    mass = cdf(limit)
    above = survival * mass
    # The normal quantile of the smaller tail is -value * radius.
    radius = math.sqrt(-2.0 * math.log(min(above, 1.0 - above)))
    variable = 1.0 / math.sqrt(radius)
    value = 0.0
    for power in range(len(_QUANTILE)):
        value = value * variable + _QUANTILE[power]
    excess = limit + math.copysign(1.0, 0.5 - above) * value * radius
    return max(excess, 0.0), mass, 0.0


@leaf
def _separate(
    factor: Array, tilt: Array, start: int, values: Array, weights: Array, logs: Array
) -> None:
    """Turn `values` (d, n) from means into draws, or for the last two into conditional means.

    The lattice begins at `start` in `_POINTS`. Each point's importance weight is kept in two
    parts, as `weights` times exp(`logs`).
    """
    size, count = values.shape
    for i in range(size - 2):
        inverse_sd = 1.0 / factor[i, i]
        for point in range(count):
            centre = values[i, point] * inverse_sd
            excess, mass, log_mass = _excess(centre + tilt[i], _POINTS[i, start + point])
            white = excess - centre
            values[i, point] = excess * factor[i, i]
            weights[point] *= mass
            logs[point] += log_mass + tilt[i] * (0.5 * tilt[i] - white)
            for j in range(i + 1, size):
                values[j, point] += factor[j, i] * white


@leaf
def _finish(
    factor: Array, tolerance: float, work: Array, values: Array, logs: Array, within: Array
) -> None:
    """Integrate the last two variables exactly, at each point.

    Their truncated means go into `values`, and their log mass is added to `logs`. `within` (3, n)
    gets the first one's variance, their covariance, and the second one's variance.
    """
    left_sd = factor[-2, -2]
    right_sd = math.sqrt(factor[-1, -2] ** 2 + factor[-1, -1] ** 2)
    corr = factor[-1, -2] / right_sd
    spread = factor[-1, -1] / right_sd
    for point in range(len(logs)):
        left = values[-2, point] / left_sd
        right = values[-1, point] / right_sd
        pair = bivariate(left, right, corr, spread, tolerance, work)
        log_mass, left_mean, right_mean, left_variance, covariance, right_variance = pair
        logs[point] += log_mass
        values[-2, point] = left_sd * left_mean
        values[-1, point] = right_sd * right_mean
        within[0, point] = left_sd * left_sd * left_variance
        within[1, point] = left_sd * right_sd * covariance
        within[2, point] = right_sd * right_sd * right_variance


@leaf
def _normalise(weights: Array, logs: Array) -> float:
    """Make `weights` times exp(`logs`) sum to one, in `weights`. Return the log of the sum."""
    top = -math.inf
    total = 0.0
    for point in range(len(logs)):
        top = max(top, logs[point])
    for point in range(len(logs)):
        weights[point] *= math.exp(logs[point] - top)
        total += weights[point]
    for point in range(len(logs)):
        weights[point] /= total
    return min(top + math.log(total), 0.0)


@leaf
def _average(
    order: Array, values: Array, weights: Array, within: Array, mean: Array, cov: Array
) -> None:
    """Fill the weighted moments, in the variables' original order. Centres `values`."""
    size, count = values.shape
    for i in range(size):
        total = 0.0
        for point in range(count):
            total += weights[point] * values[i, point]
        mean[order[i]] = total
        for point in range(count):
            values[i, point] -= total
        for j in range(i + 1):
            total = 0.0
            for point in range(count):
                total += weights[point] * values[i, point] * values[j, point]
            if j >= size - 2:  # the last two variables also vary within each point
                entry = i + j - 2 * (size - 2)
                for point in range(count):
                    total += weights[point] * within[entry, point]
            cov[order[i], order[j]] = cov[order[j], order[i]] = total


@inner
def lattice_rows(
    means: Array, cov: Array, tolerance: float, log_mass: Array, first: Array, second: Array
) -> None:
    """`probabilities.integrate_rows` from four dimensions to LAST_DIMENSION."""
    size = len(cov)
    start = _STARTS[size - _FIRST_DIMENSION]
    count = _LATTICES[size - _FIRST_DIMENSION, 0]
    order = np.empty(size, np.int64)
    factor = np.empty((size, size))
    tilt = np.empty(size)
    tilt_work = np.empty((size + TILT_ROWS, size))
    work = np.empty(WORK_SHAPE)
    values = np.empty((size, count))
    within = np.empty((3, count))
    weights = np.empty(count)
    logs = np.empty(count)
    for row in range(len(means)):
        order_variables(means[row], cov, order, factor, tilt)
        minimax_tilt(means[row], cov, order, factor, tilt_work, tilt)
        for point in range(count):
            weights[point] = _WEIGHTS[start + point]
            logs[point] = 0.0
            for i in range(size):
                values[i, point] = means[row, order[i]]
        _separate(factor, tilt, start, values, weights, logs)
        _finish(factor, max(tolerance, _PAIR_TOLERANCE), work, values, logs, within)
        log_mass[row] = _normalise(weights, logs)
        if tolerance < math.inf:
            _average(order, values, weights, within, first[row], second[row])
