"""A row's latents as a path of the Geweke-Hajivassiliou-Keane (GHK) simulator (Geweke 1991).

In a plain column, every cell is either measured or missing. The other columns have some cells that
are known only to lie in an interval. A path first takes the row's missing plain cells from their
normal distribution given its measured plain cells. It then takes each other column from its
conditional given all columns before it, truncated to the cell's interval.

A path is fixed by its `noise`: a standard normal for each missing cell, and a share of the mass
for each interval. The same noise thus gives a path under every component. The path's weight is the
density of the measured cells times the probability of each interval. Over the noise, the weight
averages to the row's likelihood.

Columns are in `Rows.order`, and components are in lanes as in `tiles`.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import boolean, inner, kernel, leaf, signed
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
from mixmodels.kernels.lanes import WIDTH, add_to, load, log, splat, store
from mixmodels.kernels.records import Predictions, Rows
from mixmodels.kernels.tiles import (
    HALF_LOG_TWO_PI,
    TILE,
    Workspace,
    complete_tile,
    matrix_row,
    new_vectors,
    new_workspace,
    normalise_tile,
    pack,
    residual_row,
    subtract_distances,
    triangle,
)


class Normals(NamedTuple):
    """A mixture of normals, with its columns in `Rows.order`."""

    log_weights: Array  # (K,)
    log_levels: Array  # (L, K)
    mu: Array  # (K, d)
    cov: Array  # (K, d, d)


class Paths(NamedTuple):
    """The paths of one tile of rows, under every component."""

    plain: Workspace  # for the marginal distribution of the plain columns
    whole: Workspace  # for all columns; `follow` leaves its results here
    noise: Array  # (TILE, d)
    buffer: Array  # for `truncation`
    slots: Array  # (TILE,) the row whose interval is in each of the buffer's slots


@inner
def new_paths(rows: Rows, normals: Normals) -> Paths:
    log_weights, log_levels, mu, cov = normals
    n_components, d = mu.shape
    n_plain = rows.values.shape[1]
    plain = new_workspace(n_plain, rows.n_missing, n_components, len(log_levels))
    no_patterns = rows.n_missing[:0]
    whole = new_workspace(d, no_patterns, n_components, len(log_levels))
    pack(log_weights, log_levels, mu, cov, n_plain, plain)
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
    """Start the paths: copy the plain columns' scores and residuals, and add the noise."""
    plain = paths.plain
    whole = paths.whole
    n_plain = rows.values.shape[1]
    for t in range(count):
        plain_at = residual_row(block, t, plain.stride)
        whole_at = residual_row(block, t, whole.stride)
        for j in range(n_plain):
            store(whole.residual, whole_at + j, load(plain.residual, plain_at + j))
        columns = rows.columns[plain.pattern[t]]
        n_missing = rows.n_missing[plain.pattern[t]]
        n_observed = n_plain - n_missing
        factor_at = plain.factor_at[t] + block * triangle(n_missing)
        for j in range(n_missing):
            cell_at = whole_at + columns[n_observed + j]
            value = load(whole.residual, cell_at)
            for i in range(j, n_missing):
                noise = paths.noise[t, columns[n_observed + i]]
                value += load(plain.factor, factor_at + triangle(i) + j) * noise
            store(whole.residual, cell_at, value)
        score_at = t * plain.blocks + block
        store(whole.responsibility, score_at, load(plain.responsibility, score_at))


@leaf
def _set_intercepts(count: int, block: int, j: int, whole: Workspace) -> None:
    """Put in `scratch[t]` what the earlier columns add to row t's whitened value of column j.

    It takes four rows at a time, so that each entry of the whitener is loaded once for all four.
    """
    stride = whole.stride
    residual = whole.residual
    whitener_at = matrix_row(block, j, stride)
    for t in range(0, count, 4):
        row_at = residual_row(block, t, stride)
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for i in range(j):
            entry = load(whole.whitener, whitener_at + i)
            sum0 += entry * load(residual, row_at + i)
            sum1 += entry * load(residual, row_at + stride + i)
            sum2 += entry * load(residual, row_at + 2 * stride + i)
            sum3 += entry * load(residual, row_at + 3 * stride + i)
        store(whole.scratch, t, sum0)
        store(whole.scratch, t + 1, sum1)
        store(whole.scratch, t + 2, sum2)
        store(whole.scratch, t + 3, sum3)


@leaf
def follow(rows: Rows, first: int, count: int, paths: Paths) -> None:
    """Follow the paths that `paths.noise` fixes, for a tile that `start_tile` has scored.

    Sets the residuals, responsibilities and log densities of `paths.whole`.
    """
    whole = paths.whole
    buffer = paths.buffer
    n_plain = rows.values.shape[1]
    blocks = whole.blocks
    stride = whole.stride
    residual = whole.residual
    score = whole.responsibility
    for block in range(blocks):
        _follow_plain(rows, count, block, paths)
        for j in range(n_plain, len(rows.order)):
            # Given the earlier columns, intercept + slope * (cell - mean) is standard normal.
            _set_intercepts(count, block, j, whole)
            slope = load(whole.whitener, matrix_row(block, j, stride) + j)
            mean = load(whole.mean, block * stride + j)
            sd = 1.0 / slope
            constant = log(slope) - HALF_LOG_TWO_PI
            n_intervals = signed(0)
            two_sided = boolean(False)
            for t in range(count):
                lower = rows.limits[first + t, j - n_plain, 0]
                upper = rows.limits[first + t, j - n_plain, 1]
                intercept = load(whole.scratch, t)
                cell_at = residual_row(block, t, stride) + j
                white_lower = intercept + slope * (lower - mean)
                if lower == upper:  # the cell is measured
                    store(residual, cell_at, lower - mean)
                    score_at = t * blocks + block
                    new_score = load(score, score_at) + constant - 0.5 * white_lower * white_lower
                    store(score, score_at, new_score)
                    continue
                # Both a missing cell and an interval are written to the residual and to the next
                # slot, which saves a branch. Only an interval keeps the slot, and its residual is
                # replaced below.
                store(residual, cell_at, (paths.noise[t, j] - intercept) * sd)
                store(buffer, LOWER + n_intervals, white_lower)
                store(buffer, UPPER + n_intervals, intercept + slope * (upper - mean))
                store(buffer, SHARE + n_intervals, splat(paths.noise[t, j]))
                paths.slots[n_intervals] = t
                has_limit = (lower > -math.inf) | (upper < math.inf)  # `or` would add a branch
                if has_limit:
                    n_intervals += 1
                if upper - lower < math.inf:
                    two_sided = boolean(True)

            measure(buffer, n_intervals, two_sided)
            set_log_masses(buffer, n_intervals)
            set_points(buffer, n_intervals)
            for slot in range(n_intervals):
                t = paths.slots[slot]
                value = (load(buffer, POINT + slot) - load(whole.scratch, t)) * sd
                store(residual, residual_row(block, t, stride) + j, value)
                add_to(score, t * blocks + block, load(buffer, LOG_MASS + slot))
    normalise_tile(count, whole)


@leaf
def is_interval(rows: Rows, row: int, j: int) -> bool:
    """Whether the row's cell in column j is an interval. Ignore the answer for a measured cell."""
    column = j - rows.values.shape[1]
    if column < 0:
        return False
    return rows.limits[row, column, 0] > -math.inf or rows.limits[row, column, 1] < math.inf


@kernel
def average_paths(
    rows: Rows, normals: Normals, shares: Array, points: Array, out: Predictions
) -> None:
    """Estimate the log densities and responsibilities in `out`, as averages over many paths.

    Every row uses the same noise. `shares` (paths, d) are uniform, and serve for intervals.
    `points` (paths, d) are their normal quantiles, and serve for missing cells.
    """
    paths = new_paths(rows, normals)
    whole = paths.whole
    pattern = signed(0)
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
                row = first + t
                # Add this path's term to the density, as np.logaddexp would.
                new = whole.log_density[t] - math.log(len(shares))
                old = out.log_density[row] if path > 0 else -math.inf
                out.log_density[row] = max(old, new) + math.log1p(math.exp(-abs(old - new)))
                # The responsibilities are a running mean, weighted by those terms.
                weight = math.exp(new - out.log_density[row])
                for k in range(len(normals.mu)):
                    responsibility = whole.responsibility[t * whole.blocks + k // WIDTH, k % WIDTH]
                    mean = out.responsibilities[row, k]
                    out.responsibilities[row, k] = mean + weight * (responsibility - mean)
