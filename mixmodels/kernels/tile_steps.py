"""What follows the scoring of a tile: sums for an E-step, and draws for an I-step.

The I-step, or imputation step, is the part of a Gibbs sweep that draws labels and missing cells.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf, signed, unsigned
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.lanes import WIDTH, add_to, load, splat, store
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.kernels.tiles import (
    Workspace,
    gram_entry,
    matrix_row,
    new_vectors,
    perturb,
    residual_row,
    triangle,
)

# A prediction skips a component with less responsibility than this, which rounding would hide.
NEGLIGIBLE_RESPONSIBILITY = 1e-17


class Sums(NamedTuple):
    """`Statistics`, with components in lanes."""

    counts: Array  # [block]
    total: Array  # [block, column]
    scatter: Array  # [block, column, column], of which only the lower triangle is read
    levels: Array  # [level, block]


@inner
def new_sums(work: Workspace, n_levels: int) -> Sums:
    blocks = work.blocks
    stride = work.stride
    return Sums(
        counts=new_vectors(blocks),
        total=new_vectors(blocks * stride),
        scatter=new_vectors(blocks * stride * stride),
        levels=new_vectors(n_levels * blocks),
    )


@leaf
def weigh_tile(rows: Rows, first: int, count: int, work: Workspace) -> None:
    """Multiply the tile's responsibilities and log densities by any sample weights."""
    if rows.weights.shape[1] == 0:
        return
    for t in range(count):
        weight = rows.weights[first + t, 0]
        work.log_density[t] *= weight
        for at in range(t * work.blocks, (t + 1) * work.blocks):
            store(work.responsibility, at, load(work.responsibility, at) * weight)


@leaf
def add_products(count: int, work: Workspace, sums: Sums) -> None:
    """Add the tile's residuals and their outer products to `sums`, weighted by responsibility.

    The scatter is updated in squares of two by two, whose sums stay in registers over the rows.
    `sum01` is the entry (i + 0, j + 1), and so on.
    """
    blocks = work.blocks
    stride = work.stride
    residual = work.residual
    weighted = work.scratch  # [row, column i or i + 1]
    total = sums.total
    scatter = sums.scatter
    for block in range(blocks):
        for i in range(0, stride, 2):
            total_at = block * stride + i
            total0 = load(total, total_at)
            total1 = load(total, total_at + 1)
            for t in range(count):
                row_at = residual_row(block, t, stride)
                weight = load(work.responsibility, t * blocks + block)
                weighted0 = weight * load(residual, row_at + i)
                weighted1 = weight * load(residual, row_at + i + 1)
                store(weighted, 2 * t, weighted0)
                store(weighted, 2 * t + 1, weighted1)
                total0 += weighted0
                total1 += weighted1
            store(total, total_at, total0)
            store(total, total_at + 1, total1)

            for j in range(0, i + 2, 2):
                square_at = matrix_row(block, i, stride) + j
                sum00 = load(scatter, square_at)
                sum01 = load(scatter, square_at + 1)
                sum10 = load(scatter, square_at + stride)
                sum11 = load(scatter, square_at + stride + 1)
                for t in range(count):
                    row_at = residual_row(block, t, stride)
                    weighted0 = load(weighted, 2 * t)
                    weighted1 = load(weighted, 2 * t + 1)
                    residual0 = load(residual, row_at + j)
                    residual1 = load(residual, row_at + j + 1)
                    sum00 += weighted0 * residual0
                    sum01 += weighted0 * residual1
                    sum10 += weighted1 * residual0
                    sum11 += weighted1 * residual1
                store(scatter, square_at, sum00)
                store(scatter, square_at + 1, sum01)
                store(scatter, square_at + stride, sum10)
                store(scatter, square_at + stride + 1, sum11)


@leaf
def add_counts(rows: Rows, first: int, count: int, work: Workspace, sums: Sums) -> None:
    """Add the tile's responsibilities to the counts of the components and of the levels.

    It also adds the missing cells' conditional covariance to the scatter. That is the same for
    all rows of a pattern, and so is added once, with the sum of their responsibilities.
    """
    blocks = work.blocks
    for t in range(count):
        for j in range(rows.codes.shape[1]):
            level = rows.codes[first + t, j]
            if level >= 0:
                for block in range(blocks):
                    responsibility = load(work.responsibility, t * blocks + block)
                    add_to(sums.levels, level * blocks + block, responsibility)
    for block in range(blocks):
        weight = splat(0.0)
        for t in range(count):
            weight += load(work.responsibility, t * blocks + block)
            pattern = work.pattern[t]
            if t + 1 < count and work.pattern[t + 1] == pattern:
                continue
            n_missing = rows.n_missing[pattern]
            n_observed = rows.values.shape[1] - n_missing
            factor_at = work.factor_at[t] + block * triangle(n_missing)
            for i in range(n_missing):
                scatter_at = matrix_row(block, rows.columns[pattern, n_observed + i], work.stride)
                for j in range(i + 1):
                    column = rows.columns[pattern, n_observed + j]
                    covariance = gram_entry(work.factor, factor_at, n_missing, i, j)
                    add_to(sums.scatter, scatter_at + column, weight * covariance)
            add_to(sums.counts, block, weight)
            weight = splat(0.0)


@leaf
def unpack_sums(sums: Sums, work: Workspace, stats: Statistics) -> None:
    """Copy `sums` out of their lanes into `stats`."""
    n_components, p = stats.center.shape
    for k in range(n_components):
        block, lane = k // WIDTH, k % WIDTH
        stats.count[k] = sums.counts[block, lane]
        for level in range(len(stats.level_counts)):
            stats.level_counts[level, k] = sums.levels[level * work.blocks + block, lane]
        for i in range(p):
            stats.total[k, i] = sums.total[block * work.stride + i, lane]
            for j in range(i + 1):
                entry = sums.scatter[matrix_row(block, i, work.stride) + j, lane]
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
    """Draw each row's label from its responsibilities, and then its missing cells given that."""
    n_components, p = mu.shape
    completed = latents.completed
    for t in range(count):
        row = unsigned(first + t)
        pattern = work.pattern[t]
        # The label is the number of cumulative responsibilities below a uniform draw. Counting
        # them, unlike stopping at the first above it, leaves no branch to mispredict.
        remaining = rng.random()
        k = signed(0)
        for other in range(n_components - 1):
            remaining -= work.responsibility[t * work.blocks + (other >> 3), other & 7]
            if remaining >= 0.0:
                k += 1
        latents.labels[row] = k

        block, lane = k >> 3, k & 7
        row_at = residual_row(block, t, work.stride)
        for j in range(p):
            completed[row, j] = rows.values[row, j]
        for i in range(p - rows.n_missing[pattern], p):
            column = np.uint16(rows.columns[pattern, i])
            completed[row, column] = mu[k, column] + work.residual[unsigned(row_at + column), lane]
        perturb(rows, pattern, row, k, work.factor_at[t], work, completed, rng)
        flag_failed_row(work.log_density[t], completed, row)


@leaf
def gap_moments(rows: Rows, t: int, i: int, k: int, work: Workspace) -> tuple[float, float]:
    """The conditional residual and variance of row t's i-th missing cell, under component k."""
    pattern = work.pattern[t]
    n_missing = rows.n_missing[pattern]
    column = rows.columns[pattern, rows.values.shape[1] - n_missing + i]
    block, lane = k // WIDTH, k % WIDTH
    factor_at = work.factor_at[t] + block * triangle(n_missing)
    variance = 0.0
    for j in range(i, n_missing):
        variance += work.factor[factor_at + triangle(j) + i, lane] ** 2
    return work.residual[residual_row(block, t, work.stride) + column, lane], variance
