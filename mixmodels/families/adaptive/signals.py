"""Taking the floor's noise out of completed rows.

A row is its signal plus noise with the variances F = diag(floor). Given the row, and with Q the
signal's precision, the signal is normal with precision Q + inv(F). Let W be the inverse Cholesky
factor of that. Then a draw of the signal is mu + W' (W inv(F) (row - mu) + a standard normal).
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, signed
from mixmodels.kernels.lanes import WIDTH, load, splat, store
from mixmodels.kernels.tiles import invert_factor, new_vectors


@inner
def _inverse_factors(precision: Array, floor: Array, width: int) -> tuple[Array, Array]:
    """Each component's W (K, d, width) and its transpose, with their lines padded with zeros."""
    n_components, d, _ = precision.shape
    factors = np.zeros((n_components, d, width))
    transposes = np.zeros((n_components, d, width))
    packed = new_vectors(d * (d + 1) // 2)
    for first in range(0, n_components, WIDTH):
        for lane in range(WIDTH):
            k = min(first + lane, n_components - 1)  # spare lanes repeat the last component
            for i in range(d):
                for j in range(i + 1):
                    packed[i * (i + 1) // 2 + j, lane] = precision[k, i, j]
                packed[i * (i + 3) // 2, lane] += 1.0 / floor[i]
        invert_factor(packed, signed(0), d)
        for lane in range(min(WIDTH, n_components - first)):
            for i in range(d):
                for j in range(i + 1):
                    factors[first + lane, i, j] = packed[i * (i + 1) // 2 + j, lane]
                    transposes[first + lane, j, i] = packed[i * (i + 1) // 2 + j, lane]
    return factors, transposes


@kernel
def draw_signals(
    completed: Array,
    labels: Array,
    mu: Array,
    precision: Array,
    floor: Array,
    rng: np.random.Generator,
) -> Array:
    """The signals (n, d) of the `completed` rows. Here the lanes are columns."""
    n_rows, d = completed.shape
    n_vectors = (d + WIDTH - 1) // WIDTH
    factors, transposes = _inverse_factors(precision, floor, n_vectors * WIDTH)
    signals = np.zeros((n_rows, d))
    pull = np.zeros(d)
    white = np.zeros(n_vectors * WIDTH)
    move = np.zeros(n_vectors * WIDTH)
    for row in range(n_rows):
        k = labels[row]
        if not 0 <= k < len(mu):  # as k-means on NaN leaves it
            signals[row, 0] = math.nan
            continue
        for j in range(d):
            pull[j] = (completed[row, j] - mu[k, j]) / floor[j]
            white[j] = rng.standard_normal()
        for vector in range(n_vectors):
            total = load(white, vector)
            for j in range(min(d, (vector + 1) * WIDTH)):
                total += load(transposes, (k * d + j) * n_vectors + vector) * pull[j]
            store(white, vector, total)
        for vector in range(n_vectors):
            total = splat(0.0)
            for i in range(vector * WIDTH, d):
                total += load(factors, (k * d + i) * n_vectors + vector) * white[i]
            store(move, vector, total)
        for j in range(d):
            signals[row, j] = mu[k, j] + move[j]
    return signals
