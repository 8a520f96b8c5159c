"""What a skew-normal component says about one missing pattern (Lin and Lin 2009, Theorem 2).

A row is location + skew * u + e. The latents u are independent half-normals, one for each column,
and the errors e are normal with covariance `scale`, the paper's Sigma. Write o for the observed
columns and m for the missing ones. Given the observed cells, u[o] is a normal truncated to be
positive, u[m] keeps its prior, and e[m] is a regression on e[o].
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf
from mixmodels.kernels.matrices import cholesky, copy_matrix, gram, inverse, invert_lower
from mixmodels.kernels.normal import bounded_moments
from mixmodels.kernels.records import Predictions, Rows

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
# A drawn latent is raised to this, so that rounding cannot make it zero.
LEAST_LATENT = 1e-300


class SkewState(NamedTuple):
    """The parameters of a mixture of skew normals. The first three are those of any mixture."""

    log_weights: Array  # (K,)
    log_levels: Array  # (L, K)
    concentration: Array  # (1,)
    location: Array  # (K, p)
    skew: Array  # (K, p)
    scale: Array  # (K, p, p)
    shared_scale: Array  # (p, p)


class Conditioned(NamedTuple):
    """What all rows of a pattern share, for K components, d observed columns and m missing ones."""

    observed: Array  # (d,)
    missing: Array  # (m,)
    constant: Array  # (K,) the log weight and the density's normalising terms
    precision: Array  # (K, d, d) of Omega[o, o] = Sigma[o, o] + diag(skew[o])**2
    latent_precision: Array  # (K, d, d) of u[o], before truncation
    latent_cov: Array  # (K, d, d), the paper's Delta
    slopes: Array  # (K, m, d) of e[m] on e[o]
    noise_root: Array  # (K, m, m), the Cholesky factor of that regression's residual covariance


@inner
def condition(rows: Rows, pattern: int, state: SkewState) -> Conditioned:
    """Compute the matrices that all rows of a pattern share, for every component."""
    n_components, p = state.location.shape
    columns = rows.columns[pattern]
    m = rows.n_missing[pattern]
    d = p - m
    given = Conditioned(
        observed=columns[:d],
        missing=columns[d:],
        constant=np.zeros(n_components),
        precision=np.zeros((n_components, d, d)),
        latent_precision=np.zeros((n_components, d, d)),
        latent_cov=np.zeros((n_components, d, d)),
        slopes=np.zeros((n_components, m, d)),
        noise_root=np.zeros((n_components, m, m)),
    )
    ordered = np.zeros((p, p))  # Sigma, with the observed columns first
    omega = np.zeros((d, d))
    observed_root = np.zeros((d, d))  # the Cholesky factor of Sigma[o, o]
    for k in range(n_components):
        skew = state.skew[k]
        for i in range(p):
            for j in range(p):
                ordered[i, j] = state.scale[k, columns[i], columns[j]]
        root = cholesky(ordered)
        for i in range(d):
            for j in range(d):
                omega[i, j] = ordered[i, j]
                observed_root[i, j] = root[i, j]
            omega[i, i] += skew[columns[i]] ** 2

        # The density has the constant (2 / sqrt(2 pi))**d / sqrt(det Omega), and 2 / sqrt(2 pi)
        # equals the half-normal's mean.
        omega_whitener = invert_lower(cholesky(omega))
        copy_matrix(gram(omega_whitener), given.precision[k])
        given.constant[k] = state.log_weights[k] + d * math.log(HALF_NORMAL_MEAN)
        for i in range(d):
            given.constant[k] += math.log(omega_whitener[i, i])

        # With Lambda = diag(skew[o]), Delta is inv(I + Lambda inv(Sigma[o, o]) Lambda). Unlike the
        # form I - Lambda inv(Omega) Lambda, this stays positive definite as Sigma shrinks.
        whitener = invert_lower(observed_root)
        latent_precision = gram(whitener)
        for i in range(d):
            for j in range(d):
                latent_precision[i, j] *= skew[columns[i]] * skew[columns[j]]
            latent_precision[i, i] += 1.0
        copy_matrix(latent_precision, given.latent_precision[k])
        copy_matrix(inverse(latent_precision), given.latent_cov[k])

        for i in range(m):
            for j in range(d):
                for link in range(j, d):
                    given.slopes[k, i, j] += root[d + i, link] * whitener[link, j]
            for j in range(i + 1):
                given.noise_root[k, i, j] = root[d + i, d + j]
    return given


@leaf
def normal_part(
    rows: Rows, row: int, k: int, state: SkewState, given: Conditioned, latent_mean: Array
) -> float:
    """The log of component k's weight times its density of a row, less the orthant probability.

    Also sets `latent_mean` (d,) to the mean of u[o] before truncation.
    """
    observed = given.observed
    score = given.constant[k]
    for j in range(rows.codes.shape[1]):
        if rows.codes[row, j] >= 0:
            score += state.log_levels[rows.codes[row, j], k]
    for i, column in enumerate(observed):
        scaled = 0.0  # entry i of precision @ residual
        for j, other in enumerate(observed):
            residual = rows.values[row, other] - state.location[k, other]
            scaled += given.precision[k, i, j] * residual
        score -= 0.5 * scaled * (rows.values[row, column] - state.location[k, column])
        latent_mean[i] = state.skew[k, column] * scaled
    return score


@leaf
def set_errors(
    values: Array, k: int, state: SkewState, given: Conditioned, latent: Array, errors: Array
) -> None:
    """Set `errors` (p,) to the mean of e, given u[o] = `latent`."""
    for i, column in enumerate(given.observed):
        residual = values[column] - state.location[k, column]
        errors[column] = residual - state.skew[k, column] * latent[i]
    for i, column in enumerate(given.missing):
        errors[column] = 0.0
        for j, other in enumerate(given.observed):
            errors[column] += given.slopes[k, i, j] * errors[other]


@leaf
def normalise(scores: Array) -> float:
    """Replace log scores by probabilities, and return the log of their sum."""
    largest = -math.inf
    total = 0.0
    for score in scores:
        largest = max(largest, score)
    for k in range(len(scores)):
        scores[k] = math.exp(scores[k] - largest)
        total += scores[k]
    for k in range(len(scores)):
        scores[k] /= total
    return largest + math.log(total)


@inner
def predict_row(
    rows: Rows,
    row: int,
    state: SkewState,
    given: Conditioned,
    weights: Array,
    first: Array,
    second: Array,
    bounds: Array,
    out: Predictions,
) -> None:
    """Fill a row's responsibilities and the means of its missing cells in `out` (equation 13).

    `weights` (K,) are the responsibilities. `first` (K, d) and `second` (K, d, d) are the mean and
    covariance of u[o]. For `bounds` (p, 2), a cell's distribution under each component is taken
    to be the normal with the same mean and variance.
    """
    errors = np.zeros(state.location.shape)
    for k in range(len(weights)):
        out.responsibilities[row, k] = weights[k]
        set_errors(rows.values[row], k, state, given, first[k], errors[k])
    for i, column in enumerate(given.missing):
        total_weight = weighted_sum = 0.0
        for k in range(len(weights)):
            skew = state.skew[k]
            slopes = given.slopes[k, i]
            mean = state.location[k, column] + skew[column] * HALF_NORMAL_MEAN + errors[k, column]
            # The variance comes from the cell's own latent, the regression's noise, and u[o].
            variance = skew[column] ** 2 * HALF_NORMAL_VARIANCE
            for j in range(i + 1):
                variance += given.noise_root[k, i, j] ** 2
            for a, column_a in enumerate(given.observed):
                effect_a = slopes[a] * skew[column_a]
                for b, column_b in enumerate(given.observed):
                    variance += effect_a * second[k, a, b] * skew[column_b] * slopes[b]
            lower, upper = bounds[column, 0], bounds[column, 1]
            mass, mean = bounded_moments(mean, math.sqrt(variance), lower, upper)
            total_weight += weights[k] * mass
            weighted_sum += weights[k] * mass * mean
        out.means[row, column] = weighted_sum / total_weight
