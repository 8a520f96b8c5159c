"""The exact E-step and predictions for rows with censored cells.

Given a row's measured cells, its censored cells are a normal truncated to an orthant. Its missing
cells are a regression on both. With the columns in that order, the covariance's Cholesky factor
splits the row into three uncorrelated parts, whose means and covariances simply add.

A censored cell's excess is how far its value lies past its limit, and so is always positive.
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

# The status of a cell. ABOVE and BELOW say on which side of its limit a censored value lies.
MEASURED, ABOVE, BELOW, MISSING = range(4)


@leaf
def _add_products(left: Array, right: Array, weight: float, total: Array) -> None:
    """total += weight * left @ right'."""
    for i in range(len(left)):
        for j in range(len(right)):
            for link in range(left.shape[1]):
                total[i, j] += weight * left[i, link] * right[j, link]


@inner
def _order_by_status(status: Array) -> tuple[Array, int, int]:
    """The columns sorted by status, and the numbers of measured and of censored ones."""
    order = np.zeros(len(status), np.int64)
    ends = np.zeros(MISSING + 1, np.int64)
    size = 0
    for kind in range(MISSING + 1):
        for j in range(len(status)):
            if status[j] == kind:
                order[size] = j
                size += 1
        ends[kind] = size
    return order, ends[MEASURED], ends[BELOW] - ends[MEASURED]


@inner
def _condition(
    values: Array,
    status: Array,
    mu: Array,
    cov: Array,
    scores: Array,
    residuals: Array,
    covariances: Array,
) -> None:
    """Condition one component on n rows that have the same `status` (p,).

    The three results must start as zeros. `scores` (n,) gets the log densities. `residuals` (n, p)
    and `covariances` (n, p, p) get the conditional mean and covariance of each row minus `mu`.
    """
    n, p = values.shape
    order, n_measured, n_censored = _order_by_status(status)
    first_missing = n_measured + n_censored
    ordered = np.zeros((p, p))
    for i in range(p):
        for j in range(p):
            ordered[i, j] = cov[order[i], order[j]]
    root = cholesky(ordered)
    whitener = invert_lower(root)

    # Given the measured cells, the excesses have the covariance `excess_cov` before truncation.
    # `slopes` are those of the whole row on the excesses, and `noise_cov` is what remains.
    excess_root = np.zeros((n_censored, n_censored))
    slopes = np.zeros((p, n_censored))
    noise_root = np.zeros((p, p - first_missing))
    for a in range(n_censored):
        sign = 1.0 if status[order[n_measured + a]] == ABOVE else -1.0
        for b in range(a + 1):
            excess_root[a, b] = sign * root[n_measured + a, n_measured + b]
        for i in range(n_measured, p):
            for j in range(n_measured + a, first_missing):
                slopes[order[i], a] += sign * root[i, j] * whitener[j, n_measured + a]
    for i in range(first_missing, p):
        for j in range(first_missing, i + 1):
            noise_root[order[i], j - first_missing] = root[i, j]
    excess_cov = np.zeros((n_censored, n_censored))
    noise_cov = np.zeros((p, p))
    _add_products(excess_root, excess_root, 1.0, excess_cov)
    _add_products(noise_root, noise_root, 1.0, noise_cov)

    # Condition each row on its measured cells, one at a time.
    excess_means = np.zeros((n, n_censored))
    for row in range(n):
        for j in range(n_measured):
            column = order[j]
            white = (values[row, column] - mu[column] - residuals[row, column]) / root[j, j]
            scores[row] += math.log(whitener[j, j]) - LOG_ROOT_TWO_PI - 0.5 * white * white
            for i in range(j, p):
                residuals[row, order[i]] += root[i, j] * white
        for a in range(n_censored):
            column = order[n_measured + a]
            above_limit = mu[column] + residuals[row, column] - values[row, column]
            excess_means[row, a] = above_limit if status[column] == ABOVE else -above_limit

    # Truncate the excesses, and carry the change in their moments to the whole row.
    log_mass = np.zeros(n)
    truncated_means = np.zeros((n, n_censored))
    truncated_covs = np.zeros((n, n_censored, n_censored))
    truncated_moments(excess_means, excess_cov, log_mass, truncated_means, truncated_covs)
    cross_cov = np.zeros((p, n_censored))  # of the row with the excesses
    for row in range(n):
        scores[row] += log_mass[row]
        for i in range(p):
            for a in range(n_censored):
                residuals[row, i] += slopes[i, a] * (truncated_means[row, a] - excess_means[row, a])
                cross_cov[i, a] = 0.0
            for j in range(p):
                covariances[row, i, j] = noise_cov[i, j]
        _add_products(slopes, truncated_covs[row], 1.0, cross_cov)
        _add_products(cross_cov, slopes, 1.0, covariances[row])


@kernel
def expected_statistics(
    values: Array,
    status: Array,
    codes: Array,
    row_weights: Array,
    starts: Array,
    state: GaussianState,
    out: Predictions,
) -> Statistics:
    """The E-step. It also fills `out`, whose means must start as zeros.

    `values` (n, p) holds the limit of a censored cell. The rows between two neighbouring `starts`
    have the same `status` (n, p).
    """
    n_components, p = state.mu.shape
    stats = new_statistics(state.mu, len(state.log_levels))
    for run in range(len(starts) - 1):
        start = starts[run]
        n = starts[run + 1] - start
        scores = np.zeros((n_components, n))
        residuals = np.zeros((n_components, n, p))
        covariances = np.zeros((n_components, n, p, p))
        for k in range(n_components):
            _condition(
                values[start : start + n],
                status[start],
                state.mu[k],
                state.cov[k],
                scores[k],
                residuals[k],
                covariances[k],
            )

        log_joint = np.zeros(n_components)
        shares = np.zeros(n_components)
        for t in range(n):
            row = start + t
            for k in range(n_components):
                log_joint[k] = state.log_weights[k] + scores[k, t]
                for level in codes[row]:
                    if level >= 0:
                        log_joint[k] += state.log_levels[level, k]
            out.log_density[row] = log_total(log_joint)
            stats.loglik[0] += row_weights[row] * out.log_density[row]
            # Far in the tail, the log density is so large that rounding loses the log of the sum.
            # The shares would then add up to more than one, so they are normalised again.
            total = 0.0
            for k in range(n_components):
                shares[k] = math.exp(log_joint[k] - out.log_density[row])
                total += shares[k]
            for k in range(n_components):
                share = shares[k] / total
                out.responsibilities[row, k] = share
                weight = row_weights[row] * share
                stats.count[k] += weight
                for level in codes[row]:
                    if level >= 0:
                        stats.level_counts[level, k] += weight
                for i in range(p):
                    residual = residuals[k, t, i]
                    out.means[row, i] += share * (state.mu[k, i] + residual)
                    stats.total[k, i] += weight * residual
                    for j in range(p):
                        product = covariances[k, t, i, j] + residual * residuals[k, t, j]
                        stats.scatter[k, i, j] += weight * product
    return stats
