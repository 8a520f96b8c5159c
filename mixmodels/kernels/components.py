"""The conditionals of normal components: means, covariances and their shared scale.

They are Proposition 4 of Lin, Lee and Ho (2006), widened to take in the normal-inverse-Wishart
priors of Zhang and Everson (2004) and of Masmela-Caita, Paiva Galletti and Prates. Gibbs draws
from them and MAP takes their modes.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel
from mixmodels.kernels.matrices import (
    above_floor,
    cholesky,
    copy_matrix,
    factor_in_place,
    inverse,
    solve_and_perturb,
)
from mixmodels.kernels.records import (
    DIAGONAL_SCALE,
    WISHART_SCALE,
    ComponentPrior,
    Statistics,
)
from mixmodels.kernels.wishart import draw_wishart, update_above_floor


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
def conditional_scale_rate(cov: Array, prior: ComponentPrior) -> Array:
    """The inverse scale of the shared scale's conditional, which has scale_df + K df degrees."""
    p = cov.shape[1]
    rate = np.zeros((p, p))
    for i in range(p):
        rate[i, i] = prior.scale_rate[i]
    for k in range(len(cov)):
        precision = inverse(cov[k])
        for i in range(p):
            for j in range(p):
                rate[i, j] += precision[i, j]
    return rate


@inner
def standard_normals(rows: int, columns: int, rng: np.random.Generator) -> Array:
    noise = np.zeros((rows, columns))
    for i in range(rows):
        for j in range(columns):
            noise[i, j] = rng.standard_normal()
    return noise


@kernel
def draw_means(
    stats: Statistics, mu: Array, cov: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    noise = standard_normals(mu.shape[0], mu.shape[1], rng)
    copy_matrix(conditional_means(stats, cov, prior, noise), mu)


@kernel
def draw_covariances(
    count: Array, scatter: Array, cov: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    # A mean whose prior scales with the covariance counts as one more row.
    df = prior.df + (1.0 if prior.shrinkage > 0.0 else 0.0)
    for k in range(len(cov)):
        update_above_floor(cov[k], df + count[k], scatter[k], prior.floor, rng)


@kernel
def draw_shared_scale(
    cov: Array, shared_scale: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    df = prior.scale_df + len(cov) * prior.df
    if prior.scale_kind == WISHART_SCALE:
        copy_matrix(draw_wishart(df, conditional_scale_rate(cov, prior), rng), shared_scale)
    elif prior.scale_kind == DIAGONAL_SCALE:
        rate = conditional_scale_rate(cov, prior)
        for i in range(len(rate)):
            shared_scale[i, i] = 2.0 * rng.standard_gamma(0.5 * df) / rate[i, i]


@kernel
def all_above_floor(cov: Array, floor: Array) -> bool:
    above = True
    for k in range(len(cov)):
        above &= above_floor(cov[k], floor)
    return above


@kernel
def cholesky_each(cov: Array) -> Array:
    """Unlike LAPACK's, these factors exist for a matrix that rounding has left indefinite."""
    factors = cov.copy()
    for k in range(len(cov)):
        factor_in_place(factors[k])
    return factors
