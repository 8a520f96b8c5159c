"""The statistics of t components, and the updates that normal components do not need.

A row is normal with covariance scale / u, and its weight u is Gamma(nu / 2, nu / 2), where nu is
the degrees of freedom. In the statistics, `total` and `scatter` are weighted by u, and `total` has
two more columns: the sums of u and of log u.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.failures import draw_gamma
from mixmodels.kernels.matrices import above_floor, cholesky, copy_matrix, gram, invert_lower
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.mixtures.kernels.covariances import ComponentPrior

LEAST_NU = 2.0  # above this, a t has a finite covariance
# The gamma prior on nu - 2, after Juarez and Steel (2010).
NU_SHAPE = 2.0
NU_RATE = 0.1
# A drawn nu exceeds `LEAST_NU` by at least this, so that rounding cannot make them equal.
_LEAST_NU_EXCESS = 1e-12

# The two coordinates of the point that `move_tails` updates.
_NU_AXIS = 0  # log(nu - 2)
_SIZE_AXIS = 1  # the log of a factor on the scale matrix
# The slice sampler's window, in rough posterior standard deviations. A wider one allows longer
# steps, and takes more evaluations to shrink.
_WINDOW_SDS = 8.0
# For those standard deviations: the information that a row gives on the first coordinate, where it
# gives one unit on the second.
_NU_INFORMATION = 0.005
# The sampler keeps its start after this many rejections, so that it ends even on NaN.
_MAX_SHRINKS = 60
# A running product is moved into a sum of logarithms at this size, long before it could overflow.
_LARGE_PRODUCT = 1e50


class StudentState(NamedTuple):
    """The parameters of a mixture of t distributions."""

    log_weights: Array  # (K,)
    log_levels: Array  # (L, K)
    concentration: Array  # (1,)
    mu: Array  # (K, p)
    scale: Array  # (K, p, p)
    nu: Array  # (K,)
    shared_scale: Array  # (p, p)


@inner
def new_t_statistics(state: StudentState) -> Statistics:
    """The statistics of no rows, about the current means."""
    n_components, p = state.mu.shape
    return Statistics(
        center=state.mu.copy(),
        count=np.zeros(n_components),
        total=np.zeros((n_components, p + 2)),
        scatter=np.zeros((n_components, p, p)),
        level_counts=np.zeros((len(state.log_levels), n_components)),
        loglik=np.zeros(1),
    )


@kernel
def t_statistics(state: StudentState, latents: Latents) -> Statistics:
    """The statistics of completed rows, given their labels and weights. `loglik` is NaN."""
    stats = new_t_statistics(state)
    p = state.mu.shape[1]
    labels, completed, weights, codes = latents
    residual = np.zeros(p)
    for row in range(len(labels)):
        k = labels[row]
        u = weights[row, 0]
        stats.count[k] += 1.0
        stats.total[k, p] += u
        stats.total[k, p + 1] += math.log(u)
        for i in range(p):
            residual[i] = completed[row, i] - state.mu[k, i]
            stats.total[k, i] += u * residual[i]
            for j in range(i + 1):
                stats.scatter[k, i, j] += u * residual[i] * residual[j]
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                stats.level_counts[codes[row, j], k] += 1.0
    for k in range(len(state.mu)):
        for i in range(p):
            for j in range(i):
                stats.scatter[k, j, i] = stats.scatter[k, i, j]
    stats.loglik[0] = math.nan
    return stats


@kernel
def as_normal_statistics(stats: Statistics) -> Statistics:
    """The statistics as the conditionals of normal means take them: a row counts as its weight."""
    n_components, p = stats.center.shape
    count = np.zeros(n_components)
    total = np.zeros((n_components, p))
    for k in range(n_components):
        count[k] = stats.total[k, p]
        for j in range(p):
            total[k, j] = stats.total[k, j]
    return Statistics(stats.center, count, total, stats.scatter, stats.level_counts, stats.loglik)


@leaf
def _distance(row: Array, mu: Array, whitener: Array) -> float:
    """The squared Mahalanobis distance, given the inverse Cholesky factor of the scale."""
    total = 0.0
    for i in range(len(mu)):
        value = 0.0
        for j in range(i + 1):
            value += whitener[i, j] * (row[j] - mu[j])
        total += value * value
    return total


@inner
def _distances(state: StudentState, latents: Latents, k: int, whitener: Array) -> Array:
    """The squared Mahalanobis distances of component k's rows, in the order of the rows."""
    distances = np.zeros(len(latents.labels))
    count = 0
    for row in range(len(latents.labels)):
        if latents.labels[row] == k:
            distances[count] = _distance(latents.completed[row], state.mu[k], whitener)
            count += 1
    return distances[:count]


@leaf
def _set_weights(
    distances: Array, nu: float, k: int, latents: Latents, rng: np.random.Generator
) -> None:
    """Draw the weights of component k's rows, given their `distances`."""
    shape = 0.5 * (nu + latents.completed.shape[1])
    member = 0
    for row in range(len(latents.labels)):
        if latents.labels[row] == k:
            latents.extras[row, 0] = 2.0 * draw_gamma(shape, rng) / (nu + distances[member])
            member += 1


@kernel
def draw_row_weights(state: StudentState, latents: Latents, rng: np.random.Generator) -> None:
    """Draw every row's weight, given its label and its completed cells."""
    for k in range(len(state.mu)):
        distances = _distances(state, latents, k, invert_lower(cholesky(state.scale[k])))
        _set_weights(distances, state.nu[k], k, latents, rng)


@leaf
def _log_density(point: Array, distances: Array, p: int, power: float, rate: float) -> float:
    """The log conditional density of `point`, with the rows' weights integrated out.

    The point is log(nu - 2) and the log of a factor on the scale matrix. Outside the distances,
    the prior and the rows depend on the factor through factor**-power * exp(-rate / factor).
    """
    nu = LEAST_NU + math.exp(point[_NU_AXIS])
    factor = math.exp(point[_SIZE_AXIS])
    unit = 1.0 / (nu * factor)
    # Sum log(1 + distance * unit) through products, so that one logarithm serves many rows.
    log_sum = 0.0
    product = 1.0
    for distance in distances:
        product *= 1.0 + distance * unit
        if product > _LARGE_PRODUCT:
            log_sum += math.log(product)
            product = 1.0
    log_constant = math.lgamma(0.5 * (nu + p)) - math.lgamma(0.5 * nu) - 0.5 * p * math.log(nu)
    total = len(distances) * log_constant - 0.5 * (nu + p) * (log_sum + math.log(product))
    total = total + NU_SHAPE * point[_NU_AXIS] - NU_RATE * nu
    return total - power * point[_SIZE_AXIS] - rate / factor


@leaf
def _slice(
    point: Array,
    axis: int,
    width: float,
    distances: Array,
    p: int,
    power: float,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Update `point[axis]` by Neal's (2003) slice sampler, shrinking a window of this `width`."""
    level = _log_density(point, distances, p, power, rate) - rng.standard_exponential()
    start = point[axis]
    left = start - width * rng.random()
    right = left + width
    for _ in range(_MAX_SHRINKS):
        point[axis] = left + (right - left) * rng.random()
        if _log_density(point, distances, p, power, rate) > level:
            return
        if point[axis] < start:
            left = point[axis]
        else:
            right = point[axis]
    point[axis] = start


@kernel
def move_tails(
    state: StudentState,
    latents: Latents,
    prior: ComponentPrior,
    learns: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each component's nu and the size of its scale matrix, and then its rows' weights.

    Both would mix very slowly given the weights, so those are integrated out. The nu stay fixed
    unless `learns` is true.
    """
    n_components, p = state.mu.shape
    point = np.zeros(2)
    for k in range(n_components):
        whitener = invert_lower(cholesky(state.scale[k]))
        distances = _distances(state, latents, k, whitener)
        precision = gram(whitener)
        count = len(distances)
        # A mean whose prior scales with the matrix counts as one more row.
        rows_for_mean = 1.0 if prior.shrinkage > 0.0 else 0.0
        power = 0.5 * p * (prior.df + count + rows_for_mean)
        rate = 0.5 * prior.shrinkage * _distance(prior.mean, state.mu[k], whitener)
        for i in range(p):
            for j in range(p):
                rate += 0.5 * precision[i, j] * state.shared_scale[i, j]

        point[_NU_AXIS] = math.log(state.nu[k] - LEAST_NU)
        point[_SIZE_AXIS] = 0.0
        first_axis = _NU_AXIS if learns else _SIZE_AXIS
        for axis in range(first_axis, len(point)):
            information = count if axis == _SIZE_AXIS else _NU_INFORMATION * count
            width = _WINDOW_SDS / math.sqrt(1.0 + information)
            _slice(point, axis, width, distances, p, power, rate, rng)
        if learns:
            state.nu[k] = LEAST_NU + max(math.exp(point[_NU_AXIS]), _LEAST_NU_EXCESS)

        factor = math.exp(point[_SIZE_AXIS])
        resized = state.scale[k].copy()
        for i in range(p):
            for j in range(p):
                resized[i, j] *= factor
        if above_floor(resized, prior.floor):
            copy_matrix(resized, state.scale[k])
            for member in range(count):
                distances[member] /= factor
        _set_weights(distances, state.nu[k], k, latents, rng)
