"""The step for group effects: each group's effect, with its rows' missing cells integrated out.

Those cells are then drawn again. If they were held instead, an effect that is large against the
spread of its rows could only crawl.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel, leaf
from mixmodels.kernels.matrices import (
    copy_matrix,
    factor_in_place,
    perturbed_solution,
    solve_and_perturb,
    standard_normals,
)
from mixmodels.kernels.records import GroupedRows, Rows


class Level(NamedTuple):
    """The rows or the groups, each under its component."""

    latents: Array  # (n, d). Those of rows are without their effects.
    labels: Array  # (n,)
    mu: Array  # (K, d)
    precision: Array  # (K, d, d)


class _Scratch(NamedTuple):
    """Room for one row's gaps, so that nothing is allocated row by row."""

    places: Array  # (d,) their columns
    matrix: Array  # (d, d)
    pull: Array  # (d,)
    noise: Array  # (d,)


@leaf
def _add_row(
    rows: Level, row: int, gaps: Array, work: Array, precision: Array, pull: Array
) -> None:
    """Add what a row's cells say of its effect, leaving out its `gaps` (d,).

    The precision of the other cells is what Gaussian elimination of the gaps leaves.
    """
    k = rows.labels[row]
    d = len(pull)
    copy_matrix(rows.precision[k], work)
    for gap in range(d):
        if not gaps[gap]:
            continue
        for i in range(d):
            if i > gap or not gaps[i]:
                slope = work[i, gap] / work[gap, gap]
                for j in range(d):
                    work[i, j] -= slope * work[gap, j]
    for i in range(d):
        if gaps[i]:
            continue
        for j in range(d):
            precision[i, j] += work[i, j]
            pull[i] += work[i, j] * (rows.latents[row, j] - rows.mu[k, j])


@leaf
def _redraw_gaps(
    rows: Level, row: int, gaps: Array, scratch: _Scratch, rng: np.random.Generator
) -> None:
    """A row's missing cells together, given its others."""
    k = rows.labels[row]
    places, precision, pull, noise = scratch
    n_gaps = 0
    for j in range(len(gaps)):
        if gaps[j]:
            places[n_gaps] = j
            n_gaps += 1
    for i in range(n_gaps):
        for j in range(i + 1):
            precision[i, j] = rows.precision[k, places[i], places[j]]
        pull[i] = 0.0
        for j in range(len(gaps)):
            pull[i] -= rows.precision[k, places[i], j] * (rows.latents[row, j] - rows.mu[k, j])
        noise[i] = rng.standard_normal()
    factor_in_place(precision[:n_gaps])
    perturbed_solution(precision, pull[:n_gaps], noise)
    for i in range(n_gaps):
        rows.latents[row, places[i]] += pull[i]


@kernel
def draw_effects(
    rows: Level, grouped: GroupedRows, groups: Level, rng: np.random.Generator
) -> None:
    """Update the effects, which are the first d of the groups' latents, and the rows' latents."""
    d = rows.latents.shape[1]
    n_groups = len(grouped.starts) - 1
    noise = standard_normals(n_groups, d, rng)
    precision = np.zeros((d, d))
    scratch = _Scratch(np.zeros(d, np.int64), np.zeros((d, d)), np.zeros(d), np.zeros(d))
    for group in range(n_groups):
        members = grouped.members[grouped.starts[group] : grouped.starts[group + 1]]
        # The conditional of the change in the effect: first from its prior, and then from the rows.
        k = groups.labels[group]
        pull = np.zeros(d)
        for i in range(d):
            for j in range(d):
                precision[i, j] = groups.precision[k, i, j]
            for j in range(groups.mu.shape[1]):
                pull[i] -= groups.precision[k, i, j] * (groups.latents[group, j] - groups.mu[k, j])
        for row in members:
            _add_row(rows, row, grouped.is_missing[row], scratch.matrix, precision, pull)
        change = solve_and_perturb(precision, pull, noise[group])
        for j in range(d):
            groups.latents[group, j] += change[j]
        for row in members:
            for j in range(d):
                rows.latents[row, j] -= change[j]
            _redraw_gaps(rows, row, grouped.is_missing[row], scratch, rng)


@kernel
def subtract_offsets(rows: Rows, offsets: Array) -> tuple[Array, Array]:
    """The rows' values and limits, less `offsets` (n, p) in the model's order of columns."""
    values = rows.values.copy()
    limits = rows.limits.copy()
    n_plain = values.shape[1]
    for pattern in range(len(rows.n_missing)):
        for row in range(rows.starts[pattern], rows.starts[pattern + 1]):
            # A missing cell stays zero, as the row kernels want it.
            for i in range(n_plain - rows.n_missing[pattern]):
                j = rows.columns[pattern, i]
                values[row, j] -= offsets[row, rows.order[j]]
            for j in range(limits.shape[1]):
                limits[row, j, 0] -= offsets[row, rows.order[n_plain + j]]
                limits[row, j, 1] -= offsets[row, rows.order[n_plain + j]]
    return values, limits
