"""The leading principal directions of a matrix, in time that is linear in its rows and columns."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.checks import check_finite

# The sketch has this many more rows than the directions wanted, and is refined this many times.
# Raising either makes the directions more accurate, and takes longer.
_OVERSAMPLING = 10
_POWER_ITERATIONS = 3


def leading_directions(rows: Array, count: int) -> tuple[Array, Array]:
    """The mean squares (count,) of `rows` along their principal axes, and those (columns, count).

    Both are padded with zeros if the matrix has fewer than `count` rows or columns. A large matrix
    is first reduced to a sketch, by subspace iteration (Halko, Martinsson and Tropp 2011).
    """
    check_finite(rows)  # LAPACK's singular value decomposition may never end otherwise
    sketch = rows
    sketch_size = count + _OVERSAMPLING
    if min(rows.shape) > 2 * sketch_size:
        sketch = np.random.default_rng(0).standard_normal((sketch_size, rows.shape[1]))
        for _ in range(_POWER_ITERATIONS):
            right_basis = np.linalg.qr(sketch.T).Q
            left_basis = np.linalg.qr(rows @ right_basis).Q
            sketch = left_basis.T @ rows
    singular_values, axes = np.linalg.svd(sketch, full_matrices=False)[1:]
    mean_squares = singular_values[:count] ** 2 / max(len(rows), 1)
    padding = (0, count - len(mean_squares))
    return np.pad(mean_squares, padding), np.pad(axes[:count].T, ((0, 0), padding))
