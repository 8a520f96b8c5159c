"""The E-step and I-step where many rows share a pattern, with one lane for each row.

`tiles` gives each component a lane, which idles the spare ones when components are few. Here
32 rows of one pattern fill four vectors, and the parameters are broadcast. The mathematics, and
the work for each pattern, are those of `tiles`.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.compiler import inner, kernel, leaf, signed, unsigned
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.lanes import WIDTH, exp, load, log, maximum, splat, store, sum_of_lanes
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics, new_statistics
from mixmodels.kernels.tiles import (
    Workspace,
    factor_pattern,
    gram_entry,
    new_vectors,
    new_workspace,
    pack,
    perturb,
)

GROUPS = 4
BATCH = GROUPS * WIDTH


class Batch(NamedTuple):
    """Vectors are indexed [..., group], and their lanes are rows."""

    cells: Array  # [column]
    present: Array  # [], one for a row and zero past the end of the run
    residual: Array  # [component, column]
    responsibility: Array  # [component]
    loglik: Array  # one vector, summed over all batches
    whitener: Array  # (K, stride, stride), plain numbers
    slopes: Array  # [block, missing column, observed column], with components in the lanes


@inner
def _new_batch(work: Workspace, n_components: int) -> Batch:
    stride = work.stride
    whitener = np.zeros((n_components, stride, stride))
    for k in range(n_components):
        for i in range(stride):
            for j in range(i + 1):
                whitener[k, i, j] = work.whitener[(k // WIDTH * stride + i) * stride + j, k % WIDTH]
    return Batch(
        new_vectors(stride * GROUPS),
        new_vectors(signed(GROUPS)),
        new_vectors(n_components * stride * GROUPS),
        new_vectors(n_components * GROUPS),
        new_vectors(signed(1)),
        whitener,
        new_vectors(work.blocks * stride * stride),
    )


@leaf
def _start_run(rows: Rows, pattern: int, work: Workspace, batch: Batch) -> None:
    """Factor the pattern, and find the slopes -inv(Q[m, m]) Q[m, o]."""
    factor_pattern(rows, pattern, signed(0), work)
    m, stride, columns = rows.n_missing[pattern], work.stride, rows.columns
    o = rows.values.shape[1] - m
    for block in range(work.blocks):
        for i in range(m):
            to = (block * stride + i) * stride
            for j in range(o):
                store(batch.slopes, to + j, splat(0.0))
            for link in range(m):
                at = block * m * (m + 1) // 2
                entry = gram_entry(work.factor, at, m, max(i, link), min(i, link))
                line = (block * stride + columns[pattern, o + link]) * stride
                for j in range(o):
                    pull = entry * load(work.precision, line + columns[pattern, j])
                    store(batch.slopes, to + j, load(batch.slopes, to + j) - pull)


@leaf
def _score(
    rows: Rows, pattern: int, first: int, count: int, mu: Array, work: Workspace, batch: Batch
) -> None:
    n_components, p = mu.shape
    m, stride, columns = rows.n_missing[pattern], work.stride, rows.columns
    cells, residual, score, whitener = (
        batch.cells,
        batch.residual,
        batch.responsibility,
        batch.whitener,
    )
    for t in range(BATCH):
        batch.present[t >> 3, t & 7] = 1.0 if t < count else 0.0
    for j in range(p):
        for t in range(count):
            cells[unsigned(j * GROUPS + (t >> 3)), t & 7] = rows.values[unsigned(first + t), j]
    for k in range(n_components):
        here, block, lane = k * stride * GROUPS, k >> 3, k & 7
        for j in range(p):
            center = mu[k, j]
            for at in range(j * GROUPS, (j + 1) * GROUPS):
                store(residual, here + at, load(cells, at) - center)
        for i in range(m):
            r0 = r1 = r2 = r3 = splat(0.0)
            for j in range(p - m):
                slope = batch.slopes[unsigned((block * stride + i) * stride + j), lane]
                at = here + columns[pattern, j] * GROUPS
                r0, r1 = r0 + slope * load(residual, at), r1 + slope * load(residual, at + 1)
                r2, r3 = r2 + slope * load(residual, at + 2), r3 + slope * load(residual, at + 3)
            at = here + columns[pattern, p - m + i] * GROUPS
            store(residual, at, r0)
            store(residual, at + 1, r1)
            store(residual, at + 2, r2)
            store(residual, at + 3, r3)
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for i in range(0, stride, 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for j in range(i + 2):
                a, b = whitener[k, unsigned(i), j], whitener[k, unsigned(i + 1), j]
                at = here + j * GROUPS
                r0, r1 = load(residual, at), load(residual, at + 1)
                r2, r3 = load(residual, at + 2), load(residual, at + 3)
                a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
                b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
            sum0, sum1 = sum0 + a0 * a0 + b0 * b0, sum1 + a1 * a1 + b1 * b1
            sum2, sum3 = sum2 + a2 * a2 + b2 * b2, sum3 + a3 * a3 + b3 * b3
        constant = work.constant[block, lane]
        store(score, k * GROUPS, constant - 0.5 * sum0)
        store(score, k * GROUPS + 1, constant - 0.5 * sum1)
        store(score, k * GROUPS + 2, constant - 0.5 * sum2)
        store(score, k * GROUPS + 3, constant - 0.5 * sum3)
        for j in range(rows.codes.shape[1]):
            for t in range(count):
                if rows.codes[first + t, j] >= 0:
                    level = rows.codes[first + t, j] * work.blocks + block
                    score[k * GROUPS + (t >> 3), t & 7] += work.log_levels[level, lane]
    for group in range(GROUPS):
        best, total, present = load(score, group), splat(0.0), load(batch.present, group)
        for k in range(1, n_components):
            best = maximum(best, load(score, k * GROUPS + group))
        for k in range(n_components):
            weight = exp(load(score, k * GROUPS + group) - best)
            store(score, k * GROUPS + group, weight)
            total += weight
        store(batch.loglik, 0, load(batch.loglik, 0) + present * (best + log(total)))
        share = present / total
        for k in range(n_components):
            store(score, k * GROUPS + group, load(score, k * GROUPS + group) * share)


@leaf
def _accumulate(stride: int, batch: Batch, counts: Array, total: Array, scatter: Array) -> None:
    residual = batch.residual
    for k in range(len(counts)):
        w0, w1 = load(batch.responsibility, k * GROUPS), load(batch.responsibility, k * GROUPS + 1)
        w2, w3 = (
            load(batch.responsibility, k * GROUPS + 2),
            load(batch.responsibility, k * GROUPS + 3),
        )
        store(counts, k, load(counts, k) + (w0 + w1) + (w2 + w3))
        here = k * stride * GROUPS
        for i in range(0, stride, 2):
            at, line = here + i * GROUPS, k * stride + i
            a0, a1 = w0 * load(residual, at), w1 * load(residual, at + 1)
            a2, a3 = w2 * load(residual, at + 2), w3 * load(residual, at + 3)
            b0, b1 = w0 * load(residual, at + 4), w1 * load(residual, at + 5)
            b2, b3 = w2 * load(residual, at + 6), w3 * load(residual, at + 7)
            store(total, line, load(total, line) + (a0 + a1) + (a2 + a3))
            store(total, line + 1, load(total, line + 1) + (b0 + b1) + (b2 + b3))
            for j in range(i + 2):
                at, to = here + j * GROUPS, line * stride + 2 * j
                r0, r1 = load(residual, at), load(residual, at + 1)
                r2, r3 = load(residual, at + 2), load(residual, at + 3)
                store(scatter, to, load(scatter, to) + a0 * r0 + a1 * r1 + a2 * r2 + a3 * r3)
                store(
                    scatter, to + 1, load(scatter, to + 1) + b0 * r0 + b1 * r1 + b2 * r2 + b3 * r3
                )


@kernel
def expected_statistics(rows: Rows, state: GaussianState) -> Statistics:
    (n_components, p), n_levels = state.mu.shape, len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    batch, stats, stride = (
        _new_batch(work, n_components),
        new_statistics(state.mu, n_levels),
        work.stride,
    )
    counts, total = new_vectors(n_components), new_vectors(n_components * stride)
    scatter = new_vectors(n_components * stride * stride)  # rows i and i + 1 are interleaved
    for pattern in range(len(rows.n_missing)):
        _start_run(rows, pattern, work, batch)
        for first in range(rows.starts[pattern], rows.starts[pattern + 1], BATCH):
            count = min(BATCH, rows.starts[pattern + 1] - first)
            _score(rows, pattern, first, count, state.mu, work, batch)
            _accumulate(stride, batch, counts, total, scatter)
            for j in range(rows.codes.shape[1]):
                for t in range(count):
                    for k in range(n_components if rows.codes[first + t, j] >= 0 else 0):
                        weight = batch.responsibility[k * GROUPS + (t >> 3), t & 7]
                        stats.level_counts[rows.codes[first + t, j], k] += weight
        m, columns = rows.n_missing[pattern], rows.columns
        for k in range(n_components):
            weight = sum_of_lanes(load(counts, k))
            store(counts, k, splat(0.0))
            stats.count[k] += weight
            for i in range(m):
                for j in range(i + 1):
                    store(
                        work.scratch,
                        0,
                        gram_entry(work.factor, (k >> 3) * m * (m + 1) // 2, m, i, j),
                    )
                    one, two = columns[pattern, p - m + i], columns[pattern, p - m + j]
                    stats.scatter[k, one, two] += weight * work.scratch[0, k & 7]
    stats.loglik[0] = sum_of_lanes(load(batch.loglik, 0))
    for k in range(n_components):
        for i in range(p):
            stats.total[k, i] = sum_of_lanes(load(total, k * stride + i))
            for j in range(i + 1):
                at = (k * stride + i - i % 2) * stride + 2 * j + i % 2
                stats.scatter[k, i, j] += sum_of_lanes(load(scatter, at))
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
    n_components, p = mu.shape
    m, columns, completed = rows.n_missing[pattern], rows.columns, latents.completed
    for t in range(count):
        row, group, lane = unsigned(first + t), t >> 3, t & 7
        rest, k = rng.random(), 0
        for other in range(n_components - 1):
            rest -= batch.responsibility[other * GROUPS + group, lane]
            k += rest >= 0.0
        latents.labels[row] = k
        for j in range(p):
            completed[row, j] = rows.values[row, j]
        for i in range(m):
            column = np.uint16(columns[pattern, p - m + i])
            shift = batch.residual[unsigned((k * work.stride + column) * GROUPS + group), lane]
            completed[row, column] = mu[k, column] + shift
        perturb(rows, pattern, row, k, signed(0), work, completed, rng)
        flag_failed_row(batch.responsibility[group, lane], completed, row)


@kernel
def draw_rows(
    rows: Rows, state: GaussianState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    n_components, n_levels = len(state.mu), len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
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
