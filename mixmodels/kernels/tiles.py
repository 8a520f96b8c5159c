"""Densities and conditional residuals of a tile of rows under every normal component.

With precision Q, missing set m and residual r (zero at m), the conditional residual is
-inv(Q[m, m]) (Q r)[m], and logdet S[o, o] = logdet S + logdet Q[m, m]. So only the missing block
is factored. The Mahalanobis distance of the observed cells (Lin, Lee and Ho 2006, equation 4) is
that of the row completed by its conditional mean, and needs no knowledge of the pattern.

Components lie in blocks of `WIDTH` lanes. Every buffer has shape (vectors, WIDTH).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inlined, inner, leaf, signed, unsigned
from mixmodels.kernels.failures import PIVOT_TOLERANCE
from mixmodels.kernels.lanes import (
    WIDTH,
    exp,
    if_negative,
    largest_lane,
    load,
    log,
    maximum,
    splat,
    sqrt,
    store,
    sum_of_lanes,
)
from mixmodels.kernels.records import Rows

TILE = 16
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Workspace(NamedTuple):
    """The components, packed into lanes, and the results for the current tile."""

    blocks: int
    stride: int  # columns, padded to an even number so that loops can take them in pairs
    mean: Array  # [block, column]
    precision: Array  # [block, column, column]
    whitener: Array  # [block, column, column], the inverse Cholesky factor of the covariance
    offset: Array  # [block], log weight minus half the log determinant
    constant: Array  # [block], the offset with the current pattern's normalising terms
    log_levels: Array  # [level, block]
    residual: Array  # [block, row, column], with conditional means in the missing cells
    responsibility: Array  # [row, block]
    log_density: Array  # (TILE,)
    factor: Array  # inverse Cholesky factors of Q[m, m], each [block, packed lower triangle]
    factor_at: Array  # (TILE,) where each row's factor starts
    pattern: Array  # (TILE,)
    scratch: Array


@leaf
def invert_factor(buffer: Array, at: int, size: int) -> Any:
    """Replace a packed matrix by its inverse Cholesky factor. Return half its log determinant.

    Both are NaN in a lane whose matrix is further from positive definite than rounding explains.
    """
    half_logdet = splat(0.0)
    product = splat(1.0)
    for i in range(size):
        row = at + i * (i + 1) // 2
        diagonal = load(buffer, row + i)
        pivot = diagonal
        for j in range(i):
            above = at + j * (j + 1) // 2
            value = load(buffer, row + j)
            for k in range(j):
                value -= load(buffer, row + k) * load(buffer, above + k)
            value *= load(buffer, above + j)
            store(buffer, row + j, value)
            pivot -= value * value
        # Rounding can push the pivot of a nearly singular matrix below zero.
        raised = maximum(diagonal * 1e-15, pivot)
        root = sqrt(if_negative(pivot + PIVOT_TOLERANCE * diagonal, math.nan, raised))
        store(buffer, row + i, 1.0 / root)
        product *= root
        if i % 4 == 3 or i == size - 1:
            half_logdet += log(product)
            product = splat(1.0)
    for i in range(1, size):
        row = at + i * (i + 1) // 2
        for j in range(i):
            value = splat(0.0)
            for k in range(j, i):
                value -= load(buffer, row + k) * load(buffer, at + k * (k + 1) // 2 + j)
            store(buffer, row + j, value * load(buffer, row + i))
    return half_logdet


@inlined
def gram_entry(buffer: Array, at: int, size: int, i: int, j: int) -> Any:
    """Entry (i, j), for j <= i, of the inverse of the matrix that `invert_factor` was given."""
    value = splat(0.0)
    for k in range(i, size):
        row = at + k * (k + 1) // 2
        value += load(buffer, row + i) * load(buffer, row + j)
    return value


@inner
def new_vectors(count: int) -> Array:
    """Zeroed vectors that start on a cache line."""
    spare = np.zeros((count + 1) * WIDTH)
    skip = -(signed(spare.ctypes.data) // 8) % WIDTH
    return spare[skip : skip + count * WIDTH].reshape((count, WIDTH))


@inner
def new_workspace(p: int, n_missing: Array, n_components: int, n_levels: int) -> Workspace:
    blocks = (n_components + WIDTH - 1) // WIDTH
    stride = p + p % 2
    # Patterns come in rising order of missing cells, so the last tile's worth is the largest.
    factors = 0
    for pattern in range(max(0, len(n_missing) - TILE), len(n_missing)):
        factors += blocks * n_missing[pattern] * (n_missing[pattern] + 1) // 2
    return Workspace(
        blocks,
        stride,
        new_vectors(blocks * stride),
        new_vectors(blocks * stride * stride),
        new_vectors(blocks * stride * stride),
        new_vectors(blocks),
        new_vectors(blocks),
        new_vectors(n_levels * blocks),
        new_vectors(blocks * TILE * stride),
        new_vectors(TILE * blocks),
        np.zeros(TILE),
        new_vectors(max(factors, p * (p + 1) // 2)),
        np.zeros(TILE, np.int64),
        np.zeros(TILE, np.int64),
        new_vectors(p + 2 * TILE),
    )


@leaf
def pack(
    log_weights: Array, log_levels: Array, mu: Array, cov: Array, p: int, work: Workspace
) -> None:
    """Lay the first p columns out in lanes. Spare lanes copy the last component, with no weight."""
    n_components, stride, factor = len(mu), work.stride, work.factor
    for block in range(work.blocks):
        for lane in range(WIDTH):
            k = min(block * WIDTH + lane, n_components - 1)
            work.offset[block, lane] = log_weights[k] if k == block * WIDTH + lane else -np.inf
            for level in range(len(log_levels)):
                work.log_levels[level * work.blocks + block, lane] = log_levels[level, k]
            for i in range(p):
                work.mean[block * stride + i, lane] = mu[k, i]
                for j in range(i + 1):
                    factor[i * (i + 1) // 2 + j, lane] = cov[k, i, j]
        store(work.offset, block, load(work.offset, block) - invert_factor(factor, signed(0), p))
        corner = block * stride * stride
        for i in range(p):
            for j in range(i + 1):
                entry = gram_entry(factor, signed(0), p, i, j)
                store(work.precision, corner + i * stride + j, entry)
                store(work.precision, corner + j * stride + i, entry)
                store(work.whitener, corner + i * stride + j, load(factor, i * (i + 1) // 2 + j))


@leaf
def factor_pattern(rows: Rows, pattern: int, at: int, work: Workspace) -> None:
    """Set the pattern's `constant`, and put its factors at `at`."""
    m, columns, stride = rows.n_missing[pattern], rows.columns, work.stride
    o, to = rows.values.shape[1] - m, at
    for block in range(work.blocks):
        start = to
        for i in range(m):
            line = (block * stride + columns[pattern, o + i]) * stride
            for j in range(i + 1):
                store(work.factor, to, load(work.precision, line + columns[pattern, o + j]))
                to += 1
        constant = load(work.offset, block) - o * HALF_LOG_TWO_PI
        store(work.constant, block, constant - invert_factor(work.factor, start, m))


@inlined
def perturb(
    rows: Rows,
    pattern: int,
    row: int,
    k: int,
    at: int,
    work: Workspace,
    completed: Array,
    rng: np.random.Generator,
) -> None:
    """Add component k's conditional noise to a row's missing cells. Its factors are at `at`."""
    m, columns = rows.n_missing[pattern], rows.columns
    o, at = rows.values.shape[1] - m, at + (k >> 3) * (m * (m + 1) >> 1)
    for i in range(m):
        noise = rng.standard_normal()
        for j in range(i + 1):
            column = np.uint16(columns[pattern, o + j])
            completed[row, column] += work.factor[unsigned(at + j), k & 7] * noise
        at += i + 1


@leaf
def complete_tile(rows: Rows, first: int, count: int, pattern: int, work: Workspace) -> int:
    """Fill the residuals, and start each score with its normalising constant and its levels."""
    values, columns, codes = rows.values, rows.columns, rows.codes
    blocks, stride, p = work.blocks, work.stride, values.shape[1]
    residual, precision, factor, scratch = work.residual, work.precision, work.factor, work.scratch
    at = size = m = o = 0
    for t in range(count):
        row = first + t
        fresh = row == rows.starts[pattern + 1]
        pattern += fresh
        if fresh or t == 0:
            at += blocks * size
            m = rows.n_missing[pattern]
            o, size = p - m, m * (m + 1) // 2
            factor_pattern(rows, pattern, at, work)
        work.pattern[t], work.factor_at[t] = pattern, at
        for block in range(blocks):
            score = load(work.constant, block)
            for j in range(codes.shape[1]):
                if codes[row, j] >= 0:
                    score += load(work.log_levels, codes[row, j] * blocks + block)
            store(work.responsibility, t * blocks + block, score)
            here = (block * TILE + t) * stride
            for j in range(p):
                store(residual, here + j, values[row, j] - load(work.mean, block * stride + j))
            for i in range(m):
                store(residual, here + columns[pattern, o + i], splat(0.0))
            for i in range(m):
                line = (block * stride + columns[pattern, o + i]) * stride
                even = odd = splat(0.0)
                for j in range(0, stride, 2):
                    even -= load(precision, line + j) * load(residual, here + j)
                    odd -= load(precision, line + j + 1) * load(residual, here + j + 1)
                store(scratch, i, even + odd)
            start = at + block * size
            for i in range(m - 1, -1, -1):
                value = splat(0.0)
                for j in range(i + 1):
                    value += load(factor, start + i * (i + 1) // 2 + j) * load(scratch, j)
                store(scratch, i, value)
            for j in range(m):
                value = splat(0.0)
                for i in range(j, m):
                    value += load(factor, start + i * (i + 1) // 2 + j) * load(scratch, i)
                store(residual, here + columns[pattern, o + j], value)
    return pattern


@leaf
def subtract_distances(count: int, work: Workspace) -> None:
    """Four rows by two whitened columns at a time, so that arithmetic outweighs loads."""
    blocks, stride = work.blocks, work.stride
    residual, whitener, score = work.residual, work.whitener, work.responsibility
    for block in range(blocks):
        for t in range(0, count, 4):
            here = (block * TILE + t) * stride
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for i in range(0, stride, 2):
                line = (block * stride + i) * stride
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
                for j in range(i + 2):
                    a, b = load(whitener, line + j), load(whitener, line + stride + j)
                    r0, r1 = load(residual, here + j), load(residual, here + stride + j)
                    r2 = load(residual, here + 2 * stride + j)
                    r3 = load(residual, here + 3 * stride + j)
                    a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
                    b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
                sum0, sum1 = sum0 + a0 * a0 + b0 * b0, sum1 + a1 * a1 + b1 * b1
                sum2, sum3 = sum2 + a2 * a2 + b2 * b2, sum3 + a3 * a3 + b3 * b3
            to = t * blocks + block
            store(score, to, load(score, to) - 0.5 * sum0)
            store(score, to + blocks, load(score, to + blocks) - 0.5 * sum1)
            store(score, to + 2 * blocks, load(score, to + 2 * blocks) - 0.5 * sum2)
            store(score, to + 3 * blocks, load(score, to + 3 * blocks) - 0.5 * sum3)


@leaf
def normalise_tile(count: int, work: Workspace) -> None:
    """Turn scores into responsibilities and log densities. Short loops let rows overlap."""
    blocks, score, log_density = work.blocks, work.responsibility, work.log_density
    totals = work.scratch
    for t in range(count):
        best = load(score, t * blocks)
        for block in range(1, blocks):
            best = maximum(best, load(score, t * blocks + block))
        log_density[t] = largest_lane(best)
    for t in range(count):
        for at in range(t * blocks, (t + 1) * blocks):
            store(score, at, exp(load(score, at) - log_density[t]))
    for t in range(count):
        mass = load(score, t * blocks)
        for block in range(1, blocks):
            mass += load(score, t * blocks + block)
        total = sum_of_lanes(mass)
        totals[t // WIDTH, t % WIDTH] = total
        for at in range(t * blocks, (t + 1) * blocks):
            store(score, at, load(score, at) * (1.0 / total))
    for group in range(TILE // WIDTH):
        store(log_density, group, load(log_density, group) + log(load(totals, group)))


@leaf
def score_tile(rows: Rows, first: int, count: int, pattern: int, work: Workspace) -> int:
    """Fill the workspace for `count` rows, given the pattern of the row before them.

    Returns the pattern of the last row.
    """
    pattern = complete_tile(rows, first, count, pattern, work)
    subtract_distances(count, work)
    normalise_tile(count, work)
    return pattern
