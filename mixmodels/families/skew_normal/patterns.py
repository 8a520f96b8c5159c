"""What a skew-normal component says about one missing pattern (Lin and Lin 2009, Theorem 2).

A row is location + skew * u + e, with half-normal u and normal e. Given the observed cells o,
u[o] is a truncated normal, u[m] keeps its prior, and e[m] is a regression on e[o].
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


class SkewState(NamedTuple):
    """The parameters of a mixture of skew normals. The first three are those of any mixture."""

    log_weights: Array
    log_levels: Array
    concentration: Array
    location: Array  # (K, p)
    skew: Array  # (K, p)
    scale: Array  # (K, p, p)
    shared_scale: Array  # (p, p)


class Conditioned(NamedTuple):
    """For K components, d observed columns and m missing ones."""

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
    n_components, p = state.location.shape
    m = rows.n_missing[pattern]
    d, columns = p - m, rows.columns[pattern]
    given = Conditioned(
        columns[:d],
        columns[d:],
        np.zeros(n_components),
        np.zeros((n_components, d, d)),
        np.zeros((n_components, d, d)),
        np.zeros((n_components, d, d)),
        np.zeros((n_components, m, d)),
        np.zeros((n_components, m, m)),
    )
    ordered, omega, corner = np.zeros((p, p)), np.zeros((d, d)), np.zeros((d, d))
    for k in range(n_components):
        skew = state.skew[k]
        for i in range(p):
            for j in range(p):
                ordered[i, j] = state.scale[k, columns[i], columns[j]]
        root = cholesky(ordered)
        for i in range(d):
            for j in range(d):
                omega[i, j], corner[i, j] = ordered[i, j], root[i, j]
            omega[i, i] += skew[columns[i]] ** 2
        whitener = invert_lower(cholesky(omega))
        copy_matrix(gram(whitener), given.precision[k])
        given.constant[k] = state.log_weights[k] + d * math.log(HALF_NORMAL_MEAN)
        for i in range(d):
            given.constant[k] += math.log(whitener[i, i])
        whitener = invert_lower(corner)
        # This form of Delta, unlike I - Lambda inv(Omega) Lambda, stays definite as Sigma shrinks.
        latent = gram(whitener)
        for i in range(d):
            for j in range(d):
                latent[i, j] *= skew[columns[i]] * skew[columns[j]]
            latent[i, i] += 1.0
        copy_matrix(latent, given.latent_precision[k])
        copy_matrix(inverse(latent), given.latent_cov[k])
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
    """The log weight and density but for the orthant probability. Sets the mean of u[o]."""
    score, observed = given.constant[k], given.observed
    for j in range(rows.codes.shape[1]):
        if rows.codes[row, j] >= 0:
            score += state.log_levels[rows.codes[row, j], k]
    for i, column in enumerate(observed):
        pull = 0.0
        for j, other in enumerate(observed):
            pull += given.precision[k, i, j] * (rows.values[row, other] - state.location[k, other])
        score -= 0.5 * pull * (rows.values[row, column] - state.location[k, column])
        latent_mean[i] = state.skew[k, column] * pull
    return score


@leaf
def set_errors(
    values: Array, k: int, state: SkewState, given: Conditioned, latent: Array, errors: Array
) -> None:
    """Set `errors` (p,) to the mean of e, given u[o] = `latent`."""
    for i, column in enumerate(given.observed):
        errors[column] = (
            values[column] - state.location[k, column] - state.skew[k, column] * latent[i]
        )
    for i, column in enumerate(given.missing):
        errors[column] = 0.0
        for j, other in enumerate(given.observed):
            errors[column] += given.slopes[k, i, j] * errors[other]


@leaf
def normalise(scores: Array) -> float:
    """Replace log scores by probabilities, and return the log of their sum."""
    largest, total = -math.inf, 0.0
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
    """Equation 13, from the mean `first` (K, d) and covariance `second` (K, d, d) of u[o].

    Bounds truncate the normal that has each component's conditional mean and variance.
    """
    errors = np.zeros(state.location.shape)
    for k in range(len(weights)):
        out.responsibilities[row, k] = weights[k]
        set_errors(rows.values[row], k, state, given, first[k], errors[k])
    for i, column in enumerate(given.missing):
        mass = moment = 0.0
        for k in range(len(weights)):
            skew, slopes = state.skew[k], given.slopes[k, i]
            mean = state.location[k, column] + skew[column] * HALF_NORMAL_MEAN + errors[k, column]
            variance = skew[column] ** 2 * HALF_NORMAL_VARIANCE
            for j in range(i + 1):
                variance += given.noise_root[k, i, j] ** 2
            for a, one in enumerate(given.observed):
                for b, two in enumerate(given.observed):
                    variance += slopes[a] * skew[one] * second[k, a, b] * skew[two] * slopes[b]
            lower, upper = bounds[column, 0], bounds[column, 1]
            inside, mean = bounded_moments(mean, math.sqrt(variance), lower, upper)
            mass += weights[k] * inside
            moment += weights[k] * inside * mean
        out.means[row, column] = moment / mass
