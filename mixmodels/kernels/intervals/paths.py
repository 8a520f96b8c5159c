"""A row's latents as a path through the GHK recursion (Geweke 1991), under every component.

The path takes the gaps of the plain columns from their normal given the row's plain cells, and
then each other column from its conditional given all before it, truncated to the cell's interval.
Its `noise` is a standard normal for a gap, and a share of the interval's mass for an interval.
The same noise thus gives latents under each component. Its weight there is the density of the
measured cells times each interval's probability, and averages to the row's likelihood.

Columns are in `Rows.order`, and components in lanes as in `tiles`.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOG_MASS,
    LOWER,
    POINT,
    SHARE,
    UPPER,
    measure,
    set_log_masses,
    set_points,
)
from mixmodels.kernels.lanes import WIDTH, load, log, splat, store
from mixmodels.kernels.records import Predictions, Rows
from mixmodels.kernels.tiles import (
    HALF_LOG_TWO_PI,
    TILE,
    Workspace,
    complete_tile,
    new_vectors,
    new_workspace,
    normalise_tile,
    pack,
    subtract_distances,
)


class Normals(NamedTuple):
    """A mixture of normals, with its columns in `Rows.order`."""

    log_weights: Array  # (K,)
    log_levels: Array  # (L, K)
    mu: Array  # (K, d)
    cov: Array  # (K, d, d)


class Paths(NamedTuple):
    plain: Workspace  # of the plain columns' margin
    whole: Workspace  # its `residual` and `responsibility` are those of the last paths
    noise: Array  # (TILE, d)
    buffer: Array  # for `truncation`
    slots: Array  # (TILE,) the row whose interval is in each of the buffer's slots


@inner
def new_paths(rows: Rows, normals: Normals) -> Paths:
    log_weights, log_levels, mu, cov = normals
    (n_components, d), c = mu.shape, rows.values.shape[1]
    plain = new_workspace(c, rows.n_missing, n_components, len(log_levels))
    whole = new_workspace(d, rows.n_missing[:0], n_components, len(log_levels))
    pack(log_weights, log_levels, mu, cov, c, plain)
    pack(log_weights, log_levels, mu, cov, d, whole)
    buffer = new_vectors(signed(BUFFER_SIZE))
    return Paths(plain, whole, np.zeros((TILE, d)), buffer, np.zeros(TILE, np.int64))


@leaf
def start_tile(rows: Rows, first: int, count: int, pattern: int, plain: Workspace) -> int:
    """Score the plain columns. Takes the pattern of the row before, and returns the last one's."""
    pattern = complete_tile(rows, first, count, pattern, plain)
    subtract_distances(count, plain)
    return pattern


@leaf
def _follow_plain(rows: Rows, count: int, block: int, paths: Paths) -> None:
    plain, whole, c = paths.plain, paths.whole, rows.values.shape[1]
    for t in range(count):
        here, to = (block * TILE + t) * plain.stride, (block * TILE + t) * whole.stride
        for j in range(c):
            store(whole.residual, to + j, load(plain.residual, here + j))
        m, columns = rows.n_missing[plain.pattern[t]], rows.columns[plain.pattern[t]]
        at = plain.factor_at[t] + block * m * (m + 1) // 2
        for j in range(m):
            value = load(whole.residual, to + columns[c - m + j])
            for i in range(j, m):
                noise = paths.noise[t, columns[c - m + i]]
                value += load(plain.factor, at + i * (i + 1) // 2 + j) * noise
            store(whole.residual, to + columns[c - m + j], value)
        score = t * plain.blocks + block
        store(whole.responsibility, score, load(plain.responsibility, score))


@leaf
def _pull(count: int, block: int, j: int, whole: Workspace) -> None:
    """Put in `scratch` what the earlier columns add to column j's whitened value, for each row."""
    stride, residual = whole.stride, whole.residual
    for t in range(0, count, 4):
        here, line = (block * TILE + t) * stride, (block * stride + j) * stride
        a = b = c = d = splat(0.0)
        for i in range(j):
            w = load(whole.whitener, line + i)
            a, b = a + w * load(residual, here + i), b + w * load(residual, here + stride + i)
            c += w * load(residual, here + 2 * stride + i)
            d += w * load(residual, here + 3 * stride + i)
        store(whole.scratch, t, a)
        store(whole.scratch, t + 1, b)
        store(whole.scratch, t + 2, c)
        store(whole.scratch, t + 3, d)


@leaf
def follow(rows: Rows, first: int, count: int, paths: Paths) -> None:
    """Set `whole`'s residuals, responsibilities and log densities, from the tile's noise."""
    whole, buffer, c = paths.whole, paths.buffer, rows.values.shape[1]
    blocks, stride, residual, score = (
        whole.blocks,
        whole.stride,
        whole.residual,
        whole.responsibility,
    )
    for block in range(blocks):
        _follow_plain(rows, count, block, paths)
        for j in range(c, len(rows.order)):
            _pull(count, block, j, whole)
            slope = load(whole.whitener, (block * stride + j) * stride + j)
            mean, sd = load(whole.mean, block * stride + j), 1.0 / slope
            constant, size, two_sided = log(slope) - HALF_LOG_TWO_PI, signed(0), False
            for t in range(count):
                lower, upper = rows.limits[first + t, j - c, 0], rows.limits[first + t, j - c, 1]
                pull, at = load(whole.scratch, t), (block * TILE + t) * stride + j
                low = pull + slope * (lower - mean)
                if lower == upper:
                    store(residual, at, lower - mean)
                    to = t * blocks + block
                    store(score, to, load(score, to) + constant - 0.5 * low * low)
                    continue
                # A missing cell ends here. An interval keeps its slot, and is set below.
                store(residual, at, (paths.noise[t, j] - pull) * sd)
                store(buffer, LOWER + size, low)
                store(buffer, UPPER + size, pull + slope * (upper - mean))
                store(buffer, SHARE + size, splat(paths.noise[t, j]))
                paths.slots[size] = t
                size += (lower > -math.inf) | (upper < math.inf)
                two_sided |= upper - lower < math.inf
            measure(buffer, size, two_sided)
            set_log_masses(buffer, size)
            set_points(buffer, size)
            for slot in range(size):
                t = paths.slots[slot]
                value = (load(buffer, POINT + slot) - load(whole.scratch, t)) * sd
                store(residual, (block * TILE + t) * stride + j, value)
                to = t * blocks + block
                store(score, to, load(score, to) + load(buffer, LOG_MASS + slot))
    normalise_tile(count, whole)


@leaf
def is_interval(rows: Rows, row: int, j: int) -> bool:
    """Whether a cell that is not measured has a limit."""
    j -= rows.values.shape[1]
    return j >= 0 and (rows.limits[row, j, 0] > -math.inf or rows.limits[row, j, 1] < math.inf)


@kernel
def average_paths(
    rows: Rows, normals: Normals, shares: Array, points: Array, out: Predictions
) -> None:
    """Log densities and responsibilities, from the same paths for every row.

    `shares` (paths, d) are uniform, and `points` their normal quantiles.
    """
    paths, pattern = new_paths(rows, normals), signed(0)
    whole = paths.whole
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = start_tile(rows, first, count, pattern, paths.plain)
        for path in range(len(shares)):
            for t in range(count):
                for j in range(len(rows.order)):
                    bounded = is_interval(rows, first + t, j)
                    paths.noise[t, j] = shares[path, j] if bounded else points[path, j]
            follow(rows, first, count, paths)
            for t in range(count):
                row, new = first + t, whole.log_density[t] - math.log(len(shares))
                old = out.log_density[row] if path else -math.inf
                out.log_density[row] = max(old, new) + math.log1p(math.exp(-abs(old - new)))
                weight = math.exp(new - out.log_density[row])
                for k in range(len(normals.mu)):
                    share = whole.responsibility[t * whole.blocks + k // WIDTH, k % WIDTH]
                    before = out.responsibilities[row, k]
                    out.responsibilities[row, k] = before + weight * (share - before)
