"""One Gibbs update of all the parameters that `hyperparameters` describes, given the signals.

The matrices of `WIDTH` components are worked on at once, each in a lane, as in `kernels.tiles`.
Such a block holds them as packed lower triangles, with one vector for each entry. Lanes past the
last component hold the identity, and are thrown away.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.adaptive.hyperparameters import (
    LOG_SD,
    LOG_SHARING_MEANS,
    AdaptiveState,
    Hyperprior,
    degrees_of_freedom,
    draw_anchor_precision,
    draw_anchors,
    draw_centre,
    draw_stretches,
    draw_typical,
)
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.lanes import WIDTH, load, splat, store, sum_of_lanes
from mixmodels.kernels.matrices import log_determinant
from mixmodels.kernels.records import Statistics
from mixmodels.kernels.tiles import gram_entry, invert_factor, new_vectors

# The Metropolis step of `sharing` has a random size, since its posterior may have any width. The
# smallest is exp(-this) times the largest.
_STEP_RANGE = 4.0


@leaf
def _set_scatter(
    k: int, stats: Statistics, state: AdaptiveState, shrinkage: float, packed: Array
) -> None:
    """Set component k's lane to the scatter of its signals and its anchor about their common mean.

    The anchor counts as `shrinkage` more rows.
    """
    d = len(state.centre)
    line = (k >> 3) * (d * (d + 1) // 2)
    for i in range(d):
        anchor_i = shrinkage * (state.anchor[k, i] - stats.center[k, i])
        mean_i = (stats.total[k, i] + anchor_i) / (stats.count[k] + shrinkage)
        for j in range(i + 1):
            away = state.anchor[k, j] - stats.center[k, j]
            total = stats.total[k, j] + shrinkage * away
            packed[line + j, k & 7] = stats.scatter[k, i, j] + anchor_i * away - mean_i * total
        line += i + 1


@inner
def _factor_rates(
    stats: Statistics, state: AdaptiveState, sharing: Array, logdet_typical: float
) -> tuple[Array, float]:
    """The inverse factors of the precisions' posterior rates, given this `sharing`.

    Also returns the log posterior of `sharing`, with the means and precisions integrated out.
    """
    n_components, d = state.mu.shape
    n_blocks = (n_components + WIDTH - 1) // WIDTH
    size = d * (d + 1) // 2
    df = degrees_of_freedom(sharing, d)
    shrinkage = math.exp(sharing[1])
    factors = new_vectors(n_blocks * size)
    posterior_df = new_vectors(n_blocks)
    total = 0.0
    for i in range(2):
        score = (sharing[i] - LOG_SHARING_MEANS[i]) / LOG_SD
        total -= 0.5 * score * score
    for k in range(n_components):
        count = stats.count[k]
        posterior_df[k >> 3, k & 7] = df + count
        if count > 0.0:
            _set_scatter(k, stats, state, shrinkage, factors)
        stretch = state.stretch[k]
        line = (k >> 3) * size
        for i in range(d):
            for j in range(i + 1):
                factors[line + j, k & 7] += df * stretch[i] * state.typical[i, j] * stretch[j]
            line += i + 1
            total += df * math.log(stretch[i])
            if count > 0.0:
                total += math.lgamma(0.5 * (df + count - i)) - math.lgamma(0.5 * (df - i))
        total += 0.5 * df * (d * math.log(df) + logdet_typical)
        total += 0.5 * d * math.log(shrinkage / (count + shrinkage))
    for spare in range(n_components, n_blocks * WIDTH):
        for i in range(d):
            factors[(spare >> 3) * size + i * (i + 3) // 2, spare & 7] = 1.0
    for block in range(n_blocks):
        half_logdet = invert_factor(factors, block * size, d)
        total -= sum_of_lanes(load(posterior_df, block) * half_logdet)
    return factors, total


@leaf
def _draw_mean(
    k: int, stats: Statistics, state: AdaptiveState, roots: Array, rng: np.random.Generator
) -> None:
    """Component k's lane of `roots` holds the packed W for which W'W is its signal's covariance."""
    shrinkage = math.exp(state.sharing[1])
    weight = stats.count[k] + shrinkage
    for i in range(len(state.centre)):
        total = stats.total[k, i] + shrinkage * (state.anchor[k, i] - stats.center[k, i])
        state.mu[k, i] = stats.center[k, i] + total / weight
        noise = rng.standard_normal() / math.sqrt(weight)
        for j in range(i + 1):
            state.mu[k, j] += roots[i * (i + 1) // 2 + j, k & 7] * noise


@leaf
def _unpack(packed: Array, first: int, matrices: Array) -> None:
    """From one block's lanes to whole `matrices`, from component `first` onwards."""
    for lane in range(min(WIDTH, len(matrices) - first)):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                value = packed[i * (i + 1) // 2 + j, lane]
                matrices[first + lane, i, j] = value
                matrices[first + lane, j, i] = value


@inner
def _draw_components(
    stats: Statistics, state: AdaptiveState, factors: Array, rng: np.random.Generator
) -> None:
    """Each precision, and each mean given it. `cov` is left as the signal's covariance."""
    n_components, d = state.mu.shape
    df = degrees_of_freedom(state.sharing, d)
    size = d * (d + 1) // 2
    start = signed(0)
    work = new_vectors(size)
    for first in range(0, n_components, WIDTH):
        n_lanes = min(WIDTH, n_components - first)
        root = (first >> 3) * size
        # Bartlett's factor times the inverse factor of the rate is a root of the precision.
        for i in range(d - 1, -1, -1):
            for j in range(i + 1):
                store(work, j, splat(1.0 if j == i else 0.0))
            for lane in range(n_lanes):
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
        for k in range(first, first + n_lanes):
            _draw_mean(k, stats, state, work, rng)
        for i in range(d):  # a line is read for the last time as it is overwritten
            for j in range(i + 1):
                store(work, i * (i + 1) // 2 + j, gram_entry(work, start, d, i, j))
        _unpack(work, first, state.cov)


@kernel
def draw_parameters(
    stats: Statistics, state: AdaptiveState, prior: Hyperprior, rng: np.random.Generator
) -> None:
    """`stats` are those of the rows' signals."""
    n_components, d = state.mu.shape
    draw_anchors(state, rng)
    draw_anchor_precision(stats.count, state, rng)
    draw_centre(stats.count, state, prior, rng)
    draw_stretches(stats.count, state, rng)
    draw_typical(stats.count, state, prior, rng)

    step = math.exp(-_STEP_RANGE * rng.random())
    proposal = np.zeros(2)
    proposal[0] = state.sharing[0] + step * rng.standard_normal()
    proposal[1] = state.sharing[1] + math.sqrt(step / d) * rng.standard_normal()
    logdet = log_determinant(state.typical)
    factors, log_posterior = _factor_rates(stats, state, state.sharing, logdet)
    proposed_factors, proposed_log_posterior = _factor_rates(stats, state, proposal, logdet)
    if -rng.standard_exponential() < proposed_log_posterior - log_posterior:
        state.sharing[0] = proposal[0]
        state.sharing[1] = proposal[1]
        factors = proposed_factors

    _draw_components(stats, state, factors, rng)
    for k in range(n_components):
        for i in range(d):
            state.cov[k, i, i] += prior.floor[i]
