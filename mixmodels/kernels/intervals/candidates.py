"""Weighted candidates for the labels and latents of rows with interval cells.

A candidate is a fresh path (see `paths`), with a label drawn in proportion to the path's weight
under each component. Its importance weight is the sum of those weights over the components.
"""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel, leaf, signed
from mixmodels.kernels.intervals.paths import (
    Normals,
    Paths,
    follow,
    is_interval,
    new_paths,
    start_tile,
)
from mixmodels.kernels.intervals.sweep import new_chosen, recover_noise
from mixmodels.kernels.records import Rows
from mixmodels.kernels.tiles import TILE, residual_row


@leaf
def _take_paths(
    rows: Rows,
    first: int,
    count: int,
    mu: Array,
    paths: Paths,
    labels: Array,
    completed: Array,
    rng: np.random.Generator,
) -> None:
    """Draw a label for each row of a tile that was just followed, and write its path's cells."""
    whole = paths.whole
    n_components, d = mu.shape
    n_plain = rows.values.shape[1]
    for t in range(count):
        row = first + t
        remaining = rng.random()
        k = signed(0)
        for other in range(n_components - 1):
            remaining -= whole.responsibility[t * whole.blocks + (other >> 3), other & 7]
            if remaining >= 0.0:
                k += 1
        labels[row] = k
        row_at = residual_row(k >> 3, t, whole.stride)
        for j in range(d):
            value = mu[k, j] + whole.residual[row_at + j, k & 7]
            if j >= n_plain:  # rounding must not take it past a limit
                value = max(value, rows.limits[row, j - n_plain, 0])
                value = min(value, rows.limits[row, j - n_plain, 1])
            completed[row, rows.order[j]] = value


@kernel
def draw_candidates(
    rows: Rows, normals: Normals, labels: Array, completed: Array, rng: np.random.Generator
) -> Array:
    """Fill `labels` (c, n) and `completed` (c, n, d), and return the log weights (c, n).

    The first of the c candidates is the present state, which is weighed and left as it is.
    """
    mu = normals.mu
    n_components, d = mu.shape
    n_candidates, n_rows = labels.shape
    log_weights = np.zeros((n_candidates, n_rows))
    paths = new_paths(rows, normals)
    chosen = new_chosen(paths.whole, n_components, d)
    pattern = signed(0)
    for first in range(0, n_rows, TILE):
        count = min(TILE, n_rows - first)
        pattern = start_tile(rows, first, count, pattern, paths.plain)
        for t in range(count):
            k = labels[0, first + t]
            if not 0 <= k < n_components:
                log_weights.fill(np.nan)
                return log_weights
            chosen.labels[t] = k
            for j in range(d):
                chosen.residual[t, j] = completed[0, first + t, rows.order[j]] - mu[k, j]
        recover_noise(rows, first, count, mu, paths, chosen)
        for candidate in range(n_candidates):
            if candidate > 0:
                for t in range(count):
                    for j in range(d):
                        bounded = is_interval(rows, first + t, j)
                        paths.noise[t, j] = rng.random() if bounded else rng.standard_normal()
            follow(rows, first, count, paths)
            for t in range(count):
                log_weights[candidate, first + t] = paths.whole.log_density[t]
            if candidate > 0:
                _take_paths(
                    rows, first, count, mu, paths, labels[candidate], completed[candidate], rng
                )
    return log_weights
