"""The I-step for rows with interval cells: it draws their labels and latent values.

Given its latent values, a row could hardly change component. So the step has three parts:

1. Turn the latents into the noise of their path (see `paths`). That noise has the same
   distribution under every component.
2. Draw the label given the noise, in proportion to the paths' weights. This is an exact Gibbs step
   in those coordinates, and similar components get similar weights.
3. Take the latents from the chosen component's path, and update them by ordinary Gibbs steps.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import boolean, inlined, inner, kernel, leaf, signed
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
    LEAST_SHARE,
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
from mixmodels.kernels.tiles import TILE, Workspace, matrix_row, residual_row, triangle

# A row with no latents yet takes one of this many paths, by their weights. More would give a start
# nearer to the posterior, and make the first sweep slower.
_CANDIDATES = 8
# The vectors that a tile fills when each row has one lane.
_TILE_VECTORS = TILE // WIDTH


class Chosen(NamedTuple):
    """A tile's rows, each under its own component. Here the lanes are columns."""

    whitener: Array  # (K, d, d padded)
    precision: Array  # (K, d, d padded)
    labels: Array  # (TILE,)
    residual: Array  # (TILE, d padded)
    centers: Array  # (TILE,) the conditional means of the column last redrawn
    sds: Array  # (TILE,) and its conditional standard deviations


@inner
def new_chosen(whole: Workspace, n_components: int, d: int) -> Chosen:
    padded = (d + WIDTH - 1) // WIDTH * WIDTH
    whitener = np.zeros((n_components, d, padded))
    precision = np.zeros((n_components, d, padded))
    for k in range(n_components):
        block, lane = k >> 3, k & 7
        for i in range(d):
            row_at = matrix_row(block, i, whole.stride)
            for j in range(d):
                whitener[k, i, j] = whole.whitener[row_at + j, lane]
                precision[k, i, j] = whole.precision[row_at + j, lane]
    return Chosen(
        whitener=whitener,
        precision=precision,
        labels=np.zeros(TILE, np.int64),
        residual=np.zeros((TILE, padded)),
        centers=np.zeros(TILE),
        sds=np.zeros(TILE),
    )


@inlined
def _dot(matrices: Array, j: int, chosen: Chosen, t: int) -> float:
    """matrices[k, j] @ chosen.residual[t], where k is the component of row t."""
    n_groups = matrices.shape[2] >> 3
    row_at = (chosen.labels[t] * matrices.shape[1] + j) * n_groups
    total = splat(0.0)
    for group in range(n_groups):
        total += load(matrices, row_at + group) * load(chosen.residual, t * n_groups + group)
    return sum_of_lanes(total)


@leaf
def recover_noise(
    rows: Rows, first: int, count: int, mu: Array, paths: Paths, chosen: Chosen
) -> None:
    """Set `paths.noise` so that each row's path under its own component is `chosen.residual`."""
    plain = paths.plain
    buffer = paths.buffer
    noise = paths.noise
    n_plain = rows.values.shape[1]

    # The missing plain cells are their conditional mean plus W' noise, where W is the pattern's
    # factor. Solve that by back substitution.
    for t in range(count):
        k = chosen.labels[t]
        block, lane = k >> 3, k & 7
        columns = rows.columns[plain.pattern[t]]
        n_missing = rows.n_missing[plain.pattern[t]]
        n_observed = n_plain - n_missing
        row_at = residual_row(block, t, plain.stride)
        factor_at = plain.factor_at[t] + block * triangle(n_missing)
        for j in range(n_missing - 1, -1, -1):
            column = columns[n_observed + j]
            value = chosen.residual[t, column] - plain.residual[row_at + column, lane]
            for i in range(j + 1, n_missing):
                entry = plain.factor[factor_at + triangle(i) + j, lane]
                value -= entry * noise[t, columns[n_observed + i]]
            noise[t, column] = value / plain.factor[factor_at + triangle(j) + j, lane]

    # In the other columns, a missing cell's noise is its whitened value. An interval's noise is
    # the share of its mass below that value.
    for j in range(n_plain, len(rows.order)):
        for t in range(count):
            k = chosen.labels[t]
            vector, lane = t >> 3, t & 7
            white = _dot(chosen.whitener, j, chosen, t)
            slope = chosen.whitener[k, j, j]
            value = mu[k, j] + chosen.residual[t, j]
            lower = rows.limits[first + t, j - n_plain, 0]
            upper = rows.limits[first + t, j - n_plain, 1]
            buffer[LOWER + vector, lane] = white + slope * (lower - value)
            buffer[UPPER + vector, lane] = white + slope * (upper - value)
            buffer[POINT + vector, lane] = white
            noise[t, j] = white
        measure(buffer, signed(_TILE_VECTORS), two_sided=boolean(True))
        set_shares(buffer, signed(_TILE_VECTORS))
        for t in range(count):
            if is_interval(rows, first + t, j):
                noise[t, j] = buffer[SHARE + (t >> 3), t & 7]


@leaf
def _invent_noise(
    rows: Rows, first: int, count: int, paths: Paths, chosen: Chosen, rng: np.random.Generator
) -> None:
    """Set `paths.noise` for rows that have no latents yet, by importance resampling.

    Each new candidate replaces the kept one with probability equal to its share of the weight so
    far. The arrays of `chosen` serve as scratch space.
    """
    d = len(rows.order)
    kept = chosen.residual
    log_totals = chosen.centers
    for candidate in range(_CANDIDATES):
        for t in range(count):
            for j in range(d):
                bounded = is_interval(rows, first + t, j)
                paths.noise[t, j] = rng.random() if bounded else rng.standard_normal()
        follow(rows, first, count, paths)
        for t in range(count):
            # Add this candidate's weight to the total, as np.logaddexp would.
            new = paths.whole.log_density[t]
            old = log_totals[t] if candidate > 0 else -math.inf
            log_totals[t] = max(old, new) + math.log1p(math.exp(-abs(old - new)))
            if not rng.random() > math.exp(new - log_totals[t]):  # true if the weight is NaN
                for j in range(d):
                    kept[t, j] = paths.noise[t, j]
    for t in range(count):
        for j in range(d):
            paths.noise[t, j] = kept[t, j]


@leaf
def _redraw_gaps(
    gaps: Array, t: int, chosen: Chosen, work: Array, rng: np.random.Generator
) -> None:
    """Draw row t's missing plain cells, in the columns `gaps`, given all its other cells.

    They are drawn together, because correlated cells would mix slowly one at a time. The method
    is that of `solve_and_perturb`, in `work` (plain columns + 1, plain columns).
    """
    n_missing = len(gaps)
    shift = work[len(work) - 1]
    for i in range(n_missing):
        for j in range(i + 1):
            work[i, j] = chosen.precision[chosen.labels[t], gaps[i], gaps[j]]
    factor_in_place(work[:n_missing])
    for i in range(n_missing):
        value = -_dot(chosen.precision, signed(gaps[i]), chosen, t)
        for j in range(i):
            value -= work[i, j] * shift[j]
        shift[i] = value / work[i, i]
    for i in range(n_missing - 1, -1, -1):
        value = shift[i] + rng.standard_normal()
        for j in range(i + 1, n_missing):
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
    """Draw each row's cell in column j within its limits, given the row's other cells.

    The untruncated conditional means and standard deviations are left in `chosen`.
    """
    limits = rows.limits
    residual = chosen.residual
    column = j - rows.values.shape[1]
    for t in range(count):
        k = chosen.labels[t]
        vector, lane = t >> 3, t & 7
        inverse_sd = math.sqrt(chosen.precision[k, j, j])
        sd = 1.0 / inverse_sd
        chosen.sds[t] = sd
        center = mu[k, j] + residual[t, j] - _dot(chosen.precision, j, chosen, t) * sd * sd
        chosen.centers[t] = center
        buffer[LOWER + vector, lane] = (limits[first + t, column, 0] - center) * inverse_sd
        buffer[UPPER + vector, lane] = (limits[first + t, column, 1] - center) * inverse_sd
        buffer[SHARE + vector, lane] = max(rng.random(), LEAST_SHARE)
    measure(buffer, signed(_TILE_VECTORS), two_sided=boolean(True))
    set_points(buffer, signed(_TILE_VECTORS))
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
    """Update `labels` (n,) and `completed` (n, d), which is in the model's order of columns.

    Two optional results are filled unless they have no rows. `shares` (n, K) gets the
    probabilities from which each label was drawn. `moments` (n, d, 2) gets the untruncated mean
    and standard deviation of each cell, given all the others.
    """
    mu = normals.mu
    n_components, d = mu.shape
    order = rows.order
    n_plain = rows.values.shape[1]
    paths = new_paths(rows, normals)
    whole = paths.whole
    plain = paths.plain
    chosen = new_chosen(whole, n_components, d)
    work = np.zeros((n_plain + 1, n_plain))
    pattern = signed(0)
    for first in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - first)
        pattern = start_tile(rows, first, count, pattern, plain)

        # Find each row's noise, and follow its path under every component.
        if labels[first] < 0:  # nothing has been drawn yet
            _invent_noise(rows, first, count, paths, chosen, rng)
        else:
            for t in range(count):
                k = labels[first + t]
                if not 0 <= k < n_components:  # k-means on NaN can leave such a label
                    labels.fill(0)
                    completed.fill(math.nan)
                    return
                chosen.labels[t] = k
                for j in range(d):
                    chosen.residual[t, j] = completed[first + t, order[j]] - mu[k, j]
            recover_noise(rows, first, count, mu, paths, chosen)
        follow(rows, first, count, paths)

        for t in range(count):
            row = first + t
            # Draw the label as `draw_tile` does, and take that component's path.
            remaining = rng.random()
            k = 0
            for other in range(n_components):
                share = whole.responsibility[t * whole.blocks + (other >> 3), other & 7]
                remaining -= share
                if remaining >= 0.0:
                    k += 1
                if len(shares):
                    shares[row, other] = share
            k = min(k, n_components - 1)
            labels[row] = k
            chosen.labels[t] = k
            row_at = residual_row(k >> 3, t, whole.stride)
            for j in range(d):
                chosen.residual[t, j] = whole.residual[row_at + j, k & 7]

            # Redraw the missing plain cells.
            n_observed = n_plain - rows.n_missing[plain.pattern[t]]
            gaps = rows.columns[plain.pattern[t], n_observed:]
            _redraw_gaps(gaps, t, chosen, work, rng)
            for j in range(n_plain):
                completed[row, order[j]] = rows.values[row, j]
            for j in gaps:
                value = mu[k, j] + chosen.residual[t, j]
                completed[row, order[j]] = value
                if len(moments):
                    variance = 1.0 / chosen.precision[k, j, j]
                    center = value - _dot(chosen.precision, signed(j), chosen, t) * variance
                    moments[row, order[j], 0] = center
                    moments[row, order[j], 1] = math.sqrt(variance)

        # Redraw the other columns, one at a time.
        for j in range(n_plain, d):
            _redraw_column(rows, first, count, j, mu, paths.buffer, chosen, rng)
            for t in range(count):
                row = first + t
                lower, upper = rows.limits[row, j - n_plain, 0], rows.limits[row, j - n_plain, 1]
                value = mu[chosen.labels[t], j] + chosen.residual[t, j]
                completed[row, order[j]] = min(max(value, lower), upper)
                if len(moments):
                    moments[row, order[j], 0] = chosen.centers[t]
                    moments[row, order[j], 1] = chosen.sds[t]
        for t in range(count):
            flag_failed_row(whole.log_density[t], completed, first + t)
