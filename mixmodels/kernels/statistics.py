"""Sufficient statistics of rows whose labels are known."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.lanes import WIDTH, add_to, load
from mixmodels.kernels.records import Statistics
from mixmodels.kernels.tiles import TILE, new_vectors


@inner
def new_statistics(center: Array, n_levels: int) -> Statistics:
    """The statistics of no rows, about a copy of `center` (K, d)."""
    n_components, size = center.shape
    return Statistics(
        center.copy(),
        np.zeros(n_components),
        np.zeros((n_components, size)),
        np.zeros((n_components, size, size)),
        np.zeros((n_levels, n_components)),
        np.zeros(1),
    )


@leaf
def _are_components(labels: Array, n_components: int) -> bool:
    """Whether every label names a component. With no branch, the loop can be vectorised."""
    valid = True
    for row in range(len(labels)):
        valid &= (labels[row] >= 0) & (labels[row] < n_components)
    return valid


@kernel
def labelled_statistics(
    vectors: Array, codes: Array, labels: Array, center: Array, n_levels: int
) -> Statistics:
    """Statistics of `vectors` (n, d) about `center` (K, d), with one lane for each column.

    The totals are NaN if a label names no component, which can happen after k-means on NaN.
    """
    n_components, size = center.shape
    stats = new_statistics(center, n_levels)
    if not _are_components(labels, n_components):
        stats.total.fill(np.nan)
        return stats

    # Each residual gets a last entry of one. The sum of the outer products then holds the total
    # and the count as well as the scatter.
    n_groups = size // WIDTH + 1
    products = new_vectors(n_components * (size + 1) * n_groups)  # [component, group of j, i]
    residual = np.zeros((TILE, n_groups * WIDTH))
    for t in range(TILE):
        residual[t, size] = 1.0
    for first in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - first)
        for t in range(count):
            k = labels[first + t]
            for j in range(size):
                residual[t, j] = vectors[first + t, j] - center[k, j]
            for j in range(codes.shape[1]):
                level = codes[first + t, j]
                if level >= 0:
                    stats.level_counts[level, k] += 1.0
        for t in range(count):
            for group in range(n_groups):
                entries = load(residual, t * n_groups + group)
                group_at = (labels[first + t] * n_groups + group) * (size + 1)
                for i in range(group * WIDTH, size + 1):
                    add_to(products, group_at + i, residual[t, i] * entries)

    for k in range(n_components):
        for j in range(size + 1):
            group, lane = j // WIDTH, j % WIDTH
            group_at = (k * n_groups + group) * (size + 1)
            for i in range(j, size):
                stats.scatter[k, i, j] = stats.scatter[k, j, i] = products[group_at + i, lane]
            if j < size:
                stats.total[k, j] = products[group_at + size, lane]
            else:
                stats.count[k] = products[group_at + size, lane]
    return stats
