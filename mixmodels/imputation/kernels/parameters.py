"""One Gibbs update of all the parameters of the mixture that `shared` describes.

Components lie in lanes, as in `tiles`, and their number is a multiple of the lanes'. A block of
components has its matrices as packed lower triangles, with one vector for each entry.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.kernels.shared import (
    LOG_SD,
    LOG_SHARING_MEANS,
    WEIGHT_COUNT,
    State,
    degrees_of_freedom,
    draw_anchor_precision,
    draw_anchors,
    draw_centre,
    draw_stretches,
    draw_typical,
)
from mixmodels.kernels.compiler import kernel, leaf, signed
from mixmodels.kernels.lanes import WIDTH, load, splat, store, sum_of_lanes
from mixmodels.kernels.matrices import log_determinant
from mixmodels.kernels.records import Statistics
from mixmodels.kernels.tiles import gram_entry, invert_factor, new_vectors


@leaf
def _set_scatter(
    k: int, stats: Statistics, state: State, shrinkage: float, floor: Array, packed: Array
) -> None:
    """Set component k's lane to the scatter of its rows and its anchor about their common mean.

    The anchor counts as `shrinkage` more rows.
    """
    d = len(floor)
    count = stats.count[k]
    line = (k >> 3) * (d * (d + 1) // 2)
    for i in range(d):
        anchor_i = shrinkage * (state.anchor[k, i] - stats.center[k, i])
        mean_i = (stats.total[k, i] + anchor_i) / (count + shrinkage)
        for j in range(i + 1):
            away = state.anchor[k, j] - stats.center[k, j]
            total = stats.total[k, j] + shrinkage * away
            packed[line + j, k & 7] = stats.scatter[k, i, j] + anchor_i * away - mean_i * total
        packed[line + i, k & 7] += count * floor[i]
        line += i + 1


@leaf
def _factor_rates(
    stats: Statistics,
    state: State,
    sharing: Array,
    floor: Array,
    logdet_typical: float,
    factors: Array,
) -> float:
    """Set the inverse `factors` of the precisions' posterior rates, given this `sharing`.

    They must be zero before. Returns the log posterior of `sharing`, with the means and precisions
    integrated out.
    """
    n_components, d = state.mu.shape
    count = stats.count
    df = degrees_of_freedom(sharing, d)
    shrinkage = math.exp(sharing[1])
    size = d * (d + 1) // 2
    total = 0.0
    for i in range(2):
        score = (sharing[i] - LOG_SHARING_MEANS[i]) / LOG_SD
        total -= 0.5 * score * score
    for k in range(n_components):
        if count[k] > 0.0:
            _set_scatter(k, stats, state, shrinkage, floor, factors)
        stretch = state.stretch[k]
        line = (k >> 3) * size
        for i in range(d):
            for j in range(i + 1):
                factors[line + j, k & 7] += df * stretch[i] * state.typical[i, j] * stretch[j]
            line += i + 1
            total += df * math.log(stretch[i])
            if count[k] > 0.0:
                total += math.lgamma(0.5 * (df + count[k] - i)) - math.lgamma(0.5 * (df - i))
        total += 0.5 * df * (d * math.log(df) + logdet_typical)
        total += 0.5 * d * math.log(shrinkage / (count[k] + shrinkage))
    for block in range(n_components >> 3):
        half_logdet = invert_factor(factors, block * size, d)
        total -= sum_of_lanes((load(count, block) + df) * half_logdet)
    return total


@leaf
def _draw_mean(
    k: int, stats: Statistics, state: State, roots: Array, rng: np.random.Generator
) -> None:
    """Component k's lane of `roots` holds the packed W for which W'W is its covariance."""
    shrinkage = math.exp(state.sharing[1])
    weight = stats.count[k] + shrinkage
    for i in range(len(state.centre)):
        total = stats.total[k, i] + shrinkage * (state.anchor[k, i] - stats.center[k, i])
        state.mu[k, i] = stats.center[k, i] + total / weight
        noise = rng.standard_normal() / math.sqrt(weight)
        for j in range(i + 1):
            state.mu[k, j] += roots[i * (i + 1) // 2 + j, k & 7] * noise


@leaf
def _draw_components(
    stats: Statistics, state: State, factors: Array, work: Array, rng: np.random.Generator
) -> None:
    """Bartlett's factor times the inverse factor of the rate is a root of the precision."""
    n_components, d = state.mu.shape
    count = stats.count
    df = degrees_of_freedom(state.sharing, d)
    size = d * (d + 1) // 2
    start = signed(0)
    for block in range(n_components >> 3):
        first = block * WIDTH
        root = block * size
        for i in range(d - 1, -1, -1):
            for lane in range(WIDTH):
                shape = 0.5 * (df + count[first + lane] - d + 1 + i)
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
            _draw_mean(k, stats, state, work, rng)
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


@leaf
def _draw_weights(count: Array, log_weights: Array, rng: np.random.Generator) -> None:
    total = 0.0
    for k in range(len(count)):
        log_weights[k] = rng.standard_gamma(WEIGHT_COUNT + count[k])
        total += log_weights[k]
    for k in range(len(count)):
        log_weights[k] = math.log(max(log_weights[k] / total, 1e-30))


@kernel
def draw_parameters(
    stats: Statistics, state: State, floor: Array, rng: np.random.Generator
) -> None:
    """Each row adds `floor` (d,) to its component's scatter, as noise of that variance would."""
    n_components, d = state.mu.shape
    size = d * (d + 1) // 2
    draw_anchors(state, new_vectors(size + d), rng)
    draw_anchor_precision(stats.count, state, rng)
    draw_centre(stats.count, state, rng)
    draw_stretches(stats.count, state, rng)
    draw_typical(stats.count, state, rng)

    # A Metropolis step of a random size, since the posterior of `sharing` may have any width.
    step = math.exp(-4.0 * rng.random())
    proposal = np.zeros(2)
    proposal[0] = state.sharing[0] + step * rng.standard_normal()
    proposal[1] = state.sharing[1] + math.sqrt(step / d) * rng.standard_normal()
    n_vectors = size * (n_components >> 3)
    factors = new_vectors(n_vectors)
    spare = new_vectors(n_vectors)
    logdet = log_determinant(state.typical)
    log_ratio = _factor_rates(stats, state, proposal, floor, logdet, spare)
    log_ratio -= _factor_rates(stats, state, state.sharing, floor, logdet, factors)
    if -rng.standard_exponential() < log_ratio:
        state.sharing[0] = proposal[0]
        state.sharing[1] = proposal[1]
        factors, spare = spare, factors

    _draw_components(stats, state, factors, spare, rng)
    _draw_weights(stats.count, state.log_weights, rng)
