"""The step for groups, whose rows share an effect on each latent.

    latents[row] - effect[its group] ~ the rows' mixture
    (effect[group], the group's own latents) ~ the groups' mixture

The rows' missing cells are integrated out, and then drawn again. Given them, an effect that is
large against the rows' spread could only crawl.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel
from mixmodels.kernels.matrices import copy_matrix, solve_and_perturb, standard_normals


class Level(NamedTuple):
    """Rows or groups, each under its component."""

    latents: Array  # (n, d). Those of rows are without their effects.
    labels: Array
    mu: Array
    precision: Array


@inner
def _add_row(rows: Level, i: int, gaps: Array, work: Array, precision: Array, pull: Array) -> None:
    """The precision of a row's other cells is what elimination of its gaps leaves."""
    k, d = rows.labels[i], len(pull)
    copy_matrix(rows.precision[k], work)
    for gap in range(d):
        for one in range(d * gaps[gap]):
            if one > gap or not gaps[one]:
                slope = work[one, gap] / work[gap, gap]
                for two in range(d):
                    work[one, two] -= slope * work[gap, two]
    for one in range(d):
        for two in range(d * (not gaps[one])):
            precision[one, two] += work[one, two]
            pull[one] += work[one, two] * (rows.latents[i, two] - rows.mu[k, two])


@inner
def _redraw_gaps(rows: Level, i: int, gaps: Array, change: Array, rng: np.random.Generator) -> None:
    k, places, m = rows.labels[i], np.zeros(len(gaps), np.int64), 0
    for j in range(len(gaps)):
        places[m] = j
        m += gaps[j]
    precision, pull = np.zeros((m, m)), np.zeros(m)
    for one in range(m):
        for two in range(m):
            precision[one, two] = rows.precision[k, places[one], places[two]]
        for j in range(len(gaps)):
            away = rows.latents[i, j] - change[j] - rows.mu[k, j]
            pull[one] -= rows.precision[k, places[one], j] * away
    moves = solve_and_perturb(precision, pull, standard_normals(1, m, rng)[0])
    for one in range(m):
        rows.latents[i, places[one]] += moves[one]


@kernel
def draw_effects(
    rows: Level,
    gaps: Array,
    members: Array,
    starts: Array,
    groups: Level,
    at: Array,
    rng: np.random.Generator,
) -> Array:
    """The change (groups, d) in the effects, which are the groups' latents `at` (d,).

    A group's rows are `members` from its entry in `starts` to the next. Their `gaps` (n, d) are
    redrawn, to be right once the caller has taken that change from all their latents.
    """
    d = len(at)
    changes, precision, work = (
        standard_normals(len(starts) - 1, d, rng),
        np.zeros((d, d)),
        np.zeros((d, d)),
    )
    for g in range(len(starts) - 1):
        k, pull = groups.labels[g], np.zeros(d)
        for one in range(d):
            for two in range(d):
                precision[one, two] = groups.precision[k, at[one], at[two]]
            for j in range(groups.mu.shape[1]):
                pull[one] -= groups.precision[k, at[one], j] * (
                    groups.latents[g, j] - groups.mu[k, j]
                )
        for i in members[starts[g] : starts[g + 1]]:
            _add_row(rows, i, gaps[i], work, precision, pull)
        change = solve_and_perturb(precision, pull, changes[g])
        for j in range(d):
            changes[g, j] = change[j]
        for i in members[starts[g] : starts[g + 1]]:
            _redraw_gaps(rows, i, gaps[i], change, rng)
    return changes
