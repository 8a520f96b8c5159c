"""The skew-normal I-step: labels, half-normal latents and missing cells, with no multivariate CDF.

Given its latents a row could hardly change component, so both move together. Each other
component proposes latents by the GHK recursion (Geweke 1991), whose weight estimates the orthant
probability without bias, and the label is drawn in proportion to those weights. With the current
latents as its own component's candidate, this is an exact Gibbs step on the enlarged space.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.skew_normal.patterns import (
    SkewState,
    condition,
    normal_part,
    normalise,
    predict_row,
    set_errors,
)
from mixmodels.kernels.compiler import kernel, leaf, signed
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.matrices import factor_in_place
from mixmodels.kernels.normal import draw_above, log_cdf
from mixmodels.kernels.records import Latents, Predictions, Rows


@leaf
def _weigh(
    mean: Array, root: Array, latent: Array, redraw: bool, steps: Array, rng: np.random.Generator
) -> float:
    """The log GHK weight of `latent`, after drawing it from the GHK proposal if `redraw`."""
    log_weight = 0.0
    for i in range(len(mean)):
        center = mean[i]
        for j in range(i):
            center += root[i, j] * steps[j]
        lower = -center / root[i, i]
        log_weight += log_cdf(-lower)
        if redraw:
            steps[i] = draw_above(lower, rng)
            latent[i] = max((steps[i] - lower) * root[i, i], 1e-300)
        else:
            steps[i] = (latent[i] - center) / root[i, i]
    return log_weight


@leaf
def _refresh(mean: Array, precision: Array, latent: Array, rng: np.random.Generator) -> None:
    """One Gibbs pass over the coordinates of a truncated normal."""
    for i in range(len(mean)):
        pull = 0.0
        for j in range(len(mean)):
            pull += precision[i, j] * (latent[j] - mean[j])
        sd = 1.0 / math.sqrt(precision[i, i])
        lower = pull * sd - latent[i] / sd
        latent[i] = max((draw_above(lower, rng) - lower) * sd, 1e-300)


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
    weights, log_weights = np.zeros(n_components), np.zeros(n_components)
    errors, steps = np.zeros(p), np.zeros(p)
    for pattern in range(len(rows.n_missing)):
        given = condition(rows, pattern, state)
        d = len(given.observed)
        roots, no_spread = given.latent_cov.copy(), np.zeros((n_components, d, d))
        for k in range(n_components):
            factor_in_place(roots[k])
        means, candidates = np.zeros((n_components, d)), np.zeros((n_components, d))
        rival = np.zeros(d)
        for row in range(rows.starts[pattern], rows.starts[pattern + 1]):
            current, half_normals = latents.labels[row], latents.extras[row]
            for i, column in enumerate(given.observed):
                candidates[current, i] = half_normals[column]
            for k in range(n_components):
                weights[k] = normal_part(rows, row, k, state, given, means[k])
                log_weights[k] = _weigh(means[k], roots[k], candidates[k], k != current, steps, rng)
                weights[k] += log_weights[k]
            log_total = normalise(weights)
            if len(out.log_density):
                predict_row(rows, row, state, given, weights, candidates, no_spread, bounds, out)
            rest, k = rng.random() - weights[0], signed(0)
            while rest >= 0.0 and k < n_components - 1:
                k += 1
                rest -= weights[k]
            # An independence step crosses the narrow ridges on which coordinate steps crawl.
            log_ratio = _weigh(means[k], roots[k], rival, k >= 0, steps, rng) - log_weights[k]
            latent = rival if -log_ratio < rng.standard_exponential() else candidates[k]
            _refresh(means[k], given.latent_precision[k], latent, rng)

            latents.labels[row] = k
            set_errors(rows.values[row], k, state, given, latent, errors)
            for i, column in enumerate(given.observed):
                half_normals[column], latents.completed[row, column] = (
                    latent[i],
                    rows.values[row, column],
                )
            for i, column in enumerate(given.missing):
                half_normals[column], steps[i] = abs(rng.standard_normal()), rng.standard_normal()
                value = state.location[k, column] + state.skew[k, column] * half_normals[column]
                for j in range(i + 1):
                    value += given.noise_root[k, i, j] * steps[j]
                latents.completed[row, column] = value + errors[column]
            flag_failed_row(log_total, latents.completed, row)
