"""The I-step for rows with interval cells.

Given its latents a row could hardly change component. So the latents are turned into the noise of
their path, whose distribution is the same under every component, and the label is drawn given that
noise, in proportion to the paths' weights. This is an exact Gibbs step in those coordinates, and
similar components get similar weights. Gibbs steps in the latents themselves follow.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inlined, inner, kernel, leaf, signed
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.intervals.paths import (
    Normals,
    Paths,
    follow,
    is_interval,
    new_paths,
    start_tile,
)
from mixmodels.kernels.intervals.truncation import (
    LOWER,
    POINT,
    SHARE,
    UPPER,
    measure,
    set_points,
    set_shares,
)
from mixmodels.kernels.lanes import WIDTH, load, splat, sum_of_lanes
from mixmodels.kernels.matrices import factor_in_place
from mixmodels.kernels.records import Rows
from mixmodels.kernels.tiles import TILE, Workspace

# A row with no latents yet takes one of this many paths, by their weights.
_CANDIDATES = 8


class Chosen(NamedTuple):
    """A tile's rows, each under its own component. Here the lanes are columns."""

    whitener: Array  # (K, d, d padded)
    precision: Array  # (K, d, d padded)
    labels: Array  # (TILE,)
    residual: Array  # (TILE, d padded)
    centers: Array  # (TILE,) for one column at a time
    sds: Array  # (TILE,)


@inner
def _new_chosen(whole: Workspace, n_components: int, d: int) -> Chosen:
    padded = (d + WIDTH - 1) // WIDTH * WIDTH
    whitener, precision = np.zeros((n_components, d, padded)), np.zeros((n_components, d, padded))
    for k in range(n_components):
        for i in range(d):
            line = ((k >> 3) * whole.stride + i) * whole.stride
            for j in range(d):
                whitener[k, i, j] = whole.whitener[line + j, k & 7]
                precision[k, i, j] = whole.precision[line + j, k & 7]
    labels, residual = np.zeros(TILE, np.int64), np.zeros((TILE, padded))
    return Chosen(whitener, precision, labels, residual, np.zeros(TILE), np.zeros(TILE))


@inlined
def _dot(matrices: Array, j: int, chosen: Chosen, t: int) -> float:
    """Line j of row t's component's matrix, times its residual."""
    groups, total = matrices.shape[2] >> 3, splat(0.0)
    line = (chosen.labels[t] * matrices.shape[1] + j) * groups
    for group in range(groups):
        total += load(matrices, line + group) * load(chosen.residual, t * groups + group)
    return sum_of_lanes(total)


@leaf
def _recover_noise(
    rows: Rows, first: int, count: int, mu: Array, paths: Paths, chosen: Chosen
) -> None:
    """The noise whose path under each row's own component is its residual."""
    plain, buffer, noise, c = paths.plain, paths.buffer, paths.noise, rows.values.shape[1]
    for t in range(count):
        k, columns = chosen.labels[t], rows.columns[plain.pattern[t]]
        m, here = rows.n_missing[plain.pattern[t]], ((k >> 3) * TILE + t) * plain.stride
        at = plain.factor_at[t] + (k >> 3) * m * (m + 1) // 2
        for j in range(m - 1, -1, -1):
            column = columns[c - m + j]
            value = chosen.residual[t, column] - plain.residual[here + column, k & 7]
            for i in range(j + 1, m):
                value -= (
                    plain.factor[at + i * (i + 1) // 2 + j, k & 7] * noise[t, columns[c - m + i]]
                )
            noise[t, column] = value / plain.factor[at + j * (j + 3) // 2, k & 7]
    for j in range(c, len(rows.order)):
        for t in range(count):
            k, vector, lane = chosen.labels[t], t >> 3, t & 7
            point, slope = _dot(chosen.whitener, j, chosen, t), chosen.whitener[k, j, j]
            value = mu[k, j] + chosen.residual[t, j]
            buffer[LOWER + vector, lane] = point + slope * (
                rows.limits[first + t, j - c, 0] - value
            )
            buffer[UPPER + vector, lane] = point + slope * (
                rows.limits[first + t, j - c, 1] - value
            )
            buffer[POINT + vector, lane] = noise[t, j] = point
        measure(buffer, signed(TILE // WIDTH), count > 0)
        set_shares(buffer, signed(TILE // WIDTH))
        for t in range(count):
            if is_interval(rows, first + t, j):
                noise[t, j] = buffer[SHARE + (t >> 3), t & 7]


@leaf
def _invent_noise(
    rows: Rows, first: int, count: int, paths: Paths, chosen: Chosen, rng: np.random.Generator
) -> None:
    """Importance resampling. `chosen` is scratch here, for the kept noise and the log totals."""
    d, kept, totals = len(rows.order), chosen.residual, chosen.centers
    for candidate in range(_CANDIDATES):
        for t in range(count):
            for j in range(d):
                bounded = is_interval(rows, first + t, j)
                paths.noise[t, j] = rng.random() if bounded else rng.standard_normal()
        follow(rows, first, count, paths)
        for t in range(count):
            new, old = paths.whole.log_density[t], totals[t] if candidate else -math.inf
            totals[t] = max(old, new) + math.log1p(math.exp(-abs(old - new)))
            if not rng.random() > math.exp(new - totals[t]):
                for j in range(d):
                    kept[t, j] = paths.noise[t, j]
    for t in range(count):
        for j in range(d):
            paths.noise[t, j] = kept[t, j]


@leaf
def _redraw_gaps(
    gaps: Array, t: int, chosen: Chosen, work: Array, rng: np.random.Generator
) -> None:
    """A row's plain gaps together, given all else. One at a time, correlated ones would crawl."""
    m, shift = len(gaps), work[len(work) - 1]
    for i in range(m):
        for j in range(i + 1):
            work[i, j] = chosen.precision[chosen.labels[t], gaps[i], gaps[j]]
    factor_in_place(work[:m])
    for i in range(m):
        value = -_dot(chosen.precision, signed(gaps[i]), chosen, t)
        for j in range(i):
            value -= work[i, j] * shift[j]
        shift[i] = value / work[i, i]
    for i in range(m - 1, -1, -1):
        value = shift[i] + rng.standard_normal()
        for j in range(i + 1, m):
            value -= work[j, i] * shift[j]
        shift[i] = value / work[i, i]
        chosen.residual[t, gaps[i]] += shift[i]


@leaf
def _redraw_column(
    rows: Rows,
    first: int,
    count: int,
    j: int,
    mu: Array,
    buffer: Array,
    chosen: Chosen,
    rng: np.random.Generator,
) -> None:
    """Each row's cell given all its others. It leaves the untruncated conditionals in `chosen`."""
    limits, residual, column = rows.limits, chosen.residual, j - rows.values.shape[1]
    for t in range(count):
        k, vector, lane = chosen.labels[t], t >> 3, t & 7
        root = math.sqrt(chosen.precision[k, j, j])
        sd = chosen.sds[t] = 1.0 / root
        center = mu[k, j] + residual[t, j] - _dot(chosen.precision, j, chosen, t) * sd * sd
        chosen.centers[t] = center
        buffer[LOWER + vector, lane] = (limits[first + t, column, 0] - center) * root
        buffer[UPPER + vector, lane] = (limits[first + t, column, 1] - center) * root
        buffer[SHARE + vector, lane] = max(rng.random(), 1e-16)
    measure(buffer, signed(TILE // WIDTH), count > 0)
    set_points(buffer, signed(TILE // WIDTH))
    for t in range(count):
        value = chosen.centers[t] + chosen.sds[t] * buffer[POINT + (t >> 3), t & 7]
        value = min(max(value, limits[first + t, column, 0]), limits[first + t, column, 1])
        residual[t, j] = value - mu[chosen.labels[t], j]


@kernel
def draw_rows(
    rows: Rows,
    normals: Normals,
    labels: Array,
    completed: Array,
    shares: Array,
    moments: Array,
    rng: np.random.Generator,
) -> None:
    """Update `labels` and `completed` (n, d), which is in the model's order of columns.

    Unless they have no rows, `shares` (n, K) gets the probabilities from which each label was
    drawn, and `moments` (n, d, 2) the untruncated mean and sd of each cell given all else.
    """
    mu, order, c = normals.mu, rows.order, rows.values.shape[1]
    (n_components, d), paths, pattern = mu.shape, new_paths(rows, normals), signed(0)
    whole, plain = paths.whole, paths.plain
    chosen, work = _new_chosen(whole, n_components, d), np.zeros((c + 1, c))
    for first in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - first)
        pattern = start_tile(rows, first, count, pattern, plain)
        if labels[first] < 0:
            _invent_noise(rows, first, count, paths, chosen, rng)
        else:
            for t in range(count):
                k = chosen.labels[t] = labels[first + t]
                if not 0 <= k < n_components:  # as k-means on NaN leaves it
                    labels.fill(0)
                    completed.fill(math.nan)
                    return
                for j in range(d):
                    chosen.residual[t, j] = completed[first + t, order[j]] - mu[k, j]
            _recover_noise(rows, first, count, mu, paths, chosen)
        follow(rows, first, count, paths)
        for t in range(count):
            rest, k = rng.random(), 0
            for other in range(n_components):
                share = whole.responsibility[t * whole.blocks + (other >> 3), other & 7]
                rest -= share
                k += rest >= 0.0
                if len(shares):
                    shares[first + t, other] = share
            k = labels[first + t] = chosen.labels[t] = min(k, n_components - 1)
            for j in range(d):
                chosen.residual[t, j] = whole.residual[
                    ((k >> 3) * TILE + t) * whole.stride + j, k & 7
                ]
            gaps = rows.columns[plain.pattern[t], c - rows.n_missing[plain.pattern[t]] :]
            _redraw_gaps(gaps, t, chosen, work, rng)
            for j in range(c):
                completed[first + t, order[j]] = rows.values[first + t, j]
            for j in gaps:
                value = completed[first + t, order[j]] = mu[k, j] + chosen.residual[t, j]
                if len(moments):
                    variance = 1.0 / chosen.precision[k, j, j]
                    value -= _dot(chosen.precision, signed(j), chosen, t) * variance
                    moments[first + t, order[j], 0] = value
                    moments[first + t, order[j], 1] = math.sqrt(variance)
        for j in range(c, d):
            _redraw_column(rows, first, count, j, mu, paths.buffer, chosen, rng)
            for t in range(count):
                lower, upper = rows.limits[first + t, j - c, 0], rows.limits[first + t, j - c, 1]
                value = mu[chosen.labels[t], j] + chosen.residual[t, j]
                completed[first + t, order[j]] = min(max(value, lower), upper)
                if len(moments):
                    moments[first + t, order[j], 0] = chosen.centers[t]
                    moments[first + t, order[j], 1] = chosen.sds[t]
        for t in range(count):
            flag_failed_row(whole.log_density[t], completed, first + t)
