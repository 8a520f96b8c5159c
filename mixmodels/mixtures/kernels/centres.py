"""The conditionals of components' centres, and the scatter about them, for Gibbs and for EM."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.matrices import (
    cholesky,
    copy_matrix,
    inverse,
    solve_and_perturb,
    standard_normals,
)
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.kernels.covariances import ComponentPrior


@kernel
def conditional_means(stats: Statistics, cov: Array, prior: ComponentPrior, noise: Array) -> Array:
    """Draws (K, p) of the means, given standard normal `noise` (K, p), or their modes for zeros."""
    n_components, p = noise.shape
    mu = np.zeros((n_components, p))
    linear_term = np.zeros(p)
    for k in range(n_components):
        if prior.shrinkage > 0.0:
            # The prior is conjugate, and counts as `shrinkage` rows at the prior mean.
            root = cholesky(cov[k])
            weight = stats.count[k] + prior.shrinkage
            for i in range(p):
                shift = stats.total[k, i] + prior.shrinkage * (prior.mean[i] - stats.center[k, i])
                deviation = 0.0
                for j in range(i + 1):
                    deviation += root[i, j] * noise[k, j]
                mu[k, i] = stats.center[k, i] + shift / weight + deviation / math.sqrt(weight)
        else:
            # The prior has a diagonal precision, which adds to that of the rows.
            precision = inverse(cov[k])
            for i in range(p):
                linear_term[i] = prior.mean_precision[i] * (prior.mean[i] - stats.center[k, i])
                for j in range(p):
                    linear_term[i] += precision[i, j] * stats.total[k, j]
                    precision[i, j] *= stats.count[k]
                precision[i, i] += prior.mean_precision[i]
            shifts = solve_and_perturb(precision, linear_term, noise[k])
            for i in range(p):
                mu[k, i] = stats.center[k, i] + shifts[i]
    return mu


@kernel
def conditional_scatter(
    stats: Statistics, mu: Array, shared_scale: Array, prior: ComponentPrior
) -> Array:
    """The scale matrices (K, p, p) of the covariances' inverse Wishart conditionals, given `mu`.

    Each is the rows' scatter about the mean, plus the conjugate prior's term, plus `shared_scale`.
    """
    n_components, p = mu.shape
    result = np.zeros((n_components, p, p))
    for k in range(n_components):
        for i in range(p):
            shift_i = mu[k, i] - stats.center[k, i]
            for j in range(i + 1):
                shift_j = mu[k, j] - stats.center[k, j]
                value = stats.scatter[k, i, j] + stats.count[k] * shift_i * shift_j
                value -= shift_i * stats.total[k, j] + shift_j * stats.total[k, i]
                value += prior.shrinkage * (mu[k, i] - prior.mean[i]) * (mu[k, j] - prior.mean[j])
                result[k, i, j] = result[k, j, i] = value + shared_scale[i, j]
    return result


@kernel
def draw_means(
    stats: Statistics, mu: Array, cov: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    """Overwrite `mu` (K, p) with draws from the means' conditionals."""
    noise = standard_normals(mu.shape[0], mu.shape[1], rng)
    copy_matrix(conditional_means(stats, cov, prior, noise), mu)
