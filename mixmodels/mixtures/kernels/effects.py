"""The step for group effects: each group's effect, with its rows' missing cells integrated out.

Those cells are then drawn again. If they were held instead, an effect that is large against the
spread of its rows could only crawl.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel
from mixmodels.kernels.matrices import copy_matrix, solve_and_perturb, standard_normals
from mixmodels.kernels.records import GroupedRows


class Level(NamedTuple):
    """The rows or the groups, each under its component."""

    latents: Array  # (n, d). Those of rows are without their effects.
    labels: Array  # (n,)
    mu: Array  # (K, d)
    precision: Array  # (K, d, d)


@inner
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


@inner
def _redraw_gaps(rows: Level, row: int, gaps: Array, rng: np.random.Generator) -> None:
    """A row's missing cells together, given its others."""
    k = rows.labels[row]
    places = np.zeros(len(gaps), np.int64)
    n_gaps = 0
    for j in range(len(gaps)):
        if gaps[j]:
            places[n_gaps] = j
            n_gaps += 1
    precision = np.zeros((n_gaps, n_gaps))
    pull = np.zeros(n_gaps)
    for i in range(n_gaps):
        for j in range(n_gaps):
            precision[i, j] = rows.precision[k, places[i], places[j]]
        for j in range(len(gaps)):
            pull[i] -= rows.precision[k, places[i], j] * (rows.latents[row, j] - rows.mu[k, j])
    moves = solve_and_perturb(precision, pull, standard_normals(1, n_gaps, rng)[0])
    for i in range(n_gaps):
        rows.latents[row, places[i]] += moves[i]


@kernel
def draw_effects(
    rows: Level, grouped: GroupedRows, groups: Level, rng: np.random.Generator
) -> None:
    """Update the effects, which are the first d of the groups' latents, and the rows' latents."""
    d = rows.latents.shape[1]
    n_groups = len(grouped.starts) - 1
    noise = standard_normals(n_groups, d, rng)
    precision = np.zeros((d, d))
    work = np.zeros((d, d))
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
            _add_row(rows, row, grouped.is_missing[row], work, precision, pull)
        change = solve_and_perturb(precision, pull, noise[group])
        for j in range(d):
            groups.latents[group, j] += change[j]
        for row in members:
            for j in range(d):
                rows.latents[row, j] -= change[j]
            _redraw_gaps(rows, row, grouped.is_missing[row], rng)
