"""Passes over the rows for normal components: the E-step, the I-step and predictions."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.compiler import kernel, signed
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.normal import bounded_moments
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics, new_statistics
from mixmodels.kernels.tile_steps import (
    add_counts,
    add_products,
    draw_tile,
    gap_moments,
    new_sums,
    unpack_sums,
)
from mixmodels.kernels.tiles import TILE, new_workspace, pack, score_tile


@kernel
def expected_statistics(rows: Rows, state: GaussianState) -> Statistics:
    """The E-step (Lin, Lee and Ho 2006, equations 9 to 11)."""
    (n_components, p), n_levels = state.mu.shape, len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    sums, stats = new_sums(work, n_levels), new_statistics(state.mu, n_levels)
    pattern, loglik = signed(0), 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        add_products(count, work, sums)
        add_counts(rows, first, count, work, sums)
        for t in range(count):
            loglik += work.log_density[t]
    stats.loglik[0] = loglik
    unpack_sums(sums, work, stats)
    return stats


@kernel
def draw_rows(
    rows: Rows, state: GaussianState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    """The I-step: each label with its missing cells integrated out, then those cells given it."""
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, len(state.mu), n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    pattern, loglik = signed(0), 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        draw_tile(rows, first, count, work, state.mu, latents, rng)
        for t in range(count):
            loglik += work.log_density[t]
    stats = labelled_statistics(latents.completed, rows.codes, latents.labels, state.mu, n_levels)
    stats.loglik[0] = loglik
    return stats


@kernel
def predict_rows(rows: Rows, state: GaussianState, bounds: Array, out: Predictions) -> None:
    """Equations 12 and 13 of Lin, Lee and Ho (2006), each cell truncated to its `bounds` (p, 2)."""
    n_components, p = state.mu.shape
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, len(state.log_levels))
    pack(state.log_weights, state.log_levels, state.mu, state.cov, state.mu.shape[1], work)
    pattern = signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        for t in range(count):
            row, m = first + t, rows.n_missing[work.pattern[t]]
            out.log_density[row] = work.log_density[t]
            for k in range(n_components):
                weight = work.responsibility[t * work.blocks + k // WIDTH, k % WIDTH]
                out.responsibilities[row, k] = weight
            for i in range(m):
                column = rows.columns[work.pattern[t], p - m + i]
                lower, upper = bounds[column, 0], bounds[column, 1]
                mass = moment = 0.0
                for k in range(n_components):
                    weight = out.responsibilities[row, k]
                    if weight < 1e-17:
                        continue
                    mean, variance = gap_moments(rows, t, i, k, work)
                    mean += state.mu[k, column]
                    if lower > -np.inf or upper < np.inf:
                        inside, mean = bounded_moments(mean, math.sqrt(variance), lower, upper)
                        weight *= inside
                    mass += weight
                    moment += weight * mean
                out.means[row, column] = moment / mass
