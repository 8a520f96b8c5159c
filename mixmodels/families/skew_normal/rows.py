"""The skew-normal I-step: labels, half-normal latents and missing cells, with no multivariate CDF.

Given its latents a row could hardly change component, so both move together. Every other component
proposes latents by the Geweke-Hajivassiliou-Keane (GHK) simulator (Geweke 1991), which draws each
latent from its truncated conditional given the earlier ones. A proposal's weight estimates the
orthant probability without bias, and the label is drawn with those estimates in its place. The
row's own component has the current latents as its candidate, which makes this an exact Gibbs step
on the space of all candidates.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.skew_normal.patterns import (
    LEAST_LATENT,
    SkewState,
    condition,
    normal_part,
    normalise,
    predict_row,
    set_errors,
)
from mixmodels.kernels.compiler import boolean, kernel, leaf, signed
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.matrices import factor_in_place
from mixmodels.kernels.normal import draw_above, log_cdf
from mixmodels.kernels.records import Latents, Predictions, Rows


@leaf
def _weigh(
    mean: Array, root: Array, latent: Array, redraw: bool, white: Array, rng: np.random.Generator
) -> float:
    """The log GHK weight of `latent` (d,), after drawing it from the GHK proposal if `redraw`.

    `mean` and the Cholesky factor `root` describe the normal before its truncation. `white` is
    scratch space for the whitened latents.
    """
    log_weight = 0.0
    for i in range(len(mean)):
        center = mean[i]
        for j in range(i):
            center += root[i, j] * white[j]
        lower = -center / root[i, i]
        log_weight += log_cdf(-lower)
        if redraw:
            white[i] = draw_above(lower, rng)
            latent[i] = max((white[i] - lower) * root[i, i], LEAST_LATENT)
        else:
            white[i] = (latent[i] - center) / root[i, i]
    return log_weight


@leaf
def _refresh(mean: Array, precision: Array, latent: Array, rng: np.random.Generator) -> None:
    """One Gibbs pass over `latent`, which is a normal truncated to be positive."""
    for i in range(len(mean)):
        scaled = 0.0  # entry i of precision @ (latent - mean)
        for j in range(len(mean)):
            scaled += precision[i, j] * (latent[j] - mean[j])
        sd = 1.0 / math.sqrt(precision[i, i])
        lower = scaled * sd - latent[i] / sd  # zero, in the conditional's standard units
        latent[i] = max((draw_above(lower, rng) - lower) * sd, LEAST_LATENT)


@kernel
def draw_rows(
    rows: Rows,
    state: SkewState,
    latents: Latents,
    bounds: Array,
    out: Predictions,
    rng: np.random.Generator,
) -> None:
    """Update `latents`. Unless `out` has no rows, fill it with averages over the candidates."""
    n_components, p = state.location.shape
    weights = np.zeros(n_components)
    log_ghk_weights = np.zeros(n_components)
    errors = np.zeros(p)
    white = np.zeros(p)
    for pattern in range(len(rows.n_missing)):
        given = condition(rows, pattern, state)
        d = len(given.observed)
        roots = given.latent_cov.copy()
        for k in range(n_components):
            factor_in_place(roots[k])
        means = np.zeros((n_components, d))
        candidates = np.zeros((n_components, d))
        zero_cov = np.zeros((n_components, d, d))  # a candidate is a single point
        proposal = np.zeros(d)
        for row in range(rows.starts[pattern], rows.starts[pattern + 1]):
            current = latents.labels[row]
            half_normals = latents.extras[row]

            # Give each component a candidate for u[o], and draw the label by their weights.
            for i, column in enumerate(given.observed):
                candidates[current, i] = half_normals[column]
            for k in range(n_components):
                weights[k] = normal_part(rows, row, k, state, given, means[k])
                redraw = k != current
                log_ghk_weights[k] = _weigh(means[k], roots[k], candidates[k], redraw, white, rng)
                weights[k] += log_ghk_weights[k]
            log_total = normalise(weights)
            if len(out.log_density):
                predict_row(rows, row, state, given, weights, candidates, zero_cov, bounds, out)
            remaining = rng.random() - weights[0]
            k = signed(0)
            while remaining >= 0.0 and k < n_components - 1:
                k += 1
                remaining -= weights[k]
            latents.labels[row] = k

            # Update u[o]. An independence Metropolis step comes first, because Gibbs steps move
            # slowly along the narrow ridges of strongly correlated latents.
            log_proposal_weight = _weigh(means[k], roots[k], proposal, boolean(True), white, rng)
            log_ratio = log_proposal_weight - log_ghk_weights[k]
            latent = proposal if -log_ratio < rng.standard_exponential() else candidates[k]
            _refresh(means[k], given.latent_precision[k], latent, rng)
            for i, column in enumerate(given.observed):
                half_normals[column] = latent[i]
                latents.completed[row, column] = rows.values[row, column]

            # Draw u[m] from its prior, and then the missing cells.
            set_errors(rows.values[row], k, state, given, latent, errors)
            for i, column in enumerate(given.missing):
                half_normals[column] = abs(rng.standard_normal())
                white[i] = rng.standard_normal()
                value = state.location[k, column] + state.skew[k, column] * half_normals[column]
                for j in range(i + 1):
                    value += given.noise_root[k, i, j] * white[j]
                latents.completed[row, column] = value + errors[column]
            flag_failed_row(log_total, latents.completed, row)
