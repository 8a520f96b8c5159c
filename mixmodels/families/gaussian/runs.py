"""The E-step and I-step where many rows share a pattern, with one lane for each row.

`tiles` gives each component a lane, which leaves lanes idle when components are few. Here a batch
of 32 rows of one pattern fills four vectors, called groups, and each parameter is a plain number.
The mathematics, and the work for each pattern, are those of `tiles`.

The inner loops are written out for the four groups, in variables that end in 0 to 3, so that
their sums stay in the processor's registers.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.compiler import inlined, inner, kernel, leaf, signed, unsigned
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.lanes import (
    WIDTH,
    add_to,
    exp,
    load,
    log,
    maximum,
    splat,
    store,
    sum_of_lanes,
)
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics, new_statistics
from mixmodels.kernels.tiles import (
    Workspace,
    factor_pattern,
    gram_entry,
    matrix_row,
    new_vectors,
    new_workspace,
    pack,
    perturb,
    triangle,
)

GROUPS = 4  # the loops below assume this number
BATCH = GROUPS * WIDTH


class Batch(NamedTuple):
    """The buffers for one batch of rows. In the first four, each entry is `GROUPS` vectors."""

    cells: Array  # [column, group]
    present: Array  # [group], one for a row and zero past the end of the run
    residual: Array  # [component, column, group]
    responsibility: Array  # [component, group], which holds log scores until `_normalise`
    loglik: Array  # one vector, summed over all batches
    whitener: Array  # (K, stride, stride), plain numbers
    slopes: Array  # [block, missing column, observed column], with components in the lanes


@inner
def _new_batch(work: Workspace, n_components: int) -> Batch:
    stride = work.stride
    whitener = np.zeros((n_components, stride, stride))
    for k in range(n_components):
        block, lane = k // WIDTH, k % WIDTH
        for i in range(stride):
            for j in range(i + 1):
                whitener[k, i, j] = work.whitener[matrix_row(block, i, stride) + j, lane]
    return Batch(
        cells=new_vectors(stride * GROUPS),
        present=new_vectors(signed(GROUPS)),
        residual=new_vectors(n_components * stride * GROUPS),
        responsibility=new_vectors(n_components * GROUPS),
        loglik=new_vectors(signed(1)),
        whitener=whitener,
        slopes=new_vectors(work.blocks * stride * stride),
    )


@leaf
def _start_run(rows: Rows, pattern: int, work: Workspace, batch: Batch) -> None:
    """Factor the pattern, and set the slopes -inv(Q[m, m]) Q[m, o] of missing on observed cells."""
    factor_pattern(rows, pattern, signed(0), work)
    stride = work.stride
    columns = rows.columns
    n_missing = rows.n_missing[pattern]
    n_observed = rows.values.shape[1] - n_missing
    for block in range(work.blocks):
        factor_at = block * triangle(n_missing)
        for i in range(n_missing):
            slopes_at = matrix_row(block, i, stride)
            for j in range(n_observed):
                store(batch.slopes, slopes_at + j, splat(0.0))
            for other in range(n_missing):
                entry = gram_entry(work.factor, factor_at, n_missing, max(i, other), min(i, other))
                precision_at = matrix_row(block, columns[pattern, n_observed + other], stride)
                for j in range(n_observed):
                    term = entry * load(work.precision, precision_at + columns[pattern, j])
                    store(batch.slopes, slopes_at + j, load(batch.slopes, slopes_at + j) - term)


@inlined
def _set_residuals(rows: Rows, pattern: int, k: int, mu: Array, stride: int, batch: Batch) -> None:
    """Set the batch's residuals under component k, with conditional means in the missing cells."""
    p = mu.shape[1]
    columns = rows.columns
    n_missing = rows.n_missing[pattern]
    n_observed = p - n_missing
    residual = batch.residual
    component_at = k * stride * GROUPS
    block, lane = k >> 3, k & 7
    for j in range(p):
        center = mu[k, j]
        for at in range(j * GROUPS, (j + 1) * GROUPS):
            store(residual, component_at + at, load(batch.cells, at) - center)
    for i in range(n_missing):
        slopes_at = matrix_row(block, i, stride)
        mean0 = mean1 = mean2 = mean3 = splat(0.0)
        for j in range(n_observed):
            slope = batch.slopes[unsigned(slopes_at + j), lane]
            observed_at = component_at + columns[pattern, j] * GROUPS
            mean0 += slope * load(residual, observed_at)
            mean1 += slope * load(residual, observed_at + 1)
            mean2 += slope * load(residual, observed_at + 2)
            mean3 += slope * load(residual, observed_at + 3)
        missing_at = component_at + columns[pattern, n_observed + i] * GROUPS
        store(residual, missing_at, mean0)
        store(residual, missing_at + 1, mean1)
        store(residual, missing_at + 2, mean2)
        store(residual, missing_at + 3, mean3)


@inlined
def _set_scores(k: int, constant: float, stride: int, batch: Batch) -> None:
    """Set component k's log scores to `constant` minus half the squared Mahalanobis distances.

    As in `tiles.subtract_distances`, the whitened columns are taken in pairs, even and odd.
    """
    residual = batch.residual
    component_at = k * stride * GROUPS
    distance0 = distance1 = distance2 = distance3 = splat(0.0)
    for i in range(0, stride, 2):
        even0 = even1 = even2 = even3 = splat(0.0)
        odd0 = odd1 = odd2 = odd3 = splat(0.0)
        for j in range(i + 2):
            even_entry = batch.whitener[k, unsigned(i), j]
            odd_entry = batch.whitener[k, unsigned(i + 1), j]
            column_at = component_at + j * GROUPS
            residual0 = load(residual, column_at)
            residual1 = load(residual, column_at + 1)
            residual2 = load(residual, column_at + 2)
            residual3 = load(residual, column_at + 3)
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
    score = batch.responsibility
    store(score, k * GROUPS, constant - 0.5 * distance0)
    store(score, k * GROUPS + 1, constant - 0.5 * distance1)
    store(score, k * GROUPS + 2, constant - 0.5 * distance2)
    store(score, k * GROUPS + 3, constant - 0.5 * distance3)


@inlined
def _normalise(n_components: int, batch: Batch) -> None:
    """Turn the log scores into responsibilities, and add the log densities to `batch.loglik`.

    Lanes past the end of the run get responsibilities of zero.
    """
    score = batch.responsibility
    for group in range(GROUPS):
        present = load(batch.present, group)
        largest = load(score, group)
        for k in range(1, n_components):
            largest = maximum(largest, load(score, k * GROUPS + group))
        total = splat(0.0)
        for k in range(n_components):
            weight = exp(load(score, k * GROUPS + group) - largest)
            store(score, k * GROUPS + group, weight)
            total += weight
        add_to(batch.loglik, 0, present * (largest + log(total)))
        scale = present / total
        for k in range(n_components):
            store(score, k * GROUPS + group, load(score, k * GROUPS + group) * scale)


@leaf
def _score(
    rows: Rows, pattern: int, first: int, count: int, mu: Array, work: Workspace, batch: Batch
) -> None:
    """Fill the batch's residuals and responsibilities, for `count` rows from `first` on."""
    n_components, p = mu.shape
    for t in range(BATCH):
        batch.present[t >> 3, t & 7] = 1.0 if t < count else 0.0
    for j in range(p):
        for t in range(count):
            value = rows.values[unsigned(first + t), j]
            batch.cells[unsigned(j * GROUPS + (t >> 3)), t & 7] = value
    for k in range(n_components):
        block, lane = k >> 3, k & 7
        _set_residuals(rows, pattern, k, mu, work.stride, batch)
        _set_scores(k, work.constant[block, lane], work.stride, batch)
        for j in range(rows.codes.shape[1]):
            for t in range(count):
                level = rows.codes[first + t, j]
                if level >= 0:
                    log_level = work.log_levels[level * work.blocks + block, lane]
                    batch.responsibility[k * GROUPS + (t >> 3), t & 7] += log_level
    _normalise(n_components, batch)


@leaf
def _accumulate(stride: int, batch: Batch, counts: Array, total: Array, scatter: Array) -> None:
    """Add the batch's weights, weighted residuals and their products to sums that are in lanes.

    The buffers are `counts` [component], `total` [component, column] and `scatter`
    [component, pair of columns i, column j, even or odd i].
    """
    residual = batch.residual
    for k in range(len(counts)):
        weight0 = load(batch.responsibility, k * GROUPS)
        weight1 = load(batch.responsibility, k * GROUPS + 1)
        weight2 = load(batch.responsibility, k * GROUPS + 2)
        weight3 = load(batch.responsibility, k * GROUPS + 3)
        store(counts, k, load(counts, k) + (weight0 + weight1) + (weight2 + weight3))
        component_at = k * stride * GROUPS
        for i in range(0, stride, 2):
            # The weighted residuals of columns i (even) and i + 1 (odd).
            even_at = component_at + i * GROUPS
            odd_at = even_at + GROUPS
            even0 = weight0 * load(residual, even_at)
            even1 = weight1 * load(residual, even_at + 1)
            even2 = weight2 * load(residual, even_at + 2)
            even3 = weight3 * load(residual, even_at + 3)
            odd0 = weight0 * load(residual, odd_at)
            odd1 = weight1 * load(residual, odd_at + 1)
            odd2 = weight2 * load(residual, odd_at + 2)
            odd3 = weight3 * load(residual, odd_at + 3)
            total_at = k * stride + i
            store(total, total_at, load(total, total_at) + (even0 + even1) + (even2 + even3))
            store(total, total_at + 1, load(total, total_at + 1) + (odd0 + odd1) + (odd2 + odd3))
            for j in range(i + 2):
                column_at = component_at + j * GROUPS
                residual0 = load(residual, column_at)
                residual1 = load(residual, column_at + 1)
                residual2 = load(residual, column_at + 2)
                residual3 = load(residual, column_at + 3)
                scatter_at = matrix_row(k, i, stride) + 2 * j
                even_sum = load(scatter, scatter_at)
                even_sum += even0 * residual0
                even_sum += even1 * residual1
                even_sum += even2 * residual2
                even_sum += even3 * residual3
                store(scatter, scatter_at, even_sum)
                odd_sum = load(scatter, scatter_at + 1)
                odd_sum += odd0 * residual0
                odd_sum += odd1 * residual1
                odd_sum += odd2 * residual2
                odd_sum += odd3 * residual3
                store(scatter, scatter_at + 1, odd_sum)


@kernel
def expected_statistics(rows: Rows, state: GaussianState) -> Statistics:
    """The E-step, with the same result as that of `rows`."""
    n_components, p = state.mu.shape
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    stride = work.stride
    batch = _new_batch(work, n_components)
    stats = new_statistics(state.mu, n_levels)
    counts = new_vectors(n_components)
    total = new_vectors(n_components * stride)
    scatter = new_vectors(n_components * stride * stride)
    for pattern in range(len(rows.n_missing)):
        _start_run(rows, pattern, work, batch)
        for first in range(rows.starts[pattern], rows.starts[pattern + 1], BATCH):
            count = min(BATCH, rows.starts[pattern + 1] - first)
            _score(rows, pattern, first, count, state.mu, work, batch)
            _accumulate(stride, batch, counts, total, scatter)
            for j in range(rows.codes.shape[1]):
                for t in range(count):
                    level = rows.codes[first + t, j]
                    if level >= 0:
                        for k in range(n_components):
                            weight = batch.responsibility[k * GROUPS + (t >> 3), t & 7]
                            stats.level_counts[level, k] += weight

        # Add the missing cells' conditional covariance, once for the whole run.
        n_missing = rows.n_missing[pattern]
        n_observed = p - n_missing
        for k in range(n_components):
            weight = sum_of_lanes(load(counts, k))
            store(counts, k, splat(0.0))
            stats.count[k] += weight
            block, lane = k >> 3, k & 7
            factor_at = block * triangle(n_missing)
            for i in range(n_missing):
                column_i = rows.columns[pattern, n_observed + i]
                for j in range(i + 1):
                    column_j = rows.columns[pattern, n_observed + j]
                    # A single lane can only be read from a buffer.
                    store(work.scratch, 0, gram_entry(work.factor, factor_at, n_missing, i, j))
                    stats.scatter[k, column_i, column_j] += weight * work.scratch[0, lane]

    stats.loglik[0] = sum_of_lanes(load(batch.loglik, 0))
    for k in range(n_components):
        for i in range(p):
            stats.total[k, i] = sum_of_lanes(load(total, k * stride + i))
            parity = i % 2
            for j in range(i + 1):
                scatter_at = matrix_row(k, i - parity, stride) + 2 * j + parity
                stats.scatter[k, i, j] += sum_of_lanes(load(scatter, scatter_at))
                stats.scatter[k, j, i] = stats.scatter[k, i, j]
    return stats


@leaf
def _draw(
    rows: Rows,
    pattern: int,
    first: int,
    count: int,
    mu: Array,
    work: Workspace,
    batch: Batch,
    latents: Latents,
    rng: np.random.Generator,
) -> None:
    """Draw the labels and missing cells of a scored batch, as `tile_steps.draw_tile` does."""
    n_components, p = mu.shape
    n_missing = rows.n_missing[pattern]
    completed = latents.completed
    for t in range(count):
        row = unsigned(first + t)
        group, lane = t >> 3, t & 7
        remaining = rng.random()
        k = signed(0)
        for other in range(n_components - 1):
            remaining -= batch.responsibility[other * GROUPS + group, lane]
            if remaining >= 0.0:
                k += 1
        latents.labels[row] = k
        for j in range(p):
            completed[row, j] = rows.values[row, j]
        for i in range(n_missing):
            column = np.uint16(rows.columns[pattern, p - n_missing + i])
            shift = batch.residual[unsigned((k * work.stride + column) * GROUPS + group), lane]
            completed[row, column] = mu[k, column] + shift
        perturb(rows, pattern, row, k, signed(0), work, completed, rng)
        # If a row fails, all its responsibilities are NaN, so the first is enough to check.
        flag_failed_row(batch.responsibility[group, lane], completed, row)


@kernel
def draw_rows(
    rows: Rows, state: GaussianState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    """The I-step, as in `rows`."""
    n_components, p = state.mu.shape
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    batch = _new_batch(work, n_components)
    for pattern in range(len(rows.n_missing)):
        _start_run(rows, pattern, work, batch)
        for first in range(rows.starts[pattern], rows.starts[pattern + 1], BATCH):
            count = min(BATCH, rows.starts[pattern + 1] - first)
            _score(rows, pattern, first, count, state.mu, work, batch)
            _draw(rows, pattern, first, count, state.mu, work, batch, latents, rng)
    stats = labelled_statistics(latents.completed, rows.codes, latents.labels, state.mu, n_levels)
    stats.loglik[0] = sum_of_lanes(load(batch.loglik, 0))
    return stats
