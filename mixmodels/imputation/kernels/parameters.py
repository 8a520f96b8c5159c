"""The P-step of a mixture that learns how much its components share.

    precision[k] ~ Wishart(df, inv(df * typical))       typical ~ Wishart(d + 1, VARIANCE / (d + 1))
    mu[k] ~ N(centre, cov[k] / shrinkage)               centre ~ N(0, CENTRE_SD**2)
    weights ~ Dirichlet(WEIGHT_COUNT)                   log(df - d - 1), log(shrinkage) ~ normal

Components lie in lanes, as in `tiles`, and their number is a multiple of the lanes'.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.lanes import WIDTH, load, splat, store, sum_of_lanes
from mixmodels.kernels.matrices import copy_matrix, log_determinant, solve_and_perturb
from mixmodels.kernels.records import Statistics
from mixmodels.kernels.tiles import gram_entry, invert_factor, new_vectors
from mixmodels.kernels.wishart import draw_wishart

VARIANCE, CENTRE_SD, WEIGHT_COUNT = 0.5, 2.0, 1.0
LOG_MEANS, LOG_SDS = (3.0, -0.5), (1.5, 1.5)


class State(NamedTuple):
    log_weights: Array  # (K,)
    mu: Array  # (K, d)
    cov: Array  # (K, d, d)
    precision: Array  # (K, d, d)
    typical: Array  # (d, d)
    centre: Array  # (d,)
    sharing: Array  # log(df - d - 1) and log(shrinkage)


@inner
def _draw_shared(count: Array, state: State, rng: np.random.Generator) -> None:
    """Given the occupied components. The empty ones would only hold these where they are."""
    d, centre = len(state.centre), state.centre
    df, shrinkage = d + 1.0 + math.exp(state.sharing[0]), math.exp(state.sharing[1])
    rate, precision, pull, noise = np.zeros((d, d)), np.zeros((d, d)), np.zeros(d), np.zeros(d)
    degrees = d + 1.0
    for i in range(d):
        rate[i, i], precision[i, i] = degrees / VARIANCE, 1.0 / (CENTRE_SD * CENTRE_SD)
        noise[i] = rng.standard_normal()
    for k in range(len(count)):
        degrees += df * (count[k] > 0.0)
        for i in range(d * (count[k] > 0.0)):
            for j in range(d):
                rate[i, j] += df * state.precision[k, i, j]
                precision[i, j] += shrinkage * state.precision[k, i, j]
                pull[j] += shrinkage * state.precision[k, i, j] * state.mu[k, i]
    copy_matrix(draw_wishart(degrees, rate, rng), state.typical)
    drawn = solve_and_perturb(precision, pull, noise)
    for i in range(d):
        centre[i] = drawn[i]


@leaf
def _factor_scales(
    stats: Statistics, state: State, sharing: Array, floor: Array, logdet: float, factors: Array
) -> float:
    """Set the inverse factors of the covariances' posterior scales. Returns the log posterior of
    `sharing` with the components integrated out. `logdet` is that of `typical`."""
    (n_components, d), total = state.mu.shape, 0.0
    df, shrinkage, size = d + 1.0 + math.exp(sharing[0]), math.exp(sharing[1]), d * (d + 1) // 2
    for i in range(2):
        total -= 0.5 * (sharing[i] - LOG_MEANS[i]) * (sharing[i] - LOG_MEANS[i]) / LOG_SDS[i] ** 2
    gap = factors[len(factors) - d :]
    for k in range(n_components):
        count, at = stats.count[k], (k >> 3) * size
        # The prior's centre counts as `shrinkage` more rows.
        share = 1.0 / (count + shrinkage)
        for i in range(d):
            away = gap[i, 0] = state.centre[i] - stats.center[k, i]
            whole = gap[i, 1] = stats.total[k, i] + shrinkage * away
            for j in range(i + 1):
                value = df * state.typical[i, j] + stats.scatter[k, i, j]
                factors[at + j, k & 7] = (
                    value + shrinkage * away * gap[j, 0] - share * whole * gap[j, 1]
                )
            factors[at + i, k & 7] += count * floor[i]
            at += i + 1
            if count > 0.0:
                total += math.lgamma(0.5 * (df + count - i)) - math.lgamma(0.5 * (df - i))
        total += 0.5 * (d * math.log(shrinkage * share) + df * (d * math.log(df) + logdet))
    for block in range(n_components >> 3):
        half_logdet = invert_factor(factors, block * size, d)
        total -= sum_of_lanes((load(stats.count, block) + df) * half_logdet)
    return total


@leaf
def _draw_components(
    stats: Statistics, state: State, factors: Array, work: Array, rng: np.random.Generator
) -> None:
    """Bartlett's factor times the inverse factor of the scale is a root of the precision."""
    n_components, d = state.mu.shape
    df, shrinkage = d + 1.0 + math.exp(state.sharing[0]), math.exp(state.sharing[1])
    size, start = d * (d + 1) // 2, signed(0)
    for block in range(n_components >> 3):
        first, root = block * WIDTH, block * size
        for i in range(d - 1, -1, -1):
            for lane in range(WIDTH):
                shape = 0.5 * (df + stats.count[first + lane] - d + 1 + i)
                work[i, lane] = math.sqrt(2.0 * rng.standard_gamma(shape))
                for j in range(i):
                    work[j, lane] = rng.standard_normal()
            for j in range(i + 1):
                value = splat(0.0)
                for link in range(j, i + 1):
                    value += load(work, link) * load(factors, root + link * (link + 1) // 2 + j)
                store(factors, root + i * (i + 1) // 2 + j, value)
        for i in range(d):
            for j in range(i + 1):
                store(work, i * (i + 1) // 2 + j, gram_entry(factors, root, d, i, j))
        _unpack(work, first, state.precision)
        invert_factor(work, start, d)
        for k in range(first, first + WIDTH):
            weight = stats.count[k] + shrinkage
            for i in range(d):
                shift = stats.total[k, i] + shrinkage * (state.centre[i] - stats.center[k, i])
                state.mu[k, i], noise = stats.center[k, i] + shift / weight, rng.standard_normal()
                for j in range(i + 1):
                    state.mu[k, j] += work[i * (i + 1) // 2 + j, k & 7] * noise / math.sqrt(weight)
        for i in range(d):  # a line is read for the last time as it is overwritten
            for j in range(i + 1):
                store(work, i * (i + 1) // 2 + j, gram_entry(work, start, d, i, j))
        _unpack(work, first, state.cov)


@leaf
def _unpack(packed: Array, first: int, matrices: Array) -> None:
    for lane in range(WIDTH):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                value = packed[i * (i + 1) // 2 + j, lane]
                matrices[first + lane, i, j] = matrices[first + lane, j, i] = value


@kernel
def draw_parameters(
    stats: Statistics, state: State, floor: Array, rng: np.random.Generator
) -> None:
    """Each row adds `floor` (d,) to its component's scatter, as noise of that variance would."""
    n_components, d = state.mu.shape
    _draw_shared(stats.count, state, rng)
    size, logdet, trial = d * (d + 1) // 2, log_determinant(state.typical), np.zeros(2)
    factors = new_vectors(size * (n_components >> 3) + d)
    others = new_vectors(size * (n_components >> 3) + d)
    step = math.exp(-4.0 * rng.random())
    trial[0] = state.sharing[0] + step * rng.standard_normal()
    trial[1] = state.sharing[1] + math.sqrt(step) * rng.standard_normal() / math.sqrt(d)
    current = _factor_scales(stats, state, state.sharing, floor, logdet, factors)
    proposed = _factor_scales(stats, state, trial, floor, logdet, others)
    if math.log(rng.random()) < proposed - current:
        state.sharing[0], state.sharing[1], factors, others = trial[0], trial[1], others, factors
    _draw_components(stats, state, factors, others, rng)
    total = 0.0
    for k in range(n_components):
        state.log_weights[k] = rng.standard_gamma(WEIGHT_COUNT + stats.count[k])
        total += state.log_weights[k]
    for k in range(n_components):
        state.log_weights[k] = math.log(max(state.log_weights[k] / total, 1e-30))
