"""What a list of parameter draws says about some rows: averages, and random completions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.outliers import naming_outlier
from mixmodels.kernels.checks import check_finite, checked_arithmetic
from mixmodels.kernels.normal import bounded_masses
from mixmodels.kernels.records import Latents, Rows
from mixmodels.mixtures.capabilities import CostlyDensity
from mixmodels.mixtures.intervals import Conditionals
from mixmodels.mixtures.mixture import Mixture
from mixmodels.tables.kinds import Cells, Discrete
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import group_rows, ungroup

# Sweeps that bring the latents of new rows to their conditional distribution.
_INNER_SWEEPS = 25
_REJECTION_ROUNDS = 40
# With intervals, averages are over at least this many sweeps, and this many for each draw.
_AVERAGED_SWEEPS, _SWEEPS_PER_DRAW = 600, 8


class Averages(NamedTuple):
    """Means over the draws, in the order of the rows given."""

    responsibilities: Array  # (n, K)
    means: Array  # (n, p)
    levels: dict[int, Array]  # by the position of each column of levels: (its gaps, its levels)


def _sampled_answers(
    mixture: Mixture, rows: Rows, params: Parameters, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array, dict[Discrete, Array]]:
    """Responsibilities, means and each level's chances, from the conditionals of a short chain."""
    layout, cells, latents = mixture.layout, ungroup(rows), mixture.new_latents(rows.codes)
    (n, p), out = cells.values.shape, mixture.new_predictions(len(rows.values))
    shares, moments = out.responsibilities.copy(), np.ones((n, p + latents.extras.shape[1], 2))
    numbers = np.nonzero(np.isnan(cells.values) & ~layout.is_discrete)
    limits = cells.truncated(layout.truncation).limits[numbers]
    gaps = {column: np.flatnonzero(column.is_missing(cells)) for column in layout.discrete}
    chances = {column: np.zeros((len(gap), len(column.levels))) for column, gap in gaps.items()}
    for _ in range(_INNER_SWEEPS // 2):
        mixture.interval_family.draw_in_limits(rows, params, latents, rng)
    for _ in range(sweeps):
        mixture.interval_family.draw_in_limits(
            rows, params, latents, rng, Conditionals(shares, moments)
        )
        out.responsibilities[:] += shares / sweeps
        out.means[numbers] += (
            bounded_masses(moments[..., 0][numbers], moments[..., 1][numbers], limits)[1] / sweeps
        )
        for column, gap in gaps.items():
            own = moments[gap, column.span]
            drawn = latents.completed[gap, column.span]
            chances[column] += column.chances(drawn, own[..., 0], own[..., 1]) / sweeps
    return out.responsibilities, out.means, chances


def average(
    mixture: Mixture, draws: Sequence[Parameters], cells: Cells, layout: Layout, exact: bool
) -> Averages:
    """Equations 20 to 22 of Lin, Lee and Ho (2006), or 12 and 13 for a single draw.

    Means keep to the bounds in `layout`. Integrals that are not `exact` give way to sampled
    latents, from a fixed seed.
    """
    with naming_outlier(layout, cells), checked_arithmetic():
        averages = _average(mixture, draws, cells, layout, exact)
        gap_means = averages.means[np.isnan(cells.values)]
        check_finite(averages.responsibilities, gap_means, *averages.levels.values())
    return averages


def _average(
    mixture: Mixture, draws: Sequence[Parameters], cells: Cells, layout: Layout, exact: bool
) -> Averages:
    truncation, rng = layout.truncation, np.random.default_rng(0)
    if layout.has_intervals:
        cells = cells.truncated(truncation)
    rows, order = group_rows(cells)
    back, family = np.argsort(order), mixture.family
    by_paths = layout.has_intervals and not (
        exact and mixture.integrates(rows) and not layout.discrete
    )
    out, total = mixture.new_predictions(len(order)), mixture.new_predictions(len(order))
    gaps = {column: back[cells.codes[:, column.at] < 0] for column in layout.categorical}
    levels: dict[int, Any] = defaultdict(float)
    latents = None if exact or by_paths else mixture.new_latents(rows.codes)
    for number, params in enumerate(draws):
        if by_paths:
            sweeps = max(_AVERAGED_SWEEPS // len(draws), _SWEEPS_PER_DRAW)
            out.responsibilities[:], out.means[:], chances = _sampled_answers(
                mixture, rows, params, sweeps, rng
            )
            for own, found in chances.items():
                levels[own.position] += found[np.argsort(order[own.is_missing(cells)[order]])]
        elif latents and isinstance(family, CostlyDensity):
            for _ in range(3 if number else _INNER_SWEEPS):
                family.predict_by_sampling(rows, params, truncation, out, latents, rng)
        else:
            mixture.predict(rows, params, truncation, out)
        total.responsibilities[:] += out.responsibilities
        total.means[:] += out.means
        for column, gap in gaps.items():
            shares = mixture.categorical.probabilities(params, column)
            levels[column.position] += out.responsibilities[gap] @ shares
    count = len(draws)
    return Averages(
        total.responsibilities[back] / count,
        total.means[back] / count,
        {position: sums / count for position, sums in levels.items()},
    )


def mean_log_density(mixture: Mixture, draws: Sequence[Parameters], cells: Cells) -> Array:
    """The log of each row's mean density over the draws."""
    total = np.full(len(cells.values), -np.inf)
    for first in range(0, len(draws), 50):
        logs = log_densities(mixture, draws[first : first + 50], cells)
        total = np.logaddexp(total, logsumexp(logs, axis=0))
    return total - np.log(len(draws))


def log_densities(mixture: Mixture, draws: Sequence[Parameters], cells: Cells) -> Array:
    """Each row's observed-data log density under each draw, (draws, n)."""
    rows, order = group_rows(cells)
    out = mixture.new_predictions(len(order))
    result = np.empty((len(draws), len(order)))
    with naming_outlier(mixture.layout, cells), checked_arithmetic():
        for number, params in enumerate(draws):
            mixture.predict(rows, params, mixture.layout.truncation, out)
            result[number, order] = out.log_density
    # Rounding noise in place of an empty row's zero would give LOO a tail of ties, and so NaN.
    unknown = np.isnan(cells.values) & ~cells.in_interval
    result[:, unknown.all(1) & (cells.codes < 0).all(1)] = 0.0
    return result


def draw_latents(
    mixture: Mixture,
    params: Parameters,
    cells: Cells,
    rng: np.random.Generator,
    current: Latents | None = None,
) -> Latents:
    """Labels and missing numeric cells: one update of `current`, or else a fresh draw.

    The completed cells that it returns include any group effects.
    """
    rows, order = group_rows(cells)
    if current is None:
        latents, sweeps = mixture.new_latents(rows.codes), _INNER_SWEEPS
    else:
        latents, sweeps = Latents(*(array[order] for array in current)), 1
    with naming_outlier(mixture.layout, cells), checked_arithmetic():
        for _ in range(sweeps if mixture.has_memory or rows.limits.size else 1):
            mixture.draw_rows(rows, params, latents, rng)
    if mixture.effects:
        latents.completed[:] += mixture.offsets(params, rows.groups)
    back = np.argsort(order)
    return Latents(*(array[back] for array in latents))


def draw_completion(
    mixture: Mixture, params: Parameters, cells: Cells, truncation: Array, rng: np.random.Generator
) -> Cells:
    """Complete rows, each from its conditional truncated to the bounds."""
    if mixture.layout.has_intervals:
        cells = cells.truncated(truncation)
    latents, missing = draw_latents(mixture, params, cells, rng), np.isnan(cells.values)
    pending = np.arange(0 if mixture.layout.has_intervals else len(missing))
    for attempt in range(_REJECTION_ROUNDS + 1):
        values = latents.completed[pending]
        outside = (values < truncation[:, 0]) | (values > truncation[:, 1])
        pending = pending[(outside & missing[pending]).any(1)]
        if not len(pending):
            break
        rest = cells.take(pending)
        # Rows whose draws hardly ever fall inside the bounds take those as intervals.
        rest = rest.truncated(truncation) if attempt == _REJECTION_ROUNDS else rest
        again = draw_latents(mixture, params, rest, rng)
        latents.labels[pending], latents.completed[pending] = again.labels, again.completed
    drawn = mixture.categorical.draw_codes(params, latents.labels, rng)
    return Cells.plain(latents.completed, np.where(cells.codes < 0, drawn, cells.codes))
