"""The skew-normal E-step and predictions, from exact truncated moments (Lin and Lin 2009).

The notation is that of `patterns`. The statistics are of the 2p-vector (e, u): the normal errors
at the current parameters, and the half-normal latents. Their `center` holds those parameters,
first the location and then the skew.
"""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.skew_normal.patterns import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    Conditioned,
    SkewState,
    condition,
    normal_part,
    normalise,
    predict_row,
    set_errors,
)
from mixmodels.kernels.compiler import inner, kernel
from mixmodels.kernels.orthant.moments import truncated_moments
from mixmodels.kernels.records import Predictions, Rows, Statistics
from mixmodels.kernels.statistics import new_statistics

# The rows whose moments are found together. More would share each call's set-up, but need memory.
_BATCH = 256


@inner
def _add_covariance(
    k: int, weight: float, latent_cov: Array, state: SkewState, given: Conditioned, scatter: Array
) -> None:
    """Add to `scatter` (2p, 2p) the conditional covariances of (e, u), summed over a batch.

    `weight` is the sum of the rows' responsibilities. `latent_cov` (d, d) is the sum of their
    covariances of u[o], weighted by those responsibilities.
    """
    p = state.location.shape[1]
    d = len(given.observed)
    effect = np.zeros((2 * p, d))  # how (e, u) moves with u[o]
    for j, column in enumerate(given.observed):
        effect[column, j] = -state.skew[k, column]
        effect[p + column, j] = 1.0
        for i, other in enumerate(given.missing):
            effect[other, j] = -given.slopes[k, i, j] * state.skew[k, column]
    for i in range(2 * p):  # add effect @ latent_cov @ effect'
        for b in range(d):
            value = 0.0
            for a in range(d):
                value += effect[i, a] * latent_cov[a, b]
            for j in range(2 * p):
                scatter[i, j] += value * effect[j, b]
    # The missing columns also have their own latents and their own noise.
    for i, column in enumerate(given.missing):
        scatter[p + column, p + column] += weight * HALF_NORMAL_VARIANCE
        for j, other in enumerate(given.missing):
            for link in range(len(given.missing)):
                product = given.noise_root[k, i, link] * given.noise_root[k, j, link]
                scatter[column, other] += weight * product


@kernel
def expected_statistics(
    rows: Rows, state: SkewState, center: Array, bounds: Array, out: Predictions
) -> Statistics:
    """The E-step (equations 8 to 10). It also fills `out`, unless that has no rows."""
    n_components, p = state.location.shape
    stats = new_statistics(center, len(state.log_levels))
    expected = np.zeros(2 * p)  # one row's mean of (e, u) under one component
    for pattern in range(len(rows.n_missing)):
        given = condition(rows, pattern, state)
        d = len(given.observed)
        for start in range(rows.starts[pattern], rows.starts[pattern + 1], _BATCH):
            count = min(_BATCH, rows.starts[pattern + 1] - start)

            # Find the log joint densities, and the truncated moments of u[o].
            weights = np.zeros((count, n_components))
            untruncated = np.zeros((count, d))
            log_mass = np.zeros(count)
            means = np.zeros((n_components, count, d))
            covs = np.zeros((n_components, count, d, d))
            for k in range(n_components):
                for t in range(count):
                    weights[t, k] = normal_part(rows, start + t, k, state, given, untruncated[t])
                truncated_moments(untruncated, given.latent_cov[k], log_mass, means[k], covs[k])
                for t in range(count):
                    weights[t, k] += log_mass[t]

            # Turn `weights` into responsibilities.
            for t in range(count):
                row = start + t
                log_density = normalise(weights[t])
                if len(out.log_density):
                    out.log_density[row] = log_density
                    predict_row(
                        rows, row, state, given, weights[t], means[:, t], covs[:, t], bounds, out
                    )
                row_weight = rows.weights[row, 0] if rows.weights.shape[1] else 1.0
                stats.loglik[0] += row_weight * log_density
                for k in range(n_components):
                    weights[t, k] *= row_weight

            for k in range(n_components):
                summed_cov = np.zeros((d, d))
                total_weight = 0.0
                for t in range(count):
                    row = start + t
                    weight = weights[t, k]
                    total_weight += weight
                    set_errors(rows.values[row], k, state, given, means[k, t], expected)
                    for column in given.missing:
                        expected[p + column] = HALF_NORMAL_MEAN
                    for i, column in enumerate(given.observed):
                        expected[p + column] = means[k, t, i]
                        for j in range(d):
                            summed_cov[i, j] += weight * covs[k, t, i, j]
                    for i in range(2 * p):
                        stats.total[k, i] += weight * expected[i]
                        for j in range(2 * p):
                            stats.scatter[k, i, j] += weight * expected[i] * expected[j]
                    for j in range(rows.codes.shape[1]):
                        if rows.codes[row, j] >= 0:
                            stats.level_counts[rows.codes[row, j], k] += weight
                stats.count[k] += total_weight
                _add_covariance(k, total_weight, summed_cov, state, given, stats.scatter[k])
    return stats
