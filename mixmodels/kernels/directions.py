"""The leading principal directions of some rows, in time that is linear in both their sides."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.checks import check_finite

_SPARE, _ROUNDS = 10, 3


def leading_directions(rows: Array, count: int) -> tuple[Array, Array]:
    """Mean squares (count,) and their axes (columns, count), which are zero past the rows' rank.

    Many rows are first sketched, by subspace iteration (Halko, Martinsson and Tropp 2011).
    """
    check_finite(rows)  # LAPACK's singular value decomposition may never end otherwise
    sketch, n_rows = rows, max(len(rows), 1)
    if min(rows.shape) > 2 * (count + _SPARE):
        sketch = np.random.default_rng(0).standard_normal((count + _SPARE, rows.shape[1]))
        for _ in range(_ROUNDS):
            sketch = np.linalg.qr(rows @ np.linalg.qr(sketch.T)[0])[0].T @ rows
    sizes, axes = np.linalg.svd(sketch, full_matrices=False)[1:]
    lacking = (0, max(count - len(sizes), 0))
    return np.pad(sizes[:count] ** 2 / n_rows, lacking), np.pad(axes[:count].T, ((0, 0), lacking))
