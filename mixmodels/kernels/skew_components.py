"""The conditionals of skew-normal components, and a move that lets skewness change sign."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.matrices import above_floor, inverse, log_determinant, solve_and_perturb
from mixmodels.kernels.normal import draw_above, log_cdf
from mixmodels.kernels.records import ComponentPrior, Latents, SkewState, Statistics
from mixmodels.kernels.skew_patterns import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE

_PROPOSALS = 3


@kernel
def conditional_regression(
    stats: Statistics, scale: Array, prior_mean: Array, prior_precision: Array, noise: Array
) -> Array:
    """Location and skew together (K, 2p): their mode, or a draw for standard normal `noise`.

    Given the latents u, the errors e are a regression on (1, u) with covariance `scale`.
    """
    n_components, p = scale.shape[0], scale.shape[1]
    result = np.zeros((n_components, 2 * p))
    for k in range(n_components):
        weight, total, scatter = inverse(scale[k]), stats.total[k], stats.scatter[k]
        precision, pull = np.zeros((2 * p, 2 * p)), np.zeros(2 * p)
        for i in range(p):
            for j in range(p):
                precision[i, j] = weight[i, j] * stats.count[k]
                precision[p + i, j] = precision[j, p + i] = weight[i, j] * total[p + i]
                precision[p + i, p + j] = weight[i, j] * scatter[p + i, p + j]
                pull[i] += weight[i, j] * total[j]
                pull[p + i] += weight[i, j] * scatter[j, p + i]
        for i in range(2 * p):
            precision[i, i] += prior_precision[i]
            pull[i] += prior_precision[i] * (prior_mean[i] - stats.center[k, i])
        shifts = solve_and_perturb(precision, pull, noise[k])
        for i in range(2 * p):
            result[k, i] = stats.center[k, i] + shifts[i]
    return result


@leaf
def _column_loglik(targets: Array, location: float, skew: float, variance: float) -> float:
    """Of location + skew * u + a normal error, with u integrated out."""
    total_variance = variance + skew * skew
    slant = skew / math.sqrt(variance * total_variance)
    total = -0.5 * len(targets) * math.log(total_variance)
    for target in targets:
        gap = target - location
        total += log_cdf(slant * gap) - 0.5 * gap * gap / total_variance
    return total


@inner
def _log_prior(
    state: SkewState, k: int, j: int, prior: ComponentPrior, skew_precision: Array
) -> float:
    """The terms that a move of column j changes."""
    scale, p = state.scale[k], len(prior.mean)
    if not above_floor(scale, prior.floor):
        return -math.inf
    total = (prior.df + p + 1) * log_determinant(scale)
    total += prior.mean_precision[j] * (state.location[k, j] - prior.mean[j]) ** 2
    total += skew_precision[j] * state.skew[k, j] ** 2
    precision = inverse(scale)
    for a in range(p):
        for b in range(p):
            total += precision[a, b] * state.shared_scale[a, b]
    return -0.5 * total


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
    component's mean and covariance stay put. That map keeps volume, so there is no Jacobian.
    """
    n_components, p = state.location.shape
    location, skew, scale = state.location, state.skew, state.scale
    members = np.zeros(len(latents.labels), np.int64)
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
            for t in range(size):
                cells, half_normals = (
                    latents.completed[members[t]],
                    latents.half_normals[members[t]],
                )
                targets[t] = cells[j]
                for i in range(p):
                    if i != j:
                        error = cells[i] - location[k, i] - skew[k, i] * half_normals[i]
                        targets[t] += variance * precision[j, i] * error
            current = _column_loglik(targets, location[k, j], skew[k, j], variance)
            current += _log_prior(state, k, j, prior, skew_precision)
            # The skew of a half-normal with all of the variance; the same after any move.
            reach = math.sqrt(variance / HALF_NORMAL_VARIANCE + skew[k, j] ** 2)
            for _ in range(_PROPOSALS):
                before = location[k, j], skew[k, j], scale[k, j, j]
                step = reach * (size + 1.0) ** (-0.6 * rng.random()) * rng.standard_normal()
                proposed = (before[1] if rng.random() < 0.7 else -before[1]) + step
                change = HALF_NORMAL_VARIANCE * (before[1] ** 2 - proposed**2)
                if variance + change <= 0.0:
                    continue
                location[k, j] += HALF_NORMAL_MEAN * (before[1] - proposed)
                skew[k, j], scale[k, j, j] = proposed, before[2] + change
                trial = _column_loglik(targets, location[k, j], proposed, variance + change)
                trial += _log_prior(state, k, j, prior, skew_precision)
                if current - trial < rng.standard_exponential():
                    current, variance = trial, variance + change
                else:
                    location[k, j], skew[k, j], scale[k, j, j] = before
            total_variance = variance + skew[k, j] ** 2
            sd = math.sqrt(variance / total_variance)
            for t in range(size):
                lower = -skew[k, j] * (targets[t] - location[k, j]) / (total_variance * sd)
                latents.half_normals[members[t], j] = max(
                    (draw_above(lower, rng) - lower) * sd, 1e-300
                )
