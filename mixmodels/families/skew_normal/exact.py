"""The skew-normal E-step and predictions, from exact truncated moments (Lin and Lin 2009).

Statistics are of the 2p-vector (e, u): the normal error at the current parameters, and the
half-normal latents. Their `center` holds those parameters, location and then skew.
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

_BATCH = 256


@inner
def _add_spread(
    k: int, weight: float, spread: Array, state: SkewState, given: Conditioned, scatter: Array
) -> None:
    """Add the conditional covariance of (e, u), from the weighted sum `spread` of u[o]'s."""
    p, d = state.location.shape[1], len(given.observed)
    effect = np.zeros((2 * p, d))  # how (e, u) moves with u[o]
    for j, column in enumerate(given.observed):
        effect[column, j], effect[p + column, j] = -state.skew[k, column], 1.0
        for i, other in enumerate(given.missing):
            effect[other, j] = -given.slopes[k, i, j] * state.skew[k, column]
    for i in range(2 * p):
        for b in range(d):
            value = 0.0
            for a in range(d):
                value += effect[i, a] * spread[a, b]
            for j in range(2 * p):
                scatter[i, j] += value * effect[j, b]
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
    """Equations 8 to 10. Also fills `out`, unless that has no rows."""
    n_components, p = state.location.shape
    stats = new_statistics(center, len(state.log_levels))
    vector = np.zeros(2 * p)
    for pattern in range(len(rows.n_missing)):
        given = condition(rows, pattern, state)
        d = len(given.observed)
        for start in range(rows.starts[pattern], rows.starts[pattern + 1], _BATCH):
            count = min(_BATCH, rows.starts[pattern + 1] - start)
            weights, means = np.zeros((count, n_components)), np.zeros((count, d))
            first, second = (
                np.zeros((n_components, count, d)),
                np.zeros((n_components, count, d, d)),
            )
            log_mass = np.zeros(count)
            for k in range(n_components):
                for t in range(count):
                    weights[t, k] = normal_part(rows, start + t, k, state, given, means[t])
                truncated_moments(means, given.latent_cov[k], log_mass, first[k], second[k])
                for t in range(count):
                    weights[t, k] += log_mass[t]
            for t in range(count):
                row, log_density = start + t, normalise(weights[t])
                stats.loglik[0] += log_density
                if len(out.log_density):
                    out.log_density[row] = log_density
                    moments = first[:, t], second[:, t]
                    predict_row(rows, row, state, given, weights[t], *moments, bounds, out)
            for k in range(n_components):
                spread, total = np.zeros((d, d)), 0.0
                for t in range(count):
                    row, weight = start + t, weights[t, k]
                    total += weight
                    set_errors(rows.values[row], k, state, given, first[k, t], vector)
                    for column in given.missing:
                        vector[p + column] = HALF_NORMAL_MEAN
                    for i, column in enumerate(given.observed):
                        vector[p + column] = first[k, t, i]
                        for j in range(d):
                            spread[i, j] += weight * second[k, t, i, j]
                    for i in range(2 * p):
                        stats.total[k, i] += weight * vector[i]
                        for j in range(2 * p):
                            stats.scatter[k, i, j] += weight * vector[i] * vector[j]
                    for j in range(rows.codes.shape[1]):
                        if rows.codes[row, j] >= 0:
                            stats.level_counts[rows.codes[row, j], k] += weight
                stats.count[k] += total
                _add_spread(k, total, spread, state, given, stats.scatter[k])
    return stats
