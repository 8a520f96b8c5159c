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
    """Each mean's conditional mode, or a draw if `noise` (K, p) is standard normal."""
    n_components, p = noise.shape
    mu, pull = np.zeros((n_components, p)), np.zeros(p)
    for k in range(n_components):
        if prior.shrinkage > 0.0:
            root, weight = cholesky(cov[k]), stats.count[k] + prior.shrinkage
            for i in range(p):
                shift = stats.total[k, i] + prior.shrinkage * (prior.mean[i] - stats.center[k, i])
                spread = 0.0
                for j in range(i + 1):
                    spread += root[i, j] * noise[k, j]
                mu[k, i] = stats.center[k, i] + shift / weight + spread / math.sqrt(weight)
            continue
        precision = inverse(cov[k])
        for i in range(p):
            pull[i] = prior.mean_precision[i] * (prior.mean[i] - stats.center[k, i])
            for j in range(p):
                pull[i] += precision[i, j] * stats.total[k, j]
                precision[i, j] *= stats.count[k]
            precision[i, i] += prior.mean_precision[i]
        shifts = solve_and_perturb(precision, pull, noise[k])
        for i in range(p):
            mu[k, i] = stats.center[k, i] + shifts[i]
    return mu


@kernel
def conditional_scatter(
    stats: Statistics, mu: Array, shared_scale: Array, prior: ComponentPrior
) -> Array:
    """The scale matrix of each covariance's inverse Wishart conditional, given its mean."""
    n_components, p = mu.shape
    result = np.zeros((n_components, p, p))
    for k in range(n_components):
        for i in range(p):
            moved = mu[k, i] - stats.center[k, i]
            for j in range(i + 1):
                other = mu[k, j] - stats.center[k, j]
                value = stats.scatter[k, i, j] + stats.count[k] * moved * other
                value -= moved * stats.total[k, j] + other * stats.total[k, i]
                value += prior.shrinkage * (mu[k, i] - prior.mean[i]) * (mu[k, j] - prior.mean[j])
                result[k, i, j] = result[k, j, i] = value + shared_scale[i, j]
    return result


@kernel
def draw_means(
    stats: Statistics, mu: Array, cov: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    noise = standard_normals(mu.shape[0], mu.shape[1], rng)
    copy_matrix(conditional_means(stats, cov, prior, noise), mu)
