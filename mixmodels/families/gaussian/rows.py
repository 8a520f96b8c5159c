"""Passes over the rows for normal components: the E-step, the I-step and predictions."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.compiler import kernel, leaf, signed, unsigned
from mixmodels.kernels.lanes import WIDTH, load, splat, store
from mixmodels.kernels.normal import bounded_moments
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics, new_statistics
from mixmodels.kernels.tiles import (
    TILE,
    Workspace,
    gram_entry,
    new_vectors,
    new_workspace,
    pack,
    perturb,
    score_tile,
)


@leaf
def _add_products(count: int, work: Workspace, total: Array, scatter: Array) -> None:
    """Add the tile's weighted residuals and their outer products, in squares of two by two."""
    blocks, stride, residual, weighted = work.blocks, work.stride, work.residual, work.scratch
    for block in range(blocks):
        corner = block * TILE * stride
        for i in range(0, stride, 2):
            upper, lower = load(total, block * stride + i), load(total, block * stride + i + 1)
            for t in range(count):
                weight = load(work.responsibility, t * blocks + block)
                a = weight * load(residual, corner + t * stride + i)
                b = weight * load(residual, corner + t * stride + i + 1)
                store(weighted, 2 * t, a)
                store(weighted, 2 * t + 1, b)
                upper, lower = upper + a, lower + b
            store(total, block * stride + i, upper)
            store(total, block * stride + i + 1, lower)
            for j in range(0, i + 2, 2):
                at = (block * stride + i) * stride + j
                a0, a1 = load(scatter, at), load(scatter, at + 1)
                b0, b1 = load(scatter, at + stride), load(scatter, at + stride + 1)
                for t in range(count):
                    a, b = load(weighted, 2 * t), load(weighted, 2 * t + 1)
                    r0 = load(residual, corner + t * stride + j)
                    r1 = load(residual, corner + t * stride + j + 1)
                    a0, a1, b0, b1 = a0 + a * r0, a1 + a * r1, b0 + b * r0, b1 + b * r1
                store(scatter, at, a0)
                store(scatter, at + 1, a1)
                store(scatter, at + stride, b0)
                store(scatter, at + stride + 1, b1)


@leaf
def _add_by_pattern(rows: Rows, count: int, work: Workspace, counts: Array, scatter: Array) -> None:
    """Add the counts, and the missing cells' conditional covariance once for each pattern."""
    blocks, stride, p = work.blocks, work.stride, rows.values.shape[1]
    for block in range(blocks):
        weight = splat(0.0)
        for t in range(count):
            weight += load(work.responsibility, t * blocks + block)
            pattern = work.pattern[t]
            if t + 1 < count and work.pattern[t + 1] == pattern:
                continue
            m = rows.n_missing[pattern]
            start = work.factor_at[t] + block * m * (m + 1) // 2
            for i in range(m):
                line = (block * stride + rows.columns[pattern, p - m + i]) * stride
                for j in range(i + 1):
                    at = line + rows.columns[pattern, p - m + j]
                    entry = gram_entry(work.factor, start, m, i, j)
                    store(scatter, at, load(scatter, at) + weight * entry)
            store(counts, block, load(counts, block) + weight)
            weight = splat(0.0)


@kernel
def expected_statistics(rows: Rows, state: GaussianState) -> Statistics:
    """The E-step (Lin, Lee and Ho 2006, equations 9 to 11)."""
    n_components, p = state.mu.shape
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    blocks, stride = work.blocks, work.stride
    counts, total = new_vectors(blocks), new_vectors(blocks * stride)
    scatter, levels = new_vectors(blocks * stride * stride), new_vectors(n_levels * blocks)
    stats = new_statistics(state.mu, n_levels)
    pattern, loglik = signed(0), 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        _add_products(count, work, total, scatter)
        _add_by_pattern(rows, count, work, counts, scatter)
        for t in range(count):
            loglik += work.log_density[t]
            for j in range(rows.codes.shape[1]):
                if rows.codes[first + t, j] >= 0:
                    for block in range(blocks):
                        at = rows.codes[first + t, j] * blocks + block
                        weight = load(work.responsibility, t * blocks + block)
                        store(levels, at, load(levels, at) + weight)
    stats.loglik[0] = loglik
    for k in range(n_components):
        block, lane = k // WIDTH, k % WIDTH
        stats.count[k] = counts[block, lane]
        for level in range(n_levels):
            stats.level_counts[level, k] = levels[level * blocks + block, lane]
        for i in range(p):
            stats.total[k, i] = total[block * stride + i, lane]
            for j in range(i + 1):
                entry = scatter[(block * stride + i) * stride + j, lane]
                stats.scatter[k, i, j] = stats.scatter[k, j, i] = entry
    return stats


@leaf
def _draw_tile(
    rows: Rows,
    first: int,
    count: int,
    work: Workspace,
    mu: Array,
    latents: Latents,
    rng: np.random.Generator,
) -> None:
    n_components, p = mu.shape
    completed, columns = latents.completed, rows.columns
    for t in range(count):
        row, pattern = unsigned(first + t), work.pattern[t]
        # Counting, unlike stopping at the first hit, leaves no branch to mispredict.
        rest, k = rng.random(), 0
        for other in range(n_components - 1):
            rest -= work.responsibility[t * work.blocks + (other >> 3), other & 7]
            k += rest >= 0.0
        latents.labels[row] = k
        for j in range(p):
            completed[row, j] = rows.values[row, j]
        for i in range(p - rows.n_missing[pattern], p):
            column = np.uint16(columns[pattern, i])
            shift = work.residual[unsigned(((k >> 3) * TILE + t) * work.stride + column), k & 7]
            completed[row, column] = mu[k, column] + shift
        perturb(rows, pattern, row, k, work.factor_at[t], work, completed, rng)


@kernel
def draw_rows(
    rows: Rows, state: GaussianState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    """The I-step: each label with its missing cells integrated out, then those cells given it."""
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, len(state.mu), n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    pattern, loglik = signed(0), 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        _draw_tile(rows, first, count, work, state.mu, latents, rng)
        for t in range(count):
            loglik += work.log_density[t]
    stats = labelled_statistics(latents.completed, rows.codes, latents.labels, state.mu, n_levels)
    stats.loglik[0] = loglik
    return stats


@kernel
def predict_rows(rows: Rows, state: GaussianState, bounds: Array, out: Predictions) -> None:
    """Equations 12 and 13 of Lin, Lee and Ho (2006), each cell truncated to its `bounds` (p, 2)."""
    n_components, p = state.mu.shape
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, len(state.log_levels))
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    pattern = signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        for t in range(count):
            row, m = first + t, rows.n_missing[work.pattern[t]]
            out.log_density[row] = work.log_density[t]
            for k in range(n_components):
                weight = work.responsibility[t * work.blocks + k // WIDTH, k % WIDTH]
                out.responsibilities[row, k] = weight
            for i in range(m):
                column = rows.columns[work.pattern[t], p - m + i]
                lower, upper = bounds[column, 0], bounds[column, 1]
                mass = moment = 0.0
                for k in range(n_components):
                    weight = out.responsibilities[row, k]
                    if weight < 1e-17:
                        continue
                    block, lane = k // WIDTH, k % WIDTH
                    mean = work.residual[(block * TILE + t) * work.stride + column, lane]
                    mean += state.mu[k, column]
                    if lower > -np.inf or upper < np.inf:
                        at, variance = work.factor_at[t] + block * m * (m + 1) // 2 + i, 0.0
                        for j in range(i, m):
                            variance += work.factor[at + j * (j + 1) // 2, lane] ** 2
                        inside, mean = bounded_moments(mean, math.sqrt(variance), lower, upper)
                        weight *= inside
                    mass += weight
                    moment += weight * mean
                out.means[row, column] = moment / mass
