"""What follows the scoring of a tile: sums for an E-step, and draws for an I-step."""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf, unsigned
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.lanes import WIDTH, load, splat, store
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.kernels.tiles import TILE, Workspace, gram_entry, new_vectors, perturb


class Sums(NamedTuple):
    """`Statistics`, with components in lanes."""

    counts: Array
    total: Array
    scatter: Array
    levels: Array


@inner
def new_sums(work: Workspace, n_levels: int) -> Sums:
    blocks, stride = work.blocks, work.stride
    total, scatter = new_vectors(blocks * stride), new_vectors(blocks * stride * stride)
    return Sums(new_vectors(blocks), total, scatter, new_vectors(n_levels * blocks))


@leaf
def add_products(count: int, work: Workspace, sums: Sums) -> None:
    """Add the tile's weighted residuals and their outer products, in squares of two by two."""
    blocks, stride, residual, weighted = work.blocks, work.stride, work.residual, work.scratch
    total, scatter = sums.total, sums.scatter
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
def add_counts(rows: Rows, first: int, count: int, work: Workspace, sums: Sums) -> None:
    """Also adds the missing cells' conditional covariance, once for each pattern."""
    blocks, stride, p = work.blocks, work.stride, rows.values.shape[1]
    counts, _, scatter, levels = sums
    for t in range(count):
        for j in range(rows.codes.shape[1]):
            if rows.codes[first + t, j] >= 0:
                for block in range(blocks):
                    at = rows.codes[first + t, j] * blocks + block
                    store(
                        levels, at, load(levels, at) + load(work.responsibility, t * blocks + block)
                    )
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


@leaf
def unpack_sums(sums: Sums, work: Workspace, stats: Statistics) -> None:
    (n_components, p), blocks, stride = stats.center.shape, work.blocks, work.stride
    for k in range(n_components):
        block, lane = k // WIDTH, k % WIDTH
        stats.count[k] = sums.counts[block, lane]
        for level in range(len(stats.level_counts)):
            stats.level_counts[level, k] = sums.levels[level * blocks + block, lane]
        for i in range(p):
            stats.total[k, i] = sums.total[block * stride + i, lane]
            for j in range(i + 1):
                entry = sums.scatter[(block * stride + i) * stride + j, lane]
                stats.scatter[k, i, j] = stats.scatter[k, j, i] = entry


@leaf
def draw_tile(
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
        flag_failed_row(work.log_density[t], completed, row)


@leaf
def gap_moments(rows: Rows, t: int, i: int, k: int, work: Workspace) -> tuple[float, float]:
    """The conditional residual and variance of the tile's row t in gap i, under component k."""
    m, block, lane = rows.n_missing[work.pattern[t]], k // WIDTH, k % WIDTH
    column = rows.columns[work.pattern[t], rows.values.shape[1] - m + i]
    at, variance = work.factor_at[t] + block * m * (m + 1) // 2 + i, 0.0
    for j in range(i, m):
        variance += work.factor[at + j * (j + 1) // 2, lane] ** 2
    return work.residual[(block * TILE + t) * work.stride + column, lane], variance
