"""The loops over small matrices of factors, for which NumPy has no fast form."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inlined, kernel, leaf, signed
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOWER,
    POINT,
    SHARE,
    SLOTS,
    UPPER,
    measure,
    set_points,
)
from mixmodels.kernels.lanes import WIDTH, load, store
from mixmodels.kernels.matrices import solve_and_perturb
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.kernels.tiles import invert_factor, new_vectors


@kernel
def integrate_factors(sums: Array, patterns: Array, means: Array, scores: Array) -> Array:
    """`sums` (K, patterns, entries) holds packed precisions less I, and then the noise's log
    determinant. Turns the pulls in `means` into means, adds the normalising terms to `scores`, and
    returns the precisions' inverse Cholesky factors."""
    (n_components, n_patterns, size), q = sums.shape, means.shape[2]
    whiteners, logs = (
        np.zeros((n_components, n_patterns, q, q)),
        new_vectors(n_patterns // WIDTH + 1),
    )
    work, white = new_vectors(size), np.zeros(q)
    for k in range(n_components):
        for first in range(0, n_patterns, WIDTH):  # patterns are the lanes
            for lane in range(WIDTH):
                for at in range(size):
                    work[at, lane] = sums[k, min(first + lane, n_patterns - 1), at]
                for i in range(q):
                    work[i * (i + 3) // 2, lane] += 1.0
            half_logdet = invert_factor(work, signed(0), q)
            store(logs, first // WIDTH, half_logdet + 0.5 * load(work, size - 1))
            for lane in range(min(WIDTH, n_patterns - first)):
                for i in range(q):
                    for j in range(i + 1):
                        whiteners[k, first + lane, i, j] = work[i * (i + 1) // 2 + j, lane]
        for row in range(len(patterns)):
            own, mean = whiteners[k, patterns[row]], means[k, row]
            scores[k, row] -= logs[patterns[row] >> 3, patterns[row] & 7]
            for i in range(q):
                value = 0.0
                for j in range(i + 1):
                    value += own[i, j] * mean[j]
                white[i] = value
                scores[k, row] += 0.5 * value * value
            for i in range(q):
                mean[i] = 0.0
                for j in range(i + 1):
                    mean[j] += own[i, j] * white[i]
    return whiteners


@inlined
def cell_mean(mu: Array, loadings: Array, k: int, j: int, factors: Array) -> float:
    value = mu[k, j]
    for h in range(len(factors)):
        value += loadings[k, j, h] * factors[h]
    return value


@kernel
def draw_factors(
    means: Array,
    whiteners: Array,
    patterns: Array,
    seen: Array,
    mu: Array,
    loadings: Array,
    sds: Array,
    latents: Latents,
    rng: np.random.Generator,
) -> None:
    """And then the cells that are not `seen`."""
    for row in range(len(patterns)):
        k, factors = latents.labels[row], latents.extras[row]
        for i in range(len(factors)):
            factors[i], noise = means[k, row, i], rng.standard_normal()
            for j in range(i + 1):
                factors[j] += whiteners[k, patterns[row], i, j] * noise
        for j in range(seen.shape[1]):
            if not seen[row, j]:
                noise = sds[k, j] * rng.standard_normal()
                latents.completed[row, j] = cell_mean(mu, loadings, k, j, factors) + noise


@kernel
def draw_within(
    rows: Array,
    columns: Array,
    limits: Array,
    mu: Array,
    loadings: Array,
    sds: Array,
    latents: Latents,
    rng: np.random.Generator,
) -> None:
    """Cells given their rows' factors, each within its `limits`."""
    buffer, centres = new_vectors(signed(BUFFER_SIZE)), np.zeros(SLOTS * WIDTH)
    for first in range(0, len(rows), len(centres)):
        count = min(len(centres), len(rows) - first)
        for t in range(count):
            row, j = rows[first + t], columns[first + t]
            k = latents.labels[row]
            centres[t] = cell_mean(mu, loadings, k, j, latents.extras[row])
            buffer[LOWER + (t >> 3), t & 7] = (limits[first + t, 0] - centres[t]) / sds[k, j]
            buffer[UPPER + (t >> 3), t & 7] = (limits[first + t, 1] - centres[t]) / sds[k, j]
            buffer[SHARE + (t >> 3), t & 7] = max(rng.random(), 1e-16)
        measure(buffer, (count + 7) >> 3, count > 0)
        set_points(buffer, (count + 7) >> 3)
        for t in range(count):
            row, j = rows[first + t], columns[first + t]
            value = centres[t] + sds[latents.labels[row], j] * buffer[POINT + (t >> 3), t & 7]
            latents.completed[row, j] = min(max(value, limits[first + t, 0]), limits[first + t, 1])


@kernel
def regress_columns(
    stats: Statistics,
    noise: Array,
    mean_gaps: Array,
    mean_precision: Array,
    precisions: Array,
    normals: Array,
) -> Array:
    """(K, p, 1 + q): each column's mean, less the statistics' centre, and its loadings. They are
    the conditional modes, or draws if `normals` are standard normal."""
    n_components, p, size = normals.shape
    found, precision, pull = np.zeros(normals.shape), np.zeros((size, size)), np.zeros(size)
    for k in range(n_components):
        for j in range(p):
            gram, unit = stats.scatter[k, min(j, stats.scatter.shape[1] - 1)], 1.0 / noise[k, j]
            for a in range(size):
                for b in range(size):
                    precision[a, b] = gram[a, b] * unit
                pull[a] = stats.total[k, j, a] * unit
                precision[a, a] += precisions[k, j, a - 1] if a else mean_precision[j]
            pull[0] += mean_precision[j] * mean_gaps[k, j]
            drawn = solve_and_perturb(precision, pull, normals[k, j])
            for a in range(size):
                found[k, j, a] = drawn[a]
    return found


@leaf
def _add_to_line(matrix: Array, h: int, amounts: Array) -> None:
    for b in range(matrix.shape[1]):
        value = 0.0
        for a in range(len(amounts)):
            value += amounts[a] * matrix[a, b]
        matrix[h, b] += value


@kernel
def shear_factors(
    grams: Array, slopes: Array, mean_precision: Array, precisions: Array, normals: Array
) -> Array:
    """Add to each factor a combination of the others and of one, and take it out of `slopes`.

    Those (K, 1 + q, p) are the means less their prior's, and then the loadings. No row's mean
    changes, so only priors weigh in. Updates `grams`, and returns the maps to the new factors.
    """
    n_components, size, p = slopes.shape
    maps, precision, pull = np.zeros(grams.shape), np.zeros((size, size)), np.zeros(size)
    for k in range(n_components):
        gram, own = grams[k], slopes[k]
        for a in range(size):
            maps[k, a, a] = 1.0
        for h in range(1, size if gram[0, 0] > 0.5 else 0):
            for a in range(size):
                for b in range(size):
                    precision[a, b] = gram[a, b] if a != h and b != h else 1.0 * (a == b)
                square = cross = 0.0
                for j in range(p):
                    weighted = own[h, j] * (precisions[k, j, a - 1] if a else mean_precision[j])
                    square, cross = square + weighted * own[h, j], cross + weighted * own[a, j]
                precision[a, a], pull[a] = precision[a, a] + square, cross - gram[a, h]
            amounts = solve_and_perturb(precision, pull, normals[k, h - 1])
            amounts[h] = 0.0
            _add_to_line(maps[k], h, amounts)
            _add_to_line(gram, h, amounts)
            _add_to_line(gram.T, h, amounts)
            for a in range(size):
                for j in range(p * (a != h)):
                    own[a, j] -= amounts[a] * own[h, j]
    return maps
