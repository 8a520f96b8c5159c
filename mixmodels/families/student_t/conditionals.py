"""The statistics of t components, and the updates that normal ones lack.

A row is normal with covariance scale / u, and its weight u is Gamma(nu / 2, nu / 2). `total` and
`scatter` are weighted by u, and `total` has two more columns: the sums of u and of log u.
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

LEAST_NU = 2.0
NU_SHAPE, NU_RATE = 2.0, 0.1  # of the gamma prior on nu - 2, after Juarez and Steel (2010)


class StudentState(NamedTuple):
    log_weights: Array  # (K,)
    log_levels: Array  # (L, K)
    concentration: Array  # (1,)
    mu: Array  # (K, p)
    scale: Array  # (K, p, p)
    nu: Array  # (K,)
    shared_scale: Array  # (p, p)


@inner
def new_t_statistics(state: StudentState) -> Statistics:
    (n_components, p), n_levels = state.mu.shape, len(state.log_levels)
    total, scatter = np.zeros((n_components, p + 2)), np.zeros((n_components, p, p))
    levels = np.zeros((n_levels, n_components))
    return Statistics(state.mu.copy(), np.zeros(n_components), total, scatter, levels, np.zeros(1))


@kernel
def t_statistics(state: StudentState, latents: Latents) -> Statistics:
    stats, p, (labels, completed, weights, codes) = (
        new_t_statistics(state),
        state.mu.shape[1],
        latents,
    )
    residual = np.zeros(p)
    for row in range(len(labels)):
        k, u = labels[row], weights[row, 0]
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
    """For the centres' conditionals, in which a row counts as its weight."""
    n_components, p = stats.center.shape
    count, total = np.zeros(n_components), np.zeros((n_components, p))
    for k in range(n_components):
        count[k] = stats.total[k, p]
        for j in range(p):
            total[k, j] = stats.total[k, j]
    return Statistics(stats.center, count, total, stats.scatter, stats.level_counts, stats.loglik)


@leaf
def _distance(row: Array, mu: Array, whitener: Array) -> float:
    total = 0.0
    for i in range(len(mu)):
        value = 0.0
        for j in range(i + 1):
            value += whitener[i, j] * (row[j] - mu[j])
        total += value * value
    return total


@inner
def _distances(state: StudentState, latents: Latents, k: int, whitener: Array) -> Array:
    """Those of component k's rows, in order."""
    found, count = np.zeros(len(latents.labels)), 0
    for row in range(len(found)):
        if latents.labels[row] == k:
            found[count] = _distance(latents.completed[row], state.mu[k], whitener)
            count += 1
    return found[:count]


@leaf
def _set_weights(
    distances: Array, nu: float, k: int, latents: Latents, rng: np.random.Generator
) -> None:
    at, shape = 0, 0.5 * (nu + latents.completed.shape[1])
    for row in range(len(latents.labels)):
        if latents.labels[row] == k:
            latents.extras[row, 0] = 2.0 * draw_gamma(shape, rng) / (nu + distances[at])
            at += 1


@kernel
def draw_row_weights(state: StudentState, latents: Latents, rng: np.random.Generator) -> None:
    for k in range(len(state.mu)):
        distances = _distances(state, latents, k, invert_lower(cholesky(state.scale[k])))
        _set_weights(distances, state.nu[k], k, latents, rng)


@leaf
def _log_density(point: Array, distances: Array, p: int, power: float, rate: float) -> float:
    """Of log(nu - 2) and the log of a factor on the scale, with the weights integrated out.

    The factor's own terms, from the prior and the rows, are factor**-power exp(-rate / factor).
    """
    nu, factor, total, product = LEAST_NU + math.exp(point[0]), math.exp(point[1]), 0.0, 1.0
    unit = 1.0 / (nu * factor)
    for distance in distances:  # a logarithm for many rows at once
        product *= 1.0 + distance * unit
        if product > 1e50:
            total, product = total + math.log(product), 1.0
    own = math.lgamma(0.5 * (nu + p)) - math.lgamma(0.5 * nu) - 0.5 * p * math.log(nu)
    total = len(distances) * own - 0.5 * (nu + p) * (total + math.log(product))
    return total + NU_SHAPE * point[0] - NU_RATE * nu - power * point[1] - rate / factor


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
    """Neal's (2003) slice sampler along one axis, shrinking a window that is many sds wide."""
    level = _log_density(point, distances, p, power, rate) - rng.standard_exponential()
    start = point[axis]
    left = start - width * rng.random()
    right = left + width
    for _ in range(60):
        point[axis] = left + (right - left) * rng.random()
        if _log_density(point, distances, p, power, rate) > level:
            return
        left, right = (point[axis], right) if point[axis] < start else (left, point[axis])
    point[axis] = start


@kernel
def move_tails(
    state: StudentState,
    latents: Latents,
    prior: ComponentPrior,
    learns: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each nu, if it `learns`, and each scale's size without the weights, and then those.

    Given the weights, both would crawl.
    """
    (n_components, p), point = state.mu.shape, np.zeros(2)
    for k in range(n_components):
        whitener = invert_lower(cholesky(state.scale[k]))
        distances, precision = _distances(state, latents, k, whitener), gram(whitener)
        count = len(distances)
        power = 0.5 * p * (prior.df + count + (prior.shrinkage > 0.0))
        rate = 0.5 * prior.shrinkage * _distance(prior.mean, state.mu[k], whitener)
        for i in range(p):
            for j in range(p):
                rate += 0.5 * precision[i, j] * state.shared_scale[i, j]
        point[0], point[1] = math.log(state.nu[k] - LEAST_NU), 0.0
        for axis in range(1 - learns, 2):
            width = 8.0 / math.sqrt(1.0 + (count if axis else 0.005 * count))
            _slice(point, axis, width, distances, p, power, rate, rng)
        if learns:
            state.nu[k] = LEAST_NU + max(math.exp(point[0]), 1e-12)
        resized, factor = state.scale[k].copy(), math.exp(point[1])
        for i in range(p):
            for j in range(p):
                resized[i, j] *= factor
        if above_floor(resized, prior.floor):
            copy_matrix(resized, state.scale[k])
            for at in range(count):
                distances[at] /= factor
        _set_weights(distances, state.nu[k], k, latents, rng)
