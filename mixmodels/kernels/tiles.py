"""Densities and conditional residuals of a tile of rows under every normal component.

A tile is up to `TILE` consecutive rows. Take a component with covariance S and precision Q, and a
row with observed columns o and missing columns m. Let r be the row minus the mean, with zeros at m.
The missing cells then have the conditional residual -inv(Q[m, m]) (Q r)[m] and the conditional
covariance inv(Q[m, m]), and logdet S[o, o] = logdet S + logdet Q[m, m]. So only the missing block
of Q is factored.

The Mahalanobis distance of the observed cells (Lin, Lee and Ho 2006, equation 4) equals that of
the whole row, once the row is completed by its conditional mean. That step therefore needs no
knowledge of the pattern.

Components lie in blocks of `WIDTH` lanes (see `lanes`). Every buffer has shape (vectors, WIDTH),
and a comment such as [block, row, column] gives the order of its vectors. A packed matrix is a
lower triangle stored row after row, so that entry (i, j) is at `triangle(i) + j`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inlined, inner, leaf, signed, unsigned
from mixmodels.kernels.failures import LEAST_PIVOT_SHARE, PIVOT_TOLERANCE
from mixmodels.kernels.lanes import (
    WIDTH,
    add_to,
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

# The rows in a tile, a multiple of `WIDTH`. A larger tile spreads the cost of calls and loops over
# more rows, but needs more of the processor's cache.
TILE = 16
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# One logarithm serves a product of this many pivots. A longer product could overflow.
_PIVOTS_PER_LOG = 4


class Workspace(NamedTuple):
    """The components, packed into lanes, and the results for the current tile."""

    blocks: int  # how many blocks the components fill
    stride: int  # columns, padded to an even number so that loops can take them in pairs
    mean: Array  # [block, column]
    precision: Array  # [block, column, column]
    whitener: Array  # [block, column, column], the inverse Cholesky factor of the covariance
    offset: Array  # [block], log weight minus half the log determinant
    constant: Array  # [block], the offset with the current pattern's normalising terms
    log_levels: Array  # [level, block]
    residual: Array  # [block, row, column], with conditional means in the missing cells
    responsibility: Array  # [row, block], which holds log scores until `normalise_tile`
    log_density: Array  # (TILE,)
    factor: Array  # inverse Cholesky factors of Q[m, m], each [block, packed lower triangle]
    factor_at: Array  # (TILE,) where each row's factor starts
    pattern: Array  # (TILE,) each row's missing pattern
    scratch: Array  # p + 2 TILE vectors, for any function's temporary use


@inlined
def triangle(size: int) -> int:
    """The number of entries in the first `size` rows of a packed matrix."""
    return size * (size + 1) // 2


@inlined
def matrix_row(block: int, i: int, stride: int) -> int:
    """Where row i of a block's matrix starts, in a buffer of order [block, column, column]."""
    return (block * stride + i) * stride


@inlined
def residual_row(block: int, t: int, stride: int) -> int:
    """Where the tile's row t starts for a block, in `Workspace.residual`."""
    return (block * TILE + t) * stride


@leaf
def invert_factor(buffer: Array, at: int, size: int) -> Any:
    """Replace the packed matrix at `at` by its inverse Cholesky factor.

    Returns half the matrix's log determinant. Both results are NaN in a lane whose matrix is
    further from positive definite than rounding explains.
    """
    # Factor the matrix. The diagonal is stored as its reciprocal, which the inverse has too.
    half_logdet = splat(0.0)
    product = splat(1.0)
    for i in range(size):
        row_i = at + triangle(i)
        diagonal = load(buffer, row_i + i)
        pivot = diagonal
        for j in range(i):
            row_j = at + triangle(j)
            value = load(buffer, row_i + j)
            for k in range(j):
                value -= load(buffer, row_i + k) * load(buffer, row_j + k)
            value *= load(buffer, row_j + j)
            store(buffer, row_i + j, value)
            pivot -= value * value
        # Rounding can push the pivot of a nearly singular matrix below zero.
        raised = maximum(diagonal * LEAST_PIVOT_SHARE, pivot)
        root = sqrt(if_negative(pivot + PIVOT_TOLERANCE * diagonal, math.nan, raised))
        store(buffer, row_i + i, 1.0 / root)
        product *= root
        if (i + 1) % _PIVOTS_PER_LOG == 0 or i == size - 1:
            half_logdet += log(product)
            product = splat(1.0)

    # Invert the factor by forward substitution.
    for i in range(1, size):
        row_i = at + triangle(i)
        for j in range(i):
            value = splat(0.0)
            for k in range(j, i):
                value -= load(buffer, row_i + k) * load(buffer, at + triangle(k) + j)
            store(buffer, row_i + j, value * load(buffer, row_i + i))
    return half_logdet


@inlined
def gram_entry(buffer: Array, at: int, size: int, i: int, j: int) -> Any:
    """Entry (i, j), for j <= i, of the inverse of the matrix that `invert_factor` was given."""
    value = splat(0.0)
    for k in range(i, size):
        row_k = at + triangle(k)
        value += load(buffer, row_k + i) * load(buffer, row_k + j)
    return value


@inner
def new_vectors(count: int) -> Array:
    """A buffer (count, WIDTH) of zeros, aligned so that each vector lies in one cache line."""
    padded = np.zeros((count + 1) * WIDTH)
    address_in_doubles = signed(padded.ctypes.data) // 8
    skip = -address_in_doubles % WIDTH
    return padded[skip : skip + count * WIDTH].reshape((count, WIDTH))


@inner
def new_workspace(p: int, n_missing: Array, n_components: int, n_levels: int) -> Workspace:
    """An empty workspace for p columns, and for patterns with `n_missing` (patterns,) cells."""
    blocks = (n_components + WIDTH - 1) // WIDTH
    stride = p + p % 2
    # A tile has at most TILE patterns. They come in rising order of missing cells, so the last
    # TILE of them need the most room for their factors.
    factor_size = 0
    for pattern in range(max(0, len(n_missing) - TILE), len(n_missing)):
        factor_size += blocks * triangle(n_missing[pattern])
    return Workspace(
        blocks=blocks,
        stride=stride,
        mean=new_vectors(blocks * stride),
        precision=new_vectors(blocks * stride * stride),
        whitener=new_vectors(blocks * stride * stride),
        offset=new_vectors(blocks),
        constant=new_vectors(blocks),
        log_levels=new_vectors(n_levels * blocks),
        residual=new_vectors(blocks * TILE * stride),
        responsibility=new_vectors(TILE * blocks),
        log_density=np.zeros(TILE),
        factor=new_vectors(max(factor_size, triangle(p))),  # `pack` factors whole matrices here
        factor_at=np.zeros(TILE, np.int64),
        pattern=np.zeros(TILE, np.int64),
        scratch=new_vectors(p + 2 * TILE),
    )


@leaf
def pack(
    log_weights: Array, log_levels: Array, mu: Array, cov: Array, p: int, work: Workspace
) -> None:
    """Put the components' first p columns into the workspace, and factor their covariances.

    Spare lanes hold copies of the last component, with a weight of zero.
    """
    n_components = len(mu)
    stride = work.stride
    factor = work.factor
    for block in range(work.blocks):
        for lane in range(WIDTH):
            place = block * WIDTH + lane
            k = min(place, n_components - 1)
            work.offset[block, lane] = log_weights[k] if place < n_components else -np.inf
            for level in range(len(log_levels)):
                work.log_levels[level * work.blocks + block, lane] = log_levels[level, k]
            for i in range(p):
                work.mean[block * stride + i, lane] = mu[k, i]
                for j in range(i + 1):
                    factor[triangle(i) + j, lane] = cov[k, i, j]
        half_logdet = invert_factor(factor, signed(0), p)
        store(work.offset, block, load(work.offset, block) - half_logdet)
        for i in range(p):
            row_i = matrix_row(block, i, stride)
            for j in range(i + 1):
                entry = gram_entry(factor, signed(0), p, i, j)
                store(work.precision, row_i + j, entry)
                store(work.precision, matrix_row(block, j, stride) + i, entry)
                store(work.whitener, row_i + j, load(factor, triangle(i) + j))


@leaf
def factor_pattern(rows: Rows, pattern: int, at: int, work: Workspace) -> None:
    """Set `work.constant` for a pattern, and put its factors in `work.factor` from `at` on."""
    columns = rows.columns
    n_missing = rows.n_missing[pattern]
    n_observed = rows.values.shape[1] - n_missing
    entry_at = at
    for block in range(work.blocks):
        factor_at = entry_at
        for i in range(n_missing):
            precision_at = matrix_row(block, columns[pattern, n_observed + i], work.stride)
            for j in range(i + 1):
                entry = load(work.precision, precision_at + columns[pattern, n_observed + j])
                store(work.factor, entry_at, entry)
                entry_at += 1
        constant = load(work.offset, block) - n_observed * HALF_LOG_TWO_PI
        store(work.constant, block, constant - invert_factor(work.factor, factor_at, n_missing))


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
    """Add component k's conditional noise to the missing cells of `completed[row]`.

    The pattern's factors start at `at` in `work.factor`.
    """
    columns = rows.columns
    n_missing = rows.n_missing[pattern]
    n_observed = rows.values.shape[1] - n_missing
    block, lane = k >> 3, k & 7
    row_i = at + block * triangle(n_missing)
    for i in range(n_missing):
        noise = rng.standard_normal()
        for j in range(i + 1):
            column = np.uint16(columns[pattern, n_observed + j])
            completed[row, column] += work.factor[unsigned(row_i + j), lane] * noise
        row_i += i + 1


@inlined
def complete_residual(
    rows: Rows, pattern: int, block: int, t: int, factor_at: int, work: Workspace
) -> None:
    """Put conditional means in the missing cells of row t's residuals, in one block.

    That block's factor for the pattern starts at `factor_at`.
    """
    columns = rows.columns
    n_missing = rows.n_missing[pattern]
    n_observed = rows.values.shape[1] - n_missing
    stride = work.stride
    row_at = residual_row(block, t, stride)
    residual = work.residual
    precision = work.precision
    factor = work.factor
    scratch = work.scratch
    for i in range(n_missing):
        store(residual, row_at + columns[pattern, n_observed + i], splat(0.0))

    # Put -(Q r)[m] in `scratch`. The processor works on the two sums at once.
    for i in range(n_missing):
        precision_at = matrix_row(block, columns[pattern, n_observed + i], stride)
        even = odd = splat(0.0)
        for j in range(0, stride, 2):
            even -= load(precision, precision_at + j) * load(residual, row_at + j)
            odd -= load(precision, precision_at + j + 1) * load(residual, row_at + j + 1)
        store(scratch, i, even + odd)

    # Multiply it by inv(Q[m, m]) = W'W, where W is the factor: first by W, then by W'.
    for i in range(n_missing - 1, -1, -1):
        value = splat(0.0)
        for j in range(i + 1):
            value += load(factor, factor_at + triangle(i) + j) * load(scratch, j)
        store(scratch, i, value)
    for j in range(n_missing):
        value = splat(0.0)
        for i in range(j, n_missing):
            value += load(factor, factor_at + triangle(i) + j) * load(scratch, i)
        store(residual, row_at + columns[pattern, n_observed + j], value)


@leaf
def complete_tile(rows: Rows, first: int, count: int, pattern: int, work: Workspace) -> int:
    """Fill `work.residual` for `count` rows from `first` on, and start their log scores.

    A score starts as the log weight, the normalising constant and the log probabilities of the
    categorical cells. `pattern` is that of the row before the tile. Returns that of the last row.
    """
    values = rows.values
    codes = rows.codes
    p = values.shape[1]
    blocks = work.blocks
    stride = work.stride
    residual = work.residual

    pattern_at = signed(0)  # where the current pattern's factors start
    factor_size = 0
    for t in range(count):
        row = first + t
        starts_pattern = row == rows.starts[pattern + 1]
        if starts_pattern:
            pattern += 1
        if starts_pattern or t == 0:
            pattern_at += blocks * factor_size
            factor_size = triangle(rows.n_missing[pattern])
            factor_pattern(rows, pattern, pattern_at, work)
        work.pattern[t] = pattern
        work.factor_at[t] = pattern_at

        for block in range(blocks):
            score = load(work.constant, block)
            for j in range(codes.shape[1]):
                if codes[row, j] >= 0:
                    score += load(work.log_levels, codes[row, j] * blocks + block)
            store(work.responsibility, t * blocks + block, score)

            row_at = residual_row(block, t, stride)
            for j in range(p):
                store(residual, row_at + j, values[row, j] - load(work.mean, block * stride + j))
            complete_residual(rows, pattern, block, t, pattern_at + block * factor_size, work)
    return pattern


@leaf
def subtract_distances(count: int, work: Workspace) -> None:
    """Subtract half the squared Mahalanobis distance from each log score of the tile.

    The distance is the length of whitener @ residual. The loop takes four rows (0 to 3) and two
    whitened columns (even and odd) at a time, so that each vector loaded is used several times.
    """
    blocks = work.blocks
    stride = work.stride
    residual = work.residual
    whitener = work.whitener
    score = work.responsibility
    for block in range(blocks):
        for t in range(0, count, 4):
            row_at = residual_row(block, t, stride)
            distance0 = distance1 = distance2 = distance3 = splat(0.0)
            for i in range(0, stride, 2):
                whitener_at = matrix_row(block, i, stride)
                even0 = even1 = even2 = even3 = splat(0.0)
                odd0 = odd1 = odd2 = odd3 = splat(0.0)
                for j in range(i + 2):
                    even_entry = load(whitener, whitener_at + j)
                    odd_entry = load(whitener, whitener_at + stride + j)
                    residual0 = load(residual, row_at + j)
                    residual1 = load(residual, row_at + stride + j)
                    residual2 = load(residual, row_at + 2 * stride + j)
                    residual3 = load(residual, row_at + 3 * stride + j)
                    even0 += even_entry * residual0
                    even1 += even_entry * residual1
                    even2 += even_entry * residual2
                    even3 += even_entry * residual3
                    odd0 += odd_entry * residual0
                    odd1 += odd_entry * residual1
                    odd2 += odd_entry * residual2
                    odd3 += odd_entry * residual3
                distance0 = distance0 + even0 * even0 + odd0 * odd0
                distance1 = distance1 + even1 * even1 + odd1 * odd1
                distance2 = distance2 + even2 * even2 + odd2 * odd2
                distance3 = distance3 + even3 * even3 + odd3 * odd3
            score_at = t * blocks + block
            add_to(score, score_at, -0.5 * distance0)
            add_to(score, score_at + blocks, -0.5 * distance1)
            add_to(score, score_at + 2 * blocks, -0.5 * distance2)
            add_to(score, score_at + 3 * blocks, -0.5 * distance3)


@leaf
def normalise_tile(count: int, work: Workspace) -> None:
    """Turn the log scores into responsibilities and log densities, by the log-sum-exp rule.

    Each stage is a short loop of its own, so that the processor can work on several rows at once.
    """
    blocks = work.blocks
    score = work.responsibility
    log_density = work.log_density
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
    for group in range(TILE // WIDTH):  # here the lanes are rows
        add_to(log_density, group, log(load(totals, group)))


@leaf
def score_tile(rows: Rows, first: int, count: int, pattern: int, work: Workspace) -> int:
    """Fill the workspace for `count` rows, given the pattern of the row before them.

    Returns the pattern of the last row.
    """
    pattern = complete_tile(rows, first, count, pattern, work)
    subtract_distances(count, work)
    normalise_tile(count, work)
    return pattern
