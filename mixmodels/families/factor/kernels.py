"""The loops over small matrices of factors, for which NumPy has no fast form.

A row is mu + loadings @ factors + independent noise, with q standard normal factors. Here h is a
factor, and a and b run over the 1 + q regressors of a column: a constant, and then the factors.
"""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import boolean, inlined, kernel, leaf, signed
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LEAST_SHARE,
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
from mixmodels.kernels.tiles import invert_factor, new_vectors, triangle


@kernel
def integrate_factors(sums: Array, patterns: Array, means: Array, scores: Array) -> Array:
    """Integrate the factors out of each row's density, and find their conditional distribution.

    Parameters
    ----------
    sums : (K, patterns, q (q + 1) / 2 + 1)
        For each missing pattern, the factors' conditional precision minus the identity, as a packed
        lower triangle. The last entry is the sum of log(2 pi noise) over the observed columns.
    patterns : (n,)
        Each row's pattern.
    means : (K, n, q)
        On entry, loadings' (residual / noise). On return, the factors' conditional means.
    scores : (K, n)
        On entry, minus half the sum of residual**2 / noise. On return, the log densities.

    Returns
    -------
    whiteners : (K, patterns, q, q)
        The inverse Cholesky factors W of the precisions. The factors' covariance is W'W.
    """
    n_components, n_patterns, size = sums.shape
    q = means.shape[2]
    whiteners = np.zeros((n_components, n_patterns, q, q))
    half_logdets = new_vectors(n_patterns // WIDTH + 1)  # of 2 pi times the observed covariance
    packed = new_vectors(size)
    white = np.zeros(q)
    for k in range(n_components):
        # Factor `WIDTH` patterns at a time, one in each lane. Spare lanes repeat the last pattern.
        for first in range(0, n_patterns, WIDTH):
            for lane in range(WIDTH):
                for entry in range(size):
                    packed[entry, lane] = sums[k, min(first + lane, n_patterns - 1), entry]
                for i in range(q):
                    packed[triangle(i) + i, lane] += 1.0
            half_logdet = invert_factor(packed, signed(0), q)
            store(half_logdets, first // WIDTH, half_logdet + 0.5 * load(packed, size - 1))
            for lane in range(min(WIDTH, n_patterns - first)):
                for i in range(q):
                    for j in range(i + 1):
                        whiteners[k, first + lane, i, j] = packed[triangle(i) + j, lane]

        # Multiply each row's entry of `means` by W, and then by W'.
        for row in range(len(patterns)):
            pattern = patterns[row]
            whitener = whiteners[k, pattern]
            mean = means[k, row]
            scores[k, row] -= half_logdets[pattern >> 3, pattern & 7]
            for i in range(q):
                value = 0.0
                for j in range(i + 1):
                    value += whitener[i, j] * mean[j]
                white[i] = value
                scores[k, row] += 0.5 * value * value
            for i in range(q):
                mean[i] = 0.0
                for j in range(i + 1):
                    mean[j] += whitener[i, j] * white[i]
    return whiteners


@inlined
def cell_mean(mu: Array, loadings: Array, k: int, j: int, factors: Array) -> float:
    """The mean of a cell in column j under component k, given its row's factors (q,)."""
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
    """Draw each row's factors given its label, and then its cells that are not `seen` (n, p).

    `means` and `whiteners` come from `integrate_factors`. `sds` (K, p) are those of the noise.
    """
    for row in range(len(patterns)):
        k = latents.labels[row]
        factors = latents.extras[row]
        for i in range(len(factors)):
            factors[i] = means[k, row, i]
            noise = rng.standard_normal()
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
    """Draw the cells at `rows` and `columns` given the factors, within `limits` (cells, 2)."""
    batch_size = SLOTS * WIDTH
    buffer = new_vectors(signed(BUFFER_SIZE))
    centres = np.zeros(batch_size)
    for first in range(0, len(rows), batch_size):
        count = min(batch_size, len(rows) - first)
        for t in range(count):
            row, j = rows[first + t], columns[first + t]
            k = latents.labels[row]
            vector, lane = t >> 3, t & 7
            centres[t] = cell_mean(mu, loadings, k, j, latents.extras[row])
            buffer[LOWER + vector, lane] = (limits[first + t, 0] - centres[t]) / sds[k, j]
            buffer[UPPER + vector, lane] = (limits[first + t, 1] - centres[t]) / sds[k, j]
            buffer[SHARE + vector, lane] = max(rng.random(), LEAST_SHARE)
        n_vectors = (count + 7) >> 3
        measure(buffer, n_vectors, two_sided=boolean(True))
        set_points(buffer, n_vectors)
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
    """The Bayesian regression of each column on a constant and the factors.

    Parameters
    ----------
    stats : Statistics
        `total[k, j]` has column j's products with the regressors. `scatter[k]` has the regressors'
        own products, as one matrix for each column or as one that all columns share.
    noise : (K, p)
        The noise variances.
    mean_gaps : (K, p)
        The prior mean minus the statistics' centre.
    mean_precision, precisions : (p,), (K, p, q)
        The prior precisions of the means and of the loadings.
    normals : (K, p, 1 + q)
        Standard normal draws, or zeros to get the conditional modes.

    Returns
    -------
    coefficients : (K, p, 1 + q)
        Each column's mean minus the statistics' centre, and then its loadings.
    """
    n_components, p, size = normals.shape
    coefficients = np.zeros(normals.shape)
    precision = np.zeros((size, size))
    linear_term = np.zeros(size)
    for k in range(n_components):
        for j in range(p):
            gram = stats.scatter[k, min(j, stats.scatter.shape[1] - 1)]
            noise_precision = 1.0 / noise[k, j]
            for a in range(size):
                for b in range(size):
                    precision[a, b] = gram[a, b] * noise_precision
                linear_term[a] = stats.total[k, j, a] * noise_precision
                precision[a, a] += mean_precision[j] if a == 0 else precisions[k, j, a - 1]
            linear_term[0] += mean_precision[j] * mean_gaps[k, j]
            drawn = solve_and_perturb(precision, linear_term, normals[k, j])
            for a in range(size):
                coefficients[k, j, a] = drawn[a]
    return coefficients


@leaf
def _add_to_line(matrix: Array, h: int, amounts: Array) -> None:
    """matrix[h] += amounts @ matrix."""
    for b in range(matrix.shape[1]):
        value = 0.0
        for a in range(len(amounts)):
            value += amounts[a] * matrix[a, b]
        matrix[h, b] += value


@kernel
def shear_factors(
    grams: Array, slopes: Array, mean_precision: Array, precisions: Array, normals: Array
) -> Array:
    """Add to each factor a combination of the other regressors, and undo that in `slopes`.

    No row's mean changes, so the amounts to add have a normal conditional that comes from the
    priors of the factors and of the slopes alone. A component with no rows is left as it is.

    Parameters
    ----------
    grams : (K, 1 + q, 1 + q)
        The sums of products of the regressors, which are updated.
    slopes : (K, 1 + q, p)
        The means minus their prior mean, and then the loadings. They are updated.
    mean_precision, precisions : (p,), (K, p, q)
        The prior precisions of the means and of the loadings.
    normals : (K, q, 1 + q)
        Standard normal draws, or zeros to get the conditional modes.

    Returns
    -------
    maps : (K, 1 + q, 1 + q)
        The matrices that turn the old regressors into the new.
    """
    n_components, size, p = slopes.shape
    maps = np.zeros(grams.shape)
    precision = np.zeros((size, size))
    linear_term = np.zeros(size)
    for k in range(n_components):
        gram = grams[k]
        slope = slopes[k]
        for a in range(size):
            maps[k, a, a] = 1.0
        n_rows = gram[0, 0]
        if not n_rows > 0.5:
            continue
        for h in range(1, size):
            # A factor is not added to itself. Entry h is kept apart from the others in the
            # system, and its result is discarded.
            for a in range(size):
                for b in range(size):
                    if a != h and b != h:
                        precision[a, b] = gram[a, b]
                    else:
                        precision[a, b] = 1.0 if a == b else 0.0
                square = cross = 0.0
                for j in range(p):
                    prior_precision = mean_precision[j] if a == 0 else precisions[k, j, a - 1]
                    weighted = slope[h, j] * prior_precision
                    square += weighted * slope[h, j]
                    cross += weighted * slope[a, j]
                precision[a, a] += square
                linear_term[a] = cross - gram[a, h]
            amounts = solve_and_perturb(precision, linear_term, normals[k, h - 1])
            amounts[h] = 0.0

            _add_to_line(maps[k], h, amounts)
            _add_to_line(gram, h, amounts)
            _add_to_line(gram.T, h, amounts)
            for a in range(size):
                if a != h:
                    for j in range(p):
                        slope[a, j] -= amounts[a] * slope[h, j]
    return maps
