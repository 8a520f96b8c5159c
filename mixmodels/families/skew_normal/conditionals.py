"""The conditionals of skew-normal components, and a move that lets skewness change sign."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.skew_normal.patterns import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    SkewState,
)
from mixmodels.kernels.compiler import kernel, leaf, signed
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOG_MASS,
    LOWER,
    SLOTS,
    UPPER,
    measure,
    set_log_masses,
)
from mixmodels.kernels.lanes import WIDTH, load, splat, store, sum_of_lanes
from mixmodels.kernels.matrices import above_floor, inverse, solve_and_perturb, standard_normals
from mixmodels.kernels.normal import draw_above
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.kernels.tiles import new_vectors
from mixmodels.mixtures.kernels.covariances import ComponentPrior

_PROPOSALS = 3


@kernel
def skew_statistics(state: SkewState, latents: Latents) -> Statistics:
    """Statistics of (e, u), as in `exact`. The log likelihood would need a CDF, and is NaN."""
    (n, p), labels = latents.completed.shape, latents.labels
    vectors, center = np.zeros((n, 2 * p)), np.zeros((len(state.skew), 2 * p))
    for row in range(n):
        for j in range(p):
            latent = latents.extras[row, j]
            mean = state.location[labels[row], j] + state.skew[labels[row], j] * latent
            vectors[row, j], vectors[row, p + j] = latents.completed[row, j] - mean, latent
    stats = labelled_statistics(vectors, latents.codes, labels, center, len(state.log_levels))
    for k in range(len(center)):
        for j in range(p):
            stats.center[k, j], stats.center[k, p + j] = state.location[k, j], state.skew[k, j]
    stats.loglik[0] = np.nan
    return stats


@kernel
def set_regression(
    stats: Statistics, state: SkewState, prior: ComponentPrior, skew_precision: Array, noise: Array
) -> None:
    """Set location and skew together: to their mode, or a draw for standard normal `noise`.

    Given the latents u, the errors e are a regression on (1, u) with covariance `scale`.
    """
    n_components, p = state.skew.shape
    for k in range(n_components):
        weight, total, scatter = inverse(state.scale[k]), stats.total[k], stats.scatter[k]
        precision, pull = np.zeros((2 * p, 2 * p)), np.zeros(2 * p)
        for i in range(p):
            pull[i] = prior.mean_precision[i] * (prior.mean[i] - stats.center[k, i])
            pull[p + i] = -skew_precision[i] * stats.center[k, p + i]
            for j in range(p):
                precision[i, j] = weight[i, j] * stats.count[k]
                precision[p + i, j] = precision[j, p + i] = weight[i, j] * total[p + i]
                precision[p + i, p + j] = weight[i, j] * scatter[p + i, p + j]
                pull[i] += weight[i, j] * total[j]
                pull[p + i] += weight[i, j] * scatter[j, p + i]
            precision[i, i] += prior.mean_precision[i]
            precision[p + i, p + i] += skew_precision[i]
        shifts = solve_and_perturb(precision, pull, noise[k])
        for i in range(p):
            state.location[k, i] = stats.center[k, i] + shifts[i]
            state.skew[k, i] = stats.center[k, p + i] + shifts[p + i]


@kernel
def draw_regression(
    stats: Statistics,
    state: SkewState,
    prior: ComponentPrior,
    skew_precision: Array,
    rng: np.random.Generator,
) -> None:
    noise = standard_normals(stats.center.shape[0], stats.center.shape[1], rng)
    set_regression(stats, state, prior, skew_precision, noise)


@kernel
def error_scatter(stats: Statistics, location: Array, skew: Array, shared_scale: Array) -> Array:
    """The scale of each scale matrix's conditional: `shared_scale` plus the errors' scatter.

    Since the statistics were taken, e has become e - shift - change * u.
    """
    n_components, p = skew.shape
    result = np.zeros((n_components, p, p))
    for k in range(n_components):
        total, scatter = stats.total[k], stats.scatter[k]
        for i in range(p):
            shift, change = location[k, i] - stats.center[k, i], skew[k, i] - stats.center[k, p + i]
            for j in range(i + 1):
                other_shift = location[k, j] - stats.center[k, j]
                other_change = skew[k, j] - stats.center[k, p + j]
                value = scatter[i, j] - change * scatter[p + i, j]
                value -= other_change * (scatter[i, p + j] - change * scatter[p + i, p + j])
                value -= shift * (total[j] - other_change * total[p + j])
                value -= other_shift * (total[i] - change * total[p + i] - stats.count[k] * shift)
                result[k, i, j] = result[k, j, i] = value + shared_scale[i, j]
    return result


@leaf
def _column_loglik(
    targets: Array, location: float, skew: float, variance: float, buffer: Array
) -> float:
    """Of location + skew * u + a normal error, with u integrated out."""
    total_variance = variance + skew * skew
    slant = skew / math.sqrt(variance * total_variance)
    total = -0.5 * len(targets) * math.log(total_variance)
    for first in range(0, len(targets), SLOTS * WIDTH):
        count = min(SLOTS * WIDTH, len(targets) - first)
        vectors = (count + WIDTH - 1) >> 3
        for at in range(vectors):
            store(buffer, LOWER + at, splat(-math.inf))
            store(buffer, UPPER + at, splat(40.0))  # a spare lane has all the mass
        for t in range(count):
            gap = targets[first + t] - location
            buffer[UPPER + (t >> 3), t & 7] = slant * gap
            total -= 0.5 * gap * gap / total_variance
        measure(buffer, vectors, count < 0)
        set_log_masses(buffer, vectors)
        for at in range(vectors):
            total += sum_of_lanes(load(buffer, LOG_MASS + at))
    return total


@leaf
def _log_prior(
    location: float, skew: float, variance: float, weights: tuple[float, ...], power: float
) -> float:
    """The terms that a move changes. The determinant and the inverse of the scale matrix depend
    on its diagonal entry only through the `variance` given the other columns."""
    mean, mean_precision, skew_precision, pull = weights
    total = mean_precision * (location - mean) ** 2 + skew_precision * skew**2
    return -0.5 * (total + power * math.log(variance) + pull / variance)


@kernel
def move_skewness(
    latents: Latents,
    state: SkewState,
    prior: ComponentPrior,
    skew_precision: Array,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps in each skewness, with that column's latents integrated out and redrawn.

    Given the latents, skewness is pinned, and Gibbs steps take thousands of sweeps to reverse
    it. Given only the other columns' errors, a column is a univariate skew normal. Proposals
    shift its skew, reverse it or both, and trade location and scale against it so that the
    component's mean and covariance stay put; the last moves those instead. Each map keeps
    volume, so there is no Jacobian.
    """
    n_components, p = state.location.shape
    location, skew, scale = state.location, state.skew, state.scale
    cells, half_normals, power = latents.completed, latents.extras, prior.df + p + 1
    members, buffer = np.zeros(len(latents.labels), np.int64), new_vectors(signed(BUFFER_SIZE))
    for k in range(n_components):
        size = 0
        for row in range(len(latents.labels)):
            if latents.labels[row] == k:
                members[size] = row
                size += 1
        targets = np.zeros(size)
        for j in range(p):
            precision = inverse(scale[k])
            variance = 1.0 / precision[j, j]
            pull = 0.0
            for a in range(p):
                for b in range(p):
                    pull += precision[j, a] * state.shared_scale[a, b] * precision[j, b]
            weights = prior.mean[j], prior.mean_precision[j], skew_precision[j], pull * variance**2
            for t in range(size):
                row = members[t]
                targets[t] = cells[row, j]
                for i in range(p):
                    if i != j:
                        error = cells[row, i] - location[k, i] - skew[k, i] * half_normals[row, i]
                        targets[t] += variance * precision[j, i] * error
            current = _column_loglik(targets, location[k, j], skew[k, j], variance, buffer)
            current += _log_prior(location[k, j], skew[k, j], variance, weights, power)
            for attempt in range(_PROPOSALS):
                old, step = skew[k, j], rng.standard_normal()
                if attempt < _PROPOSALS - 1:
                    # The skew of a half-normal with all of the variance; the same after the move.
                    reach = math.sqrt(variance / HALF_NORMAL_VARIANCE + old**2)
                    new = old if rng.random() < 0.75 else -old
                    new += step * reach * (size + 1.0) ** (-0.5 * rng.random())
                    change, moved = HALF_NORMAL_VARIANCE * (old**2 - new**2), 0.0
                else:
                    reach = 1.5 / math.sqrt(size + 1.0)
                    new, change = old + reach * step, 0.0
                    moved = reach * math.sqrt(variance) * rng.standard_normal()
                if variance + change <= 0.0:
                    continue
                moved += location[k, j] + HALF_NORMAL_MEAN * (old - new)
                trial = _column_loglik(targets, moved, new, variance + change, buffer)
                trial += _log_prior(moved, new, variance + change, weights, power)
                if current - trial < rng.standard_exponential():
                    diagonal = scale[k, j, j]
                    scale[k, j, j] += change
                    if change >= 0.0 or above_floor(scale[k], prior.floor):
                        current, variance = trial, variance + change
                        location[k, j], skew[k, j] = moved, new
                    else:
                        scale[k, j, j] = diagonal
            total_variance = variance + skew[k, j] ** 2
            sd = math.sqrt(variance / total_variance)
            for t in range(size):
                lower = -skew[k, j] * (targets[t] - location[k, j]) / (total_variance * sd)
                half_normals[members[t], j] = max((draw_above(lower, rng) - lower) * sd, 1e-300)
