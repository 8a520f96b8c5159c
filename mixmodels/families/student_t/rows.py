"""Passes over the rows for t components. A row's observed cells are t with the same nu."""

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
    add_counts,
    add_products,
    draw_tile,
    gap_moments,
    new_sums,
    unpack_sums,
)
from mixmodels.kernels.tiles import (
    TILE,
    Workspace,
    complete_tile,
    new_vectors,
    new_workspace,
    normalise_tile,
    pack,
    subtract_distances,
)


class Tails(NamedTuple):
    """Given its observed cells, a row's weight is Gamma(shape, rate)."""

    nu: Array  # [block]
    constants: Array  # [observed cells, block]
    shapes: Array  # [row, block]
    rates: Array  # [row, block]


@inner
def _prepare(rows: Rows, state: StudentState) -> tuple[Workspace, Tails]:
    n_components, p = state.mu.shape
    work = new_workspace(rows.values.shape[1], rows.n_missing, n_components, len(state.log_levels))
    pack(state.log_weights, state.log_levels, state.mu, state.scale, p, work)
    blocks = work.blocks
    nu, constants = new_vectors(blocks), new_vectors((p + 1) * blocks)
    for k in range(blocks * WIDTH):
        half = 0.5 * state.nu[min(k, n_components - 1)]
        nu[k >> 3, k & 7] = 2.0 * half
        for o in range((p + 1) * (k < n_components)):
            own = math.lgamma(half + 0.5 * o) - math.lgamma(half) + half * math.log(half)
            constants[o * blocks + (k >> 3), k & 7] = own
    return work, Tails(nu, constants, new_vectors(TILE * blocks), new_vectors(TILE * blocks))


@leaf
def _score_tile(
    rows: Rows, first: int, count: int, pattern: int, work: Workspace, tails: Tails
) -> int:
    pattern, score, blocks = (
        complete_tile(rows, first, count, pattern, work),
        work.responsibility,
        work.blocks,
    )
    for at in range(count * blocks):  # the distances are wanted alone
        store(tails.shapes, at, load(score, at))
        store(score, at, splat(0.0))
    subtract_distances(count, work)
    for t in range(count):
        o = rows.values.shape[1] - rows.n_missing[work.pattern[t]]
        for block in range(blocks):
            at, half = t * blocks + block, 0.5 * load(tails.nu, block)
            shape, rate = half + 0.5 * o, half - load(score, at)
            own = load(tails.constants, o * blocks + block) - shape * log(rate)
            store(score, at, load(tails.shapes, at) + own)
            store(tails.shapes, at, shape)
            store(tails.rates, at, rate)
    normalise_tile(count, work)
    return pattern


@kernel
def expected_statistics(rows: Rows, state: StudentState, digammas: Array) -> Statistics:
    """The E-step (Peel and McLachlan 2000, section 5), given digamma((nu + o) / 2) by (K, o)."""
    (work, tails), p = _prepare(rows, state), state.mu.shape[1]
    sums, stats, pattern = new_sums(work, len(state.log_levels)), new_t_statistics(state), signed(0)
    score, blocks = work.responsibility, work.blocks
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        add_counts(rows, first, count, work, sums)
        for at in range(count * blocks):
            mean = load(tails.shapes, at) / load(tails.rates, at)
            store(tails.shapes, at, load(score, at))
            store(tails.rates, at, log(load(tails.rates, at)))
            store(score, at, load(score, at) * mean)
        add_products(count, work, sums)
        for t in range(count):
            stats.loglik[0] += work.log_density[t]
            o = p - rows.n_missing[work.pattern[t]]
            for k in range(len(state.mu)):
                at, lane = t * blocks + (k >> 3), k & 7
                stats.total[k, p] += score[at, lane]
                stats.total[k, p + 1] += tails.shapes[at, lane] * (
                    digammas[k, o] - tails.rates[at, lane]
                )
    unpack_sums(sums, work, stats)
    return stats


@kernel
def draw_rows(
    rows: Rows, state: StudentState, latents: Latents, rng: np.random.Generator
) -> Statistics:
    """The I-step: each label given the observed cells alone, then the weight, then the gaps."""
    (work, tails), p = _prepare(rows, state), state.mu.shape[1]
    pattern, loglik, completed = signed(0), 0.0, latents.completed
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        draw_tile(rows, first, count, work, state.mu, latents, rng)
        for t in range(count):
            row, k, own = first + t, latents.labels[first + t], work.pattern[t]
            at, lane, loglik = t * work.blocks + (k >> 3), k & 7, loglik + work.log_density[t]
            u = latents.extras[row, 0] = (
                draw_gamma(tails.shapes[at, lane], rng) / tails.rates[at, lane]
            )
            for j in rows.columns[own, p - rows.n_missing[own] :]:
                mean = state.mu[k, j] + work.residual[((k >> 3) * TILE + t) * work.stride + j, lane]
                completed[row, j] = mean + (completed[row, j] - mean) / math.sqrt(u)
    stats = t_statistics(state, Latents(latents.labels, completed, latents.extras, rows.codes))
    stats.loglik[0] = loglik
    return stats


@kernel
def predict_rows(
    rows: Rows, state: StudentState, bounds: Array, out: Predictions, weights: Array
) -> None:
    """Each gap's mean within its `bounds` (p, 2), and in `weights` (n,) each row's mean weight."""
    (work, tails), (n_components, p), pattern = _prepare(rows, state), state.mu.shape, signed(0)
    for first in range(0, len(rows.values), TILE):
        count = min(TILE, len(rows.values) - first)
        pattern = _score_tile(rows, first, count, pattern, work, tails)
        for t in range(count):
            row, m = first + t, rows.n_missing[work.pattern[t]]
            out.log_density[row], weights[row] = work.log_density[t], 0.0
            for k in range(n_components):
                at, lane = t * work.blocks + (k >> 3), k & 7
                share = out.responsibilities[row, k] = work.responsibility[at, lane]
                weights[row] += share * tails.shapes[at, lane] / tails.rates[at, lane]
            for i in range(m):
                column = rows.columns[work.pattern[t], p - m + i]
                lower, upper, mass, moment = bounds[column, 0], bounds[column, 1], 0.0, 0.0
                for k in range(n_components):
                    share = out.responsibilities[row, k]
                    if share < 1e-17:
                        continue
                    mean, variance = gap_moments(rows, t, i, k, work)
                    mean += state.mu[k, column]
                    if lower > -np.inf or upper < np.inf:
                        at, lane = t * work.blocks + (k >> 3), k & 7
                        shape = tails.shapes[at, lane]
                        sd = math.sqrt(variance * tails.rates[at, lane] / shape)
                        inside, mean = bounded_t(mean, sd, 2.0 * shape, lower, upper)
                        share *= inside
                    mass, moment = mass + share, moment + share * mean
                out.means[row, column] = moment / mass
