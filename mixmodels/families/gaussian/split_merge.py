"""A Metropolis move that splits or merges normal components, with the weights integrated out.

Under sticks, `mixtures.kernels.sticks.reorder` must follow it, to draw them again.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import (
    GaussianState,
)
from mixmodels.kernels.compiler import inlined, inner, kernel, signed
from mixmodels.kernels.matrices import above_floor, cholesky, copy_matrix, inverse, log_determinant
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.kernels.wishart import draw_inverse_wishart
from mixmodels.mixtures.kernels.centres import conditional_scatter, draw_means
from mixmodels.mixtures.kernels.covariances import ComponentPrior
from mixmodels.mixtures.kernels.discrete import (
    DIRICHLET,
    PER_CLASS,
    STICKS,
    DiscretePrior,
    draw_dirichlet,
    draw_levels,
    log_add,
)
from mixmodels.mixtures.kernels.sticks import log_partition_prior

# A split visits rows one by one. Past this many, proposals are spaced to keep their cost level.
ROWS_PER_PROPOSAL = 1000
# A finite mixture's sweep is cheap, and few posteriors have a mode with an empty component.
_FINITE_SHARE = 0.5


@inlined
def _rows_for_covariance(count: float, prior: ComponentPrior) -> float:
    """A mean whose prior does not scale with the covariance uses up a row."""
    return count if prior.shrinkage > 0.0 else max(count - 1.0, 0.0)


@inner
def _posterior_scatter(stats: Statistics, state: GaussianState, prior: ComponentPrior) -> Array:
    """Each covariance's inverse Wishart scale, with its mean integrated out."""
    modes = stats.center.copy()
    for k in range(len(modes)):
        weight = stats.count[k] + prior.shrinkage
        for j in range(modes.shape[1] if weight > 0.0 else 0):
            pull = stats.total[k, j] + prior.shrinkage * (prior.mean[j] - modes[k, j])
            modes[k, j] += pull / weight
    return conditional_scatter(stats, modes, state.shared_scale, prior)


@inner
def _log_mean_evidence(stats: Statistics, k: int, cov: Array, prior: ComponentPrior) -> float:
    """What integrating out a group's mean contributes to its marginal likelihood."""
    p, count = len(prior.mean), stats.count[k]
    if prior.shrinkage > 0.0:
        return 0.5 * p * math.log(prior.shrinkage / (prior.shrinkage + count))
    # The group's average is normal about the prior's mean.
    spread, gap = np.zeros((p, p)), np.zeros(p)
    copy_matrix(cov, spread)
    for i in range(p):
        spread[i, i] += count / prior.mean_precision[i]
        gap[i] = stats.center[k, i] + stats.total[k, i] / count - prior.mean[i]
    root = cholesky(spread)
    total = -0.5 * p * math.log(2.0)
    for i in range(p):
        for j in range(i):
            gap[i] -= root[i, j] * gap[j]
        gap[i] /= root[i, i]
        total -= 0.5 * count * gap[i] ** 2 + math.log(root[i, i])
    return total


@inner
def _log_evidence(
    stats: Statistics,
    scatter: Array,
    cov: Array,
    shared_scale: Array,
    prior: ComponentPrior,
    discrete: DiscretePrior,
) -> float:
    """The marginal likelihood of some groups of rows, less what any grouping of them shares.

    Where the means' prior is not conjugate, it is the importance weight of `cov`.
    """
    p, starts, total = len(prior.mean), discrete.level_starts, 0.0
    for k in range(len(scatter)):
        if stats.count[k] == 0.0:
            continue
        df = prior.df + _rows_for_covariance(stats.count[k], prior)
        total += _log_mean_evidence(stats, k, cov[k], prior)
        total += 0.5 * (prior.df * log_determinant(shared_scale) - df * log_determinant(scatter[k]))
        for j in range(p):
            total += math.lgamma(0.5 * (df - j)) - math.lgamma(0.5 * (prior.df - j))
        for column in range(len(starts) - 1):
            before = after = 0.0
            for level in range(starts[column], starts[column + 1]):
                pseudo, seen = discrete.level_counts[level], stats.level_counts[level, k]
                total += math.lgamma(pseudo + seen) - math.lgamma(pseudo)
                before, after = before + pseudo, after + pseudo + seen
            total += math.lgamma(before) - math.lgamma(after)
    return total


@inner
def _log_label_prior(count: Array, concentration: float, discrete: DiscretePrior) -> float:
    if discrete.law == STICKS:
        return log_partition_prior(count, concentration)
    total = 0.0
    for each in count:
        total += math.lgamma(discrete.weight_count + each)
    return total


@inner
def _allocate(
    vectors: Array,
    codes: Array,
    sides: Array,
    redraw: bool,
    lowest: float,
    shared_scale: Array,
    prior: ComponentPrior,
    discrete: DiscretePrior,
    rng: np.random.Generator,
) -> float:
    """Dahl's (2003) sequential allocation of rows to the sides of the first two.

    Draws `sides`, or follows them, and returns their log probability, or gives up once that is
    under `lowest`. Each row is scored by roughly its predictive density: any score is valid, as
    both directions use the same.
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
            if log_probability < lowest:
                break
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

    Gibbs steps alone hardly open or empty a component, since one drawn from the prior seldom
    attracts a row. A split takes the r-th empty slot with probability 2**-r. The two components
    are proposed from their conditionals, so little or nothing of them is left in the ratio.
    `latents` has no rows where the table is held elsewhere, and the move is then lost.
    """
    labels, n, p = latents.labels, len(latents.labels), len(prior.mean)
    if discrete.law == PER_CLASS or min(n, len(count)) < 2:
        return
    if rng.random() >= min(ROWS_PER_PROPOSAL / n, 1.0 if discrete.law == STICKS else _FINITE_SHARE):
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
    scale, n_levels, log_sides = state.shared_scale, len(state.log_levels), 0.0
    if splitting:
        log_sides = _allocate(
            vectors, codes, sides, splitting, -np.inf, scale, prior, discrete, rng
        )
    apart = labelled_statistics(vectors, codes, sides, center, n_levels)
    merged = labelled_statistics(vectors, codes, together, center, n_levels)
    stats, old = (apart, merged) if splitting else (merged, apart)
    scatter, cov, present = (
        _posterior_scatter(stats, state, prior),
        np.zeros((2, p, p)),
        np.zeros((2, p, p)),
    )
    trial = count.copy()
    for side, k in enumerate((kept, other)):
        df = prior.df + _rows_for_covariance(stats.count[side], prior)
        copy_matrix(draw_inverse_wishart(df, scatter[side], rng), cov[side])
        if not above_floor(cov[side], prior.floor):
            return
        copy_matrix(state.cov[k], present[side])
        trial[k] = stats.count[side]
    gain = (
        _log_evidence(stats, scatter, cov, scale, prior, discrete)
        - _log_evidence(old, _posterior_scatter(old, state, prior), present, scale, prior, discrete)
        + _log_label_prior(trial, state.concentration[0], discrete)
        - _log_label_prior(count, state.concentration[0], discrete)
    )
    # The move is accepted if this margin, less the log odds of proposing it, is positive.
    margin, log_slot = gain + rng.standard_exponential(), -rank * math.log(2.0)
    if splitting:
        if not margin - log_slot - log_sides > 0.0:
            return
    else:
        # The allocation's probability can only count against a merge, so most end without it.
        lowest = -margin - log_slot
        if not (
            lowest < 0.0
            and lowest
            < _allocate(vectors, codes, sides, splitting, lowest, scale, prior, discrete, rng)
        ):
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
    if discrete.law == DIRICHLET:
        draw_dirichlet(count, state.log_weights, discrete, rng)
