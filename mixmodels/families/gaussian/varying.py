"""Passes over the rows for normal components whose weights and means may differ between rows."""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.lanes import WIDTH, load, splat, store
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.kernels.statistics import new_statistics
from mixmodels.kernels.tile_steps import add_counts, add_products, draw_tile, new_sums, unpack_sums
from mixmodels.kernels.tiles import (
    TILE,
    Workspace,
    complete_residual,
    complete_tile,
    matrix_row,
    new_workspace,
    normalise_tile,
    pack,
    residual_row,
    subtract_distances,
    triangle,
)


class VaryingNormals(NamedTuple):
    """A first axis has an entry for each of the table's n rows, or one entry that they share."""

    log_weights: Array  # (n or 1, K)
    mu: Array  # (n or 1, K, p)
    cov: Array  # (K, p, p)


class RowResults(NamedTuple):
    """In the table's order. The last two are filled only if they have rows."""

    log_density: Array  # (n,)
    by_log_weight: Array  # (n, K) the gradient of the weighted sum of the log densities
    by_mean: Array  # (n, K, p) likewise


@inner
def _prepare(rows: Rows, normals: VaryingNormals) -> Workspace:
    """What varies between rows is packed as zero, and added row by row."""
    log_weights, mu, cov = normals
    n_components, p, _ = cov.shape
    shared_weights = log_weights[0] if len(log_weights) == 1 else np.zeros(n_components)
    shared_mu = mu[0] if len(mu) == 1 else np.zeros((n_components, p))
    work = new_workspace(p, rows.n_missing, n_components, signed(0))
    pack(shared_weights, np.zeros((0, n_components)), shared_mu, cov, p, work)
    return work


@leaf
def _score(
    rows: Rows,
    order: Array,
    first: int,
    count: int,
    pattern: int,
    normals: VaryingNormals,
    work: Workspace,
) -> int:
    """As `score_tile`. `order` has each row's place in the table."""
    log_weights, mu, cov = normals
    n_components, p, _ = cov.shape
    pattern = complete_tile(rows, first, count, pattern, work)
    if len(log_weights) > 1:
        for t in range(count):
            for k in range(n_components):
                at = t * work.blocks + k // WIDTH
                work.responsibility[at, k % WIDTH] += log_weights[order[first + t], k]
    if len(mu) > 1:
        for t in range(count):
            row = first + t
            for k in range(n_components):
                row_at = residual_row(k // WIDTH, t, work.stride)
                for j in range(p):
                    residual = rows.values[row, j] - mu[order[row], k, j]
                    work.residual[row_at + j, k % WIDTH] = residual
            factor_size = triangle(rows.n_missing[work.pattern[t]])
            for block in range(work.blocks):
                factor_at = work.factor_at[t] + block * factor_size
                complete_residual(rows, work.pattern[t], block, t, factor_at, work)
    subtract_distances(count, work)
    normalise_tile(count, work)
    return pattern


@leaf
def _write_mean_gradient(t: int, work: Workspace, out: Array) -> None:
    """Set `out` (K, p) to the responsibility times the precision times the completed residual."""
    n_components, p = out.shape
    for block in range(work.blocks):
        row_at = residual_row(block, t, work.stride)
        responsibility = load(work.responsibility, t * work.blocks + block)
        for i in range(p):
            precision_at = matrix_row(block, i, work.stride)
            total = splat(0.0)
            for j in range(p):
                total += load(work.precision, precision_at + j) * load(work.residual, row_at + j)
            store(work.scratch, i, total * responsibility)
        for k in range(block * WIDTH, min(n_components, (block + 1) * WIDTH)):
            for i in range(p):
                out[k, i] = work.scratch[i, k % WIDTH]


@kernel
def densities_and_statistics(
    rows: Rows, order: Array, normals: VaryingNormals, row_weights: Array, out: RowResults
) -> Statistics:
    """The E-step, about each row's own means. Each row counts as much as its `row_weights`."""
    n_components, p, _ = normals.cov.shape
    work = _prepare(rows, normals)
    sums = new_sums(work, signed(0))
    pattern = signed(0)
    for first in range(0, len(order), TILE):
        count = min(TILE, len(order) - first)
        pattern = _score(rows, order, first, count, pattern, normals, work)
        for t in range(count):
            place = order[first + t]
            out.log_density[place] = work.log_density[t]
            for at in range(t * work.blocks, (t + 1) * work.blocks):
                store(work.responsibility, at, load(work.responsibility, at) * row_weights[place])
            if len(out.by_log_weight):
                for k in range(n_components):
                    share = work.responsibility[t * work.blocks + k // WIDTH, k % WIDTH]
                    out.by_log_weight[place, k] = share
            if len(out.by_mean):
                _write_mean_gradient(t, work, out.by_mean[place])
        add_products(count, work, sums)
        add_counts(rows, first, count, work, sums)
    stats = new_statistics(np.zeros((n_components, p)), signed(0))
    unpack_sums(sums, work, stats)
    return stats


@kernel
def draw_residuals(
    rows: Rows, order: Array, normals: VaryingNormals, latents: Latents, rng: np.random.Generator
) -> None:
    """Draw the labels, and put in each missing cell its distance from its mean."""
    n_components, p, _ = normals.cov.shape
    work = _prepare(rows, normals)
    no_means = np.zeros((n_components, p))
    pattern = signed(0)
    for first in range(0, len(order), TILE):
        count = min(TILE, len(order) - first)
        pattern = _score(rows, order, first, count, pattern, normals, work)
        draw_tile(rows, first, count, work, no_means, latents, rng)
