"""Sufficient statistics of rows whose labels are known."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.lanes import WIDTH, load, store
from mixmodels.kernels.records import Statistics
from mixmodels.kernels.tiles import TILE, new_vectors


@inner
def new_statistics(center: Array, n_levels: int) -> Statistics:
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
    valid = True
    for row in range(len(labels)):
        valid &= (labels[row] >= 0) & (labels[row] < n_components)
    return valid


@kernel
def labelled_statistics(
    vectors: Array, codes: Array, labels: Array, center: Array, n_levels: int
) -> Statistics:
    """Statistics of `vectors` (n, d) about `center` (K, d), with one lane for each column.

    The totals are NaN if a label names no component, as one from k-means on NaN may not.
    """
    n_components, size = center.shape
    stats = new_statistics(center, n_levels)
    if not _are_components(labels, n_components):
        stats.total.fill(np.nan)
        return stats
    # A last entry of one makes the outer product hold the total and the count as well.
    groups = size // WIDTH + 1
    sums = new_vectors(n_components * (size + 1) * groups)
    residual = np.zeros((TILE, groups * WIDTH))
    for t in range(TILE):
        residual[t, size] = 1.0
    for first in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - first)
        for t in range(count):
            k = labels[first + t]
            for j in range(size):
                residual[t, j] = vectors[first + t, j] - center[k, j]
            for j in range(codes.shape[1]):
                if codes[first + t, j] >= 0:
                    stats.level_counts[codes[first + t, j], k] += 1.0
        for t in range(count):
            for group in range(groups):
                part = load(residual, t * groups + group)
                at = (labels[first + t] * groups + group) * (size + 1)
                for i in range(group * WIDTH, size + 1):
                    store(sums, at + i, load(sums, at + i) + residual[t, i] * part)
    for k in range(n_components):
        for j in range(size + 1):
            at = (k * groups + j // WIDTH) * (size + 1)
            for i in range(j, size):
                stats.scatter[k, i, j] = stats.scatter[k, j, i] = sums[at + i, j % WIDTH]
            if j < size:
                stats.total[k, j] = sums[at + size, j % WIDTH]
            else:
                stats.count[k] = sums[at + size, j % WIDTH]
    return stats
