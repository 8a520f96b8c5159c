"""A Metropolis move that splits or merges normal components under stick-breaking weights.

The sticks are integrated out, so `mixtures.kernels.sticks.reorder` must follow it.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import (
    GaussianState,
)
from mixmodels.kernels.compiler import inner, kernel, signed
from mixmodels.kernels.matrices import above_floor, copy_matrix, inverse, log_determinant
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.kernels.wishart import draw_inverse_wishart
from mixmodels.mixtures.kernels.centres import conditional_means, conditional_scatter, draw_means
from mixmodels.mixtures.kernels.covariances import ComponentPrior
from mixmodels.mixtures.kernels.discrete import STICKS, DiscretePrior, draw_levels, log_add
from mixmodels.mixtures.kernels.sticks import log_partition_prior

# A split visits rows one by one. Past this many, proposals are spaced to keep their cost level.
ROWS_PER_PROPOSAL = 1000


@inner
def _posterior_scatter(stats: Statistics, state: GaussianState, prior: ComponentPrior) -> Array:
    """Each covariance's inverse Wishart scale, with its mean integrated out."""
    still = np.zeros(stats.center.shape)
    modes = conditional_means(stats, state.cov, prior, still)
    return conditional_scatter(stats, modes, state.shared_scale, prior)


@inner
def _log_evidence(
    stats: Statistics, state: GaussianState, prior: ComponentPrior, discrete: DiscretePrior
) -> float:
    """The marginal likelihood of some groups of rows, less what any grouping of them shares."""
    scatter = _posterior_scatter(stats, state, prior)
    p, starts, total = len(prior.mean), discrete.level_starts, 0.0
    for k in range(len(scatter)):
        count = stats.count[k]
        total += 0.5 * p * math.log(prior.shrinkage / (prior.shrinkage + count))
        total += 0.5 * prior.df * log_determinant(state.shared_scale)
        total -= 0.5 * (prior.df + count) * log_determinant(scatter[k])
        for j in range(p):
            total += math.lgamma(0.5 * (prior.df + count - j)) - math.lgamma(0.5 * (prior.df - j))
        for column in range(len(starts) - 1):
            before = after = 0.0
            for level in range(starts[column], starts[column + 1]):
                pseudo, seen = discrete.level_counts[level], stats.level_counts[level, k]
                total += math.lgamma(pseudo + seen) - math.lgamma(pseudo)
                before, after = before + pseudo, after + pseudo + seen
            total += math.lgamma(before) - math.lgamma(after)
    return total


@inner
def _allocate(
    vectors: Array,
    codes: Array,
    sides: Array,
    redraw: bool,
    shared_scale: Array,
    prior: ComponentPrior,
    discrete: DiscretePrior,
    rng: np.random.Generator,
) -> float:
    """Dahl's (2003) sequential allocation of rows to the sides of the first two.

    Draws `sides`, or follows them, and returns their log probability. Each row is scored by
    roughly its predictive density: any score is valid, as both directions use the same.
    """
    p = vectors.shape[1]
    center, gap, pulled = np.zeros((2, p)), np.zeros((2, p)), np.zeros((2, p))
    precision, levels = np.zeros((2, p, p)), np.zeros((2, len(discrete.level_counts)))
    count, logdet, growth, score = np.zeros(2), np.zeros(2), np.zeros(2), np.zeros(2)
    for side in range(2):
        copy_matrix(inverse(shared_scale), precision[side])
        for j in range(p):
            center[side, j] = prior.mean[j]
    log_probability = 0.0
    for row in range(len(vectors)):
        for side in range(2):
            for i in range(p):
                gap[side, i], pulled[side, i] = vectors[row, i] - center[side, i], 0.0
            distance = 0.0
            for i in range(p):
                for j in range(p):
                    pulled[side, j] += precision[side, i, j] * gap[side, i]
            for i in range(p):
                distance += pulled[side, i] * gap[side, i]
            weight, df = prior.shrinkage + count[side], prior.df + count[side]
            share = weight / (weight + 1.0)
            growth[side] = math.log1p(share * max(distance, 0.0))
            score[side] = math.log(max(count[side], 1.0)) - 0.5 * (df + 1.0) * growth[side]
            score[side] += 0.5 * (p * math.log(share * (df - 0.5 * p + 0.5)) - logdet[side])
            for j in range(codes.shape[1]):
                level = codes[row, j]
                if level >= 0:
                    seen = discrete.level_counts[level] + levels[side, level]
                    score[side] += math.log(seen / (count[side] + 1.0))
        if row >= 2:
            total = log_add(score[0], score[1])
            if redraw:
                sides[row] = 1 if rng.random() < math.exp(score[1] - total) else 0
            log_probability += score[sides[row]] - total
        side = sides[row]
        weight = prior.shrinkage + count[side]
        shrink = weight / (weight + 1.0) * math.exp(-growth[side])
        for i in range(p):
            center[side, i] += gap[side, i] / (weight + 1.0)
            step = shrink * pulled[side, i]
            for j in range(p):
                precision[side, i, j] -= step * pulled[side, j]
        count[side] += 1.0
        logdet[side] += growth[side]
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                levels[side, codes[row, j]] += 1.0
    return log_probability


@inner
def _shuffled_members(labels: Array, one: int, two: int, rng: np.random.Generator) -> Array:
    """Rows `one` and `two`, then the other rows of their components in random order."""
    members, size = np.zeros(len(labels), np.int64), 2
    members[0], members[1] = one, two
    for row in range(len(labels)):
        if (labels[row] == labels[one] or labels[row] == labels[two]) and row != one and row != two:
            place = 2 + int(rng.random() * (size - 1))
            members[size], members[place] = members[place], row
            size += 1
    return members[:size]


@kernel
def split_or_merge(
    latents: Latents,
    count: Array,
    state: GaussianState,
    prior: ComponentPrior,
    discrete: DiscretePrior,
    rng: np.random.Generator,
) -> None:
    """Split the component of two random rows, or merge theirs, given the completed table.

    With many columns a component drawn from the prior never attracts a row, so Gibbs steps
    alone cannot open one. A split takes the r-th empty slot with probability 2**-r. The two
    components are proposed from their conditionals, so their parameters cancel from the ratio.
    `latents` has no rows where the table is held elsewhere, and the move is then lost.
    """
    labels, n, p = latents.labels, len(latents.labels), len(prior.mean)
    if discrete.law != STICKS or prior.shrinkage == 0.0 or min(n, len(count)) < 2:
        return
    if rng.random() * n >= ROWS_PER_PROPOSAL:
        return
    one = int(rng.random() * n)
    two = (one + 1 + int(rng.random() * (n - 1))) % n
    kept, other = signed(labels[one]), signed(labels[two])
    splitting, rank = kept == other, 0
    for k in range(len(count) if splitting else other + 1):
        if count[k] == 0.0 or (k == other and not splitting):
            rank += 1
            if splitting and rng.random() < 0.5:
                other = k
                break
    if kept == other:
        return

    members = _shuffled_members(labels, one, two, rng)
    vectors, center = np.zeros((len(members), p)), np.zeros((2, p))
    codes = np.zeros((len(members), latents.codes.shape[1]), np.int32)
    sides, together = np.zeros(len(members), np.int32), np.zeros(len(members), np.int32)
    for i, row in enumerate(members):
        sides[i] = 1 if labels[row] == other or row == two else 0
        for j in range(p):
            vectors[i, j], center[0, j] = latents.completed[row, j], state.mu[kept, j]
            center[1, j] = state.mu[labels[two], j]
        for j in range(codes.shape[1]):
            codes[i, j] = latents.codes[row, j]
    log_ratio = rank * math.log(2.0)  # of the split state to the merged one
    scale, n_levels = state.shared_scale, len(state.log_levels)
    if splitting:
        log_ratio -= _allocate(vectors, codes, sides, splitting, scale, prior, discrete, rng)
    apart = labelled_statistics(vectors, codes, sides, center, n_levels)
    merged = labelled_statistics(vectors, codes, together, center, n_levels)
    trial = count.copy()
    for sign, stats in ((1.0, apart), (-1.0, merged)):
        trial[kept], trial[other] = stats.count[0], stats.count[1]
        log_ratio += sign * log_partition_prior(trial, state.concentration[0])
        log_ratio += sign * _log_evidence(stats, state, prior, discrete)
    threshold = rng.standard_exponential()
    # The allocation's probability can only count against a merge, so most end without it.
    if not splitting and log_ratio < threshold:
        log_ratio -= _allocate(vectors, codes, sides, splitting, scale, prior, discrete, rng)
    if not (-log_ratio if splitting else log_ratio) < threshold:
        return

    stats = apart if splitting else merged
    cov = _posterior_scatter(stats, state, prior)
    for side in range(2):
        copy_matrix(draw_inverse_wishart(prior.df + stats.count[side], cov[side], rng), cov[side])
        if not above_floor(cov[side], prior.floor):
            return
    draw_means(stats, center, cov, prior, rng)
    log_levels = np.zeros((n_levels, 2))
    draw_levels(stats.level_counts, log_levels, discrete, rng)
    for side, k in enumerate((kept, other)):
        count[k] = stats.count[side]
        copy_matrix(cov[side], state.cov[k])
        for j in range(p):
            state.mu[k, j] = center[side, j]
        for level in range(n_levels):
            state.log_levels[level, k] = log_levels[level, side]
    for i, row in enumerate(members):
        labels[row] = other if splitting and sides[i] else kept
