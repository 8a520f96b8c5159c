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
    NEGLIGIBLE_RESPONSIBILITY,
    add_counts,
    add_products,
    draw_tile,
    gap_moments,
    new_sums,
    unpack_sums,
    weigh_tile,
)
from mixmodels.kernels.tiles import TILE, new_workspace, pack, score_tile


@kernel
def expected_statistics(rows: Rows, state: GaussianState) -> Statistics:
    """The E-step (Lin, Lee and Ho 2006, equations 9 to 11)."""
    n_components, p = state.mu.shape
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    sums = new_sums(work, n_levels)
    stats = new_statistics(state.mu, n_levels)
    pattern = signed(0)
    loglik = 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        weigh_tile(rows, first, count, work)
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
    """The I-step: draw each label given the row's observed cells, and then its missing cells.

    Returns the statistics of the completed rows, with the log likelihood of the observed cells.
    """
    n_components, p = state.mu.shape
    n_levels = len(state.log_levels)
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, n_levels)
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    pattern = signed(0)
    loglik = 0.0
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
    """Fill `out` by equations 12 and 13 of Lin, Lee and Ho (2006).

    Each missing cell's distribution is truncated to its column's `bounds` (p, 2).
    """
    n_components, p = state.mu.shape
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, len(state.log_levels))
    pack(state.log_weights, state.log_levels, state.mu, state.cov, p, work)
    pattern = signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = score_tile(rows, first, count, pattern, work)
        for t in range(count):
            row = first + t
            out.log_density[row] = work.log_density[t]
            for k in range(n_components):
                weight = work.responsibility[t * work.blocks + k // WIDTH, k % WIDTH]
                out.responsibilities[row, k] = weight
            n_missing = rows.n_missing[work.pattern[t]]
            for i in range(n_missing):
                column = rows.columns[work.pattern[t], p - n_missing + i]
                lower, upper = bounds[column, 0], bounds[column, 1]
                total_weight = weighted_sum = 0.0
                for k in range(n_components):
                    weight = out.responsibilities[row, k]
                    if weight < NEGLIGIBLE_RESPONSIBILITY:
                        continue
                    mean, variance = gap_moments(rows, t, i, k, work)
                    mean += state.mu[k, column]
                    if lower > -np.inf or upper < np.inf:
                        mass, mean = bounded_moments(mean, math.sqrt(variance), lower, upper)
                        weight *= mass
                    total_weight += weight
                    weighted_sum += weight * mean
                out.means[row, column] = weighted_sum / total_weight
