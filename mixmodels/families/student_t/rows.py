"""Passes over the rows for t components: the E-step, the I-step and predictions.

A row's observed cells are t with the same degrees of freedom nu. Their density depends on the
same Mahalanobis distance as a normal's, so the work of `kernels.tiles` serves here too.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.student_t.conditionals import StudentState, new_t_statistics, t_statistics
from mixmodels.families.student_t.tails import bounded_t
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.failures import draw_gamma
from mixmodels.kernels.lanes import WIDTH, load, log, splat, store
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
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
from mixmodels.kernels.tiles import (
    TILE,
    Workspace,
    complete_tile,
    new_vectors,
    new_workspace,
    normalise_tile,
    pack,
    residual_row,
    subtract_distances,
)


class Tails(NamedTuple):
    """What t components add to a `Workspace`, with components in lanes.

    Given its observed cells and its component, a row's weight is Gamma(shape, rate).
    """

    nu: Array  # [block]
    constants: Array  # [number of observed cells, block], the log density's terms in nu alone
    shapes: Array  # [row, block]
    rates: Array  # [row, block]


@inner
def _prepare(rows: Rows, state: StudentState) -> tuple[Workspace, Tails]:
    """Put the components into lanes. Spare lanes hold the last component's nu."""
    n_components, p = state.mu.shape
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, len(state.log_levels))
    pack(state.log_weights, state.log_levels, state.mu, state.scale, p, work)
    blocks = work.blocks
    nu = new_vectors(blocks)
    for k in range(blocks * WIDTH):
        nu[k >> 3, k & 7] = state.nu[min(k, n_components - 1)]
    constants = new_vectors((p + 1) * blocks)
    for k in range(n_components):
        half_nu = 0.5 * state.nu[k]
        for n_observed in range(p + 1):
            log_gamma_ratio = math.lgamma(half_nu + 0.5 * n_observed) - math.lgamma(half_nu)
            constant = log_gamma_ratio + half_nu * math.log(half_nu)
            constants[n_observed * blocks + (k >> 3), k & 7] = constant
    return work, Tails(nu, constants, new_vectors(TILE * blocks), new_vectors(TILE * blocks))


@leaf
def _score_tile(
    rows: Rows, first: int, count: int, pattern: int, work: Workspace, tails: Tails
) -> int:
    """As `tiles.score_tile`, for t components. It also sets the shapes and rates in `tails`."""
    pattern = complete_tile(rows, first, count, pattern, work)
    score = work.responsibility
    blocks = work.blocks
    # Set the scores aside, so that `subtract_distances` leaves just minus half the distances.
    saved_scores = tails.shapes
    for at in range(count * blocks):
        store(saved_scores, at, load(score, at))
        store(score, at, splat(0.0))
    subtract_distances(count, work)
    for t in range(count):
        n_observed = rows.values.shape[1] - rows.n_missing[work.pattern[t]]
        for block in range(blocks):
            at = t * blocks + block
            half_nu = 0.5 * load(tails.nu, block)
            shape = half_nu + 0.5 * n_observed
            rate = half_nu - load(score, at)
            t_terms = load(tails.constants, n_observed * blocks + block) - shape * log(rate)
            store(score, at, load(saved_scores, at) + t_terms)
            store(tails.shapes, at, shape)
            store(tails.rates, at, rate)
    normalise_tile(count, work)
    return pattern


@kernel
def expected_statistics(rows: Rows, state: StudentState, digammas: Array) -> Statistics:
    """The E-step (Peel and McLachlan 2000, section 5).

    `digammas[k, o]` is digamma((nu[k] + o) / 2), for a row with o observed cells.
    """
    work, tails = _prepare(rows, state)
    p = state.mu.shape[1]
    blocks = work.blocks
    sums = new_sums(work, len(state.log_levels))
    stats = new_t_statistics(state)
    # Once a tile is counted, three buffers are overwritten, and go by these names.
    weighted = work.responsibility  # the responsibility times the expected weight
    responsibility = tails.shapes
    log_rates = tails.rates
    pattern = signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        weigh_tile(rows, first, count, work)
        add_counts(rows, first, count, work, sums)
        for at in range(count * blocks):
            share = load(work.responsibility, at)
            rate = load(tails.rates, at)
            expected_weight = load(tails.shapes, at) / rate
            store(responsibility, at, share)
            store(log_rates, at, log(rate))
            store(weighted, at, share * expected_weight)
        add_products(count, work, sums)
        for t in range(count):
            stats.loglik[0] += work.log_density[t]
            n_observed = p - rows.n_missing[work.pattern[t]]
            for k in range(len(state.mu)):
                at, lane = t * blocks + (k >> 3), k & 7
                stats.total[k, p] += weighted[at, lane]
                expected_log_weight = digammas[k, n_observed] - log_rates[at, lane]
                stats.total[k, p + 1] += responsibility[at, lane] * expected_log_weight
    unpack_sums(sums, work, stats)
    return stats


@kernel
def draw_rows(
    rows: Rows, state: StudentState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    """The I-step: draw each row's label, then its weight, and then its missing cells."""
    work, tails = _prepare(rows, state)
    p = state.mu.shape[1]
    completed = latents.completed
    pattern = signed(0)
    loglik = 0.0
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        draw_tile(rows, first, count, work, state.mu, latents, rng)
        for t in range(count):
            row = first + t
            loglik += work.log_density[t]
            k = latents.labels[row]
            block, lane = k >> 3, k & 7
            at = t * work.blocks + block
            u = draw_gamma(tails.shapes[at, lane], rng) / tails.rates[at, lane]
            latents.extras[row, 0] = u
            # The missing cells were drawn as if the weight were one. Rescale their noise.
            n_observed = p - rows.n_missing[work.pattern[t]]
            for j in rows.columns[work.pattern[t], n_observed:]:
                mean = state.mu[k, j] + work.residual[residual_row(block, t, work.stride) + j, lane]
                completed[row, j] = mean + (completed[row, j] - mean) / math.sqrt(u)
    stats = t_statistics(state, Latents(latents.labels, completed, latents.extras, rows.codes))
    stats.loglik[0] = loglik
    return stats


@kernel
def predict_rows(
    rows: Rows, state: StudentState, bounds: Array, out: Predictions, weights: Array
) -> None:
    """Fill `out`, and put each row's expected weight in `weights` (n,).

    Each missing cell's distribution is truncated to its column's `bounds` (p, 2).
    """
    work, tails = _prepare(rows, state)
    n_components, p = state.mu.shape
    pattern = signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        for t in range(count):
            row = first + t
            out.log_density[row] = work.log_density[t]
            weights[row] = 0.0
            for k in range(n_components):
                at, lane = t * work.blocks + (k >> 3), k & 7
                share = work.responsibility[at, lane]
                out.responsibilities[row, k] = share
                weights[row] += share * tails.shapes[at, lane] / tails.rates[at, lane]
            n_missing = rows.n_missing[work.pattern[t]]
            for i in range(n_missing):
                column = rows.columns[work.pattern[t], p - n_missing + i]
                lower, upper = bounds[column, 0], bounds[column, 1]
                total_share = weighted_sum = 0.0
                for k in range(n_components):
                    share = out.responsibilities[row, k]
                    if share < NEGLIGIBLE_RESPONSIBILITY:
                        continue
                    mean, variance = gap_moments(rows, t, i, k, work)
                    mean += state.mu[k, column]
                    if lower > -np.inf or upper < np.inf:
                        # Given the observed cells, this one is t with 2 * shape degrees of freedom.
                        at, lane = t * work.blocks + (k >> 3), k & 7
                        shape = tails.shapes[at, lane]
                        scale = math.sqrt(variance * tails.rates[at, lane] / shape)
                        mass, mean = bounded_t(mean, scale, 2.0 * shape, lower, upper)
                        share *= mass
                    total_share += share
                    weighted_sum += share * mean
                out.means[row, column] = weighted_sum / total_share
