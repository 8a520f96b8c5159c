"""What a list of parameter draws says about some rows: averages, and random completions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.mixture import Mixture
from mixmodels.tables.kinds import Cells
from mixmodels.tables.patterns import group_rows

# Sweeps that bring the latents of new rows to their conditional distribution.
_INNER_SWEEPS = 25
_REJECTION_ROUNDS, _TRUNCATED_SWEEPS = 40, 30


class Averages(NamedTuple):
    """Means over the draws, in the order of the rows given."""

    log_density: Array  # (n,) the log of the mean density
    responsibilities: Array  # (n, K)
    means: Array  # (n, p)
    levels: list[Array]  # for each categorical column, (its missing cells, its levels)


def average(
    mixture: Mixture, draws: Sequence[Parameters], cells: Cells, truncation: Array, exact: bool
) -> Averages:
    """Equations 20 to 22 of Lin, Lee and Ho (2006), or 12 and 13 for a single draw.

    If not `exact`, a family's integrals give way to latents that follow the draws, from a fixed
    seed, and the log density is not set.
    """
    rows, order = group_rows(cells)
    back, family = np.argsort(order), mixture.family
    out, total = mixture.new_predictions(len(order)), mixture.new_predictions(len(order))
    total.log_density[:] = -np.inf
    gaps = {column: back[cells.codes[:, column.at] < 0] for column in mixture.layout.categorical}
    levels = [np.zeros((len(gap), len(column.levels))) for column, gap in gaps.items()]
    if not exact:
        latents, rng = mixture.new_latents(rows.codes), np.random.default_rng(0)
    for number, params in enumerate(draws):
        if exact:
            family.predict(rows, params, truncation, out)
            np.logaddexp(total.log_density, out.log_density, out=total.log_density)
        else:
            for _ in range(3 if number else _INNER_SWEEPS):
                family.predict_by_sampling(rows, params, truncation, out, latents, rng)
        total.responsibilities[:] += out.responsibilities
        total.means[:] += out.means
        for (column, gap), sums in zip(gaps.items(), levels, strict=True):
            sums += out.responsibilities[gap] @ mixture.categorical.probabilities(params, column)
    count = len(draws)
    return Averages(
        total.log_density[back] - np.log(count),
        total.responsibilities[back] / count,
        total.means[back] / count,
        [sums / count for sums in levels],
    )


def log_densities(mixture: Mixture, draws: Sequence[Parameters], cells: Cells) -> Array:
    """Each row's observed-data log density under each draw, (draws, n)."""
    rows, order = group_rows(cells)
    out = mixture.new_predictions(len(order))
    result = np.empty((len(draws), len(order)))
    for number, params in enumerate(draws):
        mixture.family.predict(rows, params, mixture.layout.truncation, out)
        result[number, order] = out.log_density
    return result


def draw_latents(
    mixture: Mixture,
    params: Parameters,
    cells: Cells,
    rng: np.random.Generator,
    current: Latents | None = None,
) -> Latents:
    """Labels and missing numeric cells: one update of `current`, or else a fresh draw."""
    rows, order = group_rows(cells)
    if current is None:
        latents, sweeps = mixture.new_latents(rows.codes), _INNER_SWEEPS
    else:
        latents, sweeps = Latents(*(array[order] for array in current)), 1
    for _ in range(sweeps if mixture.has_memory else 1):
        mixture.family.draw_rows(rows, params, latents, rng)
    back = np.argsort(order)
    return Latents(*(array[back] for array in latents))


def _truncated_normal(lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    """Standard normal draws in intervals, by inversion in whichever tail is accurate."""
    sign = np.where(lower > -upper, -1.0, 1.0)
    low, high = np.sort([sign * lower, sign * upper], axis=0)
    top, share = log_ndtr(high), rng.random(len(lower))
    draws = ndtri_exp(top + np.log1p(share * np.expm1(log_ndtr(low) - top)))
    return sign * np.clip(draws, low, high)


def _walk_inside(
    mixture: Mixture,
    params: Parameters,
    latents: Latents,
    missing: Array,
    truncation: Array,
    rng: np.random.Generator,
) -> Latents:
    """Gibbs sampling within the bounds, for rows whose draws hardly ever fall inside them."""
    precisions = np.linalg.inv(mixture.family.row_normals(params, latents)[1])
    cells = np.where(missing, np.clip(latents.completed, *truncation.T), latents.completed)
    for _ in range(_TRUNCATED_SWEEPS):
        latents = draw_latents(mixture, params, Cells(cells, latents.codes), rng, latents)
        means = mixture.family.row_normals(params, latents)[0]
        for j in np.flatnonzero(missing.any(0)):
            rows = np.flatnonzero(missing[:, j])
            line = precisions[latents.labels[rows], j]
            center = cells[rows, j] - (line * (cells - means)[rows]).sum(1) / line[:, j]
            sd = line[:, j] ** -0.5
            lower, upper = (truncation[j, :, None] - center) / sd
            cells[rows, j] = center + sd * _truncated_normal(lower, upper, rng)
    return latents._replace(completed=cells)


def draw_completion(
    mixture: Mixture, params: Parameters, cells: Cells, truncation: Array, rng: np.random.Generator
) -> Cells:
    """Complete rows, each from its conditional truncated to the bounds."""
    latents, missing = draw_latents(mixture, params, cells, rng), np.isnan(cells.values)
    pending = np.arange(len(missing))
    for attempt in range(_REJECTION_ROUNDS + 1):
        values = latents.completed[pending]
        outside = (values < truncation[:, 0]) | (values > truncation[:, 1])
        pending = pending[(outside & missing[pending]).any(1)]
        if not len(pending):
            break
        again = draw_latents(mixture, params, cells.take(pending), rng)
        if attempt == _REJECTION_ROUNDS:
            again = _walk_inside(mixture, params, again, missing[pending], truncation, rng)
        latents.labels[pending], latents.completed[pending] = again.labels, again.completed
    drawn = mixture.categorical.draw_codes(params, latents.labels, rng)
    return Cells(latents.completed, np.where(cells.codes < 0, drawn, cells.codes))
