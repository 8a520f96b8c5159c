"""The exact E-step and predictions for rows with censored cells.

Given a row's measured cells, its censored ones are a normal truncated to an orthant, and its
missing ones a regression on both. In the Cholesky factor's coordinates the three are uncorrelated.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.matrices import cholesky, invert_lower
from mixmodels.kernels.normal import LOG_ROOT_TWO_PI
from mixmodels.kernels.orthant.moments import truncated_moments
from mixmodels.kernels.records import Predictions, Statistics
from mixmodels.kernels.statistics import new_statistics
from mixmodels.mixtures.kernels.discrete import log_total

MEASURED, ABOVE, BELOW, MISSING = range(4)


@leaf
def _add_products(left: Array, right: Array, weight: float, total: Array) -> None:
    """total += weight * left @ right'."""
    for i in range(len(left)):
        for j in range(len(right)):
            for link in range(left.shape[1]):
                total[i, j] += weight * left[i, link] * right[j, link]


@inner
def _condition(
    values: Array,
    status: Array,
    mu: Array,
    cov: Array,
    scores: Array,
    residuals: Array,
    spreads: Array,
) -> None:
    """For rows of one `status` (p,) under one component: add their log densities to `scores`, and
    set the mean and covariance of each one's residual."""
    (n, p), order, size = values.shape, np.zeros(len(mu), np.int64), 0
    ends = np.zeros(4, np.int64)
    for kind in range(4):
        for j in range(p):
            if status[j] == kind:
                order[size], size = j, size + 1
        ends[kind] = size
    o, q, ordered = ends[MEASURED], ends[BELOW] - ends[MEASURED], np.zeros((p, p))
    for i in range(p):
        for j in range(p):
            ordered[i, j] = cov[order[i], order[j]]
    root = cholesky(ordered)
    whitener = invert_lower(root)
    # The excess is how far a censored cell lies past its limit, and `effect` carries it to the row.
    excess_root, effect, free = np.zeros((q, q)), np.zeros((p, q)), np.zeros((p, p - o - q))
    for a in range(q):
        sign = 1.0 if status[order[o + a]] == ABOVE else -1.0
        for b in range(a + 1):
            excess_root[a, b] = sign * root[o + a, o + b]
        for i in range(o, p):
            for b in range(a, q):
                effect[order[i], a] += sign * root[i, o + b] * whitener[o + b, o + a]
    for i in range(o + q, p):
        for j in range(o + q, i + 1):
            free[order[i], j - o - q] = root[i, j]
    excess_cov, free_cov, means = np.zeros((q, q)), np.zeros((p, p)), np.zeros((n, q))
    _add_products(excess_root, excess_root, 1.0, excess_cov)
    _add_products(free, free, 1.0, free_cov)
    for row in range(n):
        for j in range(o):
            white = (values[row, order[j]] - mu[order[j]] - residuals[row, order[j]]) / root[j, j]
            scores[row] += math.log(whitener[j, j]) - LOG_ROOT_TWO_PI - 0.5 * white * white
            for i in range(j, p):
                residuals[row, order[i]] += root[i, j] * white
        for a in range(q):
            j = order[o + a]
            gap = mu[j] + residuals[row, j] - values[row, j]
            means[row, a] = gap if status[j] == ABOVE else -gap
    log_mass, first, second = np.zeros(n), np.zeros((n, q)), np.zeros((n, q, q))
    truncated_moments(means, excess_cov, log_mass, first, second)
    carried = np.zeros((p, q))
    for row in range(n):
        scores[row] += log_mass[row]
        for i in range(p):
            for a in range(q):
                residuals[row, i] += effect[i, a] * (first[row, a] - means[row, a])
                carried[i, a] = 0.0
            for j in range(p):
                spreads[row, i, j] = free_cov[i, j]
        _add_products(effect, second[row], 1.0, carried)
        _add_products(carried, effect, 1.0, spreads[row])


@kernel
def expected_statistics(
    values: Array,
    status: Array,
    codes: Array,
    starts: Array,
    state: GaussianState,
    out: Predictions,
) -> Statistics:
    """`values` holds a censored cell's limit. Rows between two `starts` have the same `status`."""
    (n_components, p), stats = state.mu.shape, new_statistics(state.mu, len(state.log_levels))
    for run in range(len(starts) - 1):
        start, n = starts[run], starts[run + 1] - starts[run]
        scores, residuals = np.zeros((n_components, n)), np.zeros((n_components, n, p))
        spreads, own = np.zeros((n_components, n, p, p)), np.zeros(n_components)
        for k in range(n_components):
            rows, found = values[start : start + n], (scores[k], residuals[k], spreads[k])
            _condition(rows, status[start], state.mu[k], state.cov[k], *found)
        for t in range(n):
            row = start + t
            for k in range(n_components):
                own[k] = state.log_weights[k] + scores[k, t]
                for level in codes[row]:
                    own[k] += state.log_levels[level, k] if level >= 0 else 0.0
            out.log_density[row] = log_total(own)
            stats.loglik[0] += out.log_density[row]
            # Far out, rounding swallows the log of the sum, and the shares would exceed one.
            total = 0.0
            for k in range(n_components):
                own[k] = math.exp(own[k] - out.log_density[row])
                total += own[k]
            for k in range(n_components):
                weight = out.responsibilities[row, k] = own[k] / total
                stats.count[k] += weight
                for level in codes[row]:
                    if level >= 0:
                        stats.level_counts[level, k] += weight
                for i in range(p):
                    residual = residuals[k, t, i]
                    out.means[row, i] += weight * (state.mu[k, i] + residual)
                    stats.total[k, i] += weight * residual
                    for j in range(p):
                        product = spreads[k, t, i, j] + residual * residuals[k, t, j]
                        stats.scatter[k, i, j] += weight * product
    return stats
